"""adf, arima.mle and johansen on one core, beside a loop over statsmodels."""

import itertools
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.stattools import adfuller
from statsmodels.tsa.vector_ar.vecm import coint_johansen

from benchmarks.report import compare, seconds, target
from tests.helpers import findings, simulate
from volsim.engine.shards import Task
from volsim.engine.worker import compute
from volsim.spec.job import load_job

_ROUNDS = 11
_WALK, _ARMA = {"model": "random_walk"}, {"model": "arima", "ar": 0.6, "ma": 0.3}
_CASES = {  # the process, the method, the peer, the goal, and each side's replicates in a round
    "adf, no lags": (
        _WALK,
        {"method": "adf", "lags": 0},
        partial(adfuller, maxlag=0, autolag=None),
        50,
        20_000,
        200,
    ),
    "adf, 4 lags": (
        _WALK,
        {"method": "adf", "lags": 4},
        partial(adfuller, maxlag=4, autolag=None),
        50,
        20_000,
        200,
    ),
    "adf, by AIC": (_WALK, {"method": "adf", "criterion": "aic"}, adfuller, 50, 4000, 40),
    "arima.mle, ARMA(1,1)": (
        _ARMA,
        {"method": "arima.mle", "ar_lags": 1, "ma_lags": 1},
        lambda y: ARIMA(y, order=(1, 0, 1)).fit().bse,
        50,
        640,
        8,
    ),
    "johansen, 3 series": (
        _WALK | {"dimension": 3},
        {"method": "johansen", "lags": 1},
        partial(coint_johansen, det_order=0, k_ar_diff=1),
        20,
        5000,
        100,
    ),
}
_PROCESSES = [{}, {"ar": 0.95}, {"ma": -0.9}, {"ar": [0.5, 0.2], "ma": 0.4}]
_ORDERS = [(1, 1), (0, 2), (2, 1), (2, 2), (3, 3)]


def _speed(name: str, process: dict, method: dict, peer: Callable, goal: int, *counts: int) -> bool:
    """volsim's time includes simulating. statsmodels is handed its data."""
    ((cell, *_),) = load_job({"simulate": process, "estimators": {"only": method}})
    (ours, theirs), settings = counts, {key: x for key, x in process.items() if key != "model"}
    data = simulate(process["model"], theirs * (_ROUNDS + 1), **settings).y
    rounds = [
        (
            seconds(partial(compute, Task(cell, range(ours * i, ours * (i + 1))))) / ours,
            seconds(lambda some=some: list(map(peer, some))) / theirs,
        )
        for i, some in enumerate(np.split(data, _ROUNDS + 1))
    ]
    return compare(name, "statsmodels", rounds, goal)


def _heights() -> bool:
    shortfalls = []
    for process, (p, q) in itertools.product(_PROCESSES, _ORDERS):
        batch = simulate("arima", 50, **process)
        found = findings("arima.mle", batch, ar_lags=p, ma_lags=q)
        ours = np.where(found.failed, -np.inf, found.table[:, -3, 0])
        shortfalls += list([ARIMA(y, order=(p, 0, q)).fit().llf for y in batch.y] - ours)
    worst, what = (
        max(shortfalls),
        f"most that statsmodels' maximum is higher, in {len(shortfalls):,}",
    )
    return target(what, f"{worst:.0e}", "1e-04", worst <= 1e-4)


def measure() -> bool:
    with warnings.catch_warnings(action="ignore"):
        return all([*(_speed(name, *case) for name, case in _CASES.items()), _heights()])
