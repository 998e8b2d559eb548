"""A user's model at its estimates, and the paths that go on from the end of its series."""

from collections.abc import Mapping

import numpy as np

from volsim.core.batch import Batch, Layout
from volsim.core.fitted import Future, Moved, Request, Simulated, standard
from volsim.core.fitted_state import FittedState
from volsim.core.joint.forecasting import JointModel, as_floats
from volsim.core.observation_driven.fitted import tail_of
from volsim.core.settings import SettingError
from volsim.inference.forecasts import Forecasts, NextStep, of_next_step
from volsim.models.own import programs
from volsim.models.own.by_date import ByDate
from volsim.numerics import Floats
from volsim.numerics.ragged import Ragged
from volsim.numerics.streams import Streams
from volsim.plugins.model_graph import ModelGraph


def regressor_places(graph: ModelGraph, layout: Layout) -> list[int]:
    """The columns of x that the model names, or all in order if the data have other names."""
    wanted, count = graph.regressors, layout.regressors - 1
    given = layout.regressor_names
    places = {x: j for j, name in enumerate(given, 1) for x in (name.casefold(), name)}
    found = [j for name in wanted if (j := places.get(name, places.get(name.casefold())))]
    if len(found) == len(wanted):
        return found
    if count == len(wanted) and not found:
        return list(range(1, count + 1))
    has = ", ".join(given) or count or "none"
    raise SettingError(
        "",
        f"needs the regressors {', '.join(wanted)}, and the data have {has}. Give them those "
        f"names, or list just {len(wanted)} with other names, in that order",
    )


def rows_of(graph: ModelGraph, batch: Batch) -> Ragged:
    y, places = batch.as_several().y, regressor_places(graph, batch.layout)
    return batch.ragged(np.concatenate([y, batch.x[..., places]], axis=2) if places else y)


def from_the_first(graph: ModelGraph, values: Floats, streams: Streams) -> Floats:
    """The parameters, with a draw of the first states for each stream."""
    states = programs.starter(graph)(values, np.zeros((1, 1, 1)), streams.child("first"))[:, 0]
    return np.hstack([np.broadcast_to(values, (len(states), values.shape[1])), states])


class FittedOwn(JointModel):
    may_go_negative = True
    knows_correlations = False

    def __init__(self, graph: ModelGraph, layout: Layout) -> None:
        self._graph, self._layout = graph, layout
        self.all_needs_regressors, self.is_joint = bool(graph.regressors), len(graph.series) > 1

    def _x(self, x: Floats | None, steps: int) -> Floats:
        if not self._graph.regressors:
            return np.empty((steps, 0))
        assert x is not None
        return x[:steps, regressor_places(self._graph, self._layout)]

    def _run(self, constants: Floats, future: Future, x: Floats | None) -> list[Floats]:
        """The series, their means and their sds."""
        graph, given = self._graph, self._x(x, future.steps)[None]
        series = (len(graph.series),) * self.is_joint
        if (shocks := future.shocks) is None and future.stress is not None:
            shocks = future._replace(streams=future.streams.child("scores")).normal_shocks(*series)
        if shocks is not None:
            given = np.broadcast_to(given, (len(shocks), *given.shape[1:]))
            given = np.concatenate([given, np.atleast_3d(future.stressed(shocks))], axis=2)
        simulator = programs.simulator(graph, shocks is not None, True)
        found = simulator(constants, given, future.streams)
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
        values = programs.in_order(self._graph, point)
        constants = from_the_first(self._graph, values, future.streams)
        return self._run(constants, future, original.x[0])[0]

    def exact(self, start: FittedState, request: Request) -> Forecasts | None:
        if self._graph.is_hidden:
            return None
        (law, program), x = programs.next_law(self._graph), self._x(request.x, 1)
        mean, sd, *shapes = program(np.hstack([as_floats(start), x]))[0][0].tolist()
        if not (law.standard and 0 < sd < np.inf):
            return None
        step = NextStep(mean, sd * sd, tail_of(law.standard.errors, tuple(shapes)))
        return of_next_step(step, request.probabilities, request.shift)

    def scores(self, point: Mapping[str, float], series: Batch) -> Floats:
        own = ByDate(self._graph, rows_of(self._graph, series).row(0))
        return own.scores(programs.in_order(self._graph, point))

    def innovations(
        self, point: Mapping[str, float], starts: FittedState, original: Batch
    ) -> Floats:
        z = self.scores(point, original)
        z = z[np.isfinite(z).all(axis=1)]
        return standard(z if self.is_joint else z[:, 0])

    def moved_on(self, starts: FittedState, series: Batch, new: int, streams: Streams) -> Moved:
        rows = rows_of(self._graph, series).row(0)[-new:]
        return ByDate(self._graph, rows).moved_on(starts, streams)
