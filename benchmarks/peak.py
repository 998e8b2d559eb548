"""How near whole replicates come to the processor's rate of multiply-adds.

A virtual machine seldom has the processor's counters. So another process compiles the kernels with
a counter after each multiplication that the optimiser has left in them.
"""

import itertools
import multiprocessing
import re
import tempfile
from functools import partial
from statistics import median

import llvmlite.binding as llvm
import numpy as np
from numba.core.caching import Cache
from numba.core.codegen import CPUCodeLibrary

from benchmarks.report import figure, seconds
from volsim.engine.embedded import environment
from volsim.engine.shards import Task
from volsim.engine.worker import compute
from volsim.numerics import entry, lane_count
from volsim.numerics.arrays import as_lanes, local
from volsim.numerics.lanes import fma
from volsim.numerics.recursions import program
from volsim.spec.job import load_job

_ROUNDS = 7
_CASES = {  # the process, the method's settings, and the replicates in a round
    "harvey.bayes": ({"model": "harvey"}, {}, 320),
    "ar1_errors.bayes": ({"model": "ar1_errors"}, {}, 320),
    "garch.mle": ({"model": "garch"}, {}, 2400),
    "garch.bayes": ({"model": "garch"}, {}, 32),
    "arima.mle": ({"model": "arima", "ar": 0.6, "ma": 0.3}, {"ar_lags": 1, "ma_lags": 1}, 640),
    "sv.bayes": ({"model": "sv"}, {"burn_in": 200, "draws": 300}, 16),
}
_MULTIPLIES = re.compile(r"= (?:fmul <(\d+) x double>|.*call .*@llvm\.fma\.v(\d+)f64).*")


def _replicates(method: str) -> None:
    process, settings, count = _CASES[method]
    job = {"simulate": process, "estimators": {"only": {"method": method, **settings}}}
    compute(Task(load_job(job).cells()[0], range(count)))


def _counts() -> dict[str, int]:
    """Call this only in a new process with an empty cache."""
    counter, names = np.zeros(1, np.int64), itertools.count()

    def counted(match: re.Match[str]) -> str:
        at, name = f"ptr inttoptr (i64 {counter.ctypes.data} to ptr)", f"%count{next(names)}"
        return (
            f"{match[0]}\n{name} = load i64, {at}\n"
            f"{name}.1 = add i64 {name}, {match[1] or match[2]}\nstore i64 {name}.1, {at}"
        )

    def finalise(library: CPUCodeLibrary, inner=CPUCodeLibrary._finalize_final_module) -> None:
        """Its callers link in the plain code, so that nothing is counted twice."""
        plain = library._final_module
        library._final_module = llvm.parse_assembly(_MULTIPLIES.sub(counted, str(plain)))
        inner(library)
        library._final_module = plain

    def text_of(*program: object, inner=program.text_of) -> tuple[str, int]:
        text, size = inner(*program)
        return _MULTIPLIES.sub(counted, text), size

    CPUCodeLibrary._finalize_final_module, program.text_of, found = finalise, text_of, {}
    Cache.save_overload = lambda *_: None
    for method in _CASES:
        counter[0] = 0
        _replicates(method)
        found[method] = int(counter[0])
    return found


@entry
def _multiply_and_add(values: np.ndarray, times: int) -> None:
    """Six chains of 16 lanes: enough to fill the pipes, and few enough for the registers."""
    given, chains = as_lanes(values), local(6)
    for i in range(6):
        chains[i] = given[i]
    for _ in range(times):
        for i in range(6):
            chains[i] = fma(chains[i], 0.5, 1.0)
    for i in range(6):
        given[i] = chains[i]


def _peak(times: int = 20_000_000) -> float:
    return (
        6
        * lane_count()
        * times
        / seconds(partial(_multiply_and_add, np.ones((6, lane_count())), times))
    )


def measure() -> bool:
    with (
        tempfile.TemporaryDirectory() as cache,
        environment({"VOLSIM_CACHE_DIR": cache}),
        multiprocessing.get_context("spawn").Pool(1) as pool,
    ):
        counts = pool.apply(_counts)
    figure(
        "the peak, in multiply-adds", f"{median(_peak() for _ in range(_ROUNDS)) / 1e9:.1f} a ns"
    )
    for method, count in counts.items():
        _replicates(method)
        shares = (count / seconds(partial(_replicates, method)) / _peak() for _ in range(_ROUNDS))
        figure(
            f"{method}, {count / _CASES[method][2]:.3g} a replicate", f"{median(shares):.0%} of it"
        )
    return True
