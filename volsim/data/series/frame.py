"""Sort a table's columns into its dates, its series and its regressors."""

import functools
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from volsim.core.settings import SettingError
from volsim.data.notation import zones
from volsim.data.notation.columns import (
    Cells,
    as_numbers,
    holds_numbers,
    is_counter,
    is_typed,
    mark_of,
    plain_numbers,
)
from volsim.data.notation.numbered_dates import Dates
from volsim.data.series import layouts
from volsim.data.series.layouts import Groups, arranged
from volsim.data.series.timing import Timing, find_dates, is_date_or_clock, read_timing
from volsim.data.table import Data, RawTable, check_size, name_key, place
from volsim.errors import InputError, brief
from volsim.numerics import Bools, Floats, Integers

_MAX_SERIES = 50_000


class DataColumn(NamedTuple):
    name: str
    values: Floats  # NaN where missing or unreadable
    unreadable: Bools | None = None
    cells: Cells = None  # as written, if any is unreadable
    rows: Integers | None = None  # in a long table, those that are this series


def read_column(name: str, cells: Cells, mark: str, data: Data) -> DataColumn:
    values, bad = as_numbers(cells, mark, data.text_codes)
    if marks := [code for code in data.missing if not isinstance(code, str)]:
        values = np.where(np.isin(values, marks), np.nan, values)
    return DataColumn(name, values, bad, None if bad is None else cells)


@dataclass(frozen=True)
class Frame:
    origin: str
    rows: Any  # the row numbers that messages use
    series: list[DataColumn]
    regressors: list[DataColumn]  # one without `rows` has those of the series that it goes with
    notes: list[str]
    warnings: list[str]
    settled: dict[str, Any] = field(default_factory=dict)
    """Settings that were detected, and that a table of only a few dates might not show."""
    dates: Dates | None = None  # in UTC if there is a zone
    zone: str | None = None
    frequencies: NDArray[np.int8] | None = None  # of each row's date, if they differ

    def place(self, index: int, name: str) -> str:
        return place(self.origin, self.rows[index], name)

    @functools.cached_property
    def is_sorted(self) -> bool:
        return self.dates is None or bool((self.dates[1:] >= self.dates[:-1]).all())

    @functools.cached_property
    def local_dates(self) -> Dates:
        assert self.dates is not None
        return zones.local(self.dates, self.zone)


def _timing(table: RawTable, data: Data, taken: list[int]) -> Timing | None:
    at = table.find(data.date_column, "date_column") if data.date_column else None
    if (at := find_dates(table, taken) if data.date_column is None else at) is not None:
        return read_timing(table, at, data)
    reason = f"no dates were found in {table.origin}. Name their column in data.date_column"
    data.refuse(("date_order", "time_zone", "start_date", "end_date", "resample"), reason)
    return None


