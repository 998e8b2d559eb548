"""A hash of each model's numbers. `python -m tests.models.fingerprints` prints them."""

import hashlib
import json

import numpy as np

from volsim.engine.shards import Task
from volsim.engine.worker import compute
from volsim.models.registry import METHODS
from volsim.spec.job import load_job

_SHORT = {"burn_in": 50, "draws": 1100}
_VARIANTS = {
    "harvey.bayes": _SHORT | {"sweep": {"proposal": ["mle", "two_step"]}},
    "ar1_errors.bayes": _SHORT | {"sweep": {"proposal": ["uniform", "normal"]}},
    "ols": {"ar_lags": 1, "sweep": {"se": ["classical", "newey_west"]}},
}


def fingerprints():
    found = {}
    for method in METHODS:
        model = "harvey" if method.startswith("harvey") else "ar1_errors"
        job = {
            "simulate": {"model": model, "sweep": {"design": ["judge", "random"]}},
            "estimators": {"only": {"method": method, **_VARIANTS.get(method, {})}},
        }
        cells = [entry.cell for entry in load_job(job)]
        values = [np.nan_to_num(compute(Task(cell, range(37))).values) for cell in cells]
        checksum = hashlib.sha256(np.array(values, "<f8").tobytes()).hexdigest()[:16]
        found[f"{method} {cells[0].revision}"] = checksum
    return found


if __name__ == "__main__":
    print(json.dumps(fingerprints(), indent=2))
