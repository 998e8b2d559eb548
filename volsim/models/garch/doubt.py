"""When a GARCH likelihood may have a higher peak than the one that a search has found.

That depends on the *gain*, the log likelihood over that of a constant variance, and on the largest
squared standardised error, which is what one date can weigh against it. The thresholds come from
fitting every model to thousands of windows of real returns.
"""

import functools
from typing import NamedTuple

import numpy as np

from volsim.core.distributions.base import NORMAL
from volsim.core.observation_driven import peaks
from volsim.core.observation_driven.likelihood import Likelihood
from volsim.core.observation_driven.mean import Mean
from volsim.core.observation_driven.peaks import Optimum
from volsim.core.observation_driven.sample import Sample
from volsim.models.garch.equations.powers import GarchEquation
from volsim.models.garch.tuning import Start, Tuning, tuning_of
from volsim.numerics import Bools, Floats
from volsim.numerics.dense import total
from volsim.numerics.portable import LOG_2PI

_SHORT = 600  # dates, up to which an asymmetric model's likelihood often has several peaks
_SHORT_WITH_CUSPS, _TALL_CUSPS = 1500, 0.5  # dates, and a power of |u|
_FAT, _VERY_FAT, _OUTLIER, _EXTREME = 5, 15, 25, 50  # kurtoses
_LARGE_GAIN, _LARGE_LEAD = 60, 40  # over a constant variance, and over a model without β
_OUTWEIGHS, _FAR_OUTWEIGHS = 2.5, 7  # the gain, over the largest squared standardised error
_FEW_TIES, _MANY_TIES = 0.05, 0.1  # shares of the dates
_USUAL = GarchEquation(NORMAL, 1, 1)


@functools.lru_cache(maxsize=64)
def tuning_for(likelihood: Likelihood) -> Tuning:
    return tuning_of(likelihood.spec.dynamics)


def mean_starts(mean: Mean) -> list[Start]:
    """Restarts for an ARMA mean, whose likelihood often peaks where two roots nearly cancel."""
    if not (mean.ar_lags and mean.ma_lags):
        return []
    return [{"ar_1": -0.85 * sign, "ma_1": 0.9 * sign} for sign in (1, -1)]


@functools.lru_cache(maxsize=32)
def _constant_variance(likelihood: Likelihood) -> tuple[list[int], list[float]]:
    """The coordinates that a constant variance sets, and their values."""
    spec = likelihood.spec
    dropped = dict.fromkeys([*spec.exogenous, *["in_mean"] * spec.mean.in_mean], 0.0)
    point = tuning_for(likelihood).start(0.0, 0.0, 0.0) | dropped
    return list(map(likelihood.space.names.index, point)), list(point.values())


def _gain(optimum: Optimum) -> Floats:
    likelihood, sample, found = optimum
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
    return tuning_for(likelihood).always_restarts or bool(mean_starts(likelihood.spec.mean))


def powers(optimum: Optimum) -> Floats:
    """The power of |u| at each maximum, in an equation that has a `power_of_errors`."""
    (likelihood, sample, found), name = optimum, tuning_for(optimum.likelihood).power_of_errors
    if name in (held := likelihood.spec.held):
        return sample.constants[:, held.index(name) - len(held)]
    return found.point[:, likelihood.space.names.index(name)]


def _is_inside(optimum: Optimum) -> Bools:
    """Whether the series is long, and nothing but an α or a γ is on a bound.

    Degrees of freedom below 3 count as on theirs: the variance then says little about the scale.
    """
    likelihood, sample, found = optimum
    is_news = [name.startswith(("alpha", "gamma")) for name in likelihood.space.names]
    inside = (likelihood.box[0] < found.point) & (found.point < likelihood.box[1])
    if not likelihood.spec.dynamics.dist.has_exponential_moments:
        inside &= (found.point < 1 / 3) | [name != "1/nu" for name in likelihood.space.names]
    is_inside = (inside | is_news | ~likelihood.space.is_free).all(axis=1)
    return np.asarray(is_inside & (sample.lengths > _SHORT))


