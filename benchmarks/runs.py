"""Whole runs of the command line: how they scale, the full sweeps, and the driver's memory."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import fmean
from typing import Any

from benchmarks.report import figure, target

# The kernel's own high-water mark for this process: unlike getrusage, it leaves out children.
_MEASURED = """
import sys
from volsim.cli.main import main
try:
    main()
finally:
    print(next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1])
"""


def _run(job: str, workers: int, *assignments: str) -> dict[str, Any]:
    """The timings of run.json, with the command's wall time and the driver's peak memory."""
    with tempfile.TemporaryDirectory() as out:
        command = [
            sys.executable,
            "-c",
            _MEASURED,
            "run",
            job,
            "--out",
            out,
            f"--workers={workers}",
        ]
        start = time.monotonic()
        done = subprocess.run(
            [*command, *(f"--set={a}" for a in assignments)], capture_output=True, text=True
        )
        if done.returncode:
            sys.exit(done.stderr)
        return json.loads(Path(out, "run.json").read_text())["timings"] | {
            "wall": time.monotonic() - start,
            "megabytes": int(done.stdout.split()[-1]) * 1024 / 1e6,
            "files": len(list(Path(out).glob("estimates/*"))),
        }


def scaling() -> bool:
    _run("tuning-constant", 0, "replicates=1")  # compile
    order = (1, 2, 2, 1)  # a drift in the machine's speed then cancels
    runs = [_run("tuning-constant", workers, "replicates=4000") for workers in order]

    def mean(key: str, workers: int) -> float:
        return fmean(run[key] for run, count in zip(runs, order, strict=True) if count == workers)

    figure(
        "tuning-constant on 1, 2, 2, 1 actors",
        ", ".join(f"{run['wall']:.0f}" for run in runs) + " s",
    )
    slowdown = mean("kernel_seconds", 2) / mean("kernel_seconds", 1)
    figure("the same kernels' time with both cores busy", f"{slowdown:.2f}×")
    steady = mean("compute_seconds", 1) / mean("compute_seconds", 2)
    figure("two against one, without Ray's start and end", f"{steady:.2f}×")
    speedup = mean("wall", 1) / mean("wall", 2)
    inside = mean("kernel_seconds", 2) / mean("worker_seconds", 2)
    met = target("two against one, the whole command", f"{speedup:.2f}×", "1.8×", speedup >= 1.8)
    return met & target(
        "the two actors' time inside kernels", f"{inside:.1%}", "90%", inside >= 0.9
    )


def sweeps() -> bool:
    _run("tuning-constant", 0, "replicates=1")  # compile
    figure("tuning-constant, 80 cells", f"{_run('tuning-constant', 2)['wall']:.0f} s")
    _run("rho-sweep", 0, "replicates=1", "simulate.rho=0")  # compile
    small = _run("rho-sweep", 2, "simulate.sweep.rho={ from = -0.9, to = 0.9, step = 0.1 }")
    full = _run("rho-sweep", 2)
    figure("rho-sweep, 65.7 million rows: time, files", f"{full['wall']:.0f} s, {full['files']}")
    figure("driver's peak memory with 114 cells", f"{small['megabytes']:.0f} MB")
    peak, growth = full["megabytes"], full["megabytes"] / small["megabytes"]
    return target(
        "driver's peak memory with all 1,194", f"{peak:.0f} MB", "1 GB", peak < 1000
    ) & target("the one against the other", f"{growth:.2f}×", "flat, 1.2×", growth < 1.2)
