"""cluster/start.sh on two hosts."""

import contextlib
import json
import subprocess
from pathlib import Path

import psutil
import pytest

import volsim
from tests.cluster.hosts import two_hosts
from tests.cluster.services import ray_environment
from tests.helpers import VOLSIM, bits, wait_for
from tests.unhurried import undisturbed_run

SCRIPT = Path(__file__).parents[2] / "cluster/start.sh"
DOCUMENTED = {*range(6379, 6385), *range(6386, 6391), 9464, *range(10002, 20000)}


def open_ports(host):
    addresses = (line.split()[3] for line in host.run("ss", "-Hltn").splitlines())
    return {int(x.rpartition(":")[2]) for x in addresses if "127.0.0.1" not in x}


@pytest.mark.slow
def test_a_worker_that_was_cut_off_joins_again(tmp_path):
    expected, log = undisturbed_run(tmp_path), tmp_path / "log"
    (results := tmp_path / "results").mkdir()
    with contextlib.ExitStack() as stack:
        env = stack.enter_context(ray_environment()) | {"VOLSIM_METRICS_PORT": "9464"}
        del env["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"]
        head, worker = two_hosts(stack, [env["HOME"]], [env["HOME"], results])
        logged = {
            "env": env,
            "stdout": stack.enter_context(log.open("a")),
            "stderr": subprocess.STDOUT,
        }
        head.start(SCRIPT, "head", head.address, "--num-cpus=0", **logged)
        script = worker.start(
            SCRIPT, "worker", worker.address, head.address, "--num-cpus=2", **logged
        )
        wait_for(lambda: log.read_text().count("runtime started") == 2)
        arguments = [tmp_path / "job.toml", "--out", results, "--address", f"{head.address}:6379"]
        driver = head.start(*VOLSIM, "run", *arguments, **logged)
        wait_for(lambda: list(results.glob("estimates/*")))
        ports = open_ports(head) | open_ports(worker)

        assert ports <= DOCUMENTED
        worker.link("down")
        wait_for(lambda: "Trying again" in log.read_text(), 400)
        assert driver.poll() is None
        worker.link("up")
        assert driver.wait(400) == 0, log.read_text()

        psutil.Process(script.pid).children()[0].terminate()
        assert script.wait(120) == 0
        wait_for(lambda: not open_ports(worker))
    assert bits(volsim.load(results)) == bits(expected)
    timings = json.loads((results / "run.json").read_text())["timings"]
    assert (timings["retries"] > 0, timings["summary_tasks"]) == (
        True,
        0,
    )  # the worker has no storage
