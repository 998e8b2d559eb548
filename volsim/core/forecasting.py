"""The estimators that forecast, and the simulation that gives their forecasts."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, ClassVar, NamedTuple

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from volsim.core.batch import Batch, Layout
from volsim.core.fit_result import Paths
from volsim.core.fitted import FittedModel, Future, Request, Simulated
from volsim.core.fitted_state import FittedState, evenly
from volsim.core.mcmc import Mcmc
from volsim.core.settings import Real, SettingError, Settings, Whole, checks_settings, listed
from volsim.core.updating import Updatable
from volsim.inference.forecasts import (
    Forecasts,
    compound,
    future_moments,
    risks_of,
    summarise,
    with_mean,
)
from volsim.numerics import Floats
from volsim.numerics.streams import States, digest, offspring

_MOST_STEPS = 5 * 10**7  # paths × horizon
_FEWEST_IN_A_TAIL = 2.5  # expected losses beyond a value at risk: Basel's year of data, at 1%
USUAL_HORIZON, USUAL_PATHS = 10, 20_000

Horizon = Annotated[Whole, Field(ge=0, le=1000)]
PathCount = Annotated[Whole, Field(ge=1000, le=10**7)]
TailProbabilities = Annotated[
    list[Annotated[Real, Field(ge=0.001, le=0.5)]],
    BeforeValidator(listed),
    Field(max_length=20),
    AfterValidator(lambda given: sorted(set(given))),
]


def check_paths(paths: int, horizon: int, series: int = 1) -> None:
    if (size := paths * horizon * series) > _MOST_STEPS:
        factors = "× horizon" + (" × series" if series > 1 else "")
        raise SettingError("paths", f"{factors} is {size:,}. The limit is {_MOST_STEPS:,}")


class Steps(Settings):
    """How far to forecast, and from how many paths."""

    horizon: Annotated[Whole, Field(ge=1, le=1000)]
    paths: PathCount = USUAL_PATHS

    @checks_settings
    def _check_paths(self) -> None:
        check_paths(self.paths, self.horizon)


class Fitted(NamedTuple):
    """One dataset in a method's view, with its estimates and its starts."""

    series: Batch
    point: Mapping[str, float]
    starts: FittedState
    paths: Paths | None = None  # if they are at hand. They may begin before the dataset does


class Forecaster(Updatable):
    """An estimator whose `fit` also forecasts. Each row of a batch may be a different series."""

    fit_only = frozenset({"horizon", "tail_probabilities", "paths", "shocks"})
    expects_returns = True
    forecasts_a_measure: ClassVar[bool] = False
    """Whether the series is itself a measure of volatility, so that its forecasts are scored."""

    horizon: Horizon = USUAL_HORIZON
    """In a fit, the number of steps to forecast."""
    tail_probabilities: TailProbabilities = Field(default=[0.01, 0.05])
    """In a fit, the tail probabilities of the value at risk and the expected shortfall."""
    paths: PathCount = USUAL_PATHS
    """In a fit, the number of future paths to simulate for the forecasts that are not exact."""

    @checks_settings
    def _check_paths(self) -> None:
        check_paths(self.paths, self.horizon or 0)

    def steps(self, layout: Layout) -> int:
        """The horizon of a fit to such data."""
        return self.horizon

    def model_ahead(self, layout: Layout, fitted: Callable[[], Fitted]) -> FittedModel:
        """The model that makes its forecasts, which may take its shocks from what was fitted."""
        return self.fitted_model(layout)

    def check_shocks(self, layout: Layout, probabilities: Sequence[float]) -> None:
        """Raise `SettingError` if such data are too few for the tails that it takes from them."""

    @property
    def benchmark_lags(self) -> int:
        """The order of the benchmark autoregression that rolling forecasts are scored against."""
        return self.ar_order

    def measure_count(self, layout: Layout) -> int:
        """How many of the regressors are realised measures, which its model simulates."""
        return 0

    def numbers_by_date(self, layout: Layout) -> int:
        """About how many numbers a fit's tables have for each date."""
        return (7 if isinstance(self, Mcmc) else 3) * (1 + layout.series)

    def knows_future(self, layout: Layout) -> bool:
        """Whether it needs no regressors to forecast both the mean and the variance."""
        model = self.fitted_model(layout)
        return not (model.mean_needs_regressors or model.all_needs_regressors)

    def known_steps(self, layout: Layout) -> int:
        """The steps for which lags make known the regressors that it needs."""
        return min(sorted(layout.lags)[self.measure_count(layout) :], default=0)

    def _about_few_dates(self, layout: Layout) -> Iterator[str]:
        p = min(self.tail_probabilities, default=1.0)
        if self.expects_returns and layout.n * p < _FEWEST_IN_A_TAIL:
            yield (
                f"{layout.n:,} dates are too few for a value at risk at the probability {p:g}. It "
                f"rests on the model's shape more than on the data until there are "
                f"{math.ceil(_FEWEST_IN_A_TAIL / p):,}"
            )

    def _about_regressors(self, layout: Layout) -> Iterator[str]:
        known = self.known_steps(layout)
        if layout.regressors > 1 and not self.knows_future(layout) and known < self.steps(layout):
            what = (
                "nothing" if self.fitted_model(layout).all_needs_regressors else "only volatility"
            )
            what = f"nothing after step {known}" if known else what
            yield (
                f"{what} is forecast, since future values of the regressors are unknown. Give them "
                "to .forecast() in Python, or to the command volsim forecast"
            )

    def notes(self, batch: Batch) -> list[str]:
        if not self.steps(layout := batch.layout):
            return []
        return [*self._about_regressors(layout), *self._about_few_dates(layout)]


