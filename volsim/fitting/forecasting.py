"""Forecast again from fits, with other settings or with the future of their regressors."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow.compute as pc

from volsim.core.fit_result import Piece
from volsim.core.forecasting import Forecaster
from volsim.core.joint.portfolio import HOLDINGS
from volsim.core.settings import build, refusing
from volsim.data.table import RawTable
from volsim.errors import InputError, worded
from volsim.fitting.columns import SCHEMAS, as_arrow, in_zone
from volsim.fitting.fit import SeriesFit
from volsim.fitting.fits import Fits, title
from volsim.fitting.forecasts import Ahead
from volsim.fitting.holdings import holdings_of
from volsim.fitting.regressors import future_regressors, given_regressors
from volsim.fitting.stress import stress_of


def _method(own: Any, changes: dict[str, Any]) -> Forecaster:
    replaced = HOLDINGS if changes.keys() & set(HOLDINGS) else ()
    for key in changes.keys() & replaced if not own.joint else ():
        raise InputError(
            f"{key} needs the correlations of the series, and these were fitted one by one. Fit "
            "them together: by dcc.mle with this fit as its margins, or by historical or ewma "
            f"with {key}"
        )
    kept = {name: x for name, x in own.identity().items() if name not in replaced}
    found: Forecaster = build(type(own), kept | changes, "")
    return found


def about_lost(table: Any) -> list[str]:
    """A warning if some forecasts are null because simulated paths had no variance."""
    lost = table.filter((pc.field("quantity") == "volatility") & pc.field("median").is_null())
    if not len(lost) or lost["replicate"].null_count < len(lost):  # a failed window has its note
        return []
    return [
        f"Warning: {lost['series'][0]} has no forecasts from step {lost['step'][0]} on, since on "
        "some simulated paths the variance equation gave a negative value, or no number."
    ]


class Again:
    """What a user asks of every fit. Settings that are None stay as they were in each."""

    def __init__(self, settings: dict[str, Any], regressors: Any, stress: Any = None) -> None:
        changes = {name: x for name, x in settings.items() if x is not None}
        self._changes = {k: holdings_of(k, x) if k in HOLDINGS else x for k, x in changes.items()}
        self._table = None if regressors is None else given_regressors(regressors)
        self._stress, self._uses_regressors = stress, False
        self._method = functools.cache(lambda own: _method(own, self._changes))

    def _with_regressors(self, model: SeriesFit, method: Forecaster, table: RawTable) -> Ahead:
        cell, self._uses_regressors = model.cell, True
        steps = method.steps(cell.layout) if "horizon" in self._changes else None
        x = future_regressors(table, cell.series, cell.series.regressor_names, steps)
        method = _method(method, {"horizon": len(x.values)})
        return Ahead(cell, model.summary.point, model.starts, method, x)

    def _ahead(self, model: SeriesFit, name: str) -> Ahead:
        cell, layout, method = model.cell, model.cell.layout, self._method(model.cell.estimator)
        found = Ahead(cell, model.summary.point, model.starts, method)
        if not method.knows_future(layout):
            steps = method.steps(layout) if "horizon" in self._changes else 1
            if self._table:
                found = self._with_regressors(model, method, self._table)
            elif method.known_steps(layout) < steps:
                raise InputError(
                    f"{name} has the regressors {', '.join(cell.series.regressor_names)}. Give "
                    "their future values, with a row for each step, as "
                    f"{worded('--regressors FILE', 'regressors=…')}"
                )
        if not (steps := found.method.steps(layout)):
            raise InputError("horizon is 0. Give the number of steps to forecast")
        method.check_shocks(layout, method.tail_probabilities)
        return found._replace(stress=stress_of(self._stress, layout, steps))

    def table(
        self, fits: Fits, schema: Any, pieces: Callable[[Ahead, str], Sequence[Piece]]
    ) -> tuple[Any, list[str]]:
        """The rows that `pieces` makes for each fit, and a warning for each fit that has none."""
        found, reasons = list[Any](), []
        for model, name in zip(fits.models(), map(title, fits.labels), strict=True):
            if isinstance(model, str):
                reasons.append(f"{name}: there are no forecasts, since {model}")
                found.append(None)
                continue
            with np.errstate(all="ignore"), refusing(""):
                own = pieces(self._ahead(model, name), name)
            found.append(as_arrow(in_zone(schema, model.cell.series.zone), [(0, x) for x in own]))
        if len(reasons) == len(found):
            raise InputError(reasons[0])
        if self._table and not self._uses_regressors:
            raise InputError("regressors has no effect, since the model uses none")
        return fits.labelled(schema, found), [f"Warning: {each}." for each in reasons]


def forecast(fits: Fits, again: Again) -> tuple[Any, list[str]]:
    table, warnings = again.table(fits, SCHEMAS["forecasts"], lambda ahead, _: ahead.pieces())
    return table, warnings + about_lost(table)
