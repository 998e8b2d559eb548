"""Find the columns of a table that hold its dates, and read them."""

import re

import numpy as np

from volsim.data.dates import UNIT, BadDate, Dates, is_date, parse_dates
from volsim.data.numbers import is_numeral
from volsim.data.table import (
    DATE_HEADING,
    Cells,
    RawTable,
    as_texts,
    holds_numbers,
    is_counter,
    is_typed,
    mostly,
    name_key,
    place,
)
from volsim.errors import InputError

_ORDER_NAMES = {"dmy": "day/month/year", "mdy": "month/day/year", "ymd": "year/month/day"}
_PARTS = {"jahr": "year", "quartal": "quarter", "qtr": "quarter", "monat": "month", "tag": "day"}
_CLOCK = re.compile(r"\d\d?:\d\d.*")


def _holds_dates(cells: Cells) -> bool:
    return is_typed(cells, "M") or (not is_typed(cells, "f") and mostly(cells, is_date))


def _has_digits_and_more(text: str) -> bool:
    return bool(re.search(r"\d", text)) and not is_numeral(text)


def _choose_dates(table: RawTable, dated: list[int]) -> int:
    """The first column whose dates vary most, unless each series has its own."""
    first = max(dated, key=lambda j: len(set(table.columns[j]))) if dated[1:] else dated[0]
    for j in dated:
        between = table.columns[min(j, first) + 1 : max(j, first)]
        its_own = any(map(holds_numbers, table.columns[max(j, first) + 1 :][:1]))
        its_own = its_own and any(map(holds_numbers, between))
        if its_own and not np.array_equal(table.columns[j], table.columns[first]):
            raise InputError(
                f"{table.origin} has different dates in columns {min(j, first) + 1} and "
                f"{max(j, first) + 1}. Choose one in data.date_column, and its series in "
                "data.columns"
            )
    return first


def find_dates(table: RawTable) -> int | None:
    if dated := [j for j, cells in enumerate(table.columns) if _holds_dates(cells)]:
        return _choose_dates(table, dated)
    for j, (name, cells) in enumerate(zip(table.names, table.columns, strict=True)):
        if len(table.names) > 1 and (j == 0 or DATE_HEADING.fullmatch(name.lower())):
            compact = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d").fullmatch
            named = DATE_HEADING.fullmatch(name.lower()) and not is_counter(cells)
            if mostly(cells, (lambda text: is_date(text, numbers=True)) if named else compact):
                return j
            if named and name_key(name) != "time" and mostly(cells, _has_digits_and_more):
                return j  # its spelling is refused, lest the rows be taken in the wrong order
    return None


def read_dates(table: RawTable, j: int, order: str | None) -> tuple[Dates, list[int], list[str]]:
    """The dates, the columns that they come from, and a note."""
    cells, used, keys = table.columns[j], [j], [name_key(name) for name in table.names]
    try:
        if is_typed(cells, "M"):
            dates = np.asarray(cells, UNIT)
            if np.isnat(dates).any():
                raise BadDate(int(np.isnat(dates).argmax()), "the date is missing")
            return dates, used, []
        texts = as_texts(cells)
        keys = [_PARTS.get(key, key) for key in keys]
        if keys[j] == "year" and "month" in keys:
            used += [keys.index(key) for key in ("month", "day") if key in keys]
            texts = list(
                map("-".join, zip(*(as_texts(table.columns[i]) for i in used), strict=True))
            )
        elif keys[j] == "year" and "quarter" in keys:
            used.append(keys.index("quarter"))
            pairs = zip(texts, as_texts(table.columns[used[1]]), strict=True)
            texts = [f"{year}q{quarter.lstrip('Qq')}" for year, quarter in pairs]
        elif j + 1 < len(keys) and mostly(table.columns[j + 1], _CLOCK.fullmatch):
            used.append(j + 1)
            texts = list(map(" ".join, zip(texts, as_texts(table.columns[j + 1]), strict=True)))
        dates, found = parse_dates(texts, order)
    except BadDate as bad:
        where = place(table.origin, table.rows[bad.index], table.names[j] or str(j + 1))
        hint = '. Set data.date_order, or data.date_column ("" for none)'
        unknown = bad.index == 0 and str(bad).endswith("is not a date")
        raise InputError(f"{where}: {bad}{hint * unknown}") from None
    return dates, used, [f"took the dates as {_ORDER_NAMES[found]}"] if found and not order else []
