"""Dates as people and spreadsheets write them."""

import contextlib
import datetime
import functools
import pickle
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from volsim.data.notation import columns, numbered_dates
from volsim.data.notation.columns import Cells, as_texts, is_typed, plain_numbers
from volsim.data.notation.numbered_dates import Dates
from volsim.numerics import Floats, Integers

WORD = re.compile(r"(?:[^\W\d_]|(?![\d،])[\u0590-\u1cff])+")  # with the vowel signs of Thai, …
_ROMAN_MONTHS = ("I", "II", "III", "IV", "V", "VI", "VII", "VIII", "IX", "X", "XI", "XII")
FREQUENCIES = ("days", "weeks", "months", "quarters", "half-years", "years")
_DAYS, _WEEKS, _MONTHLY, _QUARTERS, _HALVES, _YEARS = range(len(FREQUENCIES))

_CLOCK = re.compile(
    r"(?:^|(?<=\d)t|[ ,]+)(\d\d?)(?::(\d\d)(?::(\d\d(?:[.,]\d+)?))?|(?=[ -]?[ap]\.? ?m\b))"
    r"(?:[ -]*([ap])\.? ?m\b\.?)? *(z|[a-z]{2,4})? *(?:([-+])(\d\d):?(\d\d)?)?(?= \d{4}$|$)"
)
_TOKENS = re.compile(r"[0-9]+|" + WORD.pattern)
_SPELT = re.compile(r"\w[-\w/.,:' \u0590-\u1cff]*")
_MARKS = re.compile(r"""^['="]+|(?<=\d)("| ?([*¹²³]+|[(\[]\w+[)\]]|[prePRE])| \d[/)])$""")
_DECORATED = re.compile(r"[A-Za-z]{0,2}_?(\d{4}[-\w.]*)( *\[.*\])?\*?")  # X1961, 1961 [YR1961]
_ORDERS = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}
_LAST_SHORT_YEAR = 2049
_PARTS = {"q": _QUARTERS, "t": _QUARTERS, "k": _QUARTERS, "h": _HALVES, "s": _HALVES, "m": _MONTHLY}
_MONTHS_IN = {_MONTHLY: 1, _QUARTERS: 3, _HALVES: 6}
_ROMAN = {"i": "q1", "ii": "q2", "iii": "q3", "iv": "q4"}

Day = tuple[int, int, int]


class _Vocabulary(NamedTuple):
    months: dict[str, dict[str, int]]  # the month that a word names, in each locale that has it
    fillers: set[str]  # the other words of a date: weekdays, and such as "de" and "г"


def plain(text: str) -> str:
    """Text in lower case, without accents."""
    if text.isascii():
        return text.lower()
    letters = unicodedata.normalize("NFKD", text.casefold().replace("ı", "i"))
    return unicodedata.normalize("NFC", re.sub("[\u0300-\u036f]", "", letters))


def _names(calendar: dict[str, dict[str, object]]) -> list[tuple[int, list[str]]]:
    """The words of each full or short name of a month or a weekday, with its number."""
    forms = (each.get(width) for each in calendar.values() for width in ("wide", "abbreviated"))
    names = (pair for each in forms if isinstance(each, dict) for pair in each.items())
    return [(i, WORD.findall(plain(name))) for i, name in names if not re.search(r"\d", name)]


@functools.cache
def _vocabulary(is_english: bool) -> _Vocabulary:
    """Reading all the locales takes half a second, so it waits for a word that is not English."""
    from babel import core, localedata

    spoken = core.get_global("territory_languages").values()
    official = {x for each in spoken for x, about in each.items() if about["official_status"]}
    found = _Vocabulary(defaultdict(dict), {"of", "st", "nd", "rd", "th", "tues", "thur", "thurs"})
    for locale in ["en"] if is_english else localedata.locale_identifiers():
        if locale.partition("_")[0] not in official:
            continue
        with open(localedata.resolve_locale_filename(locale), "rb") as file:
            data = pickle.load(file)  # Babel's own cache would keep 100 MB of the rest
        whole, short = defaultdict[str, set[int]](set), defaultdict[str, set[int]](set)
        for month, words in _names(data.get("months", {})):
            whole[name := "".join(words)].add(month)
            without_vowels = name[:1] + re.sub("[aeiou]", "", name[1:])  # as in Excel's Mrz
            for word in (*(name[:n] for n in range(3, len(name))), without_vowels[:3]):
                short[word if len(word) > 2 else ""].add(month)
        for word, (month, *others) in (short | whole).items():
            if word and not others and word != "thang":  # which only means "month"
                found.months[word][locale] = month
        found.fillers.update(word for _, words in _names(data.get("days", {})) for word in words)
        for form in map(str, data.get("date_formats", {}).values()):
            found.fillers.update(WORD.findall(plain(re.sub("('.*?')|[A-Za-z]", r"\1 ", form))))
    return found


