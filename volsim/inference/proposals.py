"""Adaptive Metropolis proposals, which learn a posterior's shape in burn-in and then stay fixed.

The mean m and covariance Σ follow the chain (Haario, Saksman and Tamminen 2001), and the scale s is
tuned to an acceptance rate, by stochastic approximation (Andrieu and Thoms 2008). After sweep i, at
the point θ, with γ = 4/(i + 20) and a = 1 if the last random-walk step was accepted, or else 0,

    Σ ← Σ + γ((θ − m)(θ − m)' − Σ),    m ← m + γ(θ − m),    s ← s(1 + √γ (a − 0.3)/2).

The random walk proposes from N(θ, s²Σ). A γ above the running mean's 1/i forgets the starting point
sooner. We add an independence proposal: a t with 4 degrees of freedom, centre m and scale matrix Σ.
"""

from typing import NamedTuple

from volsim.numerics import routine, special
from volsim.numerics.arrays import Matrix, Vector, empty
from volsim.numerics.lanes import Lanes, Mask, fma, lanes, sqrt, where
from volsim.numerics.linalg import factorise, forward_substitute
from volsim.numerics.variates import Stream, fill_normal, log_uniform

_DEGREES = 4  # degrees of freedom of the independence proposal's t; must be even
_ACCEPTANCE = 0.3  # the random walk's target acceptance rate


class Proposal(NamedTuple):
    """The adapted mean, covariance and step size. The arrays are updated in place."""

    mean: Vector
    covariance: Matrix
    factor: Matrix  # the covariance's LDL' factor
    step: Vector  # one value: the random walk's step, in standard deviations


@routine
def learning_rate(sweep: int) -> float:
    """The adaptation weight γ of this sweep of burn-in. Early sweeps end up with almost none."""
    return 4 / (sweep + 20)


@routine
def start(point: Vector, sd: float) -> Proposal:
    k = point.rows
    proposal = Proposal(empty(k), empty(k, k), empty(k, k), empty(1))
    proposal.step[0] = 1.0
    for i in range(k):
        proposal.mean[i] = point[i]
        for j in range(i + 1):
            proposal.covariance[i, j] = proposal.factor[i, j] = sd * sd if i == j else 0.0
    return proposal


@routine
def learn(proposal: Proposal, point: Vector, accepted: Mask, rate: float) -> None:
    """Adapt the proposal to the chain's new point, and to whether the random walk was accepted."""
    mean, covariance, factor, step = proposal
    step[0] *= fma(sqrt(lanes(rate)), where(accepted, 1 - _ACCEPTANCE, -_ACCEPTANCE) / 2, 1.0)
    for i in range(point.rows):
        for j in range(i + 1):
            product = (point[i] - mean[i]) * (point[j] - mean[j])
            covariance[i, j] = factor[i, j] = fma(
                rate, product - covariance[i, j], covariance[i, j]
            )
        factor[i, i] *= 1 + 1e-6
    for i in range(point.rows):
        mean[i] = fma(rate, point[i] - mean[i], mean[i])
    factorise(factor)


@routine
def _log_t_density(proposal: Proposal, point: Vector) -> Lanes:
    gap, distance = empty(point.rows), lanes(0.0)
    for i in range(point.rows):
        gap[i] = point[i] - proposal.mean[i]
    forward_substitute(proposal.factor, gap)
    for i in range(point.rows):
        distance += gap[i] * gap[i] / proposal.factor[i, i]
    return -0.5 * (_DEGREES + point.rows) * special.log(_DEGREES + distance)


@routine
def propose(
    proposal: Proposal, point: Vector, independent: bool, stream: Stream, trial: Vector
) -> Lanes:
    """Draw a proposal into `trial`. Returns log q(point | trial) − log q(trial | point)."""
    origin, size = point, proposal.step[0]
    if independent:
        half_chi2 = lanes(0.0)
        for _ in range(_DEGREES // 2):
            half_chi2 -= log_uniform(stream)
        origin, size = proposal.mean, sqrt(0.5 * _DEGREES / half_chi2)
    fill_normal(stream, trial, trial.rows)
    for i in range(trial.rows):
        trial[i] *= size * sqrt(proposal.factor[i, i])
    for i in range(trial.rows - 1, -1, -1):
        for j in range(i):
            trial[i] = fma(proposal.factor[i, j], trial[j], trial[i])
        trial[i] += origin[i]
    if independent:
        return _log_t_density(proposal, point) - _log_t_density(proposal, trial)
    return lanes(0.0)
