"""The standard normal distribution."""

import functools
from collections.abc import Mapping

import numpy as np

from volsim.core.distributions.base import Shapes, Symmetric
from volsim.core.distributions.kernels import normals
from volsim.core.parameters import Values
from volsim.inference.forecasts import remembered
from volsim.numerics import Floats
from volsim.numerics.constants import LOG_2, LOG_2PI, LOG_PI
from volsim.numerics.recursions.functions import log_gamma
from volsim.numerics.recursions.terms import Number, exp
from volsim.numerics.streams import Streams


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


NORMAL = Normal()
NORMAL_TAIL = remembered(functools.partial(NORMAL.tail, {}))
