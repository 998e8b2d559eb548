"""Rank the fits of each series by their information criteria, on the same dates.

A model whose likelihood starts earlier than a rival's is estimated again from the later date.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from volsim.cells.criteria import first_date
from volsim.core.base import Estimator
from volsim.core.estimates import OK
from volsim.core.hold_back import WithHoldBack
from volsim.fitting.cell import FitCell
from volsim.fitting.fits import Fits
from volsim.fitting.together import fit_each
from volsim.inference.criteria import CRITERIA

Row = dict[str, Any]


@dataclass
class _Rival:
    labels: Row
    row: int
    method: WithHoldBack
    held_back: int  # the first dates that its likelihood leaves out
    point: dict[str, float]


def _on_one_sample(fits: Fits, groups: list[list[_Rival]]) -> None:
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


def _rows(each: list[_Rival], baseline: str | None) -> Iterator[tuple[Row, Row]]:
    bases = [x for x in each if x.labels["estimator"] == baseline]
    for rival in sorted(each, key=lambda x: x.point["aic"]):
        row: Row = {"hold_back": rival.held_back} | {name: rival.point[name] for name in CRITERIA}
        for name in CRITERIA[1:]:
            values = [x.point[name] for x in each]
            row[f"{name}_difference"] = row[name] - (bases[0].point[name] if bases else min(values))
            row[f"{name}_rank"] = 1 + sum(value < row[name] for value in values)
        yield rival.labels, row


def ranked(
    fits: Fits, by_data: Iterable[list[int]], baseline: str | None
) -> Iterator[tuple[Row, Row]]:
    """Each fit's labels and criteria. Likelihoods of a realised measure too are ranked apart."""
    groups = dict[tuple[int, bool], list[_Rival]]()
    for i, row in ((i, row) for i, rows in enumerate(by_data) for row in rows):
        method, point = fits.methods[row].estimator, fits.summaries[row].point()
        if isinstance(method, WithHoldBack) and "aic" in point:
            rival = _Rival(fits.labels[row], row, method, first_date(method), point)
            groups.setdefault((i, method.explains_a_regressor), []).append(rival)
    _on_one_sample(fits, list(groups.values()))
    for group in groups.values():
        for start in sorted({x.held_back for x in group}):
            yield from _rows([x for x in group if x.held_back == start], baseline)
