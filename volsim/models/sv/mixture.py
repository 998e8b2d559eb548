"""Draw the path in long blocks, given a normal mixture for ξₜ = log yₜ² − hₜ.

Given a component for each t, the model is linear and normal (Omori, Chib, Shephard and Nakajima
2007), and a block is drawn at once. That draw is only a proposal. It is accepted with the ratio of
the weights, exact density over mixture density, so the chain has none of the mixture's error.
The weights of a whole path would spread as √n, which is why there are blocks.
"""

import math
from typing import NamedTuple

import numpy as np

from volsim.models.sv.kalman import Belief, Site, close, filter_step, first_belief, unwind
from volsim.models.sv.model import (
    Dynamics,
    Model,
    Theta,
    dynamics_of,
    is_seen,
    standardised,
    surprise,
)
from volsim.models.sv.transport import Anchor
from volsim.numerics.arrays import Matrix, Vector, empty, local
from volsim.numerics.elementary import (
    LOG2_E,
    empty_product,
    log_of_ordinary,
    log_of_product,
    rough_exp2,
    times,
)
from volsim.numerics.jit import kernel, routine
from volsim.numerics.lanes import Lanes, fma, lanes, maximum, where
from volsim.numerics.variates import Stream, fill_normal, log_uniform, uniform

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
_GOLDEN = (math.sqrt(5) - 1) / 2  # moves the blocks' edges evenly from sweep to sweep
_SMALLEST_SQUARE = 1e-5  # of z at the anchor. Below it the mixture's tail is too thin to be useful


class Room(NamedTuple):
    """Working memory for one block."""

    log_y2: Vector
    chain: Matrix
    noise: Vector
    proposal: Vector


@routine
def room_for_a_block() -> Room:
    return Room(empty(_BLOCK + 1), empty(_BLOCK + 1, 3), empty(_BLOCK + 1), empty(_BLOCK + 1))


@kernel
def _cumulate(
    leverage: bool, dynamics: Dynamics, y: Lanes, xi: Lanes, step: Lanes, totals: Vector
) -> Lanes:
    """The running total over components of the density of ξₜ and hₜ₊₁. Returns the last.

    `step` is hₜ₊₁ less its mean without leverage.
    """
    total, scale = lanes(0.0), -0.5 * LOG2_E / dynamics.variance
    push = where(y < 0, -dynamics.sigma_rho, dynamics.sigma_rho)
    for j in range(_COMPONENTS):
        d = xi - _MEAN[j]
        exponent = fma(d * (-0.5 * LOG2_E * _PRECISION[j]), d, _LOG2_HEIGHT[j])
        if leverage:
            gap = fma(push, fma(d, -0.5 * _SIZE[j], -_SIZE[j]), step)
            exponent = fma(scale * gap, gap, exponent)
        total += rough_exp2(maximum(exponent, -1000.0))
        totals[j] = total
    return total


@kernel
def _draw_site(y: Lanes, log_y2: Lanes, totals: Vector, stream: Stream) -> Site:
    point = uniform(stream) * totals[_COMPONENTS - 1]
    mean, precision, size = lanes(_MEAN[0]), lanes(_PRECISION[0]), lanes(_SIZE[0])
    for j in range(1, _COMPONENTS):
        beyond = totals[j - 1] < point
        mean, size = where(beyond, _MEAN[j], mean), where(beyond, _SIZE[j], size)
        precision = where(beyond, _PRECISION[j], precision)
    return Site(is_seen(y), log_y2 - mean, lanes(0.0), precision, where(y < 0, -size, size))


@kernel
def _exact(leverage: bool, dynamics: Dynamics, y: Lanes, h: Lanes, after: Lanes) -> Lanes:
    """The log of what `_cumulate` approximates."""
    z = standardised(y, h)
    twice = fma(z, z, h)
    if leverage:
        gap = surprise(dynamics, h, z, after)
        twice = fma(gap * (1 / dynamics.variance), gap, twice)
    return where(is_seen(y), -0.5 * twice, 0.0)


@kernel
def _belief_after(dynamics: Dynamics, y: Lanes, h: Lanes) -> Belief:
    precision = 1 / where(is_seen(y), dynamics.variance, dynamics.sigma2)
    return Belief(precision, -precision * surprise(dynamics, h, standardised(y, h), 0.0))


@routine
def update_path(
    model: Model,
    theta: Theta,
    data: tuple[Vector, Vector, Anchor],
    sweep: int,
    room: Room,
    stream: Stream,
) -> Lanes:
    """Redraw each block given the value on either side. Returns the share that was accepted."""
    (y, h, anchor), (log_y2, chain, noise, proposal) = data, room
    n, dynamics, totals = y.rows, dynamics_of(theta), local(_COMPONENTS)
    moved, tried = lanes(0.0), 0
    for edge in range(-1 - int(sweep * _GOLDEN % 1 * _BLOCK), n, _BLOCK):
        first, stop = max(edge + 1, 0), min(edge + _BLOCK, n + 1)
        if first >= stop:
            continue
        belief = first_belief(theta, model.stationary)
        if first:
            belief = _belief_after(dynamics, y[first - 1], h[first - 1])
        count, returns = stop - first, min(stop, n) - first

        exact, mixture = lanes(0.0), empty_product()
        for i in range(returns):
            t = first + i
            z = y[t] * anchor.scale[t]
            log_y2[i] = anchor.h[t] + log_of_ordinary(maximum(z * z, _SMALLEST_SQUARE))
        for i in range(returns):
            t = first + i
            step = surprise(dynamics, h[t], 0.0, h[t + 1])
            total = _cumulate(model.leverage, dynamics, y[t], log_y2[i] - h[t], step, totals)
            mixture = times(mixture, where(is_seen(y[t]), total, 1.0))
            exact += _exact(model.leverage, dynamics, y[t], h[t], h[t + 1])
            site = _draw_site(y[t], log_y2[i], totals, stream)
            belief = filter_step(belief, site, dynamics, chain, i)
        here = exact - log_of_product(mixture)

        if stop > n:
            close(belief, chain, returns)
        proposal[count] = h[min(stop, n)]
        fill_normal(stream, noise, count)
        unwind(chain, noise, count, proposal[count], proposal)

        exact, mixture = lanes(0.0), empty_product()
        for i in range(returns):
            t, new, after = first + i, proposal[i], proposal[i + 1]
            step = surprise(dynamics, new, 0.0, after)
            total = _cumulate(model.leverage, dynamics, y[t], log_y2[i] - new, step, totals)
            mixture = times(mixture, where(is_seen(y[t]), total, 1.0))
            exact += _exact(model.leverage, dynamics, y[t], new, after)
        accepted = log_uniform(stream) < exact - log_of_product(mixture) - here
        for i in range(count):
            h[first + i] = where(accepted, proposal[i], h[first + i])
        moved, tried = moved + where(accepted, count, 0.0), tried + count
    return moved / tried
