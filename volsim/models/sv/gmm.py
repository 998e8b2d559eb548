"""The generalised method of moments, after Andersen and Sørensen (1996). With v = σ²/(1 − φ²),

    E |yₜ|ᵃ |yₜ₋ⱼ|ᵇ = E|z|ᵃ E|z|ᵇ exp((a + b)μ/2 + v(a² + b² + 2abφʲ)/8).

The efficient weights are the inverse of the moments' long-run covariance S. A kernel estimate of S
is noisy and moves with the sample moments, which biases the estimates and shrinks their errors. So
by default S is the model's own (see `_model_covariance`), at the estimates of the step before.
"""

from math import inf, nan
from typing import NamedTuple

import numpy as np

from volsim.core.regression.kernels import flag
from volsim.inference.asymptotic import P_VALUE
from volsim.models.sv.qml import LARGEST_PHI, SMALLEST_VARIANCE, table_of, three
from volsim.numerics import Floats, Integers, entry, kernel, lane_count, routine, special
from volsim.numerics.arrays import Matrix, Vector, copy_where, empty, fill, gather, scatter
from volsim.numerics.lanes import Lanes, Mask, any_lane, fma, lanes, mask, maximum, minimum, where
from volsim.numerics.linalg import add_outer, clear, invert, quadratic_form, symmetric_times
from volsim.numerics.optimise import Search, advance, begin
from volsim.numerics.tails import chi2_tail

_ABSOLUTE = (  # E|z|⁰ … E|z|⁸
    *(1.0, 0.7978845608028654, 1.0, 1.5957691216057308, 3.0),
    *(6.383076486422923, 15.0, 38.29845891853754, 105.0),
)
_STARTS = (0.9, 0.0)  # starting values of φ, with the sample's weights
_FIRST_PHI, _STEPS = 0.9, 3  # the starting |φ| and the GMM iterations, with the model's weights
_MOST_TERMS = 200  # the most terms of the series in `_tail`

Conditions = Integers  # rows of (a, b, j)


class _Sample(NamedTuple):
    wanted: Conditions
    means: Vector
    weights: Matrix  # the inverse of the means' covariance


_Found = tuple[_Sample, Lanes, Mask]  # with −J/2 at the estimate, and the lanes that converged


def conditions(lags: int) -> Conditions:
    """The moment conditions: |y| to the powers 1 to 4, then products at each lag up to `lags`.

    The products are of squares at odd lags, and of absolute values at even ones.
    """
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
def _means(size: Vector, wanted: Conditions) -> Vector:
    first, means = wanted[-1, 2], empty(len(wanted))
    for i in range(len(wanted)):
        total = lanes(0.0)
        for t in range(first, size.rows):
            total += _term(size, t, wanted[i])
        means[i] = total / (size.rows - first)
    return means


@routine
def _sample_covariance(size: Vector, wanted: Conditions, means: Vector, bandwidth: int) -> Matrix:
    """The Newey-West covariance of the sample moments, S/count.

    Bartlett's weights make S the mean outer product of sums over a moving window.
    """
    m, first = len(wanted), wanted[-1, 2]
    count, window, covariance = size.rows - first, empty(m), empty(m, m)
    fill(window, 0.0)
    clear(covariance)
    weight = lanes(1 / (count * count * (bandwidth + 1.0)))
    for t in range(first, size.rows + bandwidth):
        for i in range(m):
            if t < size.rows:
                window[i] += _term(size, t, wanted[i]) - means[i]
            if t - bandwidth > first:
                window[i] -= _term(size, t - bandwidth - 1, wanted[i]) - means[i]
        add_outer(covariance, window, weight)
    return covariance


@routine
def _tail(c: Lanes, phi: Lanes) -> Lanes:
    """Σ [exp(cφˢ) − 1] over s ≥ 0, which is Σ cʳ/(r!(1 − φʳ)) over r ≥ 1."""
    total, term, power, going = lanes(0.0), lanes(1.0), lanes(1.0), mask(True)
    for r in range(1, _MOST_TERMS):
        term, power = term * c / r, power * phi
        total = where(going, total + term / (1 - power), total)
        going &= abs(term) > 1e-17 * abs(total)
        if not any_lane(going):
            break
    return total


@kernel
def _relative_covariance(
    one: Conditions, other: Conditions, shift: int, powers: Vector
) -> tuple[float, Lanes]:
    """The (k, c) for which two products, at t and t − shift, have Cov/(mean × mean) = k exp(c) − 1.

    k comes from the dates that they share, and c from the covariances of h. `powers` holds vφˢ/4.
    """
    k, c = 1.0, lanes(0.0)
    for a, date in ((one[0], 0), (one[1], one[2])):
        for b, other_date in ((other[0], shift), (other[1], shift + other[2])):
            c = fma(lanes(float(a * b)), powers[abs(date - other_date)], c)
            if date == other_date:
                k *= _ABSOLUTE[a + b] / (_ABSOLUTE[a] * _ABSOLUTE[b])
    return k, c


