"""Whole runs on embedded Ray, watched from outside."""

import contextlib
import ipaddress
import json
import os
import pty
import re
import shutil
import signal
import subprocess
import sys
import uuid

import psutil
import pyarrow.parquet as pq
import pytest

import volsim
from tests.cluster.services import running
from tests.helpers import VOLSIM, bits, python, run, wait_for
from tests.unhurried import REPLICATES, undisturbed_run, write_job
from volsim.engine.embedded import _orphans_of
from volsim.numerics.cache import cache_root


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    return bits(undisturbed_run(tmp_path_factory.mktemp("reference")))


class Watched:
    """A run in its own session and home. A mark in its environment finds all that it starts."""

    def __init__(self, folder):
        self.folder, self.out, self.mark = folder, folder / "out", uuid.uuid4().hex
        self.home, self.temporary = folder / "home", folder / ("a-long-name-" * 5)
        for made in (self.home, self.temporary):
            made.mkdir()
        write_job(folder)
        self.env = {
            name: value for name, value in os.environ.items() if not name.startswith("RAY_")
        }
        self.env |= {"HOME": str(self.home), "TMPDIR": str(self.temporary), "TERM": "xterm"}
        self.env |= {"VOLSIM_CACHE_DIR": str(cache_root()), "MARK": self.mark, "SPT_NOENV": "1"}

    def start(self, *options, prefix=(), stderr=subprocess.PIPE):
        command = [*prefix, *VOLSIM, "run", "job.toml", "--out", "out", "--workers", "1", *options]
        pipes = {"stdout": subprocess.PIPE, "stderr": stderr, "text": True}
        # A shell's background jobs ignore SIGINT, and their children would too.
        own = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
        self.process = subprocess.Popen(
            command, cwd=self.folder, env=self.env, start_new_session=True, **own, **pipes
        )
        return self.process

    def processes(self):
        everything = psutil.process_iter(["environ"])
        return [p for p in everything if (p.info["environ"] or {}).get("MARK") == self.mark]

    def has_stored(self):
        stored = any(self.out.glob("estimates/*"))
        assert stored or self.process.poll() is None, self.process.communicate()[1]
        return stored


@pytest.fixture
def watched(tmp_path, reference):
    watched = Watched(tmp_path)
    yield watched
    for process in watched.processes():
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()


def is_loopback(text):
    address = ipaddress.ip_address(text)
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback


def test_a_run_listens_on_loopback_is_quiet_and_leaves_nothing(watched, reference):
    process = watched.start()
    wait_for(watched.has_stored)
    sockets = [s for p in watched.processes() for s in p.net_connections()]
    assert len(sockets) > 5
    assert all(is_loopback(end.ip) for s in sockets for end in (s.laddr, s.raddr) if end)
    _, log = process.communicate()
    assert process.returncode == 0
    ours = r"job: |Starting Ray|Waiting for|Loading kernels|\d+%: |Summarising|Done in"
    assert [line for line in log.splitlines() if not re.match(ours, line)] == []
    assert watched.processes() == []
    assert [*watched.home.iterdir(), *watched.temporary.iterdir()] == []
    assert bits(volsim.load(watched.out)) == reference
    assert len(list(watched.out.glob("estimates/*"))) < 10


def test_no_process_connects_beyond_loopback(watched):
    """Traced inside a network namespace, so that a regression still reaches nothing."""
    isolate = [
        "unshare",
        "--map-root-user",
        "--net",
        "sh",
        "-c",
        'ip link set lo up && exec "$@"',
        "-",
    ]
    if not all(map(shutil.which, ("strace", "unshare", "ip"))) or subprocess.call(
        [*isolate, "true"]
    ):
        pytest.skip("needs strace, iproute2 and network namespaces")
    trace = [
        "strace",
        "-f",
        "--seccomp-bpf",
        "-e",
        "trace=connect,sendto,sendmmsg,bind",
        "-o",
        "trace",
    ]
    process = watched.start("--set", "replicates=200", "--workers", "2", prefix=[*isolate, *trace])
    assert "Done in" in process.communicate()[1]
    calls = (watched.folder / "trace").read_text().splitlines()
    pattern = r'inet_addr\("([^"]+)"|inet_pton\(AF_INET6, "([^"]+)"'
    reached = [(call, "".join(found)) for call in calls for found in re.findall(pattern, call)]
    assert len(reached) > 10
    assert [call for call, address in reached if not is_loopback(address)] == []


@pytest.mark.parametrize(
    ("number", "when"),
    [(signal.SIGINT, "starting"), (signal.SIGINT, "working"), (signal.SIGTERM, "working")],
)
def test_a_signal_stops_the_run_and_everything_it_started(watched, number, when):
    process = watched.start()
    wait_for(watched.has_stored if when == "working" else lambda: len(watched.processes()) > 1)
    (os.killpg if number == signal.SIGINT else os.kill)(process.pid, number)  # as a terminal does
    _, log = process.communicate()
    assert process.returncode == 1
    assert f"stopped by {number.name}" in log.splitlines()[-1]
    assert "Traceback" not in log
    assert watched.processes() == []
    assert not volsim.load(watched.out).complete


def test_a_killed_run_leaves_whole_files_and_resumes_to_the_same_bits(
    watched, reference, monkeypatch
):
    process = watched.start()
    monkeypatch.setenv("PAUSE", "0")
    wait_for(watched.has_stored)
    process.kill()
    process.wait()
    stored = sum(pq.read_table(part).num_rows for part in watched.out.glob("estimates/*"))
    assert 0 < volsim.load(watched.out).summary.completed.sum() == stored < REPLICATES
    assert bits(run(watched.folder / "job.toml", watched.out)) == reference
    timings = json.loads((watched.out / "run.json").read_text())["timings"]
    assert timings["replicates"] == REPLICATES - stored


def test_a_terminal_gets_a_bar(watched):
    ours, theirs = pty.openpty()
    process, screen = (
        watched.start("--set", "replicates=400", "--workers", "0", stderr=theirs),
        b"",
    )
    os.close(theirs)
    with contextlib.suppress(OSError):
        while chunk := os.read(ours, 4096):
            screen += chunk
    assert process.wait() == 0
    assert re.search(r"━.*%.* of 1,200 replicates, [\d,]+/s, [\d.]+ s left", screen.decode())


def test_a_program_is_left_as_it_was_even_after_a_failed_start(watched):
    """A client of Ray that waits to be collected can crash a child that the program forks."""
    code = """
import gc, os, signal, ray, volsim
def state():
    return dict(os.environ), signal.getsignal(signal.SIGTERM), signal.getsignal(signal.SIGINT)
def slow_start(*_, real=ray.init, **options):
    ray.init = real
    raise TimeoutError
before, ray.init = state(), slow_start
job = {"replicates": 5, "simulate": {"model": "harvey"}, "estimators": {"a": {"method": "ols"}}}
gc.disable()
for out in "ab":
    volsim.run(job, out, workers=1)
left = any(type(each) is ray._raylet.GcsClient for each in gc.get_objects())
print(state() == before, ray.is_initialized(), left)
"""
    assert python(code, cwd=watched.folder, env=watched.env) == "True False False\n"


def test_what_a_failed_start_leaves_is_known_by_its_log(tmp_path):
    command = [sys.executable, "-c", "input()"]
    with (
        (tmp_path / "agent.log").open("w") as log,
        running(command, stdin=subprocess.PIPE, stderr=log) as agent,
    ):
        assert [each.pid for each in _orphans_of(tmp_path)] == [agent.pid]
        assert _orphans_of(tmp_path / "other") == []
