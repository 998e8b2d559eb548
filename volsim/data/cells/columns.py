"""The cells of one column, and what they look like.

A column is an array of floats or of dates, a `Coded` column, or a list of text and floats.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from volsim.data.cells.numbers import is_missing, looks_like_number
from volsim.numerics import Floats

Cells = Any
Codes = NDArray[np.int32]

_SAMPLE = 200


@dataclass(frozen=True)
class Coded:
    """A long column that holds each distinct text once, so that each is read once."""

    codes: Codes
    texts: list[str]
    numbers: Floats | None = None  # the values of the cells whose code is −1

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: slice) -> list[Any]:
        codes = self.codes[rows].tolist()
        numbers = codes if self.numbers is None else self.numbers[rows].tolist()
        return [x if code < 0 else self.texts[code] for code, x in zip(codes, numbers, strict=True)]


def is_typed(cells: Cells, kind: str) -> bool:
    return isinstance(cells, np.ndarray) and cells.dtype.kind == kind


def as_texts(cells: Cells) -> list[str]:
    if is_typed(cells, "M"):
        return [
            text.removesuffix("T00:00:00") for text in np.datetime_as_string(cells, "s").tolist()
        ]
    return [c if isinstance(c, str) else "" if c != c else f"{c:.15g}" for c in cells[:]]


def distinct(cells: Cells) -> tuple[Codes, Cells]:
    """A code for each cell, and what the codes stand for, in order of first appearance."""
    import pyarrow as pa

    if isinstance(cells, Coded) and cells.numbers is None:
        codes, used = distinct(cells.codes)
        return codes, [cells.texts[code] for code in used.tolist()]
    if isinstance(cells, np.ndarray):
        coded = pa.array(
            cells.view(np.int64) if is_typed(cells, "M") else cells
        ).dictionary_encode()
        return coded.indices.to_numpy(), coded.dictionary.to_numpy().view(cells.dtype)
    seen: dict[Any, int] = {}
    return np.array([seen.setdefault(c, len(seen)) for c in cells[:]], np.int32), list(seen)


def distinct_together(columns: list[Cells]) -> tuple[Codes, list[list[str]]]:
    """A code for each distinct row of several columns, and each column's texts for those codes."""
    codes, values = distinct(columns[0])
    texts = [as_texts(values)]
    for cells in columns[1:]:
        own, values = distinct(cells)
        codes, pairs = distinct(codes.astype(np.int64) * len(values) + own)
        earlier, latest = (each.tolist() for each in np.divmod(pairs, len(values)))
        values = as_texts(values)
        texts = [*([each[i] for i in earlier] for each in texts), [values[i] for i in latest]]
    return codes, texts


def plain_numbers(cells: Cells) -> Floats | None:
    """The cells as floats, or None unless each is a finite number as a program would write it."""
    try:
        values = None if is_typed(cells, "M") else np.asarray(cells[:], np.float64)
    except ValueError:
        return None
    return values if values is not None and np.isfinite(values).all() else None


def _is_filled(cell: Any, codes: Collection[str] = ()) -> bool:
    return not isinstance(cell, str) or not (cell == "" or cell in codes or is_missing(cell))


def mostly(cells: Cells, test: Any) -> bool:
    texts = as_texts(cells[:: max(1, len(cells) // _SAMPLE)])
    sample = [text for text in texts if _is_filled(text)]
    return 2 * sum(map(bool, map(test, sample))) > len(sample)


def holds_numbers(cells: Cells, codes: Collection[str] = ()) -> bool:
    """Whether a column mostly holds numbers. `codes` stand for missing values."""
    if isinstance(cells, np.ndarray):
        return is_typed(cells, "f")
    if isinstance(cells, Coded):
        return cells.numbers is not None or holds_numbers(cells.texts, codes)
    return mostly([cell for cell in cells if _is_filled(cell, codes)], looks_like_number)


def is_counter(cells: Cells) -> bool:
    """Whether a column counts the rows, as 0, 1, 2, … or 1, 2, 3, …, either way up."""
    n, ends = len(cells), as_texts([*cells[:3], *cells[-3:]])
    runs = [range(start, start + n) for start in (0, 1) if n >= 3 and ends[1].isdigit()]
    return any(ends == as_texts([*run[:3], *run[-3:]]) for up in runs for run in (up, up[::-1]))
