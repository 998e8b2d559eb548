"""Compile kernels before they are needed, in other processes, which share the cache on disk."""

import contextlib
import os
import subprocess
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from volsim.engine.embedded import available_cores
from volsim.errors import InputError, RunError
from volsim.numerics.cache import cache_root, is_private, kernel_folder, portable_targets

_MOST_PROCESSES = 8  # each holds up to half a gigabyte
_HELPING = threading.Lock()


@contextlib.contextmanager
def _warming_up(
    arguments: Sequence[str], env: Mapping[str, str]
) -> Iterator["subprocess.Popen[str]"]:
    paths = os.pathsep.join(map(os.path.abspath, sys.path))
    with subprocess.Popen(
        [sys.executable, "-P", "-m", f"{__package__}.warm_up", *arguments],
        env={**os.environ, "PYTHONPATH": paths, "VOLSIM_CACHE_DIR": str(cache_root()), **env},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        text=True,
    ) as process:
        try:
            yield process
        finally:
            process.kill()  # the cache is written atomically


@contextlib.contextmanager
def compiling_the_tables() -> Iterator[None]:
    """While a first fit compiles its search, another core compiles what its tables will need.

    Inside another such block it does nothing.
    """
    with contextlib.ExitStack() as stack:
        is_wanted = available_cores() > 1 and not (kernel_folder() / "tables.done").exists()
        if is_wanted and _HELPING.acquire(blocking=False):
            stack.callback(_HELPING.release)
            stack.enter_context(_warming_up(["tables"], {}))
        yield


def _compile(jobs: Sequence[str], env: Mapping[str, str]) -> None:
    count = min(available_cores(), _MOST_PROCESSES)
    with contextlib.ExitStack() as stack:
        shares = ([str(i), str(count), *jobs] for i in range(count))
        for process in [stack.enter_context(_warming_up(each, env)) for each in shares]:
            said, _ = process.communicate()
            if process.returncode:
                raise RunError(f"compiling failed: {said.strip() or 'its process was killed'}")


def compile_here(jobs: Sequence[str]) -> Path:
    """Fill this machine's cache for those jobs, or else for every built-in model."""
    _compile(jobs, {})
    return kernel_folder()


def compile_portably(jobs: Sequence[str], folder: Path) -> list[str]:
    """Compile into a folder for $VOLSIM_PRECOMPILED. Returns the kinds of processor it serves."""
    folder.mkdir(0o755, parents=True, exist_ok=True)
    if not is_private(folder.stat()):
        raise InputError(f"others can write in {folder}, so its kernels would never be loaded")
    for name, features in portable_targets():
        target = {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features}
        _compile(jobs, target | {"VOLSIM_CACHE_DIR": str(folder.absolute())})
    return [name for name, _ in portable_targets()]
