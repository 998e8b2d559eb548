"""Maximising a GARCH likelihood, whatever its variance equation.

One local search starts from the best of a few typical points. More starts are tried only where a
second local maximum is likely, which `doubt` decides.
"""

import functools
from typing import NamedTuple

import numpy as np

from volsim.core.observation_driven import peaks
from volsim.core.observation_driven.likelihood import Likelihood
from volsim.core.observation_driven.peaks import Optimum, RowNumbers, among_cusps
from volsim.core.observation_driven.sample import Sample
from volsim.core.parameters import Space
from volsim.models.garch import doubt
from volsim.models.garch.doubt import mean_starts, tuning_for
from volsim.models.garch.equations.base import VarianceEquation
from volsim.numerics import Bools, Floats
from volsim.numerics.recursions.objective import Maximum
from volsim.numerics.recursions.terms import Number

_NUDGES = (0.3, 0.03)


def coordinates(equation: VarianceEquation, space: Space) -> dict[str, Number]:
    return equation.coordinates(space)


class _Starts(NamedTuple):
    first: Floats  # the candidates for the first start
    others: Floats  # the restarts that look for other local maxima
    shapes: Floats  # those that have other shapes
    slow_and_quick: Floats
    wild: Floats  # for a series with an outlier


@functools.lru_cache(maxsize=32)
def _starts(likelihood: Likelihood) -> _Starts:
    tuning, points = tuning_for(likelihood), likelihood.space.points
    first, others = tuning.starts()
    others += [first[len(first) // 3] | each for each in mean_starts(likelihood.spec.mean)]
    shapes = [first[0] | each for each in tuning.other_shapes]
    tiers = map(points, (first, others + shapes, shapes, tuning.slow_and_quick()))
    return _Starts._make([*tiers, np.unique(points(tuning.for_an_outlier()), axis=0)])


def _if_clear(found: Maximum, has_gain: Bools, box: Floats) -> Maximum:
    """Keep `converged` only for clear interior maxima, near which a restart may stop early.

    Searches pass close by a low peak, or one on a bound, on their way to higher ones.
    """
    inside = ((box[0] < found.point) & (found.point < box[1])).all(axis=1)
    return found._replace(converged=found.converged & inside & has_gain)


def _restart_where_doubtful(optimum: Optimum, smooth: Sample) -> Bools:
    """Improve the first maxima in place. Returns a mask of those in doubt for an outlier."""
    (likelihood, _, found), starts = optimum, _starts(optimum.likelihood)
    wanted = doubt.restarts(optimum, smooth)
    tiers = [
        (starts.wild, wanted.outlier),  # these searches are the longest, so they begin first
        (starts.slow_and_quick, wanted.slow_and_quick),
        (starts.shapes, wanted.shapes),
        (starts.others, wanted.others),
    ]
    each = ((points, mask.nonzero()[0]) for points, mask in tiers if len(points))
    if queue := [(points, rows) for points, rows in each if len(rows)]:
        known = _if_clear(found, wanted.has_gain, likelihood.box)
        ends = likelihood.maximise_in_one_queue(queue, smooth, known)
        for (_, rows), own in reversed(list(zip(queue, ends, strict=True))):
            optimum.keep_best(rows, own)
    return wanted.outlier


def search(likelihood: Likelihood, sample: Sample) -> Maximum:
    """Maximise the likelihood, with restarts where other peaks are likely or ARCH is weak."""
    first, smooth = _starts(likelihood).first, peaks.smoothed(likelihood, sample)
    cases = first[:, None].repeat(len(sample.lengths), axis=1)
    values = likelihood.objective.values(smooth.inputs(cases), sample.rows)
    found = likelihood.maximise(first[values.argmax(axis=0)], smooth)
    optimum = Optimum(likelihood, sample, found)

    def off_the_bounds(moves: Floats, own: Optimum, rows: RowNumbers) -> Maximum:
        inside = np.clip(own.found.point + moves[rows], *likelihood.box)
        return likelihood.maximise(inside, smooth.take(rows))

    # Beside a bound there may be a higher peak.
    is_rough = _restart_where_doubtful(optimum, smooth) | tuning_for(likelihood).has_many_peaks
    for nudge in _NUDGES if np.count_nonzero(is_rough) else ():
        sides = (found.point <= likelihood.box[0]) * 1.0 - (found.point >= likelihood.box[1])
        doubtful = is_rough & sides.any(axis=1)
        optimum.restart(doubtful, functools.partial(off_the_bounds, nudge * sides))
    return peaks.sharpen(likelihood, sample, found)


def _among_cusps(optimum: Optimum) -> Maximum:
    if tuning_for(optimum.likelihood).power_of_errors:
        among_cusps(optimum, lambda: doubt.powers(optimum))
    return optimum.found


def finish(optimum: Optimum) -> None:
    """Search among any cusps, and try the slow and the quick start on a likelihood with kinks.

    Those come last here, since the higher of two smoothed peaks need not end as the higher.
    """
    likelihood, starts = optimum.likelihood, _starts(optimum.likelihood).slow_and_quick
    _among_cusps(optimum)
    if not (likelihood.spec.dynamics.has_kinks and len(starts)):
        return

    def to_the_end(own: Optimum, _: RowNumbers) -> Maximum:
        ends = likelihood.maximise_from_each(starts, peaks.smoothed(likelihood, own.sample))
        end = peaks.sharpen(likelihood, own.sample, peaks.best(likelihood, own.sample, ends))
        return _among_cusps(own._replace(found=end))

    optimum.restart(doubt.may_be_slow_or_quick(optimum), to_the_end)
