"""Find the column of dates, and when each row is, with any columns of date parts or times of day.

A column that only looks like dates is found too, and refused. Otherwise the rows might be fitted
backwards.
"""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from volsim.data.notation import columns, numbered_dates, zones
from volsim.data.notation.columns import (
    Cells,
    as_texts,
    distinct,
    distinct_together,
    is_missing,
    is_typed,
    looks_like_number,
    mostly,
    plain_numbers,
)
from volsim.data.notation.dates import (
    BadDate,
    Parsed,
    holds_dates,
    is_date,
    months_of,
    parse_dates,
    time_of_day,
)
from volsim.data.notation.numbered_dates import YEAR, Dates
from volsim.data.table import DATE_HEADING, Data, RawTable, name_key, place
from volsim.errors import InputError
from volsim.numerics import Floats

_ADVICE = (
    ". Write dates as 2020-01-31, or name another column in data.date_column. If there are no "
    'dates, and the oldest row is first, set it to ""'
)

_PARTS = {
    "year": "jahr yr yyyy año ano année annee anno 年",
    "quarter": "quartal qtr trimestre",
    "month": "monat mo mon mn mm mes mois mese 月",
    "week": "wk woche semaine semana",
    "day": "tag dy da dd dia día jour giorno 日",
    "doy": "dayofyear yday",
    "hour": "hr hh he hora heure stunde ora uur hourending hourofday",
    "minute": "min minuto",
    "time": "hhmm hhmmss uhrzeit zeit",
}
_PART_OF = {word: part for part, words in _PARTS.items() for word in words.split()}
_LARGEST = {"quarter": 4, "month": 12, "day": 31, "doy": 366, "hour": 24, "minute": 59}
_COMPACT = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d")
_LIKE_A_DATE = re.compile(  # a year among other things, or two small numbers and one more
    r"(.*\D)?(19|20)\d\d(\D.*)?|\D*(\d{1,4}\D+[0-3]?\d\D+[0-3]?\d|[0-3]?\d\D+[0-3]?\d)(\D.*)?"
)
_ORDER_NAMES = {"dmy": "day/month/year", "mdy": "month/day/year", "ymd": "year/month/day"}
_PERIOD = re.compile(r"[MQSHA]\d\d?", re.IGNORECASE)


def part_of(name: str) -> str:
    """The part of a date that a heading names, or else the heading."""
    return _PART_OF.get(key := name_key(name).lstrip("#"), key)


def counts_up_to(cells: Cells, most: int) -> bool:
    """Whether the cells are all whole numbers from 0 to `most`."""
    if (head := plain_numbers(cells[:50])) is None or head.max() > most:
        return False
    own = plain_numbers(distinct(cells)[1])
    return own is not None and not (own % 1).any() and 0 <= own.min() <= own.max() <= most


def months_in(cells: Cells) -> dict[str, int]:
    """The month of each text, if a column names months, or seasons by initials such as DJF."""
    if isinstance(cells, np.ndarray) or len(names := {*as_texts(cells[:1000])}) > 40:
        return {}
    if len(names) < 2 or any(re.search(r"\d", name) for name in names):
        return {}
    seasons = {"DJFMAMJJASONDJ"[i : i + 3]: i + 1 for i in range(12)}
    found = seasons if names <= {*seasons} else months_of(as_texts(distinct(cells)[1]))
    return found if 4 * len(names & {*found}) >= 3 * len(names) else {}


def is_date_or_clock(table: RawTable, j: int, dates: Dates | None) -> bool:
    """Whether a column of numbers only says again when each row is."""
    cells, part = table.columns[j], part_of(table.names[j])
    if (most := _LARGEST.get(part)) and name_key(table.names[j]) not in ("min", "mm"):
        return counts_up_to(cells, most)
    if part == "time" and dates is not None and counts_up_to(cells, 240_000):
        return True
    own = numbered_dates.numbers_as_dates(cells, table.names[j].lower())
    if own is None or dates is None:
        return own is not None or (part == "year" and counts_up_to(cells, 9999))
    year = np.timedelta64(366, "D")
    is_alike = abs(own.min() - dates.min()) <= year and abs(own.max() - dates.max()) <= year
    if not is_alike and len(as_texts(cells[:1])[0]) > 4:
        raise _other_dates(table, f"column {j + 1}")
    return bool(is_alike)


def _other_dates(table: RawTable, where: str) -> InputError:
    advice = "Choose one in data.date_column, and its series in data.columns"
    return InputError(f"{table.origin} has different dates in {where}. {advice}")


def _choose_dates(table: RawTable, dated: list[int]) -> int:
    """Choose the first date column with the most distinct dates. Refuses dates for each series."""
    coded = {j: distinct(table.columns[j]) for j in dated if dated[1:]}
    first = max(coded, key=lambda j: len(coded[j][1]), default=dated[0])
    for j in coded:
        left, right = sorted((j, first))
        sides = table.columns[left + 1 : right], table.columns[right + 1 : right + 2]
        its_own = all(any(map(columns.holds_numbers, side)) for side in sides)
        if its_own and not all(map(np.array_equal, coded[j], coded[first])):
            raise _other_dates(table, f"columns {left + 1} and {right + 1}")
    return first


