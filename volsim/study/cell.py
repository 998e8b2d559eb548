"""The cells whose datasets are simulated, and the computing of their replicates.

A user's process may give a built-in method datasets with a shape of their own. A vector is one
series. A matrix or a table of numbers is several, with a row for each date. A trial before the run
finds which it is, and every replicate must then have that shape.
"""

import functools
import pickle
from abc import abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from volsim import numerics
from volsim.cells.cell import Cell, Kind
from volsim.cells.rows import Rows
from volsim.core.base import Estimator, Process
from volsim.core.batch import Batch, Layout
from volsim.core.estimates import Estimates, blank_table
from volsim.core.regression.process import MAX_VALUES
from volsim.errors import InputError
from volsim.fitting.scenarios import path_streams
from volsim.numerics import Floats, lane_count
from volsim.numerics.arrays import keep_freed_memory
from volsim.numerics.streams import Streams, digest
from volsim.plugins.calls import BAD_RESULT, PROCESS_NOT_FINITE
from volsim.plugins.function import without_code
from volsim.plugins.isolation import end_processes
from volsim.study.fitted_process import FittedProcess

_TRIALS = 8  # replicates, of which one must succeed if nothing else tells the shape


def _numbers(given: Any) -> Floats | None:
    values = np.empty(()) if isinstance(given, Mapping) else np.asarray(given)
    if values.dtype.kind not in "fiub" or values.ndim not in (1, 2) or not values.size:
        return None
    is_column = values.shape[1:] == (1,)
    return values.astype(np.float64)[:, 0] if is_column else values.astype(np.float64)


def _described(given: Any) -> str:
    if isinstance(given, Mapping):
        return "a dict"
    if hasattr(given, "columns"):
        return "a table that is not all numbers"
    return f"an array of the shape {np.shape(given)}"


def tried(process: Process) -> Layout | None:
    """The layout of a user's process, or None if it gives the n values that it declares."""
    for i in range(_TRIALS):
        batch = process.simulate(Streams(digest("trial"), range(i, i + 1)))
        if batch.objects and batch.objects[0]:
            break
        if batch.layout.n:
            return None
    else:
        reason = next(x for x, raised in batch.failures.items() if raised[0])
        raise InputError(
            f"{process.short_name()} gave no dataset in a trial ({reason}). A built-in method must "
            "know the shape of the data before the run"
        )
    if (values := _numbers(given := pickle.loads(batch.objects[0]))) is None:
        raise InputError(
            f"{process.short_name()} returns {_described(given)}, which only an estimator of your "
            "own can read. A built-in method needs a series, or a matrix with a column for each"
        )
    if values.size > MAX_VALUES:
        raise InputError(
            f"{process.short_name()} returns {values.size:,} values. The limit is {MAX_VALUES:,}"
        )
    return Layout(len(values), series=sum(values.shape[1:]))


def check_readable(where: str, estimator: Estimator, process: Process, shape: Layout) -> None:
    """Refuse a method of one series on a user's matrix, since nothing says what its columns are."""
    if process.is_users and shape.series and not estimator.joint:
        raise InputError(
            f"{where}: {estimator.name} reads one series, and {process.short_name()} returns "
            f"{shape.series:,} columns. Return one, or y, x with @volsim.process(regressors=…)"
        )


def as_series(batch: Batch, layout: Layout) -> Batch:
    """The batch with its objects as numbers. One that has another shape fails."""
    assert batch.objects
    y = np.full((len(batch.y), layout.n, layout.series)[: 3 if layout.series else 2], np.nan)
    is_wrong = ~batch.failed
    for row, packed in enumerate(batch.objects):
        values = batch.y[row] if packed is None else _numbers(pickle.loads(packed))
        if values is not None and values.shape == y.shape[1:]:
            y[row], is_wrong[row] = values, False
    reason = f"process_{BAD_RESULT}: a built-in method needs every dataset to have the shape"
    failures = {k: x for k, x in batch.failures.items() if k != PROCESS_NOT_FINITE}
    failures[f"{reason} {y.shape[1:]}"] = is_wrong
    failures[PROCESS_NOT_FINITE] = np.asarray(~np.isfinite(y).reshape(len(y), -1).all(axis=1))
    has_x = (layout.n, layout.series) == (batch.layout.n, 0)
    x = batch.x if has_x else np.broadcast_to(1.0, (*y.shape[:2], 1))
    return replace(batch, layout=layout, y=y, x=x, failures=failures, objects=None)


class SimulatedCell(Cell):
    @property
    def has_users_data(self) -> bool:
        return False

    @property
    def footprint(self) -> int:
        """The count of numbers held in memory for each dataset of a batch."""
        return self.estimator.footprint(self.layout)

    @abstractmethod
    def datasets(self, replicates: range) -> Batch: ...

    @abstractmethod
    def estimate(self, replicates: range, batch: Batch) -> Estimates:
        """The estimates for these replicates, whose datasets are in `batch`."""


