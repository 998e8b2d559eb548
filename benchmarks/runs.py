"""Whole runs of the command line: how they scale, and what the driver holds in memory."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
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
    one, two = (_run("tuning-constant", workers) for workers in (1, 2))
    figure(
        "tuning-constant: one actor, two actors",
        f"{one['wall']:.0f} s, {two['wall']:.0f} s",
    )
    slowdown = two["kernel_seconds"] / one["kernel_seconds"]
    figure("the same kernels' time with both cores busy", f"{slowdown:.2f}×")
    speedup, inside = one["wall"] / two["wall"], two["kernel_seconds"] / two["worker_seconds"]
    return target(
        "two against one, start-up included", f"{speedup:.2f}×", "1.8×", speedup >= 1.8
    ) & target(
        "share of the two actors' time inside kernels", f"{inside:.1%}", "90%", inside >= 0.9
    )


def memory() -> bool:
    _run("rho-sweep", 0, "replicates=1", "simulate.rho=0")  # compile
    small = _run("rho-sweep", 2, "simulate.sweep.rho={ from = -0.9, to = 0.9, step = 0.1 }")
    full = _run("rho-sweep", 2)
    figure("rho-sweep, 65.7 million rows: time, files", f"{full['wall']:.0f} s, {full['files']}")
    figure("driver's peak memory with 114 cells", f"{small['megabytes']:.0f} MB")
    peak, growth = full["megabytes"], full["megabytes"] / small["megabytes"]
    return target(
        "driver's peak memory with all 1,194", f"{peak:.0f} MB", "1 GB", peak < 1000
    ) & target("the one against the other", f"{growth:.2f}×", "flat, 1.2×", growth < 1.2)
