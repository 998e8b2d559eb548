"""Running moments of a chain's log variance path, in memory that does not grow with the draws."""

from typing import NamedTuple

import numpy as np

from volsim.inference.paths import Moments
from volsim.numerics import Floats, lane_count, routine
from volsim.numerics.arrays import Vector, as_lanes, scatter
from volsim.numerics.elementary import exp
from volsim.numerics.elementwise import exp_of
from volsim.numerics.lanes import fma

_ORIGIN, _POWERS, _VOLATILITY, _VARIANCE = 0, 1, 5, 6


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


def moments_of(trace: Trace, count: int) -> Floats:
    """The `Moments` of each chain's path after `count` draws, as (chains, Moments, n)."""
    origin, *sums = trace.sums[..., : trace.draws.shape[1]].transpose(1, 2, 0)
    m1, m2, m3, m4, growth, growth2 = (total / count for total in sums)
    scale = exp_of(origin / 2)
    moments = Moments(
        origin + m1,
        np.maximum(m2 - m1 * m1, 0),
        m3 - m1 * (3 * m2 - 2 * m1 * m1),
        m4 - m1 * (4 * m3 - m1 * (6 * m2 - 3 * m1 * m1)),
        scale * (1 + growth),
        scale * np.sqrt(np.maximum(growth2 - growth * growth, 0)),
    )
    return np.stack(moments, axis=1)
