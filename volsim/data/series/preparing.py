"""Turn a table's columns into the series that are fitted, with notes on what was done."""

import functools
import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from volsim.core.batch import Batch, Layout
from volsim.data.notation import zones
from volsim.data.notation.dates import date_text
from volsim.data.notation.numbered_dates import UNIT, Dates
from volsim.data.series.calendar import following, following_instants, long_gaps
from volsim.data.series.frame import DataColumn, Frame
from volsim.data.series.observations import (
    Indices,
    Observations,
    Origin,
    RawColumn,
    aggregate_of,
    observations,
    rows_in_use,
    span,
)
from volsim.data.series.regressors import Aligned
from volsim.data.series.transforms import NEEDS_POSITIVE, Inverse, suspect_jumps, transformed
from volsim.data.table import REALISED, Data
from volsim.errors import InputError, counted
from volsim.numerics import Floats

Join = bool | frozenset[str]
"""Whether the series are also needed together, or the names of those that are."""
LONG_GAP = "there is no value between"
_FEWEST = 3
_MOST_NAMED, _MOST_JUMPS = 20, 6
SIZES = 1e-100, 1e100  # bounds on the largest value, so squares and their inverses stay finite
_NOUNS = {"none": "value", "diff": "difference", "log": "log"}
FLAT = 1e-11  # a range of less than this share of the largest value is that of a constant
_USUAL_MARKS = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -99999.0)


def checksum(*arrays: NDArray[np.generic]) -> str:
    found = hashlib.sha256()
    for array in arrays:
        found.update(np.ascontiguousarray(array).view(np.uint8).data)
    return found.hexdigest()[:16]


@functools.cache
def _ones(count: int) -> Floats:
    """A constant regressor, whose memory many series share."""
    (ones := np.ones((count, 1))).flags.writeable = False
    return ones


@dataclass(frozen=True, eq=False)
class Series:
    y: Floats  # (n,), or (n, series) for several that were joined
    x: Floats  # (n, regressors); the first is the constant
    moments: Dates | None  # its dates, in UTC if there is a zone
    inverse: Inverse
    zone: str | None = None
    origin: Origin | None = None
    others: tuple[Inverse, ...] = ()  # those of the series after the first
    carried_after: int | None = None  # in an update of several: see `extending.carried_forward`
    ahead: Floats | None = None  # lagged regressors at the next dates, or NaN if not yet known

    @property
    def each(self) -> list[Floats]:
        return [self.y] if self.y.ndim == 1 else list(self.y.T)

    @property
    def inverses(self) -> tuple[Inverse, ...]:
        return self.inverse, *self.others

    @functools.cached_property
    def layout(self) -> Layout:
        columns = (*self.origin.series, *self.origin.regressors) if self.origin else ()
        return Layout(
            len(self.x),
            self.x.shape[1],
            compounding=self.inverse.compounding,
            series=sum(self.y.shape[1:]),
            names=tuple(each.name for each in columns),
            positive_as=self._positive_as,
            lags=self.origin.data.lags_of(self.regressor_names) if self.origin else (),
        )

    @property
    def _positive_as(self) -> str:
        transform, _, mean, _ = self.inverse
        if mean or self.others or transform not in ("none", "log"):
            return ""
        return "log" if transform == "log" else "level" if self.y.min() >= 0 else ""

    @property
    def batch(self) -> Batch:
        return Batch(self.layout, self.y[None], self.x[None])

    @property
    def dates(self) -> Dates | None:
        """The series' dates, as a clock in its time zone shows them."""
        return None if self.moments is None else zones.local(self.moments, self.zone)

    @property
    def regressor_names(self) -> tuple[str, ...]:
        return tuple(each.name for each in self.origin.regressors) if self.origin else ()

    def moments_to_come(self, count: int) -> Dates:
        assert self.moments is not None
        if self.zone:
            return following_instants(self.moments, self.zone, count)
        return following(self.moments, count)

    @functools.cached_property
    def numbers(self) -> str:
        """The length and checksum of y and x, which identify all that an estimator sees."""
        own = self.batch.first_alone()
        return f"{len(self.y):,} values with checksum {checksum(own.y + 0.0, own.x + 0.0)}"

    @functools.cached_property
    def identity(self) -> dict[str, object]:
        dates = "none" if self.moments is None else f"dates with checksum {checksum(self.moments)}"
        dates += f" in {self.zone}" if self.zone else ""
        ahead = {} if self.ahead is None else {"ahead": f"with checksum {checksum(self.ahead)}"}
        return {"series": self.numbers, "dates": dates, **self.inverse._asdict(), **ahead}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Series) and self.identity == other.identity

    def __hash__(self) -> int:
        return hash(self.numbers)


