"""A summary laid out as journals print it, with some settings down and others across.

Nothing is averaged. Whatever else tells two numbers apart is added to the rows or the columns.
"""

import functools
import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import pyarrow as pa

from volsim.errors import InputError, argument, brief, suggest
from volsim.inference.criteria import CRITERIA
from volsim.inference.measures import measure_like
from volsim.results.further import POWER, Further, check_null, is_further
from volsim.results.selection import Selection, Where

MEASURE, LEVEL = "measure", "significance"

_AT_LEVELS = ("rejection", POWER)
_MOST_ROWS, _MOST_COLUMNS, _MOST_LEVELS = 100_000, 1000, 20

Key = tuple[Any, ...]


class Figure(NamedTuple):
    labels: Mapping[str, Any]
    value: float
    error: float | None  # a Monte Carlo error, or in a fit a standard error


class Wide(NamedTuple):
    down: list[str]
    across: list[str]
    rows: list[Key]
    columns: list[Key]
    entries: Mapping[tuple[Key, Key], Figure]
    shared: Mapping[str, Any]  # the labels that are the same for every entry
    error: str  # what an entry's error is called: "mcse" or "se"
    remarks: list[str]


def _listed(given: Any) -> list[Any]:
    is_several = hasattr(given, "__iter__") and not isinstance(given, str)
    return list(dict.fromkeys(given)) if is_several else [given] * (given is not None)


def _measures(chosen: Selection, given: Any, has_levels: bool, has_null: bool) -> list[str]:
    summary, is_study = chosen.summary, chosen.snapshot.kind == "study"
    known = [x.name for x in summary.schema if x.type in (pa.float64(), pa.int64())]
    known = [x for x in known if x not in (*chosen.keys, "step", "probability")]
    known += [POWER] * is_study
    if not (measures := _listed(given)):
        if not is_study:
            return ["estimate" if chosen.snapshot.kind == "fit" else "p_value"]
        if has_null or has_levels:
            return [_AT_LEVELS[has_null]]
        return ["bias", "rmse"] if summary["truth"].null_count < len(summary) else ["mean"]
    for name in (
        name for name in measures if name not in known and not (is_study and is_further(name))
    ):
        hint = (measure_like if is_study else suggest)(str(name), known)
        raise InputError(f"there is no measure {brief(name)}. {hint}")
    return measures


def levels_of(chosen: Selection, given: Any, measures: Sequence[str]) -> list[float]:
    if not set(measures) & set(_AT_LEVELS):
        if given is not None:
            raise InputError(f"significance has no effect without {' or '.join(_AT_LEVELS)}")
        return []
    levels = _listed(given) or [chosen.snapshot.job["significance"]]
    for level in levels:
        if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
            raise InputError(f"significance must be between 0 and 1, not {brief(level)}")
    if len(levels) > _MOST_LEVELS:
        raise InputError(f"significance has {len(levels):,} levels. The limit is {_MOST_LEVELS}")
    return list(map(float, levels))


def _entries(
    chosen: Selection, measures: Sequence[str], levels: Sequence[float], null: Where | None
) -> Iterator[Figure]:
    summary, further = chosen.summary, functools.cache(lambda: Further(chosen, null))
    names = [*chosen.keys, "parameter", *["step", "probability"] * chosen.snapshot.rolls]
    errors = {x: "se" if x == "estimate" else f"{x}_mcse" for x in measures}
    wanted = {*names, *errors, *errors.values(), "rejection_count"}
    for row in summary.select([x for x in summary.column_names if x in wanted]).to_pylist():
        labels = {name: row[name] for name in names}
        for measure in measures:
            if measure not in _AT_LEVELS:
                own = labels | {MEASURE: measure} | ({LEVEL: None} if levels else {})
                if measure in row:
                    yield Figure(own, row[measure], row.get(errors[measure]))
                else:
                    yield Figure(own, *further().of(row, measure, 0.0))
            elif row["rejection_count"]:
                for level in levels:
                    own = labels | {MEASURE: measure, LEVEL: level}
                    yield Figure(own, *further().of(row, measure, level))


def _count(entries: Sequence[Figure], names: Sequence[str]) -> int:
    return len({tuple(each.labels[name] for name in names) for each in entries})


def _values(entries: Sequence[Figure], name: str) -> list[Any]:
    return [x for x in dict.fromkeys(each.labels[name] for each in entries) if x is not None]


def _varies(entries: Sequence[Figure], name: str) -> bool:
    """Whether a label has several values. Its absence counts only if nothing else shows that."""
    others = [each for each in entries[0].labels if each != name]
    return len(_values(entries, name)) > 1 or _count(entries, others) < len(entries)


