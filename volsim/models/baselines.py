"""The two baselines of market risk. Both take tomorrow's distribution for every later day too.

Historical simulation takes each past date as an equally likely outcome. RiskMetrics (J.P. Morgan
1996) has no mean, and the covariance

    Hₜ₊₁ = λHₜ + (1 − λ) yₜyₜ′

from H₁ = the mean of yy′. With weights or positions they model all the series together. A shock is
then each series' own standardised error, which nothing mixes, so H may be singular.
"""

import functools
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated

import numpy as np
from pydantic import Field

from volsim.core.base import Description
from volsim.core.batch import Batch, Layout, Shaped
from volsim.core.distributions.base import NORMAL_TAIL
from volsim.core.estimates import Estimates, plain_table
from volsim.core.fit_result import Earlier, FitResult, Paths
from volsim.core.fitted import Future, Request, Simulated
from volsim.core.fitted_state import FittedState, as_starts
from volsim.core.joint.estimator import JointForecaster
from volsim.core.joint.forecasting import JointModel, Known, as_floats
from volsim.core.joint.pairs import all_pairs
from volsim.core.joint.portfolio import by_name
from volsim.core.regression.process import numbered
from volsim.core.resampling import Shocks, WithShocks, check_pool
from volsim.core.settings import Real, Whole
from volsim.core.updating import Refiltering
from volsim.inference.forecasts import Forecasts, of_normal
from volsim.numerics import Floats
from volsim.numerics.dense import cholesky, cross_sums, product, propagate, total
from volsim.numerics.streams import Streams

_MOST_SERIES = 1000
_RIDGE = 1e-10  # on a correlation matrix, so that a singular one has a Cholesky factor

Standardise = Callable[[Floats, Floats, Floats], tuple[Floats, Floats]]


