"""A fit with no folder. The caller waits for nothing but the estimates and their summary."""

import functools
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any, TypeVar

from volsim.cells import catalog
from volsim.cells.rows import OK
from volsim.engine.worker import keep_freed_memory
from volsim.fitting import fits
from volsim.fitting.cell import FitCell
from volsim.fitting.fit import batches_of, fit_together
from volsim.numerics import lane_count
from volsim.plugins.isolation import end_processes
from volsim.results.labels import without
from volsim.results.notes import warnings
from volsim.spec.base import Job
from volsim.spec.fit import ListedFit
from volsim.store.backends.memory import MemoryFolder
from volsim.store.fit_parts import FitPart, Fitted, report
from volsim.store.snapshot import Snapshot
from volsim.store.writer import Store

T = TypeVar("T")

_NOTICEABLE_SECONDS = 0.5


def _interruptibly(work: Callable[[], T]) -> T:
    """Do the work on a thread: a kernel does not see Ctrl-C, but the waiting caller does."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    (thread := threading.Thread(target=run, daemon=True)).start()
    try:
        return future.result()
    finally:
        end_processes(thread.ident)


def _fit(cells: list[FitCell]) -> list[Fitted]:
    seconds = cells[0].seconds * max(len(cells[0].whole()), len(cells), lane_count())
    slow = cells[0].is_users or seconds > _NOTICEABLE_SECONDS
    results = _interruptibly(lambda: fit_together(cells)) if slow else fit_together(cells)
    each = zip(cells, results, strict=True)
    return [Fitted(cell, cell.whole(), found, report(cell, found)) for cell, found in each]


class InMemory:
    """The summary and notes of a fit. Its other tables are made only on request."""

    kind = "fit"

    def __init__(self, job: Job, fitted: Sequence[Fitted | None]) -> None:
        """`fitted` has an item for each of the job's entries, which is None if it was refused."""
        self.job, self._fitted, self.entries = job, fitted, list(job)
        self._reports = {row: own.report for row, own in enumerate(fitted) if own and own.report}
        self.rolls, self.account = job.header.rolling is not None, job.account()
        has_problems = any(own.note for own in self._reports.values())
        problems = self._summarised[1] if has_problems else []
        self.warnings = warnings(self.account["warnings"], problems)

    @functools.cached_property
    def catalog(self) -> Any:
        return catalog.outline(self.entries)

    @functools.cached_property
    def _summarised(self) -> tuple[Any, list[str]]:
        return fits.summary_of(self.catalog, self._reports, self.rolls)

    @property
    def summary(self) -> Any:
        return self._summarised[0]

    def summary_frame(self) -> Any:
        from volsim.fitting import frames

        entries = self.entries
        if self.rolls or len(entries[0].swept) > 1 or not frames.can_assemble():
            return self.summary.to_pandas(use_threads=False)
        each = (self._reports.get(row) for row in range(len(entries)))
        reports = list(map(fits.report_or_gap, each, (x.cell.parameters for x in entries)))
        owner, own = fits.own_columns(reports, False)
        series, labels = [x.swept["series"] for x in entries], [x.label for x in entries]
        named = {"series": [series[i] for i in owner], "estimator": [labels[i] for i in owner]}
        return frames.assemble(named | own)

    @classmethod
    def of(cls, job: Job) -> "InMemory":
        keep_freed_memory()
        cells = (entry.cell for entry in job if isinstance(entry.cell, FitCell))
        fitted = {id(each.cell): each for batch in batches_of(cells) for each in _fit(batch)}
        return cls(job, [fitted.get(id(entry.cell)) for entry in job])

    def __reduce__(self) -> tuple[Any, ...]:
        fitted = [
            x and x._replace(found=x.found.computed(self._reports[row].status != OK))
            for row, x in enumerate(self._fitted)
        ]
        return type(self), (self.job, fitted)

    def only(self, rows: Sequence[int]) -> "InMemory":
        kept = [self.entries[row] for row in rows]
        names = ({entry.swept["series"] for entry in each} for each in (self.entries, kept))
        job = ListedFit.of(kept, self.job.resolved(), without(self.account, set.difference(*names)))
        return InMemory(job, [self._fitted[row] for row in rows])

    def snapshot(self) -> Snapshot:
        folder, distinct = MemoryFolder(), {each.cell.id: each for each in self._fitted if each}
        with Store.open(folder, self.job, overwrite=False) as store:
            store.begin(0)
            if distinct:
                store.add(FitPart.of(distinct.values()).encoded(), {})
            store.flush()
            store.summarise(lambda: None)
            store.close({})
        return Snapshot(folder)
