"""The heterogeneous autoregression of a realised measure (Corsi 2009):

    yₜ = const + Σ har_k × (the mean of y over the k dates before t) + εₜ

With k = 1, 5 and 22 these are the last day, week and month. It is an autoregression of the longest
period's order, whose coefficients are equal between one period and the next.

A fitted HAR model goes on from its last values, with the regression's fitted value mₜ.

A positive measure is yₜ = mₜ exp(s vₜ − s²/2) for a standard normal vₜ, so that its errors are in
proportion to its level (Engle 2002b). A fitted value is at least the least value in the sample.
The log of a measure, and any series with negative values, is yₜ = mₜ + σvₜ.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from volsim.core.base import Description, Process, equation, mean_truth, terms
from volsim.core.batch import Batch, Layout
from volsim.core.burn_in import for_decay, largest_root_of
from volsim.core.distributions.base import NORMAL_TAIL
from volsim.core.estimates import Estimates
from volsim.core.fit_result import Earlier, FitResult, Paths
from volsim.core.fitted import FittedModel, Future, Request, Simulated, regression_term
from volsim.core.fitted_state import FittedState, names_of, numbered_fields, starts_of, values_of
from volsim.core.forecasting import Forecaster
from volsim.core.regression.kernels import SINGULAR, fitted
from volsim.core.regression.least_squares import LeastSquares
from volsim.core.regression.process import MAX_VALUES, Observations, normals, numbered, slope_names
from volsim.core.settings import Real, SettingError, Whole, checks_settings, listed
from volsim.core.updating import Refiltering
from volsim.inference import forecasts
from volsim.inference.forecasts import ESTIMATE, SE, Forecasts
from volsim.numerics import Floats
from volsim.numerics.dense import propagate, total
from volsim.numerics.elementwise import exp_of, log_of
from volsim.numerics.streams import Streams


def _rising(periods: list[int]) -> list[int]:
    if sorted(set(periods)) != periods:
        raise ValueError(f"must rise from one to the next, not {periods}")
    return periods


Periods = Annotated[
    list[Annotated[Whole, Field(ge=1, le=300)]],
    BeforeValidator(listed),
    Field(min_length=1, max_length=20),
    AfterValidator(_rising),
]


def har_names(periods: Sequence[int]) -> list[str]:
    return [f"har_{k}" for k in periods]


def autoregression(values: Mapping[str, Any], periods: Sequence[int]) -> Floats:
    """The coefficient of each lag of y."""
    found = np.zeros(periods[-1])
    for k, name in zip(periods, har_names(periods), strict=True):
        found[:k] += values[name] / k
    return found


def continued(ar: Floats, lags: Floats, impulses: Floats) -> Floats:
    """Paths of yₜ = Σ arⱼ yₜ₋ⱼ + impulseₜ, as (paths, steps), after `lags`, the latest first."""
    carried = np.zeros(impulses.shape[1])
    for step in range(min(len(ar), len(carried))):
        carried[step] = (ar[step:] * lags[: len(ar) - step]).sum()
    return propagate(ar.reshape(1, -1, 1, 1), (impulses + carried)[..., None])[..., 0]


def _after(point: Mapping[str, float], y: Floats, lags: int) -> FittedState:
    last = zip(numbered("lag", lags), y[::-1].tolist(), strict=False)
    return starts_of({**point, **dict(last)})[None]


class HarModel(FittedModel):
    def __init__(self, periods: Sequence[int], slopes: Sequence[str], positive_as: str) -> None:
        self._periods, self._slopes, self._as = periods, dict(enumerate(slopes, 2)), positive_as
        self.mean_needs_regressors = self.all_needs_regressors = bool(slopes)
        self.is_of_a_measure = bool(positive_as)

    def _log_ratios(self, start: FittedState, series: Batch) -> Floats:
        """The logs of the positive values over their fitted ones, scaled to a mean ratio of 1."""
        (y,), lost = series.y, self._periods[-1]
        fitted = self._intercepts(start, series.x[0, lost:], len(y) - lost)
        for lag, a in enumerate(autoregression(start[0], self._periods), 1):
            fitted += a * y[lost - lag : len(y) - lag]
        ratios = (y[lost:] / np.maximum(fitted, start["least"]))[y[lost:] > 0]
        return log_of(ratios / ratios.mean())

    def paths(
        self, series: Batch, point: Mapping[str, float], earlier: FittedState | None = None
    ) -> Paths:
        """The start after one series. An update keeps the `earlier` s and least value."""
        (y,), own = series.y, dict(point)
        if self._as == "level" and earlier is not None and "spread" in names_of(earlier):
            own |= {name: earlier[name].item() for name in ("least", "spread")}
        elif self._as == "level":
            own["least"] = y[y > 0].min(initial=np.inf)
            logs = self._log_ratios(starts_of(own)[None], series)
            own["spread"] = np.sqrt(np.maximum(-2 * logs.mean(), 1e-30))
        return Paths(starts=_after(own, y, self._periods[-1])[None])

    def _intercepts(self, start: FittedState, x: Floats | None, steps: int) -> Floats:
        driven = np.zeros(steps) if x is None else regression_term(start, self._slopes, x)[0]
        return np.asarray(start["const"] + driven)

    def _values(self, starts: FittedState, shocks: Floats, x: Floats | None) -> Floats:
        (start,), (lags,) = starts, values_of(starts, numbered_fields(starts, "lag"))
        ar = autoregression(start, self._periods)
        intercepts = self._intercepts(starts, x, shocks.shape[1])
        if self._as != "level":
            return continued(ar, lags, intercepts + np.sqrt(start["sigma2"]) * shocks)
        s, k = start["spread"], len(lags)
        past = np.repeat(lags[::-1, None], len(shocks), axis=1)
        y = np.vstack([past, exp_of(s * (shocks.T - s / 2))])
        for t, intercept in enumerate(intercepts, k):
            fitted = intercept + sum(a * y[t - lag] for lag, a in enumerate(ar, 1))
            y[t] *= np.maximum(fitted, start["least"])
        return y[k:].T

    def _means(self, start: FittedState, steps: int, x: Floats | None) -> Floats:
        """The path on which every error is at its mean, as (1, steps)."""
        neutral = start["spread"][0] / 2 if self._as == "level" else 0.0
        return self._values(start, np.full((1, steps), neutral), x)

    def simulate(self, starts: FittedState, future: Future) -> Simulated:
        shocks = future.stressed(future.normal_shocks())
        y = self._values(starts, shocks, future.x)
        if self._as == "level":
            mean = self._means(starts, future.steps, future.x)
            return Simulated(y, np.sqrt(y), mean, mean)
        sd = exp_of(y / 2) if self._as else np.full(y.shape, np.sqrt(starts["sigma2"][0]))
        return Simulated(y, sd, y - np.sqrt(starts["sigma2"][0]) * shocks, sd * sd)

    def exact(self, start: FittedState, request: Request) -> Forecasts:
        if self._as == "level":  # only the first step is lognormal
            s, (mean,) = start["spread"], self._means(start, request.steps, request.x)[:, :1]
            found = forecasts.of_lognormal(log_of(mean) - s * s / 2, s, NORMAL_TAIL)[[0, 1, 1, 1]]
            found[1:, ESTIMATE] = mean
            return Forecasts(forecasts.quantities_of(()), found)
        (mean,) = self._means(start, request.steps, request.x)
        ar, sd = autoregression(start[0], self._periods), np.sqrt(start["sigma2"][0])
        loadings = continued(ar, np.zeros_like(ar), sd * np.eye(request.steps))
        centre = mean + request.shift
        own = forecasts.of_normal(centre, loadings, request.probabilities, NORMAL_TAIL)
        if self._as:
            own.values[:2] = forecasts.of_lognormal(mean, own.values[2, SE], NORMAL_TAIL)
        return own

    def innovations(
        self, point: Mapping[str, float], starts: FittedState, original: Batch
    ) -> Floats | None:
        if self._as != "level":
            return None
        ratios = self._log_ratios(starts, original)
        return np.asarray(ratios / starts["spread"] + starts["spread"] / 2)

    def resample(
        self, point: Mapping[str, float], starts: FittedState, original: Batch, future: Future
    ) -> Floats:
        kept = self._periods[-1]
        first, x = original.y[0, :kept], original.x[0, kept : future.steps]
        shocks = None if future.shocks is None else future.shocks[:, kept:]
        later = Future(future.streams, future.steps - kept, x, shocks)
        start = _after(dict(zip(names_of(starts), starts.item(), strict=True)), first, kept)
        return np.hstack([np.tile(first, (future.paths, 1)), self.simulate(start, later).values])


class HarProcess(Process):
    """Corsi's heterogeneous autoregression: y on its own means over several periods. The errors are
    normal, so y can be negative, as the log of a realised measure can."""

    name = "har"

    n: Observations = 1000
    """Observations in a dataset."""
    const: Real = 0.1
    """The constant."""
    periods: Periods = Field(default=[1, 5, 22])
    """The numbers of dates over which the means are taken."""
    har: Annotated[list[Real], BeforeValidator(listed)] = Field(default=[0.4, 0.3, 0.2])
    """The coefficient of each period's mean."""
    sigma2: Annotated[Real, Field(gt=0)] = 1.0
    """The variance of the errors."""

    @checks_settings
    def _check_together(self) -> None:
        if len(self.har) != len(self.periods):
            raise SettingError("har", f"needs {len(self.periods)} values, one for each period")
        if self._root >= 1 or math.fsum(self.har) >= 1:
            raise SettingError("har", "must give a stationary model, so its sum must be below 1")

    def _autoregression(self) -> Floats:
        by_name = dict(zip(har_names(self.periods), self.har, strict=True))
        return autoregression(by_name, self.periods)

    @functools.cached_property
    def _root(self) -> float:
        return largest_root_of(self._autoregression().tolist())

    def layout(self) -> Layout:
        return Layout(self.n)

    def footprint(self) -> int:
        return 2 * for_decay(self._root)

    def seconds(self, layout: Layout) -> float:
        return (self.n + for_decay(self._root)) * (5e-9 + 2e-10 * self.periods[-1])

    def truth(self) -> dict[str, float]:
        ar = self._autoregression().tolist()
        lags = zip(numbered("ar", len(ar)), ar, strict=True)
        own = zip(har_names(self.periods), self.har, strict=True)
        return {"const": self.const, "sigma2": self.sigma2, **dict(lags), **dict(own)}

    def simulate(self, streams: Streams) -> Batch:
        """Each dataset starts at the mean of y, and its burn-in is discarded."""
        ar, shocks = self._autoregression(), normals(streams, self.n + for_decay(self._root))
        lags = np.full(len(ar), self.const / (1 - math.fsum(self.har)))
        y = continued(ar, lags, self.const + math.sqrt(self.sigma2) * shocks)[:, -self.n :]
        volatility = np.broadcast_to(math.sqrt(self.sigma2), y.shape)
        return Batch.of_series(self.layout(), np.ascontiguousarray(y), volatility=volatility)


