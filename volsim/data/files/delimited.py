"""Split delimited text into rows of cells."""

import csv
import re
from typing import Any, NamedTuple

from volsim.data.cells.numbers import is_numeral, looks_like_number, tidy

_SAMPLE = 50  # lines that decide the delimiter
_LONGEST_CELL = 10  # the most lines that a quoted cell may span
_HALVES = re.compile(  # 1,5 or 1.234,5 or 1,234.5
    r"([-+]?(?:\d+|[1-9]\d{0,2}(?:\.\d{3})+)),(\d+|\d{3}\.\d+)([eE][-+]?\d+)?", re.ASCII
)


class Row(NamedTuple):
    number: int  # as an editor or a spreadsheet shows it
    cells: list[Any]
    width: int = 0  # the number of cells, counting empty ones at the end

    @property
    def is_comment(self) -> bool:
        return str(self.cells[0]).startswith(("# ", "% ")) or self.cells[0] in ("#", "%")

    @property
    def counts_from_zero(self) -> bool:
        """Whether the row is "", 0, 1, …, the headings that pandas writes for unnamed columns."""
        return self.cells == ["", *map(str, range(len(self.cells) - 1))]


def trimmed(cells: list[Any]) -> list[Any]:
    while cells and cells[-1] == "":
        cells.pop()
    return cells


def _split(lines: list[str], delimiter: str) -> list[Row]:
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader(
        (line + " " * ('"' in line) for line in lines), delimiter=delimiter, skipinitialspace=True
    )
    rows, last = [], 0
    try:
        for record in reader:
            if reader.line_num > last + _LONGEST_CELL:
                raise csv.Error
            if cells := trimmed([cell.strip() for cell in record]):
                rows.append(Row(last + 1, cells, len(record)))
            last = reader.line_num
    except csv.Error:
        raise ValueError(f"row {last + 1} has a quotation mark that is never closed") from None
    return rows


def _is_one_column(
    filled: list[str], sample: list[str], delimiter: str, decimal: str | None
) -> bool:
    """Whether the commas or spaces are inside the numbers of a single column."""
    if 2 * sum(is_numeral(line) and line[-1] != "," for line in sample) <= len(sample):
        return False
    first = next(i for i, line in enumerate(filled) if is_numeral(line.strip()))
    if first and not filled[first - 1].startswith("#"):
        headings = _split([filled[first - 1]], delimiter)
        two_at_most = all(line.count(delimiter) <= 1 for line in sample)
        return bool(headings) and len(headings[0].cells) == 1 and two_at_most
    halves = [_HALVES.fullmatch(line) for line in sample if delimiter == "," and "," in line]
    if not halves or not all(halves) or decimal == ".":
        return False
    if decimal == "," or any(m and (m[1] == "-0" or re.match(r"0\d", m[2])) for m in halves):
        return True
    raise ValueError(
        f"{filled[first].strip()} could be one number or two. Put a heading above each column"
    )


def _is_inside_text(sample: list[str], delimiter: str) -> bool:
    """Whether this delimiter is only part of some text, while commas set numbers apart."""
    own, commas = (
        any(looks_like_number(cell.strip()) for line in sample for cell in line.split(each) if cell)
        for each in (delimiter, ",")
    )
    return commas and not own


def delimiter_of(lines: list[str], decimal: str | None) -> str:
    if stated := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" ")):
        return stated[1]
    filled = [line for line in lines if line.strip()]
    sample = [re.sub(r'"[^"]*"', "_", line).strip() for line in filled[-_SAMPLE:]]
    for delimiter in "\t;|, ":
        is_usual = 2 * sum(delimiter in line for line in sample) > len(sample)
        if is_usual and not (delimiter in ";|" and _is_inside_text(sample, delimiter)):
            spaced = delimiter == "," and all(
                re.search(r"\d +[-\d]", line)
                and line.count(",")
                and not re.search(r"\d +\d\d?:", line)
                for line in sample
            )
            if delimiter not in ", " or not (
                spaced or _is_one_column(filled, sample, delimiter, decimal)
            ):
                return delimiter
    return ";"


def split_rows(text: str, decimal: str | None = None) -> list[Row]:
    """The rows that hold anything, without their trailing empty cells. ValueError if unclear."""
    lines = tidy(text, strip=False).split("\n")
    rows = _split(lines, delimiter_of(lines, decimal))
    return rows[1:] if lines[0].lstrip('"').startswith("sep=") else rows
