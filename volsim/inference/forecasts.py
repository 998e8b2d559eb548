"""Forecasts, value at risk and expected shortfall: exact where possible, and otherwise simulated.

A simulated p-quantile of N paths has the Monte Carlo error √(p(1 − p)/N)/f, where the density f
comes from the spacing of the order statistics around it. An exact figure has an error of zero.
"""

import functools
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from volsim.inference.order import describe, mean_and_sd
from volsim.numerics import Bools, Floats, Integers
from volsim.numerics.elementwise import exp_of, log_of

BANDS = ("estimate", "se", "median", "lower", "upper")
ERRORS = ("mcse", "median_mcse", "lower_mcse", "upper_mcse")
"""The Monte Carlo errors of the estimate and of the three quantiles."""
FIELDS = (*BANDS, *ERRORS)
ESTIMATE, SE, MEDIAN, LOWER, UPPER, MCSE, MEDIAN_MCSE = range(7)
RISKS = ("value_at_risk", "expected_shortfall")

_BAND = (0.5, 0.025, 0.975)  # the probabilities of the median, lower and upper
_QUANTILES, _THEIR_ERRORS = slice(MEDIAN, MCSE), slice(MEDIAN_MCSE, None)

Tail = Callable[[tuple[float, ...]], tuple[Floats, Floats]]
"""Maps probabilities to a standardised innovation's quantiles, and its means below them."""


class Quantity(NamedTuple):
    name: str
    probability: float | None = None


class Forecasts(NamedTuple):
    quantities: tuple[Quantity, ...]
    values: Floats  # (quantities, FIELDS, steps)

    def of(self, name: str) -> Floats | None:
        known = Quantity(name) in self.quantities
        return self.values[self.quantities.index(Quantity(name))] if known else None

    def risks(self, probabilities: Sequence[float]) -> Floats:
        """Those of the loss over all the steps, as (RISKS, the estimate and its mcse, p)."""
        wanted = ([Quantity(f"cumulative_{name}", p) for p in probabilities] for name in RISKS)
        places = [list(map(self.quantities.index, each)) for each in wanted]
        return self.values[places, :, -1][..., [ESTIMATE, MCSE]].swapaxes(1, 2)

    def without_sd(self, names: Collection[str]) -> "Forecasts":
        """After the first step those quantities have no sd, unless they are certain."""
        for (name, _), fields in zip(self.quantities, self.values, strict=True):
            if name in names:
                fields[SE, 1:][fields[SE, 1:] > 0] = np.nan
        return self

    def plus(self, name: str, values: Floats) -> "Forecasts":
        longer = np.concatenate([self.values, values[None]])
        return Forecasts((*self.quantities, Quantity(name)), longer)


class NextStep(NamedTuple):
    """The next value is mean + √variance × an innovation. A mean of NaN is not known."""

    mean: float
    variance: float
    tail: Tail


def remembered(tail: Callable[[Floats], tuple[Floats, Floats]]) -> Tail:
    """A `Tail` from a function of arrays, which is called once for each set of probabilities."""
    return functools.cache(lambda probabilities: tail(np.array(probabilities)))


@functools.cache
def quantities_of(
    probabilities: tuple[float, ...], has_values: bool = True
) -> tuple[Quantity, ...]:
    """What is forecast, in order: the volatility, the variance, the return and its running sum."""
    each = [("return", None), *((name, p) for name in RISKS for p in probabilities)]
    of_values = [Quantity(kind + name, p) for kind in ("", "cumulative_") for name, p in each]
    return Quantity("volatility"), Quantity("variance"), *of_values[: None if has_values else 0]


