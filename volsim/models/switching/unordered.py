"""The state of a chain whose regimes are in any order, and its density p* (see `labels`)."""

from math import inf
from typing import NamedTuple

from volsim.inference import metropolis
from volsim.inference.metropolis import Proposal
from volsim.numerics import routine
from volsim.numerics.arrays import Vector, any_length, empty, fill
from volsim.numerics.elementary import is_finite
from volsim.numerics.lanes import Lanes, where
from volsim.numerics.recursions.program import Code, Machine, beside, evaluate, result
from volsim.numerics.streams import Stream


class UnorderedWalker(NamedTuple):
    """The state of the chains, one in each lane. Its arrays are updated in place."""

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
def begin(task: metropolis.ChainTask, sorter: Code, size: int, count: int) -> UnorderedWalker:
    """Start as `metropolis.begin` does, with every date in the first of `count` regimes."""
    density, filter, point, trial, proposal, stream = metropolis.begin(task, size)
    regimes = empty(density.data.rows // task.density.columns)
    fill(regimes, 0.0)
    ordered = metropolis.Walker(density, filter, empty(size), trial, proposal, stream)
    sorting, prior = _without_data(density, sorter), _without_data(density, task.density)
    return UnorderedWalker(
        ordered, sorting, prior, empty(count), regimes, point, trial, proposal, stream
    )


@routine
def _sort_point(walker: UnorderedWalker, point: Vector) -> None:
    evaluate(walker.sorter, point, point)
    for i in range(point.rows):
        walker.ordered.point[i] = result(walker.sorter, i)
    for j in range(walker.numbers.rows):
        walker.numbers[j] = result(walker.sorter, point.rows + j)


@routine
def sort(walker: UnorderedWalker, point: Vector) -> None:
    """Renumber the regimes of this point and of the chain's path, into `walker.ordered`."""
    _sort_point(walker, point)
    data, columns = walker.ordered.density.data, walker.ordered.density.code.columns
    for t in range(walker.regimes.rows):
        number = walker.numbers[0]
        for j in range(1, walker.numbers.rows):
            number = where(walker.regimes[t] == j, walker.numbers[j], number)
        data[(t + 1) * columns - 1] = number


@routine
def log_density(walker: UnorderedWalker, point: Vector) -> Lanes:
    """log p* of this point and the chain's path."""
    sort(walker, point)
    return metropolis.log_density(walker.ordered, walker.ordered.point)


@routine
def log_prior(walker: UnorderedWalker, point: Vector) -> Lanes:
    """The log prior of the sorted point, which is its log posterior given no data."""
    _sort_point(walker, point)
    evaluate(walker.prior, walker.ordered.point, point)
    value = result(walker.prior, 0)
    return where(is_finite(value), value, -inf)
