"""The state of a chain whose regimes are in any order, and its density p* (see `labels`).

It has two sets of coordinates. The second, x, straightens the ridge between switching and ARCH.

In z, α and β are logits, and ω is log(ω/(1 − β)). That suits a regime whose α is well above 0. But
frequent switching can stand in for α, which makes a ridge down to α = 0, and up to the bound on
α + β. It is sharply bent in z. In x a regime has log ω, √α and the logit of b = β/(1 − α), and the
other coordinates are as in z. The density of x is p*(z) |dz/dx|, with a factor for each regime of

    2√α/(α(1 − α)) × (1 − α) b(1 − b)/(β(1 − β)) = 2√α/(α(1 − α)) × (1 − b)/(1 − β).
"""

from math import inf
from typing import NamedTuple

import numpy as np

from volsim.inference import metropolis
from volsim.inference.metropolis import Proposal
from volsim.models.switching.ms_garch import KINDS
from volsim.numerics import Integers, routine
from volsim.numerics.arrays import Vector, any_length, copy_where, empty, fill
from volsim.numerics.elementary import exp, is_finite, log
from volsim.numerics.lanes import Lanes, lanes, sqrt, where
from volsim.numerics.recursions.program import Code, Machine, beside, evaluate, result
from volsim.numerics.streams import Stream, log_uniform, uniform

_LONGEST, _LOG_RANGE = 1.5, 3.0  # steps in one coordinate are log-uniform over this range

Places = Integers
"""The places of ω, α and β among the coordinates, for each regime that has none of them fixed."""


class WalkerInZ(NamedTuple):
    """The state of the chains in z, one in each lane. Its arrays are updated in place."""

    ordered: metropolis.Walker  # has the sorted point, and the sorted path in its data
    sorter: Machine
    prior: Machine
    numbers: Vector  # each regime's number once sorted
    regimes: Vector
    point: Vector
    trial: Vector
    proposal: Proposal
    stream: Stream


@routine
def _without_data(machine: Machine, code: Code) -> Machine:
    return Machine(code, beside(machine, code).work, any_length(0))