@functools.lru_cache(maxsize=8)
def _loadings(tail: Tail, probabilities: tuple[float, ...]) -> Floats:
    """The exact fields of a return and its risks are the mean, and the sd, times these two."""
    (points, below), count = tail((*_BAND, *probabilities)), len(_BAND)
    on_mean, on_sd = found = np.full((2, 1 + 2 * len(probabilities), len(FIELDS)), np.nan)
    on_mean[0, :MCSE], on_sd[0, :MCSE] = (1, 0, 1, 1, 1), (0, 1, *points[:count])
    on_mean[1:, ESTIMATE] = -1
    on_sd[1:, ESTIMATE] = -np.concatenate([points[count:], below[count:]])
    found[:, 0, _THEIR_ERRORS] = found[:, :, MCSE] = 0
    return found[..., None]


def _exact(
    mean: Floats | float, sd: Floats | float, tail: Tail, probabilities: tuple[float, ...]
) -> Floats:
    on_mean, on_sd = _loadings(tail, probabilities)
    return on_mean * mean + on_sd * sd


_CERTAIN = np.array([1, 0, 1, 1, 1, 0, 0, 0, 0])[:, None]  # times a value that is known


def of_next_step(step: NextStep, probabilities: tuple[float, ...], shift: float) -> Forecasts:
    """Exact forecasts of one step, for the series plus `shift`."""
    sd, has_values = np.sqrt(step.variance), not np.isnan(step.mean)
    parts = [(_CERTAIN * sd)[None], (_CERTAIN * step.variance)[None]]
    parts += [_exact(step.mean + shift, sd, step.tail, probabilities)] * 2 if has_values else []
    return Forecasts(quantities_of(probabilities, has_values), np.concatenate(parts))


def of_normal(
    mean: Floats, loadings: Floats, probabilities: tuple[float, ...], tail: Tail
) -> Forecasts:
    """Exact forecasts for a linear Gaussian model.

    Future values are `mean` plus standard normal shocks times `loadings`, which is (shocks, steps).
    """
    sd = loadings.diagonal()
    parts = [(_CERTAIN * sd)[None], (_CERTAIN * sd * sd)[None]]
    for centre, each in ((mean, loadings), (mean.cumsum(), loadings.cumsum(axis=1))):
        spread = np.sqrt(np.square(by_step(each)).sum(axis=1))
        parts.append(_exact(centre, spread, tail, probabilities))
    return Forecasts(quantities_of(probabilities), np.concatenate(parts))


def of_responses(
    mean: Floats, responses: Floats, probabilities: tuple[float, ...], tail: Tail
) -> Forecasts:
    """The same with several shocks a date, from their impulse responses: (shocks, steps)."""
    variance = np.full(len(mean), np.square(responses[:, 0]).sum())
    parts = [(_CERTAIN * np.sqrt(variance))[None], (_CERTAIN * variance)[None]]
    for centre, each in ((mean, responses), (mean.cumsum(), responses.cumsum(axis=1))):
        spread = np.sqrt(np.square(by_step(each)).sum(axis=1).cumsum())
        parts.append(_exact(centre, spread, tail, probabilities))
    return Forecasts(quantities_of(probabilities), np.concatenate(parts))


def of_lognormal(centre: Floats, sd: Floats, tail: Tail) -> Floats:
    """The exact fields of exp(x) for a normal x, and before them those of its square root."""
    found, points = np.zeros((2, len(FIELDS), len(sd))), tail(_BAND)[0][:, None]
    for fields, m, s in zip(found, (centre / 2, centre), (sd / 2, sd), strict=True):
        fields[ESTIMATE], fields[_QUANTILES] = exp_of(m + s * s / 2), exp_of(m + s * points)
        fields[SE] = fields[ESTIMATE] * np.sqrt(np.maximum(exp_of(s * s) - 1, 0))
    return found


def by_step(simulated: Floats) -> Floats:
    """A row for each step, from (…, paths, steps). It is no copy if they are stored that way."""
    return np.ascontiguousarray(simulated.reshape(-1, simulated.shape[-1]).T)


