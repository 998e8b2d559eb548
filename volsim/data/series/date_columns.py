"""Find the columns of a table that hold its dates."""

import re

import numpy as np

from volsim.data.cells.columns import (
    Cells,
    as_texts,
    distinct,
    holds_numbers,
    is_counter,
    is_typed,
    mostly,
    plain_numbers,
)
from volsim.data.cells.dates import is_date
from volsim.data.cells.numbers import is_numeral
from volsim.data.cells.periods import (
    EARLIEST_YEAR,
    LATEST_YEAR,
    Dates,
    from_numbers,
    from_parts,
    have_a_rhythm,
)
from volsim.data.table import DATE_HEADING, RawTable, name_key
from volsim.errors import InputError

_PARTS = {
    "year": "jahr yr yyyy año ano année annee anno",
    "quarter": "quartal qtr trimestre",
    "month": "monat mo mon mn mm mes mois mese",
    "week": "wk woche semaine semana",
    "day": "tag dy da dd dia día jour giorno",
    "doy": "dayofyear yday",
    "hour": "hr hh he hora heure stunde ora uur hourending hourofday",
    "minute": "min minuto",
    "time": "hhmm hhmmss uhrzeit zeit",
}
_PART_OF = {word: part for part, words in _PARTS.items() for word in words.split()}
_LARGEST = {"quarter": 4, "month": 12, "day": 31, "doy": 366, "hour": 24, "minute": 59}
_UNIX_HEADING = re.compile(r".*(time|stamp|epoch|unix).*|ts?(_.*)?")
_COMPACT = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d")
_UNPADDED = re.compile(r"(\d{4})\.([1-9]|1[0-2])")
_HEAD = 50  # this many first cells are enough to rule out most columns


def part_of(name: str) -> str:
    """The part of a date that a heading names, or else the heading."""
    return _PART_OF.get(key := name_key(name).lstrip("#"), key)


def holds_dates(cells: Cells) -> bool:
    return is_typed(cells, "M") or (not is_typed(cells, "f") and mostly(cells, is_date))


def _in_order(values: np.ndarray) -> bool:
    """Whether nearly every change is in one direction, as dates are even in a panel."""
    steps = np.diff(values[:100_000])
    rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    return bool(4 * min(rises, falls) <= max(rises, falls))


def numbers_as_dates(cells: Cells, heading: str = "") -> Dates | None:
    """The distinct dates, if these numbers are plainly dates whatever their heading."""
    head = plain_numbers(cells[:_HEAD])
    if head is None or head.min() < EARLIEST_YEAR or not _in_order(head):
        return None
    codes, values = distinct(cells)
    if (numbers := plain_numbers(values)) is None or not _in_order(numbers[codes[:100_000]]):
        return None
    if (dates := from_numbers(numbers, heading)) is None:
        return None
    if numbers.min() >= 3e8 and _UNIX_HEADING.fullmatch(heading):
        return dates
    # Any rising number near 2000 falls on some day of a year, so its own steps must be even too.
    steps = np.diff(np.sort(numbers))
    is_uneven = len(steps) and np.mean(abs(steps / np.median(steps) - 1) < 0.15) <= 0.6
    is_coarse = len(steps) and steps.max() > 1 and (numbers % 1).any()
    if (is_uneven or is_coarse) and numbers.max() <= LATEST_YEAR:
        return None
    return dates if have_a_rhythm(np.unique(dates)) else None


def are_numbered_dates(cells: Cells, heading: str = "") -> bool:
    """Whether a column of numbers holds dates.

    Months without a leading zero count too, though 1971.9 and 1971.10 do not rise as numbers.
    """
    if numbers_as_dates(cells, heading) is not None:
        return True
    if not all(map(_UNPADDED.fullmatch, as_texts(cells[:2]))):
        return False
    months = list(map(_UNPADDED.fullmatch, dict.fromkeys(as_texts(cells[:100_000]))))[:24]
    counted = [12 * int(each[1]) + int(each[2]) for each in months if each]
    return len(counted) == len(months) >= 12 and set(np.diff(counted)) in ({1}, {-1})


