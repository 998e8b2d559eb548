"""The *guide*: a normal approximation q to the posterior of the path of x, and its weight.

Under q, each xₜ is normal given the past, its own return, and a quadratic summary of what later
dates say of it. That summary comes from the approximate filter in `model`, and takes in the
first-order effect of xₜ on all later variances. For that conditional mean mₜ and variance vₜ,

    xₜ = mₜ + √vₜ zₜ,    w = p(r, x, θ)/q(x | r, θ),    p(z, θ | r) ∝ w N(z; 0, I).

The noise z is nearly standard normal under the posterior, at any θ. With z held fixed, θ moves
almost as if x had been integrated out. This is a non-centred parameterisation, standardised by the
approximate posterior and not by the prior.

The likelihood comes from a fully adapted particle filter (Pitt and Shephard 1999). Given a
particle's past, at any date after the first,

    rₜ ~ N((δ + σφxₜ₋₁)hₜ, hₜ + σ²hₜ²),

and xₜ given rₜ is normal too. So particles are weighted before they move, and move by the exact
conditional. They are resampled when their effective number falls below 80%. The particles are split
among 16 independent filters, whose spread gives the Monte Carlo error.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from volsim.models.tv_gqarch_m import model
from volsim.models.tv_gqarch_m.model import TvTheta
from volsim.numerics import Floats, entry, kernel, lane_count, portable, routine, special
from volsim.numerics.arrays import Vector, cells, empty, fill, flat, gather, scatter
from volsim.numerics.elementary import empty_product, exp, is_finite, log_of_product, times
from volsim.numerics.elementwise import exp_of
from volsim.numerics.lanes import Lanes, fma, lanes, maximum, packed, sqrt, where
from volsim.numerics.portable import LOG_2PI
from volsim.numerics.recursions.program import Code, Machine, evaluate, result
from volsim.numerics.streams import States, Stream, fill_normal, offspring, open_stream, uniform

mean_variance, next_variance = kernel(model.mean_variance), kernel(model.next_variance)
_FILTERS = 16


class LatentPath(NamedTuple):
    x: Vector
    h: Vector  # one value longer than x


class GuideState(NamedTuple):
    before: Lanes  # xₜ₋₁
    h: Lanes


class Guide(NamedTuple):
    describer: Machine  # runs `model.describer`, and holds the returns as its data
    steps: Vector  # three values a date: the filter's outputs, then `aim`'s precision and pull


@routine
def new_guide(describer: Code, returns: Floats) -> Guide:
    machine = Machine(describer, empty(describer.work), empty(returns.shape[1]))
    gather(returns, 0, machine.data)
    return Guide(machine, empty(3 * machine.data.rows))


@routine
def parameters(guide: Guide) -> TvTheta[Lanes]:
    m = guide.describer
    return TvTheta(
        result(m, 0), result(m, 1), result(m, 2), result(m, 3), result(m, 4), result(m, 5),
        result(m, 6),
    )  # fmt: skip


@kernel
def prior_precision(p: TvTheta[Lanes], t: int) -> Lanes:
    """The prior precision of xₜ − φxₜ₋₁: 1, or the stationary 1 − φ² at the first date."""
    return lanes(1.0) if t else 1 - p.phi * p.phi


@kernel
def error_at(p: TvTheta[Lanes], r: Lanes, x: Lanes, h: Lanes) -> Lanes:
    return fma(-fma(p.sigma_u, x, p.delta), h, r)


@kernel
def given_return(
    p: TvTheta[Lanes], t: int, now: GuideState, r: Lanes, later: tuple[Lanes, Lanes]
) -> tuple[Lanes, Lanes]:
    """The mean and variance of xₜ given the past, rₜ and the summary of later dates.

    `later` is (precision, pull), for a likelihood factor of exp(pull xₜ − precision xₜ²/2).
    """
    precision, pull = later
    variance = 1 / fma(p.sigma_u * p.sigma_u, now.h, prior_precision(p, t) + precision)
    weighted = fma(p.sigma_u, fma(-p.delta, now.h, r), fma(p.phi, now.before, pull))
    return variance * weighted, variance


@routine
def aim(guide: Guide, point: Vector) -> None:
    """Build the approximation at these parameters, by a forward filter and a backward pass."""
    evaluate(guide.describer, point, guide.steps)
    p, r, steps = parameters(guide), guide.describer.data, guide.steps
    precision, pull, slope = lanes(0.0), lanes(0.0), lanes(0.0)  # slope: of the log density in hₜ₊₁
    for t in range(r.rows - 1, -1, -1):
        h, x, uncertainty = steps[3 * t], steps[3 * t + 1], steps[3 * t + 2]
        price, error, reach = fma(p.sigma_u, x, p.delta), error_at(p, r[t], x, h), p.sigma_u * h
        news, feedback = error - p.gamma, 2 * p.alpha * slope
        bend = maximum(-feedback * reach * reach, -precision)
        precision, pull = precision + bend, pull + bend * x - feedback * reach * news
        steps[3 * t], steps[3 * t + 1] = precision, pull
        mean, variance = given_return(p, t, GuideState(lanes(0.0), h), r[t], (precision, pull))
        precision, pull = p.phi * p.phi * maximum(1 - variance, 0.0), p.phi * mean
        inverse, square = 1 / h, fma(reach * reach, uncertainty, error * error)
        direct = inverse * (0.5 * fma(square, inverse, -1.0) + price * error)
        slope = direct + p.beta * slope - feedback * news * price


@kernel
def _conditional(guide: Guide, p: TvTheta[Lanes], t: int, now: GuideState) -> tuple[Lanes, Lanes]:
    later = guide.steps[3 * t], guide.steps[3 * t + 1]
    return given_return(p, t, now, guide.describer.data[t], later)


@routine
def filter_dates(
    guide: Guide, z: Vector, start: int, stop: int, now: GuideState
) -> tuple[Lanes, GuideState]:
    """Filter the dates from `start` to `stop`. Returns their log weight and the next state."""
    p, r, squares, sizes = parameters(guide), guide.describer.data, lanes(0.0), empty_product()
    for t in range(start, stop):
        mean, variance = _conditional(guide, p, t, now)
        x = fma(sqrt(variance), z[t], mean)
        error, shock, inverse = error_at(p, r[t], x, now.h), fma(-p.phi, now.before, x), 1 / now.h
        squares += error * error * inverse + (prior_precision(p, t) * shock * shock - z[t] * z[t])
        sizes, now = times(sizes, variance * inverse), GuideState(x, next_variance(p, now.h, error))
    value = 0.5 * (log_of_product(sizes) - squares)
    return where(is_finite(value), value, -inf), now


@routine
def first_state(guide: Guide) -> GuideState:
    return GuideState(lanes(0.0), mean_variance(parameters(guide)))


@routine
def log_weight(guide: Guide, z: Vector) -> Lanes:
    """log p(r, x, parameters) less the guide's log density, at the x that this noise gives."""
    constant = 0.5 * (special.log(prior_precision(parameters(guide), 0)) - z.rows * LOG_2PI)
    filtered = filter_dates(guide, z, 0, z.rows, first_state(guide))
    value = constant + result(guide.describer, 7) + filtered[0]
    return where(is_finite(value), value, -inf)


