"""Find the table in rows of cells: its headings, and the rows of data under them."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from volsim.data.files.rows import CellGrid, TextRow, kind_of
from volsim.data.notation.columns import Cells, as_texts, column_of, distinct, matches
from volsim.data.notation.dates import dates_across, is_date
from volsim.data.notation.numbered_dates import DIGITS, are_numbered_dates
from volsim.data.table import DATE_HEADING, Data, RawTable, name_key, without_brackets
from volsim.errors import InputError, counted

_NO_HEADING = re.compile(r"\d[.,]\d|^[(\[].*[)\]]$|^\W+$")  # damaged data, or units
_ABOUT = re.compile(r"(pre)?units?|.*(source|release|notes?|frequency|updated|multiplier).*")
_CODE = re.compile(r"[A-Z][^a-z ]{2,}")
_CODE_KEY = re.compile(r"|.*(code|id|key|mnemonic|ticker|series)")
_TITLE = re.compile(r"(series)?(title|name)")
_SAMPLE = 200  # this many rows are sampled to see what each column holds
_MOST_TITLES = 200
_YEAR = re.compile(r"(1[6-9]|20)\d\d")
_WORDS = re.compile(r"[^\W\d]{4,}.*[^\W\d]{4}|(?i:total|mean|average|sum|source|note)")


class Headings(NamedTuple):
    row: int  # its place among the rows above the data
    names: list[str]
    levels: list[list[str]]  # each column's cells in all the rows of headings, if there are several


def _cells(row: TextRow) -> list[str]:
    names = [" ".join(cell.split()) for cell in row.cells]
    names[0] = names[0].removeprefix("# ")
    bare = list(map(without_brackets, names))
    return bare if all(a != b for a, b in zip(names, bare, strict=True) if a) else names


def _choose(above: list[TextRow], numbered: list[bool], width: int, wanted: list[str]) -> int:
    """The row that names the wanted columns, or else the one that looks most like headings."""
    keys = [name_key(row.cells[0]).rstrip(":") for row in above]

    def merit(i: int) -> tuple[int, ...]:
        names = list(map(name_key, texts := above[i].cells))
        named = sum(name_key(name) in names for name in wanted)
        is_about = _ABOUT.fullmatch(keys[i]) or (len(texts) == 2 and is_date(texts[1]))
        is_title = width == 2 and _TITLE.fullmatch(keys[i]) and not DATE_HEADING.fullmatch(keys[-1])
        # Codes name the series if lines of keys and values follow them, and no headings do.
        is_code = len(texts) > 1 and all(map(_CODE.fullmatch, filter(None, texts[1:])))
        is_code &= bool(_CODE_KEY.fullmatch(keys[i])) and any(map(_ABOUT.fullmatch, keys[i + 1 :]))
        is_code &= not DATE_HEADING.fullmatch(keys[-1])
        words = not (numbered[i] or any(_NO_HEADING.search(x.replace(" ", "")) for x in texts))
        dated = any(map(DATE_HEADING.fullmatch, names))
        fits = len(names) == width, words, not is_about
        return named, min(len({*names}), width), bool(is_title), is_code, *fits, dated, i

    return max(range(len(above)), key=merit)


def _spread(row: TextRow, width: int, first: int) -> list[str]:
    """A row of headings, with each merged cell copied into the empty cells to its right."""
    cells = (_cells(row) + [""] * width)[:width]
    for j in range(2, width) if any(cells[1 : max(first, 1) + 1]) else ():
        cells[j] = cells[j] or cells[j - 1]
    return cells


def _stack(above: list[TextRow], numbered: list[bool], chosen: int) -> list[int]:
    """The chosen row, and those that adjoin it, nearest first."""
    found = [chosen]
    for step in (1, -1):
        i = chosen + step
        while 0 <= i < len(above) and abs(above[i].number - above[i - step].number) == 1:
            if len(above[i].cells) < 2 or numbered[i] or above[i].is_comment:
                break
            found.append(i)
            i += step
    return sorted(found, key=lambda i: abs(i - chosen))


def find_headings(
    above: list[TextRow], numbered: list[bool], width: int, numeric: list[int], wanted: list[str]
) -> Headings | None:
    """The headings in the rows above the data, or None if there are none.

    `numbered` says which of the rows have numbers in the `numeric` columns. Where one row does not
    tell those columns apart, a name joins as many rows as it takes.
    """
    if not above or len(above[chosen := _choose(above, numbered, width, wanted)].cells) < width - 1:
        return None
    marked = [i for i, row in enumerate(above) if row.cells[0] in ("#", "%")]
    if chosen in marked and (marked[1:] or len(above[chosen].cells) != width):
        # These are the words of comments, split at their spaces. Only the last could be headings.
        if len(above[-1].cells) != width + 1 or marked[-1] != len(above) - 1:
            return None
        return Headings(len(above) - 1, [x.rstrip(",") for x in _cells(above[-1])[1:]], [])
    names, (_, *others) = _cells(above[chosen]), _stack(above, numbered, chosen)
    if not others:
        return Headings(chosen, names, [])
    size = max(len(above[i].cells) for i in (chosen, *others))
    rows = {i: _spread(above[i], size, numeric[0]) for i in (chosen, *others)}
    rows[max(rows)] = (_cells(above[max(rows)]) + [""] * size)[:size]  # the lowest merges nothing

    def joined(used: list[int]) -> list[str]:
        columns = zip(*(rows[i] for i in sorted(used)), strict=True)
        return [" ".join(filter(None, own)) for own in columns]

    def distinct(used: list[int]) -> int:
        return len({name for j, name in enumerate(joined(used)) if j in numeric} - {""})

    used = [chosen]
    for i in others:
        used += [i] * (distinct([*used, i]) > distinct(used))
    levels = [list(filter(None, own)) for own in zip(*(rows[i] for i in sorted(rows)), strict=True)]
    if used[1:]:
        pairs = enumerate(zip(joined(used), levels, strict=True))
        names = [whole if j in numeric else "".join(own[-1:]) for j, (whole, own) in pairs]
    return Headings(chosen, names, levels)


class RowShape:
    """What the rows of data look like, judged by a sample of the file's last three quarters."""

    def __init__(self, rows: Sequence[TextRow], data: Data) -> None:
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
            dated = [j for j, x in enumerate(columns) if x and are_numbered_dates(column_of(x))][:1]
        self.date = dated[0] if dated else None
        are_numbers = (seen["number"] > seen["text"] + seen["date"] for seen in kinds)
        self.numeric = [j for j, is_so in enumerate(are_numbers) if is_so and j not in dated]

    def _kind(self, cell: str) -> str:
        return kind_of(cell, self._codes)

    def _numeric_cells(self, row: TextRow) -> list[str]:
        return [row.cells[j] for j in self.numeric if j < len(row.cells)]

    def has_number(self, row: TextRow) -> bool:
        own = self._numeric_cells(row)
        some = any(self._kind(cell) == "number" or re.search(r"\d[.,]\d+$", cell) for cell in own)
        return some and not row.is_comment

    def date_of(self, row: TextRow) -> str:
        return row.cells[self.date] if self.date is not None and self.date < len(row.cells) else ""

    def is_data(self, row: TextRow) -> bool:
        if self.date is not None:
            cell = self.date_of(row)
            is_year = bool(_YEAR.fullmatch(cell)) and self.has_number(row)
            is_year |= self._has_numbered_dates and bool(DIGITS.fullmatch(cell))
            return is_date(cell, self._has_numbered_dates) or is_year
        kinds = set(map(self._kind, self._numeric_cells(row)))
        return bool(kinds) and kinds <= {"number", "missing"} and not row.counts_from_zero

    def is_damaged_data(self, row: TextRow) -> bool:
        """Whether a row is data with a fault in it, as opposed to a total or a footnote."""
        if self.date is None:
            is_label = self._kind(row.cells[0]) == "text" and not _YEAR.match(row.cells[0])
            return self.has_number(row) and not is_label
        has_digits = re.search(r"\d\d", self.date_of(row))
        return self.has_number(row) and bool(has_digits) and not _WORDS.match(row.cells[0])

    def is_codes(self, row: TextRow, below: Sequence[TextRow]) -> bool:
        """Whether a row under the headings holds codes that describe the series, and not data.

        Such a row has words in place of a date, or else no date and whole numbers above fractions.
        """
        if self.date is None:
            return 0 in self.numeric and row.cells[0].endswith(":") and row.cells[0] != ":"
        if self._kind(cell := self.date_of(row)) != "missing":
            return not re.search(r"\d\d", cell)
        whole, *later = (all(map(str.isdigit, self._numeric_cells(x))) for x in (row, *below))
        return whole and not any(later)