@routine
def _model_covariance(wanted: Conditions, point: Vector, count: int) -> Matrix:
    """The model's covariance of the sample moments, S/count, at (μ, φ, v).

    S sums the products' covariances over all shifts. Once two products no longer overlap, c falls
    by φ with each date, and `_tail` sums the rest. No sample shows a memory longer than itself, so
    |φ| is taken as at most 1 − 1/count.
    """
    m, mu, v = len(wanted), point[0], point[2]
    phi = maximum(minimum(point[1], 1 - 1 / count), 1 / count - 1)
    powers, means, covariance = empty(2 * wanted[-1, 2] + 2), empty(m), empty(m, m)
    powers[0] = v / 4
    for s in range(1, powers.rows):
        powers[s] = powers[s - 1] * phi
    for i in range(m):
        a, b, lag = wanted[i]
        spread = fma(lanes((a * a + b * b) / 2), powers[0], a * b * powers[lag])
        means[i] = _ABSOLUTE[a] * _ABSOLUTE[b] * special.exp(spread + (a + b) / 2 * mu)
        for j in range(i + 1):
            first, last, total = -wanted[j, 2] - 1, lag + 1, lanes(0.0)
            for shift in range(first, last + 1):
                k, c = _relative_covariance(wanted[i], wanted[j], shift, powers)
                total += k * special.exp(c) - 1 if first < shift < last else _tail(c, phi)
            covariance[i, j] = means[i] * means[j] * total / count
    return covariance


@routine
def _evaluate(sample: _Sample, point: Vector, gradient: Vector, information: Matrix) -> Lanes:
    """The criterion −J/2 at (μ, φ, v). Fills in its gradient and its Gauss-Newton information."""
    m, mu, phi, v = len(sample.wanted), point[0], point[1], point[2]
    gaps, slopes, column, weighted = empty(m), empty(m, point.rows), empty(m), empty(m)
    for i in range(m):
        (a, b, lag), before = sample.wanted[i], lanes(1.0)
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


@routine
def _start(means: Vector, phi: Lanes) -> Vector:
    """A starting point (μ, φ, v) with the given φ, and the μ and v that E|y| and Ey² imply."""
    log_square = special.log(means[1])
    v = maximum(4 * (log_square + 2 * special.log(_ABSOLUTE[1] / means[0])), 0.1)
    return three(log_square - v / 2, phi, v)


@routine
def _minimise(sample: _Sample, start: Vector) -> Search:
    gradient, information = three(0.0, 0.0, 0.0), empty(start.rows, start.rows)
    lower, upper = three(-inf, -LARGEST_PHI, SMALLEST_VARIANCE), three(inf, LARGEST_PHI, inf)
    search = begin(start, lower, upper)
    while any_lane(search.active):
        value = _evaluate(sample, search.trial, gradient, information)
        search = advance(search, value, gradient, information)
    return search


@routine
def _with_sample_weights(size: Vector, wanted: Conditions, bandwidth: int, best: Vector) -> _Found:
    """GMM with Newey-West weights, which writes the estimate into `best`."""
    means = _means(size, wanted)
    weights, definite = invert(_sample_covariance(size, wanted, means, bandwidth))
    sample, highest, found = _Sample(wanted, means, weights), lanes(-inf), mask(False)
    fill(best, nan)
    for phi in _STARTS:
        search = _minimise(sample, _start(means, lanes(phi)))
        better = search.converged & (search.progress.value > highest + 1e-9)
        copy_where(better, search.point, best)
        highest, found = where(better, search.progress.value, highest), found | better
    return sample, highest, found & definite


@routine
def _with_model_weights(size: Vector, wanted: Conditions, best: Vector) -> _Found:
    """Iterated GMM with the model's weights, which writes the estimate into `best`.

    The precise moments are at even lags, which cannot tell φ from −φ, so the first autocovariance
    of |y| gives the sign to start from.
    """
    means, count, sign = _means(size, wanted), size.rows - wanted[-1, 2], lanes(0.0)
    for t in range(1, size.rows):
        sign = fma(size[t] - 1, size[t - 1] - 1, sign)
    copy_where(True, _start(means, where(sign < 0, -_FIRST_PHI, _FIRST_PHI)), best)
    for _ in range(_STEPS):
        weights, definite = invert(_model_covariance(wanted, best, count))
        sample = _Sample(wanted, means, weights)
        search = _minimise(sample, best)
        copy_where(True, search.point, best)
    return sample, search.progress.value, search.converged & definite


@entry
def fit(
    us: Floats, wanted: Conditions, bandwidth: int, tables: Floats, flags: tuple[Floats, Floats]
) -> None:
    """Fit each row of `us` by GMM, with Bartlett weights, or the model's if `bandwidth` < 0.

    `flags` mark non-convergence, and an estimate on a bound.
    """
    size, best, gradient = empty(us.shape[1]), three(0.0, 0.0, 0.0), three(0.0, 0.0, 0.0)
    information = empty(best.rows, best.rows)
    for first in range(0, len(us), lane_count()):
        gather(us, first, size)
        scale = lanes(0.0)
        for t in range(size.rows):
            scale += abs(size[t]) * (1 / size.rows)
        for t in range(size.rows):
            size[t] = abs(size[t]) / scale
        if bandwidth < 0:
            sample, highest, found = _with_model_weights(size, wanted, best)
        else:
            sample, highest, found = _with_sample_weights(size, wanted, bandwidth, best)
        _evaluate(sample, best, gradient, information)
        covariance, identified = invert(information)

        phi, v = best[1], best[2]
        bound = (abs(phi) >= LARGEST_PHI) | (v <= SMALLEST_VARIANCE) | ~identified
        covariance[2, 2] = quadratic_form(covariance, three(0.0, -2 * phi * v, 1 - phi * phi))
        best[0], best[2] = best[0] + 2 * special.log(scale), v * (1 - phi * phi)
        table = table_of(best, covariance, bound)
        table[4, 0], table[4, P_VALUE] = -2 * highest, chi2_tail(-2 * highest, len(wanted) - 3)
        scatter(table, first, tables)
        flag(~found, first, flags[0])
        flag(bound, first, flags[1])
