"""Maximising a GARCH likelihood, whatever its variance equation.

One local search starts from the best of a few typical points. More starts are tried only where a
second local maximum is likely. That depends on the *gain*, the log likelihood over that of a
constant variance, and on the largest squared standardised error, which is what one date can weigh
against it. The thresholds come from fitting every model to thousands of windows of real returns.
"""

import functools
from typing import NamedTuple

import numpy as np

from volsim.core.distributions.base import NORMAL
from volsim.core.observation_driven import peaks
from volsim.core.observation_driven.likelihood import Likelihood
from volsim.core.observation_driven.mean import Mean
from volsim.core.observation_driven.peaks import Optimum, RowNumbers, among_cusps
from volsim.core.observation_driven.sample import Sample
from volsim.core.parameters import Space
from volsim.models.garch.equations.base import VarianceEquation
from volsim.models.garch.equations.powers import GarchEquation
from volsim.models.garch.tuning import Start, Tuning, tuning_of
from volsim.numerics import Bools, Floats
from volsim.numerics.dense import total
from volsim.numerics.portable import LOG_2PI
from volsim.numerics.recursions.objective import Maximum
from volsim.numerics.recursions.terms import Number

_SHORT = 600  # dates, up to which an asymmetric model's likelihood often has several peaks
_SHORT_WITH_CUSPS, _TALL_CUSPS = 1500, 0.6  # dates, and a power of |u|
_FAT, _VERY_FAT, _OUTLIER = 5, 15, 25  # kurtoses
_LARGE_GAIN, _LARGE_LEAD = 80, 40  # over a constant variance, and over a model without β
_OUTWEIGHS, _FAR_OUTWEIGHS = 2.5, 7  # the gain, over the largest squared standardised error
_FEW_TIES, _MANY_TIES = 0.05, 0.1  # shares of the dates
_USUAL = GarchEquation(NORMAL, 1, 1)
_NUDGES = (0.3, 0.03)


def coordinates(equation: VarianceEquation, space: Space) -> dict[str, Number]:
    return equation.coordinates(space)


@functools.lru_cache(maxsize=64)
def _tuning(likelihood: Likelihood) -> Tuning:
    return tuning_of(likelihood.spec.dynamics)


def mean_starts(mean: Mean) -> list[Start]:
    """Restarts for an ARMA mean, whose likelihood often peaks where two roots nearly cancel."""
    if not (mean.ar_lags and mean.ma_lags):
        return []
    return [{"ar_1": -0.85 * sign, "ma_1": 0.9 * sign} for sign in (1, -1)]


class _Starts(NamedTuple):
    first: Floats  # the candidates for the first start
    others: Floats  # the restarts that look for other local maxima
    shapes: Floats  # those that have other shapes
    slow_and_quick: Floats
    wild: Floats  # for a series with an outlier


