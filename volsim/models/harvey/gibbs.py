"""Metropolis-within-Gibbs for Harvey's regression (Tanizaki and Zhang 2001).

    β | γ ~ N(GLS estimate, (X'WX)⁻¹),   W = diag exp(−zₜγ)
    p(γ | β) ∝ exp(−½ Σ [zₜγ + exp(−zₜγ) uₜ²]),   by an independence chain from N(γ⁺, s²(Z'Z)⁻¹)

γ⁺ is the maximum-likelihood or the two-step estimate. Both steps need the data only through the
moments V'WV of V = [X y], so an iteration passes over them once. V is first orthogonalised under
the weights at γ⁺, which keeps the moments well conditioned. The chain therefore moves δ = γ − γ⁺,
and coefficients b on the orthogonal columns.
"""

from math import inf
from typing import NamedTuple

from volsim.core.mcmc import Schedule
from volsim.core.regression.kernels import load, prior_moments, record_beta
from volsim.models.harvey.classical import standardised
from volsim.numerics import Floats, arrays, entry, kernel, linalg, routine
from volsim.numerics.arrays import Matrix, Size, Vector, as_lanes, copy_where, empty, fill, local
from volsim.numerics.elementary import LOG2_E, quick_exp2
from volsim.numerics.lanes import Lanes, Mask, fma, lanes, maximum, minimum, sqrt, where
from volsim.numerics.streams import BLOCK, Noise, States, open_stream, refill, workspace_for_noise

_LARGEST_LOG_WEIGHT = 690.0  # within the range of quick_exp2

Shape = tuple[int, Size, Size, Size]  # n, the columns of V, `HarveyData.constant`, those of Z
Outputs = tuple[Floats, Floats]  # the draws and the acceptance rate


class HarveyInputs(NamedTuple):
    v: Floats
    z: Floats
    centre: Floats  # γ⁺
    scale: float  # s
    beta_priors: Floats  # rows of (mean, precision)
    gamma_priors: Floats
    states: States


class HarveyData(NamedTuple):
    v: Matrix
    z: Matrix
    constant: int  # 1 if the first columns of V and Z are all ones, which saves many products
    centre: Vector  # γ⁺
    weights: Vector  # workspace for the GLS weights at γ⁺ + δ
    beta_prior: Matrix


class GammaProposal(NamedTuple):
    factor: Matrix  # the LDL' factor of Z'Z
    sd: Vector  # along Z's orthogonal columns
    # −½Σzₜδ and the log prior of γ⁺ + δ add up to Σⱼ δⱼ(slopeⱼ + curvatureⱼ δⱼ).
    slope: Vector
    curvature: Vector
    reach: Lanes  # a longer standardised draw could overflow the weights, and is rejected


class HarveyState(NamedTuple):
    """The current state of the chains. Its arrays are updated in place."""

    b: Vector
    delta: Vector
    moments: Matrix  # V'WV at δ
    log_weight: Lanes  # the part of log(target/proposal) at δ that does not involve β


@kernel
def weighted_moments(data: HarveyData, delta: Vector, moments: Matrix) -> None:
    slopes = local(delta.rows)
    for j in range(delta.rows):
        slopes[j] = -LOG2_E * (data.centre[j] + delta[j])
    for t in range(data.v.rows):
        exponent = slopes[0] if data.constant else lanes(0.0)
        for j in range(data.constant, delta.rows):
            exponent = fma(data.z[t, j], slopes[j], exponent)
        data.weights[t] = quick_exp2(exponent)
    linalg.clear(moments)
    row = local(moments.rows)
    for t in range(data.v.rows):
        for j in range(row.rows):
            row[j] = lanes(1.0) if j < data.constant else data.v[t, j]
        linalg.add_outer(moments, row, data.weights[t])


@kernel
def propose(proposal: GammaProposal, noise: Noise, row: int, delta: Vector) -> Lanes:
    """Draw δ, and return its log weight."""
    length2 = lanes(0.0)
    for j in range(delta.rows):
        normal = noise.normals[row, j]
        length2, delta[j] = fma(normal, normal, length2), normal * proposal.sd[j]
    log_weight = where(length2 < proposal.reach * proposal.reach, 0.5 * length2, -inf)
    linalg.back_substitute(proposal.factor, delta)
    for j in range(delta.rows):
        slope = fma(proposal.curvature[j], delta[j], proposal.slope[j])
        log_weight = fma(slope, delta[j], log_weight)
    return log_weight


