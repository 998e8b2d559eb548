"""Functions for the steps of a kernel that are outside its hot loop, and so are not inlined."""

from volsim.numerics import elementary, kernel, routine
from volsim.numerics.lanes import Lanes, lanes, polynomial
from volsim.numerics.portable import COEFFICIENTS, stirling

_SHIFT = 10  # from there up, Stirling's series is exact to rounding
_stirling = kernel(stirling)


@routine
def exp(x: Lanes) -> Lanes:
    return elementary.exp(x)


@routine
def log(x: Lanes) -> Lanes:
    return elementary.log(x)


@routine
def tanh(x: Lanes) -> Lanes:
    """tanh x to an absolute error of 10⁻¹⁶, not a relative one. The same holds for `atanh`."""
    return 1 - 2 / (exp(2 * x) + 1)


@routine
def atanh(x: Lanes) -> Lanes:
    return 0.5 * log((1 + x) / (1 - x))


@routine
def log_gamma(x: Lanes) -> Lanes:
    """log Γ(x) for 0 < x < 10³⁰."""
    rising = lanes(1.0)
    for i in range(_SHIFT):
        rising *= x + i
    x += _SHIFT
    return _stirling(x, log(x), polynomial(1 / (x * x), COEFFICIENTS) / x) - log(rising)
