"""Fit many series at once, a series to each lane.

A dataset's estimates depend only on itself and its own stream, so a series gets the bits that it
would get alone.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from volsim.core.batch import Batch
from volsim.core.fit_result import FitResult
from volsim.fitting.cell import FitCell, batch_size
from volsim.numerics.streams import JoinedStreams


def _kind(cell: FitCell) -> Hashable:
    """Cells of one kind can share a batch."""
    own = cell.series.layout
    n = None if cell.estimator.takes_any_lengths else own.n
    return (
        cell.facts.key,
        own.regressors,
        own.series and own.names,
        own.compounding,
        own.positive_as,
        n,
    )


def batches_of(cells: Iterable[FitCell]) -> Iterator[list[FitCell]]:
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


def fit_together(cells: Sequence[FitCell]) -> list[FitResult]:
    """The fit result of each cell in one of `batches_of`."""
    if len(cells) == 1:
        return [cells[0].fit(cells[0].whole())]
    method = cells[0].estimator
    batch = Batch.stack([cell.series.y for cell in cells], [cell.series.x for cell in cells])
    batch = replace(method.view(batch), layout=replace(cells[0].layout, n=batch.layout.n))
    streams = JoinedStreams(b"", range(len(cells)), lambda: [x.draws(x.whole()) for x in cells])
    with np.errstate(all="ignore"):  # an overflow is reported as a failure
        found = cells[0].fit_beside(cells, batch.after(method.dates_skipped), streams)
    return [found.only(row) for row in range(len(cells))]
