"""Finding the highest point of a GARCH likelihood."""

import functools
import itertools

import numpy as np
from numpy.typing import NDArray

from volsim.models.conditional.likelihood import Likelihood, highest
from volsim.models.conditional.sample import SOFT, Sample
from volsim.models.conditional.space import Space
from volsim.models.garch.equations import GarchDynamics
from volsim.numerics import Floats
from volsim.numerics.recursions.objective import Maximum
from volsim.numerics.recursions.terms import Number

_LEAST_OMEGA, _MOST_ALPHA = 1e-10, 100.0


def coordinates(dynamics: GarchDynamics, space: Space) -> dict[str, Number]:
    """The variance stays positive. It may be non-stationary."""
    names = dynamics.names()
    if dynamics.variance == "egarch":
        reach = dynamics.garch_lags
        free = {name: space(name) for name in ["omega", *names["alpha"], *names["gamma"]]}
        return free | {name: space(name, -reach, reach) for name in names["beta"]}
    values = {"omega": space("omega", _LEAST_OMEGA)}
    values |= {name: space(name, 0, _MOST_ALPHA) for name in names["alpha"]}
    for alpha, gamma in zip(names["alpha"], names["gamma"], strict=False):
        if dynamics.variance == "gjr":  # the coordinate is α + γ
            values[gamma] = space(gamma, 0, _MOST_ALPHA) - values[alpha]
        else:
            values[gamma] = space(gamma)
    return values | {name: space(name, 0, 1) for name in names["beta"]}


def _start(
    dynamics: GarchDynamics, alpha: float, beta: float, tilt: float, lean: tuple[int, int] = (0, 0)
) -> dict[str, float]:
    """Of unit variance. `tilt` is the asymmetry, and `lean` the lags that get most of α and β."""
    names, start = dynamics.names(), dict[str, float]()
    for kind, size, favoured in zip(("alpha", "beta"), (alpha, beta), lean, strict=True):
        weights = [1 + 20 * (i + 1 == favoured) for i in range(len(names[kind]))]
        start |= {n: size * w / sum(weights) for n, w in zip(names[kind], weights, strict=True)}
    rest = 1 - sum(round(value, 9) for value in start.values())
    for alpha_name, gamma in zip(names["alpha"], names["gamma"], strict=False):
        own = start[alpha_name]
        if dynamics.variance == "gjr":
            start[alpha_name], start[gamma] = own * (1 - tilt), own * (1 + tilt)
        else:
            start[gamma] = -tilt * own if dynamics.variance == "egarch" else tilt * 0.5
    return start | {"omega": 0.0 if dynamics.variance == "egarch" else round(rest, 6)}


@functools.lru_cache(maxsize=32)
def _starts(likelihood: Likelihood) -> tuple[Floats, Floats]:
    """A few points to choose the first start from, and those to try if there is any doubt."""
    dynamics = likelihood.spec.dynamics
    assert isinstance(dynamics, GarchDynamics)
    p, q, boost = dynamics.garch_lags, dynamics.arch_lags, dynamics.variance == "egarch"
    tilts = (0.0,) if dynamics.variance == "garch" else (0.0, 0.7)
    pairs = [(0.04, 0.94), (0.1, 0.87), (0.1, 0.75), (0.2, 0.7), (0.2, 0.4)]
    pairs = pairs if p else [(0.1, 0.0), (0.4, 0.0), (0.8, 0.0)]
    first = [_start(dynamics, a * (1 + boost), b + a * boost, t) for a, b in pairs for t in tilts]
    pairs = [(0.002, 0.996), (0.02, 0.96), (0.05, 0.85), (0.05, 0.6), (0.1, 0.05), (0.5, 0.4)]
    others = [
        _start(dynamics, a, b, t) for a, b in pairs for t in (*tilts, *(-t for t in tilts[1:]))
    ]
    if p > 1 or (p and q > 1):
        leans = itertools.product({1, q}, range(1, p + 1))
        others += [_start(dynamics, 0.12, 0.82, 0.0, lean) for lean in sorted(leans)]
    return likelihood.space.points(first), likelihood.space.points(others)


def _gain(likelihood: Likelihood, sample: Sample, found: Maximum) -> Floats:
    """In log likelihood, over a constant variance."""
    dynamics = likelihood.spec.dynamics
    assert isinstance(dynamics, GarchDynamics)
    calm = found.point.copy()
    for i, name in enumerate(likelihood.space.names):
        if name.startswith(("omega", "alpha", "gamma", "beta", "variance_x", "in_mean")):
            calm[:, i] = name == "omega" and dynamics.variance != "egarch"
    return found.value - likelihood.objective.values(sample.inputs(calm), sample.data)


def _in_doubt(
    likelihood: Likelihood, sample: Sample, found: Maximum, gain: Floats
) -> NDArray[np.int64]:
    """Other peaks are likely at a high order, with outliers, or if the variance hardly moves."""
    dynamics = likelihood.spec.dynamics
    assert isinstance(dynamics, GarchDynamics)
    several = dynamics.garch_lags > 1 or (dynamics.garch_lags and dynamics.arch_lags > 1)
    residuals = sample.data[..., len(likelihood.spec.coefficients) - likelihood.spec.has_constant]
    outliers = np.square(np.square(residuals)).mean(axis=1) > 15
    return np.flatnonzero(bool(several) | outliers | ~found.converged | ~(gain > 12))


def _if_clear(found: Maximum, gain: Floats, box: Floats) -> Maximum:
    """Searches pass close by a low peak, or one on a bound, on their way to higher ones."""
    inside = ((box[0] < found.point) & (found.point < box[1])).all(axis=1)
    return found._replace(converged=found.converged & inside & (gain > 3))


def search(likelihood: Likelihood, sample: Sample) -> Maximum:
    first, others = _starts(likelihood)
    smooth = sample.with_constant(SOFT, 0.02) if likelihood.spec.dynamics.has_corners else sample
    cases = np.repeat(first[:, None], len(sample.data), axis=1)
    values = likelihood.objective.values(smooth.inputs(cases), sample.data)
    found = likelihood.climb(first[values.argmax(axis=0)], smooth)
    gain = _gain(likelihood, smooth, found)
    if len(rows := _in_doubt(likelihood, smooth, found, gain)):
        known = _if_clear(found, gain, likelihood.box).take(rows)
        more = likelihood.climb_from_each(others, smooth.take(rows), known)
        joined = (
            np.concatenate([a[rows, None], b], axis=1) for a, b in zip(found, more, strict=True)
        )
        for whole, better in zip(found, highest(Maximum._make(joined)), strict=True):
            whole[rows] = better
    if likelihood.spec.dynamics.has_corners:
        from volsim.models.conditional.corners import sharpen

        return sharpen(likelihood, sample, found)
    return found
