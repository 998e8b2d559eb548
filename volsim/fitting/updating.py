"""Move fits on through new observations, at the same estimates."""

import functools
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from volsim.cells.catalog import sweeps_of
from volsim.cells.cell import Cell, Entry
from volsim.core.base import Estimator, WithMissing
from volsim.core.batch import Batch
from volsim.core.estimates import Estimates
from volsim.core.fit_result import Earlier, FitResult, FitSummary
from volsim.core.regression.process import MAX_N
from volsim.core.settings import refusing
from volsim.core.updating import Refiltering, Updatable
from volsim.data.files.objects import table_of
from volsim.data.files.sources import read_table
from volsim.data.series.observations import span
from volsim.data.series.preparing import Series, checksum
from volsim.errors import InputError, brief, counted
from volsim.fitting.cell import (
    FitCell,
    Refusal,
    about_a_missing_period,
    about_values,
    as_seen_by,
    seconds_to_forecast,
)
from volsim.fitting.extending import NewData
from volsim.fitting.fit import SeriesFit
from volsim.fitting.fits import Fits, title
from volsim.fitting.plan import Plan, ReadTable
from volsim.inference import COLUMNS
from volsim.numerics.streams import Streams

_KEPT = ("draws", "diagnostics", "volatility")  # and the method's own tables


@dataclass(frozen=True)
class UpdatedCell(FitCell):
    estimator: Updatable
    earlier: Earlier = field(compare=False)
    summary: FitSummary = field(compare=False)
    tables: Mapping[str, Any] = field(compare=False)
    """The earlier rows that are kept, by table. There are none if the method is `Refiltering`."""

    step = 1
    iterations = 0

    def source(self) -> dict[str, Any]:
        source = f"from a state with checksum {checksum(self.earlier.starts)}"
        return super().source() | {"updated": source}

    @property
    def shares_a_batch(self) -> bool:
        return isinstance(self.estimator, Refiltering)

    @functools.cached_property
    def seconds(self) -> float:
        refilters = isinstance(self.estimator, Refiltering)
        filtering = 1e-7 * self.layout.n if refilters else 2e-3 * self.earlier.new
        return filtering + seconds_to_forecast(self.estimator, self.layout)

    @property
    def kept(self) -> Mapping[str, Any]:
        return self.tables

    def summarise(self, found: FitResult) -> FitSummary:
        return self.summary

    def whole(self, replicates: int = 1) -> range:
        return range(1)

    def fit_beside(self, cells: Sequence[Self], batch: Batch, streams: Streams) -> FitResult:
        table = np.array([cell.summary.numbers[:, : len(COLUMNS)] for cell in cells])
        unbounded = tuple(np.flatnonzero(np.isinf(table[..., 0]).any(axis=0)).tolist())
        words = sorted({cell.summary.warning for cell in cells if cell.summary.warning})
        warnings = {x: np.array([cell.summary.warning == x for cell in cells]) for x in words}
        paths = self.estimator.update(batch, [cell.earlier for cell in cells], streams)
        return FitResult(Estimates(table, {}, warnings, unbounded), later=paths)

    def fit(self, runs: range) -> FitResult:
        with np.errstate(all="ignore"):
            return self.fit_beside([self], self.batch(), self.draws(runs))


class _Update:
    def __init__(self, fits: Fits, table: ReadTable, is_file: bool) -> None:
        self._table, self._is_file = table, is_file
        self._names = {each["series"] for each in fits.labels}
        self._is_alone = len(self._names) == 1
        self.new: dict[int, NewData] = {}  # by the id of the settings, which equal ones share
        self.matched: set[str] = set()
        self.read: list[str] = []
        self.warnings: list[str] = []

    def _extended(self, series: Series, name: str, method: Estimator) -> Series:
        assert series.origin
        data, own, _ = series.origin
        if id(data) not in self.new:
            with refusing("data"):
                self.new[id(data)] = NewData(
                    self._table, data, self._is_file, self._names | {x.name for x in own}
                )
        new, names = self.new[id(data)], [each.name for each in own] if own[1:] else [name]
        columns = [new.column(each, self._is_alone and not own[1:]) for each in names]
        self.matched |= {each.name for each in columns if each}
        if not any(columns):
            longer, warnings = series, ["the new data lack it, so its forecasts stay as they were"]
        else:
            longer, warnings = new.added_to(series, columns, method.expects_returns)
        if reason := about_a_missing_period(longer, method):
            raise InputError(f"{name}: {reason}")
        if isinstance(method, WithMissing) and (reason := about_values(longer, method)):
            raise InputError(f"{name}: {reason}")
        is_named, longer = own[1:] and longer is not series, as_seen_by(longer, method)
        if len(longer.y) > MAX_N:
            problem = f"{name} would have {len(longer.y):,} observations. The limit is {MAX_N:,}"
            raise InputError(problem)
        added = counted(len(longer.y) - len(series.y), "new value")
        if not np.array_equal(longer.y[: len(series.y)], series.y, equal_nan=True):
            added += ", the earlier values completed"
        self.read.append(f"{name}: {added}, and {len(longer.y):,} in all{span(longer.dates)}")
        self.warnings += [text if is_named else f"{name}: {text}" for text in warnings]
        return longer

    def cell(self, model: SeriesFit, name: str) -> UpdatedCell:
        return _updated(model, self._extended(model.cell.series, name, model.cell.estimator), name)


