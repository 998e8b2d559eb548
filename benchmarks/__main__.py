"""Measure volsim against its speed and memory targets. Run it on an otherwise idle machine."""

import argparse
import logging
import sys
import time
from pathlib import Path

from benchmarks import (
    driver,
    fastest,
    fitted,
    garch,
    kernels,
    mixing,
    own,
    own_models,
    own_speed,
    panel,
    peak,
    precision,
    queries,
    reading,
    real_data,
    risk,
    runs,
    several,
    shares,
    start,
    sv,
    time_series,
    tv_gqarch_m,
)
from benchmarks.report import figure
from volsim.store.manifest import hardware

parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
parser.add_argument(
    "--baseline",
    type=Path,
    default=Path(__file__).with_name("harvey.c"),
    help="C source of the Harvey sampler to compare with; see harvey.c for what it must print",
)
parser.add_argument(
    "--returns", type=Path, help="a file of returns for sv, in place of the pound's in 1981-85"
)
parser.add_argument(
    "--shares", type=Path, help="a CSV file with a column of percentage returns for each share"
)
BENCHMARKS = {
    "shares": lambda: shares.measure(options.shares),
    "kernels": lambda: kernels.measure(options.baseline),
    "peak": peak.measure,
    "sv": lambda: sv.measure(options.returns),
    "garch": garch.measure,
    "several": several.measure,
    "tv_gqarch_m": tv_gqarch_m.measure,
    "mixing": mixing.measure,
    "time_series": time_series.measure,
    "fastest": fastest.measure,
    "fastest_avx2": fastest.on_avx2,
    "reading": reading.measure,
    "queries": queries.measure,
    "real_data": real_data.measure,
    "panel": panel.measure,
    "fitted": fitted.measure,
    "risk": risk.measure,
    "own": own.measure,
    "own_speed": own_speed.measure,
    "own_models": own_models.measure,
    "precision": precision.measure,
    "start": start.measure,
    "scaling": runs.scaling,
    "sweeps": runs.sweeps,
    "driver": driver.measure,
}
parser.add_argument("--only", choices=BENCHMARKS, action="append", help="run just this one")
options = parser.parse_args()

print(", ".join(f"{name}: {value}" for name, value in hardware().items()))
logging.getLogger("volsim").setLevel(logging.ERROR)
all_met = True
for name in options.only or BENCHMARKS:
    print(name, flush=True)
    began = time.monotonic()
    all_met &= BENCHMARKS[name]()
    figure("this part took", f"{time.monotonic() - began:.0f} s")
sys.exit(0 if all_met else 1)
