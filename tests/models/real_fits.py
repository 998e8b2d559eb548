"""Real series, and settings, with which each method for data can be fitted."""

import pandas as pd

from tests.fitted.families import rates
from tests.real_series import returns
from volsim.models.registry import METHODS

STOCKS = pd.DataFrame({name: returns()[name][300:900] for name in ("DAX", "SMI", "FTSE")})
MACRO = rates()
SLOPES = {"regressors": ["infl", "unemp"]}
ON_MACRO = {
    **dict.fromkeys(
        ("ols", "harvey.two_step", "harvey.mle", "harvey.bayes", "linear.bayes"), SLOPES
    ),
    **dict.fromkeys(("ar1_errors.mle", "ar1_errors.exact", "ar1_errors.bayes"), SLOPES),
    **{name: {} for name in ("adf", "kpss", "phillips_perron", "acf", "ar.yule_walker")},
    **{name: {} for name in ("var.ols", "johansen", "vecm.johansen", "granger", "engle_granger")},
    "arima.mle": {"ar_lags": 1, "ma_lags": 1},
    "gmm": {"regressors": ["infl", "unemp"], "endogenous": 2},
    "har": {"periods": [1, 4]},
}
ON_STOCKS = {
    **{name: {} for name in ("garch.mle", "garch.bayes", "swarch.mle", "ms_garch.mle", "dcc.mle")},
    **{name: {} for name in ("sv.qml", "sv.gmm", "sv.bayes", "msv.bayes", "ms_garch.bayes")},
    **{name: {} for name in ("arch_lm", "ljung_box", "sign_bias", "path_statistics")},
    **{name: {} for name in ("historical", "ewma")},
    "tv_gqarch_m.bayes": {},
    "tv_gqarch_m.em": {"particles": 100, "tolerance": 0.1, "fixed": {"phi": 0.5, "beta": 0.8}},
}


def data_for(method):
    """The series, and then its regressors or the other series of a system."""
    data, own = MACRO if method in ON_MACRO else STOCKS, (ON_MACRO | ON_STOCKS)[method]
    is_system = METHODS[method].model_construct().joint and method != "gmm"
    return data if is_system else data[[data.columns[0], *own.get("regressors", [])]]
