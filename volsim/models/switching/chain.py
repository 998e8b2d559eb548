"""The sampler of path-dependent MS-GARCH.

Each sweep draws the regimes given the parameters (see `particles`), and then the parameters given
the regimes, by adaptive Metropolis-Hastings in two sets of coordinates (see `walkers`). Any step of
the parameters may swap the regimes' labels (see `labels`).

A long path of regimes pins the parameters down, so steps that hold the path are short. Some sweeps
therefore end with a particle-marginal move (Andrieu, Doucet and Holenstein 2010). It proposes θ'
with a whole new path from a particle filter, whose likelihood estimate is L', and accepts both with
the probability

    min(1, p(θ') L' q(θ | θ') / (p(θ) L q(θ' | θ))).

Its target is p(θ) × the law of the filter's particles × the weight of the particle that is the
path, whose margin is the posterior of θ and the path. The sampler's other moves change those two
and leave no particles. So the move first draws the particles given them, by the conditional filter,
and takes L from that run. Neither an earlier L nor a fresh, unconditional one would be exact.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np

from volsim.core.estimates import Flags
from volsim.core.observation_driven.bayesian_model import LogPosterior
from volsim.inference import metropolis
from volsim.models.switching import particles, path_model, walkers
from volsim.models.switching.labels import Fixed, coordinates_of, sorter_of
from volsim.models.switching.markov import FEWEST_VISITS
from volsim.models.switching.ms_garch import MsGarchDynamics
from volsim.models.switching.path_model import ParticleFilter, PathModel
from volsim.models.switching.walkers import WalkerInX, WalkerInZ
from volsim.numerics import Floats, entry, lane_count, routine
from volsim.numerics.arrays import Matrix, Vector, as_lanes, copy_where, empty
from volsim.numerics.lanes import Lanes, any_lane, lanes, where
from volsim.numerics.recursions.program import Code, Machine, beside
from volsim.numerics.streams import log_uniform, uniform

WALKS = 4
"""Steps of the parameters' random walk in each set of coordinates, for each draw of the regimes."""
MARGINAL_EVERY = 12
"""Sweeps from one particle-marginal move to the next."""
MARGINAL_STEPS = 8
"""Proposals in a particle-marginal move. Each runs the filter once, as does the move's start."""
_SHORTEST, _RANGE = 1.0, 2.5  # of the random walk's step, in standard deviations × √coordinates
_sweep_in_z = metropolis.sweeper(walkers.log_density_in_z)
_sweep_in_x = metropolis.sweeper(walkers.log_density_in_x)


