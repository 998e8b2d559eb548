"""Student-t errors, and their skewed form.

Student-t has ν > 2 degrees of freedom, and is scaled to unit variance (Bollerslev 1987):

    f(v) = Γ((ν + 1)/2) / (Γ(ν/2) √(π(ν − 2))) × (1 + v²/(ν − 2))^(−(ν + 1)/2)

Hansen's (1994) skewed t also has a skew λ between −1 and 1. Take the unit-variance Student-t
density g, and stretch it by 1 − λ below zero and by 1 + λ above.
That is the density of a variable w, with mean a and variance b², and v = (w − a)/b:

    f(v) = b g(w/(1 ± λ)),    w = bv + a,    a = 2λ E|t|,    b² = 1 + 3λ² − a²

A negative λ makes the lower tail the heavier.
"""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from volsim.core.distributions.base import ABSENT_MOMENT, NORMAL, Distribution, Shapes, Symmetric
from volsim.core.distributions.kernels import dealt, dealt_student_ts, student_ts, uniforms
from volsim.core.parameters import Parameter, Values
from volsim.core.priors import Prior
from volsim.core.settings import SettingError
from volsim.numerics import Floats
from volsim.numerics.portable import LOG_PI
from volsim.numerics.recursions.functions import (
    half_line,
    integral,
    log_gamma,
    log_half_step,
    unit_interval,
)
from volsim.numerics.recursions.interpreter import number, on_arrays
from volsim.numerics.recursions.terms import Number, either, exp, log, power, sqrt, where
from volsim.numerics.streams import Streams, digest

_LARGEST_SEARCHED, _LARGEST = 500.0, 1e6
_SKEW = Parameter(
    "skew",
    bounds=(-0.995, 0.995),
    support="correlation",
    prior=Prior("beta", (2.0, 2.0)),
    description="Hansen's λ, the skew of skew_t errors. It is negative if falls are the larger.",
)


def _log_peak(nu: Number, spread: Number) -> Number:
    return log_half_step(nu / 2) - 0.5 * (LOG_PI + log(spread))


def log_t_density(nu: Number, spread: Number, square: Number) -> Number:
    """`spread` is ν for Student's own t, and ν − 2 for unit variance."""
    return _log_peak(nu, spread) - (nu + 1) / 2 * log(1 + square / spread)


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
    nesting_values = {"nu": _LARGEST_SEARCHED}
    revision_of_draws = 1
    draw_seconds = 5e-9
    has_exponential_moments = False

    def check(self, values: Shapes) -> None:
        if (nu := values["nu"]) <= 2:
            raise SettingError("nu", f"must be greater than 2 for t errors, not {nu:g}")
        if nu > _LARGEST:
            raise SettingError("nu", f"must be at most {_LARGEST:,.0f}, not {nu:g}")

    def log_density(self, values: Values, v: Number, square: Number) -> Number:
        return log_t_density(values["nu"], values["nu"] - 2, square)

    def mean_abs(self, values: Values) -> Number:
        nu = values["nu"]
        return 2 * (nu - 2) / (nu - 1) * exp(_log_peak(nu, nu - 2))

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

    def deal(self, values: Shapes, pool: bytes, streams: Streams, count: int) -> Floats:
        return dealt_student_ts(values["nu"], pool, streams, count)


STUDENT_T = StudentT()


def mean_and_sd(values: Values) -> tuple[Number, Number]:
    """Hansen's a and b, the mean and the standard deviation of w."""
    skew = values["skew"]
    a = 2 * skew * STUDENT_T.mean_abs(values)
    return a, sqrt(1 + 3 * skew * skew - a * a)


@functools.lru_cache(maxsize=64)
def _mean_and_sd_at(nu: float, skew: float) -> tuple[float, ...]:
    return tuple(map(number, mean_and_sd({"nu": nu, "skew": skew})))


def _skewed(t: Floats, uniform: Floats, skew: Any, a: Any, b: Any) -> Floats:
    sizes = np.where(uniform < (1 + skew) / 2, (skew + 1) / b, (skew - 1) / b)
    return np.asarray(abs(t) * sizes - a / b)


def _log_t(values: Values, z: Number) -> Number:
    return STUDENT_T.log_density(values, z, z * z)


def _up_to_the_mean(values: Values, order: int) -> Number:
    """The integral of (a − w)^order over w's density, from its mode at 0 to its mean a."""
    (a, _), skew = mean_and_sd(values), values["skew"]
    reach = a / (1 + abs(skew))

    def integrand(x: float) -> Number:
        return math.prod([1 - x] * order) * exp(_log_t(values, reach * x))

    return math.prod([a] * (order + 1)) * integral(integrand, unit_interval(10))


