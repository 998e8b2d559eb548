"""Forecast again from stored fits, with other settings or with the future of their regressors."""

from typing import Any

import numpy as np
import pyarrow.compute as pc

from volsim.core.joint.estimator import HOLDINGS
from volsim.core.settings import build, refusing
from volsim.errors import InputError, worded
from volsim.fitting.columns import SCHEMAS, as_arrow, in_zone
from volsim.fitting.fit import SeriesFit
from volsim.fitting.fits import Fits, title
from volsim.fitting.forecasts import from_the_end, future_regressors, given_regressors


def _method(model: SeriesFit, changes: dict[str, Any]) -> Any:
    own = model.cell.estimator
    replaced = HOLDINGS if changes.keys() & set(HOLDINGS) else ()
    kept = {name: x for name, x in own.identity().items() if name not in replaced}
    return build(type(own), kept | changes, "")


def about_lost(table: Any) -> list[str]:
    """A warning if some forecasts are null because simulated paths had no variance."""
    lost = table.filter((pc.field("quantity") == "volatility") & pc.field("median").is_null())
    if not len(lost) or lost["replicate"].null_count < len(lost):  # a failed window has its note
        return []
    return [
        f"Warning: {lost['series'][0]} has no forecasts from step {lost['step'][0]} on, since on "
        "some simulated paths the variance equation gave a negative value, or no number."
    ]


def forecast(fits: Fits, regressors: Any, settings: dict[str, Any]) -> tuple[Any, list[str]]:
    """The table, and a warning for each fit that is not in it. `settings` that are None stay."""
    changes = {name: x for name, x in settings.items() if x is not None}
    found, reasons, is_used = list[Any](), [], False
    given = None if regressors is None else given_regressors(regressors)
    for model, name in zip(fits.models(), map(title, fits.labels), strict=True):
        if isinstance(model, str):
            reasons.append(f"{name}: there are no forecasts, since {model}")
            found.append(None)
            continue
        cell, method, x = model.cell, _method(model, changes), None
        if not method.knows_future(cell.layout):
            names = cell.series.regressor_names
            if given is None:
                raise InputError(
                    f"{name} has the regressors {', '.join(names)}. Give their future values, with "
                    f"a row for each step, as {worded('--regressors FILE', 'regressors=…')}"
                )
            steps = settings["horizon"] and method.steps(cell.layout)
            x, is_used = future_regressors(given, cell.series, names, steps), True
            method = _method(model, changes | {"horizon": len(x.values)})
        if not method.steps(cell.layout):
            raise InputError("horizon is 0. Give the number of steps to forecast")
        with np.errstate(all="ignore"), refusing(""):
            pieces = from_the_end(cell, method, model.starts, x)
        schema = in_zone(SCHEMAS["forecasts"], cell.series.zone)
        found.append(as_arrow(schema, [(0, each) for each in pieces]))
    if len(reasons) == len(found):
        raise InputError(reasons[0])
    if regressors is not None and not is_used:
        raise InputError("regressors has no effect, since the model uses none")
    table = fits.table("forecasts", found)
    return table, [f"Warning: {each}." for each in reasons] + about_lost(table)
