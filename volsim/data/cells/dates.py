"""Dates as people and spreadsheets write them."""

import contextlib
import datetime
import functools
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from volsim.data.cells.columns import as_texts, is_typed, plain_numbers
from volsim.data.cells.periods import UNIT, Dates, count_quarters, from_numbers, from_parts

FREQUENCIES = ("days", "weeks", "months", "quarters", "half-years", "years")
_DAYS, _WEEKS, _MONTHLY, _QUARTERS, _HALVES, _YEARS = range(len(FREQUENCIES))

_MONTHS = (  # English, German, French, Spanish, Italian, Portuguese and Dutch
    "january januar janvier enero gennaio janeiro januari janner",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_FILLER = re.compile(
    r"\b((mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?|of|de)\b|(?<=\d)(st|nd|rd|th)\b"
)
_CLOCK = re.compile(
    r"(?:^|(?<=\d)t|[ ,]+)(\d\d?)(?::(\d\d)(?::(\d\d(?:[.,]\d+)?))?|(?=[ -]?[ap]\.? ?m\b))"
    r"(?:[ -]*([ap])\.? ?m\b\.?)? *(z|[a-z]{2,4})? *(?:([-+])(\d\d):?(\d\d)?)?(?= \d{4}$|$)"
)
_TOKENS = re.compile(r"\d+|[a-z]+", re.ASCII)
_SEPARATED = re.compile(
    r"[a-z\d]+([-/.,: 年月년월']+[a-z\d]+|[qhstk]\d|[mw]\d\d?){1,2}[.日일]?", re.ASCII
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d{1,6})?)?)?", re.ASCII)
_ORDERS = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}
_LAST_SHORT_YEAR = 2049
_PARTS = {"q": _QUARTERS, "t": _QUARTERS, "k": _QUARTERS, "h": _HALVES, "s": _HALVES, "m": _MONTHLY}
_MONTHS_IN = {_MONTHLY: 1, _QUARTERS: 3, _HALVES: 6}
_ROMAN = {"i": "q1", "ii": "q2", "iii": "q3", "iv": "q4"}

Day = tuple[int, int, int]


class BadDate(ValueError):
    def __init__(self, index: int, problem: str) -> None:
        super().__init__(problem)
        self.index = index


class _Written(NamedTuple):
    readings: dict[str | None, Day]  # by order, or under None if the spelling settles it
    seconds: float = 0.0
    offset: float = np.nan  # of its time zone, in seconds
    frequency: int = _DAYS


class Parsed(NamedTuple):
    dates: Dates  # by the clock where they were written
    order: str | None = None  # of day, month and year, if the spelling left it open
    offsets: NDArray[np.float64] | None = None  # of that clock from UTC, in seconds
    frequencies: NDArray[np.int8] | None = None  # among FREQUENCIES, if they differ
    is_unix: bool = False


@functools.lru_cache(maxsize=1000)
def month_of(word: str) -> int | None:
    found = [i for i, names in enumerate(_MONTHS, 1) if len(word) > 2 and f" {word}" in f" {names}"]
    return found[0] if len(found) == 1 else None


def _frequency(tokens: list[str]) -> int:
    """The frequency of a date that is spelt with these tokens, as an index of FREQUENCIES."""
    words = [token for token in tokens if token.isalpha()]
    if words == ["w"]:
        return _WEEKS
    if words and words[0] in _PARTS:
        return _PARTS[words[0]]
    return _MONTHLY if len(tokens) == 2 else _DAYS


def _readings(tokens: list[str], separator: str) -> dict[str | None, Day]:
    words = [token for token in tokens if token.isalpha()]
    digits = [token for token in tokens if token.isdigit()]
    if len(words) > 1 or not all(len(token) in (1, 2, 4) for token in digits):
        return {}
    n, long = [int(token) for token in digits], [len(token) == 4 for token in digits]
    year_first = long[:1] == [True]
    if words and (month := month_of(words[0])) and 1 <= len(n) <= 2 and sum(long) <= 1:
        usual = (n[0] if year_first else n[-1], month, 1 if len(n) == 1 else n[year_first])
        if len(n) == 2 and not any(long) and tokens[1].isalpha():
            return {"dmy": usual, "mdy": usual, "ymd": usual[::-1]}
        return {None: usual}
    if words == ["w"] and long == [True, False] and 1 <= n[1] <= 53 and 1 < n[0] < 9999:
        monday = datetime.date.fromisocalendar(n[0], 1, 1) + datetime.timedelta(weeks=n[1] - 1)
        return {None: (monday.year, monday.month, monday.day)}
    if len(n) == 2 and sum(long) == 1 and (words[0] in _PARTS if words else separator not in "., "):
        year, part = n if year_first else n[::-1]
        return {None: (year, (part - 1) * _MONTHS_IN[_frequency(tokens)] + 1, 1)}
    if separator == ":":
        return {}
    if words or len(n) != 3 or long[1] or sum(long) > 1:
        return {}
    if year_first:
        return {None: (n[0], n[1], n[2])}
    orders = ("dmy", "mdy") if long[2] else _ORDERS
    return {
        name: (n[_ORDERS[name][0]], n[_ORDERS[name][1]], n[_ORDERS[name][2]]) for name in orders
    }


