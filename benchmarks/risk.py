"""A desk's day: update a stored book and give its risk, beside the fit that made the book."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.report import figure, in_a_new_process, target
from benchmarks.shares import usual_shares

_DATES = 2500
_FIRST = """
import volsim
sweep = {"variance": ["garch", "gjr", "egarch", "aparch"], "dist": ["normal", "t", "skew_t"]}
rivals = volsim.fit("history.csv", "garch.mle", transform="log_returns", sweep=sweep)
rivals.best("bic", out="book", overwrite=True)
"""
_DAY = """
import volsim
assert volsim.load("book").update("today.csv"{}).risk({}).notna().all(axis=None)
"""
_DAYS = {
    "update and one-day risk": _DAY.format("", 1),
    "update and ten-day risk": _DAY.format("", 10),
    "stored update and one-day risk": _DAY.format(', out="later", overwrite=True', 1),
}


def _prices(count: int) -> pd.DataFrame:
    """Each series is a random mixture of two real shares."""
    shares, rng = usual_shares().tail(_DATES + 2), np.random.default_rng(1)
    pairs = shares.to_numpy()[:, rng.integers(shares.shape[1], size=(count, 2))]
    returns = pd.DataFrame((pairs * rng.dirichlet([1, 1], count)).sum(axis=2), shares.index)
    return 100 * np.exp(returns.add_prefix("S").cumsum() / 100)


def _times(count: int) -> dict[str, float]:
    prices = _prices(count)
    with tempfile.TemporaryDirectory() as folder:
        prices[:-1].to_csv(Path(folder, "history.csv"), float_format="%.4f")
        prices[-1:].to_csv(Path(folder, "today.csv"), float_format="%.4f")
        scripts = {"first fit": _FIRST} | _DAYS
        rounds = [[in_a_new_process(x, folder) for x in scripts.values()] for _ in range(2)]
    return dict(zip(scripts, np.min(rounds, axis=0).tolist(), strict=True))


def measure() -> bool:
    few, many = _times(50), _times(500)
    figure("first fit of 500 series, 12 models each", f"{many['first fit']:.1f} s")
    shares = {name: many[name] / many["first fit"] for name in _DAYS}
    met = [
        target(f"{k}, over the first fit", f"{x:.2f}", "0.2", x <= 0.2) for k, x in shares.items()
    ]
    growth = {name: many[name] / few[name] for name in many}
    met += [
        target(f"{k}: 500 series over 50", f"{x:.1f}×", "12×", x <= 12) for k, x in growth.items()
    ]
    return all(met)
