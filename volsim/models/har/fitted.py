"""A fitted HAR model goes on from its last values, with the regression's fitted value mₜ.

A positive measure is yₜ = mₜ exp(s vₜ − s²/2) for a standard normal vₜ, so that its errors are in
proportion to its level (Engle 2002b). A fitted value is at least the least value in the sample.
The log of a measure, and any series with negative values, is yₜ = mₜ + σvₜ.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from volsim.core.batch import Batch
from volsim.core.distributions.normal import NORMAL_TAIL
from volsim.core.fitted import FittedModel, Future, Request, Simulated, regression_term
from volsim.core.fitted_state import FittedState, names_of, numbered_fields, starts_of, values_of
from volsim.core.regression import process
from volsim.inference.forecasts import (
    ESTIMATE,
    SE,
    Forecasts,
    of_lognormal,
    of_normal,
    quantities_of,
)
from volsim.models.har.paths import autoregression, continued
from volsim.numerics import Floats
from volsim.numerics.elementwise import exp_of, log_of


def _after(point: Mapping[str, float], y: Floats, lags: int) -> FittedState:
    last = zip(process.numbered("lag", lags), y[::-1].tolist(), strict=False)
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

    def records(
        self, point: Mapping[str, float], series: Batch, earlier: FittedState | None
    ) -> FittedState:
        """The start after one series. An update keeps the `earlier` s and least value."""
        (y,), own = series.y, dict(point)
        if self._as == "level" and earlier is not None and "spread" in names_of(earlier):
            own |= {name: earlier[name].item() for name in ("least", "spread")}
        elif self._as == "level":
            own["least"] = y[y > 0].min(initial=np.inf)
            logs = self._log_ratios(starts_of(own)[None], series)
            own["spread"] = np.sqrt(np.maximum(-2 * logs.mean(), 1e-30))
        return _after(own, y, self._periods[-1])

    def _intercepts(self, start: FittedState, x: Floats | None, steps: int) -> Floats:
        driven = np.zeros(steps) if x is None else regression_term(start, self._slopes, x)[0]
        return np.asarray(start["const"] + driven)

    def _values(self, starts: FittedState, shocks: Floats, x: Floats | None) -> Floats:
        (start,), (lags,) = starts, values_of(starts, numbered_fields(starts, "lag"))
        ar, intercepts = (
            autoregression(start, self._periods),
            self._intercepts(starts, x, shocks.shape[1]),
        )
        if self._as != "level":
            return continued(ar, lags, intercepts + np.sqrt(start["sigma2"]) * shocks)
        s, k = start["spread"], len(lags)
        y = np.vstack(
            [np.repeat(lags[::-1, None], len(shocks), axis=1), exp_of(s * (shocks.T - s / 2))]
        )
        for t, intercept in enumerate(intercepts, k):
            fitted = intercept + sum(a * y[t - lag] for lag, a in enumerate(ar, 1))
            y[t] *= np.maximum(fitted, start["least"])
        return y[k:].T

    def _means(self, start: FittedState, steps: int, x: Floats | None) -> Floats:
        """The path on which every error is at its mean, as (1, steps)."""
        neutral = start["spread"][0] / 2 if self._as == "level" else 0.0
        return self._values(start, np.full((1, steps), neutral), x)

    def simulate(self, starts: FittedState, future: Future) -> Simulated:
        own = future.shocks
        shocks = process.normals(future.streams, future.steps) if own is None else own
        y = self._values(starts, shocks, future.x)
        if self._as == "level":
            mean = self._means(starts, future.steps, future.x)
            return Simulated(y, np.sqrt(y), mean, mean)
        return Simulated(
            y, exp_of(y / 2) if self._as else np.full(y.shape, np.sqrt(starts["sigma2"][0]))
        )

    def exact(self, start: FittedState, request: Request) -> Forecasts:
        if self._as == "level":  # only the first step is lognormal
            s, (mean,) = start["spread"], self._means(start, request.steps, request.x)[:, :1]
            found = of_lognormal(log_of(mean) - s * s / 2, s, NORMAL_TAIL)[[0, 1, 1, 1]]
            found[1:, ESTIMATE] = mean
            return Forecasts(quantities_of(()), found)
        (mean,) = self._means(start, request.steps, request.x)
        ar, sd = autoregression(start[0], self._periods), np.sqrt(start["sigma2"][0])
        loadings = continued(ar, np.zeros_like(ar), sd * np.eye(request.steps))
        own = of_normal(mean + request.shift, loadings, request.probabilities, NORMAL_TAIL)
        if self._as:
            own.values[:2] = of_lognormal(mean, own.values[2, SE], NORMAL_TAIL)
        return own

    def innovations(
        self, point: Mapping[str, float], starts: FittedState, original: Batch
    ) -> Floats | None:
        if self._as != "level":
            return None
        return np.asarray(
            self._log_ratios(starts, original) / starts["spread"] + starts["spread"] / 2
        )

    def resample(
        self, point: Mapping[str, float], starts: FittedState, original: Batch, future: Future
    ) -> Floats:
        kept = self._periods[-1]
        first, x = original.y[0, :kept], original.x[0, kept : future.steps]
        shocks = None if future.shocks is None else future.shocks[:, kept:]
        later = Future(future.streams, future.steps - kept, x, shocks)
        start = _after(dict(zip(names_of(starts), starts.item(), strict=True)), first, kept)
        return np.hstack([np.tile(first, (future.paths, 1)), self.simulate(start, later).values])
