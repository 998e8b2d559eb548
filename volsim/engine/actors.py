"""A pool of Ray actors. Import this only once Ray is connected."""

import queue
from concurrent.futures import Future
from typing import Any

import ray

from volsim.engine.pool import Crashed, Done, Event, Lost, Pool, Ready, describe
from volsim.engine.shards import Shard
from volsim.engine.worker import Worker


class ActorPool(Pool):
    def __init__(self, size: int) -> None:
        self._size = size
        self._class: Any = ray.remote(num_cpus=1)(Worker)
        self._actors: dict[int, Any] = {}
        # Ray calls back as each result arrives. Polling with ray.wait would cost a pass over
        # every call in flight.
        self._arrived: queue.SimpleQueue[tuple[int, Shard | None, Future[Any]]] = (
            queue.SimpleQueue()
        )

    def capacity(self) -> int:
        return self._size

    def _watch(self, worker: int, shard: Shard | None, call: Any) -> None:
        call.future().add_done_callback(lambda future: self._arrived.put((worker, shard, future)))

    def start(self, worker: int) -> None:
        actor = self._actors[worker] = self._class.remote()
        self._watch(worker, None, actor.ready.remote())

    def submit(self, worker: int, shard: Shard) -> None:
        self._watch(worker, shard, self._actors[worker].run.remote(shard.tasks))

    def stop(self, worker: int) -> None:
        ray.kill(self._actors.pop(worker))

    def next_event(self, timeout: float) -> Event | None:
        try:
            worker, shard, future = self._arrived.get(timeout=timeout)
        except queue.Empty:
            return None
        error = future.exception()
        if error is None:
            return Done(worker, shard, future.result()) if shard else Ready(worker)
        if shard and isinstance(error, ray.exceptions.RayTaskError):
            return Crashed(worker, shard, describe(error.cause))
        return Lost(worker, describe(getattr(error, "cause", None) or error))
