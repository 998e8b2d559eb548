"""MCMC convergence diagnostics. Draws come as (chains, draws), for one parameter.

R-hat, effective sample sizes and the Monte Carlo error are ArviZ's (Vehtari, Gelman, Simpson,
Carpenter and Bürkner 2021). The tests of single chains are those of Geweke (1992), Raftery and
Lewis (1992) and Heidelberger and Welch (1983), with the conventions and defaults of R's coda.

A chain's long-run variance is coda's too: from an autoregression by Yule-Walker, of AIC's order.
For its coefficients aⱼ and innovation variance σ², the long-run variance is σ²/(1 − Σaⱼ)².
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from volsim.numerics import Floats, entry, lane_count, special
from volsim.numerics.arrays import as_lanes, empty
from volsim.numerics.elementwise import normal_tails_of
from volsim.numerics.lanes import fma, lanes, where

_QUANTILE, _ACCURACY, _CONFIDENCE, _SETTLED = 0.025, 0.005, 0.95, 0.001  # Raftery and Lewis's
_LEVEL, _RELATIVE_ERROR = 0.05, 0.1  # Heidelberger and Welch's
_FEWEST = 20  # draws in a chain for any test of it


@entry
def _spectrum(chains: Floats, out: Floats) -> None:
    draws, n, most, power = as_lanes(chains), len(chains), 0, 1.2589254117941673
    while most < n - 2 and power <= n * (1 + 1e-9):  # 10 log₁₀ n
        most, power = most + 1, power * 1.2589254117941673
    x, r, ar, last = empty(n), empty(most + 1), empty(most + 1), empty(most + 1)
    shift = lanes(0.0)
    for t in range(n):
        shift += draws[t] - draws[0]
    for t in range(n):
        x[t] = draws[t] - draws[0] - shift / n
    for lag in range(most + 1):
        r[lag] = 0.0
    for t in range(n):
        for lag in range(min(most, t) + 1):
            r[lag] = fma(x[t], x[t - lag], r[lag])

    # Levinson's recursion. `gain` is 1 less the sum of the coefficients.
    noise, gain = r[0], lanes(1.0)
    least_aic, best = n * special.log(noise), noise / (n - 1)
    for order in range(1, most + 1):
        partial = r[order]
        for j in range(1, order):
            partial, last[j] = fma(-ar[j], r[order - j], partial), ar[j]
        partial /= noise
        for j in range(1, order):
            ar[j] = fma(-partial, last[order - j], last[j])
        ar[order], noise, gain = partial, noise * (1 - partial * partial), gain * (1 - partial)
        aic = n * special.log(noise) + 2 * order
        best = where(aic < least_aic, noise / (n - order - 1) / (gain * gain), best)
        least_aic = where(aic < least_aic, aic, least_aic)
    result = as_lanes(out)
    result[0], result[1], result[2] = draws[0] + shift / n, r[0] / (n - 1), best


def spectrum(draws: Floats) -> Floats:
    """The mean, variance and long-run variance of each lane of (draws, lanes), as three rows.

    The long-run variance is 0 for a chain that does not move.
    """
    out = np.empty((3, lane_count()))
    _spectrum(draws, out)
    return out


def effective_draws(draws: Floats) -> Floats:
    _, variance, long_run = spectrum(draws)
    zeros = np.zeros(lane_count())
    return np.divide(len(draws) * variance, long_run, out=zeros, where=long_run > 0)


def geweke(draws: Floats) -> tuple[Floats, Floats]:
    """Geweke's z and its p-value for each lane: the first tenth's mean against the last half's."""
    early, late = (-(-(len(draws) - 1) // parts) + 1 for parts in (10, 2))
    (start, _, of_start), (end, _, of_end) = spectrum(draws[:early]), spectrum(draws[-late:])
    with np.errstate(all="ignore"):
        z = (start - end) / np.sqrt(of_start / early + of_end / late)
    return z, normal_tails_of(z)


class Pooled(NamedTuple):
    mcse: float
    ess_bulk: float
    ess_tail: float
    rhat: float
    hdi_lower: float
    hdi_upper: float


def pooled(draws: Floats, statistic: str) -> Pooled:
    """Diagnostics of all chains together. The Monte Carlo error is that of `statistic`.

    `statistic` is "mean" or "median".
    """
    from arviz_stats.base import array_stats  # it takes a second to load

    low, high = array_stats.hdi(draws.ravel(), 0.95)
    scale = np.subtract(*np.quantile(draws, [0.75, 0.25])) or np.ptp(draws)
    if not scale or draws.shape[1] < 8:
        return Pooled(math.nan, math.nan, math.nan, math.nan, low, high)
    # ArviZ treats a spread under 10⁻¹⁵ as zero, and gives no R-hat for a single chain.
    unit, half = draws / scale, draws.shape[1] // 2
    chains = unit if len(unit) > 1 else unit[0, : 2 * half].reshape(2, half)
    mcse = float(array_stats.mcse(unit, method=statistic))
    bulk = float(array_stats.ess(unit, method="bulk"))
    tail = float(array_stats.ess(unit, method="tail", prob=(0.05, 0.95)))
    return Pooled(mcse * scale, bulk, tail, float(array_stats.rhat(chains)), low, high)


def longest_stay(draws: Floats) -> int:
    """The most draws in a row for which some chain kept one value."""
    moves = np.ones((len(draws), draws.shape[1] + 1), bool)
    moves[:, 1:-1] = draws[:, 1:] != draws[:, :-1]
    return int(np.diff(np.flatnonzero(moves)).max())


def _by_lanes(function: Callable[[Floats], Any], draws: Floats) -> Floats:
    """Apply a kernel to each chain. Returns (its results, chains)."""
    lanes = np.resize(draws, (-(-len(draws) // lane_count()), lane_count(), draws.shape[1]))
    return np.hstack([function(np.ascontiguousarray(group.T)) for group in lanes])[:, : len(draws)]


def _is_first_order(marks: Any) -> bool:
    """Whether BIC prefers a first-order Markov chain for these 0s and 1s to a second-order one."""
    codes = 4 * marks[:-2] + 2 * marks[1:-1] + marks[2:]
    triples = np.bincount(codes, minlength=8).reshape(2, 2, 2)
    expected = triples.sum(2)[:, :, None] * triples.sum(0) / triples.sum((0, 2))[:, None]
    seen = triples > 0
    g2 = 2 * (triples[seen] * np.log(triples[seen] / expected[seen])).sum()
    return bool(g2 < 2 * math.log(len(marks) - 2))


def _raftery_lewis(chain: Floats) -> tuple[float, float, float]:
    """The burn-in and the total draws needed for the 2.5% point, and the dependence factor."""
    from scipy import special

    z = special.ndtri((1 + _CONFIDENCE) / 2)
    independent = math.ceil(_QUANTILE * (1 - _QUANTILE) * (z / _ACCURACY) ** 2)
    if len(chain) < independent:
        return math.nan, math.nan, math.nan
    below = (chain <= np.quantile(chain, _QUANTILE)).astype(int)
    thin = next((k for k in range(1, len(chain) // 4) if _is_first_order(below[::k])), 1)
    marks = below[::thin]
    pairs = np.bincount(2 * marks[:-1] + marks[1:], minlength=4)
    enter, leave = pairs[1] / pairs[:2].sum(), pairs[2] / pairs[2:].sum()
    either = enter + leave
    burn_in = np.ceil(np.log(_SETTLED * either / max(enter, leave)) / np.log(abs(1 - either)))
    kept = np.ceil((2 - either) * enter * leave / either**3 * (z / _ACCURACY) ** 2)
    return burn_in * thin, (burn_in + kept) * thin, (burn_in + kept) * thin / independent


def cramer_von_mises_tail(statistic: Floats) -> Floats:
    """The p-value of the Cramér-von Mises statistic, by Anderson and Darling's (1952) series.

    The statistic is capped at 4, where the p-value is under 10⁻⁹.
    """
    from scipy import special

    k, q = np.arange(16)[:, None], np.minimum(statistic, 4)
    u = (4 * k + 1) ** 2 / (16 * q)
    weights = special.poch(k + 1, -0.5) * np.sqrt((4 * k + 1) / q) / math.pi**1.5
    return np.clip(1 - (weights * np.exp(-2 * u) * special.kve(0.25, u)).sum(axis=0), 0, 1)


def _heidelberger_welch(draws: Floats) -> dict[str, Floats]:
    """Drop tenths from the front of each chain, up to four, until the rest looks stationary."""
    n = draws.shape[1]
    _, _, long_run = _by_lanes(spectrum, draws[:, -(-n // 2) - 1 :])
    start, p_value, halfwidth, mean = np.full((4, len(draws)), np.nan)
    for first in (-(-tenths * n // 10) for tenths in range(5)):
        if not (waiting := np.isnan(start)).any():
            break
        rest = draws[waiting, first:]
        means, _, own = _by_lanes(spectrum, rest)
        bridge = np.cumsum(rest - means[:, None], axis=1) / (n - first)
        p_value[waiting] = cramer_von_mises_tail((bridge * bridge).sum(axis=1) / long_run[waiting])
        passed = (p_value[waiting] > _LEVEL) & (long_run[waiting] > 0)
        start[waiting] = np.where(passed, first, np.nan)
        halfwidth[waiting] = np.where(passed, 1.96 * np.sqrt(own / (n - first)), np.nan)
        mean[waiting] = means
    return {
        "heidelberger_stationary": ~np.isnan(start),
        "heidelberger_start": start,
        "heidelberger_p_value": p_value,
        "heidelberger_halfwidth": halfwidth,
        "heidelberger_precise": halfwidth <= _RELATIVE_ERROR * abs(mean),
    }


def by_chain(draws: Floats) -> dict[str, Floats] | None:
    """The single-chain diagnostics, with a row for each chain, or None if chains are too short."""
    if draws.shape[1] < _FEWEST:
        return None
    z, p_value = _by_lanes(geweke, draws)
    burn_in, total, dependence = np.transpose([_raftery_lewis(chain) for chain in draws])
    raftery = {"raftery_burn_in": burn_in, "raftery_draws": total, "raftery_dependence": dependence}
    return {"geweke_z": z, "geweke_p_value": p_value} | raftery | _heidelberger_welch(draws)
