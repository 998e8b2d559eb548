"""Work out when each row is, from its date and any columns of date parts or times of day."""

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from volsim.data.notation import columns as column
from volsim.data.notation import zones
from volsim.data.notation.columns import as_texts, distinct, is_typed, mostly, plain_numbers
from volsim.data.notation.dates import BadDate, Parsed, parse_dates, time_of_day
from volsim.data.notation.numbered_dates import YEAR, Dates
from volsim.data.series.date_columns import ADVICE, counts_up_to, months_in, part_of
from volsim.data.settings import Data
from volsim.data.table import RawTable, place
from volsim.errors import InputError
from volsim.numerics import Floats

_ORDER_NAMES = {"dmy": "day/month/year", "mdy": "month/day/year", "ymd": "year/month/day"}
_PERIOD = re.compile(r"[MQSHA]\d\d?", re.IGNORECASE)


class Timing(NamedTuple):
    dates: Dates  # in UTC if there is a zone
    zone: str | None
    frequencies: NDArray[np.int8] | None  # if they differ: see `Parsed`
    columns: list[int]
    notes: list[str]
    order: str | None = None  # of day, month and year, if their spelling left it open


def _repeats(dates: Dates) -> bool:
    return len(distinct(dates)[1]) < len(dates)


def _parts_of_the_year(table: RawTable, j: int) -> dict[str, int]:
    """The columns, such as month and day, that complete the dates in column `j` of years."""
    keys, columns = list(map(part_of, table.names)), table.columns
    if not all(map(YEAR.fullmatch, as_texts(columns[j][:50]))) and keys[j] != "year":
        return {}
    if "month" in keys:
        return {key: keys.index(key) for key in ("month", "day") if key in keys}
    if "day" in keys and counts_up_to(days := columns[keys.index("day")], 366):
        keys[keys.index("day")] = "day" if counts_up_to(days, 31) else "doy"
    if "week" in keys and counts_up_to(columns[keys.index("week")], 53):
        return {"week": keys.index("week")}
    near = [i for i in (j + 1, j + 2, j - 1, j - 2) if 0 <= i < len(keys)]
    found = next(({"month": i} for i in near if months_in(columns[i])), {})
    for key in () if found else ("quarter", "doy", "period"):
        if key in keys and (key != "period" or mostly(columns[keys.index(key)], _PERIOD.fullmatch)):
            return {key: keys.index(key)}
    for i in near:  # columns without headings, for as long as they tell the rows apart
        key, most = ("day", 31) if found else ("month", 12)
        is_free = keys[i] in ("", key) and i not in found.values() and i + 1 < len(keys)
        is_next = key not in found and (found or i == j + 1)
        if is_free and is_next and counts_up_to(columns[i], most):
            so_far = column.distinct_together([columns[k] for k in (j, *found.values())])[1][0]
            found |= {key: i} if len(so_far) < len(table.rows) else {}
    if list(found) == ["month"] and counts_up_to(columns[found["month"]], 4):
        return {"quarter": found["month"]}
    return found


def _joined(key: str, *parts: str) -> str:
    year, part, *day = (re.sub(r"\.0+$", "", each) for each in parts)
    if key == "doy":
        return year + part.zfill(3)
    if key in ("week", "quarter"):
        return f"{year}{key[0]}{part.lstrip('Qq')}"
    if _PERIOD.fullmatch(part):  # M13 and Q05 are the year as a whole
        whole = part[0] in "Aa" or part.upper() in ("M13", "Q05", "S03")
        return year if whole else f"{year}{part[0]}{int(part[1:])}"
    return "-".join([year, part, *day])


def _days(table: RawTable, j: int, order: str | None) -> tuple[Parsed, list[int]]:
    """The date of each row, and the columns that were used to find it."""
    if is_typed(cells := table.columns[j], "M"):
        if np.isnat(cells).any():
            raise BadDate(int(np.isnat(cells).argmax()), "the date is missing")
        return Parsed(cells), [j]
    if parts := _parts_of_the_year(table, j):
        codes, texts = column.distinct_together(
            [cells, *(table.columns[i] for i in parts.values())]
        )
        months = months_in(table.columns[next(iter(parts.values()))])
        texts[1] = [str(months.get(text, text)) for text in texts[1]]
        values = [_joined(next(iter(parts)), *each) for each in zip(*texts, strict=True)]
    else:
        codes, values = distinct(cells)
    try:
        found = parse_dates(values, order, table.names[j].lower())
    except BadDate as bad:
        raise BadDate(int(np.argmax(codes == bad.index)), str(bad)) from None
    each = {name: x[codes] for name, x in found._asdict().items() if isinstance(x, np.ndarray)}
    return found._replace(**each), [j, *parts.values()]  # type: ignore[arg-type]


class _Clock(NamedTuple):
    seconds: Floats  # since midnight
    columns: list[int]
    offsets: Floats | None = None
    notes: tuple[str, ...] = ()


