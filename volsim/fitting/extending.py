"""Add new observations to a series that was fitted.

They are joined to the observations as they were read, and the series is then made again. So it is
the one that a fit of all the data would have had, apart from keeping the mean that was subtracted.

Undated new rows may repeat fitted ones. Each possible overlap is judged by the chance that
unrelated values would agree as closely, from the size of their differences beside the series' own
steps, or else from how many are equal, since a row may have been dropped, inserted or revised.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence, Set
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from volsim.core.settings import SettingError
from volsim.data.notation import zones
from volsim.data.notation.dates import date_text
from volsim.data.series.frame import DataColumn, Frame, interpret
from volsim.data.series.observations import Origin, RawColumn, observations
from volsim.data.series.preparing import ColumnReader, Series, prepare
from volsim.data.table import Data, RawTable, name_key
from volsim.errors import InputError, brief, counted
from volsim.numerics import Floats

_WINDOW = 8  # values that are compared at every offset, to find the offsets worth a closer look
_BY_CHANCE = math.log(1e-3)
_AGREEMENT = 1e-9  # relative, which allows for a number's passing through text
_MOST_CARRIED = 5
_MOST_LABELS = 6  # first columns, of which one may name the series
OF_A_FILE = ("sheet", "table", "encoding")
_OF_A_LAYOUT = ("series_column", "date_order", "date_column", "layout", "decimal", *OF_A_FILE)


class Overlap(NamedTuple):
    offset: int  # new value j is old value j + offset
    is_certain: bool


def _closest(window: Floats, values: Floats) -> list[int]:
    """The few places at which the values come closest to the window."""
    if (count := len(values) - len(window) + 1) < 1:
        return []
    distance = sum(np.abs(values[j : j + count] - x) for j, x in enumerate(window))
    return list(map(int, np.argsort(distance, kind="stable")[:3]))


def _resolution(values: Floats) -> float:
    """The last decimal place to which the values are rounded, or 0 if too few show it."""
    places = (x for x in range(9) if len(values) > 4 and np.array_equal(values.round(x), values))
    return 0.1 ** next(places, math.inf)


def _log_chance(old: Floats, new: Floats, offset: int, ties: float, rounding: float) -> float:
    start, stop = max(offset, 0), min(len(old), offset + len(new))
    step = np.abs(np.diff(old[max(start - 20, 0) : stop + 20])).mean()
    misfits = np.abs(old[start:stop] - new[start - offset : stop - offset])
    count, equal = len(misfits), np.count_nonzero(misfits <= rounding / 2)
    close, same = (max(3 * x / step if step else 1.0, ties) for x in (misfits.mean(), rounding))
    ways = math.lgamma(count + 1) - math.lgamma(equal + 1) - math.lgamma(count - equal + 1)
    found = min(count * math.log(close), ways + equal * math.log(same) if equal > 2 else 0.0)
    # Unless the new rows run on from the end, any of so many offsets could have matched.
    runs_on = stop == len(old) and count < _WINDOW
    return found + (0 if runs_on else math.log(len(old) + len(new)))


def find_overlap(old: Floats, new: Floats) -> Overlap | None:
    """The likeliest overlap, even if its values are rounded or revised. None if there is none."""
    if np.array_equal(old, new[: len(old)]):
        return Overlap(0, True)
    # How often values tie anyway, as prices with two decimals do.
    has_ties = len(np.unique(old)) < len(old)
    ties = max((np.count_nonzero(np.diff(old) == 0) + has_ties) / len(old), 1e-9)
    at_the_end = range(len(old) - min(_WINDOW, len(old), len(new)), len(old))
    offsets = {*at_the_end, *(_closest(new[:_WINDOW], old) if len(new) > 2 else ())}
    for first in {0, max(len(old) - _WINDOW, 0)}:
        offsets.update(first - at for at in _closest(old[first : first + _WINDOW], new))
    rounding = _resolution(new)
    chances = sorted((_log_chance(old, new, at, ties, rounding), at) for at in offsets)
    if chances[0][0] < _BY_CHANCE:
        return Overlap(chances[0][1], True)
    # A few values that are equal, but for any coarser rounding, may be repeated or may be new.
    is_coarser = _resolution(old) < rounding < np.abs(np.diff(old)).mean()
    slack = rounding / 2 if is_coarser else 0.0
    equal = (at for at in at_the_end if (abs(old[at:] - new[: len(old) - at]) <= slack).all())
    return next((Overlap(at, False) for at in equal), None)


def _frame(origin: Origin, zone: str | None) -> Frame:
    each = (*origin.series, *origin.regressors)
    if each[0].keys.dtype.kind == "M":  # as a long table
        dates, values = (np.concatenate([x[part] for x in each]) for part in (1, 2))
        rows = np.split(np.arange(len(dates)), np.cumsum([len(x.keys) for x in each])[:-1])
        columns = [DataColumn(x.name, values, rows=own) for x, own in zip(each, rows, strict=True)]
    else:
        dates, wide = None, np.full((len(each), 1 + max(x.keys[-1] for x in each)), np.nan)
        for column, x in zip(wide, each, strict=True):
            column[x.keys] = x.values
        columns = [DataColumn(x.name, column) for x, column in zip(each, wide, strict=True)]
    count, numbers = len(origin.series), range(len(columns[0].values))
    series, regressors = columns[:count], columns[count:]
    return Frame("the updated data", numbers, series, regressors, [], [], dates=dates, zone=zone)


def carried_forward(origin: Origin, after: int | None) -> list[RawColumn]:
    """Several series, in which one that lacks a date later than `after` has not moved that day.

    The others' news is then not lost. A series is carried for a few dates in a row at most.
    """
    if after is None or origin.data.resample:
        return list(origin.series)
    every, found = np.unique(np.concatenate([x.keys for x in origin.series])), []
    for name, keys, values in origin.series:
        lacking = np.setdiff1d(every[every.view(np.int64) > after], keys)
        last = keys.searchsorted(lacking) - 1
        is_near = every.searchsorted(lacking) - every.searchsorted(keys[last]) <= _MOST_CARRIED
        lacking, last = lacking[is_near], last[is_near]
        still = 0.0 if origin.data.transform == "none" else values[last]
        more_keys = np.insert(keys, last + 1, lacking)
        found.append(RawColumn(name, more_keys, np.insert(values, last + 1, still)))
    return found


def made_from(
    origin: Origin, zone: str | None, means: Sequence[float], carried_after: int | None = None
) -> tuple[Series, list[str]]:
    """The series of those observations, less the `means` of its columns, and warnings about it.

    With several, a warning about one of them begins with its name.
    """
    plain = {"start_date": None, "end_date": None, "gaps": "skip", "demean": False}
    frame = _frame(origin._replace(series=tuple(carried_forward(origin, carried_after))), zone)
    *members, found = prepare(frame, origin.data.model_copy(update=plain), join=True)[1]
    if (series := found.series) is None:
        raise InputError(found.account)
    if any(means):
        pairs = zip(series.inverses, means, strict=True)
        first, *others = (each._replace(subtracted_mean=mean) for each, mean in pairs)
        series = replace(series, y=series.y - means, inverse=first, others=tuple(others))
    warnings = [f"{each.name}: {text}" for each in members for text in each.warnings]
    return replace(series, origin=origin, carried_after=carried_after), warnings + found.warnings


def _about_lacking(old: Series, new: Series) -> Iterator[str]:
    """A warning for each of several series that lacks some of the new dates."""
    assert old.origin
    assert new.origin
    seen = np.concatenate([x.keys for x in old.origin.series])
    added = np.setdiff1d(np.concatenate([x.keys for x in new.origin.series]), seen)
    carried = carried_forward(new.origin, new.carried_after)
    for own, kept in zip(new.origin.series, carried, strict=True):
        for keys, fate in [
            (np.setdiff1d(np.intersect1d(added, kept.keys), own.keys), "it is taken as unchanged"),
            (np.setdiff1d(added, kept.keys), "every series goes without"),
        ] * (not new.origin.data.resample):
            if len(keys):
                when = f"in row {keys[0] + 1} of all the data"
                if new.moments is not None:
                    when = f"on {date_text(zones.local(keys[:1], new.zone)[0])}"
                more = f" or on {counted(len(keys) - 1, 'later date')}" if keys[1:].size else ""
                yield f"{own.name}: it has no value {when}{more}, so {fate}"


def _about_skipping(old: Series, new: Series) -> Iterator[str]:
    """A warning if daily data go on only after more days than a holiday explains."""
    if old.moments is None or new.moments is None or len(new.moments) <= (n := len(old.moments)):
        return
    days = zones.local(new.moments[max(n - 250, 0) : n + 1], new.zone).astype("datetime64[D]")
    if np.median(np.diff(days[:-1]).astype(int)) != 1:
        return
    week = "1111100" if np.is_busday(days[:-1]).all() else "1111111"
    if (skipped := int(np.busday_count(days[-2] + 1, days[-1], week))) >= week.count("0") // 2 + 1:
        yield (
            f"the new data skip {counted(skipped, 'day')} of trading between {days[-2]} and "
            f"{days[-1]}, so one step spans that time. Unless the market was closed, update the "
            "earlier fit again with those days too"
        )


def _joined_by_date(old: RawColumn, new: RawColumn, where: str, zone: str | None) -> RawColumn:
    """Dates before the first that was fitted are left out. One date may have several values."""
    keys, values = (each[new.keys >= old.keys[0]] for each in (new.keys, new.values))
    places = old.keys.searchsorted(keys) + np.arange(len(keys)) - keys.searchsorted(keys)
    is_new = places >= len(old.keys)
    seen, given, at = keys[~is_new], values[~is_new], places[~is_new]
    is_absent = old.keys[at] != seen
    if (wrong := is_absent | ~(abs(given - old.values[at]) <= _AGREEMENT * abs(given))).any():
        i = int(wrong.argmax())
        before = "no value" if is_absent[i] else f"{old.values[at[i]]:.10g}"
        raise InputError(
            f'{where} has {given[i]:.10g} for "{new.name}" on '
            f"{date_text(zones.local(seen[i : i + 1], zone)[0])}, where the fit had {before}. "
            "Give only the later dates, or fit the revised data again"
        )
    longer = np.append(old.values, values[is_new])
    return RawColumn(old.name, np.append(old.keys, keys[is_new]), longer)


def _rows_before(old: RawColumn, new: RawColumn, where: str) -> int:
    """What to add to the numbers of undated new rows, so that they follow or meet the old."""
    if (overlap := find_overlap(old.values, new.values)) is None:
        return int(1 + old.keys[-1])
    start, stop = max(overlap.offset, 0), min(len(old.keys), overlap.offset + len(new.keys))
    before = old.values[start:stop]
    given = new.values[start - overlap.offset : stop - overlap.offset]
    if not overlap.is_certain:
        raise InputError(
            f'{where} has no dates, and "{new.name}" begins with the last '
            f"{counted(len(given), 'value')} of the fit, which may be repeated or may be new. Put "
            "more of the fitted rows in front, such as the last 20, so that the overlap is plain"
        )
    if (wrong := ~(abs(given - before) <= _AGREEMENT * abs(given))).any():
        i = int(wrong.argmax())
        raise InputError(
            f'{where} has no dates, and seems to repeat fitted values of "{new.name}". But its '
            f"value {start - overlap.offset + i + 1:,} is {given[i]:.10g}, where the fit had "
            f"{before[i]:.10g}. Give only the rows that follow the last one fitted, which was "
            f"{old.values[-1]:.10g}, or fit the revised data again"
        )
    return int(old.keys[stop - 1] - new.keys[stop - 1 - overlap.offset])


def _joined_by_row(
    old: Sequence[RawColumn], new: Sequence[RawColumn], where: str
) -> list[RawColumn]:
    """Without dates, the values of the fullest series show which rows were already fitted."""
    i = int(np.argmax([len(each.keys) for each in new]))
    last, shift = max(each.keys[-1] for each in old), _rows_before(old[i], new[i], where)
    shift = 1 + last if shift > old[i].keys[-1] else shift
    joined = []
    for a, b in zip(old, new, strict=True):
        is_new = b.keys + shift > a.keys[-1]
        keys = np.append(a.keys, b.keys[is_new] + shift)
        joined.append(RawColumn(a.name, keys, np.append(a.values, b.values[is_new])))
    return joined


def _interpreted(
    table: Callable[[Data], RawTable], data: Data, is_file: bool, names: Set[str]
) -> tuple[Frame, Data]:
    """Read new data as the old were read. If that fails, detect their layout and columns afresh."""
    errors, dropped = list[Exception](), ["path", "end_date", *OF_A_FILE * (not is_file)]
    for more in ((), _OF_A_LAYOUT, ("columns",), (*_OF_A_LAYOUT, "columns")):
        own = data.model_copy(update=dict.fromkeys([*dropped, *more]))
        try:
            return interpret(table(own), own), own
        except (InputError, SettingError) as error:
            errors.append(error)
    # One day of a long table is too short to show which column names the series.
    with contextlib.suppress(InputError, SettingError):
        for heading in filter(None, table(own).names[:_MOST_LABELS]):
            long = own.model_copy(update={"series_column": [heading]})
            with contextlib.suppress(InputError, SettingError):
                frame = interpret(table(long), long)
                if names & {x.name for x in frame.series}:
                    return frame, long
    raise errors[0]


class NewData:
    """New observations, read with the [data] settings of a fit."""

    def __init__(
        self, table: Callable[[Data], RawTable], data: Data, is_file: bool, names: Set[str]
    ) -> None:
        self.frame, self._data = _interpreted(table, data, is_file, names)
        self._reader = ColumnReader(self.frame, self._data)
        self._columns = {name_key(each.name): each for each in self.frame.series}
        self._columns |= {each.name: each for each in self.frame.series}

    def column(self, name: str, is_alone: bool) -> DataColumn | None:
        """The column of that name. Two lone series also match if either is without a name."""
        first, *others = self.frame.series
        if is_alone and not others and "y" in (name, first.name):
            return first
        return self._columns.get(name) or self._columns.get(name_key(name))

    def _check_dates(self, series: Series) -> None:
        frame = self.frame
        kinds = [("dates", series.moments, frame.dates), ("a time zone", series.zone, frame.zone)]
        for what, old, new in kinds:
            if (old is None) != (new is None):
                has, lacks = (frame.origin, "the fit")[:: 1 if old is None else -1]
                raise InputError(
                    f"{has} has {what}, and {lacks} has not. Give the new observations in the form "
                    "of the data that were fitted"
                )

    def added_to(
        self, series: Series, columns: Sequence[DataColumn | None], carries: bool
    ) -> tuple[Series, list[str]]:
        """The longer series, and warnings about it. `columns` has one for each in its origin.

        `carries` is whether one of several series may be `carried_forward`.
        """
        assert series.origin
        self._check_dates(series)
        frame, (data, own, regressors) = self.frame, series.origin
        new, x = [RawColumn(each.name, each.keys[:0], each.values[:0]) for each in own], None
        for i, column in ((i, each) for i, each in enumerate(columns) if each):
            rows, theirs, _ = self._reader(column)
            if column.unreadable is not None or not np.isnan(column.values[rows]).all():
                new[i], x = observations(frame, column, rows, self._data)[0].observed, theirs
        if x is None:
            return series, ["the new data have no value for it"]
        if len(x) != len(regressors):
            raise InputError(f"{frame.origin} must have the regressors {brief(data.regressors)}")
        old, new = [*own, *regressors], new + [each.observed for each in x]
        if series.moments is None:
            whole = _joined_by_row(old, new, frame.origin)
        else:
            pairs = zip(old, new, strict=True)
            whole = [_joined_by_date(a, b, frame.origin, series.zone) for a, b in pairs]
        origin = Origin(data, tuple(whole[: len(own)]), tuple(whole[len(own) :]))
        means = [each.subtracted_mean for each in series.inverses]
        if (after := series.carried_after) is None and carries and own[1:]:
            after = int(functools.reduce(np.intersect1d, (x.keys for x in own)).view(np.int64)[-1])
        longer, warnings = made_from(origin, series.zone, means, after)
        warnings = [*_about_skipping(series, longer), *warnings]
        return longer, [*_about_lacking(series, longer), *warnings] if own[1:] else warnings
