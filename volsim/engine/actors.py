"""The Ray actors: a pool of workers, and a cluster's hub. Import this only once Ray is connected.

The hub is one actor on a cluster's head, which every run reports to. It serves all their metrics on
one port, and tells each what the others want. It keeps nothing that the next reports would not
restore, and a run carries on without it.
"""

import contextlib
import os
import queue
import secrets
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from typing import Any, Self

import ray

from volsim.engine import pool
from volsim.engine.metrics import SILENT_SECONDS, Board, Reading
from volsim.engine.pool import Allowance, Crashed, Demand, Done, Event, Lost, Pool, Ready, Returned
from volsim.engine.shards import Shard
from volsim.engine.worker import Worker, brief_of, build_id
from volsim.errors import RunError
from volsim.spec.base import Job
from volsim.store.backends.folder import Invitation
from volsim.store.writer import SummaryTask

_WORTH_A_NEW_CORE = 30.0  # seconds of work: a node takes about that long to join
_FIRST_REQUEST = 16
_DEFAULT_PORT = 9464
_NAME, _NAMESPACE = "volsim-hub", "volsim"

_REPORT_SECONDS = 0.5
_PATIENCE = 30.0  # a hub takes a few seconds to start, or to restart


class ActorPool(Pool):
    def __init__(
        self, job: Job, allow: Callable[[Demand], Allowance], invitation: Invitation | None
    ) -> None:
        self._brief, self._allow = (*brief_of(job), invitation), allow
        self._class: Any = ray.remote(num_cpus=1)(Worker)
        self._actors: dict[int, Any] = {}
        # Ray calls back as each result arrives. Polling with ray.wait would cost a pass over
        # every call in flight.
        self._arrived = queue.SimpleQueue[tuple[int, Shard | SummaryTask | None, Future[Any]]]()

    def allow(self, demand: Demand) -> Allowance:
        return self._allow(demand)

    def _watch(self, worker: int, shard: Shard | SummaryTask | None, call: Any) -> None:
        call.future().add_done_callback(lambda future: self._arrived.put((worker, shard, future)))

    def start(self, worker: int) -> None:
        actor = self._actors[worker] = self._class.remote(*self._brief)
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
            return Lost(worker, pool.describe(getattr(error, "cause", None) or error))
        if not isinstance(shard, Shard):
            return Returned(worker, None if error else future.result())
        if error:
            return Crashed(worker, shard, pool.describe(getattr(error, "cause", error)))
        return Done(worker, shard, future.result())


def fair_shares(cores: int, wanted: Mapping[str, int]) -> dict[str, int]:
    """Divide the cores equally among runs, passing what one cannot use to the others."""
    shares: dict[str, int] = {}
    for place, run in enumerate(sorted(wanted, key=wanted.__getitem__)):
        shares[run] = min(wanted[run], cores // (len(wanted) - place))
        cores -= shares[run]
    return shares


def allowance(run: str, demands: Mapping[str, Demand], cores: int) -> Allowance:
    """How many workers a run may keep and ask for, given every run's demand.

    Actors that cannot start yet make Ray's autoscaler add nodes. They would also snatch a core that
    is being handed over, so a run asks for more than its share only while no other run is short of
    its own.
    """
    shares = fair_shares(cores, {name: demands[name].workers for name in sorted(demands)})
    mine, share = demands[run], shares[run]
    if any(demands[other].live < shares[other] for other in demands if other != run):
        return Allowance(share, share)
    growth = min(max(2 * share, _FIRST_REQUEST), int(mine.seconds / _WORTH_A_NEW_CORE))
    return Allowance(mine.workers, min(max(share, growth, 1), mine.workers))


class Hub:
    def __init__(self) -> None:
        self._board = Board()
        self._demands: dict[str, tuple[float, Demand]] = {}

    def report(
        self, run: str, reading: Reading | None, demand: Demand | None
    ) -> tuple[dict[str, Demand], str | None]:
        """Take a run's report, in which a demand of None means that the run has ended.

        Returns the live runs' demands, and any fault of the metrics endpoint.
        """
        now = time.monotonic()
        demands = self._demands.items()
        self._demands = {r: d for r, d in demands if r != run and d[0] > now - SILENT_SECONDS}
        if demand:
            self._demands[run] = now, demand
        if reading:
            self._board.post(run, reading)
        port = os.environ.get("VOLSIM_METRICS_PORT", str(_DEFAULT_PORT))
        host = os.environ.get("VOLSIM_METRICS_HOST") or ray.util.get_node_ip_address()
        problem = self._board.serve(host, int(port) if port.isdecimal() else -1)
        return {name: each for name, (_, each) in self._demands.items()}, problem


class Link:
    """A run's link to the hub. It reports from a thread, so that the hub cannot hold up the run."""

    def __init__(self, most_workers: int, warn: Callable[[str], None]) -> None:
        self._reading: Reading | None = None
        self._run, self._most_workers, self._warn = secrets.token_hex(8), most_workers, warn
        self._demand: Demand | None = None
        self._others: dict[str, Demand] = {}
        self._cores = int(ray.cluster_resources().get("CPU", 0))
        self._hub: Any = None
        self._warned = False
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._keep_reporting, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._thread.join(5)

    def post(self, reading: Reading) -> None:
        self._reading = reading

    def allow(self, demand: Demand) -> Allowance:
        self._demand = demand._replace(workers=min(demand.workers, self._most_workers))
        allowed = allowance(self._run, self._others | {self._run: self._demand}, self._cores)
        return allowed._replace(live=min(allowed.live, self._most_workers))

    def _report(self, demand: Demand | None) -> str | None:
        self._cores = int(ray.cluster_resources().get("CPU", 0))
        if self._hub is None:
            hub: Any = ray.remote(num_cpus=0, resources={"node:__internal_head__": 0.001})(Hub)
            self._hub = hub.options(
                name=_NAME, namespace=_NAMESPACE, lifetime="detached", get_if_exists=True
            ).remote()
        call = self._hub.report.remote(self._run, self._reading, demand)
        self._others, problem = ray.get(call, timeout=_REPORT_SECONDS * 8)
        return problem

    def _keep_reporting(self) -> None:
        answered = time.monotonic()
        while not self._stopping.wait(_REPORT_SECONDS):
            try:
                problem, answered = self._report(self._demand), time.monotonic()
            except Exception as error:
                self._hub, problem = None, None
                if time.monotonic() - answered > _PATIENCE:
                    self._others = {}
                    problem = f"metrics and fair sharing are off ({pool.describe(error)})"
            if problem and not self._warned:
                self._warned = True
                self._warn(f"Warning: {problem}. The run goes on.")
        with contextlib.suppress(Exception):
            self._report(None)