def _from_number(text: str) -> _Written | None:
    """Read a plain number as a date, in a column whose dates are not all numbers of one kind."""
    whole, _, fraction = text.partition(".")
    if len(whole) in (4, 6, 8) and not fraction.strip("0"):
        day = int(whole[:4]), int(whole[4:6] or 1), int(whole[6:] or 1)
        return _Written({None: day}, frequency={4: _YEARS, 6: _MONTHLY, 8: _DAYS}[len(whole)])
    if len(whole) < 5 or (found := from_numbers(np.array([float(text)]))) is None:
        return None
    moment = found[0].item()
    seconds = (found[0] - found[0].astype("datetime64[D]")) / np.timedelta64(1, "s")
    return _Written({None: (moment.year, moment.month, moment.day)}, seconds)


def _clock(match: re.Match[str]) -> tuple[float, float] | None:
    """The seconds since midnight, and the offset from UTC if it is given."""
    hour, minute, second, half, zone, sign, zone_hours, zone_minutes = match.groups("0")
    hours = int(hour) if half == "0" else int(hour) % 12 + 12 * (half == "p")
    if int(hour) > (24 if half == "0" else 12) or int(minute) > 59:
        return None
    offset = (3600 * int(zone_hours) + 60 * int(zone_minutes)) * (-1 if sign == "-" else 1)
    known = sign != "0" or zone in ("z", "utc", "gmt")
    return 3600 * hours + 60 * int(minute) + float(
        second.replace(",", ".")
    ), offset if known else np.nan


def time_of_day(cell: str) -> tuple[float, float] | None:
    """The seconds since midnight and the UTC offset of a cell that has only a time, or None."""
    match = _CLOCK.fullmatch(cell.lower())
    return _clock(match) if match else None


def _parse(cell: str, numbers: bool) -> _Written | None:
    if len(cell) > 60:
        return None
    text, time = cell.lower().lstrip("'"), None
    if not text.isascii():
        plain = (c for c in unicodedata.normalize("NFD", text) if not unicodedata.combining(c))
        text = unicodedata.normalize("NFC", "".join(plain))
    if clock := _CLOCK.search(text):
        if not (time := _clock(clock)):
            return None
        text = text[: clock.start()] + text[clock.end() :]
    if re.fullmatch(r"\d+(\.\d*)?", text, re.ASCII):
        found = _from_number(text) if numbers or time else None
        return found._replace(seconds=time[0], offset=time[1]) if found and time else found
    text = _FILLER.sub("", text).strip(" ,")
    if not (_SEPARATED.fullmatch(text) or re.fullmatch(r"(\d\d?[a-z]{3}|[1-4]q)(\d\d){1,2}", text)):
        return None
    tokens = _TOKENS.findall(text[:5] + _ROMAN.get(text[5:], text[5:]))
    readings = _readings(tokens, _TOKENS.sub("", text)[:1])
    return _Written(readings, *(time or (0.0, np.nan)), _frequency(tokens)) if readings else None


def frequency_of(cell: str) -> int | None:
    """The frequency of a date, as an index of FREQUENCIES, or None if the cell is not a date."""
    return None if (found := _parse(cell, numbers=True)) is None else found.frequency


def is_date(cell: str, numbers: bool = False) -> bool:
    """Whether a cell is spelt as a date. With `numbers`, a plain number can count as one."""
    return _parse(cell, numbers) is not None


def _whole_years(years: NDArray[np.int64]) -> NDArray[np.int64]:
    """Add centuries to two-digit years, which run on across a century's end, to 2049 at most."""
    short = years < 100
    if short.any():
        running = np.unwrap(years[short], period=100)
        years[short] = running + (_LAST_SHORT_YEAR - running.max()) // 100 * 100
    return years


def _in_order(written: Sequence[_Written], order: str) -> Dates:
    """The dates read in one order of day, month and year, with NaT where there is no such day."""
    days = [w.readings.get(None) or w.readings.get(order) or (2000, 0, 0) for w in written]
    year, month, day = np.array(days, np.int64).T
    return from_parts(_whole_years(year), month, day, [w.seconds for w in written])


def _runs_one_way(dates: Dates) -> bool:
    return bool((dates[1:] >= dates[:-1]).all() or (dates[1:] <= dates[:-1]).all())


