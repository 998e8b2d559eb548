"""Quasi-maximum likelihood (Harvey, Ruiz and Shephard 1994).

xₜ = log yₜ² + 1.2704 is hₜ plus noise of variance R = 4.9348, which the Kalman filter treats as
normal. Its fourth cumulant is π⁴, not 0, so the covariance of (μ, φ, σ²) is Dunsmuir's (1979):

    I⁻¹ + (π⁴/n) gg',   g = I⁻¹ I_R,

where I is the information and I_R its column for R. The filter carries derivatives for all four.
"""

from math import inf, isnan, nan

from volsim.core.regression.kernels import flag
from volsim.inference import LOG_CHI2_VARIANCE
from volsim.inference.wald import nan_table
from volsim.models.sv.model import is_seen
from volsim.models.sv.search import LARGEST_PHI, SMALLEST_VARIANCE, put_parameters, three
from volsim.numerics import Floats, entry, lane_count, routine
from volsim.numerics.arrays import Matrix, Vector, copy_where, empty, fill, gather, local, scatter
from volsim.numerics.constants import LOG_2PI
from volsim.numerics.elementary import empty_product, log_of_product, times
from volsim.numerics.lanes import Lanes, any_lane, fma, lanes, mask, maximum, where
from volsim.numerics.linalg import add_outer, clear, invert, symmetric_times
from volsim.numerics.optimise import advance, begin

_MU, _PHI, _SIGMA2, _R = range(4)
_CUMULANT = 97.40909103400244
_STARTS = (0.95, 0.4, -0.6)  # starting values of φ: there can be a local maximum near each


@routine
def _evaluate(x: Vector, point: Vector, gradient: Vector, information: Matrix) -> Lanes:
    """The quasi-log-likelihood. Fills in `gradient`, and `information` with a fourth row for R."""
    mu, phi, sigma2 = point[_MU], point[_PHI], point[_SIGMA2]
    a, p = mu, sigma2 / (1 - phi * phi)  # the mean and variance of hₜ given the past
    da, dp, df, score, total = local(4), local(4), local(4), local(4), local(4, 4)
    for i in range(4):
        da[i] = dp[i] = score[i] = 0.0
    clear(total)
    da[_MU], dp[_PHI], dp[_SIGMA2] = 1.0, 2 * phi * p / (1 - phi * phi), p / sigma2
    dp[_SIGMA2] = where(sigma2 > 0, dp[_SIGMA2], 1 / (1 - phi * phi))
    squares, variances = lanes(0.0), empty_product()
    for t in range(x.rows):
        seen, f = is_seen(x[t]), p + LOG_CHI2_VARIANCE
        v, precision = where(seen, x[t] - a, 0.0), where(seen, 1 / f, 0.0)
        squares += where(seen, fma(v * v, precision, LOG_2PI), 0.0)
        variances = times(variances, where(seen, f, 1.0))
        for i in range(4):
            df[i] = dp[i] + (1.0 if i == _R else 0.0)
            score[i] += precision * fma(0.5 * df[i], fma(v * v, precision, -1.0), v * da[i])
        add_outer(total, da, precision)
        add_outer(total, df, 0.5 * precision * precision)

        gain = p * precision
        deviation, left = fma(gain, v, a - mu), p * (1 - gain)
        for i in range(4):
            dgain = (dp[i] - gain * df[i]) * precision
            da[i] = phi * fma(da[i], 1 - gain, dgain * v)
            dp[i] = phi * phi * fma(dp[i], 1 - gain, -p * dgain)
        da[_MU] += 1 - phi
        da[_PHI] += deviation
        dp[_PHI] += 2 * phi * left
        dp[_SIGMA2] += 1.0
        a, p = fma(phi, deviation, mu), fma(phi * phi, left, sigma2)
    copy_where(True, score, gradient)
    for i in range(4):
        for j in range(i + 1):
            information[i, j] = total[i, j]
    return -0.5 * (squares + log_of_product(variances))


@routine
def _moments(x: Vector) -> tuple[Lanes, Lanes, Lanes]:
    """The count, mean and variance of the values of x that are not missing."""
    count, total, squares = lanes(0.0), lanes(0.0), lanes(0.0)
    for t in range(x.rows):
        count, total = count + where(is_seen(x[t]), 1.0, 0.0), total + where(is_seen(x[t]), x[t], 0)
    for t in range(x.rows):
        gap = where(is_seen(x[t]), x[t] - total / count, 0.0)
        squares = fma(gap, gap, squares)
    return count, total / count, squares / count


@routine
def _covariance(information: Matrix, count: Lanes, held: Floats) -> Matrix:
    """A held parameter is taken as known, and its variance is NaN."""
    k = information.rows - 1
    own, column, g = empty(k, k), empty(k), empty(k)
    for i in range(k):
        column[i] = information[_R, i] if isnan(held[i]) else lanes(0.0)
        for j in range(i + 1):
            are_free = isnan(held[i]) and isnan(held[j])
            own[i, j] = information[i, j] if are_free else lanes(1.0 * (i == j))
    covariance, definite = invert(own)
    symmetric_times(covariance, column, g)
    add_outer(covariance, g, where(definite, _CUMULANT / count, nan))
    for i in range(k):
        covariance[i, i] = covariance[i, i] if isnan(held[i]) else lanes(nan)
    return covariance


@entry
def fit(observed: Floats, held: Floats, tables: Floats, flags: tuple[Floats, Floats]) -> None:
    """Fit each row by QML. `flags` mark non-convergence, and an estimate on a bound.

    `held` is μ, φ and σ², with NaN for each that is free.
    """
    x, best, gradient = empty(observed.shape[1]), three(0.0, 0.0, 0.0), three(0.0, 0.0, 0.0)
    information = empty(gradient.rows + 1, gradient.rows + 1)
    lower, upper = three(-inf, -LARGEST_PHI, SMALLEST_VARIANCE), three(inf, LARGEST_PHI, inf)
    for i in range(len(held)):
        if not isnan(held[i]):
            lower[i] = upper[i] = held[i]
    for first in range(0, len(observed), lane_count()):
        gather(observed, first, x)
        count, mean, variance = _moments(x)
        highest, found = lanes(-inf), mask(False)
        fill(best, nan)
        for phi in _STARTS:
            sigma2 = maximum(variance - LOG_CHI2_VARIANCE, 0.3) * (1 - phi * phi)
            search = begin(three(mean, phi, sigma2), lower, upper)
            while any_lane(search.active):
                value = _evaluate(x, search.trial, gradient, information)
                search = advance(search, value, gradient, information)
            better = search.converged & (search.progress.value > highest + 1e-9)
            copy_where(better, search.point, best)
            highest, found = where(better, search.progress.value, highest), found | better
        _evaluate(x, best, gradient, information)
        table = nan_table(tables.shape[1] // 5)
        bound = (abs(best[_PHI]) >= LARGEST_PHI) & isnan(held[_PHI])
        bound |= (best[_SIGMA2] <= SMALLEST_VARIANCE) & isnan(held[_SIGMA2])
        put_parameters(table, best, _covariance(information, count, held), bound)
        table[4, 0] = highest
        scatter(table, first, tables)
        flag(~found, first, flags[0])
        flag(bound, first, flags[1])
