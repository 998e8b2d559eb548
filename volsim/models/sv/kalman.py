"""Forward filtering, backward sampling (Carter and Kohn 1994; Frühwirth-Schnatter 1994).

It is applied to a linear Gaussian approximation of the model. Each return is replaced by a *site*:
a log likelihood that is quadratic in hₜ, and a zₜ that is linear in it. The filter then factorises
the path's density into conditionals that run backwards,

    hₜ = interceptₜ + gainₜ hₜ₊₁ + sdₜ noiseₜ,

with independent standard normal noise. `gains` has a row of those three coefficients for each t.
The filter is in information form: it carries precisions, so it never subtracts variances.
"""

from typing import NamedTuple

from volsim.models.sv.model import Theta, Transition, first_precision
from volsim.numerics import kernel, routine
from volsim.numerics.arrays import Matrix, Vector
from volsim.numerics.lanes import Lanes, Mask, fma, sqrt, where

INTERCEPT, GAIN, SD = range(3)


class Site(NamedTuple):
    """The Gaussian approximation to one return's likelihood.

    With d = h − centre, the log likelihood is slope·d − precision·d²/2, and zₜ is z(1 − d/2).
    """

    seen: Mask
    centre: Lanes
    slope: Lanes
    precision: Lanes
    z: Lanes


class PredictedState(NamedTuple):
    """The normal distribution of hₜ given the returns before t, in information form."""

    precision: Lanes
    weighted_mean: Lanes  # precision × mean


@kernel
def first_prediction(theta: Theta, stationary: bool) -> PredictedState:
    precision = first_precision(theta, stationary)
    return PredictedState(precision, precision * theta.mu)


@kernel
def filter_step(
    predicted: PredictedState, site: Site, transition: Transition, gains: Matrix, row: int
) -> PredictedState:
    """Fill in the row of `gains` for hₜ, and return the predicted state for hₜ₊₁."""
    precision = predicted.precision + where(site.seen, site.precision, 0.0)
    weighted = predicted.weighted_mean + where(
        site.seen, fma(site.precision, site.centre, site.slope), 0.0
    )
    half_leverage = where(site.seen, 0.5 * transition.sigma_rho * site.z, 0.0)
    drift, phi = (
        fma(half_leverage, site.centre + 2, transition.drift),
        transition.phi - half_leverage,
    )
    variance = where(site.seen, transition.variance, transition.sigma2)
    k = 1 / fma(variance, precision, phi * phi)
    gains[row, INTERCEPT] = k * fma(variance, weighted, -phi * drift)
    gains[row, GAIN], gains[row, SD] = k * phi, sqrt(k * variance)
    return PredictedState(k * precision, k * fma(drift, precision, phi * weighted))


@kernel
def close(predicted: PredictedState, gains: Matrix, row: int) -> None:
    """Fill in the row of `gains` for the path's last value, which has no return or successor."""
    variance = 1 / predicted.precision
    gains[row, INTERCEPT] = predicted.weighted_mean * variance
    gains[row, GAIN], gains[row, SD] = 0.0, sqrt(variance)


@routine
def sample_backwards(gains: Matrix, noise: Vector, count: int, after: Lanes, path: Vector) -> None:
    """Build the first `count` values of the path from `noise`, given the next value, `after`."""
    for t in range(count - 1, -1, -1):
        after = fma(gains[t, GAIN], after, fma(gains[t, SD], noise[t], gains[t, INTERCEPT]))
        path[t] = after
