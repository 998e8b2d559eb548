"""A fit that is repeated on windows of a series. A cell's replicates are its windows.

An estimator is handed its window and nothing else, and the streams do not depend on the data. So no
forecast can see its future.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from volsim.cells.rows import Rows
from volsim.core import forecasting
from volsim.core.batch import Batch, Layout
from volsim.core.distributions.base import NORMAL_TAIL
from volsim.core.estimates import OK, Estimates
from volsim.core.fit_result import Earlier, FitResult, FitSummary, Paths
from volsim.core.fitted import FittedModel, Request
from volsim.core.fitted_state import FittedState
from volsim.core.forecasting import Fitted, Forecaster, PathCount, TailProbabilities
from volsim.core.joint.forecasting import JointForecastSimulation, simulation_of
from volsim.core.joint.portfolio import Portfolio
from volsim.core.regression.least_squares import constant_variance
from volsim.core.settings import Settings, Whole, checks_settings
from volsim.core.updating import Refiltering
from volsim.data.series.preparing import Series, checksum
from volsim.data.table import Name
from volsim.errors import counted
from volsim.fitting.cell import FitCell, batch_size, lanes_for, seconds_to_forecast
from volsim.fitting.regressors import known_regressors
from volsim.fitting.summary import CONSTANT, explained, scores_at
from volsim.inference import forecasts
from volsim.inference.forecasts import ESTIMATE, FIELDS, RISKS, SE, Forecasts, Quantity
from volsim.numerics import Floats, portable, using_lanes
from volsim.numerics.elementwise import exp_of
from volsim.numerics.streams import States, Streams

SCORED = "scored"  # in `Paths.own`: (windows, quantities, FIELDS and the outcome, steps)


class Rolling(Settings):
    """The [rolling] table."""

    name: ClassVar[str] = "[rolling]"

    window: Annotated[Whole, Field(ge=3)]
    expanding: bool = False
    every: Annotated[Whole, Field(ge=1)] = 1
    refit_every: Annotated[Whole, Field(ge=1)] = 1
    horizon: Annotated[Whole, Field(ge=1, le=100)] = 1
    tail_probabilities: TailProbabilities = Field(default=[0.01, 0.05])
    paths: PathCount = forecasting.USUAL_PATHS
    realised: Name | dict[str, Name] | None = None

    @checks_settings
    def _check_paths(self) -> None:
        forecasting.check_paths(self.paths, self.horizon)

    def quantities(self, has_losses: bool = True) -> list[Quantity]:
        """The quantities that are kept from each window's forecasts."""
        probabilities = tuple(self.tail_probabilities) if has_losses else ()
        volatility, variance, *of_values = forecasts.quantities_of(probabilities)
        kept = len(of_values) if self.horizon > 1 else len(of_values) // 2  # the rest are sums
        return [volatility, variance, CONSTANT, *of_values[:kept]]


