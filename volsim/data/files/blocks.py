"""Several tables in one file, one above another. They are never joined.

Rows with numbers come in runs, between which there are titles, headings or empty lines. A run
starts a new table if it has other headings or a title of its own, or if it goes over the same dates
again. Otherwise the table is continuing, as it does after a page break.
"""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from volsim.core.settings import SettingError
from volsim.data.cells.dates import frequency_of, is_date
from volsim.data.cells.numbers import looks_like_number
from volsim.data.files.delimited import Row
from volsim.data.files.grid import Shape, find_table, kind_of_cell, wording
from volsim.data.files.headings import heading
from volsim.data.series.layouts import dates_across
from volsim.data.settings import Data
from volsim.data.table import DATE_HEADING, RawTable, name_key
from volsim.errors import InputError, brief

_FEWEST, _FEWEST_LABELLED = 3, 30  # rows of a table, and of one with no dates and words on the left
_MOST_LISTED = 8


def _has_dates_across(row: Row) -> bool:
    return isinstance(row.cells[0], str) and bool(dates_across(list(map(heading, row.cells))))


def _is_record(row: Row, is_first: bool) -> bool:
    has_number = any(not isinstance(x, str) or looks_like_number(x) for x in reversed(row.cells))
    is_record = (has_number or is_date(row.cells[0])) and not row.is_comment
    if not is_record or (len(row.cells) > 1 and DATE_HEADING.fullmatch(str(row.cells[0]).lower())):
        return False  # a row that starts with a date heading is headings, even with numbers
    return not (is_first and _has_dates_across(row))


def _runs(rows: list[Row]) -> Iterator[tuple[list[Row], list[Row], bool]]:
    """Each run of data rows, as (rows that lead to it, the run, whether an empty line leads)."""
    steps = np.diff([row.number for row in rows], prepend=0)
    spaced, lead, run, has_gap = (
        (steps > np.median(steps)).tolist(),
        list[Row](),
        list[Row](),
        False,
    )
    for row, follows_gap in zip(rows, spaced, strict=True):
        is_record = _is_record(row, follows_gap or not run)
        if run and (follows_gap or not is_record):
            yield lead, run, has_gap
            lead, run, has_gap = [], [], False
        has_gap |= follows_gap
        (run if is_record else lead).append(row)
    if run:
        yield lead, run, has_gap


def _is_headings(row: Row, width: int) -> bool:
    words = [cell for cell in row.cells[1:] if kind_of_cell(cell) != "missing"]
    return bool(words) and len(row.cells) >= width - 1 and not row.is_comment


@dataclass
class _Table:
    lead: list[Row]
    shape: Shape
    last: Row
    start: int = 0  # the number of its first row, with any titles
    runs: list[list[Row]] = field(default_factory=list)
    seen: dict[Any, list[Any]] = field(default_factory=dict)

    def _date(self, row: Row) -> str:
        at = self.shape.date
        return heading(row.cells[at]) if at is not None and at < len(row.cells) else ""

    def _keyed(self, run: list[Row]) -> dict[Any, list[Any]]:
        """A run's rows, keyed by date and by any words or codes that could name a series."""
        numeric = {j for j in self.shape.numeric if j >= len(run[0].cells) or not _is_code(run, j)}
        return {
            (self._date(row), *(x for j, x in enumerate(row.cells) if j not in numeric)): row.cells
            for row in run
        }

    def _goes_back(self, run: list[Row]) -> bool:
        """Whether a run gives new values to most of its dates, or to most of those seen so far."""
        while self.runs:
            self.seen |= self._keyed(self.runs.pop(0))
        own = self._keyed(run)
        again = sum(self.seen.get(key, cells) != cells for key, cells in own.items())
        return again > max(min(len(own), len(self.seen)) / 2, 1)

    def ends_before(self, lead: list[Row], run: list[Row], has_gap: bool) -> bool:
        known = set(map(wording, self.lead))
        news = [row for row in lead if wording(row) not in known and not row.is_comment]
        headed = [row for row in lead if _is_headings(row, len(run[0].cells))]
        if any(row in headed for row in news) or (
            news and (headed or (has_gap and self.shape.date is None))
        ):
            return True
        if self.shape.date is None:
            return False
        spelt = {frequency_of(self._date(row)) for row in run[:2]}  # 1971.0 may start 1971.25, …
        changes = not spelt & {None, frequency_of(self._date(self.last))}
        return bool(changes and (news or headed)) or self._goes_back(run)