def counts_up_to(cells: Cells, most: int) -> bool:
    """Whether the cells are all whole numbers from 0 to `most`."""
    if (head := plain_numbers(cells[:_HEAD])) is None or head.max() > most:
        return False
    values = plain_numbers(distinct(cells)[1])
    return (
        values is not None and not (values % 1).any() and 0 <= values.min() <= values.max() <= most
    )


def is_date_or_clock(table: RawTable, j: int, dates: Dates | None) -> bool:
    """Whether a column of numbers only says again when each row is."""
    cells, part = table.columns[j], part_of(table.names[j])
    if (most := _LARGEST.get(part)) and name_key(table.names[j]) not in ("min", "mm"):
        return counts_up_to(cells, most)
    if part == "time" and dates is not None and counts_up_to(cells, 240_000):
        return True
    own = numbers_as_dates(cells, table.names[j].lower())
    if own is None and part == "year" and counts_up_to(cells, 9999):
        return True
    if own is None or dates is None:
        return own is not None
    year = np.timedelta64(366, "D")
    return bool(abs(own.min() - dates.min()) <= year and abs(own.max() - dates.max()) <= year)


def _choose_dates(table: RawTable, dated: list[int]) -> int:
    """Choose the first date column with the most distinct dates. Refuses dates for each series."""
    if not dated[1:]:
        return dated[0]
    coded = {j: distinct(table.columns[j]) for j in dated}
    first = max(dated, key=lambda j: len(coded[j][1]))
    for j in dated:
        between = table.columns[min(j, first) + 1 : max(j, first)]
        its_own = any(map(holds_numbers, table.columns[max(j, first) + 1 :][:1]))
        its_own = its_own and any(map(holds_numbers, between))
        if its_own and not all(map(np.array_equal, coded[j], coded[first])):
            raise InputError(
                f"{table.origin} has different dates in columns {min(j, first) + 1} and "
                f"{max(j, first) + 1}. Choose one in data.date_column, and its series in "
                "data.columns"
            )
    return first


def _has_digits_and_more(text: str) -> bool:
    return bool(re.search(r"\d", text)) and not is_numeral(text)


def _numbered_dates(table: RawTable) -> int | None:
    for j, (name, cells) in enumerate(zip(table.names, table.columns, strict=True)):
        if DATE_HEADING.fullmatch(name.lower()) and not is_counter(cells):
            if mostly(cells, lambda text: is_date(text, numbers=True)):
                return j
            if name_key(name) != "time" and mostly(cells, _has_digits_and_more):
                return j  # its spelling is refused, lest the rows be taken in the wrong order
        elif j == 0 and mostly(cells, _COMPACT.fullmatch):
            return j
        if are_numbered_dates(cells, name.lower()):
            return j
    return 0 if _begins_with_years_and_months(table) else None


def _begins_with_years_and_months(table: RawTable) -> bool:
    """Whether the first two columns have no headings, and hold years and months."""
    if len(table.names) < 3 or any(table.names[:2]) or not counts_up_to(table.columns[1], 12):
        return False
    years, months = (plain_numbers(cells[:100_000]) for cells in table.columns[:2])
    if years is None or months is None or (years % 1).any() or years.min() < EARLIEST_YEAR:
        return False
    return have_a_rhythm(np.unique(from_parts(np.minimum(years, 9999), np.maximum(months, 1))))


def find_dates(table: RawTable) -> int | None:
    dated = [j for j, cells in enumerate(table.columns) if holds_dates(cells)]
    first = _choose_dates(table, dated) if dated else None
    if len(table.names) == 1 or (
        first is not None and len(set(table.columns[first][:: len(table.rows) // 7 + 1])) > 1
    ):
        return first
    others = RawTable(
        "",
        ["" if j in dated else x for j, x in enumerate(table.names)],
        table.columns,
        table.rows,
        [],
    )
    return first if (found := _numbered_dates(others)) is None else found  # one date is a vintage
