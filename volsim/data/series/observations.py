"""The values of a column that are used: in order of date, with none missing, and resampled."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from volsim.data.notation import zones
from volsim.data.notation.dates import FREQUENCIES, date_text
from volsim.data.notation.numbered_dates import UNIT, Dates
from volsim.data.series.calendar import period_ends
from volsim.data.series.frame import DataColumn, Frame
from volsim.data.series.transforms import transformed
from volsim.data.table import REALISED, Data
from volsim.errors import InputError, brief, counted
from volsim.numerics import Bools, Floats, Integers

Indices = Integers

_DAY = np.timedelta64(1, "D")
_JUDGED = 1000


def span(dates: Dates | None) -> str:
    return "" if dates is None else f" from {date_text(dates[0])} to {date_text(dates[-1])}"


def _within(dates: Dates, data: Data) -> Bools:
    inside = np.ones(len(dates), bool)
    if data.start_date:
        inside &= dates >= np.datetime64(data.start_date)
    if data.end_date:
        end: Any = np.datetime64(data.end_date)
        inside &= dates < (end.astype(np.int64) + 1).astype(end.dtype).astype(UNIT)
    return inside


def _finest(frame: Frame, rows: Indices) -> tuple[Indices, list[str]]:
    """The rows of the highest frequency, and a note on any that were left out."""
    if frame.frequencies is None or not np.ptp(own := frame.frequencies[rows]):
        return rows, []
    kept, finest = rows[own == own.min()], FREQUENCIES[own.min()]
    others = " and ".join(FREQUENCIES[each] for each in np.unique(own)[1:])
    if len(kept) < 3:
        raise InputError(
            f"{frame.origin}, row {frame.rows[kept[0]]}: this date is spelt as one of {finest}, "
            f"and the others as {others}. Write them alike"
        )
    note = f"took the {finest}, and left out {counted(len(rows) - len(kept), 'row')} of {others}"
    return kept, [note]


def rows_in_use(frame: Frame, data: Data, rows: Indices | None = None) -> tuple[Indices, list[str]]:
    """The rows in the wanted dates, oldest first, among `rows` or among all. Also returns notes."""
    rows = np.arange(len(frame.rows)) if rows is None else rows
    if frame.dates is None:
        return rows, ["found no dates, so took the rows as oldest first"]
    rows, notes = _finest(frame, rows)
    dates = frame.dates.view(np.int64)[rows[:1] if frame.is_sorted else rows]
    if (falls := dates[1:] < dates[:-1]).any():
        if (dates[1:] > dates[:-1]).any():
            row = frame.rows[rows[falls.argmax() + 1]]
            notes.append(f"sorted the rows, since row {row} is out of order")
            rows = rows[np.argsort(dates, kind="stable")]
        else:
            notes.append("turned the rows round, since the newest was first")
            rows = rows[::-1]
    if not (data.start_date or data.end_date):
        return rows, notes
    if not (inside := _within(frame.local_dates[rows], data)).any():
        raise InputError(
            f"{frame.origin} runs{span(frame.local_dates[rows])}, and has no rows between "
            "data.start_date and data.end_date"
        )
    if left_out := np.count_nonzero(~inside):
        notes.append(f"left out {counted(left_out, 'row')} outside the dates asked for")
    return rows[inside], notes


def _usable(frame: Frame, column: DataColumn, rows: Indices, data: Data) -> tuple[Any, list[str]]:
    """The rows that have a value, their keys and values. Only those to resample share a date."""
    if column.unreadable is not None and (bad := column.unreadable[rows]).any():
        index = int(rows[bad.argmax()])
        text = column.cells[index].as_py()
        hint = f'. If it stands for a missing value, add "{text}" to data.missing'
        if len(text) >= 20 or not text.isprintable() or any(map(str.isdigit, text)):
            hint = ""
        raise InputError(f"{frame.place(index, column.name)}: {brief(text)} is not a number{hint}")
    values = column.values[rows]
    if frame.dates is None and np.count_nonzero(np.isfinite(values)) == len(rows) > 0:
        return (rows, rows, values), []
    if np.isinf(values).any():
        index = rows[np.isinf(values).argmax()]
        raise InputError(f"{frame.place(index, column.name)}: the value is infinite")
    (present,) = np.nonzero(~np.isnan(values))
    if not len(present):
        raise InputError(f'{frame.origin}, column "{column.name}": it has no numbers')
    inner = present[-1] - present[0] + 1 - len(present)
    gaps = present[:-1][np.diff(present) > 1] + 1 if inner else present[:0]
    if len(gaps) and data.gaps == "refuse":
        where = frame.place(rows[gaps[0]], column.name)
        raise InputError(f'{where}: the value is missing, and data.gaps is "refuse"')
    kept, notes = rows, []
    if len(present) < len(rows):
        kept, values = rows[present], values[present]
    if ends := len(rows) - len(present) - inner:
        notes.append(f"trimmed {counted(ends, 'missing value')} from the ends")
    if inner:
        row = frame.rows[rows[gaps[0]]]
        notes.append(f"found {counted(inner, 'missing value')} inside, the first at row {row}")
    keys = kept if frame.dates is None else frame.dates[kept]
    if len(again := np.flatnonzero(np.diff(keys.view(np.int64)) == 0)):
        one, other = kept[again], kept[again + 1]
        if (differs := values[again] != values[again + 1]).any():
            if data.resample:
                return (kept, keys, values), notes
            first, second = sorted([one[differs.argmax()], other[differs.argmax()]])
            raise InputError(
                f"{frame.place(second, column.name)}: {date_text(frame.local_dates[second])} is "
                f"also the date of row {frame.rows[first]}, with another value. If one is a "
                "mistake, delete it. To combine the values of a date, set data.resample"
            )
        once = np.delete(np.arange(len(kept)), again + 1)
        kept, keys, values = kept[once], keys[once], values[once]
        notes.append(f"dropped {counted(len(again), 'repeated row')}")
    return (kept, keys, values), notes


class RawColumn(NamedTuple):
    """A column's values as they were read, before any resampling or transform."""

    name: str
    keys: NDArray[Any]  # dates, or else row numbers
    values: Floats


