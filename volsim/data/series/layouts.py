"""Rearrange a table so that its dates are written in full, and run down one column."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from volsim.core.settings import SettingError
from volsim.data.notation.columns import (
    Cells,
    Codes,
    as_texts,
    column_of,
    distinct,
    distinct_together,
    holds_numbers,
    is_typed,
    plain_numbers,
    row_by_row,
)
from volsim.data.notation.dates import date_text, dates_across, holds_dates, is_date, months_of
from volsim.data.notation.numbered_dates import YEAR, are_years, numbers_as_dates
from volsim.data.series.timing import Timing, counts_up_to, looks_like_dates, part_of
from volsim.data.table import Data, RawTable, check_size, name_key, place
from volsim.errors import InputError, brief, counted
from volsim.numerics import Floats, Integers

_NUMBERED = re.compile(r"m(0?[1-9]|1[0-2])|(0?[1-9]|1[0-2])[月월]")
_NAMING = re.compile(r".*(ticker|symbol|name|code|id|no|num|key|series|country|station)")
_FEWEST = 3  # the least mean rows for each name, and the fewest rows that repeat a date
_STRAYS = 0.02  # the share of repeated dates that the naming column may leave unexplained
_IN_A_YEAR, _IN_A_DAY = (4, 12, 52, 53, 365, 366), (24, 48, 96)  # so many numbers may be periods


def _in_full(texts: list[str]) -> list[str] | None:
    """Cells like 2020 Oct 30, Nov 2, 3, each completed from the one above, if many are so short."""
    parts = [re.findall(r"[^-/., ]+", text.removesuffix(".0")) for text in texts]
    is_short = (len(x) < len(parts[0]) and not any(map(YEAR.fullmatch, x)) for x in parts)
    if 3 * sum(is_short) < len(parts):
        return None
    year_is_last = not YEAR.fullmatch(parts[0][0])
    for above, own in itertools.pairwise(parts):
        lacking = max(len(above) - len(own), 0)
        own[:] = own + above[len(own) :] if year_is_last else above[:lacking] + own
    return ["-".join(own) for own in parts]


def _with_years_carried(table: RawTable) -> RawTable:
    """Fill in the years, and the months beside them, that are written only where they change."""
    columns = list(table.columns)
    for j, cells in enumerate(columns[: min(3, len(columns) - 1)]):
        if is_typed(cells, "M"):
            continue
        (first,) = as_texts(cells[:1])
        is_year = bool(YEAR.fullmatch(first)) and are_years(float(first))
        if not (is_year or (is_date(first) and re.search(r"\d{4}", first))):
            continue
        if not (head := _in_full(as_texts(cells[:1000]))):
            continue
        if is_year and not {*head[:12]} <= {str(int(first[:4]) + i) for i in range(-6, 7)}:
            continue
        columns[j] = column_of(_in_full(texts := as_texts(cells)) or texts)
        has_days = columns[j + 3 :] and counts_up_to(columns[j + 2], 31)
        if is_year and has_days and (months := _in_full(as_texts(columns[j + 1]))):
            columns[j + 1] = column_of(months)
        carried = np.array([not re.search(r"\d{4}", text) for text in texts])
        return replace(table, columns=columns, carried=carried)
    return table


def _row_names(table: RawTable, labels: list[int], data: Data) -> list[str]:
    """A name for each row, from the first text column that tells them apart, or from several."""
    count = len(table.rows)
    if given := [table.find(name, "series_column") for name in data.series_column or () if name]:
        texts = [as_texts(table.columns[j]) for j in given]
    else:
        words = [j for j in labels if not holds_numbers(table.columns[j])] or labels
        every = [as_texts(table.columns[j]) for j in words]
        texts = [own for own in every if len({*own} - {""}) == count][:1]
        for own in () if texts else every:
            if len({*zip(*texts, own, strict=True)}) > max(len({*zip(*texts, strict=True)}), 1):
                texts.append(own)
    return [" ".join(filter(None, each)) for each in zip(*texts, strict=True)] or [""] * count


def _transposed(table: RawTable, dates: dict[int, str], data: Data) -> RawTable:
    others = [j for j in range(len(table.names)) if j not in dates]
    labels = [j for j in others if j < max(dates)]
    labels = labels or [j for j in others if not holds_numbers(table.columns[j])]
    names, cells = _row_names(table, labels, data), row_by_row([table.columns[j] for j in dates])
    series = [cells[i : i + len(dates)] for i in range(0, len(cells), len(dates))]
    notes = [*table.notes, "took each row as a series, with its dates across the top"]
    if after := [table.names[j] for j in others if j not in labels and table.names[j]]:
        notes.append(f"ignored {brief(after)[1:].rstrip(']')}, which is no date")
    columns, rows = [column_of([*dates.values()]), *series], [j + 1 for j in dates]
    origin = f"{table.origin} (transposed)"
    return RawTable(origin, ["date", *names], columns, rows, notes, table.warnings)


def _seasons(names: Sequence[str]) -> dict[int, str]:
    """The headings that name the months or the quarters of a year, each as M1, … or Q1, …"""
    named = months_of([x for x in names if not re.search(r"\d", x)]) if len(names) > 6 else {}
    months, quarters = {}, {}
    for j, (name, key) in enumerate(zip(names, map(name_key, names), strict=True)):
        if month := named.get(name) or (_NUMBERED.fullmatch(key) and int(key.strip("m月월"))):
            months[j] = f"M{month}"
        elif match := re.fullmatch(r"(?:q|qtr|quarter)0?([1-4])|([1-4])q", key):
            quarters[j] = f"Q{match[1] or match[2]}"
    if len(set(months.values())) == len(months) >= 6:
        return months
    return quarters if sorted(quarters.values()) == ["Q1", "Q2", "Q3", "Q4"] else {}


def _years(table: RawTable) -> int | None:
    for j, cells in enumerate(table.columns[:20]):
        texts = as_texts(cells[:200] if YEAR.match(as_texts(cells[:1])[0]) else cells[:1])
        if is_typed(cells, "M") and all(text.endswith("-01-01") for text in texts):
            return j
        is_headed = part_of(table.names[j]) in ("year", "date")
        if all(map(YEAR.fullmatch, texts)) and (is_headed or numbers_as_dates(cells) is not None):
            return j
    return None


def _calendar(table: RawTable, year: int, seasons: dict[int, str]) -> RawTable:
    """Turn a table with a row for each year into a long one. Leading columns may name series."""
    count, labels = len(seasons), [j for j in range(min(seasons)) if j != year]
    labels = [j for j in labels if j < year or not holds_numbers(table.columns[j])]
    check_size(table.origin, len(table.rows) * count, 2 + len(labels), by_cell=True)
    dates = [x[:4] + season for x in as_texts(table.columns[year]) for season in seasons.values()]
    values = row_by_row([table.columns[j] for j in seasons])
    repeated = [pa.array(np.repeat(as_texts(table.columns[j]), count)) for j in labels]
    notes = [*table.notes, "took each row as a year, with its periods across"]
    used = {year, *labels, *seasons}
    if others := [name for j, name in enumerate(table.names) if name and j not in used]:
        notes.append(f"ignored {brief(others)[1:].rstrip(']')}, which is no period")
    names, rows = [*(table.names[j] for j in labels), "date", ""], np.repeat(table.rows, count)
    columns = [*repeated, column_of(dates), values]
    places = range(len(labels))
    return RawTable(table.origin, names, columns, rows, notes, table.warnings, labels=places)


def _as_calendar(table: RawTable, is_asked: bool) -> RawTable:
    if (year := _years(table) if is_asked or 4 < len(table.names) < 60 else None) is None:
        if is_asked:
            raise SettingError("layout", f'is "calendar", but {table.origin} has no years')
        return table
    if seasons := _seasons(table.names):
        return _calendar(table, year, seasons)
    if is_asked:
        letter, count = ("M", 12) if len(table.names) > year + 12 else ("Q", 4)
        if len(table.names) - year - 1 not in (count, count + 1):
            raise SettingError("layout", 'is "calendar", which needs 12 or 4 columns after years')
        return _calendar(table, year, {year + i: f"{letter}{i}" for i in range(1, count + 1)})
    is_unnamed = table.names[1:13] in ([""] * 12, list(map(str, range(1, 13))))
    is_annual = len(table.rows) <= 3 * len({*as_texts(table.columns[year][:1000])})
    if is_unnamed and is_annual and len(table.names) <= 14:
        raise InputError(
            f"{table.origin} has a column of years and twelve more. If they are months, set "
            'data.layout = "calendar". If each is a series, set it to "columns"'
        )
    return table


def arranged(table: RawTable, data: Data) -> tuple[RawTable, Data]:
    """The table rearranged so that its dates run down, and the settings still to be applied."""
    table = table if data.date_column == "" else _with_years_carried(table)
    if data.layout == "columns" or (len(table.names) < _FEWEST and not data.layout):
        return table, data
    dates = dates_across(table.names)
    if data.layout == "rows" and not dates:
        raise SettingError("layout", f'is "rows", but the headings of {table.origin} are not dates')
    label = next((x for j, x in enumerate(table.columns) if j not in dates), None)
    is_wide = not (dates or data.layout) and len(table.names) > max(len(table.rows), 8)
    if (dates or is_wide) and data.layout != "rows":
        is_dated = label is not None and (holds_dates(label) or numbers_as_dates(label) is not None)
        if is_dated or data.date_column:
            return _as_calendar(table, data.layout == "calendar"), data
    if is_wide and not _seasons(table.names) and looks_like_dates("", column_of(table.names[1:])):
        raise InputError(
            f"{table.origin} has headings such as {brief(table.names[-1])}, which look like dates "
            'and cannot be read. Write dates as 2020-01-31, or else set data.layout = "columns"'
        )
    if dates:
        if label is None and not data.layout and len(table.rows) > 1 and not is_date(dates[0]):
            raise InputError(
                f"{table.origin} has dates for headings, and no names for its rows. If each row is "
                'a series, set data.layout = "rows". If each column is, set it to "columns"'
            )
        table = _transposed(table, dates, data)
        data = data.model_copy(update={"series_column": None})
    return _as_calendar(table, data.layout == "calendar"), data


class Groups(NamedTuple):
    columns: list[int]  # the columns that name the series
    rows: dict[str, Integers]  # of each name
    note: str


def _groups(table: RawTable, columns: list[int], coded: Any, how: str = "") -> Groups:
    codes, texts = coded
    names = [" ".join(filter(None, each)) for each in zip(*texts, strict=True)]
    if "" in names:
        row = table.rows[np.argmax(codes == names.index(""))]
        problem = f"{place(table.origin, row, table.names[columns[0]])}: the name is missing"
        raise InputError(problem)
    if len(set(names)) < len(names):
        names = [" / ".join(each) for each in zip(*texts, strict=True)]
    if np.array_equal(codes[len(names) :], codes[: -len(names)]):  # a balanced panel, by date
        rows = [np.arange(i, len(codes), len(names)) for i in range(len(names))]
    else:
        order = np.argsort(codes.astype(np.min_scalar_type(len(names))), kind="stable")
        rows = np.split(order, np.bincount(codes).cumsum()[:-1])
    headings = " and ".join(f'"{table.names[j] or j + 1}"' for j in columns)
    note = f"took a series for each of the {counted(len(names), 'name')} in {headings}{how}"
    return Groups(columns, dict(zip(names, rows, strict=True)), note)


def _pairs(times: Codes, codes: Codes) -> int:
    """The number of distinct (time, code) pairs."""
    size = int(codes.max()) + 1
    pairs = times * np.int64(size)
    pairs += codes
    if (room := (int(times.max()) + 1) * size) > 20 * len(times):
        return len(np.unique(pairs))
    seen = np.zeros(room, bool)
    seen[pairs] = True
    return int(np.count_nonzero(seen))


def _clash(times: Codes, columns: Sequence[Floats]) -> tuple[int, int] | None:
    """Two rows that have the same date and different values, or None."""
    for values in columns:
        known, present = np.full(times.max() + 1, np.nan), ~np.isnan(values)
        known[times[present]] = values[present]
        if (differs := present & (values != known[times])).any():
            row = int(differs.argmax())
            return row, int(np.argmax((times == times[row]) & (values == known[times[row]])))
    return None


def _could_name(table: RawTable, j: int) -> tuple[Codes, Cells, bool] | None:
    """A column's codes, their names and whether it is plainly a label. None for a measurement."""
    cells = table.columns[j]
    if holds_dates(cells):
        return None
    is_number = holds_numbers(cells)
    if is_number and ((head := plain_numbers(cells[:1000])) is None or (head % 1).any()):
        return None
    codes, values = distinct(cells)
    is_label = not is_number or j in table.labels or _NAMING.fullmatch(name_key(table.names[j]))
    return codes, values, bool(is_label)


