"""Student-t with ν > 2 degrees of freedom, scaled to unit variance (Bollerslev 1987):

f(v) = Γ((ν + 1)/2) / (Γ(ν/2) √(π(ν − 2))) × (1 + v²/(ν − 2))^(−(ν + 1)/2)
"""

import math
from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from volsim.core.distributions.base import ABSENT_MOMENT, Shapes, Symmetric
from volsim.core.distributions.kernels import polar_ts, student_ts
from volsim.core.distributions.normal import NORMAL
from volsim.core.parameters import Parameter, Values
from volsim.core.priors.families import Prior
from volsim.core.settings import SettingError
from volsim.numerics import Floats
from volsim.numerics.constants import LOG_PI
from volsim.numerics.recursions.functions import log_gamma, log_half_step
from volsim.numerics.recursions.terms import Number, either, exp, log
from volsim.numerics.streams import Streams

_LARGEST_SEARCHED, _LARGEST = 500.0, 1e6


def _log_peak(nu: Number) -> Number:
    return log_half_step(nu / 2) - 0.5 * (LOG_PI + log(nu - 2))


class StudentT(Symmetric):
    name = "t"
    title = "Student-t"
    parameters = (
        Parameter(
            "nu",
            bounds=(2.05, _LARGEST_SEARCHED),
            start=8.0,
            support="above_two",
            prior=Prior("exponential", (0.1,)),
            is_tested=False,
            is_searched_as_reciprocal=True,
            description="The degrees of freedom of Student-t errors.",
        ),
    )
    nests = NORMAL
    nesting_values: ClassVar[Shapes] = {"nu": _LARGEST_SEARCHED}
    draw_seconds = 9e-9
    has_exponential_moments = False

    def check(self, values: Shapes) -> None:
        if (nu := values["nu"]) <= 2:
            raise SettingError("nu", f"must be greater than 2 for t errors, not {nu:g}")
        if nu > _LARGEST:
            raise SettingError("nu", f"must be at most {_LARGEST:,.0f}, not {nu:g}")

    def log_density(self, values: Values, v: Number, square: Number) -> Number:
        nu = values["nu"]
        return _log_peak(nu) - (nu + 1) / 2 * log(1 + square / (nu - 2))

    def mean_abs(self, values: Values) -> Number:
        nu = values["nu"]
        return 2 * (nu - 2) / (nu - 1) * exp(_log_peak(nu))

    def partial_moments(self, values: Values, order: Number) -> tuple[Number, Number]:
        nu = values["nu"]
        gammas = log_gamma((order + 1) / 2) + log_gamma((nu - order) / 2) - log_gamma(nu / 2)
        half = 0.5 * exp(0.5 * (order * log(nu - 2) - LOG_PI) + gammas)
        return (either(order < nu, half, ABSENT_MOMENT),) * 2

    def kurtosis(self, values: Shapes) -> float:
        nu = values["nu"]
        return 3 * (nu - 2) / (nu - 4) if nu > 4 else math.inf

    def lower_half(self, values: Shapes, probabilities: Floats) -> tuple[Floats, Floats]:
        from scipy import special

        nu = values["nu"]
        t, unit = special.stdtrit(nu, probabilities), np.sqrt((nu - 2) / nu)
        density = (1 + t * t / nu) ** (-(nu + 1) / 2) / (np.sqrt(nu) * special.beta(nu / 2, 0.5))
        return unit * t, -unit * density * (nu + t * t) / (nu - 1)

    def draw(self, values: Mapping[str, Floats | float], streams: Streams, count: int) -> Floats:
        return student_ts(values["nu"], streams, count)

    def draw_quickly(
        self, values: Mapping[str, Floats | float], streams: Streams, count: int
    ) -> Floats:
        return polar_ts(values["nu"], streams, count)


STUDENT_T = StudentT()