@dataclass(frozen=True)
class RollingCell(FitCell):
    estimator: Forecaster
    rolling: Rolling
    realised: Floats | None = field(default=None, compare=False)  # the variance at each date
    returns: Series | None = field(default=None, compare=False)
    """If the series is their realised variance, the returns of its rivals, at the same dates."""

    shares_a_batch = False

    def source(self) -> dict[str, Any]:
        own = self.rolling.identity()
        if self.realised is not None:
            own["realised"] = f"with checksum {checksum(self.realised)}"
        if self.returns:
            return {"data": self.returns.identity, "rolling": own, "measure": self.measure}
        return super().source() | {"rolling": own}

    def _keying(self, identity: dict[str, Any]) -> dict[str, Any]:
        rolling = identity["rolling"].items()
        windows = {k: v for k, v in rolling if k not in {*Forecaster.fit_only, "realised"}}
        return identity | {"data": None, "rolling": windows}

    @property
    def origins(self) -> range:
        """The number of values up to the end of each window."""
        return range(self.rolling.window, len(self.series.y), self.rolling.every)

    @functools.cached_property
    def layout(self) -> Layout:
        return replace(self.estimator.view(self.series.layout), n=self.rolling.window)

    @functools.cached_property
    def _model(self) -> FittedModel:
        return self.method.fitted_model(self.layout)

    @functools.cached_property
    def _portfolios(self) -> list[Portfolio]:
        return self.portfolios(self.method)

    @functools.cached_property
    def quantities(self) -> list[Quantity]:
        return self.rolling.quantities(not self._model.is_of_a_measure)

    @property
    def measure(self) -> str:
        """Whether the series is the "level" or the "log" of the variance that is scored."""
        is_one = self.method.forecasts_a_measure or self.returns
        return (self.layout.positive_as or "level") if is_one else ""

    @property
    def step(self) -> int:
        return min(super().step * self.rolling.refit_every, len(self.origins))

    @functools.cached_property
    def method(self) -> Forecaster:
        """The estimator, set to make the forecasts that [rolling] asks for."""
        own = {"horizon": self.rolling.horizon, "paths": self.rolling.paths}
        return self.estimator.model_copy(update=own)

    @property
    def _is_one_at_a_time(self) -> bool:
        return self.rolling.expanding and not self.estimator.batching.takes_any_lengths

    @functools.cached_property
    def seconds(self) -> float:
        """Rough CPU time per window."""
        usual = replace(self.layout, n=self.origins[len(self.origins) // 2])
        fitting = self.estimator.seconds(usual if self.rolling.expanding else self.layout)
        fitting *= lanes_for(self.estimator, 1) if self._is_one_at_a_time else 1
        return fitting / self.rolling.refit_every + seconds_to_forecast(self.method, self.layout)

    @property
    def rows(self) -> int:
        return len(self.parameters) + 2 * len(self.quantities) * self.rolling.horizon

    def whole(self, replicates: int = 1) -> range:
        return range(len(self.origins))

    def _level(self, y: Floats) -> Floats:
        return exp_of(y) if self.measure == "log" else y

    def _realised(self, windows: range, scored: Floats, benchmark: Floats) -> None:
        """Fill in the last field of (windows, quantities, fields, steps) with what came to pass."""
        steps, quantities = self.rolling.horizon, self.quantities
        dates = np.array(self.origins[windows.start : windows.stop])[:, None] + np.arange(steps)
        whole, portfolio = self.estimator.view(self.series.batch).y[0], self.portfolio(self.method)
        y = np.concatenate([whole, np.full((steps, *whole.shape[1:]), np.nan)])[dates]
        y = portfolio.returns(y) if portfolio else y
        if self.realised is not None:
            measured = np.append(self.realised, np.full(steps, np.nan))[dates]
            y = np.where(np.isnan(measured), np.nan, y) if self.measure else y
        total = forecasts.compounded(y, (portfolio or self.layout).compounding)
        total[:, 0] = y[:, 0]
        realised = {"return": y, "cumulative_return": total}
        at_return = quantities.index(Quantity("return"))
        realised["variance"] = np.square(y - scored[:, at_return, ESTIMATE])
        realised[CONSTANT.name] = np.square(y - benchmark)
        if self.measure:  # its benchmark is the mean of the window
            scored[:, quantities.index(CONSTANT), ESTIMATE] = benchmark
            realised[CONSTANT.name] = self._level(y)
            if self._model.is_of_a_measure:
                realised["variance"] = self._level(y)
        elif self.realised is not None:
            realised |= dict.fromkeys(("variance", CONSTANT.name), measured)
        realised["volatility"] = np.sqrt(realised["variance"])
        for name in RISKS:
            realised |= {name: -y, f"cumulative_{name}": -realised["cumulative_return"]}
        for i, each in enumerate(quantities):
            scored[:, i, -1] = realised[each.name]

    def span(self, window: int) -> slice:
        end = self.origins[window]
        return slice(0 if self.rolling.expanding else end - self.rolling.window, end)

    def _since_refit(self, window: int) -> slice:
        """The dates that a window's filter runs over: from where the last estimation began.

        A barely invertible filter remembers its start, and the estimates suit only that start.
        """
        refit = window - window % self.rolling.refit_every
        return slice(self.span(refit).start, self.origins[window])

    def _batch(self, spans: Sequence[slice]) -> Batch:
        pieces = ([whole[s] for s in spans] for whole in (self.series.y, self.series.x))
        batch = Batch.stack(*pieces)
        layout = replace(batch.layout, positive_as=self.layout.positive_as)
        return self.estimator.view(replace(batch, layout=layout))

    def _benchmark(self, batch: Batch, streams: Streams) -> Floats:
        if portfolio := self.portfolio(self.method):
            returns = portfolio.returns(batch.y[..., None, :])[..., 0]  # each over one step
            batch = replace(Batch.of_series(Layout(batch.layout.n), returns), lengths=batch.lengths)
        batch = replace(batch := batch.interpolated(), y=self._level(batch.y))
        return constant_variance(batch, self.method.benchmark_lags, self.rolling.horizon, streams)

    def with_stand_ins(self, scored: Floats) -> Floats:
        """A copy in which each window that failed has the benchmark's forecasts, as if normal.

        Leaving it out would spare the model the very dates that it could not cope with.
        """
        scored, probabilities = scored.copy(), tuple(self.rolling.tail_probabilities)
        own = np.flatnonzero([each != CONSTANT for each in self.quantities])
        for i in np.flatnonzero(np.isnan(scored[:, 0, ESTIMATE, 0])).tolist():
            window = range(i, i + 1)
            ((mean, variance),) = self._benchmark(self._batch([self.span(i)]), self.draws(window))
            if self.measure:
                logged = portable.log(mean) if self.measure == "log" else mean
                at_return = self.quantities.index(Quantity("return"))
                scored[i, at_return, [ESTIMATE, SE]] = logged, 0 * mean
                continue
            loadings = np.diag(np.sqrt(variance))
            found = forecasts.of_normal(mean, loadings, probabilities, NORMAL_TAIL)
            scored[i, own, :-1] = found.values[: len(own)]
            self._realised(window, scored[i : i + 1], mean[None])
        return scored

    def _regressors(self, window: int) -> Floats | None:
        """The lagged regressors of its steps. Any that it could not know are NaN."""
        if self.layout.regressors == 1 or self.method.knows_future(self.layout):
            return None
        origin, steps = self.origins[window], self.rolling.horizon
        later = self.series.x[origin : origin + steps], known_regressors(self.series, steps).values
        lags = (steps, *(self.layout.lags or [0] * (self.layout.regressors - 1)))
        return np.where(np.arange(steps)[:, None] < lags, np.vstack(later)[:steps], np.nan)

    def _forecasts(
        self, window: int, fitted: Callable[[], Fitted], starts: FittedState, state: States
    ) -> Forecasts:
        wanted = self.rolling.horizon, tuple(self.rolling.tail_probabilities)
        request = Request(*wanted, 0.0, self._regressors(window), self.layout.compounding)
        given = (
            starts,
            self.seed,
            state.copy,
            self.rolling.paths,
            [request] * max(self.layout.series, 1),
        )
        model = self.method.model_ahead(self.layout, fitted)
        found = simulation_of(model, *given, portfolios=self._portfolios)
        return (
            found.of_portfolio()
            if isinstance(found, JointForecastSimulation)
            else found.of_series()
        )

    def _scored(
        self, windows: range, batch: Batch, found: Estimates, paths: Callable[[int], Paths]
    ) -> FitResult:
        """Forecast from each window's `paths`, which are asked for in order."""
        quantities, streams = self.quantities, self.draws(windows)
        states = streams.states()

        def fitted(row: int, own: Paths) -> Fitted:
            point = dict(zip(self.parameters, found.table[row, :, 0].tolist(), strict=True))
            assert own.starts is not None
            return Fitted(batch.only(row), point, own.starts.ravel(), own)

        benchmark, steps = self._benchmark(batch, streams), self.rolling.horizon
        scored = np.full((len(windows), len(quantities), len(FIELDS) + 1, steps), np.nan)
        own = np.flatnonzero([each != CONSTANT for each in quantities])
        for row in np.flatnonzero(~found.failed).tolist():
            given = functools.partial(fitted, row, last := paths(row))
            assert last.starts is not None
            ahead = self._forecasts(windows[row], given, last.starts, states[row : row + 1])
            scored[row, own, :-1] = ahead.values[: len(own)]
        needed = [i for i in own if not quantities[i].name.endswith("shortfall")]
        is_lost = ~np.isfinite(scored[:, needed, ESTIMATE]).all(axis=(1, 2))
        scored[is_lost] = np.nan
        scored[:, quantities.index(CONSTANT), ESTIMATE] = benchmark[:, 1]
        self._realised(windows, scored, benchmark[:, 0])
        failures = {**found.failures, "no_forecast": is_lost & ~found.not_finite}
        within = self.within_ranges(replace(found, failures=failures))
        return FitResult(within, paths=Paths(own={SCORED: scored}))

    def _refiltered(self, windows: range, earlier: Sequence[Earlier]) -> Callable[[int], Paths]:
        """Each window's paths at its earlier estimates. Those of one length can share a batch."""
        method, count = self.estimator, len(windows)
        apart = count if self.rolling.expanding else self.rolling.refit_every
        apart = 1 if method.batching.takes_any_lengths else min(apart, count)

        def updated(first: int) -> Callable[[int], Paths]:
            own = windows[first::apart]
            batch = self._batch(list(map(self._since_refit, own))).after(method.dates_skipped)
            return method.update(batch, earlier[first::apart], self.draws(own))

        groups = list(map(updated, range(apart)))
        return lambda row: groups[row % apart](row // apart)

    def _between_refits(
        self, refits: range, found: FitResult, runs: range, size: int
    ) -> Iterator[FitResult]:
        """The windows among `runs` that take their estimates from these refits."""
        method, every = self.estimator, self.rolling.refit_every
        by_window = found.estimates.table[..., 0].tolist()
        points = [dict(zip(self.parameters, x, strict=True)) for x in by_window]
        is_sound = ~found.estimates.failed
        ends = {i: found.starts_of(i) for i in np.flatnonzero(is_sound).tolist()}
        latest = {i: (refits[i], each) for i, each in ends.items()}

        def moved_on(window: int) -> Paths:
            """The state goes through each window since the refit, wherever a shard may begin."""
            reached, starts = latest[i := (window - refits.start) // every]
            for later in range(reached + 1, window + 1):
                seen = self._batch([slice(self.origins[later])])
                streams = self.draws(range(later, later + 1))
                earlier = Earlier(points[i], starts[0], self.rolling.every)
                paths = method.update(seen, [earlier], streams)
                starts = FitResult(found.estimates, later=paths).starts_of(0)
            latest[i] = window, starts
            return Paths(starts)

        def part(windows: range) -> FitResult:
            batch = self._batch(list(map(self.span, windows)))
            owners = (np.array(windows) - refits.start) // every
            estimates = found.estimates.take(owners)
            if not isinstance(method, Refiltering):
                return self._scored(windows, batch, estimates, lambda row: moved_on(windows[row]))
            last = {i: ends[i][0] if i in ends else np.empty(0) for i in owners.tolist()}
            earlier = [Earlier(points[i], last[i], 0) for i in owners.tolist()]
            return self._scored(windows, batch, estimates, self._refiltered(windows, earlier))

        own = range(max(refits.start, runs.start), min(refits[-1] + every, runs.stop))
        return (part(own[i : i + size]) for i in range(0, len(own), size))

    def _parts(self, runs: range) -> Iterator[FitResult]:
        longest = replace(self.layout, n=len(self.series.y[self.span(runs[-1])]))
        most, every = batch_size(self.estimator, longest), self.rolling.refit_every
        filtered = min(longest.n + (every - 1) * self.rolling.every, len(self.series.y))
        between = batch_size(self.estimator, replace(longest, n=filtered))
        size, count = (1, 1) if self._is_one_at_a_time else (most, -(-len(self.origins) // every))
        # Shards differ in size, so the width follows the whole cell: only one is then compiled.
        method, width = self.estimator, lanes_for(self.estimator, count)
        refits = range(runs.start - runs.start % every, runs.stop, every)
        for some in (refits[i : i + size] for i in range(0, len(refits), size)):
            batch = self._batch(list(map(self.span, some)))
            with using_lanes(width):
                found = method.fit(batch.after(method.dates_skipped), self.draws(some))
            if every > 1:
                yield from self._between_refits(some, found, runs, between)
            else:
                yield self._scored(some, batch, found.estimates, found.paths_of)

    def fit(self, runs: range) -> FitResult:
        with np.errstate(all="ignore"):  # an overflow is reported as a failure
            return FitResult.join(list(self._parts(runs)))

    def _note(self, rows: Rows, found: Estimates) -> str | None:
        def why(reason: str) -> str:
            concerned = found.concerned(reason, self.parameters)
            concerned = [self.estimator.with_series_named(x, self.layout.names) for x in concerned]
            return explained(reason, concerned, self.estimator.advice)

        lines = [
            f"{count:,} of {counted(rows.replicates, 'window')} {fate} ({reason}: {why(reason)})"
            for labels, fate in (
                (rows.status, "failed, and got the benchmark's scores"),
                (rows.warning, "with a warning, kept"),
            )
            for reason, count in labels.counts().items()
        ]
        return ". ".join(lines) or None

    def summarise(self, found: FitResult) -> FitSummary:
        rows, scored = Rows.of(0, 0, self.parameters, found.estimates), found.paths.own[SCORED]
        failed, names, numbers = int(np.count_nonzero(rows.status.codes)), list[str | None](), []
        given = self.quantities, self.rolling.every, self.measure
        with np.errstate(all="ignore"):
            scored = self.with_stand_ins(scored) if 0 < failed < len(scored) else scored
            for step in range(1, self.rolling.horizon + 1):
                for p, (name, *values), count in scores_at(step, scored[..., step - 1], *given):
                    names.append(name)
                    numbers.append([step, p, *values, count, failed])
        note = self._note(rows, found.estimates)
        if not names:
            return FitSummary.without_estimates(next(iter(rows.status.counts())), note)
        return FitSummary(names, np.array(numbers), OK, rows.warning.reason, note)
