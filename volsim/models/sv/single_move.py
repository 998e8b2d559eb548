"""The single-move sampler: redraw the path one hₜ at a time, on the exact likelihood.

The scheme is that of Jacquier, Polson and Rossi (1994), with a simpler proposal: hₜ given its
neighbours and no returns. For an inner t that is a normal with

    mean μ + φ[(hₜ₋₁ − μ) + (hₜ₊₁ − μ)]/(1 + φ²)   and variance σ²/(1 + φ²).

Beside an outlier it can miss the posterior altogether, so every other sweep takes a random-walk
step of the same variance.
"""

from volsim.models.sv.model import (
    SvSeries,
    Theta,
    Transition,
    choose,
    first_precision,
    innovation,
    is_seen,
    log_joint,
    standardised,
    transition_of,
)
from volsim.numerics import kernel, routine, special
from volsim.numerics.arrays import copy_where
from volsim.numerics.lanes import Lanes, fma, lanes, sqrt, where
from volsim.numerics.streams import fill_normal, log_uniform, normal_pair


@kernel
def _log_weight(
    transition: Transition, y: Lanes, h: Lanes, after: Lanes, precision: Lanes
) -> Lanes:
    """The log ratio of hₜ's conditional density to its proposal's, up to a constant.

    `precision` is that of hₜ₊₁ given hₜ.
    """
    z = standardised(y, h)
    exact, plain = innovation(transition, h, z, after), innovation(transition, h, 0.0, after)
    twice = fma(precision, (exact - plain) * (exact + plain), fma(z, z, h))
    return where(is_seen(y), -0.5 * twice, 0.0)


@routine
def update_path(series: SvSeries, theta: Theta, sweep: int) -> Lanes:
    """Update each hₜ in turn, and return the share accepted. With leverage, proposals use zₜ₋₁."""
    y, h, (_, noise, _), stream = series.y, series.h, series.workspace, series.stream
    transition, moved, walk = transition_of(theta), lanes(0.0), sweep % 2 == 1
    mean, precision = theta.mu, first_precision(theta, series.model.stationary)  # given the past
    fill_normal(stream, noise, h.rows)
    for t in range(y.rows):
        onward = where(is_seen(y[t]), 1 / transition.variance, 1 / transition.sigma2)
        variance = 1 / fma(onward * theta.phi, theta.phi, precision)
        weighted = fma(onward * theta.phi, h[t + 1] - transition.drift, precision * mean)
        centre = variance * weighted
        new = fma(sqrt(variance), noise[t], h[t] if walk else centre)
        log_ratio = _log_weight(transition, y[t], new, h[t + 1], onward)
        log_ratio -= _log_weight(transition, y[t], h[t], h[t + 1], onward)
        if walk:
            log_ratio -= (new - h[t]) * (0.5 * (new + h[t]) - centre) / variance
        accepted = log_uniform(stream) < log_ratio
        h[t], moved = where(accepted, new, h[t]), moved + where(accepted, 1.0, 0.0)
        mean, precision = -innovation(transition, h[t], standardised(y[t], h[t]), 0.0), onward
    h[y.rows] = mean + noise[y.rows] / sqrt(precision)
    return moved / y.rows


@routine
def stretch(series: SvSeries, theta: Theta, sweep: int) -> Theta:
    """A non-centred move: scale σ and h − μ by one factor. Without it a small σ can hardly grow."""
    model, y, h, stream, path = series.model, series.y, series.h, series.stream, series.workspace[2]
    step = normal_pair(stream)[0] * (lanes(1.0) if sweep % 2 else 4 / sqrt(lanes(y.rows + 16.0)))
    factor = special.exp(step)
    new = Theta(theta.mu, theta.phi, theta.sigma * factor, theta.rho)
    for t in range(h.rows):
        path[t] = fma(factor, h[t] - theta.mu, theta.mu)
    here, there = log_joint(model, theta, y, h, None), log_joint(model, new, y, path, None)
    accepted = log_uniform(stream) < there - here + h.rows * step
    copy_where(accepted, path, h)
    return choose(accepted, new, theta)
