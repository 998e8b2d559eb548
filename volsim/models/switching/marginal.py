"""A particle-marginal Metropolis-Hastings move (Andrieu, Doucet and Holenstein 2010).

A long path of regimes pins the parameters down, so steps that hold the path are short. This move
proposes θ' with a whole new path from a particle filter, whose likelihood estimate is L', and
accepts both with the probability

    min(1, p(θ') L' q(θ | θ') / (p(θ) L q(θ' | θ))).

Its target is p(θ) × the law of the filter's particles × the weight of the particle that is the
path, whose margin is the posterior of θ and the path. The sampler's other moves change those two
and leave no particles. So the move first draws the particles given them, by the conditional filter,
and takes L from that run. Neither an earlier L nor a fresh, unconditional one would be exact.
"""

from math import sqrt
from typing import NamedTuple

from volsim.inference import proposals
from volsim.models.switching.discrete_filter import Filter, draw_path, log_likelihood
from volsim.models.switching.natural import Walker, to_z
from volsim.models.switching.path_model import PathModel, describe
from volsim.models.switching.unordered import log_prior
from volsim.numerics import routine
from volsim.numerics.arrays import Vector, copy_where, empty
from volsim.numerics.lanes import Lanes, any_lane, where
from volsim.numerics.recursions.program import Machine
from volsim.numerics.variates import log_uniform, uniform

_SHORTEST, _RANGE = 1.0, 2.5  # of the random walk's step, in standard deviations × √coordinates


class Workspace(NamedTuple):
    describer: Machine
    model: PathModel
    filter: Filter
    regimes: Vector  # the proposed path


@routine
def _log_target(walker: Walker, point: Vector, conditional: bool, workspace: Workspace) -> Lanes:
    (describer, model, filter, _), chain = workspace, walker.in_z
    log_slope = to_z(walker.places, point, chain.trial)
    describe(describer, chain.trial, model)
    estimate = log_likelihood(model, filter, conditional, chain.regimes, chain.stream)
    return log_slope + log_prior(chain, chain.trial) + estimate


@routine
def move(walker: Walker, steps: int, workspace: Workspace) -> None:
    """Update the point and the path, by random-walk and independence steps in turn.

    They use the mean and covariance that the chain has learnt. The step size is not tuned, since
    the estimate's noise would hold the acceptance rate down however short the steps became.
    """
    point, trial, (mean, covariance, factor, _), stream = walker[-4:]
    proposal = proposals.Proposal(mean, covariance, factor, empty(1))
    value = _log_target(walker, point, True, workspace)
    for step in range(steps):
        proposal.step[0] = (_SHORTEST + _RANGE * uniform(stream)) / sqrt(max(point.rows, 1))
        correction = proposals.propose(proposal, point, step % 2 == 1, stream, trial)
        proposed = _log_target(walker, trial, False, workspace)
        accepted, u = log_uniform(stream) < proposed - value + correction, uniform(stream)
        if any_lane(accepted):
            draw_path(workspace.filter, u, workspace.regimes)
            copy_where(accepted, workspace.regimes, walker.in_z.regimes)
            copy_where(accepted, trial, point)
            value = where(accepted, proposed, value)
