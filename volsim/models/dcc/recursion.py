"""The correlation recursion at given parameters: its targets, its path and its last state.

A walk turns uncorrelated shocks e into standardised errors z = Lₜe, where LₜLₜ' = Rₜ, or back.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from volsim.core.distributions.kernels import t_scales
from volsim.core.fitted import Future
from volsim.core.joint.pairs import Pairs
from volsim.numerics import Floats, entry, lane_count, routine
from volsim.numerics.arrays import Matrix, Vector, empty, flat, gather, scatter
from volsim.numerics.dense import (
    cholesky,
    cross_sums,
    diagonal,
    inverse,
    product,
    propagate,
    total,
    transposed,
)
from volsim.numerics.lanes import fma, lanes, minimum, sqrt
from volsim.numerics.linalg import factorise

_POWER_STEPS = 40


def falls(z: Floats) -> Floats:
    return np.minimum(z, 0)


def scaled(q: Floats) -> Floats:
    """The matrix scaled to a unit diagonal."""
    sd = np.sqrt(diagonal(q))
    return np.asarray(q / sd[..., None] / sd[..., None, :])


def fall_weight(s: Floats, n: Floats) -> Floats:
    """δ, the largest eigenvalue of S⁻¹N. Q stays positive definite if a + b + δg < 1."""
    half = inverse(cholesky(s)[0])
    matrix = product(transposed(half), product(n, half))
    v = total(transposed(half) * total(s)[..., None, :])
    for _ in range(_POWER_STEPS):
        v = total(matrix * (v / np.sqrt(total(v * v))[..., None])[..., None, :])
    return np.asarray(np.sqrt(total(v * v)))


class Recursion(NamedTuple):
    """The parameters for some datasets, a row for each. z is always (datasets, series, dates)."""

    a: Floats
    b: Floats
    g: Floats
    s: Floats
    n: Floats

    def correlations(self, z: Floats, pairs: Pairs) -> Floats:
        """Each pair's correlation at each date, as (datasets, pairs, dates)."""
        series = np.arange(z.shape[1])
        i, j = (np.concatenate([series, each]) for each in pairs)
        s = self.s[:, i, j, None]
        news = self.a[:, None, None] * (z[:, i] * z[:, j] - s)
        if self.g.any():
            excess = falls(z)[:, i] * falls(z)[:, j] - self.n[:, i, j, None]
            news += self.g[:, None, None] * excess
        before = np.concatenate([0 * news[..., :1], news[..., :-1]], axis=2)
        roots = np.repeat(self.b, len(i)).reshape(-1, 1, 1, 1)  # Qₜ − S = Σⱼ bʲ newsₜ₋₁₋ⱼ
        q = s + propagate(roots, before.reshape(len(roots), -1, 1)).reshape(news.shape)
        sd = np.sqrt(q[:, : len(series)])
        return np.asarray(q[:, len(series) :] / (sd[:, pairs.first] * sd[:, pairs.second]))

    def following(self, z: Floats) -> Floats:
        """Q at the date after the last."""
        powers = self.b[:, None].repeat(z.shape[2] - 1, axis=1).cumprod(axis=1)
        weights, q = np.hstack([np.ones((len(z), 1)), powers])[:, None, ::-1], self.s.copy()
        for size, u, target in ((self.a, z, self.s), (self.g, falls(z), self.n)):
            if size.any():
                sums = cross_sums(weights * u, u)
                q += size[:, None, None] * (sums - total(weights)[..., None] * target)
        return q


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
def _walk(course: tuple[Any, ...], undo: bool, paths: Floats, correlations: Floats) -> None:
    """Qₜ₊₁ = intercept + a zz' + g nn' + b Qₜ, from Q₁ = start."""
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


class DccState(NamedTuple):
    """One model's parameters, with the Q of the next date."""

    values: Floats  # a, b, g and ν
    s: Floats
    q: Floats
    n: Floats

    def shocks(self, future: Future) -> Floats:
        """Uncorrelated shocks of unit variance: those given, or normal, or t if ν is finite."""
        e, nu = future.normal_shocks(len(self.s)), self.values[-1]
        if future.shocks is not None or nu == math.inf:
            return e
        return e * t_scales(nu, future.streams.child("scales"), future.steps)[..., None]

    def walk(
        self, shocks: Floats, undo: bool = False, with_correlations: bool = False
    ) -> tuple[Floats, Floats]:
        """z as (paths, steps, series), and the correlations of `all_pairs` if they are wanted."""
        (count, steps, k), paths = shocks.shape, np.array(shocks, np.float64, order="C")
        correlations = np.empty((count, steps, k * (k - 1) // 2 * with_correlations))
        a, b, g, _ = self.values.tolist()
        course = a, b, g, flat((1 - a - b) * self.s - g * self.n), flat(self.q)
        _walk(course, undo, flat(paths), flat(correlations))
        return paths, correlations