def future_moments(variances: Floats, means: Floats) -> Floats:
    """The mean conditional variance, and the mean and variance of the conditional mean, by step.

    By the law of total variance these give the moments of a future value, with far less noise than
    the simulated values would. Two more rows give their Monte Carlo errors: the sd over the paths
    of the variance, and of the running sum of the mean. Both are (paths, steps), or one row
    that all the paths share, and `means` may have one column for all the steps.
    """
    found, means = np.empty((5, steps := variances.shape[1])), np.atleast_2d(means)
    found[0], found[3] = mean_and_sd(variances.T)
    found[1:3] = mean_and_sd(means.T)
    moves = means.shape[1] > 1
    found[4] = (
        mean_and_sd(means.cumsum(axis=1).T)[1] if moves else found[2] * (1 + np.arange(steps))
    )
    found[2] *= found[2]
    return found


class _Plan(NamedTuple):
    """The order statistics that give some quantiles, as NumPy defines them, and their errors."""

    ranks: Integers
    places: Integers  # among the ranks: below and above each quantile, and further out
    shares: Floats
    weights: Floats  # the error, over the distance between the two that are further out
    tails: list[int]  # the number of values in each tail mean

    def quantiles(self, at_ranks: Floats) -> tuple[Floats, Floats]:
        """The quantiles and their Monte Carlo errors, each as (probabilities, steps)."""
        below, above, far_below, far_above = at_ranks.T[self.places]
        return below + self.shares * (above - below), self.weights * (far_above - far_below)


@functools.lru_cache(maxsize=32)
def _plan(count: int, probabilities: tuple[float, ...] = ()) -> _Plan:
    """The plan for `_BAND`, followed by those tail probabilities."""
    p, tails = np.array([*_BAND, *probabilities]), [max(round(x * count), 1) for x in probabilities]
    shares, whole = np.modf(p * (count - 1))
    sd = np.sqrt(count * p * (1 - p))  # of the number of values below the true quantile
    reach = np.ceil(2 * sd)
    needed = np.clip([whole, whole + 1, whole - reach, whole + reach], 0, count - 1)
    ranks = np.unique([*needed.flat, *(each - 1 for each in tails)]).astype(np.int64)
    weights = sd / (needed[3] - needed[2])
    return _Plan(ranks, ranks.searchsorted(needed), shares[:, None], weights[:, None], tails)


def _fields(mean: Floats, sd: Floats, mcse: Floats, points: Floats, errors: Floats) -> Floats:
    found = np.empty((len(FIELDS), points.shape[1]))
    found[ESTIMATE], found[SE], found[MCSE] = mean, sd, mcse
    found[_QUANTILES], found[_THEIR_ERRORS] = points[: len(_BAND)], errors[: len(_BAND)]
    return found


def _as_median(fields: Floats, steps: slice | Bools = slice(None)) -> Floats:
    """Where a quantity has no mean, its estimate is its median and it has no sd."""
    fields[ESTIMATE, steps], fields[MCSE, steps] = fields[MEDIAN, steps], fields[MEDIAN_MCSE, steps]
    fields[SE, steps] = np.nan
    return fields


def with_mean(simulated: Floats) -> Floats:
    return np.asarray(_of_returns(by_step(simulated), ())[0])


def of_rising_function(function: Callable[[Floats], Floats], fields: Floats) -> Floats:
    """The fields of a rising function of a quantity. Its quantiles need no further simulation."""
    points, errors, found = fields[_QUANTILES], fields[_THEIR_ERRORS], np.empty_like(fields)
    found[_QUANTILES], above, below = function(np.array([points, points + errors, points - errors]))
    found[_THEIR_ERRORS] = (above - below) / 2
    return _as_median(found)


def _of_volatility(rows: Floats, variance: Floats, mcse: Floats) -> Floats:
    plan = _plan(count := rows.shape[1])
    at_ranks, _, ((mean, sd), (_, sd_of_squares)) = describe(rows, plan.ranks, powers=2)
    of_squares = _fields(variance, sd_of_squares, mcse, *plan.quantiles(at_ranks * at_ranks))
    return np.array([_fields(mean, sd, sd / np.sqrt(count), *plan.quantiles(at_ranks)), of_squares])