class Prepared(NamedTuple):
    name: str
    series: Series | None
    account: str  # what it holds, or why it cannot be fitted
    warnings: list[str]
    is_system: bool = False
    in_system: bool = False
    returns: "Prepared | None" = None  # of the same periods, if this is a realised variance


def _warnings(frame: Frame, column: DataColumn, rows: Indices) -> list[str]:
    values = column.values[rows]
    marks = np.isin(values, _USUAL_MARKS)
    if not marks.any() or (values[~marks] < values[marks].max() / 2).any():
        return []
    value = f"{values[marks][0]:g}"
    where = f"row {frame.rows[rows[marks.argmax()]]}"
    return [f"{value} at {where} may stand for a missing value. If so, set data.missing = {value}"]


def _about_gaps(dates: Dates) -> list[str]:
    if not len(rows := long_gaps(dates)):
        return []
    before, after = map(date_text, dates[rows[0] : rows[0] + 2])
    others = f", nor in {counted(len(rows) - 1, 'other long gap')}" if len(rows) > 1 else ""
    return [
        f"{LONG_GAP} {before} and {after}{others}, so one step of the series spans "
        "that time. To fit one side of it, set data.start_date or data.end_date"
    ]


def _about_jumps(frame: Frame, observed: RawColumn, may_split: bool) -> list[str]:
    lines, jumps = [], suspect_jumps(observed.values, may_split)
    for i, what in jumps[-_MOST_JUMPS:]:
        key = observed.keys[i : i + 1]
        if frame.dates is None:
            when = f"at row {frame.rows[key[0]]}"
        else:
            when = f"on {date_text(zones.local(key, frame.zone)[0])}"
        lines.append(f"{when} the value goes from {what}. If so, correct it: it is fitted as real")
    return lines + [f"there are {len(jumps):,} such jumps in all"] * (len(jumps) > len(lines))


class ColumnReader:
    """The rows and the regressors of each series. In a wide table they are all the same."""

    def __init__(self, frame: Frame, data: Data) -> None:
        self.frame, self.data, self.notes = frame, data, list[str]()
        self.settled = data.model_copy(update=frame.settled) if frame.settled else data
        self.lags = data.lags_of([each.name for each in frame.regressors])
        self._shared: tuple[Indices, list[Observations]] | None = None
        if frame.series[0].rows is None:
            rows, self.notes = rows_in_use(frame, data)
            self._shared = rows, self._regressors(rows)

    def _regressors(self, rows: Indices) -> list[Observations]:
        frame, data = self.frame, self.data
        aggregate = None if data.aggregate == REALISED else data.aggregate
        data = data.changed(transform="none", aggregate=aggregate) if frame.regressors else data
        return [observations(frame, x, self.rows_of(x, rows), data)[0] for x in frame.regressors]

    def rows_of(self, regressor: DataColumn, rows: Indices) -> Indices:
        own = regressor.rows
        return rows if own is None else rows_in_use(self.frame, self.data, own)[0]

    def __call__(self, column: DataColumn) -> tuple[Indices, list[Observations], list[str]]:
        if self._shared:
            return *self._shared, []
        rows, notes = rows_in_use(self.frame, self.data, column.rows)
        return rows, self._regressors(rows), notes


