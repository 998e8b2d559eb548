"""The real scheduler on a simulated clock, with workers that compute nothing."""

import heapq
import itertools
import math
from collections import Counter, defaultdict
from types import SimpleNamespace

from volsim.engine.pool import Allowance, Done, Lost, Pool, Ready
from volsim.engine.scheduler import Scheduler
from volsim.engine.shards import Backlog, missing_tasks
from volsim.engine.worker import ShardOutcome
from volsim.spec.job import load_job
from volsim.store.ledger import Ledger


class SimulatedPool(Pool):
    """`size` and `slowdown` can be functions, of the time and of the worker."""

    def __init__(self, size, slowdown=1.0, kills=lambda shard: False):
        self.size = size if callable(size) else lambda now: size
        self.slowdown = slowdown if callable(slowdown) else lambda worker: slowdown
        self.kills, self.clock, self.free_at, self.stopped_at = kills, 0.0, {}, {}
        self.events, self.order = [], itertools.count()
        self.durations, self.in_flight, self.most_in_flight = [], Counter(), 0

    def now(self):
        return self.clock

    def allow(self, demand):
        return Allowance(self.size(self.clock), self.size(self.clock))

    def start(self, worker):
        self.free_at[worker] = self.clock + 0.5
        heapq.heappush(self.events, (self.clock + 0.5, next(self.order), Ready(worker)))

    def submit(self, worker, shard):
        seconds = shard.guess * self.slowdown(worker)
        self.durations.append(seconds)
        self.in_flight[worker] += 1
        self.most_in_flight = max(self.most_in_flight, self.in_flight[worker])
        self.free_at[worker] = max(self.clock, self.free_at[worker]) + seconds
        done = Done(worker, shard, ShardOutcome(shard.tasks, {}, 0, seconds, seconds, 0))
        event = Lost(worker, "killed") if self.kills(shard) else done
        heapq.heappush(self.events, (self.free_at[worker], next(self.order), event))

    def stop(self, worker):
        del self.free_at[worker]
        self.stopped_at[worker] = self.clock

    def next_event(self, timeout):
        if (self.events[0][0] if self.events else math.inf) > self.clock + timeout:
            self.clock += timeout
            assert self.clock < 50_000, "the run does not end"
            return None
        self.clock, _, event = heapq.heappop(self.events)
        self.in_flight[event.worker] -= isinstance(event, Done)
        return event


def backlog_of(name, assignments=()):
    job = load_job(name, assignments)
    return Backlog(missing_tasks(job.cells(), job.header.replicates, Ledger([])))


def schedule(pool, job, *assignments):
    """Returns the scheduler's tally, and each cell's replicates as they reached the store."""
    stored = defaultdict(list)

    def add(tasks, _):
        for cell, replicates in tasks:
            stored[cell.id].extend(replicates)

    store = SimpleNamespace(tick=lambda: None, add=add, seconds_to_summarise=0)
    scheduler = Scheduler(backlog_of(job, assignments), pool, store)
    scheduler.run(lambda: None)
    assert not pool.free_at
    return scheduler.tally, [sorted(replicates) for replicates in stored.values()]