@functools.lru_cache(maxsize=8)
def _fields(series: int) -> list[str]:
    return numbered("mean", series) + numbered("covariance", series * (series + 1) // 2)


class _Constant(JointModel):
    """Independent dates, with the start's mean and covariance."""

    def __init__(self, layout: Layout, standardise: Standardise) -> None:
        self._series, self._standardise = max(layout.series, 1), standardise
        self.is_joint = bool(layout.series)
        self._shape = (layout.series,) * self.is_joint

    def record(self, mean: Floats, covariance: Floats) -> FittedState:
        values = np.concatenate([mean, covariance[np.tril_indices(self._series)]])
        return as_starts(_fields(self._series), values[None])

    def _moments(self, start: FittedState) -> tuple[Floats, Floats, Floats]:
        """The means, the sds and the covariance."""
        (values,), k = as_floats(start), self._series
        covariance, (i, j) = np.empty((k, k)), np.tril_indices(k)
        covariance[i, j] = covariance[j, i] = values[k:]
        return values[:k], np.sqrt(covariance.diagonal()), covariance

    def simulate(self, starts: FittedState, future: Future) -> Simulated:
        mean, sd, covariance = self._moments(starts)
        shocks, correlation = future.normal_shocks(*self._shape), covariance / sd / sd[:, None]
        if future.shocks is None and self.is_joint:
            shocks = product(shocks, cholesky(correlation + _RIDGE * np.eye(len(sd)))[0])
        y = mean + sd * future.stressed(shocks)
        sd, mean = np.broadcast_to(sd, y.shape), np.broadcast_to(mean, y.shape)
        return Simulated(y, sd, mean, sd * sd, correlation=correlation[all_pairs(self._series)])

    def known(self, start: FittedState, requests: Sequence[Request]) -> Known:
        mean, sd, covariance = self._moments(start)
        each = [
            of_normal(
                np.full(x.steps, m + x.shift), s * np.eye(x.steps), x.probabilities, NORMAL_TAIL
            )
            for m, s, x in zip(mean, sd, requests, strict=True)
        ]
        return Known(each, mean, covariance, NORMAL_TAIL)

    def exact(self, start: FittedState, request: Request) -> Forecasts:
        return self.known(start, [request]).series[0]

    def resample(
        self, point: Mapping[str, float], starts: FittedState, original: Batch, future: Future
    ) -> Floats:
        return self.simulate(starts, future).values

    def innovations(
        self, point: Mapping[str, float], starts: FittedState, original: Batch
    ) -> Floats:
        z, _ = self._standardise(_by_series(original)[0], *self._moments(starts)[:2])
        return z.T.reshape(-1, *self._shape)


def _by_series(batch: Batch) -> Floats:
    """The values as (datasets, series, dates)."""
    return np.ascontiguousarray(batch.as_several().y.mT)


class _Baseline(JointForecaster, WithShocks, Refiltering):
    tables = ()
    ignores_regressors = True

    @abstractmethod
    def _moments(self, y: Floats) -> tuple[Floats, Floats]:
        """The mean and the covariance of the next date, from (series, dates)."""

    @abstractmethod
    def _standardised(self, y: Floats, mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
        """The errors and their sds at the dates that it uses, given the next date's moments."""

    @property
    def joint(self) -> bool:  # type: ignore[override]
        return self.holdings is not None

    @property
    def needs_only(self) -> frozenset[str] | None:
        each = list(by_name(self.positions).values()) if self.positions else []
        return frozenset().union(*each) if all(isinstance(x, Mapping) for x in each) else None

    @property
    def is_known_by_columns(self) -> bool:
        return self.joint

    def view(self, data: Shaped) -> Shaped:
        return data.as_several() if self.joint else data.first_alone()

    def check(self, layout: Layout) -> None:
        if layout.series > _MOST_SERIES:
            self.check_series(layout, _MOST_SERIES, 0)

    def check_data(self, batch: Batch) -> None:
        """Collinear series do no harm."""

    def seconds(self, layout: Layout) -> float:
        return 2e-9 * layout.values * (4 + layout.series)

    def fitted_model(self, layout: Layout) -> _Constant:
        return _Constant(layout, self._standardised)

    def _paths(self, one: Batch) -> Paths:
        mean, covariance = self._moments(y := _by_series(one)[0])
        z, sd = self._standardised(y, mean, np.sqrt(covariance.diagonal()))
        start = self.fitted_model(one.layout).record(mean, covariance)
        return Paths(start[None], volatility=sd.T.reshape(1, -1), residuals=z.T.reshape(1, -1))

    def fit(self, batch: Batch, streams: Streams) -> FitResult:
        return FitResult(self.estimate(batch, streams), later=self.update(batch, [], streams))

    def update(
        self, batch: Batch, earlier: Sequence[Earlier], streams: Streams
    ) -> Callable[[int], Paths]:
        return lambda row: self._paths(batch.only(row))


class Historical(_Baseline):
    """Historical simulation: each of the last dates is an equally likely outcome. With weights or
    positions, the portfolio is revalued at each date's returns."""

    name = "historical"
    advice = {"constant": "a series does not move in the window"}

    window: Annotated[Whole, Field(ge=3)] | None = None
    """The number of last dates to use. By default all, which in a backtest is its window."""
    shocks: Shocks = "residuals"
    """The past values as they are ("residuals"), with generalised "pareto" tails, or a normal
    distribution with their mean and covariance ("model")."""

    def description(self, layout: Layout) -> Description:
        return Description("historical simulation", ["yₜ = yₛ, for a past date s drawn at random"])

    def parameters(self, layout: Layout) -> list[str]:
        names = ["mean", "sd"]
        return [f"{x}_{i + 1}" for i in range(layout.series) for x in names] or names

    def check_shocks(self, layout: Layout, probabilities: Sequence[float]) -> None:
        check_pool(self.shocks, min(layout.n, self.window or layout.n), probabilities)

    def _centred(self, y: Floats) -> tuple[Floats, Floats]:
        y = y[..., -(self.window or 0) :]
        mean = total(y) / y.shape[-1]
        return mean, y - mean[..., None]

    def _moments(self, y: Floats) -> tuple[Floats, Floats]:
        mean, e = self._centred(y)
        return mean, cross_sums(e, e) / e.shape[1]

    def _standardised(self, y: Floats, mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
        z = (y[:, -(self.window or 0) :] - mean[:, None]) / sd[:, None]
        return z, np.broadcast_to(sd[:, None], z.shape)

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        mean, e = self._centred(_by_series(batch))
        sd = np.sqrt(total(e * e) / e.shape[-1])
        failures = {"constant": np.asarray((sd == 0).any(axis=1))}
        return Estimates(plain_table(np.stack([mean, sd], axis=2)), failures)


class Ewma(_Baseline):
    """RiskMetrics: an exponentially weighted mean of the squared returns, and with weights or
    positions of their products. With shocks = "residuals" it is Hull and White's method."""

    name = "ewma"
    advice = {"constant": "a series is zero throughout"}

    decay: Annotated[Real, Field(ge=0.5, lt=1)] = 0.94
    """The weight λ of yesterday's variance."""

    def description(self, layout: Layout) -> Description:
        return Description("RiskMetrics", ["hₜ = decay hₜ₋₁ + (1 − decay) y²ₜ₋₁"])

    def parameters(self, layout: Layout) -> list[str]:
        return ["decay"]

    def _moments(self, y: Floats) -> tuple[Floats, Floats]:
        powers = np.full(n := y.shape[1], self.decay).cumprod()
        weights = (1 - self.decay) * np.append(1.0, powers[:-1])[::-1] + powers[-1] / n
        return np.zeros(len(y)), cross_sums(weights * y, y)

    def _standardised(self, y: Floats, mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
        first = total(y * y)[:, None] / y.shape[1]
        news = np.hstack([first, (1 - self.decay) * np.square(y[:, :-1])])
        sds = np.sqrt(propagate(np.full((1, 1, 1, 1), self.decay), news[..., None])[..., 0])
        return y / sds, sds

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        failures = {"constant": np.asarray((_by_series(batch) == 0).all(axis=2).any(axis=1))}
        return Estimates(plain_table(np.full(len(batch.y), self.decay)), failures)
