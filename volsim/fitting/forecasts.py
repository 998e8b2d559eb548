"""The rows of the table `forecasts`."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from volsim.core.fit_result import Paths
from volsim.core.fitted import Request
from volsim.core.fitted_state import FittedState
from volsim.core.forecast_simulation import ForecastSimulation
from volsim.core.forecasting import Forecaster
from volsim.core.joint.forecast_simulation import JointForecastSimulation
from volsim.core.joint.model import JointModel
from volsim.core.joint.pairs import all_pairs
from volsim.core.joint.portfolio import PORTFOLIO
from volsim.core.tables import MEMBER, Piece, Words
from volsim.data.notation.numbered_dates import Dates
from volsim.data.series.preparing import Series
from volsim.data.series.transforms import Inverse
from volsim.fitting.backtest import SCORED, RollingCell
from volsim.fitting.cell import FitCell
from volsim.fitting.future import FutureRegressors
from volsim.inference.forecasts import FIELDS, Forecasts, Quantity, of_rising_function
from volsim.numerics import Floats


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
    own: dict[str, Any] = dict(
        zip([*FIELDS, "realised"], values.transpose(2, 0, 1, 3).reshape(width, -1), strict=False)
    )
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
    if simulation.portfolio:
        yield _piece(cell, simulation.of_portfolio(), dates, **{MEMBER: PORTFOLIO})
    for i, inverse in enumerate(cell.inverses):
        found = _with_levels(simulation.of_series(i), inverse)
        yield _piece(cell, found, dates, **{MEMBER: names[i]})
    if len(pairs.first):
        for name, values in zip(("covariance", "correlation"), simulation.of_pairs(), strict=True):
            found = Forecasts((Quantity(name),) * len(values), values)
            yield _piece(cell, found, dates, **pairs.members(names))


def from_the_end(
    cell: FitCell, method: Forecaster, starts: FittedState, ahead: FutureRegressors | None = None
) -> list[Piece]:
    """The forecasts that the `method`'s settings ask for, given any future regressors."""
    model, (x, dates) = method.fitted_model(cell.layout), ahead or (None, None)
    wanted = method.steps(cell.layout), tuple(method.tail_probabilities)
    requests = [Request(*wanted, own.subtracted_mean, x, own.compounding) for own in cell.inverses]
    given = starts, lambda: cell.draws(range(len(starts))).states(), method.paths, requests
    if isinstance(model, JointModel):
        joint = JointForecastSimulation(model, *given, cell.portfolio(method))
        return list(_of_several(cell, joint, dates)) if joint.is_possible else []
    if not (simulation := ForecastSimulation(model, *given)).is_possible:
        return []
    return [_piece(cell, _with_levels(simulation.of_series(), cell.series.inverse), dates)]


def from_each_window(cell: RollingCell, paths: Paths) -> Iterator[Piece]:
    for quantity, values in zip(cell.quantities, paths.own[SCORED].swapaxes(0, 1), strict=True):
        yield _as_rows(cell.series, cell.origins, [quantity], values[None])
