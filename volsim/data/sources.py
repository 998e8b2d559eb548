"""A file or an object in memory into a table. A file's kind is told by its bytes, not its name."""

import datetime
import io
import re
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from volsim.data.buffers import arrow_reader
from volsim.data.dates import UNIT
from volsim.data.delimited import Row, split_rows, trimmed
from volsim.data.grid import find_table
from volsim.data.numbers import tidy
from volsim.data.settings import Data
from volsim.data.table import DATE_HEADING, MAX_ROWS, Cells, RawTable, check_size, name_key
from volsim.data.text import code_page, decode, read_bytes
from volsim.errors import InputError, brief, suggest
from volsim.models.settings import SettingError

MAX_BYTES = 100 * 10**6

_MAX_UNPACKED = 10 * MAX_BYTES
_ZIP, _OLD_EXCEL, _PARQUET = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"
_PACKED = {b"\x1f\x8b": "gzip", b"BZh9": "bzip2", b"\xfd7zXZ": "xz", b"\x28\xb5\x2f\xfd": "zstd"}


def _wanted(data: Data) -> list[str]:
    return [*(data.columns or ()), *data.regressors, *filter(None, [data.date_column])]


def _from_text(content: bytes, origin: str, data: Data) -> RawTable:
    guess = None if data.encoding else code_page(content, _wanted(data))
    text = decode(content, origin, data.encoding or guess)
    if text.count("\n") > 3 * MAX_ROWS:  # every other line may be empty
        check_size(origin, text.count("\n"), 1)
    try:
        rows = split_rows(text, data.decimal)
    except ValueError as error:
        hint = ", or set data.decimal" * ("one number or two" in str(error))
        raise InputError(f"{origin}: {error}{hint}") from None
    check_size(origin, len(rows) - 1, len(rows[len(rows) // 2].cells) if rows else 0)
    table = find_table(rows, origin, _wanted(data))
    note = f"took the text as {guess} (data.encoding sets it)"
    return replace(table, notes=[note, *table.notes]) if guess else table


def _cell(value: Any) -> Any:
    """Text or a float."""
    if value is None:
        return ""
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return float(value) if type(value) in (int, float) else tidy(str(value))


def _check_workbook(content: bytes, origin: str) -> None:
    """The reader lays out a whole sheet, so one stray cell far away could exhaust the memory."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED:
            raise InputError(
                f"{origin} unpacks to more than the limit of {_MAX_UNPACKED // 10**6} MB"
            )
        for name in archive.namelist():
            if re.fullmatch(r"xl/worksheets/[^/]*\.xml", name):
                rows, letters = 0, b""
                for cell in re.finditer(
                    rb'<c [^>]*?r="([A-Z]{1,3})(\d{1,9})"[^>]*(?<!/)>', archive.read(name)
                ):
                    rows, letters = max(rows, int(cell[2])), max(letters, cell[1].rjust(3, b"@"))
                columns = sum((letter - 64) * 26**i for i, letter in enumerate(letters[::-1]))
                check_size(f"a sheet of {origin}", rows - 1, columns)


def _from_workbook(content: bytes, origin: str, data: Data) -> RawTable:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if content.startswith(_ZIP):
            _check_workbook(content, origin)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = [n for n in book.sheet_names if data.sheet in (None, n)]
        names = names or [n for n in book.sheet_names if n.casefold() == str(data.sheet).casefold()]
        if not names:
            raise SettingError(
                "sheet",
                f"is {brief(data.sheet)}, which {origin} lacks. "
                + suggest(str(data.sheet), book.sheet_names),
            )
        found, problem = {}, InputError(f"{origin} has no sheet with a column of numbers")
        for name in names:
            lines = enumerate(book.get_sheet_by_name(name).to_python(skip_empty_area=False), 1)
            rows = [
                Row(i, cells) for i, line in lines if (cells := trimmed(list(map(_cell, line))))
            ]
            try:
                found[name] = find_table(rows, origin, _wanted(data))
            except InputError as error:
                problem = error if len(names) == 1 else problem
    except (
        CalamineError,
        zipfile.BadZipFile,
        zlib.error,
        NotImplementedError,
        RuntimeError,
    ) as error:
        raise InputError(f"{origin} cannot be read as a workbook: {error}") from None
    if not found:
        raise problem

    def merit(name: str) -> tuple[int, int]:
        named = {*map(name_key, found[name].names)} & {*map(name_key, _wanted(data))}
        return len(named), len(found[name].rows)

    name = max(found, key=merit)
    note = f'took the sheet "{name}" (data.sheet sets it)'
    return replace(found[name], notes=[note] * (len(names) > 1) + found[name].notes)


def _from_arrow(column: Any) -> Cells:
    import pyarrow as pa
    import pyarrow.compute as pc

    kind = column.type
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        local = pc.local_timestamp(column) if getattr(kind, "tz", None) else column
        dates = local.to_numpy().astype(UNIT)
        return dates if len(np.unique(dates)) == len(dates) else column.to_numpy().astype(UNIT)
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return column.cast(pa.float64(), safe=False).to_numpy()
    return [_cell(value) for value in column.to_pylist()]


def _from_parquet(content: bytes, origin: str) -> RawTable:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(arrow_reader(content))
        check_size(origin, file.metadata.num_rows, file.metadata.num_columns)
        table = file.read()
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"{origin} cannot be read as Parquet: {error}") from None
    names = ["" if name.startswith("__index_level_") else name for name in table.column_names]
    order = sorted(range(len(names)), key=lambda j: names[j] != "")  # pandas puts its index last
    columns = [_from_arrow(table.column(j)) for j in order]
    return RawTable(origin, [names[j] for j in order], columns, range(1, len(table) + 1), [])


def read_table(path: Path, data: Data) -> RawTable:
    content, origin = read_bytes(path, MAX_BYTES), str(path)
    for mark, kind in _PACKED.items():
        if content.startswith(mark):
            raise InputError(f"{origin} is packed with {kind}. Unpack it first")
    workbook, parquet = content.startswith((_ZIP, _OLD_EXCEL)), content.startswith(_PARQUET)
    data.refuse(("encoding",) * (workbook or parquet), f"{origin} is not a text file")
    data.refuse(("sheet",) * (not workbook), f"{origin} is not a workbook")
    if workbook:
        return _from_workbook(content, origin, data)
    return _from_parquet(content, origin) if parquet else _from_text(content, origin, data)


def _from_pandas(values: Any) -> Cells:
    import pandas as pd

    if isinstance(values.dtype, pd.PeriodDtype):
        values = pd.PeriodIndex(values).to_timestamp()
    if values.dtype.kind == "M":
        dates = pd.DatetimeIndex(values)
        local = dates.tz_localize(None)
        return (local if local.is_unique or not dates.tz else dates.tz_convert(None)).to_numpy(UNIT)
    if values.dtype.kind in "iufb":
        return values.to_numpy(np.float64, na_value=np.nan)
    return [
        _cell(None if gone else v) for v, gone in zip(values.tolist(), pd.isna(values), strict=True)
    ]


def table_of(given: Any, data: Data) -> RawTable:
    """Of an array, a list, a Series or a DataFrame. Its rows are numbered from 0."""
    import pandas as pd

    data.refuse(("path", "sheet", "encoding"), "the data are not in a file")
    if not isinstance(given, pd.Series | pd.DataFrame):
        try:
            if np.iscomplexobj(given):
                raise TypeError
            array = np.ma.filled(np.ma.asarray(given, np.float64), np.nan)
        except (TypeError, ValueError):
            array = np.empty(())
        if array.ndim not in (1, 2):
            raise InputError(
                "the data must be an array of one or two dimensions, a Series, a DataFrame or "
                f"a path, not {brief(given)}"
            )
        columns = list(array.T) if array.ndim == 2 else [array]
        return RawTable("the data", [""] * len(columns), columns, range(len(array)), [])
    pairs = list(given.items()) if isinstance(given, pd.DataFrame) else [(given.name, given)]
    levels = map(given.index.get_level_values, range(given.index.nlevels))
    pairs[:0] = [
        (level.name, level)
        for level in levels
        if level.dtype.kind not in "iufb" or DATE_HEADING.fullmatch(str(level.name).lower())
    ]
    names = [
        " ".join(map(str, n)) if isinstance(n, tuple) else "" if n is None else str(n)
        for n, _ in pairs
    ]
    return RawTable("the data", names, [_from_pandas(v) for _, v in pairs], range(len(given)), [])
