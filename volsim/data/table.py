"""A table as it was read, and the [data] settings that say how to read it."""

import codecs
import math
import re
import unicodedata
import zoneinfo
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import BeforeValidator, Field, PlainValidator

from volsim.core.settings import Real, SettingError, Settings, checks_settings, listed
from volsim.data.notation.columns import Cells
from volsim.errors import InputError, brief, suggest

MAX_ROWS, _MAX_COLUMNS, _MAX_CELLS = 50_000_000, 100_000, 250_000_000
MAX_CELLS_BY_CELL = 20_000_000  # where Python handles every cell
_MOST_LAGS = 1000
REALISED = "realised_variance"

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
        problem = f"names {brief(name)}, which is not a column of {self.origin}. {hint}"
        return SettingError(key, problem)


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


def _text(value: Any) -> Any:
    return str(value) if type(value) in (int, float) else value  # a heading such as 7203


def _date(value: Any) -> str:
    try:
        if re.fullmatch(r"\d{4}(-\d\d){0,2}([T ][\d:.]+)?", text := str(value)):
            np.datetime64(text)
            return text
    except ValueError:
        pass
    raise ValueError(f"must be a year, a month or a day, such as 1996-12-31, not {brief(value)}")


def _encoding(value: Any) -> str:
    try:
        b"  ".decode(value, errors="ignore")
        return codecs.lookup(value).name
    except (LookupError, TypeError, ValueError):
        raise ValueError(f"must name an encoding, such as cp1252, not {brief(value)}") from None


def _zone(value: Any) -> str:
    try:
        return zoneinfo.ZoneInfo(value).key
    except (LookupError, OSError, TypeError, ValueError):
        example = '"UTC" or "America/New_York"'
        raise ValueError(f"must name a time zone, such as {example}, not {brief(value)}") from None


def _code(value: Any) -> Any:
    """A code for missing values, as a float or text. A number in quotes is still that number."""
    if type(value) not in (int, float, str) or value != value or value in (math.inf, -math.inf):
        raise ValueError(f"must be a finite number or text, not {brief(value)}")
    is_number = not isinstance(value, str) or re.fullmatch(r"[-+]?\d+(\.\d*)?", value, re.ASCII)
    return float(value) if is_number else value.strip()


def _lags(value: Any) -> Any:
    each = value.values() if isinstance(value, dict) else listed(value)
    if not all(type(x) is int and 0 <= x <= _MOST_LAGS for x in each):
        kinds = f"a whole number from 0 to {_MOST_LAGS:,}, or one for each regressor"
        raise ValueError(f"must be {kinds}, not {brief(value)}")
    return value


Lags = Annotated[Any, PlainValidator(_lags)]
Name = Annotated[str, BeforeValidator(_text)]
Names = Annotated[list[Name], BeforeValidator(listed)]
Date = Annotated[str, BeforeValidator(_date)]
Code = Annotated[Real | str, BeforeValidator(_code)]


class Data(Settings):
    """Where the series are, and what to do to them, in the order in which it is done."""

    name: ClassVar[str] = "[data]"

    path: str | None = None
    sheet: Name | None = None
    table: Name | None = None
    encoding: Annotated[str, BeforeValidator(_encoding)] | None = None
    decimal: Literal[".", ","] | None = None
    layout: Literal["columns", "rows", "calendar"] | None = None
    date_column: Name | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    time_zone: Annotated[str, BeforeValidator(_zone)] | None = None
    series_column: Names | None = None
    columns: Annotated[Names, Field(min_length=1)] | None = None
    regressors: Names = Field(default=[])
    regressor_lags: Lags = 0
    missing: Annotated[list[Code], BeforeValidator(listed)] = Field(default=[])
    start_date: Date | None = None
    end_date: Date | None = None
    gaps: Literal["skip", "refuse"] | None = None
    resample: Literal["day", "week", "month", "quarter", "year"] | None = None
    aggregate: Literal["mean", "last", "sum", "max", "realised_variance"] | None = None
    transform: Literal["none", "log_returns", "simple_returns", "diff", "log"] = "none"
    percent: bool = True
    demean: bool = False

    @checks_settings
    def _check_together(self) -> None:
        if self.aggregate not in (None, "mean") and not self.resample:
            raise SettingError("aggregate", "has no effect without resample")
        if (is_realised := self.aggregate == REALISED) and self.transform == "diff":
            raise SettingError("transform", f'cannot be "diff" with aggregate = "{REALISED}"')
        if not (self.percent or is_realised or self.transform.endswith("_returns")):
            raise SettingError("percent", f'has no effect with transform = "{self.transform}"')
        if self.date_order and self.date_column == "":
            raise SettingError("date_order", "has no effect without a column of dates")

    def lags_of(self, regressors: Sequence[str]) -> tuple[int, ...]:
        """The lag of each of those regressors, or none if they all have none."""
        key, given = "regressor_lags", self.regressor_lags
        if given and not regressors:
            raise SettingError(key, "has no effect without regressors")
        if isinstance(given, dict):
            places = {name_key(name): j for j, name in enumerate(regressors)}
            for name in (name for name in given if name_key(name) not in places):
                hint = suggest(name, regressors)
                raise SettingError(key, f"names {brief(name)}, which is not a regressor. {hint}")
            by_place = {places[name_key(name)]: lag for name, lag in given.items()}
            given = [by_place.get(j, 0) for j in range(len(regressors))]
        lags = given if isinstance(given, list) else [given] * len(regressors)
        if len(lags) != len(regressors):
            raise SettingError(key, f"has {len(lags)} values for {brief(list(regressors))}")
        return tuple(lags) if any(lags) else ()

    def of_a_measure(self) -> "Data":
        """With realised variances, the settings that give those."""
        return self.changed(transform="log" if self.transform == "log" else "none")

    def of_returns(self) -> "Data":
        """With realised variances, the settings that give the returns of the same periods."""
        transform = self.transform if self.transform.endswith("_returns") else "log_returns"
        return self.changed(aggregate="last", transform=transform)

    @property
    def wanted(self) -> list[str]:
        """The column headings that these settings name."""
        named = [*(self.columns or ()), *self.regressors, *(self.series_column or ())]
        return list(filter(None, [*named, self.date_column]))

    @property
    def text_codes(self) -> frozenset[str]:
        """The text that stands for a missing value."""
        return frozenset(code for code in self.missing if isinstance(code, str))

    def refuse(self, names: tuple[str, ...], reason: str) -> None:
        """Raise if any of these settings is given."""
        for name in names:
            if getattr(self, name) is not None:
                raise SettingError(name, f"has no effect: {reason}")
