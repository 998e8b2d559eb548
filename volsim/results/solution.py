"""What a study with a [solve] table has found, from its summary."""

import math
from typing import Any, NamedTuple

import pyarrow as pa

from volsim.cells.catalog import keys_of, spelt
from volsim.core.settings import build
from volsim.errors import InputError
from volsim.inference.measures import RATES
from volsim.results.further import Further, is_further
from volsim.results.selection import Selection
from volsim.store.snapshot import ResultSet
from volsim.study.solving import Point, Solution, Solve


class _Solved(NamedTuple):
    labels: dict[str, Any]
    points: list[Point]
    solution: Solution


def _solved(snapshot: ResultSet, solve: Solve) -> list[_Solved]:
    summary, name, measure = snapshot.summary, solve.unknown, solve.measure
    keys = keys_of(summary)
    column = next(x for x in (f"estimator_{name}", f"simulate_{name}", name) if x in keys)
    rows = (x for x in summary.to_pylist() if x["parameter"] == solve.parameter)
    further = Further(Selection(snapshot), None) if is_further(measure) else None
    groups: dict[tuple[Any, ...], list[Point]] = {}
    for row in (x for x in rows if x[column] is not None and x["completed"] == x["replicates"]):
        count = row[f"{measure}_count"] if measure in RATES else row["completed"] - row["failed"]
        found = further.of(row, measure, 0.0) if further else (row[measure], row[f"{measure}_mcse"])
        value, error = (math.nan if x is None else x for x in found)
        key = tuple((key, row[key]) for key in keys if key != column)
        groups.setdefault(key, []).append(Point(row[column], value, error, count))
    is_of_the_process = snapshot.catalog.schema.field(f"sweep.{name}").metadata
    share_shocks = snapshot.job["common_shocks"] or not is_of_the_process
    return [
        _Solved(dict(key), own, solve.solution(own, share_shocks)) for key, own in groups.items()
    ]


def _table_of(snapshot: ResultSet) -> Solve:
    if "solve" not in snapshot.job:
        raise InputError("only a study with a [solve] table has a solution")
    return build(Solve, snapshot.job["solve"], "solve")


def solution(snapshot: ResultSet) -> Any:
    """A row for each remaining cell. The setting is null if the target is not within the range."""
    solve = _table_of(snapshot)
    rows, schema = _solved(snapshot, solve), snapshot.summary.schema
    labels = [x for x in keys_of(snapshot.summary) if not rows or x in rows[0].labels]
    columns = {x: pa.array([row.labels[x] for row in rows], schema.field(x).type) for x in labels}
    for i, name in enumerate((solve.unknown, "lower", "upper")):
        values = [row.solution[i] for row in rows]
        name = f"solved_{name}" if i == 0 and name in ("lower", "upper", "estimator") else name
        columns[name] = pa.array(values, pa.float64(), from_pandas=True)
    return pa.table(columns)


def about_the_solution(snapshot: ResultSet) -> list[str]:
    """Warnings about the cells whose target is not, or not clearly, between the two ends."""
    solve, lines = _table_of(snapshot), []
    what, (low, high) = f"the {solve.measure} of {solve.parameter}", solve.between
    between = f"between {solve.unknown} = {low:g} and {high:g}"
    for labels, points, found in _solved(snapshot, solve) if snapshot.complete else ():
        at = spelt({key: x for key, x in labels.items() if key != "estimator"})
        who = f"{labels['estimator']}{f' at {at}' if at else ''}"
        if not (known := sorted(each for each in points if math.isfinite(each.value))):
            lines.append(f"{who}: {what} has no value {between}")
        elif math.isnan(found.setting):
            ends = (f"{each.value:.4g} at {each.at:g}" for each in (known[0], known[-1]))
            lines.append(
                f"{who}: the target {solve.value:g} is not {between}, where {what} is "
                f"{' and '.join(ends)}. Widen solve.between"
            )
        elif math.isnan(found.lower + found.upper):
            lines.append(
                f"{who}: the target {solve.value:g} may not be {between}, so the interval lacks an "
                "end. Widen solve.between, or raise replicates"
            )
    return lines