@routine
def begin_in_z(task: metropolis.ChainTask, sorter: Code, size: int, count: int) -> WalkerInZ:
    """Start as `metropolis.begin` does, with every date in the first of `count` regimes."""
    density, filter, point, trial, proposal, stream = metropolis.begin(task, size)
    regimes = empty(density.data.rows // task.density.columns)
    fill(regimes, 0.0)
    ordered = metropolis.Walker(density, filter, empty(size), trial, proposal, stream)
    sorting, prior = _without_data(density, sorter), _without_data(density, task.density)
    return WalkerInZ(ordered, sorting, prior, empty(count), regimes, point, trial, proposal, stream)


@routine
def _sort_point(walker: WalkerInZ, point: Vector) -> None:
    evaluate(walker.sorter, point, point)
    for i in range(point.rows):
        walker.ordered.point[i] = result(walker.sorter, i)
    for j in range(walker.numbers.rows):
        walker.numbers[j] = result(walker.sorter, point.rows + j)


@routine
def sort(walker: WalkerInZ, point: Vector) -> None:
    """Renumber the regimes of this point and of the chain's path, into `walker.ordered`."""
    _sort_point(walker, point)
    data, columns = walker.ordered.density.data, walker.ordered.density.code.columns
    for t in range(walker.regimes.rows):
        number = walker.numbers[0]
        for j in range(1, walker.numbers.rows):
            number = where(walker.regimes[t] == j, walker.numbers[j], number)
        data[(t + 1) * columns - 1] = number


@routine
def log_density_in_z(walker: WalkerInZ, point: Vector) -> Lanes:
    """log p* of this point and the chain's path."""
    sort(walker, point)
    return metropolis.log_density(walker.ordered, walker.ordered.point)


@routine
def log_prior(walker: WalkerInZ, point: Vector) -> Lanes:
    """The log prior of the sorted point, which is its log posterior given no data."""
    _sort_point(walker, point)
    evaluate(walker.prior, walker.ordered.point, point)
    value = result(walker.prior, 0)
    return where(is_finite(value), value, -inf)


def places_of(coordinates: dict[str, int], count: int) -> Places:
    rows = ([coordinates.get(f"{kind}_{j + 1}") for kind in KINDS] for j in range(count))
    return np.array([row for row in rows if None not in row], np.int64).reshape(-1, len(KINDS))


class WalkerInX(NamedTuple):
    """The same chains in x. `to_x` and `leave` copy their point from and to z."""

    in_z: WalkerInZ
    places: Places
    point: Vector
    trial: Vector
    proposal: Proposal
    stream: Stream


@routine
def to_x(places: Places, z: Vector, x: Vector) -> None:
    copy_where(True, z, x)
    for j in range(len(places)):
        of_omega, of_alpha, of_beta = places[j, 0], places[j, 1], places[j, 2]
        alpha, beta = 1 / (1 + exp(-z[of_alpha])), 1 / (1 + exp(-z[of_beta]))
        x[of_omega] += log(1 - beta)
        x[of_alpha], x[of_beta] = sqrt(alpha), log(beta / (1 - alpha - beta))


@routine
def to_z(places: Places, x: Vector, z: Vector) -> Lanes:
    """Fill in z. Returns log |dz/dx| up to a constant, or −∞ if there is no such point."""
    log_slope = lanes(0.0)
    copy_where(True, x, z)
    for j in range(len(places)):
        of_omega, of_alpha, of_beta = places[j, 0], places[j, 1], places[j, 2]
        alpha, b = x[of_alpha] * x[of_alpha], 1 / (1 + exp(-x[of_beta]))
        beta = b * (1 - alpha)
        z[of_omega] -= log(1 - beta)
        z[of_alpha], z[of_beta] = log(alpha / (1 - alpha)), log(beta / (1 - beta))
        log_slope += log((1 - b) / (1 - beta)) - log(x[of_alpha]) - log(1 - alpha)
    return where(is_finite(log_slope), log_slope, -inf)


@routine
def begin_in_x(in_z: WalkerInZ, places: Places) -> WalkerInX:
    point, sd = empty(in_z.point.rows), 1 / np.sqrt(in_z.regimes.rows + 100)
    to_x(places, in_z.point, point)
    trial, proposal = empty(point.rows), metropolis.start(point, sd)
    return WalkerInX(in_z, places, point, trial, proposal, in_z.stream)


@routine
def leave(walker: WalkerInX) -> None:
    """Copy the point to z, unless rounding has put it on a bound."""
    z = walker.in_z.trial
    is_inside = is_finite(to_z(walker.places, walker.point, z))
    for i in range(z.rows):
        is_inside &= is_finite(z[i])
    copy_where(is_inside, z, walker.in_z.point)


@routine
def log_density_in_x(walker: WalkerInX, point: Vector) -> Lanes:
    """The log density of this x and the chain's path."""
    log_slope = to_z(walker.places, point, walker.in_z.trial)
    return log_slope + log_density_in_z(walker.in_z, walker.in_z.trial)


@routine
def step_each(walker: WalkerInX) -> Lanes:
    """A Metropolis step of a random size in each coordinate. Returns the new log density.

    The ridge is far wider at one end, so proposals that were learnt at the other need this help.
    """
    value = log_density_in_x(walker, walker.point)
    point, trial, _, stream = walker[-4:]
    for i in range(point.rows):
        copy_where(True, point, trial)
        size = _LONGEST * exp(-_LOG_RANGE * uniform(stream))
        trial[i] += where(uniform(stream) < 0.5, size, -size)
        proposed = log_density_in_x(walker, trial)
        accepted = log_uniform(stream) < proposed - value
        copy_where(accepted, trial, point)
        value = where(accepted, proposed, value)
    return value
