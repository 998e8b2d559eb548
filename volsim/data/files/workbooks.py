"""Read a workbook's sheet, or the tables of an HTML page, as a table."""

import io
import re
import zipfile
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from volsim.core.settings import SettingError
from volsim.data.files.blocks import choose_table
from volsim.data.files.rows import CellGrid, Numbers, TextRow
from volsim.data.notation.columns import Cells, column_of, text_of
from volsim.data.table import Data, RawTable, check_size, name_key
from volsim.errors import InputError, brief, suggest

_MAX_UNPACKED = 10**9


def _table(lines: list[list[Any]], origin: str, data: Data) -> RawTable:
    check_size(origin, len(lines) - 1, max(map(len, lines), default=0), by_cell=True)
    rows = [TextRow.of(i, list(map(text_of, line))) for i, line in enumerate(lines, 1)]
    rows = [row._replace(width=len(row.cells)) for row in rows if row.cells]

    def columns(wanted: Numbers) -> list[Cells]:
        own = [lines[number - 1] for number in wanted]
        count = max(map(len, own))
        return [column_of([x[j] if j < len(x) else "" for x in own]) for j in range(count)]

    return choose_table(CellGrid(np.array([x.number for x in rows]), rows, columns), origin, data)


def _check_size(path: Path, origin: str) -> None:
    """Refuse too large a workbook. One stray cell far away could exhaust the reader's memory."""
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED:
            raise InputError(f"{origin} unpacks to over the limit of {_MAX_UNPACKED // 10**6} MB")
        for name in filter(re.compile(r"xl/worksheets/[^/]*\.xml").fullmatch, archive.namelist()):
            rows, letters, content = 0, b"", archive.read(name)
            for cell in re.finditer(rb'<c [^>]*?r="([A-Z]{1,3})(\d{1,9})"[^>]*(?<!/)>', content):
                rows, letters = max(rows, int(cell[2])), max(letters, cell[1].rjust(3, b"@"))
            columns = sum((letter - 64) * 26**i for i, letter in enumerate(letters[::-1]))
            check_size(f"a sheet of {origin}", rows - 1, columns, by_cell=True)


def _sheets(path: Path, origin: str, wanted: str | None, is_old: bool) -> dict[str, Any]:
    """The rows of the wanted sheet, or of every sheet. xlrd reads .xls, and calamine the rest."""
    import pandas as pd

    xlrd = {"engine": "xlrd", "engine_kwargs": {"logfile": io.StringIO()}}
    try:
        if not is_old:
            _check_size(path, origin)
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


def from_workbook(path: Path, origin: str, data: Data, is_old: bool) -> RawTable:
    sheets, found = _sheets(path, origin, data.sheet, is_old), {}
    for name, frame in sheets.items():
        try:
            found[name] = _table(frame.to_numpy().tolist(), origin, data)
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


def from_html(text: str, origin: str, data: Data) -> RawTable:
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
    return _table(lines, origin, data)
