"""Exact maximum likelihood for a regression with AR(1) errors (Beach and MacKinnon 1978).

Concentrating out β and σ² leaves

    ℓ(ρ) = −(n/2) log(2πe SSR(ρ)/n) + ½ log(1 − ρ²),

which can have several local maxima. So we do not alternate between β and ρ as they do: every
maximum that the grid brackets is refined by bisection, and the highest is taken.

The cross-products of the quasi-differenced data come at any ρ at a cost that does not grow with n.
With v*₁ = √(1 − ρ²) v₁ and v*ₜ = vₜ − ρvₜ₋₁ for the rows of V = [X y],

    V*'V* = (1 − ρ)² Σvₜ'vₜ + ρ ΣΔvₜ'Δvₜ + ρ(1 − ρ)(v₁'v₁ + vₙ'vₙ).

Unlike the expansion in powers of ρ, this does not cancel as ρ → 1.

The likelihood is searched, and the posterior integrated, at ρ = tanh(sinh t) for equal steps in t:
tanh-sinh quadrature (Takahasi and Mori 1974), without its usual factor π/2. On that scale a peak of
the likelihood is at least about 1/√n wide wherever it lies, and the trapezoid rule converges
geometrically.
"""

import functools
import math
from math import inf, nan
from typing import NamedTuple

import numpy as np

from volsim.core.regression.kernels import flag, load, put_coefficients
from volsim.inference.asymptotic import ESTIMATE, nan_table, put_interval, put_normal
from volsim.numerics import Floats, entry, kernel, lane_count, linalg, routine
from volsim.numerics.arrays import Matrix, Size, Vector, empty, local, scatter
from volsim.numerics.elementary import log
from volsim.numerics.elementwise import exp_of
from volsim.numerics.lanes import Lanes, any_lane, fma, lanes, where
from volsim.numerics.linalg import quadratic_form
from volsim.numerics.portable import LOG_2PI
from volsim.numerics.tails import NORMAL_975

_BISECTIONS = 18  # the secant step that follows squares the error
_REACH = 3.3  # the last node is 4·10⁻¹² from ±1


class Sums(NamedTuple):
    """The three sums in V*'V*. They are matrices, or numbers for the residuals at some β."""

    levels: Matrix | Lanes
    differences: Matrix | Lanes
    ends: Matrix | Lanes


@routine
def moments_of(v: Matrix) -> Sums:
    size, row = v.columns, empty(v.columns)
    moments = Sums(empty(size, size), empty(size, size), empty(size, size))
    for matrix in moments:
        linalg.clear(matrix)
    for t in range(v.rows):
        for j in range(size):
            row[j] = v[t, j]
        linalg.add_outer(moments.levels, row, lanes(1.0))
        if t == 0 or t == v.rows - 1:
            linalg.add_outer(moments.ends, row, lanes(1.0))
        if t > 0:
            for j in range(size):
                row[j] -= v[t - 1, j]
            linalg.add_outer(moments.differences, row, lanes(1.0))
    return moments


@kernel
def ssr_at(ssr: Sums, rho: Lanes) -> Lanes:
    levels, differences, ends = ssr
    return fma((1 - rho) * (1 - rho), levels, fma(rho * (1 - rho), ends, rho * differences))


@kernel
def moments_at(moments: Sums, rho: Lanes, out: Matrix) -> None:
    """Write the cross-products V*'V* of the data quasi-differenced at ρ into `out`."""
    levels, differences, ends = moments
    for i in range(out.rows):
        for j in range(i + 1):
            out[i, j] = ssr_at(Sums(levels[i, j], differences[i, j], ends[i, j]), rho)


@kernel
def ssr_of(moments: Sums, b: Vector) -> Sums:
    """The sums for the residuals at b, which give the SSR at any ρ."""
    levels, differences, ends = moments
    return Sums(quadratic_form(levels, b), quadratic_form(differences, b), quadratic_form(ends, b))


@routine
def _score(moments: Sums, n: int, size: Size, rho: Lanes) -> Lanes:
    """The score dℓ/dρ. As β is at its optimum, only the SSR's direct dependence on ρ counts."""
    factor, b = local(size, size), local(size)
    moments_at(moments, rho, factor)
    linalg.factorise(factor)
    linalg.least_squares(factor, b)
    ssr = ssr_of(moments, b)
    slope = fma(2 * (rho - 1), ssr.levels, fma(1 - 2 * rho, ssr.ends, ssr.differences))
    return -0.5 * n * (slope / factor[size - 1, size - 1]) - rho / ((1 - rho) * (1 + rho))


