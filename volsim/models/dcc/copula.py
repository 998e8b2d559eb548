"""A normal or t copula, which joins margins that each have errors of their own (Patton 2006).

The error z of a margin with the distribution F becomes x = G⁻¹(F(z)), where G is the normal or the
t of unit variance. The correlations are those of x, and with their density f the copula has

    log c = log f(x) − Σᵢ log g(xᵢ)

Each map is linear between the quantiles at normal scores from −6 to 6, in steps of 1/32, and goes
straight on beyond them. That is right to about four digits.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from volsim.core.distributions.base import NORMAL, Distribution, Shapes
from volsim.core.distributions.student_t import STUDENT_T
from volsim.models.dcc.second_step import NU, Estimated, SecondStep
from volsim.numerics import Floats, Integers
from volsim.numerics.dense import total
from volsim.numerics.elementwise import log_gamma_of, log_of, normal_below
from volsim.numerics.portable import LOG_2PI, LOG_PI

_SCORES = np.arange(-192, 193) / 32
_FIRST, _STEP = 0.1, 0.004  # in 1/ν: where a search starts, and the step of its differences
_ROUNDS = 3


@functools.lru_cache(maxsize=4096)
def _quantiles(dist: Distribution, shapes: tuple[float, ...]) -> Floats:
    """They are rounded to single precision, since SciPy's last bits vary by processor."""
    if dist == NORMAL:
        return _SCORES
    points, _ = dist.tail(dict(zip(dist.names, shapes, strict=True)), normal_below(_SCORES))
    return points.astype(np.float32).astype(np.float64)


def quantiles(dist: Distribution, shapes: Shapes) -> Floats:
    return _quantiles(dist, tuple(shapes[name] for name in dist.names))


def elliptical(nu: float) -> Floats:
    return _quantiles(NORMAL, ()) if nu == math.inf else _quantiles(STUDENT_T, (nu,))


class Places(NamedTuple):
    """Where values lie among the quantiles of their distribution."""

    below: Integers
    share: Floats  # of the way to the next

    @classmethod
    def of(cls, values: Floats, points: Floats) -> "Places":
        below = np.clip(points.searchsorted(values) - 1, 0, len(points) - 2)
        return cls(below, (values - points[below]) / np.diff(points)[below])

    def among(self, points: Floats) -> Floats:
        """The values with the same probabilities under the distribution of those quantiles."""
        return np.asarray(points[self.below] + self.share * np.diff(points)[self.below])


def mapped(values: Floats, sources: Sequence[Floats], targets: Sequence[Floats]) -> Floats:
    """Values with a last axis of series, each moved from its source's quantiles to its target's."""
    each = zip(np.moveaxis(values, -1, 0), sources, targets, strict=True)
    return np.stack([x if a is b else Places.of(x, a).among(b) for x, a, b in each], axis=-1)


def _log_density(x: Floats, nus: Floats) -> Floats:
    """log g, for x of (datasets, series, dates)."""
    if np.isinf(nus).all():
        return -0.5 * (LOG_2PI + x * x)
    nu = nus[:, None, None]
    peak = log_gamma_of((nu + 1) / 2) - log_gamma_of(nu / 2) - 0.5 * (LOG_PI + log_of(nu - 2))
    return np.asarray(peak - (nu + 1) / 2 * log_of(1 + x * x / (nu - 2)))


class CopulaFit(NamedTuple):
    step: SecondStep  # on x at the estimate of ν
    optimum: Estimated  # with the log likelihood of the copula alone
    variances: Floats


class CopulaStep:
    """The second step. Since x depends on ν, that is found in turn with the other parameters.

    Every dataset takes the same number of turns, so that its estimates do not depend on the others.
    The standard errors take the margins as known.
    """

    def __init__(
        self, z: Floats, points: Floats, step_on: Callable[[Floats, Floats], SecondStep]
    ) -> None:
        """z is (datasets, series, dates), and `points` has the quantiles of each of those series.

        `step_on` makes the second step for some x, with ν held at a value for each dataset.
        """
        each = (zip(*map(Places.of, *own), strict=True) for own in zip(z, points, strict=True))
        self._places, self._step_on = [Places(*map(np.array, own)) for own in each], step_on

    def _at(self, nus: Floats) -> tuple[SecondStep, Floats]:
        """The step on x, and at each date the sum of log g over all the blocks."""
        x = np.array([own.among(elliptical(nu)) for own, nu in zip(self._places, nus, strict=True)])
        step = self._step_on(x, nus)
        return step, total((step.blocks_of_each[:, None] * _log_density(x, nus)).mT)

    def _around(self, reciprocal: Floats, values: Floats) -> tuple[Floats, Floats, Floats]:
        """The slope of the log likelihood in 1/ν, minus its curvature, and the scores by date."""
        fewest, most = STUDENT_T.parameters[0].bounds
        centre = np.clip(reciprocal, 1 / most + _STEP, 1 / fewest - _STEP)
        steps, alone = zip(*(self._at(1 / (centre + i * _STEP)) for i in (-1, 0, 1)), strict=True)
        low, middle, high = (x.loglik(values) - total(y) for x, y in zip(steps, alone, strict=True))
        curvature = (2 * middle - low - high) / (_STEP * _STEP)
        slope = (high - low) / (2 * _STEP) - curvature * (reciprocal - centre)
        in_nu, in_x = steps[1].slopes_by_date(values)
        moves = total((in_x * (steps[2].z - steps[0].z)).mT) - (alone[2] - alone[0])
        return slope, curvature, moves / (2 * _STEP) - in_nu / np.square(centre)[:, None]

    def fit(self, nu: float | None) -> CopulaFit:
        """`nu` is its value if it is held, which is infinite for the normal copula."""
        (fewest, most), count = STUDENT_T.parameters[0].bounds, len(self._places)
        reciprocal, spread = np.full(count, _FIRST), np.zeros(count)
        for _ in range(0 if nu else _ROUNDS):
            values = self._at(1 / reciprocal)[0].maximise().values
            for _ in range(2):
                slope, curvature, scores = self._around(reciprocal, values)
                move = np.nan_to_num(np.where(curvature > 0, slope / curvature, np.sign(slope)))
                reciprocal = np.clip(reciprocal + np.clip(move, -0.1, 0.1), 1 / most, 1 / fewest)
                spread = total(np.square(scores - total(scores)[:, None] / scores.shape[1]))
                spread = np.where(curvature > 0, spread / np.square(curvature), np.nan)
        nus = np.full(count, nu) if nu else 1 / reciprocal
        step, alone = self._at(nus)
        optimum = step.maximise()
        variances = step.variances(optimum, [])
        if not nu:
            variances[:, NU] = spread * np.square(np.square(nus))
            optimum.is_held[:, NU] = (reciprocal == 1 / most) | (reciprocal == 1 / fewest)
        return CopulaFit(step, optimum._replace(loglik=optimum.loglik - total(alone)), variances)
