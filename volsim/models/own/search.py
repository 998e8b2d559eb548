"""Maximise the exact likelihood of a user's model, from further starts wherever there is doubt."""

import functools
from typing import NamedTuple

import numpy as np

from volsim.core.distributions.kernels import normals
from volsim.models.own import programs
from volsim.models.own.approach import Coordinates, in_other_units
from volsim.numerics import Bools, Floats, dense
from volsim.numerics.ragged import Ragged
from volsim.numerics.recursions.objective import Maximum
from volsim.numerics.streams import Streams, digest

_USUAL_STARTS = 16
_AT_A_KINK = 0.05  # the squared distance, in standard errors, that the gradient may point to


class Searched(NamedTuple):
    found: Maximum
    hessian: Floats
    outer: Floats


@functools.lru_cache(maxsize=64)
def _scatter(count: int, k: int) -> Floats:
    return normals(Streams(digest("starts"), range(count)), k)


class Search:
    def __init__(self, space: Coordinates) -> None:
        names, free = space.graph.names, [each.name for each in space.free]
        self._space, self._k = space, len(free)
        self._order = [names.index(x) for x in (*free, *(x for x in names if x not in free))]
        self._objective = programs.objective(space.graph, tuple(free))
        self._given = np.array([(space.fixed.get(x.name, x.start)) for x in space.graph.parameters])
        self.box = np.array([space.low, space.high])[:, None]

    def _inputs(self, points: Floats) -> Floats:
        held = self._given[self._order[self._k :]]
        return np.hstack([points, np.tile(held, (len(points), 1))])

    def values(self, points: Floats) -> Floats:
        """All the parameters in their own order."""
        return self._inputs(points)[:, np.argsort(self._order)]

    def _searched(self, found: Maximum, rows: Ragged) -> Searched:
        return Searched(
            found, *self._objective.curvature(self._inputs(found.point), rows, self.box)
        )

    def is_held(self, points: Floats) -> Bools:
        return np.asarray((points <= self.box[0]) | (points >= self.box[1]))

    def is_invertible(self, points: Floats, rows: Ragged) -> Bools:
        """Whether a change in the first states has not grown by the last date (Wintenberger 2013).

        Where it has, the likelihood is jagged, and its high points are no estimates.
        """
        given = self.values(points.reshape(-1, self._k)).reshape(*points.shape[:-1], -1)
        found = programs.memory(self._space.graph)(np.insert(given, 0, 0.0, axis=-1), rows)[0]
        return np.asarray((abs(found[..., found.shape[-1] // 2 :]) <= 1 + 1e-9).all(axis=-1))

    def _are_doubtful(self, first: Searched) -> Bools:
        """A peak is trusted if it is inside the bounds, sharp, and shaped as its scores predict."""
        (points, _, converged), hessian, outer = first
        root, is_flat = dense.cholesky(-hessian)
        half = dense.inverse(root)
        errors = np.sqrt(dense.total(np.square(half)))
        mismatch = dense.diagonal(dense.product(dense.transposed(half), dense.product(outer, half)))
        is_sharp = (np.minimum(points - self.box[0], self.box[1] - points) > 1.5 * errors).all(
            axis=1
        )
        is_expected = ((mismatch > 0.5) & (mismatch < 2)).all(axis=1)
        return np.asarray(~(converged & ~is_flat & is_sharp & is_expected))

    def _starts(self, rows: Ragged, count: int) -> Floats:
        """(datasets, count, parameters): the first in the data's units, and the rest around it."""
        space = self._space

        def at(values: Floats) -> Floats:
            return self._objective.values(values[..., self._order], rows)

        centres = in_other_units(space, at, len(rows.lengths))[:, None]
        spread = np.where(space.sides, 1.5, np.maximum(abs(centres), 0.05))
        moves = np.vstack([np.zeros(self._k), _scatter(count - 1, self._k)])
        return space.values(centres + spread * moves)[..., self._order]

    def _restarted(self, first: Maximum, rows: Ragged, count: int) -> Maximum:
        starts = self._starts(rows, count).reshape(-1, len(self._order))
        more = self._objective.maximise(starts, rows, self.box, first)
        by_dataset = Maximum._make(x.reshape(-1, count, *x.shape[1:]) for x in more)
        every = Maximum.side_by_side(first, by_dataset)
        every = every._replace(value=np.nan_to_num(every.value, nan=-np.inf, neginf=-np.inf))
        is_invertible = self.is_invertible(every.point.swapaxes(0, 1), rows).T
        heights = every.value + 1e-4 * every.converged + 1e-6 * (np.arange(count + 1) == 0)

        def highest(allowed: Bools) -> Maximum:
            chosen = np.where(allowed | ~allowed.any(axis=1, keepdims=True), heights, -np.inf)
            return Maximum._make(x[np.arange(len(x)), chosen.argmax(axis=1)] for x in every)

        best = highest(is_invertible & np.isfinite(heights))
        if len(stalled := np.flatnonzero(~best.converged & np.isfinite(best.value))):
            best.put(stalled, self._gone_on(best.take(stalled), rows.take(stalled)))
            is_sound = is_invertible & every.converged
            has_strayed = ~self.is_invertible(best.point, rows) & is_sound.any(axis=1)
            best.put(own := np.flatnonzero(has_strayed), highest(is_sound).take(own))
        return best

    def _gone_on(self, stalled: Maximum, rows: Ragged) -> Maximum:
        """A peak on a kink, as an absolute value makes, has a gradient that is small but not 0."""
        for _ in range(3):
            before = stalled.value
            stalled = self._objective.maximise(self._inputs(stalled.point), rows, self.box)
        slope, outer = self._objective.scores(self._inputs(stalled.point), rows)
        is_held = self.is_held(stalled.point)
        outer = np.where(is_held[:, None] | is_held[..., None], np.eye(self._k), outer)
        half = dense.inverse(dense.cholesky(outer)[0])
        distance = dense.total(np.square(dense.product(np.where(is_held, 0, slope)[:, None], half)))
        is_near = (distance[:, 0] < _AT_A_KINK) & (stalled.value - before < 1e-4)
        return stalled._replace(converged=stalled.converged | is_near)

    def __call__(self, rows: Ragged, starts: int | None) -> Searched:
        given = np.tile(self._given[self._order], (len(rows.lengths), 1))
        if not self._k:
            value, nothing = self._objective.values(given, rows), np.empty((len(given), 0, 0))
            return Searched(Maximum(given[:, :0], value, np.isfinite(value)), nothing, nothing)
        first = self._searched(self._objective.maximise(given, rows, self.box), rows)
        again = self._are_doubtful(first) if starts is None else np.ones(len(given), bool)
        if len(own := np.flatnonzero(again)):
            some, count = rows.take(own), starts or _USUAL_STARTS
            found = first.found.take(own)
            found = (
                self._restarted(found, some, count - 1) if count > 1 else self._gone_on(found, some)
            )
            first.found.put(own, found)
            _, first.hessian[own], first.outer[own] = self._searched(found, some)
        return first