def _of_returns(
    rows: Floats,
    probabilities: tuple[float, ...],
    first: int = 0,
    running: bool = False,
    known: tuple[Floats, Floats, Floats] | None = None,
) -> Floats:
    """The fields of a return, of its values at risk and of its expected shortfalls.

    They are for each row from the `first` on, or if `running` for the sum of the rows up to it.
    `known` is the return's mean, sd and Monte Carlo error, if there are better than the rows give.
    """
    plan, k = _plan(rows.shape[1], probabilities), len(probabilities)
    own = describe(rows, plan.ranks, max(plan.tails, default=0), int(not known), running, first)
    points, errors = plan.quantiles(own.at_ranks)
    found = np.full((1 + 2 * k, len(FIELDS), len(rows) - first), np.nan)
    known = known or (*own.moments[0], own.moments[0, 1] / np.sqrt(rows.shape[1]))
    found[0] = _fields(*known, points, errors)
    points, errors = points[len(_BAND) :], errors[len(_BAND) :]
    found[1 : 1 + k, ESTIMATE], found[1 : 1 + k, MCSE] = -points, errors
    for i, (p, count) in enumerate(zip(probabilities, plan.tails, strict=True)):
        excess = points[i, :, None] - own.lowest[:, :count]
        mean_excess = excess.sum(axis=1) / count
        # The tail mean's influence function is the excess over the quantile, divided by p.
        variance = np.square(excess).sum(axis=1) / count - p * mean_excess * mean_excess
        found[1 + k + i, ESTIMATE] = mean_excess - points[i]
        found[1 + k + i, MCSE] = np.sqrt(variance / count)
    return found


def risks_of(
    values: Floats, probabilities: tuple[float, ...], has_mean: bool, log_unit: float
) -> Floats:
    """`Forecasts.risks` from (…, paths, steps).

    A log return may have no mean, but a price cannot fall below zero. With a `log_unit`, the
    expected shortfall is then the log return of the mean fall in the price.
    """
    totals = functools.reduce(np.add, by_step(values))[None]

    def of(rows: Floats) -> Floats:
        fields = _of_returns(rows, probabilities)[1:, [ESTIMATE, MCSE], 0]
        return fields.reshape(2, -1, 2).swapaxes(1, 2)

    found = of(totals)
    if not has_mean and log_unit:
        fall, error = of(exp_of(np.minimum(totals / log_unit, 100)) - 1)[1]
        found[1] = -log_unit * log_of(1 - fall), log_unit * error / (1 - fall)
    elif not has_mean:
        found[1] = np.nan
    return found


def _without_means(quantities: Sequence[Quantity], found: Floats, steps: Bools) -> None:
    for (name, _), fields in zip(quantities, found, strict=True) if steps.any() else ():
        if not name.endswith("value_at_risk"):
            _as_median(fields, steps)


def summarise(
    volatility: Floats,
    values: Floats | None,
    moments: Floats,
    probabilities: tuple[float, ...],
    first: Forecasts | None,
) -> Forecasts:
    """Forecasts from paths simulated as (chains, simulations, steps) and their `future_moments`.

    `first` has the first step, if that is exact. A variance of NaN marks a step at which no means
    exist. The estimates there are medians.
    """
    later, root = slice(0 if first is None else 1, None), np.sqrt(volatility[..., 0].size)
    variance, mean, spread, of_variance, of_sums = moments.mean(axis=0)
    parts = [_of_volatility(by_step(volatility)[later], variance[later], of_variance[later] / root)]
    if values is not None:
        spread, rows = spread + moments[:, 1].var(axis=0), by_step(values)
        sd, error = np.sqrt([variance + spread, spread])[:, later]
        own = _of_returns(rows, probabilities, later.start, known=(mean[later], sd, error / root))
        sums = _of_returns(rows, probabilities, later.start, running=True)
        sums[0, [ESTIMATE, MCSE]] = mean.cumsum()[later], of_sums[later] / root
        sums[0, SE, : 1 - later.start] = sd[: 1 - later.start]
        parts += own, sums
    quantities, found = quantities_of(probabilities, values is not None), np.concatenate(parts)
    _without_means(quantities, found, np.isnan(variance[later]))
    whole = found if first is None else np.concatenate([first.values, found], axis=2)
    return Forecasts(quantities, whole)


