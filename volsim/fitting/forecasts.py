"""The rows of the table `forecasts`."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from volsim.core.fitted import Request
from volsim.core.fitted_state import FittedState
from volsim.core.forecast_simulation import ForecastSimulation
from volsim.core.forecasting import Forecaster
from volsim.core.joint.forecast_simulation import JointForecastSimulation
from volsim.core.joint.model import JointModel
from volsim.core.joint.pairs import Pairs, all_pairs
from volsim.core.joint.portfolio import PORTFOLIO
from volsim.data.notation.numbered_dates import Dates
from volsim.data.series.preparing import Series
from volsim.data.series.transforms import Inverse
from volsim.fitting.cell import FitCell
from volsim.fitting.columns import MEMBER, OTHER, Piece, Words
from volsim.fitting.future import FutureRegressors
from volsim.inference.forecasts import FIELDS, Forecasts, Quantity, of_rising_function
from volsim.numerics import Floats


@functools.lru_cache(maxsize=1)
def _places(*shape: int) -> Any:
    return np.indices(shape).reshape(len(shape), -1)


def as_rows(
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
    return Piece("forecasts", len(step), own)


def _with_levels(forecasts: Forecasts, inverse: Inverse) -> Forecasts:
    """Add those of the series before its transform."""
    total = forecasts.of("return" if inverse.transform == "log" else "cumulative_return")
    if inverse.transform == "none" or total is None:
        return forecasts
    return forecasts.plus("level", of_rising_function(inverse.level_at, total))


def _piece(cell: FitCell, found: Forecasts, dates: Dates | None, **members: Any) -> Piece:
    n = cell.layout.n
    piece = as_rows(cell.series, range(n, n + 1), found.quantities, found.values[:, None], dates)
    return piece._replace(columns={**piece.columns, **members}) if members else piece


def _of_several(
    cell: FitCell, simulation: JointForecastSimulation, dates: Dates | None
) -> Iterator[Piece]:
    names, pairs = cell.layout.names, all_pairs(cell.layout.series)
    if simulation.portfolio:
        yield _piece(cell, simulation.of_portfolio(), dates, **{MEMBER: PORTFOLIO})
    for i, inverse in enumerate(cell.inverses):
        found = _with_levels(simulation.of_series(i, inverse.compounding), inverse)
        yield _piece(cell, found, dates, **{MEMBER: names[i]})
    if len(pairs.first):
        for name, values in zip(("covariance", "correlation"), simulation.of_pairs(), strict=True):
            found = Forecasts((Quantity(name),) * len(values), values)
            yield _piece(cell, found, dates, **members_of(pairs, names))


def members_of(pairs: Pairs, names: Sequence[str]) -> dict[str, Words]:
    both = zip((MEMBER, OTHER), pairs, strict=True)
    return {column: Words([names[i] for i in each]) for column, each in both}


def from_the_end(
    cell: FitCell, method: Forecaster, starts: FittedState, ahead: FutureRegressors | None = None
) -> list[Piece]:
    """The forecasts that the `method`'s settings ask for, given any future regressors."""
    model, inverse = method.fitted_model(cell.layout), cell.series.inverse
    x, dates = ahead or (None, None)
    request = Request(method.steps(cell.layout), tuple(method.tail_probabilities), x=x)
    given = starts, lambda: cell.draws(range(len(starts))).states(), method.paths
    if isinstance(model, JointModel):
        shifts = [each.subtracted_mean for each in cell.inverses]
        joint = JointForecastSimulation(model, *given, request, shifts, cell.portfolio(method))
        return list(_of_several(cell, joint, dates)) if joint.is_possible else []
    request = request._replace(shift=inverse.subtracted_mean, compounding=inverse.compounding)
    found = ForecastSimulation(model, *given, request).forecasts()
    return [_piece(cell, _with_levels(found, inverse), dates)] if found else []
