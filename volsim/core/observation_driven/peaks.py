"""Restarting doubtful searches, choosing the best maximum, and searching a likelihood with kinks.

The kink of |v| is smoothed over a width that shrinks in stages, each started from the last optimum.
Candidates are always compared on the exact likelihood.

In APARCH, |u| can have a power below 1. There is then a cusp wherever a residual is zero, and one
that points up is a local maximum. Smoothing finds the right neighbourhood. The search then tries
the mean's constant at the nearest cusps, and climbs in the other parameters from the highest few.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from volsim.core.observation_driven.likelihood import Likelihood
from volsim.core.observation_driven.sample import KINK_WIDTH, Sample
from volsim.numerics import Bools, Floats, Integers
from volsim.numerics.recursions.objective import Maximum

RowNumbers = Integers
FIRST_SMOOTHING = 0.02  # the width over which a search first smooths the kink of |v|

_TIE = 1e-7  # in log likelihood
_OVERFIT = 30.0  # more than a non-invertible EGARCH gains on white noise, which is up to about 22
_STAGES = ((1.0, 8, 2), (0.6, 48, 4), (0.3, 96, 4))
"""Powers below which to search, each with the numbers of cusps to try and to climb from. The lower
the power, the taller the cusps."""


def highest(found: Maximum, rank: Any = None, tie: float = _TIE) -> Maximum:
    """Each dataset's highest maximum among the searches of best `rank`. Near ties go to the first.

    By default the searches that converged rank above the rest.
    """
    rank = found.converged if rank is None else rank
    merit = np.where(rank == rank.max(axis=1, keepdims=True), found.value, -np.inf)
    best = (merit >= merit.max(axis=1, keepdims=True) - tie).argmax(axis=1)
    return Maximum(*(each[np.arange(len(best)), best] for each in found))


def is_sound(likelihood: Likelihood, sample: Sample, found: Maximum) -> Bools:
    """Whether each dataset's search converged to an invertible, non-degenerate maximum."""
    points, dynamics = found.point[:, None], likelihood.spec.dynamics
    if dynamics.is_always_invertible and not likelihood.may_have_spikes(sample):
        return found.converged
    sound = likelihood.is_invertible(points, sample) & ~likelihood.is_spike(points, sample)
    return found.converged & sound[:, 0]


def best(
    likelihood: Likelihood, sample: Sample, found: Maximum, floor: Floats | None = None
) -> Maximum:
    """Choose each dataset's best of (datasets, searches), by the exact log likelihood.

    Points that reach the `floor` are preferred, and then maxima that pass `is_sound`. A
    non-invertible point is taken only if it beats those by more than overfitting can explain. The
    likelihood is erratic there, so it does not matter whether that search converged.
    """
    dynamics, tie = likelihood.spec.dynamics, _TIE
    if dynamics.has_kinks:  # searches that end on one smoothed peak differ more on the exact one
        found, tie = found._replace(value=likelihood.at(found.point, sample)), 1e-5
    tests = (likelihood.is_spike, likelihood.is_invertible)
    spike, invertible = (f(found.point, sample) for f in tests)
    finished = found.converged | (not dynamics.is_always_invertible)
    sound = found.converged & invertible & ~spike
    if not dynamics.is_always_invertible:
        not_invertible = np.where(spike, -np.inf, found.value).max(axis=1, keepdims=True)
        sound &= found.value > not_invertible - _OVERFIT
    rank = 4 * sound + 2 * finished + (~spike & dynamics.is_always_invertible)
    if floor is not None:
        rank += 8 * (found.value >= floor[:, None] - tie)
    return highest(found, np.where(np.isfinite(found.value), rank, -1), tie)


def smoothed(likelihood: Likelihood, sample: Sample) -> Sample:
    """The sample with its smoothing width set for the first stage of a search."""
    has_kinks = likelihood.spec.dynamics.has_kinks
    return sample.with_constant(KINK_WIDTH, FIRST_SMOOTHING) if has_kinks else sample


def sharpen(likelihood: Likelihood, sample: Sample, found: Maximum) -> Maximum:
    """Refine the optimum of the smoothed likelihood towards that of the exact one.

    A search that failed to converge where the filter is not invertible has no optimum to refine.
    """
    if not likelihood.spec.dynamics.has_kinks:
        return found
    is_lost = ~found.converged & ~likelihood.is_invertible(found.point[:, None], sample)[:, 0]
    rows, stages = np.flatnonzero(~is_lost), [found]
    for smoothing in (2e-3, 1e-4) if len(rows) else ():
        own = sample if len(rows) == len(is_lost) else sample.take(rows)
        more = likelihood.maximise(stages[0].point[rows], own.with_constant(KINK_WIDTH, smoothing))
        stages.insert(0, stages[0].take(np.arange(len(is_lost))))
        stages[0].put(rows, more._replace(converged=found.converged[rows]))
    return best(likelihood, sample, Maximum.side_by_side(*stages))


class Optimum(NamedTuple):
    """The best maximum so far of each dataset of a sample."""

    likelihood: Likelihood
    sample: Sample
    found: Maximum

    def take(self, rows: RowNumbers) -> "Optimum":
        return Optimum(self.likelihood, self.sample.take(rows), self.found.take(rows))

    def redo(self, doubtful: Any, search: Callable[["Optimum", RowNumbers], Maximum]) -> None:
        """Replace the doubtful maxima, in place. `search` gets their part of this, and its rows."""
        if len(rows := doubtful.nonzero()[0]):
            self.found.put(rows, search(self.take(rows), rows))

    def restart(self, doubtful: Any, search: Callable[["Optimum", RowNumbers], Maximum]) -> None:
        """Like `redo`, but `keep_best`."""
        if len(rows := doubtful.nonzero()[0]):
            self.keep_best(rows, search(self.take(rows), rows))

    def keep_best(self, rows: RowNumbers, ends: Maximum) -> None:
        """Put in those rows the `best` of each maximum and the ends of its new searches."""
        every = Maximum.side_by_side(self.found.take(rows), ends)
        self.found.put(rows, best(self.likelihood, self.sample.take(rows), every))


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
