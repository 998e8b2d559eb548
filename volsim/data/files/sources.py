"""Read a file as a table. Its format is told from its bytes, not its name."""

import json
import re
import struct
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

from volsim.data.cells.columns import is_typed
from volsim.data.files import columnar
from volsim.data.files.blocks import choose_table
from volsim.data.files.delimited import split_rows
from volsim.data.files.objects import from_arrow, from_pandas
from volsim.data.files.packing import ZIP, first_bytes, plain_file
from volsim.data.files.text import code_page, decode
from volsim.data.files.workbooks import from_workbook
from volsim.data.settings import Data
from volsim.data.table import RawTable, check_size
from volsim.errors import InputError

MAX_BYTES = 4 * 10**9

_MAX_BYTES_BY_CELL = 100 * 10**6
_COLUMNAR_FROM = 10**6  # bytes
_OLD_EXCEL, _PARQUET = b"\xd0\xcf\x11\xe0", b"PAR1"
_HEADINGS, _OF_HEADINGS = b"volsim.headings", ("names", "levels", "labels")
_STATA = re.compile(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01")


def _by_cell(path: Path, origin: str, why: str) -> bytes:
    if path.stat().st_size > _MAX_BYTES_BY_CELL:
        raise InputError(
            f"{origin} is larger than {_MAX_BYTES_BY_CELL // 10**6} MB, which is the limit {why}. "
            "Save it as Parquet, or as plain CSV in UTF-8 with one table"
        )
    return path.read_bytes()


def _from_text(path: Path, origin: str, data: Data) -> RawTable:
    why = ""
    if (size := path.stat().st_size) >= _COLUMNAR_FROM:
        try:
            return columnar.read(path, origin, data, size > _MAX_BYTES_BY_CELL)
        except columnar.NotPlain as reason:
            why = f"since {reason}"
    content = _by_cell(path, origin, why)
    guess = None if data.encoding else code_page(content, data.wanted)
    text = decode(content, origin, data.encoding or guess)
    check_size(origin, text.count("\n") // 3, 1, by_cell=True)  # every other line may be empty
    try:
        rows = split_rows(text, data.decimal)
    except ValueError as error:
        hint = ", or set data.decimal" * ("one number or two" in str(error))
        raise InputError(f"{origin}: {error}{hint}") from None
    check_size(origin, len(rows) - 1, len(rows[len(rows) // 2].cells) if rows else 0, by_cell=True)
    table = choose_table(rows, origin, data)
    note = f"took the text as {guess} (data.encoding sets it)"
    return replace(table, notes=[note, *table.notes]) if guess else table


def _from_parquet(path: Path, origin: str) -> RawTable:
    """Read a Parquet file, a column at a time if it is tall, so that only one is held twice."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        schema = pq.read_schema(path)
        texts = [
            field.name
            for field in schema
            if "string" in str(field.type) and not field.type.num_fields
        ]
        with pq.ParquetFile(path, read_dictionary=texts) as file:
            check_size(origin, count := file.metadata.num_rows, file.metadata.num_columns)
            is_tall = count > 100 * len(schema) and len(set(schema.names)) == len(schema)
            column = (
                (lambda j: file.read([schema.names[j]]).column(0))
                if is_tall
                else file.read().column
            )
            table = from_arrow(origin, schema, column, range(1, count + 1))
            own = json.loads((schema.metadata or {}).get(_HEADINGS, "{}"))
            return replace(table, **{key: own[key] for key in _OF_HEADINGS if key in own})
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"{origin} cannot be read as Parquet: {error}") from None
    finally:
        pa.default_memory_pool().release_unused()


def as_parquet(table: RawTable) -> bytes:
    """A file that reads back as this table, even if its headings are empty or have levels."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    def column(j: int) -> Any:
        if is_typed(cells := table.columns[j], "M"):
            return pa.array(cells).cast(pa.timestamp("us", table.zones.get(j)))
        if is_typed(cells, "f"):
            return pa.array(cells)
        return pa.array([x if isinstance(x, str) else repr(x) for x in cells[:]], pa.string())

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
    return from_pandas(origin, table, first_row=1)


def read_table(given: Path, data: Data) -> RawTable:
    with plain_file(given, MAX_BYTES) as path:
        start, origin = first_bytes(path), str(given)
        workbook = start.startswith((ZIP, _OLD_EXCEL))
        typed = start.startswith(_PARQUET) or bool(_STATA.match(start))
        data.refuse(("encoding",) * (workbook or typed), f"{origin} is not a text file")
        data.refuse(("sheet",) * (not workbook), f"{origin} is not a workbook")
        data.refuse(("table",) * typed, f"{origin} can hold only one table")
        if workbook:
            return from_workbook(_by_cell(path, origin, "for a workbook"), origin, data)
        if typed:
            return (_from_parquet if start.startswith(_PARQUET) else _from_stata)(path, origin)
        return _from_text(path, origin, data)
