"""The stored results that a folder's job does not use, and deleting them."""

import contextlib
import json
from collections import Counter
from typing import Any, NamedTuple

from volsim.cells import catalog
from volsim.store import earlier, inventory, manifest, parts
from volsim.store.backends.folder import Folder
from volsim.store.bundles import Bundles
from volsim.store.checksums import Damaged, sealed
from volsim.store.ledger import Ledger
from volsim.store.package import unused_files
from volsim.store.repair import Repair
from volsim.store.reuse import Holdings, outdated
from volsim.store.snapshot import Snapshot
from volsim.store.writer import listing


class Unused(NamedTuple):
    estimator: str
    method: str
    why: str
    cells: int
    replicates: int


def _unused(held: Holdings, ledger: Ledger, most: int | None) -> list[Unused]:
    wanted, rows = catalog.ids(held.shown), {x["cell"]: x for x in held.described.to_pylist()}
    identities, edited = {*held.shown["identity"].to_pylist()}, outdated(held.described, held.shown)
    cells, replicates = Counter[tuple[str, str, str]](), Counter[tuple[str, str, str]]()
    used, own_seed = Ledger(ledger.parts, most), (held.manifest or {})["job"]["seed"]
    for cell in sorted(ledger.cells):
        row: dict[str, Any] = rows.get(cell, {"estimator": "?", "method": "?", "identity": ""})
        count, why = sum(len(x.replicates) for x in ledger.places(cell)), "not in the job"
        if cell in wanted:
            count -= sum(len(x.replicates) for x in used.places(cell))
            why = "beyond the job's replicates"
        elif cell in edited:
            why = "from other code"
        elif row["identity"] in identities:
            why = "from another revision"
        elif (seed := json.loads(row["identity"] or "{}").get("seed", own_seed)) != own_seed:
            why = f"from seed {seed}"
        if count:
            cells[key := (row["estimator"], row["method"], why)] += 1
            replicates[key] += count
    return [Unused(*key, cells[key], replicates[key]) for key in sorted(cells)]


def _delete(snapshot: Snapshot, held: Holdings, files: list[str]) -> None:
    folder, described, cells = snapshot.folder, dict(snapshot.manifest), catalog.ids(held.shown)
    repair = Repair(folder, held.names, snapshot.kind == "fit")
    for name in repair.damaged:
        raise Damaged(folder, name)
    repair.keep_only(cells, manifest.most_replicates(described["job"]))
    content, checksum = sealed([held.shown])
    if earlier.is_earlier(described):  # its new files are in today's format
        folder.write(manifest.CATALOG, content)
        described |= {"format_version": manifest.FORMAT_VERSION, earlier.FLAG: True}
        described["checksums"] = {manifest.CATALOG: checksum} if described["complete"] else {}
        manifest.write(folder, described | {"complete": False})
    left, _ = repair.carry_out()
    folder.delete(*files, manifest.UNUSED)
    packaged = described.get("package", {}).items()
    described["package"] = {x: own for x, own in packaged if x not in files}
    if snapshot.complete:
        stored = Bundles(folder, inventory.found_in(folder, described, cells, True))
        described |= listing(left.parts, stored.holding(cells), cells)
    else:
        described = {key: x for key, x in described.items() if key not in ("stored", "checksums")}
    manifest.write(folder, described | {"complete": snapshot.complete})


def prune(folder: Folder, deletes: bool) -> tuple[list[Unused], list[str]]:
    """Returns the unused results, and the unused copies of code and data."""
    snapshot = Snapshot(folder)  # before the lock, which would make a folder where there is none
    with folder.locked() if deletes else contextlib.nullcontext():
        snapshot, held = Snapshot(folder) if deletes else snapshot, Holdings(folder)
        ledger = Ledger.read(folder, inventory.within(parts.SUBFOLDER, held.names))
        unused = _unused(held, ledger, manifest.most_replicates(snapshot.manifest["job"]))
        files = unused_files(folder, snapshot.manifest)
        if deletes and (unused or files):
            _delete(snapshot, held, files)
    return unused, files
