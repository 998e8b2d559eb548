"""The statistics of the null that y has a unit root. y is (datasets, dates, 1)."""

import numpy as np

from volsim.inference.long_run import Kernel, long_run_variance
from volsim.models.autoregressive.regression import (
    Fitted,
    aligned,
    at_own_lags,
    lagged,
    regress,
    terms,
)
from volsim.models.autoregressive.settings import Criterion, Trend
from volsim.models.base import Estimates, plain_table
from volsim.numerics import Floats
from volsim.numerics.elementwise import normal_below


def _last_t(found: Fitted) -> Floats:
    return found.r[:, -2, -1] / found.r[:, -1, -1] * np.sqrt(found.rows - found.k)


def dickey_fuller(y: Floats, count: int, lags: int, criterion: Criterion | None) -> Estimates:
    """The t of yₜ₋₁, in the regression of Δyₜ on it, `count` deterministic terms and lags of Δy.

    Lags are compared on the dates that they all have. The chosen one then uses all of its own.
    """

    def test(y: Floats, lags: int) -> Estimates:
        change = np.diff(y, axis=1)
        found = regress(aligned([terms(count, y), *lagged(change, lags), y[:, :-1], change]))
        return Estimates(plain_table(_last_t(found)), {"singular": found.singular})

    if not criterion:
        return test(y, lags)
    change = np.diff(y, axis=1)
    whole = regress(aligned([terms(count, y), y[:, :-1], *lagged(change, lags), change]))
    return at_own_lags(y, whole, lags, criterion, test)


def phillips_perron(y: Floats, count: int, kernel: Kernel, lags: int) -> Estimates:
    """√(γ₀/λ²) t − (λ² − γ₀)/(2λ) · T se/s, where λ² is the residuals' long-run variance."""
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
