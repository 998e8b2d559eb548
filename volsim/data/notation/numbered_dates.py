"""Dates that are written as plain numbers. What they mean is told by the column as a whole.

1971    19711 (quarter)    197101    1971001 (day of the year)    19710131    1971013109 (hour)
1971.01 (month)    1971.1 (quarter)    1971.083 (share of the year)
31011971    31.011971    310171    1.1971 (day or month first, as a spreadsheet leaves them)
a spreadsheet's day number    Unix time in seconds, or in milli-, micro- or nanoseconds
"""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from volsim.data.notation.columns import Cells, as_texts, distinct, plain_numbers
from volsim.numerics import Floats, Integers

Dates = NDArray[np.datetime64]
UNIT = "datetime64[us]"

EARLIEST_YEAR, LATEST_YEAR = 1600, 2100
YEAR = re.compile(r"\d{4}(\.0+)?", re.ASCII)
DIGITS = re.compile(r"\d[\d.]{2,}", re.ASCII)  # what any of these dates looks like

_UNIX_HEADING = re.compile(r".*(time|stamp|epoch|unix).*|ts?(_.*)?")
_UNPADDED = re.compile(r"(\d{4})\.([1-9]|1[0-2])")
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


def are_years(years: Any) -> bool:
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


def _run_together(whole: Integers, digits: int, heading: str) -> Dates | None:
    """Dates from numbers that run a four-digit year and its parts together, or None."""
    years, rest = np.divmod(whole, 10 ** (digits - 4))
    if digits == 4 or (digits == 5 and are_years(years) and count_quarters(years, rest)):
        return from_parts(years, 3 * rest - 2 if digits == 5 else 1)
    if not are_years(years):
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
    is_time = hour.max() <= 24 and max(minute.max(), second.max()) <= 59
    return dates if is_time and not np.isnat(dates).any() else None


def from_numbers(values: Floats, heading: str = "") -> Dates | None:
    """Numbers as dates, or None unless they are all dates of one kind."""
    if not 1000 <= values.min() <= values.max() < 9e18:
        return None
    fewest, digits = (len(str(int(x))) for x in (values.min(), values.max()))
    if (has_fractions := (values % 1).any()) and digits == 4:
        return _decimal_years(values) if are_years(values) else None
    is_run = fewest == digits and not has_fractions
    if is_run and (dates := _run_together(values.astype(np.int64), digits, heading)) is not None:
        return dates
    if fewest == digits == 5:
        return from_parts(1899, 12, 30, np.round(values * 86_400))
    unit = (digits - 8) // 3  # seconds are 0, and nanoseconds 3
    if fewest < 9 + 3 * unit or unit < 0:
        return None
    microseconds = values * 1e6 if unit < 1 else values / 1000.0 ** (unit - 2)
    return np.round(microseconds).astype(np.int64).view(UNIT)


def have_a_rhythm(dates: Dates) -> bool:
    """Whether most of these distinct dates are a usual period apart, unlike mere numbers."""
    if len(dates) < _FEWEST or not are_years(dates.astype("datetime64[Y]").astype(int) + 1970):
        return False
    gaps = np.sort(np.diff(np.sort(dates)).astype(np.float64))
    usual = gaps[len(gaps) // 2]
    days = usual / _DAY
    if days >= 27:
        is_period = any(abs(days / (30.44 * n) - 1) < 0.08 for n in (1, 3, 6, 12, 60, 120))
        return bool(is_period and days % 1 == 0 and np.mean(abs(gaps / usual - 1) < 0.12) > 0.6)
    is_period = days in (7, 14) or (usual >= 1e6 and _DAY % usual == 0)
    return bool(is_period and np.mean(gaps == usual) > 0.6)


def in_order(values: Any) -> bool:
    """Whether nearly every change is in one direction, as dates are even in a panel."""
    steps = np.diff(values[:100_000])
    rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    return bool(4 * min(rises, falls) <= max(rises, falls))


def numbers_as_dates(cells: Cells, heading: str = "") -> Dates | None:
    """The distinct dates, if these numbers are plainly dates whatever their heading."""
    head = plain_numbers(cells[:50])
    if head is None or head.min() < EARLIEST_YEAR or not in_order(head):
        return None
    codes, values = distinct(cells)
    if (numbers := plain_numbers(values)) is None or not in_order(numbers[codes[:100_000]]):
        return None
    if (dates := from_numbers(numbers, heading)) is None:
        return None
    if numbers.min() >= 3e8 and _UNIX_HEADING.fullmatch(heading):
        return dates
    # Any rising number near 2000 falls on some day of a year, so its own steps must be even too.
    steps = np.diff(np.sort(numbers))
    is_uneven = len(steps) and np.mean(abs(steps / np.median(steps) - 1) < 0.15) <= 0.6
    is_coarse = len(steps) and steps.max() > 1 and (numbers % 1).any()
    if (is_uneven or is_coarse) and numbers.max() <= LATEST_YEAR:
        return None
    return dates if have_a_rhythm(np.unique(dates)) else None


def are_numbered_dates(cells: Cells, heading: str = "") -> bool:
    """Whether a column of numbers holds dates.

    Months without a leading zero count too, though 1971.9 and 1971.10 do not rise as numbers.
    """
    if numbers_as_dates(cells, heading) is not None or with_day_or_month_first(cells, True):
        return True
    if not all(map(_UNPADDED.fullmatch, as_texts(cells[:2]))):
        return False
    months = list(map(_UNPADDED.fullmatch, dict.fromkeys(as_texts(cells[:100_000]))))[:24]
    counted = [12 * int(each[1]) + int(each[2]) for each in months if each]
    return len(counted) == len(months) >= 12 and bool(np.mean(abs(np.diff(counted)) == 1) > 0.8)


def with_day_or_month_first(cells: Cells, is_regular: bool = False) -> list[str] | None:
    """Numbers like 31012020, 31.01202, 310120 or 1.202, with the separators that they have lost.

    It is None unless they are all dates, and if `is_regular`, ones in order and evenly spaced.
    """
    values = plain_numbers(cells[:1000] if is_regular else cells)
    if values is None or not 1 <= values.min() <= values.max() < 32e6:
        return None
    places = next((x for x in (0, 4, 6) if (values.round(x) == values).all()), None)
    if places is None or (places and values.max() > 32):
        return None
    whole = np.round(values * 10**places).astype(np.int64)
    if are_years(year := whole % 10**4) and whole.max() < 13e4:
        parts, orders = [whole // 10**4, year], [(year, whole // 10**4, 1)]
    elif are_years(year):
        parts = [a := whole // 10**6, b := whole // 10**4 % 100, year]
        orders = [(year, b, a), (year, a, b)]
    elif not places and 10**4 < whole.min() <= whole.max() < 10**6:
        parts = [a := whole // 10**4, b := whole // 100 % 100, c := whole % 100]
        orders = [(1950 + (y + 50) % 100, m, d) for y, m, d in [(c, b, a), (c, a, b), (a, b, c)]]
    else:
        return None
    for dates in (from_parts(*order) for order in orders):
        if np.isnat(dates).any() or len(days := np.unique(dates)) < _FEWEST:
            continue
        is_often = np.median(np.diff(days.view(np.int64))) < 100 * _DAY
        if not is_regular or (is_often and in_order(dates.view(np.int64)) and have_a_rhythm(days)):
            return ["-".join(f"{x:02}" for x in each) for each in zip(*parts, strict=True)]
    return None