def _names(headings: list[str], body: Sequence[TextRow], shape: RowShape) -> list[str]:
    # R writes no heading over its row names. Whole numbers may be decimals split at their commas.
    has_points = any(re.search(r"\d\.\d", cell) for row in body[:_SAMPLE] for cell in row.cells)
    labelled = 0 not in shape.numeric or [row.cells[0] for row in body[:2]] == ["1", "2"]
    if headings:
        labelled &= not (shape.date == 0 and DATE_HEADING.fullmatch(headings[0].lower()))
        is_short = len(headings) == shape.width - 1 and labelled and has_points
        return ["", *headings] if is_short else headings
    room = max(row.width for row in body[:_SAMPLE] if shape.is_data(row))
    return [""] * min(room, max(len(row.cells) for row in body if shape.is_data(row)))


def _is_tickers(row: TextRow, below: Sequence[TextRow], wanted: Sequence[str]) -> bool:
    """Whether whole numbers, such as tickers, head columns of quite other numbers."""
    names = row.cells
    if not all(name.isdigit() and len(name) > 2 for name in names):
        return False
    digits = [re.split(r"[.,]", cell) for each in below for cell in each.cells]
    unlike = all(len(parts[0]) != len(name) for parts in digits for name in names)
    fractions = 2 * sum(len(parts) > 1 for parts in digits) > len(digits)
    return bool(set(names) & set(wanted)) or (len(names) > 1 and unlike and fractions)


