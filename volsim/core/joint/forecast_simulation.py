"""Forecasts of several series: of each one, of each pair's covariance, and of a portfolio."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from volsim.core.fitted import Future, Simulated
from volsim.core.fitted_state import evenly
from volsim.core.forecast_simulation import ForecastSimulation
from volsim.core.joint.model import JointModel, Known
from volsim.core.joint.pairs import all_pairs
from volsim.core.joint.portfolio import Portfolio
from volsim.inference.forecasts import (
    ESTIMATE,
    FIELDS,
    MCSE,
    SE,
    Forecasts,
    NextStep,
    future_moments,
    in_place_of,
    of_next_step,
    summarise,
)
from volsim.numerics import Floats
from volsim.numerics.streams import Streams, offspring

_VALUES_AT_ONCE = 2 * 10**6
_MOST_LANES = 16  # blocks of paths must not depend on lanes, since their sums are added in turn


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
        return (
            self._known is not None and self._known.series[0].values.shape[2] == self.request.steps
        )

    @functools.cached_property
    def _futures(self) -> _Futures:
        (steps, _, _, x, _), (first, second) = self.request, all_pairs(len(self.shifts))
        with_moments = steps > 1 or not self._known
        width = len(self.shifts) + len(first) * with_moments
        size = max(_VALUES_AT_ONCE // (steps * width) // _MOST_LANES, 1) * _MOST_LANES
        starts, key = (
            evenly(self.starts.ravel(), self.paths),
            offspring(self.states()[0], "forecast").key,
        )
        whole = np.empty((4 if with_moments else 2, self.paths, steps, len(self.shifts)))
        sums, variance = np.zeros((2, 2, steps, len(first))), np.zeros((self.paths, steps))
        for start in range(0, self.paths, size):
            rows = slice(start, min(start + size, self.paths))
            future = Future(
                Streams(key, range(self.paths)[rows]), steps, x, with_moments=with_moments
            )
            found = self.model.simulate(starts if len(starts) == 1 else starts[rows], future)
            for array, part in zip(whole, found, strict=False):
                array[rows] = part
            if found.correlation is None:
                continue
            covariance = (
                found.correlation * found.volatility[..., first] * found.volatility[..., second]
            )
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
        moments = future_moments(expected[..., i], mean[..., i])[None]
        return summarise(volatility[None, ..., i], values, moments, (), first)

    def _lacks_moments(self) -> Floats:
        """NaN at each step where the variances have no mean, and otherwise zero."""
        expected = self._futures.paths.expected
        return np.zeros(self.request.steps) if expected is None else 0 * expected[0].sum(axis=1)

    def of_pairs(self) -> Floats:
        """The means of the conditional covariances and correlations: (2, pairs, FIELDS, steps)."""
        first, second = all_pairs(len(self.shifts))
        found = np.full((2, len(first), len(FIELDS), self.request.steps), np.nan)
        if not self._is_all_known:
            mean, square = self._futures.pair_sums.transpose(1, 0, 3, 2) / self.paths
            mean[0] += self._lacks_moments()
            sd = np.sqrt(np.maximum(square - mean * mean, 0))
            found[:, :, ESTIMATE], found[:, :, SE], found[:, :, MCSE] = (
                mean,
                sd,
                sd / np.sqrt(self.paths),
            )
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
            first = of_next_step(NextStep(centre, exact, known.tail), probabilities, 0.0)
            if steps == 1 and is_linear:
                return first
        (values, _, mean, *_), _, variance = self._futures
        linear = portfolio.linear(values) if self._has_values else None
        if first and steps == 1:
            found = first
        else:
            assert mean is not None
            moments = future_moments(variance + self._lacks_moments(), portfolio.linear(mean))
            found = summarise(np.sqrt(variance), linear, moments[None], probabilities, first)
        if linear is not None and portfolio.unit:
            returns = portfolio.returns(values)
            in_place_of(found, "return", linear, returns, int(is_linear))
            totals = linear.cumsum(axis=1), portfolio.cumulative(returns)
            in_place_of(found, "cumulative_return", *totals, int(is_linear))
            each = (len(found.quantities) - 2) // 2  # one step's total is that step's return
            found.values[2 + each :, SE, 0] = found.values[2 : 2 + each, SE, 0]
        return found.without_sd(self._without_sd)