def in_place_of(found: Forecasts, name: str, linear: Floats, values: Floats, first: int) -> None:
    """From the step `first` on, put other paths in place of those of a return and of its risks.

    `linear` has the paths that `found` describes under that name. Their mean is known far better
    than that of the `values`, so they serve as a control variate.

    The exponential of a heavy-tailed return has no mean. That matters only where a few paths
    outweigh all the rest, and there the figures that rest on them are left out.
    """
    if first == values.shape[-1]:
        return
    probabilities = tuple(p for each, p in found.quantities if p and each == RISKS[0])
    rows, at = by_step(values), found.quantities.index(Quantity(name))
    own, before = _of_returns(rows, probabilities, first), found.values[at, :, first:]
    gap, sd = mean_and_sd(rows[first:] - (control := by_step(linear)[first:]))
    own[0, ESTIMATE] = before[ESTIMATE] + gap
    own[0, MCSE] = np.sqrt(np.square(before[MCSE]) + sd * sd / rows.shape[1])
    if name == "return":
        own[0, SE] = before[SE]
    places = slice(at, at + len(own))
    is_wild = ~(sd <= mean_and_sd(control)[1]) | np.isnan(found.values[0, SE, first:])
    _as_median(own[0], is_wild)
    for fields in own[1 + len(probabilities) :]:
        fields[:, is_wild & ~(fields[MCSE] < 0.25 * abs(fields[ESTIMATE]))] = np.nan
    found.values[places, :, first:] = own


def correct_by(found: Forecasts, exact: Forecasts, control: Floats, returns: Floats) -> None:
    """Take out of the first step's simulated risks the error that the same paths give a control.

    `exact` has the true risks of the `control`, whose values are close to the `returns`. What is
    left of a quantile's error comes from the paths that are in only one of the two tails, and from
    the difference between the two densities.
    """
    probabilities = tuple(p for name, p in found.quantities if p and name == RISKS[0])
    ours, theirs = (_of_returns(x[None], probabilities)[1:, :, 0] for x in (returns, control))
    k, count = len(probabilities), len(returns)
    errors = np.empty(2 * k)
    for i, p in enumerate(probabilities):
        (a, b), spread = (ours[i, ESTIMATE], theirs[i, ESTIMATE]), control.std()
        excess = np.maximum(-a - returns, 0), np.maximum(-b - control, 0)
        apart = 1 + np.count_nonzero((excess[0] > 0) != (excess[1] > 0))
        mismatch = 2 * (a - b) / max(abs(b), spread)
        errors[i] = ours[i, MCSE] * np.sqrt(apart / (count * p * (1 - p)) + mismatch * mismatch)
        errors[k + i] = (excess[0] - excess[1]).std() / (p * np.sqrt(count))
    risks = exact.values[3 : 3 + 2 * k, ESTIMATE, 0] + (ours - theirs)[:, ESTIMATE]
    for first in (3, 4 + 2 * k):  # those of the step, and the cumulative ones
        own = found.values[first : first + 2 * k, :, 0]
        is_better = errors < own[:, MCSE]
        own[is_better, ESTIMATE], own[is_better, MCSE] = risks[is_better], errors[is_better]


def compounded(returns: Floats, unit: float) -> Floats:
    """Simple returns up to each step along the last axis. Wealth that is lost stays lost.

    `unit` is the return that means doubling. If it is 0 they are no simple returns, and add up.
    """
    if not unit:
        return returns.cumsum(axis=-1)
    return np.asarray(unit * (np.maximum(1 + returns / unit, 0).cumprod(axis=-1) - 1))


def compound(found: Forecasts, returns: Floats, unit: float) -> None:
    """Make the cumulative forecasts, which are of sums, those of compounded simple returns."""
    in_place_of(found, "cumulative_return", returns.cumsum(axis=-1), compounded(returns, unit), 1)
