"""Forecasts of several series: of each one, of each pair's covariance, and of a portfolio.

Their shocks are (paths, steps, series), uncorrelated and of unit variance. The lower Cholesky
factor of the date's correlation matrix mixes them, so the first series gets the first shock alone.

In a portfolio, Rᵢ is the simple return of series i, which is exp(rᵢ) − 1 for a log return rᵢ.
With *weights* w it is rebalanced to those shares of wealth at every date, and returns Σ wᵢ Rᵢ.
*Positions* are amounts of money that are held from the last date, and so grow with their prices.
Their return is money too. Series that are no returns by their transform are weighted as they are,
and add up over time.
"""

import functools
import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from volsim.core.fitted import FittedModel, Future, Request, Simulated
from volsim.core.fitted_state import FittedState, as_starts, evenly, names_of
from volsim.core.forecasting import ForecastSimulation
from volsim.core.joint.pairs import all_pairs
from volsim.inference import forecasts
from volsim.inference.forecasts import ESTIMATE, FIELDS, MCSE, SE, Forecasts, NextStep, Tail
from volsim.numerics import Floats
from volsim.numerics.elementwise import exp_of
from volsim.numerics.streams import Streams, offspring

PORTFOLIO = "portfolio"
"""What the tables call it, in place of the name of a series."""

_VALUES_AT_ONCE = 2 * 10**6
_MOST_LANES = 16  # blocks of paths must not depend on lanes, since their sums are added in turn


class Known(NamedTuple):
    """What is exact: each series' forecasts for some first steps, and the next date's distribution.

    The conditional covariance is the same at all of those steps.
    """

    series: Sequence[Forecasts]
    mean: Floats  # NaN if it needs regressors that are not given
    covariance: Floats
    tail: Tail  # of any linear combination, once it is standardised


class JointModel(FittedModel):
    is_joint = True
    knows_correlations = True
    """If not, covariances and a portfolio's variance are those of the simulated values."""

    def known(self, start: FittedState, requests: Sequence[Request]) -> Known | None:
        """What is exact from a single start, given a request for each series."""
        return None


@functools.lru_cache(maxsize=8)
def _fields(margin: tuple[str, ...], series: int, shared: tuple[str, ...]) -> tuple[str, ...]:
    return *(f"{i + 1}.{name}" for i in range(series) for name in margin), *shared


def joined_starts(
    margins: Sequence[FittedState], names: tuple[str, ...], shared: Floats
) -> FittedState:
    """Records with each series' own fields, as "2.omega", and then those that the series share."""
    parts = [as_floats(each) for each in margins]
    fields = _fields(names_of(margins[0]), len(margins), names)
    return as_starts(fields, np.concatenate([*parts, shared], axis=-1))


def as_floats(starts: FittedState) -> Floats:
    return np.ascontiguousarray(starts).view(np.float64).reshape(*starts.shape, -1)