class RegressionForecaster(Forecaster):
    mean: bool = False
    """Whether to estimate a constant in the mean. Otherwise the constant is zero."""
    regressors: bool = True
    """Whether the mean includes the data's regressors, if there are any."""


def _stacked(runs: list[Floats]) -> Floats:
    return runs[0][None] if len(runs) == 1 else np.array(runs)


@dataclass(frozen=True)
class ForecastSimulation:
    """Each run of a fit has its share of the paths, which begin at evenly spaced starts."""

    model: FittedModel
    starts: FittedState  # (runs, starts)
    seed: int | None  # forecasts with the same seed share a pool of shocks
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

    @property
    def _may_be_exact(self) -> bool:
        return self.starts.size == 1 and self.request.stress is None

    @functools.cached_property
    def _without_sd(self) -> tuple[str, ...]:
        return self.model.without_sd(self.starts.ravel()) if self.request.steps > 1 else ()

    def of_series(self, i: int = 0) -> Forecasts:
        request, found = self.requests[i], self._exact(i) if self._may_be_exact else None
        if not found or found.values.shape[2] < request.steps:
            found = self._simulated(i, self.values(i) if self._has_values else None, found)
        if self._has_values and request.compounds:
            compound(found, self.values(i), request.compounding)
        return found.without_sd(self._without_sd)

    def _lacks_a_mean(self, i: int) -> bool:
        return any(
            run.expected is None or np.isnan(run.expected[:, -1]).any() for run in self._runs
        )

    def risks(self, i: int = 0, log_unit: float = 0.0) -> Floats:
        """`Forecasts.risks` of one series, without the work for its other forecasts.

        If the series is `log_unit` times a price's log returns, see `forecasts.risks_of`.
        """
        request, exact = self.requests[i], self._exact(i) if self._may_be_exact else None
        if request.compounds or (exact and exact.values.shape[2] == request.steps):
            return self.of_series(i).risks(request.probabilities)
        return risks_of(self.values(i), request.probabilities, not self._lacks_a_mean(i), log_unit)

    @functools.cached_property
    def _runs(self) -> list[Simulated]:
        count, steps, x = -(-self.paths // len(self.starts)), self.request.steps, self.request.x
        streams = (offspring(state, "forecast", count=count) for state in self.states())
        is_shared = len(self.starts) == 1 and self.seed is not None
        pool = digest("shocks of forecasts", self.seed) if is_shared else None
        futures = (Future(own, steps, x, None, True, pool, self.request.stress) for own in streams)
        each = zip(self.starts, futures, strict=True)
        return [self.model.simulate(evenly(starts, count), future) for starts, future in each]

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
