"""A fit's tables besides its summary, for one series under one estimator."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from volsim.data.calendar import following
from volsim.inference import paths
from volsim.models.base import Findings
from volsim.models.mcmc import Mcmc
from volsim.numerics import Floats
from volsim.spec.fit import FitCell

_WHOLE, _REAL, _DATE, _TEXT = pa.int64(), pa.float64(), pa.timestamp("us"), pa.string()
_BANDS = dict.fromkeys(("estimate", "se", "median", "lower", "upper"), _REAL)
_COLUMNS: dict[str, dict[str, Any]] = {
    "draws": {"chain": _WHOLE, "draw": _WHOLE, "parameter": _TEXT, "value": _REAL},
    "volatility": {"t": _WHOLE, "date": _DATE, **_BANDS},
    "forecasts": {"quantity": _TEXT, "step": _WHOLE, "origin_date": _DATE, "date": _DATE, **_BANDS},
    "diagnostics": {
        "parameter": _TEXT,
        "chain": _WHOLE,
        **dict.fromkeys(("geweke_z", "geweke_p_value"), _REAL),
        **dict.fromkeys(("raftery_burn_in", "raftery_draws", "raftery_dependence"), _REAL),
        "heidelberger_stationary": pa.bool_(),
        **dict.fromkeys(("heidelberger_start", "heidelberger_p_value"), _REAL),
        "heidelberger_halfwidth": _REAL,
        "heidelberger_precise": pa.bool_(),
    },
    "latent": {"chain": _WHOLE, "draw": _WHOLE, "t": _WHOLE, "date": _DATE, "value": _REAL},
}
SCHEMAS = {name: pa.schema({"cell": _WHOLE, **columns}) for name, columns in _COLUMNS.items()}

_ROWS_AT_ONCE = 1_000_000

Piece = tuple[str, Mapping[str, Any]]  # a table's name, and some of its rows by column


def _table(name: str, cell: int, columns: Mapping[str, Any]) -> Any:
    """A single value stands for a column of it. NaN, and a column left out, are null."""
    count = max(map(np.size, columns.values()))

    def array(field: Any) -> Any:
        values: Any = {"cell": cell, **columns}.get(field.name)
        if np.ndim(values) == 0:
            return pa.repeat(pa.scalar(values, field.type), count)
        values = np.asarray(values)
        return pa.array(values, field.type, mask=np.isnan(values) if field.type == _REAL else None)

    return pa.table([array(field) for field in SCHEMAS[name]], SCHEMAS[name])


def _draws(method: Mcmc, cell: FitCell, draws: Floats) -> Iterator[Piece]:
    chain, draw = np.indices(draws.shape[::2]).reshape(2, -1)
    for name, values in zip(method.sampled(cell.layout), draws.transpose(1, 0, 2), strict=True):
        yield "draws", {"chain": chain, "draw": draw, "parameter": name, "value": values.ravel()}


def _diagnostics(method: Mcmc, cell: FitCell, draws: Floats) -> Iterator[Piece]:
    from volsim.inference.diagnostics import by_chain

    for name, values in zip(method.sampled(cell.layout), draws.transpose(1, 0, 2), strict=True):
        if found := by_chain(1 / values if name in method.unbounded else values):
            yield "diagnostics", {"parameter": name, "chain": np.arange(len(draws)), **found}


def _latent(cell: FitCell, latent: Floats) -> Iterator[Piece]:
    dates, step = cell.series.dates, max(_ROWS_AT_ONCE // latent.shape[2], 1)
    for chain, draws in enumerate(latent):
        for first in range(0, len(draws), step):
            values = draws[first : first + step]
            draw, t = np.indices(values.shape).reshape(2, -1)
            when = {"t": t + 1, "date": None if dates is None else dates[t]}
            yield "latent", {"chain": chain, "draw": first + draw, **when, "value": values.ravel()}


def _predictive(simulated: Floats, has_mean: bool) -> dict[str, Floats]:
    lower, median, upper = np.quantile(simulated, [0.025, 0.5, 0.975], axis=0)
    moments = {"estimate": simulated.mean(axis=0), "se": simulated.std(axis=0)} if has_mean else {}
    return {"estimate": median, "median": median, "lower": lower, "upper": upper} | moments


def _forecasts(cell: FitCell, found: Findings) -> Iterator[Piece]:
    volatility, values = found.paths.future_volatility, found.paths.future_values
    if volatility is None:
        return
    series, steps = cell.series, volatility.shape[2]
    when: dict[str, Any] = {"step": np.arange(1, steps + 1)}
    if series.dates is not None:
        when |= {"origin_date": series.dates[-1], "date": following(series.dates, steps)}
    quantities = {"volatility": volatility}
    if values is not None:
        quantities["return"] = values + series.inverse.subtracted_mean
        if (levels := series.inverse.levels(quantities["return"])) is not None:
            quantities["level"] = levels
    for name, simulated in quantities.items():
        summary = _predictive(simulated.reshape(-1, steps), has_mean=name != "level")
        yield "forecasts", {"quantity": name, **when, **summary}


def _pieces(cell: FitCell, found: Findings) -> Iterator[Piece]:
    if isinstance(cell.estimator, Mcmc) and found.draws is not None:
        yield from _draws(cell.estimator, cell, found.draws)
        yield from _diagnostics(cell.estimator, cell, found.draws)
    if found.paths.moments is not None:
        when = {"t": np.arange(1, cell.layout.n + 1), "date": cell.series.dates}
        yield "volatility", when | paths.bands(paths.pooled(found.paths.moments))
    yield from _forecasts(cell, found)
    if found.paths.latent is not None:
        yield from _latent(cell, found.paths.latent)


def tables(cell: FitCell, found: Findings) -> Iterator[tuple[str, Any]]:
    """The name of a table and some of its rows, in order. `found` has all of the cell's chains."""
    return ((name, _table(name, cell.id, columns)) for name, columns in _pieces(cell, found))
