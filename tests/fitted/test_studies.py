"""A fit as the process of a study: scenarios at scale, and the bootstrap."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import volsim
from tests.fitted.families import FORECASTERS, Y, fitted, rates
from tests.helpers import assert_mean, bits, point, run, simulate
from volsim import InputError

PRICES = (100 * np.exp(Y.cumsum() / 100)).rename("close")
RISK = {"risk": {"method": "path_statistics"}}


def study(fit, out, replicates=500, estimators=RISK, **own):
    job = {"replicates": replicates, "simulate": {"fit": fit, **own}, "estimators": estimators}
    return run(job, out)


def by_replicate(results, where="true"):
    rows = results.query(f"FROM estimates WHERE {where}")
    return rows.pivot(index="replicate", columns="parameter", values="estimate")


@volsim.estimator(parameters=["payoff"])
def call(data):
    return max(np.exp(data.y.sum() / 100) - 1, 0)


@pytest.mark.parametrize("shocks", ["model", "residuals"])
@pytest.mark.parametrize("transform", ["log_returns", "simple_returns"])
def test_the_statistics_are_those_of_the_simulated_paths(transform, shocks, tmp_path):
    fit = volsim.fit(PRICES, "garch.mle", transform=transform)
    results = study(fit, tmp_path, shocks=shocks, sweep={"n": [10, 60]})
    paths, found = fit.simulate(500, 60, shocks=shocks), by_replicate(results, "n = 60")
    wealth = np.column_stack([np.ones(500), paths.levels / PRICES.iloc[-1]])
    kept = (wealth / np.maximum.accumulate(wealth, axis=1)).min(axis=1)
    as_return = np.log if transform == "log_returns" else lambda ratio: ratio - 1
    np.testing.assert_allclose(found.total_return, 100 * as_return(wealth[:, -1]))
    np.testing.assert_allclose(found.max_drawdown, -100 * as_return(kept), atol=1e-11)
    np.testing.assert_allclose(found.realised_variance, (paths.returns**2).sum(axis=1))
    shorter = by_replicate(results, "n = 10").realised_variance
    np.testing.assert_allclose(shorter, (paths.returns[:, :10] ** 2).sum(axis=1))


def test_a_user_s_payoff_under_constant_variance_is_black_s_formula(tmp_path):
    fit = volsim.fit(Y, "arima.mle", fixed={"const": -0.005, "sigma2": 1})
    row = study(fit, tmp_path, 4000, {"call": {"method": call}}, n=100).summary.iloc[0]
    assert abs(row["mean"] - (2 * stats.norm.cdf(0.05) - 1)) < 4 * row.mean_mcse


def test_tail_means_and_their_errors_are_those_of_a_normal(tmp_path):
    fit = volsim.fit(Y, "arima.mle", fixed={"const": 0, "sigma2": 1})
    row = study(fit, tmp_path, 200_000, n=4).summary.set_index("parameter").loc["total_return"]
    for name, p, sign in [("tail01", 0.01, -1), ("tail05", 0.05, -1), ("tail975", 0.025, 1)]:
        z = stats.norm.isf(p)
        mean = stats.norm.pdf(z) - z * p  # of the excess over z
        variance = (1 + z * z) * p - z * stats.norm.pdf(z) - mean**2
        error = 2 * np.sqrt(variance / 200_000) / p
        assert row[f"{name}_mcse"] == pytest.approx(error, rel=0.1)
        assert abs(row[name] - sign * 2 * stats.norm.pdf(z) / p) < 4 * error


def test_a_study_of_a_fit_resumes_and_knows_a_changed_fit(tmp_path):
    volsim.fit(pd.DataFrame({"a": Y, "b": -Y}), "garch.mle", out=tmp_path / "fit")
    own = {"fit": str(tmp_path / "fit"), "select": {"series": "a"}}
    study(out=tmp_path / "grown", replicates=100, **own)
    grown = study(out=tmp_path / "grown", replicates=300, **own)
    for _ in range(2):
        whole = study(volsim.fit(Y, "garch.mle"), tmp_path / "whole", 300)
        assert bits(grown) == bits(whole)
    replay = volsim.load(tmp_path / "grown").replay(7)
    assert replay.data.y.sum() == pytest.approx(by_replicate(grown).total_return[7])
    with pytest.raises(InputError, match="checksum"):
        study(out=tmp_path / "grown", **own | {"select": {"series": "b"}})


def test_explosive_paths_stay_in_a_study_with_a_warning(tmp_path):
    fit = volsim.fit(Y, "garch.mle", fixed={"alpha_1": 0.5, "beta_1": 0.7})
    count = fit.simulate(500, 100).explosive.sum()
    for n, warned in [(100, count), (20_000, 500)]:
        results = study(fit, tmp_path / str(n), n=n)
        assert (set(results.summary.warned), set(results.summary.failed)) == ({warned}, {0})
        assert "explosive" in "".join(results.notes)


def test_the_bootstrap_s_sd_is_the_hessian_s_in_a_large_sample():
    y = simulate("garch", 1, n=20_000, alpha=0.1, beta=0.8).y[0]
    fit = volsim.fit(y, "garch.mle", se="hessian")
    for shocks in ("model", "residuals"):
        found = fit.bootstrap(1000, shocks=shocks).summary.set_index("parameter")
        found = found.loc[fit.params.index]
        np.testing.assert_array_equal(found.truth, fit.params)
        np.testing.assert_allclose(found.sd, point(fit, "se")[found.index], rtol=0.12)
        assert (abs(found.bias) < 0.25 * found.sd).all()
        assert (abs(found.coverage - 0.95) < 0.03).all()


def test_the_bootstrap_finds_kendall_s_bias_of_an_autoregression():
    fit = volsim.fit(simulate("arima", 1, n=100, ar=0.6).y[0], "arima.mle", ar_lags=1)
    row = fit.bootstrap(4000).summary.set_index("parameter").loc["ar_1"]
    assert abs(row.bias + (1 + 3 * row.truth) / 100) < 4 * row.bias_mcse


@pytest.mark.parametrize("method", FORECASTERS)
def test_every_family_s_samples_are_like_its_data(method, tmp_path):
    """Over samples that start afresh, the median mean square is about the data's own."""
    for shocks in ("model", "residuals"):
        found = study(fitted(method), tmp_path / shocks, 200, start="sample", shocks=shocks)
        ratio = by_replicate(found).realised_variance.median() / (Y**2).sum()
        assert 0.8 < ratio < 1.25


