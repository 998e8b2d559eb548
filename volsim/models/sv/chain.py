"""The MCMC sampler of the stochastic volatility model: the order of a sweep, and what is kept.

A sweep draws the path (`mixture`), interweaves two updates of the parameters (`transport` and
`centred`), and then draws any t scales (`scales`) and regression coefficients (`centred`). The
single-move sampler uses `single_move` in place of `mixture` and `transport`.
"""

from math import isnan, sqrt
from typing import Literal, NamedTuple

from volsim.core.mcmc import Schedule
from volsim.core.regression.kernels import flag, load, record_beta
from volsim.inference import LOG_CHI2_MEAN, metropolis
from volsim.inference.paths import Trace, trace_path
from volsim.models.sv import centred, mixture, scales, single_move, transport
from volsim.models.sv.model import SvModel, SvSeries, Theta, Workspace
from volsim.numerics import Floats, entry, routine, special
from volsim.numerics.arrays import Vector, as_lanes, copy_where, empty, fill
from volsim.numerics.elementary import is_finite
from volsim.numerics.lanes import Lanes, fma, lanes, where
from volsim.numerics.streams import States, Stream, open_stream, uniform

_SMOOTHING = 0.1
_FIRST_RANGES = ((-1.0, 1.0), (0.5, 0.98), (0.1, 0.6), (-0.5, 0.5), (5.0, 30.0))  # μ − level, φ, …

Switch = Literal[True] | None
"""A compile-time flag: numba does not compile a branch that a None rules out."""


class Inputs(NamedTuple):
    model: SvModel
    v: Floats  # [X y] for each dataset
    n: int
    fixed: Floats  # μ, φ, σ, ρ and ν, or NaN for each that is sampled
    beta_priors: Floats
    states: States


class Outputs(NamedTuple):
    kept: Floats  # (rows, draws, lanes): the coefficients, μ, φ, σ, ρ, ν and the path's last value
    acceptance: Floats
    singular: Floats
    trace: Trace


@routine
def _first_path(u: Vector) -> tuple[Vector, Lanes]:
    """A starting path and its level: log u² + 1.2704, smoothed forwards and then backwards."""
    h, total, count = empty(u.rows + 1), lanes(0.0), lanes(0.0)
    for t in range(u.rows):
        h[t] = 2 * special.log(abs(u[t])) - LOG_CHI2_MEAN
        total += where(is_finite(h[t]), h[t], 0.0)
        count += where(is_finite(h[t]), 1.0, 0.0)
    level = total / count
    for t in range(u.rows):
        h[t] = level = where(is_finite(h[t]), fma(_SMOOTHING, h[t] - level, level), level)
    h[u.rows] = level
    for t in range(u.rows - 1, -1, -1):
        h[t] = fma(_SMOOTHING, h[t] - h[t + 1], h[t + 1])
    return h, total / count


@routine
def begin(
    model: SvModel, u: Vector, fixed: Floats, y: Vector, workspace: Workspace, stream: Stream
) -> tuple[SvSeries, Theta, Lanes]:
    """Start from the residuals u, with random values where `fixed`, (μ, φ, σ, ρ, ν), has NaN."""
    n, (h, level), values = u.rows, _first_path(u), empty(len(fixed))
    for i, (low, high) in enumerate(_FIRST_RANGES):
        drawn = fma(high - low, uniform(stream), low) + (level if i == 0 else lanes(0.0))
        values[i] = drawn if isnan(fixed[i]) else lanes(fixed[i])
    theta = Theta(values[0], values[1], values[2], values[3])
    proposal = metropolis.start(transport.coordinates(model, theta), 3 / sqrt(n + 9))
    series = SvSeries(model, y, h, empty(n + 1), empty(n + 1), proposal, workspace, stream)
    fill(series.linearisation, 0.0)
    transport.move_towards(series, 1.0)
    return series, theta, values[4]


@routine
def interweave(
    series: SvSeries, theta: Theta, sweep: int, rate: float, pull: Vector | None
) -> tuple[Theta, Lanes]:
    """Draw the path in blocks, and then θ. Returns θ, and the share of the path that moved."""
    accepted = mixture.update_path(series, theta, sweep, pull)
    if rate:
        transport.move_towards(series, rate)
    if series.proposal.mean.rows:
        theta = transport.update_parameters(series, theta, rate, pull)
    return centred.update_parameters(series, theta, pull), accepted


@entry
def sample(inputs: Inputs, slow: Switch, has_t: Switch, schedule: Schedule, out: Outputs) -> None:
    """Run the chains. `slow` selects the single-move sampler; `has_t` must match the model."""
    model, n, stream = inputs.model, inputs.n, open_stream(inputs.states, 0)
    regression, full_rank = centred.prepare(load(inputs.v, 0, n), inputs.beta_priors)
    flag(~full_rank, 0, out.singular)
    u, shrinkage, y = regression.u, empty(n), empty(n)  # the residuals, 1/√τ, and their product
    fill(shrinkage, 1.0)
    copy_where(True, u, y)
    _, noise, path = workspace = empty(n + 1, 3), empty(n + 1), empty(n + 1)
    series, theta, nu = begin(model, u, inputs.fixed, y, workspace, stream)
    if has_t is not None:
        for_nu = metropolis.start(scales.coordinates(nu), 10 / sqrt(n + 100))
        t_scales = scales.Scales(u, shrinkage, for_nu, noise, empty(n), path)

    h, betas, kept, accepts = series.h, regression.b.rows - 1, as_lanes(out.kept), lanes(0.0)
    for i in range(-schedule.burn_in, schedule.draws * schedule.thin):
        sweep = i + schedule.burn_in
        rate = metropolis.learning_rate(sweep) if i < 0 else 0.0
        if slow is None:
            theta, accepted = interweave(series, theta, sweep, rate, None)
        else:
            accepted = single_move.update_path(series, theta, sweep)
            if model.free.sigma:
                theta = single_move.stretch(series, theta, sweep)
            theta = centred.update_parameters(series, theta, None)
        if has_t is not None:
            theta, nu = scales.update(model, t_scales, theta, nu, h, rate, stream)
        if betas:
            centred.update_beta(regression, series, theta, shrinkage)
        if model.student_t or betas:
            for t in range(n):
                y[t] = u[t] * shrinkage[t]

        if i >= 0:
            accepts += accepted
            if (i + 1) % schedule.thin == 0:
                slot = i // schedule.thin
                record_beta(regression.b, regression.base, kept, slot)
                for j, value in enumerate((theta.mu, theta.phi, theta.sigma, theta.rho, nu, h[n])):
                    kept[betas + j, slot] = value
                trace_path(out.trace, h, slot)
    as_lanes(out.acceptance)[0] = accepts / (schedule.draws * schedule.thin)
