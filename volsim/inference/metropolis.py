"""Adaptive Metropolis-Hastings on a compiled log density p, with one chain in each lane.

A proposal θ' from q is accepted with probability

    min(1, p(θ') q(θ | θ') / (p(θ) q(θ' | θ))).

A sweep takes random-walk steps whose covariance is learnt from the chain, as in the adaptive
Metropolis of Haario, Saksman and Tamminen (2001). Ours differs in two ways. Each sweep ends with an
independence step from a multivariate t, and adaptation stops after burn-in, so the draws that are
kept come from an ordinary Markov chain.

In burn-in the mean m and covariance Σ follow the chain, and the scale s is tuned to an acceptance
rate, by stochastic approximation (Andrieu and Thoms 2008). After sweep i, at the point θ, with
γ = 4/(i + 20) and a = 1 if the last random-walk step was accepted, or else 0,

    Σ ← Σ + γ((θ − m)(θ − m)' − Σ),    m ← m + γ(θ − m),    s ← s(1 + √γ (a − 0.3)/2).

The random walk proposes from N(θ, s²Σ). A γ above the running mean's 1/i forgets the starting point
sooner. The independence proposal is a t with 4 degrees of freedom, centre m and scale matrix Σ.
"""

import math
from collections.abc import Callable
from math import inf
from typing import Any, NamedTuple

from volsim.inference.paths import Trace, trace_path
from volsim.numerics import Floats, entry, routine, special
from volsim.numerics.arrays import Matrix, Vector, as_lanes, copy_where, empty, gather, scatter
from volsim.numerics.elementary import is_finite
from volsim.numerics.lanes import Lanes, Mask, fma, lanes, mask, sqrt, where
from volsim.numerics.linalg import factorise, forward_substitute
from volsim.numerics.recursions.program import Code, Machine, beside, evaluate, result
from volsim.numerics.streams import States, Stream, fill_normal, log_uniform, open_stream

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
            change = product - covariance[i, j]
            covariance[i, j] = factor[i, j] = fma(rate, change, covariance[i, j])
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


class ChainTask(NamedTuple):
    density: Code
    filter: Code  # its output is the log variance
    inputs: Floats  # a starting point, and then the constants
    data: Floats
    states: States
    burn_in: int
    draws: int
    thin: int


class Records(NamedTuple):
    points: Floats  # (coordinates, draws, lanes)
    acceptance: Floats  # (1, lanes)
    trace: Trace
    ends: Floats  # (traced draws, chains, results of the filter). Empty if no path is traced
    every: int  # the path is traced at one draw in this many


class Walker(NamedTuple):
    """The state of the chains, one in each lane. Its arrays are updated in place."""

    density: Machine
    filter: Machine
    point: Vector
    trial: Vector
    proposal: Proposal
    stream: Stream


@routine
def log_density(walker: Walker, point: Vector) -> Lanes:
    evaluate(walker.density, point, point)
    value = result(walker.density, 0)
    return where(is_finite(value), value, -inf)


@routine
def begin(task: ChainTask, size: int) -> Walker:
    """Start each chain at a random point near the given one, so that R-hat can show poor mixing."""
    density = Machine(task.density, empty(task.density.work), empty(task.data.shape[1]))
    gather(task.inputs, 0, density.work)
    gather(task.data, 0, density.data)
    point, trial, stream = empty(size), empty(size), open_stream(task.states, 0)
    copy_where(True, density.work, point)
    sd = 2 / math.sqrt(density.data.rows // task.density.columns + 4)
    filter = beside(density, task.filter)
    walker = Walker(density, filter, point, trial, start(point, sd), stream)
    propose(start(point, 4 * sd), point, False, stream, trial)
    copy_where(log_density(walker, trial) > -inf, trial, point)
    return walker


def sweeper(density: Callable[[Any, Vector], Lanes]) -> Callable[..., tuple[Lanes, Lanes]]:
    """Compile a sweep for this log density. Its walker's last four fields must match `Walker`'s."""

    @routine
    def sweep(walker: Any, value: Lanes, walks: int, rate: float) -> tuple[Lanes, Lanes]:
        """Take `walks` random-walk steps and one independence step, from log density `value`.

        Returns the new log density and the share of steps accepted. A `rate` of 0 stops adaptation.
        """
        point, trial, proposal, stream = walker[-4:]
        accepts, walked = lanes(0.0), mask(False)
        for step in range(walks + 1):
            correction = propose(proposal, point, step == walks, stream, trial)
            proposed = density(walker, trial)
            accepted = log_uniform(stream) < proposed - value + correction
            copy_where(accepted, trial, point)
            value, accepts = where(accepted, proposed, value), accepts + where(accepted, 1.0, 0.0)
            walked = accepted if step < walks else walked
        if rate:
            learn(proposal, point, walked, rate)
        return value, accepts / (walks + 1)

    return sweep


sweep = sweeper(log_density)


@routine
def keep(walker: Walker, records: Records, slot: int) -> None:
    points = as_lanes(records.points)
    for i in range(walker.point.rows):
        points[i, slot] = walker.point[i]
    if len(records.ends) and slot % records.every == 0:
        h, end = empty(len(records.trace.sums)), empty(records.ends.shape[2])
        evaluate(walker.filter, walker.point, h)
        trace_path(records.trace, h, slot // records.every)
        for i in range(end.rows):
            end[i] = result(walker.filter, i)
        scatter(end, 0, records.ends[slot // records.every])


@entry
def sample(task: ChainTask, records: Records) -> None:
    walker = begin(task, len(records.points))
    value, accepts = log_density(walker, walker.point), lanes(0.0)
    for i in range(-task.burn_in, task.draws * task.thin):
        rate = learning_rate(i + task.burn_in) if i < 0 else 0.0
        value, accepted = sweep(walker, value, 1, rate)
        if i >= 0:
            accepts += accepted
            if (i + 1) % task.thin == 0:
                keep(walker, records, i // task.thin)
    as_lanes(records.acceptance)[0] = accepts / (task.draws * task.thin)