@functools.lru_cache(maxsize=1000)
def month_word(words: tuple[str, ...]) -> str | None:
    """The month's name among a date's words, "" if there is none, or None if one is unknown."""
    for months, fillers in map(_vocabulary, (True, False)):
        kept = "".join(word for word in words if word not in fillers)
        # "mar" is a Tuesday too, so the last word that can be the month is taken.
        for name in ("".join(words), kept, *reversed(() if kept else words)):
            if name in months:
                return name
        if not kept:
            return ""
    return None


def months_of(names: Collection[str]) -> dict[str, int]:
    """The month of each name that has one, in the language that explains most of the names.

    So "listopad" is November among Polish names and October among Croatian ones, and alone neither.
    """
    if {*_ROMAN_MONTHS} <= {*names}:
        return {name: _ROMAN_MONTHS.index(name) + 1 for name in names if name in _ROMAN_MONTHS}
    keys = {name: "".join(WORD.findall(plain(name))) for name in names if name}
    known = _vocabulary(all(key in _vocabulary(True).months for key in keys.values())).months
    meanings = {name: known[key] for name, key in keys.items() if key in known}
    votes = Counter(locale for each in meanings.values() for locale in each)
    best = [locale for locale, count in votes.items() if count == max(votes.values())]
    options = {
        name: {each[x] for x in best if x in each} or {*each.values()}
        for name, each in meanings.items()
    }
    return {name: month for name, (month, *others) in options.items() if not others}


class BadDate(ValueError):
    def __init__(self, index: int, problem: str) -> None:
        super().__init__(problem)
        self.index = index


class _Written(NamedTuple):
    readings: dict[str | None, Day]  # by order, or under None if the spelling settles it
    seconds: float = 0.0
    offset: float = np.nan  # of its time zone, in seconds
    frequency: int = _DAYS
    month: str = ""  # its name, in which case the readings have 0


class Parsed(NamedTuple):
    dates: Dates  # by the clock where they were written
    order: str | None = None  # of day, month and year, if the spelling left it open
    offsets: Floats | None = None  # of that clock from UTC, in seconds
    frequencies: NDArray[np.int8] | None = None  # among FREQUENCIES, if they differ
    is_unix: bool = False


def _period(letter: str, digits: list[str], separator: str) -> _Written | None:
    """A week, month, quarter or half-year that is written as a year and a number, like 1971Q1."""
    year, part = map(int, digits if len(digits[0]) == 4 else digits[::-1])
    if letter == "w" and len(digits[0]) == 4 and 1 <= part <= 53 and 1 < year < 9999:
        monday = datetime.date.fromisocalendar(year, 1, 1) + datetime.timedelta(weeks=part - 1)
        return _Written({None: (monday.year, monday.month, monday.day)}, frequency=_WEEKS)
    if letter not in _PARTS and (letter or separator in "., "):
        return None
    frequency = _PARTS.get(letter, _MONTHLY)
    return _Written({None: (year, (part - 1) * _MONTHS_IN[frequency] + 1, 1)}, frequency=frequency)


