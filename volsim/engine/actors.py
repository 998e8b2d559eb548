"""A pool of Ray actors. Import this only once Ray is connected."""

import queue
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import ray

from volsim.engine.pool import (
    Allowance,
    Crashed,
    Demand,
    Done,
    Event,
    Lost,
    Pool,
    Ready,
    Returned,
    describe,
)
from volsim.engine.shards import Shard
from volsim.engine.worker import Worker, brief_of, build_id
from volsim.errors import RunError
from volsim.spec.base import Job
from volsim.store.backends.folder import Invitation
from volsim.store.writer import SummaryTask


class ActorPool(Pool):
    def __init__(
        self, job: Job, allow: Callable[[Demand], Allowance], invitation: Invitation | None
    ) -> None:
        self._brief, self._allow = (*brief_of(job), invitation), allow
        self._class: Any = ray.remote(num_cpus=1)(Worker)
        self._actors: dict[int, Any] = {}
        # Ray calls back as each result arrives. Polling with ray.wait would cost a pass over
        # every call in flight.
        self._arrived: queue.SimpleQueue[tuple[int, Shard | SummaryTask | None, Future[Any]]] = (
            queue.SimpleQueue()
        )

    def allow(self, demand: Demand) -> Allowance:
        return self._allow(demand)

    def _watch(self, worker: int, shard: Shard | SummaryTask | None, call: Any) -> None:
        call.future().add_done_callback(lambda future: self._arrived.put((worker, shard, future)))

    def start(self, worker: int) -> None:
        actor = self._class.remote(*self._brief)
        self._actors[worker] = actor
        self._watch(worker, None, actor.ready.remote())

    def submit(self, worker: int, shard: Shard) -> None:
        self._watch(worker, shard, self._actors[worker].run.remote(shard.tasks, shard.as_file))

    def send(self, worker: int, task: SummaryTask) -> None:
        self._watch(worker, task, self._actors[worker].attend.remote(task))

    def stop(self, worker: int) -> None:
        ray.kill(self._actors.pop(worker))

    def next_event(self, timeout: float) -> Event | None:
        try:
            worker, shard, future = self._arrived.get(timeout=timeout)
        except queue.Empty:
            return None
        error = future.exception()
        if error is None and shard is None:
            theirs, has_store = future.result()
            if theirs != build_id():
                raise RunError(
                    f"a worker has volsim {theirs}, and the driver has {build_id()}. "
                    "Install the same one on every node"
                )
            return Ready(worker, has_store)
        if error and not (shard and isinstance(error, ray.exceptions.RayTaskError)):
            return Lost(worker, describe(getattr(error, "cause", None) or error))
        if not isinstance(shard, Shard):
            return Returned(worker, None if error else future.result())
        if error:
            return Crashed(worker, shard, describe(getattr(error, "cause", error)))
        return Done(worker, shard, future.result())
