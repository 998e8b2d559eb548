"""A user's model at its estimates: its paths by date, its residuals, and what goes on from its end.

A start is a record of the parameters and of the next date's states. With hidden shocks there are
many, in runs that share their parameters.
"""

import functools
from collections.abc import Mapping, Sequence

import numpy as np

from volsim.core.batch import Batch, Layout
from volsim.core.distributions.kernels import uniforms
from volsim.core.fit_result import PATH, Paths
from volsim.core.fitted import Future, Moved, Request, Simulated, standard
from volsim.core.fitted_state import FittedState, as_starts
from volsim.core.joint.forecasting import JointModel, as_floats
from volsim.core.observation_driven.fitted import tail_of
from volsim.core.settings import SettingError
from volsim.inference.forecasts import Forecasts, NextStep, of_next_step
from volsim.inference.paths import moments_of_draws, pooled
from volsim.models.own import programs
from volsim.models.own.particles import ParticleFilter
from volsim.numerics import Floats
from volsim.numerics.elementwise import log_of
from volsim.numerics.ragged import Ragged
from volsim.numerics.streams import Streams, digest
from volsim.plugins.model_graph import STATE, ModelGraph

_FILTERS, _KEPT = 8, 500  # at a point estimate, and the particles that each hands on
_OF_A_DRAW = 32  # particles that each posterior draw hands on
_MOST_TRACED = 2**14  # particles × quantities, in a filter that smooths
_FOR_RESIDUALS = 2048  # particles


def regressor_places(graph: ModelGraph, layout: Layout) -> list[int]:
    """The columns of x that the model names, or all in order if the data have other names."""
    wanted, count = graph.regressors, layout.regressors - 1
    given = layout.names[max(layout.series, 1) :]
    places = {x.casefold(): j for j, x in enumerate(given, 1)} | {
        x: j for j, x in enumerate(given, 1)
    }
    found = [j for name in wanted if (j := places.get(name, places.get(name.casefold())))]
    if len(found) == len(wanted):
        return found
    if count == len(wanted) and not found:
        return list(range(1, count + 1))
    has = ", ".join(given) or count or "none"
    raise SettingError("", f"needs the regressors {', '.join(wanted)}, and the data have {has}")


def rows_of(graph: ModelGraph, batch: Batch) -> Ragged:
    y, places = batch.as_several().y, regressor_places(graph, batch.layout)
    return batch.ragged(np.concatenate([y, batch.x[..., places]], axis=2) if places else y)


def from_the_first(graph: ModelGraph, values: Floats, streams: Streams) -> Floats:
    """The parameters, with a draw of the first states for each stream."""
    states = programs.starter(graph)(values, np.zeros((1, 1, 1)), streams.child("first"))[:, 0]
    return np.hstack([np.broadcast_to(values, (len(states), values.shape[1])), states])


def _pooled(moments: Floats) -> Floats:
    return np.stack(pooled(moments.reshape(*moments.shape[:2], -1))).reshape(moments.shape[1:])