def find_groups(
    table: RawTable, timing: Timing | None, spare: list[int], values: list[Floats], data: Data
) -> Groups | None:
    """The rows of each series in a long table, or None if the table is not long.

    `spare` columns could name the series. `values` are the columns to be fitted, if known.
    """
    if data.series_column is not None:
        if not (named := [table.find(x, "series_column") for x in data.series_column if x]):
            return None
        return _groups(table, named, distinct_together([table.columns[j] for j in named]))
    if timing is None or (timing.dates[1:] > timing.dates[:-1]).all():
        return None
    ticks = 0 if timing.frequencies is None else timing.frequencies.astype("timedelta64[us]")
    times, days = distinct(timing.dates if timing.frequencies is None else timing.dates + ticks)
    n, repeats = len(times), len(times) - len(days)
    values = values or [np.arange(n, dtype=float)]
    tries = (_clash(times[:end], [each[:end] for each in values]) for end in (100_000, n))
    if not repeats or not (clash := next(filter(None, tries), None)):
        return None
    labels, keys, coded = [], [], {}
    for j in spare:
        if own := _could_name(table, j):
            codes, names, is_label = own
            count, coded[j] = len(names), (codes, names)
            left = n - _pairs(times, codes)
            explains = repeats >= _FEWEST and left <= _STRAYS * repeats and _FEWEST * count <= n
            keys += [(j, count, is_label)] * explains
            labels += [j] * (is_label and left < repeats)
    are_years = (days == days.astype("datetime64[Y]")).all()
    periods = _IN_A_YEAR if are_years else _IN_A_DAY
    if len(keys) == 1 and (keys[0][2] or keys[0][1] not in periods):
        codes, names = coded[j := keys[0][0]]
        return _groups(table, [j], (codes, [as_texts(names)]), " (data.series_column sets it)")
    if not (choices := [j for j, *_ in keys] or labels):
        return None
    first, second = (table.rows[row] for row in sorted(clash))
    listed = [f'"{table.names[j]}"' if table.names[j] else str(j + 1) for j in choices]
    advice = "Set data.series_column to the column that names the series: "
    advice += " or ".join(listed[:6])
    if not keys and listed[1:]:
        advice += ", or to a list of the columns that together name one"
    if len(keys) == 1:
        parts = '"quarter", "month", "week" or "day"' if are_years else '"hour" or "time"'
        advice += f". If it is part of the date, give it the heading {parts}"
    raise InputError(
        f"{table.origin} has several rows for {date_text(timing.dates[clash[0]])}, such as rows "
        f'{first} and {second}. {advice}. If they are all one series, set it to "" and set '
        "data.resample"
    )


def is_another_name(values: Floats, groups: Groups) -> bool:
    """Whether a column has one whole number for each name, as a security's code does."""
    own = (values[rows] for rows in groups.rows.values())
    return all(len(x) > 1 and not x[0] % 1 and (x == x[0]).all() for x in own)


def similar_names(groups: Groups) -> list[str]:
    """A warning if two names may be spellings of one."""
    seen: dict[str, str] = {}
    for name in groups.rows:
        if (other := seen.setdefault(name_key(name).rstrip("."), name)) != name:
            both = f'"{other}" and "{name}"'
            return [f"{both} were read as two series. If they are one, spell it alike"]
    return []


def unused_names(table: RawTable, spare: list[int]) -> list[str]:
    """Warnings about columns that seem to name several series, in a table that is read as one."""
    named = (j for j in spare if _NAMING.fullmatch(name_key(table.names[j])))
    counts = {table.names[j]: len(distinct(table.columns[j])[1]) for j in named}
    return [
        f'the column "{name}" has {count:,} names, and all its rows were read as one series. For a '
        f'series of each, set data.series_column = "{name}"'
        for name, count in counts.items()
        if 1 < count <= len(table.rows) / _FEWEST
    ]
