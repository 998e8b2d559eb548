import numpy as np
import pytest
from scipy import stats

import volsim
from tests.helpers import calibration, fixed, point, sp500
from volsim.core.observation_driven import bayesian_model

LONG = {"burn_in": 1000, "draws": 600, "thin": 3}


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"variance": "gjr", "dist": "t", "ar_lags": 1},
        {"variance": "egarch", "regressors": 2},
        {"variance": "gqarch", "in_mean": True}
        | {"priors": {"omega": {"inverse_gamma": [4, 1]}, "alpha_1": {"normal": [0.1, 0.1]}}},
        {"variance": "egarch", "dist": "t"}
        | {"priors": fixed(omega=0.5, const=3) | {"nu": {"gamma": [3, 1]}}},
        {"variance": "gjr", "dist": "skew_t", "ma_lags": 1, "burn_in": 6000, "thin": 15},
    ],
    ids=["garch", "gjr-t", "egarch", "gqarch-m", "fixed", "ma-gjr-skew-t"],
)
def test_calibration(tmp_path, settings):
    summary = calibration(tmp_path, "garch.bayes", n=50, **LONG | settings)
    assert summary.passed.all(), summary.p_value
    assert not summary.failed.any()


def test_a_chain_starts_where_least_squares_is_explosive():
    y = 20 * 1.03 ** np.arange(80) + np.random.default_rng(0).normal(size=80)
    assert np.polyfit(y[:-1], y[1:], 1)[0] > 1
    assert 0.97 < point(volsim.fit(y, "garch.bayes", ar_lags=1))["ar_1"] < 1


def test_a_sampler_that_drops_a_jacobian_fails_calibration(tmp_path, monkeypatch):
    within = bayesian_model.within
    monkeypatch.setattr(bayesian_model, "within", lambda *given: (within(*given)[0], 0.0))
    monkeypatch.setattr(bayesian_model, "_COMPILED", {})
    assert not calibration(tmp_path, "garch.bayes", 160).passed.all()


def test_the_posterior_the_path_and_the_forecast_are_those_of_quadrature():
    y = 3 * volsim.simulate("garch", n=60, alpha=0.3, beta=0.5).y.to_numpy()
    priors = fixed(omega=2) | {"beta_1": {"beta": [2, 3]}}
    fit = volsim.fit(y, "garch.bayes", mean=False, priors=priors, chains=16)
    nodes = (np.arange(300) + 0.5) / 300
    share, persistence = np.meshgrid(nodes, nodes)
    alpha, beta = share * persistence, (1 - share) * persistence
    h, weights = [2 / (1 - persistence)], persistence * stats.beta.pdf(beta, 2, 3)
    for u in y:
        weights *= stats.norm.pdf(u, 0, np.sqrt(h[-1]))
        h.append(2 + alpha * u * u + beta * h[-1])
    weights /= weights.sum()
    for name, values in {"alpha_1": alpha, "beta_1": beta}.items():
        exact = (weights * values).sum()
        assert abs(point(fit)[name] - exact) < 4.5 * point(fit, "mcse")[name]
    path = (weights * np.sqrt(h)).sum(axis=(1, 2))
    first = fit.forecasts.query("quantity == 'volatility' and step == 1")
    for table, exact in ((fit.volatility, path[:-1]), (first, path[-1])):
        assert (abs(table.estimate - exact) < 5 * table.se / np.sqrt(8000)).all()


def test_default_priors_follow_the_scale_of_the_data():
    own = {"variance": "gqarch", "in_mean": True, "chains": 16, "draws": 1000}
    usual, tiny = (volsim.fit(sp500()[:200] * scale, "garch.bayes", **own) for scale in (1, 1e-6))
    units = np.array([1e-6, 1e6, 1e-12, 1, 1e-6, 1])
    gaps = point(tiny)[:6] / units - point(usual)[:6]
    assert (abs(gaps) < 4.5 * np.sqrt(2) * point(usual, "mcse")[:6]).all()


def test_on_a_long_series_it_converges_to_the_maximum_of_the_likelihood():
    bayes, mle = (
        volsim.fit(sp500(), f"garch.{name}", dist="t", presample="unconditional")
        for name in ("bayes", "mle")
    )
    assert bayes.summary.warning.isna().all()
    assert (
        abs(point(bayes) - point(mle))[["const", "alpha_1", "beta_1", "nu"]]
        < 0.6 * point(bayes, "se")[["const", "alpha_1", "beta_1", "nu"]]
    ).all()


def test_what_cannot_work_is_refused(tmp_path):
    with pytest.raises(volsim.InputError, match="fix values that the model does not allow"):
        volsim.fit(sp500(), "garch.bayes", priors=fixed(alpha_1=0.5, beta_1=0.6))
    with pytest.raises(volsim.InputError, match='presample must be "unconditional"'):
        calibration(tmp_path, "garch.bayes", presample="sample")
    with pytest.raises(volsim.InputError, match="To calibrate, narrow it"):
        calibration(tmp_path, "garch.bayes", in_mean=True)
