"""The rows of the table `forecasts`, and the future values of regressors that they need."""

import functools
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from volsim.core.batch import Layout
from volsim.core.fit_result import MEMBER, Paths, Piece, Words
from volsim.core.fitted import Request
from volsim.core.fitted_state import FittedState
from volsim.core.forecasting import Forecaster, ForecastSimulation
from volsim.core.joint.forecasting import PORTFOLIO, JointForecastSimulation, JointModel
from volsim.core.joint.pairs import all_pairs
from volsim.data.files.objects import table_of
from volsim.data.files.sources import read_table
from volsim.data.notation import zones
from volsim.data.notation.columns import holds_numbers, mark_of
from volsim.data.notation.dates import date_text
from volsim.data.notation.numbered_dates import Dates
from volsim.data.series.calendar import period_ends, period_of, periods_of
from volsim.data.series.frame import read_column
from volsim.data.series.observations import span
from volsim.data.series.preparing import Series
from volsim.data.series.timing import Timing, find_dates, read_timing
from volsim.data.series.transforms import Inverse
from volsim.data.table import Data, RawTable, name_key, place
from volsim.errors import InputError, counted
from volsim.fitting.backtest import SCORED, RollingCell
from volsim.fitting.cell import FitCell
from volsim.inference.forecasts import FIELDS, Forecasts, Quantity, of_rising_function
from volsim.numerics import Floats
from volsim.numerics.streams import States


def _columns(table: RawTable, names: Sequence[str]) -> list[int]:
    """The regressors' columns: by heading, or in order if the table's columns have none."""
    numeric = [j for j, cells in enumerate(table.columns) if holds_numbers(cells)]
    if len(numeric) == len(names) and not any(table.names[j] for j in numeric):
        return numeric
    places = {name_key(x): j for j, x in enumerate(table.names)}
    places |= {x: j for j, x in enumerate(table.names)}
    found = [j for x in names if (j := places.get(x, places.get(name_key(x)))) is not None]
    if len(found) < len(names):
        raise InputError(
            f"{table.origin} must have a column for each regressor, in this order or under these "
            f"headings: {', '.join(names)}"
        )
    return found


class FutureRegressors(NamedTuple):
    values: Floats  # (steps, regressors), the constant first
    dates: Dates | None  # like a series' `moments`, if they were matched by date


def _timing(table: RawTable, series: Series, taken: list[int]) -> Timing | None:
    order = series.origin.data.date_order if series.origin else None
    at = find_dates(table, taken)
    return None if at is None or at in taken else read_timing(table, at, Data(date_order=order))


def _matched(
    table: RawTable, timing: Timing, series: Series, steps: int | None
) -> tuple[NDArray[np.intp], Dates]:
    """The row of each date to come, and those dates. A holiday may be left out of the table."""
    assert series.dates is not None
    period, calendar = period_of(series.dates), periods_of(series.dates)
    has_holidays = calendar and calendar.has_holidays
    longest_closure = np.diff(calendar.places).max() - 1 if calendar and has_holidays else 0
    zone = timing.zone if period else timing.zone and series.zone

    def keys(dates: Dates) -> Dates:
        return period_ends(dates, period) if period else dates

    given, rows, dates = keys(zones.local(timing.dates, zone)), list[int](), list[int]()
    places, last, lacking = dict[int, list[int]](), given.max(), list[int]()
    for row, key in enumerate(given.view(np.int64).tolist()):
        places.setdefault(key, []).append(row)
    due = series.moments_to_come(2 * (steps or len(given)) + int(longest_closure))
    local = zones.local(due, series.zone)
    for i, key in enumerate(wanted := keys(local)):
        if len(rows) == steps or (rows and not steps and key > last):
            break
        first, *again = places.get(int(wanted.view(np.int64)[i]), [-1])
        if again:
            raise InputError(
                f"{table.origin}, rows {table.rows[first]} and {table.rows[again[0]]}: both are "
                f"for the step that ends on {date_text(local[i])}. Give one row for each step"
            )
        lacking = [*lacking, i] if first < 0 else []
        if len(lacking) > longest_closure:
            ends = zones.local(np.array([timing.dates.min(), timing.dates.max()]), timing.zone)
            raise InputError(
                f"{table.origin} has no regressors for {date_text(local[lacking[0]])}. It runs"
                f"{span(ends)}, and the fit ends on {date_text(series.dates[-1])}"
            )
        if first >= 0:
            rows.append(first)
            dates.append(i)
    return np.array(rows), due[dates]


def future_regressors(
    table: RawTable, series: Series, names: Sequence[str], steps: int | None
) -> FutureRegressors:
    """Without `steps` there is one for each row that follows the series."""
    timing, dates = _timing(table, series, chosen := _columns(table, names)), None
    if timing and series.moments is not None:
        rows, dates = _matched(table, timing, series, steps)
    else:
        rows = np.argsort(timing.dates, kind="stable") if timing else np.arange(len(table.rows))
    if len(rows := rows[:steps]) < (steps or 1):
        raise InputError(
            f"{table.origin} has {counted(len(rows), 'row')} of regressors, and needs one for each "
            f"of {counted(steps or 1, 'step')}"
        )
    mark = mark_of(table.origin, [table.columns[j] for j in chosen])
    columns = [read_column("", table.columns[j], mark, Data()).values[rows] for j in chosen]
    for name, values in zip(names, columns, strict=True):
        if (bad := ~np.isfinite(values)).any():
            where = place(table.origin, table.rows[int(rows[bad.argmax()])], name)
            raise InputError(f"{where}: a future regressor must be a finite number")
    return FutureRegressors(np.column_stack([np.ones(len(rows)), *columns]), dates)


def given_regressors(given: Any) -> RawTable:
    """The future regressors, from a path, an array, a DataFrame or a dict of columns."""
    if isinstance(given, dict):
        import pandas as pd

        try:
            given = pd.DataFrame(given)
        except ValueError:
            raise InputError("regressors must give each one a list of the same length") from None
    is_file = isinstance(given, str | os.PathLike)
    return read_table(Path(given), Data()) if is_file else table_of(given, Data())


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
    runs = range(len(starts))
    given = starts, cell.seed, lambda: cell.draws(runs).states(), method.paths, requests
    if isinstance(model, JointModel) and model.is_joint:
        joint = JointForecastSimulation(model, *given, cell.portfolio(method))
        return list(_of_several(cell, joint, dates)) if joint.is_possible else []
    if not (simulation := ForecastSimulation(model, *given)).is_possible:
        return []
    return [_piece(cell, _with_levels(simulation.of_series(), cell.series.inverse), dates)]


def of_each_series(
    method: Forecaster,
    layout: Layout,
    starts: FittedState,
    seed: int | None,
    states: Callable[[], States],
    request: Request,
) -> list[Forecasts]:
    """The forecasts of series that have had no transform."""
    model, count = method.fitted_model(layout), max(layout.series, 1)
    given = starts, seed, states, method.paths, [request] * count
    if isinstance(model, JointModel) and model.is_joint:
        return list(
            map(JointForecastSimulation(model, *given, None, False).of_series, range(count))
        )
    return [ForecastSimulation(model, *given).of_series()]


def from_each_window(cell: RollingCell, paths: Paths) -> Iterator[Piece]:
    for quantity, values in zip(cell.quantities, paths.own[SCORED].swapaxes(0, 1), strict=True):
        yield _as_rows(cell.series, cell.origins, [quantity], values[None])
