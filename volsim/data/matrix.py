"""A delimited text file of numbers, with or without headings."""

import csv
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from volsim.data.numbers import decimal_mark, is_missing, is_numeral, tidy, to_number
from volsim.data.text import read_text
from volsim.errors import InputError, brief

MAX_BYTES = 100 * 10**6

_SAMPLE = 50  # lines that decide the delimiter


class _Row(NamedTuple):
    number: int
    cells: list[str]


def _split(lines: list[str], delimiter: str) -> list[_Row]:
    """The rows that hold anything, without their trailing empty cells."""
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader, rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), []
    for record in reader:
        cells = [tidy(cell) for cell in record]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(_Row(reader.line_num, cells))
    return rows


def _delimiter(lines: list[str]) -> str:
    if stated := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" ")):
        return stated[1]
    filled = [line for line in lines if line.strip()]
    sample = [re.sub(r'"[^"]*"', "_", line).strip() for line in filled[-_SAMPLE:]]
    for delimiter in "\t;|, ":
        if 2 * sum(delimiter in line for line in sample) > len(sample):
            # Under a single heading, commas and spaces are inside the numbers of one column.
            headings, body = _headings_and_body(_split(filled[:_SAMPLE], delimiter))
            one_column = len(headings) == 1 and all(len(row.cells) <= 2 for row in body)
            spaced = delimiter == "," and all(re.search(r"\d +[-\d]", line) for line in sample)
            if not (delimiter in ", " and (one_column or spaced)):
                return delimiter
    return ";"


def _headings_and_body(rows: list[_Row]) -> tuple[list[str], list[_Row]]:
    """Rows above the first that has a number are titles, and the last of them is the headings."""
    for i, row in enumerate(rows):
        counts_from_zero = row.cells == [
            "",
            *map(str, range(len(row.cells) - 1)),
        ]  # pandas' default
        has_number = any(map(is_numeral, row.cells)) or all(map(is_missing, row.cells))
        if has_number and not counts_from_zero and not row.cells[0].startswith("# "):
            return (rows[i - 1].cells if i else []), rows[i:]
    return [], []


def read_matrix(path: Path) -> NDArray[np.float64]:
    """Every number in the file. A first column with an empty heading holds row labels."""
    lines = read_text(path, MAX_BYTES).split("\n")
    try:
        headings, body = _headings_and_body(_split(lines, _delimiter(lines)))
        mark = decimal_mark(cell for row in body for cell in row.cells)
    except (csv.Error, ValueError) as error:
        raise InputError(f"{path}: {error}") from None
    if not body:
        raise InputError(f"{path} has no rows of numbers")
    width = max(len(headings), len(body[0].cells))
    numbered = not headings and width > 1 and body[0].cells == list(map(str, range(width)))
    if numbered and all(mark in cell for row in body[1:] for cell in row.cells):
        raise InputError(f"{path}, row 1: 0, 1, … could be headings or data. Name the columns")

    def number(row: _Row, column: int) -> float:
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
