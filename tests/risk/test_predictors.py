"""Lagged regressors and realised variances, in fits and in backtests."""

import numpy as np
import pandas as pd
import pytest
from arch.data import vix

import volsim
from tests.risk.plain import LOGS, log_returns, next_step
from volsim import InputError

WITH_VIX = {"columns": "SPX", "variance_columns": "VIX", **LOGS}
INTRADAY = {"resample": "day", "aggregate": "realised_variance"}


@pytest.fixture(scope="module")
def table(prices):
    return prices.assign(VIX=vix.load().vix ** 2 / 252).dropna()


@pytest.fixture(scope="module")
def shifted(table):
    return table.assign(SPX=log_returns(table.SPX), VIX=table.VIX.shift()).dropna()


@pytest.fixture(scope="module")
def ticks():
    """Thirteen prices a day, whose variance is that of a stochastic volatility model."""
    sd = volsim.batch.simulate("sv", 1, n=700, rng=1).latent["volatility"][0]
    steps = np.random.default_rng(1).normal(size=(700, 13)) * sd[:, None] / np.sqrt(13)
    times = pd.bdate_range("2020-01-01", periods=700).to_numpy()[:, None]
    times = times + pd.timedelta_range("10h", periods=13, freq="30min").to_numpy()
    return pd.Series(100 * np.exp(steps.cumsum() / 100), times.ravel(), name="price")


@pytest.fixture(scope="module")
def daily(ticks):
    days = ticks.index.normalize()
    variance = (log_returns(ticks) ** 2).groupby(days[1:]).sum()
    return pd.DataFrame({"price": ticks.groupby(days).last(), "rv": variance})


def test_a_lag_is_a_shift_and_makes_the_next_step_known(table, shifted):
    fit = volsim.fit(table, "garch.mle", regressor_lags=1, **WITH_VIX)
    own = {"columns": "SPX", "regressors": "VIX", "variance_columns": 2}
    theirs = volsim.fit(shifted, "garch.mle", **own)
    np.testing.assert_allclose(fit.params, theirs.params, 1e-6)
    assert set(fit.forecasts.step) == {1}
    last, later = table.VIX.iloc[-1], [2.0, 3.0]
    for ours, x in [(fit.risk(), [last]), (fit.risk(3, regressors={"VIX": later}), [last, *later])]:
        expected = theirs.risk(len(x), regressors={"VIX": x}).value_at_risk
        np.testing.assert_allclose(ours.value_at_risk, expected, 0.05 if x[1:] else 1e-6)
    assert fit.simulate(10).volatility[0].tolist() == pytest.approx(next_step(fit, "volatility"))
    with pytest.raises(InputError, match=r"has the regressors VIX\. Give their future values"):
        fit.risk(2)
    assert not any("known beforehand" in x for x in fit.notes)
    assert any(
        '"VIX" has no lag, so its value at each date is taken as known' in x for x in theirs.notes
    )


def test_an_update_takes_the_new_days_regressor_for_the_next(table, tmp_path):
    fit = volsim.fit(table[:-3], "garch.mle", regressor_lags={"vix": 1}, out=tmp_path, **WITH_VIX)
    whole = volsim.fit(table, "garch.mle", regressor_lags=1, fixed=fit.params, **WITH_VIX)
    later = volsim.load(tmp_path).update(table[-3:])
    np.testing.assert_allclose(later.risk().value_at_risk, whole.risk().value_at_risk, 1e-9)


def test_a_lagged_regressors_holiday_costs_no_return(table):
    gap = table.assign(VIX=table.VIX.mask(table.index == table.index[500]))
    ours, theirs = (
        volsim.fit(x, "garch.mle", regressor_lags=1, **WITH_VIX) for x in (gap, gap.ffill())
    )
    assert ours.params.tolist() == theirs.params.tolist()


def test_yesterdays_vix_is_backtested_without_seeing_todays(table):
    rolling = {"window": 1000, "refit_every": 50}

    def variances(data):
        found = volsim.fit(data, "garch.mle", regressor_lags=1, rolling=rolling, **WITH_VIX)
        return found.forecasts.query("quantity == 'variance'").set_index("date").estimate

    ours, day = variances(table), table.index[1020]
    window = volsim.fit(table[50:1051], "garch.mle", regressor_lags=1, **WITH_VIX)
    assert ours.iloc[50] == pytest.approx(next_step(window, "variance")[0], 1e-6)
    moved = variances(table.assign(VIX=table.VIX.mask(table.index >= day, 9.0)))
    assert (moved != ours).idxmax() == table.index[1021]


