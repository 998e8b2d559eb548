"""Every method's results follow a change of units, and of the order of the columns."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import volsim
from tests.models.garch import own_equations
from tests.models.real_fits import MACRO, ON_MACRO, ON_STOCKS, SLOPES, STOCKS, data_for
from volsim.core.mcmc import Mcmc
from volsim.models.registry import METHODS

CHAINS = {"burn_in": 400, "draws": 600, "chains": 4}
EQUATIONS = ["gjr", "gqarch", "egarch", "aparch", "figarch", "component"]
EQUATIONS += [own_equations.egarch, own_equations.ngarch]
PROPERTY = settings(max_examples=2, deadline=None, derandomize=True, database=None)
FACTORS = st.floats(-4, 4).filter(lambda x: abs(x) > 1).map(lambda x: 10.0**x)


def fit_of(method, factor=1.0, order=None, **more):
    data, kind = data_for(method), METHODS[method]
    own = (ON_MACRO | ON_STOCKS)[method] | (CHAINS if issubclass(kind, Mcmc) else {}) | more
    data = data.assign(**{data.columns[0]: data.iloc[:, 0] * factor})
    return volsim.fit(data.iloc[:, order] if order else data, method, **own)


def is_random(method):
    return issubclass(METHODS[method], Mcmc) or method == "tv_gqarch_m.em"


def test_every_method_for_data_is_covered():
    others = {name for name in METHODS if name.startswith("target.")} | {"ols.size"}
    assert ON_MACRO.keys() | ON_STOCKS.keys() | others == METHODS.keys()


def assert_follows(method, factor, **more):
    """Each estimate is multiplied by a whole power of the factor, or moves with its log."""
    before, after = (fit_of(method, c, **more) for c in (1.0, factor))
    old, new = (x.summary.set_index("parameter") for x in (before, after))
    kinds = ("loglik", "aic", "bic", "acceptance", "iterations", "kurtosis")
    for name in (x for x in old.index if x not in kinds and not (more and x == "omega")):
        a, b, se = (
            old.estimate[name],
            new.estimate[name],
            np.nan_to_num((old.upper - old.lower)[name] / 4),
        )
        undone = [b / factor**k for k in range(-2, 3)] + [b - 2 * np.log(factor)]
        slack = (0.6 if is_random(method) else 0.01) * se + 1e-4 * abs(a) + 1e-9
        assert min(abs(a - x) for x in undone) <= slack, name
    if len(before.forecasts):
        first = (x.forecasts.query("quantity == 'volatility'").iloc[:10] for x in (before, after))
        power = 0.5 if method == "har" else 1
        np.testing.assert_allclose(
            next(first).estimate * factor**power, next(first).estimate, rtol=0.08
        )
    return old, new


@pytest.mark.parametrize("method", ON_MACRO | ON_STOCKS)
@PROPERTY
@given(factor=FACTORS)
def test_results_follow_a_change_of_units(method, factor):
    assert_follows(method, factor)


@pytest.mark.parametrize("variance", EQUATIONS)
@PROPERTY
@given(factor=FACTORS)
def test_so_does_the_maximum_of_each_variance_equation(variance, factor):
    old, new = assert_follows("garch.mle", factor, variance=variance)
    shift = len(STOCKS) * np.log(factor)
    assert new.estimate["loglik"] + shift == pytest.approx(old.estimate["loglik"], abs=1e-3)


@pytest.mark.parametrize("method", ["dcc.mle", "msv.bayes", "var.ols", "vecm.johansen", "johansen"])
@PROPERTY
@given(order=st.permutations(range(3)).filter(lambda x: x != [0, 1, 2]))
def test_a_system_follows_the_order_of_its_columns(method, order):
    if method == "johansen":
        return np.testing.assert_allclose(fit_of(method).params, fit_of(method, order=order).params)
    weights = dict(
        zip((MACRO if method in ON_MACRO else STOCKS).columns, (0.7, 0.2, 0.1), strict=True)
    )
    each = (fit_of(method, order=x, weights=weights).forecasts for x in (None, order))
    old, new = (
        x.query("other_series.isna()")
        .set_index(["series", "quantity", "probability", "step"])
        .sort_index()
        for x in each
    )
    slack = 5 * np.hypot(old.mcse, new.mcse) + (0.05 if is_random(method) else 1e-5) * abs(
        old.estimate
    )
    assert (abs(old.estimate - new.estimate) <= slack + 1e-9).all()
    return None


@pytest.mark.parametrize("method", [name for name, own in ON_MACRO.items() if own is SLOPES])
def test_a_regression_follows_the_order_of_its_regressors(method):
    own = {"variance_columns": [2, 3]} if method.startswith("harvey") else {}
    old = fit_of(method, **own).summary.set_index("parameter")
    new = fit_of(method, regressors=["unemp", "infl"], **own).params
    slack = (0.3 if is_random(method) else 1e-6) * old.se["beta_2"]
    assert new["beta_3"] == pytest.approx(old.estimate["beta_2"], abs=slack)
