"""A hash of every table of each method's fit of real series, and of all that goes on from it."""

import hashlib

import numpy as np
import pandas as pd

import volsim
from tests.models.real_fits import ON_MACRO, ON_STOCKS, data_for
from volsim.core.forecasting import Forecaster
from volsim.core.mcmc import Mcmc
from volsim.fitting.columns import SCHEMAS
from volsim.models.registry import METHODS
from volsim.results.jobs import OPEN_FIT
from volsim.spec.shorthand import fit_call

_OWN = {
    "example_models.py:beta_t_egarch.mle": {},
    "example_models.py:stochastic_volatility.mle": {"fixed": {"phi": 0.9, "sigma": 0.2}},
}
_FORMS = {
    "garch.mle with pareto": {"shocks": "pareto", "dist": "skew_t"},
    "garch.mle with skew_t": {"dist": "skew_t"},
    "dcc.mle with a copula": {"dist": "t", "margins": [{"dist": "t"}, {}, {"dist": "skew_t"}]},
}
NAMES = [*ON_MACRO, *ON_STOCKS, *_OWN, *_FORMS]

_NEW = 5  # dates that are kept for the update
_NOT_PORTABLE = ["ess_bulk", "ess_tail", "rhat", "mcse"]  # ArviZ uses NumPy's own FFT


def _hashed(*parts):
    found = hashlib.sha256()
    for each in (np.asarray(part) for part in parts if part is not None):
        if each.dtype.kind == "f":  # with one NaN and one zero
            found.update(np.where(np.isnan(each), np.nan, each + 0.0).astype("<f8").tobytes())
        else:
            found.update("|".join(map(str, np.where(pd.isna(each), "", each.astype(str)))).encode())
    return found.hexdigest()[:12]


def _of_table(table):
    """Warnings are left out, since their wording may change."""
    unused = ["cell", "warning", "parameter_warning", *(_NOT_PORTABLE if "rhat" in table else ())]
    table = table.drop(columns=unused, errors="ignore")
    table = table.dropna(axis=1, how="all").sort_index(axis=1)
    return _hashed(table.columns, *(table[name] for name in table))


def fingerprint(name):
    """The key, which has the revisions of the code that it depends on, and the hashes."""
    key, name = name, name.partition(" with ")[0]
    like = "garch.mle" if name in _OWN else name
    method, whole = METHODS[like], data_for(like).round(4)[-100 if name in _OWN else -300 :]
    settings = (ON_MACRO | ON_STOCKS | _OWN | _FORMS)[key]
    settings = settings | ({"burn_in": 50, "draws": 120} if issubclass(method, Mcmc) else {})
    settings |= {"weights": "equal"} if "weights" in method.model_fields else {}
    fit = volsim.fit(data := whole[:-_NEW], name, **settings)
    tables = {x: fit.query(f"FROM {x} ORDER BY ALL") for x in ("summary", "estimates", *SCHEMAS)}
    found = {x: _of_table(table) for x, table in tables.items() if len(table)}
    if issubclass(method, Forecaster):
        future = {"regressors": whole[-_NEW:]} if "regressors" in settings else {}
        paths = fit.simulate(50, 4, **future)
        found["scenarios"] = _hashed(paths.returns, paths.volatility, paths.levels)
        found["update"] = _of_table(fit.update(whole[-_NEW:]).forecast(3))
    if issubclass(method, Forecaster) and not issubclass(method, Mcmc) and "tv_" not in name:
        found["bootstrap"] = _of_table(fit.bootstrap(16).estimates)
        rolling = {"window": len(whole) - 40, "refit_every": 20, "horizon": 2}
        backtest = volsim.fit(whole, name, rolling=rolling, **settings)
        found["backtest"] = _hashed([_of_table(backtest.summary), _of_table(backtest.forecasts)])
    (cell,) = fit_call(data, name, 1, settings, OPEN_FIT).cells()
    return f"fit:{key} {cell.revision}", found
