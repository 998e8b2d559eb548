"""By default a run starts in its own process, and brings Ray in only if enough work is left."""

import pandas as pd
import pytest

import volsim
from volsim.engine import driver, pool
from volsim.engine.pool import Demand, GrowingPool
from volsim.errors import RunError
from volsim.spec.job import load_job

JOB = {
    "replicates": 20_000,
    "simulate": {"model": "garch", "n": 500},
    "estimators": {"mle": {"method": "garch.mle"}},
}
ROWS = "FROM estimates ORDER BY replicate, parameter"


@pytest.fixture
def eager(monkeypatch):
    monkeypatch.setattr(pool, "_RAY_SECONDS", 0.0)
    monkeypatch.setattr(driver, "available_cores", lambda: 2)


@pytest.mark.parametrize(
    ("cores", "workers", "seconds", "starts"),
    [(2, 9, 11, 0), (2, 9, 13, 1), (16, 99, 7, 1), (16, 1, 900, 0), (1, 99, 900, 0)],
)
def test_ray_starts_once_and_only_if_it_saves_more_than_it_costs(cores, workers, seconds, starts):
    calls = []
    pool = GrowingPool(load_job(JOB), cores, lambda: calls.append(None))
    pool.start(0)
    pool.allow(demand := Demand(workers, 1, seconds))
    assert not calls  # this process has nothing to do meanwhile
    pool.submit(0, None)
    pool.allow(demand)
    pool.allow(demand)
    pool.stop(0)
    assert len(calls) == starts


def test_a_small_job_never_starts_ray(tmp_path, monkeypatch):
    monkeypatch.setattr(driver, "embedded_ray", None)
    results = volsim.run(JOB | {"replicates": 32}, out=tmp_path / "a")
    assert results.query("FROM estimates").replicate.nunique() == 32


def test_actors_take_over_with_the_same_bits(tmp_path, eager, monkeypatch, capsys):
    handle, from_actors = GrowingPool.next_event, []

    def waiting_for_an_actor(pool, timeout):
        """Holds back this process's results, which could otherwise finish the job first."""
        if not pool._actors:
            return handle(pool, timeout)
        if not from_actors:
            event = pool._actors.next_event(timeout)
            pool._has_actor |= event is not None
            from_actors.extend([event] * hasattr(event, "outcome"))
            return event
        return handle(pool, timeout)

    monkeypatch.setattr(GrowingPool, "next_event", waiting_for_an_actor)
    grown = volsim.run(JOB, out=tmp_path / "a")
    assert from_actors
    assert capsys.readouterr().err.count("Starting Ray with 2 workers") == 1
    alone = volsim.run(JOB, out=tmp_path / "b", workers=0)
    pd.testing.assert_frame_equal(grown.query(ROWS), alone.query(ROWS), check_exact=True)


def test_the_run_goes_on_if_ray_does_not_start(tmp_path, eager, monkeypatch, capsys):
    def broken(_):
        raise RunError("Ray did not start")

    monkeypatch.setattr(driver, "embedded_ray", broken)
    results = volsim.run(JOB, out=tmp_path / "a")
    assert "Ray did not start. The run goes on in this process" in capsys.readouterr().err
    assert results.query("FROM estimates").replicate.nunique() == JOB["replicates"]
