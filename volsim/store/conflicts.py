"""Name the way in which a job would change stored work. Leaving some out is no change."""

import json
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from volsim.cells.catalog import swept_columns
from volsim.plugins.function import without_code


def _settings(identity: str, label: str) -> dict[str, Any]:
    """An identity under the keys that a job file would use."""
    fields = json.loads(identity)
    fields[f"estimators.{label}"] = fields.pop("estimator")
    tables = {at: fields.pop(at) for at, table in list(fields.items()) if isinstance(table, dict)}
    return fields | {
        f"{at}.{key}": value for at, table in tables.items() for key, value in table.items()
    }


def _spell(settings: dict[str, Any], key: str) -> str:
    return json.dumps(settings[key]) if key in settings else "the default"


def _difference(stored: dict[str, Any], wanted: Any, known: set[int]) -> str:
    """Compare a stored cell with the job's most similar one, preferring one that is not stored."""
    label = stored["estimator"]
    candidates = [
        (cell, identity)
        for cell, name, identity in zip(
            *(wanted[column].to_pylist() for column in ("cell", "estimator", "identity")),
            strict=True,
        )
        if name == label
    ]
    series = stored.get("sweep.series")
    if series and series not in wanted["sweep.series"].to_pylist():
        return f'results for the series "{series}", which this job does not have'
    if not candidates:
        return f"results of estimators.{label}, which this job does not have"
    old = _settings(stored["identity"], label)

    def compare(cell: int, identity: str) -> tuple[int, bool, list[str], dict[str, Any]]:
        new = _settings(identity, label)
        keys = sorted(key for key in old.keys() | new.keys() if old.get(key) != new.get(key))
        return len(keys), cell in known, keys, new

    _, only_dropped, keys, new = min((compare(*each) for each in candidates), key=lambda c: c[:2])
    was = ", ".join(f"{key} = {_spell(old, key)}" for key in keys)
    if only_dropped:
        return f"results with {was}, which this job leaves out"
    return f"results with {was}, and this job has {', '.join(_spell(new, key) for key in keys)}"


def _grid_of(cell: Mapping[str, Any], swept: Collection[str]) -> tuple[str, str]:
    """What a cell shares with the others of its grid: all of its source and of its estimator, but
    for the swept settings and the code of users' functions."""
    fields = json.loads(cell["identity"])
    for at, table in fields.items():
        if isinstance(table, dict):
            fields[at] = {key: x for key, x in without_code(table).items() if key not in swept}
    method = fields.pop("estimator")
    return json.dumps(fields), json.dumps(method)


def _changed(
    stored: Any, wanted: Any, swept_data: bool, free: Collection[str]
) -> Iterator[dict[str, Any]]:
    """The stored cells that are not merely other points of the job's grid, labels or series."""
    names = (name for each in (stored, wanted) for name in swept_columns(each, []))
    swept = {key for name in names for key in (name, name.removeprefix("estimator_"))}
    swept = {key.partition(".")[0] for key in swept} - {"series"} | {*free}
    sources, methods, series = set(), dict[str, set[str]](), set()
    for cell in wanted.to_pylist():
        source, method = _grid_of(cell, swept)
        sources.add(source)
        methods.setdefault(cell["estimator"], set()).add(method)
        series.add(cell.get("sweep.series"))
    cells = stored.to_pylist()
    shares_data = not sources.isdisjoint(_grid_of(cell, swept)[0] for cell in cells)
    for cell in cells:
        source, method = _grid_of(cell, swept)
        is_other_data = shares_data and (swept_data or cell.get("sweep.series") not in series)
        own = methods.get(cell["estimator"], {method})
        if not (source in sources or is_other_data) or method not in own:
            yield cell


def conflict(
    stored: Any, known: set[int], wanted: Any, swept_data: bool, free: Collection[str]
) -> str | None:
    """Describe a stored cell whose fixed settings or data the job changes, if there is one.

    `stored` and `wanted` are catalogs, and `known` is the cells that have rows. `swept_data` is
    whether the stored job sweeps a setting of [data]. The settings `free` may change.
    """
    if dropped := known - set(wanted["cell"].to_pylist()):
        for cell in _changed(stored, wanted, swept_data, free):
            if cell["cell"] in dropped:
                return _difference(cell, wanted, known)
    return None
