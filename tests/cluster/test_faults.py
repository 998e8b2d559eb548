"""Things go wrong in the middle of a run, and its results are those of an undisturbed one."""

import contextlib
import json
import subprocess

import pandas as pd
import psutil
import pytest

import volsim
from tests.cluster.services import running
from tests.helpers import VOLSIM, bits, wait_for
from tests.unhurried import REPLICATES, undisturbed_run, write_job
from volsim.store.backends.local import open_folder


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    return write_job(tmp_path_factory.mktemp("job"))


@pytest.fixture(scope="module")
def undisturbed(job):
    return undisturbed_run(job.parent)


class Attached:
    def __init__(self, cluster, process, name, out):
        self.cluster, self.process, self.name, self.out = cluster, process, name, out

    def metric(self, name):
        return self.cluster.metrics(self.name).get(name, 0)

    def in_full_swing(self, actors):
        wait_for(
            lambda: self.metric("actors") == actors and self.metric("replicates_done_total") > 100
        )

    def finish_like(self, reference):
        """Returns the run's timings."""
        log = self.process.communicate(timeout=240)[1]
        assert self.process.returncode == 0, log
        results = volsim.load(self.out)
        assert bits(results) == bits(reference)
        pd.testing.assert_frame_equal(results.summary, reference.summary, check_exact=True)
        with open_folder(self.out).open("run.json") as file:
            return json.loads(file.read())["timings"]


@pytest.fixture
def start(cluster, job, undisturbed, tmp_path):
    with contextlib.ExitStack() as stack:

        def start(name, *options, out=None):
            out = out or tmp_path / name
            command = [
                *VOLSIM,
                "run",
                job,
                "--address",
                cluster.address,
                "--out",
                out,
                f"--set=name={name}",
                *options,
            ]
            pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
            return Attached(
                cluster, stack.enter_context(running(command, env=cluster.env, **pipes)), name, out
            )

        yield start


def test_a_run_waits_for_nodes_uses_those_that_join_and_outlives_those_that_die(
    cluster, start, undisturbed
):
    cluster.resize()
    study = start("elastic")
    wait_for(lambda: study.metric("shards_queued"))
    wait_for(lambda: "'CPU': 1.0}: " in cluster.autoscaler_status())
    cluster.resize(1)
    study.in_full_swing(actors=1)
    (first,) = cluster.actors()
    first.suspend()  # or it could finish the job alone while a busy machine starts the next node
    cluster.resize(1, 1)
    wait_for(lambda: study.metric("shards_running") == 2)
    cluster.resize(1)
    with contextlib.suppress(psutil.NoSuchProcess):
        first.resume()
    wait_for(lambda: study.metric("shards_retried_total"))
    cluster.resize(1, 1)
    timings = study.finish_like(undisturbed)
    assert (timings["most_workers"], timings["replicates"]) == (2, REPLICATES)
    wait_for(lambda: not cluster.actors())


def test_a_killed_actor_a_killed_hub_and_a_frozen_actor(cluster, start, undisturbed):
    cluster.resize(1, 1)
    study = start("faults")
    study.in_full_swing(actors=2)
    killed, frozen = cluster.actors()
    killed.kill()
    frozen.suspend()
    for hub in cluster.actors("Hub"):
        hub.kill()
    assert 2 <= study.finish_like(undisturbed)["retries"] <= 6
    assert study.metric("replicates_done_total") == REPLICATES


def test_a_killed_driver_resumes_on_s3(cluster, s3, start, undisturbed):
    cluster.resize(1, 1)
    first = start("killed", out="s3://results/killed")
    wait_for(lambda: first.metric("rows_written_total"))
    first.process.kill()
    stored = volsim.load(first.out).summary.completed.sum()
    assert 0 < stored < REPLICATES
    assert (
        start("resumed", out=first.out).finish_like(undisturbed)["replicates"]
        == REPLICATES - stored
    )
    assert first.metric("runs_active") == 0


def test_two_runs_share_the_cores_and_one_endpoint(cluster, start):
    cluster.resize(1, 1)
    first = start("first", "--set=replicates=1e6")
    first.in_full_swing(actors=2)
    second = start("second", "--set=replicates=1e6")
    second.in_full_swing(actors=1)
    assert first.metric("actors") == 1
    first.process.terminate()
    assert first.process.wait(10) == 1
    second.in_full_swing(actors=2)
