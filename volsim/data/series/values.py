"""Read a column's cells as numbers."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from volsim.data.cells.columns import Cells, Coded, is_typed
from volsim.data.cells.numbers import bare, decimal_mark, doubtful_point, is_missing, to_number
from volsim.data.settings import Data
from volsim.errors import InputError
from volsim.numerics import Floats


class Column(NamedTuple):
    name: str
    values: Floats  # NaN where missing or unreadable
    unreadable: NDArray[np.bool_] | None = None
    cells: Cells = None  # as written, if any is unreadable
    rows: NDArray[np.int64] | None = None  # in a long table, those that are this series


def _texts(cells: Cells) -> Iterator[str]:
    own = () if is_typed(cells, "f") else cells.texts if isinstance(cells, Coded) else cells
    return (cell for cell in own if isinstance(cell, str))


def mark_of(origin: str, used: Sequence[Cells], others: Sequence[Cells] = ()) -> str:
    """The decimal mark, from the columns in use if they settle it."""
    hint = 'Set data.decimal to "," or "."'
    try:
        mark = decimal_mark(bare(text) for cells in [*used, *others] for text in _texts(cells))
    except ValueError as error:
        if any("," in text for cells in used for text in _texts(cells)):
            raise InputError(f"{origin}: {error}. {hint}") from None
        mark = "."
    for cells in used if mark == "." else ():
        if cell := doubtful_point(list(_texts(cells))):
            raise InputError(
                f"{origin}: the point in {cell} could mark decimals or thousands. {hint}"
            )
    return mark


def _number(cell: Any, mark: str, codes: frozenset[str]) -> float | None:
    """One cell as a number: NaN if it is missing, and None if it cannot be read."""
    if not isinstance(cell, str):
        return float(cell)
    if cell in codes:
        return np.nan
    if cell.lstrip("+-").lower() in ("inf", "infinity", "∞"):
        return np.inf
    value = to_number(bare(cell), mark)
    return np.nan if value is None and (not cell or is_missing(cell)) else value


def _numbers(cells: Cells, mark: str, codes: frozenset[str]) -> tuple[Floats, Any]:
    """A column as floats, and a mask of its unreadable cells, or None if there are none."""
    if isinstance(cells, Coded):
        values, bad = _numbers([*cells.texts, np.nan], mark, codes)
        own = values[cells.codes]
        if cells.numbers is not None:
            np.copyto(own, cells.numbers, where=cells.codes < 0)
        return own, None if bad is None else bad[cells.codes]
    if is_typed(cells, "f") or (mark == "." and not codes):
        try:
            return np.asarray(cells, np.float64), None
        except ValueError:
            pass
    found = [_number(cell, mark, codes) for cell in cells]
    return np.array(found, np.float64), np.array(
        [x is None for x in found]
    ) if None in found else None


def read_column(name: str, cells: Cells, mark: str, data: Data) -> Column:
    values, unreadable = _numbers(cells, mark, data.text_codes)
    if marks := [code for code in data.missing if not isinstance(code, str)]:
        values = np.where(np.isin(values, marks), np.nan, values)
    return Column(name, values, unreadable, None if unreadable is None else cells)
