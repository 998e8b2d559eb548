"""Turn uncorrelated shocks e into standardised errors z = Lₜe, where LₜLₜ' = Rₜ, or back again."""

import math
from typing import NamedTuple

import numpy as np

from volsim.core.distributions.kernels import normals, t_scales
from volsim.numerics import Floats, entry, lane_count, routine
from volsim.numerics.arrays import Matrix, Vector, empty, flat, gather, scatter
from volsim.numerics.lanes import fma, lanes, minimum, sqrt
from volsim.numerics.linalg import factorise
from volsim.numerics.streams import Streams


class Course(NamedTuple):
    """Qₜ₊₁ = intercept + a zz' + g nn' + b Qₜ, from the `first` Q."""

    a: float
    b: float
    g: float
    intercept: Floats
    first: Floats

    @classmethod
    def of(cls, a: float, b: float, g: float, s: Floats, n: Floats, first: Floats) -> "Course":
        return cls(float(a), float(b), float(g), flat((1 - a - b) * s - g * n), flat(first))


@routine
def _root(q: Matrix, factor: Matrix, inverse_sd: Vector) -> None:
    """The lower Cholesky factor of Q scaled to a unit diagonal."""
    for i in range(q.rows):
        inverse_sd[i] = 1 / sqrt(q[i, i])
        for j in range(i + 1):
            factor[i, j] = q[i, j] * inverse_sd[i] * inverse_sd[j]
    factorise(factor)
    for j in range(q.rows):
        factor[j, j] = sqrt(factor[j, j])
        for i in range(j + 1, q.rows):
            factor[i, j] *= factor[j, j]


@routine
def _mix(factor: Matrix, undo: bool, path: Matrix, t: int, z: Vector) -> None:
    """Replace the date's e by z = Le, or if `undo` its z by e. Either way `z` gets z."""
    for i in range(z.rows):
        z[i] = path[t, i] if undo else lanes(0.0)
        earlier = lanes(0.0)
        for j in range(i):
            earlier = fma(factor[i, j], path[t, j], earlier)
        if undo:
            path[t, i] = (z[i] - earlier) / factor[i, i]
        else:
            z[i] = fma(factor[i, i], path[t, i], earlier)
    for i in range(0 if undo else z.rows):
        path[t, i] = z[i]


@entry
def _walk(course: Course, undo: bool, paths: Floats, correlations: Floats) -> None:
    a, b, g, intercept, start = course
    k, steps, moves = len(start), paths.shape[1] // len(start), a != 0 or g != 0
    q, q_first, factor, factor_first = empty(k, k), empty(k, k), empty(k, k), empty(k, k)
    path, z, inverse_sd = empty(steps, k), empty(k), empty(k)
    found = empty(correlations.shape[1])
    gather(start.reshape(1, -1), 0, q_first)
    _root(q_first, factor_first, inverse_sd)
    for first in range(0, len(paths), lane_count()):
        gather(paths, first, path)
        at = 0
        for t in range(steps):
            now, root = (q, factor) if t and moves else (q_first, factor_first)
            if t and moves:
                _root(q, factor, inverse_sd)
            for i in range(k if found.rows else 0):
                for j in range(i + 1, k):
                    found[at] = now[j, i] / sqrt(now[i, i] * now[j, j])
                    at += 1
            _mix(root, undo, path, t, z)
            for i in range(k if moves and t + 1 < steps else 0):
                news, fall = a * z[i], g * minimum(z[i], 0.0)
                for j in range(i + 1):
                    carried = fma(b, now[i, j], intercept[i, j])
                    q[i, j] = fma(news, z[j], fma(fall, minimum(z[j], 0.0), carried))
        scatter(path, first, paths)
        scatter(found, first, correlations)


def shocks_for(streams: Streams, steps: int, series: int, nu: float) -> Floats:
    """Uncorrelated shocks of unit variance: normal, or multivariate t if ν is finite."""
    e = normals(streams, steps * series).reshape(-1, steps, series)
    return e if nu == math.inf else e * t_scales(nu, streams.child("scales"), steps)[..., None]


def walk(
    course: Course, shocks: Floats, undo: bool = False, with_correlations: bool = False
) -> tuple[Floats, Floats]:
    """z as (paths, steps, series), and the correlations of `all_pairs` if they are wanted."""
    (count, steps, k), paths = shocks.shape, np.array(shocks, np.float64, order="C")
    correlations = np.empty((count, steps, k * (k - 1) // 2 * with_correlations))
    _walk(course, undo, flat(paths), flat(correlations))
    return paths, correlations
