"""A private Ray on this machine: loopback only, silent, and gone when the run ends.

Left to itself Ray picks its address by a connection to a public one, asks cloud metadata
services where it is, and reports usage. Not all of that has an option, so this relies on side
effects that a test checks, and Ray's version is bounded.
"""

import contextlib
import gc
import logging
import os
import secrets
import shutil
import site
import sys
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import psutil

from volsim.errors import RunError, argument
from volsim.numerics.cache import cache_root
from volsim.plugins.isolation import USERS_HOME

QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "disabled",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "RAY_DISABLE_FAILURE_SIGNAL_HANDLER": "1",
    "PYTHONBREAKPOINT": os.environ.get("PYTHONBREAKPOINT", "pdb.set_trace"),  # Ray replaces it
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",
}
_LONGEST_FOLDER = 43  # bytes: Ray's sockets go under it, and a socket's path is limited
_ATTEMPTS = 3
_TOKEN = secrets.token_hex(32)  # Ray reads it once per process, so every run here shares it


def ray_is_connected() -> bool:
    return "ray" in sys.modules and bool(sys.modules["ray"].is_initialized())


def _assign(values: Mapping[str, str | None]) -> None:
    for name, value in values.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value


@contextlib.contextmanager
def environment(values: Mapping[str, str | None]) -> Iterator[None]:
    """Set environment variables within a block. None unsets one."""
    before = {name: os.environ.get(name) for name in values}
    _assign(values)
    try:
        yield
    finally:
        _assign(before)


@contextlib.contextmanager
def staying_on_loopback() -> Iterator[None]:
    """Keep Ray from replacing 127.0.0.1 by an address that it finds by dialling a public one."""
    with environment({"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}):
        from ray._private import ray_constants

        # The program may have imported Ray before the switch was set.
        before, ray_constants.ENABLE_RAY_CLUSTER = ray_constants.ENABLE_RAY_CLUSTER, False
        try:
            yield
        finally:
            ray_constants.ENABLE_RAY_CLUSTER = before


class _NoStart(RunError):
    pass


def available_cores() -> int:
    """The cores that this process may use, by its affinity mask and its container's quota."""
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    with contextlib.suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        cores = min(cores, max(1, int(quota) // int(period)))
    return cores


def private_home() -> Path:
    """A new, short-named folder that, as HOME, keeps a Ray head from asking metadata services."""
    short = len(os.fsencode(tempfile.gettempdir())) + len("/volsim-12345678") <= _LONGEST_FOLDER
    home = Path(tempfile.mkdtemp(prefix="volsim-", dir=None if short else "/tmp"))
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    return home


def _processes_of(home: Path) -> list[psutil.Process]:
    """Our descendants that were started with this home, and all of theirs."""
    found = []
    for child in psutil.Process().children():
        with contextlib.suppress(psutil.Error):
            if any(str(home) in word for word in child.cmdline()):
                found += [child, *child.children(recursive=True)]
    return found


def _orphans_of(home: Path) -> list[psutil.Process]:
    """The agents that a failed raylet left behind, found by their open logs in this home."""
    logs = f"{os.path.realpath(home)}{os.sep}"
    return [
        each
        for each in psutil.process_iter(["name", "open_files"])
        if (each.info["name"] or "").startswith(("ray::", "python"))
        and each.pid != os.getpid()
        and any(file.path.startswith(logs) for file in each.info["open_files"] or ())
    ]


def _end(processes: list[psutil.Process]) -> None:
    for process in processes:
        with contextlib.suppress(psutil.Error):
            process.kill()
    psutil.wait_procs(processes, timeout=1)


def _end_unused_helpers() -> None:
    """End Ray's autoscaler, dashboard and log forwarder, which hold 280 MB and poll."""
    import ray

    if node := ray._private.worker._global_node:
        for end in (node.kill_monitor, node.kill_dashboard, node.kill_log_monitor):
            end(check_alive=False)


def _shut_down(home: Path) -> None:
    """Shut Ray down at once, without the second that it would give an idle raylet to end."""
    import ray

    processes = _processes_of(home)
    if node := ray._private.worker._global_node:
        kill_the_rest = node.kill_all_processes

        def kill_all(**options: Any) -> None:
            _end(processes)
            kill_the_rest(**options)

        node.kill_all_processes = kill_all
    ray.shutdown()
    _end(processes)


@contextlib.contextmanager
def _started(cores: int) -> Iterator[None]:
    home = private_home()
    access = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": _TOKEN, "RAY_GRAFANA_HOST": "DISABLED"}
    for_children = {
        USERS_HOME: os.path.expanduser("~"),
        "HOME": str(home),
        "PYTHONUSERBASE": site.getuserbase(),
        "VOLSIM_CACHE_DIR": str(cache_root()),
    }
    with environment(QUIET | access), staying_on_loopback():
        import ray

        try:
            with environment(for_children), warnings.catch_warnings(action="ignore"):
                try:
                    ray.init(
                        address="local",
                        num_cpus=cores,
                        num_gpus=0,
                        object_store_memory=(200 + 50 * cores) * 2**20,
                        include_dashboard=False,
                        logging_level=logging.CRITICAL,
                        log_to_driver=False,
                        _node_ip_address="127.0.0.1",
                        _temp_dir=str(home),
                    )
                except Exception as error:
                    _end(_orphans_of(home))
                    problem = f"Ray did not start ({error}). {argument('workers', 0)} needs no Ray"
                    raise _NoStart(problem) from error
            _end_unused_helpers()
            yield
        finally:
            _shut_down(home)
            gc.collect()  # a child that is forked later would crash if it collected Ray's client
            shutil.rmtree(home, ignore_errors=True)


@contextlib.contextmanager
def embedded_ray(cores: int) -> Iterator[None]:
    """Run a private Ray, retrying its start: a busy machine can miss Ray's 15-second limit."""
    with contextlib.ExitStack() as stack:
        for attempt in range(1, _ATTEMPTS + 1):
            try:
                stack.enter_context(_started(cores))
                break
            except _NoStart:
                if attempt == _ATTEMPTS:
                    raise
        yield
