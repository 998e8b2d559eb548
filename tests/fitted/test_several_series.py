"""Forecasts, scenarios, updates and backtests of several series, and of their portfolio."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from statsmodels.tsa.api import VAR

import volsim
from tests.helpers import assert_mean, bundled, macro, run
from tests.models.dcc import plain
from volsim.core.joint.portfolio import Portfolio

WEIGHTS = {"C": 0.7, "A": 0.8, "B": -0.5}
W = np.array([0.8, -0.5, 0.7])
METHODS = {
    "dcc.mle": {"dist": "t", "correlation": "asymmetric", "ar_lags": 1},
    "msv.bayes": {"burn_in": 300, "draws": 500},
    "var.ols": {},
}


@pytest.fixture(scope="module")
def prices():
    """Returns are large, so that logs and simple returns differ."""
    y = volsim.simulate("dcc", dimension=3, n=700, omega=3, dcc_a=0.08, dcc_b=0.8, dcc_g=0.1, nu=9)
    dates = pd.bdate_range("2001-01-01", periods=len(y), name="date")
    return pd.DataFrame(100 * np.exp(y.to_numpy().cumsum(axis=0) / 100), dates, list("ABC"))


@pytest.fixture(scope="module", params=METHODS)
def fit(request, prices):
    own = METHODS[request.param] | {"transform": "log_returns", "weights": WEIGHTS, "horizon": 4}
    return volsim.fit(prices[:600], request.param, **own)


def rows(table, series, quantity, probability=None):
    own = table[(table.series == series) & (table.quantity == quantity)]
    return own if probability is None else own[own.probability == probability]


@given(st.lists(st.floats(-2, 2), min_size=3, max_size=3), st.integers(0, 99))
def test_a_portfolios_return_is_that_of_holding_its_shares(weights, seed):
    prices = np.exp(np.random.default_rng(seed).normal(0, 0.03, (6, 3)))
    wealth = [1.0]
    for before, after in itertools.pairwise(prices):
        wealth.append(wealth[-1] + (wealth[-1] * np.array(weights) / before) @ (after - before))
    for of_logs, y in (
        (True, np.diff(np.log(prices), axis=0)),
        (False, prices[1:] / prices[:-1] - 1),
    ):
        portfolio = Portfolio(tuple(weights), 100.0, of_logs)
        found = portfolio.cumulative(portfolio.returns(100 * y))
        np.testing.assert_allclose(found, 100 * (np.array(wealth[1:]) - 1), atol=1e-10)


def test_forecasts_are_those_of_the_scenarios(fit):
    paths, ahead = fit.simulate(paths=60_000, horizon=4), fit.forecasts
    assert (paths.series, paths.returns.shape) == (list("ABC"), (60_000, 4, 3))
    simple = 100 * np.expm1(paths.returns / 100) @ W
    np.testing.assert_allclose(paths.portfolio, simple, atol=1e-10)
    total = 100 * (np.cumprod(1 + simple / 100, axis=1) - 1)

    def agrees(simulated, expected):
        """The forecasts have a third as many paths, so the two errors together are twice ours."""
        errors = (simulated.mean(axis=0) - np.asarray(expected)) / simulated.std(axis=0)
        assert (abs(errors) < 2 * 4.5 / np.sqrt(len(simulated))).all()

    for kind, outcome in (("", simple), ("cumulative_", total)):
        agrees(outcome, rows(ahead, "portfolio", f"{kind}return").estimate)
        limit = rows(ahead, "portfolio", f"{kind}value_at_risk", 0.05).estimate.to_numpy()
        agrees(-outcome > limit, 0.05)
        shortfall = rows(ahead, "portfolio", f"{kind}expected_shortfall", 0.05).estimate
        agrees(limit + np.maximum(-outcome - limit, 0) / 0.05, shortfall)
    errors = paths.returns - paths.returns.mean(axis=0)
    agrees(errors[..., 1] ** 2, rows(ahead, "B", "return").se ** 2)
    agrees(paths.levels[..., 2] < rows(ahead, "C", "level").estimate.to_numpy(), 0.5)
    covariance = rows(ahead, "A", "covariance").query("other_series == 'C'").estimate
    steps = slice(None) if "msv" in fit.summary.estimator[0] else slice(1)  # later means vary
    agrees((errors[..., 0] * errors[..., 2])[:, steps], covariance[steps])
    agrees((errors @ W)[:, steps] ** 2, rows(ahead, "portfolio", "variance").estimate[steps])


def test_a_stored_fit_goes_on_and_answers_queries(fit, prices, cli):
    method = fit.summary.estimator[0]
    own = METHODS[method] | {"transform": "log_returns", "weights": WEIGHTS, "horizon": 4}
    volsim.fit(prices[:600], method, out="out", **own)
    stored = volsim.load("out")
    pd.testing.assert_frame_equal(stored.forecasts, fit.forecasts)
    pd.testing.assert_series_equal(stored.params, fit.params)
    pd.testing.assert_frame_equal(stored.forecast(), fit.forecasts)
    alone = stored.forecast(1, weights=[0, 1, 0])
    assert rows(alone, "portfolio", "variance").estimate.item() == pytest.approx(
        rows(alone, "B", "variance").estimate.item()
    )
    sql = "SELECT series, count(*) AS n FROM residuals GROUP BY ALL ORDER BY ALL"
    assert stored.query(sql).series.tolist() == list("ABC")
    assert set(stored.query("FROM forecasts").other_series.dropna()) == {"B", "C"}
    prices[590:].to_csv("new.csv")
    for command in (
        ["update", "out", "new.csv", "--out=later"],
        ["simulate", "later"],
        ["forecast", "later"],
        ["show", "later"],
        ["report", "later"],
    ):
        status, _, said = cli(*command)
        assert status == 0, said
    later = volsim.load("later")
    assert later.residuals.groupby("series").date.max().tolist() == [prices.index[-1]] * 3
    assert later.forecasts.date.min() == prices.index[-1] + pd.offsets.BDay()
    assert "portfolio" in pd.read_parquet("later/scenarios.parquet")


def test_a_study_of_its_paths_measures_the_portfolio(fit, tmp_path):
    job = {"replicates": 40, "simulate": {"fit": fit, "n": 6, "shocks": "residuals"}}
    study = run(job | {"estimators": {"a": {"method": "path_statistics"}}}, tmp_path)
    found = study.query("FROM estimates WHERE parameter = 'total_return' ORDER BY replicate")
    simple = fit.simulate(40, 6, shocks="residuals").portfolio
    np.testing.assert_allclose(found.estimate, 100 * (np.prod(1 + simple / 100, axis=1) - 1), 1e-9)


def test_the_bootstrap_centres_on_the_estimates(fit):
    boot = fit.bootstrap(replicates=32).summary.set_index("parameter").loc[fit.params.index]
    name = "covariance_2_1" if "var" in fit.summary.estimator[0] else "correlation_1_2"
    assert abs(boot["mean"] - boot.truth)[name] < boot.sd[name]


def test_dccs_scenarios_and_updates_follow_the_plain_loop(prices):
    y = 100 * np.log(prices).diff()[1:]
    fit = volsim.fit(y[:600], "dcc.mle", correlation="asymmetric", presample=30.0)
    z = fit.residuals.value.to_numpy().reshape(3, -1).T
    given, shocks = plain.targets(z), np.random.default_rng(0).normal(size=(1, 50, 3))
    paths = fit.simulate(shocks=shocks)
    const = fit.params.filter(like="const").to_numpy()
    whole = np.vstack([z, ((paths.returns - const) / paths.volatility)[0]])
    r = plain.correlations(fit.params, whole, given)
    np.testing.assert_allclose(
        whole[600:], (np.linalg.cholesky(r[600:-1]) @ shocks[0, ..., None])[..., 0], 1e-8
    )
    later = fit.update(pd.DataFrame(paths.returns[0], paths.dates, list("ABC")))
    assert later.params.equals(fit.params)
    ours = later.correlations.query("series == 'B'").estimate
    np.testing.assert_allclose(ours, r[:-1, 1, 2], 1e-8)
    assert rows(later.forecasts, "B", "correlation").estimate.iloc[0] == pytest.approx(r[-1, 1, 2])
    resampled = fit.simulate(paths=5, horizon=1, shocks="residuals")
    mixed = (resampled.returns - const) / resampled.volatility
    drawn = np.linalg.solve(np.linalg.cholesky(r[600]), mixed[:, 0].T).T
    pool = np.linalg.solve(np.linalg.cholesky(r[:600]), z[..., None])[..., 0]
    pool -= pool.mean(axis=0)
    pool = np.linalg.solve(np.linalg.cholesky(np.cov(pool.T, ddof=0)), pool.T).T
    assert (abs(drawn[:, None] - pool).sum(axis=2).min(axis=1) < 1e-8).all()


def test_dccs_covariance_forecasts_are_the_means_over_paths(prices):
    fit = volsim.fit(prices, "dcc.mle", transform="log_returns", demean=True, horizon=20)
    paths = fit.simulate(paths=200_000, horizon=20).returns
    errors = paths - paths.mean(axis=0)
    assert_mean(
        errors[..., 1] * errors[..., 2], rows(fit.forecasts, "B", "covariance").estimate.to_numpy()
    )
    assert_mean(paths[..., 2], rows(fit.forecasts, "C", "return").estimate.to_numpy())


def test_one_step_of_a_portfolio_of_simple_returns_is_exact(prices):
    fit = volsim.fit(
        prices, "dcc.mle", transform="simple_returns", dist="t", weights=list(W), horizon=1
    )
    ahead, nu = fit.forecasts, fit.params.nu
    h = np.diag([rows(ahead, name, "variance").estimate.item() for name in "ABC"])
    h[np.triu_indices(3, 1)] = 2 * ahead.query("quantity == 'covariance'").estimate
    mean = W @ fit.params.filter(like="const")
    limit = rows(ahead, "portfolio", "value_at_risk", 0.01).iloc[0]
    expected = -stats.t.ppf(0.01, nu, mean, np.sqrt(W @ h @ W * (1 - 2 / nu)))
    assert (limit.estimate, limit.mcse) == (pytest.approx(expected), 0)


def test_a_vars_forecasts_are_those_of_statsmodels():
    y = macro()[["infl", "unemp", "tbilrate"]]
    ahead = volsim.fit(y, "var.ols", lags=2, horizon=8).forecasts.query("quantity == 'return'")
    mean, lower, _ = VAR(y.to_numpy()).fit(2).forecast_interval(y.to_numpy()[-2:], 8)
    np.testing.assert_allclose(ahead.estimate, mean.T.ravel(), 1e-8)
    np.testing.assert_allclose(ahead.lower, lower.T.ravel(), 1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_a_rolling_fit_backtests_the_portfolio_and_sees_no_future(method, prices):
    own = METHODS[method] | {"transform": "log_returns", "weights": WEIGHTS}
    rolling = {"window": 670, "horizon": 2, "refit_every": 6, "paths": 2000}
    fit = volsim.fit(prices, method, rolling=rolling, **own)
    assert {"kupiec", "acerbi_szekely", "qlike"} <= set(fit.summary.parameter)
    simple = (prices.pct_change() @ W).to_numpy()[671:]
    ahead = fit.forecasts.set_index(["quantity", "step"]).sort_index(kind="stable")
    np.testing.assert_allclose(ahead.realised["return", 1], 100 * simple)
    two = 100 * ((1 + simple[:-1]) * (1 + simple[1:]) - 1)
    np.testing.assert_allclose(ahead.realised["cumulative_return", 2][:-1], two)
    changed = prices.copy()
    changed.iloc[690:] *= [1.1, 0.8, 1]
    other = volsim.fit(changed, method, rolling=rolling, **own).forecasts
    same = (other.estimate == fit.forecasts.estimate).groupby(other.origin).all()
    assert same.tolist() == [True] * 20 + [False] * 9


def test_the_value_at_risk_of_a_right_model_passes_its_backtest(tmp_path):
    y = volsim.simulate("dcc", dimension=3, n=4001, nu=7)
    (100 * np.exp(y.cumsum() / 100)).to_csv(tmp_path / "prices.csv", index=False)
    own = {"method": "dcc.mle", "weights": [1, -0.5, 0.5], "dist": "t"}
    job = {
        "data": {"path": str(tmp_path / "prices.csv"), "transform": "log_returns"},
        "rolling": {"window": 2000, "refit_every": 500, "paths": 4000},
        "estimators": {"dcc": own, "constant": own | {"correlation": "constant"}},
    }
    fit = run(job, tmp_path / "out")
    tests = fit.summary.query("estimator == 'dcc' and parameter in ['kupiec', 'acerbi_szekely']")
    assert (tests.p_value > 0.001).tolist() == [True] * 4
    assert fit.compare().query("loss == 'qlike' and estimator == 'constant'").difference.item() > 0


@pytest.mark.parametrize("method", ["dcc.mle", "msv.bayes"])
@pytest.mark.parametrize(
    ("change", "settings", "words"),
    [
        (lambda y: y.assign(D=y.B), {}, '"D" is a copy or a multiple of "B"'),
        (
            lambda y: y.assign(D=(y.A - y.C).round(4)),
            {},
            '"D" is a linear combination of "A" and "C"',
        ),
        (lambda y: y[["A"]], {}, "needs from 2 to"),
        (
            lambda y: pd.concat([y.shift(i).add_suffix(str(i)) for i in range(5)], axis=1)[-12:],
            {},
            "more dates than series.* 15 series .*'A0'",
        ),
        (
            lambda y: y,
            {"weights": [0.5, 0.5]},
            r"weights has 2 values for the 3 series \['A', 'B', 'C'\]",
        ),
        (lambda y: y, {"weights": {"A": 1, "Z": 0}}, r"weights names \['Z'\]"),
        (lambda y: y, {"weights": {"A": 1, "B": 0}}, r"weights lacks \['C'\]"),
        (lambda y: y, {"weights": "big"}, 'weights must be "equal"'),
        (lambda y: y, {"rolling": {"window": 500}}, "weights is missing"),
        (np.exp, {"weights": "equal", "transform": "log"}, "cannot combine logs"),
    ],
)
def test_bad_input_is_named(method, change, settings, words, prices):
    with pytest.raises(volsim.InputError, match=words):
        volsim.fit(change(100 * np.log(prices).diff()[1:]), method, **settings)


def test_different_calendars_are_joined_before_the_transform_and_the_loss_is_told(prices):
    holes = prices.copy()
    holes.iloc[5::7, 1] = np.nan
    fit, same = (
        volsim.fit(x, "dcc.mle", transform="log_returns", weights=[6, 2, 2])
        for x in (holes, holes.dropna())
    )
    assert fit.params.equals(same.params)
    notes = " ".join(fit.notes)
    assert "dropped 100 dates that some lack" in notes
    assert '"B" has the fewest, 600' in notes
    assert "the weights sum to 10, so the rest is borrowed" in notes


def test_a_job_with_a_correlated_model_still_fits_one_series(tmp_path):
    short = [f"estimators.sv.{x}=50" for x in ("draws", "burn_in")]
    fit = bundled("ozone", tmp_path, "data.columns=NE", *short)
    assert fit.summary.groupby("estimator").status.first().to_dict() == {
        "sv": "ok",
        "correlated": "bad_data",
    }
    assert any("needs from 2 to 20 series" in note for note in fit.notes)
