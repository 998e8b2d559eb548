"""Forecasts of several series: of each one, of each pair's covariance, and of a portfolio.

Their shocks are (paths, steps, series), uncorrelated and of unit variance. The lower Cholesky
factor of the date's correlation matrix mixes them, so the first series gets the first shock alone.
"""

import functools
import itertools
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from volsim.core.fitted import FittedModel, Future, Request, Simulated
from volsim.core.fitted_state import FittedState, as_starts, evenly, names_of
from volsim.core.forecasting import ForecastSimulation
from volsim.core.joint.pairs import all_pairs
from volsim.core.joint.portfolio import Portfolio
from volsim.inference import forecasts
from volsim.inference.empirical import Empirical
from volsim.inference.forecasts import ESTIMATE, FIELDS, MCSE, SE, Forecasts, NextStep, Tail
from volsim.numerics import Floats
from volsim.numerics.streams import Streams, offspring

_VALUES_AT_ONCE = 2 * 10**6
_MOST_LANES = 16  # blocks of paths must not depend on lanes, since their sums are added in turn


class Outcomes(NamedTuple):
    """The equally likely values of the next date, as (outcomes, series)."""

    values: Floats
    has_pareto_tails: bool


class Known(NamedTuple):
    """What is exact: each series' forecasts for some first steps, and the next date's distribution.

    The conditional covariance is the same at all of those steps.
    """

    series: Sequence[Forecasts]
    mean: Floats  # NaN if it needs regressors that are not given
    covariance: Floats
    tail: Tail  # of any linear combination, once it is standardised
    as_elliptical: Callable[[Floats], Floats] | None = None
    """If the next values only have that distribution's copula, this gives them its margins too."""
    outcomes: Outcomes | None = None  # in place of that distribution


class JointModel(FittedModel):
    is_joint = True
    knows_correlations = True
    """If not, covariances and a portfolio's variance are those of the simulated values."""

    def known(self, start: FittedState, requests: Sequence[Request]) -> Known | None:
        """What is exact from a single start, given a request for each series."""
        return None


@functools.lru_cache(maxsize=8)
def _fields(margins: tuple[tuple[str, ...], ...], shared: tuple[str, ...]) -> tuple[str, ...]:
    return *(f"{i}.{name}" for i, own in enumerate(margins, 1) for name in own), *shared


@functools.lru_cache(maxsize=8)
def _margins(record: np.dtype[Any]) -> list[list[str]]:
    """The inverse of `_fields`: each margin's own."""
    each = (name.partition(".") for name in record.names or () if "." in name)
    return [[x[2] for x in own] for _, own in itertools.groupby(each, lambda x: x[0])]


def joined_starts(
    margins: Sequence[FittedState], names: tuple[str, ...], shared: Floats
) -> FittedState:
    """Records with each series' own fields, as "2.omega", and then those that the series share."""
    parts = [as_floats(each) for each in margins]
    fields = _fields(tuple(map(names_of, margins)), names)
    return as_starts(fields, np.concatenate([*parts, shared], axis=-1))


def as_floats(starts: FittedState) -> Floats:
    return np.ascontiguousarray(starts).view(np.float64).reshape(*starts.shape, -1)


class CorrelatedMargins(JointModel):
    """Each series has a univariate model, its *margin*, and only their shocks are correlated."""

    def __init__(self, margins: Sequence[FittedModel]) -> None:
        self.margins, self.series = margins, len(margins)
        self.has_hidden_volatility = any(x.has_hidden_volatility for x in margins)
        self.may_go_negative = any(x.may_go_negative for x in margins)
        self.mean_needs_regressors = any(x.mean_needs_regressors for x in margins)
        self.all_needs_regressors = any(x.all_needs_regressors for x in margins)

    def split(self, starts: FittedState) -> tuple[list[FittedState], Floats]:
        """The inverse of `joined_starts`: each margin's starts, and the shared values."""
        names = _margins(starts.dtype)
        *margins, shared = np.split(as_floats(starts), np.cumsum(list(map(len, names))), -1)
        return list(map(as_starts, names, margins)), shared

    @abstractmethod
    def correlated(self, starts: FittedState, future: Future) -> tuple[Floats, Floats | None]:
        """The margins' standardised errors, and `Simulated.correlation` if moments are wanted."""

    @staticmethod
    def future_of(future: Future, z: Floats, i: int) -> Future:
        streams, shocks = future.streams.child("series", i), np.ascontiguousarray(z[..., i])
        return future._replace(streams=streams, shocks=shocks, stress=None)

    def simulate(self, starts: FittedState, future: Future) -> Simulated:
        z, correlation = self.correlated(starts, future)
        wanted, margins = 4 if future.with_moments else 2, self.split(starts)[0]
        each = [
            model.simulate(own, self.future_of(future, z, i))
            for i, (model, own) in enumerate(zip(self.margins, margins, strict=True))
        ]
        by_kind = (np.broadcast_arrays(*parts) for parts in list(zip(*each, strict=True))[:wanted])
        values, volatility, *moments = (np.stack(parts, axis=2) for parts in by_kind)
        return Simulated(values, volatility, *moments)._replace(correlation=correlation)