def _holds_numbered_dates(table: RawTable, j: int) -> bool:
    name, cells = table.names[j].lower(), table.columns[j]
    if DATE_HEADING.fullmatch(name) and not columns.is_counter(cells):
        if mostly(cells, lambda text: is_date(text, numbers=True)):
            return True
    elif j == 0 and mostly(cells, _COMPACT.fullmatch):
        return True
    if numbered_dates.are_numbered_dates(cells, name):
        return True
    years = plain_numbers(cells[:1000]) if j < 5 else None
    if years is None or not numbered_dates.are_years(years) or (years % 1).any():
        return False
    # These are too few years to show a rhythm, but they repeat beside months or days.
    is_steady = np.mean(np.diff(years) == 0) > 0.4 and numbered_dates.in_order(years)
    near = *table.columns[max(j - 2, 0) : j], *table.columns[j + 1 : j + 2]
    return bool(is_steady and any(counts_up_to(x, 53) or months_in(x) for x in near))


def _counts_time(values: np.ndarray, is_headed: bool) -> bool:
    """Whether numbers run one way under a date's heading, or in the whole steps of a calendar."""
    steps = np.diff(values)
    is_one_way = len(steps) >= 4 and (steps.min() >= 0 or steps.max() <= 0)
    if not is_one_way or not steps.any() or columns.is_counter(values):
        return False
    is_calendar = np.mean(steps == (usual := np.median(steps))) > 0.7 and usual and not usual % 1
    return bool(is_headed or (is_calendar and values.min() > 1000))


def looks_like_dates(name: str, cells: Cells) -> bool:
    """Whether a column that is not spelt as any known kind of date seems to hold dates."""
    is_headed = bool(DATE_HEADING.fullmatch(name.lower()))
    if (values := plain_numbers(cells[:1000])) is not None:
        return numbered_dates.are_numbered_dates(cells) or _counts_time(values, is_headed)
    texts = [x for x in as_texts(cells[:: len(cells) // 1000 + 1]) if not is_missing(x)]
    if len(own := list(dict.fromkeys(texts))) < 3:
        return False
    if mostly(texts, looks_like_number):  # with a comma, or with a few that are not numbers
        own = [x for x in as_texts(cells[:1000]) if re.fullmatch(r"\d+(,\d+)?(\.\d+)?", x)]
        readings = ([x.replace(",", "" if "." in x else mark) for x in own] for mark in (".", ""))
        is_most = 2 * len(own) > min(len(cells), 1000)
        return is_most and any(looks_like_dates(name, np.array(x, float)) for x in readings)
    if None not in (times := list(map(time_of_day, texts))):  # harmless if they run forward
        return bool(np.median(np.diff([each[0] for each in times if each])) < 0)
    years = [x for x in own if YEAR.fullmatch(x)]  # on rows of their own, among months
    if 2 * sum(bool(re.search(r"\d", text)) for text in texts) <= len(texts):
        return len(years) > 2 or len({*months_in(columns.column_of(own)).values()}) >= 4
    # Words with a number are dates if they repeat like months, or if the number counts down.
    words = {re.sub(r"\d+", "", text) for text in own}
    numbers = [int(x[0][:18]) for x in map(re.compile(r"[0-9]+").search, own) if x]
    steps = np.diff(numbers)
    is_period = 4 <= len(words) <= 24 < len(own) and 0.4 < np.mean(steps == 0) < 1
    counts_down = len(words) == 1 and np.median(steps) < 0 and numbered_dates.in_order(numbers)
    is_spelt = mostly(own, _LIKE_A_DATE.fullmatch) and len(own) >= min(len(texts), 10)
    is_spelt |= len(years) > 2 and len(own) - len(years) in (2, 4, 12)
    return bool(is_headed or is_spelt or is_period or counts_down)


def find_dates(table: RawTable, taken: Collection[int] = ()) -> int | None:
    """The column of dates. Those that are `taken` as series do not count for their looks alone."""
    dated = [j for j, cells in enumerate(table.columns) if holds_dates(cells)]
    first = _choose_dates(table, dated) if dated else None
    some = [] if first is None else as_texts(table.columns[first][:: len(table.rows) // 7 + 1])
    if len(table.names) == 1 or len({*some}) > 1:  # a single date is only a vintage
        return first
    others = [j for j in range(len(table.names)) if j not in dated]
    if (found := next((j for j in others if _holds_numbered_dates(table, j)), None)) is not None:
        return found
    for j, name, cells in ((j, table.names[j], table.columns[j]) for j in others if j not in taken):
        if looks_like_dates(name, cells):
            if plain_numbers(cells) is None or DATE_HEADING.fullmatch(name.lower()):
                return j
            where = place(table.origin, table.rows[0], name or str(j + 1))
            raise InputError(f"{where}: these numbers step like dates of an unknown kind{_ADVICE}")
    return first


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
            so_far = distinct_together([columns[k] for k in (j, *found.values())])[1][0]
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
        codes, texts = distinct_together([cells, *(table.columns[i] for i in parts.values())])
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
        of_digits = ". For digits alone, set data.date_order" if str(bad)[1].isdigit() else ""
        unknown = bad.index < 12 and str(bad).endswith("is not a date")
        raise InputError(f"{where}: {bad}{_ADVICE + of_digits if unknown else ''}") from None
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