def _is_one_code(cells: Cells) -> bool:
    values = plain_numbers(cells[:: len(cells) // 1000 + 1])
    return values is not None and not np.ptp(values) and not values[0] % 1


def _is_series(table: RawTable, j: int, timing: Timing | None) -> bool:
    """Whether a column of numbers is a series, and not row numbers, a code or a time."""
    if len(table.names) == 1:
        return True
    cells, is_early = table.columns[j], timing is not None and j < timing.columns[0]
    if j == 0 and (is_counter(cells) or (any(table.names) and not table.names[0])):
        return False
    dates = None if timing is None else timing.dates
    is_label = j in table.labels or (is_early and _is_one_code(cells))
    return not (is_label or is_date_or_clock(table, j, dates))


def _unique(names: list[str], columns: Sequence[int]) -> list[str]:
    seen = set()
    for i, j in enumerate(columns):
        while names[i] in seen:
            names[i] += f" (column {j + 1})"
        seen.add(names[i])
    return names


def _read(table: RawTable, chosen: Sequence[int], mark: str, data: Data) -> dict[int, DataColumn]:
    named = [j for j in chosen if j not in table.labels]
    names = [table.names[j] or (f"column_{j + 1}" if named[1:] else "y") for j in chosen]
    pairs = zip(_unique(names, chosen), chosen, strict=True)
    return {j: read_column(name, table.columns[j], mark, data) for name, j in pairs}


def _by_name(columns: list[DataColumn], groups: Groups, names: Iterable[str]) -> list[DataColumn]:
    """A series for each column and name. With one column, it is called by the name alone."""
    return [
        x._replace(name=f"{x.name} {name}" if columns[1:] else name, rows=groups.rows[name])
        for x, name in itertools.product(columns, names)
    ]


def _named_series(
    table: RawTable, columns: list[DataColumn], groups: Groups | None, names: list[str], key: str
) -> list[DataColumn]:
    """The series of a long table that `names` ask for, with or without their column's heading."""
    known: dict[str, list[DataColumn]] = {}
    for name in groups.rows if groups and names else ():
        assert groups
        own = _by_name(columns, groups, [name])
        known |= {name_key(name): own, name: own}
        known |= {name_key(f"{x.name} {name}"): [y] for x, y in zip(columns, own, strict=True)}
    for name in (name for name in names if name_key(name) not in known):
        raise table.lacking(name, key, list(groups.rows) if groups else ())
    return [column for name in names for column in known.get(name, known[name_key(name)])]


def _columns(table: RawTable, names: Sequence[str], key: str) -> tuple[list[int], list[str]]:
    """The columns that a setting names, and the names that match no column."""
    found = [j for name in names if table.matching(name) for j in table.find_all(name, key)]
    return found, [name for name in names if not table.matching(name)]


def _check_choice(table: RawTable, named: list[int], x: list[int], used: list[int]) -> None:
    if len({*named, *x}) < len(named) + len(x):
        key = "columns" if named else "regressors"
        raise SettingError(key, "and data.regressors may name a column only once")
    for j in (j for j in named + x if j in used or is_typed(table.columns[j], "M")):
        key = "columns" if j in named else "regressors"
        raise SettingError(key, f"names column {j + 1}, which holds dates")


def interpret(table: RawTable, data: Data) -> Frame:
    check_size(table.origin, len(table.rows), len(table.names))
    if not len(table.rows):
        raise InputError(f"{table.origin} has no rows")
    if len(table.names) == 1 and is_typed(table.columns[0], "f") and not data.model_fields_set:
        only = [DataColumn(table.names[0] or "y", table.columns[0])]  # there is nothing to sort out
        return Frame(table.origin, table.rows, only, [], table.notes, [*table.warnings])
    table, data = arranged(table, data)
    named, others = _columns(table, data.columns or (), "columns")
    regressors, other_regressors = _columns(table, data.regressors, "regressors")
    timing = _timing(table, data, named + regressors)
    used, notes = (timing.columns, list(timing.notes)) if timing else ([], [])
    _check_choice(table, named, regressors, used)

    taken = {*used, *named, *regressors}
    spare = [j for j in range(len(table.names)) if j not in taken]
    numeric = [j for j in spare if holds_numbers(table.columns[j], data.text_codes)]
    chosen = named or [j for j in numeric if _is_series(table, j, timing)]
    if not chosen:
        raise InputError(f"{table.origin} has no column of numbers to fit")
    cells = [[table.columns[j] for j in js] for js in ([*chosen, *regressors], numeric)]
    mark = data.decimal or mark_of(table.origin, *cells)
    read, x = _read(table, chosen, mark, data), list(_read(table, regressors, mark, data).values())

    values = [] if others or other_regressors else [column.values for column in read.values()]
    groups = layouts.find_groups(table, timing, spare, values, data)
    if groups and not named:
        chosen = [j for j in chosen if not layouts.is_another_name(read[j].values, groups)]
    columns = [read[j] for j in chosen if not groups or j not in groups.columns]
    if not columns:
        raise InputError(f"{table.origin} has no column of numbers to fit")
    if (count := len(columns) * len(others or (groups.rows if groups else [""]))) > _MAX_SERIES:
        raise InputError(f"{table.origin} has {count:,} series. The limit is {_MAX_SERIES:,}")
    x += _named_series(table, columns, groups, other_regressors, "regressors")
    series = _named_series(table, columns, groups, others, "columns")
    if not series:
        series = _by_name(columns, groups, groups.rows) if groups else columns
        as_regressors = {each.name for each in x if each.rows is not None}
        series = [each for each in series if each.name not in as_regressors]

    fitted = {*chosen, *(groups.columns if groups else ())}
    idle = [j for j in spare if j not in fitted]
    if ignored := [table.names[j] for j in idle if not named and table.names[j]]:
        notes.append(f"ignored {brief(ignored)[1:].rstrip(']')}, which is no series")
    notes += ["took commas as decimal marks"] * (mark == "," and not data.decimal)
    settled: dict[str, Any] = {"date_order": timing.order} if timing and timing.order else {}
    if groups:
        notes.append(groups.note)
        warnings = layouts.similar_names(groups)
        settled["series_column"] = [table.names[j] or str(j + 1) for j in groups.columns]
    else:
        warnings = [] if data.series_column else layouts.unused_names(table, idle)
    dated = timing[:3] if timing else (None, None, None)
    notes, warnings = table.notes + notes, [*table.warnings, *warnings]
    return Frame(table.origin, table.rows, series, x, notes, warnings, settled, *dated)
