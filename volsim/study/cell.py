"""The cells whose datasets are simulated, and the computing of their replicates.

A user's process may give a built-in method datasets with a shape of their own. A vector is one
series. A matrix or a table of numbers is several, with a row for each date. A trial before the run
finds which it is, and every replicate must then have that shape.
"""

import functools
from abc import abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from volsim import numerics
from volsim.cells.cell import Cell, Kind
from volsim.cells.rows import Rows
from volsim.core.base import Estimator, Process, whole_batches
from volsim.core.batch import Batch, Layout, mapped
from volsim.core.estimates import Estimates, blank_table
from volsim.core.regression.process import MAX_VALUES
from volsim.errors import InputError
from volsim.fitting.scenarios import path_streams
from volsim.numerics import Floats, lane_count
from volsim.numerics.arrays import keep_freed_memory
from volsim.numerics.streams import Streams, digest
from volsim.plugins import stacks
from volsim.plugins.calls import BAD_RESULT, EXCEPTION, PROCESS_NOT_FINITE
from volsim.plugins.function import without_code
from volsim.plugins.isolation import end_processes
from volsim.plugins.marks import Dataset
from volsim.study.fitted_process import FittedProcess

_TRIALS = 8  # replicates, of which one must succeed if nothing else tells the shape


def _readable(stack: stacks.Stack) -> Dataset | None:
    """Datasets as a built-in method takes them, or None unless each is a series or a matrix."""
    if stacks.is_pickled(stack):
        own = stacks.one(stack, 0)
        stack = own if isinstance(own, Mapping) else mapped(lambda x: np.asarray(x)[None], own)
    data = stack if isinstance(stack, Dataset) else Dataset(stack)
    y = data.y
    if isinstance(y, Mapping) or y.dtype.kind not in "fiub" or y.ndim not in (2, 3) or not y.size:
        return None
    y = y[..., 0] if y.shape[2:] == (1,) else y
    x = np.broadcast_to(1.0, (*y.shape[:2], 1)) if data.x is None else data.x
    return data._replace(y=y, x=x)


def _described(given: Any) -> str:
    if isinstance(given, Dataset):
        return f"a Dataset whose y has the shape {given.y.shape}"
    if isinstance(given, Mapping):
        return "a dict"
    if hasattr(given, "columns"):
        return "a table that is not all numbers"
    return f"an array of the shape {np.shape(given)}"


def tried(process: Process) -> Layout | None:
    """The layout of a user's process, or None if it gives the n values that it declares."""
    for i in range(_TRIALS):
        batch = process.simulate(Streams(digest("trial"), range(i, i + 1)))
        if batch.objects is not None and not batch.failed[0]:
            break
        may_recur = any(x.startswith(f"process_{EXCEPTION}") for x in batch.failures)
        if batch.layout.n and not (may_recur and fault_of(batch)):
            return None
    else:
        if batch.layout.n:
            return None
        reason = next(x for x, raised in batch.failures.items() if raised[0])
        raise InputError(
            f"{process.short_name()} gave no dataset in a trial ({reason}). A built-in method must "
            "know the shape of the data before the run"
        )
    if (data := _readable(batch.objects)) is None:
        given = stacks.one(batch.objects, 0)
        raise InputError(
            f"{process.short_name()} returns {_described(given)}, which only an estimator of your "
            "own can read. A built-in method needs a series, or a matrix with a column for each"
        )
    if (size := data.y.size + data.x[..., 1:].size) > MAX_VALUES:
        raise InputError(
            f"{process.short_name()} returns {size:,} values. The limit is {MAX_VALUES:,}"
        )
    return Layout(data.y.shape[1], data.x.shape[2], series=sum(data.y.shape[2:]))


def check_readable(where: str, estimator: Estimator, process: Process, shape: Layout) -> None:
    """Refuse a method of one series on a user's matrix, since nothing says what its columns are."""
    if process.is_users and shape.series and not estimator.joint:
        raise InputError(
            f"{where}: {estimator.name} reads one series, and {process.short_name()} returns "
            f"{shape.series:,} columns. Return one, or volsim.Dataset(y, x) with the others as x"
        )


def as_series(batch: Batch, layout: Layout) -> Batch:
    """The batch with its objects as numbers. One that has another shape fails."""
    if batch.objects is None and batch.layout == layout:
        return batch
    count, stack = (
        len(batch.y),
        Dataset(batch.y, batch.x) if batch.objects is None else batch.objects,
    )
    y = np.full((count, layout.n, layout.series)[: 3 if layout.series else 2], np.nan)
    x, latent = np.ones((count, layout.n, layout.regressors)), dict[str, Floats]()
    is_wrong, each = ~batch.failed, (slice(i, i + 1) for i in range(count))
    for rows in each if stacks.is_pickled(stack) else [slice(None)]:
        data = _readable(stacks.take(stack, rows))
        if data and (data.y.shape[1:], data.x.shape[1:]) == (y.shape[1:], x.shape[1:]):
            y[rows], x[rows], is_wrong[rows] = data.y, data.x, False
            for name, path in (data.latent or {}).items():
                if path.shape == data.y.shape:
                    latent.setdefault(name, np.full(y.shape, np.nan))[rows] = path
    reason = f"process_{BAD_RESULT}: a built-in method needs every dataset to have the shape"
    failures = {k: own for k, own in batch.failures.items() if k != PROCESS_NOT_FINITE}
    failures[f"{reason} {y.shape[1:]}"] = is_wrong
    is_finite = np.isfinite(y).reshape(count, -1).all(axis=1) & np.isfinite(x).all(axis=(1, 2))
    failures[PROCESS_NOT_FINITE] = np.asarray(~is_finite)
    return replace(batch, layout=layout, y=y, x=x, failures=failures, objects=None, latent=latent)


