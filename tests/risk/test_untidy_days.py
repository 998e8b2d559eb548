"""Holidays, young series, missed days and rivals' regressors leave the other figures alone."""

import numpy as np
import pandas as pd
import pytest

import volsim
from tests.helpers import simulate

RETURNS = {"transform": "log_returns"}


@pytest.fixture(scope="module")
def prices():
    returns = simulate("garch", 3, n=700).y.T
    dates = pd.bdate_range("2020-01-06", periods=700, name="date")
    return pd.DataFrame(100 * np.exp(returns.cumsum(axis=0) / 100), dates, ["a", "b", "c"])


@pytest.mark.parametrize("holiday", [-3, -1])
def test_a_holiday_of_one_margin_leaves_the_others_risk(prices, holiday):
    prices = prices.copy()
    prices.iloc[holiday, 2] = np.nan
    book = volsim.fit(prices, "garch.mle", **RETURNS)
    joint = volsim.fit(prices, "dcc.mle", margins=book, **RETURNS)
    own, together = (x.risk().query("series in ['a', 'b']") for x in (book, joint))
    assert "with margins: 699 values each" in " ".join(joint.notes)
    assert list(together.date) == list(own.date)
    np.testing.assert_allclose(together.value_at_risk, own.value_at_risk, rtol=1e-6)


@pytest.mark.parametrize("method", ["historical", "ewma"])
def test_a_young_series_that_is_not_held_costs_a_baseline_no_dates(prices, method):
    young = prices.assign(c=prices.c[400:])
    settings = {"positions": {"a": 3.0, "b": -1.0}, **RETURNS}
    found, held = (volsim.fit(x, method, **settings).risk() for x in (young, prices[["a", "b"]]))
    pd.testing.assert_frame_equal(found, held)


def test_an_update_that_skips_days_warns(prices):
    fit = volsim.fit(prices[:-4], "garch.mle", columns="a", **RETURNS)
    assert "skip" not in " ".join(fit.update(prices[-3:]).notes)
    assert "skip 3 days of trading" in " ".join(fit.update(prices[-1:]).notes)


def test_one_day_as_a_long_table_updates_a_fit_of_a_wide_one(prices, tmp_path):
    fit = volsim.fit(prices[:-1], "garch.mle", **RETURNS)
    long = prices[-1:].reset_index().melt("date", var_name="ticker", value_name="close")
    long.to_csv(path := tmp_path / "today.csv", index=False)
    found, wide = (fit.update(x).risk().value_at_risk for x in (path, prices[-1:]))
    np.testing.assert_allclose(found, wide, rtol=1e-9)


def test_a_rival_does_not_get_a_regressor_that_another_method_names(prices):
    named = {"method": "garch.mle", "variance_columns": "b"}
    both = volsim.fit(prices, {"x": named, "plain": "garch.mle"}, columns="a", **RETURNS)
    alone = volsim.fit(prices, "garch.mle", columns="a", **RETURNS).summary
    plain = both.summary.query("estimator == 'plain'")
    assert list(plain.parameter) == list(alone.parameter)
    np.testing.assert_allclose(plain.estimate, alone.estimate, rtol=1e-4)
    with pytest.raises(volsim.InputError, match="only another method names"):
        volsim.fit(prices, {"x": named, "plain": "ols"}, columns="a", **RETURNS)


def test_realised_variances_in_other_units_than_given_returns_are_refused(prices):
    y = 100 * np.log(prices.a).diff().dropna()
    table = pd.DataFrame({"y": y, "rv": (y / 100) ** 2})
    with pytest.raises(volsim.InputError, match="times the variance"):
        volsim.fit(table, "garch.mle", rolling={"window": 600, "realised": "rv"})


def test_a_file_of_positions_may_have_its_names_last_and_has_no_percentages(prices, tmp_path):
    fit = volsim.fit(prices, "historical", weights="equal", **RETURNS)
    (path := tmp_path / "held.csv").write_text("money,ticker\n300,a\n-100,c\n")
    given = fit.risk(positions={"a": 300, "c": -100})
    pd.testing.assert_frame_equal(fit.risk(positions=str(path)), given)
    path.write_text("ticker,share\na,60%\nb,40%\n")
    with pytest.raises(volsim.InputError, match="has percentages"):
        fit.risk(positions=str(path))