def _sides(
    chosen: Selection, entries: Sequence[Figure], rows: Any, columns: Any
) -> tuple[list[str], list[str]]:
    """What goes down and what goes across: what was asked for, and all else that varies."""
    names, down, across = list(entries[0].labels), _listed(rows), _listed(columns)
    for name in (name for name in down + across if name not in names):
        problem = f"{brief(name)} does not tell the numbers apart. {suggest(str(name), names)}"
        raise InputError(problem)
    for name in set(down) & set(across):
        raise InputError(f"{name} cannot be in both the rows and the columns")
    if columns is None and "estimator" not in down and _count(entries, ["estimator"]) > 1:
        across.append("estimator")
    of_estimators = chosen.of_estimators()
    for name in sorted(names, key=lambda name: name != "estimator"):
        if name not in down + across and _varies(entries, name):
            follows = "estimator" in across and name in of_estimators
            is_implied = across and _count(entries, [*across, name]) == _count(entries, across)
            (across if follows or is_implied or name in (MEASURE, LEVEL) else down).append(name)
    spare = (name for name in (MEASURE, "parameter", "estimator") if name not in down + across)
    across = across or [next(spare, "")]
    down = down or [next((x for x in ("parameter", "estimator", MEASURE) if x not in across), "")]
    return down, across


def _ordered(entries: Sequence[Figure], names: Sequence[str]) -> list[Key]:
    """The distinct values of those labels, nested, each in the order in which it first came."""
    keys = list(dict.fromkeys(tuple(map(x.labels.get, names)) for x in entries))
    ranks = [{x: i for i, x in enumerate(dict.fromkeys(own))} for own in zip(*keys, strict=True)]
    for name, rank in zip(names, ranks, strict=True):
        rank |= {x: len(rank) + i for i, x in enumerate(CRITERIA) if name == "parameter"}
    return sorted(keys, key=lambda key: [rank[x] for rank, x in zip(ranks, key, strict=True)])


def _remarks(chosen: Selection, measures: Sequence[str], null: Where | None) -> list[str]:
    remarks = []
    if POWER in measures:
        values = {key: x[0] if isinstance(x, list) else x for key, x in (null or {}).items()}
        at = ", ".join(f"{key} = {x}" for key, x in values.items())
        remarks.append(f"Size-adjusted power takes its critical values from the cells with {at}.")
    if chosen.snapshot.kind != "fit" and any(chosen.summary["failed"].to_pylist()):
        remarks.append("Replicates that failed are left out. The measure failed counts them.")
    return remarks + ["The run is incomplete."] * (not chosen.snapshot.complete)


def wide(
    chosen: Selection,
    measure: Any = None,
    rows: Any = None,
    columns: Any = None,
    significance: Any = None,
    null: Where | None = None,
) -> Wide:
    for name in {MEASURE, LEVEL} & set(chosen.keys):
        raise InputError(f"a setting called {name} cannot be told from the table's own. Rename it")
    measures = _measures(chosen, measure, significance is not None, bool(null))
    check_null(null, POWER in measures)
    every = _entries(chosen, measures, levels_of(chosen, significance, measures), null)
    if not (entries := [x for x in every if x.value is not None and not math.isnan(x.value)]):
        raise InputError(f"no cell has a value of {' or '.join(measures)}")
    down, across = _sides(chosen, entries, rows, columns)
    row_keys, column_keys = _ordered(entries, down), _ordered(entries, across)
    if len(row_keys) > _MOST_ROWS or len(column_keys) > _MOST_COLUMNS:
        raise InputError(
            f"the table has {len(row_keys):,} rows and {len(column_keys):,} columns, and the "
            f"limits are {_MOST_ROWS:,} and {_MOST_COLUMNS:,}. Choose with {argument('where')}"
        )
    places = ((tuple(map(x.labels.get, down)), tuple(map(x.labels.get, across))) for x in entries)
    placed = dict(zip(places, entries, strict=True))
    others = (name for name in entries[0].labels if name not in down + across)
    shared = {name: x for name in others for x in _values(entries, name)}
    error = "se" if chosen.snapshot.kind == "fit" else "mcse"
    remarks = _remarks(chosen, measures, null)
    return Wide(down, across, row_keys, column_keys, placed, shared, error, remarks)


def wide_frame(table: Wide, with_errors: bool) -> Any:
    """A DataFrame of the values. With errors, a last level of its columns tells the two apart."""
    import pandas as pd

    def index(keys: list[Key], names: list[str]) -> Any:
        keys = [tuple("" if x is None else x for x in key) for key in keys]
        if names[1:]:
            return pd.MultiIndex.from_tuples(keys, names=names)
        return pd.Index([key for (key,) in keys], name=names[0])

    parts, gap = ["value", table.error][: 1 + with_errors], Figure({}, math.nan, None)
    values = [
        [x for at in table.columns for x in table.entries.get((row, at), gap)[1 : 1 + len(parts)]]
        for row in table.rows
    ]
    columns, names = table.columns, table.across
    if with_errors:
        columns, names = [(*key, part) for key in columns for part in parts], [*names, ""]
    return pd.DataFrame(values, index(table.rows, table.down), index(columns, names), dtype=float)
