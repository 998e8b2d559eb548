"""Read a delimited text file of numbers, with or without headings, as a matrix."""

import math
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from volsim.data.files.delimited import read_grid
from volsim.data.files.rows import Row
from volsim.data.files.text import read_text
from volsim.data.notation.columns import as_texts
from volsim.data.notation.numbers import decimal_mark, is_missing, is_numeral, to_number
from volsim.errors import InputError, brief

_MAX_BYTES = 100 * 10**6


def _is_numbers(row: Row) -> bool:
    has_number = any(map(is_numeral, row.cells)) or all(map(is_missing, row.cells))
    return has_number and not row.counts_from_zero and not row.is_comment


def read_matrix(path: Path) -> NDArray[np.float64]:
    """Every number in the file. A first column with an empty heading holds row labels."""
    grid = read_grid([read_text(path, _MAX_BYTES).encode()], str(path))
    if (top := next((i for i, x in enumerate(grid.rows) if _is_numbers(x)), None)) is None:
        raise InputError(f"{path} has no rows of numbers")
    headings, numbers = grid.rows[top - 1].cells if top else [], grid.numbers[top:]
    lines = zip(*map(as_texts, grid.columns(numbers)), strict=True)
    body = list(map(Row.of, numbers.tolist(), map(list, lines)))
    try:
        mark = decimal_mark(cell for row in body for cell in row.cells)
    except ValueError as error:
        advice = "Save the file with decimal points and no thousands separators"
        raise InputError(f"{path}: {error}. {advice}") from None
    width = max(len(headings), len(body[0].cells))
    numbered = not headings and width > 1 and body[0].cells == list(map(str, range(width)))
    if numbered and all(mark in cell for row in body[1:] for cell in row.cells):
        raise InputError(f"{path}, row 1: 0, 1, … could be headings or data. Name the columns")

    def number(row: Row, column: int) -> float:
        cell = row.cells[column] if column < len(row.cells) else ""
        value = to_number(cell, mark)
        if value is None or not math.isfinite(value):
            name = f'"{headings[column]}"' if len(headings) == width else column + 1
            problem = f"{brief(cell)} is not a finite number" if cell else "the cell is empty"
            raise InputError(f"{path}, row {row.number}, column {name}: {problem}")
        return value

    for row in body:
        if len(row.cells) > width:
            raise InputError(f"{path}, row {row.number}: {len(row.cells)} cells, not {width}")
    first = 1 if headings and not headings[0] else 0
    return np.array([[number(row, column) for column in range(first, width)] for row in body])
