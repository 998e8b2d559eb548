"""Maximise a smooth function within a box, by scoring and BFGS, with one problem in each lane.

The caller evaluates the function, so that the optimiser is compiled once for all of them:

    search = begin(start, lower, upper)
    while any_lane(search.active):
        value = evaluate(search.trial, gradient, information)
        search = advance(search, value, gradient, information)

For the gradient g and a curvature B, a step d raises the quadratic model g'd − d'Bd/2, holding each
coordinate that meets its bound. It is shortened until it meets Armijo's condition.

`information` is any positive semi-definite stand-in for minus the Hessian. Far from the optimum it
serves as B, which is scoring. Scoring alone can be slow, so B is updated by BFGS, with Powell's
(1978) damping, near the optimum and all through a long search: one outlier is enough to spoil the
scores' outer product. The function should be in units of log likelihood, and NaN or −∞ where it is
undefined.
"""

from collections.abc import Callable
from math import inf
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from volsim.numerics import Bools, Floats, entry, lane_count, routine
from volsim.numerics.arrays import Matrix, Vector, copy_where, empty, flat, gather, scatter
from volsim.numerics.elementary import is_finite
from volsim.numerics.lanes import Lanes, Mask, any_lane, fma, lanes, mask, maximum, minimum, where
from volsim.numerics.linalg import add_outer, factorise, solve, symmetric_times

_PATIENCE, _MOST_EVALUATIONS = 40, 400
# The slope along a full step is twice the predicted gain. Below these, BFGS starts and search ends.
_NEAR, _THERE = 1.0, 1e-12
_NOISE = 1e-13  # a smaller relative fall in the value is put down to rounding
_CLOSE_ENOUGH = 1e-6  # the slope that counts as converged if the search has stalled
_RIDGE = 1e-11
_SAME_PEAK, _SAME_PLACE = 0.1, 0.01  # in squared standard errors, and in each coordinate


class Progress(NamedTuple):
    value: Lanes
    slope: Lanes  # the directional derivative along the full step
    length: Lanes  # the trial step as a share of the full one
    evaluations: Lanes


class Search(NamedTuple):
    """The state of the optimiser in each lane. Its arrays are updated in place."""

    point: Vector  # the best so far
    trial: Vector  # where the caller evaluates next
    lower: Vector
    upper: Vector
    gradient: Vector
    curvature: Matrix
    target: Vector  # the end of a full step
    progress: Progress
    active: Mask
    converged: Mask


@routine
def _moved_on(search: Search, progress: Progress, active: Mask, converged: Mask) -> Search:
    point, trial, lower, upper, gradient, curvature, target = search[:7]
    return Search(
        point, trial, lower, upper, gradient, curvature, target, progress, active, converged
    )


@routine
def restart(search: Search, chosen: Mask, start: Vector) -> Search:
    """Start the `chosen` lanes on a new problem, while the others go on with theirs."""
    for i in range(start.rows):
        inside = minimum(maximum(start[i], search.lower[i]), search.upper[i])
        for vector in (search.point, search.trial, search.target):
            vector[i] = where(chosen, inside, vector[i])
        search.gradient[i] = where(chosen, 0.0, search.gradient[i])
        for j in range(start.rows):
            search.curvature[i, j] = where(chosen, 0.0, search.curvature[i, j])
    value, slope, length, evaluations = search.progress
    height = where(chosen, -inf, value)
    spent = where(chosen, 0.0, evaluations)
    progress = Progress(height, where(chosen, inf, slope), where(chosen, 1.0, length), spent)
    return _moved_on(search, progress, search.active | chosen, search.converged & ~chosen)


@routine
def begin(start: Vector, lower: Vector, upper: Vector) -> Search:
    k, zero, none = start.rows, lanes(0.0), mask(False)
    unset = Progress(zero, zero, zero, zero)
    blank = Search(
        empty(k), empty(k), lower, upper, empty(k), empty(k, k), empty(k), unset, none, none
    )
    return restart(blank, mask(True), start)


@routine
def _newton(search: Search, held: Vector, target: Vector) -> Vector:
    """The Newton step from `target` to the quadratic model's optimum, in the free coordinates."""
    k = target.rows
    moved, step, system = empty(k), empty(k), empty(k, k)
    for i in range(k):
        moved[i] = target[i] - search.point[i]
    symmetric_times(search.curvature, moved, step)
    for i in range(k):
        step[i] = where(held[i] == 0, search.gradient[i] - step[i], 0.0)
        for j in range(i):
            system[i, j] = where(held[i] + held[j] == 0, search.curvature[i, j], 0.0)
        system[i, i] = fma(search.curvature[i, i], 1 + _RIDGE, 1e-200)
    factorise(system)
    solve(system, step)
    return step


