"""What a job will cost, without running it."""

from dataclasses import dataclass

from volsim.engine.shards import Task
from volsim.results.parts import BYTES_PER_ROW
from volsim.spec.base import Job


@dataclass
class Cost:
    method: str
    cells: int = 0
    replicates: int = 0
    rows: int = 0
    seconds: float = 0.0

    @property
    def bytes(self) -> int:
        return self.rows * BYTES_PER_ROW


def plan(job: Job) -> tuple[dict[str, Cost], Cost]:
    """The cost of each estimator, and the total, in which a cell with two labels counts once."""
    by_label: dict[str, Cost] = {}
    total, seen = Cost(""), set()
    for cell, label, _ in job:
        task = Task(cell, cell.whole(job.header.replicates))
        costs = [by_label.setdefault(label, Cost(cell.estimator.name))]
        if not task.replicates:
            continue
        for cost in costs if cell.id in seen else [*costs, total]:
            cost.cells += 1
            cost.replicates += len(task.replicates)
            cost.rows += task.rows
            cost.seconds += task.guess
        seen.add(cell.id)
    return by_label, total
