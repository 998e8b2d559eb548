"""Draw the path in long blocks, given a normal mixture for ξₜ = log yₜ² − hₜ.

This is the ten-component auxiliary mixture sampler of Omori, Chib, Shephard and Nakajima (2007).
Given its component j, each date is linear and normal,

    log yₜ² = hₜ + ξₜ,    ξₜ ~ N(MEAN[j], VARIANCE[j]),

and a block is drawn at once (see `transport`). That draw is only a proposal. It is accepted with
the ratio of the weights, exact density over mixture density, so the chain has none of the mixture's
error. The log weight of a whole path would spread as √n, which is why there are blocks.

With a pull c from other series, the proposal takes z² + cz/2 for z² at the linearisation point, and
tilts the density by a term linear in hₜ. It then has the exact slope and curvature at that point.
"""

import math

import numpy as np

from volsim.models.sv import transport
from volsim.models.sv.model import (
    SvSeries,
    Theta,
    Transition,
    innovation,
    is_seen,
    standardised,
    transition_of,
)
from volsim.models.sv.transport import PredictedState, Site
from volsim.numerics import elementary, kernel, routine
from volsim.numerics.arrays import Vector, local
from volsim.numerics.elementary import empty_product, log_of_ordinary, log_of_product, times
from volsim.numerics.lanes import Lanes, fma, lanes, maximum, where
from volsim.numerics.streams import Stream, fill_normal, log_uniform, uniform

# Table 1 of Omori, Chib, Shephard and Nakajima (2007).
# fmt: off
PROBABILITY = (.00609, .04775, .13057, .20674, .22715, .18842, .12047, .05591, .01575, .00115)
MEAN = (1.92677, 1.34744, .73504, .02266, -.85173, -1.97278, -3.46788, -5.55246, -8.68384, -14.65)
VARIANCE = (.11265, .17788, .26768, .40611, .62699, .98583, 1.57469, 2.54498, 4.16591, 7.33342)
# fmt: on
_COMPONENTS = len(MEAN)
_MEAN, _PRECISION = np.array(MEAN), 1 / np.array(VARIANCE)
# Rounded, since the last bits of log and exp depend on the processor.
_LOG2_HEIGHT = np.round(np.log2(np.array(PROBABILITY) * np.sqrt(_PRECISION)), 6)
_SIZE = np.round(np.exp(_MEAN / 2 + 1 / (8 * _PRECISION)), 6)  # E|z| within the component

_BLOCK = 100
_ROOM = _BLOCK + 1  # for a block and the value after it
_GOLDEN = (math.sqrt(5) - 1) / 2  # moves the blocks' edges evenly from sweep to sweep
_SMALLEST_SQUARE = 1e-5  # the least z² at the linearisation point: the mixture's tail is thin
_SMALLEST_PULLED = 1e-2  # with a pull many dates are at this floor, and a tilt makes up for it
_PULLED_BLOCKS = (_BLOCK, 30, 8)  # in turn, since with high correlations a long one can stick


@kernel
def _cumulate(
    leverage: bool, transition: Transition, y: Lanes, xi: Lanes, step: Lanes, totals: Vector
) -> Lanes:
    """The running total over components of the density of ξₜ and hₜ₊₁. Returns the last.

    `step` is hₜ₊₁ less its mean without leverage.
    """
    total, scale = lanes(0.0), -0.5 * elementary.LOG2_E / transition.variance
    leverage_shift = where(y < 0, -transition.sigma_rho, transition.sigma_rho)
    for j in range(_COMPONENTS):
        d = xi - _MEAN[j]
        exponent = fma(d * (-0.5 * elementary.LOG2_E * _PRECISION[j]), d, _LOG2_HEIGHT[j])
        if leverage:
            gap = fma(leverage_shift, fma(d, -0.5 * _SIZE[j], -_SIZE[j]), step)
            exponent = fma(scale * gap, gap, exponent)
        total += elementary.rough_exp2(maximum(exponent, -1000.0))
        totals[j] = total
    return total


@kernel
def _draw_site(y: Lanes, log_y2: Lanes, tilt: Lanes, totals: Vector, stream: Stream) -> Site:
    point = uniform(stream) * totals[_COMPONENTS - 1]
    mean, precision, size = lanes(_MEAN[0]), lanes(_PRECISION[0]), lanes(_SIZE[0])
    for j in range(1, _COMPONENTS):
        beyond = totals[j - 1] < point
        mean, size = where(beyond, _MEAN[j], mean), where(beyond, _SIZE[j], size)
        precision = where(beyond, _PRECISION[j], precision)
    return Site(is_seen(y), log_y2 - mean, tilt, precision, where(y < 0, -size, size))


