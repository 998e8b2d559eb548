"""Read a sheet of a workbook as a table."""

import io
import re
import zipfile
import zlib
from dataclasses import replace

from volsim.core.settings import SettingError
from volsim.data.files.blocks import choose_table
from volsim.data.files.delimited import Row, trimmed
from volsim.data.files.objects import cell_of
from volsim.data.files.packing import ZIP
from volsim.data.settings import Data
from volsim.data.table import RawTable, check_size, name_key
from volsim.errors import InputError, brief, suggest

_MAX_UNPACKED = 10**9


def _check_workbook(content: bytes, origin: str) -> None:
    """Refuse too large a workbook. One stray cell far away could exhaust the reader's memory."""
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
                check_size(f"a sheet of {origin}", rows - 1, columns, by_cell=True)


def from_workbook(content: bytes, origin: str, data: Data) -> RawTable:
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum

    try:
        if content.startswith(ZIP):
            _check_workbook(content, origin)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = [x.name for x in book.sheets_metadata if x.typ != SheetTypeEnum.ChartSheet]
        names = [n for n in sheets if data.sheet in (None, n)]
        names = names or [n for n in sheets if n.casefold() == str(data.sheet).casefold()]
        if not names and data.sheet is not None:
            raise SettingError(
                "sheet",
                f"is {brief(data.sheet)}, which {origin} lacks. " + suggest(data.sheet, sheets),
            )
        found = {}
        problem: Exception = InputError(f"{origin} has no sheet with a column of numbers")
        for name in names:
            lines = enumerate(book.get_sheet_by_name(name).to_python(skip_empty_area=False), 1)
            rows = [
                Row(i, cells) for i, line in lines if (cells := trimmed(list(map(cell_of, line))))
            ]
            try:
                found[name] = choose_table(rows, origin, data)
            except (InputError, SettingError) as error:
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
        named = {*map(name_key, found[name].names)} & {*map(name_key, data.wanted)}
        return len(named), len(found[name].rows)

    name = max(found, key=merit)
    note = f'took the sheet "{name}" (data.sheet sets it)'
    return replace(found[name], notes=[note] * (len(names) > 1) + found[name].notes)
