"""Dates as people and spreadsheets write them."""

import datetime
import functools
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Dates = NDArray[np.datetime64]
UNIT = "datetime64[us]"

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
    r"(?:^|(?<=\d)t|[ ,]+)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? *([ap]m)?"
    r" *(?:z|[a-z]{3,4})? *(?:([-+])(\d\d):?(\d\d)?)?(?= \d{4}$|$)"
)
_TOKENS = re.compile(r"\d+|[a-z]+", re.ASCII)
_SEPARATED = re.compile(r"[a-z\d]+([-/., 年月년월']+[a-z\d]+|q\d|m\d\d?){1,2}[.日일]?", re.ASCII)
_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d{1,6})?)?)?", re.ASCII)
_ORDERS = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}
_LAST_SHORT_YEAR = 2049
_EXCEL_EPOCH = datetime.datetime(1899, 12, 30)

Day = tuple[int, int, int]


class BadDate(ValueError):
    def __init__(self, index: int, problem: str) -> None:
        super().__init__(problem)
        self.index = index


class _Written(NamedTuple):
    readings: dict[str | None, Day]  # by order, or under None if the spelling settles it
    seconds: float = 0.0
    offset: int = 0  # of its time zone, in seconds


@functools.lru_cache(maxsize=1000)
def _month(word: str) -> int | None:
    found = [i for i, names in enumerate(_MONTHS, 1) if len(word) > 2 and f" {word}" in f" {names}"]
    return found[0] if len(found) == 1 else None


def _readings(tokens: list[str], separator: str) -> dict[str | None, Day]:
    words = [token for token in tokens if token.isalpha()]
    digits = [token for token in tokens if token.isdigit()]
    if len(words) > 1 or not all(len(token) in (1, 2, 4) for token in digits):
        return {}
    n, long = [int(token) for token in digits], [len(token) == 4 for token in digits]
    year_first = long[:1] == [True]
    if words and (month := _month(words[0])) and 1 <= len(n) <= 2 and sum(long) <= 1:
        usual = (n[0] if year_first else n[-1], month, 1 if len(n) == 1 else n[year_first])
        if len(n) == 2 and not any(long) and tokens[1].isalpha():
            return {"dmy": usual, "mdy": usual, "ymd": usual[::-1]}
        return {None: usual}
    if words == ["w"] and long == [True, False] and 1 <= n[1] <= 53 and 1 < n[0] < 9999:
        monday = datetime.date.fromisocalendar(n[0], 1, 1) + datetime.timedelta(weeks=n[1] - 1)
        return {None: (monday.year, monday.month, monday.day)}
    if (
        len(n) == 2
        and sum(long) == 1
        and (words in (["q"], ["m"]) or not (words or separator in "., "))
    ):
        year, part = n if year_first else n[::-1]
        return {None: (year, 3 * part - 2 if words == ["q"] else part, 1)}
    if words or len(n) != 3 or long[1] or sum(long) > 1:
        return {}
    if year_first:
        return {None: (n[0], n[1], n[2])}
    orders = ("dmy", "mdy") if long[2] else _ORDERS
    return {
        name: (n[_ORDERS[name][0]], n[_ORDERS[name][1]], n[_ORDERS[name][2]]) for name in orders
    }


def _from_number(text: str) -> _Written | None:
    """A year, yyyymm, yyyymmdd, a spreadsheet's day number, or Unix seconds or milliseconds."""
    whole, _, fraction = text.partition(".")
    if len(whole) in (4, 6, 8) and not fraction.strip("0"):
        return _Written({None: (int(whole[:4]), int(whole[4:6] or 1), int(whole[6:] or 1))})
    if len(whole) == 5:
        moment = _EXCEL_EPOCH + datetime.timedelta(seconds=round(float(text) * 86_400))
    elif len(whole) in (9, 10, 12, 13):
        seconds = float(text) / (1000 if len(whole) > 10 else 1)
        moment = datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=seconds)
    else:
        return None
    midnight = datetime.datetime.combine(moment, datetime.time())
    return _Written(
        {None: (moment.year, moment.month, moment.day)}, (moment - midnight).total_seconds()
    )


