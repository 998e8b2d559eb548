"""Rank the fits of each series by their information criteria, on the same dates.

A model whose likelihood starts earlier than a rival's is estimated again from the later date.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from volsim.core.hold_back import WithHoldBack
from volsim.fitting.cell import FitCell, as_seen_by
from volsim.fitting.columns import MODELS
from volsim.fitting.fit import batches_of, fit_together
from volsim.fitting.fits import StoredFits
from volsim.inference.criteria import CRITERIA
from volsim.spec.facts import Facts
from volsim.store.models import facts_of, stored_series

Row = dict[str, Any]


@dataclass
class _Rival:
    labels: Row
    cell: int
    method: WithHoldBack
    held_back: int  # the first dates that its likelihood leaves out
    point: dict[str, float]


def _on_one_sample(fits: StoredFits, groups: list[list[_Rival]]) -> None:
    """A fit that then fails, or that was stored without its data, keeps its own dates."""
    latest = ((x, max(each.held_back for each in group)) for group in groups for x in group)
    early = [(rival, start) for rival, start in latest if rival.held_back < start]
    stored, facts, cells = fits.rows(MODELS, [x.cell for x, _ in early]), dict[Any, Facts](), {}
    for rival, start in (each for each in early if each[0].cell in stored):
        later = Facts(rival.method.model_copy(update={"hold_back": start}))
        series = as_seen_by(stored_series(stored[rival.cell].to_pylist()[0]), rival.method)
        cell = FitCell(1, facts.setdefault((id(rival.method), start), later), series)
        cells[id(cell)] = cell, rival, start
    for batch in batches_of(cell for cell, *_ in cells.values()):
        for cell, (estimates, *_) in zip(batch, fit_together(batch), strict=True):
            if not estimates.failed[0]:
                _, rival, rival.held_back = cells[id(cell)]
                rival.point = dict(
                    zip(cell.parameters, estimates.table[0, :, 0].tolist(), strict=True)
                )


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
    fits: StoredFits, by_data: Iterable[list[tuple[Row, Row, Row]]], baseline: str | None
) -> Iterator[tuple[Row, Row]]:
    """Each fit's labels and criteria. Likelihoods of a realised measure too are ranked apart."""
    reports, groups = fits.reports, dict[tuple[int, bool], list[_Rival]]()
    for i, cells in enumerate(by_data):
        for row, identity, labels in cells:
            method = (facts := facts_of(identity)) and facts.estimator
            if isinstance(method, WithHoldBack) and "aic" in (
                point := reports[row["cell"]].point()
            ):
                rival = _Rival(
                    labels, row["cell"], method, method.dates_lost + method.dates_skipped, point
                )
                groups.setdefault((i, method.explains_a_regressor), []).append(rival)
    _on_one_sample(fits, list(groups.values()))
    for group in groups.values():
        for start in sorted({x.held_back for x in group}):
            yield from _rows([x for x in group if x.held_back == start], baseline)
