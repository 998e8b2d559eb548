"""Open stored fits as models, or say why they cannot go on."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from volsim.cells.catalog import labels
from volsim.cells.rows import OK
from volsim.core.batch import Layout
from volsim.core.mcmc import Mcmc
from volsim.data.series.preparing import Series
from volsim.errors import InputError, argument, brief, worded
from volsim.fitting.columns import MODELS
from volsim.fitting.fits import title
from volsim.fitting.source import FittedSource
from volsim.inference.criteria import CRITERIA
from volsim.spec.checking import refusing
from volsim.store.models import Model, facts_of, restored
from volsim.store.snapshot import Snapshot

_GO_ON = (
    "the GARCH, switching and stochastic volatility methods, dcc.mle, har, arima.mle, var.ols and "
    "vecm.johansen"
)


def demand_a_plain_fit(snapshot: Snapshot) -> None:
    if snapshot.kind != "fit":
        raise InputError(f"{snapshot.folder} holds a {snapshot.kind}, and this needs a fit")
    if snapshot.rolls:
        raise InputError(
            "a rolling fit has a model for each window, and none to go on from. Fit the series "
            "without [rolling]"
        )


def _why_not(row: dict[str, Any], report: Any) -> str:
    identity = json.loads(row["identity"])
    if "refused" in identity["data"]:
        return f"it was not fitted: {identity['data']['refused']}"
    if report is None:
        return "its fit is not finished. Run it again"
    if report.status != OK:
        return f"its fit failed ({report.status}), and {report.note}"
    if not (
        (facts := facts_of(identity))
        and facts.estimator.fitted_model(facts.estimator.view(Layout(1)))
    ):
        return f"{row['method']} gives no model to go on from. These do: {_GO_ON}"
    return (
        "it was stored in format version 1, without its last state and its data. Run the fit "
        f"again with {argument('overwrite', True)}"
    )


def models_in(snapshot: Snapshot) -> Iterator[Model | str]:
    """For each row of the catalog, its model or the reason that it has none."""
    demand_a_plain_fit(snapshot)
    reports, rows = snapshot.fits.reports, snapshot.catalog.to_pylist()
    stored = snapshot.fits.rows(MODELS, [row["cell"] for row in rows])
    for row in rows:
        if (cell := row["cell"]) in stored:
            yield restored(row, stored[cell].to_pylist()[0], reports[cell])
        else:
            yield _why_not(row, reports.get(cell))


def titles(snapshot: Snapshot) -> list[str]:
    return list(map(title, labels(snapshot.catalog, "fit").to_pylist()))


def only_model(snapshot: Snapshot) -> Model:
    demand_a_plain_fit(snapshot)
    first, *others = labels(snapshot.catalog, "fit").to_pylist()
    if others:
        key = next(k for k, x in first.items() if any(each[k] != x for each in others))
        value = next(each[key] for each in (first, *others) if each[key] is not None)
        how = worded(f"--where {key}={value}", f".select({key}={brief(value)})")
        raise InputError(
            f"there are {1 + len(others):,} fits here. Choose one: by {how}, or in a job by "
            f"select.{key} = {json.dumps(value)}"
        )
    if isinstance(found := next(models_in(snapshot)), str):
        raise InputError(f"{title(first)} cannot be simulated: {found}")
    return found


def regressor_names(series: Series) -> tuple[str, ...]:
    assert series.origin
    return tuple(each.name for each in series.origin.regressors)


def as_source(
    snapshot: Snapshot, model: Model, name: str = "", account: Any = None
) -> FittedSource:
    (cell_id, cell, starts, report), series = model, model.cell.series
    method, point = cell.estimator, report.point()
    errors = dict(zip(point, report.numbers[:, 1].tolist(), strict=True))
    own = method.model_parameters(cell.layout)
    if isinstance(method, Mcmc):
        own = method.quantities(cell.layout)
    else:
        own += [x for x in point if x not in CRITERIA and not np.isnan(errors[x])]
    stored = snapshot.fits.rows("residuals", [cell_id]).get(cell_id)
    with refusing(""):
        portfolio = cell.portfolio()
    return FittedSource(
        name,
        method,
        series,
        portfolio,
        cell.inverses,
        regressor_names(series)[: cell.layout.regressors - 1],
        starts.ravel(),
        point,
        {x: point[x] for x in own if np.isfinite(point[x])},
        np.empty(0) if stored is None else stored["value"].drop_null().to_numpy(),
        account or {},
    )
