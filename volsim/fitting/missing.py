"""The periods of a regular calendar in which a series has no value."""

from dataclasses import replace

import numpy as np

from volsim.data.notation import zones
from volsim.data.notation.dates import date_text
from volsim.data.series.calendar import Periods, periods_of, round_the_clock
from volsim.data.series.preparing import Series
from volsim.numerics import Floats


def _rows(series: Series) -> Periods | None:
    """Without dates each row of a table is a period, so an empty cell is a missing one."""
    assert series.origin
    data, own, regressors = series.origin
    rows = own[0].keys[data.transform not in ("none", "log") :]
    for each in (*own[1:], *regressors):
        rows = np.intersect1d(rows, each.keys)
    if data.series_column or len(rows) != len(series.y):
        return None
    return Periods(np.empty(0, "M8[us]"), rows - rows[0], True)


def _with_gaps(series: Series) -> Periods | None:
    """Its calendar, with dates like its `moments`, if it lacks periods that are not skipped."""
    if not series.origin or series.origin.data.gaps == "skip":
        return None
    if series.moments is None or series.dates is None:
        found = _rows(series)
    elif not (found := round_the_clock(series.moments)):
        found = periods_of(series.dates)
        if found and series.zone:
            found = found._replace(dates=zones.instants(found.dates, series.zone))
    return found if found and found.places[-1] >= len(series.y) else None


def first_missing(series: Series) -> str | None:
    """The first date without a value, in a calendar that has no holidays."""
    if not (found := _with_gaps(series)) or found.has_holidays:
        return None
    at = int((found.places != np.arange(len(found.places))).argmax())
    return date_text(zones.local(found.dates[at : at + 1], series.zone)[0])


def spread_over_periods(series: Series, values: Floats, fill: float = np.nan) -> Floats:
    """Values at the dates of a series with gaps, as a row for every period."""
    found = _with_gaps(series)
    assert found
    whole = np.full((found.places[-1] + 1, *values.shape[1:]), fill)
    whole[found.places] = values
    return whole


def with_missing(series: Series, is_seasonal: bool) -> Series:
    """The series with NaN in each period that it lacks. Holidays count only if they shift seasons.

    A return or a difference that spans such a period is missing too.
    """
    if np.isnan(series.y).any() or not (found := _with_gaps(series)):
        return series
    if found.has_holidays and not is_seasonal and series.moments is not None:
        return series
    y, x = spread_over_periods(series, series.y), spread_over_periods(series, series.x, 1.0)
    places, moments = found.places, None
    if series.inverse.transform not in ("none", "log"):
        y[places[1:][np.diff(places) > 1]] = np.nan
    if series.moments is not None:
        moments = found.dates.copy()
        moments[places] = series.moments
    return replace(series, y=y, x=x, moments=moments)
