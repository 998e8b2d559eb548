"""Tests of a unit root in a series, or in the residuals of a regression between series.

The latter is the Dickey-Fuller test on the residuals of a cointegrating regression (Engle and
Granger 1987). Series have the shape (datasets, dates, 1). The unit-root statistics test ρ = 0 in

    Δyₜ = deterministic terms + ρyₜ₋₁ + Σ cⱼΔyₜ₋ⱼ + εₜ

The augmented Dickey-Fuller statistic is the t ratio of ρ (Dickey and Fuller 1979). Phillips and
Perron (1988) leave out the lagged differences, and correct t with the residuals' long-run variance.
The p-values are MacKinnon's (1994).

The test of stationarity of Kwiatkowski, Phillips, Schmidt and Shin (1992):

    η = Σ S²ₜ / (n² λ²)

Sₜ is the running sum of the residuals on a constant, or on a trend too, and λ² is their long-run
variance. Under the null η tends to Σ χ²₁/z²ₖ, where the z²ₖ are the roots of a known determinant D
(Nabeya and Tanaka 1988). Its p-value comes from Smirnov's formula, and so needs no table:

    P(η > x) = (2/π) Σₖ (−1)^(k+1) ∫ exp(−xz²/2) / (z √−D(z)) dz,    from z₂ₖ₋₁ to z₂ₖ
"""

import functools
import math
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from volsim.core import autoregressive
from volsim.core.autoregressive import Fitted, Lagged, LaggedTest, Trend, aligned, regress, terms
from volsim.core.batch import Batch, Layout
from volsim.core.estimates import Estimates, plain_table
from volsim.core.settings import SettingError, Whole, checks_settings
from volsim.inference.long_run import Kernel, default_lags, long_run_variance, reach
from volsim.numerics import Floats, Integers, entry, lane_count, portable, routine
from volsim.numerics.arrays import empty, flat, gather
from volsim.numerics.dense import total, write_triangles
from volsim.numerics.elementwise import exp_of, of_each
from volsim.numerics.lanes import Lanes, lanes, where
from volsim.numerics.streams import Streams
from volsim.numerics.tails import normal_tails

_INTERVALS, _NODES = 16, 20
_LEAST = 0.004  # below which the p-value is 1 to nine digits
_MOST_PERSISTENT = 0.8
_OPTIMAL = {"bartlett": (1.1447, 1), "parzen": (2.6614, 2), "quadratic_spectral": (1.3221, 2)}
_MOST_TABULATED = 6  # series, in MacKinnon's tables


def _last_t(found: Fitted) -> Floats:
    return found.r[:, -2, -1] / found.r[:, -1, -1] * math.sqrt(found.rows - found.k)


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


def _regression(y: Floats, count: int, lags: int, level: int) -> Fitted:
    k = count + lags + 1
    r, singular = np.empty((len(y), k + 1, k + 1)), np.empty((len(y), 1))
    _triangles(flat(y), count, lags, level, (flat(r), singular))
    return Fitted(r, k, y.shape[1] - 1 - lags, singular[:, 0] > 0)


@routine
def _p_value(
    t: Lanes, ends: tuple[float, ...], small: tuple[float, ...], large: tuple[float, ...]
) -> Lanes:
    least, middle, most = ends
    z_small = (small[2] * t + small[1]) * t + small[0]
    z = where(t <= middle, z_small, ((large[3] * t + large[2]) * t + large[1]) * t + large[0])
    half = normal_tails(z) / 2
    return where(t < least, 0.0, where(t > most, 1.0, where(z < 0, half, 1 - half)))


@functools.cache
def _response_surface(trend: Trend, series: int) -> tuple[tuple[float, ...], ...]:
    from statsmodels.tsa import adfvalues

    case = "nc" if trend == "n" else trend
    names = f"min_{case}", f"star_{case}", f"max_{case}", f"{case}_smallp", f"{case}_largep"
    *ends, small, large = (getattr(adfvalues, f"tau_{x}")[series - 1] for x in names)
    return tuple(tuple(map(float, each)) for each in (ends, small, large))


