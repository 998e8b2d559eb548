"""The MCMC sampler of msv: the order of a sweep, and what is kept.

Given the other series, εᵢₜ is normal with the precision Pᵢᵢ, where P = R⁻¹. So with y scaled by
√Pᵢᵢ, series i has the likelihood of sv with the pull cₜ = Σⱼ Pᵢⱼεⱼₜ/√Pᵢᵢ over the others. A sweep
gives each series in turn the steps of that sampler, all on the exact likelihood, and then updates
R. The error of a missing return is integrated out in its own series' turn, and drawn afterwards.
"""

from math import isnan
from math import sqrt as root
from typing import NamedTuple

import numpy as np

from volsim.core.mcmc import Schedule
from volsim.core.priors.setting import Bounded, Positive
from volsim.inference import proposals
from volsim.inference.tracing import Trace, trace_path
from volsim.models.msv import correlations
from volsim.models.sv import centred, mixture, start, transport
from volsim.models.sv.model import Free, SvModel, Theta, is_seen, standardised
from volsim.numerics import Floats, entry, routine, special
from volsim.numerics.arrays import Matrix, Vector, as_lanes, empty, fill, gather
from volsim.numerics.lanes import any_lane, fma, lanes, sqrt, where
from volsim.numerics.linalg import column_dot, invert
from volsim.numerics.streams import States
from volsim.numerics.variates import Stream, normal_pair, open_stream

KEPT = ("mu", "phi", "sigma", "next_h")


class Inputs(NamedTuple):
    y: Floats  # (series, datasets, n), with NaN where a return is missing
    stationary: bool
    fixed: Floats  # a row for each series, as `start.first_parameters` takes it
    priors: Floats  # likewise: the mean and precision of μ, φ's `Bounded` and σ²'s `Positive`
    of_pairs: correlations.Priors
    moves_levels: bool  # whether every μ and every correlation is sampled
    states: States


class Outputs(NamedTuple):
    own: Floats  # (series × KEPT, draws, lanes)
    correlations: Floats  # (`all_pairs`, draws, lanes)
    acceptance: Floats
    sums: Floats  # each series' `Trace.sums`


class _Series(NamedTuple):
    model: SvModel
    y: Vector
    h: Vector
    theta: Vector
    linearisation: transport.LinearisationPoint
    proposal: proposals.Proposal


@routine
def _theta(own: _Series) -> Theta:
    return Theta(own.theta[0], own.theta[1], own.theta[2], lanes(0.0))


@routine
def _series(inputs: Inputs, i: int, stream: Stream) -> _Series:
    fixed, p, n = inputs.fixed[i], inputs.priors[i], inputs.y.shape[2]
    free = Free(isnan(fixed[0]), isnan(fixed[1]), isnan(fixed[2]), False, False)
    phi, sigma2 = Bounded(p[2], p[3], p[4], p[5], p[6]), Positive(p[7], p[8], p[9])
    flat, unused = Bounded(1.0, 1.0, 0.0, 0.0, 1.0), Positive(0.0, 0.0, 0.0)
    model = SvModel(inputs.stationary, False, False, free, p[0], p[1], phi, sigma2, flat, unused)
    y, values = empty(n), empty(np.intp(3))
    gather(inputs.y[i], 0, y)
    h, level = start.first_path(y)
    theta, _ = start.first_parameters(level, fixed, stream)
    values[0], values[1], values[2] = theta.mu, theta.phi, theta.sigma
    linearisation = transport.LinearisationPoint(empty(n + 1), empty(n + 1))
    fill(linearisation.h, 0.0)
    transport.move_towards(linearisation, h, 1.0)
    proposal = proposals.start(transport.coordinates(model, theta), 3 / root(n + 9))
    return _Series(model, y, h, values, linearisation, proposal)


@routine
def _every_series(inputs: Inputs, stream: Stream) -> list[_Series]:
    """Apart, since in a function with a comprehension numba drops stores such as a.b[i] = x."""
    return [_series(inputs, i, stream) for i in range(len(inputs.y))]


@routine
def _given_the_others(
    own: _Series, i: int, p: Matrix, errors: Matrix, out: tuple[Vector, Vector]
) -> None:
    (y, pull), scale = out, sqrt(p[i, i])
    for t in range(y.rows):
        total = lanes(0.0)
        for j in range(p.rows):
            total = total if j == i else fma(p[i, j], errors[t, j], total)
        y[t], pull[t] = own.y[t] * scale, total * (1 / scale)


