"""Particle Gibbs for the regimes of path-dependent MS-GARCH, a block of dates at a time.

A regime changes every later variance, so no filter is exact. An approximate one, which keeps a
single variance for each regime (after Klaassen 2002), proposes paths by backward sampling. The
current path is one of the particles, and one is drawn with the weight

    prior × exact likelihood up to a little past the block ÷ proposal probability

A Metropolis-Hastings step then accepts it on the rest of the series. Unlike the particle Gibbs of
Andrieu, Doucet and Holenstein (2010), this proposes whole blocks, and never resamples within one.
"""

from typing import NamedTuple

from volsim.models.switching import path_model
from volsim.models.switching.path_model import PathModel, Shape
from volsim.numerics import kernel, routine, special
from volsim.numerics.arrays import Matrix, Vector, empty
from volsim.numerics.elementary import empty_product, exp, log_of_product, times
from volsim.numerics.lanes import Lanes, Mask, any_lane, fma, lanes, mask, maximum, sqrt, where
from volsim.numerics.streams import Stream, log_uniform, uniform

_BLOCK = 32
_BEYOND = 16  # dates past the block that the weights take in
_FORGOTTEN = 1e-10  # a relative change in a variance that no longer matters


class RegimePath(NamedTuple):
    regimes: Vector
    h: Vector


class BlockSampler(NamedTuple):
    """What the update of a block works on. Its arrays are updated in place."""

    model: PathModel
    path: RegimePath
    stream: Stream
    pairs: Matrix  # [t − start, j · N + i]: the filter's weight for sₜ₋₁ = i and sₜ = j
    trial: RegimePath
    chosen: RegimePath


@routine
def begin(model: PathModel, regimes: Vector, stream: Stream) -> BlockSampler:
    n, pairs = regimes.rows, empty(_BLOCK + 1, model.beta.rows * model.beta.rows)
    trial, chosen = RegimePath(empty(n), empty(n)), RegimePath(empty(n), empty(n))
    return BlockSampler(model, RegimePath(regimes, empty(n)), stream, pairs, trial, chosen)


@kernel
def _variance(model: PathModel, t: int, regime: Lanes, before: Lanes) -> Lanes:
    base, beta = model.base[t, 0], model.beta[0]
    for j in range(1, model.beta.rows):
        base = where(regime == j, model.base[t, j], base)
        beta = where(regime == j, model.beta[j], beta)
    return fma(beta, before, base)


@kernel
def _density(shape: Shape, u: Lanes, h: Lanes) -> Lanes:
    """The density of u given the variance h, up to a constant, and bounded away from zero."""
    inverse = 1 / h
    return exp(maximum(-0.5 * path_model.deviance(shape, u, h, inverse), -300.0)) * sqrt(inverse)


@routine
def _filter(model: PathModel, path: RegimePath, start: int, stop: int, pairs: Matrix) -> None:
    """Run the approximate filter through the block and one date more, filling in `pairs`."""
    count, n, shape = model.beta.rows, path.h.rows, path_model.shape_of(model)
    probability, h, new_probability, new_h = empty(count), empty(count), empty(count), empty(count)
    for i in range(count):
        probability[i], h[i] = model.ergodic[i], lanes(0.0)
        if start:
            probability[i], h[i] = where(path.regimes[start - 1] == i, 1.0, 0.0), path.h[start - 1]
    for t in range(start, stop + 1):
        total = lanes(0.0)
        for j in range(count):
            weight, weighted = lanes(0.0), lanes(0.0)
            for i in range(count):
                pair = probability[i]
                if t < n:
                    own = fma(model.beta[j], h[i], model.base[t, j])
                    pair *= model.transition[i, j] * _density(shape, model.errors[t], own)
                    weighted = fma(pair, own, weighted)
                pairs[t - start, j * count + i], weight = pair, weight + pair
            new_probability[j], new_h[j], total = weight, weighted / weight, total + weight
        for j in range(count):
            probability[j], h[j] = maximum(new_probability[j] / total, 1e-30), new_h[j]