class SimulatedCell(Cell):
    @property
    def has_users_data(self) -> bool:
        return False

    @property
    def footprint(self) -> int:
        """The count of numbers held in memory for each dataset of a batch."""
        return self.estimator.footprint(self.layout)

    def computed_with(self, replicates: range) -> range:
        """These replicates, and the others of any batches that a user's estimator takes whole."""
        return whole_batches(replicates, self.estimator.batch_size(self.layout))

    def seen(self, batch: Batch) -> Batch:
        """What the estimator is given of its `datasets`."""
        return batch

    @abstractmethod
    def datasets(self, replicates: range) -> Batch: ...

    @abstractmethod
    def estimate(self, replicates: range, batch: Batch) -> Estimates:
        """The estimates for these replicates, whose datasets are in `batch`."""


def dataset_of(batch: Batch) -> Any:
    """The first dataset, as users get it: a DataFrame, or whatever their own process gave."""
    import pandas as pd

    if batch.objects is not None:
        if not isinstance(own := stacks.one(batch.objects, 0), Dataset):
            return own
        if (data := _readable(stacks.take(batch.objects, slice(1)))) is None:
            return own
        layout = Layout(data.y.shape[1], data.x.shape[2], series=sum(data.y.shape[2:]))
        batch = Batch(layout, data.y, data.x)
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

    @property
    def step(self) -> int:
        sizes = (
            self.process.batch_size(self.process.layout()),
            self.estimator.batch_size(self.layout),
        )
        return max(super().step, *sizes)

    @property
    def may_have_own_truths(self) -> bool:
        return self.is_users

    def _drawn(self, process: Process, replicates: range, with_latent: bool) -> Batch:
        shocks = shock_streams(self.process, self.seed, self.common_shocks, replicates)
        batch = process.with_latent(shocks) if with_latent else process.simulate(shocks)
        return replace(batch, is_continuous=not process.may_have_ties)

    def datasets(self, replicates: range) -> Batch:
        if not self.estimator.batching.reads_data:
            nothing = np.empty((len(replicates), 0))
            return Batch(self.layout, nothing, nothing)
        batch = self._drawn(self.process, replicates, self.estimator.batching.reads_latent)
        is_ready = self.estimator.is_users or not self.has_users_data
        return batch if is_ready else as_series(batch, self.shape)

    def _estimate(self, batch: Batch, streams: Streams) -> Estimates:
        return self.estimator.estimate(batch, streams)

    def estimate(self, replicates: range, batch: Batch) -> Estimates:
        own = self.estimator.view(batch).after(self.estimator.dates_skipped)
        if (lost := batch.failed).all():
            return Estimates(blank_table(len(lost), len(self.parameters)), batch.failures)
        if lost.any():  # a kernel needs data in each lane
            rows = np.where(lost, lost.argmin(), np.arange(len(lost)))
            own = replace(own.take(rows), failures=batch.failures)
        found = self.within_ranges(self._estimate(own, self.draws(replicates)))
        failures, warnings = (
            {**batch.failures, **found.failures},
            {**batch.warnings, **found.warnings},
        )
        found = replace(found, failures=failures, warnings=warnings)
        return found.with_truths(self.parameters, batch.truth)


def simulated_rows(cell: SimulatedCell, replicates: range) -> Rows:
    """A user's datasets may be of any size, so their first batch is small, and sizes the next."""
    keep_freed_memory()
    most, step = cell.estimator.batching.values, max(cell.step, lane_count())
    parts, footprint = [], most if cell.has_users_data else cell.footprint
    while replicates:
        size = (
            max(most // footprint // step, 1) * step - replicates.start % cell.step * cell.is_users
        )
        some, replicates = replicates[:size], replicates[size:]
        with np.errstate(all="ignore"):  # an overflow is reported as a failed replicate
            found = cell.estimate(whole := cell.computed_with(some), batch := cell.datasets(whole))
        if whole != some:
            found = found.take(slice(some.start - whole.start, some.stop - whole.start))
        parts.append(Rows.of(cell.id, some.start, cell.parameters, found))
        objects = 0 if batch.objects is None else stacks.bytes_of_one(batch.objects) // 8
        footprint = max(cell.footprint, 1, objects)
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
