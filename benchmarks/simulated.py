"""Actors that compute nothing, and take as long over it as real ones would."""

import heapq
import itertools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from volsim.engine.pool import Allowance, Demand, Done, Event, Pool, Ready, Returned
from volsim.engine.shards import Shard
from volsim.engine.worker import ShardOutcome
from volsim.spec.base import Job
from volsim.store.backends.folder import Staged
from volsim.store.parts import Encoded, StagedPart
from volsim.store.summary import CellSummary

ACTORS = 1000


class Costs(NamedTuple):
    replicate: float  # seconds to simulate, estimate, encode and, if it can, store one
    reading: float  # seconds to read a row back and summarise it
    call: float  # of the driver's CPU time in Ray, for a shard like `content`
    content: Encoded | StagedPart
    replicates: int  # in that shard
    summary: CellSummary


def _spin(seconds: float) -> None:
    until = time.thread_time() + seconds
    while time.thread_time() < until:
        sum(range(1000))


class Simulated(Pool):
    """Ray's own cost to the driver is burnt as CPU time, with the GIL held."""

    def __init__(self, costs: Costs, folder: Any, job: Job) -> None:
        self._costs, self._folder, self._whole = costs, folder, job.header.replicates
        self._has_store, self.busy_seconds = isinstance(costs.content, StagedPart), 0.0
        self._due: list[tuple[float, int, Callable[[], Event]]] = []
        self._order, self._free_at = itertools.count(), dict[int, float]()
        self._bytes = np.zeros(10**8, np.uint8)

    def allow(self, demand: Demand) -> Allowance:
        return Allowance(ACTORS, ACTORS)

    def _after(self, worker: int, seconds: float, event: Callable[[], Event]) -> None:
        due = self._free_at[worker] = max(self.now(), self._free_at.get(worker, 0)) + seconds
        heapq.heappush(self._due, (due, next(self._order), event))

    def start(self, worker: int) -> None:
        self._after(worker, 0, lambda: Ready(worker, self._has_store))

    def _outcome(self, shard: Shard, seconds: float) -> ShardOutcome:
        """The files have other contents, but those that pass through the driver the right size."""
        pieces = np.array([[x.id, at.start, at.stop, len(x.parameters)] for x, at in shard.tasks])
        size = self._costs.content.size * shard.replicates // self._costs.replicates
        content: Encoded | StagedPart = Encoded(self._bytes[:size], pieces)
        if self._has_store:
            name = f"{next(self._order):016x}"
            (self._folder.path / name).touch()
            content = StagedPart(
                [Staged(f"estimates/part-volsim-{name}.parquet", (name,))], pieces, size
            )
        whole = {x.id: self._costs.summary for x, at in shard.tasks if len(at) == self._whole}
        return ShardOutcome(content, whole, 0, seconds, seconds, 0.0, (), self._has_store)

    def submit(self, worker: int, shard: Shard) -> None:
        _spin(
            self._costs.call
            * (1 if self._has_store else max(shard.replicates / self._costs.replicates, 1))
        )
        seconds = self._costs.replicate * shard.replicates
        self.busy_seconds += seconds * (shard.copies == 1)
        self._after(worker, seconds, lambda: Done(worker, shard, self._outcome(shard, seconds)))

    def send(self, worker: int, task: Any) -> None:
        _spin(self._costs.call)
        table, found = self._costs.summary.table, []
        for each in task.portions:
            own = table[each.first : each.first + len(each.truth)]
            found.append(own[:, 3:] if each.first else CellSummary(own, []))
        seconds = self._costs.reading * sum(each.rows for each in task.portions)
        self.busy_seconds += seconds
        self._after(worker, seconds, lambda: Returned(worker, found))

    def stop(self, worker: int) -> None:
        del self._free_at[worker]

    def next_event(self, timeout: float) -> Event | None:
        wait = self._due[0][0] - self.now() if self._due else timeout + 1
        if wait > 0:
            time.sleep(min(wait, timeout))
        return heapq.heappop(self._due)[2]() if wait <= timeout else None
