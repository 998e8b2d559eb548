"""From a file of 5,000 tickers × 5,000 dates to its series, beside Arrow's reading of the file."""

import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv, parquet

from benchmarks.report import figure, seconds, target
from volsim.data.files.sources import read_table
from volsim.data.series.frame import interpret
from volsim.data.series.preparing import prepare
from volsim.data.table import Data

_SIZE = 5000
_GOAL = 5  # times as long as Arrow alone


def _write(folder: Path) -> None:
    steps = np.random.default_rng(1).normal(0, 0.01, (_SIZE, _SIZE))
    prices = (50 * np.exp(steps.cumsum(axis=0))).round(4)
    dates, names = np.busday_offset("2000-01-03", range(_SIZE)), [f"T{i}" for i in range(_SIZE)]
    tickers = pa.array(names).take(np.tile(np.arange(_SIZE), _SIZE))
    long = pa.table({"date": dates.repeat(_SIZE), "ticker": tickers, "close": prices.ravel()})
    parquet.write_table(long, folder / "long.parquet")
    csv.write_csv(long, folder / "long.csv")
    csv.write_csv(pa.table([dates, *prices.T], ["date", *names]), folder / "wide.csv")


def _series(path: Path) -> None:
    data = Data(transform="log_returns")
    _, found = prepare(interpret(read_table(path, data), data), data)
    assert [len(each.series.y) for each in found] == [_SIZE - 1] * _SIZE


def _frame(path: Path) -> None:
    read = parquet.read_table if path.suffix == ".parquet" else csv.read_csv
    read(path).to_pandas(date_as_object=False)


def _cost(work: Callable[[Path], None], path: Path) -> tuple[float, float]:
    """CPU seconds, and this process's peak memory in GB. getrusage would count its parent's."""
    took, status = seconds(partial(work, path)), Path("/proc/self/status").read_text()
    return took, int(status.split("VmHWM:")[1].split()[0]) / 1e6


def _apart(*call: Any) -> Any:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(*call).result()


def measure() -> bool:
    all_met = True
    with tempfile.TemporaryDirectory() as folder:
        _apart(_write, Path(folder))
        for path in sorted(Path(folder).iterdir()):
            (ours, memory), (theirs, _) = (_apart(_cost, work, path) for work in (_series, _frame))
            figure(f"{path.name}: volsim and Arrow", f"{ours:.1f}, {theirs:.1f} s")
            figure(f"{path.name}: volsim's peak memory", f"{memory:.1f} GB")
            ratio, what = ours / theirs, f"{path.name}: volsim's time over Arrow's"
            all_met &= target(what, f"{ratio:.1f}×", f"under {_GOAL}×", ratio < _GOAL)
    return all_met
