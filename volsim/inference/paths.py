"""Bands for a volatility path, from the moments of its log variance h.

Quantiles come from the Cornish-Fisher (1937) expansion. For a normal quantile z, skewness s and
excess kurtosis k, the standardised quantile is

    z + s(z² − 1)/6 + kz(z² − 3)/24 − s²z(2z² − 5)/36.
"""

from typing import NamedTuple

import numpy as np

from volsim.numerics import Floats, lane_count, routine
from volsim.numerics.arrays import Matrix, Vector, as_lanes, scatter
from volsim.numerics.elementary import exp
from volsim.numerics.elementwise import exp_of
from volsim.numerics.lanes import fma, lanes, where

_NORMAL_POINTS = {"median": 0.0, "lower": -1.959963984540054, "upper": 1.959963984540054}
_ORIGIN, _POWERS, _VOLATILITY, _VARIANCE = 0, 1, 5, 6


class Moments(NamedTuple):
    mean: Floats
    variance: Floats
    third: Floats  # central
    fourth: Floats
    volatility: Floats  # the mean of exp(h/2)
    volatility_sd: Floats


def normal_moments(mean: Floats, variance: Floats) -> Floats:
    """The `Moments` of a normal log variance h, as (Moments, n)."""
    volatility = exp_of(mean / 2 + variance / 8)
    sd = volatility * np.sqrt(exp_of(variance / 4) - 1)
    return np.stack(Moments(mean, variance, 0 * mean, 3 * variance * variance, volatility, sd))


def moments_of_draws(x: Floats, is_log_variance: bool = True) -> Floats:
    """The `Moments` of (draws, n), as (Moments, n). Only a log variance has a volatility."""
    d, sd = x - x.mean(axis=0), exp_of(x / 2) if is_log_variance else np.ones_like(x)
    central = (each.mean(axis=0) for each in (d * d, d * d * d, (d * d) * (d * d)))
    return np.stack([x.mean(axis=0), *central, sd.mean(axis=0), sd.std(axis=0)])


def pooled(chains: Floats) -> Moments:
    """The moments of all chains' draws together, from (chains, Moments, n) for equal lengths."""
    each = Moments(*chains.transpose(1, 0, 2))
    mean, volatility = each.mean.mean(axis=0), each.volatility.mean(axis=0)
    d = each.mean - mean
    apart = each.volatility / volatility - 1
    sd = each.volatility_sd / volatility
    variance = (each.variance + d * d).mean(axis=0)
    third = (each.third + d * (3 * each.variance + d * d)).mean(axis=0)
    fourth = (each.fourth + d * (4 * each.third + d * (6 * each.variance + d * d))).mean(axis=0)
    spread = np.sqrt((sd * sd + apart * apart).mean(axis=0))
    return Moments(mean, variance, third, fourth, volatility, volatility * spread)


def disagreement(chains: Floats) -> float:
    """The largest, over t, of Gelman and Rubin's ratio for hₜ. It is 1 where the chains agree."""
    within = chains[:, 1].mean(axis=0)
    between = (chains[:, 0] - chains[0, 0]).var(axis=0, ddof=1) if len(chains) > 1 else 0
    with np.errstate(all="ignore"):
        return float(np.where(between > 0, np.sqrt(1 + between / within), 1).max())


def _quantiles(h: Moments) -> dict[str, Floats]:
    """Cornish-Fisher quantiles, with skewness and kurtosis clipped so that they stay in order."""
    sd, found = np.sqrt(h.variance), {}
    with np.errstate(all="ignore"):
        skew = np.clip(np.nan_to_num(h.third / (sd * h.variance)), -2, 2)
        excess = np.clip(np.nan_to_num(h.fourth / (h.variance * h.variance) - 3), -2, 6)
    for name, z in _NORMAL_POINTS.items():
        shape = skew * (z * z - 1) / 6 + excess * z * (z * z - 3) / 24
        shape -= skew * skew * z * (2 * z * z - 5) / 36
        found[name] = h.mean + sd * (z + shape)
    return found


