"""Functions for the steps of a kernel that are outside its hot loop, and so are not inlined."""

from volsim.numerics import elementary
from volsim.numerics.elementary import LOG_2PI
from volsim.numerics.jit import routine
from volsim.numerics.lanes import Lanes, lanes, polynomial

_SHIFT = 10  # from there up, Stirling's series is exact to rounding
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


@routine
def exp(x: Lanes) -> Lanes:
    return elementary.exp(x)


@routine
def log(x: Lanes) -> Lanes:
    return elementary.log(x)


@routine
def tanh(x: Lanes) -> Lanes:
    """To an absolute error of 10⁻¹⁶, not a relative one. Likewise `atanh`."""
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
    series = polynomial(1 / (x * x), _STIRLING) / x
    return (x - 0.5) * log(x) - x + 0.5 * LOG_2PI + series - log(rising)
