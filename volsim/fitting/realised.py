"""The columns of realised variance that a rolling fit is scored against."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from volsim.core.settings import refusing
from volsim.data.series.frame import interpret
from volsim.data.series.preparing import Prepared, Series, prepare
from volsim.data.settings import Data
from volsim.data.table import name_key
from volsim.errors import InputError
from volsim.fitting.plan import DataRead, ReadTable, read_all
from volsim.numerics import Floats

RealisedColumns = str | dict[str, str] | None
"""One column, or that of each series by the series' name."""
Realised = dict[tuple[Series, str], Floats]
"""For a series and a column, the realised variance at each of the series' dates, or NaN."""

_PLAUSIBLE = 10  # times the series' own variance, or that much less


def column_for(columns: RealisedColumns, series: str) -> str | None:
    if isinstance(columns, dict) and series not in columns:
        raise InputError(f'rolling.realised names no column for the series "{series}"')
    return columns[series] if isinstance(columns, dict) else columns


def _read(table: ReadTable, data: Data, column: str) -> list[Prepared]:
    """A column as it is, or summed over each period. In a long table it has many series."""
    changes = {"columns": [column], "regressors": [], "transform": "none", "percent": True}
    own = data.model_copy(update=changes | {"gaps": "skip", "aggregate": "sum"})
    with refusing("rolling.realised, read as data"):
        return prepare(interpret(table(own), own), own)[1]


def _keys(series: Series) -> Any:
    assert series.origin
    if series.moments is None and series.origin.regressors:
        raise InputError("rolling.realised needs dates if the data have regressors")
    return (
        series.origin.series[0].keys[-len(series.y) :] if series.moments is None else series.moments
    )


def _aligned(name: str, series: Series, measure: Prepared) -> Floats:
    if measure.series is None:
        raise InputError(f"rolling.realised: {measure.account}")
    found = np.full(len(series.y), np.nan)
    _, ours, theirs = np.intersect1d(_keys(series), _keys(measure.series), return_indices=True)
    found[ours] = values = measure.series.y[theirs]
    if not len(ours) or values.min() < 0:
        fault = "has a negative variance" if len(ours) else "has no value on any date"
        raise InputError(f'rolling.realised {fault} for the series "{name}"')
    errors = series.y[ours] - series.y[ours].mean()
    ratio = values.mean() / np.square(errors).mean()
    if series.inverse.transform.endswith("returns") and not 1 / _PLAUSIBLE < ratio < _PLAUSIBLE:
        raise InputError(
            f'rolling.realised is {ratio:.2g} times the variance of the series "{name}". It must '
            "be a variance over one step, in the square of the returns' units. Rescale it, or "
            "change data.percent"
        )
    return found


def set_apart(
    data: Sequence[Data],
    table: ReadTable,
    choices: Sequence[RealisedColumns],
    join: bool,
) -> tuple[list[DataRead], Realised]:
    """Read the series, and their realised variances, which are not fitted themselves."""
    names = {
        x
        for each in filter(None, choices)
        for x in (each.values() if isinstance(each, dict) else [each])
    }
    readings, found = read_all(data, table, join), Realised()
    for settings, reading in zip(data, readings, strict=True) if names else ():
        measures = {column: _read(table, settings, column) for column in sorted(names)}
        taken = {name_key(f"{x} {y.name}") for x in names for y in measures[x]} | {
            *map(name_key, names)
        }
        reading.series[:] = [each for each in reading.series if name_key(each.name) not in taken]
        if not reading.series:
            raise InputError("the data have no series to fit besides rolling.realised")
        for columns in filter(None, choices):
            for name, series in ((x.name, x.series) for x in reading.series if x.series):
                own = measures[column := column_for(columns, name) or ""]
                if own[1:] or (reading.series[1:] and isinstance(columns, str)):
                    own = [each for each in own if f" {name}".endswith(f" {each.name}")]
                if not own:
                    raise InputError(
                        f'rolling.realised has nothing for the series "{name}". Name a column for '
                        f'each series, as in realised = {{ "{name}" = "{column}" }}'
                    )
                found[series, column] = _aligned(name, series, max(own, key=lambda x: len(x.name)))
    return readings, found
