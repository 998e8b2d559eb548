"""Get near a peak, and learn its shape, from a log likelihood by date that may be noisy.

Central differences over a standard error or two give each date's scores, whose outer product is far
less noisy than second differences are. Each step is that of Berndt, Hall, Hall and Hausman (1974),
with a search along its line.
"""

from collections.abc import Callable, Mapping
from math import inf
from typing import NamedTuple

import numpy as np

from volsim.core.priors import coordinate, within
from volsim.numerics import Floats, dense
from volsim.numerics.recursions.interpreter import on_arrays
from volsim.numerics.recursions.terms import Number
from volsim.plugins.model_graph import ModelGraph

ByDate = Callable[[Floats], Floats]
"""Gives the log likelihood's terms as (points, dates), from rows of all the parameters."""

_MOST_STEPS = 60
_LENGTHS = np.array([0.125, 0.25, 0.5, 1, 2, 4, 16, 64])[:, None]
_LONGEST = 2.0  # step in a bounded coordinate, which could otherwise stray to where all is flat
_SHIFTS = np.array([-16.0, -8, -4, -2, -1, 1, 2, 4, 8, 16])
_WORTH_A_JUMP = 10.0


class Coordinates:
    """The free parameters on the whole real line: logs, and log odds between two bounds."""

    def __init__(self, graph: ModelGraph, fixed: Mapping[str, float]) -> None:
        self.graph, self.fixed = graph, dict(fixed)
        self.free = [each for each in graph.parameters if each.name not in fixed]
        self.is_free = np.array([name not in fixed for name in graph.names], bool)
        self.low, self.high = np.array([x[2:] for x in self.free], float).reshape(-1, 2).T
        self.sides = np.isfinite([self.low, self.high]).sum(axis=0)
        margin = np.where(self.sides == 2, 0.01 * (self.high - self.low), 0.01)
        given = np.array([each.start for each in self.free])
        inside = given + margin * (given == self.low) - margin * (given == self.high)
        self.start = self.point(inside)
        self.sizes = np.where((self.sides > 0) | (given == 0), 1.0, abs(given))
        self.floors = np.where(self.sides, 1.0, 1e-18 / np.square(self.sizes))
        """A least curvature for each coordinate, since a bounded one is flat far out."""

    def point(self, values: Floats) -> Floats:
        return np.array([coordinate(x[2:], own) for x, own in zip(self.free, values, strict=True)])

    def terms(self, point: Mapping[str, Number]) -> list[Number]:
        own = {x.name: within((x.lower, x.upper), point[x.name])[0] for x in self.free}
        return [(own | self.fixed)[name] for name in self.graph.names]

    def values(self, points: Floats) -> Floats:
        """All the parameters, along the last axis."""
        given = {x.name: points[..., i] for i, x in enumerate(self.free)}
        shape = np.zeros(points.shape[:-1])  # so that values which are all fixed have it too
        return np.stack([*on_arrays(self.terms, given | {"": shape}), shape], axis=-1)[..., :-1]

    def slopes(self, point: Floats) -> Floats:
        """The derivative of each free parameter in its coordinate."""
        x = self.values(point)[self.is_free]
        above, below = (np.where(gap < inf, gap, 1.0) for gap in (x - self.low, self.high - x))
        return np.asarray(above * below / np.where(self.sides == 2, self.high - self.low, 1.0))

    def jumps(self) -> Floats:
        """Moves of one coordinate that would suit data in other units."""
        open_ended = np.eye(len(self.free))[self.sides < 2]
        return (_SHIFTS[:, None, None] * open_ended).reshape(-1, len(self.free))


def in_other_units(space: Coordinates, at: Callable[[Floats], Floats], count: int) -> Floats:
    """Each dataset's start, after any `jumps` that raise its likelihood by much.

    `at` gives the log likelihood from the parameters as (cases, datasets, parameters).
    """
    points = np.tile(space.start, (count, 1))
    moves = np.vstack([0 * space.start, space.jumps()])
    for _ in range(2 * int((space.sides < 2).sum())):
        found = np.nan_to_num(at(space.values(points + moves[:, None])), nan=-inf, neginf=-inf)
        found[0] += _WORTH_A_JUMP
        if not (best := found.argmax(axis=0)).any():
            break
        points += moves[best]
    return points


