"""The report of a study: a section for each parameter."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import pyarrow.compute as pc

from volsim.errors import InputError, brief, counted, suggest
from volsim.inference.measures import MEASURES, RATES, probability_of
from volsim.report.figures import sweeps
from volsim.report.figures.distributions import distribution_plot
from volsim.report.figures.plots import Plot, left_out
from volsim.report.figures.sweeps import LABEL, Arrangement, Row, levels
from volsim.report.page import Block, Folded, Section
from volsim.report.tables.sheet import Column, Sheet
from volsim.report.tables.summaries import (
    PARTIAL_RATES,
    partial_counts,
    solution_sheets,
    stored_sheet,
)
from volsim.results.further import POWER, Further, is_further
from volsim.results.notes import explained, first_of
from volsim.results.selection import Selection, Where

_MOST_PARAMETERS = 20

_MEASURES = {
    "mean": "mean",
    "bias": "bias",
    "sd": "standard deviation",
    "rmse": "RMSE",
    "coverage": "coverage",
    "rejection": "rejection rate",
}
_OTHERS = {**_MEASURES, "median_bias": "median bias", POWER: "size-adjusted power"}
_OPEN_ROWS, _FOLDED_ROWS = 60, 4000  # limits on the summary's rows in the whole report
_MOST_REASONS = 100
_SHARE = "failed share"  # a column name that no setting can have


def _rows(table: Any, keys: list[str], wanted: Iterable[str] = _MEASURES) -> list[Row]:
    measures = (name + end for name in wanted for end in ("", "_mcse"))
    return table.select([*keys, "truth", "completed", "failed", *measures]).to_pylist()


def _layout(chosen: Selection, rows: list[Row], against: str | None) -> Arrangement:
    return Arrangement.of(rows, chosen.keys, against, levels(chosen.labels, LABEL))


def _of(chosen: Selection, parameter: str) -> Any:
    return chosen.summary.filter(pc.equal(chosen.summary["parameter"], parameter))


def _targets(chosen: Selection) -> dict[str, float]:
    return {"bias": 0.0, "coverage": 0.95, "rejection": chosen.snapshot.job["significance"]}


def _by_parameter(chosen: Selection, against: str | None) -> Iterator[Plot]:
    """A figure for each measure, with all the parameters that have it."""
    names = chosen.parameters[:_MOST_PARAMETERS]
    wholes = {x: _layout(chosen, _rows(_of(chosen, x), chosen.keys), against) for x in names}
    for measure in dict.fromkeys(["rmse", "rejection", *_MEASURES]):
        layouts = {x: own for x in names if (own := wholes[x].with_values(measure)).lines}
        words, level = _MEASURES[measure], _targets(chosen).get(measure)
        if len(layouts) > 1 and (plot := sweeps.by_parameter(layouts, measure, words, level)):
            yield plot


def is_only_on_request(kind: object) -> bool:
    """Whether that is a measure which the report does not draw."""
    return is_further(kind) or (kind in MEASURES and kind not in _MEASURES)


def figures(chosen: Selection, against: str | None) -> Iterator[Plot]:
    """Every figure that can be asked for. Of two of one kind, the earlier is preferred."""
    _check(chosen, against)
    yield from _by_parameter(chosen, against)
    groups = chosen.by_dataset()
    for name in chosen.parameters[:_MOST_PARAMETERS]:
        whole = _layout(chosen, _rows(_of(chosen, name), chosen.keys), against)
        yield from _curves(chosen, name, whole) if whole.x == LABEL else ()
        blocks = _parameter(chosen, name, against, groups)
        yield from (each for each in blocks if isinstance(each, Plot))


def figure_of(
    chosen: Selection, measure: str, against: str | None, null: Where | None, level: float | None
) -> Plot | None:
    """The figure of any measure, for as many of the parameters that have it as fit in one."""
    _check(chosen, against)
    wanted = [measure] if measure in MEASURES and level is None else []
    further, level = (
        None if wanted else Further(chosen, null),
        level or chosen.snapshot.job["significance"],
    )
    layouts = {}
    for name in chosen.parameters[:_MOST_PARAMETERS]:
        rows = _rows(_of(chosen, name), chosen.keys, wanted)
        for row in rows if further else ():
            assert further
            row[measure], row[f"{measure}_mcse"] = further.of(
                row | {"parameter": name}, measure, level
            )
        if (layout := _layout(chosen, rows, against).with_values(measure)).lines:
            layouts[name] = layout
    p = probability_of(measure)
    words = f"{100 * p:g}% quantile" if p else _OTHERS.get(measure, measure)
    target = {"median_bias": 0.0, POWER: level, "rejection": level}.get(measure)
    if len(layouts) > 1 and (plot := sweeps.by_parameter(layouts, measure, words, target)):
        return plot
    each = (sweeps.curve(own, measure, f"{words} of {x}", target) for x, own in layouts.items())
    return next(each, None)


def _curves(chosen: Selection, name: str, whole: Arrangement) -> Iterator[Plot]:
    for each, words in _MEASURES.items():
        if (layout := whole.with_values(each)).lines:
            yield sweeps.curve(layout, each, f"{words} of {name}", _targets(chosen).get(each))


def _parameter(
    chosen: Selection, name: str, against: str | None, groups: list[Any]
) -> Iterator[Block]:
    snapshot, table, targets = chosen.snapshot, _of(chosen, name), _targets(chosen)
    whole = _layout(chosen, _rows(table, chosen.keys), against)
    layouts = {each: own for each in _MEASURES if (own := whole.with_values(each)).lines}
    if whole.x != LABEL:
        yield from _curves(chosen, name, whole)
    elif layouts:
        yield sweeps.side_by_side(whole, name, {each: _MEASURES[each] for each in layouts}, targets)
    for each in ("bias" if "bias" in layouts else "mean", "rmse", "coverage", "rejection"):
        if each in layouts:
            level = None if each == "rejection" else targets.get(each)
            maps = sweeps.heat_map(layouts[each], each, f"{_MEASURES[each]} of {name}", level)
            yield from (plot._replace(kind=f"{each}_map") for plot in maps)
    if any(any(partial_counts(table, each)) for each in RATES):
        yield f"{PARTIAL_RATES} The counts are in the table."
    yield distribution_plot(chosen, groups, name) if layouts else "No replicate has an estimate."
    if len(chosen.summary) > _OPEN_ROWS:
        most = _FOLDED_ROWS // min(len(chosen.parameters), _MOST_PARAMETERS)
        yield Folded("The numbers", stored_sheet(snapshot, table, most))


def _failures(chosen: Selection, against: str | None) -> Iterator[Block]:
    problems, catalog = chosen.snapshot.problems, chosen.snapshot.catalog
    if not problems:
        yield "No replicate failed or drew a warning."
        return
    shown = problems[:_MOST_REASONS]
    columns = [Column(name, [each[name] for each in shown]) for name in ("estimator", "kind")]
    counts = Column("replicates", [f"{each['replicates']:,}" for each in shown], True)
    firsts = Column("first", [first_of(each, catalog) for each in shown])
    columns += [counts, Column("reason", list(map(explained, shown))), firsts]
    rest = f"{len(problems) - len(shown):,} rarer reasons are in run.json."
    yield Sheet(columns, "Over the whole study:", [rest] * (len(shown) < len(problems)))
    cells = {tuple(map(row.get, chosen.keys)): row for row in _rows(chosen.summary, chosen.keys)}
    for row in cells.values():
        share = row[_SHARE] = row["failed"] / count if (count := row["completed"]) else None
        row[f"{_SHARE}_mcse"] = share and math.sqrt(share * (1 - share) / count)
    if any(row["failed"] for row in cells.values()):
        layout = _layout(chosen, list(cells.values()), against).with_values(_SHARE)
        yield sweeps.curve(layout, _SHARE, "share of replicates that failed")
        yield from sweeps.heat_map(layout, _SHARE, "share of replicates that failed")


def _overview(chosen: Selection, against: str | None) -> Iterator[Block]:
    snapshot, labels = chosen.snapshot, chosen.catalog.select([LABEL, "method"]).to_pylist()
    methods = dict.fromkeys(f"{each[LABEL]} ({each['method']})" for each in labels)
    swept = ", ".join(key for key in chosen.keys if key != LABEL)
    over = f", over {swept}" if swept else ""
    yield f"{counted(len(labels), 'cell')} of {', '.join(methods)}{over}."
    yield from solution_sheets(snapshot)
    if len(chosen.summary) <= _OPEN_ROWS:
        yield stored_sheet(snapshot, chosen.summary)
    yield from itertools.islice(_by_parameter(chosen, against), 1)
    if (count := len(chosen.parameters)) > _MOST_PARAMETERS:
        yield left_out(_MOST_PARAMETERS, count, "parameters").strip()


def _check(chosen: Selection, against: str | None) -> None:
    if against is not None and against not in (swept := [k for k in chosen.keys if k != LABEL]):
        hint = suggest(str(against), swept) if swept else "Nothing is."
        raise InputError(f"against: {brief(against)} is not swept. {hint}")


def sections(chosen: Selection, against: str | None) -> list[Section]:
    _check(chosen, against)
    groups = chosen.by_dataset()
    names = chosen.parameters[:_MOST_PARAMETERS]
    of_parameters = (Section(name, _parameter(chosen, name, against, groups)) for name in names)
    failures = Section("Failures", _failures(chosen, against))
    return [Section("Summary", _overview(chosen, against)), *of_parameters, failures]
