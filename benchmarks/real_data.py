"""Users' own series through `volsim.fit` and the command, beside loops over the usual packages.

Every time is CPU time, of all threads. Each side has the same series, and the sides alternate.
"""

import contextlib
import io
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from arch import arch_model
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.statespace.sarimax import SARIMAX

import volsim
from benchmarks.report import compare, figure, seconds, target
from tests.helpers import simulate, sp500
from volsim.cli.main import main

_ROUNDS, _PEERS_SHARE = 5, 30  # the peer fits one series in so many


def panel(count: int, model: str = "garch", **settings: Any) -> pd.DataFrame:
    """Series of 1,500 to 2,000 business days, which all end on the same date."""
    values = simulate(model, count, n=2000, **settings).y.T.copy()
    for column, start in zip(
        values.T, np.random.default_rng(1).integers(0, 501, count), strict=True
    ):
        column[:start] = np.nan
    names = [f"S{i}" for i in range(count)]
    return pd.DataFrame(values, pd.bdate_range("2015-01-01", periods=2000, name="date"), names)


def with_arch(y: pd.Series) -> Any:
    fit = arch_model(y).fit(disp="off")
    return fit.std_err, fit.forecast(horizon=10)


def _with_statsmodels(y: pd.Series) -> Any:
    fit = ARIMA(y.to_numpy(), order=(1, 0, 1)).fit()
    return fit.bse, fit.forecast(10)


def _with_a_kalman_filter(y: pd.Series) -> Any:
    """The same quasi-likelihood as sv.qml's, but with the variance of its noise estimated too."""
    x = np.log(np.square(y.to_numpy()))
    return SARIMAX(x - x.mean(), order=(1, 0, 0), measurement_error=True).fit(disp=False).bse


def _in_memory(data: Any, method: str = "garch.mle", **settings: Any) -> Any:
    return volsim.fit(data, method, **settings).summary


def _stored(data: Any, method: str = "garch.mle", **settings: Any) -> int:
    """Returns the number of files."""
    with tempfile.TemporaryDirectory() as out:
        assert set(volsim.fit(data, method, out=out, **settings).summary.status) == {"ok"}
        return sum(path.is_file() for path in Path(out).rglob("*"))


def _command(path: Path, *settings: str) -> None:
    """In this process, so without Python's start-up, which `--only start` measures."""
    with (
        tempfile.TemporaryDirectory() as out,
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        with contextlib.suppress(SystemExit):
            main(["fit", str(path), "--method=garch.mle", f"--out={out}", "--workers=0", *settings])
        assert volsim.load(out).complete


def _beside(
    name: str,
    ours: Callable[[], Any],
    peer: Callable[[pd.Series], Any],
    each: list[pd.Series],
    goal: int,
) -> bool:
    some = each[:: max(_PEERS_SHARE, len(each) // 20)]
    rounds = [
        (seconds(ours) / len(each), seconds(lambda: list(map(peer, some))) / len(some))
        for _ in range(_ROUNDS + 1)
    ]
    return compare(name, "arch" if peer is with_arch else "statsmodels", rounds, goal)


def _columns(table: pd.DataFrame) -> list[pd.Series]:
    return [column.dropna() for _, column in table.items()]


def garch() -> bool:
    table, y = panel(600), sp500()
    windows, each = [y[i : i + 1000] for i in range(len(y) - 1000)], _columns(table)
    rolling = {"window": 1000}
    with tempfile.TemporaryDirectory() as folder:
        table.to_parquet(path := Path(folder, "panel.parquet"))
        lines = [
            ("600 series in memory", partial(_in_memory, table), each, 60),
            ("stored", partial(_stored, table), each, 10),
            ("stored by the command", partial(_command, path), each, 10),
            ("stored, one step", partial(_stored, table, horizon=1), each, 25),
            ("one step by the command", partial(_command, path, "--set=horizon=1"), each, 25),
            ("rolling, one step", partial(_in_memory, y, rolling=rolling), windows, 80),
            (
                "rolling, ten steps",
                partial(_in_memory, y[:1600], rolling=rolling | {"horizon": 10}),
                windows[:600],
                15,
            ),
        ]
        met = [_beside(name, ours, with_arch, series, goal) for name, ours, series, goal in lines]
    files = _stored(panel(2000))
    return target("files for 2,000 series", str(files), "100", files <= 100) & all(met)


def others() -> bool:
    arma, sv = panel(200, "arima", ar=0.7, ma=0.3), panel(200, "sv")
    ours = partial(_stored, arma, "arima.mle", ar_lags=1, ma_lags=1)
    met = _beside("arima.mle, 200 stored", ours, _with_statsmodels, _columns(arma), 10)
    ours = partial(_in_memory, sv, "sv.qml")
    met &= _beside("sv.qml, 200 in memory", ours, _with_a_kalman_filter, _columns(sv), 10)
    _stored(sv.iloc[:, :1], "sv.bayes", burn_in=0, draws=20)
    each = seconds(partial(_stored, sv.iloc[:, :8], "sv.bayes")) / 8
    figure("sv.bayes at its defaults, each of 8 stored", f"{each:.1f} s")
    return met


def measure() -> bool:
    with warnings.catch_warnings(action="ignore"):
        return garch() & others()