@kernel
def update_gamma(
    state: HarveyState, data: HarveyData, proposal: GammaProposal, noise: Noise, row: int
) -> tuple[HarveyState, Mask]:
    size = state.b.rows
    delta, moments, change = local(state.delta.rows), local(size, size), local(size, size)
    log_weight = propose(proposal, noise, row, delta)
    weighted_moments(data, delta, moments)
    for i in range(moments.rows):
        for j in range(i + 1):
            change[i, j] = moments[i, j] - state.moments[i, j]
    log_ratio = log_weight - state.log_weight - 0.5 * linalg.quadratic_form(change, state.b)
    accepted = noise.log_uniforms[row] < log_ratio
    copy_where(accepted, delta, state.delta)
    for i in range(moments.rows):
        for j in range(i + 1):
            state.moments[i, j] = where(accepted, moments[i, j], state.moments[i, j])
    log_weight = where(accepted, log_weight, state.log_weight)
    return HarveyState(state.b, state.delta, state.moments, log_weight), accepted


@kernel
def draw_beta(state: HarveyState, data: HarveyData, noise: Noise, row: int) -> None:
    precision = local(state.b.rows, state.b.rows)
    for i in range(precision.rows):
        for j in range(i + 1):
            precision[i, j] = state.moments[i, j] + data.beta_prior[i, j]
    linalg.factorise(precision)
    for j in range(state.b.rows - 1):
        state.b[j] = noise.normals[row, state.delta.rows + j]
    linalg.draw_coefficients(precision, 1.0, state.b)


@routine
def _rotate(v: Matrix, z: Matrix, centre: Vector) -> Matrix:
    """Orthogonalise V in place under the weights at γ⁺. Returns the factor that did it."""
    base, _ = linalg.orthogonalise(standardised(v, z, centre))
    row = empty(v.columns)
    for t in range(v.rows):
        for j in range(v.columns):
            row[j] = v[t, j]
        linalg.forward_substitute(base, row)
        for j in range(v.columns):
            v[t, j] = row[j]
    return base


@routine
def _proposal(z: Matrix, centre: Vector, scale: float, priors: Floats) -> GammaProposal:
    """Set up the independence proposal for γ. This overwrites Z."""
    slack = lanes(_LARGEST_LOG_WEIGHT)
    for t in range(z.rows):
        slack = minimum(slack, _LARGEST_LOG_WEIGHT - abs(linalg.row_dot(z, t, centre)))
    sd, slope, curvature = empty(z.columns), empty(z.columns), empty(z.columns)
    for j in range(z.columns):
        mean, precision = priors[j, 0], priors[j, 1]
        slope[j], curvature[j] = precision * (mean - centre[j]), -0.5 * precision
        for t in range(z.rows):
            slope[j] -= 0.5 * z[t, j]
    factor, _ = linalg.orthogonalise(z)
    for j in range(z.columns):
        sd[j] = scale / sqrt(factor[j, j])
    return GammaProposal(factor, sd, slope, curvature, maximum(slack, 0.0) / scale)


@entry
def sample(inputs: HarveyInputs, shape: Shape, schedule: Schedule, out: Outputs) -> None:
    """Run one chain for each dataset."""
    (n, columns, constant, z_columns), stream = shape, open_stream(inputs.states, 0)
    v, z, centre = load(inputs.v, 0, n), load(inputs.z, 0, n), empty(inputs.centre.shape[1])
    arrays.gather(inputs.centre, 0, centre)
    base, draws = _rotate(v, z, centre), as_lanes(out[0])
    prior = prior_moments(inputs.beta_priors, base)
    sized_v, sized_z = arrays.sized(v, columns), arrays.sized(z, z_columns)
    data = HarveyData(sized_v, sized_z, constant, centre, empty(n), prior)
    proposal = _proposal(load(inputs.z, 0, n), centre, inputs.scale, inputs.gamma_priors)

    state = HarveyState(local(columns), local(z_columns), local(columns, columns), lanes(0.0))
    fill(state.delta, 0.0)
    weighted_moments(data, state.delta, state.moments)
    accepts, noise = lanes(0.0), workspace_for_noise(z_columns + columns - 1)
    for i in range(-schedule.burn_in, schedule.draws * schedule.thin):
        row = (i + schedule.burn_in) % BLOCK
        if row == 0:
            refill(noise, stream)
        draw_beta(state, data, noise, row)
        state, accepted = update_gamma(state, data, proposal, noise, row)
        if i >= 0:
            accepts += where(accepted, 1.0, 0.0)
            if (i + 1) % schedule.thin == 0:
                slot = schedule.offset + i // schedule.thin
                record_beta(state.b, base, draws, slot)
                for j in range(z_columns):
                    draws[columns - 1 + j, slot] = centre[j] + state.delta[j]
    as_lanes(out[1])[0] = accepts / (schedule.draws * schedule.thin)
