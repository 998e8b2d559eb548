"""A chain's long-run variance, its effective sample size and Geweke's (1992) test, on lanes.

The estimate is that of R's coda: an autoregression by Yule-Walker, with its order chosen by AIC.
For its coefficients aⱼ and innovation variance σ², the long-run variance is σ²/(1 − Σaⱼ)².
"""

from typing import NamedTuple

import numpy as np

from volsim.numerics import Floats, entry, lane_count, routine, special
from volsim.numerics.arrays import Vector, as_lanes, empty
from volsim.numerics.lanes import Lanes, fma, lanes, sqrt, where
from volsim.numerics.tails import normal_tails


class Spectrum(NamedTuple):
    mean: Lanes
    variance: Lanes
    long_run_variance: Lanes  # 0 for a chain that does not move


@routine
def _spectrum(draws: Vector, first: int, stop: int) -> Spectrum:
    n, most, power = stop - first, 0, 1.2589254117941673
    while most < n - 2 and power <= n * (1 + 1e-9):  # 10 log₁₀ n
        most, power = most + 1, power * 1.2589254117941673
    x, r, ar, last = empty(n), empty(most + 1), empty(most + 1), empty(most + 1)
    shift = lanes(0.0)
    for t in range(n):
        shift += draws[first + t] - draws[first]
    for t in range(n):
        x[t] = draws[first + t] - draws[first] - shift / n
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
    return Spectrum(draws[first] + shift / n, r[0] / (n - 1), best)


@entry
def _whole(draws: Floats, out: Floats) -> None:
    result = as_lanes(out)
    result[0], result[1], result[2] = _spectrum(as_lanes(draws), 0, len(draws))


@entry
def _geweke(draws: Floats, early: int, late: int, out: Floats) -> None:
    x, n, result = as_lanes(draws), len(draws), as_lanes(out)
    start, end = _spectrum(x, 0, early), _spectrum(x, n - late, n)
    error = sqrt(start.long_run_variance / early + end.long_run_variance / late)
    result[0] = (start.mean - end.mean) / error
    result[1] = normal_tails(result[0])


def spectrum(draws: Floats) -> Spectrum:
    """The mean, variance and long-run variance of each lane of (draws, lanes)."""
    out = np.empty((3, lane_count()))
    _whole(draws, out)
    return Spectrum(*out)


def effective_draws(draws: Floats) -> Floats:
    _, variance, long_run = spectrum(draws)
    return np.divide(
        len(draws) * variance, long_run, out=np.zeros(lane_count()), where=long_run > 0
    )


def geweke(draws: Floats) -> tuple[Floats, Floats]:
    """Geweke's z and its p-value for each lane: the first tenth's mean against the last half's."""
    out, last = np.empty((2, lane_count())), len(draws) - 1
    _geweke(draws, -(-last // 10) + 1, -(-last // 2) + 1, out)
    return out[0], out[1]
