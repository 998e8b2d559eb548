"""Fit many series at once, a series to each lane.

A dataset's estimates depend only on itself and its own stream, so a series gets the bits that it
would get alone.
"""

import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import replace
from typing import TypeVar

import numpy as np

from volsim.core.batch import Batch
from volsim.core.fit_result import FitResult
from volsim.fitting.cell import FEW_LANES, FitCell, batch_size
from volsim.fitting.fit import SeriesFit
from volsim.numerics import lane_count, using_lanes
from volsim.numerics.arrays import keep_freed_memory
from volsim.numerics.streams import JoinedStreams
from volsim.plugins.isolation import end_processes

T = TypeVar("T")
_NOTICEABLE_SECONDS = 0.5


def _kind(cell: FitCell) -> Hashable:
    """Cells of one kind can share a batch."""
    own, batching = cell.series.layout, cell.estimator.batching
    names, n = own.series and own.names, None if batching.takes_any_lengths else own.n
    return id(cell.estimator), own.regressors, names, own.compounding, own.positive_as, n


def _batches_of(cells: Iterable[FitCell]) -> Iterator[list[FitCell]]:
    """The cells in groups that can be fitted together, each of similar lengths."""
    kinds: dict[Hashable, list[FitCell]] = {}
    for cell in cells:
        if cell.shares_a_batch:
            kinds.setdefault(_kind(cell), []).append(cell)
        else:
            yield [cell]
    for alike in kinds.values():
        alike.sort(key=lambda cell: len(cell.series.y))
        while alike:
            size = batch_size(alike[-1].estimator, alike[-1].layout)
            yield alike[-size:]
            del alike[-size:]


def _together(cells: Sequence[FitCell]) -> list[FitResult]:
    if len(cells) == 1:
        return [cells[0].fit(cells[0].whole())]
    method = cells[0].estimator
    batch = Batch.stack([cell.series.y for cell in cells], [cell.series.x for cell in cells])
    batch = replace(method.view(batch), layout=replace(cells[0].layout, n=batch.layout.n))
    streams = JoinedStreams(b"", range(len(cells)), lambda: [x.draws(x.whole()) for x in cells])
    with np.errstate(all="ignore"):  # an overflow is reported as a failure
        found = cells[0].fit_beside(cells, batch.after(method.dates_skipped), streams)
    return [found.only(row) for row in range(len(cells))]


def fit_each(cells: Iterable[FitCell]) -> Iterator[SeriesFit]:
    """Fit the cells, in an order that suits the lanes."""
    keep_freed_memory()
    for batch in _batches_of(cells):
        yield from map(SeriesFit, batch, _together(batch))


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


def fit_and_wait(cells: Sequence[FitCell]) -> list[SeriesFit]:
    """Like `fit_each`, for a caller who may press Ctrl-C. A lone series gets few lanes."""
    keep_freed_memory()
    fits = list[SeriesFit]()
    is_alone = len({id(cell.series) for cell in cells}) == 1
    for batch in _batches_of(cells):
        first = batch[0]
        is_narrow = is_alone and first.shares_a_batch and first.estimator.batching.has_few_lanes
        lanes = FEW_LANES if is_narrow else lane_count()

        def work(batch: list[FitCell] = batch, lanes: int = lanes) -> list[FitResult]:
            with using_lanes(lanes):
                return _together(batch)

        seconds = first.seconds * max(len(first.whole()), len(batch), lanes)
        is_slow = first.is_users or seconds > _NOTICEABLE_SECONDS
        results = _interruptibly(work) if is_slow else work()
        fits += [SeriesFit(*each, lanes=lanes) for each in zip(batch, results, strict=True)]
    return fits
