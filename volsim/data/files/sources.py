"""Read a file as a table. Its format is told from its bytes, not its name."""

import contextlib
import io
import itertools
import json
import lzma
import math
import re
import struct
import tempfile
import warnings
import zipfile
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from volsim.core.settings import SettingError
from volsim.data.files.blocks import Choose, choose_table
from volsim.data.files.delimited import read_grid
from volsim.data.files.objects import from_arrow, from_pandas
from volsim.data.files.rows import CellGrid, Numbers, TextRow
from volsim.data.files.text import chunks_of, encoding_of, read_text, unreadable
from volsim.data.notation import columns
from volsim.data.table import Data, RawTable, check_size, name_key
from volsim.errors import InputError, brief, suggest
from volsim.numerics import Floats

MAX_BYTES = 4 * 10**9
_MAX_BYTES_BY_CELL = 100 * 10**6  # of a workbook, a page or a matrix
_MAX_UNPACKED = 10**9  # of a workbook

_ZIP, _OLD_EXCEL, _PARQUET = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"
_STATA = re.compile(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01")
_HTML = re.compile(rb"\W*(?=<).*<(table|html|!doctype html)\b", re.IGNORECASE | re.DOTALL)
_BY_ARROW = {b"\x1f\x8b": "gzip", b"\x28\xb5\x2f\xfd": "zstd", b"\x04\x22\x4d\x18": "lz4"}
_BY_ARROW |= {b"BZh%d1AY" % level: "bz2" for level in range(1, 10)}
_DAMAGE = OSError, ValueError, EOFError, RuntimeError, zipfile.error, zlib.error, lzma.LZMAError
_HEADINGS, _OF_HEADINGS = b"volsim.headings", ("names", "levels", "labels")


def _first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4096)


def _unpacking(path: Path) -> Any:
    """A stream of a packed file's contents, or None for any other file, such as a workbook."""
    start = _first_bytes(path)
    if codec := next((x for mark, x in _BY_ARROW.items() if start.startswith(mark)), None):
        return pa.input_stream(pa.OSFile(str(path)), codec)
    if not start.startswith(_ZIP):
        return lzma.open(path) if start.startswith(b"\xfd7zXZ") else None
    if not zipfile.is_zipfile(path):
        raise ValueError("it is a damaged workbook or zip file")
    with zipfile.ZipFile(path) as archive:
        if {"[Content_Types].xml", "mimetype"} & set(names := archive.namelist()):
            return None
        names = [x for x in names if not (x.endswith(("/", ".DS_Store")) or "__MACOSX/" in x)]
        if len(names) != 1:
            raise ValueError(f"it holds {len(names)} files, {brief(names)}. Unpack the one to fit")
        return archive.open(names[0])


@contextlib.contextmanager
def _plain_file(origin: Path, most: int) -> Iterator[Path]:
    """The path of a file's unpacked contents, at most `most` bytes. Any copy is deleted after."""
    with contextlib.ExitStack() as stack:

        def copied(source: Any) -> Path:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="volsim-"))
            with source, (copy := Path(folder, "data")).open("wb") as file:
                while file.tell() <= most and (chunk := source.read(1 << 22)):
                    file.write(chunk)
            return copy

        try:
            path = origin if origin.is_file() else copied(origin.open("rb"))
            if packed := path.stat().st_size <= most and _unpacking(path):
                path = copied(packed)
        except _DAMAGE as error:
            raise unreadable(origin, error) from None
        if path.stat().st_size > most:
            verb = "unpacks to" if packed else "holds"
            raise InputError(f"{origin} {verb} more than the limit of {most // 10**6:,} MB")
        yield path


def _from_cells(lines: list[list[Any]], origin: str, data: Data, choose: Choose) -> RawTable:
    check_size(origin, len(lines) - 1, max(map(len, lines), default=0), by_cell=True)
    rows = [TextRow.of(i, list(map(columns.text_of, line))) for i, line in enumerate(lines, 1)]
    rows = [row._replace(width=len(row.cells)) for row in rows if row.cells]

    def columns_of(wanted: Numbers) -> list[columns.Cells]:
        own = [lines[number - 1] for number in wanted]
        return list(map(columns.column_of, itertools.zip_longest(*own, fillvalue="")))

    grid = CellGrid(np.array([x.number for x in rows]), rows, columns_of)
    return choose(grid, origin, data)