class Origin(NamedTuple):
    """All that a series was made from, so that it can be made again with later observations."""

    data: Data
    series: tuple[RawColumn, ...]  # several, in a system
    regressors: tuple[RawColumn, ...]


class Observations(NamedTuple):
    values: Floats
    rows: Indices  # for messages: the last row that each value comes from
    keys: NDArray[np.generic]  # dates, or else the rows again
    observed: RawColumn

    def at(self, kept: Bools) -> "Observations":
        return Observations(self.values[kept], self.rows[kept], self.keys[kept], self.observed)


def aggregate_of(values: Floats, data: Data) -> str:
    """How to combine a period's values: by default the last price or level, or the sum of returns.

    Returns take both signs, and do not persist. Only the first values are judged, so that later
    ones cannot change the choice.
    """
    if data.aggregate or data.transform != "none":
        return data.aggregate or "last"
    first = values[:_JUDGED]
    d = (first - first.mean()) / (np.ptp(first) or 1.0)
    is_level = first.min() >= 0 or first.max() <= 0 or (d[1:] * d[:-1]).sum() > 0.5 * (d * d).sum()
    return "last" if is_level else "sum"


def _squared_returns(frame: Frame, rows: Indices, observed: RawColumn, data: Data) -> Floats:
    """The square of the log return up to each price. The first has none, and gets zero."""
    name, _, prices = observed
    if (bad := prices <= 0).any():
        where, price = frame.place(rows[bad.argmax()], name), prices[bad.argmax()]
        raise InputError(f"{where}: the price is {price:g}, which has no log return")
    return np.append(0.0, np.square(transformed(prices, "log_returns", data.percent)))


def observations(
    frame: Frame, column: DataColumn, rows: Indices, data: Data
) -> tuple[Observations, list[str]]:
    (kept, keys, values), notes = _usable(frame, column, rows, data)
    observed = RawColumn(column.name, keys, values)
    if frame.dates is None or not data.resample:
        return Observations(values, kept, observed.keys, observed), notes
    every_end = period_ends(frame.local_dates[kept], data.resample)
    ends, firsts, counts = np.unique(every_end, return_index=True, return_counts=True)
    if (aggregate := aggregate_of(values, data)) == "last":
        values = values[firsts + counts - 1]
    elif aggregate == "max":
        values = np.maximum.reduceat(values, firsts)
    elif aggregate == REALISED:
        if np.median(counts) < 2:
            raise InputError(
                f'{frame.origin}, column "{column.name}": most {data.resample}s have only one '
                "price, and a realised variance needs several. Give intraday prices with times"
            )
        values = np.add.reduceat(_squared_returns(frame, kept, observed, data), firsts)
        if len(ends) > 1:  # the first period lacks the return from the close before it
            values, ends, firsts, counts = values[1:], ends[1:], firsts[1:], counts[1:]
    else:
        values = np.add.reduceat(values, firsts) / (counts if aggregate == "mean" else 1)
    if data.resample != "day":
        (after,) = np.nonzero(period_ends(ends[:-1] + _DAY, data.resample) != ends[1:])
        if len(after) and data.gaps == "refuse":
            where = frame.place(kept[firsts[after[0] + 1]], column.name)
            problem = f'{where}: the {data.resample} before has no value, and data.gaps is "refuse"'
            raise InputError(problem)
        if len(after):
            gaps, when = counted(len(after), "gap"), date_text(ends[after[0]])
            notes.append(f"found {gaps} of a {data.resample} or more, the first after {when}")
    sizes = (f"{counts.min()} to " if np.ptp(counts) else "") + counted(counts.max(), "value")
    notes.append(f"took the {aggregate.replace('_', ' ')} of each {data.resample} ({sizes})")
    if 2 * counts[-1] < np.median(counts):
        last = date_text(frame.local_dates[kept[-1]])
        notes.append(f"the last {data.resample} ends early, on {last} (data.end_date can drop it)")
    keys = zones.instants(ends, frame.zone) if frame.zone else ends
    return Observations(values, kept[firsts + counts - 1], keys, observed), notes