def _updated(model: SeriesFit, series: Series, name: str) -> UpdatedCell:
    old, method = model.cell.series, model.cell.estimator
    assert isinstance(method, Updatable)
    n, tables = len(old.y), {}
    if not isinstance(method, Refiltering):
        pairs = (series.y, old.y), (series.x, old.x)
        if not all(np.array_equal(new[:n], own, equal_nan=True) for new, own in pairs):
            raise InputError(
                f"the new data change the last period of {name}, which was not complete when "
                f"it was fitted. {method.name} cannot take a value back. Fit it again, with "
                "data.end_date at the end of a period"
            )
        names = [*_KEPT, *(table.name for table in method.tables if table.is_kept)]
        tables = {x: rows for x in names if (rows := model.table(x)) is not None}
    earlier = Earlier(model.summary.point(), model.starts.ravel(), len(series.y) - n)
    return UpdatedCell(model.cell.seed, method, series, earlier, model.summary, tables)


def unchanged(model: SeriesFit, name: str) -> UpdatedCell:
    """A cell that gives the same fit again, without estimating."""
    return _updated(model, model.cell.series, name)


def going_on(
    fits: Fits, cell: Callable[[SeriesFit, str], Cell], verb: str
) -> tuple[list[Entry], list[str]]:
    """An entry for each fit, and a warning for each that has no model and so gets no estimates."""
    models, names, entries, warnings = fits.models(), list(map(title, fits.labels)), [], []
    usable = next((each for each in models if isinstance(each, SeriesFit)), None)
    if usable is None:
        raise InputError(f"{names[0]} cannot be {verb}: {models[0]}")
    for i, (model, swept) in enumerate(zip(models, sweeps_of(fits.catalog), strict=True)):
        if isinstance(model, SeriesFit):
            own = cell(model, swept["series"])
        else:
            method = fits.methods[i].estimator or usable.cell.estimator
            own = Refusal(usable.cell.seed, method, model.removeprefix("it was not fitted: "))
            warnings.append(f"{names[i]}: it cannot be {verb}, since {model}")
        entries.append(Entry(own, fits.labels[i]["estimator"], swept))
    return entries, warnings


def reader_of(data: Any) -> ReadTable:
    if not isinstance(data, str | os.PathLike):
        return functools.partial(table_of, data)
    path = Path(data).expanduser()
    origin = path.name if path.is_absolute() else str(path)  # the notes are stored
    return lambda own: replace(read_table(path, own), origin=origin)


def plan_updates(fits: Fits, data: Any) -> Plan:
    """A fit that has no model stays in the summary without estimates, unless none has one."""
    update = _Update(fits, reader_of(data), isinstance(data, str | os.PathLike))
    entries, lacking = going_on(fits, update.cell, "updated")
    update.warnings += lacking
    frame = next(iter(update.new.values())).frame
    given = [each.name for each in frame.series]
    if not update.matched:
        wanted = list(dict.fromkeys(entry.swept["series"] for entry in entries))
        problem = f"{frame.origin} has the series {brief(given)}, and the fit has {brief(wanted)}"
        raise InputError(problem)
    read = [f"Read {counted(len(frame.rows), 'row')} of {frame.origin}", *frame.notes]
    if unknown := [name for name in given if name not in update.matched]:
        read.append(f"left out {brief(unknown)}, which the fit does not have. A refit takes it in")
    notes = {"read": ["; ".join(read), *update.read], "warnings": frame.warnings + update.warnings}
    return Plan(entries, notes={key: list(dict.fromkeys(x)) for key, x in notes.items()})
