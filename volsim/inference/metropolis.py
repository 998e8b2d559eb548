"""Adaptive Metropolis-Hastings on a compiled log density p, with one chain in each lane.

A proposal θ' from q is accepted with probability

    min(1, p(θ') q(θ | θ') / (p(θ) q(θ' | θ))).

A sweep takes random-walk steps whose covariance is learnt from the chain, as in the adaptive
Metropolis of Haario, Saksman and Tamminen (2001). Ours differs in two ways. Each sweep ends with an
independence step from a multivariate t, and adaptation stops after burn-in, so the draws that are
kept come from an ordinary Markov chain. `proposals` gives the adaptation.
"""

from collections.abc import Callable
import math
from math import inf
from typing import Any, NamedTuple

from volsim.inference import proposals
from volsim.inference.tracing import Trace, trace_path
from volsim.numerics import Floats, entry, routine
from volsim.numerics.arrays import Vector, as_lanes, copy_where, empty, gather, scatter
from volsim.numerics.elementary import is_finite
from volsim.numerics.lanes import Lanes, lanes, mask, where
from volsim.numerics.recursions.program import Code, Machine, beside, evaluate, result
from volsim.numerics.streams import States
from volsim.numerics.variates import Stream, log_uniform, open_stream


class Task(NamedTuple):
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
    proposal: proposals.Proposal
    stream: Stream


@routine
def log_density(walker: Walker, point: Vector) -> Lanes:
    evaluate(walker.density, point, point)
    value = result(walker.density, 0)
    return where(is_finite(value), value, -inf)


@routine
def begin(task: Task, size: int) -> Walker:
    """Start each chain at a random point near the given one, so that R-hat can show poor mixing."""
    density = Machine(task.density, empty(task.density.work), empty(task.data.shape[1]))
    gather(task.inputs, 0, density.work)
    gather(task.data, 0, density.data)
    point, trial, stream = empty(size), empty(size), open_stream(task.states, 0)
    copy_where(True, density.work, point)
    sd = 2 / math.sqrt(density.data.rows // task.density.columns + 4)
    filter = beside(density, task.filter)
    walker = Walker(density, filter, point, trial, proposals.start(point, sd), stream)
    proposals.propose(proposals.start(point, 4 * sd), point, False, stream, trial)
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
            correction = proposals.propose(proposal, point, step == walks, stream, trial)
            proposed = density(walker, trial)
            accepted = log_uniform(stream) < proposed - value + correction
            copy_where(accepted, trial, point)
            value, accepts = where(accepted, proposed, value), accepts + where(accepted, 1.0, 0.0)
            walked = accepted if step < walks else walked
        if rate:
            proposals.learn(proposal, point, walked, rate)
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
def sample(task: Task, records: Records) -> None:
    walker = begin(task, len(records.points))
    value, accepts = log_density(walker, walker.point), lanes(0.0)
    for i in range(-task.burn_in, task.draws * task.thin):
        rate = proposals.learning_rate(i + task.burn_in) if i < 0 else 0.0
        value, accepted = sweep(walker, value, 1, rate)
        if i >= 0:
            accepts += accepted
            if (i + 1) % task.thin == 0:
                keep(walker, records, i // task.thin)
    as_lanes(records.acceptance)[0] = accepts / (task.draws * task.thin)