@routine
def to_path(guide: Guide, z: Vector, path: LatentPath) -> None:
    p, r, now = parameters(guide), guide.describer.data, first_state(guide)
    path.h[0] = now.h
    for t in range(r.rows):
        mean, variance = _conditional(guide, p, t, now)
        x = fma(sqrt(variance), z[t], mean)
        now = GuideState(x, next_variance(p, now.h, error_at(p, r[t], x, now.h)))
        path.x[t], path.h[t + 1] = now


@kernel
def state_at(path: LatentPath, t: int) -> GuideState:
    return GuideState(path.x[t - 1] if t else lanes(0.0), path.h[t])


@routine
def to_noise(guide: Guide, path: LatentPath, z: Vector) -> None:
    p = parameters(guide)
    for t in range(z.rows):
        mean, variance = _conditional(guide, p, t, state_at(path, t))
        z[t] = (path.x[t] - mean) / sqrt(variance)


class _Cloud(NamedTuple):
    x: Vector  # each particle's xₜ₋₁
    h: Vector
    weight: Vector
    spare: Vector


@routine
def _weigh(p: TvTheta[Lanes], r: Lanes, variance: Lanes, cloud: _Cloud) -> tuple[Lanes, Lanes]:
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
def _move(p: TvTheta[Lanes], t: int, r: Lanes, cloud: _Cloud, stream: Stream) -> None:
    x, h, _, z = cloud
    fill_normal(stream, z, z.rows)
    for i in range(x.rows):
        mean, variance = given_return(p, t, GuideState(x[i], h[i]), r, (0.0, 0.0))
        x[i] = fma(sqrt(variance), z[i], mean)
        h[i] = next_variance(p, h[i], error_at(p, r, x[i], h[i]))


@entry
def _filter(theta: Floats, returns: Floats, count: int, states: States, out: Floats) -> None:
    given, r, found = empty(theta.shape[1]), empty(returns.shape[1]), empty(out.shape[1])
    cloud, offset = _Cloud(empty(count), empty(count), empty(count), empty(count)), empty(1)
    gather(theta, 0, given)
    gather(returns, 0, r)
    p = TvTheta(given[0], given[1], given[2], given[3], given[4], given[5], given[6])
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


def log_likelihood(particles: int, theta: Floats, r: Floats, scale: float, state: States) -> Floats:
    """The log likelihood of one series in the user's units, and its Monte Carlo error.

    `theta` and `r` are for data of unit scale.
    """
    logs, states = np.empty((_FILTERS, 1)), offspring(state, "particles", count=_FILTERS).states()
    _filter(flat(theta[None]), flat(r[None]), -(-particles // _FILTERS), states, logs)
    ratios = exp_of(logs[:, 0] - logs.max())
    error = ratios.std(ddof=1) / np.sqrt(_FILTERS) / ratios.mean()
    value = logs.max() + portable.log(ratios.mean(keepdims=True))[0]
    return np.array([value - len(r) * portable.log(np.array([scale]))[0], error])