@pytest.mark.parametrize(
    ("own", "message"),
    [
        ({"rolling": {"window": 500}}, "a window cannot know.* set data.regressor_lags = 1"),
        ({"rolling": {"window": 500, "horizon": 5}, "regressor_lags": 1}, "regressor_lags = 5"),
        ({"regressor_lags": -1}, "regressor_lags must be a whole number from 0"),
        ({"regressor_lags": [1, 2]}, r"regressor_lags has 2 values for \['VIX'\]"),
        ({"regressor_lags": {"VXN": 1}}, "regressor_lags names 'VXN', which is not a regressor"),
        ({"regressors": "WTI"}, "variance_columns names 'VIX', which is not a regressor"),
        ({"variance_columns": "VXN"}, "the method reads the regressor 'VXN', which is not a col"),
        ({"variance_columns": None, "regressor_lags": 1}, "has no effect without regressors"),
    ],
)
def test_regressors_are_refused_by_name(table, own, message):
    with pytest.raises(InputError, match=message):
        volsim.fit(table, "garch.mle", **WITH_VIX | own)


def test_names_choose_among_the_regressors_of_any_garch_model(table):
    own = {"columns": ["SPX", "NDX"], "regressors": ["WTI", "VIX"], "regressor_lags": 1, **LOGS}
    for method in ("garch.mle", "dcc.mle"):
        named = volsim.fit(table, method, variance_columns="vix", mean_columns=["WTI"], **own)
        numbered = volsim.fit(table, method, variance_columns=3, mean_columns=2, **own)
        pd.testing.assert_frame_equal(named.summary, numbered.summary)


def test_har_gets_the_realised_variance_and_garch_the_return(ticks, daily, tmp_path):
    both = volsim.fit(ticks[:-26], ["har", "garch.mle"], out=tmp_path, **INTRADAY)
    har, garch = (
        volsim.fit(daily.rv[1:-2], "har"),
        volsim.fit(daily.price[:-2], "garch.mle", **LOGS),
    )
    np.testing.assert_allclose(both.select(estimator="har").params, har.params, 1e-8)
    assert both.select(estimator="garch.mle").params.tolist() == garch.params.tolist()
    later = next_step(volsim.load(tmp_path).update(ticks[-26:]), "variance")
    theirs = har.update(daily.rv[-2:]), garch.update(daily.price[-2:])
    np.testing.assert_allclose(later, [next_step(x, "variance")[0] for x in theirs], 1e-8)


@pytest.mark.parametrize("source", ["ticks", "logs", "column"])
def test_har_and_garch_are_scored_against_the_same_variance(ticks, daily, source):
    rolling, rivals = {"window": 400, "refit_every": 20}, ["garch.mle", "har"]
    if source == "column":
        found = volsim.fit(daily, rivals, rolling=rolling | {"realised": "rv"}, **LOGS)
    else:
        transform = "log" if source == "logs" else "none"
        found = volsim.fit(ticks, rivals, rolling=rolling, transform=transform, **INTRADAY)
    rows = found.forecasts.query("quantity == 'variance'")
    h = rows.pivot(index="date", columns="estimator", values="estimate")[rivals]
    realised = daily.rv[401:]
    np.testing.assert_allclose(rows.realised, np.tile(realised, 2), 1e-9)
    first = volsim.fit(daily.rv[1:401], "har", transform="log" if source == "logs" else "none")
    assert h.har.iloc[0] == pytest.approx(next_step(first, "variance")[0], 1e-8)
    qlike = (np.log(h) + h.rdiv(realised, axis=0)).mean()
    np.testing.assert_allclose(found.compare().query("loss == 'qlike'").mean_loss, qlike, 1e-9)
    assert qlike["har"] < qlike["garch.mle"]


def test_a_date_without_a_realised_variance_is_scored_for_neither(daily):
    gap = daily.assign(rv=daily.rv.mask(daily.index == daily.index[600]))
    rolling = {"window": 400, "refit_every": 100, "realised": "rv"}
    found = volsim.fit(gap, ["garch.mle", "har"], rolling=rolling, **LOGS)
    assert found.summary.query("parameter == 'qlike'").windows.tolist() == [298, 298]
    with pytest.raises(InputError, match=r"rolling\.realised has nothing for .* at 2020-01-02"):
        volsim.fit(daily.assign(rv=daily.rv[9:]), "har", rolling=rolling, **LOGS)


def test_realised_variance_refuses_what_is_not_intraday_prices(ticks, daily):
    with pytest.raises(InputError, match="most days have only one price"):
        volsim.fit(daily.price, "har", **INTRADAY)
    with pytest.raises(InputError, match="the price is 0, which has no log return"):
        volsim.fit(ticks.mask(ticks.index == ticks.index[50], 0), "har", **INTRADAY)
