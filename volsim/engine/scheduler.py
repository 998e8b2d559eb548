"""Feed shards to workers and their results to the store."""

import itertools
import time
from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import assert_never

from volsim.engine.pool import Crashed, Done, Event, Lost, Pool, Ready
from volsim.engine.shards import Backlog, Shard
from volsim.errors import RunError
from volsim.results.store import Store

LONGEST_SHARD, SHORTEST_SHARD = 2.0, 0.05  # seconds aimed at
MAX_ATTEMPTS = 3

_DEPTH = 2  # shards in flight on a worker: the second hides the round trip to the driver
_TICK = 0.1


@dataclass
class Tally:
    replicates: int = 0
    shards: int = 0
    retries: int = 0
    most_workers: int = 0
    worker_seconds: float = 0.0  # from each worker's being ready to its end
    busy_seconds: float = 0.0
    kernel_seconds: float = 0.0
    compile_seconds: float = 0.0
    given_up: list[str] = field(default_factory=list)


class Scheduler:
    def __init__(self, backlog: Backlog, pool: Pool, store: Store) -> None:
        self.backlog, self.tally = backlog, Tally()
        self._pool, self._store = pool, store
        self._numbers = itertools.count()
        self._starting: set[int] = set()
        self._failed_starts = 0
        self._live: dict[int, deque[Shard]] = {}
        self._ready_at: dict[int, float] = {}
        self._retries: deque[Shard] = deque()
        self._open: dict[str, float] = defaultdict(float)  # guesses of unfinished shards
        self._unfinished = 0

    @property
    def workers(self) -> int:
        return len(self._live)

    @property
    def compiling(self) -> bool:
        return any(shards and shards[0].probe for shards in self._live.values())

    @property
    def seconds_left(self) -> float:
        """Of work, on one worker."""
        cut = sum(self.backlog.expected_seconds(*each) for each in self._open.items())
        return self.backlog.seconds + max(cut, 0)

    def run(self, tick: Callable[[], None]) -> None:
        """`tick` is called often, and may raise to stop the run."""
        next_tick = 0.0
        try:
            while self.backlog or self._unfinished:
                if time.monotonic() >= next_tick:
                    tick()
                    self._store.tick()
                    self._staff()
                    next_tick = time.monotonic() + _TICK
                if event := self._pool.next_event(_TICK):
                    self._handle(event)
        finally:
            for worker in [*self._starting, *self._live]:
                self._dismiss(worker)

    def _staff(self) -> None:
        while len(self._starting) + len(self._live) < self._pool.capacity():
            worker = next(self._numbers)
            self._starting.add(worker)
            self._pool.start(worker)
        for worker in self._live:
            self._feed(worker)

    def _dismiss(self, worker: int) -> None:
        self._pool.stop(worker)
        self._starting.discard(worker)
        if self._live.pop(worker, None) is not None:
            self.tally.worker_seconds += time.monotonic() - self._ready_at.pop(worker)

    def _feed(self, worker: int) -> None:
        shards = self._live[worker]
        while len(shards) < _DEPTH and (shard := self._next(shards)):
            shards.append(shard)
            self._pool.submit(worker, shard)

    def _next(self, ahead: deque[Shard]) -> Shard | None:
        """Shards shrink as the work runs out, so that the workers finish together."""
        if self._retries and not ahead:
            return self._retries.popleft()
        if not self.backlog:
            return None
        share = self.backlog.seconds / (2 * _DEPTH * (len(self._live) + len(self._starting)))
        seconds = min(max(share, SHORTEST_SHARD), LONGEST_SHARD)
        # Work of unknown or great length waits for whichever worker is free first.
        unsure = bool(self._retries) or not self.backlog.all_timed
        if ahead and (unsure or ahead[0].probe or self.backlog.step_seconds > seconds):
            return None
        shard = self.backlog.cut(seconds)
        self._open[shard.method] += shard.guess
        self._unfinished += 1
        return shard

    def _close(self, shard: Shard) -> None:
        self._open[shard.method] -= shard.guess
        self._unfinished -= 1

    def _handle(self, event: Event) -> None:
        worker = event.worker
        if worker not in self._live and worker not in self._starting:
            return
        match event:
            case Ready():
                self._starting.remove(worker)
                self._live[worker], self._ready_at[worker] = deque(), time.monotonic()
                self._failed_starts = 0
                self.tally.most_workers = max(self.tally.most_workers, len(self._live))
                self._feed(worker)
            case Done():
                self._finish(event)
            case Crashed(_, shard, reason):
                self._live[worker].remove(shard)
                self._retry(shard, reason)
            case Lost(_, reason):
                self._lose(worker, reason)
            case _:
                assert_never(event)

    def _finish(self, done: Done) -> None:
        worker, shard, outcome = done
        self._live[worker].remove(shard)
        self._close(shard)
        self.backlog.record(shard, outcome.seconds)
        self._feed(worker)
        for rows in outcome.rows:
            self._store.add(rows)
        self.tally.shards += 1
        self.tally.replicates += shard.replicates
        self.tally.busy_seconds += outcome.seconds
        self.tally.kernel_seconds += outcome.kernel_seconds
        self.tally.compile_seconds += outcome.compile_seconds

    def _lose(self, worker: int, reason: str) -> None:
        shards = self._live.get(worker)
        self._dismiss(worker)
        if shards is None:
            self._failed_starts += 1
            if not self._live and self._failed_starts >= MAX_ATTEMPTS:
                raise RunError(f"no worker could start ({reason})")
        elif shards:
            self._retry(shards.popleft(), reason)  # only the one that was running is to blame
            self._retries.extend(shards)

    def _retry(self, shard: Shard, reason: str) -> None:
        shard.attempts += 1
        if shard.attempts < MAX_ATTEMPTS:
            self.tally.retries += 1
            self._retries.append(shard)
        else:
            self._close(shard)
            self.tally.given_up.append(
                f"{shard.replicates:,} replicates of {shard.method} "
                f"failed {MAX_ATTEMPTS} times ({reason})"
            )
