"""Find the column of a table that holds its dates, even if they cannot be read.

One that only looks like dates is then refused. Otherwise the rows might be fitted backwards.
"""

import re
from collections.abc import Collection

import numpy as np

from volsim.data.notation import columns, numbered_dates
from volsim.data.notation.columns import Cells, as_texts, distinct, mostly, plain_numbers
from volsim.data.notation.dates import holds_dates, is_date, time_of_day
from volsim.data.notation.months import months_of
from volsim.data.notation.numbers import is_missing, looks_like_number
from volsim.data.table import DATE_HEADING, RawTable, name_key, place
from volsim.errors import InputError

ADVICE = (
    ". Write dates as 2020-01-31, or name another column in data.date_column. If there are no "
    'dates, and the oldest row is first, set it to ""'
)

_PARTS = {
    "year": "jahr yr yyyy año ano année annee anno 年",
    "quarter": "quartal qtr trimestre",
    "month": "monat mo mon mn mm mes mois mese 月",
    "week": "wk woche semaine semana",
    "day": "tag dy da dd dia día jour giorno 日",
    "doy": "dayofyear yday",
    "hour": "hr hh he hora heure stunde ora uur hourending hourofday",
    "minute": "min minuto",
    "time": "hhmm hhmmss uhrzeit zeit",
}
_PART_OF = {word: part for part, words in _PARTS.items() for word in words.split()}
_LARGEST = {"quarter": 4, "month": 12, "day": 31, "doy": 366, "hour": 24, "minute": 59}
_COMPACT = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d")
_LIKE_A_DATE = re.compile(  # a year among other things, or two small numbers and one more
    r"(.*\D)?(19|20)\d\d(\D.*)?|\D*(\d{1,4}\D+[0-3]?\d\D+[0-3]?\d|[0-3]?\d\D+[0-3]?\d)(\D.*)?"
)


def part_of(name: str) -> str:
    """The part of a date that a heading names, or else the heading."""
    return _PART_OF.get(key := name_key(name).lstrip("#"), key)


def counts_up_to(cells: Cells, most: int) -> bool:
    """Whether the cells are all whole numbers from 0 to `most`."""
    if (head := plain_numbers(cells[:50])) is None or head.max() > most:
        return False
    own = plain_numbers(distinct(cells)[1])
    return own is not None and not (own % 1).any() and 0 <= own.min() <= own.max() <= most


def months_in(cells: Cells) -> dict[str, int]:
    """The month of each text, if a column names months, or seasons by initials such as DJF."""
    if isinstance(cells, np.ndarray) or len(names := {*as_texts(cells[:1000])}) > 40:
        return {}
    if len(names) < 2 or any(re.search(r"\d", name) for name in names):
        return {}
    seasons = {"DJFMAMJJASONDJ"[i : i + 3]: i + 1 for i in range(12)}
    found = seasons if names <= {*seasons} else months_of(as_texts(distinct(cells)[1]))
    return found if 4 * len(names & {*found}) >= 3 * len(names) else {}


def is_date_or_clock(table: RawTable, j: int, dates: numbered_dates.Dates | None) -> bool:
    """Whether a column of numbers only says again when each row is."""
    cells, part = table.columns[j], part_of(table.names[j])
    if (most := _LARGEST.get(part)) and name_key(table.names[j]) not in ("min", "mm"):
        return counts_up_to(cells, most)
    if part == "time" and dates is not None and counts_up_to(cells, 240_000):
        return True
    own = numbered_dates.numbers_as_dates(cells, table.names[j].lower())
    if own is None or dates is None:
        return own is not None or (part == "year" and counts_up_to(cells, 9999))
    year = np.timedelta64(366, "D")
    is_alike = abs(own.min() - dates.min()) <= year and abs(own.max() - dates.max()) <= year
    if not is_alike and len(as_texts(cells[:1])[0]) > 4:
        raise _other_dates(table, f"column {j + 1}")
    return bool(is_alike)


def _other_dates(table: RawTable, where: str) -> InputError:
    advice = "Choose one in data.date_column, and its series in data.columns"
    return InputError(f"{table.origin} has different dates in {where}. {advice}")


def _choose_dates(table: RawTable, dated: list[int]) -> int:
    """Choose the first date column with the most distinct dates. Refuses dates for each series."""
    coded = {j: distinct(table.columns[j]) for j in dated if dated[1:]}
    first = max(coded, key=lambda j: len(coded[j][1]), default=dated[0])
    for j in coded:
        left, right = sorted((j, first))
        sides = table.columns[left + 1 : right], table.columns[right + 1 : right + 2]
        its_own = all(any(map(columns.holds_numbers, side)) for side in sides)
        if its_own and not all(map(np.array_equal, coded[j], coded[first])):
            raise _other_dates(table, f"columns {left + 1} and {right + 1}")
    return first


