"""Forecasts, paths and intervals are sound on real series, with no option set."""

import numpy as np
import pandas as pd
import pytest

import volsim
from tests.fitted.families import FORECASTERS, fitted, forecast, rates
from tests.helpers import run, sp500
from tests.models.garch import own_equations
from tests.real_series import returns

MEASURE = (sp500() ** 2).rolling(3).mean().dropna()[:2500] + 0.01


@pytest.mark.parametrize("transform", ["none", "log"])
def test_a_positive_measure_has_positive_paths_and_is_its_own_variance(transform):
    fit = volsim.fit(MEASURE, "har", transform=transform)
    for shocks in ("model", "residuals"):
        assert (fit.simulate(shocks=shocks).levels > 0).all()
    levels, variance = fit.simulate(paths=200_000).levels, forecast(fit.forecasts, "variance")
    np.testing.assert_allclose(variance.estimate, levels.mean(axis=0), rtol=0.02)
    np.testing.assert_allclose(variance.lower, np.quantile(levels, 0.025, axis=0), rtol=0.06)
    assert "value_at_risk" not in set(fit.forecasts.quantity)
    assert fit.update(MEASURE[-5:]).forecasts.estimate.iloc[0] == fit.forecasts.estimate.iloc[0]


@pytest.mark.parametrize("transform", ["none", "log"])
def test_a_backtest_scores_the_level_of_a_measure(transform):
    fit = volsim.fit(MEASURE, "har", transform=transform, rolling={"window": 2000})
    rows = forecast(fit.forecasts, "variance")
    np.testing.assert_allclose(rows.realised, MEASURE[2000:])
    qlike = np.mean(np.log(rows.estimate) + rows.realised / rows.estimate)
    assert fit.summary.set_index("parameter").estimate["qlike"] == pytest.approx(qlike)


@pytest.mark.parametrize(("window", "refit_every"), [(500, 50), (1000, 250)])
def test_egarch_does_not_explode_between_refits(window, refit_every):
    rolling = {"window": window, "refit_every": refit_every}
    fit = volsim.fit(sp500(), "garch.mle", sweep={"variance": ["garch", "egarch"]}, rolling=rolling)
    assert not fit.summary.failed.any()
    garch, egarch = forecast(fit.forecasts, "variance").estimate.to_numpy().reshape(2, -1)
    assert (abs(np.log(egarch / garch)) < np.log(20)).all()


def test_a_failed_window_flatters_nobody():
    y = sp500()[:1200].copy()
    y[400:700] = 0.0
    rivals = {"fails": {"method": "garch.mle", "dist": "t"}, "steady": "arima.mle"}
    fit = volsim.fit(y, rivals, rolling={"window": 350, "every": 5})
    scores = fit.summary.query("parameter == 'mse'").set_index("estimator")
    assert (scores.failed["fails"] > 10, scores.failed["steady"]) == (True, 0)
    assert scores.windows.tolist() == [170, 170]
    rows = forecast(fit.forecasts, "variance")
    own, rival = ((rows.estimate - rows.realised) ** 2).to_numpy().reshape(2, -1)
    compared = fit.compare().query("loss == 'mse'")
    assert compared.windows.tolist() == [170, 170]
    assert compared.mean_loss.iloc[0] == pytest.approx(np.where(np.isnan(own), rival, own).mean())


def test_resampled_residuals_are_centred_and_scaled():
    fit = volsim.fit(sp500(), "garch.mle", dist="t")
    paths = fit.simulate(paths=20_000, horizon=50, shocks="residuals")
    shocks = (paths.returns - fit.params.const) / paths.volatility
    assert (shocks.mean(), shocks.var()) == pytest.approx((0, 1), abs=0.006)
    const = volsim.fit(sp500(), "garch.mle").bootstrap(200, shocks="residuals").summary.iloc[0]
    assert abs(const.bias) < 4 * const.bias_mcse


def test_an_update_hardly_changes_past_volatilities():
    fit = volsim.fit((y := sp500()["2004":"2009"])[:900], "garch.mle")
    later = fit.update(y[900:]).volatility.estimate[:900]
    np.testing.assert_allclose(later, fit.volatility.estimate, rtol=0.01)
    np.testing.assert_allclose(later[150:], fit.volatility.estimate[150:], rtol=1e-5)


@pytest.mark.parametrize(("nu", "has_sd"), [(3.5, False), (9, True)])
@pytest.mark.parametrize("variance", ["garch", "aparch", own_equations.ngarch])
def test_a_moment_that_does_not_exist_is_null(variance, nu, has_sd):
    fit = volsim.fit(sp500()[:700], "garch.mle", variance=variance, dist="t", fixed={"nu": nu})
    rows = forecast(fit.forecasts, "variance")
    assert rows.se.notna().tolist() == [True] + [has_sd] * 9
    assert forecast(fit.forecasts, "volatility").se.notna().all()


