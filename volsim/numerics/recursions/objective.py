"""A log likelihood that is a sum over rows: its value, its derivatives and its maximum."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from volsim.numerics import Bools, Floats, Integers, lane_count, light_entry
from volsim.numerics.arrays import (
    any_length,
    cells,
    copy_where,
    empty,
    fill,
    flat,
    gather,
    read_lane,
    write_lane,
)
from volsim.numerics.elementary import LN2
from volsim.numerics.lanes import any_lane, mask, packed, where
from volsim.numerics.optimise import advance, begin, restart, stop_near
from volsim.numerics.ragged import Lengths, Ragged
from volsim.numerics.recursions.derivatives import gradients
from volsim.numerics.recursions.program import Code, Computed, Machine, Program, evaluate_each
from volsim.numerics.recursions.terms import (
    Number,
    State,
    Term,
    add_up,
    apply,
    log,
    reachable,
    total,
    varies,
)

_MOST_FOR_EXACT_HESSIAN = 40_000  # terms of the gradient × parameters: about a second to compile
_DIFFERENCE = 1e-4  # the finite-difference step, in conditional standard errors


def _summands(x: Number, weight: Number = 1.0) -> Iterator[tuple[Number, Number]]:
    """x as a sum of terms, each with a weight that is the same in every row."""
    if varies(x) and x.op == "add":
        for part in x.args:
            yield from _summands(part, weight)
    elif varies(x) and x.op == "mul" and not varies(x.args[0]):
        yield from _summands(x.args[1], weight * x.args[0])
    else:
        yield weight, x


def _total_of_logs(x: Number) -> Number:
    """The sum of log x over the rows, as the log of a running product, which is much cheaper."""
    fraction = State(1.0)
    fraction.following = apply("fraction", fraction * x)
    return log(fraction) + LN2 * total(apply("exponent", fraction * x))


def quick_total(x: Number) -> Number:
    """The sum over the rows, without derivatives. It is NaN if a log in it is not finite."""
    logs, rest = [], []
    for weight, term in _summands(x):
        if varies(term) and term.op == "log":
            logs.append(weight * _total_of_logs(term.args[0]))
        else:
            rest.append(weight * term)
    return add_up(logs) + total(add_up(sorted(rest, key=varies)))


@light_entry
def _maximise(
    code: Code,
    queue: tuple[Floats, Integers],
    data: Floats,
    ends: Lengths,
    box: Floats,
    out: Floats,
) -> None:
    """Run the searches in the queue, writing each one's point, value and convergence to `out`.

    On entry a row of `out` holds the known maximum for `stop_near`. Some searches take twenty times
    as long as others, so a lane that is done takes the next one.
    """
    k, (inputs, datasets) = box.shape[2], queue
    machine = Machine(code, empty(code.work), empty(data.shape[1]))
    start, lower, upper, gradient = empty(k), empty(k), empty(k), empty(k)
    information, found, fresh = empty(k, k), empty(k + 2), any_length(1)
    peak, results, lengths = empty(k + 2), empty(code.results), np.empty(lane_count(), np.int64)
    fill(results, 0.0)
    gather(out[:1], 0, peak)
    gather(data[:1], 0, machine.data)
    gather(inputs[:1], 0, machine.work)
    gather(box[0], 0, lower)
    gather(box[1], 0, upper)
    copy_where(True, machine.work, start)
    search, idle = begin(start, lower, upper), mask(True)
    jobs, held, following = np.empty(lane_count(), np.int64), np.empty(lane_count(), np.int64), 0
    for lane in range(lane_count()):
        jobs[lane], held[lane], lengths[lane] = -1, 0, ends[0]
    while True:
        if any_lane(idle):
            for i in range(k):
                found[i] = search.point[i]
            found[k], found[k + 1] = search.progress.value, where(search.converged, 1.0, 0.0)
            fresh[0] = 0.0
            for lane in range(lane_count()):
                if np.int64(packed(idle)) >> lane & 1:
                    if jobs[lane] >= 0:
                        read_lane(found, lane, out[jobs[lane]])
                    jobs[lane] = following if following < len(inputs) else -1
                    if jobs[lane] >= 0:
                        if held[lane] != datasets[following]:
                            held[lane] = datasets[following]
                            lengths[lane] = ends[held[lane]]
                            write_lane(data[held[lane]], lane, machine.data)
                        write_lane(inputs[following], lane, machine.work)
                        write_lane(out[following], lane, peak)
                        cells(fresh)[lane], following = 1.0, following + 1
            copy_where(True, machine.work, start)
            for i in range(k):
                if np.isnan(box[0, 0, i]):
                    lower[i] = upper[i] = start[i]
            search = restart(search, fresh[0] > 0, start)
        if not any_lane(search.active):
            return
        evaluate_each(machine, search.trial, lengths, np.int64(packed(search.active)), results)
        for i in range(k):
            gradient[i] = results[1 + i]
            for j in range(i + 1):
                information[i, j] = results[1 + k + i * (i + 1) // 2 + j]
        idle = search.active
        search = stop_near(advance(search, results[0], gradient, information), peak)
        idle &= ~search.active


class Maximum(NamedTuple):
    """The results of maximisations, with a row for each search."""

    point: Floats
    value: Floats
    converged: Bools

    def take(self, rows: Integers) -> "Maximum":
        return Maximum(self.point[rows], self.value[rows], self.converged[rows])

    def put(self, rows: Integers, other: "Maximum") -> None:
        for whole, part in zip(self, other, strict=True):
            whole[rows] = part

    @classmethod
    def side_by_side(cls, *found: "Maximum") -> "Maximum":
        """Join results as (datasets, searches, …). Each has one or more searches per dataset."""
        wide = ([x[:, None] for x in each] if each.value.ndim == 1 else each for each in found)
        return cls._make(np.concatenate(parts, axis=1) for parts in zip(*wide, strict=True))


def _outer_products(scores: Sequence[Number]) -> list[Number]:
    return [total(a * b) for i, a in enumerate(scores) for b in scores[: i + 1]]


def _first_order(inputs: Sequence[Term], each: Sequence[Number], _: object, k: int) -> Computed:
    """The log likelihood, its gradient, and the lower triangle of the scores' outer product."""
    scores = gradients(each, inputs[:k])
    return [quick_total(*each), *map(total, scores), *_outer_products(scores)], ()


