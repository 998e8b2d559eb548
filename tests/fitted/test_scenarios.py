"""Paths that go on from a fit's last date."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tsa.api import VAR
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.vector_ar.vecm import VECM

import volsim
from tests.fitted.families import FORECASTERS, Y, fitted, forecast, rates
from tests.helpers import assert_mean
from tests.models.garch.peer import peer
from volsim import InputError

SHOCKS = np.random.default_rng(1).standard_normal((40, 12))
PRICES = (100 * np.exp(Y.cumsum() / 100)).rename("close")


def test_paths_obey_the_recursion_from_the_forecast_variance():
    fit = fitted("garch.mle")
    p, paths = fit.params, fit.simulate(500, 30)
    u, h = paths.returns - p.const, paths.volatility**2
    expected = p.omega + (p.alpha_1 + p.gamma_1 * (u < 0)) * u**2 + p.beta_1 * h
    np.testing.assert_allclose(h[:, 1:], expected[:, :-1], rtol=1e-12)
    first = forecast(fit.forecasts, "variance").estimate.iloc[0]
    np.testing.assert_allclose(h[:, 0], first, rtol=1e-12)
    assert paths.dates[:10].equals(pd.DatetimeIndex(forecast(fit.forecasts, "return").date))


@pytest.mark.parametrize("method", FORECASTERS)
def test_paths_agree_with_the_forecasts(method):
    fit = fitted(method)
    paths, table = fit.simulate(20_000, 10, seed=5), fit.forecasts
    z = []
    for quantity, values in [("return", paths.returns), ("variance", paths.volatility**2)]:
        gap = values.mean(axis=0) - forecast(table, quantity).estimate
        z.append(gap / (1e-9 + values.std(axis=0) * np.sqrt(2 / 20_000)))
    for kind, values in [("", paths.returns), ("cumulative_", paths.returns.cumsum(axis=1))]:
        limits = forecast(table, f"{kind}value_at_risk", 0.05).estimate.to_numpy()
        z.append(((values < -limits).mean(axis=0) - 0.05) / np.sqrt(2 * 0.05 * 0.95 / 20_000))
    assert np.abs(z).max() < 4.5


@pytest.mark.parametrize(
    "shape", [{}, {"variance": "gjr", "dist": "t"}, {"variance": "egarch"}, {"ar_lags": 1}]
)
def test_given_the_same_shocks_the_paths_are_those_of_arch(shape):
    fit = volsim.fit(Y, "garch.mle", presample="backcast", **shape)
    theirs = peer(Y, **shape).fix(fit.params.to_numpy())
    found = theirs.forecast(horizon=12, method="simulation", simulations=40, rng=lambda _: SHOCKS)
    paths = fit.simulate(shocks=SHOCKS)
    np.testing.assert_allclose(paths.returns, found.simulations.values[-1], rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(
        paths.volatility**2, found.simulations.residual_variances[-1], rtol=1e-6
    )


def test_the_log_variance_of_sv_paths_obeys_its_equation():
    fit = fitted("sv.qml")
    p, paths = fit.params, fit.simulate(4000, 6)
    h = 2 * np.log(paths.volatility)
    eta = (h[:, 1:] - p.mu - p.phi * (h[:, :-1] - p.mu)) / p.sigma
    for shock in (eta, paths.returns / paths.volatility):
        assert_mean(shock)
        assert_mean(shock**2, 1)
    assert_mean(eta * h[:, :-1])


def test_a_posterior_gives_paths_the_uncertainty_of_its_parameters():
    fit = fitted("garch.bayes")
    means = fit.simulate(shocks=np.zeros((5000, 1))).returns[:, 0]
    draws = fit.draws.query("parameter == 'const'").value
    assert_mean(means, draws.mean())
    assert means.std() == pytest.approx(draws.std(), rel=0.05)


@pytest.mark.parametrize("shocks", ["model", "residuals"])
@pytest.mark.parametrize("method", FORECASTERS)
def test_a_path_depends_only_on_the_seed_and_its_number(method, shocks):
    fit = fitted(method)
    many, few, other = (
        fit.simulate(paths, steps, seed=seed, shocks=shocks).returns
        for paths, steps, seed in [(700, 300, 3), (21, 7, 3), (21, 7, 4)]
    )
    np.testing.assert_array_equal(many[:21, :7], few)
    assert not np.array_equal(few, other)


def test_filtered_historical_simulation_resamples_the_residuals():
    fit = fitted("garch.mle")
    paths = fit.simulate(2000, 10, shocks="residuals")
    z = ((paths.returns - fit.params.const) / paths.volatility).ravel()
    pool = np.sort(stats.zscore(fit.residuals.value))
    places = np.searchsorted(pool, z - 1e-10)
    np.testing.assert_allclose(pool[places], z, atol=1e-10)
    assert len(np.unique(places)) > 0.99 * len(np.unique(pool))


@pytest.mark.parametrize(
    ("settings", "undo"),
    [
        ({"transform": "log_returns"}, lambda r, last: last * np.exp(r.cumsum(axis=1) / 100)),
        ({"transform": "simple_returns"}, lambda r, last: last * (1 + r / 100).cumprod(axis=1)),
        ({"transform": "diff", "demean": True}, lambda r, last: last + r.cumsum(axis=1)),
    ],
)
def test_levels_undo_the_transform(settings, undo):
    fit = volsim.fit(PRICES, "garch.mle", **settings)
    paths = fit.simulate(shocks=np.vstack([SHOCKS, 0 * SHOCKS]))
    np.testing.assert_allclose(paths.levels, undo(paths.returns, PRICES.iloc[-1]))
    mean = forecast(fit.forecasts, "return").estimate.iloc[0]
    np.testing.assert_allclose(paths.returns[-1], mean)


def test_arima_with_regressors_goes_on_as_in_statsmodels():
    table, later = rates()[:-12], rates()[-12:]
    own = {"columns": "tbilrate", "regressors": ["unemp"], "ar_lags": 1, "d": 1, "ma_lags": 1}
    fit = volsim.fit(table, "arima.mle", **own)
    theirs = ARIMA(table.tbilrate, table[["unemp"]], (1, 1, 1)).filter(fit.params.to_numpy())
    expected = theirs.get_forecast(12, exog=later[["unemp"]])
    found = forecast(fit.forecast(regressors=later), "return")
    np.testing.assert_allclose(found.estimate, expected.predicted_mean, atol=1e-5)
    np.testing.assert_allclose(found.se, expected.se_mean, rtol=1e-5)
    newest_first = later[::-1].rename(columns=str.upper)
    paths = fit.simulate(5000, regressors=newest_first).returns
    assert_mean((paths - found.estimate.to_numpy()) ** 2, found.se**2)


def test_garch_forecasts_with_regressors_in_the_mean_and_in_the_variance():
    table = pd.DataFrame(
        {"y": Y, "monday": 1.0 * (Y.index.day_of_week == 0), "lag": Y.shift().bfill()}
    )
    fit = volsim.fit(table, "garch.mle", regressors=["monday", "lag"], variance_columns=2)
    assert any("nothing is forecast" in note for note in fit.notes)
    future, p = {"monday": [1, 0, 0, 1], "lag": [0.5, -1, 2, 0]}, fit.params
    found = fit.forecast(regressors=future)
    mean = p.const + p.x_3 * np.array(future["lag"]) + p.get("x_2", 0) * np.array(future["monday"])
    np.testing.assert_allclose(forecast(found, "return").estimate, mean)
    h = fit.volatility.estimate.iloc[-1] ** 2
    square, expected = h * fit.residuals.value.iloc[-1] ** 2, []
    for monday in future["monday"]:
        square = h = p.omega + p.alpha_1 * square + p.beta_1 * h + p.variance_x_2 * monday
        expected.append(h)
    np.testing.assert_allclose(forecast(found, "variance").estimate, expected)
    assert_mean(fit.simulate(regressors=future).volatility[:, 1:] ** 2, expected[1:])
    for call, words in [
        (fit.simulate, "has the regressors monday, lag"),
        (fit.forecast, "Give their future values"),
        (lambda: fit.simulate(9, 5, regressors=future), "has 4 rows of regressors"),
        (lambda: fit.forecast(regressors={"monday": [1]}), "a column for each regressor"),
        (lambda: fit.forecast(regressors=future | {"lag": [1, None, 2, 3]}), "a finite number"),
    ]:
        with pytest.raises(InputError, match=words):
            call()


def test_forecasting_again_gives_the_stored_forecasts():
    fit = fitted("sv.bayes")
    pd.testing.assert_frame_equal(fit.forecast(), fit.forecasts)
    assert fit.forecast(25).step.max() == 25


def test_a_var_goes_on_as_in_statsmodels():
    y = rates()
    fit, theirs = volsim.fit(y, "var.ols", lags=2, trend="ct"), VAR(y).fit(2, trend="ct")
    mean = theirs.forecast(y.to_numpy()[-2:], 6)
    np.testing.assert_allclose(fit.simulate(shocks=np.zeros((1, 6, 3))).returns[0], mean)
    for shocks, share in [("model", 1), ("residuals", theirs.df_resid / theirs.nobs)]:
        errors = fit.simulate(20_000, 6, shocks=shocks).returns - mean
        assert_mean(errors[..., None] * errors[..., None, :], share * theirs.mse(6))


@pytest.mark.parametrize(
    ("terms", "settings"),
    [("co", {}), ("ci", {"restricted": True}), ("coli", {"trend": "ct", "restricted": True})],
)
def test_an_error_correction_model_goes_on_as_in_statsmodels(terms, settings):
    fit = volsim.fit(rates(), "vecm.johansen", lags=1, **settings)
    expected = VECM(rates(), deterministic=terms).fit().predict(6)
    found = fit.simulate(shocks=np.zeros((1, 6, 3))).returns[0]
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_explosive_paths_are_counted_and_kept():
    fit = volsim.fit(Y, "garch.mle", fixed={"alpha_1": 0.5, "beta_1": 0.7})
    paths = fit.simulate(1000, 100)
    beyond = ~(abs(paths.returns).max(axis=1) <= 100 * Y.abs().max())
    assert (paths.returns.shape, 0 < beyond.sum() < 1000) == ((1000, 100), True)
    np.testing.assert_array_equal(paths.explosive, beyond)
    assert f"{beyond.sum()} of 1,000 paths went beyond 100 times" in paths.notes[0]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"shocks": np.zeros(5)}, r"shape \(5,\), and needs \(paths, horizon\)"),
        ({"shocks": SHOCKS, "horizon": 40}, r"needs \(paths, 40\)"),
        ({"shocks": [[0, np.nan]]}, r"shocks\[0, 1\] is not a finite number"),
        ({"shocks": "bootstrap"}, 'must be "model", "residuals", "pareto" or an array'),
        ({"paths": 10**7, "horizon": 250}, "Run them as a study"),
        ({"paths": 0}, "paths"),
        ({"regressors": [1, 2]}, "the model uses none"),
    ],
)
def test_bad_requests(arguments, words):
    with pytest.raises(InputError, match=words):
        fitted("garch.mle").simulate(**arguments)


def test_one_of_several_fits_must_be_chosen_and_must_not_have_failed():
    fit = volsim.fit(pd.DataFrame({"EUR": Y, "JPY": -Y, "flat": 1.0}), "garch.mle")
    assert fit.params.index.tolist() == ["EUR", "JPY", "flat"]
    assert fit.params.columns.tolist() == ["const", "omega", "alpha_1", "beta_1"]
    assert fit.params.loc["flat"].isna().all()
    chosen, alone = fit.select(series="JPY"), volsim.fit(-Y, "garch.mle")
    assert chosen.params.to_dict() == alone.params.to_dict()
    np.testing.assert_array_equal(chosen.simulate(9).returns, alone.simulate(9).returns)
    assert not any("flat" in note for note in chosen.notes)
    for call, words in [
        (fit.simulate, r"3 fits here. Choose one: by .select\(series=.EUR.\)"),
        (fit.select(series="flat").bootstrap, "flat.* cannot be simulated: it was not fitted"),
        (lambda: fit.select(series="EURO"), "EUR"),
        (volsim.fit(Y, "acf").simulate, "acf gives no model to go on from"),
    ]:
        with pytest.raises(InputError, match=words):
            call()
