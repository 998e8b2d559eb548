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
_FIT = "fit", "returns.csv", "--method", "garch.mle"
_WITH_ARCH = """
import pandas
from arch import arch_model
fitted = arch_model(pandas.read_csv("returns.csv", index_col=0).squeeze()).fit(disp="off")
print(fitted.summary(), fitted.forecast(horizon=10).variance)
"""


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


def _first_fit() -> tuple[float, float]:
    """The first fit ever, and a script that uses arch."""
    with tempfile.TemporaryDirectory() as folder:
        sp500().to_csv(f"{folder}/returns.csv")
        ours, start = _whole(folder, *_FIT), time.monotonic()
        command = [sys.executable, "-c", _WITH_ARCH]
        subprocess.run(command, cwd=folder, stdout=subprocess.DEVNULL, check=True)
        return ours, time.monotonic() - start


def _first_fits() -> bool:
    ours, theirs = map(median, zip(*(_first_fit() for _ in range(3)), strict=True))
    figure("the first fit, and a script that uses arch", f"{ours:.1f}, {theirs:.1f} s")
    return target(
        "the first over the second", f"{ours / theirs:.1f}×", "2.5×", ours <= 2.5 * theirs
    )


def _small_job(folder: str) -> bool:
    small = "run", "demo", "--set=replicates=2000", "--overwrite"
    ratio = median(
        _whole(folder, *small) / _whole(folder, *small, "--workers=0") for _ in range(_ROUNDS)
    )
    what = "the demo at 2,000 replicates, over --workers 0"
    return target(what, f"{ratio:.2f}×", "1.15×", ratio <= 1.15)


def _commands() -> bool:
    with tempfile.TemporaryDirectory() as folder:
        sp500().to_csv(f"{folder}/returns.csv")
        figure("volsim run demo, cold", f"{_whole(folder, 'run', 'demo'):.1f} s")
        demo = median(_whole(folder, "run", "demo", f"--out=demo{i}") for i in range(3))
        figure("volsim run demo, warm", f"{demo:.1f} s")
        warm = median(_whole(folder, *_FIT, f"--out=fit{i}") for i in range(_ROUNDS))
        usage = median(_whole(folder, "--help") for _ in range(_ROUNDS))
        met = _small_job(folder)
    met &= target("volsim fit by garch.mle, warm", f"{warm:.2f} s", "3 s", warm < 3)
    return met & target("volsim --help", f"{usage:.2f} s", "0.5 s", usage < 0.5)


def measure() -> bool:
    met = _first_fits() & _commands()
    for job in bundled_jobs():
        seconds = _first_progress(job)
        met &= target(f"first progress of {job}, cold", f"{seconds:.0f} s", "30 s", seconds < 30)
    return met
