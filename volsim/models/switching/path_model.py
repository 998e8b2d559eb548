"""Path-dependent MS-GARCH at given parameters, in the form that the samplers of regimes use.

Its likelihood is estimated by the discrete particle filter (Fearnhead and Clifford 2003). A
particle is a path of regimes. At each date it has a child in every regime j, with the weight

    w = the parent's weight × P(sₜ = j | sₜ₋₁) × p(uₜ | hₜ).

Systematic sampling keeps each child with the probability π = min(1, c√w), and gives it the weight
w/π. So every path's final weight, or 0 if it was dropped, has the mean p(s, y | θ), and their sum
is an unbiased estimate of the likelihood. The paper has w in place of √w. The root keeps more of
the unlikely paths with high variances, on which the likelihood of the next large error depends.

The conditional filter (Whiteley, Andrieu and Doucet 2010) is the same, given that one path is kept.
"""

import functools
from math import inf
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from volsim.core.distributions.base import Distribution
from volsim.core.distributions.student_t import SKEW_T, mean_and_sd
from volsim.core.observation_driven.bayesian_model import LogPosterior
from volsim.models.switching.markov import ergodic
from volsim.models.switching.ms_garch import MsGarchDynamics, by_regime
from volsim.numerics import elementary, kernel, lane_count, routine
from volsim.numerics.arrays import Matrix, Vector, any_length, cells, empty, fill, local
from volsim.numerics.elementary import empty_product, log_of_ordinary, log_of_product, times
from volsim.numerics.lanes import Lanes, fma, lanes, maximum, minimum, sqrt, where
from volsim.numerics.recursions.program import Machine, Program, evaluate, result
from volsim.numerics.recursions.terms import Number
from volsim.numerics.streams import Stream, uniform

_REFINEMENTS = 2  # of c. Any number is exact, and more of them leave fewer slots empty
_ROUNDER = 1.5 * 2.0**52  # adding and subtracting it rounds to a whole number


class PathModel(NamedTuple):
    """The model given its parameters: hₜ = base[t, sₜ] + beta[sₜ] hₜ₋₁, with pre-sample h = 0."""

    base: Matrix
    beta: Vector
    transition: Matrix
    ergodic: Vector
    errors: Vector  # uₜ
    student_t: bool  # whether the errors are t, skewed or not
    is_skewed: bool
    shape: Vector  # the numbers in a `Shape`


def kind_of(errors: Distribution) -> tuple[bool, bool]:
    """Whether normal, t or skewed t errors have a ν, and whether they are skewed."""
    return "nu" in errors.names, "skew" in errors.names


@routine
def empty_model(n: int, count: int, errors: tuple[bool, bool]) -> PathModel:
    base, transition, shape = empty(n, count), empty(count, count), any_length(6)
    return PathModel(base, empty(count), transition, empty(count), empty(n), *errors, shape)


@functools.lru_cache(maxsize=32)
def describer_of(log_posterior: LogPosterior, dynamics: MsGarchDynamics) -> Program:
    """A program for the inputs of `PathModel`, with uₜ as its output by date.

    Its results are ω, α, β, h₁, the ergodic probability and a row of P for each regime, and then
    `PathModel.shape`.
    """
    values, p = log_posterior.values, dynamics.transition(log_posterior.values)
    first = dynamics.initial(values, None)[dynamics.regimes :]
    each = zip(by_regime(values), first, ergodic(p), p, strict=True)
    results = [x for own, h, chance, row in each for x in (*own, h, chance, *row)]
    shape = [values.get("nu", 0.0), 0.0, 1.0, 1.0, 1.0]
    if dynamics.dist == SKEW_T:
        shape[1:] = *mean_and_sd(values), 1 / (1 - values["skew"]), 1 / (1 + values["skew"])
    mode: Number = -shape[1] / shape[2]
    shape.append(dynamics.dist.log_density(values, mode, mode * mode))
    outputs = [log_posterior.residual]
    return Program(log_posterior.inputs, log_posterior.row, results + shape, outputs)


@routine
def describe(describer: Machine, point: Vector, model: PathModel) -> None:
    """Fill in the model at this point of the sampler's coordinates."""
    evaluate(describer, point, model.errors)
    count = model.beta.rows
    for j in range(count):
        at = j * (5 + count)
        omega, alpha = result(describer, at), result(describer, at + 1)
        model.beta[j], model.base[0, j] = result(describer, at + 2), result(describer, at + 3)
        model.ergodic[j] = result(describer, at + 4)
        for i in range(count):
            model.transition[j, i] = result(describer, at + 5 + i)
        for t in range(1, model.errors.rows):
            model.base[t, j] = fma(alpha, model.errors[t - 1] * model.errors[t - 1], omega)
    for i in range(model.shape.rows):
        model.shape[i] = result(describer, count * (5 + count) + i)