def _second_order(inputs: Sequence[Term], each: Sequence[Number], _: object, k: int) -> Computed:
    """The lower triangles of the Hessian and of that product, unless the model is too large."""
    if len(reachable(scores := gradients(each, inputs[:k]))) * k > _MOST_FOR_EXACT_HESSIAN:
        return (), ()
    slopes = gradients(scores, inputs[:k])
    hessian = [total(slopes[k * i + j]) for i in range(k) for j in range(i + 1)]
    return hessian + _outer_products(scores), ()


class Objective:
    """A log likelihood that sums `each` over the rows of data, compiled when it is first needed.

    Each method takes rows of inputs, the point first and then the constants, and the data.
    """

    def __init__(
        self, point: Sequence[Term], constants: Sequence[Term], row: Sequence[Term], each: Number
    ) -> None:
        self._k, given = len(point), ([*point, *constants], row)
        self._value = Program(*given, [quick_total(each)])
        self._first_order = Program(*given, [each], derive=partial(_first_order, k=self._k))
        self._second_order = Program(*given, [each], derive=partial(_second_order, k=self._k))
        larger, smaller = np.sort(np.indices((self._k,) * 2), axis=0)[::-1]
        self._unpacked = larger * (larger + 1) // 2 + smaller

    def values(self, inputs: Floats, data: Floats | Ragged) -> Floats:
        """The log likelihood, or −∞ where undefined. `inputs` can have a first axis of cases."""
        found = self._value(inputs, data)[0][..., 0]
        found[~np.isfinite(found)] = -np.inf
        return found

    def maximise(
        self,
        inputs: Floats,
        data: Floats | Ragged,
        box: Floats,
        known: Maximum | None = None,
        datasets: Integers | None = None,
    ) -> Maximum:
        """Maximise from each row of `inputs`, on the dataset that `datasets` numbers for it.

        Without `datasets`, each dataset in turn takes an equal run of the rows.

        `box` is the bounds, as (2, 1, k), with NaN for a coordinate that stays at its start. A
        search that is converging to its dataset's `known` maximum stops early, as unconverged.
        """
        (rows, lengths), out = Ragged.of(data), np.full((len(inputs), self._k + 2), np.nan)
        if datasets is None:
            datasets = np.arange(len(rows)).repeat(len(inputs) // len(rows))
        if known:
            peaks = np.column_stack([known.point, np.where(known.converged, known.value, np.nan)])
            out[:, :-1] = peaks[datasets]
        queue, limits = (flat(inputs), datasets), np.ascontiguousarray(box)
        _maximise(self._first_order.code, queue, flat(rows), lengths, limits, out)
        return Maximum(out[:, :-2], out[:, -2], out[:, -1] > 0)

    def outer(self, inputs: Floats, data: Floats | Ragged) -> Floats:
        """The sum of the scores' outer products."""
        return self.scores(inputs, data)[1]

    def scores(self, inputs: Floats, data: Floats | Ragged) -> tuple[Floats, Floats]:
        """The gradient, and the sum of the scores' outer products."""
        found = self._first_order(inputs, data)[0]
        return found[:, 1 : 1 + self._k], found[:, 1 + self._k + self._unpacked]

    def curvature(
        self, inputs: Floats, data: Floats | Ragged, box: Floats
    ) -> tuple[Floats, Floats]:
        """The Hessian, and the sum of the scores' outer products.

        The Hessian of a very large model is by central differences of its exact gradient. Its rows
        and columns for coordinates on a bound are then undefined.
        """
        k = self._k
        if self._second_order.code.results:
            both = self._second_order(inputs, data)[0]
            return both[:, self._unpacked], both[:, k * (k + 1) // 2 + self._unpacked]
        outer = self.outer(inputs, data)
        slack = np.minimum(inputs[:, :k] - box[0], box[1] - inputs[:, :k])
        steps = np.minimum(_DIFFERENCE / np.sqrt(1 + outer.diagonal(axis1=1, axis2=2)), slack)
        moves = np.eye(k, inputs.shape[1]) * steps[..., None]
        cases = inputs[:, None, None] + np.stack([moves, -moves], axis=1)
        each = Ragged.of(data)
        if len(each.lengths) > 1:
            each = Ragged(np.repeat(each.values, 2 * k, axis=0), np.repeat(each.lengths, 2 * k))
        found = self._first_order(cases.reshape(-1, inputs.shape[1]), each)[0][:, 1 : 1 + k]
        up, down = found.reshape(-1, 2, k, k).swapaxes(0, 1)
        hessian = (up - down) / (2 * steps[..., None])
        return (hessian + hessian.swapaxes(1, 2)) / 2, outer
