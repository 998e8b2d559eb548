"""Maximising a GARCH likelihood, whatever its variance equation.

One local search starts from the best of a few typical points. More starts are tried only where a
second local maximum is likely.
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
from volsim.models.garch.tuning import Start, Tuning, tuning_of
from volsim.numerics import Bools, Floats
from volsim.numerics.recursions.objective import Maximum
from volsim.numerics.recursions.terms import Number

_SHORT = 600  # dates, up to which an asymmetric model's likelihood often has several peaks
_OUTLIER = 25  # a kurtosis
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


@functools.lru_cache(maxsize=32)
def _starts(likelihood: Likelihood) -> list[Floats]:
    """The candidates for the first start, the restarts that look for other local maxima, those of
    the restarts that have other shapes, and further ones for a series with an outlier."""
    tuning = _tuning(likelihood)
    first, others = tuning.starts()
    others += [first[len(first) // 3] | each for each in mean_starts(likelihood.spec.mean)]
    shapes = [first[0] | each for each in tuning.other_shapes]
    distinct = np.unique(likelihood.space.points(tuning.for_an_outlier()), axis=0)
    return [*map(likelihood.space.points, (first, others + shapes, shapes)), distinct]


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
    if spec.mean.in_mean:  # the constant may have been making up for that term
        calm[:, : len(spec.coefficients)] = 0
    places, values = _constant_variance(likelihood)
    calm[:, places] = values
    return found.value - likelihood.objective.values(sample.inputs(calm), sample.rows)


def _may_have_other_peaks(likelihood: Likelihood, sample: Sample, found: Maximum) -> Bools:
    """Whether other maxima are likely: at a high order, with outliers, or if `is_sound` fails."""
    if _tuning(likelihood).always_restarts or mean_starts(likelihood.spec.mean):
        return np.ones(len(sample.lengths), bool)
    return (sample.kurtosis > 15) | ~peaks.is_sound(likelihood, sample, found)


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
    in EGARCH near the edge of invertibility. The thresholds come from fitting every model to 10,000
    windows of real returns.
    """
    likelihood, sample, found = optimum
    tuning, names = _tuning(likelihood), likelihood.space.names
    kurtosis, probes = sample.kurtosis, _arch_probes(likelihood)
    always, near_the_edge = tuning.suspect(names, found.point)
    always = _may_have_other_peaks(likelihood, sample, found) | (
        likelihood.spec.mean.in_mean or always
    )
    if not tuning.has_few_peaks:
        always |= sample.lengths <= _SHORT
    points = np.where(np.isnan(probes), found.point[:, None], probes)
    leads = found.value[:, None] - likelihood.at(points, sample)
    leads[np.isnan(leads)] = 0
    gain, is_misspecified = leads[:, 0], (tuning.equation.dist == NORMAL) & (kurtosis > 4.5)
    near_arch = always | (leads.min(axis=1) < 4)
    if "omega" in names:  # at its bound, a simpler variance that only drifts may do better
        near_the_edge = near_the_edge | (found.point <= likelihood.box[0])[:, names.index("omega")]
    little = gain < np.where(is_misspecified, 35, tuning.clear_gain)
    return Suspects(always | (gain < 4), near_arch, near_arch | little | near_the_edge)


def _if_clear(found: Maximum, gain: Floats, box: Floats) -> Maximum:
    """Keep `converged` only for clear interior maxima, near which a restart may stop early.

    Searches pass close by a low peak, or one on a bound, on their way to higher ones.
    """
    inside = ((box[0] < found.point) & (found.point < box[1])).all(axis=1)
    return found._replace(converged=found.converged & inside & (gain > 3))


def search(likelihood: Likelihood, sample: Sample) -> Maximum:
    """Maximise the likelihood, with restarts where other peaks are likely or ARCH is weak."""
    (first, others, shapes, wild), smooth = _starts(likelihood), peaks.smoothed(likelihood, sample)
    cases = first[:, None].repeat(len(sample.lengths), axis=1)
    values = likelihood.objective.values(smooth.inputs(cases), sample.rows)
    found = likelihood.maximise(first[values.argmax(axis=0)], smooth)
    gain = _gain(likelihood, smooth, found)
    kurtosis = sample.kurtosis
    suspect = _may_have_other_peaks(likelihood, sample, found) | ~(gain > 12)
    optimum = Optimum(likelihood, sample, found)

    def from_each(restarts: Floats, _: Optimum, rows: RowNumbers) -> Maximum:
        known = _if_clear(found, gain, likelihood.box).take(rows)
        return likelihood.maximise_from_each(restarts, smooth.take(rows), known)

    def off_the_bounds(moves: Floats, own: Optimum, rows: RowNumbers) -> Maximum:
        inside = np.clip(own.found.point + moves[rows], *likelihood.box)
        return likelihood.maximise(inside, smooth.take(rows))

    has_outlier = kurtosis > _OUTLIER
    tiers = (others, suspect), (shapes, ~suspect & (kurtosis > 4)), (wild, has_outlier)
    for restarts, doubtful in (tier for tier in tiers if len(tier[0])):
        optimum.restart(doubtful, functools.partial(from_each, restarts))
    is_rough = has_outlier | _tuning(likelihood).has_many_peaks
    for nudge in (
        _NUDGES if np.count_nonzero(is_rough) else ()
    ):  # beside a bound there may be a higher peak
        sides = (found.point <= likelihood.box[0]) * 1.0 - (found.point >= likelihood.box[1])
        doubtful = is_rough & sides.any(axis=1)
        optimum.restart(doubtful, functools.partial(off_the_bounds, nudge * sides))
    return peaks.sharpen(likelihood, sample, found)


def finish(optimum: Optimum) -> None:
    """Search among the cusps of those likelihoods that have any at their estimates."""
    (likelihood, sample, found), name = optimum, _tuning(optimum.likelihood).power_of_errors
    if name in likelihood.spec.held:
        place = likelihood.spec.held.index(name) - len(likelihood.spec.held)
        among_cusps(optimum, lambda: sample.constants[:, place])
    elif name:
        among_cusps(optimum, lambda: found.point[:, likelihood.space.names.index(name)])
