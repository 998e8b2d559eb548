"""Tables whose dates run across: a row for each series, or a row for each year."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from volsim.core.settings import SettingError
from volsim.data.cells.columns import Cells, as_texts, holds_numbers, is_typed, plain_numbers
from volsim.data.cells.dates import is_date, month_of
from volsim.data.cells.periods import (
    DECIMAL_YEAR,
    EARLIEST_YEAR,
    LATEST_YEAR,
    YEAR,
    from_numbers,
    have_a_rhythm,
)
from volsim.data.series.date_columns import (
    are_numbered_dates,
    holds_dates,
    numbers_as_dates,
    part_of,
)
from volsim.data.settings import Data
from volsim.data.table import RawTable, check_size, name_key
from volsim.errors import InputError, brief

_DECORATED = re.compile(r"[A-Za-z]{0,2}_?(\d{4}[-\w.]*)( *\[.*\])?\*?")  # X1961, 1961 [YR1961]
_FEWEST = 3


def _heading_date(name: str) -> str:
    match = None if is_date(name) else _DECORATED.fullmatch(name)
    return match[1] if match else name


def _could_be_date(text: str) -> bool:
    return is_date(text, numbers=True) or bool(DECIMAL_YEAR.fullmatch(text))


def dates_across(names: Sequence[str]) -> dict[int, str]:
    """The headings that are dates, if most are."""
    middle = _heading_date(names[len(names) * 2 // 3]) if len(names) >= _FEWEST else ""
    if not _could_be_date(middle):
        return {}
    found = {j: text for j, text in enumerate(map(_heading_date, names)) if _could_be_date(text)}
    if len(found) < max(_FEWEST, len(names) / 3) or len(set(found.values())) < len(found):
        return {}
    if (numbers := plain_numbers(list(found.values()))) is None:
        return found if sum(map(is_date, found.values())) >= _FEWEST else {}
    if are_numbered_dates(list(found.values())):
        return found
    steps, dates = np.diff(numbers), from_numbers(numbers)
    are_years = (
        numbers.min() >= EARLIEST_YEAR and numbers.max() <= LATEST_YEAR and not (numbers % 1).any()
    )
    in_order = (steps > 0).all() or (steps < 0).all()
    is_regular = (are_years and np.median(abs(steps)) in (1, 5, 10)) or (
        dates is not None and have_a_rhythm(dates)
    )
    return found if in_order and is_regular else {}


def _side_by_side(columns: Sequence[Cells]) -> Any:
    """The columns as one (rows, columns) array, of floats if they all are."""
    if all(is_typed(cells, "f") for cells in columns):
        return np.column_stack(columns)
    return np.array([list(cells[:]) for cells in columns], object).T


def _as_cells(values: Any) -> Cells:
    return values if is_typed(values, "f") else values.tolist()


def _row_names(table: RawTable, labels: list[int], data: Data) -> list[str]:
    """A name for each row, from the first text column that tells them apart, or from several."""
    count = len(table.rows)
    if given := [table.find(name, "series_column") for name in data.series_column or () if name]:
        texts = [as_texts(table.columns[j]) for j in given]
    else:
        words = [j for j in labels if not holds_numbers(table.columns[j])] or labels
        every = [as_texts(table.columns[j]) for j in words]
        texts = [own for own in every if len({*own} - {""}) == count][:1]
        for own in () if texts else every:
            if len({*zip(*texts, own, strict=True)}) > max(len({*zip(*texts, strict=True)}), 1):
                texts.append(own)
    return [" ".join(filter(None, each)) for each in zip(*texts, strict=True)] or [""] * count


def _transposed(table: RawTable, dates: dict[int, str], data: Data) -> RawTable:
    others = [j for j in range(len(table.names)) if j not in dates]
    labels = [j for j in others if j < max(dates)]
    labels = labels or [j for j in others if not holds_numbers(table.columns[j])]
    names, cells = _row_names(table, labels, data), _side_by_side([table.columns[j] for j in dates])
    notes = [*table.notes, "took each row as a series, with its dates across the top"]
    if after := [table.names[j] for j in others if j not in labels and table.names[j]]:
        notes.append(f"ignored {brief(after)[1:].rstrip(']')}, which is no date")
    return RawTable(
        f"{table.origin} (transposed)",
        ["date", *names],
        [list(dates.values()), *map(_as_cells, cells)],
        [j + 1 for j in dates],
        notes,
        table.warnings,
        decimal=table.decimal,
    )


def _seasons(names: Sequence[str]) -> dict[int, str]:
    """The headings that name the months or the quarters of a year, each as M1, … or Q1, …"""
    keys, months, quarters = list(map(name_key, names)), {}, {}
    for j, key in enumerate(keys):
        if month := month_of(key.rstrip(".")) or int(
            (re.fullmatch(r"m(0?[1-9]|1[0-2])", key) or "00")[1]
        ):
            months[j] = f"M{month}"
        elif match := re.fullmatch(r"(?:q|qtr|quarter)0?([1-4])|([1-4])q", key):
            quarters[j] = f"Q{match[1] or match[2]}"
    if len(set(months.values())) == len(months) >= 6:
        return months
    return quarters if sorted(quarters.values()) == ["Q1", "Q2", "Q3", "Q4"] else {}


def _years(table: RawTable) -> int | None:
    for j, cells in enumerate(table.columns[:20]):
        texts = as_texts(cells[:200])
        if is_typed(cells, "M") and all(text.endswith("-01-01") for text in texts):
            return j
        if all(map(YEAR.fullmatch, texts)) and (
            part_of(table.names[j]) in ("year", "date") or numbers_as_dates(cells) is not None
        ):
            return j
    return None


def _calendar(table: RawTable, year: int, seasons: dict[int, str]) -> RawTable:
    """Turn a table with a row for each year into a long one. Leading columns may name series."""
    count, labels = len(seasons), [j for j in range(min(seasons)) if j != year]
    labels = [j for j in labels if j < year or not holds_numbers(table.columns[j])]
    check_size(table.origin, len(table.rows) * count, 2 + len(labels), by_cell=True)
    dates = [
        text[:4] + season for text in as_texts(table.columns[year]) for season in seasons.values()
    ]
    values = _as_cells(_side_by_side([table.columns[j] for j in seasons]).ravel())
    repeated = [np.repeat(as_texts(table.columns[j]), count).tolist() for j in labels]
    notes = [*table.notes, "took each row as a year, with its periods across"]
    used = {year, *labels, *seasons}
    if others := [name for j, name in enumerate(table.names) if name and j not in used]:
        notes.append(f"ignored {brief(others)[1:].rstrip(']')}, which is no period")
    return replace(
        table,
        names=[*(table.names[j] for j in labels), "date", ""],
        columns=[*repeated, dates, values],
        rows=np.repeat(table.rows, count),
        notes=notes,
        levels=(),
        zones={},
        labels=range(len(labels)),
    )


def _as_calendar(table: RawTable, layout: str | None) -> RawTable:
    seasons = _seasons(table.names)
    unnamed = table.names[1:13] in ([""] * 12, list(map(str, range(1, 13))))
    if not (seasons or unnamed or layout == "calendar"):
        return table
    if (year := _years(table)) is None:
        if layout == "calendar":
            raise SettingError(
                "layout", f'is "calendar", but {table.origin} has no column of years'
            )
        return table
    if (
        layout != "calendar"
        and len(table.columns[year]) > 3 * len(set(table.columns[year][:]))
        and not seasons
    ):
        return table
    if not seasons:
        if layout != "calendar":
            if len(table.names) > 14:
                return table
            raise InputError(
                f"{table.origin} has a column of years and twelve more. If they are months, set "
                'data.layout = "calendar". If each is a series, set it to "columns"'
            )
        letter, count = ("M", 12) if len(table.names) > year + 12 else ("Q", 4)
        if len(table.names) - year - 1 not in (count, count + 1):
            raise SettingError(
                "layout", 'is "calendar", which needs 12 or 4 columns after the years'
            )
        seasons = {year + i: f"{letter}{i}" for i in range(1, count + 1)}
    return _calendar(table, year, seasons)


def arranged(table: RawTable, data: Data) -> tuple[RawTable, Data]:
    """The table rearranged so that its dates run down, and the settings still to be applied."""
    if data.layout == "columns" or (len(table.names) < _FEWEST and not data.layout):
        return table, data
    dates = dates_across(table.names)
    if data.layout == "rows" and not dates:
        raise SettingError("layout", f'is "rows", but the headings of {table.origin} are not dates')
    labels = [cells for j, cells in enumerate(table.columns) if dates and j not in dates]
    is_dated = any(holds_dates(x) or numbers_as_dates(x) is not None for x in labels[:1])
    if dates and (data.layout == "rows" or not (is_dated or data.date_column)):
        if (
            not (labels or data.layout)
            and len(table.rows) > 1
            and not is_date(next(iter(dates.values())))
        ):
            raise InputError(
                f"{table.origin} has dates for headings, and no names for its rows. If each row is "
                'a series, set data.layout = "rows". If each column is, set it to "columns"'
            )
        table, data = (
            _transposed(table, dates, data),
            data.model_copy(update={"series_column": None}),
        )
    return _as_calendar(table, data.layout), data
