"""Paired comparisons of a study's estimators, or of its process's settings, by replicate."""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from volsim.cells.catalog import labels_like, spelt
from volsim.errors import InputError, argument, brief, suggest, worded
from volsim.fitting.comparison import compare_fits
from volsim.inference.measures import COMPARED, COUNTS, OF_SETTINGS, differences, pair_counts
from volsim.numerics import Floats
from volsim.results.selection import Selection, Where
from volsim.store.summary import column_of

_MAX_PAIRS = 200_000

_VALUES_KEPT = 2 * 10**7  # values cached for cells that may be in another pair


class _Cell(NamedTuple):
    id: int
    label: str
    swept: dict[str, Any]  # only the swept settings that this cell has
    truth: dict[str, float]  # the true value of each parameter, in order


def _cell(row: dict[str, Any], labels: dict[str, Any]) -> _Cell:
    swept = {k: x for k, x in labels.items() if k != "estimator" and x is not None}
    truths = (math.nan if x is None else x for x in row["truth"])
    truth = dict(zip(row["parameters"], truths, strict=True))
    return _Cell(row["cell"], row["estimator"], swept, truth)


def _sweeps(cells: list[_Cell]) -> dict[str, set[Any]]:
    keys = {key: None for cell in cells for key in cell.swept}
    return {key: own for key in keys if len(own := {cell.swept.get(key) for cell in cells}) > 1}


def _pairs(cells: list[_Cell], baseline: str | None) -> Iterator[tuple[_Cell, _Cell]]:
    """The pairs of cells to compare, matched on the settings that both estimators sweep.

    With only one estimator, each of its cells is compared with its first.
    """
    groups = itertools.groupby(cells, lambda cell: cell.label)
    by_label = {label: list(own) for label, own in groups}
    if len(by_label) == 1:
        yield from ((cell, cells[0]) for cell in cells[1:])
    for base, other in itertools.combinations(sorted(by_label, key=lambda x: x != baseline), 2):
        if baseline in (None, base):
            ours, theirs = (_sweeps(by_label[label]) for label in (base, other))
            shared = [key for key, values in ours.items() if values & theirs.get(key, set())]
            partners = dict[Any, list[_Cell]]()
            for cell in by_label[base]:
                partners.setdefault(tuple(map(cell.swept.get, shared)), []).append(cell)
            for cell in by_label[other]:
                yield from ((cell, x) for x in partners.get(tuple(map(cell.swept.get, shared)), ()))


def _across_settings(chosen: Selection, baseline: Where | None) -> Iterator[tuple[_Cell, _Cell]]:
    """Each cell with the one that has the baseline's settings of the process, or else the first."""
    whole = Selection(chosen.snapshot)
    if baseline:
        bases = whole.counterparts(baseline, "baseline")
    else:
        own, bases = chosen.of_estimators(), dict[tuple[Any, ...], int]()
        baseline = dict.fromkeys(key for key in chosen.keys if key not in own)
        for row, labels in zip(chosen.rows, chosen.labels, strict=True):
            bases.setdefault(whole.rest(labels, baseline), row)
    cells = list(map(_cell, whole.catalog.to_pylist(), whole.labels))
    for row, labels in zip(chosen.rows, chosen.labels, strict=True):
        if (base := bases.get(whole.rest(labels, baseline), row)) != row:
            yield cells[row], cells[base]


def _limited(every: Iterable[tuple[_Cell, _Cell]]) -> list[tuple[_Cell, _Cell]]:
    if len(pairs := list(itertools.islice(every, _MAX_PAIRS + 1))) > _MAX_PAIRS:
        advice = f"Choose some with {argument('where')}"
        raise InputError(f"there are over {_MAX_PAIRS:,} pairs, the limit. {advice}")
    return pairs


def compare(chosen: Selection, baseline: str | Where | None = None) -> Any:
    """The comparison that suits these results.

    That of a study has a row for each pair of cells and each parameter that they share.
    """
    if (kind := chosen.snapshot.kind) == "calibration":
        problem = f"only the estimators of a study or a fit can be compared, and this is a {kind}"
        raise InputError(problem)
    names = chosen.catalog["estimator"].unique().to_pylist()
    label, at = (
        (None, baseline) if isinstance(baseline, Mapping) and kind == "study" else (baseline, None)
    )
    if label is not None and label not in names:
        raise InputError(f"there is no estimator {brief(label)}. {suggest(str(label), names)}")
    assert not isinstance(label, Mapping)
    job, rows = chosen.snapshot.job, []
    if kind == "fit":
        return compare_fits(chosen.fits, job["seed"], label)
    groups = ([_cell(*each) for each in group] for group in chosen.by_dataset())
    pairs = [] if at else _limited(pair for cells in groups for pair in _pairs(cells, label))
    measures: Sequence[str] = COMPARED
    if at or (not pairs and job["common_shocks"]):
        pairs, measures = _limited(_across_settings(chosen, at)), OF_SETTINGS

    @functools.lru_cache(maxsize=max(_VALUES_KEPT // (6 * job["replicates"]), 2))
    def succeeded(cell: int, place: int) -> tuple[Any, Floats]:
        stored = chosen.stored(cell)
        values = stored.values(place)[:, 0]
        return stored.replicates[(sound := ~np.isnan(values[0]))], values[:, sound]

    for cell, base in pairs:
        own = {k: x for k, x in base.swept.items() if cell.swept.get(k, x) != x}
        labels = base.swept | cell.swept | {"estimator": cell.label}
        labels["baseline "] = f"{base.label} ({spelt(own)})" if own else base.label
        for name in (x for x in chosen.parameters if x in cell.truth and x in base.truth):
            (i, a), (j, b) = (succeeded(x.id, list(x.truth).index(name)) for x in (cell, base))
            both, i, j = np.intersect1d(i, j, assume_unique=True, return_indices=True)
            truths = cell.truth[name], base.truth[name]
            found = differences(values := (a[:, i], b[:, j]), truths, job["significance"], measures)
            if not (len(both) and np.isnan(found).all()):
                rows.append((labels, name, len(both), found + pair_counts(values, truths)))
    if not rows:
        raise InputError(
            "there is nothing to compare. That takes two estimators, or two settings of one, "
            "that name a parameter alike and have its true value or its p-value. For settings of "
            f"the process, set common_shocks, or give {worded('--baseline n=50', 'baseline={…}')}"
        )
    return _table(chosen, rows, measures)


def _table(chosen: Selection, rows: list[Any], measures: Sequence[str]) -> Any:
    labels, names, counts, numbers = zip(*rows, strict=True)
    own = {"baseline": [each["baseline "] for each in labels], "parameter": names, "pairs": counts}
    headings = [name + end for name in measures for end in ("", "_mcse")] + list(COUNTS)
    for name, column in zip(headings, np.transpose(numbers), strict=True):
        own[name] = column_of(name, column)
    schema = chosen.summary.select(chosen.keys).schema
    return pa.table(labels_like(schema, chosen.keys, own, labels) | own)