def _holds_numbered_dates(table: RawTable, j: int) -> bool:
    name, cells = table.names[j].lower(), table.columns[j]
    if DATE_HEADING.fullmatch(name) and not columns.is_counter(cells):
        if mostly(cells, lambda text: is_date(text, numbers=True)):
            return True
    elif j == 0 and mostly(cells, _COMPACT.fullmatch):
        return True
    if numbered_dates.are_numbered_dates(cells, name):
        return True
    years = plain_numbers(cells[:1000]) if j < 5 else None
    if years is None or not numbered_dates.are_years(years) or (years % 1).any():
        return False
    # These are too few years to show a rhythm, but they repeat beside months or days.
    is_steady = np.mean(np.diff(years) == 0) > 0.4 and numbered_dates.in_order(years)
    near = *table.columns[max(j - 2, 0) : j], *table.columns[j + 1 : j + 2]
    return bool(is_steady and any(counts_up_to(x, 53) or months_in(x) for x in near))


def _counts_time(values: np.ndarray, is_headed: bool) -> bool:
    """Whether numbers run one way under a date's heading, or in the whole steps of a calendar."""
    steps = np.diff(values)
    if len(steps) < 4 or not steps.any() or columns.is_counter(values):
        return False
    is_calendar = np.mean(steps == (usual := np.median(steps))) > 0.7 and usual and not usual % 1
    is_one_way = steps.min() >= 0 or steps.max() <= 0
    return bool(is_one_way and (is_headed or (is_calendar and values.min() > 1000)))


def looks_like_dates(name: str, cells: Cells) -> bool:
    """Whether a column that is not spelt as any known kind of date seems to hold dates."""
    is_headed = bool(DATE_HEADING.fullmatch(name.lower()))
    if (values := plain_numbers(cells[:1000])) is not None:
        return numbered_dates.are_numbered_dates(cells) or _counts_time(values, is_headed)
    texts = [x for x in as_texts(cells[:: len(cells) // 1000 + 1]) if not is_missing(x)]
    if len(own := list(dict.fromkeys(texts))) < 3:
        return False
    if mostly(texts, looks_like_number):  # with a comma, or with a few that are not numbers
        own = [x for x in as_texts(cells[:1000]) if re.fullmatch(r"\d+(,\d+)?(\.\d+)?", x)]
        readings = ([x.replace(",", "" if "." in x else mark) for x in own] for mark in (".", ""))
        is_most = 2 * len(own) > min(len(cells), 1000)
        return is_most and any(looks_like_dates(name, np.array(x, float)) for x in readings)
    if None not in (times := list(map(time_of_day, texts))):  # harmless if they run forward
        return bool(np.median(np.diff([each[0] for each in times if each])) < 0)
    years = [
        x for x in own if numbered_dates.YEAR.fullmatch(x)
    ]  # on rows of their own, among months
    if 2 * sum(bool(re.search(r"\d", text)) for text in texts) <= len(texts):
        return len(years) > 2 or len({*months_in(columns.column_of(own)).values()}) >= 4
    # Words with a number are dates if they repeat like months, or if the number counts down.
    words = {re.sub(r"\d+", "", text) for text in own}
    numbers = [int(x[0][:18]) for x in map(re.compile(r"[0-9]+").search, own) if x]
    steps = np.diff(numbers)
    is_period = 4 <= len(words) <= 24 < len(own) and 0.4 < np.mean(steps == 0) < 1
    counts_down = len(words) == 1 and np.median(steps) < 0 and numbered_dates.in_order(numbers)
    is_spelt = mostly(own, _LIKE_A_DATE.fullmatch) and len(own) >= min(len(texts), 10)
    is_spelt |= len(years) > 2 and len(own) - len(years) in (2, 4, 12)
    return bool(is_headed or is_spelt or is_period or counts_down)


def find_dates(table: RawTable, taken: Collection[int] = ()) -> int | None:
    """The column of dates. Those that are `taken` as series do not count for their looks alone."""
    dated = [j for j, cells in enumerate(table.columns) if holds_dates(cells)]
    first = _choose_dates(table, dated) if dated else None
    some = [] if first is None else as_texts(table.columns[first][:: len(table.rows) // 7 + 1])
    if len(table.names) == 1 or len({*some}) > 1:  # a single date is only a vintage
        return first
    others = [j for j in range(len(table.names)) if j not in dated]
    if (found := next((j for j in others if _holds_numbered_dates(table, j)), None)) is not None:
        return found
    for j, name, cells in ((j, table.names[j], table.columns[j]) for j in others if j not in taken):
        if looks_like_dates(name, cells):
            if plain_numbers(cells) is None or DATE_HEADING.fullmatch(name.lower()):
                return j
            where = place(table.origin, table.rows[0], name or str(j + 1))
            raise InputError(f"{where}: these numbers step like dates of an unknown kind{ADVICE}")
    return first
