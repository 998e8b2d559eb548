"""The [data] table of a job."""

import codecs
import math
import re
import zoneinfo
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from volsim.core.settings import Real, SettingError, Settings, listed
from volsim.errors import brief

Transform = Literal["none", "log_returns", "simple_returns", "diff", "log"]
Period = Literal["day", "week", "month", "quarter", "year"]
DateOrder = Literal["dmy", "mdy", "ymd"]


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


Name = Annotated[str, BeforeValidator(_text)]
Names = Annotated[list[Name], BeforeValidator(listed)]
Date = Annotated[str, BeforeValidator(_date)]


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
    date_order: DateOrder | None = None
    time_zone: Annotated[str, BeforeValidator(_zone)] | None = None
    series_column: Names | None = None
    columns: Annotated[Names, Field(min_length=1)] | None = None
    regressors: Names = Field(default=[])
    missing: Annotated[
        list[Annotated[Real | str, BeforeValidator(_code)]], BeforeValidator(listed)
    ] = Field(default=[])
    start_date: Date | None = None
    end_date: Date | None = None
    gaps: Literal["skip", "refuse"] | None = None
    resample: Period | None = None
    aggregate: Literal["mean", "last", "sum", "max"] | None = None
    transform: Transform = "none"
    percent: bool = True
    demean: bool = False

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.aggregate not in (None, "mean") and not self.resample:
            raise SettingError("aggregate", "has no effect without resample")
        if not self.percent and not self.transform.endswith("_returns"):
            raise SettingError("percent", f'has no effect with transform = "{self.transform}"')
        if self.date_order and self.date_column == "":
            raise SettingError("date_order", "has no effect without a column of dates")
        return self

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
