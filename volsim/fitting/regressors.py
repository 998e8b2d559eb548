"""The future values of regressors: those that the user gives, and those that lags make known."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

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
from volsim.data.table import Data, RawTable, name_key, place
from volsim.errors import InputError, counted
from volsim.numerics import Floats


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


def _given(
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


def known_regressors(series: Series, steps: int) -> FutureRegressors:
    """Those of the next steps that lags make known. The others are NaN."""
    values = np.full((steps, series.x.shape[1]), np.nan)
    values[:, 0] = 1
    if series.ahead is not None:
        values[: len(series.ahead), 1:] = series.ahead[:steps]
    return FutureRegressors(values, None)


def future_regressors(
    table: RawTable, series: Series, names: Sequence[str], steps: int | None
) -> FutureRegressors:
    """The table has each regressor at its own dates, and a lagged one acts that much later."""
    if series.ahead is None:
        return _given(table, series, names, steps)
    lags = series.layout.lags
    given, dates = _given(table, series, names, steps and max(steps - min(lags), 1))
    count = steps or len(given) + min(lags)
    each = zip(series.ahead.T, lags, given.T[1:], strict=True)
    columns = [np.append(known[:lag], later)[:count] for known, lag, later in each]
    return FutureRegressors(
        np.column_stack([np.ones(count), *columns]), None if min(lags) else dates
    )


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
