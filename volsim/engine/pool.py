"""The scheduler's interface to a pool of workers, and the pool that runs in this process."""

import queue
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

from volsim.engine.shards import Shard
from volsim.engine.worker import ShardOutcome, Worker, brief_of
from volsim.plugins.isolation import end_processes
from volsim.spec.base import Job
from volsim.store.writer import SummaryTask

_RAY_SECONDS = 6.0  # to start and end Ray, and for its actors to load their kernels


class Demand(NamedTuple):
    """A run's request to its pool: the workers it could use and has, and the work left."""

    workers: int  # that it could use
    live: int
    seconds: float  # of work left


class Allowance(NamedTuple):
    """A pool's answer to a `Demand`: how many workers the run may keep, and may ask for."""

    live: int
    requested: int  # live or still to start; more than can start is demand for an autoscaler


class Ready(NamedTuple):
    worker: int
    has_store: bool = False


class Done(NamedTuple):
    worker: int
    shard: Shard
    outcome: ShardOutcome


class Lost(NamedTuple):
    """The worker is gone, and its shards with it."""

    worker: int
    reason: str


class Crashed(NamedTuple):
    """The shard raised an exception, and its worker lives on."""

    worker: int
    shard: Shard
    reason: str


class Returned(NamedTuple):
    """The result of a summary task, or None if it failed."""

    worker: int
    result: Any


Event = Ready | Done | Lost | Crashed | Returned


class Pool(ABC):
    """Workers have numbers, run their shards in order, and report through `next_event`."""

    def now(self) -> float:
        return time.monotonic()

    @abstractmethod
    def allow(self, demand: Demand) -> Allowance: ...

    def is_retiring(self, worker: int) -> bool:
        """Whether that worker should get no more shards, and stop when it has finished its own."""
        return False

    @abstractmethod
    def start(self, worker: int) -> None: ...

    @abstractmethod
    def submit(self, worker: int, shard: Shard) -> None: ...

    def send(self, worker: int, task: SummaryTask) -> None:
        raise TypeError("no worker of this pool has a way of its own to the store")

    @abstractmethod
    def stop(self, worker: int) -> None: ...

    @abstractmethod
    def next_event(self, timeout: float) -> Event | None: ...


def describe(error: BaseException) -> str:
    lines = str(error).strip().splitlines()
    return f"{type(error).__name__}: {lines[0]}" if lines else type(error).__name__


class InProcessPool(Pool):
    """One worker on a thread, so that the main thread can still answer Ctrl-C."""

    def __init__(self, job: Job) -> None:
        self._brief = brief_of(job)
        self._events: queue.SimpleQueue[Event] = queue.SimpleQueue()
        self._inboxes: dict[int, queue.SimpleQueue[Shard | None]] = {}
        self._threads: dict[int, threading.Thread] = {}

    @property
    def workers(self) -> Collection[int]:
        return self._inboxes.keys()

    def allow(self, demand: Demand) -> Allowance:
        return Allowance(1, 1)

    def start(self, worker: int) -> None:
        inbox = self._inboxes[worker] = queue.SimpleQueue()
        thread = threading.Thread(target=self._serve, args=(worker, inbox), daemon=True)
        self._threads[worker] = thread
        thread.start()

    def _serve(self, number: int, inbox: "queue.SimpleQueue[Shard | None]") -> None:
        worker = Worker(*self._brief)
        try:
            worker.ready()
        except Exception as error:
            self._events.put(Lost(number, describe(error)))
            return
        self._events.put(Ready(number))
        while (shard := inbox.get()) and number in self._inboxes:
            try:
                self._events.put(Done(number, shard, worker.run(shard.tasks, shard.as_file)))
            except Exception as error:
                self._events.put(Crashed(number, shard, describe(error)))

    def submit(self, worker: int, shard: Shard) -> None:
        self._inboxes[worker].put(shard)

    def stop(self, worker: int) -> None:
        self._inboxes.pop(worker).put(None)
        end_processes(self._threads.pop(worker).ident)

    def next_event(self, timeout: float) -> Event | None:
        try:
            return self._events.get(timeout=timeout)
        except queue.Empty:
            return None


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
