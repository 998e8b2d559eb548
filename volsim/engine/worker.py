"""Compute a shard. The same code runs in a Ray actor and in the user's own process."""

import time
from typing import NamedTuple

import numpy as np

from volsim._version import __version__
from volsim.engine.shards import Task
from volsim.numerics import WIDTH
from volsim.numerics.cache import source_checksum
from volsim.results.parts import Encoded, encode
from volsim.results.rows import Rows
from volsim.results.summary import CellSummary

_BATCH_VALUES = 250_000  # numbers in a batch of datasets: it then stays in the processor's cache


class Outcome(NamedTuple):
    content: list[Rows] | Encoded
    summaries: dict[int, CellSummary]  # of the cells that it had whole
    failed: int
    seconds: float  # compiling aside
    kernel_seconds: float
    compile_seconds: float


def compute(task: Task) -> Rows:
    cell, replicates = task
    size = max(_BATCH_VALUES // cell.estimator.footprint(cell.layout) // WIDTH, 1) * WIDTH
    parts = []
    for first in range(0, len(replicates), size):
        batch = replicates[first : first + size]
        with np.errstate(all="ignore"):  # an overflow is reported as a failed replicate
            datasets = cell.process.simulate(cell.shocks(batch))
            found = cell.estimator.estimate(datasets, cell.draws(batch))
        parts.append(Rows.of(cell.id, batch.start, cell.parameters, found))
    return Rows.join(parts)


def build() -> str:
    """Workers and driver must agree on this, or one cell could mix two sets of numbers."""
    return f"{__version__} (kernels {source_checksum()})"


class Worker:
    def __init__(self, replicates: int, significance: float) -> None:
        self._whole, self._significance = range(replicates), significance

    def ready(self) -> str:
        """Load the compiler, so that the first shard's timing does not include that."""
        import volsim.numerics.variates  # noqa: F401

        return build()

    def run(self, tasks: list[Task], as_file: bool) -> Outcome:
        from volsim.numerics.jit import CLOCK

        start, in_kernels, compiling = time.perf_counter(), CLOCK.total, CLOCK.compiling
        pieces = [compute(task) for task in tasks]
        summaries = {
            cell.id: CellSummary.of_rows(rows, cell.truth, self._significance)
            for (cell, replicates), rows in zip(tasks, pieces, strict=True)
            if replicates == self._whole
        }
        failed = sum(int(np.count_nonzero(rows.status.codes)) for rows in pieces)
        content = encode(pieces) if as_file else pieces
        compiling = CLOCK.compiling - compiling
        seconds, in_kernels = (
            time.perf_counter() - start - compiling,
            CLOCK.total - in_kernels - compiling,
        )
        return Outcome(content, summaries, failed, seconds, in_kernels, compiling)
