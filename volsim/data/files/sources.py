"""Read a file as a table. Its format is told from its bytes, not its name."""

import json
import re
import struct
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyarrow as pa

from volsim.data.files.blocks import choose_table
from volsim.data.files.delimited import read_grid
from volsim.data.files.objects import from_arrow, from_pandas
from volsim.data.files.packing import ZIP, first_bytes, plain_file
from volsim.data.files.text import chunks_of, encoding_of
from volsim.data.files.workbooks import from_html, from_workbook
from volsim.data.notation.columns import is_typed
from volsim.data.settings import Data
from volsim.data.table import RawTable, check_size
from volsim.errors import InputError

MAX_BYTES = 4 * 10**9

_MAX_BYTES_BY_CELL = 100 * 10**6
_OLD_EXCEL, _PARQUET = b"\xd0\xcf\x11\xe0", b"PAR1"
_HEADINGS, _OF_HEADINGS = b"volsim.headings", ("names", "levels", "labels")
_STATA = re.compile(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01")
_HTML = re.compile(rb"\W*(?=<).*<(table|html|!doctype html)\b", re.IGNORECASE | re.DOTALL)


def _from_text(path: Path, origin: str, data: Data, is_html: bool) -> RawTable:
    chunks = chunks_of(path, origin, encoding := data.encoding or encoding_of(path))
    if is_html:
        table = from_html(b"".join(chunks).decode(errors="replace"), origin, data)
    else:
        table = choose_table(read_grid(chunks, origin, data.decimal), origin, data)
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
        if is_typed(cells := table.columns[j], "M"):
            return pa.array(cells).cast(pa.timestamp("us", table.zones.get(j)))
        return pa.array(cells) if is_typed(cells, "f") else cells.cast(pa.large_string())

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


def read_table(given: Path, data: Data) -> RawTable:
    with plain_file(given, MAX_BYTES) as path:
        start, origin = first_bytes(path), str(given)
        workbook = start.startswith((ZIP, _OLD_EXCEL))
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
            return from_workbook(path, origin, data, start.startswith(_OLD_EXCEL))
        if typed:
            return (_from_parquet if start.startswith(_PARQUET) else _from_stata)(path, origin)
        return _from_text(path, origin, data, is_html)