def mackinnon(t: Floats, trend: Trend, series: int) -> Floats:
    """MacKinnon's (1994) asymptotic p-values: statsmodels' coefficients, in portable arithmetic."""
    return of_each(_p_value, t, *_response_surface(trend, series))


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
    cosines = portable.sine(0.25 - (np.arange(_NODES) + 0.5) / (2 * _NODES))
    z = low + (high - low) * (1 + cosines) / 2
    weights = 2 / _NODES / z * np.sqrt((z - low) * (z - high) / _determinant(z, has_trend))
    return (z * z / 2).ravel(), np.where(k % 2, weights, -weights).ravel()


def p_values(statistics: Floats, has_trend: bool) -> Floats:
    rates, weights = _rule(has_trend)
    found = total(exp_of(-statistics[:, None] * rates) * weights)
    return np.where(statistics < _LEAST, 1.0, np.clip(found, 0, 1))


def _bandwidths(e: Floats, kernel: Kernel) -> Integers:
    """Andrews's (1991) lags for an AR(1), whose coefficient is bounded as in Kurozumi (2002).

    Without a bound they would grow as fast as the sample under a unit root, and take all the power.
    """
    n, rho = e.shape[1], total(e[:, 1:] * e[:, :-1]) / total(e * e)
    rho = np.clip(np.nan_to_num(rho), -_MOST_PERSISTENT, _MOST_PERSISTENT)
    factor, order = _OPTIMAL[kernel]
    slope = 2 * rho / ((1 - rho) * (1 + rho if order == 1 else 1 - rho))
    width = factor * exp_of(portable.log(slope * slope * n + 1e-300) / (2 * order + 1))
    return np.minimum(width, n - 2).astype(np.int64)


class _Augmented(LaggedTest):
    def _check_lags(self, n: int, terms: int) -> None:
        most = self.most_lags(n, terms)
        autoregressive.check_room(n, most + 1, most + terms + 2)

    def parameters(self, layout: Layout) -> list[str]:
        return ["t"] + ["lags"] * bool(self.chooser)

    def seconds(self, layout: Layout) -> float:
        columns = self.most_lags(layout.n, self.terms) + self.terms + 1 + layout.regressors
        return autoregressive.regression_seconds(layout.n, columns) * (2 if self.chooser else 1)

    def _dickey_fuller(self, y: Floats, count: int, trend: Trend, series: int) -> Estimates:
        """The t ratio of yₜ₋₁ in the regression of Δyₜ on it, `count` terms and lags of Δy.

        A criterion compares the lag orders on a common sample. The chosen order then uses every
        date that it can. `trend` and `series` select the p-value.
        """

        def test(y: Floats, lags: int) -> Estimates:
            fitted = _regression(y, count, lags, level=count + lags)
            return Estimates(plain_table(_last_t(fitted)), {"singular": fitted.singular})

        most = self.most_lags(y.shape[1], count)
        if self.chooser:
            whole = _regression(y, count, most, level=count)
            found = autoregressive.at_own_lags(y, whole, most, self.chooser, test)
        else:
            found = test(y, most)
        if series <= _MOST_TABULATED:
            found.table[:, 0, -1] = mackinnon(found.table[:, 0, 0], trend, series)
        return found


class Adf(_Augmented):
    """The augmented Dickey-Fuller test of a unit root in y, with MacKinnon's asymptotic p-value."""

    name = "adf"
    ignores_regressors = True

    def check(self, layout: Layout) -> None:
        self._check_lags(layout.n, self.terms)

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        return self._dickey_fuller(batch.y[..., None], self.terms, self.trend, 1)