@routine
def _aim(search: Search) -> Vector:
    """Maximise the quadratic model. Each coordinate that meets its bound is held there."""
    k = search.point.rows
    target, held, slack = empty(k), empty(k), empty(k)
    for i in range(k):
        target[i] = search.point[i]
        wall = where(search.gradient[i] > 0, search.upper[i], search.lower[i])
        held[i] = where(target[i] == wall, 1.0, 0.0)
    blocked = mask(True)
    for _ in range(k):
        step, share = _newton(search, held, target), lanes(1.0)
        for i in range(k):
            wall = where(step[i] > 0, search.upper[i], search.lower[i])
            slack[i] = where(step[i] == 0, inf, (wall - target[i]) / step[i])
            share = minimum(share, slack[i])
        for i in range(k):
            wall, met = where(step[i] > 0, search.upper[i], search.lower[i]), slack[i] <= share
            target[i] = where(blocked, where(met, wall, fma(share, step[i], target[i])), target[i])
            held[i] = where(met, 1.0, held[i])
        blocked &= share < 1
        if not any_lane(blocked):
            break
    return target


@routine
def _learn(search: Search, gradient: Vector, information: Matrix, chosen: Mask) -> None:
    """Update the curvature for the step to the trial point, in the chosen lanes."""
    k = gradient.rows
    step, fall, expected, updated = empty(k), empty(k), empty(k), empty(k, k)
    for i in range(k):
        step[i], fall[i] = search.trial[i] - search.point[i], search.gradient[i] - gradient[i]
        for j in range(i + 1):
            updated[i, j] = search.curvature[i, j]
    symmetric_times(updated, step, expected)
    seen, modelled = lanes(0.0), lanes(0.0)
    for i in range(k):
        seen, modelled = fma(step[i], fall[i], seen), fma(step[i], expected[i], modelled)
    # Powell's damping keeps the curvature positive where the function is not concave.
    weight = where(seen < 0.2 * modelled, 0.8 * modelled / (modelled - seen), 1.0)
    for i in range(k):
        fall[i] = fma(weight, fall[i] - expected[i], expected[i])
    add_outer(updated, fall, 1 / fma(weight, seen - modelled, modelled))
    add_outer(updated, expected, -1 / modelled)
    _, slope, length, evaluations = search.progress
    corrected = ((slope < _NEAR) & (length > 0.01) | (evaluations > _PATIENCE)) & (modelled > 0)
    for i in range(k):
        for j in range(i + 1):
            new = where(corrected, updated[i, j], information[i, j])
            search.curvature[i, j] = where(chosen, new, search.curvature[i, j])


@routine
def advance(search: Search, value: Lanes, gradient: Vector, information: Matrix) -> Search:
    """Accept the trial point or shorten the step to it, and choose the next trial point."""
    before = search.progress
    usable, gain = is_finite(value), value - before.value
    for i in range(gradient.rows):
        usable &= is_finite(gradient[i]) & is_finite(information[i, i])
    expected = before.length * before.slope
    enough = (before.evaluations == 0) | (gain >= 1e-4 * expected - _NOISE * abs(value))
    taken = search.active & usable & enough
    _learn(search, gradient, information, taken)
    copy_where(taken, search.trial, search.point)
    copy_where(taken, gradient, search.gradient)
    copy_where(taken, _aim(search), search.target)

    slope = lanes(0.0)
    for i in range(gradient.rows):
        slope = fma(search.gradient[i], search.target[i] - search.point[i], slope)
    parabola = minimum(maximum(lanes(0.1), 0.5 * expected / (expected - gain)), 0.5)
    length = where(taken, 1.0, before.length * parabola)
    best = where(taken, value, before.value)
    stalled = (length < 1e-9) | (before.evaluations >= _MOST_EVALUATIONS)
    arrived = is_finite(best) & (abs(slope) < where(stalled, _CLOSE_ENOUGH, _THERE))
    converged = search.converged | (search.active & arrived)
    active = search.active & is_finite(best) & is_finite(slope) & ~arrived & ~stalled
    for i in range(gradient.rows):
        here, there = search.point[i], search.target[i]
        ahead = where(length == 1, there, fma(length, there - here, here))
        search.trial[i] = where(active, ahead, here)
    progress = Progress(best, slope, length, before.evaluations + 1)
    return _moved_on(search, progress, active, converged)