def _check_sheets(path: Path, origin: str) -> None:
    """Refuse too large a workbook. One stray cell far away could exhaust the reader's memory."""
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED:
            raise InputError(f"{origin} unpacks to over the limit of {_MAX_UNPACKED // 10**6} MB")
        for name in filter(re.compile(r"xl/worksheets/[^/]*\.xml").fullmatch, archive.namelist()):
            rows, letters, content = 0, b"", archive.read(name)
            for cell in re.finditer(rb'<c [^>]*?r="([A-Z]{1,3})(\d{1,9})"[^>]*(?<!/)>', content):
                rows, letters = max(rows, int(cell[2])), max(letters, cell[1].rjust(3, b"@"))
            width = sum((letter - 64) * 26**i for i, letter in enumerate(letters[::-1]))
            check_size(f"a sheet of {origin}", rows - 1, width, by_cell=True)


def _sheets(path: Path, origin: str, wanted: str | None, is_old: bool) -> dict[str, Any]:
    """The rows of the wanted sheet, or of every sheet. xlrd reads .xls, and calamine the rest."""
    import pandas as pd

    xlrd = {"engine": "xlrd", "engine_kwargs": {"logfile": io.StringIO()}}
    try:
        if not is_old:
            _check_sheets(path, origin)
        content = io.BytesIO(path.read_bytes())
        with pd.ExcelFile(content, **xlrd if is_old else {"engine": "calamine"}) as book:
            names = [x for x in book.sheet_names if wanted in (None, x)]
            names = names or [x for x in book.sheet_names if x.casefold() == str(wanted).casefold()]
            if not names and wanted is not None:
                hint = suggest(wanted, book.sheet_names)
                raise SettingError("sheet", f"is {brief(wanted)}, which {origin} lacks. {hint}")
            return dict(pd.read_excel(book, names, header=None, dtype=object, na_filter=False))
    except (InputError, SettingError):
        raise
    except Exception as error:  # xlrd raises errors of many kinds for a damaged file
        raise InputError(f"{origin} cannot be read as a workbook: {error}") from None


def _from_workbook(path: Path, origin: str, data: Data, is_old: bool, choose: Choose) -> RawTable:
    sheets, found = _sheets(path, origin, data.sheet, is_old), {}
    for name, frame in sheets.items():
        try:
            found[name] = _from_cells(frame.to_numpy().tolist(), origin, data, choose)
        except (InputError, SettingError):
            if sum(bool(each.size) for each in sheets.values()) == bool(frame.size):
                raise
    if not found:
        raise InputError(f"{origin} has no sheet with a column of numbers")

    def merit(name: str) -> tuple[int, int]:
        named = {*map(name_key, found[name].names)} & {*map(name_key, data.wanted)}
        return len(named), len(found[name].rows)

    name = max(found, key=merit)
    notes = [f'took the sheet "{name}" (data.sheet sets it)'] if len(sheets) > 1 else []
    return replace(found[name], notes=notes + found[name].notes)


def _from_html(text: str, origin: str, data: Data, choose: Choose) -> RawTable:
    """A page's tables are laid one under another, with their headings as ordinary rows."""
    import pandas as pd

    text = re.sub(r"(?i)</?t(head|body|foot)\b[^>]*>|<\?xml[^>]*>", "", text)
    text = re.sub(r"(?i)<(/?)th\b", r"<\1td", re.sub(r"(?i)<sup\b.{0,200}?</sup>", "", text))
    as_text: Any = {"keep_default_na": False, "converters": defaultdict(lambda: str)}
    try:
        frames = pd.read_html(io.StringIO(text), flavor="lxml", thousands=None, **as_text)
    except (ValueError, SyntaxError) as error:
        raise InputError(f"{origin} cannot be read as an HTML table: {error}") from None
    lines: list[list[Any]] = [row for x in frames for row in [*x.to_numpy().tolist(), [""]]]
    return _from_cells(lines, origin, data, choose)


def _from_text(path: Path, origin: str, data: Data, is_html: bool, choose: Choose) -> RawTable:
    chunks = chunks_of(path, origin, encoding := data.encoding or encoding_of(path))
    if is_html:
        table = _from_html(b"".join(chunks).decode(errors="replace"), origin, data, choose)
    else:
        table = choose(read_grid(chunks, origin, data.decimal), origin, data)
        pa.default_memory_pool().release_unused()
    if not (data.encoding or encoding.startswith("utf")):
        table.notes.insert(0, f"took the text as {encoding} (data.encoding sets it)")
    return table


def _from_parquet(path: Path, origin: str) -> RawTable:
    """Read a Parquet file, a column at a time if it is tall, so that only one is held twice."""
    import pyarrow.parquet as pq

    try:
        schema = pq.read_schema(path)
        texts = [x.name for x in schema if "string" in str(x.type) and not x.type.num_fields]
        with pq.ParquetFile(path, read_dictionary=texts) as file:
            check_size(origin, count := file.metadata.num_rows, file.metadata.num_columns)
            is_tall = count > 100 * len(schema) and len(set(schema.names)) == len(schema)
            column = (lambda j: file.read([schema.names[j]])[0]) if is_tall else file.read().column
            table = from_arrow(origin, schema, column, range(1, count + 1))
            own = json.loads((schema.metadata or {}).get(_HEADINGS, "{}"))
            return replace(table, **{key: own[key] for key in _OF_HEADINGS if key in own})
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"{origin} cannot be read as Parquet: {error}") from None
    finally:
        pa.default_memory_pool().release_unused()


