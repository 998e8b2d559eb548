"""A table as it was read, and what the cells of its columns look like."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from volsim.data.numbers import bare, is_missing, is_numeral
from volsim.errors import InputError

MAX_ROWS = 1_000_000
_MAX_CELLS = 20_000_000

DATE_HEADING = re.compile(
    r"(.*[ _])?(dates?|datetime|timestamp)([ _].*)?|time|day|week|month|quarter|year|period|dt|ds"
    r"|datum|fecha|data|jahr|yyyymm(dd)?"
)

_SAMPLE = 200

Cells = Any  # a list of text and floats, or an array of floats or of dates


@dataclass(frozen=True)
class RawTable:
    origin: str  # what messages call it
    names: list[str]  # "" where there is no heading
    columns: Sequence[Cells]
    rows: Sequence[int]  # what messages call each
    notes: list[str]


def check_size(origin: str, rows: int, columns: int) -> None:
    if rows > MAX_ROWS or rows * columns > _MAX_CELLS:
        raise InputError(
            f"{origin} has {rows:,} rows and {columns:,} columns. "
            f"The limits are {MAX_ROWS:,} rows and {_MAX_CELLS:,} cells"
        )


def name_key(name: str) -> str:
    """Names that differ only in case, spacing or underscores are taken to be the same."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())


def place(origin: str, row: int, name: str) -> str:
    return f'{origin}, row {row}, column "{name}"'


def is_typed(cells: Cells, kind: str) -> bool:
    return isinstance(cells, np.ndarray) and cells.dtype.kind == kind


def as_texts(cells: Cells) -> list[str]:
    return [c if isinstance(c, str) else "" if c != c else f"{c:.15g}" for c in cells]


def _sample(cells: Cells) -> list[str]:
    texts = as_texts(cells[:: max(1, len(cells) // _SAMPLE)])
    return [text for text in texts if text and not is_missing(text)]


def mostly(cells: Cells, test: Any) -> bool:
    sample = _sample(cells)
    return 2 * sum(map(bool, map(test, sample))) > len(sample)


def holds_numbers(cells: Cells) -> bool:
    if isinstance(cells, np.ndarray):
        return is_typed(cells, "f")
    filled = [c for c in cells if c != "" and not (isinstance(c, str) and is_missing(c))]
    return mostly(filled, lambda text: is_numeral(bare(text)))


def is_counter(cells: Cells) -> bool:
    """0, 1, 2, … or 1, 2, 3, …, either way up."""
    n, ends = len(cells), as_texts([*cells[:3], *cells[-3:]])
    runs = [list(range(start, start + n)) for start in (0, 1) if n >= 3 and ends[1].isdigit()]
    return any(ends == as_texts([*run[:3], *run[-3:]]) for up in runs for run in (up, up[::-1]))
