"""A table's cells into dates and numbers."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from volsim.data.dates import UNIT, BadDate, Dates, is_date, parse_dates
from volsim.data.numbers import (
    bare,
    decimal_mark,
    doubtful_point,
    is_missing,
    is_numeral,
    to_number,
)
from volsim.data.settings import Data
from volsim.errors import InputError, brief, suggest
from volsim.models.settings import SettingError
from volsim.numerics import Floats

MAX_ROWS = 1_000_000
MAX_SERIES = 10_000
MAX_CELLS = 20_000_000

_SAMPLE = 200
_ORDER_NAMES = {"dmy": "day/month/year", "mdy": "month/day/year", "ymd": "year/month/day"}
DATE_HEADING = re.compile(
    r"(.*[ _])?(dates?|datetime|timestamp)([ _].*)?|time|day|week|month|quarter|year|period|dt|ds"
    r"|datum|fecha|data|jahr|yyyymm(dd)?"
)
_PARTS = {"jahr": "year", "quartal": "quarter", "qtr": "quarter", "monat": "month", "tag": "day"}
_CLOCK = re.compile(r"\d\d?:\d\d.*")

Cells = Any  # a list of text and floats, or an array of floats or of dates


@dataclass(frozen=True)
class RawTable:
    origin: str  # what messages call it
    names: list[str]  # "" where there is no heading
    columns: Sequence[Cells]
    rows: Sequence[int]  # what messages call each
    notes: list[str]


class Column(NamedTuple):
    name: str
    values: Floats  # NaN where missing or unreadable
    unreadable: dict[int, str]  # by index


@dataclass(frozen=True)
class Frame:
    origin: str
    rows: NDArray[np.int64]
    dates: Dates | None
    series: list[Column]
    regressors: list[Column]
    notes: list[str]


def check_size(origin: str, rows: int, columns: int) -> None:
    if rows > MAX_ROWS or rows * columns > MAX_CELLS:
        raise InputError(
            f"{origin} has {rows:,} rows and {columns:,} columns. "
            f"The limits are {MAX_ROWS:,} rows and {MAX_CELLS:,} cells"
        )


def name_key(name: str) -> str:
    """Names that differ only in case, spacing or underscores are taken to be the same."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())


def _find(table: RawTable, name: str, key: str) -> int:
    found = [j for j, own in enumerate(table.names) if own == name]
    found = found or [j for j, own in enumerate(table.names) if name_key(own) == name_key(name)]
    if not found and (place := re.fullmatch(r"(?:column_)?([1-9]\d{0,5})", name)):
        found = [j for j in [int(place[1]) - 1] if j < len(table.names)]
    if len(found) == 1:
        return found[0]
    if found:
        places = " and ".join(str(j + 1) for j in found)
        raise SettingError(
            key,
            f"names {brief(name)}, which heads columns {places}. Give its number instead",
        )
    names = [own or f"column_{j + 1}" for j, own in enumerate(table.names)]
    raise SettingError(
        key, f"names {brief(name)}, which is not a column of {table.origin}. {suggest(name, names)}"
    )


def _is_typed(cells: Cells, kind: str) -> bool:
    return isinstance(cells, np.ndarray) and cells.dtype.kind == kind


def _texts(cells: Cells) -> list[str]:
    return [c if isinstance(c, str) else "" if c != c else f"{c:.15g}" for c in cells]


