"""What checking the stored files adds to a query."""

import tempfile
import time
from unittest import mock

import volsim
from benchmarks.report import target
from volsim.results import query

_JOB = {
    "replicates": 200_000,
    "simulate": {"model": "ar1_errors", "sweep": {"rho": [0, 0.2, 0.4, 0.6, 0.8], "n": [10, 20]}},
    "estimators": {"mle": {"method": "ar1_errors.mle"}, "ols": {"method": "ols"}},
}
_QUERIES = {
    "a mean for each cell": "SELECT rho, n, estimator, parameter, avg(estimate) FROM estimates "
    "GROUP BY ALL",
    "a median for each cell": "SELECT rho, n, estimator, parameter, median(estimate) "
    "FROM estimates GROUP BY ALL",
    "the rows of one cell": "FROM estimates WHERE rho = 0.4 AND n = 10 AND estimator = 'mle'",
    "the sum of every number": "SELECT sum(estimate + se + lower + upper + p_value) FROM estimates",
}


def _seconds(folder: str, sql: str) -> float:
    start = time.perf_counter()
    volsim.load(folder).query(sql)
    return time.perf_counter() - start


def measure() -> bool:
    all_met = True
    with tempfile.TemporaryDirectory() as folder:
        volsim.run(_JOB, folder, workers=0, progress=False)
        for name, sql in _QUERIES.items():
            checked, unchecked = [], []
            for _ in range(9):
                checked.append(_seconds(folder, sql))
                with mock.patch.object(query._OnDisk, "check"):
                    unchecked.append(_seconds(folder, sql))
            ratio = min(checked) / min(unchecked)
            what = f"{name} ({min(checked):.2f} s), over unchecked"
            all_met &= target(what, f"{ratio:.2f}×", "1.1× at most", ratio <= 1.1)
    return all_met
