"""A hundred faults at random moments, and not one bit of the results changes."""

import contextlib
import random
import subprocess
import sys
import time

import pandas as pd
import psutil
import pytest

import volsim
from tests.cluster.proxy import LOSE_THE_ANSWER, Proxy
from tests.cluster.services import Cluster, running
from tests.cluster.stores import s3_server
from tests.helpers import bits, run, wait_for

CODE = """
import os, time
import volsim

@volsim.estimator(parameters=["a", "b"])
def unhurried(data, rng):
    time.sleep(0.03 * os.path.exists(os.environ.get("SLOWLY", "")))
    return data.y[0], rng.normal()
"""
JOB = """
name = "chaos"
replicates = 8000
simulate = { model = "ar1_errors", sweep.rho = [0, 0.5, 0.9, -0.5, -0.9] }
estimators.a.method = "unhurried.py:unhurried"
"""
# Small shards and short waits put many writes in the faults' way, by the workers and by the driver.
DRIVER = """
import itertools
from volsim.engine import dispatch
from volsim.store import writer
from volsim.store.backends import lease
dispatch.MAX_ROWS, limits = 32, itertools.cycle([0, 0, 1000])
dispatch.rows_for_a_file = lambda *_: next(limits)
writer._SHORTEST_WAIT = writer._LONGEST_WAIT = lease.BEAT_SECONDS = 0.25
import volsim.__main__
"""
OUT = "s3://results/chaos"
FAULTS = {
    "kill_an_actor": 20,
    "freeze_an_actor": 20,
    "kill_the_driver": 10,
    "freeze_the_driver": 10,
    "replace_a_frozen_driver": 5,
    "answer_503": 15,
    "lose_answers": 15,
    "restart_the_store": 5,
}


class Chaos:
    def __init__(self, stack, job, server, proxy, cluster):
        self.stack, self.job, self.server, self.proxy, self.cluster = (
            stack,
            job,
            server,
            proxy,
            cluster,
        )
        self.rng, self.driver, self.log = random.Random(19), None, job.with_name("log")

    def start(self):
        command = [sys.executable, "-c", DRIVER, "run", self.job, "--out", OUT]
        log = self.stack.enter_context(self.log.open("a"))
        command += ["--address", self.cluster.address]
        self.driver = self.stack.enter_context(
            running(command, env=self.cluster.env, stdout=subprocess.DEVNULL, stderr=log)
        )

    def until_it_stores(self):
        """Run the job again whenever it has stopped, as a supervisor would."""

        def stored():
            if self.driver is None or self.driver.poll():
                self.start()
            return self.cluster.metrics("chaos").get("rows_written_total", 0)

        before = stored()
        wait_for(lambda: stored() > before and self.cluster.actors())
        time.sleep(self.rng.uniform(0, 0.5))

    def pause(self):
        time.sleep(self.rng.uniform(0.2, 1.5))

    @contextlib.contextmanager
    def frozen(self, process):
        with contextlib.suppress(psutil.NoSuchProcess):
            process.suspend()
        yield
        with contextlib.suppress(psutil.NoSuchProcess):
            process.resume()

    def kill_an_actor(self):
        with contextlib.suppress(psutil.NoSuchProcess):
            self.rng.choice(wait_for(self.cluster.actors)).kill()

    def freeze_an_actor(self):
        with self.frozen(self.rng.choice(wait_for(self.cluster.actors))):
            self.pause()

    def kill_the_driver(self):
        self.driver.kill()
        self.driver.wait()

    def freeze_the_driver(self):
        with self.frozen(psutil.Process(self.driver.pid)):
            self.pause()

    def replace_a_frozen_driver(self):
        old, begun = self.driver, self.log.read_text().count("to compute")
        with self.frozen(psutil.Process(old.pid)):
            self.start()
            wait_for(lambda: self.log.read_text().count("to compute") > begun)
        assert old.wait(120) == 1

    def _for_a_while(self, verdict):
        self.proxy.rule = lambda _: verdict
        self.pause()
        self.proxy.behave()

    def answer_503(self):
        self._for_a_while(503)

    def lose_answers(self):
        self._for_a_while(LOSE_THE_ANSWER)

    def restart_the_store(self):
        self.server.kill()
        self.pause()
        self.server.start()


@pytest.mark.slow
def test_no_fault_changes_a_bit(tmp_path, monkeypatch):
    (tmp_path / "unhurried.py").write_text(CODE)
    (job := tmp_path / "job.toml").write_text(JOB)
    expected = run(job, tmp_path / "undisturbed")
    (slowly := tmp_path / "slowly").touch()
    with contextlib.ExitStack() as stack:
        server = stack.enter_context(s3_server("minio"))
        proxy = stack.enter_context(Proxy(server.port))
        own = {"AWS_ENDPOINT_URL_S3": proxy.url, "SLOWLY": str(slowly)}
        (cluster := Cluster(stack, server.environment | own)).resize(2)
        chaos = Chaos(stack, job, server, proxy, cluster)
        for fault in chaos.rng.sample(list(FAULTS), 100, counts=FAULTS.values()):
            chaos.until_it_stores()
            getattr(chaos, fault)()
        slowly.unlink()
        if chaos.driver.wait(900):
            chaos.start()
        assert chaos.driver.wait(900) == 0, chaos.log.read_text()
        for name, value in server.environment.items():
            monkeypatch.setenv(name, value)
        results = volsim.load(OUT)
        assert (results.complete, results._snapshot.ledger.repeats) == (True, {})
        assert bits(results) == bits(expected)
        pd.testing.assert_frame_equal(results.summary, expected.summary, check_exact=True)
    print(chaos.log.read_text())
    assert "cannot be written: 5" not in chaos.log.read_text()
