"""Special functions and integrals of terms. They are term arithmetic, so they have derivatives too.

The nodes of the rules are computed in decimal arithmetic, and so are the same on every machine.
"""

import functools
import math
from collections.abc import Callable
from decimal import Context, Decimal, localcontext

from volsim.numerics.portable import COEFFICIENTS, stirling
from volsim.numerics.recursions.terms import Number, add_up, exp, log

_SHIFT = 16  # from there up, these series are exact to rounding
_HALF_STEP = (-1 / 8, 1 / 192, -1 / 640, 17 / 14336, -31 / 18432, 691 / 180224)
Rule = tuple[tuple[float, float], ...]  # each node, with its weight


def _odd_series(x: Number, coefficients: tuple[float, ...]) -> Number:
    """The series c₀/x + c₁/x³ + … with these coefficients."""
    value: Number = 0.0
    for coefficient in reversed(coefficients):
        value = value / (x * x) + coefficient
    return value / x


def log_gamma(x: Number) -> Number:
    """log Γ(x) for 0 < x < 10¹⁵, by Stirling's series."""
    rising, x = math.prod(x + i for i in range(_SHIFT)), x + _SHIFT
    return stirling(x, log(x), _odd_series(x, COEFFICIENTS[:-1])) - log(rising)


def log_half_step(x: Number) -> Number:
    """log Γ(x + ½) − log Γ(x), without the rounding error of that difference at large x."""
    ratio = math.prod((x + i) / (x + (i + 0.5)) for i in range(_SHIFT))
    return 0.5 * log(x + _SHIFT) + _odd_series(x + _SHIFT, _HALF_STEP) + log(ratio)


def logistic(x: Number) -> Number:
    return 1 / (1 + exp(-x))


def integral(f: Callable[[float], Number], rule: Rule) -> Number:
    return add_up(weight * f(node) for node, weight in rule)


@functools.cache
def unit_interval(count: int) -> Rule:
    """The Gauss-Legendre rule on (0, 1), by Newton's method on the Legendre polynomial."""
    rule = []
    with localcontext(Context(prec=40)):
        for i in range(count):
            angle = Decimal("3.14159265") * (4 * i + 3) / (4 * count + 2)
            x = term = Decimal(1)
            for k in range(1, 12):  # the cosine of the angle is close to a root
                term *= -angle * angle / (2 * k * (2 * k - 1))
                x += term
            for _ in range(6):
                before, value = Decimal(1), x
                for k in range(2, count + 1):
                    before, value = value, ((2 * k - 1) * x * value - (k - 1) * before) / k
                slope = count * (x * value - before) / (x * x - 1)
                x -= value / slope
            rule.append((float((1 - x) / 2), float(1 / ((1 - x * x) * slope * slope))))
    return tuple(rule)


def _trapezoid(
    change: Callable[[Decimal], tuple[Decimal, Decimal]], step: str, first: int, last: int
) -> Rule:
    """The trapezoid rule in s, where `change` gives log x and its slope at s."""
    with localcontext(Context(prec=40)):
        each = [change(i * Decimal(step)) for i in range(first, last + 1)]
        return tuple((float(y.exp()), float(y.exp() * slope * Decimal(step))) for y, slope in each)


@functools.cache
def half_line() -> Rule:
    """A rule on (0, ∞) for tails like a power, by x = exp(sinh s) (Takahasi and Mori 1974)."""
    return _trapezoid(
        lambda s: ((s.exp() - (-s).exp()) / 2, (s.exp() + (-s).exp()) / 2), "0.125", -30, 44
    )


@functools.cache
def decay_rates() -> Rule:
    """A rule on (0, ∞) for f(x) e^(−cx), with any c from 0.004 to 1, by x = exp(s − e^(−s))."""
    return _trapezoid(lambda s: (s - (-s).exp(), 1 + (-s).exp()), "0.4", -7, 22)
