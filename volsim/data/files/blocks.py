"""Several tables in one file, one above another. They are never joined.

Rows with numbers come in runs, between which there are titles, footnotes, headings or empty lines.
A run starts a new table if it has other headings, if it goes over the same dates again, or if it
has a title of its own and its dates do not go on from the last. Otherwise the table is continuing,
as it does after a page break.
"""

import contextlib
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from volsim.core.settings import SettingError
from volsim.data.files.grid import RowShape, find_table
from volsim.data.files.rows import CellGrid, TextRow, kind_of
from volsim.data.notation.dates import BadDate, dates_across, frequency_of, parse_dates
from volsim.data.table import DATE_HEADING, Data, RawTable, name_key
from volsim.errors import InputError, brief

_FEWEST, _FEWEST_LABELLED = 3, 30  # rows of a table, and of one with no dates and words on the left
_MOST_LISTED = 8


def _is_record(row: TextRow, is_first: bool) -> bool:
    if row.cells[1:] and DATE_HEADING.fullmatch(row.cells[0].lower()):  # or else a ticker like DT
        is_data = any(re.search(r"\d[-/.,]\d", cell) for cell in row.cells)
        return is_data and not dates_across(row.cells) and len(row.cells) > 2
    has_figure = any(kind_of(cell) in ("number", "date") for cell in reversed(row.cells))
    return has_figure and not row.is_comment and not (is_first and dates_across(row.cells))


def _runs(grid: CellGrid) -> Iterator[tuple[list[TextRow], list[TextRow], bool]]:
    """Each run of data rows, as (rows that lead to it, the run, whether an empty line leads)."""
    at = grid.places([row.number for row in grid.rows])
    steps = grid.numbers[at] - np.where(at, grid.numbers[at - 1], 0)
    lead, run, has_gap = list[TextRow](), list[TextRow](), False
    for row, follows_gap in zip(grid.rows, (steps > np.median(steps)).tolist(), strict=True):
        is_record = _is_record(row, follows_gap or not run)
        if run and (follows_gap or not is_record):
            yield lead, run, has_gap
            lead, run, has_gap = [], [], False
        has_gap |= follows_gap
        (run if is_record else lead).append(row)
    yield lead, run, has_gap


def _is_headings(row: TextRow, width: int) -> bool:
    return len(row.cells) >= width - 1 and any(kind_of(x) != "missing" for x in row.cells[1:])


def _is_code(run: list[TextRow], j: int) -> bool:
    """Whether column `j` begins by repeating one whole number, as a security's code would."""
    cells = {"".join(row.cells[j : j + 1]) for row in run[:5]}
    return len(run) > 2 and len(cells) == 1 and cells.pop().isdigit()


def _go_on(before: list[str], after: list[str], order: str | None) -> bool:
    """Whether dates follow those before them, in their direction and after no long gap."""
    with contextlib.suppress(BadDate):
        if before and after:
            steps = np.diff(parse_dates(before + after, order).dates.view(np.int64))
            step, usual = steps[len(before) - 1], np.median(steps)
            return bool(step == 0 or (usual and 0 < step / usual <= 10))
    return False


@dataclass
class _Table:
    start: int  # the number of its first row, with any titles
    known: set[tuple[str, ...]]  # the wording of its titles and headings
    shape: RowShape
    rows: list[TextRow] = field(default_factory=list)
    seen: dict[tuple[str, ...], list[str]] = field(default_factory=dict)

    def _keyed(self, run: list[TextRow]) -> dict[tuple[str, ...], list[str]]:
        """A run's rows, keyed by date and by any words or codes that could name a series."""
        numeric = {j for j in self.shape.numeric if not _is_code(run, j)}
        return {(*(x for j, x in enumerate(y.cells) if j not in numeric),): y.cells for y in run}

    def add(self, run: list[TextRow]) -> None:
        self.rows += filter(self.shape.is_data, run)
        self.seen |= self._keyed(run)

    def _goes_back(self, run: list[TextRow]) -> bool:
        """Whether a run gives new values to most of its dates, or to most of those seen so far."""
        own = self._keyed(run)
        again = sum(self.seen.get(key, cells) != cells for key, cells in own.items())
        return again > max(min(len(own), len(self.seen)) / 2, 1)

    def ends_before(
        self, lead: list[TextRow], run: list[TextRow], has_gap: bool, data: Data
    ) -> bool:
        news = [row for row in lead if row.wording not in self.known]
        headed = [row for row in lead if _is_headings(row, len(run[0].cells))]
        renamed = [row for row in news if row in headed]
        if self.shape.date is None:
            return bool(renamed or (news and (headed or has_gap)))
        sides = self.rows[-50:], filter(self.shape.is_data, run[:50])
        dates = [list(dict.fromkeys(map(self.shape.date_of, rows))) for rows in sides]
        old, new = (min((frequency_of(x) or 0 for x in each), default=0) for each in dates)
        if ((news or headed) and old != new) or self._goes_back(run):
            return True
        if news and _go_on(dates[0], dates[1], data.date_order):  # a sentence is no heading
            return any(len(row.cells[0].split()) < 3 for row in renamed)
        return bool(renamed or (news and headed))


