"""A fit as a job: its checks, its cells, and its notes about the data."""

import functools
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from volsim.cells.cell import Cell, Kind
from volsim.cells.criteria import reports_criteria, unequal_samples
from volsim.core.base import Estimator
from volsim.core.batch import Layout
from volsim.core.joint.estimator import JointForecaster
from volsim.core.regression.process import MAX_N, MAX_VALUES
from volsim.core.settings import Settings
from volsim.data.notation.dates import date_text
from volsim.data.series.frame import interpret
from volsim.data.series.preparing import Prepared, Series, prepare
from volsim.data.settings import Data
from volsim.data.table import RawTable
from volsim.errors import InputError, counted
from volsim.fitting.cell import FitCell, Refusal, about_a_missing_period, as_seen_by
from volsim.numerics import Floats
from volsim.spec.base import Entry, SweptJob, check_estimator
from volsim.spec.checking import refusing
from volsim.spec.facts import Facts
from volsim.spec.settings_grid import SettingsGrid, shown
from volsim.spec.sweep import MAX_CELLS


class Reading(NamedTuple):
    """The series read at one point of the [data] table's grid, with notes and warnings."""

    account: str
    series: list[Prepared]
    warnings: list[str]


def read_all(
    data: SettingsGrid[Data], table: Callable[[Data], RawTable], join: bool = False
) -> list[Reading]:
    with refusing(data.where):
        frames = ((interpret(table(each), each), each) for each in data.variants)
        return [Reading(*prepare(frame, each, join), frame.warnings) for frame, each in frames]


def _looks_like_prices(y: Floats) -> bool:
    """Whether a series is all positive, or else very persistent and nearly all positive."""
    if (positive := np.count_nonzero(y > 0)) <= 0.9 * len(y):
        return False
    d = y - y.mean()
    return bool(positive == len(y) or (d[1:] * d[:-1]).sum() > 0.8 * (d * d).sum())