def test_your_own_egarch_with_t_errors_has_no_shortfall():
    fit = volsim.fit(sp500(), "garch.mle", variance=own_equations.egarch, dist="t")
    assert forecast(fit.forecasts, "expected_shortfall").query("step > 1").estimate.isna().all()


def test_a_portfolios_mean_is_not_that_of_one_wild_path():
    prices = np.exp(pd.DataFrame({x: returns()[x][:1500] for x in ("DAX", "CAC")}).cumsum() / 25)
    own = {"transform": "log_returns", "weights": "equal", "dist": "t", "integrated": True}
    table = volsim.fit(prices, "dcc.mle", horizon=200, **own).forecasts
    last = forecast(table.query("series == 'portfolio'"), "cumulative_return").iloc[-1]
    assert last.estimate == last["median"]
    assert np.isnan(last.se)


@pytest.mark.parametrize("method", FORECASTERS)
def test_every_estimate_has_its_monte_carlo_error(method):
    table = fitted(method).forecasts
    assert table.mcse.notna().equals(table.estimate.notna())


def test_the_errors_of_simulated_means_are_their_spread_over_seeds():
    own = {"variance": "aparch", "ar_lags": 1, "paths": 1000, "horizon": 4}
    each = [volsim.fit(sp500()[:700], "garch.mle", seed=i, **own).forecasts for i in range(60)]
    rows = pd.concat(each).query("step == 4 and probability.isna()").groupby("quantity")
    np.testing.assert_allclose(rows.mcse.mean(), rows.estimate.std(), rtol=0.35)


INF = np.inf
RANGES = {"omega": (0, INF), "alpha": (0, INF), "beta": (0, 1), "nu": (2, INF), "sigma": (0, INF)}
RANGES |= {"sigma2": (0, INF), "phi": (-1, 1), "rho": (-1, 1), "p": (0, 1), "duration": (1, INF)}
RANGES |= {"dcc": (0, 1), "correlation": (-1, 1), "a": (0, INF), "acf": (-1, 1), "ma": (-1, 1)}


@pytest.mark.parametrize(
    ("process", "method"),
    [
        ({"model": "garch", "n": 200, "nu": 6}, {"method": "garch.mle", "dist": "t"}),
        ({"model": "sv", "n": 200}, {"method": "sv.qml"}),
        ({"model": "sv", "n": 200}, {"method": "sv.gmm"}),
        ({"model": "swarch", "n": 200}, {"method": "swarch.mle", "starts": 4}),
        ({"model": "dcc", "n": 200}, {"method": "dcc.mle"}),
        ({"model": "arima", "n": 30, "ma": -0.8}, {"method": "arima.mle", "ma_lags": 1}),
        ({"model": "random_walk", "n": 20}, {"method": "acf"}),
        ({"model": "ar1_errors", "n": 10, "rho": 0.9}, {"method": "ar1_errors.mle"}),
    ],
)
def test_an_interval_stays_inside_its_parameters_range(process, method, tmp_path):
    job = {"replicates": 32, "simulate": process, "estimators": {"m": method}}
    rows, at_an_end = run(job, tmp_path).estimates.dropna(subset="lower"), 0
    is_slope = rows.parameter.str.startswith("beta") & (process["model"] == "ar1_errors")
    for kind, own in rows[~is_slope].groupby(rows.parameter.str.partition("_")[0]):
        low, high = RANGES.get(kind, (-INF, INF))
        assert low <= own.lower.min() <= own.upper.max() <= high
        at_an_end += own.lower.min() == low or own.upper.max() == high
    assert at_an_end


@pytest.mark.parametrize(
    ("method", "sweep"),
    [
        ("garch.mle", {"ar_lags": [0, 1, 5]}),
        ("arima.mle", {"d": [0, 1]}),
        ("var.ols", {"lags": [1, 4]}),
    ],
)
def test_models_with_different_lags_are_ranked_on_the_same_dates(method, sweep):
    data, (latest,) = rates() if method == "var.ols" else sp500()[:700], map(max, sweep.values())
    fit = volsim.fit(data, method, sweep=sweep)
    assert fit.compare().equals(volsim.fit(data, method, sweep=sweep, hold_back=latest).compare())
    assert not any("hold_back" in note for note in fit.notes)


def test_marginal_likelihoods_are_of_the_same_dates():
    own = {"marginal_likelihood": "importance", "draws": 200, "sweep": {"ar_lags": [0, 2]}}
    each = (volsim.fit(sp500()[:300], "garch.bayes", **own | x) for x in ({}, {"hold_back": 2}))
    found, expected = (fit.summary.query("ar_lags == 0").estimate for fit in each)
    assert found.equals(expected)
