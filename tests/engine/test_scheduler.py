"""The scheduler on a simulated clock, with workers that compute nothing."""

import heapq
import itertools
from collections import Counter, defaultdict
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from volsim.engine.pool import Done, Lost, Pool, Ready
from volsim.engine.scheduler import LONGEST_SHARD, Scheduler
from volsim.engine.shards import MAX_ROWS, Backlog, missing_tasks
from volsim.engine.worker import Outcome
from volsim.results.ledger import Ledger
from volsim.spec.job import load_job


class SimulatedPool(Pool):
    def __init__(self, size, slowdown=1.0, kills=lambda shard: False):
        self.size, self.slowdown, self.kills = size, slowdown, kills
        self.now, self.free_at, self.events, self.order = 0.0, {}, [], itertools.count()
        self.durations, self.in_flight, self.most_in_flight = [], Counter(), 0

    def capacity(self):
        return self.size

    def start(self, worker):
        self.free_at[worker] = self.now
        heapq.heappush(self.events, (self.now, next(self.order), Ready(worker)))

    def submit(self, worker, shard):
        seconds = shard.guess * self.slowdown
        self.durations.append(seconds)
        self.in_flight[worker] += 1
        self.most_in_flight = max(self.most_in_flight, self.in_flight[worker])
        self.free_at[worker] = max(self.now, self.free_at[worker]) + seconds
        done = Done(worker, shard, Outcome(shard.tasks, seconds, seconds, 0))
        event = Lost(worker, "killed") if self.kills(shard) else done
        heapq.heappush(self.events, (self.free_at[worker], next(self.order), event))

    def stop(self, worker):
        del self.free_at[worker]

    def next_event(self, timeout):
        if not self.events:
            return None
        self.now, _, event = heapq.heappop(self.events)
        self.in_flight[event.worker] -= isinstance(event, Done)
        return event


def schedule(pool, job, *assignments):
    """Returns the scheduler's tally, and each cell's replicates as they reached the store."""
    stored = defaultdict(list)
    store = SimpleNamespace(
        tick=lambda: None, add=lambda task: stored[task.cell.id].append(task.replicates)
    )
    scheduler = Scheduler(
        Backlog(missing_tasks(load_job(job, assignments), Ledger([]))), pool, store
    )
    scheduler.run(lambda: None)
    assert not pool.free_at
    return scheduler.tally, [sorted(itertools.chain(*ranges)) for ranges in stored.values()]


@given(st.integers(1, 3000), st.integers(1, 9), st.sampled_from([0.01, 1, 50]))
def test_every_replicate_is_computed_once(replicates, workers, slowdown):
    pool = SimulatedPool(workers, slowdown)
    _, cells = schedule(pool, "autocorrelation", f"replicates={replicates}")
    assert cells == [list(range(replicates))] * 5
    assert pool.most_in_flight <= 2


@pytest.mark.parametrize("slowdown", [0.3, 1, 10])
@pytest.mark.parametrize("workers", [2, 16])
def test_workers_finish_together_even_if_the_cost_model_is_wrong(workers, slowdown):
    pool = SimulatedPool(workers, slowdown)
    tally, _ = schedule(pool, "tuning-constant")
    assert tally.busy_seconds / (workers * pool.now) > 0.97
    assert max(pool.durations) <= LONGEST_SHARD * 1.01
    assert tally.shards < tally.busy_seconds / LONGEST_SHARD * 1.5 + 30 * workers


def test_cheap_cells_share_shards_of_bounded_size():
    backlog = Backlog(missing_tasks(load_job("rho-sweep"), Ledger([])))
    sizes = []
    while backlog:
        shard = backlog.cut(LONGEST_SHARD)
        backlog.record(shard, shard.guess)
        sizes.append(sum(task.rows for task in shard.tasks))
    assert max(sizes) <= MAX_ROWS
    assert len(sizes) < 1194 / 4


def test_a_lost_worker_costs_only_its_shards():
    calls = itertools.count()
    tally, cells = schedule(SimulatedPool(3, kills=lambda _: next(calls) in (4, 9)), "burn-in")
    assert cells == [list(range(10_000))] * 3
    assert 1 <= tally.retries <= 2


def test_a_shard_that_keeps_killing_its_worker_is_given_up():
    def poisoned(shard):
        return any(5000 in t.replicates and t.cell.estimator.draws == 5000 for t in shard.tasks)

    tally, cells = schedule(SimulatedPool(3, kills=poisoned), "burn-in")
    (report,) = tally.given_up
    assert "harvey.bayes failed 3 times (killed)" in report
    assert [5000 in cell for cell in cells].count(False) == 1
    assert sorted(map(len, cells))[1:] == [10_000, 10_000]
