"""How many cores one driver keeps busy: the real scheduler and store, with 1,000 simulated actors.

What a replicate costs an actor, and what a call costs the driver in Ray, are measured first. The
actors then take that long in real time. Those that send their rows to the driver have it write up
to 18 GB to the temporary folder, so TMPDIR chooses the disk.
"""

import math
import tempfile
import time
from typing import Any

from benchmarks.report import figure, target
from benchmarks.simulated import ACTORS, Costs, Simulated
from volsim.engine.embedded import embedded_ray
from volsim.engine.scheduler import Scheduler, run_summary_tasks
from volsim.engine.shards import Backlog, Task, missing_tasks
from volsim.engine.worker import ShardOutcome, Worker, brief_of
from volsim.spec.base import Job
from volsim.spec.job import load_job
from volsim.store.backends.local import LocalFolder
from volsim.store.parts import StagedPart
from volsim.store.writer import Store

_SECONDS = 60  # of work for each actor
_METHODS = {  # a process, a setting to sweep, and the replicates in a cell
    "garch.mle": ({"model": "garch"}, "omega", 1_000_000),
    "adf": ({"model": "random_walk", "n": 200}, "drift", 10_000_000),
    "harvey.bayes": ({"model": "harvey"}, "c", 10_000),
}


class _Bottomless(LocalFolder):
    """The files that simulated actors write are empty, so a job of any size fits."""

    def free_bytes(self) -> float:
        return math.inf


def _job(method: str, cells: int, replicates: int | None = None) -> Job:
    process, swept, usual = _METHODS[method]
    process, own = dict(process), {"method": method} | ({"lags": 0} if method == "adf" else {})
    values = {"from": 1, "to": cells, "step": 1}
    if method == "harvey.bayes":
        own["sweep"] = {swept: values}
    else:
        process["sweep"] = {swept: values}
    job = {"replicates": replicates or usual, "simulate": process, "estimators": {"a": own}}
    return load_job(job)


def _rays_seconds(tasks: list[Task], outcome: ShardOutcome) -> float:
    """The driver's CPU time to send a shard to a real actor and take in its result."""
    import ray

    class Echo:
        def run(self, tasks: list[Task]) -> ShardOutcome:
            return outcome

    actor: Any = ray.remote(Echo).remote()
    ray.get(actor.run.remote(tasks))
    start = time.process_time()
    for _ in range(50):
        for future in [actor.run.remote(tasks).future() for _ in range(10)]:
            future.result()
    ray.kill(actor)
    return (time.process_time() - start) / 500


def _costs(method: str, has_store: bool) -> Costs:
    """A real worker computes a cell, stores it if it can, and summarises it from the store."""
    count = {"garch.mle": 20_000, "adf": 1_000_000}.get(method, 10_000)
    job = _job(method, 1, count)
    with tempfile.TemporaryDirectory() as out, Store.open(LocalFolder(out), job, False) as store:
        store.begin(0)
        worker = Worker(*brief_of(job), store.folder.invitation() if has_store else None)
        worker.run([Task(cell := job.cells()[0], range(16))], True)
        halves = [[Task(cell, range(i, i + count // 2))] for i in (0, count // 2)]
        outcomes = [worker.run(tasks, True) for tasks in halves]
        for each in outcomes:
            store.add(each.content, {})
        store.flush()
        (task,), start = store.summary_tasks(1), time.perf_counter()
        summaries = task.run(store.folder)
        reading = (time.perf_counter() - start) / (count * cell.rows)
    assert isinstance(outcomes[0].content, StagedPart) == has_store
    replicate = sum(each.seconds for each in outcomes) / count
    with embedded_ray(1):
        call = _rays_seconds(halves[0], outcomes[0])
    return Costs(replicate, reading, call, outcomes[0].content, count // 2, summaries[0])


def _use(method: str, has_store: bool) -> bool:
    costs = _costs(method, has_store)
    cells = round(ACTORS * _SECONDS / costs.replicate / _METHODS[method][-1])
    cells = cells if has_store else 10_000
    job, start, cpu = _job(method, cells), time.monotonic(), time.process_time()
    with tempfile.TemporaryDirectory() as out, Store.open(_Bottomless(out), job, False) as store:
        backlog, pool = (
            Backlog(missing_tasks(store.cells(), job.header.replicates, store.ledger)),
            Simulated(costs, store.folder, job),
        )
        store.begin(backlog.rows)
        scheduler = Scheduler(backlog, pool, store)

        def summarise(workers: list[int]) -> None:
            store.flush()
            tasks = store.summary_tasks(len(workers)) if workers else ()
            run_summary_tasks(pool, workers, tasks, store.take, scheduler.tally, lambda: None)

        scheduler.run(lambda: None, summarise)
        if has_store:  # the driver could not read the other files back, since they are all zeros
            store.summarise(lambda: None)
        store.close({})
        seconds, cpu = time.monotonic() - start, time.process_time() - cpu
        assert store.rows_written == backlog.rows
    name = f"{method}, workers with{'out' * (not has_store)} storage"
    figure(f"{name}: cells, rows", f"{cells:,}, {backlog.rows:.2g}")
    figure(
        "  an actor's time for a replicate, to summarise a row",
        f"{costs.replicate * 1e6:.3g}, {costs.reading * 1e6:.2g} µs",
    )
    figure(
        "  shards, and Ray's cost to the driver for each",
        f"{scheduler.tally.shards:,}, {costs.call * 1e3:.2f} ms",
    )
    end = "summary" if has_store else "last byte"
    figure(f"  from start to {end}, and the driver's CPU time", f"{seconds:.0f}, {cpu:.0f} s")
    use = pool.busy_seconds / (ACTORS * seconds)
    if not has_store:
        rate = backlog.rows / seconds
        fed = rate / (backlog.rows / pool.busy_seconds)
        figure("  rows a second, and the cores that they keep busy", f"{rate:.2g}, {fed:,.0f}")
        return True
    return target(f"  use of {ACTORS:,} cores", f"{use:.1%}", "90%", use >= 0.9)


def measure() -> bool:
    return all([_use("garch.mle", True), _use("adf", True), _use("harvey.bayes", False)])
