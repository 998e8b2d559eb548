"""What stopping at a precision costs, and whether its intervals still cover."""

import tempfile

import numpy as np

import volsim
from benchmarks.report import target

_SEEDS, _REFERENCE = 400, 2_000_000
_GOALS = [("bias", 0.002), ("bias", 0.01), ("rmse", 0.004), ("coverage", 0.005), ("q50", 0.005)]


def _rho(**keys):
    job = {
        "simulate": {"model": "ar1_errors", "rho": 0.9},
        "estimators": {"mle": {"method": "ar1_errors.mle"}},
    }
    with tempfile.TemporaryDirectory() as out:
        summary = volsim.run(job | keys, out, workers=0, progress=False).summary
    return summary.set_index("parameter").loc["rho"]


def measure() -> bool:
    """The need and the true value of each measure come from one very long run."""
    known, met = _rho(seed=0, replicates=_REFERENCE), True
    for name, mcse in _GOALS:
        goal = {"parameter": "rho", "measure": name, "mcse": mcse}
        rows = [_rho(seed=i + 1, replicates=10**6, precision=goal) for i in range(_SEEDS)]
        need = _REFERENCE * (known[f"{name}_mcse"] / mcse) ** 2
        used = np.array([row.completed for row in rows]) / need
        cover = np.mean([abs(row[name] - known[name]) < 1.96 * row[f"{name}_mcse"] for row in rows])
        what = f"{name} to {mcse}, which needs {need:,.0f}"
        text = f"{used.mean():.2f}, {used.max():.2f}×"
        met &= target(f"{what}: mean and most used", text, "1.3×", used.mean() <= 1.3)
        slack = 3 * np.sqrt(0.95 * 0.05 / _SEEDS)
        met &= target(f"{what}: coverage", f"{cover:.3f}", "0.95", abs(cover - 0.95) < slack)
    return met
