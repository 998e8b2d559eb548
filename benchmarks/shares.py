"""A desk's nightly job on real shares, beside a loop over arch that gives standard errors.

The shares are the 20 that skfolio holds, from 2008 to 2018, unless a file of returns is given.
"""

import itertools
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from arch import arch_model

import volsim
from benchmarks.report import compare, figure, in_a_new_process, seconds
from tests.real_series import returns

_IN_ARCH = {
    "garch": {},
    "gjr": {"o": 1},
    "egarch": {"vol": "EGARCH", "o": 1},
    "aparch": {"vol": "APARCH", "o": 1},
}
_DISTS = {"normal": "normal", "t": "t", "skew_t": "skewt"}
_OURS = f"""
import volsim
sweep = {{"variance": {list(_IN_ARCH)}, "dist": {list(_DISTS)}}}
assert set(volsim.fit("returns.csv", "garch.mle", sweep=sweep).summary.status) == {{"ok"}}
"""
_THEIRS = f"""
import pandas
from arch import arch_model
for _, y in pandas.read_csv("returns.csv").items():
    for model, dist in {list(itertools.product(_IN_ARCH.values(), _DISTS.values()))}:
        arch_model(y.dropna(), dist=dist, **model).fit(disp="off").std_err
"""


def usual_shares() -> pd.DataFrame:
    from skfolio.datasets import load_sp500_dataset

    return (100 * np.log(load_sp500_dataset()).diff()).loc["2008":"2018"]


def _nightly(shares: pd.DataFrame) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        shares.to_csv(Path(folder, "returns.csv"), index=False)
        rounds = [tuple(in_a_new_process(x, folder) for x in (_OURS, _THEIRS)) for _ in range(4)]
    return compare("12 models in a new process", "arch", rounds, 6)


def _warm(data: pd.DataFrame, variance: str, dist: str, goal: int, what: str = "") -> bool:
    def ours() -> object:
        return volsim.fit(data, "garch.mle", variance=variance, dist=dist).summary

    def theirs() -> object:
        models = (
            arch_model(y.dropna(), dist=_DISTS[dist], **_IN_ARCH[variance]) for _, y in data.items()
        )
        return [model.fit(disp="off").std_err for model in models]

    rounds = [(seconds(ours), seconds(theirs)) for _ in range(6)]
    return compare(f"{variance}, {dist}{what}", "arch", rounds, goal)


def measure(file: Path | None) -> bool:
    shares = pd.read_csv(file).select_dtypes("number") if file else usual_shares()
    others = pd.DataFrame({name: pd.Series(y) for name, y in returns().items()})
    figure("shares and dates", f"{shares.shape[1]}, {len(shares):,}")
    with warnings.catch_warnings(action="ignore"):
        return all(
            [
                _nightly(shares),
                _warm(shares, "garch", "normal", 30),
                _warm(shares, "gjr", "skew_t", 15),
                _warm(shares, "aparch", "skew_t", 15),
                _warm(shares, "egarch", "t", 12),
                _warm(others, "egarch", "t", 12, f", on {others.shape[1]} other series"),
            ]
        )
