"""Weights or positions from a file: a row for each series, and a column for each portfolio."""

from pathlib import Path
from typing import Any

import numpy as np

from volsim.data.files.sources import read_table
from volsim.data.notation.columns import as_numbers, as_texts, holds_numbers, mark_of
from volsim.data.table import Data, RawTable, place
from volsim.errors import InputError, brief


def _amounts(table: RawTable, j: int, mark: str) -> list[float]:
    """An empty cell is a series that is not held."""
    values, _ = as_numbers(table.columns[j], mark, frozenset())
    texts = as_texts(table.columns[j])
    for i in np.flatnonzero(~np.isfinite(values)).tolist():
        if texts[i] not in ("", "-"):
            where = place(table.origin, table.rows[i], table.names[j] or f"column_{j + 1}")
            raise InputError(f"{where}: {brief(texts[i])} is not a number")
    values = values / (100 if any(text.endswith("%") for text in texts) else 1)
    return list(np.nan_to_num(values).tolist())


def _by_name(table: RawTable, names: list[str], amounts: list[float]) -> dict[str, float]:
    if len(set(names)) < len(names):
        twice = next(name for i, name in enumerate(names) if name in names[:i])
        raise InputError(f"{table.origin} has {brief(twice)} more than once. Give its total")
    return dict(zip(names, amounts, strict=True))


def holdings_of(key: str, given: Any) -> Any:
    """The setting `key`, with a file's name replaced by what the file holds."""
    if not isinstance(given, str) or given == "equal":
        return given
    table = read_table(Path(given).expanduser(), Data(date_column=""))
    numeric = [j for j, cells in enumerate(table.columns) if holds_numbers(cells)]
    mark = mark_of(table.origin, [table.columns[j] for j in numeric])
    if len(table.rows) == 1 and len(numeric) == len(table.columns) and all(table.names):
        return _by_name(table, table.names, [_amounts(table, j, mark)[0] for j in numeric])
    if not (numeric := [j for j in numeric if j]):
        raise InputError(f"{table.origin} must have the names of the series, and then their {key}")
    names = as_texts(table.columns[0])
    each = {
        table.names[j] or f"column_{j + 1}": _by_name(table, names, _amounts(table, j, mark))
        for j in numeric
    }
    return each if len(each) > 1 else next(iter(each.values()))
