"""Dates that are written as plain numbers. What they mean is told by the column as a whole.

1971    19711 (quarter)    197101    1971001 (day of the year)    19710131    1971013109 (hour)
1971.01 (month)    1971.1 (quarter)    1971.083 (share of the year)
a spreadsheet's day number    Unix time in seconds, or in milli-, micro- or nanoseconds
"""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from volsim.numerics import Floats

Dates = NDArray[np.datetime64]
UNIT = "datetime64[us]"

EARLIEST_YEAR, LATEST_YEAR = 1600, 2100
YEAR = re.compile(r"\d{4}(\.0+)?", re.ASCII)
DECIMAL_YEAR = re.compile(r"(1[6-9]|20)\d\d\.\d+")

_NEVER = np.datetime64("NaT", "us")
_DAY = 86_400e6  # microseconds
_FEWEST = 5  # it takes this many dates to show a regular spacing


def from_parts(year: Any, month: Any = 1, day: Any = 1, seconds: Any = 0) -> Dates:
    """Dates from years, months, days and seconds, with NaT where there is no such day."""
    year, month, day = (np.asarray(each, np.int64) for each in (year, month, day))
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    real = (month >= 1) & (month <= 12) & (dates.astype("datetime64[M]") == months)
    return np.where(real, dates + np.round(np.multiply(seconds, 1e6)).astype("m8[us]"), _NEVER)


def count_quarters(years: Any, parts: Any) -> bool:
    """Whether the parts of several years are numbered only up to 4."""
    return bool(np.min(parts) >= 1 and np.max(parts) == 4 and np.ptp(years) > 0)


def _are_years(years: Any) -> bool:
    return bool(np.min(years) >= EARLIEST_YEAR and np.max(years) <= LATEST_YEAR)


def _decimal_years(values: Floats) -> Dates:
    years, share = np.divmod(values + 1e-9, 1)
    hundredths = np.round(100 * share)
    if np.allclose(100 * share, hundredths, atol=1e-3) and hundredths.min() > 0:
        if hundredths.max() <= 12:
            return from_parts(years, hundredths)
        if not (hundredths % 10).any() and count_quarters(years, hundredths // 10):
            return from_parts(years, 3 * (hundredths // 10) - 2)
    for count in (12, 24):  # the start or the middle of a month
        if np.allclose(count * share, np.round(count * share), atol=0.005 * count):
            return from_parts(years, np.round(count * share) * 12 // count + 1)
    days = (from_parts(years + 1) - from_parts(years)) // np.timedelta64(1, "D")
    return from_parts(years, seconds=86_400 * np.floor(share * days + 0.02))


def _run_together(whole: NDArray[np.int64], digits: int, heading: str) -> Dates | None:
    """Dates from numbers that run a four-digit year and its parts together, or None."""
    years, rest = np.divmod(whole, 10 ** (digits - 4))
    if digits == 4 or (digits == 5 and _are_years(years) and count_quarters(years, rest)):
        return from_parts(years, 3 * rest - 2 if digits == 5 else 1)
    if not _are_years(years):
        return None
    if digits == 7:
        dates = from_parts(years, seconds=86_400 * (rest - 1))
        return dates if (dates.astype("datetime64[Y]") == from_parts(years)).all() else None
    if digits == 6 and count_quarters(years, rest) and not any(x in heading for x in ("mm", "mon")):
        return from_parts(years, 3 * rest - 2)
    if digits % 2 or digits > 14:
        return None
    rest *= 10 ** (14 - digits)
    month, day, hour, minute, second = (rest // 10**i % 100 for i in (8, 6, 4, 2, 0))
    dates = from_parts(years, month, day + (digits == 6), 3600 * hour + 60 * minute + second)
    return (
        None
        if np.isnat(dates).any() or hour.max() > 24 or max(minute.max(), second.max()) > 59
        else dates
    )


def from_numbers(values: Floats, heading: str = "") -> Dates | None:
    """Numbers as dates, or None unless they are all dates of one kind."""
    if not 1000 <= values.min() <= values.max() < 9e18:
        return None
    fewest, digits = (len(str(int(x))) for x in (values.min(), values.max()))
    if (values % 1).any():
        if digits == 4:
            return _decimal_years(values) if _are_years(values) else None
    elif (
        fewest == digits
        and (dates := _run_together(values.astype(np.int64), digits, heading)) is not None
    ):
        return dates
    if fewest == digits == 5:
        return from_parts(1899, 12, 30, np.round(values * 86_400))
    unit = (digits - 8) // 3  # seconds are 0, and nanoseconds 3
    if fewest < 9 + 3 * unit or unit < 0:
        return None
    return (
        np.round(values * 1e6 / 1000**unit if unit < 1 else values / 1000.0 ** (unit - 2))
        .astype(np.int64)
        .view(UNIT)
    )


def have_a_rhythm(dates: Dates) -> bool:
    """Whether most of these distinct dates are a usual period apart, unlike mere numbers."""
    if len(dates) < _FEWEST or not _are_years(dates.astype("datetime64[Y]").astype(int) + 1970):
        return False
    gaps = np.sort(np.diff(np.sort(dates)).astype(np.float64))
    usual = gaps[len(gaps) // 2]
    days = usual / _DAY
    if days >= 27:
        is_period = days % 1 == 0 and any(
            abs(days / (30.44 * n) - 1) < 0.08 for n in (1, 3, 6, 12, 60, 120)
        )
        return bool(is_period and np.mean(abs(gaps / usual - 1) < 0.12) > 0.6)
    is_period = days in (7, 14) or (usual >= 1e6 and _DAY % usual == 0)
    return bool(is_period and np.mean(gaps == usual) > 0.6)