class Shape(NamedTuple):
    """The errors' distribution. It holds no array, so an inner loop counts no references."""

    student_t: bool
    is_skewed: bool
    nu: Lanes
    a: Lanes  # Hansen's
    b: Lanes
    left: Lanes  # 1/(1 − λ)
    right: Lanes  # 1/(1 + λ)
    log_peak: Lanes  # the log density of a standardised error at its mode


@kernel
def shape_of(model: PathModel) -> Shape:
    x = model.shape
    return Shape(model.student_t, model.is_skewed, x[0], x[1], x[2], x[3], x[4], x[5])


@kernel
def symmetric_square(shape: Shape, u: Lanes, h: Lanes) -> Lanes:
    """The square of the symmetric error that has the same density as u, given the variance h."""
    if shape.is_skewed:
        u = fma(shape.b, u, shape.a * sqrt(h))
        u *= where(u < 0, shape.left, shape.right)
    return u * u


@kernel
def deviance(shape: Shape, u: Lanes, h: Lanes, inverse: Lanes) -> Lanes:
    """The d for which u has the density exp(log_peak − d/2)/√h. `inverse` is 1/h."""
    ratio, nu = symmetric_square(shape, u, h) * inverse, shape.nu
    return (nu + 1) * log_of_ordinary(1 + ratio / (nu - 2)) if shape.student_t else ratio


class Particles(NamedTuple):
    regime: Vector
    h: Vector
    weight: Vector  # 0 in an empty slot


class ParticleFilter(NamedTuple):
    parents: Particles
    children: Particles  # parent i's child in regime j is number j · slots + i
    root: Vector  # each child's √w
    slot: Vector  # the number of children that are kept before each one
    kept: NDArray[np.uint8]  # [t, slot, lane]: the number of the child in that slot


@routine
def empty_filter(n: int, count: int, slots: int) -> ParticleFilter:
    """A filter of `slots` − 1 particles, for count × slots ≤ 256. One slot allows for rounding."""
    size = count * slots
    children = Particles(empty(size), empty(size), empty(size))
    for child in range(size):
        children.regime[child] = child // slots
    parents = Particles(empty(slots), empty(slots), empty(slots))
    kept = np.zeros((n, slots + 1, lane_count()), np.uint8)
    return ParticleFilter(parents, children, empty(size), empty(size), kept)


@kernel
def _branch(model: PathModel, t: int, filter: ParticleFilter) -> tuple[Lanes, Lanes]:
    """Weight the children, but for a factor exp(log_peak − d/2). Returns their total, and d."""
    parents, children, deviances = filter.parents, filter.children, filter.root
    count, slots, least, total = model.beta.rows, parents.h.rows, lanes(inf), lanes(0.0)
    shape, u = shape_of(model), model.errors[t]
    for j in range(count):
        base, beta = model.base[t, j], model.beta[j]
        from_first = model.transition[0, j] if t else model.ergodic[j]
        for i in range(slots):
            move = from_first
            for earlier in range(1, count):
                move = where(parents.regime[i] == earlier, model.transition[earlier, j], move)
            child, h = j * slots + i, fma(beta, parents.h[i], base)
            inverse, weight = 1 / h, parents.weight[i] * move
            children.h[child], children.weight[child] = h, weight * sqrt(inverse)
            deviances[child] = own = where(weight > 0, deviance(shape, u, h, inverse), inf)
            least = minimum(least, own)
    for child in range(count * slots):
        exponent = maximum(0.5 * elementary.LOG2_E * (least - deviances[child]), -600.0)
        children.weight[child] = weight = children.weight[child] * elementary.quick_exp2(exponent)
        filter.root[child], total = sqrt(weight), total + weight
    return total, least


@kernel
def _multiplier(root: Vector, most: int) -> Lanes:
    """A c for which Σ min(1, c√w) is at most `most`, and nearly that."""
    c = lanes(0.0)
    for _ in range(1 + _REFINEMENTS):
        certain, rest = lanes(0.0), lanes(1e-200)
        for child in range(root.rows):
            is_certain = c * root[child] >= 1
            certain += where(is_certain, 1.0, 0.0)
            rest += where(is_certain, 0.0, root[child])
        c = maximum(c, (most - certain) / rest)
    return c


