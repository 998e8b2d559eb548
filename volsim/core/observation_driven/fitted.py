"""A fitted observation-driven model. Its starts are those of `Start.records`."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from volsim.core import fitted_state
from volsim.core.batch import Batch
from volsim.core.distributions.base import Distribution
from volsim.core.fitted import FittedModel, Future, Moved, Request, Simulated, regression_term
from volsim.core.fitted_state import FittedState
from volsim.core.observation_driven.dynamics import DATA_SCALE, Before, Dynamics, Row
from volsim.core.observation_driven.mean import Mean
from volsim.core.observation_driven.sample import Presample, backcast
from volsim.core.observation_driven.simulation import Start, futures, next_date
from volsim.core.parameters import Values
from volsim.core.regression.kernels import augmented, fitted
from volsim.inference.forecasts import Forecasts, NextStep, Tail, of_next_step, remembered
from volsim.inference.paths import moments_of_draws
from volsim.numerics import Floats
from volsim.numerics.elementwise import log_of
from volsim.numerics.recursions.program import Program
from volsim.numerics.recursions.terms import columns, dot, inputs, log
from volsim.numerics.streams import Streams


@functools.lru_cache(maxsize=64)
def tail_of(dist: Distribution, shapes: tuple[float, ...]) -> Tail:
    return remembered(functools.partial(dist.tail, dict(zip(dist.names, shapes, strict=True))))


@functools.lru_cache(maxsize=64)
def _initial(dynamics: Dynamics, names: tuple[str, ...], has_level: bool) -> Program:
    given, (level,), log_measures = inputs(len(names)), inputs(1), inputs(dynamics.measure_lags)
    values: Values = {**dict(zip(names, given, strict=True)), DATA_SCALE: 1.0}
    state = dynamics.first_state(values, Before(level if has_level else None, None, log_measures))
    return Program([*given, level, *log_measures], [], state)


@functools.lru_cache(maxsize=64)
def _onwards(mean: Mean, dynamics: Dynamics, names: tuple[str, ...], states: int) -> Program:
    """The filter from a given state, over rows of the mean's regressors, y and a mark.

    Its results are the last state, and its outputs the log variance and the log density.
    """
    given, (scale,), state = inputs(len(names)), inputs(1), inputs(states)
    values = {**dict(zip(names, given, strict=True)), DATA_SCALE: scale}
    *x, y, mark = row = columns(len(mean.coefficients) + 2)
    residual = (y - dot([values[each.name] for each in mean.coefficients], x)) / scale
    found = mean.observe(values, dynamics, state, Row(residual, 0.0, mark))
    outputs = [log(found.variance) + 2 * log(scale), found.log_density]
    return Program([*given, scale, *state], row, found.state, outputs)


class ConditionalModel(FittedModel):
    def __init__(self, mean: Mean, dynamics: Dynamics, presample: Presample) -> None:
        self._mean, self._dynamics, self._presample = mean, dynamics, presample
        self.may_go_negative = dynamics.may_go_negative
        self._model = replace(mean, columns=()), dynamics
        self.has_hidden_volatility = dynamics.regime_count > 1
        self.mean_needs_regressors = bool(mean.columns)
        self.all_needs_regressors = bool(dynamics.exogenous)

    def _driven(self, starts: FittedState, x: Floats | None) -> Sequence[Floats]:
        if x is None or not (self.mean_needs_regressors or self.all_needs_regressors):
            return ()
        in_variance = {j: each.name for j, each in self._dynamics.exogenous.items()}
        return [regression_term(starts, each, x) for each in (self._mean.slope_names, in_variance)]

    def records(self, end: Start) -> FittedState:
        """The starts of many datasets, with the next mean and variance if those are known."""
        if self.has_hidden_volatility or self.all_needs_regressors:
            return end.records()
        mean, variance = next_date(self._model, end).T
        return end.records(next_mean=mean, next_variance=variance)

    def _moment_order(self, starts: FittedState) -> float:
        """That of the start with the heaviest tails."""
        names = fitted_state.names_of(starts)
        start = starts[starts["nu"].argmin() if "nu" in names else 0]
        return self._dynamics.moment_order(dict(zip(names, start.item(), strict=True)))

    def without_sd(self, starts: FittedState) -> tuple[str, ...]:
        if self._moment_order(starts) > 2:
            return ()
        return ("variance", "return", "cumulative_return")[: 3 if self._mean.in_mean else 1]

    def simulate(self, starts: FittedState, future: Future) -> Simulated:
        driven = self._driven(starts, future.x)
        found = futures(self._model, Start.of_records(starts), future, driven)
        if found.expected is not None and self._moment_order(starts) <= 1:
            found.expected[:, 1:] = np.nan
        if future.with_moments and self.may_go_negative:  # the other paths are no fair sample
            is_lost = np.isnan(found.volatility).any(axis=0)
            found.values[:, is_lost] = found.volatility[:, is_lost] = np.nan
        return found

    def next_moments(self, start: FittedState, x: Floats | None) -> tuple[float, float]:
        """The next mean and variance. The mean is NaN if it needs regressors that are not given."""
        if x is None and "next_mean" in fitted_state.names_of(start):
            mean, variance = start["next_mean"].item(), start["next_variance"].item()
        else:
            driven = self._driven(start, x)
            ((mean, variance),) = next_date(self._model, Start.of_records(start), driven).tolist()
        return np.nan if x is None and self.mean_needs_regressors else mean, variance

    def tail(self, start: FittedState) -> Tail:
        dist = self._dynamics.dist
        return tail_of(dist, tuple(start[name].item() for name in dist.names))

    def exact(self, start: FittedState, request: Request) -> Forecasts | None:
        if self.has_hidden_volatility:
            return None
        step = NextStep(*self.next_moments(start, request.x), self.tail(start))
        return of_next_step(step, request.probabilities, request.shift)

    def resample(
        self, point: Mapping[str, float], starts: FittedState, original: Batch, future: Future
    ) -> Floats:
        """The variance starts where the likelihood's does, so it need not be stationary."""
        mean, dynamics, (y,), (x,) = self._mean, self._dynamics, original.y, original.x
        p, kept, rule = mean.ar_lags, max(mean.ar_lags, dynamics.measure_lags), self._presample
        declared = (*mean.parameters, *dynamics.parameters(), *dynamics.dist.parameters)
        names, linear = tuple(x.name for x in declared), [x.name for x in mean.coefficients]
        values = [point[name] for name in names]
        errors = y[p:] - fitted(mean.design(original)[0], linear, point)
        level = backcast(errors[None])[0] if rule == "backcast" else np.square(errors).mean()
        given = [*values, level if isinstance(rule, str) else rule]
        if dynamics.measure:
            given += log_of(x[:kept, dynamics.measure - 1][::-1][: dynamics.measure_lags]).tolist()
        state, _ = _initial(dynamics, names, rule != "unconditional")(np.array([given]))
        state = np.hstack([state, np.zeros((1, mean.ma_lags))])
        start = Start(names, np.array([values]), 1.0, state, y[None, :kept][:, ::-1][:, :p])
        driven = self._driven(fitted_state.starts_of(point)[None], x[kept : future.steps])
        shocks = None if future.shocks is None else future.shocks[:, kept:]
        rest = Future(future.streams, future.steps - kept, None, shocks)
        later = futures(self._model, start, rest, driven)
        samples = np.hstack([np.tile(y[:kept], (future.paths, 1)), later.values])
        if not dynamics.measure:
            return samples
        whole = np.ones((*samples.shape, x.shape[1]))
        whole[:, : len(x)] = x[: future.steps]
        whole[..., 0], whole[:, kept:, dynamics.measure - 1] = samples, later.measure
        return whole

    def _filter(self, starts: FittedState, rows: Floats, mark: int) -> tuple[FittedState, Floats]:
        start, state = Start.of_records(starts), fitted_state.numbered_fields(starts, "state")
        program = _onwards(self._mean, self._dynamics, start.names, len(state))
        data = np.column_stack([rows, np.full(len(rows), mark)])[None]
        given = fitted_state.values_of(starts, [*start.names, "scale", *state])
        last, outputs = program(given, data)
        return fitted_state.with_values(starts, state, last), outputs

    def moved_on(self, starts: FittedState, series: Batch, new: int, streams: Streams) -> Moved:
        starts, outputs = self._filter(*self._at_the_end(starts, series, new), 0)
        return Moved(starts, moments_of_draws(outputs[..., 0]))

    def _at_the_end(self, starts: FittedState, series: Batch, new: int) -> tuple[Any, Floats]:
        """The starts with the last lags of y, and the filter's rows for the new dates."""
        p = self._mean.ar_lags
        rows = augmented(self._mean.design(series), series.y[:, p:])[0, -new:]
        lags = fitted_state.numbered_fields(starts, "lag")
        return fitted_state.with_values(starts, lags, series.y[:, ::-1][:, :p]), rows


conditional_model = functools.lru_cache(maxsize=64)(ConditionalModel)
