"""A hash of each model's numbers, in a study and in a fit.

`python -m tests.models.fingerprints` records them. With names, it only prints theirs.
"""

import hashlib
import json
import sys
from pathlib import Path
from typing import get_args

import numpy as np

from tests.models import fit_fingerprints
from tests.models.garch.own_equations import ngarch
from tests.models.own import written
from volsim.core.evidence import Method
from volsim.engine.shards import Task
from volsim.engine.worker import compute
from volsim.models.registry import METHODS
from volsim.spec.job import load_job

FILE = Path(__file__).with_name("fingerprints.json")

_SHORT = {"burn_in": 50, "draws": 1100}
_VARIANTS = {
    "harvey.bayes": _SHORT | {"sweep": {"proposal": ["mle", "two_step"]}},
    "ar1_errors.bayes": _SHORT | {"sweep": {"proposal": ["uniform", "normal"]}},
    "ols": {"ar_lags": 1, "sweep": {"se": ["classical", "newey_west"]}},
    "sv.bayes": {"burn_in": 30, "draws": 30, "dist": "t", "leverage": True, "mean": True}
    | {"diagnostics": True, "sweep": {"sampler": ["fast", "single_move"]}},
    "sv.qml": {"mean": True},
    "garch.mle": {"ar_lags": 1, "dist": "ged", "sweep": {"variance": ["gjr", "egarch"]}},
    "kpss": {"sweep": {"trend": ["c", "ct"]}},
    "garch.bayes": {"burn_in": 30, "draws": 30, "dist": "t", "variance": "gqarch"},
    "swarch.mle": {"starts": 2, "leverage": True, "dist": "t"},
    "ms_garch.mle": {"starts": 2, "sweep": {"variant": ["haas", "gray"]}},
    "ms_garch.bayes": {"burn_in": 30, "draws": 30, "dist": "t"},
    "tv_gqarch_m.bayes": {"burn_in": 30, "draws": 30, "particles": 100}
    | {"sweep": {"sampler": ["fast", "naive"]}},
    "tv_gqarch_m.em": {"particles": 100, "tolerance": 1, "fixed": {"phi": 0.5, "beta": 0.7}},
    "arima.mle": {"ar_lags": 1, "ma_lags": 1, "seasonal_ar_lags": 1, "period": 2, "starts": 9},
    "ar.yule_walker": {"ar_lags": 9, "criterion": "aic"},
    "adf": {"criterion": "aic", "trend": "ct"},
    "phillips_perron": {"sweep": {"kernel": ["parzen", "quadratic_spectral"]}},
    "johansen": {"lags": 1},
    "engle_granger": {"lags": 0},
    "granger": {"lags": 1},
    "vecm.johansen": {"lags": 1, "restricted": True},
    "var.ols": {"lags": 3, "criterion": "aic", "irf_steps": 4},
    "dcc.mle": {"correlation": "asymmetric", "dist": "t"},
    "msv.bayes": {"burn_in": 30, "draws": 30},
    "gmm": {"instrument_lags": 1, "sweep": {"steps": [1, 2]}},
    "linear.bayes": {"draws": 200, "marginal_draws": 200, "chains": 2, "regressors": False}
    | {"priors": {"const": {"normal": [10, 10]}, "sigma2": {"inverse_gamma": [2, 50]}}}
    | {"marginal_likelihood": list(get_args(Method))},
    "target.rejection": {"proposal_nu": 4},
    "target.resampling": {"candidates": 500},
    "target.metropolis": {
        "burn_in": 10,
        "sweep": {"sampler": ["independence", "random_walk", "tailored"]},
    },
}
_ARMA = {"model": "arima", "n": 60, "ar": 0.8, "ma": 0.3, "nu": 6, "garch_alpha": 0.2}
_VECM = {"model": "vecm", "n": 60}
_VAR = {"model": "var", "n": 60, "covariance": [[2, 1], [1, 3]]}
_PROCESSES = {
    "harvey": {"model": "harvey", "sweep": {"design": ["judge", "random"]}},
    "sv": {"model": "sv", "n": 120, "beta": [0.1, 0.2], "nu": 8, "rho": -0.4},
    "garch": {"model": "garch", "n": 120, "x": 0.2, "dist": "ged", "nu": 1.5, "alpha": 0.15},
    "swarch": {"model": "swarch", "n": 120, "nu": 8},
    "tv_gqarch_m": {"model": "tv_gqarch_m", "n": 120},
    "arch_lm": {"model": "garch", "n": 120},
    "ljung_box": {"model": "garch", "n": 120, "variance": "egarch"},
    "sign_bias": {"model": "garch", "n": 120, "variance": "aparch", "nu": 7, "skew": -0.3},
    "har": {"model": "har", "n": 120},
    "ms_garch": {"model": "ms_garch", "n": 120, "variant": "gray"},
    **dict.fromkeys(("arima", "ar", "acf", "adf", "phillips_perron", "kpss"), _ARMA),
    **dict.fromkeys(("johansen", "vecm"), _VECM),
    **dict.fromkeys(("var", "granger"), _VAR),
    "engle_granger": {"model": "random_walk", "n": 60, "dimension": 3, "drift": 0.3},
    "dcc": {"model": "dcc", "n": 150, "dimension": 3, "nu": 8, "dcc_g": 0.05},
    "msv": {"model": "msv", "n": 60, "dimension": 3},
    "gmm": {"model": "iv", "n": 60, "ar": 0.3},
    "target": {"model": "target", "n": 60, "density": {"gamma": [3, 2]}},
}
_OTHERWISE = _PROCESSES["harvey"] | {"model": "ar1_errors"}
_PARTS = {
    "aparch": {"variance": "aparch", "dist": "skew_t"},
    "figarch": {"variance": "figarch", "ma_lags": 1},
    "component": {"variance": "component", "integrated": True},
    "realized": {"variance": "realized"},
    "own": {"variance": ngarch},
}
"""Further forms of garch.mle, each on data from its own model."""
_OWN = {
    "own:mle": (written.examples.poisson_autoregression, "mle", {}),
    "own:particle_mle": (written.switching_counts, "mle", {"fixed": {"low": 1, "high": 6}}),
    "own:bayes": (
        written.kalman,
        "bayes",
        _BRIEFLY := {"priors": written.PRIORS, "burn_in": 20, "draws": 20},
    ),
    "own:particle_bayes": (written.linear, "bayes", _BRIEFLY),
}
NAMES = [*METHODS, *(f"garch.mle:{part}" for part in _PARTS), *_OWN]
FITS = [f"fit:{name}" for name in fit_fingerprints.NAMES]


