"""Find the table in rows of cells: its headings, and the rows of data under them."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

from volsim.data.cells.dates import is_date
from volsim.data.cells.numbers import is_missing, looks_like_number
from volsim.data.cells.periods import DECIMAL_YEAR
from volsim.data.files.delimited import Row
from volsim.data.files.headings import find_headings, heading
from volsim.data.series.date_columns import are_numbered_dates
from volsim.data.series.layouts import dates_across
from volsim.data.settings import Data
from volsim.data.table import DATE_HEADING, RawTable
from volsim.errors import InputError, counted

_SAMPLE = 200  # this many rows are sampled to see what each column holds
_MOST_TITLES = 200
_YEAR = re.compile(r"(1[6-9]|20)\d\d")
_WORDS = re.compile(r"[^\W\d]{4,}.*[^\W\d]{4}|(?i:total|mean|average|sum|source|note)")


def kind_of_cell(cell: Any, codes: Collection[str] = ()) -> str:
    if not isinstance(cell, str):
        return "number"
    if not cell or cell in codes or is_missing(cell):
        return "missing"
    return "date" if is_date(cell) else "number" if looks_like_number(cell) else "text"


class Shape:
    """What the rows of data look like, judged by a sample of the file's last three quarters."""

    def __init__(self, rows: Sequence[Row], data: Data) -> None:
        self._codes, later = data.text_codes, rows[len(rows) // 4 :]
        sample = [row.cells for row in later[:: max(1, len(later) // _SAMPLE)]]
        sample = [cells for cells in sample if "number" in map(self._kind, cells)]
        self.width = Counter(map(len, sample)).most_common(1)[0][0] if sample else 0
        sample = sample[:: 1 + len(sample) * self.width // 50_000]
        kinds = [
            Counter(self._kind(cells[j]) for cells in sample if j < len(cells))
            for j in range(max(map(len, sample), default=0))
        ]
        dated = [j for j, seen in enumerate(kinds) if 2 * seen["date"] > len(sample)]
        self._has_numbered_dates = not dated and self.width > 1
        if self._has_numbered_dates:
            whole = [row.cells for row in later[:_SAMPLE] if len(row.cells) == self.width]
            whole = [cells for cells in whole if "number" in map(self._kind, cells)]
            columns = ([cells[j] for cells in whole] for j in range(min(self.width - 1, 4)))
            dated = [j for j, x in enumerate(columns) if x and are_numbered_dates(x)][:1]
        self.date = dated[0] if dated else None
        self.numeric = [
            j
            for j, seen in enumerate(kinds)
            if seen["number"] > seen["text"] + seen["date"] and j not in dated
        ]

    def _kind(self, cell: Any) -> str:
        return kind_of_cell(cell, self._codes)

    def _numeric_cells(self, row: Row) -> list[Any]:
        return [row.cells[j] for j in self.numeric if j < len(row.cells)]

    def has_number(self, row: Row) -> bool:
        own = self._numeric_cells(row)
        some = any(self._kind(cell) == "number" or re.search(r"\d[.,]\d+$", cell) for cell in own)
        return some and not row.is_comment

    def _date_cell(self, row: Row) -> str:
        return (
            heading(row.cells[self.date])
            if self.date is not None and self.date < len(row.cells)
            else ""
        )

    def is_data(self, row: Row) -> bool:
        if self.date is not None:
            cell = self._date_cell(row)
            is_year = bool(_YEAR.fullmatch(cell)) and self.has_number(row)
            is_year |= self._has_numbered_dates and bool(DECIMAL_YEAR.fullmatch(cell))
            return is_date(cell, self._has_numbered_dates) or is_year
        kinds = set(map(self._kind, self._numeric_cells(row)))
        return bool(kinds) and kinds <= {"number", "missing"} and not row.counts_from_zero

    def is_damaged_data(self, row: Row) -> bool:
        """Whether a row is data with a fault in it, as opposed to a total or a footnote."""
        if self.date is None:
            return self.has_number(row) and self._kind(row.cells[0]) != "text"
        has_digits = re.search(r"\d\d", self._date_cell(row))
        return self.has_number(row) and bool(has_digits) and not _WORDS.match(str(row.cells[0]))

    def is_codes(self, row: Row, below: Sequence[Row]) -> bool:
        """Whether a row under the headings holds codes that describe the series, and not data.

        Such a row has words in place of a date, or else no date and whole numbers above fractions.
        """
        if self.date is None:
            return (
                0 in self.numeric and self._kind(row.cells[0]) == "text" and row.cells[0][-1] == ":"
            )
        if cell := self._date_cell(row):
            return not re.search(r"\d\d", cell)
        whole, *later = (
            all(heading(x).isdigit() for x in self._numeric_cells(y)) for y in (row, *below)
        )
        return whole and not any(later)


def _names(headings: list[str], body: Sequence[Row], shape: Shape) -> list[str]:
    # R writes no heading over its row names. Whole numbers may be decimals split at their commas.
    has_points = any(
        re.search(r"\d\.\d", str(cell)) for row in body[:_SAMPLE] for cell in row.cells
    )
    labelled = 0 not in shape.numeric or [row.cells[0] for row in body[:2]] == ["1", "2"]
    if headings and len(headings) == shape.width - 1 and labelled and has_points:
        return ["", *headings]
    if headings:
        return headings
    room = max(row.width or len(row.cells) for row in body[:_SAMPLE] if shape.is_data(row))
    return [""] * min(room, max(len(row.cells) for row in body if shape.is_data(row)))


def _is_tickers(row: Row, below: Sequence[Row], wanted: Sequence[str]) -> bool:
    """Whether whole numbers, such as tickers, head columns of quite other numbers."""
    names = list(map(heading, row.cells))
    if not all(name.isdigit() and len(name) > 2 for name in names):
        return False
    digits = [re.split(r"[.,]", heading(cell)) for each in below for cell in each.cells]
    unlike = all(len(parts[0]) != len(name) for parts in digits for name in names)
    fractions = 2 * sum(len(parts) > 1 for parts in digits) > len(digits)
    return bool(set(names) & set(wanted)) or (len(names) > 1 and unlike and fractions)


def _is_span(row: Row, shape: Shape) -> bool:
    """Whether a row only gives the first and the last year of a wider table."""
    return len(row.cells) == 2 < shape.width - 1 and all(
        _YEAR.fullmatch(heading(x)) for x in row.cells
    )


def _first_of_data(rows: list[Row], shape: Shape, wanted: Sequence[str]) -> int | None:
    first = None
    for i, row in enumerate(rows):
        if shape.is_data(row) and len(row.cells) >= min(shape.width, 2):
            if first is None and _is_span(row, shape):
                continue
            if first is None and _is_tickers(row, rows[i + 1 : i + _SAMPLE], wanted):
                continue
            first = i if first is None else first
            if shape.has_number(row):
                break
        elif any(DATE_HEADING.fullmatch(heading(cell).lower()) for cell in row.cells):
            first = None  # that was a title with a date in it
    return first


def _last_of_data(rows: list[Row], shape: Shape, first: int) -> int:
    def ends(row: Row) -> bool:
        return shape.has_number(row) and (shape.is_data(row) or shape.is_damaged_data(row))

    last = next((i for i in reversed(range(first, len(rows))) if ends(rows[i])), first)
    while last + 1 < len(rows) and shape.is_data(rows[last + 1]):
        last += 1
    return last


def wording(row: Row) -> tuple[Any, ...]:
    """A key for a row that is the same for a title on each page, whatever its page number."""
    is_title = len(row.cells) == 1 and re.search(r"[^\W\d]{3}", str(row.cells[0]))
    return (re.sub(r"\d+", "#", row.cells[0]),) if is_title else tuple(row.cells)


def _row_of_dates(rows: list[Row], shape: Shape) -> int | None:
    """The index of a row of headings that are dates, above rows that are not, or None."""
    for i, row in enumerate(rows[: min(_MOST_TITLES, len(rows) - 1)]):
        if len(row.cells) >= max(shape.width - 1, 3) and (
            dates := dates_across(list(map(heading, row.cells)))
        ):
            below = [x.cells[j] for x in rows[i + 1 : i + 4] for j in dates if j < len(x.cells)]
            if 2 * sum(kind_of_cell(cell) == "date" for cell in below) <= len(below):
                return i
        if shape.date is not None and shape.is_data(row):
            return None
    return None


def find_table(rows: list[Row], origin: str, data: Data) -> RawTable:
    shape = Shape(rows, data)
    top = _row_of_dates(rows, shape) if shape.date is None or data.layout == "rows" else None
    if top is not None:
        shape = Shape(rows[top + 1 :], data)
    start = 0 if top is None else top + 1
    if not shape.numeric or (first := _first_of_data(rows[start:], shape, data.wanted)) is None:
        raise InputError(f"{origin} has no column of numbers")
    first += start
    above = rows[(top := max(first - _MOST_TITLES, 0) if top is None else top) : start or first]
    found = find_headings(
        above, list(map(shape.has_number, above)), shape.width, shape.numeric, data.wanted
    )
    headings, under = (above[found.row].cells, top + found.row + 1) if found else ([], 0)

    # A row under the headings that has a number is data, however damaged, unless it has codes.
    def begins(i: int) -> bool:
        if shape.is_data(row := rows[i]):
            return not _is_span(row, shape)
        return bool(found) and shape.has_number(row) and not shape.is_codes(row, rows[first:][:5])

    first = next(filter(begins, range(under, first)), first)
    codes = [row for row in rows[under:first] if found and shape.has_number(row)]
    last = _last_of_data(rows, shape, first)
    titles = {
        wording(row) for row in rows[:first] if not shape.has_number(row) and not shape.is_data(row)
    }
    body = [
        row
        for row in rows[first : last + 1]
        if row.cells != headings and not row.is_comment and not (titles and wording(row) in titles)
    ]

    names = _names(found.names if found else [], body, shape)
    for row in body:
        if any(kind_of_cell(cell) == "number" for cell in row.cells[len(names) :]):
            raise InputError(
                f"{origin}, row {row.number}: {len(row.cells)} cells, where there should be "
                f"{len(names)}. If a number has a comma in it, it needs quotes"
            )
    columns = [
        [row.cells[j] if j < len(row.cells) else "" for row in body] for j in range(len(names))
    ]
    skipped = {
        "above the data": first - bool(headings) - len(codes),
        "of codes under the headings": len(codes),
        "of comments or repeated headings": last + 1 - first - len(body),
        f"below the data, from row {rows[min(last + 1, len(rows) - 1)].number}": len(rows)
        - last
        - 1,
    }
    notes = [
        f"skipped {counted(count, 'line')} {place}" for place, count in skipped.items() if count
    ]
    levels = found.levels[: len(names)] if found and names == found.names else ()
    return RawTable(origin, names, columns, [row.number for row in body], notes, levels=levels)
