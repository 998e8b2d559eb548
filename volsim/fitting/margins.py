"""Fits of single series as the margins of a joint model, and the check that the data are theirs.

A margin keeps the settings that made its series, and a few of the values that were read: the last,
the first, and those 1, 2, 4, … before the last. So it can be checked without the fit it came from.
"""

import functools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from volsim.core.base import Estimator
from volsim.core.fit_result import FitSummary
from volsim.core.settings import SettingError
from volsim.data.notation import zones
from volsim.data.notation.dates import date_text
from volsim.data.series.observations import RawColumn
from volsim.data.series.preparing import Series
from volsim.errors import brief
from volsim.fitting.extending import made_from
from volsim.inference.criteria import CRITERIA

_AGREEMENT = 1e-9  # relative, which allows for a number's passing through text


def _settings(series: Series) -> dict[str, Any]:
    assert series.origin
    data = series.origin.data
    own = {key: getattr(data, key) for key in ("transform", "percent", "demean")}
    own |= {"resample": data.resample or "none", "dates": series.moments is not None}
    return own | {"regressors": [*series.regressor_names], "regressor_lags": [*series.layout.lags]}


def as_margin(name: str, series: Series, method: Estimator, summary: FitSummary) -> dict[str, Any]:
    """One fit, as a table of the setting `margins`."""
    assert series.origin
    (column,), rows = series.origin.series, zip(summary.parameters, summary.numbers, strict=True)
    last = len(column.keys) - 1
    at = sorted({0, *(last - (1 << i) // 2 for i in range(last.bit_length() + 1))})
    seen = {"keys": column.keys.view(np.int64)[at].tolist(), "values": column.values[at].tolist()}
    left_out = {*method.fit_only, "hold_back"}
    return {
        "series": name,
        **{key: x for key, x in method.identity().items() if key not in left_out},
        "estimates": {k: x[:2][np.isfinite(x[:2])].tolist() for k, x in rows if k not in CRITERIA},
        "fitted_to": _settings(series) | seen,
    }


def _when(series: Series, key: int) -> str:
    if series.moments is None:
        return f"row {key + 1:,}"
    return date_text(zones.local(np.array([key]).view(series.moments.dtype), series.zone)[0])


def _difference(series: Series, column: RawColumn, fitted_to: Mapping[str, Any]) -> str | None:
    for key, ours in _settings(series).items():
        if (theirs := fitted_to.get(key)) != ours:
            return f"with {key} = {brief(theirs)}, and these data have {brief(ours)}"
    keys, pairs = (
        column.keys.view(np.int64),
        zip(fitted_to["keys"], fitted_to["values"], strict=True),
    )
    if not (shared := [(key, x) for key, x in pairs if keys[0] <= key <= keys[-1]]):
        ends = (_when(series, fitted_to["keys"][i]) for i in (0, -1))
        return f"from {' to '.join(ends)}, which these data do not reach"
    for key, theirs in reversed(shared):
        ours = column.values[keys == key]
        if not (abs(ours - theirs) <= _AGREEMENT * abs(theirs)).any():
            now = f"{ours[0]:.10g}" if len(ours) else "no value"
            return f"with {theirs:.10g} at {_when(series, key)}, where these data have {now}"
    return None


def _fitted_to(series: Series, method: Estimator) -> Iterator[tuple[RawColumn, Any]]:
    if margins := getattr(method, "margins", None):
        assert series.origin
        each = zip(series.origin.series, margins, strict=False)
        yield from ((column, margin.fitted_to) for column, margin in each if margin.fitted_to)


def with_holidays(series: Series, method: Estimator) -> Series:
    """Margins keep their own dates: a series that lacks one is unchanged on it, as in an update."""
    origin = series.origin
    if not (getattr(method, "margins", None) and origin and origin.series[1:]):
        return series
    shared = functools.reduce(np.intersect1d, (each.keys for each in origin.series))
    if all(np.count_nonzero(each.keys >= shared[0]) == len(shared) for each in origin.series):
        return series
    means = [each.subtracted_mean for each in series.inverses]
    return made_from(origin, series.zone, means, int(shared.view(np.int64)[0]))[0]


def check_margins(series: Series, method: Estimator) -> None:
    """The data may begin or end at other dates than a margin's, but must otherwise be the same."""
    for column, fitted_to in _fitted_to(series, method):
        if difference := _difference(series, column, fitted_to):
            problem = f'has "{column.name}" fitted to other data: {difference}. Fit it to these'
            raise SettingError("margins", problem)


def about_margins(series: Series, method: Estimator) -> Iterator[str]:
    for column, fitted_to in _fitted_to(series, method):
        if (theirs := fitted_to["keys"][-1]) > (ours := int(column.keys.view(np.int64)[-1])):
            yield (
                f"{column.name}: its margin has seen data up to {_when(series, theirs)}, but the "
                f"joint forecasts go on from {_when(series, ours)}, where these data end"
            )