class FittedOwn(JointModel):
    may_go_negative = True
    knows_correlations = False

    def __init__(self, graph: ModelGraph, layout: Layout) -> None:
        self._graph, self._layout, self._k = graph, layout, len(graph.names)
        self.all_needs_regressors, self.is_joint = bool(graph.regressors), len(graph.series) > 1

    def _x(self, x: Floats | None, steps: int) -> Floats:
        if not self._graph.regressors:
            return np.empty((steps, 0))
        assert x is not None
        return x[:steps, regressor_places(self._graph, self._layout)]

    def _run(self, constants: Floats, future: Future, x: Floats | None) -> list[Floats]:
        """The series, their means and their sds."""
        graph, given = self._graph, self._x(x, future.steps)[None]
        if (shocks := future.shocks) is not None:
            given = np.broadcast_to(given, (len(shocks), *given.shape[1:]))
            given = np.concatenate([given, np.atleast_3d(shocks)], axis=2)
        found = programs.simulator(graph, shocks is not None, True)(
            constants, given, future.streams
        )
        parts = np.split(found[..., : 3 * len(graph.series)], 3, axis=2)
        return parts if self.is_joint else [each[..., 0] for each in parts]

    def simulate(self, starts: FittedState, future: Future) -> Simulated:
        y, mean, sd = self._run(as_floats(starts), future, future.x)
        if future.with_moments and (is_lost := np.isnan(y).any(axis=0)).any():
            y[:, is_lost] = sd[:, is_lost] = np.nan  # the other paths are no fair sample
        variance = sd * sd
        variance[:, np.isinf(sd).any(axis=0)] = np.nan
        return Simulated(y, sd, mean, variance)

    def resample(
        self, point: Mapping[str, float], starts: FittedState, original: Batch, future: Future
    ) -> Floats:
        constants = from_the_first(
            self._graph, programs.in_order(self._graph, point), future.streams
        )
        return self._run(constants, future, original.x[0])[0]

    def exact(self, start: FittedState, request: Request) -> Forecasts | None:
        if self._graph.is_hidden or not (found := programs.next_law(self._graph))[0].standard:
            return None
        (law, program), x = found, self._x(request.x, 1)
        mean, sd, *shapes = program(np.hstack([as_floats(start), x]))[0][0].tolist()
        if not (law.standard and 0 < sd < np.inf):
            return None
        step = NextStep(mean, sd * sd, tail_of(law.standard.errors, tuple(shapes)))
        return of_next_step(step, request.probabilities, request.shift)

    def scores(self, point: Mapping[str, float], series: Batch) -> Floats:
        """The probability integral transforms as normal scores, as (dates, series).

        Each series is conditional on the past, and on those before it (Rosenblatt 1952).
        """
        graph, rows = self._graph, rows_of(self._graph, series).row(0)
        values, n, g = programs.in_order(graph, point), len(rows), len(graph.series)
        streams = Streams(digest("residuals"), range(_FILTERS))
        filters = ParticleFilter(graph, rows)
        u = uniforms(Streams(digest("spread of counts"), range(1)), n * g).reshape(n, g)
        if graph.is_hidden or filters.has_gaps:
            found = filters.by_date(values.repeat(_FILTERS, 0), _FOR_RESIDUALS, streams, u)
            sums = found[..., 2:].sum(axis=0).reshape(n * g, 3)
            tails = sums[:, :2] / sums[:, 2:]
        else:
            tails = programs.transformer(graph)(values, np.hstack([rows, u])[None])[1]
        z = programs.normal_scores().across(
            np.zeros((1, 1)), tails.reshape(1, -1, 2).T.swapaxes(1, 2)
        )
        return np.where(np.isnan(rows[:, :g]), np.nan, z.reshape(n, g))

    def innovations(
        self, point: Mapping[str, float], starts: FittedState, original: Batch
    ) -> Floats:
        z = self.scores(point, original)
        z = z[np.isfinite(z).all(axis=1)]
        return standard(z if self.is_joint else z[:, 0])

    def _starts(self, values: Floats, ends: Floats) -> FittedState:
        """From (runs, parameters) and (runs, particles, states)."""
        names = [*self._graph.names, *(STATE + name for name in self._graph.first)]
        return as_starts(names, np.hstack([values.repeat(ends.shape[1], 0), np.vstack(list(ends))]))

    def _by_name(self, found: Floats, prefix: str = "") -> dict[str, Floats]:
        each = zip(self._graph.first, np.moveaxis(found, -1, 0), strict=False)
        return {f"{PATH}{prefix}{name}": own for name, own in each}

    def _moved(self, starts: FittedState, moments: Floats, filtered: Floats | None) -> Moved:
        """From (Moments, dates, quantities)."""
        own = self._by_name(moments) | (
            {} if filtered is None else self._by_name(filtered, "filtered_")
        )
        return Moved(starts, moments[..., len(self._graph.first) :].reshape(len(moments), -1), own)

    def _exactly(self, values: Floats, rows: Floats, start: Floats | None) -> Moved:
        given, k = values if start is None else np.hstack([values, start]), len(self._graph.first)
        ends, found = programs.tracer(self._graph, start is not None)(given, rows[None])
        found[..., k:] = 2 * log_of(found[..., k:])
        each = [moments_of_draws(own) for own in np.moveaxis(found, -1, 0)]
        return self._moved(self._starts(values, ends[:, None]), np.stack(each, axis=-1), None)

    def _by_particles(
        self,
        values: Floats,
        filters: ParticleFilter,
        sizes: Sequence[int],
        streams: Streams,
        start: Floats | None,
    ) -> Moved:
        own = Streams(streams.key, range(len(values)))
        found = filters.smoothed(values, sizes[0], sizes[1], own, start)
        filtered = _pooled(found.filtered) if self._graph.is_hidden else None
        return self._moved(self._starts(values, found.ends), _pooled(found.smoothed), filtered)

    @functools.cached_property
    def _most(self) -> int:
        return max(_MOST_TRACED // (len(self._graph.first) + len(self._graph.series)), 512)

    def paths(self, draws: Floats, rows: Floats, streams: Streams) -> Paths:
        """The paths of one series, over some draws of the parameters or at a single point."""
        graph, filters = self._graph, ParticleFilter(self._graph, rows)
        if graph.is_hidden or filters.has_gaps:
            is_point = len(draws) == 1
            sizes = (
                (self._most, _KEPT)
                if is_point
                else (min(self._most, 512), _OF_A_DRAW if graph.is_hidden else 1)
            )
            values = draws.repeat(_FILTERS if is_point else 1, 0)
            found = self._by_particles(values, filters, sizes, streams, None)
        elif len(draws) > 1:
            found = self._exactly(draws, rows, None)
        else:
            ends, traced = programs.tracer(graph, False)(draws, rows[None])
            sds = traced[..., len(graph.first) :].reshape(1, -1)
            return Paths(
                self._starts(draws, ends[None])[None], volatility=sds, own=self._by_name(traced)
            )
        assert found.moments is not None
        return Paths(
            found.starts[None], found.moments[None], own={x: y[None] for x, y in found.own.items()}
        )

    def moved_on(self, starts: FittedState, series: Batch, new: int, streams: Streams) -> Moved:
        """Each run of starts with the same parameters has a filter, begun at their states."""
        graph, rows = self._graph, rows_of(self._graph, series).row(0)[-new:]
        values, states = np.split(as_floats(starts), [self._k], axis=1)
        if not (graph.is_hidden or np.isnan(rows).any()):
            return self._exactly(values, rows, states)
        if (values == values[0]).all():
            kept = len(values) // _FILTERS if not len(values) % _FILTERS else len(values)
            start = np.tile(states, (len(values) // kept, 1, 1))
        else:
            kept = _OF_A_DRAW if graph.is_hidden else 1
            start = np.tile(states.reshape(len(values) // kept, kept, -1), (1, 256 // kept, 1))
        filters = ParticleFilter(graph, rows)
        return self._by_particles(values[::kept], filters, (start.shape[1], kept), streams, start)
