"""Large plain CSV at the speed of Arrow's reader.

The first and last lines go through the usual reader, which finds the headings, the delimiter and
the kind of each column. Arrow then reads the rows between, a block at a time.
"""

import functools
import re
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from volsim.data.cells.columns import Cells, Coded, holds_numbers, mostly
from volsim.data.cells.dates import is_date
from volsim.data.cells.numbers import is_missing, looks_like_number, tidy
from volsim.data.cells.periods import UNIT
from volsim.data.files.blocks import split_tables
from volsim.data.files.delimited import delimiter_of, split_rows
from volsim.data.files.grid import find_table
from volsim.data.files.objects import coded
from volsim.data.series.date_columns import holds_dates
from volsim.data.series.values import mark_of
from volsim.data.settings import Data
from volsim.data.table import RawTable, check_size

_LINES, _LEAST_LINES, _SAMPLE_BYTES = 400, 30, 1 << 19  # limits on the sample from each end
_BLOCK = 1 << 24
_PLAIN = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
_TIME = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d(:\d\d(\.\d{1,6})?)?", re.ASCII)
_PADDED = re.compile(r"0\d+", re.ASCII)  # a code or a time, whose zeros matter


class NotPlain(Exception):
    """Says why the file must be read cell by cell."""


class _Plan(NamedTuple):
    sample: RawTable
    delimiter: str
    start: int  # the bytes that hold the rows of data
    stop: int


def _ends(path: Path) -> tuple[list[bytes], list[bytes]]:
    """The first lines and the last lines of a file."""
    with path.open("rb") as file:
        head, size = list[bytes](), 0
        while len(head) < (_LINES if size < _SAMPLE_BYTES else _LEAST_LINES) and size < _BLOCK:
            head.append(file.readline(_BLOCK))
            size += len(head[-1])
        file.seek(max(path.stat().st_size - size - len(head[-1]), size))
        tail = file.readlines()[1:]
    if len(tail) < _LEAST_LINES // 2 or any(b"\0" in x or b"\r" in x.rstrip(b"\r\n") for x in head):
        raise NotPlain("it is not many lines of UTF-8")
    return head, tail


def _plan(path: Path, origin: str, data: Data) -> _Plan:
    head, tail = _ends(path)
    try:
        text = b"".join(head + tail).decode("utf-8-sig").replace("\r\n", "\n")
        rows, delimiter = (
            split_rows(text, data.decimal),
            delimiter_of(text.split("\n"), data.decimal),
        )
        sample = find_table(rows, origin, data)
        numeric = [cells for cells in sample.columns if holds_numbers(cells, data.text_codes)]
        mark = data.decimal or mark_of(origin, numeric)
    except ValueError as error:
        raise NotPlain(f"its first and last lines do not make a plain table ({error})") from None
    if delimiter == " " or not delimiter.isascii():
        raise NotPlain("its columns are not separated by commas, semicolons or tabs")
    if data.encoding not in (None, "utf-8", "utf-8-sig", "ascii"):
        raise NotPlain("it is not in UTF-8")
    first, last = sample.rows[0], sample.rows[-1]
    if (
        data.table not in (None, "1")
        or split_tables(rows, data)[1:]
        or not first <= len(head) < last
    ):
        raise NotPlain("it has more than one table")
    start = sum(map(len, head[: first - 1]))
    footer = sum(map(len, tail[last - len(head) :]))
    notes = [note.partition(", from row")[0] for note in sample.notes]
    return _Plan(
        replace(sample, notes=notes, decimal=mark), delimiter, start, path.stat().st_size - footer
    )


def _numbers(texts: Any, mark: str) -> tuple[Any, Any]:
    """The cells that are plain numbers, and the text of the others. Each is null elsewhere."""
    import pyarrow as pa
    import pyarrow.compute as pc

    own = (
        texts
        if mark == "."
        else pc.replace_substring(pc.replace_substring(texts, ".", "_"), ",", ".")
    )
    try:
        return own.cast(pa.float64()), None
    except pa.ArrowInvalid:
        plain = pc.match_substring_regex(own := pc.utf8_trim_whitespace(own), _PLAIN)
        return pc.if_else(plain, own, None).cast(pa.float64()), pc.if_else(plain, None, texts)


