import numpy as np
import pandas as pd
import pytest
from pandas.tseries.holiday import USFederalHolidayCalendar
from pandas.tseries.offsets import BDay, CustomBusinessMonthEnd

import volsim
from volsim.data.series.calendar import following


def assert_continues(seen, expected):
    found = following(pd.DatetimeIndex(seen).to_numpy("datetime64[us]"), len(expected))
    assert list(pd.DatetimeIndex(found)) == list(pd.DatetimeIndex(expected))


RHYTHMS = "D B W-FRI 2W-WED 4W-MON 10D 30D MS ME BMS BME QE BQE YS BYE WOM-3FRI h 7h 5min"


@pytest.mark.parametrize("frequency", RHYTHMS.split())
def test_dates_to_come_keep_the_rhythm_wherever_the_series_ends(frequency):
    dates = pd.date_range("1990-01-01", periods=140, freq=frequency)
    for end in range(33, 128):
        assert_continues(dates[:end], dates[end : end + 12])


@pytest.mark.parametrize("day", [2, 15, 25, 27, 28, 30])
@pytest.mark.parametrize("roll", [lambda date: date, BDay().rollforward, BDay().rollback])
def test_a_day_of_the_month_is_kept(day, roll):
    firsts = pd.date_range("2001-01-01", periods=72, freq="MS")
    dates = [x.replace(day=min(day, x.days_in_month)) for x in firsts]
    if any(roll(x).month != x.month for x in dates):
        roll = BDay().rollback if day > 15 else BDay().rollforward
    dates = list(map(roll, dates))
    for end in range(40, 60):
        assert_continues(dates[:end], dates[end : end + 12])


@pytest.mark.parametrize(("frequency", "moved"), [("W-FRI", -1), ("W-MON", 1), ("2W-FRI", -2)])
def test_a_holiday_that_moved_the_last_date_moves_no_later_one(frequency, moved):
    dates = pd.date_range("2020-01-01", periods=60, freq=frequency)
    assert_continues([*dates[:49], dates[49] + pd.Timedelta(days=moved)], dates[50:])


def test_business_month_ends_with_holidays_go_on_to_weekdays():
    ends = CustomBusinessMonthEnd(calendar=USFederalHolidayCalendar())
    seen = pd.date_range("2015-01-01", "2021-05-31", freq=ends)
    assert seen[-1].day == 28
    assert_continues(seen, pd.date_range("2021-06-01", periods=12, freq="BME"))


def test_one_stray_saturday_adds_no_saturdays():
    days = pd.bdate_range("2020-01-06", periods=70)
    assert_continues(days[:60].union([pd.Timestamp("2020-02-01")]), days[60:])


def test_trading_hours_skip_nights_and_weekends():
    hours = pd.date_range("2020-01-06 09:00", periods=200, freq="bh")
    for end in range(100, 150):
        assert_continues(hours[:end], hours[end : end + 50])


def test_a_fits_forecasts_have_those_dates():
    dates = pd.date_range("2001-01-01", periods=103, freq="MS") + pd.Timedelta(days=24)
    y = pd.Series(np.random.default_rng(0).normal(size=100), dates[:100])
    rows = volsim.fit(y, "arima.mle", horizon=3).forecasts.query("quantity == 'return'")
    assert list(rows.date) == list(dates[100:])