def cells_of(name):
    if name in _OWN:
        model, method, own = _OWN[name]
        estimators = {"only": {"method": getattr(model, method), **own}}
        return list(
            load_job({"simulate": {"model": model, "n": 40}, "estimators": estimators}).cells()
        )
    method, _, part = name.partition(":")
    process, own = _PROCESSES.get(method.partition(".")[0], _OTHERWISE), _VARIANTS.get(method, {})
    if part:
        own, shapes = _PARTS[part], {"nu": 7, "skew": -0.3} if "dist" in _PARTS[part] else {}
        process = {"model": "garch", "n": 200, **own, **shapes}
    job = {"simulate": process, "estimators": {"only": {"method": method, **own}}}
    return [entry.cell for entry in load_job(job)]


def fingerprints(methods=NAMES):
    found = {}
    for method in methods:
        if method in FITS:
            found |= [fit_fingerprints.fingerprint(method.removeprefix("fit:"))]
            continue
        cells = cells_of(method)
        values = [np.nan_to_num(compute(Task(cell, range(37))).values) for cell in cells]
        checksum = hashlib.sha256(np.array(values, "<f8").tobytes()).hexdigest()[:16]
        found[f"{method} {cells[0].revision}"] = checksum
    return found


def changed(old, new):
    """What has other numbers under the same revision. A new table is no change."""
    for key in (key for key in new if key in old):
        if isinstance(new[key], dict):
            yield from (f"{key} ({x})" for x in old[key] if old[key][x] != new[key].get(x))
        elif old[key] != new[key]:
            yield key


def record(found, file=FILE):
    if faults := list(changed(json.loads(file.read_text()), found)):
        sys.exit(f"These have other numbers, and need a new revision: {', '.join(faults)}")
    file.write_text(json.dumps(found, indent=2) + "\n")


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(fingerprints(sys.argv[1:])))
    else:
        record(fingerprints(NAMES + FITS))
