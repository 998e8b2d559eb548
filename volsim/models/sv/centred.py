"""The centred half of interweaving: update each parameter given the log variance path h.

Interweaving (Yu and Meng 2011; for this model, Kastner and Frühwirth-Schnatter 2014) updates the
parameters under two parameterisations of the path in each sweep. `transport` is the other half. The
target here is

    p(θ | h, y) ∝ p(θ) p(h₁ | θ) Πₜ N(hₜ₊₁; μ + φ(hₜ − μ) + σρzₜ, σ²(1 − ρ²)).

A further move adds one shift to μ and to the whole path, which is the non-centred update of μ.

Kastner and Frühwirth-Schnatter propose from the regression of hₜ₊₁ on hₜ. Here each move is a
random-walk Metropolis step, which serves for every prior and for leverage. Its size comes from the
precision that the path and the prior give, and does not depend on the parameter that it moves. One
pass gives the cross-products of (1, hₜ − c, zₜ, hₜ₊₁ − c), where c is μ at the start. After that a
step costs nothing that grows with n.

β has a Gibbs step. Given the path and the t scales, the model is a weighted regression:

    (yₜ − xₜβ) exp(−hₜ/2)/√τₜ = ρηₜ + √(1 − ρ²) · a standard normal

The chain moves coefficients b on the orthogonalised columns of V = [X y].
"""

from math import nan
from typing import NamedTuple

import numpy as np

from volsim.core.regression.kernels import flag, load, prior_moments
from volsim.models.sv.model import (
    Squares,
    SvModel,
    SvSeries,
    Theta,
    choose,
    first_precision,
    innovation,
    inverse_volatility,
    is_seen,
    log_joint_of,
    standardised,
    transition_of,
)
from volsim.numerics import Floats, entry, lane_count, linalg, routine, special
from volsim.numerics.arrays import Matrix, Vector, empty, fill, flat, local, scatter
from volsim.numerics.lanes import Lanes, Mask, any_lane, lanes, sqrt, where
from volsim.numerics.streams import fill_normal, log_uniform, normal_pair

_ONE, _H, _Z, _AFTER = range(4)
_MU, _SHIFT, _PHI, _SIGMA, _RHO = range(5)
_ROUNDS = 2


class _Moments(NamedTuple):
    centre: Lanes
    first: Lanes  # h₁
    seen: Matrix
    unseen: Matrix  # over the t whose return is missing
    pulled: Lanes  # Σcₜzₜ


@routine
def _moments(centre: Lanes, y: Vector, h: Vector, pull: Vector | None) -> _Moments:
    seen, unseen, row = local(4, 4), empty(4, 4), local(4)
    pulled = lanes(0.0)
    linalg.clear(seen)
    linalg.clear(unseen)
    for t in range(y.rows):
        row[_ONE], row[_H], row[_AFTER] = 1.0, h[t] - centre, h[t + 1] - centre
        row[_Z] = standardised(y[t], h[t])
        if pull is not None:
            pulled += pull[t] * row[_Z]
        linalg.add_outer(seen, row, where(is_seen(y[t]), 1.0, 0.0))
        if any_lane(~is_seen(y[t])):
            linalg.add_outer(unseen, row, where(is_seen(y[t]), 0.0, 1.0))
    kept = empty(4, 4)
    for i in range(4):
        for j in range(i + 1):
            kept[i, j] = seen[i, j]
    return _Moments(centre, h[0], kept, unseen, pulled)


@routine
def _log_joint(model: SvModel, theta: Theta, shift: Lanes, moments: _Moments) -> Lanes:
    """log p(θ, h, y) up to a constant, with `shift` added to the whole path h."""
    shrink, b, count = special.exp(-0.5 * shift), local(4), moments.seen[_ONE, _ONE]
    b[_ONE], b[_H] = (1 - theta.phi) * (moments.centre + shift - theta.mu), -theta.phi
    b[_Z], b[_AFTER] = -theta.sigma * theta.rho * shrink, 1.0
    returns = count * shift + shrink * shrink * moments.seen[_Z, _Z] + 2 * shrink * moments.pulled
    seen, unseen = linalg.quadratic_form(moments.seen, b), linalg.quadratic_form(moments.unseen, b)
    squares = Squares(returns, seen, unseen, count, moments.unseen[_ONE, _ONE])
    return log_joint_of(model, theta, moments.first + shift, squares)


