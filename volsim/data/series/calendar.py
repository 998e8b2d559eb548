"""Periods that dates fall in, gaps between them, and the dates that would come next."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from volsim.data.notation import zones
from volsim.data.notation.numbered_dates import UNIT, Dates
from volsim.numerics import Integers

_DAY, _TICK = np.timedelta64(1, "D"), np.timedelta64(1, "us")
_MANY_TIMES, _HOLIDAYS = 8, np.timedelta64(15, "D")
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
# So many of the last dates show the rhythm of a series of weeks or months, of days, and of times.
_RECENT_PERIODS, _RECENT_DAYS, _RECENT_TIMES = 36, 500, 30_000


def period_ends(dates: Dates, period: str) -> Dates:
    """The last day of the period that each date is in. A week ends on Sunday."""
    days = dates.astype("datetime64[D]")
    if period == "week":
        days = np.busday_offset(days, 0, "forward", weekmask="Sun")
    elif period != "day":
        months, length = dates.astype("datetime64[M]").astype(np.int64), _MONTHS[period]
        days = ((months // length + 1) * length).astype("datetime64[M]") - _DAY
    return days.astype(UNIT)


def _weekday(days: Dates) -> Integers:
    """The day of the week of each date, with Monday as 0."""
    return (days.astype("datetime64[D]").astype(np.int64) + 3) % 7


def _commonest(values: NDArray[Any]) -> Any:
    """The most common value, and the latest of them if there is a tie."""
    distinct, latest, counts = np.unique(values[::-1], return_index=True, return_counts=True)
    return distinct[np.lexsort((latest, -counts))[0]]


def _days_of_the_month(months: Dates, like: Dates) -> Iterator[Dates]:
    """The day of each month under each common rule that could give the days `like`."""
    firsts, ends = months.astype("datetime64[D]"), period_ends(months, "month").astype("M8[D]")
    usual = _commonest(like - like.astype("datetime64[M]"))
    for days in (ends, np.minimum(firsts + usual, ends)):
        yield days
        yield np.busday_offset(days, 0, "modifiedpreceding")
        yield np.busday_offset(days, 0, "modifiedfollowing")
    weekday = np.arange(7) == _commonest(_weekday(like))
    yield np.busday_offset(ends, 0, "backward", weekmask=weekday)
    for week in range(4):
        yield np.busday_offset(firsts, week, "forward", weekmask=weekday)


def _by_month(days: Dates, steps: Integers) -> tuple[int, Dates]:
    """How many of the days the best rule for a day of the month explains, and the next days."""
    months = days.astype("datetime64[M]")
    ahead = months[-1] + max(_commonest(np.diff(months)), np.timedelta64(1, "M")) * steps
    rules = _days_of_the_month(np.concatenate([months, ahead]), days)
    scored = ((int(np.sum(each[: len(days)] == days)), each[len(days) :]) for each in rules)
    return max(scored, key=lambda pair: pair[0])


def _by_week(days: Dates, weeks: int, steps: Integers) -> tuple[int, Dates]:
    """How many of the days fall on the usual weekday, and the next days by that rule.

    A holiday may have moved the last day, so the next are counted from when it was due.
    """
    moved = (_weekday(days) - _commonest(_weekday(days)) + 3) % 7 - 3
    due = days - moved * _DAY
    explained = (moved == 0) & ((due[-1] - due) // _DAY % (7 * weeks) == 0)
    return int(explained.sum()), due[-1] + 7 * weeks * _DAY * steps


def _by_timetable(dates: Dates, count: int) -> Dates | None:
    """The next dates at the usual times of day and weekdays, or None if there is no timetable."""
    days = dates.astype("datetime64[D]")
    whole = (days[0] < days) & (days < days[-1])  # the first and last days may be cut short
    times, seen = np.unique((dates - days)[whole], return_counts=True)
    usual = 2 * seen > len(np.unique(days[whole]))
    if days[-1] - days[0] < 3 * _DAY or seen[usual].sum() <= 0.7 * whole.sum():
        return None
    every_day = np.arange(days[0], days[-1] + _DAY)
    held = np.bincount(_weekday(np.unique(days)), minlength=7)
    passed = np.bincount(_weekday(every_day), minlength=7)
    offsets = np.arange(count // usual.sum() + 2)
    ahead = np.busday_offset(days[-1], offsets, "forward", weekmask=4 * held >= passed)
    later = np.add.outer(ahead, times[usual]).ravel()
    return later[later > (dates[-1] if usual.sum() > 1 else days[-1] + _DAY - _TICK)][:count]


def following(dates: Dates, count: int) -> Dates:
    """The next dates in the series' own rhythm. Holidays to come are not known."""
    ticks = np.asarray(dates, UNIT).view(np.int64)
    recent = ticks[-_RECENT_DAYS:]
    is_intraday = (recent[1:] - recent[:-1]).min() < _DAY // _TICK
    return _following((ticks[-_RECENT_TIMES:] if is_intraday else recent).tobytes(), count).copy()