def _parse(cell: str, numbers: bool) -> _Written | None:
    if len(cell) > 60:
        return None
    text, seconds, offset = cell.lower().lstrip("'"), 0.0, 0
    if not text.isascii():
        plain = (c for c in unicodedata.normalize("NFD", text) if not unicodedata.combining(c))
        text = unicodedata.normalize("NFC", "".join(plain))
    if clock := _CLOCK.search(text):
        hour, minute, second, half, sign, zone_hours, zone_minutes = clock.groups("0")
        hours = int(hour) if half == "0" else int(hour) % 12 + 12 * (half == "pm")
        seconds = 3600 * hours + 60 * int(minute) + float(second.replace(",", "."))
        offset = (3600 * int(zone_hours) + 60 * int(zone_minutes)) * (-1 if sign == "-" else 1)
        text = text[: clock.start()] + text[clock.end() :]
        if hours > 24 or int(minute) > 59:
            return None
    if re.fullmatch(r"\d+(\.\d*)?", text, re.ASCII):
        found = _from_number(text) if numbers or clock else None
        return found._replace(seconds=seconds, offset=offset) if found and clock else found
    text = _FILLER.sub("", text).strip(" ,")
    if not (_SEPARATED.fullmatch(text) or re.fullmatch(r"(\d\d?[a-z]{3}|[1-4]q)(\d\d){1,2}", text)):
        return None
    readings = _readings(_TOKENS.findall(text), _TOKENS.sub("", text)[:1])
    return _Written(readings, seconds, offset) if readings else None


def is_date(cell: str, numbers: bool = False) -> bool:
    """Whether it is spelt as one. With `numbers`, a plain number can be."""
    return _parse(cell, numbers) is not None


def _whole_years(years: NDArray[np.int64]) -> NDArray[np.int64]:
    """Two-digit years run on across a century's end, and the last is no later than 2049."""
    short = years < 100
    if short.any():
        running = np.unwrap(years[short], period=100)
        years[short] = running + (_LAST_SHORT_YEAR - running.max()) // 100 * 100
    return years


def _in_order(written: Sequence[_Written], order: str) -> Dates:
    """NaT where that order gives no such day."""
    days = [w.readings.get(None) or w.readings.get(order) or (2000, 0, 0) for w in written]
    year, month, day = np.array(days, np.int64).T
    months = ((_whole_years(year) - 1970) * 12 + month - 1).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    real = (month >= 1) & (month <= 12) & (dates.astype("datetime64[M]") == months)
    seconds, offsets = np.array([(w.seconds, w.offset) for w in written]).T
    if len(np.unique(dates)) < len(dates) and np.ptp(offsets):  # the clocks change within the data
        seconds = seconds - offsets
    moments = dates.astype(UNIT) + np.round(seconds * 1e6).astype("timedelta64[us]")
    return np.where(real, moments, np.datetime64("NaT", "us"))


def _runs_one_way(dates: Dates) -> bool:
    return bool((dates[1:] >= dates[:-1]).all() or (dates[1:] <= dates[:-1]).all())


def _with_separators(cell: str, order: str) -> str:
    """Of six or eight digits, which may have lost a leading zero."""
    if not re.fullmatch(r"\d{6,8}", cell, re.ASCII):
        return cell
    text = cell.zfill(len(cell) + len(cell) % 2)
    at = len(text) - 4 if order == "ymd" else 2
    return f"{text[:at]}-{text[at : at + 2]}-{text[at + 2 :]}"


def parse_dates(cells: Sequence[str], order: str | None) -> tuple[Dates, str | None]:
    """The dates, and the order of day, month and year if their spelling left it open."""
    if all(map(_ISO.fullmatch, cells)):
        try:
            return np.array(cells, UNIT), None
        except ValueError:
            pass
    written = []
    if order:
        cells = [_with_separators(cell, order) for cell in cells]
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
    return dates, name if open_orders else None


def date_text(date: np.datetime64) -> str:
    whole_day = date == date.astype("datetime64[D]")
    return str(np.datetime_as_string(date, "D" if whole_day else "s")).replace("T", " ")