def bands(h: Moments) -> dict[str, Floats]:
    """The mean, sd, median and 95% interval of exp(h/2)."""
    quantiles = {name: exp_of(value / 2) for name, value in _quantiles(h).items()}
    return {"estimate": h.volatility, "se": h.volatility_sd} | quantiles


def squared_bands(volatility: dict[str, Floats]) -> dict[str, Floats]:
    """Bands for the variance exp(h), from the volatility's `bands`. The sd assumes lognormality."""
    squares = {name: value * value for name, value in volatility.items()}
    mean, spread = squares["estimate"] + squares["se"], squares["se"] / squares["estimate"]
    sd = mean * np.sqrt(spread * (2 + spread) * (2 + spread * (2 + spread)))
    return squares | {"estimate": mean, "se": sd}


def plain_bands(x: Moments) -> dict[str, Floats]:
    """The mean, sd, median and 95% interval of the traced quantity itself, with no transform."""
    return {"estimate": x.mean, "se": np.sqrt(x.variance)} | _quantiles(x)


class Trace(NamedTuple):
    sums: Floats  # (n, 7, lanes): the first draw, then sums over d = h − that draw
    draws: Floats  # (draws, chains, n), or empty


def new_trace(n: int, chains: int, kept_draws: int) -> Trace:
    """An empty trace for n dates. With n = 0 nothing is recorded."""
    return Trace(np.zeros((n, _VARIANCE + 1, lane_count())), np.empty((kept_draws, chains, n)))


@routine
def trace_path(trace: Trace, h: Vector, slot: int) -> None:
    sums = as_lanes(trace.sums)
    for t in range(sums.rows):
        if slot == 0:
            sums[t, _ORIGIN] = h[t]
        d = h[t] - sums[t, _ORIGIN]
        square, growth = d * d, exp(0.5 * d) - 1
        for power, value in enumerate((d, square, square * d, square * square)):
            sums[t, _POWERS + power] += value
        sums[t, _VOLATILITY] += growth
        sums[t, _VARIANCE] = fma(growth, growth, sums[t, _VARIANCE])
    if slot < len(trace.draws):
        scatter(h, 0, trace.draws[slot])


@routine
def add_weighted(trace: Trace, t: int, h: Matrix, row: int, weights: Vector) -> None:
    """Trace one date from a row of particles, whose weights add up to those of one draw."""
    sums, origin = as_lanes(trace.sums), lanes(0.0)
    for i in range(weights.rows):
        origin = where(weights[i] > 1e-12, h[row, i], origin)
    first = second = third = fourth = growths = squares = lanes(0.0)
    for i in range(weights.rows):
        w = weights[i]
        d = where(w > 1e-100, h[row, i] - origin, 0.0)
        square, growth = d * d, exp(0.5 * d) - 1
        first, second = fma(w, d, first), fma(w, square, second)
        third, fourth = fma(w, square * d, third), fma(w, square * square, fourth)
        growths, squares = fma(w, growth, growths), fma(w, growth * growth, squares)
    for place, value in enumerate((origin, first, second, third, fourth, growths, squares)):
        sums[t, place] = value


def moments_of(trace: Trace, count: int) -> Floats:
    """The `Moments` of each chain's path after `count` draws, as (chains, Moments, n)."""
    origin, *sums = trace.sums[..., : trace.draws.shape[1]].transpose(1, 2, 0)
    m1, m2, m3, m4, growth, growth2 = (total / count for total in sums)
    scale = exp_of(origin / 2)
    variance = np.maximum(m2 - m1 * m1, 0)
    third = m3 - m1 * (3 * m2 - 2 * m1 * m1)
    fourth = m4 - m1 * (4 * m3 - m1 * (6 * m2 - 3 * m1 * m1))
    spread = np.sqrt(np.maximum(growth2 - growth * growth, 0))
    moments = Moments(origin + m1, variance, third, fourth, scale * (1 + growth), scale * spread)
    return np.stack(moments, axis=1)
