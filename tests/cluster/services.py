"""Real servers for the tests, each on loopback."""

import contextlib
import os
import secrets
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
import requests
from prometheus_client.parser import text_string_to_metric_families

from tests.helpers import VOLSIM
from volsim.engine.embedded import QUIET, private_home
from volsim.numerics.cache import cache_root

HTTP = requests.Session()
HTTP.trust_env = False  # no proxies


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def program(name):
    """One that `make test-slow` installs, or that the system has. Without it a test is skipped."""
    return shutil.which(name) or pytest.skip(f"{name} is not installed")


def self_signed(certificate, key):
    command = ["req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=127.0.0.1"]
    command += ["-addext", "subjectAltName=IP:127.0.0.1", "-out", certificate, "-keyout", key]
    subprocess.run([program("openssl"), *command], check=True, capture_output=True)


def answers(url, **options):
    try:
        return HTTP.get(url, timeout=5, **options).status_code < 500
    except requests.RequestException:
        return False


def scrape(port, study):
    """The study's samples by name, less the prefix. Empty if there are none yet."""
    try:
        text = HTTP.get(f"http://127.0.0.1:{port}/metrics", timeout=5).text
    except requests.RequestException:
        return {}
    samples = [s for family in text_string_to_metric_families(text) for s in family.samples]
    return {s.name.removeprefix("volsim_"): s.value for s in samples if s.labels["study"] == study}


@contextlib.contextmanager
def running(command, **options):
    """A process, which ends with the block, as do all its descendants."""
    with subprocess.Popen(command, **options) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(psutil.NoSuchProcess):
                family = psutil.Process(process.pid).children(recursive=True)
                process.kill()
                for member in family:
                    with contextlib.suppress(psutil.NoSuchProcess):
                        member.kill()


@contextlib.contextmanager
def ray_environment():
    """For every process that belongs to a test cluster or talks to one."""
    home = private_home()
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("RAY_")}
    try:
        yield (
            inherited
            | QUIET
            | {
                "HOME": str(home),
                "RAY_TMPDIR": str(home),
                "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
                "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
                "RAY_AUTH_TOKEN": secrets.token_hex(16),
                "RAY_GRAFANA_HOST": "DISABLED",
                "RAY_PROMETHEUS_HOST": "http://127.0.0.1:1",
                "VOLSIM_CACHE_DIR": str(cache_root()),
                "VOLSIM_METRICS_PORT": str(free_port()),
                "PAUSE": "0.012",  # see tests/unhurried.py
                "no_proxy": "127.0.0.1",
            }
        )
    finally:
        shutil.rmtree(home, ignore_errors=True)


class Cluster:
    """A head with no cores, and the worker nodes that a test adds."""

    def __init__(self, stack, s3_environment):
        self.env = stack.enter_context(ray_environment()) | s3_environment
        self.url = f"http://127.0.0.1:{(port := free_port())}"
        command = [
            sys.executable,
            Path(__file__).with_name("nodes.py"),
            str(port),
            str(free_port()),
        ]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self._process = stack.enter_context(running(command, env=self.env, **pipes))
        self.address, self._sizes = self._process.stdout.readline().strip(), []
        assert self.address.startswith("127.0.0.1:")

    def _order(self, text):
        print(text, file=self._process.stdin, flush=True)
        assert int(self._process.stdout.readline()) == len(self._sizes)

    def resize(self, *sizes):
        """Kill and add worker nodes, newest first, until they have these numbers of cores."""
        while self._sizes != list(sizes[: len(self._sizes)]):
            self._sizes.pop()
            self._order("kill")
        for cores in sizes[len(self._sizes) :]:
            self._sizes.append(cores)
            self._order(f"add {cores}")

    def actors(self, kind="Worker"):
        found = []
        for process in psutil.Process(self._process.pid).children(recursive=True):
            with contextlib.suppress(psutil.Error):
                if " ".join(process.cmdline()).startswith(f"ray::{kind}"):
                    found.append(process)
        return found

    def autoscaler_status(self):
        command = ["ray", "status", "--address", self.address]
        return subprocess.run(command, env=self.env, capture_output=True, text=True).stdout

    def metrics(self, study):
        return scrape(self.env["VOLSIM_METRICS_PORT"], study)

    def volsim(self, *arguments, cwd=None, **env):
        command = [*VOLSIM, *map(str, arguments)]
        env = self.env | {"RAY_API_SERVER_ADDRESS": self.url} | env
        return subprocess.run(
            command, cwd=cwd, env=env, capture_output=True, text=True, timeout=240
        )
