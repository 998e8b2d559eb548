"""Weights or positions from a file: a row for each series, and a column for each portfolio."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from volsim.data.files.blocks import every_row
from volsim.data.files.sources import read_table
from volsim.data.notation.columns import (
    as_texts,
    bare,
    column_of,
    looks_like_number,
    mark_of,
    to_number,
)
from volsim.data.table import Data, place
from volsim.errors import InputError, brief

Row = tuple[int, Sequence[str]]  # its number, and its cells

_NOT_HELD = ("", "-")


def _amount(cell: str, mark: str, where: str) -> float:
    if cell in _NOT_HELD:
        return 0.0
    if (found := to_number(bare(cell), mark)) is None or not abs(found) < 1e100:
        raise InputError(f"{where}: {brief(cell)} is not a number")
    return found / 100 if cell.endswith("%") else found


def _headings_and_body(rows: list[Row]) -> tuple[Sequence[str], list[Row]]:
    """Lines above the first with two cells are titles. A lone row may have the names above it."""
    rows = rows[next((i for i, (_, cells) in enumerate(rows) if any(cells[1:])), 0) :]
    if not any(looks_like_number(x) for _, cells in rows for x in cells[1:]):  # names come second
        rows = [(number, [*cells[1:], cells[0]]) for number, cells in rows]
    (_, first), *body = rows
    if first[0] and any(map(looks_like_number, first[1:])):
        return [""] * len(first), rows
    if len(body) == 1 and looks_like_number(body[0][1][0]):
        number, amounts = body[0]
        return ["", ""], [(number, pair) for pair in zip(first, amounts, strict=True) if pair[0]]
    return first, body


def holdings_of(key: str, given: Any) -> Any:
    """The setting `key`, with a file's name replaced by what the file holds."""
    if not isinstance(given, str) or given == "equal":
        return given
    table = read_table(Path(given).expanduser(), Data(), every_row)
    lines = list(zip(table.rows, zip(*map(as_texts, table.columns), strict=True), strict=True))
    headings, body = _headings_and_body([(0, table.names), *lines])
    names, *columns = list(zip(*(cells for _, cells in body), strict=True)) or [()]
    amounts = {j: own for j, own in enumerate(columns, 1) if any(map(looks_like_number, own))}
    if not amounts:
        raise InputError(f"{table.origin} must have the names of the series, and then their {key}")
    if key == "positions" and any(x.endswith("%") for own in amounts.values() for x in own):
        raise InputError(f"{table.origin} has percentages. Give them as weights, not positions")
    if twice := [name for i, name in enumerate(names) if name in names[:i]]:
        raise InputError(f"{table.origin} has {brief(twice[0])} more than once. Give its total")
    mark, found = mark_of(table.origin, list(map(column_of, amounts.values()))), dict[str, Any]()
    for j, cells in amounts.items():
        heading = headings[j] or f"column_{j + 1}"
        wheres = (place(table.origin, number, heading) for number, _ in body)
        own = {x: _amount(cell, mark, at) for x, cell, at in zip(names, cells, wheres, strict=True)}
        if found.setdefault(heading, own) is not own:
            raise InputError(f"{table.origin} has two portfolios called {brief(heading)}")
    return found if len(found) > 1 else next(iter(found.values()))
