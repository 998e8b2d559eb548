"""Each series' best model as one fit, and the table of its risk."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import volsim
from tests.risk.plain import CANDIDATES, ERRORS, LOGS, RISKS, Errors, log_returns, next_step
from volsim import InputError

same = pd.testing.assert_frame_equal


@pytest.fixture(scope="module")
def rivals(prices):
    return volsim.fit(prices, "garch.mle", sweep=CANDIDATES, **LOGS)


def choices(fit):
    return {x.series: (x.variance, x.dist) for x in fit.summary.itertuples()}


@pytest.mark.parametrize("criterion", ["aic", "bic"])
def test_best_keeps_the_lowest_criterion_of_each_series(rivals, criterion):
    rows = rivals.summary.query("parameter == @criterion")
    lowest = rows.loc[rows.groupby("series", sort=False).estimate.idxmin()]
    found = rivals.best(criterion).summary.query("parameter == @criterion")
    same(found.reset_index(drop=True), lowest.reset_index(drop=True))


def test_models_with_other_lags_are_ranked_on_the_same_dates(prices):
    """In these units a date left out would lower the criterion by 14."""
    lags = volsim.fit(1000 * log_returns(prices.WTI), "garch.mle", sweep={"ar_lags": [0, 2]})
    assert lags.summary.query("parameter == 'bic'").estimate.diff().iloc[1] < 0
    assert lags.best().summary.ar_lags.unique().tolist() == [0]


def test_a_book_is_stored_and_updated_like_any_fit(prices, tmp_path):
    old, today = prices[:-1], prices[-1:]
    everything = volsim.fit(old, "garch.mle", sweep=CANDIDATES, out=tmp_path / "all", **LOGS)
    book = volsim.load(tmp_path / "all").best(out=tmp_path / "book")
    same(book.summary, everything.best().summary)
    same(volsim.load(tmp_path / "book").risk(10), everything.best().risk(10), rtol=1e-9)
    later = volsim.load(tmp_path / "book").update(today)
    for name, (variance, dist) in choices(book).items():
        fixed = book.select(series=name).params
        whole = volsim.fit(
            prices[name], "garch.mle", variance=variance, dist=dist, fixed=fixed, **LOGS
        )
        np.testing.assert_allclose(
            later.select(series=name).risk()[RISKS], whole.risk()[RISKS], 1e-9
        )


def test_a_refit_keeps_each_model_and_chooses_for_a_new_series(prices, tmp_path):
    early = volsim.fit(prices[["SPX", "WTI"]][:300], "garch.mle", sweep=CANDIDATES, **LOGS)
    early.best(out=tmp_path / "book").update(prices[300:301], out=tmp_path / "later")
    history = prices.assign(NDX=prices.NDX.where(prices.index >= prices.index[400]))
    found = volsim.load(tmp_path / "later").refit(history, out=tmp_path / "again")
    afresh = volsim.fit(history, "garch.mle", sweep=CANDIDATES, **LOGS)
    expected = choices(early.best()) | {"NDX": choices(afresh.best())["NDX"]}
    assert choices(found) == expected != choices(afresh.best())
    for name, (variance, dist) in expected.items():
        theirs = afresh.select(series=name, variance=variance, dist=dist).params
        pd.testing.assert_series_equal(found.select(series=name).params, theirs, check_exact=True)


def test_a_series_that_a_refit_lacks_keeps_its_fit_and_says_so(prices, caplog):
    book = volsim.fit(prices[:-20], "garch.mle", sweep={"dist": ["normal", "t"]}, **LOGS).best()
    found = book.refit(prices[["SPX", "NDX"]])
    same(found.select(series="WTI").risk(), book.select(series="WTI").risk(), rtol=1e-9)
    assert "Warning: WTI: the data lack it, so it keeps its earlier fit." in found.notes
    found.risk()
    assert f"WTI: its risk is as of {prices.index[-21]:%Y-%m-%d}" in caplog.text


def test_a_series_that_could_not_be_fitted_stays_in_view_and_gets_another_chance(prices):
    young = prices.assign(NDX=prices.NDX.where(prices.index >= prices.index[496]))
    book = volsim.fit(young[:500], "garch.mle", sweep={"dist": ["normal", "t"]}, **LOGS).best()
    assert book.summary.query("series == 'NDX'").status.tolist() == ["bad_data"]
    assert set(book.risk().series) == {"SPX", "WTI"}
    assert book.refit(young).summary.query("series == 'NDX'").dist.unique().tolist() == ["t"]


def test_any_fit_can_be_refitted(prices):
    methods = ["garch.mle", "ewma", "ols"]
    found = volsim.fit(prices[["SPX"]], methods, end_date=2016, **LOGS).refit(prices)
    same(found.summary, volsim.fit(prices, methods, **LOGS).summary)


def test_a_book_has_only_the_warnings_of_its_own_models(prices):
    sweep = {"variance": ["garch", "egarch"]}
    rivals = volsim.fit(volsim.simulate("garch", n=3000, nu=6), "garch.mle", dist="t", sweep=sweep)
    assert any("EGARCH" in x for x in rivals.notes)
    assert not any("EGARCH" in x for x in rivals.best().notes)


def test_best_refuses_what_cannot_be_ranked(prices, rivals):
    with pytest.raises(InputError, match='criterion must be "aic" or "bic", not \'hq\''):
        rivals.best("hq")
    with pytest.raises(InputError, match="SPX, ewma has no bic"):
        volsim.fit(prices, ["garch.mle", "ewma"], **LOGS).best()
    job = {"data": {"path": prices, "sweep": {"start_date": [2015, 2016]}, **LOGS}}
    with pytest.raises(InputError, match="the fits of SPX are not all of the same data"):
        volsim.run(job | {"estimators": {"g": {"method": "garch.mle"}}}, progress=False).best()


def test_one_days_risk_is_the_closed_form(book):
    table = book.risk()
    assert len(table) == 6
    assert not table[ERRORS].to_numpy().any()
    for row in table.itertuples():
        own = book.select(series=row.series)
        (mean,), (sd,), errors = (
            next_step(own, "return"),
            next_step(own, "volatility"),
            Errors(own.params),
        )
        assert row.value_at_risk == pytest.approx(-mean - sd * errors.ppf(row.probability), 1e-8)
        tail = errors.ppf(row.probability * (np.arange(200_000) + 0.5) / 200_000).mean()
        assert row.expected_shortfall == pytest.approx(-mean - sd * tail, 1e-3)


@pytest.mark.parametrize("transform", ["log_returns", "simple_returns"])
@pytest.mark.parametrize("method", ["garch.mle", "sv.qml", "arima.mle", "historical"])
def test_risk_is_of_the_whole_horizon(prices, method, transform):
    fit = volsim.fit(prices.SPX, method, transform=transform)
    table, last = fit.risk(10), fit.forecasts.query("step == 10")
    assert table.date.tolist() == [last.date.iloc[0]] * 2
    for name in RISKS:
        theirs = last[last.quantity == f"cumulative_{name}"]
        assert table[name].tolist() == theirs.estimate.tolist()
        assert table[f"{name}_mcse"].tolist() == theirs.mcse.tolist()


def test_a_fall_in_price_has_a_shortfall_where_its_log_has_none(prices, caplog):
    own = {"variance": "egarch", "dist": "t", "tail_probabilities": 0.05}
    fit = volsim.fit(prices.SPX, "garch.mle", **own, **LOGS)
    row, ends = fit.risk(10).iloc[0], fit.simulate(200_000, 10).levels[:, -1] / prices.SPX.iloc[-1]
    theirs = -100 * np.log(np.sort(ends)[:10_000].mean())
    assert abs(row.expected_shortfall - theirs) < 4 * row.expected_shortfall_mcse < 0.1 * theirs
    assert (
        volsim.fit(log_returns(prices.SPX), "garch.mle", **own)
        .risk(10)
        .expected_shortfall.isna()
        .all()
    )
    assert "SPX: it has no expected shortfall, since under its model" in caplog.text


@pytest.mark.parametrize(
    ("method", "settings"),
    [
        ("garch.mle", {"dist": "t"}),
        ("garch.mle", {"shocks": "pareto"}),
        ("arima.mle", {}),
        ("ewma", {}),
        ("sv.qml", {}),
        ("swarch.mle", {}),
    ],
)
def test_a_stress_gives_the_first_errors_and_the_rest_are_drawn(prices, method, settings):
    fit = volsim.fit(prices.SPX, method, **settings, **LOGS)
    paths = fit.simulate(4000, 5, stress=[-4, -3])
    given = fit.simulate(shocks=np.tile([-4.0, -3], (4000, 1)))
    np.testing.assert_allclose(paths.returns[:, :2].mean(axis=0), given.returns.mean(axis=0), 0.03)
    z = (paths.returns - paths.returns.mean(axis=0))[:, 2:] / paths.volatility[:, 2:]
    np.testing.assert_allclose(z.std(axis=0), 1, atol=0.1)
    stressed = fit.risk(5, stress=[-4, -3], tail_probabilities=0.05).iloc[0]
    assert stressed.value_at_risk == pytest.approx(
        -np.quantile(paths.returns.sum(axis=1), 0.05), 0.06
    )


def test_the_risk_after_a_stress_is_that_of_the_recursion(prices):
    fit = volsim.fit(prices.SPX, "garch.mle", **LOGS)
    (const, omega, alpha, beta), (h,) = fit.params, next_step(fit, "variance")
    later = np.sqrt(omega + alpha * 25 * h + beta * h)
    row = fit.risk(2, stress=-5, tail_probabilities=0.01).iloc[0]
    exact = 5 * np.sqrt(h) - 2 * const - later * stats.norm.ppf(0.01)
    assert abs(row.value_at_risk - exact) < 4 * row.value_at_risk_mcse


def test_too_few_dates_for_the_risk_figures_get_a_warning(prices):
    def warned(n, **more):
        return any(
            "too few" in x
            for x in volsim.fit(prices.SPX[: n + 1], "garch.mle", **LOGS, **more).notes
        )

    assert warned(249)
    assert not warned(250)
    assert not warned(100, tail_probabilities=0.05)
    assert not warned(100, horizon=0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"horizon": 0}, "horizon is 0"),
        ({"tail_probabilities": 0.99}, "must be at most 0.5"),
        ({"tail_probabilities": []}, "tail_probabilities is empty"),
        ({"positions": {"SPX": 1e6}}, "positions needs the correlations .* dcc.mle with this fit"),
        ({"stress": [-1, -2]}, "stress has 2 steps, and horizon is 1"),
        ({"stress": "crash"}, "stress must be a number for each first step"),
        ({"stress": [np.nan]}, "stress is in conditional sds"),
    ],
)
def test_risk_refuses_by_name(book, arguments, message):
    with pytest.raises(InputError, match=message):
        book.risk(**arguments)
