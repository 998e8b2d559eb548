"""A table as it was read, and its columns by name."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from volsim.core.settings import SettingError
from volsim.data.notation.columns import Cells
from volsim.errors import InputError, brief, suggest

MAX_ROWS, _MAX_COLUMNS, _MAX_CELLS = 50_000_000, 100_000, 250_000_000
MAX_CELLS_BY_CELL = 20_000_000  # where Python handles every cell

DATE_HEADING = re.compile(
    r"(.*[ _])?(dates?|datetime|timestamp)([ _].*)?|time|day|week|month|quarter|year|period|dt|ds"
    r"|datum|fecha|data|jahr|yr|a[nñ]o|ann[eé]e|yyyy(qq?|mm(dd)?)?|time[ _]period"
    r"|year[ _]?(mon(th)?|quarter|qtr)"
)


@dataclass(frozen=True)
class RawTable:
    origin: str  # what messages call it
    names: list[str]  # "" where there is no heading
    columns: Sequence[Cells]
    rows: Any  # the row numbers that messages use
    notes: list[str]
    warnings: Sequence[str] = ()
    levels: Sequence[Sequence[str]] = ()  # each column's headings, if it has several
    zones: Mapping[int, str] = field(default_factory=dict)  # of columns that are held in UTC
    labels: Sequence[int] = ()  # columns that are never series, such as those of an index
    carried: Any = None  # a mask of the rows whose year is written only further up

    def matching(self, name: str) -> list[int]:
        """The columns that a name matches: by heading, by one level of heading, or by number."""
        key = name_key(name)
        found = [j for j, own in enumerate(self.names) if own == name]
        found = found or [j for j, own in enumerate(self.names) if name_key(own) == key]
        levels = enumerate(() if found else self.levels)
        found = found or [j for j, own in levels if key in map(name_key, ["".join(own), *own])]
        place = re.fullmatch(r"(?:column_)?([1-9]\d{0,5})", name)
        return found or ([int(place[1]) - 1] if place and int(place[1]) <= len(self.names) else [])

    def find_all(self, name: str, key: str) -> list[int]:
        """The columns that `name`, in the setting `key`, means. A spanning heading has several."""
        if not (found := self.matching(name)):
            raise self.lacking(name, key)
        if len({name_key(self.names[j]) for j in found}) < len(found):
            self.find(name, key)
        return found

    def find(self, name: str, key: str) -> int:
        if len(found := self.matching(name)) > 1:
            places = " and ".join(str(j + 1) for j in found)
            problem = f"names {brief(name)}, which heads columns {places}. Give its number instead"
            raise SettingError(key, problem)
        if not found:
            raise self.lacking(name, key)
        return found[0]

    def lacking(self, name: str, key: str, others: Sequence[str] = ()) -> SettingError:
        names = [own or f"column_{j + 1}" for j, own in enumerate(self.names)]
        hint = suggest(name, [*names, *others])
        return SettingError(
            key, f"names {brief(name)}, which is not a column of {self.origin}. {hint}"
        )


def check_size(origin: str, rows: int, columns: int, by_cell: bool = False) -> None:
    most = MAX_CELLS_BY_CELL if by_cell else _MAX_CELLS
    if rows > MAX_ROWS or columns > _MAX_COLUMNS or rows * columns > most:
        raise InputError(
            f"{origin} has {rows:,} rows and {columns:,} columns. "
            f"The limits are {MAX_ROWS:,} rows, {_MAX_COLUMNS:,} columns and {most:,} cells"
        )


def without_brackets(name: str) -> str:
    return name[1:-1].strip() if name[:1] + name[-1:] in ("<>", "[]", "{}") else name


def name_key(name: str) -> str:
    """Names that differ only in case, spacing, underscores or brackets are taken to be the same."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", without_brackets(name)).casefold())


def place(origin: str, row: int, name: str) -> str:
    return f'{origin}, row {row}, column "{name}"'
