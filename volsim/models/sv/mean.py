"""The Gibbs step for β. Given the path and the t scales, the model is a weighted regression:

    (yₜ − xₜβ) exp(−hₜ/2)/√τₜ = ρηₜ + √(1 − ρ²) · a standard normal

The chain moves coefficients b on the orthogonalised columns of V = [X y].
"""

from math import nan
from typing import NamedTuple

import numpy as np

from volsim.core.regression.kernels import flag, load, prior_moments
from volsim.models.sv.model import Theta, innovation, inverse_volatility, is_seen, transition_of
from volsim.numerics import Floats, entry, lane_count, routine
from volsim.numerics.arrays import Matrix, Vector, empty, fill, flat, scatter
from volsim.numerics.lanes import Mask, where
from volsim.numerics.linalg import (
    add_outer,
    back_substitute,
    draw_coefficients,
    factorise,
    orthogonalise,
    row_dot,
)
from volsim.numerics.variates import Stream, fill_normal


class Regression(NamedTuple):
    v: Matrix  # orthogonalised, with zeros in the rows whose return is missing
    base: Matrix
    prior: Matrix
    b: Vector


@routine
def prepare(v: Matrix, priors: Floats) -> tuple[Regression, Vector, Mask]:
    """The regression at its least-squares fit, its residuals, and the lanes that have full rank."""
    k, u, b = v.columns - 1, empty(v.rows), empty(v.columns)
    for t in range(v.rows):
        u[t] = v[t, k]
        for j in range(k + 1):
            v[t, j] = where(is_seen(u[t]), v[t, j], 0.0)
    base, full_rank = orthogonalise(v)
    for t in range(v.rows):
        u[t] = where(is_seen(u[t]), v[t, k], nan)
    fill(b, 0.0)
    b[k] = -1.0
    return Regression(v, base, prior_moments(priors, base), b), u, full_rank


@routine
def update(
    regression: Regression, theta: Theta, data: tuple[Vector, Vector, Vector], stream: Stream
) -> None:
    """Draw β. `data` is the residuals, which are updated in place, each 1/√τₜ, and the path."""
    (v, _, prior, b), (u, shrinkage, h), transition = regression, data, transition_of(theta)
    precision, row, k = empty(b.rows, b.rows), empty(b.rows), b.rows - 1
    weight = transition.sigma2 / transition.variance
    for i in range(b.rows):
        for j in range(i + 1):
            precision[i, j] = prior[i, j]
    for t in range(v.rows):
        scale = shrinkage[t] * inverse_volatility(h[t])
        for j in range(b.rows):
            row[j] = scale * v[t, j]
        row[k] -= theta.rho / theta.sigma * innovation(transition, h[t], 0.0, h[t + 1])
        add_outer(precision, row, weight)
    factorise(precision)
    fill_normal(stream, b, k)
    draw_coefficients(precision, 1.0, b)
    for t in range(v.rows):
        u[t] = where(is_seen(u[t]), -row_dot(v, t, b), nan)


@entry
def _least_squares(vs: Floats, n: int, flat_priors: Floats, out: tuple[Floats, ...]) -> None:
    for first in range(0, len(vs), lane_count()):
        regression, u, full_rank = prepare(load(vs, first, n), flat_priors)
        back_substitute(regression.base, regression.b)
        scatter(u, first, out[0])
        scatter(regression.b, first, out[1])
        flag(~full_rank, first, out[2])


def least_squares_residuals(v: Floats) -> tuple[Floats, Floats, Floats]:
    """For each V = [X y]: the residuals, β̂, and 1 if it is singular."""
    count, n, k = len(v), v.shape[1], v.shape[2] - 1
    u, beta, singular = np.empty((count, n)), np.empty((count, k)), np.zeros((count, 1))
    if k == 0:
        return flat(v), beta, singular[:, 0]
    _least_squares(flat(v), n, np.zeros((k, 2)), (u, beta, singular))
    return u, beta, singular[:, 0]
