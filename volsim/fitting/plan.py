"""Pair each series with each method, check that the pair can be fitted, and remark on it."""

import functools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from volsim.cells.cell import MAX_CELLS, Candidate, Cell, Entry, reports_criteria, unequal_samples
from volsim.core.base import Estimator, WithMissing, check_estimator
from volsim.core.batch import Layout
from volsim.core.forecasting import Forecaster
from volsim.core.joint.estimator import JointForecaster
from volsim.core.regression.process import MAX_N, MAX_VALUES
from volsim.core.settings import refusing
from volsim.data.notation.dates import date_text
from volsim.data.series.frame import Frame, interpret
from volsim.data.series.preparing import LONG_GAP, Join, Prepared, Series, prepare
from volsim.data.table import REALISED, Data, RawTable
from volsim.errors import InputError, counted
from volsim.fitting.cell import FitCell, Refusal, about_a_missing_period, about_values, as_seen_by
from volsim.fitting.margins import about_margins, check_margins, with_holidays
from volsim.numerics import Floats

Swept = dict[str, Any]
ReadTable = Callable[[Data], RawTable]
Pair = Callable[[Any, Estimator, str], Cell]
"""Makes the cell of a source of data and an estimator, whose table has that name in messages."""


class DataRead(NamedTuple):
    """The series read with one variant of the [data] settings, with notes and warnings."""

    account: str
    series: list[Prepared]
    warnings: list[str]


def _read(frame: Frame, data: Data, join: Join) -> DataRead:
    if data.aggregate != REALISED:
        return DataRead(*prepare(frame, data, join), frame.warnings)
    account, measures = prepare(frame, data.of_a_measure(), join)
    each = zip(measures, prepare(frame, data.of_returns(), join)[1], strict=True)
    return DataRead(account, [x._replace(returns=returns) for x, returns in each], frame.warnings)


def read_all(data: Iterable[Data], table: ReadTable, join: Join) -> list[DataRead]:
    with refusing("data"):
        return [_read(interpret(table(each), each), each, join) for each in data]


def source_for(source: Prepared, estimator: Estimator) -> Prepared:
    """With realised variances, a model of returns gets the returns of the same periods."""
    source = source.returns if source.returns and estimator.expects_returns else source
    series = source.series and with_holidays(source.series, estimator)
    return source if series is source.series else source._replace(series=series)


def to_join(methods: Iterable[Candidate]) -> Join:
    joint = [x.estimator for x in methods if x.estimator.joint]
    needs = [x.needs_only if isinstance(x, JointForecaster) else None for x in joint]
    return frozenset().union(*filter(None, needs)) if joint and all(needs) else bool(joint)


def for_series(series: Series, estimator: Estimator, where: str) -> Estimator:
    """The estimator, with the names in its settings matched to the series. Raises `InputError`."""
    with refusing(where):
        check_margins(series, matched := estimator.for_columns(estimator.view(series.layout)))
    return matched


def too_few_shocks(
    estimator: Estimator, layout: Layout, probabilities: Sequence[float], where: str
) -> str | None:
    try:
        with refusing(where):
            if isinstance(estimator, Forecaster):
                estimator.check_shocks(layout, probabilities)
    except InputError as error:
        return str(error)
    return None


def unfit(what: str, layout: Layout, estimator: Estimator, where: str) -> str | None:
    """Why the estimator cannot be applied to data of this layout, or None if it can."""
    n, k, most = layout.n, layout.regressors, MAX_VALUES // layout.regressors
    if n > MAX_N:
        return f"{what} has {n:,} observations. The limit is {MAX_N:,}"
    if not k + 1 < n <= most:
        need = f"for {what}, {k} regressors need" if k > 1 else f"{what} needs"
        return f"{need} from {k + 2} to {most:,} values, and it has {n:,}"
    try:
        check_estimator(where, estimator, layout)
    except InputError as error:
        return f"{error}, for {what}" if "observations" in str(error) else str(error)
    return None


def unfit_values(series: Series, estimator: Estimator, where: str) -> str | None:
    """Why the method cannot take these values and dates, or None if it can."""
    if reason := about_a_missing_period(series, estimator):
        return reason
    if not isinstance(estimator, JointForecaster):
        return about_values(series, estimator) if isinstance(estimator, WithMissing) else None
    try:
        with refusing(where):
            estimator.portfolios(estimator.view(series.layout), *series.inverse[:2])
    except InputError as error:
        return str(error)
    return about_values(series, estimator)