@routine
def stop_near(search: Search, peak: Vector) -> Search:
    """Stop, as unconverged, the searches that are converging to a maximum already found.

    `peak` is that point and then its value, or NaN. The coordinates should be of the order of 1.
    """
    k, near = search.point.rows, search.progress.value <= peak[search.point.rows]
    gap, pull, distance = empty(k), empty(k), lanes(0.0)
    for i in range(k):
        gap[i] = search.point[i] - peak[i]
        near &= abs(search.target[i] - peak[i]) < _SAME_PLACE
    symmetric_times(search.curvature, gap, pull)
    for i in range(k):
        distance = fma(gap[i], pull[i], distance)
    near &= distance < _SAME_PEAK
    return _moved_on(search, search.progress, search.active & ~near, search.converged)


@entry
def _newton_targets(given: tuple[Floats, Floats, Floats, Floats], out: Floats) -> None:
    k = out.shape[1]
    point, gradient, lower, upper, information = empty(k), empty(k), empty(k), empty(k), empty(k, k)
    gather(given[0], 0, point)
    gather(given[2], 0, information)
    gather(given[3][:1], 0, lower)
    gather(given[3][1:], 0, upper)
    for first in range(0, len(out), lane_count()):
        gather(given[1], first, gradient)
        search = advance(begin(point, lower, upper), lanes(0.0), gradient, information)
        scatter(search.target, first, out)


def newton_targets(point: Floats, gradients: Floats, information: Floats, box: Floats) -> Floats:
    """The end of one Newton step from `point` within the box, for each row of `gradients`."""
    out = np.empty(gradients.shape)
    _newton_targets((flat(point[None]), flat(gradients), flat(information[None]), flat(box)), out)
    return out


@entry
def _advance_each(states: tuple[Floats, ...], found: tuple[Floats, ...], box: Floats) -> None:
    """One step of each search. `states` has the arrays of `Search`, and then its six numbers."""
    k = box.shape[1]
    lower, upper, gradient, information = empty(k), empty(k), empty(k), empty(k, k)
    point, trial, slope, curvature, target = empty(k), empty(k), empty(k), empty(k, k), empty(k)
    numbers, value = empty(states[5].shape[1]), empty(found[0].shape[1])
    gather(box[:1], 0, lower)
    gather(box[1:], 0, upper)
    for first in range(0, len(found[0]), lane_count()):
        for rows, vector in ((found[0], value), (found[1], gradient), (states[5], numbers)):
            gather(rows, first, vector)
        vectors = ((states[0], point), (states[1], trial), (states[2], slope), (states[4], target))
        for rows, vector in vectors:
            gather(rows, first, vector)
        gather(found[2], first, information)
        gather(states[3], first, curvature)
        progress = Progress(numbers[0], numbers[1], numbers[2], numbers[3])
        search = Search(
            point, trial, lower, upper, slope, curvature, target, progress, mask(True), mask(False)
        )
        search = advance(search, value[0], gradient, information)
        numbers[0], numbers[1], numbers[2], numbers[3] = search.progress
        numbers[4], numbers[5] = where(search.active, 1.0, 0.0), where(search.converged, 1.0, 0.0)
        for rows, vector in vectors:
            scatter(vector, first, rows)
        scatter(curvature, first, states[3])
        scatter(numbers, first, states[5])


def maximise_each(
    evaluate: Callable[[NDArray[np.intp], Floats], tuple[Floats, Floats, Floats]],
    starts: Floats,
    box: Floats,
) -> tuple[Floats, Floats, Bools]:
    """Run the searches from Python. Returns their points, their values and whether they converged.

    `evaluate` gives the values, gradients and information of the searches that are still going,
    from their indices and their points. `box` is the lower and the upper bounds, as (2, k).
    """
    (count, k), inside = starts.shape, np.clip(starts, *box)
    numbers = np.tile([-inf, inf, 1, 0, 1, 0], (count, 1))
    curvature = np.zeros((count, k * k))
    states = (inside, inside.copy(), np.zeros((count, k)), curvature, inside.copy(), numbers)
    while len(rows := np.flatnonzero(numbers[:, 4])):
        own = tuple(each[rows] for each in states)
        _advance_each(own, tuple(map(flat, evaluate(rows, own[1]))), flat(box))
        for whole, part in zip(states, own, strict=True):
            whole[rows] = part
    return inside, numbers[:, 0], numbers[:, 5] > 0