def filter_slots(n: int, regimes: int) -> int:
    """The size of the particle filter. It grows with n, as the variance of its estimate does."""
    return min(max(n // 64, 4 * regimes), 64)


class Workspace(NamedTuple):
    describer: Machine
    model: PathModel
    filter: ParticleFilter
    regimes: Vector  # the proposed path


@routine
def _log_target(walker: WalkerInX, point: Vector, conditional: bool, workspace: Workspace) -> Lanes:
    (describer, model, filter, _), chain = workspace, walker.in_z
    log_slope = walkers.to_z(walker.places, point, chain.trial)
    path_model.describe(describer, chain.trial, model)
    estimate = path_model.log_likelihood(model, filter, conditional, chain.regimes, chain.stream)
    return log_slope + walkers.log_prior(chain, chain.trial) + estimate


@routine
def move(walker: WalkerInX, steps: int, workspace: Workspace) -> None:
    """Update the point and the path, by random-walk and independence steps in turn.

    They use the mean and covariance that the chain has learnt. The step size is not tuned, since
    the estimate's noise would hold the acceptance rate down however short the steps became.
    """
    point, trial, (mean, covariance, factor, _), stream = walker[-4:]
    proposal = metropolis.Proposal(mean, covariance, factor, empty(1))
    value = _log_target(walker, point, True, workspace)
    for step in range(steps):
        proposal.step[0] = (_SHORTEST + _RANGE * uniform(stream)) / sqrt(max(point.rows, 1))
        correction = metropolis.propose(proposal, point, step % 2 == 1, stream, trial)
        proposed = _log_target(walker, trial, False, workspace)
        accepted, u = log_uniform(stream) < proposed - value + correction, uniform(stream)
        if any_lane(accepted):
            path_model.draw_path(workspace.filter, u, workspace.regimes)
            copy_where(accepted, workspace.regimes, walker.in_z.regimes)
            copy_where(accepted, trial, point)
            value = where(accepted, proposed, value)


@routine
def _keep(walker: WalkerInZ, records: metropolis.Records, slot: int, counts: Matrix) -> None:
    walkers.sort(walker, walker.point)
    metropolis.keep(walker.ordered, records, slot)
    code, _, data = walker.ordered.density
    for t in range(counts.rows):
        for j in range(counts.columns):
            counts[t, j] += where(data[(t + 1) * code.columns - 1] == j, 1.0, 0.0)


@entry
def _sample(
    task: metropolis.ChainTask,
    codes: tuple[Code, Code],
    places: walkers.Places,
    errors: tuple[bool, bool],
    sizes: tuple[int, int],
    records: metropolis.Records,
    visits: Floats,
) -> None:
    (description, sorter), (particle_count, slots), counts = codes, sizes, as_lanes(visits)
    n, count = counts.rows, counts.columns
    in_z = walkers.begin_in_z(task, sorter, len(records.points), count)
    describer = beside(in_z.ordered.density, description)
    model = path_model.empty_model(n, count, errors)
    blocks = particles.begin(model, in_z.regimes, in_z.stream)
    workspace = Workspace(describer, model, path_model.empty_filter(n, count, slots), empty(n))
    in_x, accepts = walkers.begin_in_x(in_z, places), lanes(0.0)
    for i in range(-task.burn_in, task.draws * task.thin):
        sweep = i + task.burn_in
        path_model.describe(describer, in_z.point, model)
        particles.update_path(blocks, sweep, particle_count)
        rate = metropolis.learning_rate(sweep) if i < 0 else 0.0
        _, in_first = _sweep_in_z(in_z, walkers.log_density_in_z(in_z, in_z.point), WALKS, rate)
        walkers.to_x(places, in_z.point, in_x.point)
        value = walkers.step_each(in_x)
        # Half the rate gives a longer memory, so that the proposals in x span the whole ridge.
        _, in_second = _sweep_in_x(in_x, value, WALKS, rate / 2)
        if (sweep + 1) % MARGINAL_EVERY == 0:
            move(in_x, MARGINAL_STEPS, workspace)
        walkers.leave(in_x)
        if i >= 0:
            accepts += (in_first + in_second) / 2
            if (i + 1) % task.thin == 0:
                _keep(in_z, records, i // task.thin, counts)
    as_lanes(records.acceptance)[0] = accepts / (task.draws * task.thin)


def sample(
    dynamics: MsGarchDynamics,
    fixed: Fixed,
    particle_count: int,
    log_posterior: LogPosterior,
    task: metropolis.ChainTask,
    records: metropolis.Records,
) -> tuple[dict[str, Floats], Flags]:
    """A `Sampler`. The regimes' probabilities are smoothed only, as there is no exact filter."""
    describer, size = path_model.describer_of(log_posterior, dynamics), len(records.points)
    sorter = sorter_of(log_posterior, dynamics, fixed, size)
    n = task.data.shape[1] // describer.code.columns
    visits = np.zeros((n, dynamics.regimes, lane_count()))
    sizes = particle_count, filter_slots(n, dynamics.regimes)
    places = walkers.places_of(coordinates_of(dynamics, fixed, size), dynamics.regimes)
    codes, errors = (describer.code, sorter.code), path_model.kind_of(dynamics.dist)
    _sample(task, codes, places, errors, sizes, records, visits)
    smoothed = visits[..., : len(task.states)].T / task.draws
    both = np.stack([np.full_like(smoothed, np.nan), smoothed], axis=1)
    return {"regimes": both}, {"empty_regime": both[:, 1].sum(axis=2).min(axis=1) < FEWEST_VISITS}
