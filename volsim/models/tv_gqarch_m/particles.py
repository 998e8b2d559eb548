"""The likelihood, by a fully adapted particle filter (Pitt and Shephard 1999).

Given a particle's past, at any date after the first,

    rₜ ~ N((δ + σφxₜ₋₁)hₜ, hₜ + σ²hₜ²),

and xₜ given rₜ is normal too. So particles are weighted before they move, and move by the exact
conditional. They are resampled when their effective number falls below 80%. The particles are split
among 16 independent filters, whose spread gives the Monte Carlo error.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from volsim.models.tv_gqarch_m.guide import (
    State,
    error_at,
    given_return,
    mean_variance,
    next_variance,
    prior_precision,
)
from volsim.models.tv_gqarch_m.model import NAMES, Theta
from volsim.numerics import Floats, entry, lane_count, portable, routine, special
from volsim.numerics.arrays import Vector, cells, empty, fill, flat, gather, scatter
from volsim.numerics.constants import LOG_2PI
from volsim.numerics.elementary import exp, is_finite
from volsim.numerics.elementwise import exp_of
from volsim.numerics.lanes import Lanes, fma, lanes, maximum, packed, sqrt, where
from volsim.numerics.streams import States, Streams
from volsim.numerics.variates import Stream, fill_normal, open_stream, uniform

_FILTERS = 16


class _Cloud(NamedTuple):
    x: Vector  # each particle's xₜ₋₁
    h: Vector
    weight: Vector
    spare: Vector


@routine
def _weigh(p: Theta[Lanes], r: Lanes, variance: Lanes, cloud: _Cloud) -> tuple[Lanes, Lanes]:
    """Reweight the particles by r. Returns its log predictive density, and Σ weight².

    The new weights sum to one.
    """
    x, h, weight, exponent = cloud
    highest, total, squares = lanes(-inf), lanes(0.0), lanes(0.0)
    for i in range(x.rows):
        innovation = error_at(p, r, p.phi * x[i], h[i])
        precision = 1 / (h[i] * fma(p.sigma_u * p.sigma_u * variance, h[i], 1.0))
        weight[i] *= sqrt(precision)
        own = -0.5 * innovation * innovation * precision
        exponent[i] = where(is_finite(own) & (weight[i] > 0), own, -inf)
        highest = maximum(highest, exponent[i])
    for i in range(x.rows):
        weight[i] = where(exponent[i] > -inf, weight[i] * exp(exponent[i] - highest), 0.0)
        total += weight[i]
    inverse = 1 / total
    for i in range(x.rows):
        weight[i] *= inverse
        squares = fma(weight[i], weight[i], squares)
    return special.log(total) + highest - 0.5 * LOG_2PI, squares


@routine
def _resample(cloud: _Cloud, lane: int, offset: float) -> None:
    """Resample the particles of one lane by systematic resampling."""
    count, weight, old = cloud.x.rows, cells(cloud.weight), cells(cloud.spare)
    for vector in (cloud.x, cloud.h):
        values, parent, covered = cells(vector), 0, weight[lane]
        for i in range(count):
            old[i] = values[i * lane_count() + lane]
        for i in range(count):
            while covered * count < i + offset and parent < count - 1:
                parent += 1
                covered += weight[parent * lane_count() + lane]
            values[i * lane_count() + lane] = old[parent]
    for i in range(count):
        weight[i * lane_count() + lane] = 1 / count


@routine
def _move(p: Theta[Lanes], t: int, r: Lanes, cloud: _Cloud, stream: Stream) -> None:
    x, h, _, z = cloud
    fill_normal(stream, z, z.rows)
    for i in range(x.rows):
        mean, variance = given_return(p, t, State(x[i], h[i]), r, (0.0, 0.0))
        x[i] = fma(sqrt(variance), z[i], mean)
        h[i] = next_variance(p, h[i], error_at(p, r, x[i], h[i]))


@entry
def _filter(theta: Floats, returns: Floats, count: int, states: States, out: Floats) -> None:
    given, r, found = empty(theta.shape[1]), empty(returns.shape[1]), empty(out.shape[1])
    cloud, offset = _Cloud(empty(count), empty(count), empty(count), empty(count)), empty(1)
    gather(theta, 0, given)
    gather(returns, 0, r)
    p = Theta(given[0], given[1], given[2], given[3], given[4], given[5], given[6])
    for first in range(0, len(out), lane_count()):
        stream, found[0] = open_stream(states, first), 0.0
        fill(cloud.x, 0.0)
        fill(cloud.h, mean_variance(p))
        fill(cloud.weight, 1 / count)
        for t in range(r.rows):
            log_density, squares = _weigh(p, r[t], 1 / prior_precision(p, t), cloud)
            found[0], offset[0] = found[0] + log_density, uniform(stream)
            for lane in range(lane_count()):
                if np.int64(packed(squares * count > 1.25)) >> lane & 1:
                    _resample(cloud, lane, cells(offset)[lane])
            _move(p, t, r[t], cloud, stream)
        scatter(found, first, out)


def log_likelihood(
    theta: Floats, r: Floats, particles: int, streams: Streams
) -> tuple[float, float]:
    """The log likelihood of one series, and its Monte Carlo error. Only `streams.key` is used."""
    assert theta.shape == (len(NAMES),)
    logs, states = np.empty((_FILTERS, 1)), Streams(streams.key, range(_FILTERS)).states()
    _filter(flat(theta[None]), flat(r[None]), -(-particles // _FILTERS), states, logs)
    ratios = exp_of(logs[:, 0] - logs.max())
    error = ratios.std(ddof=1) / np.sqrt(_FILTERS) / ratios.mean()
    return logs.max() + portable.log(ratios.mean(keepdims=True))[0], error
