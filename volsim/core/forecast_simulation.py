"""A fitted model's forecasts: exact as far as it knows them, and from simulated paths beyond."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from volsim.core.fitted import FittedModel, Future, Request, Simulated
from volsim.core.fitted_state import FittedState, evenly
from volsim.inference.forecasts import Forecasts, compound, future_moments, summarise, with_mean
from volsim.numerics import Floats
from volsim.numerics.streams import States, offspring


def _stacked(runs: list[Floats]) -> Floats:
    return runs[0][None] if len(runs) == 1 else np.array(runs)


@dataclass(frozen=True)
class ForecastSimulation:
    """Each run of a fit has its share of the paths, which begin at evenly spaced starts."""

    model: FittedModel
    starts: FittedState  # (runs, starts)
    states: Callable[[], States]  # the first state of each run's generator
    paths: int
    requests: Sequence[Request]  # one for each series. They differ only in shift and compounding

    @property
    def request(self) -> Request:
        return self.requests[0]

    @property
    def is_possible(self) -> bool:
        lacks_x = self.request.x is None and self.model.all_needs_regressors
        return self.request.steps > 0 and not lacks_x

    @property
    def _has_values(self) -> bool:
        return self.request.x is not None or not self.model.mean_needs_regressors

    @functools.cached_property
    def _without_sd(self) -> tuple[str, ...]:
        return self.model.without_sd(self.starts.ravel()) if self.request.steps > 1 else ()

    def of_series(self, i: int = 0) -> Forecasts:
        request, found = self.requests[i], self._exact(i) if self.starts.size == 1 else None
        if not found or found.values.shape[2] < request.steps:
            found = self._simulated(i, self.values(i) if self._has_values else None, found)
        if self._has_values and request.compounds:
            compound(found, self.values(i), request.compounding)
        return found.without_sd(self._without_sd)

    @functools.cached_property
    def _runs(self) -> list[Simulated]:
        count, steps, x = -(-self.paths // len(self.starts)), self.request.steps, self.request.x
        streams = (offspring(state, "forecast", count=count) for state in self.states())
        return [
            self.model.simulate(evenly(starts, count), Future(own, steps, x, with_moments=True))
            for starts, own in zip(self.starts, streams, strict=True)
        ]

    def values(self, i: int = 0) -> Floats:
        """One series' simulated values, as (runs, paths, steps)."""
        values = _stacked([run.values for run in self._runs])
        return values + self.request.shift if self.request.shift else values

    @property
    def _probabilities(self) -> tuple[float, ...]:
        return () if self.model.is_of_a_measure else self.request.probabilities

    def _exact(self, i: int) -> Forecasts | None:
        request = self.request._replace(probabilities=self._probabilities)
        return self.model.exact(self.starts[0], request)

    def _simulated(self, i: int, values: Floats | None, first: Forecasts | None) -> Forecasts:
        moments = []
        for _, _, mean, expected, *_ in self._runs:
            assert mean is not None
            assert expected is not None
            moments.append(future_moments(expected, mean))
            moments[-1][1] += self.request.shift
        volatility = _stacked([run.volatility for run in self._runs])
        found = summarise(volatility, values, np.array(moments), self._probabilities, first)
        if self.model.is_of_a_measure:
            found.values[2] = found.values[1]  # the series is the variance
        if prices := [run.price for run in self._runs if run.price is not None]:
            return found.plus("price_of_risk", with_mean(_stacked(prices)))
        return found
