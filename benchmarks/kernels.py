"""The samplers on one core, beside a C program."""

import json
import subprocess
import tempfile
import time
from pathlib import Path
from statistics import median

from benchmarks.report import figure, target
from volsim.engine.shards import Task
from volsim.engine.worker import compute
from volsim.spec.job import load_job
from volsim.store.manifest import hardware

_ROUNDS = 21  # short and interleaved, so that a noisy machine slows both sides alike


def _ns_per_iteration(model: str) -> float:
    """All of a replicate: simulating, starting values, the chain, and its mean, sd and interval."""
    own = {"method": f"{model}.bayes"} | ({"proposal": "uniform"} if model == "ar1_errors" else {})
    job = {"simulate": {"model": model}, "estimators": {"bayes": own}}
    ((cell, *_),) = load_job(job)
    start = time.process_time()
    compute(Task(cell, range(320)))
    return (time.process_time() - start) / 320 / cell.estimator.iterations * 1e9


def measure(baseline: Path) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        program = Path(folder, "baseline")
        flags = ["-O3", "-march=native", "-ffast-math"]
        subprocess.run(["cc", *flags, baseline.absolute(), "-lm", "-o", program], check=True)

        def one_round() -> tuple[float, float, float]:
            in_c = json.loads(subprocess.check_output([program, "100"]))["ns_per_iteration"]
            return in_c, _ns_per_iteration("harvey"), _ns_per_iteration("ar1_errors")

        one_round()
        rounds = [one_round() for _ in range(_ROUNDS)]
    names = (baseline.name, "harvey.bayes", "ar1_errors.bayes")
    for name, times in zip(names, zip(*rounds, strict=True), strict=True):
        figure(f"{name}, per iteration", f"{median(times):.1f} ns")
    goal = 3 if hardware()["vector_unit"] == "avx512f" else 1.7
    over_c = median(c / harvey for c, harvey, _ in rounds)
    over_harvey = median(harvey / ar1 for _, harvey, ar1 in rounds)
    return target("harvey.bayes against C", f"{over_c:.2f}×", f"{goal}×", over_c >= goal) & target(
        "ar1_errors.bayes against harvey.bayes", f"{over_harvey:.2f}×", "1×", over_harvey >= 1
    )
