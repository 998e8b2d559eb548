"""The moves of the latent errors: one date at a time, and in blocks.

Single-move Metropolis-Hastings proposes each error εₜ given its past and its return. Changing one
εₜ changes every later variance, so the naive sweep costs O(T²). The O(T) sweep (Fiorentini, Sentana
and Shephard 2004; Anyfantaki and Demos 2011) moves hₜ₊₁ with hₜ and hₜ₊₂ held fixed. That changes
only εₜ and εₜ₊₁, and truncates the proposal to

    (εₜ − γ)² ≤ (hₜ₊₂ − ω − βω − β²hₜ)/(αβ).

Anyfantaki and Demos take the signs of εₜ − γ as independent given h. They are a Markov chain unless
φ = 0, so every acceptance ratio here includes the AR terms of x.

Changes are carried as differences, which keep their digits however small σ, α or β is.

Blocks of the noise z take preconditioned Crank-Nicolson steps (Cotter, Roberts, Stuart and White
2013). The proposal z' = √(1 − s²) z + s ξ, for standard normal ξ, leaves N(0, I) invariant. So it
is accepted with the ratio of the weights in `guide` alone. We follow its effect on later dates
until that is below 10⁻¹⁰.
"""

import math

from volsim.models.tv_gqarch_m.guide import (
    Guide,
    GuideState,
    LatentPath,
    error_at,
    filter_dates,
    first_state,
    given_return,
    next_variance,
    state_at,
)
from volsim.models.tv_gqarch_m.model import TvTheta
from volsim.numerics import kernel, routine, streams
from volsim.numerics.arrays import Vector
from volsim.numerics.elementary import log, log_of_ordinary
from volsim.numerics.lanes import Lanes, any_lane, fma, lanes, mask, maximum, sqrt, where
from volsim.numerics.streams import Stream

_SHORTEST, _MOST_BLOCKS = 200, 80  # a cap on the number of blocks keeps the cost linear at any β
_STRIDE = 32  # dates between checks of whether the effect of a change has died out
_FORGOTTEN = 1e-10


@kernel
def _proposal(p: TvTheta[Lanes], r: Vector, path: LatentPath, t: int) -> tuple[Lanes, Lanes]:
    """The mean and sd of the proposed change in xₜ."""
    mean, variance = given_return(p, t, state_at(path, t), r[t], (0.0, 0.0))
    return mean - path.x[t], sqrt(variance)


@kernel
def _misfit(p: TvTheta[Lanes], before: Lanes, x: Lanes, error: Lanes, h: Lanes) -> Lanes:
    """Minus twice the exponent in the density of a date after the first."""
    shock = fma(-p.phi, before, x)
    return fma(shock, shock, error * error / h)


@kernel
def _onward(p: TvTheta[Lanes], path: LatentPath, t: int, x: Lanes) -> Lanes:
    """The squared innovation of xₜ₊₁ if xₜ were x, or 0 at the last date."""
    shock = fma(-p.phi, x, path.x[t + 1]) if t + 1 < path.x.rows else lanes(0.0)
    return shock * shock


@kernel
def _move_variance(p: TvTheta[Lanes], r: Vector, path: LatentPath, t: int, stream: Stream) -> None:
    """Redraw hₜ₊₁ and the sign of dₜ = εₜ − γ, holding hₜ₊₂ and so β dₜ² + dₜ₊₁².

    The density of (εₜ, hₜ₊₂) is that of (εₜ, εₜ₊₁) over |dₜ₊₁|, and δₜ₊₁ brings another 1/hₜ₊₁.
    """
    x, x1, h1, reach = path.x[t], path.x[t + 1], path.h[t + 1], p.sigma_u * path.h[t]
    d, error1 = error_at(p, r[t], x, path.h[t]) - p.gamma, error_at(p, r[t + 1], x1, h1)
    d1, (mean, sd) = error1 - p.gamma, _proposal(p, r, path, t)
    most, centre, unit = sqrt(fma(d, d, d1 * d1 / p.beta)), d - reach * mean, 1 / (reach * sd)
    standard = streams.truncated_normal(stream, (centre - most) * unit, (centre + most) * unit)
    step = fma(sd, standard, mean)

    growth = reach * step * fma(reach, step, -2 * d)  # the change in dₜ²
    new_h1, square = fma(p.alpha, growth, h1), fma(-p.beta, growth, d1 * d1)
    shift = -p.beta * growth / (d1 + where(d1 < 0, -sqrt(square), sqrt(square)))  # change in εₜ₊₁
    new_x1 = x1 - fma(fma(p.sigma_u, x1, p.delta), p.alpha * growth, shift) / (p.sigma_u * new_h1)
    gain = _misfit(p, x, x1, error1, h1) + _onward(p, path, t + 1, x1)
    gain -= _misfit(p, x + step, new_x1, error1 + shift, new_h1) + _onward(p, path, t + 1, new_x1)
    u, ratio = streams.uniform(stream), new_h1 / h1
    cost = u * u * ratio * ratio * ratio * square / (d1 * d1)
    accepted = (cost < 1e300) & (log_of_ordinary(maximum(cost, 1e-300)) < gain)
    path.x[t], path.x[t + 1] = where(accepted, x + step, x), where(accepted, new_x1, x1)
    path.h[t + 1] = where(accepted, new_h1, h1)


