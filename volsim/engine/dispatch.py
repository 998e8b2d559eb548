"""Which shard goes out next, and what becomes of one that fails or is late."""

import bisect
from collections import Counter, defaultdict, deque
from dataclasses import dataclass, field

from volsim.engine.shards import Backlog, Shard
from volsim.engine.worker import ShardOutcome
from volsim.store.parts import StagedPart

DURATION_BOUNDS = (0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0, float("inf"))
MAX_ROWS = 300_000  # in a shard
MAX_ATTEMPTS = 3

_MAX_COPIES = 3
# A cell is abandoned after this many lost shards, and a method after this many in a row.
_PER_CELL, _PER_METHOD = 2, 8


@dataclass
class Tally:
    replicates: int = 0
    failed: int = 0
    iterations: int = 0
    shards: int = 0
    retries: int = 0
    staged: int = 0  # parts that their workers wrote to the store
    summary_tasks: int = 0  # that workers did
    most_workers: int = 0
    worker_seconds: float = 0.0  # from each worker's being ready to its end
    busy_seconds: float = 0.0
    kernel_seconds: float = 0.0
    compile_seconds: float = 0.0
    given_up: list[str] = field(default_factory=list)
    durations: list[int] = field(default_factory=lambda: [0] * len(DURATION_BOUNDS))

    def count(self, shard: Shard, outcome: ShardOutcome) -> None:
        for cell, replicates in shard.tasks:
            self.replicates += len(replicates)
            self.iterations += len(replicates) * cell.iterations
        self.failed += outcome.failed
        self.shards += 1
        self.staged += isinstance(outcome.content, StagedPart)
        self.durations[bisect.bisect_left(DURATION_BOUNDS, outcome.seconds)] += 1
        self.busy_seconds += outcome.seconds
        self.kernel_seconds += outcome.kernel_seconds
        self.compile_seconds += outcome.compile_seconds


# Each shard costs the driver a millisecond or two, so a large pool gets longer ones. In seconds:
def shortest_shard(workers: int) -> float:
    return min(max(workers / 200, 0.05), 10.0)


def longest_shard(workers: int) -> float:
    return min(max(workers / 33, 2.0), 30.0)


def most_rows(workers: int, has_store: bool) -> int:
    """Rows that never pass through the driver can come in larger, and so fewer, shards."""
    return int(MAX_ROWS * min(max(workers / 150, 1), 7)) if has_store else MAX_ROWS


def rows_for_a_file(workers: int, kind: str = "study") -> int:
    """A shard of this size becomes a file of its own, encoded by its worker.

    The driver makes larger files, but can encode for only a few hundred workers.
    A fit's shard makes several files, and has more to encode, so for it the limit is lower.
    """
    if kind == "fit":
        return 2 * MAX_ROWS if workers < 16 else 0
    return 200_000 if workers < 300 else 20_000


class Dispatcher:
    def __init__(self, backlog: Backlog, tally: Tally) -> None:
        self.backlog, self._tally = backlog, tally
        self.workers = 1  # the size of pool that shards are cut for
        self._again: deque[Shard] = deque()
        self._open = 0
        self._open_guesses: dict[str, float] = defaultdict(float)
        self._lost_in_cell: Counter[int] = Counter()
        self._lost_in_a_row: Counter[str] = Counter()

    @property
    def finished(self) -> bool:
        return not self._open and not self.backlog

    @property
    def seconds_left(self) -> float:
        """The seconds of work that are left, if one worker did it all."""
        cut = sum(self.backlog.expected_seconds(*each) for each in self._open_guesses.items())
        return self.backlog.seconds + max(cut, 0)

    def waiting(self, seconds: float | None = None) -> int:
        """About how many shards no worker has yet, if the rest were cut to that length."""
        return len(self._again) + self.backlog.count(seconds or self._length())

    def _length(self) -> float:
        """The seconds for the next shard. It shrinks near the end, so workers finish together."""
        share = self.backlog.seconds / (3 * self.workers)
        return min(max(share, shortest_shard(self.workers)), longest_shard(self.workers))

    def next(self, running: Shard | None, has_store: bool = False) -> Shard | None:
        """A shard for an idle worker, or one to wait behind the shard that it is running."""
        while self._again and self._again[0].closed:
            self._again.popleft()
        if self._again:
            return None if running else self._again.popleft()
        if not self.backlog:
            return None
        seconds = self._length()
        # Work of unknown or great length waits for whichever worker is free first.
        if running and (
            running.probe or not self.backlog.all_timed or self.backlog.step_seconds > seconds
        ):
            return None
        shard = self.backlog.cut(seconds, most_rows(self.workers, has_store))
        shard.as_file = shard.rows >= rows_for_a_file(self.workers, shard.tasks[0].cell.kind)
        return self._opened(shard)

    def _opened(self, shard: Shard) -> Shard:
        self._open += 1
        self._open_guesses[shard.method] += shard.guess
        return shard

    def _close(self, shard: Shard) -> None:
        shard.closed = True
        self._open -= 1
        self._open_guesses[shard.method] -= shard.guess

    def done(self, shard: Shard, seconds: float) -> bool:
        """Record a shard's result. Returns whether it is the first, and so the one to keep."""
        if shard.closed:
            return False
        self._close(shard)
        self.backlog.record(shard, seconds)
        self._lost_in_a_row[shard.method] = 0
        return True

    def late(self, shard: Shard) -> None:
        """Give a late shard to another worker too. Both would return the same bits."""
        if not shard.closed and shard.copies < _MAX_COPIES:
            shard.copies += 1
            self._tally.retries += 1
            self._again.append(shard)

    def returned(self, shard: Shard, fault: str | None) -> None:
        """Retry, split or give up an unfinished shard. With no `fault`, it had not started."""
        shard.attempts += fault is not None
        if shard.closed or shard.copies > 1:
            shard.copies -= 1
        elif shard.attempts > 1 and len(shard.tasks) > 1:
            self._split(shard)
        elif shard.attempts < MAX_ATTEMPTS:
            self._tally.retries += 1
            self._again.appendleft(shard)
        else:
            self._give_up(shard, fault or "its worker was lost")

    def _split(self, shard: Shard) -> None:
        """Halve a shard, so that a bad cell does not take its neighbours with it."""
        self._close(shard)
        self._tally.retries += 1
        middle = len(shard.tasks) // 2
        for tasks in (shard.tasks[middle:], shard.tasks[:middle]):
            guess = sum(task.guess for task in tasks)
            again = Shard(shard.method, tasks, guess, shard.probe, attempts=1)
            self._again.appendleft(self._opened(again))

    def _give_up(self, shard: Shard, fault: str) -> None:
        self._close(shard)
        (task,) = shard.tasks  # a shard of several cells is split first
        self._lost_in_cell[task.cell.id] += 1
        self._lost_in_a_row[shard.method] += 1
        hopeless = self._lost_in_a_row[shard.method] >= _PER_METHOD
        dropped = self.backlog.drop(
            shard.method, lambda cell: hopeless or self._lost_in_cell[cell.id] >= _PER_CELL
        )
        for other in self._again if hopeless else ():
            if other.method == shard.method and not other.closed:
                self._close(other)
                dropped += other.replicates
        rest = f", and {dropped:,} more replicates like them untried" if dropped else ""
        self._tally.given_up.append(f"{shard} after {shard.attempts} tries ({fault}){rest}")
