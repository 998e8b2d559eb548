"""A study that stops at a precision: when a cell's round is complete, decide on its next.

Cells go at their own pace, and only some are under way at once, so that memory stays flat.
"""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from volsim.cells.cell import Cell
from volsim.engine.shards import Backlog, Task
from volsim.inference.measures import ingredients
from volsim.numerics import Floats
from volsim.spec.base import Job
from volsim.store.ledger import Ledger, StoredCell
from volsim.study.precision import FIRST_ROUND

_FEWEST_OPEN, _OPEN_PER_WORKER = 64, 4


@dataclass
class _Open:
    cell: Cell
    gaps: list[range]  # in what was stored, up to the cap
    least: int  # the cell cannot stop before this size, so nothing stored is left out
    need: int
    values: Floats  # for each replicate, the one number that the measure needs
    size: int = 0  # the number of replicates at which this round ends
    awaited: int = 0


class Rounds:
    def __init__(
        self, job: Job, cells: Iterable[Cell], ledger: Ledger, read: Callable[[int], StoredCell]
    ) -> None:
        assert job.precision
        self._precision, self._header = job.precision, job.header
        self._ledger, self._read = ledger, read
        self._waiting = deque(cells)
        self._open: dict[int, _Open] = {}
        self._finished = self._finished_replicates = 0
        self.backlog = Backlog([])
        self.admit(1)

    @property
    def foreseen(self) -> int:
        """A guess at the replicates that are not in the backlog yet."""
        needs = sum(each.need for each in self._open.values())
        typical = (self._finished_replicates + needs) / max(self._finished + len(self._open), 1)
        ahead = sum(max(each.need - each.size, 0) for each in self._open.values())
        return int(ahead + typical * len(self._waiting))

    def admit(self, workers: int) -> None:
        cap = self._header.replicates
        while self._waiting and len(self._open) < max(_FEWEST_OPEN, _OPEN_PER_WORKER * workers):
            cell = self._waiting.popleft()
            gaps = self._ledger.missing(cell.id, cap)
            if not (gaps and (watched := self._precision.watched(cell))):
                self.backlog.add(Task(cell, gap) for gap in gaps)
                continue
            (place, truth), stored = watched, self._read(cell.id)
            values = np.full(int(stored.replicates.max(initial=-1)) + 1, np.nan)
            measure, level = self._precision.measure, self._header.significance
            found = ingredients(measure, stored.values(place)[:, 0], truth, level)
            values[stored.replicates] = found
            self._open[cell.id] = own = _Open(cell, gaps, len(values), cap, values)
            self._begin_round(own, min(FIRST_ROUND, cap))
            self._decide(own)

    def _begin_round(self, own: _Open, size: int) -> None:
        runs = [range(max(gap.start, own.size), min(gap.stop, size)) for gap in own.gaps]
        self.backlog.add(Task(own.cell, run) for run in runs if run)
        own.values = np.concatenate([own.values, np.full(max(size - len(own.values), 0), np.nan)])
        own.size, own.awaited = size, sum(map(len, runs))

    def _decide(self, own: _Open) -> None:
        cap = self._header.replicates
        while not own.awaited:
            size, own.need = self._precision.decide(own.values[: own.size], cap)
            if size == own.size >= own.least:
                del self._open[own.cell.id]
                self._finished += 1
                self._finished_replicates += size
                return
            self._begin_round(own, own.least if size == own.size else size)

    def receive(self, pieces: Iterable[tuple[int, int, Floats]]) -> None:
        """Take results, as (cell, first replicate, values), and decide on new rounds."""
        for cell, start, values in pieces:
            own = self._open[cell]
            own.values[start : start + len(values)] = values
            own.awaited -= len(values)
            self._decide(own)