@routine
def _loglik(moments: Sums, n: int, rho: Lanes) -> tuple[Lanes, Matrix]:
    """The concentrated log likelihood ℓ(ρ), and the LDL' factor of V*'V*."""
    size = moments.levels.rows
    factor = empty(size, size)
    moments_at(moments, rho, factor)
    linalg.factorise(factor)
    deviance = n * (LOG_2PI + 1 + log(factor[size - 1, size - 1] / n))
    return 0.5 * (log((1 - rho) * (1 + rho)) - deviance), factor


@routine
def _next_bracket(grid: Floats, scores: Vector, start: Lanes) -> tuple[Lanes, Lanes]:
    """The first neighbouring nodes from `start` on where the score turns negative, or NaNs."""
    low, high = lanes(nan), lanes(nan)
    for i in range(len(grid) - 2, -1, -1):
        peak = (scores[i] > 0) & (scores[i + 1] <= 0) & (start <= grid[i, 0])
        low, high = where(peak, grid[i, 0], low), where(peak, grid[i + 1, 0], high)
    return low, high


@routine
def _refine(moments: Sums, n: int, size: Size, low: Lanes, high: Lanes) -> Lanes:
    at_low, at_high = _score(moments, n, size, low), _score(moments, n, size, high)
    for _ in range(_BISECTIONS):
        middle = 0.5 * (low + high)
        score = _score(moments, n, size, middle)
        low, at_low = where(score > 0, middle, low), where(score > 0, score, at_low)
        high, at_high = where(score > 0, high, middle), where(score > 0, at_high, score)
    return low + (high - low) * at_low / (at_low - at_high)


@routine
def _maximise(moments: Sums, n: int, size: Size, grid: Floats) -> Lanes:
    """ρ̂, or NaN if the likelihood has no peak inside (−1, 1)."""
    scores = empty(len(grid))
    for i in range(len(grid)):
        scores[i] = _score(moments, n, size, lanes(grid[i, 0]))
    best, best_loglik = lanes(nan), lanes(-inf)
    low, high = _next_bracket(grid, scores, lanes(-1.0))
    while any_lane(low < high):
        rho = _refine(moments, n, size, low, high)
        loglik, _ = _loglik(moments, n, rho)
        higher = loglik > best_loglik
        best, best_loglik = where(higher, rho, best), where(higher, loglik, best_loglik)
        low, high = _next_bracket(grid, scores, high)
    # If a column can absorb the quasi-differenced data at an end, ℓ rises all the way to it.
    for i in (0, len(grid) - 1):
        best = where(_loglik(moments, n, lanes(grid[i, 0]))[0] > best_loglik, nan, best)
    return best


@routine
def _put_error_parameters(table: Matrix, row: int, n: int, rho: Lanes, sigma2: Lanes) -> None:
    """ρ̂ and σ̂², with variances from the exact information matrix of (ρ, log σ²)."""
    cross = rho / ((1 - rho) * (1 + rho))
    of_rho, of_log_sigma2 = 2 * cross * cross + (n - 1) / ((1 - rho) * (1 + rho)), n / 2
    determinant = of_rho * of_log_sigma2 - cross * cross
    put_normal(table, row, rho, of_log_sigma2 / determinant)
    put_interval(table, row + 1, sigma2, sigma2 * sigma2 * of_rho / determinant, NORMAL_975)


@entry
def fit(vs: Floats, n: int, size: Size, grid: Floats, tables: Floats, singular: Floats) -> None:
    for first in range(0, len(vs), lane_count()):
        v = load(vs, first, n)
        k = v.columns - 1
        ols, full_rank = linalg.orthogonalise(v)
        moments, table = moments_of(v), nan_table(k + 3)
        rho = _maximise(moments, n, size, grid)
        table[k + 2, ESTIMATE], factor = _loglik(moments, n, rho)
        linalg.compose(ols, factor)
        sigma2 = factor[k, k] / n
        put_coefficients(table, factor, sigma2)
        _put_error_parameters(table, k, n, rho, sigma2)
        scatter(table, first, tables)
        flag(~full_rank, first, singular)


@functools.lru_cache(maxsize=16)
def nodes(n: int) -> Floats:
    """The grid for n observations, as rows of (ρ, dρ/dt) with ρ increasing."""
    half = math.ceil(_REACH * max(10, 2 * math.sqrt(n)))
    e = exp_of(np.arange(-half, half + 1, dtype=np.float64) * (_REACH / half))
    sinh, cosh = (e - 1 / e) / 2, (e + 1 / e) / 2
    odds = exp_of(2 * sinh)
    return np.column_stack([(odds - 1) / (odds + 1), cosh * 4 * odds / ((odds + 1) * (odds + 1))])