@functools.lru_cache(maxsize=32)
def _starts(likelihood: Likelihood) -> _Starts:
    tuning, points = _tuning(likelihood), likelihood.space.points
    first, others = tuning.starts()
    others += [first[len(first) // 3] | each for each in mean_starts(likelihood.spec.mean)]
    shapes = [first[0] | each for each in tuning.other_shapes]
    tiers = map(points, (first, others + shapes, shapes, tuning.slow_and_quick()))
    return _Starts._make([*tiers, np.unique(points(tuning.for_an_outlier()), axis=0)])


@functools.lru_cache(maxsize=32)
def _constant_variance(likelihood: Likelihood) -> tuple[list[int], list[float]]:
    """The coordinates that a constant variance sets, and their values."""
    spec = likelihood.spec
    dropped = dict.fromkeys([*spec.exogenous, *["in_mean"] * spec.mean.in_mean], 0.0)
    point = _tuning(likelihood).start(0.0, 0.0, 0.0) | dropped
    return list(map(likelihood.space.names.index, point)), list(point.values())


def _gain(likelihood: Likelihood, sample: Sample, found: Maximum) -> Floats:
    """How much higher each log likelihood is than that of a constant variance."""
    spec, calm = likelihood.spec, found.point.copy()
    if spec.dynamics == _USUAL and not (spec.held or spec.mean.nonlinear):  # it has a closed form
        squares = 1 + total(np.square(calm[:, : len(spec.coefficients)]))
        return np.asarray(found.value + 0.5 * (LOG_2PI + squares) * sample.lengths)
    if spec.mean.in_mean:  # the constant may have been making up for that term
        calm[:, : len(spec.coefficients)] = 0
    places, values = _constant_variance(likelihood)
    calm[:, places] = values
    return found.value - likelihood.objective.values(sample.inputs(calm), sample.rows)


def _always_restarts(likelihood: Likelihood) -> bool:
    return _tuning(likelihood).always_restarts or bool(mean_starts(likelihood.spec.mean))


def _powers(optimum: Optimum) -> Floats:
    """The power of |u| at each maximum, in an equation that has a `power_of_errors`."""
    (likelihood, sample, found), name = optimum, _tuning(optimum.likelihood).power_of_errors
    if name in (held := likelihood.spec.held):
        return sample.constants[:, held.index(name) - len(held)]
    return found.point[:, likelihood.space.names.index(name)]


def _is_inside(optimum: Optimum) -> Bools:
    """Whether the series is long, and nothing but an α or a γ is on a bound."""
    likelihood, sample, found = optimum
    is_news = [name.startswith(("alpha", "gamma")) for name in likelihood.space.names]
    inside = (likelihood.box[0] < found.point) & (found.point < likelihood.box[1])
    is_inside = (inside | is_news | ~likelihood.space.is_free).all(axis=1)
    return np.asarray(is_inside & (sample.lengths > _SHORT))


def _is_high(optimum: Optimum, gain: Floats) -> Bools:
    """Whether such a maximum also has a large gain, on a series with few ties."""
    likelihood, sample, _ = optimum
    is_high = _is_inside(optimum) & (gain > _LARGE_GAIN) & (sample.tied < _FEW_TIES)
    if _tuning(likelihood).power_of_errors:  # any other start may end on a higher cusp
        is_high &= (sample.lengths > _SHORT_WITH_CUSPS) & (_powers(optimum) > _TALL_CUSPS)
    return is_high


class Suspects(NamedTuple):
    """Masks of datasets where a nested model might fit better. Each includes those before it."""

    flat: Bools  # the variance hardly moves, so that any small change can matter
    near_arch: Bools  # a model without β does nearly as well
    unclear: Bools


@functools.lru_cache(maxsize=32)
def _arch_probes(likelihood: Likelihood) -> Floats:
    """Points for a constant variance and a few ARCH models. The other coordinates are NaN."""
    starts = [_tuning(likelihood).start(alpha, 0.0, 0.0) for alpha in (0.0, 0.1, 0.25, 0.5)]
    points = [[start.get(name, np.nan) for name in likelihood.space.names] for start in starts]
    return np.array(points)


def suspects(optimum: Optimum) -> Suspects:
    """Flag the datasets on which a nested model might beat the optimum that was found.

    That happens only if the optimum explains little, or under normal errors for fat-tailed data, or
    in EGARCH near the edge of invertibility. It has not been seen to happen to a high peak that is
    also far above the models without β, whatever the tails.
    """
    likelihood, sample, found = optimum
    tuning, names = _tuning(likelihood), likelihood.space.names
    kurtosis, probes = sample.kurtosis, _arch_probes(likelihood)
    flagged, near_the_edge = tuning.suspect(names, found.point)
    is_rough = likelihood.spec.mean.in_mean or _always_restarts(likelihood)
    always = ~peaks.is_sound(*optimum) | (is_rough or flagged)
    if not tuning.has_few_peaks:
        always |= sample.lengths <= _SHORT
    points = np.where(np.isnan(probes), found.point[:, None], probes)
    leads = found.value[:, None] - likelihood.at(points, sample)
    leads[np.isnan(leads)] = 0
    gain, lead = leads[:, 0], leads.min(axis=1)
    if np.count_nonzero(near_the_edge):
        near_the_edge &= ~(_is_inside(optimum) & (lead > _LARGE_LEAD) & (sample.tied < _MANY_TIES))
    if "omega" in names:  # at its bound, a simpler variance that only drifts may do better
        near_the_edge = near_the_edge | (found.point <= likelihood.box[0])[:, names.index("omega")]
    is_misspecified = (tuning.equation.dist == NORMAL) & (kurtosis > 4.5)
    little = gain < np.where(is_misspecified, 35, tuning.clear_gain)
    if np.count_nonzero(is_wild := kurtosis > _VERY_FAT):
        always |= is_wild & ~(_is_high(optimum, gain) & (lead > _LARGE_LEAD))
    near_arch = always | (lead < 4)
    return Suspects(always | (gain < 4), near_arch, near_arch | little | near_the_edge)


def _if_clear(found: Maximum, gain: Floats, box: Floats) -> Maximum:
    """Keep `converged` only for clear interior maxima, near which a restart may stop early.

    Searches pass close by a low peak, or one on a bound, on their way to higher ones.
    """
    inside = ((box[0] < found.point) & (found.point < box[1])).all(axis=1)
    return found._replace(converged=found.converged & inside & (gain > 3))


def _restart_where_doubtful(optimum: Optimum, smooth: Sample) -> Bools:
    """Improve the first maxima in place. Returns a mask of those in doubt for an outlier."""
    (likelihood, sample, found), starts = optimum, _starts(optimum.likelihood)
    gain, kurtosis = _gain(likelihood, smooth, found), sample.kurtosis
    doubtful = ~peaks.is_sound(*optimum) | ~(gain > 12) | _always_restarts(likelihood)
    has_outlier = may_have_two = is_fat = kurtosis > _FAT
    if not (len(starts.shapes) or np.count_nonzero(doubtful | is_fat)):
        return has_outlier
    if np.count_nonzero(is_fat):
        weight = gain / likelihood.largest_square(found.point, smooth)
        doubtful |= (kurtosis > _VERY_FAT) & ~(_is_high(optimum, gain) & (weight > _FAR_OUTWEIGHS))
        has_outlier = doubtful & (kurtosis > _OUTLIER)
        may_have_two = is_fat & (weight < _OUTWEIGHS) & (not likelihood.spec.dynamics.has_kinks)
    tiers = [
        (starts.wild, has_outlier),  # these searches are the longest, so they begin first
        (starts.slow_and_quick, ~doubtful & may_have_two),
        (starts.shapes, ~doubtful & (kurtosis > 4)),
        (starts.others, doubtful),
    ]
    each = ((points, mask.nonzero()[0]) for points, mask in tiers if len(points))
    if queue := [(points, rows) for points, rows in each if len(rows)]:
        ends = likelihood.maximise_in_one_queue(
            queue, smooth, _if_clear(found, gain, likelihood.box)
        )
        for (_, rows), own in reversed(list(zip(queue, ends, strict=True))):
            optimum.keep_best(rows, own)
    return has_outlier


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
    is_rough = _restart_where_doubtful(optimum, smooth) | _tuning(likelihood).has_many_peaks
    for nudge in _NUDGES if np.count_nonzero(is_rough) else ():
        sides = (found.point <= likelihood.box[0]) * 1.0 - (found.point >= likelihood.box[1])
        doubtful = is_rough & sides.any(axis=1)
        optimum.restart(doubtful, functools.partial(off_the_bounds, nudge * sides))
    return peaks.sharpen(likelihood, sample, found)


def _among_cusps(optimum: Optimum) -> Maximum:
    if _tuning(optimum.likelihood).power_of_errors:
        among_cusps(optimum, lambda: _powers(optimum))
    return optimum.found


def finish(optimum: Optimum) -> None:
    """Search among any cusps, and try the slow and the quick start on a likelihood with kinks.

    Those come last here, since the higher of two smoothed peaks need not end as the higher.
    """
    (likelihood, sample, found), starts = optimum, _starts(optimum.likelihood).slow_and_quick
    _among_cusps(optimum)
    if not (likelihood.spec.dynamics.has_kinks and len(starts)):
        return

    def to_the_end(own: Optimum, _: RowNumbers) -> Maximum:
        ends = likelihood.maximise_from_each(starts, peaks.smoothed(likelihood, own.sample))
        end = peaks.sharpen(likelihood, own.sample, peaks.best(likelihood, own.sample, ends))
        return _among_cusps(own._replace(found=end))

    if np.count_nonzero(is_fat := (sample.kurtosis > _FAT) & (sample.kurtosis <= _VERY_FAT)):
        weight = _gain(likelihood, sample, found) / likelihood.largest_square(found.point, sample)
        optimum.restart(is_fat & peaks.is_sound(*optimum) & (weight < _OUTWEIGHS), to_the_end)