def _is_span(row: TextRow, shape: RowShape) -> bool:
    """Whether a row only gives the first and the last year of a wider table."""
    return len(row.cells) == 2 < shape.width - 1 and all(map(_YEAR.fullmatch, row.cells))


def _first_of_data(rows: list[TextRow], shape: RowShape, wanted: Sequence[str]) -> int | None:
    first = None
    for i, row in enumerate(rows):
        if shape.is_data(row) and len(row.cells) >= min(shape.width, 2):
            below = rows[i + 1 : i + _SAMPLE]
            if first is None and (_is_span(row, shape) or _is_tickers(row, below, wanted)):
                continue
            first = i if first is None else first
            if shape.has_number(row) and (shape.date is not None or len(row.cells) >= shape.width):
                break
        elif any(DATE_HEADING.fullmatch(cell.lower()) for cell in row.cells) or (
            shape.date is None and len(row.cells) >= shape.width and not shape.has_number(row)
        ):
            first = None  # these are headings, and that was a title with a date or a number in it
    return first


def _last_of_data(rows: list[TextRow], shape: RowShape, first: int) -> int:
    def ends(row: TextRow) -> bool:
        return shape.has_number(row) and (shape.is_data(row) or shape.is_damaged_data(row))

    last = next((i for i in reversed(range(first, len(rows))) if ends(rows[i])), first)
    while last + 1 < len(rows) and shape.is_data(rows[last + 1]):
        last += 1
    return last


def _row_of_dates(rows: list[TextRow], shape: RowShape) -> int | None:
    """The index of a row of headings that are dates, above rows that are not, or None."""
    for i, row in enumerate(rows[: min(_MOST_TITLES, len(rows) - 1)]):
        if len(row.cells) >= max(shape.width - 1, 3) and (dates := dates_across(row.cells)):
            below = [x.cells[j] for x in rows[i + 1 : i + 4] for j in dates if j < len(x.cells)]
            if 2 * sum(kind_of(cell) == "date" for cell in below) <= len(below):
                return i
        if shape.date is not None and shape.is_data(row):
            return None
    return None


