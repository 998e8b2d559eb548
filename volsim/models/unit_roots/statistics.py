"""Unit-root statistics, for series of the shape (datasets, dates, 1). Both test ρ = 0 in

    Δyₜ = deterministic terms + ρyₜ₋₁ + Σ cⱼΔyₜ₋ⱼ + εₜ

The augmented Dickey-Fuller statistic is the t ratio of ρ (Dickey and Fuller 1979). Phillips and
Perron (1988) leave out the lagged differences, and correct t with the residuals' long-run variance.
The p-values are MacKinnon's (1994).
"""

import numpy as np

from volsim.core.autoregressive.regression import (
    Fitted,
    aligned,
    at_own_lags,
    regress,
    terms,
)
from volsim.core.autoregressive.settings import Criterion, Trend
from volsim.core.estimates import Estimates, plain_table
from volsim.inference.long_run import Kernel, long_run_variance
from volsim.numerics import Floats, entry, lane_count
from volsim.numerics.arrays import empty, flat, gather
from volsim.numerics.dense import write_triangles
from volsim.numerics.elementwise import normal_below
from volsim.numerics.lanes import lanes


def _last_t(found: Fitted) -> Floats:
    return found.r[:, -2, -1] / found.r[:, -1, -1] * np.sqrt(found.rows - found.k)


@entry
def _triangles(ys: Floats, count: int, lags: int, level: int, out: tuple[Floats, Floats]) -> None:
    """Factor [deterministic terms, lags of Δy, Δyₜ], with yₜ₋₁ put in as the column `level`."""
    y, v = empty(ys.shape[1]), empty(ys.shape[1] - 1 - lags, count + lags + 2)
    for first in range(0, len(ys), lane_count()):
        gather(ys, first, y)
        for row in range(v.rows):
            t = row + 1 + lags
            for j in range(count):
                v[row, j] = lanes(t + 1.0 if j else 1.0)
            for lag in range(1, lags + 1):
                v[row, count + lag - (count + lag <= level)] = y[t - lag] - y[t - lag - 1]
            v[row, level], v[row, v.columns - 1] = y[t - 1], y[t] - y[t - 1]
        write_triangles(v, first, out)


def dickey_fuller(y: Floats, count: int, lags: int, criterion: Criterion | None) -> Estimates:
    """The t ratio of yₜ₋₁ in the regression of Δyₜ on it, deterministic terms and lags of Δy.

    A criterion compares the lag orders on a common sample. The chosen order then uses every date
    that it can.
    """

    def fitted(y: Floats, lags: int, level: int) -> Fitted:
        k = count + lags + 1
        r, singular = np.empty((len(y), k + 1, k + 1)), np.empty((len(y), 1))
        _triangles(flat(y), count, lags, level, (flat(r), singular))
        return Fitted(r, k, y.shape[1] - 1 - lags, singular[:, 0] > 0)

    def test(y: Floats, lags: int) -> Estimates:
        found = fitted(y, lags, count + lags)
        return Estimates(plain_table(_last_t(found)), {"singular": found.singular})

    if not criterion:
        return test(y, lags)
    return at_own_lags(y, fitted(y, lags, count), lags, criterion, test)


def phillips_perron(y: Floats, count: int, kernel: Kernel, lags: int) -> Estimates:
    """Phillips and Perron's Zₜ = √(γ₀/λ²) t − (λ² − γ₀)/(2λ) · T se/s.

    γ₀ is the residuals' variance, and λ² their long-run variance.
    """
    v = aligned([terms(count, y), y[:, :-1], np.diff(y, axis=1)])
    found = regress(v)
    short = found.covariance(found.rows)[:, 0, 0]
    long = long_run_variance(found.residuals(v), kernel, lags)[:, 0, 0]
    bias = (long - short) / (2 * np.sqrt(long)) * found.rows / found.r[:, -2, -2]
    z = np.sqrt(short / long) * _last_t(found) - bias
    return Estimates(plain_table(z), {"singular": found.singular})


def mackinnon(t: Floats, trend: Trend, series: int) -> Floats:
    """MacKinnon's (1994) asymptotic p-values: statsmodels' coefficients, in portable arithmetic."""
    from statsmodels.tsa import adfvalues

    case = "nc" if trend == "n" else trend
    least, middle, most, small, large = (
        getattr(adfvalues, f"tau_{name}")[series - 1]
        for name in (
            *(f"{each}_{case}" for each in ("min", "star", "max")),
            *(f"{case}_{each}" for each in ("smallp", "largep")),
        )
    )
    z = np.where(t <= middle, np.polyval(small[::-1], t), np.polyval(large[::-1], t))
    return np.where(t < least, 0, np.where(t > most, 1, normal_below(z)))
