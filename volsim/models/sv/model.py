"""The exact density of the path and the returns, which every step of a sampler leaves invariant.

Steps see yₜ with its mean removed and divided by √τₜ, so that zₜ = yₜ exp(−hₜ/2). A missing yₜ is
NaN. The path has one more value than the returns: the last is where forecasts start.

A series among correlated ones has a `pull` cₜ from the others, which makes its log likelihood
−(hₜ + zₜ² + 2cₜzₜ)/2. Otherwise that argument is None, and numba compiles no code for it.

With v = σ²/(1 − φ²), and κ the kurtosis of the errors, which is 3 or 3(ν − 2)/(ν − 4), the
parameters imply these moments of the returns:

    kurtosis                 κ exp(v)
    corr(yₜ², yₜ₊₁²)          ((1 + ρ²σ²) exp(vφ) − 1)/(κ exp(v) − 1)
    corr(log yₜ², log yₜ₊₁²)  φv/(v + π²/2 + ψ'(ν/2))

For ν ≤ 4 the kurtosis is infinite, and the autocorrelation of y² is taken at its limit, 0.
"""

from collections.abc import Callable
from math import inf
from typing import NamedTuple

import numpy as np

from volsim.core.priors import Bounded, Positive, Priors, log_bounded, log_positive, normal_priors
from volsim.inference import LOG_CHI2_VARIANCE
from volsim.inference.metropolis import Proposal
from volsim.numerics import Floats, kernel, routine, special
from volsim.numerics.arrays import Matrix, Vector
from volsim.numerics.elementary import LOG2_E, quick_exp2
from volsim.numerics.lanes import Lanes, Mask, fma, lanes, maximum, minimum, where
from volsim.numerics.portable import trigamma
from volsim.numerics.streams import Stream

NAMES = ("kurtosis", "acf_squares", "acf_log_squares")

Workspace = tuple[Matrix, Vector, Vector]  # for the gains, the noise and a proposed path


class Theta(NamedTuple):
    mu: Lanes
    phi: Lanes
    sigma: Lanes
    rho: Lanes


class Free(NamedTuple):
    """Which parameters are sampled."""

    mu: bool
    phi: bool
    sigma: bool
    rho: bool
    nu: bool


class SvModel(NamedTuple):
    stationary: bool  # whether h₁ has the stationary variance, or σ²
    leverage: bool
    student_t: bool  # t errors
    free: Free
    mu_mean: float
    mu_precision: float
    phi: Bounded
    sigma2: Positive
    rho: Bounded
    nu: Positive  # the prior of ν − 2

    @classmethod
    def of(cls, form: tuple[bool, bool, bool], free: Free, priors: Priors) -> "SvModel":
        ((mean, precision),) = normal_priors(priors, ["mu"]).tolist() or [(0.0, 0.0)]
        phi, rho = Bounded.of(priors["phi"]), Bounded.of(priors["rho"])
        sigma2, nu = Positive.of(priors["sigma2"]), Positive.of(priors["nu"])
        return cls(*form, free, mean, precision, phi, sigma2, rho, nu)


class SvSeries(NamedTuple):
    """One series in a sampler: what the steps of a sweep work on, and update in place."""

    model: SvModel
    y: Vector
    h: Vector
    linearisation: Vector  # the path about which `transport` and `mixture` approximate the model
    scale: Vector  # exp(−linearisation/2)
    proposal: Proposal  # for φ, σ and ρ
    workspace: Workspace
    stream: Stream


class Transition(NamedTuple):
    """hₜ₊₁ = drift + φhₜ + σρzₜ + a normal with `variance`, or with σ² where yₜ is missing."""

    drift: Lanes
    phi: Lanes
    sigma_rho: Lanes
    variance: Lanes
    sigma2: Lanes


@kernel
def transition_of(theta: Theta) -> Transition:
    mu, phi, sigma, rho = theta
    sigma2 = sigma * sigma
    return Transition(mu * (1 - phi), phi, sigma * rho, sigma2 * (1 - rho) * (1 + rho), sigma2)


@kernel
def first_precision(theta: Theta, stationary: bool) -> Lanes:
    """The prior precision of the first log variance h₁."""
    return where(stationary, (1 - theta.phi) * (1 + theta.phi), 1.0) / (theta.sigma * theta.sigma)


@kernel
def is_seen(y: Lanes) -> Mask:
    return y == y


@kernel
def inverse_volatility(h: Lanes) -> Lanes:
    return quick_exp2(minimum(maximum(-0.5 * LOG2_E * h, -1000.0), 1000.0))


