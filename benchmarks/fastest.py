"""volsim beside the fastest programs that we found for the same work: gretl, tsecon and scivol.

volsim's side is what one more replicate adds to a whole run on one core, with its simulating,
storing and summarising. The peers are handed their data, and store nothing.
"""

import logging
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import volsim
from benchmarks.report import compare, figure, seconds, target
from tests.helpers import findings, simulate
from volsim.numerics import Floats
from volsim.numerics.cache import portable_targets

_ROUNDS = 7
_ARMA = {"model": "arima", "ar": 0.6, "ma": 0.3, "n": 200}


def _run(process: dict, method: dict, replicates: int, seed: int) -> float:
    header = {"replicates": replicates, "seed": seed}
    job = header | {"simulate": process, "estimators": {"only": method}}
    with tempfile.TemporaryDirectory() as out:
        return seconds(lambda: volsim.run(job, out=f"{out}/a", workers=0, progress=False).summary)


def _one_more(process: dict, method: dict, count: int, seed: int) -> float:
    return (_run(process, method, 160 + count, seed) - _run(process, method, 160, seed)) / count


def _gretl(command: str, ys: Floats) -> tuple[float, Floats]:
    """gretl's time for one series, less that of an empty loop, and its log likelihoods."""
    import gretl

    with tempfile.TemporaryDirectory() as folder:
        data, script, out = (Path(folder, name) for name in ("y.csv", "fit.inp", "heights.mat"))
        names = ",".join(f"y{i + 1}" for i in range(len(ys)))
        np.savetxt(data, ys.T, delimiter=",", header=names, comments="")

        def loop(body: str) -> float:
            script.write_text(
                f'set verbose off\nopen "{data}" --quiet\nsetobs 1 1 --special-time-series\n'
                f"matrix heights = zeros({len(ys)}, 1)\n"
                f'loop i=1..{len(ys)}\n{body}\nendloop\nmwrite(heights, "{out}")\n'
            )
            return seconds(partial(gretl.run_script, str(script)))

        idle = loop("heights[i] = 0")
        busy = loop(f"catch {command} --quiet\nheights[i] = $error ? -1e300 : $lnl")
        return (busy - idle) / len(ys), np.loadtxt(out, skiprows=1)


def _tsecon(ys: Floats) -> float:
    from tsecon import adf

    return seconds(lambda: [adf(y, maxlag=4, autolag=None) for y in ys]) / len(ys)


def _replicates(
    name: str, job: tuple[dict, dict, int], peer: tuple[str, Callable, int], goal: int
) -> bool:
    """`job` and `peer` each end with the number of replicates in a round."""
    settings = {key: x for key, x in job[0].items() if key != "model"}
    data = simulate(job[0]["model"], peer[2] * (_ROUNDS + 1), **settings).y
    rounds = [(_one_more(*job, i), peer[1](ys)) for i, ys in enumerate(np.split(data, _ROUNDS + 1))]
    return compare(name, peer[0], rounds, goal)


def _arma_heights() -> bool:
    batch = simulate("arima", 500, ar=0.6, ma=0.3, n=200)
    ours, thorough = (
        findings("arima.mle", batch, ar_lags=1, ma_lags=1, starts=starts).table[:, -3, 0]
        for starts in (None, 32)
    )
    worst = np.max([_gretl("arma 1 1 ; y$i", batch.y)[1], thorough] - ours)
    what = "most that gretl or 32 starts find above the default, in 500"
    return target(what, f"{worst:.0e}", "1e-04", worst <= 1e-4)


def _one_fit() -> bool:
    from scivol import GARCH, Normal

    against_peer, against_itself = [], []
    for y in simulate("garch", 200).y:
        ours = seconds(lambda y=y: volsim.fit(y, "garch.mle").params)
        against_peer.append((ours, seconds(lambda y=y: (GARCH(1, 1) + Normal()).fit(y).std_errors)))
        fit = volsim.fit(y, "garch.mle")
        against_itself.append(seconds(lambda fit=fit: fit.volatility) / ours)
    added = float(np.median(against_itself))
    figure("what .volatility adds to one fit (target: at most 60%)", f"{added:.0%}")
    return compare("one fit of GARCH(1,1)", "scivol", against_peer, 1.5) and added <= 0.6


def on_avx2() -> bool:
    """The same, with volsim's kernels compiled for AVX2, on a processor that has AVX-512 too."""
    levels = dict(portable_targets())
    if not {"x86-64-v4", "x86-64-v3"} <= levels.keys():
        figure("this processor has only one of AVX2 and AVX-512", "skipped")
        return True
    older = {"NUMBA_CPU_NAME": "x86-64-v3", "NUMBA_CPU_FEATURES": levels["x86-64-v3"]}
    code = "import sys, benchmarks.fastest as own; sys.exit(not own.measure())"
    return not subprocess.run([sys.executable, "-c", code], env=os.environ | older).returncode


def measure() -> bool:
    logging.getLogger("volsim").setLevel(logging.ERROR)
    garch = {"model": "garch"}, {"method": "garch.mle"}, 10_000
    arma = _ARMA, {"method": "arima.mle", "ar_lags": 1, "ma_lags": 1}, 10_000
    adf = {"model": "random_walk", "n": 200}, {"method": "adf", "lags": 4}, 200_000
    fcp = "garch 1 1 ; y$i const --fcp --robust"
    return all(
        [
            _replicates("GARCH(1,1)", garch, ("gretl", lambda ys: _gretl(fcp, ys)[0], 100), 30),
            _replicates(
                "ARMA(1,1)", arma, ("gretl", lambda ys: _gretl("arma 1 1 ; y$i", ys)[0], 200), 8
            ),
            _arma_heights(),
            _replicates("ADF, 4 lags", adf, ("tsecon", _tsecon, 10_000), 5),
            _one_fit(),
        ]
    )
