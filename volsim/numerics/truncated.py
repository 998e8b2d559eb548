"""Draws from the truncated normal distribution on lanes, by rejection after Robert (1995)."""

from volsim.numerics import kernel
from volsim.numerics.elementary import EXP, exp, log_of_ordinary
from volsim.numerics.lanes import (
    Lanes,
    any_lane,
    maximum,
    minimum,
    polynomial,
    sqrt,
    where,
)
from volsim.numerics.variates import Stream, log_uniform, uniform


@kernel
def _exponential_cdf(x: Lanes) -> Lanes:
    return where(x < 0.34, x * polynomial(-x, EXP), 1 - exp(-x))


@kernel
def _exponential_quantile(p: Lanes) -> Lanes:
    rest = 1 - p
    return (p - (1 - rest)) / rest - log_of_ordinary(rest)


@kernel
def truncated_normal(stream: Stream, low: Lanes, high: Lanes) -> Lanes:
    """A standard normal given that it is between the limits, which may be infinite.

    It is drawn by rejection, from exponential tails on each side of the mode at Robert's (1995)
    rate. No normal probability is computed, so far tails and narrow intervals lose no digits, and
    over three proposals in five are accepted anywhere. Limits in the wrong order give `high`.
    """
    mode = minimum(maximum(low, 0.0), high)
    distance = minimum(abs(mode), 1e150)
    mean = 2 / (distance + sqrt(distance * distance + 4))  # of the exponential
    left, right = _exponential_cdf((mode - low) / mean), _exponential_cdf((high - mode) / mean)
    closest = minimum(maximum(mode - low, high - mode) - mean, 0.0)
    value, wanted = mode, left + right > 0
    while any_lane(wanted):
        p = uniform(stream, wanted) * (left + right) - left
        step = mean * _exponential_quantile(abs(p))
        value = where(wanted, mode + where(p < 0, -step, step), value)
        wanted &= 2 * log_uniform(stream, wanted) > closest * closest - (step - mean) * (
            step - mean
        )
    return minimum(maximum(value, low), high)
