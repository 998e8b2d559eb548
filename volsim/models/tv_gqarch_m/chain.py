"""The MCMC sampler of the time-varying GQARCH-M model: the order of a sweep, and what is kept.

A sweep updates the noise z of `guide` in blocks (`moves`), then the parameters with z held fixed
(`inference.metropolis`), and then the errors one at a time.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np

from volsim.core.mcmc import Schedule
from volsim.inference import metropolis
from volsim.inference.paths import Trace, new_trace, trace_path
from volsim.models.tv_gqarch_m import moves
from volsim.models.tv_gqarch_m.guide import (
    Guide,
    LatentPath,
    aim,
    log_weight,
    new_guide,
    parameters,
    to_noise,
    to_path,
)
from volsim.models.tv_gqarch_m.model import NAMES
from volsim.numerics import Floats, entry, routine
from volsim.numerics.arrays import Vector, as_lanes, copy_where, empty, empty_lanes, gather, scatter
from volsim.numerics.elementary import log
from volsim.numerics.lanes import Lanes, fma, lanes
from volsim.numerics.recursions.program import Code, beside
from volsim.numerics.streams import States, Stream, open_stream

_WALKS = 3  # steps of the parameters' random walk in a sweep
_RENEWALS = (1.0, 0.6)  # the sd of the new noise that a sweep proposes, in turn


class TvTask(NamedTuple):
    describer: Code
    approximate: Code  # the approximate log posterior, unused if no parameter is free
    inputs: Floats  # a starting point, and then the constants
    free: int  # how many of the inputs are free parameters
    returns: Floats
    noise: Floats  # the guide's z to start from. The last one is left here
    states: States
    naive: bool


class TvRecords(NamedTuple):
    ends: Floats  # (9, draws, lanes): the seven parameters, the last x and the next h
    acceptance: Floats  # (1, lanes)
    variance: Trace  # the path of log h
    price: Trace
    every: int  # the paths are traced at one draw in this many
    noise: Floats  # (draws, chains, n), or empty


def new_records(draws: int, chains: int, traced: int, every: int = 1, noise: int = 0) -> TvRecords:
    """Allocate the records. `traced` and `noise` are the number of dates, or 0 to keep none."""
    variance, price = new_trace(traced, chains, 0), new_trace(traced, chains, 0)
    ends, z = empty_lanes(len(NAMES) + 2, draws), np.empty((draws * bool(noise), chains, noise))
    return TvRecords(ends, empty_lanes(1), variance, price, every, z)


class _Walker(NamedTuple):
    guide: Guide
    z: Vector
    point: Vector
    trial: Vector
    proposal: metropolis.Proposal
    stream: Stream


@routine
def _log_density(walker: _Walker, point: Vector) -> Lanes:
    aim(walker.guide, point)
    return log_weight(walker.guide, walker.z)


_move_parameters = metropolis.sweeper(_log_density)


@routine
def _begin(task: TvTask, burn_in: int) -> _Walker:
    """Start at a draw from the approximate posterior, with a proposal adapted to that posterior.

    The approximation is smooth. Far from the mode, the exact density is too rough to adapt to.
    """
    n, stream = task.returns.shape[1], open_stream(task.states, 0)
    guide = new_guide(task.describer, task.returns)
    describer, z, point, trial = guide.describer, empty(n), empty(task.free), empty(task.free)
    gather(task.inputs, 0, describer.work)
    gather(task.noise, 0, z)
    copy_where(True, describer.work, point)
    proposal = metropolis.start(point, 2 / sqrt(n + 4))
    if task.free:
        approximate = beside(describer, task.approximate)
        scout = metropolis.Walker(approximate, approximate, point, trial, proposal, stream)
        value = metropolis.log_density(scout, point)
        for sweep in range(burn_in):
            value = metropolis.sweep(scout, value, _WALKS, metropolis.learning_rate(sweep))[0]
    aim(guide, point)
    return _Walker(guide, z, point, trial, proposal, stream)


@routine
def _keep(walker: _Walker, path: LatentPath, records: TvRecords, slot: int, spare: Vector) -> None:
    p, n, ends = parameters(walker.guide), path.x.rows, as_lanes(records.ends)
    for i in range(len(p)):
        ends[i, slot] = p[i]
    ends[len(p), slot], ends[len(p) + 1, slot] = path.x[n - 1], path.h[n]
    if len(records.noise):
        scatter(walker.z, 0, records.noise[slot])
    if len(records.price.sums) and slot % records.every == 0:
        for t in range(n):
            spare[t] = log(path.h[t])
        trace_path(records.variance, spare, slot // records.every)
        for t in range(n):
            spare[t] = fma(p.sigma_u, path.x[t], p.delta)
        trace_path(records.price, spare, slot // records.every)


@entry
def sample(task: TvTask, schedule: Schedule, records: TvRecords) -> None:
    walker, n, accepts = _begin(task, schedule.burn_in), task.returns.shape[1], lanes(0.0)
    guide, z, stream, r = walker.guide, walker.z, walker.stream, walker.guide.describer.data
    path, spare = LatentPath(empty(n), empty(n + 1)), LatentPath(empty(n), empty(n + 1))
    for i in range(-schedule.burn_in, schedule.draws * schedule.thin):
        sweep = i + schedule.burn_in
        moves.renew(guide, z, _RENEWALS[sweep % len(_RENEWALS)], spare.x, stream)
        if task.free:
            rate = metropolis.learning_rate(sweep + schedule.burn_in) if i < 0 else 0.0
            accepts += _move_parameters(walker, log_weight(guide, z), _WALKS, rate)[1] * int(i >= 0)
            aim(guide, walker.point)
        to_path(guide, z, path)
        if task.naive:
            moves.naive_sweep(parameters(guide), r, path, spare, stream)
        else:
            moves.fast_sweep(parameters(guide), r, path, sweep % 2, stream)
        to_noise(guide, path, z)
        if i >= 0 and (i + 1) % schedule.thin == 0:
            _keep(walker, path, records, i // schedule.thin, spare.x)
    scatter(z, 0, task.noise)
    as_lanes(records.acceptance)[0] = accepts / (schedule.draws * schedule.thin)
