"""Compute a shard. The same code runs in a Ray actor and in the user's own process."""

import contextlib
import os
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from volsim._version import __version__
from volsim.cells.cell import Cell
from volsim.cells.rows import Rows
from volsim.engine.shards import Task
from volsim.errors import InputError
from volsim.fitting.cell import FitCell
from volsim.fitting.fit import fit_each
from volsim.inference.measures import ingredients
from volsim.numerics import Floats
from volsim.numerics.cache import source_checksum
from volsim.numerics.jit import CLOCK
from volsim.plugins.isolation import USERS_HOME
from volsim.spec.base import Job
from volsim.store.backends.folder import Folder, Invitation
from volsim.store.backends.local import open_folder
from volsim.store.drafts import Draft
from volsim.store.parts import Encoded, StagedPart, stage_part
from volsim.store.summary import CellSummary, Measures
from volsim.store.writer import Content, SummaryTask
from volsim.study.cell import SimulatedCell, simulated_rows
from volsim.study.precision import Precision

_FIRST_PAUSE = 60.0  # seconds before a store that could not be reached is tried again


class WorkerStore:
    def __init__(self, invitation: Invitation | None) -> None:
        self._invitation, self._next_try, self._pause = invitation, 0.0, _FIRST_PAUSE
        self.folder: Folder | None = None

    @property
    def waited(self) -> float:
        return self.folder.retrier.waited if self.folder else 0.0

    def _try_later(self) -> None:
        self._next_try, self._pause = time.monotonic() + self._pause, 2 * self._pause

    def reach(self) -> None:
        if self._invitation and not self.folder and time.monotonic() >= self._next_try:
            self._try_later()
            with contextlib.suppress(OSError, InputError):
                folder = open_folder(self._invitation.location)
                if folder.accept(self._invitation.token):
                    self.folder = folder

    def staged(self, part: Encoded) -> StagedPart | Encoded:
        """The part as it is, for the driver to write, if it cannot be staged from here."""
        try:
            return stage_part(self.folder, part) if self.folder else part
        except OSError:
            self.folder = None
            self._try_later()
            return part


class ShardOutcome(NamedTuple):
    content: Content
    summaries: dict[int, CellSummary]  # for the cells that the shard covered entirely
    failed: int
    seconds: float  # not counting compilation
    kernel_seconds: float
    compile_seconds: float
    watched: Sequence[tuple[int, int, Floats]] = ()  # what `Rounds` must receive
    has_store: bool = False  # whether its worker can reach the results folder


def compute(task: Task) -> Rows:
    cell, replicates = task
    assert isinstance(cell, SimulatedCell)
    return simulated_rows(cell, replicates)


def fit_part(tasks: Sequence[tuple[FitCell, range]]) -> Draft:
    """Fit some cells. Those that have all their runs here share the lanes, and get their tables."""
    draft = Draft.of_fits(fit_each(cell for cell, runs in tasks if runs == cell.whole()))
    for cell, runs in tasks:
        if runs != cell.whole():
            draft.add_runs(cell, runs, cell.fit(runs))
    return draft


def build_id() -> str:
    """The version and kernel checksum.

    Workers must match the driver, or a cell could mix numbers.
    """
    return f"{__version__} (kernels {source_checksum()})"


def brief_of(job: Job) -> tuple[int, float, Precision | None]:
    """The arguments that a `Worker` for this job is made with."""
    return job.header.replicates, job.header.significance, job.precision


class Worker:
    def __init__(
        self,
        replicates: int,
        significance: float,
        precision: Precision | None,
        invitation: Invitation | None = None,
    ) -> None:
        self._whole, self._significance = range(replicates), significance
        self._precision, self._store = precision, WorkerStore(invitation)
        if home := os.environ.get(USERS_HOME):
            os.environ["HOME"] = home

    def ready(self) -> tuple[str, bool]:
        """Load the compiler, so that the first shard's timing does not include that.

        Returns its `build_id`, and whether it can reach the results folder.
        """
        import volsim.numerics.compiler  # noqa: F401

        self._store.reach()
        return build_id(), bool(self._store.folder)

    def attend(self, task: SummaryTask) -> Any:
        return self._store.folder and task.run(self._store.folder)

    def _summary(self, cell: Cell, rows: Rows) -> CellSummary:
        truth = np.array(cell.truth, np.float64)
        measures = Measures(cell.kind, self._significance).of(rows.values, truth)
        return CellSummary.of(measures, self._whole, rows.status, rows.warning)

    def _watched(self, tasks: list[Task], pieces: list[Rows]) -> Iterator[tuple[int, int, Floats]]:
        for (cell, _), rows in zip(tasks, pieces, strict=True):
            if self._precision and (watched := self._precision.watched(cell)):
                measure, (place, truth) = self._precision.measure, watched
                own = ingredients(measure, rows.values[:, place], truth, self._significance)
                yield rows.cell, rows.start, own.copy()

    def run(self, tasks: list[Task], as_file: bool) -> ShardOutcome:
        self._store.reach()
        start, in_kernels, compiling = time.perf_counter(), CLOCK.total, CLOCK.compiling
        summaries: dict[int, CellSummary] = {}
        if fits := [(cell, runs) for cell, runs in tasks if isinstance(cell, FitCell)]:
            draft = fit_part(fits)
        else:
            draft = Draft([compute(task) for task in tasks])
            for (cell, replicates), rows in zip(tasks, draft.rows, strict=True):
                if replicates == self._whole:
                    summaries[cell.id] = self._summary(cell, rows)
        content: Content = draft.encoded() if as_file else draft.with_tables()
        if isinstance(content, Encoded):
            waited, content = self._store.waited, self._store.staged(content)
            start += max(self._store.waited - waited, 0)  # an outage is no part of a shard's cost
        failed = sum(int(np.count_nonzero(rows.status.codes)) for rows in draft.rows)
        compiling = CLOCK.compiling - compiling
        seconds = time.perf_counter() - start - compiling
        in_kernels = CLOCK.total - in_kernels - compiling
        watched = list(self._watched(tasks, draft.rows))
        times = seconds, in_kernels, compiling
        return ShardOutcome(content, summaries, failed, *times, watched, bool(self._store.folder))
