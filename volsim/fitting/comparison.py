"""Compare the fits of each series: by their forecasts if they roll, or else by their criteria.

A model whose likelihood starts earlier than a rival's is estimated again from the later date.
"""

import functools
import json
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from volsim.cells import catalog
from volsim.cells.catalog import keys_of, labels_like, spelt
from volsim.cells.cell import first_date
from volsim.core.base import Estimator
from volsim.core.estimates import OK
from volsim.core.forecasting import Forecaster
from volsim.core.regression.process import normals
from volsim.core.restrictions import WithHoldBack
from volsim.errors import InputError, argument
from volsim.fitting.cell import FitCell
from volsim.fitting.fit import fit_each
from volsim.fitting.fits import Fits
from volsim.fitting.summary import Outcomes
from volsim.inference import backtests
from volsim.inference.criteria import CRITERIA
from volsim.inference.forecasts import Quantity
from volsim.numerics import Floats
from volsim.numerics.streams import Streams, digest

Row = dict[str, Any]
SET_LEVEL = 0.1  # the 90% model confidence set

Losses = dict[tuple[int, str, float | None], Floats]
"""For each step, loss and tail probability, the loss by origin. It is NaN where there is no
window, and infinite where the window has no forecast."""


@dataclass
class Rival:
    labels: Row
    row: int
    method: WithHoldBack
    held_back: int  # the first dates that its likelihood leaves out
    point: dict[str, float]


def _on_one_sample(fits: Fits, groups: list[list[Rival]]) -> None:
    """A fit that then fails, or that was stored without its data, keeps its own dates."""
    latest = ((x, max(each.held_back for each in group)) for group in groups for x in group)
    early = [(rival, start) for rival, start in latest if rival.held_back < start]
    methods, cells = dict[Any, Estimator](), {}
    every = fits.only([rival.row for rival, _ in early]).series() if early else []
    for (rival, start), series in zip(early, every, strict=True):
        if series:
            later = rival.method.model_copy(update={"hold_back": start})
            cell = FitCell(1, methods.setdefault((id(rival.method), start), later), series)
            cells[id(cell)] = cell, rival, start
    for fit in fit_each(cell for cell, *_ in cells.values()):
        if fit.summary.status == OK:
            _, rival, rival.held_back = cells[id(fit.cell)]
            rival.point = fit.summary.point()


def _rows(each: list[Rival], baseline: str | None) -> Iterator[tuple[Row, Row]]:
    bases = [x for x in each if x.labels["estimator"] == baseline]
    for rival in sorted(each, key=lambda x: x.point["aic"]):
        row: Row = {"hold_back": rival.held_back} | {name: rival.point[name] for name in CRITERIA}
        for name in CRITERIA[1:]:
            values = [x.point[name] for x in each]
            row[f"{name}_difference"] = row[name] - (bases[0].point[name] if bases else min(values))
            row[f"{name}_rank"] = 1 + sum(value < row[name] for value in values)
        yield rival.labels, row


def comparable(fits: Fits, groups: Iterable[list[int]]) -> list[list[Rival]]:
    """The fits with criteria, in groups of the same data. A realised measure makes other data."""
    found = dict[tuple[int, bool], list[Rival]]()
    for i, row in ((i, row) for i, rows in enumerate(groups) for row in rows):
        method, point = fits.methods[row].estimator, fits.summaries[row].point()
        if isinstance(method, WithHoldBack) and "aic" in point:
            rival = Rival(fits.labels[row], row, method, first_date(method), point)
            found.setdefault((i, method.explains_a_regressor), []).append(rival)
    _on_one_sample(fits, list(found.values()))
    return list(found.values())


def ranked(
    fits: Fits, groups: Iterable[list[int]], baseline: str | None
) -> Iterator[tuple[Row, Row]]:
    """Each fit's labels and criteria."""
    for group in comparable(fits, groups):
        for start in sorted({x.held_back for x in group}):
            yield from _rows([x for x in group if x.held_back == start], baseline)


def by_data(fits: Fits) -> list[list[int]]:
    """The fits that have estimates, grouped by their data."""
    groups = dict[Any, list[int]]()
    for row, (labels, summary) in enumerate(zip(fits.labels, fits.summaries, strict=True)):
        if summary.status == OK:
            key = labels["series"], json.dumps(fits.identities[row]["data"])
            groups.setdefault(key, []).append(row)
    return list(groups.values())


def _name(labels: Row, rivals: list[Row]) -> str:
    alike = [each for each in rivals if each["estimator"] == labels["estimator"]]
    own = spelt({k: x for k, x in labels.items() if any(each[k] != x for each in alike)})
    return f"{labels['estimator']} ({own})" if own else str(labels["estimator"])


