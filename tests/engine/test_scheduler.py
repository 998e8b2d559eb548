import itertools
import math
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.engine.simulation import SimulatedPool, backlog_of, schedule
from tests.helpers import run, small_job
from volsim import RunError
from volsim.engine.actors import allowance, fair_shares
from volsim.engine.dispatch import MAX_ROWS, longest_shard
from volsim.engine.pool import Demand
from volsim.models.ar1_errors.estimators import Ar1Bayes

ALL_OF_BURN_IN = [list(range(10_000))] * 3


@given(st.integers(1, 3000), st.integers(1, 9), st.sampled_from([0.01, 1, 50]))
def test_every_replicate_is_computed_once(replicates, workers, slowdown):
    pool = SimulatedPool(workers, slowdown)
    _, cells = schedule(pool, "autocorrelation", f"replicates={replicates}")
    assert cells == [list(range(replicates))] * 5
    assert pool.most_in_flight <= 2


@given(st.randoms(use_true_random=False))
def test_no_mix_of_deaths_stragglers_and_resizing_doubles_or_silently_drops_work(seed):
    rng = random.Random(seed.random())
    sizes = [rng.choice([0, 1, 3, 8]) for _ in range(9)] + [4]
    pool = SimulatedPool(
        lambda now: sizes[min(int(now / 2), 9)],
        slowdown=lambda _: rng.choice([1] * 20 + [100]),
        kills=lambda _: rng.random() < 0.1,
    )
    tally, cells = schedule(pool, "burn-in")
    assert all(len(set(cell)) == len(cell) for cell in cells)
    assert (cells == ALL_OF_BURN_IN) == (not tally.given_up)


@pytest.mark.parametrize("slowdown", [0.5, 1, 10])
@pytest.mark.parametrize("workers", [2, 8])
def test_workers_finish_together_even_if_the_cost_model_is_wrong(workers, slowdown):
    pool = SimulatedPool(workers, slowdown)
    tally, _ = schedule(pool, "tuning-constant")
    assert tally.busy_seconds / (workers * pool.clock) > 0.97
    assert max(pool.durations) <= longest_shard(workers) * 1.26
    assert tally.shards < tally.busy_seconds / longest_shard(workers) * 1.5 + 30 * workers
    assert tally.retries == 0


def test_cheap_cells_share_shards_of_bounded_size():
    backlog = backlog_of("rho-sweep")
    sizes = []
    while backlog:
        shard = backlog.cut(2.0, MAX_ROWS)
        backlog.record(shard, shard.guess)
        sizes.append(sum(task.rows for task in shard.tasks))
    assert max(sizes) <= MAX_ROWS
    assert len(sizes) < 1194 / 4


def test_a_lost_worker_costs_only_its_shards():
    calls = itertools.count()
    tally, cells = schedule(SimulatedPool(3, kills=lambda _: next(calls) in (4, 9)), "burn-in")
    assert cells == ALL_OF_BURN_IN
    assert 1 <= tally.retries <= 4


def test_a_shard_that_keeps_killing_its_worker_is_given_up():
    def poisoned(shard):
        return any(5000 in t.replicates and t.cell.estimator.draws == 5000 for t in shard.tasks)

    tally, cells = schedule(SimulatedPool(3, kills=poisoned), "burn-in")
    (report,) = tally.given_up
    assert '"draws": 5000} after 3 tries (killed)' in report
    assert [5000 in cell for cell in cells].count(False) == 1
    assert sorted(map(len, cells))[1:] == [10_000, 10_000]


def test_a_bad_cell_is_singled_out_from_those_that_share_its_shard():
    def poisoned(shard):
        return shard.method.endswith("mle") and any(t.cell.process.rho == 0.33 for t in shard.tasks)

    changes = ["replicates=100", "simulate.n=20"]
    tally, cells = schedule(SimulatedPool(2, kills=poisoned), "rho-sweep", *changes)
    (report,) = tally.given_up
    assert '"rho": 0.33' in report
    assert cells == [list(range(100))] * (2 * 199 - 1)


def test_a_method_that_always_kills_is_abandoned_soon():
    pool = SimulatedPool(2, kills=lambda shard: shard.method == "ar1_errors.exact")
    _, cells = schedule(pool, "rho-sweep", "replicates=2000")
    assert cells == [list(range(2000))] * 597
    assert len(pool.stopped_at) < 60  # of 597 cells


def test_an_exception_in_a_shard_is_reported_and_the_rest_is_stored(tmp_path, monkeypatch):
    def run_out_of_memory(*_):
        raise MemoryError("too big")

    with monkeypatch.context() as patch:
        patch.setattr(Ar1Bayes, "estimate", run_out_of_memory)
        with pytest.raises(RunError, match=r"gave up on .*ar1_errors\.bayes.*MemoryError: too big"):
            run(small_job(), tmp_path)
    assert len(list(tmp_path.glob("estimates/*"))) == 1
    assert run(small_job(), tmp_path).complete


def test_a_frozen_worker_does_not_hold_up_the_end():
    calls, healthy = itertools.count(), SimulatedPool(4)
    pool = SimulatedPool(4, slowdown=lambda _: math.inf if next(calls) == 10 else 1)
    schedule(healthy, "burn-in")
    assert schedule(pool, "burn-in")[1] == ALL_OF_BURN_IN
    assert pool.clock < healthy.clock + 10


def test_idle_workers_are_freed_before_the_end():
    pool = SimulatedPool(8)
    schedule(pool, "heteroscedasticity", "replicates=16", "estimators.bmle.burn_in=1e8")
    assert (
        sum(at > pool.clock / 10 for at in pool.stopped_at.values()) <= 3
    )  # two cells and a spare


@given(st.integers(0, 100), st.dictionaries(st.text("abcde", max_size=1), st.integers(0, 60)))
def test_shares_are_max_min_fair(cores, wanted):
    shares = fair_shares(cores, wanted)
    assert sum(shares.values()) == min(cores, sum(wanted.values()))
    for name, share in shares.items():
        assert share == wanted[name] or max(shares.values()) - 1 <= share < wanted[name]


def test_demand_goes_beyond_the_cluster_only_while_no_other_run_is_short():
    long = Demand(workers=1000, live=40, seconds=1e5)
    assert allowance("a", {"a": long._replace(live=0)}, cores=0).requested == 16
    assert allowance("a", {"a": long}, cores=40).requested == 80
    assert allowance("a", {"a": long._replace(seconds=300)}, cores=40).requested == 40
    assert allowance("a", {"a": long, "b": long._replace(live=0)}, cores=40) == (20, 20)