def dataset_of(batch: Batch) -> Any:
    """The first dataset, as users get it: a DataFrame, or whatever their own process gave."""
    import pandas as pd

    if batch.objects and batch.objects[0]:
        return pickle.loads(batch.objects[0])
    values = batch.as_system().y[0]
    names = batch.layout.names or ["y", *(f"x_{j + 2}" for j in range(values.shape[1] - 1))]
    return pd.DataFrame(values, columns=names)


def fault_of(batch: Batch) -> str | None:
    """Why a user's process gave no first dataset, or None. Non-finite values are no fault here."""
    reasons = (reason for reason, raised in batch.failures.items() if raised[0])
    return next((x.partition(": ")[2] for x in reasons if x != PROCESS_NOT_FINITE), None)


def shock_streams(process: Process, seed: int, common_shocks: bool, replicates: range) -> Streams:
    """The streams that make a process's datasets. No estimator has a say in them."""
    if isinstance(process, FittedProcess) and process.start == "end":
        return path_streams(seed, replicates)
    settings = without_code(process.identity())
    owner = "common" if common_shocks else [settings.pop("model", process.name), settings]
    return Streams(digest("shocks", seed, owner), replicates)


@dataclass(frozen=True)
class StudyCell(SimulatedCell):
    kind: ClassVar[Kind] = "study"

    common_shocks: bool
    process: Process
    shape: Layout  # of the process's datasets
    unclear: frozenset[str] = frozenset()  # parameters whose true value cannot be guessed

    def source(self) -> dict[str, Any]:
        simulate = {"model": self.process.name, **self.process.identity()}
        return {"common_shocks": self.common_shocks, "simulate": simulate}

    @property
    def revision(self) -> str:
        of_the_process = self.process.revision + self.process.revision_of_draws
        return f"{numerics.REVISION}.{of_the_process}.{self.estimator.revision}"

    @functools.cached_property
    def layout(self) -> Layout:
        return self.estimator.view(self.shape)

    @property
    def truth(self) -> list[float | None]:
        known = self.process.truth_for(self.estimator)
        return [None if name in self.unclear else known.get(name) for name in self.parameters]

    @functools.cached_property
    def seconds(self) -> float:
        return self.process.seconds(self.shape) + self.estimator.seconds(self.layout)

    @property
    def footprint(self) -> int:
        return max(super().footprint, self.process.footprint())

    @property
    def is_users(self) -> bool:
        return self.process.is_users or self.estimator.is_users

    @property
    def has_users_data(self) -> bool:
        return self.process.is_users

    def datasets(self, replicates: range) -> Batch:
        if not self.estimator.batching.reads_data:
            nothing = np.empty((len(replicates), 0))
            return Batch(self.layout, nothing, nothing)
        shocks = shock_streams(self.process, self.seed, self.common_shocks, replicates)
        batch = replace(self.process.simulate(shocks), is_continuous=not self.process.may_have_ties)
        is_ready = self.estimator.is_users or not batch.objects
        return batch if is_ready else as_series(batch, self.shape)

    def estimate(self, replicates: range, batch: Batch) -> Estimates:
        batch = self.estimator.view(batch).after(self.estimator.dates_skipped)
        if not (lost := batch.failed).any():
            found = self.within_ranges(self.estimator.estimate(batch, self.draws(replicates)))
            return replace(found, warnings={**batch.warnings, **found.warnings})
        if lost.all():
            return Estimates(blank_table(len(lost), len(self.parameters)), batch.failures)
        # A kernel needs data in each lane.
        rows = np.where(lost, lost.argmin(), np.arange(len(lost)))
        filled = replace(batch.take(rows), failures=batch.failures)
        found = self.within_ranges(self.estimator.estimate(filled, self.draws(replicates)))
        found = replace(found, warnings={**batch.warnings, **found.warnings})
        return replace(found, failures={**batch.failures, **found.failures})


def simulated_rows(cell: SimulatedCell, replicates: range) -> Rows:
    """A user's datasets may be of any size, so their first batch is small, and sizes the next."""
    keep_freed_memory()
    most = cell.estimator.batching.values
    parts, footprint = [], most if cell.has_users_data else cell.footprint
    while replicates:
        size = max(most // footprint // lane_count(), 1) * lane_count()
        some, replicates = replicates[:size], replicates[size:]
        with np.errstate(all="ignore"):  # an overflow is reported as a failed replicate
            found = cell.estimate(some, batch := cell.datasets(some))
        parts.append(Rows.of(cell.id, some.start, cell.parameters, found))
        footprint = max([cell.footprint, 1, *(len(x) // 8 for x in batch.objects or () if x)])
    return Rows.join(parts)


def bytes_per_row(cells: Iterable[Cell], usual: float) -> float:
    """What a row of these cells takes on the disk. A null is free, so each method is tried."""
    sizes: dict[str, float] = {}
    rows = total = 0.0
    try:
        for cell in cells:
            if isinstance(cell, SimulatedCell) and cell.timed_as not in sizes:
                is_stored = ~np.isnan(simulated_rows(cell, range(cell.step)).values)
                sizes[cell.timed_as] = 8 * is_stored.any(axis=2).sum() / cell.rows
            rows += cell.rows
            total += cell.rows * sizes.get(cell.timed_as, usual)
    finally:
        end_processes()
    return total / rows