@dataclass(frozen=True)
class Fit(SweptJob):
    kind: ClassVar[Kind] = "fit"
    unit: ClassVar[str] = "run"
    unused_keys: ClassVar[frozenset[str]] = frozenset(
        {"replicates", "common_shocks", "significance", "precision"}
    )

    data: SettingsGrid[Data]
    readings: list[Reading]

    def __post_init__(self) -> None:
        """Refuse a job in which some estimator has nothing to fit."""
        cells = self.source_count * sum(len(family.variants) for family in self.estimators.values())
        if cells > MAX_CELLS:
            raise InputError(f"series × estimators is {cells:,}. The limit is {MAX_CELLS:,}")
        sound = [each for reading in self.readings for each in reading.series if each.series]
        if not sound:
            others = f". Nor can the other {self.series_count - 1:,} series be fitted"
            raise InputError(self.readings[0].series[0].account + others * (self.series_count > 1))
        families = list(self.estimators.values())
        if all(len(reading.series) == 1 for reading in self.readings):
            # So that one job serves files of one series too, a method of several may sit out.
            families = [each for each in families if not each.variants[0].joint] or families
        for family in families:
            for estimator in family.variants:
                reasons = []
                for source in (each for each, _ in self.sources() if self.pairs(each, estimator)):
                    if not (reason := self.check_data(source, estimator, family.where)):
                        break
                    reasons.append(reason)
                else:
                    unreadable = {
                        each.account for reading in self.readings for each in reading.series
                    }
                    raise InputError(min(reasons, key=unreadable.__contains__))

    @property
    def series_count(self) -> int:
        return sum(len(reading.series) for reading in self.readings)

    @property
    def source_count(self) -> int:
        return self.series_count

    @property
    def subject(self) -> SettingsGrid[Settings]:
        return self.data

    def pairs(self, source: Any, estimator: Estimator) -> bool:
        """Whether this source suits the estimator.

        A lone series suits joint and univariate ones.
        """
        return not (source.in_system if estimator.joint else source.is_system)

    def sources(self) -> Iterator[tuple[Any, dict[str, Any]]]:
        for data, reading in zip(self.data.variants, self.readings, strict=True):
            swept = shown(data, self.data.columns)
            yield from ((each, swept | {"series": each.name}) for each in reading.series)

    @functools.cached_property
    def _entries(self) -> list[Entry]:
        return list(super().__iter__())

    def __iter__(self) -> Iterator[Entry]:
        return iter(self._entries)

    @staticmethod
    def unfit(what: str, layout: Layout, estimator: Estimator, where: str) -> str | None:
        """Why the estimator cannot be applied to data of this layout, or None if it can."""
        n, k, most = layout.n, layout.regressors, MAX_VALUES // layout.regressors
        if n > MAX_N:
            return f"{what} has {n:,} observations. The limit is {MAX_N:,}"
        if not k + 1 < n <= most:
            return (
                f"for {what}, {k} regressors need from {k + 2} to {most:,} values, and it has {n:,}"
            )
        try:
            check_estimator(where, estimator, layout)
        except InputError as error:
            return f"{error}, for {what}" if "observations" in str(error) else str(error)
        return None

    def check_data(self, source: Any, estimator: Estimator, where: str) -> str | None:
        if source.series is None:
            return str(source.account)
        layout = estimator.view(source.series.layout)
        reason = self.unfit(f'the series "{source.name}"', layout, estimator, where)
        return reason or self.unfit_values(source.series, estimator, where)

    @staticmethod
    def unfit_values(series: Series, estimator: Estimator, where: str) -> str | None:
        """Why the method cannot take these values and dates, or None if it can."""
        if reason := about_a_missing_period(series, estimator):
            return reason
        if not isinstance(estimator, JointForecaster):
            return (
                estimator.check_data(as_seen_by(series, estimator).batch)
                if estimator.season
                else None
            )
        try:
            with refusing(where):
                estimator.portfolio(estimator.view(series.layout), *series.inverse[:2])
        except InputError as error:
            return str(error)
        return estimator.check_data(estimator.view(series.batch))

    def cell(self, source: Any, facts: Facts) -> Cell:
        estimator = facts.estimator
        reason = self.check_data(source, estimator, estimator.name)
        if source.series is None or reason:
            return Refusal(self.header.seed, facts, reason or "")
        return FitCell(self.header.seed, facts, as_seen_by(source.series, estimator))

    @staticmethod
    def _about_returns(cell: FitCell, title: str) -> Iterator[str]:
        series = cell.series
        names = series.layout.names if series.layout.series else [title]
        for name, y, inverse in zip(
            names, np.atleast_2d(series.y.T), series.inverses, strict=False
        ):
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

    def _warnings(self, entry: Entry) -> Iterator[str]:
        cell, name = entry.cell, entry.swept["series"]
        if isinstance(cell, Refusal):
            yield f"{name} was not fitted: {cell.reason}"
        if isinstance(cell, FitCell):
            if cell.estimator.expects_returns:
                yield from self._about_returns(cell, name)
            if cell.series.layout.regressors > cell.layout.regressors:
                yield f"{cell.estimator.name} takes the regressors as further series, untransformed"
            if cell.estimator.ignores_regressors and cell.layout.regressors > 1:
                yield f"{cell.estimator.name} does not use the regressors"
            batch = replace(cell.batch(), is_continuous=not cell.may_have_ties)
            yield from (f"{name}: {text}" for text in cell.estimator.notes(batch))

    def _about_criteria(self) -> Iterator[str]:
        by_name = dict[str, dict[bytes, list[Entry]]]()
        counts = Counter(entry.swept["series"] for entry in self)
        for entry in (entry for entry in self if counts[entry.swept["series"]] > 1):
            if isinstance(cell := entry.cell, FitCell) and reports_criteria(
                cell.estimator, cell.layout
            ):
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

    def _about_missing(self) -> Iterator[str]:
        for cell, _, swept in self:
            if isinstance(cell, FitCell) and cell.estimator.season:
                (places,), dates = np.isnan(cell.series.y).nonzero(), cell.series.dates
                if len(places):
                    first = (
                        f"value {places[0] + 1}" if dates is None else date_text(dates[places[0]])
                    )
                    yield (
                        f"{swept['series']}: {cell.estimator.name} treats "
                        f"{counted(len(places), 'period')} as missing. The first is {first}"
                    )

    def account(self) -> dict[str, list[str]]:
        read, warnings = [], []
        for reading in self.readings:
            sound = [each for each in reading.series if each.series]
            read += [reading.account, *(f"{each.name}: {each.account}" for each in sound)]
            warnings += reading.warnings
            warnings += [f"{each.name}: {text}" for each in sound for text in each.warnings]
        read += self._about_missing()
        warnings += [text for entry in self for text in self._warnings(entry)]
        warnings += self._about_criteria() if self.header.rolling is None else ()
        return {"read": list(dict.fromkeys(read)), "warnings": list(dict.fromkeys(warnings))}
