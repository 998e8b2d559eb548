"""The work that is left, and how it is cut into shards of about equal cost."""

import json
import math
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from volsim.cells.cell import Cell
from volsim.store.ledger import Ledger

_TASK_SECONDS = 4e-4  # the overhead of starting on a cell
_PROBE_SECONDS = 0.05
_STRETCH = 1.25  # a shard may run this much over rather than leave a sliver of a cell
_MEMORY = 0.8  # the weight that a method's past timings keep when a new one arrives


class Task(NamedTuple):
    cell: Cell
    replicates: range

    @property
    def guess(self) -> float:
        """The task's seconds by the models' rough figures. Idle lanes cost as much as busy ones."""
        step = self.cell.step
        return _TASK_SECONDS + -(-len(self.replicates) // step) * step * self.cell.seconds

    @property
    def rows(self) -> int:
        return len(self.replicates) * self.cell.rows


@dataclass(eq=False)
class Shard:
    """What one call to a worker computes: tasks of one method."""

    method: str  # the cells' timing group, `Cell.timed_as`
    tasks: list[Task]
    guess: float
    probe: bool  # whether the method had not been timed yet
    rows: int = 0
    as_file: bool = False  # whether its worker should return a finished part
    attempts: int = 0  # attempts that failed
    copies: int = 1  # with workers or waiting for one: a late shard is given out again
    closed: bool = False  # stored or given up

    @property
    def replicates(self) -> int:
        return sum(len(task.replicates) for task in self.tasks)

    @property
    def code(self) -> str:
        """The name of the method that a worker must compile or load for this shard."""
        return self.tasks[0].cell.estimator.name

    def __str__(self) -> str:
        cell, replicates = self.tasks[0]
        settings = json.dumps({**cell.source(), **cell.estimator.identity()})
        return f"replicates {replicates[0]} to {replicates[-1]} of {self.code} at {settings}"


def missing_tasks(cells: Iterable[Cell], replicates: int, ledger: Ledger) -> list[Task]:
    wanted = ((cell, len(cell.whole(replicates))) for cell in cells)
    return [Task(cell, gap) for cell, count in wanted for gap in ledger.missing(cell.id, count)]


@dataclass
class _Method:
    tasks: deque[Task] = field(default_factory=deque)
    guess: float = 0.0  # estimated seconds of the waiting tasks
    probes: int = 0
    timed_guess: float = 0.0
    timed_seconds: float = 0.0

    @property
    def correction(self) -> float:
        return self.timed_seconds / self.timed_guess if self.timed_guess else 1.0

    @property
    def step_seconds(self) -> float:
        """The cost of the smallest shard that can be cut next."""
        cell = self.tasks[0].cell
        return cell.step * cell.seconds * self.correction


class Backlog:
    """The tasks that are not yet cut into shards, grouped by method.

    Each method is first timed on a probe of its cheapest cells, which shares out the compiling.
    After that the dearest replicates go first, so that the run ends on work that divides finely.
    """

    def __init__(self, tasks: Iterable[Task]) -> None:
        self._methods: dict[str, _Method] = {}
        self.replicates = self.rows = 0  # totals of all the tasks ever added
        self.add(tasks)

    def add(self, tasks: Iterable[Task]) -> None:
        for task in sorted(tasks, key=lambda task: -task.cell.seconds):
            method = self._methods.setdefault(task.cell.timed_as, _Method())
            method.tasks.append(task)
            method.guess += task.guess
            self.replicates += len(task.replicates)
            self.rows += task.rows

    def __bool__(self) -> bool:
        return any(method.tasks for method in self._methods.values())

    @property
    def seconds(self) -> float:
        return sum(m.guess * m.correction for m in self._methods.values() if m.tasks)

    @property
    def step_seconds(self) -> float:
        return max((m.step_seconds for m in self._methods.values() if m.tasks), default=0.0)

    @property
    def all_timed(self) -> bool:
        return all(m.timed_guess for m in self._methods.values() if m.tasks)

    def expected_seconds(self, method: str, guess: float) -> float:
        return guess * self._methods[method].correction

    def count(self, seconds: float) -> int:
        """About how many shards of that cost are left."""
        waiting = [m for m in self._methods.values() if m.tasks]
        shards = (m.guess * m.correction / max(seconds, m.step_seconds) for m in waiting)
        return sum(map(math.ceil, shards))

    def drop(self, name: str, chosen: Callable[[Cell], bool]) -> int:
        """Abandon some of a method's cells. Returns how many replicates that is."""
        method = self._methods[name]
        dropped = [task for task in method.tasks if chosen(task.cell)]
        method.tasks = deque(task for task in method.tasks if not chosen(task.cell))
        method.guess -= sum(task.guess for task in dropped)
        return sum(len(task.replicates) for task in dropped)

    def record(self, shard: Shard, seconds: float) -> None:
        method = self._methods[shard.method]
        method.timed_guess = _MEMORY * method.timed_guess + shard.guess
        method.timed_seconds = _MEMORY * method.timed_seconds + max(seconds, 1e-6)

    def cut(self, seconds: float, most_rows: int) -> Shard:
        """The next shard, of about that cost. `most_rows` bounds the memory of its result."""

        def priority(name: str) -> tuple[int, int, float]:
            m = self._methods[name]
            stage = 1 if m.timed_guess else 2 if m.probes == 0 else 0
            return stage, 0 if m.timed_guess else -m.probes, m.step_seconds

        name = max((name for name, m in self._methods.items() if m.tasks), key=priority)
        method = self._methods[name]
        probe = not method.timed_guess
        method.probes += probe
        budget = (_PROBE_SECONDS if probe else seconds) / method.correction
        shard = Shard(name, [], 0.0, probe)
        end = -1 if probe else 0
        while method.tasks:
            task = method.tasks[end]
            guess, size = task.guess, task.rows
            room = _STRETCH * budget if guess <= _STRETCH * budget else budget
            share = min((room - shard.guess) / guess, (most_rows - shard.rows) / size)
            if share < 1 and shard.tasks:
                break  # a cell is split only if it is too big for a shard of its own
            del method.tasks[end]
            method.guess -= guess
            count = max(int(share * len(task.replicates)) // task.cell.step, 1) * task.cell.step
            if share < 1 and count < len(task.replicates):
                rest = Task(task.cell, task.replicates[count:])
                task = Task(task.cell, task.replicates[:count])
                method.tasks.insert(len(method.tasks) if probe else 0, rest)
                method.guess += rest.guess
                guess, size = task.guess, task.rows
            shard.tasks.append(task)
            shard.guess += guess
            shard.rows += size
            if share < 1:
                break
        return shard