class Har(Forecaster, Refiltering):
    """Corsi's heterogeneous autoregression: least squares of a realised measure on its own means
    over the last day, week and month, and on any regressors."""

    name = "har"
    advice = SINGULAR
    expects_returns = False
    forecasts_a_measure = True
    benchmark_lags: ClassVar[int] = 0

    periods: Periods = Field(default=[1, 5, 22])
    """The numbers of dates over which the means are taken. The longest costs as many dates."""
    regressors: bool = True
    """Whether to include the data's regressors, if there are any."""
    se: Literal["classical", "white", "newey_west"] = "newey_west"
    """The kind of standard errors, as for ols."""
    newey_west_lags: Annotated[Whole, Field(ge=0)] | None = None
    """Lags of the Bartlett kernel. By default ⌊4 (observations/100)^(2/9)⌋."""

    @checks_settings
    def _check_lags(self) -> None:
        if self.newey_west_lags is not None and self.se != "newey_west":
            raise SettingError("newey_west_lags", f'has no effect with se = "{self.se}"')

    @property
    def _least_squares(self) -> LeastSquares:
        return LeastSquares.model_construct(se=self.se, newey_west_lags=self.newey_west_lags)

    @property
    def dates_lost(self) -> int:
        return self.periods[-1]

    @property
    def ar_order(self) -> int:
        return len(self.periods)

    def _slopes(self, layout: Layout) -> list[str]:
        return slope_names(layout) if self.regressors else []

    def _coefficients(self, layout: Layout) -> list[str]:
        return ["const", *har_names(self.periods), *self._slopes(layout)]

    def description(self, layout: Layout) -> Description:
        means = [f"har_{k} (mean of the last {k} y)" for k in self.periods]
        slopes = terms("beta_# x#ₜ", range(2, 2 + len(self._slopes(layout))))
        name = f"HAR({','.join(map(str, self.periods))})"
        return Description(name, [equation("yₜ", "const", *means, *slopes, "uₜ")])

    def parameters(self, layout: Layout) -> list[str]:
        return [*self._coefficients(layout), "sigma2"]

    def _layout(self, layout: Layout) -> Layout:
        return Layout(layout.n - self.dates_lost, len(self._coefficients(layout)))

    def check(self, layout: Layout) -> None:
        own = self._layout(layout)
        layout.check_length(self.dates_lost + own.regressors + 1)
        if (size := own.n * own.regressors) > MAX_VALUES:
            raise SettingError("", f"has n × coefficients {size:,}. The limit is {MAX_VALUES:,}")
        self._least_squares.check(own)

    def seconds(self, layout: Layout) -> float:
        return self._least_squares.seconds(self._layout(layout)) + 1e-9 * layout.n * self.dates_lost

    def footprint(self, layout: Layout) -> int:
        return layout.values + 2 * self._layout(layout).values

    @classmethod
    def resembling(cls, process: Process, names: Sequence[str]) -> Self | None:
        if isinstance(process, HarProcess):
            return cls.model_construct(periods=process.periods)
        return None

    def truth(self, process: Process) -> dict[str, float]:
        """The true values, if the process is an autoregression with these periods' restrictions."""
        if not (known := mean_truth(process, self.dates_lost, self.regressors)):
            return {}
        ar = [*(known[name] for name in numbered("ar", self.dates_lost)), 0.0]
        pairs = zip(har_names(self.periods), self.periods, strict=True)
        own = {name: round(k * (ar[k - 1] - ar[k]), 14) for name, k in pairs}
        is_nested = np.allclose(autoregression(own, self.periods), ar[:-1], 0, 1e-12)
        return known | own if is_nested else {}

    def _regression(self, batch: Batch) -> Batch:
        lost, n, slopes = self.dates_lost, batch.layout.n, len(self._slopes(batch.layout))
        total, means = np.zeros((len(batch.y), n - lost)), []
        for lag in range(1, lost + 1):
            total += batch.y[:, lost - lag : n - lag]
            means += [(total / lag)[..., None]] if lag in self.periods else []
        columns = [batch.x[:, lost:, :1], *means, batch.x[:, lost:, 1 : 1 + slopes]]
        x = np.concatenate(columns, axis=2)
        return Batch(self._layout(batch.layout), batch.y[:, lost:], x)

    def residuals(self, batch: Batch, point: Mapping[str, float], sd: Floats | None) -> Floats:
        own = self._regression(batch)
        e = own.y[0] - fitted(own.x[0], self._coefficients(batch.layout), point)
        return np.asarray(e / np.sqrt(point["sigma2"]))

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        own = self._regression(batch)
        found = self._least_squares.estimate(own, streams)
        e = own.y - total(own.x * found.table[:, None, :, 0])
        return found.extended(total(e * e) / (own.layout.n - own.layout.regressors))

    def fitted_model(self, layout: Layout) -> HarModel:
        return HarModel(self.periods, self._slopes(layout), layout.positive_as)

    def fit(self, batch: Batch, streams: Streams) -> FitResult:
        found, names = self.estimate(batch, streams), self.parameters(batch.layout)
        points = [dict(zip(names, row, strict=True)) for row in found.table[..., 0].tolist()]
        model = self.fitted_model(batch.layout)
        return FitResult(found, later=lambda row: model.paths(batch.only(row), points[row]))

    def update(
        self, batch: Batch, earlier: Sequence[Earlier], streams: Streams
    ) -> Callable[[int], Paths]:
        model = self.fitted_model(batch.layout)
        return lambda row: model.paths(batch.only(row), *earlier[row][:2])