def _is_high(optimum: Optimum, gain: Floats) -> Bools:
    """Whether such a maximum also has a large gain, on a series with few ties.

    A gain means little if a few errors make most of the variance that it is measured from.
    """
    sample, tuning = optimum.sample, tuning_for(optimum.likelihood)
    is_high = _is_inside(optimum) & (gain > _LARGE_GAIN) & (sample.tied < _FEW_TIES)
    is_high &= sample.kurtosis < _EXTREME
    if tuning.power_of_errors:  # any other start may end on a higher cusp
        is_high &= (sample.lengths > _SHORT_WITH_CUSPS) & (powers(optimum) > _TALL_CUSPS)
    return is_high


class Suspects(NamedTuple):
    """Masks of datasets where a nested model might fit better. Each includes those before it."""

    flat: Bools  # the variance hardly moves, so that any small change can matter
    near_arch: Bools  # a model without β does nearly as well
    unclear: Bools


@functools.lru_cache(maxsize=32)
def _arch_probes(likelihood: Likelihood) -> Floats:
    """Points for a constant variance and a few ARCH models. The other coordinates are NaN."""
    starts = [tuning_for(likelihood).start(alpha, 0.0, 0.0) for alpha in (0.0, 0.1, 0.25, 0.5)]
    points = [[start.get(name, np.nan) for name in likelihood.space.names] for start in starts]
    return np.array(points)


def suspects(optimum: Optimum) -> Suspects:
    """Flag the datasets on which a nested model might beat the optimum that was found.

    That happens only if the optimum explains little, or under normal errors for fat-tailed data, or
    in EGARCH near the edge of invertibility. It has not been seen to happen to a high peak that is
    also far above the models without β, unless the likelihood has kinks and one date weighs heavily
    in it, as when a currency leaves its peg.
    """
    likelihood, sample, found = optimum
    tuning, names = tuning_for(likelihood), likelihood.space.names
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
        is_clear = _is_high(optimum, gain) & (lead > _LARGE_LEAD)
        if tuning.equation.has_kinks:
            is_damped = (kurtosis <= _OUTLIER) & (not tuning.equation.dist.has_exponential_moments)
            weight = gain / likelihood.largest_square(found.point, sample)
            is_clear &= is_damped | (weight > _FAR_OUTWEIGHS)
        always |= is_wild & ~is_clear
    near_arch = always | (lead < 4)
    return Suspects(always | (gain < 4), near_arch, near_arch | little | near_the_edge)


class Restarts(NamedTuple):
    """Masks of the datasets that need each kind of further start."""

    outlier: Bools
    slow_and_quick: Bools
    shapes: Bools
    others: Bools
    has_gain: Bools  # a search that comes close to such a maximum will end there


def restarts(optimum: Optimum, smooth: Sample) -> Restarts:
    """What to try after the first search, which was on the `smooth` sample.

    Under t errors a date weighs only the log of its square. In a likelihood without kinks, the only
    rival of a high peak is then a slow or a quick variance.
    """
    (likelihood, sample, found), dynamics = optimum, optimum.likelihood.spec.dynamics
    gain, kurtosis = _gain(optimum._replace(sample=smooth)), sample.kurtosis
    doubtful = ~peaks.is_sound(*optimum) | ~(gain > 12) | _always_restarts(likelihood)
    outlier = may_have_two = is_fat = kurtosis > _FAT
    if np.count_nonzero(is_fat):
        weight = gain / likelihood.largest_square(found.point, smooth)
        is_wild, is_light = kurtosis > _VERY_FAT, weight <= _FAR_OUTWEIGHS
        is_sensitive = is_light & (dynamics.has_kinks or dynamics.dist.has_exponential_moments)
        doubtful |= is_wild & (is_sensitive | ~_is_high(optimum, gain))
        outlier = doubtful & (kurtosis > _OUTLIER)
        may_have_two = is_wild & is_light | is_fat & (weight < _OUTWEIGHS)
    two = ~doubtful & may_have_two & (not dynamics.has_kinks)
    return Restarts(outlier, two, ~doubtful & (kurtosis > 4), doubtful, gain > 3)


def may_be_slow_or_quick(optimum: Optimum) -> Bools:
    """The same doubt about the finished maxima of a likelihood with kinks."""
    likelihood, sample, found = optimum
    if np.count_nonzero(doubtful := (sample.kurtosis > _FAT) & (sample.kurtosis <= _VERY_FAT)):
        weight = _gain(optimum) / likelihood.largest_square(found.point, sample)
        doubtful &= peaks.is_sound(*optimum) & (weight < _OUTWEIGHS)
    return doubtful