@routine
def _propose(
    model: SvModel, theta: Theta, moments: _Moments, move: int, step: Lanes
) -> tuple[Theta, Lanes, Lanes]:
    """Propose a move of `step` conditional sds. Returns θ, the path's shift and a log Jacobian."""
    (mu, phi, sigma, rho), shift, jacobian = theta, lanes(0.0), lanes(0.0)
    n, variance = moments.seen[_ONE, _ONE], transition_of(theta).variance
    if move == _MU:
        precision = n * (1 - phi) * (1 - phi) / variance + first_precision(theta, model.stationary)
        mu += step / sqrt(precision + model.mu_precision)
    elif move == _SHIFT:
        shift = step / sqrt(0.5 * n + model.mu_precision)
        mu += shift
    elif move == _PHI:
        gap = mu - moments.centre
        spread = moments.seen[_H, _H] + gap * (n * gap - 2 * moments.seen[_H, _ONE])
        phi += step / sqrt(spread / variance + model.phi.tightness)
        jacobian = special.log((1 - theta.phi) * (1 + theta.phi) / ((1 - phi) * (1 + phi)))
    elif move == _SIGMA:
        sigma *= special.exp(step / sqrt(2 * n + 4 * abs(model.sigma2.power)))
    else:
        rho = special.tanh(special.atanh(rho) + step / sqrt(n + model.rho.tightness))
    return Theta(mu, phi, sigma, rho), shift, jacobian


@routine
def update_parameters(series: SvSeries, theta: Theta, pull: Vector | None) -> Theta:
    model, free, h, stream = series.model, series.model.free, series.h, series.stream
    moments, shift = _moments(theta.mu, series.y, h, pull), lanes(0.0)
    here = _log_joint(model, theta, shift, moments)
    for _ in range(_ROUNDS):
        for move, wanted in enumerate((free.mu, free.mu, free.phi, free.sigma, free.rho)):
            if not wanted:
                continue
            step = 2.4 * normal_pair(stream)[0]
            new, more, jacobian = _propose(model, theta, moments, move, step)
            there = _log_joint(model, new, shift + more, moments)
            accepted = log_uniform(stream) < there - here + jacobian
            here, shift = where(accepted, there, here), where(accepted, shift + more, shift)
            theta = choose(accepted, new, theta)
    for t in range(h.rows):
        h[t] += shift
    return theta


class WeightedRegression(NamedTuple):
    v: Matrix  # orthogonalised, with zeros in the rows whose return is missing
    base: Matrix
    prior: Matrix
    b: Vector
    u: Vector  # the residuals at b, or NaN


@routine
def prepare(v: Matrix, priors: Floats) -> tuple[WeightedRegression, Mask]:
    """The regression at its least-squares fit, and the lanes that have full rank."""
    k, u, b = v.columns - 1, empty(v.rows), empty(v.columns)
    for t in range(v.rows):
        u[t] = v[t, k]
        for j in range(k + 1):
            v[t, j] = where(is_seen(u[t]), v[t, j], 0.0)
    base, full_rank = linalg.orthogonalise(v)
    for t in range(v.rows):
        u[t] = where(is_seen(u[t]), v[t, k], nan)
    fill(b, 0.0)
    b[k] = -1.0
    return WeightedRegression(v, base, prior_moments(priors, base), b, u), full_rank


@routine
def update_beta(
    regression: WeightedRegression, series: SvSeries, theta: Theta, shrinkage: Vector
) -> None:
    """Draw β and update the residuals. `shrinkage` is each 1/√τₜ."""
    (v, _, prior, b, u), h, transition = regression, series.h, transition_of(theta)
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
        linalg.add_outer(precision, row, weight)
    linalg.factorise(precision)
    fill_normal(series.stream, b, k)
    linalg.draw_coefficients(precision, 1.0, b)
    for t in range(v.rows):
        u[t] = where(is_seen(u[t]), -linalg.row_dot(v, t, b), nan)


@entry
def _least_squares(vs: Floats, n: int, flat_priors: Floats, out: tuple[Floats, ...]) -> None:
    for first in range(0, len(vs), lane_count()):
        regression, full_rank = prepare(load(vs, first, n), flat_priors)
        linalg.back_substitute(regression.base, regression.b)
        scatter(regression.u, first, out[0])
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