def _day(text: str) -> _Written | None:
    """A date that has words or separators, and no time."""
    tokens = _TOKENS.findall(text)
    words, digits = ([x for x in tokens if x.isdecimal() == kind] for kind in (False, True))
    n, long = [int(token) for token in digits], [len(token) == 4 for token in digits]
    if not 0 < len(n) <= 3 or sum(long) > 1 or not {*map(len, digits)} <= {1, 2, 4}:
        return None
    year_first, separator = long[0], _TOKENS.sub("", text)[:1]
    if len(n) == 2 and any(long) and len(letter := "".join(words)) < 2:
        return _period(letter, digits, separator)
    if len(n) == 3:
        has_other_words = words and (not any(long) or month_word(tuple(words)) != "")
        if separator == ":" or long[1] or has_other_words:
            return None
        orders = ["ymd"] if year_first else ("dmy", "mdy") if long[2] else _ORDERS
        days = {name: [n[i] for i in _ORDERS[name]] for name in orders}
        return _Written({None if year_first else x: (y, m, d) for x, (y, m, d) in days.items()})
    if len(digits[0 if year_first else -1]) < 2 or not (separator or n[1:] or long[0]):
        return None
    if not words or not (month := month_word((*words,))):
        return None
    usual = (n[0] if year_first else n[-1], 0, n[year_first] if n[1:] else 1)
    readings: dict[str | None, Day] = {None: usual}
    if n[1:] and not any(long) and tokens[0].isdecimal():
        readings = {"dmy": usual, "mdy": usual, "ymd": usual[::-1]}
    return _Written(readings, frequency=_DAYS if n[1:] else _MONTHLY, month=month)


def _from_number(text: str) -> _Written | None:
    """Read a plain number as a date, in a column whose dates are not all numbers of one kind."""
    whole, _, fraction = text.partition(".")
    if len(whole) in (4, 6, 8) and not fraction.strip("0"):
        day = int(whole[:4]), int(whole[4:6] or 1), int(whole[6:] or 1)
        return _Written({None: day}, frequency={4: _YEARS, 6: _MONTHLY, 8: _DAYS}[len(whole)])
    if len(whole) < 5 or (found := numbered_dates.from_numbers(np.array([float(text)]))) is None:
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
    seconds = 3600 * hours + 60 * int(minute) + float(second.replace(",", "."))
    return seconds, offset if known else np.nan


def time_of_day(cell: str) -> tuple[float, float] | None:
    """The seconds since midnight and the UTC offset of a cell that has only a time, or None."""
    match = _CLOCK.fullmatch(cell.lower())
    return _clock(match) if match else None


def _parse(cell: str, numbers: bool) -> _Written | None:
    if len(cell) > 60:
        return None
    text, time = re.sub(r"(?<=^\d{4})[ .]+([1-4])/4$", r"q\1", plain(_MARKS.sub("", cell))), None
    if clock := _CLOCK.search(text):
        if not (time := _clock(clock)):
            return None
        text = text[: clock.start()] + text[clock.end() :]
    if re.fullmatch(r"\d+(\.\d*)?", text, re.ASCII):
        found = _from_number(text) if numbers or time else None
    else:
        text = re.sub("[年月日년월일]", "-", text[:5] + _ROMAN.get(text[5:], text[5:]))
        found = _day(text) if _SPELT.fullmatch(text) else None
    return found._replace(seconds=time[0], offset=time[1]) if found and time else found


def frequency_of(cell: str) -> int | None:
    """The frequency of a date, as an index of FREQUENCIES, or None if the cell is not a date."""
    return None if (found := _parse(cell, numbers=True)) is None else found.frequency


def is_date(cell: str, numbers: bool = False) -> bool:
    """Whether a cell is spelt as a date. With `numbers`, a plain number can count as one."""
    return _parse(cell, numbers) is not None


def holds_dates(cells: Cells) -> bool:
    if isinstance(cells, np.ndarray) or columns.ends_in_numbers(cells):
        return is_typed(cells, "M")
    return columns.mostly(cells, is_date)


