"""Periods that dates fall in, and the dates that would come next."""

import numpy as np

from volsim.data.dates import UNIT, Dates

_DAY = np.timedelta64(1, "D")
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_RECENT = 500  # dates that show the series' rhythm


def period_ends(dates: Dates, period: str) -> Dates:
    """The last day of the period that each date is in. A week ends on Sunday."""
    days = dates.astype("datetime64[D]")
    if period == "week":
        days = np.busday_offset(days, 0, "forward", weekmask="Sun")
    elif period != "day":
        months, length = dates.astype("datetime64[M]").astype(np.int64), _MONTHS[period]
        days = ((months // length + 1) * length).astype("datetime64[M]") - _DAY
    return days.astype(UNIT)


def following(dates: Dates, count: int) -> Dates:
    """The next dates at the usual spacing. Days of the week that never occur are skipped."""
    dates, steps = dates[-_RECENT:], np.arange(1, count + 1)
    last, usual = dates[-1], np.sort(np.diff(dates))[(len(dates) - 2) // 2]
    day, month = last.astype("datetime64[D]"), last.astype("datetime64[M]")
    if usual // _DAY >= 28 and (
        months := int(np.diff(dates.astype("datetime64[M]")).astype(int).min())
    ):
        ahead = month + (months * steps).astype("timedelta64[M]")
        ends = (ahead + np.timedelta64(1, "M")).astype(UNIT) - _DAY
        near_the_end = (day + 4 * _DAY).astype("datetime64[M]") > month
        return ends if near_the_end else np.minimum(ahead.astype(UNIT) + (last - month), ends)
    if usual == _DAY and len(dates) >= 10:
        weekdays = (dates.astype("datetime64[D]").astype(np.int64) + 3) % 7
        used = np.bincount(weekdays, minlength=7) > 0
        return np.busday_offset(day, steps, weekmask=used).astype(UNIT) + (last - day)
    return last + usual * steps
