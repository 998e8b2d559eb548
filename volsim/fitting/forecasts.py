"""The rows of the table `forecasts`."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from volsim.core.batch import Layout
from volsim.core.fit_result import MEMBER, Paths, Piece, Words
from volsim.core.fitted import FittedModel, Request
from volsim.core.fitted_state import FittedState
from volsim.core.forecasting import Fitted, Forecaster, ForecastSimulation
from volsim.core.joint.forecasting import JointForecastSimulation, simulation_of
from volsim.core.joint.pairs import all_pairs
from volsim.data.notation.numbered_dates import Dates
from volsim.data.series.preparing import Series
from volsim.data.series.transforms import Inverse
from volsim.fitting.backtest import SCORED, RollingCell
from volsim.fitting.cell import FitCell
from volsim.fitting.regressors import FutureRegressors, known_regressors
from volsim.inference.forecasts import FIELDS, Forecasts, Quantity, of_rising_function
from volsim.numerics import Floats
from volsim.numerics.streams import States


@functools.lru_cache(maxsize=1)
def _places(*shape: int) -> Any:
    return np.indices(shape).reshape(len(shape), -1)


def _as_rows(
    series: Series,
    origins: range,
    quantities: Sequence[Quantity],
    values: Floats,
    to_come: Dates | None = None,
) -> Piece:
    """Rows of the forecasts table, from (quantities, origins, fields, steps).

    An origin is the number of values seen when the forecast is made.
    """
    count, _, width, steps = values.shape
    kind, window, step = _places(count, len(origins), steps)
    origin = origins.start + origins.step * window
    columns = values.transpose(2, 0, 1, 3).reshape(width, -1)
    own: dict[str, Any] = dict(zip([*FIELDS, "realised"], columns, strict=False))
    own |= {"replicate": window} if "realised" in own else {}
    own |= {"quantity": Words([name for name, _ in quantities]), "origin": origin, "step": step + 1}
    own["probability"] = np.array([p for _, p in quantities], np.float64)[kind]
    if series.moments is not None:
        to_come = series.moments_to_come(steps) if to_come is None else to_come
        dates = np.concatenate([series.moments[origins[0] - 1 :], to_come])
        at = origin - origins[0]
        own |= {"origin_date": dates[at], "date": dates[at + own["step"]]}
    return Piece(len(step), own)


def _with_levels(forecasts: Forecasts, inverse: Inverse) -> Forecasts:
    """Add those of the series before its transform."""
    total = forecasts.of("return" if inverse.transform == "log" else "cumulative_return")
    if inverse.transform == "none" or total is None:
        return forecasts
    return forecasts.plus("level", of_rising_function(inverse.level_at, total))


def _piece(cell: FitCell, found: Forecasts, dates: Dates | None, **members: Any) -> Piece:
    n = cell.layout.n
    piece = _as_rows(cell.series, range(n, n + 1), found.quantities, found.values[:, None], dates)
    return piece._replace(columns={**piece.columns, **members}) if members else piece


def _of_several(
    cell: FitCell, simulation: JointForecastSimulation, dates: Dates | None
) -> Iterator[Piece]:
    names, pairs = cell.layout.names, all_pairs(cell.layout.series)
    for i, portfolio in enumerate(simulation.portfolios):
        yield _piece(cell, simulation.of_portfolio(i), dates, **{MEMBER: portfolio.name})
    for i, inverse in enumerate(cell.inverses):
        found = _with_levels(simulation.of_series(i), inverse)
        yield _piece(cell, found, dates, **{MEMBER: names[i]})
    if len(pairs.first):
        for name, values in zip(("covariance", "correlation"), simulation.of_pairs(), strict=True):
            found = Forecasts((Quantity(name),) * len(values), values)
            yield _piece(cell, found, dates, **pairs.members(names))


class Ahead(NamedTuple):
    """The forecasts that are wanted of a fit: those of the `method`'s settings."""

    cell: FitCell
    point: Callable[[], Mapping[str, float]]
    starts: FittedState
    method: Forecaster
    regressors: FutureRegressors | None = None
    stress: Floats | None = None

    @property
    def dates(self) -> Dates | None:
        return self.regressors and self.regressors.dates

    def fitted(self) -> Fitted:
        return Fitted(self.method.view(self.cell.series.batch), self.point(), self.starts.ravel())

    def simulation(self, **joint: Any) -> ForecastSimulation:
        """Without future regressors, it goes only as far as any lags make them known."""
        cell, method, ahead, layout = self.cell, self.method, self.regressors, self.cell.layout
        steps = method.steps(layout)
        if not ahead and (known := method.known_steps(layout)) and not method.knows_future(layout):
            ahead = known_regressors(cell.series, steps := min(steps, known))
        wanted, x = (steps, tuple(method.tail_probabilities)), ahead and ahead.values
        requests = [
            Request(*wanted, own.subtracted_mean, x, own.compounding, self.stress)
            for own in cell.inverses
        ]
        runs, model = range(len(self.starts)), method.model_ahead(layout, self.fitted)
        given = self.starts, cell.seed, lambda: cell.draws(runs).states(), method.paths, requests
        return simulation_of(model, *given, portfolios=cell.portfolios(method), **joint)

    def pieces(self) -> list[Piece]:
        cell, simulation = self.cell, self.simulation(with_pairs=True)
        if not simulation.is_possible:
            return []
        if isinstance(simulation, JointForecastSimulation):
            return list(_of_several(cell, simulation, self.dates))
        return [_piece(cell, _with_levels(simulation.of_series(), cell.series.inverse), self.dates)]


def of_each_series(
    model: FittedModel,
    layout: Layout,
    starts: FittedState,
    seed: int | None,
    states: Callable[[], States],
    paths: int,
    request: Request,
) -> list[Forecasts]:
    """The forecasts of series that have had no transform."""
    count = max(layout.series, 1)
    simulation = simulation_of(model, starts, seed, states, paths, [request] * count)
    return list(map(simulation.of_series, range(count)))


def from_each_window(cell: RollingCell, paths: Paths) -> Iterator[Piece]:
    for quantity, values in zip(cell.quantities, paths.own[SCORED].swapaxes(0, 1), strict=True):
        yield _as_rows(cell.series, cell.origins, [quantity], values[None])
