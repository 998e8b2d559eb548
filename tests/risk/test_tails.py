"""Historical simulation, RiskMetrics, filtered and Pareto tails, and their backtests."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import volsim
from tests.risk import plain
from tests.risk.plain import ERRORS, LOGS, POSITIONS, RISKS, log_returns, next_step
from volsim import InputError
from volsim.inference.backtests import basel_zones
from volsim.inference.empirical import Empirical

HELD = np.array([*POSITIONS.values()])


def pareto_risks(z, p):
    """McNeil and Frey's formulas, at SciPy's maximum of the likelihood."""
    losses, k = np.sort(-z)[::-1], len(z) // 10
    excess = losses[:k] - losses[k]
    own = {"method": "Nelder-Mead", "options": {"xatol": 1e-9, "fatol": 1e-12}}
    xi, beta = optimize.minimize(
        lambda x: -stats.genpareto.logpdf(excess, x[0], 0, x[1]).sum(), [0.1, excess.mean()], **own
    ).x
    point = losses[k] + beta / xi * ((p * len(z) / k) ** -xi - 1)
    return np.array([point, (point + beta - xi * losses[k]) / (1 - xi)])


def ewma(y, decay=0.94):
    """The covariance at each date, and at the next."""
    found = [y.T @ y / len(y)]
    for row in y:
        found.append(decay * found[-1] + (1 - decay) * np.outer(row, row))
    return np.array(found)


@pytest.mark.parametrize("window", [None, 250])
def test_historical_simulation_is_numpys_quantile(prices, window):
    one = volsim.fit(prices.SPX, "historical", window=window, **LOGS)
    several = volsim.fit(prices, "historical", window=window, positions=POSITIONS, **LOGS)
    gains = prices.pct_change().dropna() @ HELD
    for fit, outcomes in ((one, log_returns(prices.SPX)), (several, gains)):
        theirs = [plain.risks(outcomes.tail(window or len(outcomes)), p) for p in (0.01, 0.05)]
        np.testing.assert_allclose(fit.risk()[RISKS], theirs, 1e-10)
        assert not fit.risk()[ERRORS].to_numpy().any()


def test_historical_contributions_are_the_mean_losses_on_the_worst_dates(prices):
    gains = prices.pct_change().dropna() * HELD
    worst = gains.loc[gains.sum(axis=1).nsmallest(12).index]
    fit = volsim.fit(prices, "historical", positions=POSITIONS, tail_probabilities=0.01, **LOGS)
    np.testing.assert_allclose(fit.contributions().expected_shortfall, -worst.mean(), 1e-9)


def test_the_window_moves_on_with_an_update(prices):
    later = volsim.fit(prices.SPX[:700], "historical", window=300, **LOGS).update(prices.SPX[700:])
    np.testing.assert_allclose(
        later.risk()[RISKS].iloc[0], plain.risks(log_returns(prices.SPX)[-300:], 0.01)
    )


def test_a_portfolio_may_have_more_series_than_dates():
    y = pd.DataFrame(np.random.default_rng(1).normal(size=(120, 150))).add_prefix("s")
    fit = volsim.fit(y, ["historical", "ewma"], weights="equal", horizon=1, paths=2000)
    sd = np.sqrt(ewma(y.to_numpy())[-1].mean())
    theirs = [plain.risks(y.mean(axis=1), 0.05)[0], -sd * stats.norm.ppf(0.05)]
    np.testing.assert_allclose(fit.risk(tail_probabilities=0.05).value_at_risk, theirs, 1e-8)
    np.testing.assert_allclose(
        fit.risk(4, tail_probabilities=0.05).value_at_risk[1], 2 * theirs[1], 0.1
    )


def test_riskmetrics_is_its_recursion_and_scales_with_the_root_of_time(prices):
    y = log_returns(prices)
    h, sizes = ewma(y.to_numpy(), 0.97), np.array([2.3263478740, 2.6652142203])
    fit = volsim.fit(y, "ewma", decay=0.97, tail_probabilities=0.01)
    np.testing.assert_allclose(fit.volatility.estimate, np.sqrt(h[:-1].diagonal(0, 1, 2).T.ravel()))
    np.testing.assert_allclose(fit.risk(10)[RISKS], np.outer(np.sqrt(10 * h[-1].diagonal()), sizes))
    w = np.array([0.5, 0.2, 0.3])
    joint = volsim.fit(y, "ewma", decay=0.97, weights=w)
    np.testing.assert_allclose(joint.risk()[RISKS].iloc[0], np.sqrt(w @ h[-1] @ w) * sizes)


def test_riskmetrics_with_its_residuals_is_hull_and_whites_method(prices):
    y = log_returns(prices).to_numpy()
    sd = np.sqrt(ewma(y).diagonal(0, 1, 2))
    fit = volsim.fit(prices, "ewma", shocks="residuals", positions=POSITIONS, **LOGS)
    gains = np.expm1(y * sd[-1] / sd[:-1] / 100) @ HELD
    np.testing.assert_allclose(fit.risk()[RISKS].iloc[0], plain.risks(gains, 0.01), 1e-9)


@pytest.mark.parametrize(("shocks", "tail"), [("residuals", plain.risks), ("pareto", pareto_risks)])
@pytest.mark.parametrize(
    "method", [{"method": "garch.mle", "ar_lags": 1, "variance": "gjr"}, "arima.mle"]
)
def test_the_first_step_scales_the_tail_of_the_residuals(prices, method, shocks, tail):
    fit = volsim.fit(prices.SPX, method, shocks=shocks, **LOGS)
    z, (mean,), (sd,) = (
        fit.residuals.value.to_numpy(),
        next_step(fit, "return"),
        next_step(fit, "volatility"),
    )
    theirs = [sd * tail(stats.zscore(z), p) - mean for p in (0.01, 0.05)]
    np.testing.assert_allclose(fit.risk()[RISKS], theirs, 1e-5)
    drawn = fit.simulate(400_000, 1).returns[:, 0]
    np.testing.assert_allclose(plain.risks(drawn, 0.05), theirs[1], 0.015)
    assert (drawn.min() < mean + sd * stats.zscore(z).min() - 1e-9) == (shocks == "pareto")


def test_later_steps_are_those_of_a_plain_loop_over_the_residuals(prices):
    fit = volsim.fit(prices.SPX, "garch.mle", shocks="residuals", **LOGS)
    (const, omega, alpha, beta), h, total = fit.params, next_step(fit, "variance"), 0
    for z in np.random.default_rng(1).choice(stats.zscore(fit.residuals.value), (10, 10**6)):
        total, h = total + const + np.sqrt(h) * z, omega + (alpha * z * z + beta) * h
    row = fit.risk(10).iloc[0]
    assert (
        abs(row[RISKS].to_numpy() - plain.risks(total, 0.01)) < 4 * row[ERRORS].to_numpy()
    ).all()


def test_a_portfolio_is_revalued_at_each_dates_decorrelated_residuals(prices):
    fit = volsim.fit(prices, "dcc.mle", shocks="residuals", positions=POSITIONS, **LOGS)
    drawn = fit.simulate(200_000, 1).portfolio[:, 0]
    assert len(np.unique(drawn)) == 1200
    np.testing.assert_allclose(fit.risk()[RISKS].iloc[0], plain.risks(np.unique(drawn), 0.01), 1e-9)


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.integers(250, 3000), st.floats(2.5, 50), st.booleans())
def test_a_samples_tail_is_ordered_and_follows_its_units(seed, n, nu, is_pareto):
    x, probabilities = (
        np.random.default_rng(seed).standard_t(nu, n).round(2),
        (0.004, 0.05, 0.11, 0.5),
    )
    points, means = Empirical(x, is_pareto)(probabilities)
    assert (np.diff(points) >= 0).all()
    assert not (means > points + 1e-12).any()
    np.testing.assert_allclose(
        Empirical(3 * x + 1, is_pareto)(probabilities)[0], 3 * points + 1, 1e-4, 1e-4
    )


@pytest.mark.parametrize(
    ("method", "own", "message"),
    [
        (
            "garch.mle",
            {"shocks": "pareto"},
            'shocks is "pareto", which needs 250 observations.* 199',
        ),
        ("historical", {"tail_probabilities": 0.001}, "needs 1,000 observations for the tail prob"),
        ("historical", {"window": 50}, "needs 100 observations .* There are 50"),
        ("garch.mle", {"shocks": "residuals", "rolling": {"window": 80}}, "needs 100 .* are 80"),
        ("sv.qml", {"shocks": "residuals"}, "shocks is not a setting of sv.qml"),
    ],
)
def test_too_few_values_for_a_tail_are_refused(prices, method, own, message):
    with pytest.raises(InputError, match=message):
        volsim.fit(prices.SPX[:200], method, **own, **LOGS)


def test_the_baselines_are_rivals_in_one_backtest(prices):
    rivals = {"garch": "garch.mle", "evt": {"method": "garch.mle", "shocks": "pareto"}}
    rivals |= {"historical": "historical", "ewma": "ewma"}
    found = volsim.fit(prices.SPX, rivals, rolling={"window": 500, "refit_every": 25}, **LOGS)
    assert list(found.compare().query("loss == 'fissler_ziegel'").estimator.unique()) == [*rivals]
    y = log_returns(prices.SPX)
    rows = found.forecasts.query("quantity == 'value_at_risk' and probability == 0.01")
    ours = rows.query("estimator == 'historical'")
    np.testing.assert_allclose(ours.estimate, -y.rolling(500).quantile(0.01).dropna()[:-1], 1e-9)
    window = volsim.fit(y[25:525], "garch.mle", shocks="pareto").risk().value_at_risk[0]
    assert rows.query("estimator == 'evt'").estimate.iloc[25] == pytest.approx(window, 1e-6)
    for name, own in rows.groupby("estimator"):
        hits = (own.realised > own.estimate).tail(250).sum()
        scores = found.summary[found.summary.estimator == name].set_index("parameter").estimate
        assert (scores["basel_hits"], scores["basel_zone"]) == (hits, int(hits >= 5) + (hits >= 10))
    assert "Basel: green" in [
        x.get_text() for x in found.plot(where={"estimator": "evt"}).legends[0].texts
    ]


def test_basels_zones_are_those_of_its_table():
    zones = [basel_zones(np.arange(250) < hits)[0] for hits in range(13)]
    assert zones == [0] * 5 + [1] * 5 + [2] * 3
    assert basel_zones(np.arange(260) < 10).tolist() == [2, 1, 1, 1, 1, 1, 0, 0, 0, 0, 0]


def test_a_correct_models_backtest_has_its_size():
    """The errors are skewed t. Filtered and Pareto tails suit them, and the normal does not."""
    own = {"n": 1400, "nu": 5, "skew": -0.2}
    y = pd.DataFrame({f"s{i}": volsim.simulate("garch", replicate=i, **own).y for i in range(40)})
    rolling = {"window": 1000, "refit_every": 200}
    found = volsim.fit(
        y, "garch.mle", sweep={"shocks": ["model", "residuals", "pareto"]}, rolling=rolling
    )
    rates = (
        found.summary.query("parameter == 'hit_rate'").groupby(["shocks", "probability"]).estimate
    )
    z = (rates.mean() - rates.mean().index.get_level_values(1)) / rates.sem()
    assert abs(z[["residuals", "pareto"]]).max() < 3 < z["model", 0.01]
    rejected = found.summary.query("parameter == 'kupiec' and shocks != 'model'").p_value < 0.05
    assert rejected.mean() < 0.12


def test_a_correct_copulas_backtest_has_its_size():
    y = volsim.simulate("dcc", n=7000, dimension=3, nu=6)
    own = {"margins": [{"dist": "t"}] * 3, "dist": "t", "weights": [0.8, -0.4, 0.6]}
    rolling = {"window": 2000, "refit_every": 1000, "paths": 1000, "every": 2}
    scores = volsim.fit(y, "dcc.mle", rolling=rolling, **own).summary
    assert scores.query("parameter in ('kupiec', 'acerbi_szekely')").p_value.min() > 0.005


def test_a_study_and_a_batch_forecast_with_the_same_tails(tmp_path):
    method = {"method": "garch.mle", "sweep": {"shocks": ["model", "pareto"]}}
    job = {
        "replicates": 16,
        "simulate": {"model": "garch", "n": 500, "nu": 4},
        "forecast": {"horizon": 1},
    }
    rows = volsim.run(job | {"estimators": {"g": method}}, tmp_path, workers=0).estimates
    rows = rows[rows.parameter.str.startswith("forecast_value_at_risk") & (rows.replicate == 0)]
    y = volsim.simulate("garch", n=500, nu=4).y
    alone = volsim.fit(y, "garch.mle", shocks="pareto").risk().value_at_risk
    np.testing.assert_allclose(rows.query("shocks == 'pareto'").estimate, alone, 1e-9)
    ahead = volsim.batch.fit(y.to_numpy(), "garch.mle", shocks="pareto").forecast(1)
    assert ahead["value_at_risk", 0.01].estimate[0] == pytest.approx(alone[0])
