"""Long tables, which have a row for each date and name."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from volsim.data.notation import columns as column
from volsim.data.notation.columns import (
    Cells,
    Codes,
    as_texts,
    distinct,
    holds_numbers,
    plain_numbers,
)
from volsim.data.notation.dates import date_text, holds_dates
from volsim.data.series.timing import Timing
from volsim.data.settings import Data
from volsim.data.table import RawTable, name_key, place
from volsim.errors import InputError, counted
from volsim.numerics import Floats

_NAMING = re.compile(r".*(ticker|symbol|name|code|id|no|num|key|series|country|station)")
_FEWEST = 3  # the least mean rows for each name, and the fewest rows that repeat a date
_STRAYS = 0.02  # the share of repeated dates that the naming column may leave unexplained
_IN_A_YEAR, _IN_A_DAY = (4, 12, 52, 53, 365, 366), (24, 48, 96)  # so many numbers may be periods


class Groups(NamedTuple):
    columns: list[int]  # the columns that name the series
    rows: dict[str, NDArray[np.int64]]  # of each name
    note: str


def _groups(table: RawTable, columns: list[int], coded: Any, how: str = "") -> Groups:
    codes, texts = coded
    names = [" ".join(filter(None, each)) for each in zip(*texts, strict=True)]
    if "" in names:
        row = table.rows[np.argmax(codes == names.index(""))]
        raise InputError(
            f"{place(table.origin, row, table.names[columns[0]])}: the name is missing"
        )
    if len(set(names)) < len(names):
        names = [" / ".join(each) for each in zip(*texts, strict=True)]
    if np.array_equal(codes[len(names) :], codes[: -len(names)]):  # a balanced panel, by date
        rows = [np.arange(i, len(codes), len(names)) for i in range(len(names))]
    else:
        order = np.argsort(codes.astype(np.min_scalar_type(len(names))), kind="stable")
        rows = np.split(order, np.bincount(codes).cumsum()[:-1])
    headings = " and ".join(f'"{table.names[j] or j + 1}"' for j in columns)
    note = f"took a series for each of the {counted(len(names), 'name')} in {headings}{how}"
    return Groups(columns, dict(zip(names, rows, strict=True)), note)


def _pairs(times: Codes, codes: Codes) -> int:
    """The number of distinct (time, code) pairs."""
    size = int(codes.max()) + 1
    pairs = times * np.int64(size)
    pairs += codes
    if (room := (int(times.max()) + 1) * size) > 20 * len(times):
        return len(np.unique(pairs))
    seen = np.zeros(room, bool)
    seen[pairs] = True
    return int(np.count_nonzero(seen))


def _clash(times: Codes, columns: Sequence[Floats]) -> tuple[int, int] | None:
    """Two rows that have the same date and different values, or None."""
    for values in columns:
        known, present = np.full(times.max() + 1, np.nan), ~np.isnan(values)
        known[times[present]] = values[present]
        if (differs := present & (values != known[times])).any():
            row = int(differs.argmax())
            return row, int(np.argmax((times == times[row]) & (values == known[times[row]])))
    return None


def _could_name(table: RawTable, j: int) -> tuple[Codes, Cells, bool] | None:
    """A column's codes, their names and whether it is plainly a label. None for a measurement."""
    cells = table.columns[j]
    if holds_dates(cells):
        return None
    is_number = holds_numbers(cells)
    if is_number and ((head := plain_numbers(cells[:1000])) is None or (head % 1).any()):
        return None
    codes, values = distinct(cells)
    is_label = not is_number or j in table.labels or _NAMING.fullmatch(name_key(table.names[j]))
    return codes, values, bool(is_label)


def find_groups(
    table: RawTable, timing: Timing | None, spare: list[int], values: list[Floats], data: Data
) -> Groups | None:
    """The rows of each series in a long table, or None if the table is not long.

    `spare` columns could name the series. `values` are the columns to be fitted, if known.
    """
    if data.series_column is not None:
        if not (named := [table.find(x, "series_column") for x in data.series_column if x]):
            return None
        return _groups(table, named, column.distinct_together([table.columns[j] for j in named]))
    if timing is None or (timing.dates[1:] > timing.dates[:-1]).all():
        return None
    ticks = 0 if timing.frequencies is None else timing.frequencies.astype("timedelta64[us]")
    times, days = distinct(timing.dates if timing.frequencies is None else timing.dates + ticks)
    n, repeats = len(times), len(times) - len(days)
    values = values or [np.arange(n, dtype=float)]
    tries = (_clash(times[:end], [each[:end] for each in values]) for end in (100_000, n))
    if not repeats or not (clash := next(filter(None, tries), None)):
        return None
    labels, keys, coded = [], [], {}
    for j in spare:
        if own := _could_name(table, j):
            codes, names, is_label = own
            count, coded[j] = len(names), (codes, names)
            left = n - _pairs(times, codes)
            explains = repeats >= _FEWEST and left <= _STRAYS * repeats and _FEWEST * count <= n
            keys += [(j, count, is_label)] * explains
            labels += [j] * (is_label and left < repeats)
    are_years = (days == days.astype("datetime64[Y]")).all()
    periods = _IN_A_YEAR if are_years else _IN_A_DAY
    if len(keys) == 1 and (keys[0][2] or keys[0][1] not in periods):
        codes, names = coded[j := keys[0][0]]
        return _groups(table, [j], (codes, [as_texts(names)]), " (data.series_column sets it)")
    if not (choices := [j for j, *_ in keys] or labels):
        return None
    first, second = (table.rows[row] for row in sorted(clash))
    listed = [f'"{table.names[j]}"' if table.names[j] else str(j + 1) for j in choices]
    advice = "Set data.series_column to the column that names the series: "
    advice += " or ".join(listed[:6])
    if not keys and listed[1:]:
        advice += ", or to a list of the columns that together name one"
    if len(keys) == 1:
        parts = '"quarter", "month", "week" or "day"' if are_years else '"hour" or "time"'
        advice += f". If it is part of the date, give it the heading {parts}"
    raise InputError(
        f"{table.origin} has several rows for {date_text(timing.dates[clash[0]])}, such as rows "
        f'{first} and {second}. {advice}. If they are all one series, set it to "" and set '
        "data.resample"
    )


def is_another_name(values: Floats, groups: Groups) -> bool:
    """Whether a column has one whole number for each name, as a security's code does."""
    own = (values[rows] for rows in groups.rows.values())
    return all(len(x) > 1 and not x[0] % 1 and (x == x[0]).all() for x in own)


def similar_names(groups: Groups) -> list[str]:
    """A warning if two names may be spellings of one."""
    seen: dict[str, str] = {}
    for name in groups.rows:
        if (other := seen.setdefault(name_key(name).rstrip("."), name)) != name:
            return [
                f'"{other}" and "{name}" were read as two series. If they are one, spell it alike'
            ]
    return []


def unused_names(table: RawTable, spare: list[int]) -> list[str]:
    """Warnings about columns that seem to name several series, in a table that is read as one."""
    named = (j for j in spare if _NAMING.fullmatch(name_key(table.names[j])))
    counts = {table.names[j]: len(distinct(table.columns[j])[1]) for j in named}
    return [
        f'the column "{name}" has {count:,} names, and all its rows were read as one series. For a '
        f'series of each, set data.series_column = "{name}"'
        for name, count in counts.items()
        if 1 < count <= len(table.rows) / _FEWEST
    ]
