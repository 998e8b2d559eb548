"""The generalised method of moments, after Andersen and Sørensen (1996). With v = σ²/(1 − φ²),

    E |yₜ|ᵃ |yₜ₋ⱼ|ᵇ = E|z|ᵃ E|z|ᵇ exp((a + b)μ/2 + v(a² + b² + 2abφʲ)/8).

The sample moments do not involve the parameters, so neither does their long-run covariance S, and
the efficient weights S⁻¹ need no first step.
"""

from math import inf, nan
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from volsim.inference.wald import P_VALUE, blank_table
from volsim.models.regression.kernels import flag
from volsim.models.sv.search import LARGEST_PHI, SMALLEST_VARIANCE, put_parameters, three
from volsim.numerics import WIDTH, Floats, special
from volsim.numerics.arrays import Matrix, Vector, copy_where, empty, fill, gather, scatter
from volsim.numerics.jit import entry, kernel, routine
from volsim.numerics.lanes import Lanes, Mask, any_lane, fma, lanes, mask, maximum, where
from volsim.numerics.linalg import add_outer, clear, invert, quadratic_form, symmetric_times
from volsim.numerics.optimise import advance, begin
from volsim.numerics.tails import chi2_tail

_ABSOLUTE = (1.0, 0.7978845608028654, 1.0, 1.5957691216057308, 3.0)  # E|z|⁰ … E|z|⁴
_STARTS = (0.9, 0.0)  # of φ

Conditions = NDArray[np.int64]  # rows of (a, b, j)


class _Sample(NamedTuple):
    means: Vector
    weights: Matrix  # the inverse of the means' covariance


def conditions(lags: int) -> Conditions:
    """The first four powers, then squares at odd lags and absolute values at even ones."""
    products = [(1 + j % 2, 1 + j % 2, j) for j in range(1, lags + 1)]
    return np.array([*((a, 0, 0) for a in range(1, 5)), *products], np.int64)


@kernel
def _term(size: Vector, t: int, condition: Conditions) -> Lanes:
    value = lanes(1.0)
    for _ in range(condition[0]):
        value *= size[t]
    for _ in range(condition[1]):
        value *= size[t - condition[2]]
    return value


@routine
def _sample(size: Vector, wanted: Conditions, bandwidth: int) -> tuple[_Sample, Mask]:
    """Bartlett's weights make S the mean outer product of the sums over a moving window."""
    m, first = len(wanted), wanted[-1, 2]
    count, means, window, covariance = size.rows - first, empty(m), empty(m), empty(m, m)
    for i in range(m):
        total = lanes(0.0)
        for t in range(first, size.rows):
            total += _term(size, t, wanted[i])
        means[i], window[i] = total / count, 0.0
    clear(covariance)
    weight = lanes(1 / (count * count * (bandwidth + 1.0)))
    for t in range(first, size.rows + bandwidth):
        for i in range(m):
            if t < size.rows:
                window[i] += _term(size, t, wanted[i]) - means[i]
            if t - bandwidth > first:
                window[i] -= _term(size, t - bandwidth - 1, wanted[i]) - means[i]
        add_outer(covariance, window, weight)
    weights, definite = invert(covariance)
    return _Sample(means, weights), definite


@routine
def _evaluate(
    sample: _Sample, wanted: Conditions, point: Vector, gradient: Vector, information: Matrix
) -> Lanes:
    """−J/2 at (μ, φ, v)."""
    m, mu, phi, v = len(wanted), point[0], point[1], point[2]
    gaps, slopes, column, weighted = empty(m), empty(m, point.rows), empty(m), empty(m)
    for i in range(m):
        (a, b, lag), before = wanted[i], lanes(1.0)
        for _ in range(lag - 1):
            before *= phi
        spread = (a * a + b * b + 2 * a * b * before * phi) / 8
        moment = _ABSOLUTE[a] * _ABSOLUTE[b] * special.exp(fma(v, spread, (a + b) / 2 * mu))
        gaps[i], slopes[i, 0] = sample.means[i] - moment, (a + b) / 2 * moment
        slopes[i, 1], slopes[i, 2] = a * b * lag / 4 * v * before * moment, spread * moment
    for p in range(point.rows):
        for i in range(m):
            column[i] = slopes[i, p]
        symmetric_times(sample.weights, column, weighted)
        gradient[p] = 0.0
        for q in range(p + 1):
            information[p, q] = 0.0
        for i in range(m):
            gradient[p] = fma(weighted[i], gaps[i], gradient[p])
            for q in range(p + 1):
                information[p, q] = fma(weighted[i], slopes[i, q], information[p, q])
    return -0.5 * quadratic_form(sample.weights, gaps)


@entry
def fit(
    us: Floats,
    wanted: Conditions,
    bandwidth: int,
    tables: Floats,
    flags: tuple[Floats, Floats],
) -> None:
    """The flags are for no convergence, and for an estimate on a bound."""
    size, best, gradient = empty(us.shape[1]), three(0.0, 0.0, 0.0), three(0.0, 0.0, 0.0)
    information = empty(best.rows, best.rows)
    lower, upper = three(-inf, -LARGEST_PHI, SMALLEST_VARIANCE), three(inf, LARGEST_PHI, inf)
    for first in range(0, len(us), WIDTH):
        gather(us, first, size)
        scale = lanes(0.0)
        for t in range(size.rows):
            scale += abs(size[t]) * (1 / size.rows)
        for t in range(size.rows):
            size[t] = abs(size[t]) / scale
        sample, definite = _sample(size, wanted, bandwidth)
        log_square = special.log(sample.means[1])
        v = maximum(4 * (log_square + 2 * special.log(_ABSOLUTE[1] / sample.means[0])), 0.1)

        highest, found = lanes(-inf), mask(False)
        fill(best, nan)
        for phi in _STARTS:
            search = begin(three(log_square - v / 2, phi, v), lower, upper)
            while any_lane(search.active):
                value = _evaluate(sample, wanted, search.trial, gradient, information)
                search = advance(search, value, gradient, information)
            better = search.converged & (search.progress.value > highest + 1e-9)
            copy_where(better, search.point, best)
            highest, found = where(better, search.progress.value, highest), found | better
        _evaluate(sample, wanted, best, gradient, information)
        covariance, identified = invert(information)

        phi, v = best[1], best[2]
        bound = (abs(phi) >= LARGEST_PHI) | (v <= SMALLEST_VARIANCE) | ~identified
        covariance[2, 2] = quadratic_form(covariance, three(0.0, -2 * phi * v, 1 - phi * phi))
        best[0], best[2] = best[0] + 2 * special.log(scale), v * (1 - phi * phi)
        table = blank_table(tables.shape[1] // 5)
        put_parameters(table, best, covariance, bound)
        table[4, 0], table[4, P_VALUE] = -2 * highest, chi2_tail(-2 * highest, len(wanted) - 3)
        scatter(table, first, tables)
        flag(~(found & definite), first, flags[0])
        flag(bound, first, flags[1])
