"""Redraw the scales τₜ of t errors, and their degrees of freedom ν, by Metropolis-Hastings.

With εₜ = √τₜ zₜ and no leverage, gₜ = (ν − 2 + εₜ²)/(2τₜ) is Gamma((ν + 1)/2) given the data. Write
it as d(1 + xₜ/√(9d))³ with d = ν/2 + 1/6, after Wilson and Hilferty (1931). Then xₜ is nearly a
standard normal whatever ν is. So a standard normal is a good proposal for xₜ, and ν mixes well with
x held fixed, as it would not with τ held fixed.

The data pin down the t distribution's scale, exp(h)(ν − 2)/ν, better than its variance. A move of ν
therefore shifts μ and the path to keep that scale, as far as the prior of μ allows.
"""

from math import inf, nan
from typing import NamedTuple

from volsim.core.priors import log_positive
from volsim.inference import metropolis
from volsim.inference.metropolis import Proposal
from volsim.models.sv.model import SvModel, Theta, innovation, is_seen, standardised, transition_of
from volsim.numerics import elementary, kernel, routine, special
from volsim.numerics.arrays import Vector, empty
from volsim.numerics.elementary import empty_product, log_of_ordinary, log_of_product, times
from volsim.numerics.lanes import Lanes, fma, lanes, mask, sqrt, where
from volsim.numerics.streams import Stream, fill_normal, log_uniform

_LARGEST_NU = 1e6  # beyond it, the density of ν is lost in rounding


class Scales(NamedTuple):
    u: Vector  # the residuals
    shrinkage: Vector  # 1/√τₜ
    proposal: Proposal  # for log(ν − 2)
    x: Vector
    error: Vector  # εₜ, or NaN
    eta: Vector


@kernel
def _shrinkage(nu: Lanes, error: Lanes, root: Lanes) -> Lanes:
    """The factor 1/√τ that makes a t error normal, at the gamma variate g = d·root³."""
    return root * sqrt((nu + 1 / 3) * root / fma(error, error, nu - 2))


@kernel
def _log_leverage(rho: Lanes, eta: Lanes, z: Lanes) -> Lanes:
    gap = fma(-rho, z, eta)
    return gap * gap * (-0.5 / ((1 - rho) * (1 + rho)))


@routine
def _update_x(scales: Scales, theta: Theta, nu: Lanes, h: Vector, stream: Stream) -> None:
    u, shrinkage, transition, d = scales.u, scales.shrinkage, transition_of(theta), 0.5 * nu + 1 / 6
    width = 1 / sqrt(9 * d)
    fill_normal(stream, scales.x, u.rows)
    for t in range(u.rows):
        error = standardised(u[t], h[t])
        eta = innovation(transition, h[t], 0.0, h[t + 1]) * (1 / theta.sigma)
        cube = shrinkage[t] * shrinkage[t] * fma(error, error, nu - 2) * (0.5 / d)
        log_cube = log_of_ordinary(cube)
        x = (elementary.quick_exp2(log_cube * (elementary.LOG2_E / 3)) - 1) * (1 / width)
        here = fma(0.5 * x, x, d * (log_cube - cube))
        here += _log_leverage(theta.rho, eta, error * shrinkage[t])
        root = fma(width, scales.x[t], 1.0)
        cube = root * root * root
        there = fma(0.5 * scales.x[t], scales.x[t], d * (log_of_ordinary(cube) - cube))
        there += _log_leverage(theta.rho, eta, error * _shrinkage(nu, error, root))
        accepted = (root > 0) & (log_uniform(stream) < there - here)
        scales.x[t] = where(accepted, scales.x[t], x)
        scales.error[t], scales.eta[t] = where(is_seen(u[t]), error, nan), eta


@routine
def _log_density(model: SvModel, theta: Theta, nu: Lanes, shift: Lanes, scales: Scales) -> Lanes:
    """The joint log density of log(ν − 2), μ, x and the returns, with `shift` added to μ and h."""
    scale, gap = special.exp(-0.5 * shift), theta.mu + shift - model.mu_mean
    d, inverse = 0.5 * nu + 1 / 6, 1 / (nu - 2)
    width, possible = 1 / sqrt(9 * d), mask(True)
    count, total, roots, tails = lanes(0.0), lanes(0.0), empty_product(), empty_product()
    for t in range(scales.error.rows):
        seen = is_seen(scales.error[t])
        error = where(seen, scale * scales.error[t], 0.0)
        root = where(seen, fma(width, scales.x[t], 1.0), 1.0)
        possible &= root > 0
        roots, tails = times(roots, root), times(tails, fma(error * inverse, error, 1.0))
        count, total = count + where(seen, 1.0, 0.0), fma(d, fma(-root * root, root, 1.0), total)
        if model.leverage:
            total += _log_leverage(theta.rho, scales.eta[t], error * _shrinkage(nu, error, root))
    each = 0.5 * nu * special.log(d) - d - special.log_gamma(0.5 * nu) + 0.5 * special.log(inverse)
    total += count * each + 3 * d * log_of_product(roots) - 0.5 * (nu + 1) * log_of_product(tails)
    total -= 0.5 * (count * shift + model.mu_precision * gap * gap)
    possible &= (nu > 2) & (nu < _LARGEST_NU)
    return where(possible, total + log_positive(model.nu, nu - 2), -inf)


@routine
def coordinates(nu: Lanes) -> Vector:
    point = empty(1)
    point[0] = special.log(nu - 2)
    return point


@routine
def update(
    model: SvModel, scales: Scales, theta: Theta, nu: Lanes, h: Vector, rate: float, stream: Stream
) -> tuple[Theta, Lanes]:
    """Update x, and then ν with x held fixed. Each 1/√τₜ and the path change in place."""
    _update_x(scales, theta, nu, h, stream)
    shift = lanes(0.0)
    if model.free.nu:
        point, trial, first = coordinates(nu), empty(1), nu
        share = model.free.mu / (1 + 2 * model.mu_precision / scales.error.rows)
        here = _log_density(model, theta, nu, shift, scales)
        for independent in (False, True):
            log_odds = metropolis.propose(scales.proposal, point, independent, stream, trial)
            new = 2 + special.exp(trial[0])
            new_shift = share * special.log(new / (new - 2) * (first - 2) / first)
            there = _log_density(model, theta, new, new_shift, scales)
            accepted = log_uniform(stream) < there - here + log_odds
            nu, here = where(accepted, new, nu), where(accepted, there, here)
            point[0], shift = where(accepted, trial[0], point[0]), where(accepted, new_shift, shift)
            if rate and not independent:
                metropolis.learn(scales.proposal, point, accepted, rate)
    width, scale = 1 / sqrt(4.5 * nu + 1.5), special.exp(-0.5 * shift)
    for t in range(scales.u.rows):
        shrinkage = _shrinkage(nu, scale * scales.error[t], fma(width, scales.x[t], 1.0))
        scales.shrinkage[t] = where(is_seen(scales.u[t]), shrinkage, 1.0)
    for t in range(h.rows):
        h[t] += shift
    return Theta(theta.mu + shift, theta.phi, theta.sigma, theta.rho), nu
