"""A user's own method in a study, against the loop that they could write in numba.

volsim's time is the elapsed time that one more replicate adds to a stored run with one worker. It
includes the processes that call the user's functions, and leaves out their start and compiling.
"""

import runpy
import tempfile
import time
from statistics import median

import numba
import numpy as np

import volsim
from benchmarks.report import figure, target
from volsim.spec.source import bundled_code

_ROUNDS = 3
_WALK = {"model": "random_walk", "n": 100}


@volsim.estimator(parameters=["t"])
def wild_dickey_fuller(data, rng, draws=399):
    steps = np.diff(data.y) * rng.choice([-1, 1], (draws, len(data.y) - 1))
    t = volsim.batch.fit(data.y, "adf", lags=0)["t"].estimate
    drawn = volsim.batch.fit(steps.cumsum(axis=1), "adf", lags=0)["t"].estimate
    return volsim.Estimate(t, p_value=(1 + (drawn <= t).sum()) / (draws + 1))


@numba.njit
def _dickey_fuller(steps, rng, is_wild):
    """The t ratio of a walk with those steps, or with random signs on them, in one pass."""
    y = sx = sxx = sd = sdd = sxd = 0.0
    for step in steps:
        d = -step if is_wild and rng.random() < 0.5 else step
        sx, sxx, sd, sdd, sxd, y = sx + y, sxx + y * y, sd + d, sdd + d * d, sxd + y * d, y + d
    n = len(steps)
    xx, xd, dd = sxx - sx * sx / n, sxd - sx * sd / n, sdd - sd * sd / n
    return xd / np.sqrt(xx * (dd - xd * xd / xx) / (n - 2))


@numba.njit
def _fused_bootstrap(rng, replicates):
    out = np.empty(replicates)
    for i in range(replicates):
        steps, below = rng.standard_normal(99), 1
        t = _dickey_fuller(steps, rng, False)
        for _ in range(399):
            below += _dickey_fuller(steps, rng, True) <= t
        out[i] = below / 400
    return out


@volsim.estimator(parameters=["alpha_1"])
def bootstrapped_garch(data, rng, draws=99):
    fitted = volsim.batch.fit(data.y, "garch.mle")
    const, omega, alpha, beta = (fitted[x].estimate for x in fitted.parameters[:4])
    own = {"const": const, "omega": omega, "alpha": alpha, "beta": beta}
    drawn = volsim.batch.simulate("garch", draws, n=len(data.y), rng=rng, **own)
    again = volsim.batch.fit(drawn.y, "garch.mle")["alpha_1"].estimate
    return volsim.Estimate(alpha, np.nanstd(again))


@volsim.estimator
def empty(data):
    return 0.0


@volsim.estimator(batch=True)
def empty_batch(data):
    return np.zeros(len(data.y))


def _elapsed(work) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def one_more(process: dict, method, fewer: int, more: int) -> float:
    def run(replicates: int) -> None:
        job = {
            "replicates": replicates,
            "simulate": process,
            "estimators": {"a": {"method": method}},
        }
        with tempfile.TemporaryDirectory() as out:
            failed = volsim.run(job, out, workers=0, progress=False).summary.failed.max()
        assert failed <= 0.02 * replicates

    return (_elapsed(lambda: run(more)) - _elapsed(lambda: run(fewer))) / (more - fewer)


def _at_most(name: str, ours, theirs, goal: float) -> bool:
    rounds = [(ours(), theirs()) for _ in range(_ROUNDS)]
    figure(
        f"{name}: both times",
        ", ".join(f"{1e6 * median(x):,.1f}" for x in zip(*rounds, strict=True)) + " µs",
    )
    ratio = median(a / b for a, b in rounds)
    return target(name, f"{ratio:.2f}×", f"{goal}× at most", ratio <= goal)


def _panel() -> bool:
    code = runpy.run_path(str(bundled_code()["nickell_bias.py"]))
    panel, within = code["dynamic_panel"].function, code["within"].function

    @numba.njit
    def plain(rng, replicates):
        return np.array([within(panel(rng, 100, 5, 0.5))[0] for _ in range(replicates)])

    plain(rng := np.random.default_rng(0), 1)
    process = {"model": "nickell_bias.py:dynamic_panel", "units": 100}
    return _at_most(
        "a panel of 100 × 6 in numba, over the plain loop",
        lambda: one_more(process, "nickell_bias.py:within", 20_000, 520_000),
        lambda: _elapsed(lambda: plain(rng, 200_000)) / 200_000,
        3,
    )


def measure() -> bool:
    _fused_bootstrap(rng := np.random.default_rng(0), 1)
    garch = {"model": "garch", "n": 1000}
    for process, method in (
        (_WALK, wild_dickey_fuller),
        (garch, bootstrapped_garch),
        (garch, "garch.mle"),
    ):
        one_more(process, method, 1, 2)
    met = [
        _at_most(
            "the wild bootstrap, over a fused loop",
            lambda: one_more(_WALK, wild_dickey_fuller, 100, 5100),
            lambda: _elapsed(lambda: _fused_bootstrap(rng, 3000)) / 3000,
            4,
        ),
        _at_most(
            "99 draws of GARCH, over 100 replicates",
            lambda: one_more(garch, bootstrapped_garch, 10, 310),
            lambda: 100 * one_more(garch, "garch.mle", 1000, 21_000),
            1.5,
        ),
        _panel(),
    ]
    for name, method, count in (("one dataset", empty, 10**5), ("a batch", empty_batch, 10**6)):
        each = median(one_more(_WALK, method, 5000, 5000 + count) for _ in range(_ROUNDS))
        figure(f"an empty estimator of {name}", f"{1e6 * each:.1f} µs")
    return all(met)