def _sample(cells: Cells) -> list[str]:
    texts = _texts(cells[:: max(1, len(cells) // _SAMPLE)])
    return [text for text in texts if text and not is_missing(text)]


def _mostly(cells: Cells, test: Any) -> bool:
    sample = _sample(cells)
    return 2 * sum(map(bool, map(test, sample))) > len(sample)


def _holds_dates(cells: Cells) -> bool:
    return _is_typed(cells, "M") or (not _is_typed(cells, "f") and _mostly(cells, is_date))


def _has_digits_and_more(text: str) -> bool:
    return bool(re.search(r"\d", text)) and not is_numeral(text)


def _choose_dates(table: RawTable, dated: list[int]) -> int:
    """The first column whose dates vary most, unless each series has its own."""
    first = max(dated, key=lambda j: len(set(table.columns[j]))) if dated[1:] else dated[0]
    for j in dated:
        between = table.columns[min(j, first) + 1 : max(j, first)]
        its_own = any(map(_holds_numbers, table.columns[max(j, first) + 1 :][:1]))
        its_own = its_own and any(map(_holds_numbers, between))
        if its_own and not np.array_equal(table.columns[j], table.columns[first]):
            raise InputError(
                f"{table.origin} has different dates in columns {min(j, first) + 1} and "
                f"{max(j, first) + 1}. Choose one in data.date_column, and its series in "
                "data.columns"
            )
    return first


def _find_dates(table: RawTable) -> int | None:
    if dated := [j for j, cells in enumerate(table.columns) if _holds_dates(cells)]:
        return _choose_dates(table, dated)
    for j, (name, cells) in enumerate(zip(table.names, table.columns, strict=True)):
        if len(table.names) > 1 and (j == 0 or DATE_HEADING.fullmatch(name.lower())):
            compact = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d").fullmatch
            named = DATE_HEADING.fullmatch(name.lower()) and not _is_counter(cells)
            if _mostly(cells, (lambda text: is_date(text, numbers=True)) if named else compact):
                return j
            if named and name_key(name) != "time" and _mostly(cells, _has_digits_and_more):
                return j  # its spelling is refused, lest the rows be taken in the wrong order
    return None


def _is_counter(cells: Cells) -> bool:
    """0, 1, 2, … or 1, 2, 3, …, either way up."""
    n, ends = len(cells), _texts([*cells[:3], *cells[-3:]])
    runs = [list(range(start, start + n)) for start in (0, 1) if n >= 3 and ends[1].isdigit()]
    return any(ends == _texts([*run[:3], *run[-3:]]) for up in runs for run in (up, up[::-1]))


def _read_dates(table: RawTable, j: int, order: str | None) -> tuple[Dates, list[int], list[str]]:
    """The dates, the columns that they come from, and a note."""
    cells, used, keys = table.columns[j], [j], [name_key(name) for name in table.names]
    try:
        if _is_typed(cells, "M"):
            dates = np.asarray(cells, UNIT)
            if np.isnat(dates).any():
                raise BadDate(int(np.isnat(dates).argmax()), "the date is missing")
            return dates, used, []
        texts = _texts(cells)
        keys = [_PARTS.get(key, key) for key in keys]
        if keys[j] == "year" and "month" in keys:
            used += [keys.index(key) for key in ("month", "day") if key in keys]
            texts = list(map("-".join, zip(*(_texts(table.columns[i]) for i in used), strict=True)))
        elif keys[j] == "year" and "quarter" in keys:
            used.append(keys.index("quarter"))
            pairs = zip(texts, _texts(table.columns[used[1]]), strict=True)
            texts = [f"{year}q{quarter.lstrip('Qq')}" for year, quarter in pairs]
        elif j + 1 < len(keys) and _mostly(table.columns[j + 1], _CLOCK.fullmatch):
            used.append(j + 1)
            texts = list(map(" ".join, zip(texts, _texts(table.columns[j + 1]), strict=True)))
        dates, found = parse_dates(texts, order)
    except BadDate as bad:
        where = place(table, bad.index, table.names[j] or str(j + 1))
        hint = '. Set data.date_order, or data.date_column ("" for none)'
        unknown = bad.index == 0 and str(bad).endswith("is not a date")
        raise InputError(f"{where}: {bad}{hint * unknown}") from None
    return dates, used, [f"took the dates as {_ORDER_NAMES[found]}"] if found and not order else []


def place(table: RawTable | Frame, index: int, name: str) -> str:
    return f'{table.origin}, row {table.rows[index]}, column "{name}"'


def _mark(table: RawTable, first: Sequence[int], others: Sequence[int]) -> str:
    """The decimal mark, from the columns in use if they settle it."""
    columns = (table.columns[j] for j in [*first, *others] if not _is_typed(table.columns[j], "f"))
    hint = 'Set data.decimal to "," or "."'
    try:
        mark = decimal_mark(bare(c) for cells in columns for c in cells if isinstance(c, str))
    except ValueError as error:
        if any("," in c for j in first for c in _texts(table.columns[j])):
            raise InputError(f"{table.origin}: {error}. {hint}") from None
        mark = "."
    for cells in (table.columns[j] for j in first if mark == "."):
        texts = [] if _is_typed(cells, "f") else [c for c in cells if isinstance(c, str)]
        if cell := doubtful_point(texts):
            raise InputError(
                f"{table.origin}: the point in {cell} could mark decimals or thousands. {hint}"
            )
    return mark


def _read_numbers(name: str, cells: Cells, mark: str) -> Column:
    if mark == "." or _is_typed(cells, "f"):
        try:
            return Column(name, np.array(cells, np.float64), {})
        except ValueError:
            pass
    values, unreadable = np.full(len(cells), np.nan), {}
    for i, cell in enumerate(cells):
        if not isinstance(cell, str):
            values[i] = cell
        elif cell.lstrip("+-").lower() in ("inf", "infinity", "∞"):
            values[i] = np.inf
        elif (value := to_number(bare(cell), mark)) is not None:
            values[i] = value
        elif cell and not is_missing(cell):
            unreadable[i] = cell
    return Column(name, values, unreadable)


def _series_names(table: RawTable, chosen: Sequence[int]) -> list[str]:
    names = [table.names[j] or (f"column_{j + 1}" if chosen[1:] else "y") for j in chosen]
    seen = set()
    for i, j in enumerate(chosen):
        while names[i] in seen:
            names[i] += f" (column {j + 1})"
        seen.add(names[i])
    return names


def _holds_numbers(cells: Cells) -> bool:
    if isinstance(cells, np.ndarray):
        return _is_typed(cells, "f")
    filled = [c for c in cells if c != "" and not (isinstance(c, str) and is_missing(c))]
    return _mostly(filled, lambda text: is_numeral(bare(text)))


def interpret(table: RawTable, data: Data) -> Frame:
    check_size(table.origin, len(table.rows), len(table.names))
    if not table.rows:
        raise InputError(f"{table.origin} has no rows")
    named = [_find(table, name, "columns") for name in data.columns or ()]
    regressors = [_find(table, name, "regressors") for name in data.regressors]
    if len({*named, *regressors}) < len(named) + len(regressors):
        raise SettingError(
            "columns" if named else "regressors", "and data.regressors may name a column only once"
        )

    at = _find(table, data.date_column, "date_column") if data.date_column else None
    at = _find_dates(table) if data.date_column is None else at
    dates, used, notes = (None, [], []) if at is None else _read_dates(table, at, data.date_order)
    if dates is None:
        needs_dates = ("date_order", "start_date", "end_date", "resample")
        data.refuse(
            needs_dates,
            f"no dates were found in {table.origin}. Name their column in data.date_column",
        )
    for j in {*named, *regressors}:
        if j in used or _is_typed(table.columns[j], "M"):
            raise SettingError(
                "columns" if j in named else "regressors",
                f"names column {j + 1}, which holds dates",
            )

    spare = [j for j in range(len(table.names)) if j not in {*used, *named, *regressors}]
    numeric = [j for j in spare if _holds_numbers(table.columns[j])]
    labels = (
        [0]
        if len(table.names) > 1
        and 0 in numeric
        and (_is_counter(table.columns[0]) or (any(table.names) and not table.names[0]))
        else []
    )
    chosen = named or [j for j in numeric if j not in labels]
    if not chosen:
        raise InputError(f"{table.origin} has no column of numbers to fit")
    if len(chosen) > MAX_SERIES:
        raise InputError(f"{table.origin} has {len(chosen):,} series. The limit is {MAX_SERIES:,}")
    if ignored := [
        table.names[j] for j in spare if not named and j not in chosen and table.names[j]
    ]:
        notes.append(f"ignored {brief(ignored)[1:].rstrip(']')}, which is no series")

    mark = data.decimal or _mark(table, [*chosen, *regressors], numeric)
    notes += ["took commas as decimal marks"] * (mark == "," and not data.decimal)
    series, x = (
        [
            _read_numbers(name, table.columns[j], mark)
            for name, j in zip(_series_names(table, js), js, strict=True)
        ]
        for js in (chosen, regressors)
    )
    for column in series + x if data.missing else ():
        column.values[np.isin(column.values, data.missing)] = np.nan
    return Frame(table.origin, np.array(table.rows), dates, series, x, table.notes + notes)
