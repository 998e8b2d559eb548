"""The tables of the loss over a whole horizon: its risk, and each position's part in that."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from volsim.core.fit_result import MEMBER, Columns, Piece, Words
from volsim.core.forecasting import ForecastSimulation
from volsim.core.joint.contributions import contributions as of_portfolio
from volsim.core.joint.forecasting import JointForecastSimulation
from volsim.data.notation.dates import date_text
from volsim.errors import InputError, argument
from volsim.fitting.columns import schema_of
from volsim.fitting.fits import Fits
from volsim.fitting.forecasting import Again
from volsim.fitting.forecasts import Ahead
from volsim.inference.forecasts import RISKS
from volsim.numerics import Floats

ERRORS = tuple(f"{name}_mcse" for name in RISKS)
_OF_RISK: Columns = {"probability": float, "horizon": int, "date": np.datetime64}
_OF_RISK = {**_OF_RISK, **dict.fromkeys((*RISKS, *ERRORS), float), MEMBER: str}
_RISK = schema_of(_OF_RISK)
_CONTRIBUTIONS = schema_of({"portfolio": str, "held": float, **_OF_RISK})


def _simulation(ahead: Ahead, name: str) -> ForecastSimulation:
    has_portfolios = bool(ahead.cell.portfolios(ahead.method))
    simulation = ahead.simulation(with_each_risk=not has_portfolios)
    if simulation.model.is_of_a_measure:
        raise InputError(f"{name} is a measure of variance, which has no losses")
    if not simulation.request.probabilities:
        raise InputError("tail_probabilities is empty. Give one, such as 0.01")
    return simulation


def _piece(ahead: Ahead, simulation: ForecastSimulation, risks: Floats, **more: Any) -> Piece:
    """From (RISKS, the estimate and its mcse, members, probabilities)."""
    series, (steps, probabilities, *_) = ahead.cell.series, simulation.request
    own = dict(zip((*RISKS, *ERRORS), risks.swapaxes(0, 1).reshape(4, -1), strict=True))
    own["probability"] = np.tile(probabilities, risks.shape[2])
    if series.moments is not None:
        dates = series.moments_to_come(steps) if ahead.dates is None else ahead.dates
        own["date"] = dates[-1]
    return Piece(risks[0, 0].size, {**own, "horizon": steps, **more})


def _risk(ahead: Ahead, name: str) -> Sequence[Piece]:
    simulation, layout = _simulation(ahead, name), ahead.cell.layout
    if isinstance(simulation, JointForecastSimulation) and simulation.portfolios:
        members = [each.name for each in simulation.portfolios]
        found = [
            simulation.of_portfolio(i).risks(simulation.request.probabilities)
            for i in range(len(members))
        ]
    else:
        members = list(layout.names[: layout.series])
        found = [simulation.risks(i, x.log_unit) for i, x in enumerate(ahead.cell.inverses)]
    return [
        _piece(
            ahead, simulation, np.stack(found, axis=2), member=Words(members) if members else None
        )
    ]


def _contributions(ahead: Ahead, name: str) -> Sequence[Piece]:
    simulation, layout = _simulation(ahead, name), ahead.cell.layout
    if not (isinstance(simulation, JointForecastSimulation) and simulation.portfolios):
        raise InputError(
            f"{name} has no portfolio. Contributions need a fit of several series together, as by "
            f"dcc.mle, and {argument('positions')} or {argument('weights')}"
        )
    pieces = []
    for i, portfolio in enumerate(simulation.portfolios):
        weights = np.array(portfolio.weights)
        parts = of_portfolio(simulation, i).swapaxes(2, 3)[:, :, held := np.flatnonzero(weights)]
        own = {MEMBER: Words([layout.names[j] for j in held]), "portfolio": portfolio.name}
        pieces.append(
            _piece(ahead, simulation, parts, **own, held=weights[held].repeat(parts.shape[3]))
        )
    return pieces


def _about_gaps(table: Any) -> Iterator[str]:
    for name, reason in {
        RISKS[
            0
        ]: "on some simulated paths the variance equation gave a negative value, or no number",
        RISKS[1]: "under its model the loss has no mean. A fall in a price has one, so give the "
        'prices with transform = "log_returns", or set shocks = "residuals"',
    }.items():
        for series in table.filter(table[name].is_null())["series"].unique().to_pylist():
            yield f"Warning: {series}: it has no {name.replace('_', ' ')}, since {reason}."
        table = table.filter(table[name].is_valid())


def _about_dates(fits: Fits) -> Iterator[str]:
    each = zip(fits.labels, fits.series(), strict=True)
    ends = {x["series"]: own.dates[-1] for x, own in each if own and own.dates is not None}
    latest = max(ends.values(), default=None)
    for name, last in ends.items():
        if latest is not None and last.astype("M8[D]") < latest.astype("M8[D]"):
            yield f"Warning: {name}: its risk is as of {date_text(last)}, when its data end."


def risk(fits: Fits, again: Again) -> tuple[Any, list[str]]:
    """The table and its warnings. A fit with portfolios has only their rows."""
    table, warnings = again.table(fits, _RISK, _risk)
    return table, [*warnings, *_about_gaps(table), *_about_dates(fits)]


def contributions(fits: Fits, again: Again) -> tuple[Any, list[str]]:
    return again.table(fits, _CONTRIBUTIONS, _contributions)
