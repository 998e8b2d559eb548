"""The parameters of the time-varying GQARCH-M model, their ranges, and its variance equation.

An approximate Kalman filter for x, with each variance replaced by its mean given past returns:

    hₜ₊₁ = ω + α E[(εₜ − γ)² | r₁ … rₜ] + βhₜ.

It is exact at σ = 0. It gives starting values, residuals, and the approximation in `guide`.
"""

import functools
from collections.abc import Mapping
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from volsim.core.regression.process import normals
from volsim.core.settings import SettingError
from volsim.numerics import Floats
from volsim.numerics.portable import LOG_2PI
from volsim.numerics.recursions.program import Program
from volsim.numerics.recursions.terms import (
    Number,
    Operand,
    State,
    Term,
    carry,
    columns,
    inputs,
    log,
    sqrt,
)
from volsim.numerics.streams import Streams

T = TypeVar("T", covariant=True)


class TvTheta(NamedTuple, Generic[T]):
    """The parameters, as numbers, arrays, terms or lanes."""

    delta: T
    phi: T
    sigma_u: T
    omega: T
    alpha: T
    gamma: T
    beta: T


NAMES = TvTheta._fields

_MOST_VARIANCE = 5
_RANGES = {
    "delta": (lambda x: abs(x) <= 1e100, "be within ±1e100"),
    "phi": (lambda x: abs(x) < 1, "be strictly between -1 and 1"),
    "sigma_u": (lambda x: 0 <= x <= 1e100, "be from 0 to 1e100"),
    "omega": (lambda x: 1e-200 <= x <= 1e200, "be positive, within 1e±200"),
    "alpha": (lambda x: 0 <= x < 1, "be at least 0, and less than 1"),
    "gamma": (lambda x: abs(x) <= 1e100, "be within ±1e100"),
    "beta": (lambda x: 0 <= x < 1, "be at least 0, and less than 1"),
}


def check_ranges(values: Mapping[str, float], prefix: str = "") -> None:
    for name, value in values.items():
        holds, words = _RANGES[name]
        if not holds(value):
            raise SettingError(prefix + name, f"must {words}, not {value:g}")
    if (total := values.get("alpha", 0) + values.get("beta", 0)) >= 1:
        raise SettingError(prefix + "alpha", f"+ beta must be less than 1, not {total:g}")


def units(scale: Operand) -> TvTheta[Operand]:
    """What each parameter is multiplied by if the data are multiplied by `scale`."""
    one: Any = 1.0
    return TvTheta(1 / scale, one, 1 / scale, scale * scale, one, scale, one)


def mean_variance(p: TvTheta[Operand]) -> Operand:
    return (p.omega + p.alpha * p.gamma * p.gamma) / (1 - p.alpha - p.beta)


def limits(p: TvTheta[Operand], own_omega: bool) -> list[Operand]:
    """Constraints that are all positive on the prior's support, for data of unit scale.

    The first is α + β < 1. Under the default prior of ω, a second keeps the mean of h below 5.
    """
    rest = 1 - p.alpha - p.beta
    room = _MOST_VARIANCE * rest - p.omega - p.alpha * p.gamma * p.gamma
    return [rest] + [room] * (not own_omega)


def next_variance(p: TvTheta[Operand], h: Operand, error: Operand) -> Operand:
    return p.alpha * (error - p.gamma) * (error - p.gamma) + (p.omega + p.beta * h)


@functools.cache
def _program(continues: bool) -> Program:
    p, end, (u, v) = TvTheta(*inputs(len(NAMES))), inputs(2 * continues), columns(2)
    first: list[Number] = [0.0, mean_variance(p), 1 / sqrt(1 - p.phi * p.phi)]
    start: list[Number] = [*end, 1.0] if continues else first
    before, h, sd = state = list(map(State, start))
    x, error = p.phi * before + sd * u, sqrt(h) * v
    carry(state, [x, next_variance(p, h, error), 1.0])
    price = p.delta + p.sigma_u * x
    return Program([*p, *end], [u, v], [], [price * h + error, price, h])


def run(starts: Floats, streams: Streams, steps: int, errors: Floats | None = None) -> Floats:
    """Simulate returns as (runs, steps, outputs), from a row of parameters for each run or for all.

    The outputs are rₜ, δₜ and hₜ. If each row also holds the last x and the next h, the run
    continues from them. Given `errors` take the place of εₜ/√hₜ.
    """
    errors = normals(streams.child("error"), steps) if errors is None else errors
    shocks = np.stack([normals(streams.child("price"), steps), errors], axis=2)
    given = np.broadcast_to(starts, (len(shocks), starts.shape[1]))
    return _program(starts.shape[1] > len(NAMES))(given, shocks)[1]


class QuasiFiltered(NamedTuple):
    row: list[Term]
    log_density: Number
    residual: Number
    outputs: tuple[Number, Number, Number]  # hₜ, and the mean and variance of xₜ given rₜ


def filtered(p: TvTheta[Number]) -> QuasiFiltered:
    (r,) = row = columns(1)
    h, mean, variance = state = list(map(State, (mean_variance(p), 0.0, 1 / (1 - p.phi * p.phi))))
    innovation = r - (p.delta + p.sigma_u * mean) * h
    inflation = 1 + p.sigma_u * p.sigma_u * variance * h
    error, left = innovation / inflation, variance / inflation
    x, reach = mean + p.sigma_u * variance * error, p.sigma_u * h
    following = next_variance(p, h, error) + p.alpha * reach * reach * left
    carry(state, [following, p.phi * x, 1 + p.phi * p.phi * left])
    log_density = -0.5 * (LOG_2PI + log(h * inflation) + innovation * error / h)
    return QuasiFiltered(row, log_density, innovation / sqrt(h * inflation), (h, x, left))


def describer(given: list[Term], p: TvTheta[Number], log_prior: Number = 0.0) -> Program:
    """A program whose results are the parameters and their log prior, with the filter's outputs."""
    found = filtered(p)
    return Program(given, found.row, [*p, log_prior], found.outputs)


@functools.cache
def residuals() -> Program:
    p = TvTheta(*inputs(len(NAMES)))
    found = filtered(p)
    return Program(p, found.row, [], [found.residual])