@routine
def _propose(sampler: BlockSampler, start: int, stop: int, fresh: bool) -> Lanes:
    """Draw a trial path by backward sampling if `fresh`, or else copy the current path.

    Returns the log of its prior probability over its proposal probability.
    """
    model, path, stream, pairs, trial, _ = sampler
    count, ratio = model.beta.rows, empty_product()
    weights, moves = empty(count), empty(count)
    after = path.regimes[stop] if stop < path.h.rows else lanes(0.0)
    for t in range(stop - 1, start - 1, -1):
        total = lanes(0.0)
        for i in range(count):
            weights[i], moves[i] = pairs[t + 1 - start, i], model.transition[i, 0]
            for j in range(1, count):
                pair = pairs[t + 1 - start, j * count + i]
                weights[i] = where(after == j, pair, weights[i])
                moves[i] = where(after == j, model.transition[i, j], moves[i])
            total += weights[i]
        left = total * uniform(stream) if fresh else total
        regime, weight, move = lanes(0.0), weights[0], moves[0]
        for i in range(1, count):
            left -= weights[i - 1]
            here = left > 0 if fresh else path.regimes[t] == i
            regime, weight = where(here, i, regime), where(here, weights[i], weight)
            move = where(here, moves[i], move)
        ratio = times(ratio, (move if t + 1 < path.h.rows else lanes(1.0)) * total / weight)
        trial.regimes[t] = after = regime
    entry = lanes(0.0)
    for i in range(count):
        before = where(path.regimes[start - 1] == i, 1.0, 0.0) if start else model.ergodic[i]
        move = model.transition[i, 0]
        for j in range(1, count):
            move = where(after == j, model.transition[i, j], move)
        entry = fma(before, move, entry)
    return log_of_product(times(ratio, entry))


@routine
def _gain(
    model: PathModel, path: RegimePath, other: RegimePath, start: int, own: int, stop: int
) -> tuple[Lanes, int]:
    """The log likelihood of `other` minus that of `path`, over the dates from start to stop.

    From date `own` on, `other` has the regimes of `path`, and it is filtered only until their
    variances agree. Fills in `other.h`, and also returns the end date.
    """
    nu, shape = model.shape[0], path_model.shape_of(model)
    h = path.h[start - 1] if start else lanes(0.0)
    variances, tails, losses, apart = empty_product(), empty_product(), lanes(0.0), mask(True)
    for t in range(start, stop):
        old = path.h[t]
        h = _variance(model, t, other.regimes[t] if t < own else path.regimes[t], h)
        if t >= own:
            apart &= abs(h - old) > _FORGOTTEN * old
            if not any_lane(apart):
                stop = t
                break
            h = where(apart, h, old)
        other.h[t], variances = h, times(variances, h / old)
        square = path_model.symmetric_square(shape, model.errors[t], h)
        if model.student_t:
            old_square = path_model.symmetric_square(shape, model.errors[t], old)
            tails = times(tails, fma(h, nu - 2, square) / fma(old, nu - 2, old_square))
        else:
            losses += square * (h - old) / (h * old)
    if model.student_t:
        return 0.5 * (nu * log_of_product(variances) - (nu + 1) * log_of_product(tails)), stop
    return 0.5 * (losses - log_of_product(variances)), stop


@routine
def _copy(chosen: Mask, source: Vector, target: Vector, start: int, stop: int) -> None:
    for t in range(start, stop):
        target[t] = where(chosen, source[t], target[t])


@routine
def _update_block(sampler: BlockSampler, start: int, stop: int, particles: int) -> None:
    model, path, stream, pairs, trial, chosen = sampler
    _filter(model, path, start, stop, pairs)
    best, its_gain = lanes(0.0), lanes(0.0)
    for particle in range(particles):
        weight, gain = _propose(sampler, start, stop, particle > 0), lanes(0.0)
        if particle:
            gain = _gain(model, path, trial, start, stop, min(stop + _BEYOND, path.h.rows))[0]
        key = weight + gain - special.log(-log_uniform(stream))  # Gumbel-max draw by weight
        better = mask(particle == 0) | (key > best)
        _copy(better, trial.regimes, chosen.regimes, start, stop)
        best, its_gain = where(better, key, best), where(better, gain, its_gain)
    whole_gain, end = _gain(model, path, chosen, start, stop, path.h.rows)
    accepted = log_uniform(stream) < whole_gain - its_gain
    _copy(accepted, chosen.regimes, path.regimes, start, stop)
    _copy(accepted, chosen.h, path.h, start, end)


@routine
def update_path(sampler: BlockSampler, sweep: int, particles: int) -> None:
    """Update the regimes block by block. The blocks' boundaries shift from sweep to sweep."""
    model, path, h, n = sampler.model, sampler.path, lanes(0.0), sampler.path.h.rows
    for t in range(n):
        path.h[t] = h = _variance(model, t, path.regimes[t], h)
    for first in range(-(sweep * 13 % _BLOCK), n, _BLOCK):
        _update_block(sampler, max(first, 0), min(first + _BLOCK, n), particles)
