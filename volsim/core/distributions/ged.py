"""The generalised error distribution with shape ν, scaled to unit variance (Nelson 1991):

    f(v) = ν / (2aΓ(1/ν)) × exp(−|v/a|^ν),    a² = Γ(1/ν) / Γ(3/ν)

It is normal at ν = 2, and has fatter tails below that.
"""

import math
from collections.abc import Mapping

from volsim.core.distributions.base import (
    NORMAL,
    SMOOTHING,
    Shapes,
    Symmetric,
    exponential_power_tail,
)
from volsim.core.distributions.kernels import geds
from volsim.core.parameters import Parameter, Values
from volsim.core.settings import SettingError
from volsim.numerics import Floats
from volsim.numerics.portable import LOG_2
from volsim.numerics.recursions.functions import log_gamma
from volsim.numerics.recursions.terms import Number, exp, log
from volsim.numerics.streams import Streams

_LEAST, _LARGEST = 0.1, 1e6


def log_width(nu: Number) -> Number:
    return 0.5 * (log_gamma(1 / nu) - log_gamma(3 / nu))


class Ged(Symmetric):
    name = "ged"
    title = "GED"
    parameters = (
        Parameter(
            "nu",
            bounds=(1.01, 500.0),
            start=1.5,
            is_tested=False,
            is_searched_as_reciprocal=True,
            description="The shape of GED errors.",
        ),
    )
    nests = NORMAL
    nesting_values = {"nu": 2.0}
    has_kink = True
    has_exponential_moments = True  # true for ν > 1, which the bounds of the search ensure

    def check(self, values: Shapes) -> None:
        if not _LEAST <= (nu := values["nu"]) <= _LARGEST:
            raise SettingError("nu", f"must be from {_LEAST} to {_LARGEST:,.0f}, not {nu:g}")

    def log_density(self, values: Values, v: Number, square: Number) -> Number:
        nu, smoothing = values["nu"], values.get(SMOOTHING, 0.0)
        log_peak = log(nu) - LOG_2 - log_width(nu) - log_gamma(1 / nu)
        log_abs = 0.5 * log(square + (smoothing * smoothing + 1e-100))
        return log_peak - exp(nu * (log_abs - log_width(nu)))

    def mean_abs(self, values: Values) -> Number:
        nu = values["nu"]
        return exp(log_width(nu) + log_gamma(2 / nu) - log_gamma(1 / nu))

    def partial_moments(self, values: Values, order: Number) -> tuple[Number, Number]:
        nu = values["nu"]
        half = 0.5 * exp(order * log_width(nu) + log_gamma((order + 1) / nu) - log_gamma(1 / nu))
        return half, half

    def kurtosis(self, values: Shapes) -> float:
        nu = values["nu"]
        return math.exp(math.lgamma(5 / nu) + math.lgamma(1 / nu) - 2 * math.lgamma(3 / nu))

    def lower_half(self, values: Shapes, probabilities: Floats) -> tuple[Floats, Floats]:
        return exponential_power_tail(values["nu"], probabilities)

    def draw(self, values: Mapping[str, Floats | float], streams: Streams, count: int) -> Floats:
        return geds(values["nu"], streams, count)


GED = Ged()
