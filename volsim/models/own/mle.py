"""The method `.mle` of a user's model: on its exact likelihood, or else on a particle filter's."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field

from volsim.core.base import Batching
from volsim.core.batch import Batch, Layout
from volsim.core.estimates import Estimates, blank_table
from volsim.core.fit_result import Earlier, FitResult, Paths
from volsim.core.observation_driven.mle import Mle
from volsim.core.resampling import WithShocks
from volsim.core.restrictions import WithFixed, WithHoldBack, check_within
from volsim.core.settings import SettingError, Whole
from volsim.core.updating import Refiltering
from volsim.inference.asymptotic import wald_table
from volsim.inference.criteria import CRITERIA, criteria
from volsim.models.own import programs, surface
from volsim.models.own.approach import Coordinates
from volsim.models.own.base import OwnMethod
from volsim.models.own.by_date import ByDate
from volsim.models.own.fitted import rows_of
from volsim.models.own.noisy import Noisy, log_mean
from volsim.models.own.particles import ParticleFilter
from volsim.models.own.search import Search
from volsim.numerics import Bools, Floats
from volsim.numerics.ragged import Ragged
from volsim.numerics.streams import Streams, offspring

_FAILURES = ("outside_support", "undefined", "collapsed", "too_noisy", "jagged", "not_converged")
_WARNINGS = ("singular_hessian", "on_bound", "noisy")

_FAR = 30


class _Table(NamedTuple):
    """The results for a batch, which are filled in by rows."""

    numbers: Floats  # (datasets, parameters, COLUMNS)
    mcse: Floats
    on_bound: Bools  # (datasets, parameters)
    flags: dict[str, Bools]


class OwnMle(OwnMethod, WithFixed, WithHoldBack):
    advice = {
        **OwnMethod.advice,
        **{name: Mle.advice[name] for name in ("on_bound", "singular_hessian")},
        "not_converged": "no maximum was found. Try starting values nearer the data's, and bounds "
        "that keep the model defined",
        "jagged": "the likelihood rises towards values at which the states do not forget their "
        "first values, and there it has no smooth peak. Try a longer series, or narrower bounds",
        "first_state": "at the first date the model's mean or sd is far from the data's scale, "
        "which distorts the estimates. Give each first= in the data's units, or as a parameter",
        "noisy": "the Monte Carlo error of an estimate may be over a tenth of its standard error. "
        "Try more particles, or heavier tails if there are outliers",
    }

    se: Literal["robust", "hessian", "opg"] | None = None
    """The kind of standard errors: the sandwich ("robust"), or from the Hessian alone, or from the
    outer product of the scores alone ("opg"). By default they are robust, or from the Hessian if
    the model has hidden shocks."""

    @functools.cached_property
    def _space(self) -> Coordinates:
        return Coordinates(self.graph, self.fixed)

    def parameters(self, layout: Layout) -> list[str]:
        return [*self.graph.names, *CRITERIA, *["particles"] * self.graph.is_hidden]

    def check_fixed(self, layout: Layout) -> None:
        for name, _, lower, upper in self.graph.parameters:
            check_within(self.fixed, name, lower, upper)

    def _fill(
        self, table: _Table, rows: np.ndarray, values: Floats, *derivatives: Floats, held: Bools
    ) -> None:
        """`derivatives` are the parameters' slopes, the Hessian and the scores' outer product."""
        kind, k = self.se or ("hessian" if self.graph.is_hidden else "robust"), values.shape[1]
        if held.shape[1]:
            slopes, hessian, outer = derivatives
            found = wald_table(values, slopes, hessian, outer, held, kind)
            table.numbers[rows, :k], table.flags["singular_hessian"][rows] = found
        table.numbers[rows, :k, 0] = values

    def _exactly(self, table: _Table, rows: np.ndarray, data: Ragged) -> None:
        search, k = Search(self._space), len(self.graph.names)
        (points, value, converged), hessian, outer = search(data, getattr(self, "starts", None))
        is_free = self._space.is_free
        held = search.is_held(points)
        slopes = np.tile(np.eye(k)[:, is_free], (len(rows), 1, 1))
        self._fill(table, rows, search.values(points), slopes, hessian, outer, held=held)
        if len(lost := np.flatnonzero(~converged & np.isfinite(value))):
            table.flags["jagged"][rows[lost]] = ~search.is_invertible(points[lost], data.take(lost))
        table.on_bound[np.ix_(rows, np.flatnonzero(is_free))] = held
        table.numbers[rows, k : k + 3, 0] = criteria(value, points.shape[1], data.lengths)
        table.flags["undefined"][rows] = ~np.isfinite(value)
        table.flags["not_converged"][rows] = ~converged

    def _by_particles(self, table: _Table, row: int, data: Floats, streams: Streams) -> None:
        noisy = Noisy(ParticleFilter(self.graph, data), streams, self.particles)
        names = self.graph.names
        space, fitted, values, repeats, failure = surface.maximise(noisy, self._space)
        if failure:
            table.flags[failure][row] = True
            return
        k, is_free = len(names), space.is_free
        table.numbers[row, :k, 0] = values
        table.on_bound[row, :k] = ~is_free & self._space.is_free
        if fitted:
            scale = space.slopes(fitted.peak.at(fitted.step)[0])
            slopes = np.zeros((k, len(space.free)))
            slopes[is_free] = scale[:, None] * fitted.peak.axes.T
            given = (x[None] for x in (values, slopes, fitted.hessian, fitted.outer))
            self._fill(table, np.array([row]), *given, held=np.zeros((1, len(scale)), bool))
            table.mcse[row, :k][is_free] = scale * np.sqrt(fitted.of_coordinates(fitted.error))
            is_noisy = fitted.ratio > surface.WANTED or noisy.variance(repeats) > surface.QUIET
            table.flags["noisy"][row] = is_noisy
        value, error = log_mean(repeats)
        dates = int(np.isfinite(data[:, : len(self.graph.series)]).any(axis=1).sum())
        table.numbers[row, k : k + 3, 0] = criteria(np.array([value]), len(self._space.free), dates)
        table.numbers[row, k : k + 3, 1] = table.mcse[row, k : k + 3] = error, 2 * error, 2 * error
        table.numbers[row, k + 3 :, 0] = noisy.counts.mean().round()

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        data = rows_of(self.graph, batch)
        count = len(batch.y)
        size = len(self.parameters(batch.layout))
        flags = {reason: np.zeros(count, bool) for reason in (*_FAILURES, *_WARNINGS)}
        table = _Table(
            blank_table(count, size),
            np.full((count, size), np.nan),
            np.zeros((count, size), bool),
            flags,
        )
        flags["outside_support"] = is_unfit = self.are_unfit(batch)
        is_exact = ~np.isnan(data.values).any(axis=(1, 2)) & (not self.graph.is_hidden)
        if len(rows := np.flatnonzero(is_exact & ~is_unfit)):
            self._exactly(table, rows, data if len(rows) == count else data.take(rows))
        if len(rows := np.flatnonzero(~is_exact & ~is_unfit)):
            for row, state in zip(rows.tolist(), streams.states()[rows], strict=True):
                self._by_particles(table, row, data.row(row), offspring(state, "search"))
        flags["on_bound"][:] = table.on_bound.any(axis=1)
        untested = [i for i, x in enumerate(self.graph.parameters) if not x.lower <= 0 <= x.upper]
        table.numbers[:, untested, -1] = np.nan
        failures, warnings = ({x: flags[x] for x in own} for own in (_FAILURES, _WARNINGS))
        found = Estimates(table.numbers, failures, warnings, concerns={"on_bound": table.on_bound})
        return self.with_fixed(replace(found, mcse=table.mcse), batch.layout)

    def _paths(self, batch: Batch, values: Floats, streams: Streams) -> Callable[[int], Paths]:
        data, states = rows_of(self.graph, batch), functools.cache(streams.states)

        def paths(row: int) -> Paths:
            own = offspring(states()[row], "paths")
            return ByDate(self.graph, data.row(row)).paths(values[row, None], own)

        return paths

    def _start_badly(self, values: Floats, data: Ragged) -> Bools:
        """Whether the first date is far beyond the typical change between dates."""
        graph, count = self.graph, len(self.graph.series)
        y = data.padded(np.nan)[..., :count]
        changes = np.square(np.diff(y, axis=1))
        typical = np.sqrt(np.nansum(changes, axis=1) / (2 * np.isfinite(changes).sum(axis=1))).T
        mean, sd = np.split(programs.first_moments(graph, values, data.values[:, 0]), 2)
        is_off = (
            (sd > _FAR * typical) | (_FAR * sd < typical) | (abs(mean - y[:, 0].T) > _FAR * typical)
        )
        return np.asarray((is_off & np.isfinite(sd)).any(axis=0))

    def fit(self, batch: Batch, streams: Streams) -> FitResult:
        found = self.estimate(batch, streams)
        values = found.table[:, : len(self.graph.names), 0]
        if self.graph.first and not self.graph.is_hidden:
            flags = self._start_badly(values, rows_of(self.graph, batch))
            found = replace(found, warnings={"first_state": flags, **found.warnings})
        return FitResult(found, later=self._paths(batch, values, streams))


class ExactMle(OwnMle, Refiltering, WithShocks):
    """Maximum likelihood with exact derivatives. Missing values are integrated out by particles."""

    batching = Batching(takes_any_lengths=True, has_few_lanes=True)

    starts: Annotated[Whole, Field(ge=1, le=1024)] | None = None
    """The number of starting points. By default there is one, or 16 if its peak is in doubt."""

    def check(self, layout: Layout) -> None:
        super().check(layout)
        for name in (
            x for x in self.graph.names if x not in {*self.fixed, *self.graph.influences(True)}
        ):
            raise SettingError(
                "",
                f"cannot estimate {name}, which only sets a threshold. Sweep fixed.{name}, or "
                "use .bayes",
            )

    def seconds(self, layout: Layout) -> float:
        return 6 * (1 + len(self.graph.names)) * (self.starts or 1) * self.seconds_to_filter(layout)

    def update(
        self, batch: Batch, earlier: Sequence[Earlier], streams: Streams
    ) -> Callable[[int], Paths]:
        values = np.vstack([programs.in_order(self.graph, each.point) for each in earlier])
        return self._paths(batch, values, streams)


class ParticleMle(OwnMle):
    """Maximum likelihood on a particle filter. The se of loglik is its Monte Carlo error."""

    batching = Batching(shares_lanes=False)

    def seconds(self, layout: Layout) -> float:
        return 200 * (self.particles or layout.n) * self.seconds_to_filter(layout)
