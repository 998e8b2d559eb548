"""The test of stationarity of Kwiatkowski, Phillips, Schmidt and Shin (1992):

    η = Σ S²ₜ / (n² λ²)

Sₜ is the running sum of the residuals on a constant, or on a trend too, and λ² is their long-run
variance. Under the null η tends to Σ χ²₁/z²ₖ, where the z²ₖ are the roots of a known determinant D
(Nabeya and Tanaka 1988). Its p-value comes from Smirnov's formula, and so needs no table:

    P(η > x) = (2/π) Σₖ (−1)^(k+1) ∫ exp(−xz²/2) / (z √−D(z)) dz,    from z₂ₖ₋₁ to z₂ₖ
"""

import functools

import numpy as np
from numpy.typing import NDArray

from volsim.core.autoregressive.regression import aligned, by_lags, regress, terms
from volsim.core.estimates import Estimates, plain_table
from volsim.inference.long_run import Kernel, long_run_variance
from volsim.numerics import Floats, portable
from volsim.numerics.dense import total
from volsim.numerics.elementwise import exp_of

_INTERVALS, _NODES = 16, 20
_LEAST = 0.004  # below which the p-value is 1 to nine digits
_MOST_PERSISTENT = 0.8
_OPTIMAL = {"bartlett": (1.1447, 1), "parzen": (2.6614, 2), "quadratic_spectral": (1.3221, 2)}


def _sine(x: Floats) -> Floats:
    return portable.sine(x / (2 * np.pi))


def _determinant(z: Floats, has_trend: bool) -> Floats:
    if not has_trend:
        return _sine(z) / z
    half, square = _sine(z / 2), z * z
    return 24 * half * (2 * half - z * _sine((z + np.pi) / 2)) / (square * square)


@functools.cache
def _rule(has_trend: bool) -> tuple[Floats, Floats]:
    """z²/2 and a weight at each Gauss-Chebyshev node, which suits the poles at the two ends."""
    k = np.arange(1, _INTERVALS + 1)[:, None]
    low, high = (2 * k - 1 + has_trend) * np.pi, (2 * k + has_trend) * np.pi
    if has_trend:  # each interval ends where tan(z/2) = z/2, which bisection finds
        inside = low + 1
        for _ in range(60):
            is_inside = _determinant(middle := (inside + high) / 2, True) < 0
            inside, high = np.where(is_inside, middle, inside), np.where(is_inside, high, middle)
    z = (
        low
        + (high - low) * (1 + portable.sine(0.25 - (np.arange(_NODES) + 0.5) / (2 * _NODES))) / 2
    )
    weights = 2 / _NODES / z * np.sqrt((z - low) * (z - high) / _determinant(z, has_trend))
    return (z * z / 2).ravel(), np.where(k % 2, weights, -weights).ravel()


def p_values(statistics: Floats, has_trend: bool) -> Floats:
    rates, weights = _rule(has_trend)
    found = total(exp_of(-statistics[:, None] * rates) * weights)
    return np.where(statistics < _LEAST, 1.0, np.clip(found, 0, 1))


def _bandwidths(e: Floats, kernel: Kernel) -> NDArray[np.int64]:
    """Andrews's (1991) lags for an AR(1), whose coefficient is bounded as in Kurozumi (2002).

    Without a bound they would grow as fast as the sample under a unit root, and take all the power.
    """
    n, rho = e.shape[1], total(e[:, 1:] * e[:, :-1]) / total(e * e)
    rho = np.clip(np.nan_to_num(rho), -_MOST_PERSISTENT, _MOST_PERSISTENT)
    factor, order = _OPTIMAL[kernel]
    slope = 2 * rho / ((1 - rho) * (1 + rho if order == 1 else 1 - rho))
    width = factor * exp_of(portable.log(slope * slope * n + 1e-300) / (2 * order + 1))
    return np.minimum(width, n - 2).astype(np.int64)


def kpss(y: Floats, count: int, kernel: Kernel, lags: int | None) -> Estimates:
    """The test for series of the shape (datasets, dates, 1), with `count` deterministic terms."""

    def test(e: Floats, lags: int) -> Estimates:
        sums = e[..., 0].cumsum(axis=1) / e.shape[1]
        statistics = total(sums * sums) / long_run_variance(e, kernel, lags)[:, 0, 0]
        return Estimates(plain_table(statistics, p_values(statistics, count > 1)))

    found = regress(v := aligned([terms(count, y), y]))
    e = found.residuals(v)
    own = by_lags(e, _bandwidths(e[..., 0], kernel), test) if lags is None else test(e, lags)
    return Estimates(own.table, {"singular": found.singular})