class CorrelatedMargins(JointModel):
    """Each series has a univariate model, its *margin*, and only their shocks are correlated."""

    def __init__(self, margin: FittedModel, series: int) -> None:
        self.margin, self.series = margin, series
        self.has_hidden_volatility = margin.has_hidden_volatility
        self.may_go_negative = margin.may_go_negative
        self.mean_needs_regressors = margin.mean_needs_regressors
        self.all_needs_regressors = margin.all_needs_regressors

    def split(self, starts: FittedState) -> tuple[list[FittedState], Floats]:
        """The inverse of `joined_starts`: each margin's starts, and the shared values."""
        names = names_of(starts)
        own = [x[2:] for x in names[: len(names) // self.series] if x.startswith("1.")]
        *margins, shared = np.split(as_floats(starts), len(own) * np.arange(1, self.series + 1), -1)
        return [as_starts(own, each) for each in margins], shared

    @abstractmethod
    def correlated(self, starts: FittedState, future: Future) -> tuple[Floats, Floats | None]:
        """The margins' standardised errors, and `Simulated.correlation` if moments are wanted."""

    @staticmethod
    def future_of(future: Future, z: Floats, i: int) -> Future:
        streams, shocks = future.streams.child("series", i), np.ascontiguousarray(z[..., i])
        return future._replace(streams=streams, shocks=shocks)

    def simulate(self, starts: FittedState, future: Future) -> Simulated:
        z, correlation = self.correlated(starts, future)
        wanted, margins = 4 if future.with_moments else 2, enumerate(self.split(starts)[0])
        each = [self.margin.simulate(own, self.future_of(future, z, i)) for i, own in margins]
        by_kind = list(zip(*each, strict=True))[:wanted]
        values, volatility, *moments = (np.stack(parts, axis=2) for parts in by_kind)
        return Simulated(values, volatility, *moments)._replace(correlation=correlation)


class Portfolio(NamedTuple):
    """Values of the series are (…, steps, series)."""

    weights: tuple[float, ...]  # or positions
    unit: float = 0.0  # the return that means doubling, or 0 if the series are no returns
    of_logs: bool = False
    is_money: bool = False

    @property
    def compounding(self) -> float:
        """As in `Layout`, for its own returns."""
        return 0.0 if self.is_money else self.unit

    def _weighted(self, values: Floats) -> Floats:
        found = np.zeros(values.shape[:-1])
        for i, weight in enumerate(self.weights):
            found += weight * values[..., i] if weight else 0.0
        return found

    def linear(self, values: Floats) -> Floats:
        """The first-order approximation of its return, from the values along the last axis."""
        return self._weighted(values) / (self.unit if self.is_money else 1.0)

    def _growth(self, values: Floats) -> Floats:
        return exp_of(values / self.unit) if self.of_logs else 1 + values / self.unit

    def returns(self, values: Floats) -> Floats:
        """Its return at each step."""
        if self.is_money:
            worth = np.maximum(self._growth(values), 0).cumprod(axis=-2)
            return self._weighted(np.diff(worth, axis=-2, prepend=1.0))
        if not self.of_logs:
            return self._weighted(values)
        return self.unit * (self._weighted(self._growth(values)) - math.fsum(self.weights))

    def cumulative(self, returns: Floats) -> Floats:
        """Its return up to each step, from its `returns`."""
        return forecasts.compounded(returns, self.compounding)


class _Futures(NamedTuple):
    """The simulated paths, as (paths, steps, series), and sums over them."""

    paths: Simulated
    pair_sums: Floats  # (covariance and correlation, first and second powers, steps, pairs)
    portfolio_variance: Floats  # (paths, steps)


@dataclass(frozen=True)
class JointForecastSimulation(ForecastSimulation):
    """The paths begin at evenly spaced starts of all the runs together."""

    model: JointModel
    portfolio: Portfolio | None
    with_pairs: bool = True

    @functools.cached_property
    def shifts(self) -> list[float]:
        return [each.shift for each in self.requests]

    @functools.cached_property
    def _known(self) -> Known | None:
        requests = [each._replace(probabilities=(), compounding=0.0) for each in self.requests]
        return self.model.known(self.starts[0], requests) if self.starts.size == 1 else None

    @property
    def _is_all_known(self) -> bool:
        known = self._known
        return known is not None and known.series[0].values.shape[2] == self.request.steps

    @functools.cached_property
    def _futures(self) -> _Futures:
        (steps, _, _, x, _), (first, second) = self.request, all_pairs(len(self.shifts))
        with_moments = steps > 1 or not self._known
        width = len(self.shifts) + len(first) * with_moments
        size = max(_VALUES_AT_ONCE // (steps * width) // _MOST_LANES, 1) * _MOST_LANES
        starts = evenly(self.starts.ravel(), self.paths)
        key = offspring(self.states()[0], "forecast").key
        whole = np.empty((4 if with_moments else 2, self.paths, steps, len(self.shifts)))
        sums, variance = np.zeros((2, 2, steps, len(first))), np.zeros((self.paths, steps))
        for start in range(0, self.paths, size):
            rows = slice(start, min(start + size, self.paths))
            streams = Streams(key, range(self.paths)[rows])
            future = Future(streams, steps, x, with_moments=with_moments)
            found = self.model.simulate(starts if len(starts) == 1 else starts[rows], future)
            for array, part in zip(whole, found, strict=False):
                array[rows] = part
            if found.correlation is None:
                continue
            partial = found.correlation * found.volatility[..., first]
            covariance = partial * found.volatility[..., second]
            both = covariance, np.broadcast_to(found.correlation, covariance.shape)
            for total, each in zip(sums, both, strict=True) if self.with_pairs else ():
                total += each.sum(axis=0), np.square(each).sum(axis=0)
            if self.portfolio:
                w = self.portfolio.linear(np.eye(len(self.shifts)))
                variance[rows] = np.square(w * found.volatility).sum(axis=2)
                crossed = covariance * (2 * w[first] * w[second])
                variance[rows] += np.ascontiguousarray(crossed).sum(axis=2)
        whole[::2] += self.shifts  # the values, and their conditional means
        return _Futures(Simulated(*whole), sums, variance)

    def values(self, i: int = 0) -> Floats:
        return self._futures.paths.values[None, ..., i]

    def _exact(self, i: int) -> Forecasts | None:
        return self._known.series[i] if self._known else None

    def _simulated(self, i: int, values: Floats | None, first: Forecasts | None) -> Forecasts:
        _, volatility, mean, expected, *_ = self._futures.paths
        assert mean is not None
        assert expected is not None
        moments = forecasts.future_moments(expected[..., i], mean[..., i])[None]
        return forecasts.summarise(volatility[None, ..., i], values, moments, (), first)

    def _lacks_moments(self) -> Floats:
        """NaN at each step where the variances have no mean, and otherwise zero."""
        expected = self._futures.paths.expected
        return np.zeros(self.request.steps) if expected is None else 0 * expected[0].sum(axis=1)

    def of_pairs(self) -> Floats:
        """The means of the conditional covariances and correlations: (2, pairs, FIELDS, steps)."""
        first, second = all_pairs(len(self.shifts))
        found = np.full((2, len(first), len(FIELDS), self.request.steps), np.nan)
        if not self.model.knows_correlations:
            values = self._futures.paths.values
            errors = values - values.mean(axis=0)
            sd = np.sqrt(np.square(errors).mean(axis=0))
            for pair, (i, j) in enumerate(zip(first, second, strict=True)):
                a = errors[..., i] / sd[:, i]
                b = errors[..., j] / sd[:, j]
                scale = sd[:, i] * sd[:, j]
                r = (a * b).mean(axis=0)
                spreads = (a * b).std(axis=0) * scale, (a * b - r * (a * a + b * b) / 2).std(axis=0)
                found[:, pair, ESTIMATE] = r * scale, r
                found[:, pair, MCSE] = spreads / np.sqrt(self.paths)
        elif not self._is_all_known:
            mean, square = self._futures.pair_sums.transpose(1, 0, 3, 2) / self.paths
            mean[0] += self._lacks_moments()
            sd = np.sqrt(np.maximum(square - mean * mean, 0))
            found[:, :, ESTIMATE] = mean
            found[:, :, SE] = sd
            found[:, :, MCSE] = sd / np.sqrt(self.paths)
            if "variance" in self._without_sd:
                found[0, :, SE, 1:] = np.nan
        if self._known:
            h, exact = self._known.covariance, slice(None if self._is_all_known else 1)
            both = h[first, second], h[first, second] / np.sqrt(h[first, first] * h[second, second])
            found[:, :, ESTIMATE, exact] = np.array(both)[..., None]
            found[:, :, SE, exact] = found[:, :, MCSE, exact] = 0
        return found

    def of_portfolio(self) -> Forecasts:
        """Its variance is w'Hw, which for log returns and positions is right to the first order."""
        (steps, probabilities, *_), portfolio, first = self.request, self.portfolio, None
        assert portfolio
        is_linear = not (portfolio.of_logs and self._has_values)  # at the first step
        if known := self._known:
            centre = float(portfolio.linear(known.mean + self.shifts))
            exact = float(portfolio.linear(portfolio.linear(known.covariance)))
            first = forecasts.of_next_step(NextStep(centre, exact, known.tail), probabilities, 0.0)
            if steps == 1 and is_linear:
                return first
        (values, _, mean, *_), _, variance = self._futures
        linear = portfolio.linear(values) if self._has_values else None
        if first and steps == 1:
            found = first
        elif not self.model.knows_correlations:
            assert linear is not None
            squares = np.square(linear - linear.mean(axis=0))
            moments, sd = forecasts.future_moments(squares, linear), np.sqrt(squares.mean(axis=0))
            found = forecasts.summarise(sd + 0 * linear, linear, moments[None], probabilities, None)
            found.values[2, SE], found.values[0, MCSE] = sd, found.values[1, MCSE] / (2 * sd)
        else:
            assert mean is not None
            expected = variance + self._lacks_moments()
            moments = forecasts.future_moments(expected, portfolio.linear(mean))
            sd = np.sqrt(variance)
            found = forecasts.summarise(sd, linear, moments[None], probabilities, first)
        if linear is not None and portfolio.unit:
            returns = portfolio.returns(values)
            forecasts.in_place_of(found, "return", linear, returns, int(is_linear))
            totals = linear.cumsum(axis=1), portfolio.cumulative(returns)
            forecasts.in_place_of(found, "cumulative_return", *totals, int(is_linear))
            each = (len(found.quantities) - 2) // 2  # one step's total is that step's return
            found.values[2 + each :, SE, 0] = found.values[2 : 2 + each, SE, 0]
        return found.without_sd(self._without_sd)