def as_parquet(table: RawTable) -> bytes:
    """A file that reads back as this table, even if its headings are empty or have levels."""
    import pyarrow.parquet as pq

    def column(j: int) -> Any:
        if columns.is_typed(cells := table.columns[j], "M"):
            return pa.array(cells).cast(pa.timestamp("us", table.zones.get(j)))
        return pa.array(cells) if columns.is_typed(cells, "f") else cells.cast(pa.large_string())

    counts = Counter(table.names)
    names = [x if x and counts[x] == 1 else f"column_{j + 1}" for j, x in enumerate(table.names)]
    headings = json.dumps({key: list(getattr(table, key)) for key in _OF_HEADINGS})
    whole = pa.table(list(map(column, range(len(names)))), names, metadata={_HEADINGS: headings})
    plain = {"use_dictionary": False, "write_statistics": False}  # which is quicker
    pq.write_table(whole, content := pa.BufferOutputStream(), **plain)
    return bytes(content.getvalue())


def _from_stata(path: Path, origin: str) -> RawTable:
    import pandas as pd

    try:
        with warnings.catch_warnings(action="ignore"):
            table = pd.read_stata(path, compression=None)
    except (ValueError, LookupError, OSError, OverflowError, struct.error, StopIteration) as error:
        raise InputError(f"{origin} cannot be read as a Stata file: {error}") from None
    return from_pandas(origin, table, first=1)


def read_table(given: Path, data: Data, choose: Choose = choose_table) -> RawTable:
    with _plain_file(given, MAX_BYTES) as path:
        start, origin = _first_bytes(path), str(given)
        workbook = start.startswith((_ZIP, _OLD_EXCEL))
        typed = start.startswith(_PARQUET) or bool(_STATA.match(start))
        is_html = bool(_HTML.match(start.replace(b"\0", b"")))
        data.refuse(("encoding",) if workbook or typed else (), f"{origin} is not a text file")
        data.refuse(() if workbook else ("sheet",), f"{origin} is not a workbook")
        data.refuse(("table",) if typed else (), f"{origin} can hold only one table")
        if (workbook or is_html) and path.stat().st_size > _MAX_BYTES_BY_CELL:
            raise InputError(
                f"{origin} is larger than {_MAX_BYTES_BY_CELL // 10**6} MB, which is the limit for "
                "a workbook. Save it as Parquet or CSV"
            )
        if workbook:
            return _from_workbook(path, origin, data, start.startswith(_OLD_EXCEL), choose)
        if typed:
            return (_from_parquet if start.startswith(_PARQUET) else _from_stata)(path, origin)
        return _from_text(path, origin, data, is_html, choose)


def _is_numbers(row: TextRow) -> bool:
    has_number = any(map(columns.is_numeral, row.cells)) or all(map(columns.is_missing, row.cells))
    return has_number and not row.counts_from_zero and not row.is_comment


def read_matrix(path: Path) -> Floats:
    """Every number in the file. A first column with an empty heading holds row labels."""
    grid = read_grid([read_text(path, _MAX_BYTES_BY_CELL).encode()], str(path))
    if (top := next((i for i, x in enumerate(grid.rows) if _is_numbers(x)), None)) is None:
        raise InputError(f"{path} has no rows of numbers")
    headings, numbers = grid.rows[top - 1].cells if top else [], grid.numbers[top:]
    lines = zip(*map(columns.as_texts, grid.columns(numbers)), strict=True)
    body = list(map(TextRow.of, numbers.tolist(), map(list, lines)))
    try:
        mark = columns.decimal_mark(cell for row in body for cell in row.cells)
    except ValueError as error:
        advice = "Save the file with decimal points and no thousands separators"
        raise InputError(f"{path}: {error}. {advice}") from None
    width = max(len(headings), len(body[0].cells))
    numbered = not headings and width > 1 and body[0].cells == list(map(str, range(width)))
    if numbered and all(mark in cell for row in body[1:] for cell in row.cells):
        raise InputError(f"{path}, row 1: 0, 1, … could be headings or data. Name the columns")

    def number(row: TextRow, column: int) -> float:
        cell = row.cells[column] if column < len(row.cells) else ""
        value = columns.to_number(cell, mark)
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