def _is_code(run: list[Row], j: int) -> bool:
    """Whether column `j` begins by repeating one whole number, as a security's code would."""
    cells = {heading(row.cells[j]) for row in run[:5] if j < len(row.cells)}
    return len(run) > 2 and len(cells) == 1 and cells.pop().isdigit()


def _could_begin(lead: list[Row], run: list[Row], shape: Shape, is_first: bool) -> bool:
    """Whether a run could start a table, as opposed to being keys and values, totals or notes."""
    if lead and _has_dates_across(lead[-1]):
        return True
    if shape.date is not None:
        return len(run) > is_first
    if all(kind_of_cell(row.cells[0]) == "text" for row in run[:_FEWEST]):
        return len(run) >= _FEWEST_LABELLED
    return len(run) >= (_FEWEST if is_first else 2 - bool(lead))


def split_tables(rows: list[Row], data: Data) -> list[list[Row]]:
    """Split the rows into tables, each with the titles and the headings above it."""
    tables, waiting = list[_Table](), list[Row]()
    if not rows or len(runs := list(_runs(rows))) < 2:
        return [rows]
    for lead, run, has_gap in runs:
        lead, waiting = waiting + lead, []
        if tables and not tables[-1].ends_before(lead, run, has_gap):
            tables[-1].runs.append(run)
            tables[-1].last = run[-1]
        elif _could_begin(lead, run, shape := Shape(run, data), not tables):
            tables.append(
                _Table(lead, shape, run[-1], tables[-1].last.number + 1 if tables else 0, [run])
            )
        else:
            waiting = lead + run
    edges = np.searchsorted([row.number for row in rows], [table.start for table in tables[1:]])
    return [rows[a:b] for a, b in itertools.pairwise([0, *edges.tolist(), len(rows)])]


def _title(rows: Sequence[Row]) -> str:
    """A table's title: the last line of one cell above its first numbers."""
    lead = itertools.takewhile(lambda row: not _is_record(row, True), rows)
    return next((heading(row.cells[0]) for row in reversed(list(lead)) if len(row.cells) == 1), "")


def _listed(parts: list[list[Row]]) -> str:
    each = [
        f"{i} is at row {rows[0].number}" + (f" ({brief(_title(rows))})" if _title(rows) else "")
        for i, rows in enumerate(parts[:_MOST_LISTED], 1)
    ]
    return ", ".join(each + ["…"] * bool(parts[_MOST_LISTED:]))


def _asked_for(parts: list[list[Row]], origin: str, wanted: str) -> int:
    if wanted.isdecimal() and 1 <= int(wanted) <= len(parts):
        return int(wanted) - 1
    titles = [name_key(_title(rows)) for rows in parts]
    found = [i for i, title in enumerate(titles) if title == name_key(wanted)]
    found = found or [i for i, title in enumerate(titles) if name_key(wanted) in title]
    if len(found) == 1 and not wanted.isdecimal():
        return found[0]
    has = (
        f"Give its number: in {origin}, table {_listed(parts)}"
        if parts[1:]
        else f"{origin} has only one"
    )
    raise SettingError("table", f"is {brief(wanted)}, which does not name one table. {has}")


def choose_table(rows: list[Row], origin: str, data: Data) -> RawTable:
    """The table that `data.table` names, else the first with the wanted columns, else the first."""
    parts = split_tables(rows, data)
    if data.table is not None:
        place = _asked_for(parts, origin, data.table)
        table = find_table(parts[place], origin, data)
    else:
        place, table = 0, find_table(parts[0], origin, data)
        for i, part in enumerate(parts[1:], 1):
            if all(map(table.matching, data.wanted)):
                break
            with contextlib.suppress(InputError):
                if all(map((other := find_table(part, origin, data)).matching, data.wanted)):
                    place, table = i, other
    if not parts[1:]:
        return table
    note = f"took table {place + 1} of {len(parts)}"
    warning = (
        f"{origin} has {len(parts)} tables, and only number {place + 1} was read. To choose, set "
        f"data.table: {_listed(parts)}"
    )
    return replace(table, notes=[note, *table.notes], warnings=[warning] * (data.table is None))
