"""Name the way in which a job would change or drop stored work."""

import json
from typing import Any

from volsim.results.ledger import Ledger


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


def conflict(stored: Any, ledger: Ledger, wanted: Any, replicates: int | None) -> str | None:
    """What the folder holds that the job (its catalog is `wanted`) cannot keep, if anything."""
    known = ledger.cells
    revisions = dict(zip(wanted["cell"].to_pylist(), wanted["revision"].to_pylist(), strict=True))
    cells = stored["cell"].to_pylist()
    for row, (cell, revision) in enumerate(zip(cells, stored["revision"].to_pylist(), strict=True)):
        if cell in known and revisions.get(cell) != revision:
            (entry,) = stored.slice(row, 1).to_pylist()
            if cell not in revisions:
                return _difference(entry, wanted, known)
            return f"results of {entry['method']} from a release that gave other numbers"
    if known - set(cells):
        return "rows of cells that its cells.parquet does not describe"
    if replicates and ledger.highest_stop > replicates:
        return f"{ledger.highest_stop:,} replicates, and this job has replicates = {replicates:,}"
    return None
