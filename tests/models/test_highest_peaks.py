"""Searches reach the highest peak on series that have several."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.signal import lfilter

import volsim
from tests.helpers import point, run, sp500
from tests.real_series import returns


def garch_loglik(p, y):
    const, omega, alpha, beta = p
    weights, u = 0.94 ** np.arange(75), y - const
    before = weights @ (y - y.mean())[:75] ** 2 / weights.sum()
    h = lfilter(
        [1], [1, -beta], omega + alpha * np.append(before, u[:-1] ** 2), zi=[beta * before]
    )[0]
    return -0.5 * np.sum(np.log(2 * np.pi * h) + u * u / h)


@pytest.mark.parametrize("i", range(20))
def test_garch_after_one_fall_of_a_half(i):
    y = sp500().to_numpy()[200 * i :][:500].copy()
    y[37 + 21 * i] = 100 * np.log(0.5)
    starts = [(c, 1, a, b) for c in (-0.7, 0.7) for a, b in [(8, 0), (2, 0.5), (0.01, 0.97)]]
    bounds = [(None, None), (1e-8, None), (0, 100), (0, 1)]
    peer = max(-minimize(lambda p: -garch_loglik(p, y), x, bounds=bounds).fun for x in starts)
    assert point(volsim.fit(y, "garch.mle", horizon=0)).loglik > peer - 1e-3


@pytest.mark.parametrize(
    ("name", "n"), [("crsp", 1000), ("ibm", 1700), ("wti", 2785), ("wti", 5000)]
)
def test_garch_on_long_series_with_fat_tails(name, n):
    """The first has a slow peak and a quick one. The last two are clear, and get no restarts."""
    y = returns()[name][:n]
    starts = [(0, y.var() * (1 - a - b), a, b) for a, b in [(0.01, 0.98), (0.1, 0.85), (0.3, 0.3)]]
    bounds = [(None, None), (1e-8, None), (0, 100), (0, 1)]
    peer = max(-minimize(lambda p: -garch_loglik(p, y), x, bounds=bounds).fun for x in starts)
    assert point(volsim.fit(y, "garch.mle", horizon=0)).loglik > peer - 1e-3


def test_gjr_finds_a_slow_peak_far_from_the_usual_start():
    y, near_it = returns()["crsp"][:1700], {"beta_1": 0.982}
    free, held = (volsim.fit(y, "garch.mle", variance="gjr", fixed=x) for x in ({}, near_it))
    assert point(free).loglik > point(held).loglik


@pytest.mark.parametrize("variance", ["garch", "gjr", "egarch", "aparch"])
def test_t_errors_on_long_series_with_a_few_huge_falls(variance):
    """Their peaks are high, so most of them get few restarts and no nested fits."""
    data = pd.DataFrame({name: y[:2400] for name, y in returns().items() if len(y) >= 2400})
    data.iloc[[500, 1300, 1900]] = -13 * data.std().to_numpy()

    def logliks(**own):
        summary = volsim.fit(data, "garch.mle", dist="t", horizon=0, **own).summary
        return summary.query("parameter == 'loglik'").estimate.to_numpy()

    assert data.kurt().min() > 15
    held = [logliks(variance=variance, fixed={"beta_1": x}) for x in (0.5, 0.8, 0.93, 0.99)]
    rivals = np.max([*held, logliks(variance=variance, garch_lags=0)], axis=0)
    assert (logliks(variance=variance) > rivals - 1e-3).all()


def test_egarch_when_a_calm_spell_ends_in_a_collapse():
    """A low peak with α near 0 is 247 below the one at which the variance follows the calm."""
    y = returns()["Mkt-RF"][:1000].copy()
    y[350:601] = [*0.1 * y[350:600], -25 * y.std()]
    near_it = {"const": 0, "omega": 0.12, "alpha_1": 0.57, "gamma_1": 0.57, "beta_1": 0.999}
    free, held = (volsim.fit(y, "garch.mle", variance="egarch", fixed=x) for x in ({}, near_it))
    assert point(free).loglik > point(held).loglik > -3100


def test_dcc_finds_the_higher_of_a_slow_peak_and_a_quick_one():
    rng, t = np.random.default_rng(8), np.arange(2500)
    for _ in range(12):
        quick = lfilter([1], [1, -0.9], rng.normal(size=2500)) * 0.13
        rho, e = np.tanh(0.5 + 0.25 * np.sin(t / 300) + quick), rng.normal(size=(2, 2500))
        y = np.transpose([e[0], rho * e[0] + np.sqrt(1 - rho**2) * e[1]])
        free, *held = (
            point(volsim.fit(y, "dcc.mle", arch_lags=0, garch_lags=0, horizon=0, fixed=x)).loglik
            for x in [{}, *({"dcc_b": b} for b in (0.8, 0.88, 0.93, 0.99, 0.995))]
        )
        assert free > max(held) - 1e-6


@volsim.variance(bounds={"omega": (0, None), "alpha": (0, 1), "beta": (0, 1)})
def shifted(h, u, omega=0.05, alpha=0.08, gamma=0.3, beta=0.88):
    return omega + alpha * (u - gamma) ** 2 + beta * h


@pytest.mark.parametrize("factor", [1e-4, 1e-2, 1e4])
def test_your_own_equation_reaches_the_built_in_maximum_in_any_units(factor):
    data = pd.DataFrame({name: pd.Series(y[:2000]) for name, y in returns().items()})
    own, built_in = (
        volsim.fit(data * factor, "garch.mle", variance=x, horizon=0).summary.query(
            "parameter == 'loglik'"
        )
        for x in (shifted, "gqarch")
    )
    np.testing.assert_allclose(own.estimate, built_in.estimate, atol=1e-3, rtol=0)


def test_the_sampler_of_ar1_errors_moves_at_large_n(tmp_path):
    process = {"model": "ar1_errors", "n": 5000, "design": "random"}
    job = {
        "replicates": 4,
        "simulate": process,
        "estimators": {"b": {"method": "ar1_errors.bayes"}},
    }
    assert run(job, tmp_path).summary.set_index("parameter")["mean"]["acceptance"] > 0.9
