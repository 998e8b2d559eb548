"""The values of a column that are used: in order of date, with none missing, and resampled."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from volsim.data.calendar import period_ends
from volsim.data.dates import UNIT, Dates, date_text
from volsim.data.frame import Column, Frame
from volsim.data.settings import Data
from volsim.errors import InputError, brief, counted
from volsim.numerics import Floats

Indices = NDArray[np.int64]

_DAY = np.timedelta64(1, "D")


def span(dates: Dates | None) -> str:
    return "" if dates is None else f" from {date_text(dates[0])} to {date_text(dates[-1])}"


def _within(frame: Frame, dates: Dates, data: Data) -> NDArray[np.bool_]:
    inside = np.ones(len(dates), bool)
    if data.start_date:
        inside &= dates >= np.datetime64(data.start_date)
    if data.end_date:
        end: Any = np.datetime64(data.end_date)
        inside &= dates < (end.astype(np.int64) + 1).astype(end.dtype).astype(UNIT)
    if not inside.any():
        raise InputError(
            f"{frame.origin} runs{span(np.sort(dates))}, and has no rows between "
            "data.start_date and data.end_date"
        )
    return inside


def rows_in_use(frame: Frame, data: Data) -> tuple[Indices, list[str]]:
    """Oldest first."""
    if (dates := frame.dates) is None:
        return np.arange(len(frame.rows)), ["found no dates, so took the rows as oldest first"]
    inside, notes = _within(frame, dates, data), []
    if (falls := dates[1:] < dates[:-1]).any():
        notes.append(
            f"sorted the rows, since row {frame.rows[falls.argmax() + 1]} is out of order"
            if (dates[1:] > dates[:-1]).any()
            else "turned the rows round, since the newest was first"
        )
    if left_out := np.count_nonzero(~inside):
        notes.append(f"left out {counted(left_out, 'row')} outside the dates asked for")
    order = np.argsort(dates, kind="stable")
    return order[inside[order]], notes


def _usable(frame: Frame, column: Column, rows: Indices, data: Data) -> tuple[Indices, list[str]]:
    """The rows that have a value, one for each date."""
    if column.unreadable and (bad := np.isin(rows, list(column.unreadable))).any():
        index = int(rows[bad.argmax()])
        text = brief(column.unreadable[index])
        raise InputError(f"{frame.place(index, column.name)}: {text} is not a number")
    values = column.values[rows]
    if np.isinf(values).any():
        index = rows[np.isinf(values).argmax()]
        raise InputError(f"{frame.place(index, column.name)}: the value is infinite")
    (present,) = np.nonzero(~np.isnan(values))
    if not len(present):
        raise InputError(f'{frame.origin}, column "{column.name}": it has no numbers')
    gaps = present[:-1][np.diff(present) > 1] + 1
    if len(gaps) and data.gaps == "refuse":
        where = frame.place(rows[gaps[0]], column.name)
        raise InputError(f'{where}: the value is missing, and data.gaps is "refuse"')
    kept, inner = rows[present], present[-1] - present[0] + 1 - len(present)
    notes = []
    if ends := len(rows) - len(present) - inner:
        notes.append(f"trimmed {counted(ends, 'missing value')} from the ends")
    if inner:
        row = frame.rows[rows[gaps[0]]]
        notes.append(f"skipped {counted(inner, 'missing value')} inside, the first at row {row}")
    if (
        frame.dates is not None
        and (again := np.flatnonzero(np.diff(frame.dates[kept]).astype(np.int64) == 0)).size
    ):
        one, other = kept[again], kept[again + 1]
        if (differs := column.values[one] != column.values[other]).any():
            first, second = one[differs.argmax()], other[differs.argmax()]
            raise InputError(
                f"{frame.place(second, column.name)}: {date_text(frame.dates[second])} is also "
                f"the date of row {frame.rows[first]}, with another value. Keep one of them"
            )
        kept = np.delete(kept, again + 1)
        notes.append(f"dropped {counted(len(again), 'repeated row')}")
    return kept, notes


class Observations(NamedTuple):
    values: Floats
    rows: Indices  # for messages: the last that each value comes from
    keys: NDArray[np.generic]  # dates, or else the rows again

    def at(self, kept: NDArray[np.bool_]) -> "Observations":
        return Observations(self.values[kept], self.rows[kept], self.keys[kept])


def observations(
    frame: Frame, column: Column, rows: Indices, data: Data
) -> tuple[Observations, list[str]]:
    kept, notes = _usable(frame, column, rows, data)
    values = column.values[kept]
    if frame.dates is None or not data.resample:
        return Observations(values, kept, kept if frame.dates is None else frame.dates[kept]), notes
    ends, firsts, counts = np.unique(
        period_ends(frame.dates[kept], data.resample), return_index=True, return_counts=True
    )
    if data.aggregate == "last":
        values = values[firsts + counts - 1]
    elif data.aggregate == "max":
        values = np.maximum.reduceat(values, firsts)
    else:
        values = np.add.reduceat(values, firsts) / (counts if data.aggregate == "mean" else 1)
    if data.resample != "day":
        (after,) = np.nonzero(period_ends(ends[:-1] + _DAY, data.resample) != ends[1:])
        if len(after) and data.gaps == "refuse":
            where = frame.place(kept[firsts[after[0] + 1]], column.name)
            raise InputError(
                f'{where}: the {data.resample} before has no value, and data.gaps is "refuse"'
            )
        if len(after):
            gaps, when = counted(len(after), "gap"), date_text(ends[after[0]])
            notes.append(f"closed up {gaps} of a {data.resample} or more, the first after {when}")
    sizes = f"{counts.min()} to " * bool(np.ptp(counts)) + counted(counts.max(), "value")
    notes.append(f"took the {data.aggregate} of each {data.resample} ({sizes})")
    return Observations(values, kept[firsts + counts - 1], ends), notes
