"""Maximising a GARCH likelihood, whatever its variance equation.

One local search starts from the best of a few typical points. More starts are tried only where a
second local maximum is likely.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from volsim.core.distributions.normal import NORMAL
from volsim.core.observation_driven.cusps import among_cusps
from volsim.core.observation_driven.likelihood import Likelihood
from volsim.core.observation_driven.mean import Mean
from volsim.core.observation_driven.peaks import Optimum, RowNumbers, is_sound, sharpen, smoothed
from volsim.core.observation_driven.sample import Sample
from volsim.core.space import Space
from volsim.models.garch.equations.base import Start, VarianceEquation
from volsim.numerics import Floats
from volsim.numerics.recursions.objective import Maximum
from volsim.numerics.recursions.terms import Number

_SHORT = 600  # dates, up to which an asymmetric model's likelihood often has several peaks
_OUTLIER = 25  # a kurtosis
_NUDGES = (0.3, 0.03)


def coordinates(equation: VarianceEquation, space: Space) -> dict[str, Number]:
    return equation.coordinates(space)


def _equation(likelihood: Likelihood) -> VarianceEquation:
    equation = likelihood.spec.dynamics
    assert isinstance(equation, VarianceEquation)
    return equation


def _shared_out(size: float, lags: int, favoured: int) -> list[float]:
    weights = [1 + 20 * (i + 1 == favoured) for i in range(lags)]
    return [size * weight / sum(weights) for weight in weights]


def _start(
    equation: VarianceEquation,
    alpha: float,
    beta: float,
    tilt: float,
    lean: tuple[int, int] = (0, 0),
) -> dict[str, float]:
    """A start of unit variance. `tilt` is its asymmetry, and the lags in `lean` get most weight."""
    alphas = _shared_out(alpha, equation.arch_lags, lean[0])
    betas = _shared_out(beta, equation.garch_lags, lean[1])
    omega = round(1 - sum(round(weight, 9) for weight in (*alphas, *betas)), 6)
    omega = alpha / 10 + 1e-10 if equation.is_integrated else omega
    return equation.tilted(equation.like_garch(omega, alphas, betas), tilt)


def _like_garch(equation: VarianceEquation) -> tuple[list[Start], list[Start]]:
    p, q, tilts = equation.garch_lags, equation.arch_lags, (0.0, 0.7)[: 1 + equation.is_asymmetric]
    pairs = [(0.04, 0.94), (0.1, 0.87), (0.1, 0.75), (0.2, 0.7), (0.2, 0.4)]
    pairs = pairs if p else [(0.1, 0.0), (0.4, 0.0), (0.8, 0.0)]
    first = [_start(equation, *equation.comparable(a, b), t) for a, b in pairs for t in tilts]
    pairs = [(0.002, 0.996), (0.02, 0.96), (0.05, 0.85), (0.05, 0.6), (0.1, 0.05), (0.5, 0.4)]
    if not p and q == 1 and equation.is_asymmetric:  # it is the tilts that matter
        pairs = [(0.05, 0.0), (0.5, 0.0)]
    others = [
        _start(equation, a, b, t) for a, b in pairs for t in (*tilts, *(-t for t in tilts[1:]))
    ]
    if equation.may_be_negative and p:  # an invertible maximum may lie only at a negative β
        others += [_start(equation, 0.05, -0.7, tilt) for tilt in (0.7, -0.7)]
    if p > 1 or (p and q > 1):
        leans = itertools.product({1, q}, range(1, p + 1))
        others += [_start(equation, 0.12, 0.82, 0.0, lean) for lean in sorted(leans)]
    return first, list({tuple(start.items()): start for start in others}.values())


def _for_an_outlier(equation: VarianceEquation) -> list[Start]:
    """One huge error makes other peaks. At some a very large α lets the error before it foretell
    it, with the help of the mean. At others the variance drifts towards it, or away."""
    if equation.may_be_negative:
        return []

    def start(omega: float, alpha: float, beta: float) -> Start:
        lags = _shared_out(alpha, equation.arch_lags, 1), _shared_out(beta, equation.garch_lags, 1)
        return equation.like_garch(omega, *lags)

    tilts = (-0.99, 0.99) if equation.is_asymmetric else (0.0,)
    large = [start(0.1, 6.0, 0.01), start(0.03, 2.0, 0.5), start(0.005, 0.3, 0.85)]
    found = [
        equation.tilted(x, t) | {"const": c} for x in large for t in tilts for c in (-0.2, 0.2)
    ]
    drifts = [(1e-5, 0.9995), (1e-3, 0.9999), (1e-5, 0.997), (5e-3, 0.999)] * bool(
        equation.garch_lags
    )
    return found + [equation.tilted(start(omega, 0.0, beta), 0.0) for omega, beta in drifts]


def mean_starts(mean: Mean) -> list[Start]:
    """Restarts for an ARMA mean, whose likelihood often peaks where two roots nearly cancel."""
    if not (mean.ar_lags and mean.ma_lags):
        return []
    return [{"ar_1": -0.85 * sign, "ma_1": 0.9 * sign} for sign in (1, -1)]


@functools.lru_cache(maxsize=32)
def _starts(likelihood: Likelihood) -> list[Floats]:
    """The candidates for the first start, the restarts that look for other local maxima, those of
    the restarts that have other shapes, and further ones for a series with an outlier."""
    equation = _equation(likelihood)
    first, others = equation.own_starts() or _like_garch(equation)
    others += [first[len(first) // 3] | each for each in mean_starts(likelihood.spec.mean)]
    shapes = [first[0] | each for each in equation.other_shapes]
    wild = [] if equation.own_starts() or not equation.arch_lags else _for_an_outlier(equation)
    distinct = np.unique(likelihood.space.points(wild), axis=0)
    return [*map(likelihood.space.points, (first, others + shapes, shapes)), distinct]


@functools.lru_cache(maxsize=32)
def _constant_variance(likelihood: Likelihood) -> tuple[list[int], list[float]]:
    """The coordinates that a constant variance sets, and their values."""
    spec = likelihood.spec
    dropped = dict.fromkeys([*spec.exogenous, *["in_mean"] * spec.mean.in_mean], 0.0)
    point = _start(_equation(likelihood), 0.0, 0.0, 0.0) | dropped
    return list(map(likelihood.space.names.index, point)), list(point.values())


def _gain(likelihood: Likelihood, sample: Sample, found: Maximum) -> Floats:
    """How much higher each log likelihood is than that of a constant variance."""
    spec, calm = likelihood.spec, found.point.copy()
    if spec.mean.in_mean:  # the constant may have been making up for that term
        calm[:, : len(spec.coefficients)] = 0
    places, values = _constant_variance(likelihood)
    calm[:, places] = values
    return found.value - likelihood.objective.values(sample.inputs(calm), sample.rows)


def _may_have_other_peaks(
    likelihood: Likelihood, sample: Sample, found: Maximum, kurtosis: Floats
) -> NDArray[np.bool_]:
    """Whether other maxima are likely: at a high order, with outliers, or if `is_sound` fails."""
    always = _equation(likelihood).always_restarts or bool(mean_starts(likelihood.spec.mean))
    return always | (kurtosis > 15) | ~is_sound(likelihood, sample, found)


class Suspects(NamedTuple):
    """Masks of datasets where a nested model might fit better. Each includes those before it."""

    flat: NDArray[np.bool_]  # the variance hardly moves, so that any small change can matter
    near_arch: NDArray[np.bool_]  # a model without β does nearly as well
    unclear: NDArray[np.bool_]


@functools.lru_cache(maxsize=32)
def _arch_probes(likelihood: Likelihood) -> Floats:
    """Points for a constant variance and a few ARCH models. The other coordinates are NaN."""
    equation = _equation(likelihood)
    starts = [_start(equation, alpha, 0.0, 0.0) for alpha in (0.0, 0.1, 0.25, 0.5)]
    return np.array(
        [[start.get(name, np.nan) for name in likelihood.space.names] for start in starts]
    )


def suspects(optimum: Optimum) -> Suspects:
    """Flag the datasets on which a nested model might beat the optimum that was found.

    That happens only if the optimum explains little, or under normal errors for fat-tailed data, or
    in EGARCH near the edge of invertibility. The thresholds come from fitting every model to 10,000
    windows of real returns.
    """
    likelihood, sample, found = optimum
    equation, names = _equation(likelihood), likelihood.space.names
    kurtosis, probes = likelihood.kurtosis(sample), _arch_probes(likelihood)
    always, near_the_edge = equation.suspect(dict(zip(names, found.point.T, strict=True)))
    always |= (
        _may_have_other_peaks(likelihood, sample, found, kurtosis) | likelihood.spec.mean.in_mean
    )
    always |= (sample.lengths <= _SHORT) & (not equation.has_few_peaks)
    points = np.where(np.isnan(probes), found.point[:, None], probes)
    leads = found.value[:, None] - likelihood.at(points, sample)
    leads[np.isnan(leads)] = 0
    gain, is_misspecified = leads[:, 0], (equation.dist == NORMAL) & (kurtosis > 4.5)
    near_arch = always | (leads.min(axis=1) < 4)
    if "omega" in names:  # at its bound, a simpler variance that only drifts may do better
        near_the_edge = near_the_edge | (found.point <= likelihood.box[0])[:, names.index("omega")]
    little = gain < np.where(is_misspecified, 35, equation.clear_gain)
    return Suspects(always | (gain < 4), near_arch, near_arch | little | near_the_edge)


def _if_clear(found: Maximum, gain: Floats, box: Floats) -> Maximum:
    """Keep `converged` only for clear interior maxima, near which a restart may stop early.

    Searches pass close by a low peak, or one on a bound, on their way to higher ones.
    """
    inside = ((box[0] < found.point) & (found.point < box[1])).all(axis=1)
    return found._replace(converged=found.converged & inside & (gain > 3))


def search(likelihood: Likelihood, sample: Sample) -> Maximum:
    """Maximise the likelihood, with restarts where other peaks are likely or ARCH is weak."""
    (first, others, shapes, wild), smooth = _starts(likelihood), smoothed(likelihood, sample)
    cases = np.repeat(first[:, None], len(sample.lengths), axis=1)
    values = likelihood.objective.values(smooth.inputs(cases), sample.rows)
    found = likelihood.maximise(first[values.argmax(axis=0)], smooth)
    gain = _gain(likelihood, smooth, found)
    kurtosis = likelihood.kurtosis(sample)
    suspect = _may_have_other_peaks(likelihood, sample, found, kurtosis) | ~(gain > 12)
    optimum = Optimum(likelihood, sample, found)

    def from_each(restarts: Floats, _: Optimum, rows: RowNumbers) -> Maximum:
        known = _if_clear(found, gain, likelihood.box).take(rows)
        return likelihood.maximise_from_each(restarts, smooth.take(rows), known)

    def off_the_bounds(moves: Floats, own: Optimum, rows: RowNumbers) -> Maximum:
        inside = np.clip(own.found.point + moves[rows], *likelihood.box)
        return likelihood.maximise(inside, smooth.take(rows))

    tiers = (others, suspect), (shapes, ~suspect & (kurtosis > 4)), (wild, kurtosis > _OUTLIER)
    for restarts, doubtful in (tier for tier in tiers if len(tier[0])):
        optimum.restart(doubtful, functools.partial(from_each, restarts))
    is_rough = (kurtosis > _OUTLIER) | _equation(likelihood).has_many_peaks
    for nudge in _NUDGES if is_rough.any() else ():  # beside a bound there may be a higher peak
        sides = (found.point <= likelihood.box[0]) * 1.0 - (found.point >= likelihood.box[1])
        doubtful = is_rough & sides.any(axis=1)
        optimum.restart(doubtful, functools.partial(off_the_bounds, nudge * sides))
    return sharpen(likelihood, sample, found)


def finish(optimum: Optimum) -> None:
    """Search among the cusps of those likelihoods that have any at their estimates."""
    likelihood, sample, found = optimum
    held = dict(zip(reversed(likelihood.spec.held), sample.constants.T[::-1], strict=False))

    def powers() -> Floats | float:
        point = dict(zip(likelihood.space.names, found.point.T, strict=True))
        return _equation(likelihood).power_of_errors(point | held)

    among_cusps(optimum, powers)
