"""A user's plain function under volsim, against a bare pool of processes."""

import json
import multiprocessing
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np

import volsim
from benchmarks.report import figure, target
from volsim.engine.embedded import available_cores

_COST, _LENGTH, _ROUNDS = 5e-3, 65, 3  # seconds of a call and of a job


@volsim.estimator(parameters="mean")
def costly(data, seconds=_COST):
    """It spends CPU time, so that any which volsim takes makes the job longer."""
    end = time.thread_time() + seconds
    while time.thread_time() < end:
        pass
    return data.y.mean()


class _Data:
    def __init__(self, seed):
        self.y = np.random.default_rng(seed).normal(size=100)


def _replicate(seed):
    return costly(_Data(seed))


def _bare(replicates, cores):
    with multiprocessing.get_context("fork").Pool(cores) as pool:
        start = time.perf_counter()
        pool.map(_replicate, range(replicates))
        return time.perf_counter() - start


def _ours(replicates, cores, seconds=_COST):
    """From the first worker's being ready to the stored summary, less Ray's shutdown."""
    job = {
        "replicates": replicates,
        "simulate": {"model": "arima", "n": 100},
        "estimators": {"a": {"method": costly, "seconds": seconds}},
    }
    with tempfile.TemporaryDirectory() as out:
        start = time.perf_counter()
        volsim.run(job, out, workers=cores, progress=False)
        whole = time.perf_counter() - start
        timings = json.loads(Path(out, "run.json").read_text())["timings"]
    return (timings["worker_seconds"] - timings["compile_seconds"]) / cores, whole


def measure() -> bool:
    cores = available_cores()
    replicates = int(_LENGTH / _COST) * cores
    _ours(16, cores)
    rounds = [(*_ours(replicates, cores), _bare(replicates, cores)) for _ in range(_ROUNDS)]
    ours, whole, bare = map(median, zip(*rounds, strict=True))
    figure(
        f"{replicates:,} calls of 5 ms on {cores} cores: volsim, pool", f"{ours:.1f}, {bare:.1f} s"
    )
    figure("volsim with its start-up, summary and shutdown", f"{whole:.1f} s")
    ratio = median(each[0] / each[2] for each in rounds)
    return target("volsim against the pool", f"{ratio:.3f}×", "1.1×", ratio <= 1.1)