def _is_even(dates: Dates) -> bool:
    """Whether the dates are about evenly spaced.

    Read in the wrong order, the first of each month becomes twelve days of each January.
    """
    gaps = np.abs(np.diff(dates))
    return len(dates) > 4 and bool(gaps.max() <= 10 * np.sort(gaps)[len(gaps) // 2])


def _with_separators(cell: str, order: str) -> str:
    """Put hyphens into a date of six or eight digits, which may have lost a leading zero."""
    if not re.fullmatch(r"\d{6,8}", cell, re.ASCII):
        return cell
    text = cell.zfill(len(cell) + len(cell) % 2)
    at = len(text) - 4 if order == "ymd" else 2
    return f"{text[:at]}-{text[at : at + 2]}-{text[at + 2 :]}"


def _counted_within_years(cells: Sequence[str]) -> list[str]:
    """Respell dates like 1971:01 as months, or as quarters if the count stops at 4.

    Dates like 1971.1 are respelt only if they run to 1971.12.
    """
    parts = [re.fullmatch(r"(\d{4})([:.])(\d\d?)", cell, re.ASCII) for cell in cells]
    if not all(parts):
        return list(cells)
    years, counts = np.array([(int(part[1]), int(part[3])) for part in parts if part]).T
    if ":" not in cells[0] and not (counts.max() == 12 and any(cell[4:] == ".2" for cell in cells)):
        return list(cells)
    letter = "q" if count_quarters(years, counts) else "m"
    return [f"{year}{letter}{count}" for year, count in zip(years, counts, strict=True)]


def parse_dates(cells: Any, order: str | None, heading: str = "") -> Parsed:
    """Parse the distinct cells of a column of dates, given as text or as numbers."""
    texts = _counted_within_years(as_texts(cells))
    if order:
        texts = [_with_separators(cell, order) for cell in texts]
    if (values := plain_numbers(texts)) is not None:
        values = cells if is_typed(cells, "f") else values  # with all their digits
        if (dates := from_numbers(values, heading)) is not None:
            return Parsed(
                dates, is_unix=values.min() >= 1e8 and not texts[0].startswith(str(dates[0])[:4])
            )
        if all(len(cell) == 6 for cell in texts) and not 1600 <= values.min() // 100 <= 2100:
            return _spelt_out([_with_separators(cell, "dmy") for cell in texts], None)
    if all(map(_ISO.fullmatch, texts)):
        with contextlib.suppress(ValueError):
            return Parsed(np.array(texts, UNIT))
    return _spelt_out(texts, order)


def _spelt_out(cells: Sequence[str], order: str | None) -> Parsed:
    written = []
    for index, cell in enumerate(cells):
        if (found := _parse(cell, numbers=True)) is None:
            raise BadDate(index, f"{cell[:40]!r} is not a date" if cell else "the date is missing")
        written.append(found)
    open_orders = [name for name in _ORDERS if any(name in w.readings for w in written)]
    readings = {
        name: _in_order(written, name) for name in ([order] if order else open_orders or ["ymd"])
    }
    possible = {name: dates for name, dates in readings.items() if not np.isnat(dates).any()}
    if not possible:
        name, best = min(readings.items(), key=lambda reading: np.isnat(reading[1]).sum())
        index = int(np.isnat(best).argmax())
        manner = f" in the order {name}" if open_orders else ""
        raise BadDate(index, f"{cells[index]!r} is not a date{manner}")
    likely = {name: dates for name, dates in possible.items() if _runs_one_way(dates)} or possible
    likely = {name: dates for name, dates in likely.items() if _is_even(dates)} or likely
    (name, dates), *others = likely.items()
    usual = name == "dmy" and re.search(r"^\d\d?\W*[^\W\d]{3}", cells[0])  # as in 01-Jan-19
    for _, other in () if usual else others:
        if (differs := other != dates).any():
            index = int(differs.argmax())
            one, another = (np.datetime_as_string(d[index], "D") for d in (dates, other))
            choices = " or ".join(f'"{each}"' for each in likely)
            raise BadDate(
                index,
                f"{cells[index]} could be {one} or {another}, and no other row settles it. "
                f"Set data.date_order to {choices}",
            )
    offsets, frequencies = np.array([(w.offset, w.frequency) for w in written]).T
    firsts = (dates == dates.astype("datetime64[M]")).all() and frequencies.max() == _MONTHLY
    is_mixed = np.ptp(frequencies) and not firsts  # a spreadsheet may have made days of some months
    return Parsed(
        dates,
        name if open_orders else None,
        None if np.isnan(offsets).any() else offsets,
        frequencies.astype(np.int8) if is_mixed else None,
    )


@functools.lru_cache(maxsize=10_000)
def date_text(date: np.datetime64) -> str:
    whole_day = date == date.astype("datetime64[D]")
    return str(np.datetime_as_string(date, "D" if whole_day else "s")).replace("T", " ")
