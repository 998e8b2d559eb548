"""A normal approximation to the path given the returns, and the filter that factorises it.

Each return is replaced by a *site*: a log likelihood that is quadratic in hₜ, and a zₜ that is
linear in it. The filter then writes the path's density as a chain that runs backwards,

    hₜ = interceptₜ + gainₜ hₜ₊₁ + sdₜ noiseₜ,

with independent standard normal noise. It carries precisions, so it never subtracts variances.
"""

from typing import NamedTuple

from volsim.models.sv.model import Dynamics, Theta, first_precision
from volsim.numerics.arrays import Matrix, Vector
from volsim.numerics.jit import kernel, routine
from volsim.numerics.lanes import Lanes, Mask, fma, sqrt, where

INTERCEPT, GAIN, SD = range(3)


class Site(NamedTuple):
    """With d = h − centre: the log likelihood is slope·d − precision·d²/2, and zₜ is z(1 − d/2)."""

    seen: Mask
    centre: Lanes
    slope: Lanes
    precision: Lanes
    z: Lanes


class Belief(NamedTuple):
    """About hₜ, before its return."""

    precision: Lanes
    weighted_mean: Lanes  # precision × mean


@kernel
def first_belief(theta: Theta, stationary: bool) -> Belief:
    precision = first_precision(theta, stationary)
    return Belief(precision, precision * theta.mu)


@kernel
def filter_step(belief: Belief, site: Site, dynamics: Dynamics, chain: Matrix, row: int) -> Belief:
    """Fill in the chain's row for hₜ, and return the belief about hₜ₊₁."""
    precision = belief.precision + where(site.seen, site.precision, 0.0)
    weighted = belief.weighted_mean + where(
        site.seen, fma(site.precision, site.centre, site.slope), 0.0
    )
    half_push = where(site.seen, 0.5 * dynamics.sigma_rho * site.z, 0.0)
    drift, phi = fma(half_push, site.centre + 2, dynamics.drift), dynamics.phi - half_push
    variance = where(site.seen, dynamics.variance, dynamics.sigma2)
    k = 1 / fma(variance, precision, phi * phi)
    chain[row, INTERCEPT] = k * fma(variance, weighted, -phi * drift)
    chain[row, GAIN], chain[row, SD] = k * phi, sqrt(k * variance)
    return Belief(k * precision, k * fma(drift, precision, phi * weighted))


@kernel
def close(belief: Belief, chain: Matrix, row: int) -> None:
    """The row of the path's last value, which has no return and no successor."""
    variance = 1 / belief.precision
    chain[row, INTERCEPT] = belief.weighted_mean * variance
    chain[row, GAIN], chain[row, SD] = 0.0, sqrt(variance)


@routine
def unwind(chain: Matrix, noise: Vector, count: int, after: Lanes, path: Vector) -> None:
    """The first `count` values of the path that this noise gives. `after` is the next one."""
    for t in range(count - 1, -1, -1):
        after = fma(chain[t, GAIN], after, fma(chain[t, SD], noise[t], chain[t, INTERCEPT]))
        path[t] = after
