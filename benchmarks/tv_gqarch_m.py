"""The O(T) sampler of the time-varying GQARCH-M model, beside the O(T²) one."""

import math
import time

import volsim
from benchmarks.report import figure, target
from volsim.inference.diagnostics import pooled
from volsim.models.tv_gqarch_m.model import NAMES
from volsim.models.tv_gqarch_m.process import TvGqarchM
from volsim.results.jobs import OPEN_FIT
from volsim.spec.shorthand import fit_call

_METHOD = "tv_gqarch_m.bayes"
_SIZES = (250, 500, 1000, 2000, 4000, 8000, 16_000)
_MOST_FOR_NAIVE_ESS = 1000  # beyond it a run that is long enough takes from ten minutes to hours


def _sample(n: int, sampler: str, burn_in: int, draws: int) -> tuple[float, float]:
    """The CPU seconds of four chains in this process, and their least bulk ESS."""
    own = {"sampler": sampler, "burn_in": burn_in, "draws": draws, "horizon": 0, "particles": 32}
    ((cell, *_),) = fit_call(volsim.simulate("tv_gqarch_m", n=n).y, _METHOD, 1, own, OPEN_FIT)
    start = time.process_time()
    found = cell.fit(cell.whole())
    seconds = time.process_time() - start
    each = found.draws.transpose(1, 0, 2)[: len(NAMES)]
    return seconds, min(pooled(chains, "mean").ess_bulk for chains in each) if burn_in else math.nan


def _costs() -> bool:
    """A sweep is a whole iteration, the moves of the parameters and of blocks included."""
    costs = {}
    for n in _SIZES:
        counts = {"fast": 2_000_000 // n, "naive": max(10**8 // n**2, 2)}
        for _ in range(3):
            for sampler, count in counts.items():
                each = _sample(n, sampler, 0, count)[0] / count
                costs[sampler, n] = min(each, costs.get((sampler, n), math.inf))
        fast, naive = (1e3 * costs[sampler, n] for sampler in counts)
        figure(f"T = {n:,}: a sweep, fast and naive", f"{fast:.2f}, {naive:,.0f} ms")
    all_met, (first, *_, last) = True, _SIZES
    for sampler, goal in {"fast": 1, "naive": 2}.items():
        power = math.log(costs[sampler, last] / costs[sampler, first], last / first)
        all_met &= target(
            f"{sampler}: power of T", f"{power:.2f}", f"{goal} ± 0.2", abs(power - goal) < 0.2
        )
    ratio = costs["naive", 2000] / costs["fast", 2000]
    return target("naive against fast at T = 2,000", f"{ratio:.0f}×", "50×", ratio >= 50) & all_met


def _effective_draws() -> None:
    for n in _SIZES:
        for sampler in ("fast", "naive")[: 1 + (n <= _MOST_FOR_NAIVE_ESS)]:
            seconds, effective = _sample(n, sampler, 700, 2000)
            figure(f"T = {n:,}, {sampler}: least ESS per CPU second", f"{effective / seconds:.1f}")


def _recovery(seed: int) -> bool:
    y, start = volsim.simulate("tv_gqarch_m", n=4000, seed=seed).y, time.process_time()
    rows = volsim.fit(y, _METHOD).summary[: len(NAMES)]
    seconds, effective = time.process_time() - start, rows[["ess_bulk", "ess_tail"]].min(axis=None)
    rhat, miss = rows.rhat.max(), (abs(rows.estimate - TvGqarchM().theta) / rows.se).max()
    found = f"{rhat:.3f}, {effective:.0f}, {miss:.1f}, {seconds:.0f} s"
    met = rhat < 1.01 and effective >= 400 and miss < 4 and seconds < 60
    what = f"defaults, series {seed}: R-hat, ESS, largest |z|, CPU"
    return target(what, found, "1.01, 400, 4, 60 s", met)


def measure() -> bool:
    _sample(50, "fast", 0, 2)
    all_met = _costs()
    _effective_draws()
    return all([all_met, *map(_recovery, (1, 2, 3))])
