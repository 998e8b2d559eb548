"""The data-generating process of the time-varying GQARCH-M model, and its stationary moments.

The price of risk is independent of h and ε, so every moment of r is a sum of products of theirs.
Given hₜ, the mean of εₜʲ hₜ₊₁ᵏ is a polynomial in hₜ, and that is all the algebra needed.
"""

import math
from collections.abc import Iterator

import numpy as np

from volsim.core.base import Process, Property
from volsim.core.batch import Batch, Layout
from volsim.core.regression.process import Observations
from volsim.core.settings import Real, checks_settings
from volsim.models.tv_gqarch_m.model import NAMES, TvTheta, check_ranges, mean_variance, run, units
from volsim.numerics import Floats
from volsim.numerics.streams import Streams

_NORMAL = (1, 0, 1, 0, 3, 0, 15, 0, 105)  # the moments of a standard normal
_POWERS = range(5)


def _one_step(p: TvTheta[float], j: int, k: int) -> Floats:
    """The coefficients of E[εₜʲ hₜ₊₁ᵏ | hₜ], as a polynomial in hₜ."""
    from scipy import signal

    constant = p.omega + p.alpha * p.gamma**2
    product = np.eye(1, j + 1, j)
    following = [[constant, -2 * p.alpha * p.gamma, p.alpha], [p.beta, 0, 0]]
    for _ in range(k):  # rows are powers of h, and columns of ε
        product = signal.convolve2d(product, following)
    found = np.zeros(len(_POWERS))
    for (row, column), coefficient in np.ndenumerate(product):
        if coefficient and not column % 2:
            found[row + column // 2] += coefficient * _NORMAL[column]
    return found


def _growth(p: TvTheta[float], power: float) -> float:
    """E[(αz² + β)^power] for a standard normal z. E[h^power] exists if this is less than 1."""
    from scipy import integrate

    if power == int(power):
        return float(_one_step(p, 0, int(power))[int(power)])
    area = integrate.quad(
        lambda z: (p.alpha * z * z + p.beta) ** power / math.exp(z * z / 2), 0, 30
    )
    return float(area[0]) * math.sqrt(2 / math.pi)


class _Moments:
    """Stationary moments of δ, h and r. One that does not exist gets a meaningless number."""

    def __init__(self, p: TvTheta[float]) -> None:
        self.p, self.spread = p, p.sigma_u**2 / (1 - p.phi**2)
        self.step, self.h = np.array([_one_step(p, 0, k) for k in _POWERS]), np.eye(len(_POWERS))[0]
        for k in _POWERS[1:]:
            self.h[k] = self.step[k] @ self.h / (1 - self.step[k, k] or 1)

    def price(self, a: int, b: int = 0, lag: int = 0) -> float:
        """The moment E[δₜᵃ δₛᵇ] of the price of risk, with s = t + lag, by Stein's lemma."""
        if min(a, b) < 0 or a == 0:
            return 0.0 if min(a, b) < 0 else self.price(b) if b else 1.0
        lower = self.price(a - 1, b - 1, lag)
        tied = (a - 1) * self.price(a - 2, b, lag) + b * self.p.phi**lag * lower
        return float(self.p.delta * self.price(a - 1, b, lag) + self.spread * tied)

    def errors(self, i: int, j: int, k: int, lag: int) -> float:
        """The moment E[hₜⁱ εₜʲ hₛᵏ], with s = t + lag."""
        later = np.linalg.matrix_power(self.step, lag - 1)[k]
        now = later[: k + 1] @ [_one_step(self.p, j, m) for m in range(k + 1)]
        return float(now[: len(self.h) - i] @ self.h[i:])

    def returns(self, a: int, b: int = 0, lag: int = 1) -> float:
        """The moment E[rₜᵃ rₛᵇ] of the returns, with s = t + lag."""
        return sum(
            math.comb(a, i) * math.comb(b, j) * _NORMAL[j]
            * self.price(a - i, b - j, lag) * self.errors(a - i, i, b - j // 2, lag)
            for i in range(a + 1)
            for j in range(0, b + 1, 2)
        )  # fmt: skip

    def covariance(self, a: int, b: int, lag: int) -> float:
        return self.returns(a, b, lag) - self.returns(a) * self.returns(b)


def _values(p: TvTheta[float], lags: int) -> Iterator[tuple[str, int | None, float, int, float]]:
    """Each property's name, lag, value, power of the data's scale, and the moment of h it needs."""
    m, each = _Moments(p), 1.0 if p.delta or p.sigma_u else 0.5  # r grows as that power of h
    m1, m2, m3, m4 = map(m.returns, _POWERS[1:])
    variance, of_squares = m2 - m1**2, m4 - m2**2
    yield "mean", None, m1, 1, each
    yield "variance", None, variance, 2, 2 * each
    yield "skewness", None, (m3 - m1 * (3 * m2 - 2 * m1**2)) / abs(variance) ** 1.5, 0, 3 * each
    fourth = m4 - m1 * (4 * m3 - m1 * (6 * m2 - 3 * m1**2))
    yield "kurtosis", None, fourth / variance**2, 0, 4 * each
    yield from ((f"h_moment_{k}", None, m.h[k], 2 * k, k) for k in _POWERS[1:])
    for lag in range(1, lags + 1):
        levels, squares = m.covariance(1, 1, lag), m.covariance(2, 2, lag)
        yield "autocovariance", lag, levels, 2, 2 * each
        yield "autocorrelation", lag, levels / variance, 0, 2 * each
        yield "autocovariance_squares", lag, squares, 4, 4 * each
        yield "autocorrelation_squares", lag, squares / of_squares, 0, 4 * each
        yield "leverage", lag, m.covariance(1, 2, lag), 3, 3 * each
        yield "h_autocovariance", lag, m.errors(1, 0, 1, lag) - m.h[1] ** 2, 4, 2
        yield "h_leverage", lag, m.errors(0, 1, 1, lag), 3, 1.5


def properties(p: TvTheta[float], lags: int) -> Iterator[Property]:
    growth = {half / 2: _growth(p, half / 2) for half in range(1, 9)}
    for k in _POWERS[1:]:
        fate = "below 1, so" if growth[k] < 1 else "not below 1, so no"
        yield Property(f"stationarity_{k}", None, growth[k], f"{fate} moment {k} of h exists")
    scale = np.sqrt(np.float64(mean_variance(p)))
    with np.errstate(all="ignore"):
        found = list(_values(TvTheta(*np.divide(p, units(scale))), lags))
        ordered = sorted(found, key=lambda row: (row[1] and row[0]) or "")
        for name, lag, value, power, needs in ordered:
            rate = growth[needs]
            why = f"does not exist: E(αz² + β)^{needs:g} is {rate:.4g}, and must be below 1"
            known = (value * scale**power, None) if rate < 1 else (math.nan, why)
            yield Property(name, lag, *known)


class TvGqarchM(Process):
    """GQARCH-M with a price of risk d that varies: y = d h + ε, where ε has variance h,
    next h = ω + α(ε − γ)² + βh, and next d = δ + φ(d − δ) + σ u."""

    name = "tv_gqarch_m"

    n: Observations = 1000
    """Observations in a dataset. The first has the mean of h as its variance."""
    delta: Real = 0.1
    """The mean of the price of risk."""
    phi: Real = 0.7
    """The persistence of the price of risk: its AR(1) coefficient."""
    sigma_u: Real = 0.2
    """The sd of the shocks to the price of risk."""
    omega: Real = 0.08
    """The constant in the variance."""
    alpha: Real = 0.1
    """The ARCH coefficient: the weight of the last (ε − γ)² in the variance."""
    gamma: Real = 0.4
    """The asymmetry: the error that raises the variance least. If it is positive, negative errors
    raise the variance more than positive ones do."""
    beta: Real = 0.8
    """The weight of the last variance. alpha + beta must be less than 1."""

    @checks_settings
    def _check_ranges(self) -> None:
        check_ranges(self.theta._asdict())

    @property
    def theta(self) -> TvTheta[float]:
        return TvTheta(*(getattr(self, name) for name in NAMES))

    def layout(self) -> Layout:
        return Layout(self.n)

    def seconds(self, layout: Layout) -> float:
        return 9e-9 * layout.n

    def truth(self) -> dict[str, float]:
        """No shared true values: these names differ in other models. Its methods use `theta`."""
        return {}

    def simulate(self, streams: Streams) -> Batch:
        y, price, h = np.moveaxis(run(np.array([self.theta]), streams, self.n), 2, 0)
        return Batch.of_series(self.layout(), y.copy(), volatility=np.sqrt(h), price_of_risk=price)

    def properties(self, lags: int) -> list[Property]:
        return list(properties(self.theta, lags))
