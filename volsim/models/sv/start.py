"""Starting values for the chains, dispersed so that R-hat can show poor mixing."""

from math import isnan

from volsim.inference import LOG_CHI2_MEAN
from volsim.models.sv.model import Theta
from volsim.numerics import Floats, routine, special
from volsim.numerics.arrays import Vector, empty
from volsim.numerics.elementary import is_finite
from volsim.numerics.lanes import Lanes, fma, lanes, where
from volsim.numerics.variates import Stream, uniform

_SMOOTHING = 0.1


@routine
def first_path(u: Vector) -> tuple[Vector, Lanes]:
    """A starting path and its level: log u² + 1.2704, smoothed forwards and then backwards."""
    h, total, count = empty(u.rows + 1), lanes(0.0), lanes(0.0)
    for t in range(u.rows):
        h[t] = 2 * special.log(abs(u[t])) - LOG_CHI2_MEAN
        total += where(is_finite(h[t]), h[t], 0.0)
        count += where(is_finite(h[t]), 1.0, 0.0)
    level = total / count
    for t in range(u.rows):
        h[t] = level = where(is_finite(h[t]), fma(_SMOOTHING, h[t] - level, level), level)
    h[u.rows] = level
    for t in range(u.rows - 1, -1, -1):
        h[t] = fma(_SMOOTHING, h[t] - h[t + 1], h[t + 1])
    return h, total / count


@routine
def first_parameters(level: Lanes, fixed: Floats, stream: Stream) -> tuple[Theta, Lanes]:
    """Random starting values of θ and ν. `fixed` is (μ, φ, σ, ρ, ν), with NaN for those sampled."""
    values = empty(len(fixed))
    ranges = ((-1.0, 1.0), (0.5, 0.98), (0.1, 0.6), (-0.5, 0.5), (5.0, 30.0))
    for i, (low, high) in enumerate(ranges):
        drawn = fma(high - low, uniform(stream), low) + (level if i == 0 else lanes(0.0))
        values[i] = drawn if isnan(fixed[i]) else lanes(fixed[i])
    return Theta(values[0], values[1], values[2], values[3]), values[4]
