import numpy as np
import pandas as pd
import polars as pl
import pytest

import volsim
from tests.data.reading import prepared

NEW_YORK = "America/New_York"


def hourly(start, zone=NEW_YORK, n=200):
    index = pd.date_range(start, periods=n + 10, freq="h", tz=zone, name="time", unit="us")
    return pd.Series(volsim.simulate("garch", n=n).y.to_numpy(), index[:n], name="x"), index[n:]


def saved(y, form, path):
    if form in ("to_csv", "to_parquet"):
        getattr(y.to_frame(), form)(path)
        return path
    return pl.from_pandas(y.reset_index()) if form == "polars" else y


@pytest.mark.parametrize("form", ["series", "polars", "to_parquet", "to_csv"])
@pytest.mark.parametrize("start", ["2021-06-01", "2021-03-10", "2021-11-03", "2021-10-29 16:00"])
def test_results_align_with_the_input_across_a_change_of_the_clocks(form, start, tmp_path):
    y, later = hourly(start)
    fit = volsim.fit(saved(y, form, tmp_path / "y"), "garch.mle")
    for dates in (
        fit.volatility.date,
        fit.residuals.date,
        fit.query("FROM volatility ORDER BY t").date,
    ):
        assert list(dates) == list(y.index)
        assert [x.utcoffset() for x in dates] == [x.utcoffset() for x in y.index]
    assert list(fit.forecasts.query("quantity == 'return'").date) == list(later)
    assert form == "to_csv" or str(fit.volatility.date.dt.tz) == NEW_YORK


def test_the_zone_is_stored_shown_reported_and_replayed(cli):
    y, _ = hourly("2021-11-03", "Asia/Kolkata")
    fit = volsim.fit(y, "sv.bayes", draws=20, burn_in=20, keep_latent=True, out="out")
    for dates in (
        volsim.load("out").volatility.date,
        pd.read_parquet("out/volatility").date,
        fit.replay(0).data.date,
    ):
        pd.testing.assert_index_equal(
            pd.DatetimeIndex(dates), y.index, check_names=False, check_freq=False
        )
    assert "2021-11-03 00:00:00+05:30" in cli("query", "out", "SELECT min(date) FROM volatility")[1]
    assert fit.to_arviz().posterior["h"].date.to_index()[0] == y.index[0]
    assert cli("report", "out")[0] == 0


def test_days_and_periods_are_those_of_the_zone():
    y, _ = hourly("2021-03-10")
    series = prepared(y, resample="day", aggregate="mean", start_date="2021-03-12")[1][0].series
    expected = y["2021-03-12":].resample("D").mean()
    np.testing.assert_allclose(series.y, expected)
    assert list(series.moments) == list(expected.index.tz_convert(None))


def test_daily_forecasts_keep_the_time_of_day():
    index = pd.bdate_range(end="2021-03-19", periods=110, tz=NEW_YORK)
    fit = volsim.fit(pd.Series(hourly("2021")[0].to_numpy()[:100], index[:100]), "garch.mle")
    assert list(fit.forecasts.query("quantity == 'return'").date) == list(index[100:])


def test_time_zone_places_local_times_and_converts_unix_time():
    y, _ = hourly("2021-11-03")
    for index in (y.index.tz_localize(None), pd.Index(y.index.as_unit("s").asi8, name="timestamp")):
        assert (
            prepared(y.set_axis(index), time_zone=NEW_YORK)[1][0].series == prepared(y)[1][0].series
        )
    with pytest.raises(volsim.InputError, match="time_zone must name a time zone"):
        volsim.fit(y, "ols", time_zone="Mars")
