"""A target density: its log, its modes by grid search, and its moments by quadrature."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from volsim.core.priors import Prior
from volsim.numerics import Floats
from volsim.numerics.elementwise import exp_of, log_of
from volsim.plugins.function import Function

FAMILIES = {
    "normal": ("mean", "sd"),
    "t": ("nu",),
    "gamma": ("shape", "rate"),
    "inverse_gamma": ("shape", "scale"),
    "exponential": ("rate",),
    "beta": ("a", "b"),
}

_OCTAVES, _STEPS = 120, 64  # a grid spans distances of 2^±120, with 64 points per doubling
_MOST_MODES, _MOST_HALVINGS = 16, 30
_ROUNDING = 1e-13


def support(form: Prior | Function) -> tuple[float, float]:
    if isinstance(form, Function) or form.family in ("normal", "t"):
        return -math.inf, math.inf
    return 0, 1 if form.family == "beta" else math.inf


def _closed_form(form: Prior, power: int) -> float | None:
    """A built-in density's first, second or third moment about zero, or None if it has none."""
    a, b, steps = form.arguments[0], form.arguments[-1], range(power)
    match form.family:
        case "normal":
            return [a, a * a + b * b, a * (a * a + 3 * b * b)][power - 1]
        case "t":
            return None if a <= power else a / (a - 2) if power == 2 else 0.0
        case "gamma":
            return math.prod((a + i) / b for i in steps)
        case "inverse_gamma":
            return None if a <= power else math.prod(b / (a - 1 - i) for i in steps)
        case "beta":
            return math.prod((a + i) / (a + b + i) for i in steps)
    return math.prod((1 + i) / a for i in steps)


def _ladder(anchors: list[float], lower: float, upper: float) -> Floats:
    """A grid spaced geometrically around each anchor, strictly inside the bounds."""
    mantissas, powers = 1 + np.arange(_STEPS) / _STEPS, np.arange(-_OCTAVES, _OCTAVES)
    steps = np.ldexp(mantissas, powers[:, None]).ravel()
    x = np.unique(np.add.outer([a for a in anchors if math.isfinite(a)], [*-steps, 0, *steps]))
    return x[(lower < x) & (x < upper)]


def summit(function: Callable[[Floats], Floats], grid: Floats) -> tuple[float, float]:
    """The maximiser of a function and its maximum, by refining around the best grid point."""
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

    def __reduce__(self) -> tuple[object, ...]:
        """A worker gets it without its grids, which take a megabyte."""
        return density_of, (self.form, self.lower, self.upper)

    def _built_in(self, form: Prior, x: Floats) -> Floats:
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
        """The log density up to a constant: −∞ out of bounds, and where the function is NaN."""
        inside = (self.lower < x) & (x < self.upper)
        with np.errstate(all="ignore"):
            if isinstance(self.form, Prior):
                return np.where(inside, self._built_in(self.form, x), -np.inf)
            found = np.full(x.shape, -np.inf)
            found[inside] = own = self.form.loaded()(x[inside])
        if np.ndim(own) != 1:
            raise ValueError("it must return a value for each point")
        return np.where(np.isnan(found), -np.inf, found)

    def excess(self, x: Floats, other: Floats) -> Floats:
        """The log density plus `other`, less a margin for rounding error far out in the tails."""
        own = self.log(x)
        return np.where(np.isfinite(own + other), own + other - _ROUNDING * abs(own), -np.inf)

    @functools.cached_property
    def peak(self) -> tuple[float, float]:
        """The mode, and the log density there."""
        return summit(self.log, _ladder([0, self.lower, self.upper], self.lower, self.upper))

    @functools.cached_property
    def _modes(self) -> list[float]:
        """The highest mode, and local ones that a grid around it could be too coarse for."""
        x = _ladder([self.peak[0], 0, self.lower, self.upper], self.lower, self.upper)
        x = x[np.diff(x, prepend=-np.inf) > 1e-9 * np.abs(x)]
        heights = self.log(x)
        left, middle, right = heights[:-2], heights[1:-1], heights[2:]
        higher = np.maximum(left, right)
        (tops,) = np.nonzero((middle >= higher) & (middle > np.minimum(left, right) + 1e-3))
        tops = tops[np.argsort(-middle[tops], kind="stable")[:_MOST_MODES]]
        return [self.peak[0], *(summit(self.log, x[i : i + 3])[0] for i in tops)]

    def grid(self, *anchors: float) -> Floats:
        return _ladder([*self._modes, self.lower, self.upper, *anchors], self.lower, self.upper)

    @functools.cached_property
    def _masses(self) -> tuple[Floats, Floats]:
        """Quadrature points and weights by adaptive Simpson's rule, with density 1 at the mode.

        Steps are halved where the error estimate is large, as it is at a jump.
        """
        ends = self.grid()
        for _ in range(_MOST_HALVINGS):
            x = np.array([ends[:-1], (ends[:-1] + ends[1:]) / 2, ends[1:]])
            heights = exp_of(self.log(x) - self.peak[1])
            masses = np.diff(ends) * np.array([[1], [4], [1]]) / 6 * heights
            rough = np.abs(2 * (masses[0] + masses[2]) - masses[1]) > 1e-7 * masses.sum()
            if len(finer := np.union1d(ends, x[1, rough])) == len(ends):
                break
            ends = finer
        return x.T.ravel(), masses.T.ravel()

    @property
    def area(self) -> float:
        return float(self._masses[1].sum())

    @property
    def median(self) -> float:
        x, masses = self._masses
        return float(x[masses.cumsum().searchsorted(self.area / 2)])

    def has_moment(self, power: int) -> bool:
        """Whether the moment is finite, judged by whether the far tails still add to it."""
        x, masses = self._masses
        terms = math.prod([np.abs(x)] * power, start=masses)
        return bool(terms[np.abs(x) > 2.0 ** (_OCTAVES - 10)].sum() <= 1e-8 * terms.sum() < np.inf)

    def moment(self, power: int) -> float | None:
        """A moment about zero. None if it is infinite, or a pole hides mass from the quadrature."""
        if isinstance(self.form, Prior) and (self.lower, self.upper) == support(self.form):
            return _closed_form(self.form, power)
        (x, masses), area = self._masses, self.area
        hidden = max(masses[:3].sum(), masses[-3:].sum()) > 1e-9 * area
        if hidden or not self.has_moment(power):
            return None
        terms = math.prod([x] * power, start=masses) / area
        return round(terms.sum(), 7 - math.ceil(math.log10(np.abs(terms).sum() + 1e-300))) + 0.0


@functools.lru_cache(maxsize=16)
def density_of(form: Prior | Function, lower: float, upper: float) -> Density:
    """A cached constructor of `Density`, so that equal densities share their grids."""
    return Density(form, lower, upper)
