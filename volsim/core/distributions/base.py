"""The interface for a distribution of the standardised innovation vₜ.

Its methods look up parameter values by name. To add a distribution, derive a class from
`Distribution` or `Symmetric`, and list it in `registry`.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from volsim.core.distributions.kernels import dealt, normals
from volsim.core.parameters import Parameter, Values
from volsim.inference.forecasts import remembered
from volsim.numerics import Floats
from volsim.numerics.portable import LOG_2, LOG_2PI, LOG_PI
from volsim.numerics.recursions.functions import half_line, integral, log_gamma
from volsim.numerics.recursions.terms import Number, exp, log, where
from volsim.numerics.streams import Streams

SMOOTHING = "smoothing"
"""The key, among the values, of the width over which the kink of |v| is smoothed in a search."""

ABSENT_MOMENT = 1e100
"""Stands for an infinite moment, so that a zero coefficient can still cancel it."""

Shapes = Mapping[str, float]


def smooth_abs(v: Number, values: Values) -> Number:
    """|v|, with a parabola in place of its kink while a search asks for smoothing."""
    if (width := values.get(SMOOTHING, 0.0)) == 0:
        return abs(v)
    return where(abs(v) < width, 0.5 * (width + v * v / (width + 1e-100)), abs(v))


@dataclass(frozen=True)
class Distribution(ABC):
    """A family of distributions with mean 0 and variance 1."""

    name: ClassVar[str]
    parameters: ClassVar[tuple[Parameter, ...]] = ()
    nests: ClassVar["Distribution | None"] = None
    """The next simpler distribution, which this one equals or approaches at `nesting_values`."""
    nesting_values: ClassVar[Shapes] = {}
    has_kink: ClassVar[bool] = False
    """Whether the log density has a kink. If so, it must smooth it over the width `SMOOTHING`."""
    revision_of_draws: ClassVar[int] = 0
    """Raise it when `draw` gives other numbers. Studies with these errors are then redone."""
    draw_seconds: ClassVar[float] = 1.2e-8
    density_cost: ClassVar[int] = 2
    """The rough cost of evaluating the density, relative to the normal's."""

    @property
    def title(self) -> str:
        """What prose calls it, as in "with Student-t errors"."""
        return self.name

    @property
    def names(self) -> list[str]:
        return [each.name for each in self.parameters]

    def contains(self, other: "Distribution") -> bool:
        """Whether the other distribution is this one, or a special case of it."""
        return self == other or (self.nests is not None and self.nests.contains(other))

    def tail_index(self, values: Shapes) -> float:
        """The order below which its moments exist."""
        return math.inf if self.has_exponential_moments else values["nu"]

    @property
    @abstractmethod
    def has_exponential_moments(self) -> bool:
        """Whether E exp(c|v|) is finite, which the mean of an EGARCH variance needs."""

    @abstractmethod
    def check(self, values: Shapes) -> None:
        """Raise `SettingError` if a process cannot have these values."""

    @abstractmethod
    def log_density(self, values: Values, v: Number, square: Number) -> Number:
        """The log density at v. `square` is v², which is known without taking a square root."""

    @abstractmethod
    def mean_abs(self, values: Values) -> Number:
        """The mean absolute value, E|v|."""

    @abstractmethod
    def lower_variance(self, values: Values) -> Number:
        """E[v² 1(v ≤ 0)]: the share of the variance that comes from negative innovations."""

    def partial_moments(self, values: Values, order: Number) -> tuple[Number, Number]:
        """E[|v|^order 1(v < 0)] and E[v^order 1(v > 0)]. The default is by quadrature."""

        def side(sign: float) -> Number:
            def integrand(x: float) -> Number:
                return exp(order * log(x) + self.log_density(values, sign * x, x * x))

            return integral(integrand, half_line())

        return side(-1.0), side(1.0)

    @abstractmethod
    def kurtosis(self, values: Shapes) -> float:
        """The kurtosis E v⁴, which may be infinite."""

    @abstractmethod
    def tail(self, values: Shapes, probabilities: Floats) -> tuple[Floats, Floats]:
        """The quantiles q of v, and the means E[v | v ≤ q], for any probabilities in (0, 1)."""

    @abstractmethod
    def draw(self, values: Mapping[str, Floats | float], streams: Streams, count: int) -> Floats:
        """A row of `count` draws for each stream. A parameter may have a value for each stream."""

    def deal(self, values: Shapes, pool: bytes, streams: Streams, count: int) -> Floats:
        """Like `draw`, but from numbers that are `dealt` from that pool, if that is quicker."""
        return self.draw(values, streams, count)


class Symmetric(Distribution):
    """A distribution that is symmetric about zero, so that its lower half describes it."""

    @abstractmethod
    def lower_half(self, values: Shapes, probabilities: Floats) -> tuple[Floats, Floats]:
        """The quantiles q, and E[v 1(v ≤ q)], for probabilities up to a half."""

    def lower_variance(self, values: Values) -> Number:
        return 0.5

    def tail(self, values: Shapes, probabilities: Floats) -> tuple[Floats, Floats]:
        """Quantiles and tail means, rounded to ten decimals since SciPy's last bits vary by CPU."""
        is_upper = probabilities > 0.5
        lower = np.where(is_upper, (1 - probabilities).round(15), probabilities)
        quantiles, partial_means = self.lower_half(values, lower)
        quantiles = np.where(is_upper, -quantiles, quantiles)
        return quantiles.round(10), (partial_means / probabilities).round(10)


def exponential_power_tail(shape: float, probabilities: Floats) -> tuple[Floats, Floats]:
    """`Symmetric.lower_half` for a density proportional to exp(−|v/a|^shape)."""
    from scipy import special

    a = 1 / shape
    width = np.sqrt(special.gamma(a) / special.gamma(3 * a))
    power = special.gammainccinv(a, 2 * probabilities)
    return -width * power**a, -width * special.poch(a, a) * special.gammaincc(2 * a, power) / 2


class Normal(Symmetric):
    name = "normal"
    draw_seconds = 4e-9
    density_cost = 1
    has_exponential_moments = True

    def check(self, values: Shapes) -> None:
        """The normal distribution has no parameters to check."""

    def log_density(self, values: Values, v: Number, square: Number) -> Number:
        return -0.5 * (LOG_2PI + square)

    def mean_abs(self, values: Values) -> Number:
        return 0.7978845608028654  # √(2/π)

    def partial_moments(self, values: Values, order: Number) -> tuple[Number, Number]:
        half = 0.5 * exp(0.5 * (order * LOG_2 - LOG_PI) + log_gamma((order + 1) / 2))
        return half, half

    def kurtosis(self, values: Shapes) -> float:
        return 3.0

    def lower_half(self, values: Shapes, probabilities: Floats) -> tuple[Floats, Floats]:
        return exponential_power_tail(2, probabilities)

    def draw(self, values: Mapping[str, Floats | float], streams: Streams, count: int) -> Floats:
        return normals(streams, count)

    def deal(self, values: Shapes, pool: bytes, streams: Streams, count: int) -> Floats:
        return dealt(normals, pool, streams, count)


NORMAL = Normal()
NORMAL_TAIL = remembered(functools.partial(NORMAL.tail, {}))
