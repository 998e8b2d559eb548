"""What a job will cost, without running it."""

import time
from dataclasses import dataclass

from volsim.cells.cell import Cell
from volsim.engine.shards import Task
from volsim.engine.worker import compute
from volsim.plugins.isolation import end_processes
from volsim.spec.base import Job
from volsim.store.parts import BYTES_PER_ROW
from volsim.study.cell import SimulatedCell


@dataclass
class Cost:
    method: str
    cells: int = 0
    replicates: int = 0
    rows: int = 0
    seconds: float = 0.0
    correction: float = 1.0  # measured time over the models' own estimate
    failure: str | None = None  # why the trial of a user's function failed

    @property
    def bytes(self) -> int:
        return self.rows * BYTES_PER_ROW


def _opened(cell: Cell) -> Cost:
    """A new `Cost` for a cell's estimator. A user's function runs once to load, once to time."""
    cost = Cost(cell.estimator.name)
    if cell.is_users and isinstance(cell, SimulatedCell):
        task = Task(cell, range(cell.step))
        try:
            rows = compute(task)
            if rows.status.codes.all():
                cost.failure = rows.status.reason
            else:
                start = time.perf_counter()
                compute(task)
                cost.correction = (time.perf_counter() - start) / task.guess
        finally:
            end_processes()
    return cost


def plan(job: Job) -> tuple[dict[str, Cost], Cost]:
    """The cost of each estimator, and the total, in which a cell with two labels counts once."""
    by_label: dict[str, Cost] = {}
    total, seen = Cost(""), set()
    for cell, label, _ in job:
        task = Task(cell, cell.whole(job.header.replicates))
        own = by_label[label] = by_label.get(label) or _opened(cell)
        if not task.replicates:
            continue
        for cost in [own] if cell.id in seen else [own, total]:
            cost.cells += 1
            cost.replicates += len(task.replicates)
            cost.rows += task.rows
            cost.seconds += task.guess * own.correction
        seen.add(cell.id)
    return by_label, total