def _looks_like_prices(y: Floats) -> bool:
    """Whether a series is all positive, or else very persistent and nearly all positive."""
    if (positive := np.count_nonzero(y > 0.0)) <= 0.9 * len(y):
        return False
    d = y - y.mean()
    return bool(positive == len(y) or (d[1:] * d[:-1]).sum() > 0.8 * (d * d).sum())


def _about_returns(cell: FitCell, title: str) -> Iterator[str]:
    series = cell.series
    names = series.layout.names if series.layout.series else [title]
    for name, y, inverse in zip(names, series.each, series.inverses, strict=False):
        if inverse.transform in ("none", "log") and _looks_like_prices(y):
            yield (
                f"{name} looks like prices, and {cell.estimator.name} is a model of returns. "
                'If so, set transform to "log_returns"'
            )
        centre = inverse.subtracted_mean
        if (zeros := np.count_nonzero(y == -centre) if centre else 0) > len(y) / 100:
            yield (
                f"{name}: {zeros:,} values were exactly zero before data.demean, and are "
                "fitted as tiny returns. Compare a fit without data.demean"
            )


def warnings_of(entry: Entry) -> Iterator[str]:
    cell, name = entry.cell, entry.swept["series"]
    if isinstance(cell, Refusal):
        yield f"{name} was not fitted: {cell.reason}"
    if isinstance(cell, FitCell):
        if cell.estimator.expects_returns:
            yield from _about_returns(cell, name)
        if cell.series.layout.regressors > cell.layout.regressors:
            yield f"{cell.estimator.name} takes the regressors as further series, untransformed"
        if cell.estimator.ignores_regressors and cell.layout.regressors > 1:
            yield f"{cell.estimator.name} does not use the regressors"
        yield from (f"{name}: {text}" for text in cell.estimator.notes(cell.batch()))
        yield from about_margins(cell.series, cell.estimator)


def _about_criteria(every: Sequence[Entry]) -> Iterator[str]:
    by_name = dict[str, dict[bytes, list[Entry]]]()
    counts = Counter(entry.swept["series"] for entry in every)
    for entry in (entry for entry in every if counts[entry.swept["series"]] > 1):
        cell = entry.cell
        if isinstance(cell, FitCell) and reports_criteria(cell.estimator, cell.layout):
            samples = by_name.setdefault(entry.swept["series"], {})
            samples.setdefault(cell.series.y.tobytes(), []).append(entry)
    for samples in by_name.values():
        if len(samples) > 1:
            yield (
                "the sweep of [data] gives one series different samples. Compare criteria such "
                "as aic only between fits of the same sample, with the same hold_back"
            )
        for entries in samples.values():
            assert isinstance(entries[0].cell, FitCell)
            methods = ((entry.label, entry.cell.estimator) for entry in entries)
            yield from unequal_samples(methods, entries[0].cell.series.layout, True)


def _about_missing(entries: Sequence[Entry]) -> Iterator[str]:
    for cell, _, swept in entries:
        if isinstance(cell, FitCell) and isinstance(cell.estimator, WithMissing):
            (places,), dates = np.isnan(cell.series.each[0]).nonzero(), cell.series.dates
            if len(places):
                first = f"value {places[0] + 1}" if dates is None else date_text(dates[places[0]])
                yield (
                    f"{swept['series']}: {cell.estimator.name} treats "
                    f"{counted(len(places), 'period')} as missing. The first is {first}"
                )


def _about_holidays(entries: Sequence[Entry]) -> Iterator[str]:
    for cell, _, swept in entries:
        if isinstance(cell, FitCell) and cell.series.carried_after is not None:
            yield (
                f"{swept['series']}, with margins: {counted(len(cell.series.y), 'value')} each, "
                "since a series that lacks a date is taken as unchanged on it"
            )


def _about_unlagged(entries: Sequence[Entry]) -> Iterator[str]:
    for cell in (entry.cell for entry in entries if isinstance(entry.cell, FitCell)):
        method, layout = cell.estimator, cell.layout
        if layout.regressors == 1 or not isinstance(method, Forecaster):
            continue
        if not (method.knows_future(layout) or method.known_steps(layout)):
            each = zip_longest(layout.regressor_names, layout.lags)
            for name in (name for name, lag in each if not lag):
                yield (
                    f'The regressor "{name}" has no lag, so its value at each date is taken as '
                    "known beforehand. To use the one before, set data.regressor_lags = 1"
                )


