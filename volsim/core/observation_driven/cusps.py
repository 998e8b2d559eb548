"""Maximising a likelihood in which |u| has a power below 1, as it can in APARCH.

There is then a cusp wherever a residual is zero, and one that points up is a local maximum.
Smoothing finds the right neighbourhood. This search then tries the mean's constant at the nearest
cusps, and climbs in the other parameters from the highest few.
"""

import functools
from collections.abc import Callable

import numpy as np

from volsim.core.observation_driven.peaks import Optimum, RowNumbers
from volsim.core.observation_driven.sample import Sample
from volsim.numerics import Floats
from volsim.numerics.recursions.objective import Maximum

_STAGES = ((1.0, 8, 2), (0.6, 48, 4), (0.3, 96, 4))
"""Powers below which to search, each with the numbers of cusps to try and to climb from. The lower
the power, the taller the cusps."""


def _nearest_cusps(sample: Sample, points: Floats, k: int, count: int) -> Floats:
    """Values of the constant that make a residual zero, as (datasets, count)."""
    residuals = sample.data[..., k - 1].copy()
    for i in range(1, k):
        residuals -= points[:, i, None] * sample.data[..., i - 1]
    is_seen = np.arange(residuals.shape[1]) < sample.lengths[:, None]
    distances = np.where(is_seen, abs(residuals - points[:, :1]), np.inf)
    ranks = np.minimum(np.arange(count), sample.lengths[:, None] - 1)
    dates = np.take_along_axis(distances.argsort(axis=1, kind="stable"), ranks, 1)
    return np.take_along_axis(residuals, dates, 1)


def among_cusps(optimum: Optimum, powers: Callable[[], Floats | float]) -> None:
    """Improve the optimum in place. `powers` gives each dataset's power of |u| at its estimates."""
    likelihood, k = optimum.likelihood, len(optimum.likelihood.spec.coefficients)

    def climb(count: int, climbed: int, own: Optimum, _: RowNumbers) -> Maximum:
        with_the_mean_held = likelihood.box.copy()
        with_the_mean_held[..., :k] = np.nan
        cases = np.repeat(own.found.point[None], count, axis=0)
        cases[..., 0] = _nearest_cusps(own.sample, own.found.point, k, count).T
        chosen = (-likelihood.at(cases.swapaxes(0, 1), own.sample).T).argsort(0, "stable")[:climbed]
        starts = np.take_along_axis(cases, chosen[..., None], 0)
        return likelihood.maximise_from_each(starts, own.sample, box=with_the_mean_held)

    for below, count, climbed in _STAGES if likelihood.spec.has_constant else ():
        if np.any(has_cusps := powers() < below) and likelihood.space.is_free[0]:
            doubtful = has_cusps & np.isfinite(optimum.found.value)
            optimum.restart(doubtful, functools.partial(climb, count, climbed))