@pytest.mark.parametrize(
    ("method", "own"),
    [
        ("var.ols", {"lags": 2, "trend": "ct", "irf_steps": 2}),
        ("vecm.johansen", {"lags": 1, "columns": ["y", "a"]}),
        ("arima.mle", {"ar_lags": 1, "d": 1, "ma_lags": 1, "regressors": ["a", "b"]}),
    ],
)
def test_the_bootstrap_of_a_linear_model_centres_on_its_estimates(method, own):
    y = simulate("vecm", 1, n=3000)
    noise = np.random.default_rng(2).standard_normal(3000)
    table = pd.DataFrame({"y": y.y[0, :, 0], "a": y.y[0, :, 1], "b": noise})
    fit = volsim.fit(table.diff()[1:] if method == "var.ols" else table, method, **own)
    for shocks in ("model", "residuals"):
        found = (
            fit.bootstrap(400, shocks=shocks).summary.set_index("parameter").loc[fit.params.index]
        )
        assert (abs(found.bias) < 0.4 * found.sd).all()
        np.testing.assert_allclose(found.sd, found.model_se, rtol=0.25)


def test_a_sampler_is_bootstrapped_at_its_posterior_means():
    fit = fitted("garch.bayes")
    found = fit.bootstrap(32).summary.set_index("parameter").loc[fit.params.index]
    np.testing.assert_array_equal(found.truth, fit.params)
    assert (abs(found.bias) < 2 * found.sd).all()


def test_samples_of_a_fitted_random_walk_give_the_dickey_fuller_distribution(tmp_path):
    null = volsim.fit(rates().unemp, "arima.mle", d=1)
    t = by_replicate(study(null, tmp_path, 10_000, {"adf": {"method": "adf"}}, start="sample")).t
    assert_mean(t < -2.88, 0.05)  # Fuller (1976), for n = 250


@pytest.mark.parametrize(
    ("own", "words"),
    [
        ({"fit": "nowhere"}, "simulate.fit cannot be used"),
        ({"fit": 3}, "must be a results folder or a table"),
        ({"start": "beginning"}, "simulate.start"),
        ({"regressors": [[1.0]]}, "has no effect"),
        ({"model": "garch"}, "fit"),
    ],
)
def test_bad_jobs(own, words, tmp_path):
    with pytest.raises(InputError, match=words):
        study(out=tmp_path, **{"fit": fitted("garch.mle")} | own)


@volsim.variance
def wild(h, u, omega=0.01, alpha=0.6, slope=-0.8, beta=0.6):
    return omega + alpha * u**2 + slope * u + beta * h


def test_a_path_keeps_its_warning_beside_one_that_failed(tmp_path):
    held = {"const": 0, "omega": 0.01, "alpha": 0.6, "slope": -0.8, "beta": 0.6}
    fit = volsim.fit(-abs(Y[:100]) / 10, "garch.mle", variance=wild, fixed=held, horizon=0)
    rows = study(fit, tmp_path, 400, n=200).estimates.query("parameter == 'total_return'")
    explosive = fit.simulate(400, 200).explosive
    assert (rows.status != "ok").any()
    assert explosive.any()
    assert ((rows.warning == "explosive") == explosive).all()