class EngleGranger(_Augmented):
    """The Engle-Granger test of no cointegration: a Dickey-Fuller test on the residuals from
    regressing the first series on the others. MacKinnon's asymptotic p-value is given for up to six
    series."""

    name = "engle_granger"
    joint: ClassVar[bool] = True

    drift: bool = False
    """Whether any of the other series drifts. It changes only the p-value."""

    @checks_settings
    def _check_drift(self) -> None:
        if self.drift and self.trend != "c":
            raise SettingError("drift", f'has no effect with trend = "{self.trend}"')

    def check(self, layout: Layout) -> None:
        autoregressive.check_series(layout, 2)
        autoregressive.check_room(layout.n, 1, self.terms + layout.series, "")
        self._check_lags(layout.n, 0)

    def notes(self, batch: Batch) -> list[str]:
        unknown = "there is no p-value for so many series. A study of random_walk gives its points"
        return [unknown] * (batch.layout.series - self.drift > _MOST_TABULATED)

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        v = aligned([terms(self.terms, batch.x), batch.y[..., 1:], batch.y[..., :1]])
        levels = regress(v)
        # A series that drifts acts as a trend would (Hansen 1992).
        trend: Trend = "ct" if self.drift else self.trend
        found = self._dickey_fuller(levels.residuals(v), 0, trend, batch.layout.series - self.drift)
        return found.failing("singular", levels.singular)


class _WithKernel(Lagged):
    ignores_regressors = True

    kernel: Kernel = "bartlett"
    """The kernel of the long-run variance. Lag j has the weight k(j/(lags + 1))."""
    lags: Annotated[Whole, Field(ge=0)] | None = None
    """The kernel's bandwidth in lags, by default ⌊4 (n/100)^(2/9)⌋."""

    def _lags(self, n: int) -> int:
        return default_lags(n) if self.lags is None else self.lags

    def check(self, layout: Layout) -> None:
        autoregressive.check_room(layout.n, 1, self.terms + 2, "")
        autoregressive.check_long_run(self.kernel, self._lags(layout.n), layout.n - 1, 1)

    def seconds(self, layout: Layout) -> float:
        products = layout.n * reach(self.kernel, self._lags(layout.n), layout.n)
        return 2 * autoregressive.regression_seconds(layout.n, self.terms + 2) + 1e-10 * products


class PhillipsPerron(_WithKernel):
    """Phillips and Perron's test of a unit root in y, with MacKinnon's asymptotic p-value."""

    name = "phillips_perron"

    def parameters(self, layout: Layout) -> list[str]:
        return ["t"]

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        """Zₜ = √(γ₀/λ²) t − (λ² − γ₀)/(2λ) · T se/s.

        γ₀ is the residuals' variance, and λ² their long-run variance.
        """
        y, lags = batch.y[..., None], self._lags(batch.layout.n)
        found = regress(v := aligned([terms(self.terms, y), y[:, :-1], np.diff(y, axis=1)]))
        short = found.covariance(found.rows)[:, 0, 0]
        long = long_run_variance(found.residuals(v), self.kernel, lags)[:, 0, 0]
        bias = (long - short) / (2 * np.sqrt(long)) * found.rows / found.r[:, -2, -2]
        z = np.sqrt(short / long) * _last_t(found) - bias
        return Estimates(plain_table(z, mackinnon(z, self.trend, 1)), {"singular": found.singular})


class Kpss(_WithKernel):
    """The test of Kwiatkowski, Phillips, Schmidt and Shin, whose null hypothesis is that y is
    stationary. A large statistic rejects it, and the p-value is asymptotic."""

    name = "kpss"
    revision = 2

    trend: Literal["c", "ct"] = "c"
    """What y is stationary around: a constant, or a constant and a linear trend."""

    lags: Annotated[Whole, Field(ge=0)] | None = None
    """The kernel's bandwidth in lags. By default the data choose it, and it is reported."""

    def parameters(self, layout: Layout) -> list[str]:
        return ["lm"] + ["lags"] * (self.lags is None)

    def _test(self, e: Floats, lags: int) -> Estimates:
        sums = e[..., 0].cumsum(axis=1) / e.shape[1]
        statistics = total(sums * sums) / long_run_variance(e, self.kernel, lags)[:, 0, 0]
        return Estimates(plain_table(statistics, p_values(statistics, self.trend == "ct")))

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        y = batch.y[..., None]
        found = regress(v := aligned([terms(self.terms, y), y]))
        e = found.residuals(v)
        if self.lags is None:
            own = autoregressive.by_lags(e, _bandwidths(e[..., 0], self.kernel), self._test)
        else:
            own = self._test(e, self.lags)
        return Estimates(own.table, {"singular": found.singular})
