"""The MCMC sampler of the stochastic volatility model: the order of a sweep, and what is kept.

A sweep draws the path (`mixture`), interweaves two updates of the parameters (`transport` and
`centred`), and then draws any t scales (`scales`) and regression coefficients (`centred`). The
single-move sampler uses `single_move` in place of `mixture` and `transport`.
"""

from math import sqrt
from typing import Literal, NamedTuple

from volsim.core.mcmc import Schedule
from volsim.core.regression.kernels import flag, load, record_beta
from volsim.inference import metropolis
from volsim.inference.paths import Trace, trace_path
from volsim.models.sv import centred, mixture, scales, single_move, transport
from volsim.models.sv.model import SvModel, first_parameters, first_path
from volsim.numerics import Floats, entry
from volsim.numerics.arrays import as_lanes, copy_where, empty, fill
from volsim.numerics.lanes import lanes
from volsim.numerics.streams import States, open_stream

Switch = Literal[True] | None
"""A compile-time flag: numba does not compile a branch that a None rules out."""


class Inputs(NamedTuple):
    v: Floats  # [X y] for each dataset
    n: int
    fixed: Floats  # μ, φ, σ, ρ and ν, or NaN for each that is sampled
    beta_priors: Floats
    states: States


class Outputs(NamedTuple):
    beta: Floats  # (coefficients, draws, lanes)
    rest: Floats  # (6, draws, lanes): μ, φ, σ, ρ, ν and the path's last value
    acceptance: Floats
    singular: Floats
    trace: Trace


@entry
def sample(
    model: SvModel,
    slow: Switch,
    student_t: Switch,
    inputs: Inputs,
    schedule: Schedule,
    out: Outputs,
) -> None:
    """Run the chains. `slow` selects the single-move sampler; `student_t` must match `model`."""
    n, stream = inputs.n, open_stream(inputs.states, 0)
    regression, u, full_rank = centred.prepare(load(inputs.v, 0, n), inputs.beta_priors)
    flag(~full_rank, 0, out.singular)
    h, level = first_path(u)
    theta, nu = first_parameters(level, inputs.fixed, stream)
    shrinkage, y = empty(n), empty(n)  # 1/√τ, and the residuals u times that
    fill(shrinkage, 1.0)
    copy_where(True, u, y)

    linearisation = transport.LinearisationPoint(empty(n + 1), empty(n + 1))
    fill(linearisation.h, 0.0)
    transport.move_towards(linearisation, h, 1.0)
    blocks, workspace = mixture.workspace_for_a_block(), transport.workspace_for(n + 1)
    for_theta = metropolis.start(transport.coordinates(model, theta), 3 / sqrt(n + 9))
    if student_t is not None:
        spare = scales.ScaleSpace(workspace.noise, empty(n), workspace.path)
        for_nu = metropolis.start(scales.coordinates(nu), 10 / sqrt(n + 100))
    has_mean, beta, rest = regression.b.rows > 1, as_lanes(out.beta), as_lanes(out.rest)

    accepts = lanes(0.0)
    for i in range(-schedule.burn_in, schedule.draws * schedule.thin):
        sweep = i + schedule.burn_in
        rate = metropolis.learning_rate(sweep) if i < 0 else 0.0
        if slow is None:
            data = (y, h, linearisation)
            accepted = mixture.update_path(model, theta, data, sweep, blocks, stream)
            if rate:
                transport.move_towards(linearisation, h, rate)
            if for_theta.mean.rows:
                tuning = (for_theta, rate)
                theta = transport.update_parameters(model, theta, data, tuning, workspace, stream)
        else:
            accepted = single_move.update_path(model, theta, (y, h), sweep, workspace.noise, stream)
            if model.free.sigma:
                theta = single_move.stretch(model, theta, (y, h), sweep, workspace.path, stream)
        theta = centred.update_parameters(model, theta, y, h, stream)
        if student_t is not None:
            data_t, tuning = (u, shrinkage, h), (for_nu, rate)
            theta, nu = scales.update(model, (theta, nu), data_t, tuning, spare, stream)
        if has_mean:
            centred.update_beta(regression, theta, (u, shrinkage, h), stream)
        if model.student_t or has_mean:
            for t in range(n):
                y[t] = u[t] * shrinkage[t]

        if i >= 0:
            accepts += accepted
            if (i + 1) % schedule.thin == 0:
                slot = i // schedule.thin
                record_beta(regression.b, regression.base, beta, slot)
                kept = enumerate((theta.mu, theta.phi, theta.sigma, theta.rho, nu, h[n]))
                for row, value in kept:
                    rest[row, slot] = value
                trace_path(out.trace, h, slot)
    as_lanes(out.acceptance)[0] = accepts / (schedule.draws * schedule.thin)
