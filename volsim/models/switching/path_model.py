"""Path-dependent MS-GARCH at given parameters, in the form that the samplers of regimes use."""

import functools
from typing import NamedTuple

from volsim.core.distributions.base import Distribution
from volsim.core.distributions.normal import NORMAL
from volsim.core.distributions.skew_t import SKEW_T, mean_and_sd
from volsim.core.distributions.student_t import STUDENT_T
from volsim.core.observation_driven.log_posterior import LogPosterior
from volsim.models.switching.markov import ergodic
from volsim.models.switching.ms_garch import MsGarchDynamics, by_regime
from volsim.numerics import kernel, routine
from volsim.numerics.arrays import Matrix, Vector, any_length, empty
from volsim.numerics.elementary import log_of_ordinary
from volsim.numerics.lanes import Lanes, fma, sqrt, where
from volsim.numerics.recursions.program import Machine, Program, evaluate, result
from volsim.numerics.recursions.terms import Number

ERRORS: dict[Distribution, tuple[bool, bool]] = {
    NORMAL: (False, False),
    STUDENT_T: (True, False),
    SKEW_T: (True, True),
}
"""The distributions that it supports: whether each has a ν, and whether it is skewed."""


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


@routine
def empty_model(n: int, count: int, errors: tuple[bool, bool]) -> PathModel:
    base, transition, shape = empty(n, count), empty(count, count), any_length(6)
    return PathModel(
        base, empty(count), transition, empty(count), empty(n), errors[0], errors[1], shape
    )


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
    return Program(
        log_posterior.inputs, log_posterior.row, results + shape, [log_posterior.residual]
    )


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
