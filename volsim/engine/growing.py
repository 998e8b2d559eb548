"""The default pool on one machine. It computes at once, and starts Ray only where that pays."""

from collections.abc import Callable

from volsim.engine.pool import Allowance, Demand, Event, InProcessPool, Pool, Ready
from volsim.engine.shards import Shard
from volsim.spec.base import Job
from volsim.store.writer import SummaryTask

_RAY_SECONDS = 6.0  # to start and end Ray, and for its actors to load their kernels


class GrowingPool(Pool):
    """One worker in this process, which hands over to an actor for each core if much work is left.

    `bring_in` starts Ray and returns its pool, or None if it cannot.
    """

    def __init__(self, job: Job, cores: int, bring_in: Callable[[], Pool | None]) -> None:
        self._here, self._cores = InProcessPool(job), cores
        self._bring_in: Callable[[], Pool | None] | None = bring_in
        self._actors: Pool | None = None
        self._has_actor = False
        self._fed_at: float | None = None  # when this process was last given a shard
        self._has_users_code = any(cell.is_users for cell in job.cells())

    def _would_gain(self, demand: Demand) -> bool:
        """Ray is started only once this process has work to do meanwhile."""
        if self._fed_at is None or (workers := min(demand.workers, self._cores)) < 2:
            return False
        # The cost of a user's function is unknown until a shard of it ends, however long that is.
        is_slow = self._has_users_code and self.now() - self._fed_at > _RAY_SECONDS
        return is_slow or demand.seconds * (1 - 1 / workers) > _RAY_SECONDS

    def allow(self, demand: Demand) -> Allowance:
        if self._bring_in and self._would_gain(demand):
            self._actors, self._bring_in = self._bring_in(), None
        size = self._cores + len(self._here.workers) if self._actors else 1
        return Allowance(size, size)

    def is_retiring(self, worker: int) -> bool:
        """The driver must keep up with many actors, so it stops computing once it has one."""
        return worker in self._here.workers and self._has_actor

    def _of(self, worker: int) -> Pool:
        return self._here if worker in self._here.workers or not self._actors else self._actors

    def start(self, worker: int) -> None:
        self._of(worker).start(worker)

    def submit(self, worker: int, shard: Shard) -> None:
        self._fed_at = self.now()
        self._of(worker).submit(worker, shard)

    def send(self, worker: int, task: SummaryTask) -> None:
        self._of(worker).send(worker, task)

    def stop(self, worker: int) -> None:
        self._of(worker).stop(worker)

    def next_event(self, timeout: float) -> Event | None:
        if not self._actors:
            return self._here.next_event(timeout)
        if self._here.workers and (event := self._here.next_event(0)):
            return event
        event = self._actors.next_event(min(timeout, 0.01) if self._here.workers else timeout)
        self._has_actor |= isinstance(event, Ready)
        return event
