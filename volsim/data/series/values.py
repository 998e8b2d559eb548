"""Read a column's cells as numbers."""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from volsim.data.notation import numbers
from volsim.data.notation.columns import Cells, as_texts, distinct, is_typed, matches
from volsim.data.settings import Data
from volsim.errors import InputError
from volsim.numerics import Floats

_PLAIN = r"^-?(\d+\.?\d*|\.\d+)([eE][-+]?\d\d?)?$"


class Column(NamedTuple):
    name: str
    values: Floats  # NaN where missing or unreadable
    unreadable: NDArray[np.bool_] | None = None
    cells: Cells = None  # as written, if any is unreadable
    rows: NDArray[np.int64] | None = None  # in a long table, those that are this series


def _examples(cells: Cells) -> list[str]:
    """A few of a column's texts, which say as much about its decimal mark as all of them do."""
    if isinstance(cells, np.ndarray):
        return []
    few = as_texts(cells[-10:])
    if all(numbers.GROUPED.fullmatch(x) for x in few if "." in x and numbers.is_numeral(x)):
        grouped = matches(cells, f"^{numbers.GROUPED.pattern}$")
        clear = matches(cells, r"[.,]\d") & ~grouped
        for kind in (clear, grouped, matches(cells, f"^{numbers.HUNDREDS.pattern}$")):
            few += as_texts(cells.take(np.flatnonzero(kind)[:1000]))
    return as_texts(cells[:10]) + few


def mark_of(origin: str, used: Sequence[Cells], others: Sequence[Cells] = ()) -> str:
    """The decimal mark, from the columns in use if they settle it."""
    hint, own = 'Set data.decimal to "," or "."', list(map(_examples, used))
    try:
        every = (x for texts in (own, map(_examples, others)) for each in texts for x in each)
        mark = numbers.decimal_mark(map(numbers.bare, every))
    except ValueError as error:
        if any("," in text for texts in own for text in texts):
            raise InputError(f"{origin}: {error}. {hint}") from None
        mark = "."
    for cell in filter(None, map(numbers.doubtful_point, own if mark == "." else ())):
        raise InputError(f"{origin}: the point in {cell} could mark decimals or thousands. {hint}")
    return mark


def _number(cell: str, mark: str, codes: frozenset[str]) -> float | None:
    """One cell as a number: NaN if it is missing, and None if it cannot be read."""
    if cell not in codes and cell.lstrip("+-").lower() in ("inf", "infinity", "∞"):
        return np.inf
    value = np.nan if cell in codes else numbers.to_number(numbers.bare(cell), mark)
    return np.nan if value is None and numbers.is_missing(cell) else value


def _numbers(cells: Cells, mark: str, codes: frozenset[str]) -> tuple[Floats, Any]:
    """A column of text as floats, and a mask of its unreadable cells, or None if there are none.

    Arrow converts the plain numbers, and Python reads each distinct other text once.
    """
    if pa.types.is_dictionary(cells.type):
        (values, bad), at = _numbers(cells.dictionary, mark, codes), cells.indices.to_numpy()
        return values[at], None if bad is None else bad[at]
    own = cells
    if mark == ",":
        own = pc.replace_substring(pc.replace_substring(cells, ".", "_"), ",", ".")
    if not codes:
        with contextlib.suppress(pa.ArrowInvalid):
            return own.cast(pa.float64()).to_numpy(), None
    plain, values, bad = matches(own, _PLAIN), np.empty(len(own)), np.zeros(len(own), bool)
    at, others = distinct(cells.filter(~plain))
    found = np.array([_number(text, mark, codes) for text in as_texts(others)], object)
    values[plain], values[~plain] = own.filter(plain).cast(pa.float64()), found.astype(float)[at]
    bad[~plain] = np.array([each is None for each in found], bool)[at]
    return values, bad if bad.any() else None


def read_column(name: str, cells: Cells, mark: str, data: Data) -> Column:
    values, bad = (cells, None) if is_typed(cells, "f") else _numbers(cells, mark, data.text_codes)
    if marks := [code for code in data.missing if not isinstance(code, str)]:
        values = np.where(np.isin(values, marks), np.nan, values)
    return Column(name, values, bad, None if bad is None else cells)
