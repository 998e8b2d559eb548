"""A fitted ARIMA model goes on from the filter's last state, so its forecasts are exact.

With regressors, it is y − xβ that is differenced and follows the ARMA model. A start's lags are
those of y − xβ. After missing periods it has the mean and covariance of the state in `gaps`.
"""

import functools
from collections.abc import Mapping, Sequence

import numpy as np

from volsim.core.batch import Batch
from volsim.core.distributions.base import NORMAL_TAIL
from volsim.core.fitted import FittedModel, Future, Request, Simulated, regression_term
from volsim.core.fitted_state import FittedState, as_starts, names_of, starts_of
from volsim.core.observation_driven.simulation import Start
from volsim.core.parameters import numbered_values
from volsim.core.regression.process import normals, numbered
from volsim.inference import levinson
from volsim.inference.forecasts import Forecasts, of_normal
from volsim.models.arima import polynomials
from volsim.models.arima.filter import Arma, step
from volsim.models.arima.gaps import InLevels, KalmanState, run, values_at
from volsim.numerics import Floats
from volsim.numerics.recursions.program import Program
from volsim.numerics.recursions.terms import Number, State, carry, columns, dot, inputs, sqrt

_COVARIANCE = "covariance"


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


class ArimaModel(FittedModel):
    def __init__(self, arma: Arma, gaps: Sequence[int], slopes: Sequence[str]) -> None:
        self._arma, self._gaps, self._slopes = arma, tuple(gaps), dict(enumerate(slopes, 2))
        self.mean_needs_regressors = self.all_needs_regressors = bool(slopes)
        self.in_levels = InLevels(arma.period, self._gaps, self._slopes)

    def _less_regressors(self, starts: FittedState, y: Floats, x: Floats) -> Floats:
        return y - regression_term(starts, self._slopes, x)

    def records(self, end: Start, series: Batch) -> FittedState:
        """The start that continues one series, from the end of its filter."""
        first = series.layout.n - sum(self._gaps)
        values = starts_of(dict(zip(end.names, end.values.T, strict=True)))
        lags = self._less_regressors(values, series.y[:, first:], series.x[0, first:])
        return end._replace(lags=lags[:, ::-1]).records()

    def across_gaps(self, end: Start, series: Batch) -> tuple[FittedState, Floats]:
        """For a series with missing periods: its start, and its standardised residuals."""
        errors, variances, state = self.in_levels.filtered(values := values_at(end, 0), series)
        numbers = np.concatenate([[*values.values()], state.means[0], state.covariance.ravel()])
        size = len(state.covariance)
        names = [*values, *numbered("state", size), *numbered(_COVARIANCE, size * size)]
        starts = as_starts(names, numbers[None])
        return starts, (errors / np.sqrt(variances))[None, sum(self._gaps) :]

    def _after_gaps(
        self, start: FittedState, shocks: Floats, is_at_rest: bool = False
    ) -> Simulated:
        """The paths of y − xβ. At rest, they are the effects of the shocks alone."""
        own = Start.of_records(start)
        assert own.state is not None
        values, size = values_at(own, 0), own.state.shape[1]
        system, sd = self.in_levels.system(values), self.in_levels.sd(values)
        covariance = np.array(start.item()[-size * size :]).reshape(size, size)
        means = np.repeat(own.state * (not is_at_rest), len(shocks), axis=0)
        system = system._replace(const=0.0) if is_at_rest else system
        y, variances = run(system, KalmanState(means, covariance, 0 * covariance), shocks, -1)
        return Simulated(sd * y, np.broadcast_to(sd * np.sqrt(variances), y.shape))

    def _run(self, start: Start, shocks: Floats) -> Floats:
        assert start.state is not None
        assert start.lags is not None
        program = _program(start.names, self._arma.period, start.state.shape[1], self._gaps)
        given = np.column_stack([start.values, start.scale, start.state, start.lags])
        return program(np.broadcast_to(given, (len(shocks), given.shape[1])), shocks[..., None])[1]

    def _term(self, starts: FittedState, x: Floats | None) -> Floats | float:
        return 0.0 if x is None else regression_term(starts, self._slopes, x)

    def simulate(self, starts: FittedState, future: Future) -> Simulated:
        shocks = normals(future.streams, future.steps) if future.shocks is None else future.shocks
        if f"{_COVARIANCE}_1" in names_of(starts):
            y, sd, *_ = self._after_gaps(starts, shocks)
            return Simulated(y + self._term(starts, future.x), sd)
        found = self._run(Start.of_records(starts), shocks)
        return Simulated(found[..., 0] + self._term(starts, future.x), found[..., 1])

    def exact(self, start: FittedState, request: Request) -> Forecasts:
        own, steps = Start.of_records(start), request.steps
        if f"{_COVARIANCE}_1" in names_of(start):
            expected = self._after_gaps(start, np.zeros((1, steps)))
            mean = expected.values + self._term(start, request.x)
            loadings = self._after_gaps(start, np.eye(steps), is_at_rest=True).values
            return of_normal(mean[0] + request.shift, loadings, request.probabilities, NORMAL_TAIL)
        mean = self._run(own, np.zeros((1, steps)))[..., 0] + self._term(start, request.x)
        assert own.state is not None
        at_rest, states = start.copy(), own.state.shape[1]
        forecasts = (f"state_{i + 1}" for i in range(states - states // 3, states))
        for name in (*forecasts, *(x for x in names_of(start) if x.startswith(("lag_", "const")))):
            at_rest[name] = 0
        loadings = self._run(Start.of_records(at_rest), np.eye(steps))[..., 0]
        return of_normal(mean[0] + request.shift, loadings, request.probabilities, NORMAL_TAIL)

    def resample(
        self, point: Mapping[str, float], starts: FittedState, original: Batch, future: Future
    ) -> Floats:
        """The differences start from their stationary distribution. No period is missing."""
        original = original.interpolated()
        lost, x = sum(self._gaps), original.x[0, : future.steps]
        kappas = levinson.partials(numbered_values(point, "ar"))
        values = {**point, "const": point.get("mean", 0.0)}
        values |= {f"kappa_ar_{i}": kappa for i, kappa in enumerate(kappas, 1)}
        state, own = np.array([self._arma.initial(values, None)]), starts_of(values)[None]
        first = self._less_regressors(own, original.y[:, :lost], x[:lost])
        start = Start(tuple(values), np.array([[*values.values()]]), 1.0, state, first[:, ::-1])
        shocks = normals(future.streams, future.steps) if future.shocks is None else future.shocks
        later = self._run(start, shocks[:, lost:])[..., 0]
        return np.hstack([np.tile(first, (future.paths, 1)), later]) + self._term(own, x)