def _losses(table: Any, dates: int, measure: str) -> Losses:
    """From one cell's rows of the table `forecasts`."""
    step, origin = (table[name].to_numpy() for name in ("step", "origin"))
    numbers = np.array([table[name].to_numpy() for name in ("estimate", "se", "realised")])
    pairs = table.select(["quantity", "probability"])
    kinds = pairs.group_by(["quantity", "probability"], use_threads=False).aggregate([])
    quantities = [Quantity(*each.values()) for each in kinds.to_pylist()]
    steps = int(step.max())
    grid = np.full((len(quantities), steps, 3, dates), np.nan)
    grid[np.arange(len(table)) * len(quantities) // len(table), step - 1, :, origin] = numbers.T
    found, is_window = dict[Any, Floats](), np.isin(np.arange(dates), origin)
    for at in range(steps):
        fields = dict(zip(quantities, grid[:, at], strict=True))
        squares, variances, risks = Outcomes.of(fields, at + 1, measure)
        for name, own in backtests.losses(squares, variances).items():
            found[at + 1, name, None] = own
        for prefix, p, loss, limit, shortfall in risks:
            scores = backtests.fissler_ziegel(loss, limit, shortfall, p)
            found[at + 1, f"{prefix}fissler_ziegel", p] = scores
    scored = {key: own for key, own in found.items() if np.isfinite(own).any()}
    return {key: np.where(is_window & np.isnan(own), np.inf, own) for key, own in scored.items()}


def _on_common_dates(losses: Floats) -> Floats:
    """From (dates, models). A model that failed on a date gets the worst of its rivals' losses."""
    losses = losses[~np.isnan(losses).any(axis=1) & np.isfinite(losses).any(axis=1)]
    worst = np.where(np.isfinite(losses), losses, -np.inf).max(axis=1, keepdims=True)
    return np.where(np.isfinite(losses), losses, worst)


def _tested(losses: Floats, base: int, overlap: int, streams: Streams) -> Iterator[Row]:
    """Each model against the baseline and in the confidence set, from (dates, models)."""
    in_set = np.full(losses.shape[1], np.nan)
    if len(losses) >= backtests.fewest(overlap):
        in_set = backtests.p_values(losses, overlap, functools.partial(normals, streams))
    for i, (own, p_value) in enumerate(zip(losses.T, in_set.tolist(), strict=True)):
        gap = backtests.mean_of("", own - losses[:, base], overlap)
        yield {
            "windows": len(losses),
            "mean_loss": float(own.mean()),
            "difference": math.nan if i == base else gap.estimate,
            "se": gap.se,
            "statistic": gap.estimate / gap.se,
            "p_value": gap.p_value,
            "mcs_p_value": p_value,
            "in_mcs": None if math.isnan(p_value) else p_value >= SET_LEVEL,
        }


def _by_forecasts(fits: Fits, seed: int, baseline: str | None) -> Iterator[tuple[Row, Row]]:
    streams = Streams(digest("confidence set", seed), range(backtests.RESAMPLES))
    for rivals in (fits.only(rows) for rows in by_data(fits) if rows[1:]):
        identities, labels = rivals.identities, rivals.labels
        if len({each["rolling"].get("realised") for each in identities}) > 1:
            raise InputError(
                "these forecasts are scored against different variances. Choose one realised with "
                f"{argument('where')}"
            )
        tables, methods = rivals.rows("forecasts"), (each.estimator for each in rivals.methods)
        dates = 1 + max(int(np.max(each["origin"])) for each in tables)
        of_a_measure = any(isinstance(x, Forecaster) and x.forecasts_a_measure for x in methods)
        measure = "log" if identities[0]["data"]["transform"] == "log" else "level"
        usual = measure if of_a_measure and "realised" not in identities[0]["rolling"] else ""
        measures = (own.get("measure", usual) for own in identities)
        with np.errstate(all="ignore"):
            each = [_losses(x, dates, own) for x, own in zip(tables, measures, strict=True)]
        every = max(own["rolling"].get("every", 1) for own in identities)
        for key in dict.fromkeys(key for own in each for key in own):
            names = [x for x, own in zip(labels, each, strict=True) if key in own]
            losses = _on_common_dates(np.transpose([own[key] for own in each if key in own]))
            if len(losses) and names[1:]:
                base = next((i for i, x in enumerate(names) if x["estimator"] == baseline), 0)
                about: Row = {"baseline": _name(names[base], labels)}
                about |= zip(("step", "loss", "probability"), key, strict=True)
                found = _tested(losses, base, (key[0] - 1) // every, streams)
                yield from ((own, about | x) for own, x in zip(names, found, strict=True))


def compare_fits(fits: Fits, seed: int, baseline: str | None) -> Any:
    """A row for each fit: in a rolling fit, one for each step and loss."""
    rolls, rivals = fits.rolls, by_data(fits)
    rows = list(_by_forecasts(fits, seed, baseline) if rolls else ranked(fits, rivals, baseline))
    if not rows or not any(each[1:] for each in rivals):
        needed = "forecasts from the same dates" if rolls else "aic and bic"
        raise InputError(
            "there is nothing to compare. That takes two estimators, or two settings of one, with "
            f"{needed}. Each must have the same series and the same [data] settings"
        )
    own = {name: pa.array([x[name] for _, x in rows], from_pandas=True) for name in rows[0][1]}
    own = {name: x.cast(pa.float64()) if x.type == pa.null() else x for name, x in own.items()}
    schema = catalog.labels(fits.catalog, "fit").schema
    shown = labels_like(schema, keys_of(fits.summary), own, [labels for labels, _ in rows])
    return pa.table(shown | own)