@functools.lru_cache(maxsize=32)
def _following(recent: bytes, count: int) -> Dates:
    """The series of a panel mostly end on the same dates."""
    dates, steps = np.frombuffer(recent, UNIT), np.arange(1, count + 1)
    gaps = np.sort(np.diff(dates[-_RECENT_DAYS:]))
    usual, days = gaps[(len(gaps) - 1) // 2], dates[-_RECENT_PERIODS:].astype("datetime64[D]")
    if usual <= _DAY:
        found = _by_timetable(dates[-_RECENT_DAYS:] if usual == _DAY else dates, count)
        return dates[-1] + usual * steps if found is None else found
    length, time = round(usual / _DAY), dates[-1] - days[-1]
    rules = [_by_month(days, steps)] if length >= 28 else []
    rules += [_by_week(days, length // 7, steps)] if length % 7 == 0 else []
    explained, ahead = max(rules, key=lambda pair: pair[0], default=(0, days))
    if not rules or (gaps[0] == gaps[-1] and explained < len(days)):
        return dates[-1] + usual * steps
    return ahead + time


def long_gaps(dates: Dates) -> Integers:
    """The dates after which the series stops for far longer than it usually does, longest first.

    That is over eight times its usual spacing, and never a night, a weekend or a run of holidays.
    """
    ticks = dates.view(np.int64)  # on which NumPy is several times as fast
    if (steps := ticks[1:] - ticks[:-1]).max() <= _MANY_TIMES * int(steps.min()):
        return np.empty(0, np.int64)
    gaps = np.diff(dates)
    usual = np.partition(steps, len(gaps) // 2).view(gaps.dtype)[len(gaps) // 2]
    rows = np.flatnonzero(gaps > _MANY_TIMES * usual)
    if len(rows) and usual < 2 * _DAY:
        days = np.unique(dates.astype("datetime64[D]"))
        closes_nightly = usual == _DAY or 2 * len(rows) >= len(days) - 1
        closes_on_saturdays = 14 * np.count_nonzero(_weekday(days) == 5) < len(days)
        is_weekend = closes_on_saturdays & (_weekday(dates[rows]) >= 3) & (gaps[rows] < 5 * _DAY)
        rows = rows[(gaps[rows] > _HOLIDAYS) | ~(closes_nightly | is_weekend)]
    return rows[np.argsort(-gaps[rows], kind="stable")]


def following_instants(moments: Dates, zone: str, count: int) -> Dates:
    """The next instants of a series in a time zone.

    They follow the local clock, unless the series never pauses.
    """
    gaps = np.diff(moments[-_RECENT_TIMES:])
    if gaps.max() < min(3 * gaps.min(), _DAY):
        return following(moments, count)
    return zones.instants(following(zones.local(moments, zone), count), zone)


class Periods(NamedTuple):
    """A regular calendar, and the place in it of each of a series' dates."""

    dates: Dates  # of every period from the series' first to its last
    places: Integers
    has_holidays: bool  # whether a period without a value may be one in which nothing happened


def period_of(dates: Dates) -> str | None:
    """The period of `period_ends` that tells the dates apart, or None for times of day."""
    gaps = np.sort(np.diff(dates[-_RECENT_DAYS:])) / _DAY
    usual = gaps[(len(gaps) - 1) // 2]
    lengths = {"year": 355, "quarter": 85, "month": 28.5, "week": 6, "day": 0.9}
    return next((name for name, days in lengths.items() if usual >= days), None)


def _by_step(dates: Dates, counts: Integers, fullest: float = 0.5) -> Periods | None:
    """The periods of dates that are counted in some unit, if they mostly rise by one step."""
    if (step := _commonest(gaps := np.diff(counts))) < 1 or (gaps % step).any() or not gaps.all():
        return None
    places = (counts - counts[0]) // step
    if len(dates) < fullest * (places[-1] + 1):
        return None
    every, ticks = np.arange(places[-1] + 1), dates.view(np.int64)
    before = places.searchsorted(every, "right") - 1
    each = np.append(np.diff(ticks) // np.diff(places), 0)[before]
    return Periods((ticks[before] + each * (every - places[before])).view(UNIT), places, False)


def round_the_clock(moments: Dates) -> Periods | None:
    """The periods of times that are evenly spaced, and hardly ever pause."""
    return None if period_of(moments) else _by_step(moments, moments.view(np.int64), 0.9)


def _sessions(dates: Dates) -> Periods | None:
    """The periods of a market that opens on some days of the week, at some times of day."""
    days = dates.astype("datetime64[D]")
    mask = np.bincount(_weekday(days), minlength=7) > 0
    is_daily = len(np.unique(days)) == len(days)
    times, slots = np.unique((dates - days) * (not is_daily), return_inverse=True)
    places = np.busday_count(days[0], days, weekmask=mask) * len(times) + slots
    if 2 * len(dates) < places[-1] - places[0] or not (np.diff(places) > 0).all():
        return None
    day, slot = np.divmod(np.arange(places[0], places[-1] + 1), len(times))
    every = np.busday_offset(days[0], day, weekmask=mask) + times[slot]
    return Periods(every.astype(UNIT), places - places[0], not (is_daily and mask.all()))


def periods_of(dates: Dates) -> Periods | None:
    """The regular calendar that local dates follow, if they have one."""
    if (period := period_of(dates)) in (None, "day"):
        return _sessions(dates)
    if period == "week":
        return _by_step(dates, (period_ends(dates, period) - np.datetime64(0, "D")) // (7 * _DAY))
    months = dates.astype("datetime64[M]")
    if not (found := _by_step(dates, months.astype(np.int64))):
        return None
    every = months[0] + (months[-1] - months[0]) // found.places[-1] * np.arange(len(found.dates))
    like = dates.astype("datetime64[D]")
    days = max(_days_of_the_month(every, like), key=lambda x: np.sum(x[found.places] == like))
    return found._replace(dates=days.astype(UNIT))