class SkewT(Distribution):
    name = "skew_t"
    title = "skewed t"
    parameters = (*STUDENT_T.parameters, _SKEW)
    nests = STUDENT_T
    nesting_values = {"skew": 0.0}
    revision_of_draws = 1
    draw_seconds = 1.1e-8
    has_exponential_moments = False

    def check(self, values: Shapes) -> None:
        STUDENT_T.check(values)
        if not -1 < (skew := values["skew"]) < 1:
            raise SettingError("skew", f"must be strictly between -1 and 1, not {skew:g}")

    def log_density(self, values: Values, v: Number, square: Number) -> Number:
        (a, b), skew = mean_and_sd(values), values["skew"]
        w = b * v + a
        return log(b) + _log_t(values, w * where(w < 0, 1 / (1 - skew), 1 / (1 + skew)))

    def mean_abs(self, values: Values) -> Number:
        (a, b), lower = mean_and_sd(values), 1 - values["skew"]
        below_the_mode = lower * (lower * STUDENT_T.mean_abs(values) + a) / 2
        return 2 * (below_the_mode + _up_to_the_mean(values, 1)) / b

    def lower_variance(self, values: Values) -> Number:
        (a, b), lower = mean_and_sd(values), 1 - values["skew"]
        squares = (lower * lower + a * a) / 2 + lower * a * STUDENT_T.mean_abs(values)
        return (lower * squares + _up_to_the_mean(values, 2)) / (b * b)

    def partial_moments(self, values: Values, order: Number) -> tuple[Number, Number]:
        """By quadrature, in three parts that meet at the mode and at the mean."""
        (a, b), skew = mean_and_sd(values), values["skew"]
        gap, wide, narrow = abs(a), 1 + abs(skew), 1 - abs(skew)

        def at(distance: Number, z: Number) -> Number:
            return exp(order * log(distance) + _log_t(values, z))

        def between(y: float) -> Number:  # the distance is gap × y⁴, which smooths its power at 0
            x = (y * y) * (y * y)
            return 4 * (y * y * y) * at(x, gap * (1 - x) / wide)

        long = wide * integral(lambda z: at(wide * z, z + gap / wide), half_line())
        short = narrow * integral(lambda z: at(narrow * z + gap, z), half_line())
        weight = either(gap > 0, gap * power(gap, order), 0.0)
        short += weight * integral(between, unit_interval(16))
        lower, upper = (
            either(order < values["nu"], where(skew < 0, x, y) / power(b, order), ABSENT_MOMENT)
            for x, y in ((long, short), (short, long))
        )
        return lower, upper

    def kurtosis(self, values: Shapes) -> float:
        """From the moments of w (Jondeau and Rockinger 2003)."""
        if (nu := values["nu"]) <= 4:
            return math.inf
        (a, b), square = map(number, mean_and_sd(values)), values["skew"] ** 2
        third = 4 * a * (1 + square) * (nu - 2) / (nu - 3)
        fourth = STUDENT_T.kurtosis(values) * (1 + 10 * square + 5 * square**2)
        return (fourth - 4 * a * third + 6 * a * a * (1 + 3 * square) - 3 * a**4) / b**4

    def tail(self, values: Shapes, probabilities: Floats) -> tuple[Floats, Floats]:
        """Quantiles and tail means, rounded to ten decimals since SciPy's last bits vary by CPU."""
        (a, b), skew = _mean_and_sd_at(values["nu"], values["skew"]), values["skew"]
        is_upper = probabilities > (1 - skew) / 2
        stretch = np.where(is_upper, 1 + skew, 1 - skew)
        beyond = np.where(is_upper, 1 - probabilities, probabilities) / stretch
        t, partial_means = STUDENT_T.lower_half(values, beyond)
        quantiles = np.where(is_upper, -t, t) * stretch
        below = stretch * stretch * partial_means + a * is_upper  # E[w 1(w ≤ quantile)]
        return ((quantiles - a) / b).round(10), ((below / probabilities - a) / b).round(10)

    def draw(self, values: Mapping[str, Floats | float], streams: Streams, count: int) -> Floats:
        """Send the size of each Student-t variate to the upper side with probability (1 + λ)/2."""
        own = {name: np.reshape(x, (-1, 1)) for name, x in values.items()}
        (a, b), skew = on_arrays(mean_and_sd, own), own["skew"]
        t, u = STUDENT_T.draw(values, streams, count), uniforms(streams.child("sides"), count)
        return _skewed(t, u, skew, a, b)

    def deal(self, values: Shapes, pool: bytes, streams: Streams, count: int) -> Floats:
        u = dealt(uniforms, digest("sides", pool.hex()), streams.child("sides"), count)
        t, skew = STUDENT_T.deal(values, pool, streams, count), values["skew"]
        return _skewed(t, u, skew, *_mean_and_sd_at(values["nu"], skew))


SKEW_T = SkewT()
