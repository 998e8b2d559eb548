"""A table's cells into dates and numbers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from volsim.data.date_columns import find_dates, read_dates
from volsim.data.dates import Dates
from volsim.data.numbers import bare, decimal_mark, doubtful_point, is_missing, to_number
from volsim.data.settings import Data
from volsim.data.table import (
    Cells,
    RawTable,
    as_texts,
    check_size,
    holds_numbers,
    is_counter,
    is_typed,
    name_key,
    place,
)
from volsim.errors import InputError, brief, suggest
from volsim.models.settings import SettingError
from volsim.numerics import Floats

_MAX_SERIES = 10_000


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

    def place(self, index: int, name: str) -> str:
        return place(self.origin, self.rows[index], name)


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


def _mark(table: RawTable, first: Sequence[int], others: Sequence[int]) -> str:
    """The decimal mark, from the columns in use if they settle it."""
    columns = (table.columns[j] for j in [*first, *others] if not is_typed(table.columns[j], "f"))
    hint = 'Set data.decimal to "," or "."'
    try:
        mark = decimal_mark(bare(c) for cells in columns for c in cells if isinstance(c, str))
    except ValueError as error:
        if any("," in c for j in first for c in as_texts(table.columns[j])):
            raise InputError(f"{table.origin}: {error}. {hint}") from None
        mark = "."
    for cells in (table.columns[j] for j in first if mark == "."):
        texts = [] if is_typed(cells, "f") else [c for c in cells if isinstance(c, str)]
        if cell := doubtful_point(texts):
            raise InputError(
                f"{table.origin}: the point in {cell} could mark decimals or thousands. {hint}"
            )
    return mark


def _read_numbers(name: str, cells: Cells, mark: str) -> Column:
    if mark == "." or is_typed(cells, "f"):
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
    at = find_dates(table) if data.date_column is None else at
    dates, used, notes = (None, [], []) if at is None else read_dates(table, at, data.date_order)
    if dates is None:
        needs_dates = ("date_order", "start_date", "end_date", "resample")
        data.refuse(
            needs_dates,
            f"no dates were found in {table.origin}. Name their column in data.date_column",
        )
    for j in {*named, *regressors}:
        if j in used or is_typed(table.columns[j], "M"):
            raise SettingError(
                "columns" if j in named else "regressors",
                f"names column {j + 1}, which holds dates",
            )

    spare = [j for j in range(len(table.names)) if j not in {*used, *named, *regressors}]
    numeric = [j for j in spare if holds_numbers(table.columns[j])]
    labels = (
        [0]
        if len(table.names) > 1
        and 0 in numeric
        and (is_counter(table.columns[0]) or (any(table.names) and not table.names[0]))
        else []
    )
    chosen = named or [j for j in numeric if j not in labels]
    if not chosen:
        raise InputError(f"{table.origin} has no column of numbers to fit")
    if len(chosen) > _MAX_SERIES:
        raise InputError(f"{table.origin} has {len(chosen):,} series. The limit is {_MAX_SERIES:,}")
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
