import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from statistics import median

from volsim.engine.shards import Task
from volsim.engine.worker import compute
from volsim.spec.job import load_job


def figure(what: str, value: str) -> None:
    print(f"  {what:<58}{value:>14}", flush=True)


def target(what: str, value: str, goal: str, met: bool) -> bool:
    print(f"  {what:<58}{value:>14}   target {goal}: {'met' if met else 'MISSED'}", flush=True)
    return met


def seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def _rounded(seconds: float) -> str:
    return f"{float(f'{seconds * 1e3:.2g}'):,g}"


def compare(name: str, peer: str, rounds: list[tuple[float, float]], goal: float) -> bool:
    """Each round has volsim's time and the peer's. The first warms both up."""
    ours, theirs = map(median, zip(*rounds[1:], strict=True))
    figure(f"{name}: volsim and {peer}", f"{_rounded(ours)}, {_rounded(theirs)} ms")
    ratio = median(b / a for a, b in rounds[1:])
    return target(f"{name} against {peer}", f"{ratio:.1f}×", f"{goal}×", ratio >= goal)


def a_replicate(process: dict, method: dict, count: int) -> Callable[[int], float]:
    """Times one replicate, simulating included, from `count` new ones in each round."""
    ((cell, *_),) = load_job({"simulate": process, "estimators": {"only": method}})
    return lambda i: (
        seconds(partial(compute, Task(cell, range(count * i, count * (i + 1))))) / count
    )


def in_a_new_process(code: str, folder: str) -> float:
    """CPU time, with the imports. Python's own byte code is kept, as pip's is."""
    env = {name: x for name, x in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run(
        [sys.executable, "-c", code], cwd=folder, env=env, capture_output=True, check=True
    )
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