class _Gatherer:
    """Collects one column's blocks, each in its most compact form."""

    def __init__(self, sample: Cells, mark: str, data: Data) -> None:
        self._is_dated, self._mark, self._codes = holds_dates(sample), mark, data.text_codes
        self._is_time = all(map(_TIME.fullmatch, sample))
        is_padded = any(map(_PADDED.fullmatch, sample))
        is_empty = all(not cell or is_missing(cell) for cell in sample)
        self._is_number = not is_padded and (is_empty or holds_numbers(sample, self._codes))
        self._is_number &= is_empty or mostly(sample, lambda x: x[-1].isdigit() or x in self._codes)
        self._values, self._texts = list[Any](), list[Any]()

    def add(self, texts: Any) -> None:
        import pyarrow as pa

        if self._is_time:
            self._values.append(texts.cast(pa.timestamp("us")))
            return
        if self._is_number:
            values, texts = _numbers(texts, self._mark)
            self._values.append(values)
        self._texts.append(None if texts is None else texts.dictionary_encode())

    def cells(self) -> Cells:
        import pyarrow as pa

        values = pa.chunked_array(self._values).to_numpy() if self._values else None
        sizes, kind = map(len, self._values or self._texts), pa.dictionary(pa.int32(), pa.string())
        blocks = [
            pa.nulls(n, kind) if x is None else x for x, n in zip(self._texts, sizes, strict=False)
        ]
        is_bare = all(x is None for x in self._texts)
        self._values, self._texts = [], []
        if values is not None and is_bare:
            return values.astype(UNIT, copy=False) if self._is_time else values
        own = coded(pa.chunked_array(blocks))
        if values is None:
            return own
        if all(not text or is_missing(text) for text in own.texts):
            return values
        if np.isnan(values).all():
            return own
        return Coded(np.where(np.isnan(values), own.codes, np.int32(-1)), own.texts, values)

    def is_regular(self, cells: Cells) -> bool:
        """Whether a column of dates or numbers is free of text that could be a title or heading."""
        if not isinstance(cells, Coded) or not (self._is_dated or self._is_number):
            return True
        others = (x for x in cells.texts if x and not is_missing(x) and x not in self._codes)
        return all(map(is_date if self._is_dated else looks_like_number, others))


def _blocks(path: Path, plan: _Plan, width: int) -> Any:
    import pyarrow as pa
    from pyarrow import csv

    names = list(map(str, range(width)))
    with pa.OSFile(str(path)) as file:
        yield from csv.open_csv(
            file.get_stream(plan.start, plan.stop - plan.start),
            csv.ReadOptions(column_names=names, block_size=_BLOCK),
            csv.ParseOptions(delimiter=plan.delimiter, ignore_empty_lines=False),
            csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
            ),
        )


def _width(path: Path, plan: _Plan) -> int:
    """The number of cells in the first row of data, counting empty ones at its end."""
    import csv

    with path.open("rb") as file:
        file.seek(plan.start)
        return len(
            next(
                csv.reader([tidy(file.readline().decode(), strip=False)], delimiter=plan.delimiter)
            )
        )


def read(path: Path, origin: str, data: Data, is_only_way: bool) -> RawTable:
    """Read a large CSV through Arrow, or raise `NotPlain`.

    Empty lines are dropped only if `is_only_way` says that the file is too large to read by cell.
    """
    import pyarrow as pa
    import pyarrow.compute as pc

    plan = _plan(path, origin, data)
    sample, width, count, blank = plan.sample, _width(path, plan), 0, list[Any]()
    if width < len(sample.names):
        raise NotPlain("its rows differ in length")
    gatherers = [_Gatherer(cells, sample.decimal or ".", data) for cells in sample.columns]
    try:
        for block in _blocks(path, plan, width):
            if any(extra.null_count < len(block) for extra in block.columns[len(gatherers) :]):
                raise NotPlain("some rows have more cells than there are headings")
            first, count = count, count + len(block)
            check_size(origin, count, width)
            if all(column.null_count for column in block.columns):
                is_blank = functools.reduce(pc.and_, map(pc.is_null, block.columns))
                blank.append(first + np.flatnonzero(is_blank.to_numpy(zero_copy_only=False)))
                block = block.filter(pc.invert(is_blank))
            for gatherer, column in zip(gatherers, block.columns, strict=False):
                gatherer.add(column)
    except pa.ArrowException as error:
        raise NotPlain(f"its rows are not all alike ({str(error)[:200]})") from None
    rows: Any = range(sample.rows[0], sample.rows[0] + count)
    if any(map(len, blank)):
        if not is_only_way:
            raise NotPlain("it has empty lines")
        rows = np.delete(np.arange(rows.start, rows.stop, dtype=np.int32), np.concatenate(blank))
    columns = [gatherer.cells() for gatherer in gatherers]
    pa.default_memory_pool().release_unused()
    if not (is_only_way or all(map(_Gatherer.is_regular, gatherers, columns))):
        raise NotPlain("it has text among its rows")
    return replace(sample, columns=columns, rows=rows)