@routine
def _set_errors(
    own: _Series, i: int, p: Matrix, pull: Vector, errors: Matrix, stream: Stream
) -> None:
    for t in range(errors.rows):
        errors[t, i], is_missing = standardised(own.y[t], own.h[t]), ~is_seen(own.y[t])
        if any_lane(is_missing):
            drawn = (normal_pair(stream, is_missing)[0] - pull[t]) / sqrt(p[i, i])
            errors[t, i] = where(is_missing, drawn, errors[t, i])


@routine
def _update_correlations(
    inputs: Inputs, each: list[_Series], r: Matrix, errors: Matrix, is_first: bool, stream: Stream
) -> None:
    k, n = r.rows, errors.rows
    products, levels = empty(k, k), empty(k, np.intp(2))
    for i, own in enumerate(each):
        levels[i, 0], levels[i, 1] = own.theta[0] - own.model.mu_mean, own.model.mu_precision
        for j in range(i + 1):
            products[i, j] = column_dot(errors, i, j)
    correlations.update_each(inputs.of_pairs, r, products, n, stream)
    if inputs.moves_levels:
        given = products, n, levels
        shifts = correlations.update_with_levels(inputs.of_pairs, r, given, is_first, stream)
        for i, own in enumerate(each):
            own.theta[0] += shifts[i]
            shrink = special.exp(-0.5 * shifts[i])
            own.h[n] += shifts[i]
            for t in range(n):
                own.h[t] += shifts[i]
                errors[t, i] *= shrink


@routine
def _record(each: list[_Series], r: Matrix, out: Outputs, slot: int) -> None:
    kept, pairs, at = as_lanes(out.own), as_lanes(out.correlations), 0
    for i, own in enumerate(each):
        for row in range(3):
            kept[len(KEPT) * i + row, slot] = own.theta[row]
        kept[len(KEPT) * i + 3, slot] = own.h[own.y.rows]
        trace_path(Trace(out.sums[i], out.own[:0]), own.h, slot)
        for j in range(i + 1, r.rows):
            pairs[at, slot], at = r[j, i], at + 1


@entry
def sample(inputs: Inputs, schedule: Schedule, out: Outputs) -> None:
    (k, _, n), stream = inputs.y.shape, open_stream(inputs.states, 0)
    each = _every_series(inputs, stream)
    r, errors, y, pull = empty(k, k), empty(n, k), empty(n), empty(n)
    blocks, workspace = mixture.workspace_for_a_block(), transport.workspace_for(n + 1)
    for i, own in enumerate(each):
        for j in range(i + 1):
            r[i, j] = 0.0 if isnan(inputs.of_pairs.fixed[i, j]) else inputs.of_pairs.fixed[i, j]
        for t in range(n):
            errors[t, i] = standardised(own.y[t], own.h[t])

    accepts = lanes(0.0)
    for step in range(-schedule.burn_in, schedule.draws * schedule.thin):
        sweep = step + schedule.burn_in
        rate, (p, _) = proposals.learning_rate(sweep) if step < 0 else 0.0, invert(r)
        for i, own in enumerate(each):
            model, theta, data = own.model, _theta(own), (y, own.h, own.linearisation)
            _given_the_others(own, i, p, errors, (y, pull))
            accepted = mixture.update_path(model, theta, data, sweep, blocks, stream, pull)
            if rate:
                transport.move_towards(own.linearisation, own.h, rate)
            if own.proposal.mean.rows:
                tuning = own.proposal, rate
                theta = transport.update_parameters(
                    model, theta, data, tuning, workspace, stream, pull
                )
            theta = centred.update_parameters(model, theta, y, own.h, stream, pull)
            own.theta[0], own.theta[1], own.theta[2] = theta.mu, theta.phi, theta.sigma
            _set_errors(own, i, p, pull, errors, stream)
            accepts += accepted if step >= 0 else lanes(0.0)
        _update_correlations(inputs, each, r, errors, sweep == 0, stream)
        if step >= 0 and (step + 1) % schedule.thin == 0:
            _record(each, r, out, step // schedule.thin)
    as_lanes(out.acceptance)[0] = accepts / (k * schedule.draws * schedule.thin)
