"""The non-centred half of interweaving: update φ, σ and ρ, and carry the path along with them.

Interweaving (Yu and Meng 2011; for this model, Kastner and Frühwirth-Schnatter 2014) updates the
parameters under two parameterisations of the path in each sweep. `centred` is the other half.
Kastner and Frühwirth-Schnatter hold (h − μ)/σ fixed in this half. But these parameters can hardly
move given the path, and they move little more given its shocks. We hold fixed instead the
standardised noise e of a normal approximation to the path's posterior:

    hₜ = interceptₜ(θ) + gainₜ(θ) hₜ₊₁ + sdₜ(θ) eₜ,
    p(θ | e, y) ∝ p(θ, h(θ, e), y) Πₜ sdₜ(θ).

Were the approximation exact, e would be independent of θ, which would move as if the path had been
integrated out. The step is valid however poor the approximation is, because Metropolis-Hastings
uses the exact density and the Jacobian Π sdₜ.

The approximation expands each return's log likelihood to second order about a linearisation point:
the path's running mean in burn-in, which then stays fixed.

Each return is thus replaced by a *site*: a log likelihood that is quadratic in hₜ, and a zₜ that is
linear in it. Forward filtering, backward sampling (Carter and Kohn 1994; Frühwirth-Schnatter 1994)
then gives the conditionals above, with independent standard normal noise. `gains` has a row of
their three coefficients for each t. The filter is in information form: it carries precisions, so it
never subtracts variances.
"""

from typing import NamedTuple

from volsim.inference import metropolis
from volsim.models.sv.model import (
    SvModel,
    SvSeries,
    Theta,
    Transition,
    choose,
    first_precision,
    inverse_volatility,
    is_seen,
    log_joint,
    transition_of,
)
from volsim.numerics import kernel, routine, special
from volsim.numerics.arrays import Matrix, Vector, copy_where, empty
from volsim.numerics.elementary import empty_product, log_of_product, times
from volsim.numerics.lanes import Lanes, Mask, any_lane, fma, lanes, maximum, sqrt, where
from volsim.numerics.streams import log_uniform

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
    pull = fma(site.precision, site.centre, site.slope)
    weighted = predicted.weighted_mean + where(site.seen, pull, 0.0)
    half_leverage = where(site.seen, 0.5 * transition.sigma_rho * site.z, 0.0)
    drift = fma(half_leverage, site.centre + 2, transition.drift)
    phi = transition.phi - half_leverage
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


@routine
def move_towards(series: SvSeries, weight: float) -> None:
    """Move the linearisation point the share `weight` of the way to the path h."""
    h, linearisation, scale = series.h, series.linearisation, series.scale
    for t in range(h.rows):
        linearisation[t] = fma(weight, h[t] - linearisation[t], linearisation[t])
        scale[t] = inverse_volatility(linearisation[t])


@routine
def _factorise(series: SvSeries, theta: Theta, gains: Matrix, pull: Vector | None) -> Lanes:
    """Fill in `gains` at θ. Returns the log Jacobian of the path with respect to its noise."""
    model, y, linearisation, scale = series.model, series.y, series.linearisation, series.scale
    transition, predicted = transition_of(theta), first_prediction(theta, model.stationary)
    jacobian = empty_product()
    for t in range(y.rows):
        z = y[t] * scale[t]
        slope, precision = 0.5 * z * z - 0.5, 0.5 * z * z
        if pull is not None:
            slope = fma(0.5 * pull[t], z, slope)
            precision = maximum(fma(0.25 * pull[t], z, precision), 0.0)
        site = Site(is_seen(y[t]), linearisation[t], slope, precision, z)
        predicted = filter_step(predicted, site, transition, gains, t)
        jacobian = times(jacobian, gains[t, SD])
    close(predicted, gains, y.rows)
    return log_of_product(times(jacobian, gains[y.rows, SD]))


@routine
def _noise_of(gains: Matrix, h: Vector, noise: Vector) -> None:
    for t in range(h.rows):
        mean = fma(gains[t, GAIN], h[min(t + 1, h.rows - 1)], gains[t, INTERCEPT])
        noise[t] = (h[t] - mean) / gains[t, SD]


@routine
def coordinates(model: SvModel, theta: Theta) -> Vector:
    """The unconstrained coordinates (atanh φ, log σ, atanh ρ), without any that are fixed."""
    free = model.free
    point = empty(free.phi + free.sigma + free.rho)
    if free.phi:
        point[0] = special.atanh(theta.phi)
    if free.sigma:
        point[int(free.phi)] = special.log(theta.sigma)
    if free.rho:
        point[point.rows - 1] = special.atanh(theta.rho)
    return point


@routine
def _at(model: SvModel, theta: Theta, point: Vector) -> Theta:
    free = model.free
    phi = special.tanh(point[0]) if free.phi else theta.phi
    sigma = special.exp(point[int(free.phi)]) if free.sigma else theta.sigma
    rho = special.tanh(point[point.rows - 1]) if free.rho else theta.rho
    return Theta(theta.mu, phi, sigma, rho)


@routine
def update_parameters(series: SvSeries, theta: Theta, rate: float, pull: Vector | None) -> Theta:
    """Update φ, σ and ρ with the noise held: a random-walk step, then an independence step."""
    model, y, h, _, _, proposal, (gains, noise, path), stream = series
    point = coordinates(model, theta)
    trial = empty(point.rows)
    here = _factorise(series, theta, gains, pull) + log_joint(model, theta, y, h, pull)
    _noise_of(gains, h, noise)
    for independent in (False, True):
        log_odds = metropolis.propose(proposal, point, independent, stream, trial)
        new = _at(model, theta, trial)
        there = _factorise(series, new, gains, pull)
        sample_backwards(gains, noise, h.rows, lanes(0.0), path)
        there += log_joint(model, new, y, path, pull)
        accepted = log_uniform(stream) < there - here + log_odds
        if any_lane(accepted):
            copy_where(accepted, path, h)
        copy_where(accepted, trial, point)
        theta, here = choose(accepted, new, theta), where(accepted, there, here)
        if rate and not independent:
            metropolis.learn(proposal, point, accepted, rate)
    return theta