@kernel
def _flip_sign(p: TvTheta[Lanes], r: Vector, path: LatentPath, t: int, stream: Stream) -> None:
    """A Metropolis step that flips the sign of εₜ − γ, which leaves every variance as it is."""
    before, x, h = path.x[t - 1], path.x[t], path.h[t]
    error = error_at(p, r[t], x, h)
    other = x + 2 * (error - p.gamma) / (p.sigma_u * h)
    gain = _misfit(p, before, x, error, h) + _onward(p, path, t, x)
    gain -= _misfit(p, before, other, 2 * p.gamma - error, h) + _onward(p, path, t, other)
    path.x[t] = where(2 * streams.log_uniform(stream) < gain, other, x)


@routine
def fast_sweep(p: TvTheta[Lanes], r: Vector, path: LatentPath, first: int, stream: Stream) -> None:
    """The O(T) sweep of Fiorentini, Sentana and Shephard (2004), on pairs of dates from `first`."""
    last = r.rows - 1
    for t in range(first, last, 2):
        _move_variance(p, r, path, t, stream)
    for t in range(first + 1, r.rows, 2):
        _flip_sign(p, r, path, t, stream)
    mean, sd = _proposal(p, r, path, last)  # at the last date this is the exact conditional
    path.x[last] += fma(sd, streams.normal_pair(stream)[0], mean)
    error = error_at(p, r[last], path.x[last], path.h[last])
    path.h[r.rows] = next_variance(p, path.h[last], error)


@routine
def naive_sweep(
    p: TvTheta[Lanes], r: Vector, path: LatentPath, trial: LatentPath, stream: Stream
) -> None:
    """The O(T²) sweep: with the other errors fixed, each εₜ changes every later h and δ."""
    for t in range(r.rows):
        (mean, sd), reach = _proposal(p, r, path, t), p.sigma_u * path.h[t]
        step, gain = fma(sd, streams.normal_pair(stream)[0], mean), lanes(0.0)
        d = error_at(p, r[t], path.x[t], path.h[t]) - p.gamma
        trial.x[t], rise = path.x[t] + step, p.alpha * reach * step * fma(reach, step, -2 * d)
        for s in range(t + 1, r.rows):
            x, h = path.x[s], path.h[s]
            error, trial.h[s] = error_at(p, r[s], x, h), h + rise
            trial.x[s] = x - fma(p.sigma_u, x, p.delta) * rise / (p.sigma_u * trial.h[s])
            gain += _misfit(p, path.x[s - 1], x, error, h) - 3 * log(trial.h[s] / h)
            gain -= _misfit(p, trial.x[s - 1], trial.x[s], error, trial.h[s])
            rise = where(abs(rise) > 1e-200, p.beta * rise, 0.0)  # subnormal numbers are slow
        trial.h[r.rows] = path.h[r.rows] + rise
        accepted = 2 * streams.log_uniform(stream) < gain
        for s in range(t, r.rows):
            path.x[s] = where(accepted, trial.x[s], path.x[s])
            path.h[s + 1] = where(accepted, trial.h[s + 1], path.h[s + 1])


@routine
def _later_gain(guide: Guide, z: Vector, start: int, old: GuideState, new: GuideState) -> Lanes:
    """The change in the log weight of dates from `start` on, if their state is `new`, not `old`."""
    gain, apart = lanes(0.0), mask(True)
    for first in range(start, z.rows, _STRIDE):
        apart &= abs(new.h / old.h - 1) + abs(new.before - old.before) > _FORGOTTEN
        if not any_lane(apart):
            break
        before, old = filter_dates(guide, z, first, min(first + _STRIDE, z.rows), old)
        after, new = filter_dates(guide, z, first, min(first + _STRIDE, z.rows), new)
        gain += where(apart, after - before, 0.0)
    return gain


@routine
def renew(guide: Guide, z: Vector, sd: float, trial: Vector, stream: Stream) -> None:
    """Update z block by block. `sd`, from 0 to 1, is that of the fresh noise in each proposal."""
    n, now = z.rows, first_state(guide)
    blocks = min(-(-n // _SHORTEST), _MOST_BLOCKS)
    streams.fill_normal(stream, trial, n)
    for block in range(blocks):
        start, stop = n * block // blocks, n * (block + 1) // blocks
        for t in range(start, stop):
            trial[t] = fma(math.sqrt(1 - sd * sd), z[t], sd * trial[t])
        before, old = filter_dates(guide, z, start, stop, now)
        after, new = filter_dates(guide, trial, start, stop, now)
        taken = streams.log_uniform(stream) < after - before + _later_gain(guide, z, stop, old, new)
        for t in range(start, stop):
            z[t] = where(taken, trial[t], z[t])
        now = GuideState(where(taken, new.before, old.before), where(taken, new.h, old.h))
