"""A target: its log density, its shape as a grid finds it, and its moments."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from volsim.models.functions import Function
from volsim.models.priors import Prior
from volsim.numerics import Floats

FAMILIES = {
    "normal": ("mean", "sd"),
    "t": ("nu",),
    "gamma": ("shape", "rate"),
    "inverse_gamma": ("shape", "scale"),
    "exponential": ("rate",),
    "beta": ("a", "b"),
}

_OCTAVES, _STEPS = 120, 64  # of distance from each anchor, either side of 1; and points in each
_ROUNDING = 1e-13


def _ladder(anchors: list[float], lower: float, upper: float) -> Floats:
    """Points at every scale around each anchor, strictly inside the bounds."""
    mantissas, powers = 1 + np.arange(_STEPS) / _STEPS, np.arange(-_OCTAVES, _OCTAVES)
    steps = np.ldexp(mantissas, powers[:, None]).ravel()
    x = np.unique(np.add.outer([a for a in anchors if math.isfinite(a)], [*-steps, 0, *steps]))
    return x[(lower < x) & (x < upper)]


def summit(function: Callable[[Floats], Floats], grid: Floats) -> tuple[float, float]:
    """The highest point of the grid, refined between its neighbours, and the value there."""
    for _ in range(12):
        values = function(grid)
        i = int(values.argmax())
        best, ends = (grid[i], values[i]), (grid[max(i - 1, 0)], grid[min(i + 1, len(grid) - 1)])
        grid = np.unique([*np.linspace(*ends, 33), best[0]])
    return float(best[0]), float(best[1])


@dataclass(frozen=True)
class Density:
    form: Prior | Function
    lower: float
    upper: float

    def _built_in(self, form: Prior, x: Floats) -> Floats:
        from volsim.numerics.elementwise import log_of

        a, b = form.arguments[0], form.arguments[-1]
        match form.family:
            case "normal":
                return -0.5 * np.square((x - a) / b)
            case "t":
                return -(a + 1) / 2 * log_of(1 + x * x / a)
            case "gamma":
                return (a - 1) * log_of(x) - b * x
            case "inverse_gamma":
                return -(a + 1) * log_of(x) - b / x
            case "beta":
                return (a - 1) * log_of(x) + (b - 1) * log_of(1 - x)
        return -a * x

    def log(self, x: Floats) -> Floats:
        """Up to a constant. It is −∞ outside the bounds, and wherever the function is NaN."""
        inside = (self.lower < x) & (x < self.upper)
        with np.errstate(all="ignore"):
            if isinstance(self.form, Prior):
                return np.where(inside, self._built_in(self.form, x), -np.inf)
            found = np.full(x.shape, -np.inf)
            found[inside] = self.form.loaded()(x[inside])
        return np.where(np.isnan(found), -np.inf, found)

    def excess(self, x: Floats, other: Floats) -> Floats:
        """The log density plus `other`, less what rounding could have added far out."""
        own = self.log(x)
        return np.where(np.isfinite(own + other), own + other - _ROUNDING * abs(own), -np.inf)

    @functools.cached_property
    def peak(self) -> tuple[float, float]:
        """The mode, and the log density there."""
        return summit(self.log, _ladder([0, self.lower, self.upper], self.lower, self.upper))

    def grid(self, *anchors: float) -> Floats:
        return _ladder([self.peak[0], self.lower, self.upper, *anchors], self.lower, self.upper)

    @functools.cached_property
    def _masses(self) -> tuple[Floats, Floats]:
        """Points and weights by Simpson's rule, with the density 1 at its mode."""
        from volsim.numerics.elementwise import exp_of

        ends = self.grid()
        widths, x = np.diff(ends), np.concatenate([ends[:-1], (ends[:-1] + ends[1:]) / 2, ends[1:]])
        weights = np.concatenate([widths, 4 * widths, widths]) / 6
        return x, weights * exp_of(self.log(x) - self.peak[1])

    @property
    def area(self) -> float:
        return float(self._masses[1].sum())

    def moment(self, power: int) -> float | None:
        """By quadrature. It is None if the far tails still add to it."""
        x, masses = self._masses
        terms, far = math.prod([x] * power, start=masses), np.abs(x) > 2.0 ** (_OCTAVES - 10)
        size = np.abs(terms).sum()
        if not np.abs(terms[far]).sum() <= 1e-8 * size < np.inf:
            return None
        return round(terms.sum() / self.area, 7 - math.ceil(math.log10(size / self.area))) + 0.0


density_of = functools.lru_cache(maxsize=16)(Density)
"""Equal ones share their grids."""
