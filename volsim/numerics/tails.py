"""Tail probabilities of the normal, t, F and χ² distributions, for p-values and intervals.

SciPy's versions call libm, whose last bit depends on the processor.
"""

from math import inf

from volsim.numerics import kernel, routine, special
from volsim.numerics.elementary import exp, is_finite, log, log1p
from volsim.numerics.lanes import Lanes, Mask, any_lane, fma, lanes, polynomial, sqrt, where
from volsim.numerics.portable import LOG_2PI

NORMAL_975 = 1.959963984540054

_SQRT_PI = 1.772453850905516
_GAMMA_RATIO = (-1 / 8, 1 / 192, -1 / 640, 17 / 14336, -31 / 18432)


@routine
def normal_tails(z: Lanes) -> Lanes:
    """P(|Z| > |z|): a Taylor series near the centre, Laplace's continued fraction beyond."""
    z = abs(z)
    series, fraction = lanes(1.0), z
    for i in range(64, 0, -1):
        series = fma(series, z * z * (1 / (2 * i + 1)), 1.0)
        fraction = z + i / fraction
    twice_density = 2 * exp(-0.5 * fma(z, z, LOG_2PI))
    return where(z < 2.5, 1 - twice_density * z * series, twice_density / fraction)


@kernel
def _beta_half(a: float) -> Lanes:
    """B(a, ½) = √π Γ(a)/Γ(a + ½), by recurrence up to where Stirling's series is exact."""
    scale = _SQRT_PI
    while a < 20:
        scale *= (a + 0.5) / a
        a += 1
    inverse = lanes(1 / a)
    return scale * sqrt(inverse) * exp(-inverse * polynomial(inverse * inverse, _GAMMA_RATIO))


@kernel
def _beta_fraction(x: Lanes, a: Lanes, b: Lanes, active: Mask) -> Lanes:
    """The incomplete beta function's continued fraction (DLMF 8.17.22), by Lentz's method."""
    c, d = lanes(1.0), 1 / (1 - (a + b) * x / (a + 1))
    value = d
    for m in range(1, 2000):
        even = m * (b - m) * x / ((a + (2 * m - 1)) * (a + 2 * m))
        odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + (2 * m + 1)))
        for term in (even, odd):
            c, d = 1 + term / c, 1 / fma(term, d, 1.0)
            value = where(active, value * c * d, value)
        active &= abs(c * d - 1) > 1e-15
        if not any_lane(active):
            break
    return value


@routine
def t_tails(t: Lanes, df: float) -> Lanes:
    """P(|T| > |t|) = Iₓ(df/2, ½) with x = df/(df + t²)."""
    a, odds = df / 2, t * t / df
    x, rest = 1 / (1 + odds), odds / (1 + odds)
    front = exp(0.5 * log(rest) - a * log1p(odds)) / _beta_half(a)
    far = x < (a + 1) / (a + 2.5)  # elsewhere the complement converges faster
    first, second = where(far, a, 0.5), where(far, 0.5, a)
    value = front * _beta_fraction(where(far, x, rest), first, second, is_finite(odds)) / first
    return where(odds == inf, 0.0, where(far, value, 1 - value))


@routine
def f_tail(f: Lanes, above: float, below: float) -> Lanes:
    """P(F > f) = Iₓ(below/2, above/2) with x = 1/(1 + f above/below)."""
    a, b, odds = lanes(below / 2), lanes(above / 2), f * (above / below)
    x, rest = 1 / (1 + odds), odds / (1 + odds)
    log_beta = special.log_gamma(a) + special.log_gamma(b) - special.log_gamma(a + b)
    front = special.exp(b * special.log(rest) - a * log1p(odds) - log_beta)
    far = x < (a + 1) / (a + b + 2)
    first, second = where(far, a, b), where(far, b, a)
    value = front * _beta_fraction(where(far, x, rest), first, second, is_finite(odds)) / first
    return where(odds == inf, 0.0, where(far, value, 1 - value))


@routine
def t_975(df: float) -> Lanes:
    """The t distribution's 97.5% point, by bisection."""
    low, high = lanes(NORMAL_975), lanes(13.0)
    for _ in range(52):
        middle = 0.5 * (low + high)
        above = t_tails(middle, df) < 0.05
        low, high = where(above, low, middle), where(above, middle, high)
    return high


@routine
def chi2_tail(x: Lanes, df: int) -> Lanes:
    """P(χ² > x), by the finite series that a whole number of degrees of freedom allows."""
    half, log_half = 0.5 * x, log(0.5 * x)
    total = normal_tails(sqrt(x)) if df % 2 else exp(-half)
    log_term = -half + (-0.5 * log_half - log(lanes(_SQRT_PI)) if df % 2 else lanes(0.0))
    for twice in range(2 - df % 2, df - 1, 2):
        log_term += log_half - log(lanes(twice / 2))
        total += exp(log_term)
    return where(x == 0, 1.0, where(x == inf, 0.0, total))