def _are_words(columns: list[Cells], at: int | None, headings: list[str]) -> Any:
    """Which rows are the headings again, or totals with words in place of their dates."""
    if at is not None and not isinstance(columns[at], np.ndarray):
        name = "".join(headings[at : at + 1]).replace("\\", "") or "total"
        return matches(columns[at], rf"^(\Q{name}\E$|(?i:total|mean|average|sum)\b)")
    same = np.full(len(columns[0]), len(headings) > 1 and kind_of(headings[-1]) == "number")
    for cells, name in zip(columns if same.any() else (), headings, strict=False):
        codes, values = distinct(cells)
        same &= np.array([text == name for text in as_texts(values)])[codes]
    return same


def find_table(grid: CellGrid, rows: list[TextRow], origin: str, data: Data) -> RawTable:
    """The table in these of the grid's rows."""
    shape = RowShape(rows, data)
    top = _row_of_dates(rows, shape) if shape.date is None or data.layout == "rows" else None
    if top is not None:
        shape = RowShape(rows[top + 1 :], data)
    start = 0 if top is None else top + 1
    if not shape.numeric or (first := _first_of_data(rows[start:], shape, data.wanted)) is None:
        raise InputError(f"{origin} has no column of numbers")
    first += start
    above = rows[(top := max(first - _MOST_TITLES, 0) if top is None else top) : start or first]
    numbered = list(map(shape.has_number, above))
    found = find_headings(above, numbered, shape.width, shape.numeric, data.wanted)
    headings, under = (above[found.row].cells, top + found.row + 1) if found else ([], 0)

    # A row under the headings that has a number is data, however damaged, unless it has codes.
    def begins(i: int) -> bool:
        if shape.is_data(row := rows[i]):
            return not _is_span(row, shape)
        return bool(found) and shape.has_number(row) and not shape.is_codes(row, rows[first:][:5])

    first = next(filter(begins, range(under, first)), first)
    codes = [row for row in rows[under:first] if found and shape.has_number(row)]
    last = _last_of_data(rows, shape, first)
    outside = rows[:first] + rows[last + 1 :]
    titles = {x.wording for x in outside if not shape.has_number(x) and not shape.is_data(x)}

    def is_aside(row: TextRow) -> bool:
        if row.cells == headings or row.is_comment or row.wording in titles:
            return True
        may_be = row.is_footnote or shape.date is not None
        return may_be and not shape.has_number(row) and not shape.is_data(row)

    aside = {row.number for row in rows[first : last + 1] if is_aside(row)}
    start, stop = grid.places([rows[first].number, rows[last].number + 1]).tolist()
    numbers = grid.numbers[start:stop]
    numbers = np.delete(numbers, grid.places(sorted(aside)) - start) if aside else numbers
    if not len(numbers):
        raise InputError(f"{origin} has no column of numbers")
    columns = grid.columns(numbers)
    if (words := _are_words(columns, shape.date, headings)).any() and not words.all():
        columns = grid.columns(numbers := numbers[~words])
    body = [row for row in rows[first : last + 1] if row.number not in aside]
    names = _names(found.names if found else [], body, shape)
    for j in reversed(range(len(names), len(columns))):
        codes_of_rows, values = distinct(columns[j])
        if "number" in (kinds := list(map(kind_of, as_texts(values)))):
            row = numbers[np.argmax(codes_of_rows == kinds.index("number"))]
            raise InputError(
                f"{origin}, row {row}: {j + 1} cells, where there should be {len(names)}. If a "
                "number has a comma or a space in it, it needs quotes"
            )
    columns += [column_of([""] * len(numbers)) for _ in names[len(columns) :]]
    below = rows[last + 1 :]
    skipped = {
        "above the data": first - bool(headings) - len(codes),
        "of codes under the headings": len(codes),
        "of comments, totals or repeated headings": stop - start - len(numbers),
        f"below the data, from row {below and below[0].number}": len(below),
    }
    notes = [f"skipped {counted(n, 'line')} {place}" for place, n in skipped.items() if n]
    levels = found.levels[: len(names)] if found and names == found.names else ()
    return RawTable(origin, names, columns[: len(names)], numbers, notes, levels=levels)
