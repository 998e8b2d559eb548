"""Rearrange a table so that its dates are written in full, and run down one column."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from volsim.core.settings import SettingError
from volsim.data.notation.columns import as_texts, column_of, holds_numbers, is_typed, row_by_row
from volsim.data.notation.dates import dates_across, holds_dates, is_date
from volsim.data.notation.months import months_of
from volsim.data.notation.numbered_dates import YEAR, are_years, numbers_as_dates
from volsim.data.series.date_columns import counts_up_to, looks_like_dates, part_of
from volsim.data.settings import Data
from volsim.data.table import RawTable, check_size, name_key
from volsim.errors import InputError, brief

_FEWEST = 3
_NUMBERED = re.compile(r"m(0?[1-9]|1[0-2])|(0?[1-9]|1[0-2])[月월]")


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
    return RawTable(
        table.origin, names, columns, rows, notes, table.warnings, labels=range(len(labels))
    )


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
