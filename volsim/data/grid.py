"""Find the table in rows of cells: its headings, and the rows of data under them."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from volsim.data.dates import is_date
from volsim.data.delimited import Row
from volsim.data.numbers import bare, is_missing, is_numeral
from volsim.data.table import DATE_HEADING, RawTable, name_key
from volsim.errors import InputError, counted

_SAMPLE = 200  # rows that show what each column holds
_MOST_TITLES = 200
_NO_HEADING = re.compile(r"\d[.,]\d|^[(\[].*[)\]]$|^\W+$")  # damaged data, or units
_WORDS = re.compile(r"[^\W\d]{4,}.*[^\W\d]{4}|(?i:total|mean|average|sum|source|note)")


def _kind(cell: Any) -> str:
    if not isinstance(cell, str):
        return "number"
    if not cell or is_missing(cell):
        return "missing"
    return "date" if is_date(cell) else "number" if is_numeral(bare(cell)) else "text"


class _Shape:
    """What the rows of data look like, judged by a sample of the file's last three quarters."""

    def __init__(self, rows: Sequence[Row]) -> None:
        later = rows[len(rows) // 4 :]
        sample = [row.cells for row in later[:: max(1, len(later) // _SAMPLE)]]
        sample = [cells for cells in sample if "number" in map(_kind, cells)]
        self.width = Counter(map(len, sample)).most_common(1)[0][0] if sample else 0
        kinds = [
            Counter(_kind(cells[j]) for cells in sample if j < len(cells))
            for j in range(max(map(len, sample), default=0))
        ]
        self.numeric = [
            j for j, seen in enumerate(kinds) if seen["number"] > seen["text"] + seen["date"]
        ]
        dated = [j for j, seen in enumerate(kinds) if 2 * seen["date"] > len(sample)]
        self.date = dated[0] if dated else None

    def _numeric_kinds(self, row: Row) -> set[str]:
        return {_kind(row.cells[j]) for j in self.numeric if j < len(row.cells)}

    def has_number(self, row: Row) -> bool:
        own = [row.cells[j] for j in self.numeric if j < len(row.cells)]
        some = any(_kind(cell) == "number" or re.search(r"\d[.,]\d+$", cell) for cell in own)
        return some and not row.is_comment

    def is_data(self, row: Row) -> bool:
        if self.date is not None:
            return self.date < len(row.cells) and _kind(row.cells[self.date]) == "date"
        kinds = self._numeric_kinds(row)
        return bool(kinds) and kinds <= {"number", "missing"} and not row.counts_from_zero

    def is_damaged_data(self, row: Row) -> bool:
        """As opposed to a total or a footnote."""
        if self.date is None:
            return self.has_number(row) and _kind(row.cells[0]) != "text"
        has_digits = self.date < len(row.cells) and re.search(r"\d\d", str(row.cells[self.date]))
        return self.has_number(row) and bool(has_digits) and not _WORDS.match(str(row.cells[0]))


def _heading(cell: Any) -> str:
    return " ".join(cell.split()) if isinstance(cell, str) else f"{cell:.15g}"


def _choose_headings(above: Sequence[Row], shape: _Shape, wanted: Sequence[str]) -> int | None:
    """The row that names the wanted columns, or else the one that looks most like headings."""

    def merit(i: int) -> tuple[int, ...]:
        names = [name_key(_heading(cell)) for cell in above[i].cells]
        named = sum(name_key(name) in names for name in wanted)
        distinct = min(len(set(names)), shape.width)
        words = not (shape.has_number(above[i]) or any(map(_NO_HEADING.search, names)))
        dated = any(map(DATE_HEADING.fullmatch, names))
        return named, distinct, len(names) == shape.width, words, dated, i

    best = max(range(len(above)), key=merit, default=None)
    return best if best is not None and len(above[best].cells) >= shape.width - 1 else None


def _names(headings: list[Any], body: Sequence[Row], shape: _Shape) -> list[str]:
    names = [_heading(cell) for cell in headings]
    if names:
        names[0] = names[0].removeprefix("# ")
    # R writes no heading over its row names. Whole numbers may be decimals split at their commas.
    has_points = any(
        re.search(r"\d\.\d", str(cell)) for row in body[:_SAMPLE] for cell in row.cells
    )
    labelled = 0 not in shape.numeric or [row.cells[0] for row in body[:2]] == ["1", "2"]
    if names and len(names) == shape.width - 1 and labelled and has_points:
        return ["", *names]
    return names or [""] * max(len(row.cells) for row in body[:_SAMPLE] if shape.is_data(row))


def _is_codes(row: Row, below: Sequence[Row], wanted: Sequence[str]) -> bool:
    """Whether whole numbers, such as tickers, head columns of quite other numbers."""
    names = list(map(_heading, row.cells))
    if not all(name.isdigit() and len(name) > 2 for name in names):
        return False
    digits = [re.split(r"[.,]", _heading(cell)) for each in below for cell in each.cells]
    unlike = all(len(parts[0]) != len(name) for parts in digits for name in names)
    fractions = 2 * sum(len(parts) > 1 for parts in digits) > len(digits)
    return bool(set(names) & set(wanted)) or (len(names) > 1 and unlike and fractions)


def _first_of_data(rows: list[Row], shape: _Shape, wanted: Sequence[str]) -> int | None:
    first = None
    for i, row in enumerate(rows):
        if shape.is_data(row) and len(row.cells) >= min(shape.width, 2):
            if first is None and _is_codes(row, rows[i + 1 : i + _SAMPLE], wanted):
                continue
            first = i if first is None else first
            if shape.has_number(row):
                break
        elif any(DATE_HEADING.fullmatch(_heading(cell).lower()) for cell in row.cells):
            first = None  # that was a title with a date in it
    return first


def _last_of_data(rows: list[Row], shape: _Shape, first: int) -> int:
    def ends(row: Row) -> bool:
        return shape.has_number(row) and (shape.is_data(row) or shape.is_damaged_data(row))

    last = next((i for i in reversed(range(first, len(rows))) if ends(rows[i])), first)
    while last + 1 < len(rows) and shape.is_data(rows[last + 1]):
        last += 1
    return last


def find_table(rows: list[Row], origin: str, wanted: Sequence[str]) -> RawTable:
    shape = _Shape(rows)
    if not shape.numeric or (first := _first_of_data(rows, shape, wanted)) is None:
        raise InputError(f"{origin} has no column of numbers")
    top = max(first - _MOST_TITLES, 0)
    chosen = _choose_headings(rows[top:first], shape, wanted)
    headings = [] if chosen is None else rows[top + chosen].cells
    # A row under the headings that has a number is data, however damaged. Others are units.
    under = range(0 if chosen is None else top + chosen + 1, first)
    first = next(
        (i for i in under if shape.is_data(rows[i]) or (headings and shape.has_number(rows[i]))),
        first,
    )
    last = _last_of_data(rows, shape, first)
    body = [row for row in rows[first : last + 1] if row.cells != headings and not row.is_comment]

    names = _names(headings, body, shape)
    for row in body:
        if any(_kind(cell) == "number" for cell in row.cells[len(names) :]):
            raise InputError(
                f"{origin}, row {row.number}: {len(row.cells)} cells, where there should be "
                f"{len(names)}. If a number has a comma in it, it needs quotes"
            )
    columns = [
        [row.cells[j] if j < len(row.cells) else "" for row in body] for j in range(len(names))
    ]
    skipped = {
        "above the data": first - bool(headings),
        "of comments or repeated headings": last + 1 - first - len(body),
        f"below the data, from row {rows[min(last + 1, len(rows) - 1)].number}": len(rows)
        - last
        - 1,
    }
    notes = [
        f"skipped {counted(count, 'line')} {place}" for place, count in skipped.items() if count
    ]
    return RawTable(origin, names, columns, [row.number for row in body], notes)
