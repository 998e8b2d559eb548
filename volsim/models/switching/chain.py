"""The sampler of path-dependent MS-GARCH.

Each sweep draws the regimes given the parameters (see `particles`), and then the parameters given
the regimes, by adaptive Metropolis-Hastings in two sets of coordinates (see `natural`). Some
sweeps end by moving both at once (see `marginal`). Any step of the parameters may swap the regimes'
labels (see `labels`).
"""

import numpy as np

from volsim.core.estimates import Flags
from volsim.core.observation_driven.log_posterior import LogPosterior
from volsim.inference import metropolis, proposals
from volsim.models.switching import marginal, natural, particles, unordered
from volsim.models.switching.discrete_filter import empty_filter
from volsim.models.switching.effort import MARGINAL_EVERY, MARGINAL_STEPS, WALKS, filter_slots
from volsim.models.switching.labels import Fixed, coordinates_of, sorter_of
from volsim.models.switching.markov import FEWEST_VISITS
from volsim.models.switching.ms_garch import MsGarchDynamics
from volsim.models.switching.path_model import ERRORS, describe, describer_of, empty_model
from volsim.numerics import Floats, entry, lane_count, routine
from volsim.numerics.arrays import Matrix, as_lanes, empty
from volsim.numerics.lanes import lanes, where
from volsim.numerics.recursions.program import Code, beside

_sweep_in_z = metropolis.sweeper(unordered.log_density)
_sweep_in_x = metropolis.sweeper(natural.log_density)


@routine
def _keep(walker: unordered.Walker, records: metropolis.Records, slot: int, counts: Matrix) -> None:
    unordered.sort(walker, walker.point)
    metropolis.keep(walker.ordered, records, slot)
    code, _, data = walker.ordered.density
    for t in range(counts.rows):
        for j in range(counts.columns):
            counts[t, j] += where(data[(t + 1) * code.columns - 1] == j, 1.0, 0.0)


@entry
def _sample(
    task: metropolis.Task,
    codes: tuple[Code, Code],
    places: natural.Places,
    errors: tuple[bool, bool],
    sizes: tuple[int, int],
    records: metropolis.Records,
    visits: Floats,
) -> None:
    counts, (particle_count, slots) = as_lanes(visits), sizes
    n, count = counts.rows, counts.columns
    walker = unordered.begin(task, codes[1], len(records.points), count)
    describer, model = beside(walker.ordered.density, codes[0]), empty_model(n, count, errors)
    path, blocks = particles.Path(walker.regimes, empty(n)), particles.workspace_for(n, count)
    workspace = marginal.Workspace(describer, model, empty_filter(n, count, slots), empty(n))
    in_x, accepts = natural.begin(walker, places), lanes(0.0)
    for i in range(-task.burn_in, task.draws * task.thin):
        sweep = i + task.burn_in
        describe(describer, walker.point, model)
        particles.update_path(model, path, sweep, particle_count, blocks, walker.stream)
        rate = proposals.learning_rate(sweep) if i < 0 else 0.0
        _, in_first = _sweep_in_z(walker, unordered.log_density(walker, walker.point), WALKS, rate)
        natural.enter(in_x)
        value = natural.step_each(in_x, natural.log_density(in_x, in_x.point))
        # Half the rate gives a longer memory, so that the proposals in x span the whole ridge.
        _, in_second = _sweep_in_x(in_x, value, WALKS, rate / 2)
        if (sweep + 1) % MARGINAL_EVERY == 0:
            marginal.move(in_x, MARGINAL_STEPS, workspace)
        natural.leave(in_x)
        if i >= 0:
            accepts += (in_first + in_second) / 2
            if (i + 1) % task.thin == 0:
                _keep(walker, records, i // task.thin, counts)
    as_lanes(records.acceptance)[0] = accepts / (task.draws * task.thin)


def sample(
    dynamics: MsGarchDynamics,
    fixed: Fixed,
    particle_count: int,
    log_posterior: LogPosterior,
    task: metropolis.Task,
    records: metropolis.Records,
) -> tuple[dict[str, Floats], Flags]:
    """A `Sampler`. The regimes' probabilities are smoothed only, as there is no exact filter."""
    describer, size = describer_of(log_posterior, dynamics), len(records.points)
    sorter = sorter_of(log_posterior, dynamics, fixed, size)
    n = task.data.shape[1] // describer.code.columns
    visits = np.zeros((n, dynamics.regimes, lane_count()))
    sizes = particle_count, filter_slots(n, dynamics.regimes)
    places = natural.places_of(coordinates_of(dynamics, fixed, size), dynamics.regimes)
    _sample(
        task, (describer.code, sorter.code), places, ERRORS[dynamics.dist], sizes, records, visits
    )
    smoothed = visits[..., : len(task.states)].T / task.draws
    both = np.stack([np.full_like(smoothed, np.nan), smoothed], axis=1)
    return {"regimes": both}, {"empty_regime": both[:, 1].sum(axis=2).min(axis=1) < FEWEST_VISITS}
