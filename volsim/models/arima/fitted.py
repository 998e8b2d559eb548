"""A fitted ARIMA model goes on from the filter's last state, so its forecasts are exact.

With regressors, it is y − xβ that is differenced and follows the ARMA model. A start's lags are
those of y − xβ. After missing periods it has the mean and covariance of the state in `gaps`.
"""

import functools
from collections.abc import Mapping, Sequence

import numpy as np

from volsim.core.batch import Batch
from volsim.core.distributions.base import NORMAL_TAIL
from volsim.core.fit_result import Paths
from volsim.core.fitted import FittedModel, Future, Request, Simulated, regression_term
from volsim.core.fitted_state import FittedState, as_starts, names_of, starts_of
from volsim.core.observation_driven.likelihood import Filtered
from volsim.core.observation_driven.simulation import Start
from volsim.core.regression.process import numbered
from volsim.inference.forecasts import Forecasts, of_normal
from volsim.models.arima import polynomials
from volsim.models.arima.filter import Arma, step
from volsim.models.arima.gaps import InLevels, KalmanState, run, values_at
from volsim.numerics import Floats
from volsim.numerics.recursions.program import Program
from volsim.numerics.recursions.terms import Number, State, carry, columns, dot, inputs, sqrt


@functools.lru_cache(maxsize=64)
def _program(
    names: tuple[str, ...], period: int | None, states: int, gaps: tuple[int, ...]
) -> Program:
    """One date of y − xβ and of its conditional sd, from a standardised prediction error."""
    given, (scale,), first, past = (inputs(k) for k in (len(names), 1, states, sum(gaps)))
    values, (shock,) = dict(zip(names, given, strict=True)), columns(1)
    state, lags = list(map(State, first)), list(map(State, past))
    sd = sqrt(values["sigma2"] * state[0])
    change = values.get("const", 0.0) + scale * (state[-(states // 3)] + sd * shock)
    weights: list[Number] = polynomials.integrated([], gaps)
    y = change + dot(weights, lags)
    carry(state, step(polynomials.autoregression(values, period), state, sd * shock))
    carry(lags, [y, *lags][: len(lags)])
    return Program([*given, scale, *first, *past], [shock], [], [y, scale * sd])


def _has_gaps(start: FittedState) -> bool:
    return "covariance_1" in names_of(start)


def _at_rest(start: FittedState) -> FittedState:
    """The start with no constant and no past, whose paths are the effects of the shocks alone."""
    states = [x for x in names_of(start) if x.startswith("state_")]
    means = states if _has_gaps(start) else states[-(len(states) // 3) :]
    found = start.copy()
    found[[*means, *(x for x in names_of(start) if x.startswith(("lag_", "const")))]] = 0
    return found


class ArimaModel(FittedModel):
    def __init__(self, arma: Arma, gaps: Sequence[int], slopes: Sequence[str]) -> None:
        self._arma, self._gaps, self._slopes = arma, tuple(gaps), dict(enumerate(slopes, 2))
        self.mean_needs_regressors = self.all_needs_regressors = bool(slopes)
        self.in_levels = InLevels(arma.period, self._gaps, self._slopes)

    def _term(self, starts: FittedState, x: Floats | None) -> Floats | float:
        return 0.0 if x is None else regression_term(starts, self._slopes, x)

    def paths(self, filtered: Filtered, batch: Batch, row: int) -> Paths:
        """The start that continues one series, and its standardised residuals."""
        (sd, errors, end), series, lost = filtered.of(row), batch.only(row), sum(self._gaps)
        values = values_at(end, 0)
        if np.isnan(series.y).any():
            errors, variances, (means, covariance, _) = self.in_levels.filtered(values, series)
            state = numbered("state", means.size) + numbered("covariance", covariance.size)
            numbers = np.concatenate([[*values.values()], means[0], covariance.ravel()])
            starts = as_starts([*values, *state], numbers[None])
            return Paths(starts=starts[None], residuals=(errors / np.sqrt(variances))[None, lost:])
        first = series.layout.n - lost
        lags = series.y[:, first:] - self._term(starts_of(values)[None], series.x[0, first:])
        starts = end._replace(lags=lags[:, ::-1]).records()
        return Paths(starts=starts[None], residuals=end.scale * errors.T / sd)

    def _run(self, start: Start, shocks: Floats) -> Simulated:
        assert start.state is not None
        assert start.lags is not None
        program = _program(start.names, self._arma.period, start.state.shape[1], self._gaps)
        given = np.column_stack([start.values, start.scale, start.state, start.lags])
        _, found = program(np.broadcast_to(given, (len(shocks), given.shape[1])), shocks[..., None])
        return Simulated(found[..., 0], found[..., 1])

    def _ahead(self, start: FittedState, shocks: Floats) -> Simulated:
        """The paths of y − xβ."""
        own = Start.of_records(start)
        if not _has_gaps(start):
            return self._run(own, shocks)
        assert own.state is not None
        values, size = values_at(own, 0), own.state.shape[1]
        system, sd = self.in_levels.system(values), self.in_levels.sd(values)
        covariance = np.array(start.item()[-size * size :]).reshape(size, size)
        means = np.repeat(own.state, len(shocks), axis=0)
        y, variances = run(system, KalmanState(means, covariance, 0 * covariance), shocks, -1)
        return Simulated(sd * y, np.broadcast_to(sd * np.sqrt(variances), y.shape))

    def simulate(self, starts: FittedState, future: Future) -> Simulated:
        y, sd, *_ = self._ahead(starts, shocks := future.stressed(future.normal_shocks()))
        y = y + self._term(starts, future.x)
        return (
            Simulated(y, sd, y - sd * shocks, sd * sd) if future.with_moments else Simulated(y, sd)
        )

    def exact(self, start: FittedState, request: Request) -> Forecasts:
        steps = request.steps
        (mean,) = self._ahead(start, np.zeros((1, steps))).values + self._term(start, request.x)
        loadings = self._ahead(_at_rest(start), np.eye(steps)).values
        return of_normal(mean + request.shift, loadings, request.probabilities, NORMAL_TAIL)

    def resample(
        self, point: Mapping[str, float], starts: FittedState, original: Batch, future: Future
    ) -> Floats:
        """The differences start from their stationary distribution. No period is missing."""
        original = original.interpolated()
        lost, x = sum(self._gaps), original.x[0, : future.steps]
        values = {**point, "const": point.get("mean", 0.0)}
        state, own = np.array([self._arma.initial(values, None)]), starts_of(values)[None]
        first = original.y[:, :lost] - self._term(own, x[:lost])
        start = Start(tuple(values), np.array([[*values.values()]]), 1.0, state, first[:, ::-1])
        later = self._run(start, future.normal_shocks()[:, lost:]).values
        return np.hstack([np.tile(first, (future.paths, 1)), later]) + self._term(own, x)
