"""Split delimited text into cells, with Arrow's CSV reader.

Where there is a choice of delimiter, CleverCSV scores each by how alike the rows become, and by how
many cells then make sense (van den Burg, Nazábal and Sutton 2019). What is left here is that a
number can hold a comma or a space.
"""

import re
import statistics
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from volsim.data.files.rows import CellGrid, Numbers, TextRow, kind_of
from volsim.data.files.text import arrow_reader
from volsim.data.notation.columns import Cells, is_numeral, matches, tidy, to_number
from volsim.data.table import MAX_CELLS_BY_CELL, check_size
from volsim.errors import InputError, brief

_QUOTED = re.compile(r'"[^"]*"')
_SAMPLE = 50  # lines
_HALVES = re.compile(  # 1,5 or 1.234,5 or 1,234.5
    r"([-+]?(?:\d+|[1-9]\d{0,2}(?:\.\d{3})+)),(\d+|\d{3}\.\d+)([eE][-+]?\d+)?", re.ASCII
)
Chunks = Iterable[bytes]  # of UTF-8
_Run = tuple[Numbers, list[Cells]]  # rows that have the same number of cells, and their columns

_TEXT, _CODED, _LONG = pa.string(), pa.dictionary(pa.int32(), pa.string()), 50_000
_FIGURE = r"^[^\w#%]{0,3}\d([^ ]*|[\d\W]*)$"  # a number or a date, near enough
_NEAR = 200  # so many rows of data are looked at on each side of any other row


def _sniffed(sample: list[str], candidates: list[str]) -> str:
    """CleverCSV is shown each number as 0 and any other text as a, since it knows few spellings."""
    from clevercsv import Detector

    def masked(line: str) -> str:
        line = re.sub(r"[^\t;|]+", lambda x: "a" if kind_of(x[0]) == "date" else x[0], line[:2000])
        return re.sub(r"[^\t;|,]+", lambda x: "0" if is_numeral(x[0].strip()) else "a", line)

    found = Detector().detect("\n".join(map(masked, sample)), candidates)
    return str(found.delimiter) if found and found.delimiter else candidates[0]


def _has_spaces_between_numbers(line: str) -> bool:
    """Whether a line is like `2020-01-31 1,5 2,5`, which makes no sense split at its commas."""
    words = [word for word in line.split() if "," in word]
    if not any(all(to_number(word, mark) is not None for word in words) for mark in ".,"):
        return False
    odd = (x.split() for x in line.split(",") if kind_of(x) != "date" and not to_number(x, "."))
    return any(x[1:] and "text" not in map(kind_of, x[-2:]) for x in odd)