@kernel
def _first_point(root: Vector, c: Lanes, favoured: Lanes, u: Lanes) -> Lanes:
    """The first point of a systematic sample, given that one is in the favoured child's stretch."""
    point = lanes(0.0)
    for child in range(root.rows):
        share = where(favoured > child, 1.0, where(favoured == child, u, 0.0))
        point += share * minimum(c * root[child], 1.0)
    fraction = point - ((point + _ROUNDER) - _ROUNDER)
    return where(fraction < 0, fraction + 1, fraction)


@kernel
def _select(filter: ParticleFilter, c: Lanes, first_point: Lanes, favoured: Lanes) -> Lanes:
    """Lay the π end to end, and keep the children at first_point + 0, 1, …. Returns how many."""
    end, number, slots = -first_point, lanes(0.0), filter.parents.h.rows
    for child in range(filter.root.rows):
        filter.slot[child] = minimum(number, slots)
        end += minimum(c * filter.root[child], 1.0)
        number = where((end > number) | (favoured == child), number + 1, number)
    return number


@kernel
def _inherit(kept: NDArray[np.uint8], t: int, children: Vector, parents: Vector) -> None:
    source, target = cells(children), cells(parents)
    for i in range(parents.rows):
        for lane in range(lane_count()):
            target[i * lane_count() + lane] = source[kept[t, i, lane] * lane_count() + lane]


@kernel
def _promote(filter: ParticleFilter, t: int, number: Lanes, c: Lanes, total: Lanes) -> None:
    """Make the kept children the parents, with the weights w/π = max(w, √w/c) over `total`."""
    parents, children, kept, slot = filter.parents, filter.children, filter.kept, cells(filter.slot)
    for child in range(filter.slot.rows):  # the last child that is written to a slot is its own
        for lane in range(lane_count()):
            kept[t, np.uint64(np.int64(slot[child * lane_count() + lane])), lane] = child
    _inherit(kept, t, children.regime, parents.regime)
    _inherit(kept, t, children.h, parents.h)
    _inherit(kept, t, children.weight, parents.weight)
    inverse_c, inverse_total = 1 / c, 1 / total
    for i in range(parents.h.rows):
        weight = maximum(parents.weight[i], sqrt(parents.weight[i]) * inverse_c)
        parents.weight[i] = where(number > i, weight * inverse_total, 0.0)


@kernel
def _total(weights: Vector) -> Lanes:
    total = lanes(0.0)
    for i in range(weights.rows):
        total += weights[i]
    return total


@routine
def log_likelihood(
    model: PathModel, filter: ParticleFilter, conditional: bool, regimes: Vector, stream: Stream
) -> Lanes:
    """The log of the likelihood's estimate. If `conditional`, the path `regimes` is kept."""
    parents, n, slots = filter.parents, regimes.rows, filter.parents.h.rows
    fill(parents.regime, 0.0)
    fill(parents.h, 0.0)
    fill(parents.weight, 0.0)
    parents.weight[0] = 1.0
    likelihood, deviances, its_slot = empty_product(), lanes(0.0), lanes(0.0)
    for t in range(n):
        total, least = _branch(model, t, filter)
        likelihood, deviances = times(likelihood, total), deviances + least
        c, point, favoured = _multiplier(filter.root, slots - 1), uniform(stream), lanes(-1.0)
        if conditional:
            favoured = regimes[t] * slots + its_slot
            point = _first_point(filter.root, c, favoured, point)
        _promote(filter, t, _select(filter, c, point, favoured), c, total)
        for child in range(filter.slot.rows if conditional else 0):
            its_slot = where(favoured == child, filter.slot[child], its_slot)
    last = _total(parents.weight)
    value = log_of_product(times(likelihood, last)) + n * shape_of(model).log_peak - 0.5 * deviances
    return where(last > 0, value, -inf)


@routine
def draw_path(filter: ParticleFilter, u: Lanes, regimes: Vector) -> None:
    """Draw one of the last run's paths by its weight, from the uniform u."""
    weights, chosen = filter.parents.weight, local(1)
    left, chosen[0] = u * _total(weights), 0.0
    for i in range(1, weights.rows):
        left -= weights[i - 1]
        chosen[0] = where((left > 0) & (weights[i] > 0), i, chosen[0])
    for lane in range(lane_count()):
        slot = int(cells(chosen)[lane])
        for t in range(regimes.rows - 1, -1, -1):
            regime, slot = divmod(np.int64(filter.kept[t, slot, lane]), weights.rows)
            cells(regimes)[t * lane_count() + lane] = regime