class Peak(NamedTuple):
    centre: Floats
    axes: Floats  # a row for each uncorrelated direction, one standard error long

    def at(self, u: Floats) -> Floats:
        return self.centre + dense.product(np.atleast_2d(u), self.axes)

    def ridge(self, precisions: Floats) -> Floats:
        """A curvature of each coordinate alone, in the units of the axes."""
        return dense.product(self.axes * precisions, self.axes.T)

    def reshaped(self, curvature: Floats) -> "Peak":
        """With axes along which that curvature, in the present ones, is nearer the identity."""
        (sizes,), (vectors,) = dense.eigen(curvature[None])
        turned = vectors.T / np.sqrt(np.clip(sizes, 0.04, 1e4))[:, None]
        return Peak(self.centre, dense.product(turned, self.axes))


def crossed(a: Floats, b: Floats) -> Floats:
    """a b', for few rows and many columns."""
    return np.array([dense.total(b * row) for row in a])


def inverted(symmetric: Floats) -> Floats | None:
    """The inverse, or None unless the matrix is positive definite."""
    root, is_singular = dense.cholesky(symmetric)
    half = dense.inverse(root)
    return None if is_singular else dense.product(half, half.T)


def approach(
    by_date: ByDate,
    space: Coordinates,
    peak: Peak | None = None,
    log_priors: Callable[[Floats], Floats] = np.zeros_like,
) -> Peak | None:
    """Returns None if the likelihood is nowhere defined. `log_priors` gives each coordinate's."""

    def heights(values: Floats) -> Floats:
        return dense.total(by_date(values[:, 0]))[:, None]

    if peak is None:
        sizes = np.where(space.sides, 0.2, 0.1 * space.sizes)
        peak = Peak(in_other_units(space, heights, 1)[0], np.diag(sizes))
    k, reach = len(peak.centre), np.full(len(peak.centre), 1.5)
    for _ in range(_MOST_STEPS):
        moves = np.vstack([np.diag(reach), -np.diag(reach), np.zeros((2, k))])
        up, down, (here, again) = np.split(by_date(space.values(peak.at(moves))), [k, 2 * k])
        if not (np.isfinite(here).all() and np.isfinite(again).all()):
            return None
        if (is_lost := ~np.isfinite(up + down).all(axis=1)).any():
            reach = np.where(is_lost, reach / 4, reach)
            continue
        noise, scores = dense.total(np.square(here - again)) / 2, (up - down) / (2 * reach[:, None])
        nudge = 1e-3 * np.sqrt(dense.total(np.square(peak.axes.T)))
        lower, prior, upper = log_priors(peak.centre + np.array([[-1], [0], [1]]) * nudge)
        slope = dense.total(scores) + dense.total(peak.axes * (upper - lower) / (2 * nudge))
        scores -= dense.total(scores)[:, None] / scores.shape[1]
        bend = np.maximum((2 * prior - lower - upper) / (nudge * nudge), space.floors)
        curvature = crossed(scores, scores) + peak.ridge(bend)
        if (inverse := inverted(curvature)) is None:
            inverse = np.diag(1 / curvature.diagonal())
        step = dense.total(inverse * slope)
        gain, centre = dense.total(step * slope), peak.centre
        if gain > 0.5 + k * noise / np.square(reach).min():
            tried = dense.product(_LENGTHS * step, peak.axes)
            tried = centre + np.where(space.sides, np.clip(tried, -_LONGEST, _LONGEST), tried)
            found = dense.total(by_date(space.values(tried))) + dense.total(log_priors(tried))
            before = dense.total(here + again) / 2 + dense.total(prior)
            if (found := np.nan_to_num(found, nan=-inf, neginf=-inf)).max() > before:
                centre = tried[found.argmax()]
        is_settled = centre is peak.centre and (abs(curvature.diagonal() - 1.25) < 0.75).all()
        peak = peak.reshaped(curvature)._replace(centre=centre)
        if is_settled:
            break
        reach = np.full(k, np.clip(1.5 * np.sqrt(noise), 1.0, 30.0))
    return peak