@kernel
def _exact(leverage: bool, transition: Transition, y: Lanes, h: Lanes, after: Lanes) -> Lanes:
    """The exact log density of yₜ and hₜ₊₁ given hₜ, which the mixture in `_cumulate` approximates.

    Terms that cancel in the acceptance ratio are left out.
    """
    z = standardised(y, h)
    twice = fma(z, z, h)
    if leverage:
        gap = innovation(transition, h, z, after)
        twice = fma(gap * (1 / transition.variance), gap, twice)
    return where(is_seen(y), -0.5 * twice, 0.0)


@kernel
def _pulled(y: Lanes, h: Lanes, pull: Lanes, tilt: Lanes) -> Lanes:
    """What a pull adds to the exact log density, less what the tilt adds to the proposal's."""
    return where(is_seen(y), -fma(pull, standardised(y, h), tilt * h), 0.0)


@kernel
def _prediction_after(transition: Transition, y: Lanes, h: Lanes) -> PredictedState:
    """The predicted state for hₜ₊₁, given hₜ and yₜ."""
    precision = 1 / where(is_seen(y), transition.variance, transition.sigma2)
    expected = innovation(transition, h, standardised(y, h), 0.0)
    return PredictedState(precision, -precision * expected)


@routine
def update_path(series: SvSeries, theta: Theta, sweep: int, pull: Vector | None) -> Lanes:
    """Redraw each block given the value on either side. Returns the share that was accepted."""
    model, y, h, linearisation, scale, _, _, stream = series
    log_y2, tilt, noise, proposal = local(_ROOM), local(_ROOM), local(_ROOM), local(_ROOM)
    n, transition, totals = y.rows, transition_of(theta), local(_COMPONENTS)
    gains, moved, tried = local(_ROOM, 3), lanes(0.0), 0
    size = _BLOCK if pull is None else _PULLED_BLOCKS[sweep % len(_PULLED_BLOCKS)]
    for edge in range(-1 - int(sweep * _GOLDEN % 1 * size), n, size):
        first, stop = max(edge + 1, 0), min(edge + size, n + 1)
        if first >= stop:
            continue
        predicted = transport.first_prediction(theta, model.stationary)
        if first:
            predicted = _prediction_after(transition, y[first - 1], h[first - 1])
        count, returns = stop - first, min(stop, n) - first

        exact, mixture = lanes(0.0), empty_product()
        for i in range(returns):
            t = first + i
            z = y[t] * scale[t]
            square = maximum(z * z, _SMALLEST_SQUARE)
            if pull is not None:
                square = maximum(z * fma(0.5, pull[t], z), _SMALLEST_PULLED)
                tilt[i] = 0.5 * (z * (z + pull[t]) - square)
            log_y2[i] = linearisation[t] + log_of_ordinary(square)
        for i in range(returns):
            t = first + i
            step = innovation(transition, h[t], 0.0, h[t + 1])
            total = _cumulate(model.leverage, transition, y[t], log_y2[i] - h[t], step, totals)
            mixture = times(mixture, where(is_seen(y[t]), total, 1.0))
            exact += _exact(model.leverage, transition, y[t], h[t], h[t + 1])
            slope = lanes(0.0)
            if pull is not None:
                exact, slope = exact + _pulled(y[t], h[t], pull[t], tilt[i]), tilt[i]
            site = _draw_site(y[t], log_y2[i], slope, totals, stream)
            predicted = transport.filter_step(predicted, site, transition, gains, i)
        here = exact - log_of_product(mixture)

        if stop > n:
            transport.close(predicted, gains, returns)
        proposal[count] = h[min(stop, n)]
        fill_normal(stream, noise, count)
        transport.sample_backwards(gains, noise, count, proposal[count], proposal)

        exact, mixture = lanes(0.0), empty_product()
        for i in range(returns):
            t, new, after = first + i, proposal[i], proposal[i + 1]
            step = innovation(transition, new, 0.0, after)
            total = _cumulate(model.leverage, transition, y[t], log_y2[i] - new, step, totals)
            mixture = times(mixture, where(is_seen(y[t]), total, 1.0))
            exact += _exact(model.leverage, transition, y[t], new, after)
            if pull is not None:
                exact += _pulled(y[t], new, pull[t], tilt[i])
        accepted = log_uniform(stream) < exact - log_of_product(mixture) - here
        for i in range(count):
            h[first + i] = where(accepted, proposal[i], h[first + i])
        moved, tried = moved + where(accepted, count, 0.0), tried + count
    return moved / tried