def _delimiter_of(text: str, origin: str, decimal: str | None) -> str:
    """The delimiter, or ";" if there is only one column."""
    if stated := re.match(r' *"?sep=([\t -~])"? *\n', text):
        return stated[1]
    lines = [_QUOTED.sub("_", line).strip(" ") for line in text.split("\n")]
    lines = [line for line in lines if line and not line.startswith(("# ", "% "))]
    rows = [line for line in lines if re.search(r"[\d_]", line)] or lines
    sample = rows[len(rows) // 5 :: len(rows) // _SAMPLE + 1]
    usual = [x for x in "\t;|, " if 2 * sum(x in line for line in sample) > len(sample)]
    marks = [each for each in usual if each != " "]
    if (found := _sniffed(sample, marks) if marks[1:] else (*usual, ";")[0]) not in ", ":
        return found
    is_one = 2 * sum(is_numeral(line) and line[-1] != "," for line in sample) > len(sample)
    first = next((i for i, x in enumerate(lines) if is_numeral(x) or x == sample[0]), 0)
    first = next((i for i, x in enumerate(lines[:first]) if re.search(r"\d,\d", x)), first)
    headings = lines[first - 1] if first else ""
    if found == "," and "," not in headings and all(map(_has_spaces_between_numbers, sample)):
        found = " "
    if not is_one or found in headings:
        return found
    if headings:
        return ";" if all(line.count(found) <= 1 for line in sample) else found
    halves = [_HALVES.fullmatch(line) for line in sample if found == "," and "," in line]
    if not halves or not all(halves) or decimal == ".":
        return found
    if decimal == "," or any(m and (m[1] == "-0" or re.match(r"0\d", m[2])) for m in halves):
        return ";"
    raise InputError(
        f"{origin}: {sample[0]} could be one number or two. Put a heading above each column, or "
        "set data.decimal"
    )


def _refuse_blank_cells(text: str, origin: str) -> None:
    """Refuse aligned columns with a blank cell inside a row, whose later cells would shift left."""
    lines = [x for x in map(str.rstrip, text.split("\n")) if x[-1:].isdigit() and "   " in x]
    rows = [(x, len(x.split())) for x in lines if x.lstrip()[0].isdigit()]
    counts = dict(sorted((len(line), count) for line, count in rows))  # the most for each length
    for line in (line for line, count in rows if count < counts[len(line)]):
        raise InputError(f"{origin}: the row {brief(line)} has a blank cell. Write NA in it")


def _parse(content: bytes, delimiter: str, types: list[Any], origin: str) -> Iterator[_Run]:
    """The rows of each width, counted from 0. Those that do not fit `types` are parsed again."""
    check_size(origin, 1, len(types))
    names, others = list(map(str, range(len(types)))), list[Any]()

    def set_aside(row: Any) -> str:
        others.append(row)
        return "skip"

    layout = {"ignore_empty_lines": False, "invalid_row_handler": set_aside}
    reading = csv.ReadOptions(column_names=names, use_threads=False, block_size=len(content) + 1)
    parsing = csv.ParseOptions(delimiter=delimiter, **layout)
    column_types = dict(zip(names, types, strict=True))
    converting = csv.ConvertOptions(column_types=column_types, check_utf8=False)
    table = csv.read_csv(arrow_reader(content), reading, parsing, converting).combine_chunks()
    columns = [each.chunk(0) if each.num_chunks else pa.array([], _TEXT) for each in table.columns]
    if b" " in content or (b"\t" in content and delimiter != "\t"):
        columns = list(map(_trimmed, columns))
    at = np.arange(len(table) + len(others), dtype=np.int32)
    yield np.delete(at, [row.number - 1 for row in others]) if others else at, columns
    for count in {row.actual_columns for row in others}:
        own = [row for row in others if row.actual_columns == count]
        lines = "".join(row.text + "\n" for row in own).encode()
        again = _parse(lines, delimiter, [_TEXT] * count, origin)
        yield np.array([row.number - 1 for row in own]), next(again)[1]


def _trimmed(cells: Cells) -> Cells:
    if cells.type == _TEXT:
        return pc.utf8_trim_whitespace(cells)
    return _trimmed(cells.dictionary).dictionary_encode().take(cells.indices)


def _ends_inside_quotes(content: bytes) -> bool:
    is_possible = any(line.count(b'"') % 2 for line in content[-20_000:].split(b"\n")[1:])
    return is_possible and content.count(b'"') % 2 == 1


def _has(cells: Cells, character: bytes) -> bool:
    """A quick test of whether any cell may have the character."""
    texts = cells if cells.type == _TEXT else cells.dictionary
    return character in bytes(texts.buffers()[2] or b"")


def _parts(chunks: Chunks, origin: str, decimal: str | None) -> Iterator[tuple[bytes, str]]:
    """The text as Arrow can read it, in parts that end outside any quoted cell."""
    delimiter, content = "", b""
    for text in filter(None, chunks):
        text = text if text.isascii() else tidy(text.decode(errors="replace")).encode()
        if not delimiter:
            delimiter = _delimiter_of(text[:1_000_000].decode(errors="ignore"), origin, decimal)
            text = re.sub(rb'\A"?sep=.*', b"", text)
        if delimiter == " ":
            _refuse_blank_cells(text.decode(), origin)
            text = re.sub(rb"(?m)^ | $", b"", re.sub(rb"[ \t]+", b" ", text))
        elif b" " in text and b' "' in text:  # a quotation mark counts only at a cell's start
            text = re.sub(rf'(?m)(^|{re.escape(delimiter)}) +"'.encode(), rb'\1"', text)
        content += text if text.endswith(b"\n") else text + b"\n"
        if not _ends_inside_quotes(content) or len(content) > 10 * len(text):
            yield content, delimiter
            content = b""
    yield from [(content, delimiter)] if content else ()


def _pieces(chunks: Chunks, origin: str, decimal: str | None) -> Iterator[_Run]:
    first, types = 1, list[Any]()
    for content, delimiter in _parts(chunks, origin, decimal):
        lines = (x.decode(errors="ignore") for x in content[-200_000:].rsplit(b"\n", 50)[1:] if x)
        widths = [1 + _QUOTED.sub("", line).count(delimiter) for line in lines]
        width = statistics.mode(widths[::-1] or [1])
        types = types if len(types) == width else [_TEXT] * width
        pieces = [(first + at, own) for at, own in _parse(content, delimiter, types, origin)]
        first += (count := sum(len(at) for at, _ in pieces))
        check_size(origin, first // 3, width)  # two lines in three may be empty
        mark = re.escape(delimiter)  # a cell that spans lines may have swallowed rows
        rows = rf"(\n.*){{30}}|\n(.*\d{mark} *)?-?[\d.]+(\n|{mark}|$)"
        for at, own in pieces if b'"' in content else ():
            for row in (x for y in own if _has(y, b"\n") for x in at[matches(y, rows)]):
                raise InputError(f"{origin}: row {row} has a quotation mark that is never closed")
        if count > _LONG and _CODED not in types:  # dates and names repeat in a long table
            types = [_CODED if 5 * len(x.unique()) < count else _TEXT for x in pieces[0][1]]
        yield from (each for each in pieces if len(each[0]))


def _unusual(columns: list[Cells]) -> tuple[Numbers, Numbers]:
    """The rows that might not be data, and the rows that are empty."""
    if columns[1:] and (last := columns[-1]).type == _TEXT:  # a quick look at how a cell begins
        left = np.flatnonzero(pc.or_(pc.less(last, "-."), pc.greater(last, ":")))
    else:
        left = np.arange(len(columns[0]))
    for cells in reversed(columns):
        left = left[~matches(cells.take(left), _FIGURE)] if len(left) > 20 else left
    empty = left
    for cells in columns:
        empty = empty[np.asarray(pc.equal(cells.take(empty), ""))] if len(empty) else empty
    comments = np.flatnonzero(matches(columns[0], "^#")) if _has(columns[0], b"#") else left
    return np.setdiff1d(np.union1d(left, comments), empty), empty


def _joined(parts: list[Cells]) -> Cells:
    if any(each.type == _CODED for each in parts):
        return pa.chunked_array([each.dictionary_encode() for each in parts]).combine_chunks()
    kind = _TEXT if sum(each.nbytes for each in parts) < 2**31 else pa.large_string()
    return pa.concat_arrays([each.cast(kind) for each in parts])


def _telling(numbers: Numbers, unusual: Numbers, empty: Numbers, width: int) -> Numbers:
    """The rows near the ends, near an unusual row or near an unusual gap. They show the layout."""
    after, lengths = np.unique(numbers.searchsorted(empty), return_counts=True)
    usual = np.median(lengths) if 2 * len(after) > len(numbers) else 0
    breaks = np.union1d(numbers.searchsorted(unusual), after[lengths > usual])
    near = int(np.clip(1000 * _NEAR // (width * (len(breaks) + 1)), 30, _NEAR))
    is_near = np.zeros(len(numbers), bool)
    for at in (0, *breaks.tolist(), len(numbers)):
        is_near[max(at - near, 0) : at + near] = True
    return numbers[is_near]


def read_grid(chunks: Chunks, origin: str, decimal: str | None = None) -> CellGrid:
    pieces = sorted(_pieces(chunks, origin, decimal), key=lambda piece: len(piece[1]))
    ends, parts = np.cumsum([0, *(len(at) for at, _ in pieces)]), [own for _, own in pieces]
    places = np.zeros(ends[-1] + 1, np.int32)  # of each row, when the pieces are laid end to end
    found = [(places[:0], places[:0])]
    for (at, own), start in zip(pieces, ends, strict=False):
        places[at] = np.arange(start, start + len(at), dtype=np.int32)
        found.append(tuple(at[each] for each in _unusual(own)))  # type: ignore[arg-type]
    unusual, empty = (np.concatenate(each).astype(np.int32) for each in zip(*found, strict=True))
    numbers = np.delete(np.arange(1, len(places), dtype=np.int32), empty - 1)
    width = len(parts[np.diff(ends).argmax()]) if parts else 1
    if len(shown := _telling(numbers, unusual, empty, width)) * width > MAX_CELLS_BY_CELL:
        raise InputError(
            f"{origin} has too many titles or empty lines among its rows. The limit is "
            f"{MAX_CELLS_BY_CELL:,} cells in the rows near them"
        )
    among, rows = ends.searchsorted(places[shown], "right") - 1, list[TextRow]()
    for i in np.unique(among):
        within = pa.array(places[at := shown[among == i]] - ends[i])
        lines = zip(*(cells.take(within).to_pylist() for cells in parts[i]), strict=True)
        rows += map(TextRow.of, at.tolist(), map(list, lines))

    def columns(wanted: Numbers) -> list[Cells]:
        low, high = int((at := places[wanted]).min()), int(at.max())
        first, last = ends.searchsorted([low, high], "right") - 1
        used, start = parts[first : last + 1], int(ends[first])
        is_a_run = high - low + 1 == len(at) and len(used[0]) == len(used[-1])
        whole = (
            _joined([x[j] if j < len(x) else pa.repeat("", len(x[0])) for x in used])
            for j in range(len(used[-1]))
        )
        return [x.slice(low - start, len(at)) if is_a_run else x.take(at - start) for x in whole]

    return CellGrid(numbers, sorted(rows), columns)