@dataclass(frozen=True)
class Plan:
    """The fits that are to be made, each under its labels."""

    entries: Sequence[Entry]
    rolls: bool = False
    readings: Sequence[DataRead] = ()
    notes: dict[str, list[str]] | None = None  # the account, if nothing was read for it

    def _closes_gaps(self, name: str) -> bool:
        """Whether any method takes that series' values as consecutive, in spite of its gaps."""
        cells = [entry.cell for entry in self.entries if entry.swept["series"] == name]
        return not (
            cells and all(isinstance(x, FitCell) and np.isnan(x.series.y).any() for x in cells)
        )

    @functools.cached_property
    def account(self) -> dict[str, list[str]]:
        """What was `read` from the user's data, and `warnings` about it."""
        if self.notes is not None:
            return self.notes
        read, warnings = [], []
        for reading in self.readings:
            sound = [each for each in reading.series if each.series]
            read += [reading.account, *(f"{each.name}: {each.account}" for each in sound)]
            read += [
                f"{each.name}, for models of returns: {each.returns.account}"
                for each in sound
                if each.returns and any(x.cell.estimator.expects_returns for x in self.entries)
            ]
            warnings += reading.warnings
            warnings += [
                f"{each.name}: {text}"
                for each in sound
                for text in each.warnings
                if not text.startswith(LONG_GAP) or self._closes_gaps(each.name)
            ]
        for about in (_about_missing, _about_holidays, _about_unlagged):
            read += about(self.entries)
        warnings += [text for entry in self.entries for text in warnings_of(entry)]
        warnings += _about_criteria(self.entries) if self.entries[1:] and not self.rolls else ()
        return {"read": list(dict.fromkeys(read)), "warnings": list(dict.fromkeys(warnings))}


def paired(
    readings: Sequence[DataRead],
    sources: Sequence[tuple[Prepared, Any, Swept]],
    methods: Sequence[Candidate],
    pair: Pair,
) -> list[Entry]:
    """An entry for each source and method that suit each other. Each method must fit something.

    A source is a series, what to give `pair` for it, and its swept values.
    """
    if (cells := len(sources) * len(methods)) > MAX_CELLS:
        raise InputError(f"series × estimators is {cells:,}. The limit is {MAX_CELLS:,}")
    every = [each for reading in readings for each in reading.series]
    if not any(each.series for each in every):
        others = f". Nor can the other {len(every) - 1:,} series be fitted" if every[1:] else ""
        raise InputError(every[0].account + others)

    def suits(series: Prepared, method: Candidate) -> bool:  # a lone series suits every method
        return not (series.in_system if method.estimator.joint else series.is_system)

    entries, idle = [], dict(enumerate(methods))
    for series, source, swept in sources:
        for i, method in enumerate(methods):
            if suits(series, method):
                cell = pair(source, method.estimator, method.estimator.name)
                entries.append(Entry(cell, method.label, swept | method.swept))
                if not isinstance(cell, Refusal):
                    idle.pop(i, None)
    # So that one job serves files of one series too, a method of several may sit out.
    may_sit_out = len(every) == len(readings) and not all(x.estimator.joint for x in methods)
    for method in (x for x in idle.values() if not (may_sit_out and x.estimator.joint)):
        own = (pair(x, method.estimator, method.where) for y, x, _ in sources if suits(y, method))
        reasons = [cell.reason for cell in own if isinstance(cell, Refusal)]
        raise InputError(min(reasons, key={each.account for each in every}.__contains__))
    return entries


def plan_fits(
    seed: int, methods: Sequence[Candidate], data: Sequence[tuple[Data, Swept]], table: ReadTable
) -> Plan:
    def pair(source: Prepared, estimator: Estimator, where: str) -> Cell:
        if (series := (source := source_for(source, estimator)).series) is None:
            return Refusal(seed, estimator, source.account)
        estimator = for_series(series, estimator, where)
        what, layout = f'the series "{source.name}"', estimator.view(series.layout)
        why = unfit(what, layout, estimator, where) or unfit_values(series, estimator, where)
        probabilities = getattr(estimator, "tail_probabilities", ())
        if why := why or too_few_shocks(estimator, layout, probabilities, where):
            return Refusal(seed, estimator, why)
        return FitCell(seed, estimator, as_seen_by(series, estimator))

    readings = read_all((x for x, _ in data), table, to_join(methods))
    each = zip(data, readings, strict=True)
    sources = [(x, x, swept | {"series": x.name}) for (_, swept), own in each for x in own.series]
    return Plan(paired(readings, sources, methods, pair), False, readings)
