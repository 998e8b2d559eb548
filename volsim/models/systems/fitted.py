"""A fitted VAR or error-correction model.

A start has the parameters, the last date `t` as the trend counts it, and `lag_l_i` for series i at
lag l. Shocks are independent and standardised. The Cholesky factor of the covariance mixes them.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from volsim.core.autoregressive import lagged
from volsim.core.batch import Batch
from volsim.core.distributions.base import NORMAL_TAIL
from volsim.core.fit_result import Paths
from volsim.core.fitted import Future, Moved, Request, Simulated, standard
from volsim.core.fitted_state import FittedState, names_of, starts_of, values_of, with_values
from volsim.core.joint.forecasting import JointModel, Known
from volsim.core.joint.pairs import all_pairs
from volsim.inference.forecasts import of_responses
from volsim.models.systems.levels import Levels, by_name, indexed
from volsim.numerics import Floats
from volsim.numerics.dense import cholesky, diagonal, inverse, product, propagate, transposed
from volsim.numerics.streams import Streams


class _Equations:
    def __init__(self, levels: Levels) -> None:
        self.const, self.trend, by_lag, self.covariance = (np.array(x, np.float64) for x in levels)
        self.by_lag = by_lag.reshape(-1, *self.covariance.shape)
        self.sd, self.root = np.sqrt(diagonal(self.covariance)), cholesky(self.covariance)[0]

    def deterministic(self, after: float, steps: int) -> Floats:
        return np.asarray(self.const + self.trend * (after + np.arange(1, steps + 1))[:, None])

    def run(self, after: float, lags: Floats, shocks: Floats) -> Floats:
        """Continue from date `after`, whose values are the first row of `lags`."""
        impulses = product(shocks, self.root) + self.deterministic(after, shocks.shape[1])
        for step in range(min(len(lags), shocks.shape[1])):
            for a, past in zip(self.by_lag[step:], lags, strict=False):
                impulses[:, step] += product(a, past[:, None])[:, 0]
        return propagate(self.by_lag[None], impulses) if len(lags) else impulses


class FittedSystem(JointModel):
    def __init__(self, series: int, lags: int, in_levels: Callable[[Mapping[str, float]], Levels]):
        self._series, self._lags, self._in_levels = series, lags, in_levels

    def _last(self, series: Batch) -> Floats:
        return series.y[0, ::-1][: self._lags]

    def records(self, point: Mapping[str, float], series: Batch, skipped: int) -> FittedState:
        """The start after one series, whose trend began after `skipped` dates."""
        lags = by_name("lag", self._last(series))
        return starts_of({**point, "t": series.layout.n - skipped, **lags})[None]

    def _equations(self, start: FittedState) -> _Equations:
        return _Equations(self._in_levels(dict(zip(names_of(start), start.item(), strict=True))))

    def _ahead(self, start: FittedState, equations: _Equations, shocks: Floats) -> Floats:
        lags = values_of(start, indexed("lag", self._lags, self._series))
        return equations.run(start["t"][0], lags.reshape(-1, self._series), shocks)

    def simulate(self, starts: FittedState, future: Future) -> Simulated:
        equations, shocks = self._equations(starts), future.normal_shocks(self._series)
        if future.stress is not None:
            unmixed = product(future.stress * equations.sd, inverse(equations.root))
            shocks = future._replace(stress=unmixed).stressed(shocks)
        y = self._ahead(starts, equations, shocks)
        sd = np.broadcast_to(equations.sd, y.shape)
        if not future.with_moments:
            return Simulated(y, sd)
        pairs = all_pairs(len(equations.sd))
        correlation = (equations.covariance / equations.sd / equations.sd[:, None])[pairs]
        errors = product(shocks, equations.root)
        return Simulated(y, sd, y - errors, sd * sd, correlation=correlation)

    def known(self, start: FittedState, requests: Sequence[Request]) -> Known:
        """Every step is exact: a forecast's error is a sum of the impulse responses."""
        equations, steps, g = self._equations(start), requests[0].steps, self._series
        (mean,) = self._ahead(start, equations, np.zeros((1, steps, g)))
        impulses = np.zeros((g, steps, g))
        impulses[:, 0] = equations.root
        responses = propagate(equations.by_lag[None], impulses) if self._lags else impulses
        each = [
            of_responses(mean[:, i] + own.shift, responses[..., i], own.probabilities, NORMAL_TAIL)
            for i, own in enumerate(requests)
        ]
        return Known(each, mean[0], equations.covariance, NORMAL_TAIL)

    def _first_date(self, starts: FittedState, original: Batch) -> float:
        """The trend's value at the last of the dates that are taken as given."""
        return float(starts["t"][0] - original.layout.n + self._lags)

    def resample(
        self, point: Mapping[str, float], starts: FittedState, original: Batch, future: Future
    ) -> Floats:
        first, shocks = (
            original.y[0, : self._lags],
            future.normal_shocks(self._series)[:, self._lags :],
        )
        later = self._equations(starts).run(self._first_date(starts, original), first[::-1], shocks)
        return np.concatenate([np.tile(first, (future.paths, 1, 1)), later], axis=1)

    def _errors(self, starts: FittedState, original: Batch) -> Floats:
        equations, y = self._equations(starts), original.y
        count = original.layout.n - self._lags
        errors = y[0, -count:] - equations.deterministic(self._first_date(starts, original), count)
        for a, past in zip(equations.by_lag, lagged(y, self._lags), strict=True):
            errors -= product(past[0, -count:], transposed(a))
        return errors

    def paths(self, starts: FittedState, original: Batch) -> Paths:
        """The starts, with each equation's errors over their own sd as the residuals."""
        residuals = self._errors(starts, original) / self._equations(starts).sd
        return Paths(starts=starts[None], residuals=residuals.reshape(1, -1))

    def innovations(
        self, point: Mapping[str, float], starts: FittedState, original: Batch
    ) -> Floats:
        return standard(self._errors(starts, original))

    def moved_on(self, starts: FittedState, series: Batch, new: int, streams: Streams) -> Moved:
        values = np.concatenate([starts["t"] + new, self._last(series).ravel()])
        return Moved(with_values(starts, ["t", *indexed("lag", self._lags, self._series)], values))