def _could_begin(lead: list[TextRow], run: list[TextRow], shape: RowShape, is_first: bool) -> bool:
    """Whether a run could start a table, as opposed to being keys and values, totals or notes."""
    if lead and dates_across(lead[-1].cells):
        return True
    if shape.date is not None:
        return len(run) > is_first
    if all(kind_of(row.cells[0]) == "text" for row in run[:_FEWEST]):
        return len(run) >= _FEWEST_LABELLED or (shape.width > 12 and bool(lead))
    return len(run) >= (_FEWEST if is_first else 2 - bool(lead))


def _split(grid: CellGrid, data: Data) -> list[list[TextRow]]:
    """Split the rows into tables, each with the titles and the headings above it."""
    if not (rows := grid.rows) or len(runs := list(_runs(grid))) < 2:
        return [rows]
    tables, waiting, end = list[_Table](), list[TextRow](), 0
    footnotes = {row.wording for row in runs[-1][0] if not runs[-1][1]}  # as after the last page
    for lead, run, has_gap in (each for each in runs if each[1]):
        lead = [x for x in lead if not (x.is_comment or x.is_footnote or x.wording in footnotes)]
        lead, waiting = waiting + lead, []
        if not tables or tables[-1].ends_before(lead, run, has_gap, data):
            if not _could_begin(lead, run, shape := RowShape(run, data), not tables):
                waiting = lead + run
                continue
            tables.append(_Table(end + 1, {row.wording for row in lead}, shape))
        tables[-1].add(run)
        end = run[-1].number
    edges = np.searchsorted([row.number for row in rows], [table.start for table in tables[1:]])
    return [rows[a:b] for a, b in itertools.pairwise([0, *edges.tolist(), len(rows)])]


def _title(rows: Sequence[TextRow]) -> str:
    """A table's title: the last line of one cell above its first numbers."""
    lead = itertools.takewhile(lambda row: not _is_record(row, True), rows)
    return next((row.cells[0] for row in reversed(list(lead)) if len(row.cells) == 1), "")


def _listed(parts: list[list[TextRow]]) -> str:
    each = [
        f"{i} is at row {rows[0].number}" + (f" ({brief(_title(rows))})" if _title(rows) else "")
        for i, rows in enumerate(parts[:_MOST_LISTED], 1)
    ]
    return ", ".join(each + ["…"] * bool(parts[_MOST_LISTED:]))


def _asked_for(parts: list[list[TextRow]], origin: str, wanted: str) -> int:
    if wanted.isdecimal() and 1 <= int(wanted) <= len(parts):
        return int(wanted) - 1
    titles = [name_key(_title(rows)) for rows in parts]
    found = [i for i, title in enumerate(titles) if title == name_key(wanted)]
    found = found or [i for i, title in enumerate(titles) if name_key(wanted) in title]
    if len(found) == 1 and not wanted.isdecimal():
        return found[0]
    has = f"Give its number: in {origin}, table {_listed(parts)}"
    has = has if parts[1:] else f"{origin} has only one"
    raise SettingError("table", f"is {brief(wanted)}, which does not name one table. {has}")


Choose = Callable[[CellGrid, str, Data], RawTable]


def every_row(grid: CellGrid, origin: str, _: Data) -> RawTable:
    """All the rows, headings included, for a list in which no row may pass for a footnote."""
    if not len(grid.numbers):
        raise InputError(f"{origin} is empty")
    columns = grid.columns(grid.numbers)
    return RawTable(origin, [""] * len(columns), columns, grid.numbers, [])


def choose_table(grid: CellGrid, origin: str, data: Data) -> RawTable:
    """The table that `data.table` names, else the first with the wanted columns, else the first."""
    parts = _split(grid, data)
    place = 0 if data.table is None else _asked_for(parts, origin, data.table)
    table = find_table(grid, parts[place], origin, data)
    for i, part in enumerate(parts[1:] if data.table is None else (), 1):
        with contextlib.suppress(InputError):
            if not all(map(table.matching, data.wanted)):
                other = find_table(grid, part, origin, data)
                place, table = (i, other) if all(map(other.matching, data.wanted)) else (0, table)
    if not parts[1:]:
        return table
    note = f"took table {place + 1} of {len(parts)}"
    warning = (
        f"{origin} has {len(parts)} tables, and only number {place + 1} was read. To choose, set "
        f"data.table: {_listed(parts)}"
    )
    return replace(table, notes=[note, *table.notes], warnings=[warning] * (data.table is None))
