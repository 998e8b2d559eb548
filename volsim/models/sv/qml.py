"""Quasi-maximum likelihood (Harvey, Ruiz and Shephard 1994).

xₜ = log yₜ² + 1.2704 is hₜ plus noise of variance R = 4.9348, which the Kalman filter treats as
normal. Its fourth cumulant is π⁴, not 0, so the covariance of (μ, φ, σ²) is Dunsmuir's (1979):

    I⁻¹ + (π⁴/n) gg',   g = I⁻¹ I_R,

where I is the information and I_R its column for R. The filter carries derivatives for all four.

The Kalman smoother on the same xₜ gives the best linear estimate of the path, for given parameters.
"""

from math import inf, isnan, nan

import numpy as np

from volsim.core.regression.kernels import flag
from volsim.inference import LOG_CHI2_MEAN, LOG_CHI2_VARIANCE
from volsim.inference.asymptotic import nan_table, put_interval, put_normal
from volsim.models.sv import transport
from volsim.models.sv.model import Theta, is_seen, transition_of
from volsim.models.sv.transport import GAIN, INTERCEPT, SD, Site
from volsim.numerics import Floats, arrays, entry, kernel, lane_count, portable, routine
from volsim.numerics.arrays import Matrix, Vector, copy_where, empty, fill, gather, local, scatter
from volsim.numerics.elementary import empty_product, log_of_product, times
from volsim.numerics.lanes import Lanes, Mask, any_lane, fma, lanes, mask, maximum, sqrt, where
from volsim.numerics.linalg import add_outer, clear, invert, symmetric_times
from volsim.numerics.optimise import advance, begin
from volsim.numerics.portable import LOG_2PI
from volsim.numerics.tails import NORMAL_975

LARGEST_PHI, SMALLEST_VARIANCE = 0.9999, 1e-8
_MU, _PHI, _SIGMA2, _R = range(4)
_CUMULANT = 97.40909103400244
_STARTS = (0.95, 0.4, -0.6)  # starting values of φ: there can be a local maximum near each


@kernel
def three(a: Lanes, b: Lanes, c: Lanes) -> Vector:
    vector = arrays.any_length(3)
    vector[0], vector[1], vector[2] = a, b, c
    return vector


@routine
def table_of(point: Vector, covariance: Matrix, on_bound: Mask) -> Matrix:
    """Rows for μ, φ, σ and σ² from (μ, φ, σ²), and a blank one. On a bound the errors are NaN."""
    table, valid = nan_table(point.rows + 2), where(on_bound, nan, 1.0)
    for i in range(2):
        put_normal(table, i, point[i], valid * covariance[i, i])
    put_interval(table, 2, sqrt(point[2]), valid * covariance[2, 2] / (4 * point[2]), NORMAL_975)
    put_interval(table, 3, point[2], valid * covariance[2, 2], NORMAL_975)
    return table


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
        bound = (abs(best[_PHI]) >= LARGEST_PHI) & isnan(held[_PHI])
        bound |= (best[_SIGMA2] <= SMALLEST_VARIANCE) & isnan(held[_SIGMA2])
        table = table_of(best, _covariance(information, count, held), bound)
        table[4, 0] = highest
        scatter(table, first, tables)
        flag(~found, first, flags[0])
        flag(bound, first, flags[1])


def noisy_path(u: Floats) -> Floats:
    """The series log uₜ² + 1.2704: hₜ plus zero-mean noise. NaN where uₜ is missing or zero."""
    size = np.abs(u)
    return 2 * portable.log(np.where(size > 0, size, np.nan)) - LOG_CHI2_MEAN


@entry
def smooth(observed: Floats, mu: float, phi: float, sigma: float, out: Floats) -> None:
    """Fill the two rows of `out` with the mean and variance of h₁ … hₙ₊₁, for one `noisy_path`."""
    n, zero = observed.shape[1], lanes(0.0)
    x, gains, means, variances = empty(n), empty(n + 1, 3), empty(n + 1), empty(n + 1)
    gather(observed, 0, x)
    theta = Theta(lanes(mu), lanes(phi), lanes(sigma), zero)
    transition, predicted = transition_of(theta), transport.first_prediction(theta, True)
    for t in range(n):
        seen = is_seen(x[t])
        site = Site(seen, where(seen, x[t], 0.0), zero, lanes(1 / LOG_CHI2_VARIANCE), zero)
        predicted = transport.filter_step(predicted, site, transition, gains, t)
    transport.close(predicted, gains, n)
    mean, variance = zero, zero
    for t in range(n, -1, -1):
        gain, sd = gains[t, GAIN], gains[t, SD]
        means[t] = mean = fma(gain, mean, gains[t, INTERCEPT])
        variances[t] = variance = fma(gain * gain, variance, sd * sd)
    scatter(means, 0, out[:1])
    scatter(variances, 0, out[1:])
