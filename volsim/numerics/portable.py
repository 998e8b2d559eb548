"""Constants, and functions of NumPy arrays, that need no compiler and give the same bits anywhere.

Among them is Stirling's series, which the kernels and the compiled recursions both use:

    log Γ(x) = (x − ½) log x − x + ½ log 2π + c₀/x + c₁/x³ + …

It is exact to rounding for large x, so each first steps up by Γ(x + 1) = xΓ(x). They take different
numbers of steps and sum the series differently, and stored results depend on those last bits.
"""

from typing import Any

import numpy as np

from volsim.numerics import Floats

_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # the first has 21 spare bits
LOG_2 = 0.6931471805599453
LOG_PI = 1.1447298858494002
LOG_2PI = 1.8378770664093456
COEFFICIENTS = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


def log(x: Floats) -> Floats:
    """log x for a positive, finite x = 2ᵏ(1 + f), as k log 2 + 2 atanh(f/(2 + f))."""
    if np.size(x) > 1000 and np.min(x) > 0.71 and np.max(x) < 1.41:  # as ratios of prices are
        return _log_near_one(x - 1)
    fraction, k = np.frexp(x)
    small = fraction < 0.7071067811865476
    f, k = fraction * (1.0 + small) - 1, k - small
    return k * _LN2_HIGH + (k * _LN2_LOW + _log_near_one(f))


def _log_near_one(f: Floats) -> Floats:
    s = f / (2 + f)
    series, square = np.zeros_like(s), s * s
    for odd in range(25, 1, -2):
        series += 2 / odd
        series *= square
    return f + s * (series - f)


def trigamma(x: Floats) -> Floats:
    """ψ'(x) for positive x, to 12 digits."""
    r = 1 / (x + 12)
    series = 1 / 6 + r * r * (-1 / 30 + r * r * (1 / 42 + r * r * (-1 / 30)))
    return sum((1 / ((x + i) * (x + i)) for i in range(12)), r + r * r * (0.5 + r * series))


def sine(turns: Floats) -> Floats:
    """sin(2π turns), to an absolute error of 10⁻¹⁵."""
    x = 2 * np.pi * (turns - np.rint(turns))
    series = np.ones_like(x)
    for odd in range(29, 1, -2):
        series = 1 - series * (x * x) / (odd * (odd - 1))
    return x * series


def stirling(x: Any, log_x: Any, series: Any) -> Any:
    """log Γ(x), from log x and the sum of the series. The arguments are lanes or terms."""
    return (x - 0.5) * log_x - x + 0.5 * LOG_2PI + series