class _Futures(NamedTuple):
    """The simulated paths, as (paths, steps, series), and sums over them."""

    paths: Simulated
    pair_sums: Floats  # (covariance and correlation, first and second powers, steps, pairs)
    portfolio_variances: Floats  # (portfolios, paths, steps)


@dataclass(frozen=True)
class JointForecastSimulation(ForecastSimulation):
    """The paths begin at evenly spaced starts of all the runs together."""

    model: JointModel
    portfolios: Sequence[Portfolio] = ()
    with_pairs: bool = False
    with_each_risk: bool = False
    """Whether each series has its own value at risk and expected shortfall."""

    @property
    def _probabilities(self) -> tuple[float, ...]:
        return self.request.probabilities if self.with_each_risk else ()

    @functools.cached_property
    def shifts(self) -> list[float]:
        return [each.shift for each in self.requests]

    @functools.cached_property
    def known(self) -> Known | None:
        own = {"probabilities": self._probabilities, "compounding": 0.0}
        requests = [each._replace(**own) for each in self.requests]  # type: ignore[arg-type]
        return self.model.known(self.starts[0], requests) if self._may_be_exact else None

    @property
    def _is_all_known(self) -> bool:
        known = self.known
        return known is not None and known.series[0].values.shape[2] == self.request.steps

    @functools.cached_property
    def _futures(self) -> _Futures:
        (steps, _, _, x, _, stress), (first, second) = self.request, all_pairs(len(self.shifts))
        with_moments = steps > 1 or not self.known
        width = len(self.shifts) + len(first) * with_moments
        size = max(_VALUES_AT_ONCE // (steps * width) // _MOST_LANES, 1) * _MOST_LANES
        starts = evenly(self.starts.ravel(), self.paths)
        key = offspring(self.states()[0], "forecast").key
        whole = np.empty((4 if with_moments else 2, self.paths, steps, len(self.shifts)))
        sums, variance = (
            np.zeros((2, 2, steps, len(first))),
            np.zeros((len(self.portfolios), self.paths, steps)),
        )
        for start in range(0, self.paths, size):
            rows = slice(start, min(start + size, self.paths))
            streams = Streams(key, range(self.paths)[rows])
            future = Future(streams, steps, x, with_moments=with_moments, stress=stress)
            found = self.model.simulate(starts if len(starts) == 1 else starts[rows], future)
            for array, part in zip(whole, found, strict=False):
                array[rows] = part
            if found.correlation is None:
                continue
            partial = found.correlation * found.volatility[..., first]
            covariance = partial * found.volatility[..., second]
            both = covariance, np.broadcast_to(found.correlation, covariance.shape)
            for total, each in zip(sums, both, strict=True) if self.with_pairs else ():
                total += each.sum(axis=0), np.square(each).sum(axis=0)
            for portfolio, own in zip(self.portfolios, variance, strict=True):
                w = portfolio.linear(np.eye(len(self.shifts)))
                own[rows] = np.square(w * found.volatility).sum(axis=2)
                crossed = covariance * (2 * w[first] * w[second])
                own[rows] += np.ascontiguousarray(crossed).sum(axis=2)
        whole[::2] += self.shifts  # the values, and their conditional means
        return _Futures(Simulated(*whole), sums, variance)

    @property
    def paths_of_all(self) -> Floats:
        """The simulated values, as (paths, steps, series)."""
        return self._futures.paths.values

    def values(self, i: int = 0) -> Floats:
        return self.paths_of_all[None, ..., i]

    def _exact(self, i: int) -> Forecasts | None:
        return self.known.series[i] if self.known else None

    def _simulated(self, i: int, values: Floats | None, first: Forecasts | None) -> Forecasts:
        _, volatility, mean, expected, *_ = self._futures.paths
        assert mean is not None
        assert expected is not None
        moments = forecasts.future_moments(expected[..., i], mean[..., i])[None]
        return forecasts.summarise(
            volatility[None, ..., i], values, moments, self._probabilities, first
        )

    def _lacks_a_mean(self, i: int) -> bool:
        expected = self._futures.paths.expected
        return expected is None or bool(np.isnan(expected[:, -1, i]).any())

    def _lacks_moments(self) -> Floats:
        """NaN at each step where the variances have no mean, and otherwise zero."""
        expected = self._futures.paths.expected
        return np.zeros(self.request.steps) if expected is None else 0 * expected[0].sum(axis=1)

    def of_pairs(self) -> Floats:
        """The means of the conditional covariances and correlations: (2, pairs, FIELDS, steps)."""
        first, second = all_pairs(len(self.shifts))
        found = np.full((2, len(first), len(FIELDS), self.request.steps), np.nan)
        if not self.model.knows_correlations:
            values = self._futures.paths.values
            errors = values - values.mean(axis=0)
            sd = np.sqrt(np.square(errors).mean(axis=0))
            for pair, (i, j) in enumerate(zip(first, second, strict=True)):
                a = errors[..., i] / sd[:, i]
                b = errors[..., j] / sd[:, j]
                scale = sd[:, i] * sd[:, j]
                r = (a * b).mean(axis=0)
                spreads = (a * b).std(axis=0) * scale, (a * b - r * (a * a + b * b) / 2).std(axis=0)
                found[:, pair, ESTIMATE] = r * scale, r
                found[:, pair, MCSE] = spreads / np.sqrt(self.paths)
        elif not self._is_all_known:
            mean, square = self._futures.pair_sums.transpose(1, 0, 3, 2) / self.paths
            mean[0] += self._lacks_moments()
            sd = np.sqrt(np.maximum(square - mean * mean, 0))
            found[:, :, ESTIMATE] = mean
            found[:, :, SE] = sd
            found[:, :, MCSE] = sd / np.sqrt(self.paths)
            if "variance" in self._without_sd:
                found[0, :, SE, 1:] = np.nan
        if self.known:
            h, exact = self.known.covariance, slice(None if self._is_all_known else 1)
            both = h[first, second], h[first, second] / np.sqrt(h[first, first] * h[second, second])
            found[:, :, ESTIMATE, exact] = np.array(both)[..., None]
            found[:, :, SE, exact] = found[:, :, MCSE, exact] = 0
        return found

    def is_exact(self, portfolio: Portfolio) -> bool:
        """Whether the distribution of its return at the first step is known."""
        if not (known := self.known):
            return False
        is_linear = not (portfolio.of_logs or known.as_elliptical)
        return is_linear or bool(known.outcomes) or not self._has_values

    def _next_step(self, known: Known, portfolio: Portfolio) -> Forecasts:
        """The first step: exact, or else that of the linear portfolio of elliptical series."""
        centre, tail = float(portfolio.linear(known.mean + self.shifts)), known.tail
        variance = float(portfolio.linear(portfolio.linear(known.covariance)))
        if known.outcomes and self._has_values:
            values, has_pareto_tails = known.outcomes
            returns = portfolio.returns((values + self.shifts)[:, None])[:, 0]
            centre = float(returns.mean()) if portfolio.of_logs else centre
            tail = Empirical((returns - centre) / np.sqrt(variance), has_pareto_tails)
        step = NextStep(centre, variance, tail)
        return forecasts.of_next_step(step, self.request.probabilities, 0.0)

    def of_portfolio(self, i: int = 0) -> Forecasts:
        """Its variance is w'Hw, which for log returns and positions is right to the first order."""
        (steps, probabilities, *_), portfolio, known = self.request, self.portfolios[i], self.known
        first, is_exact = known and self._next_step(known, portfolio), self.is_exact(portfolio)
        if first and steps == 1 and is_exact:
            return first
        (values, _, mean, *_), variance = self._futures.paths, self._futures.portfolio_variances[i]
        linear = portfolio.linear(values) if self._has_values else None
        if first and steps == 1:
            found = first._replace(values=first.values.copy())
        elif not self.model.knows_correlations:
            assert linear is not None
            squares = np.square(linear - linear.mean(axis=0))
            moments, sd = forecasts.future_moments(squares, linear), np.sqrt(squares.mean(axis=0))
            found = forecasts.summarise(sd + 0 * linear, linear, moments[None], probabilities, None)
            found.values[2, SE], found.values[0, MCSE] = sd, found.values[1, MCSE] / (2 * sd)
        else:
            assert mean is not None
            expected = variance + self._lacks_moments()
            moments = forecasts.future_moments(expected, portfolio.linear(mean))
            sd = np.sqrt(variance)
            found = forecasts.summarise(sd, linear, moments[None], probabilities, first)
        if linear is not None and (portfolio.unit or (known and not is_exact)):
            returns, skipped = (
                portfolio.returns(values),
                int(is_exact or not (known or portfolio.of_logs)),
            )
            forecasts.in_place_of(found, "return", linear, returns, skipped)
            totals = linear.cumsum(axis=1), portfolio.cumulative(returns)
            forecasts.in_place_of(found, "cumulative_return", *totals, skipped)
            if known and first and not is_exact:
                control = values[:, 0] - self.shifts
                control = known.as_elliptical(control) if known.as_elliptical else control
                control = portfolio.linear(control + self.shifts)
                forecasts.correct_by(found, first, control, returns[:, 0])
            each = (len(found.quantities) - 2) // 2  # one step's total is that step's return
            found.values[2 + each :, SE, 0] = found.values[2 : 2 + each, SE, 0]
        return found.without_sd(self._without_sd)


def simulation_of(model: FittedModel, *given: Any, **joint: Any) -> ForecastSimulation:
    """The simulation that suits the model. The keywords are those of a joint one."""
    if isinstance(model, JointModel) and model.is_joint:
        return JointForecastSimulation(model, *given, **joint)
    return ForecastSimulation(model, *given)
