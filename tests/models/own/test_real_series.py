"""What a user of a written model meets on real series."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import volsim
from tests.real_series import returns
from volsim.distributions import Gamma, Normal


@volsim.model(bounds={"omega": (0, None), "alpha": (0, 1), "beta": (0, 1)})
def garch(t, omega=0.1, alpha=0.1, beta=0.8):
    h = t.state("h", first=2.0)
    t.next(h=omega + alpha * t.observe(Normal(0, np.sqrt(h))) ** 2 + beta * h)


@volsim.model(bounds={"omega": (0, None), "gamma": (0, None), "beta": (0, 1)})
def driven(t, omega=0.1, gamma=0.1, beta=0.8):
    h = t.state("h", first=1.0)
    t.observe(Normal(0, np.sqrt(h)))
    t.next(h=omega + gamma * t.x("news") + beta * h)


Y = returns()["DAX"][:900]
TABLE = pd.DataFrame({"DAX": Y, "news": returns()["FTSE"][:900] ** 2})


def test_a_first_state_in_other_units_gets_a_warning():
    assert volsim.fit(Y, garch.mle).summary.warning.isna().all()
    assert set(volsim.fit(Y / 100, garch.mle).summary.warning) == {"first_state"}


def test_prices_get_a_warning_from_a_model_of_volatility():
    assert any(
        "looks like prices" in x for x in volsim.fit(np.exp(Y.cumsum() / 100), garch.mle).notes
    )


def test_a_regressor_that_only_moves_the_states_needs_no_future_for_one_step():
    fit = volsim.fit(TABLE[:800], driven.mle)
    theirs = fit.risk(regressors={"news": [123.0]}).value_at_risk
    assert fit.risk().value_at_risk.tolist() == theirs.tolist()
    rolled = volsim.fit(TABLE, driven.mle, rolling={"window": 800, "every": 50}).forecasts
    first = rolled.query("quantity == 'value_at_risk' and replicate == 0").estimate
    np.testing.assert_allclose(first, theirs)
    with pytest.raises(volsim.InputError, match="the method reads the regressor 'news', which is"):
        volsim.fit(TABLE[["DAX"]], driven.mle)


def test_its_residuals_can_be_its_shocks():
    fit = volsim.fit(Y, garch.mle, shocks="residuals", tail_probabilities=0.05)
    z, sd = fit.residuals.value, fit.forecasts.query("quantity == 'volatility'").estimate.iloc[0]
    theirs = -sd * ((z - z.mean()) / z.std(ddof=0)).quantile(0.05)
    assert fit.risk().value_at_risk[0] == pytest.approx(theirs, 1e-7)


@pytest.mark.parametrize("x", [0.01, 1.0, 7.5, 300.0])
def test_digamma_is_scipys(x):
    @volsim.model
    def shifted(t, at=1.0):
        t.observe(Normal(special.digamma(at), 1e-13))

    assert volsim.simulate(shifted, n=5, at=x).y[0] == pytest.approx(special.digamma(x), 1e-11)


def test_messages_name_a_distributions_arguments_and_a_regressor_that_was_drawn():
    @volsim.model
    def as_in_scipy(t, mu=0.0):
        t.observe(Normal(loc=mu))

    @volsim.model
    def positive(t, k=1.0):
        t.observe(Gamma(k, t.x("size")))

    with pytest.raises(volsim.InputError, match="Its arguments are mean, sd"):
        volsim.simulate(as_in_scipy)
    with pytest.raises(volsim.InputError, match=r"x\.size is not given, and so is standard normal"):
        volsim.simulate(positive)


def test_a_gap_that_is_treated_as_missing_is_not_said_to_be_closed_up():
    y = pd.Series(Y[:100], pd.date_range("1900", periods=100, freq="YS"))
    y.iloc[20:30] = np.nan
    for method, is_closed in (("arima.mle", False), ("ols", True)):
        assert any("spans that time" in x for x in volsim.fit(y, method).notes) == is_closed