def _prepare(reader: ColumnReader, column: DataColumn, only: Any = None) -> Prepared:
    """Transform one column into a series, keeping just the dates or rows in `only` if given."""
    frame, data, (rows, regressors, notes) = reader.frame, reader.data, reader(column)
    own, more = observations(frame, column, rows, data)
    notes += more
    levels, sources, keys, _ = own if only is None else own.at(np.isin(own.keys, only))
    if data.transform in NEEDS_POSITIVE and (levels <= 0).any():
        i = int((levels <= 0).argmax())
        what = f"the {aggregate_of(own.observed.values, data)} of the {data.resample} up to here"
        what = what if data.resample else "the price"
        lacks = data.transform.replace("_", " ").removesuffix("s")
        where = frame.place(sources[i], column.name)
        hint = f". If it stands for a missing value, set data.missing = {levels[i]:g}"
        hint = hint if levels[i] in (0, *_USUAL_MARKS) and not data.resample else ""
        raise InputError(f"{where}: {what} is {levels[i]:g}, which has no {lacks}{hint}")
    lowest = own.observed.values.min()
    is_of_prices = data.transform in NEEDS_POSITIVE or data.aggregate == REALISED
    warnings = _warnings(frame, column, rows) if lowest <= max(_USUAL_MARKS) else []
    warnings += _about_jumps(frame, own.observed, is_of_prices)
    for other in frame.regressors:
        theirs = _warnings(frame, other, reader.rows_of(other, rows))
        warnings += [f'in "{other.name}", {text}' for text in theirs]
    if data.transform in NEEDS_POSITIVE and lowest <= 0:
        bad = column.values[rows] <= 0
        warnings.append(
            f"a {data.resample} has values that are not positive "
            f"({bad.sum():,} in all, the first at row {frame.rows[rows[bad.argmax()]]})"
        )
    if frame.dates is not None and len(keys) > _FEWEST:
        warnings += _about_gaps(zones.local(np.asarray(keys, UNIT), frame.zone))
    y = transformed(levels, data.transform, data.percent)
    first, x, ahead = len(keys) - len(y), _ones(1 << len(y).bit_length())[: len(y)], None
    aligned = Aligned.of(keys, regressors, reader.lags) if regressors else None
    keys, levels = keys[first:], levels[first:]
    if aligned:
        x = np.column_stack([x, aligned.values[first : first + len(y)]])
        if len(whole := np.flatnonzero(~np.isnan(x).any(axis=1))) < len(y):
            notes.append(
                f"dropped {counted(len(y) - len(whole), 'value')} where a regressor is missing"
            )
            y, x, keys, levels = y[whole], x[whole], keys[whole], levels[whole]
        ahead = aligned.after(first + whole[-1]) if len(whole) else None

    where = f'{frame.origin}, column "{column.name}"'
    if len(y) < _FEWEST:
        raise InputError(f"{where}: it leaves {counted(len(y), 'value')}, too few to fit")
    low, high = float(y.min()), float(y.max())
    if low >= high - FLAT * (largest := max(high, -low)):
        after = "" if data.transform == "none" else f' after transform = "{data.transform}"'
        raise InputError(f"{where}: every value is {y[0]:g}{after}, so there is nothing to fit")
    if not SIZES[0] < largest < SIZES[1]:
        raise InputError(f"{where}: its values reach {largest:g}. Rescale them to within 1e±100")
    centre = math.fsum(y) / len(y) if data.demean else 0.0
    inverse = Inverse(data.transform, data.percent, centre, float(levels[-1]))
    moments = None if frame.dates is None else np.asarray(keys, UNIT)
    origin = Origin(reader.settled, (own.observed,), tuple(each.observed for each in regressors))
    series = Series(y - centre, x, moments, inverse, frame.zone, origin, ahead=ahead)
    notes += [f"subtracted the mean, {centre:.4g}"] * data.demean
    noun = _NOUNS.get(data.transform) or data.transform[:-1].replace("_", " ")
    account = "; ".join([counted(len(y), noun) + span(series.dates), *notes])
    return Prepared(column.name, series, account, warnings)


