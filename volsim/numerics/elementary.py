"""exp, log, sine and cosine on lanes, to within two units in the last place.

The polynomials are Chebyshev fits (mpmath's `chebyfit`) on the reduced ranges named beside them.
"""

from math import inf, nan
from typing import NamedTuple

from volsim.numerics import kernel
from volsim.numerics.lanes import (
    Lanes,
    Mask,
    fma,
    from_words,
    lanes,
    maximum,
    minimum,
    polynomial,
    to_words,
    where,
)

LOG2_E = 1.4426950408889634

LN2, LN2_REST = 0.6931471805599453, 2.3190468138462996e-17
ROUNDER = 1.5 * 2.0**52 + 2046
"""Adding it leaves round(x) + twice the exponent bias in the low bits."""
_ONE_BITS, _SQRT_HALF_BITS, _TWO_52_BITS = 0x3FF << 52, 0x3FE6A09E667F3BCD, 0x433 << 52
_FRACTION = (1 << 52) - 1

# fmt: off
EXP = (  # (exp(r) − 1)/r for |r| ≤ ½ log 2
    1.0, 0.5000000000000006, 0.1666666666666667, 0.041666666666573066, 0.008333333333326136,
    0.001388888893251478, 0.00019841269874820627, 2.480150431378554e-05, 2.7557255400206422e-06,
    2.7626371065696354e-07, 2.5105217004720745e-08,
)
_EXP2 = (  # 2ʳ for |r| ≤ ½, to 12 digits
    1.0, 0.6931471805459335, 0.2402265069581299, 0.05550410941205933, 0.009618129159402558,
    0.0013333450568000645, 0.00015403455852453838, 1.5310079402249296e-05, 1.3255224878668817e-06,
)
_ROUGH_EXP2 = (  # 2ʳ for |r| ≤ ½, to 7 digits
    1.0000000754548972, 0.6931471880262288, 0.2402210748530834, 0.05550357114219078,
    0.009676031918322054, 0.0013390863364671234,
)
ATANH = (  # (2 atanh(s) − 2s)/s³ in s², for |s| ≤ (√2 − 1)/(√2 + 1)
    0.666666666666667, 0.39999999999899444, 0.2857142862600327, 0.22222211130259878,
    0.18182889455674947, 0.15331710618210773, 0.14616585424888623,
)
_SINE = (  # sin(aπ/2)/a in a², for |a| ≤ ½
    1.5707963267948966, -0.6459640975062443, 0.07969262624604301, -0.004681754132340976,
    0.0001604411507421909, -3.59864335298231e-06, 5.633933781537854e-08,
)
_COSINE = (  # (cos(aπ/2) − 1)/a² in a², for |a| ≤ ½
    -1.2337005501361697, 0.2536695079010467, -0.02086348076331121, 0.0009192602741831558,
    -2.520203677046026e-05, 4.710609726757823e-07, -6.321256869628588e-09,
)
# fmt: on


@kernel
def is_finite(x: Lanes) -> Mask:
    return abs(x) < inf


@kernel
def exp(x: Lanes) -> Lanes:
    """exp(x) = 2ᵏ exp(r). 2ᵏ is applied in two halves, so that it can overflow or go subnormal."""
    x = minimum(maximum(x, -746.0), 710.0)
    rounded = fma(x, LOG2_E, ROUNDER)
    k = rounded - ROUNDER
    r = fma(k, -LN2_REST, fma(k, -LN2, x))
    half = to_words(rounded) >> 1
    rest = to_words(rounded) - half
    return fma(r, polynomial(r, EXP), 1.0) * from_words(half << 52) * from_words(rest << 52)


@kernel
def _exp2(x: Lanes, coefficients: tuple[float, ...]) -> Lanes:
    rounded = x + 1.5 * 2.0**52
    r = x - (rounded - 1.5 * 2.0**52)
    return from_words(to_words(polynomial(r, coefficients)) + (to_words(rounded) << 52))


@kernel
def quick_exp2(x: Lanes) -> Lanes:
    """2ˣ with a relative error under 2·10⁻¹², for |x| ≤ 1000 only. Half the work of `exp`.

    For a sampler's inner loop, where Monte Carlo error is larger by many orders of magnitude.
    """
    return _exp2(x, _EXP2)


@kernel
def rough_exp2(x: Lanes) -> Lanes:
    """2ˣ with a relative error under 2·10⁻⁷, for |x| ≤ 1000 only."""
    return _exp2(x, _ROUGH_EXP2)


@kernel
def log_of_ordinary(x: Lanes) -> Lanes:
    """log x for a positive, finite, normal x = 2ᵏ(1 + f), as k log 2 + 2 atanh(f/(2 + f))."""
    shifted = to_words(x) + (_ONE_BITS - _SQRT_HALF_BITS)
    k = from_words((shifted >> 52) | _TWO_52_BITS) - (2.0**52 + 1023)
    f = from_words((shifted & _FRACTION) + _SQRT_HALF_BITS) - 1.0
    s = f / (2.0 + f)
    s2 = s * s
    return fma(k, LN2, fma(k, LN2_REST, fma(s, fma(s2, polynomial(s2, ATANH), -f), f)))


@kernel
def log(x: Lanes) -> Lanes:
    subnormal = x < 2.0**-1022
    value = log_of_ordinary(where(subnormal, x * 2.0**54, x)) - where(subnormal, 54 * LN2, 0.0)
    return where(x > 0, where(x < inf, value, inf), where(x == 0, -inf, nan))


@kernel
def log1p(x: Lanes) -> Lanes:
    """log(1 + x), accurate near zero."""
    u = 1.0 + x
    return log(u) + where((u > 0) & (u < inf), (x - (u - 1.0)) / u, 0.0)


class Product(NamedTuple):
    """A running product that cannot overflow, for summing logs at a fifth of the cost of a log."""

    fraction: Lanes
    exponent: Lanes


@kernel
def empty_product() -> Product:
    return Product(lanes(1.0), lanes(0.0))


@kernel
def times(product: Product, factor: Lanes) -> Product:
    """Multiply by a positive, finite, normal factor. Any other factor gives an arbitrary result."""
    bits = to_words(product.fraction * factor)
    exponent = from_words((bits >> 52) | _TWO_52_BITS) - (2.0**52 + 1023)
    return Product(from_words((bits & _FRACTION) | _ONE_BITS), product.exponent + exponent)


@kernel
def log_of_product(product: Product) -> Lanes:
    return fma(product.exponent, LN2, log_of_ordinary(product.fraction))


@kernel
def sin_cos_quarter(a: Lanes) -> tuple[Lanes, Lanes]:
    """The sine and cosine of `a` right angles, for |a| ≤ ½."""
    a2 = a * a
    return a * polynomial(a2, _SINE), fma(a2, polynomial(a2, _COSINE), 1.0)
