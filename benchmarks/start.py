"""How long the commands take to show something, with an empty compile cache and a warm one."""

import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from benchmarks.report import figure, target
from tests.helpers import sp500
from volsim.spec.source import bundled_jobs

_PROGRESS = re.compile(r"\d+%: |Done")  # finished work: a notice of compiling does not count
_ROUNDS = 7


def _start(folder: str, *arguments: str) -> subprocess.Popen[str]:
    """The folder holds its cache and its results. Python's own byte code is kept, as pip's is."""
    env = {name: x for name, x in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    return subprocess.Popen(
        [Path(sys.executable).with_name("volsim"), *arguments],
        env=env | {"VOLSIM_CACHE_DIR": f"{folder}/cache"},
        cwd=folder,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    )


def _whole(folder: str, *arguments: str) -> float:
    start, process = time.monotonic(), _start(folder, *arguments)
    _, said = process.communicate()
    if process.returncode:
        sys.exit(said)
    return time.monotonic() - start


def _first_progress(job: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        start, process = time.monotonic(), _start(folder, "run", job)
        if not any(map(_PROGRESS.match, process.stderr)):
            sys.exit(f"volsim run {job} failed")
        seconds = time.monotonic() - start
        process.send_signal(signal.SIGINT)
        process.communicate()
    return seconds


def _commands() -> bool:
    with tempfile.TemporaryDirectory() as folder:
        sp500().to_csv(f"{folder}/returns.csv")
        fit = "fit", "returns.csv", "--method", "garch.mle"
        for name, command in (("fit by garch.mle", fit), ("run demo", ("run", "demo"))):
            figure(f"volsim {name}, cold", f"{_whole(folder, *command):.1f} s")
        demo = median(_whole(folder, "run", "demo", f"--out=demo{i}") for i in range(3))
        figure("volsim run demo, warm", f"{demo:.1f} s")
        warm = median(_whole(folder, *fit, f"--out=fit{i}") for i in range(_ROUNDS))
        usage = median(_whole(folder, "--help") for _ in range(_ROUNDS))
    met = target("volsim fit by garch.mle, warm", f"{warm:.2f} s", "3 s", warm < 3)
    return met & target("volsim --help", f"{usage:.2f} s", "0.5 s", usage < 0.5)


def measure() -> bool:
    met = _commands()
    for job in bundled_jobs():
        seconds = _first_progress(job)
        met &= target(f"first progress of {job}, cold", f"{seconds:.0f} s", "30 s", seconds < 30)
    return met