def _written_clock(table: RawTable, i: int, data: Data) -> _Clock:
    codes, values = distinct(table.columns[i])
    times = list(map(time_of_day, texts := as_texts(values)))
    if None in times:
        row, text = table.rows[np.argmax(codes == times.index(None))], texts[times.index(None)]
        raise InputError(f"{place(table.origin, row, table.names[i])}: {text[:40]!r} is not a time")
    seconds, offsets = np.array(times).T
    if data.resample and seconds.min() > 0:  # 24:00 ends its own day
        seconds = np.minimum(seconds, 86_399.999999)
    return _Clock(seconds[codes], [i], None if np.isnan(offsets).any() else offsets[codes])


def _clock(table: RawTable, used: list[int], days: Dates, data: Data) -> _Clock | None:
    """The time of day of each row, or None if no column gives it.

    Times just after a column of dates in text are always used, and others only if dates repeat.
    """
    keys, columns, beside = list(map(part_of, table.names)), table.columns, max(used) + 1
    named = [i for i, key in enumerate(keys) if re.match("time|hour", key) and i not in used]
    for i in [beside] * (beside < len(keys)) + named:
        is_clock = not isinstance(columns[i], np.ndarray) and mostly(columns[i], time_of_day)
        if is_clock and ((i == beside and not is_typed(columns[used[0]], "M")) or _repeats(days)):
            return _written_clock(table, i, data)
    for i in (i for i in named if keys[i] in ("time", "hour")):
        values = plain_numbers(columns[i]) if counts_up_to(columns[i], 240_000) else None
        if values is None or not np.ptp(values) or not _repeats(days):
            continue
        if values.max() > 24:  # hhmm or hhmmss
            digits = values * (100 if values.max() <= 2400 else 1)
            return _Clock(digits // 10_000 * 3600 + digits // 100 % 100 * 60 + digits % 100, [i])
        if values.max() == 24 and values.min() > 0:
            return _Clock(3600 * (values - 1), [i], None, ("took hour 1 as starting at 00:00",))
        if "minute" in keys and counts_up_to(minutes := columns[keys.index("minute")], 59):
            seconds = 3600 * values + 60 * np.asarray(plain_numbers(minutes))
            return _Clock(seconds, [i, keys.index("minute")])
        return _Clock(3600 * values, [i])
    return None


def _in_a_zone(found: Parsed, zone: str | None, wanted: str | None) -> tuple[Dates, str | None]:
    """The dates, in UTC if they have a time zone, and that zone.

    The offset of a calendar day, written as its midnight, is dropped unless a zone is wanted.
    """
    dates = found.dates
    if zone or (found.is_unix and wanted):
        return dates, wanted or zone
    if found.offsets is not None and (wanted or (dates != dates.astype("datetime64[D]")).any()):
        moments = dates - found.offsets.astype("timedelta64[s]")
        return moments, wanted or zones.zone_with(moments, found.offsets)
    if not wanted:
        return dates, None
    # The hour that the clocks repeat comes twice in order, unless the rows are newest first.
    again = np.r_[False, dates[1:] <= np.maximum.accumulate(dates)[:-1]]
    is_summer = ~again if dates[0] <= dates[-1] else np.ones(len(dates), bool)
    return zones.instants(dates, wanted, is_summer), wanted


def read_timing(table: RawTable, j: int, data: Data) -> Timing:
    try:
        found, used = _days(table, j, data.date_order)
        if table.carried is not None:
            steps = np.sign(np.diff(found.dates.view(np.int64))) * table.carried[1:]
            if (turns := steps * np.sign(steps.sum() or 1) < 0).any():
                raise BadDate(int(turns.argmax()) + 1, "the year changes where it is not written")
    except BadDate as bad:
        where = place(table.origin, table.rows[bad.index], table.names[j] or str(j + 1))
        hint = ADVICE + (". For digits alone, set data.date_order" if str(bad)[1].isdigit() else "")
        unknown = bad.index < 12 and str(bad).endswith("is not a date")
        raise InputError(f"{where}: {bad}{hint if unknown else ''}") from None
    is_guessed = found.order and not data.date_order
    notes = [f"took the dates as {_ORDER_NAMES[str(found.order)]}"] if is_guessed else []
    head, zone = found.dates[:1000], table.zones.get(j)
    are_days = not zone and (head == head.astype("datetime64[D]")).all()
    if are_days and (clock := _clock(table, used, found.dates, data)):
        times = found.dates + np.round(clock.seconds * 1e6).astype("timedelta64[us]")
        found = found._replace(dates=times, offsets=clock.offsets)
        used, notes = used + clock.columns, [*notes, *clock.notes]
    dates, own = _in_a_zone(found, zone, data.time_zone)
    if own and not (zone or data.time_zone):
        notes.append(f"took the time zone as {own} (data.time_zone sets it)")
    return Timing(dates, own, found.frequencies, used, notes, found.order)