def dates_across(names: Sequence[str]) -> dict[int, str]:
    """The headings that are dates, if most are."""

    def date_in(name: str) -> str:
        text = match[1] if not is_date(name) and (match := _DECORATED.fullmatch(name)) else name
        return text if is_date(text, True) or numbered_dates.DIGITS.fullmatch(text) else ""

    if len(names) < 3 or not date_in(names[len(names) * 2 // 3]):
        return {}
    found = {j: text for j, text in enumerate(map(date_in, names)) if text}
    if len(texts := list(found.values())) < max(3, len(names) / 3) or len({*texts}) < len(texts):
        return {}
    if (numbers := plain_numbers(texts)) is None:
        return found if sum(map(is_date, texts)) >= 3 else {}
    steps = np.diff(numbers)
    are_years = numbered_dates.are_years(numbers) and not (numbers % 1).any()
    is_regular = are_years and np.ptp(np.sign(steps)) == 0 and np.median(abs(steps)) in (1, 5, 10)
    return found if is_regular or numbered_dates.are_numbered_dates(pa.array(texts)) else {}


def _whole_years(years: Integers) -> Integers:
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
    named = months_of(names) if (names := {w.month for w in written} - {""}) else {}
    month += [named.get(w.month, 0) for w in written]
    return numbered_dates.from_parts(_whole_years(year), month, day, [w.seconds for w in written])


def _runs_one_way(dates: Dates) -> bool:
    return bool((dates[1:] >= dates[:-1]).all() or (dates[1:] <= dates[:-1]).all())


def _is_even(dates: Dates) -> bool:
    """Whether the dates are about evenly spaced.

    Read in the wrong order, the first of each month becomes twelve days of each January.
    """
    gaps = np.diff(np.sort(dates))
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
    letter = "q" if numbered_dates.count_quarters(years, counts) else "m"
    return [f"{year}{letter}{count}" for year, count in zip(years, counts, strict=True)]


def parse_dates(cells: Cells, order: str | None, heading: str = "") -> Parsed:
    """Parse the distinct cells of a column of dates, given as text or as numbers."""
    if isinstance(cells, pa.Array):
        with contextlib.suppress(pa.ArrowInvalid):  # which reads ISO 8601, without an offset
            return Parsed(cells.cast(pa.timestamp("us")).to_numpy())
    texts = _counted_within_years(as_texts(cells))
    if order:
        texts = [_with_separators(cell, order) for cell in texts]
    if (values := plain_numbers(texts)) is not None:
        values = cells if is_typed(cells, "f") else values  # with all their digits
        if (dates := numbered_dates.from_numbers(values, heading)) is not None:
            is_unix = values.min() >= 1e8 and not texts[0].startswith(str(dates[0])[:4])
            return Parsed(dates, is_unix=is_unix)
        texts = numbered_dates.with_day_or_month_first(values) or texts
    return _spelt_out(texts, order)


def _spelt_out(cells: Sequence[str], order: str | None) -> Parsed:
    written = []
    for index, cell in enumerate(cells):
        if (found := _parse(cell, numbers=True)) is None:
            raise BadDate(index, f"{cell[:40]!r} is not a date" if cell else "the date is missing")
        written.append(found)
    open_orders = [name for name in _ORDERS if any(name in w.readings for w in written)]
    orders = [order] if order else open_orders or ["ymd"]
    readings = {name: _in_order(written, name) for name in orders}
    possible = {name: dates for name, dates in readings.items() if not np.isnat(dates).any()}
    if not possible:
        name, best = min(readings.items(), key=lambda reading: np.isnat(reading[1]).sum())
        index = int(np.isnat(best).argmax())
        manner = f" in the order {name}" if open_orders else ""
        raise BadDate(index, f"{cells[index]!r} is not a date{manner}")
    likely = {name: dates for name, dates in possible.items() if _runs_one_way(dates)} or possible
    likely = {name: dates for name, dates in likely.items() if _is_even(dates)} or likely
    (name, dates), *others = likely.items()
    usual = name == "dmy" and written[0].month  # as in 01-Jan-19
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
    is_iso = [None in each.readings and not each.month for each in written]
    if open_orders and any(is_iso) and not _runs_one_way(dates):  # as a spreadsheet leaves them
        raise BadDate(is_iso.index(True), "this date may have had its day and month swapped")
    offsets, frequencies = np.array([(w.offset, w.frequency) for w in written]).T
    if written[0].month and frequencies.min() == _MONTHLY and not re.search(r"\d{4}", cells[0]):
        years, months = np.divmod(dates.astype("datetime64[M]").astype(int) - 12 * 30, 12)
        if 0 < years.min() < years.max() < 32 and 0.7 < np.mean(np.diff(months) == 0) < 1:
            raise BadDate(0, f"{cells[0]!r} seems to be a day without its year, so is not a date")
    firsts = (dates == dates.astype("datetime64[M]")).all() and frequencies.max() == _MONTHLY
    is_mixed = np.ptp(frequencies) and not firsts  # a spreadsheet may have made days of some months
    known = None if np.isnan(offsets).any() else offsets
    parsed = Parsed(dates, name if open_orders else None, known)
    return parsed._replace(frequencies=frequencies.astype(np.int8)) if is_mixed else parsed


@functools.lru_cache(maxsize=10_000)
def date_text(date: np.datetime64) -> str:
    whole_day = date == date.astype("datetime64[D]")
    return str(np.datetime_as_string(date, "D" if whole_day else "s")).replace("T", " ")