def _to_join(reader: ColumnReader, sound: set[str], join: Join) -> list[DataColumn]:
    """All the series, unless only some are needed and the others would cost those dates."""
    every = list(reader.frame.series)
    if isinstance(join, bool) or len(join) < 2 or not join <= sound:
        return every
    each = (x for x in every if x.name in sound)
    keys = {x.name: observations(reader.frame, x, reader(x)[0], reader.data)[0].keys for x in each}
    own, whole = (functools.reduce(np.intersect1d, [keys[k] for k in x]) for x in (join, sound))
    is_free = len(own) == len(whole) and len(sound) == len(every)
    return every if is_free else [x for x in every if x.name in join]


def _joined(reader: ColumnReader, columns: list[DataColumn]) -> Prepared:
    """These series as one dataset.

    Dates are matched before the transform, so that returns on one date span the same time.
    """
    frame, data = reader.frame, reader.data
    keys = [observations(frame, x, reader(x)[0], data)[0].keys for x in columns]
    if frame.dates is None and frame.series[0].rows is not None:
        raise InputError(f"{frame.origin} has no dates by which to match its series")
    if len(shared := functools.reduce(np.intersect1d, keys)) <= _FEWEST:
        raise InputError(f"{frame.origin}: its series share only {counted(len(shared), 'date')}")
    parts = [_prepare(reader, column, shared) for column in columns]
    first, *rest = (part.series for part in parts if part.series)
    y = np.column_stack([series.y for series in (first, *rest)])
    account = f"series 1 to {len(keys)} of one system, with {counted(len(y), 'value')} each"
    warnings, every = [], np.unique(np.concatenate(keys))
    if lost := len(every) - len(shared):
        account += f"; dropped {counted(lost, 'date')} that some lack"
    if lost > len(every) / 10:
        count, name = min((len(own), x.name) for own, x in zip(keys, columns, strict=True))
        warnings.append(
            f"only {len(shared):,} of {len(every):,} dates have a value for every series, and the "
            f'rest are dropped. "{name}" has the fewest, {count:,}'
        )
    elif frame.dates is not None and every[-1] > shared[-1]:
        day = every[every > shared[-1]][:1]
        name = next(x.name for x, own in zip(columns, keys, strict=True) if day not in own)
        when = date_text(zones.local(day, frame.zone)[0])
        warnings.append(f'"{name}" has no value on {when}, so every series ends before that')
    assert first.origin
    observed = tuple(each.origin.series[0] for each in (first, *rest) if each.origin)
    origin = first.origin._replace(series=observed)
    whole = replace(first, y=y, origin=origin, others=tuple(series.inverse for series in rest))
    return Prepared("", whole, account, warnings)


def _attempt(name: str, work: Callable[..., Prepared], *arguments: Any) -> Prepared:
    try:
        with np.errstate(all="ignore"):
            return work(*arguments)._replace(name=name)
    except InputError as error:
        return Prepared(name, None, str(error), [])


def prepare(frame: Frame, data: Data, join: Join = False) -> tuple[str, list[Prepared]]:
    """An account of the table, and each of its series. A bad series leaves the others alone.

    If there are several to `join`, that system comes last.
    """
    reader = ColumnReader(frame, data)
    notes = [
        f'regressor {j} is "{x.name}"' + (f", lagged by {counted(lag, 'date')}" if lag else "")
        for j, (x, lag) in enumerate(zip_longest(frame.regressors, reader.lags), 2)
    ]
    found = [_attempt(each.name, _prepare, reader, each) for each in frame.series]
    if join and found[1:]:
        columns = _to_join(reader, {each.name for each in found if each.series}, join)
        names = [each.name for each in columns]
        few = f"{', '.join(names[:3])} and {len(names) - 3:,} more"
        name = few if names[_MOST_NAMED:] else ", ".join(names)
        system = _attempt(name, _joined, reader, columns)
        found = [each._replace(in_system=True) for each in found]
        found.append(system._replace(is_system=True))
    dates = frame.dates
    if dates is not None:
        dates = zones.local(np.array([dates.min(), dates.max()]), frame.zone)
    read = f"Read {counted(len(frame.rows), 'row')} of {frame.origin}{span(dates)}"
    return "; ".join([read, *frame.notes, *reader.notes, *notes]), found