@kernel
def standardised(y: Lanes, h: Lanes) -> Lanes:
    """The standardised return z = y exp(−h/2), or 0 where y is missing."""
    return where(is_seen(y), y * inverse_volatility(h), 0.0)


@kernel
def innovation(transition: Transition, h: Lanes, z: Lanes, after: Lanes) -> Lanes:
    """The innovation to the log variance: hₜ₊₁ (`after`) less its mean given hₜ and zₜ."""
    return after - fma(transition.sigma_rho, z, fma(transition.phi, h, transition.drift))


@routine
def _log_prior(model: SvModel, theta: Theta) -> Lanes:
    """The log prior density of (μ, atanh φ, log σ, atanh ρ), up to a constant."""
    gap = theta.mu - model.mu_mean
    total = log_bounded(model.phi, theta.phi) + log_bounded(model.rho, theta.rho)
    total += log_positive(model.sigma2, theta.sigma * theta.sigma)
    return fma(-0.5 * model.mu_precision * gap, gap, total)


class Squares(NamedTuple):
    """Sums over t that the density of the path and the returns depends on."""

    returns: Lanes  # Σ(hₜ + zₜ²) where yₜ is observed
    seen: Lanes  # the sum of squared innovations to h where yₜ is observed
    unseen: Lanes  # the sum of squared innovations to h where yₜ is missing
    seen_count: Lanes
    unseen_count: Lanes


@routine
def log_joint_of(model: SvModel, theta: Theta, first: Lanes, squares: Squares) -> Lanes:
    """log p(θ, h, y), up to a constant. `first` is h₁."""
    transition, precision = transition_of(theta), first_precision(theta, model.stationary)
    twice = special.log(precision) - precision * (first - theta.mu) * (first - theta.mu)
    of_seen = squares.returns + squares.seen / transition.variance
    twice -= of_seen + squares.unseen / transition.sigma2
    twice -= squares.seen_count * special.log(transition.variance)
    twice -= squares.unseen_count * special.log(transition.sigma2)
    total = fma(0.5, twice, _log_prior(model, theta))
    return where(abs(total) < inf, total, -inf)


@routine
def log_joint(model: SvModel, theta: Theta, y: Vector, h: Vector, pull: Vector | None) -> Lanes:
    transition = transition_of(theta)
    returns, seen, unseen, count = lanes(0.0), lanes(0.0), lanes(0.0), lanes(0.0)
    for t in range(y.rows):
        z, here = standardised(y[t], h[t]), is_seen(y[t])
        gap = innovation(transition, h[t], z, h[t + 1])
        returns = where(here, returns + fma(z, z, h[t]), returns)
        if pull is not None:
            returns = fma(2 * pull[t], z, returns)
        seen = where(here, fma(gap, gap, seen), seen)
        unseen = where(here, unseen, fma(gap, gap, unseen))
        count = where(here, count + 1, count)
    return log_joint_of(model, theta, h[0], Squares(returns, seen, unseen, count, y.rows - count))


@kernel
def choose(chosen: Mask, new: Theta, old: Theta) -> Theta:
    mu, phi = where(chosen, new.mu, old.mu), where(chosen, new.phi, old.phi)
    return Theta(mu, phi, where(chosen, new.sigma, old.sigma), where(chosen, new.rho, old.rho))


def implied_moments(
    phi: Floats, sigma: Floats, rho: Floats, nu: Floats | None, exp: Callable[[Floats], Floats]
) -> dict[str, Floats]:
    v = sigma * sigma / ((1 - phi) * (1 + phi))
    inverse_kappa = 1 / 3 if nu is None else np.maximum(nu - 4, 0) / (3 * (nu - 2))
    noise = LOG_CHI2_VARIANCE + (0 if nu is None else trigamma(nu / 2))
    inverse_kurtosis = inverse_kappa * exp(-v)
    products = (1 + rho * rho * sigma * sigma) * inverse_kappa * exp(v * (phi - 1))
    with np.errstate(divide="ignore", over="ignore"):
        kurtosis = 1 / inverse_kurtosis
        of_squares = (products - inverse_kurtosis) / (1 - inverse_kurtosis)
        of_logs = phi * v / (v + noise)
        return {"kurtosis": kurtosis, "acf_squares": of_squares, "acf_log_squares": of_logs}


def implied_by(phi: float, sigma: float, rho: float, nu: float | None) -> dict[str, float]:
    values = [None if value is None else np.float64(value) for value in (phi, sigma, rho, nu)]
    return {name: float(value) for name, value in implied_moments(*values, np.exp).items()}  # type: ignore
