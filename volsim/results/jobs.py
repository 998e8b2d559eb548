"""Load a job whose process may be a fit: stored, from Python, or described in the job itself."""

import contextlib
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from volsim.cells import catalog
from volsim.errors import InputError, brief
from volsim.fitting.cell import FitCell
from volsim.fitting.columns import MODELS
from volsim.fitting.source import FittedSource
from volsim.results.notes import notes
from volsim.results.selection import Selection
from volsim.spec import job
from volsim.spec.base import Job
from volsim.spec.checking import Locate, Reader
from volsim.spec.source import JobLike, PassedFit, Source
from volsim.store import bundles, manifest
from volsim.store.backends.local import LocalFolder
from volsim.store.backends.location import open_folder
from volsim.store.backends.memory import MemoryFolder
from volsim.store.fit_parts import FitPart, Fitted
from volsim.store.fits import as_source, demand_a_plain_fit, only_model
from volsim.store.snapshot import Snapshot

_READ_BY_A_STUDY = (MODELS, "residuals")


def _fitted_here(table: dict[str, Any], read: Reader) -> Snapshot:
    """Fit what a table describes: its `data`, a `method` and that method's settings."""
    settings = {key: x for key, x in table.items() if key not in ("data", "seed")}
    own = {"seed": table.get("seed", 1), "data": table.get("data", {})}
    source = Source(own | {"estimators": {str(table.get("method")): settings}}, "", "fit", Path())
    entries = list(described := job.check(source, read, terse=True))
    if entries[1:]:
        raise InputError(
            f"it describes {len(entries):,} fits, and must describe one. Name one series in "
            "simulate.fit.data.columns"
        )
    cell = entries[0].cell
    assert isinstance(cell, FitCell)
    folder, fitted = MemoryFolder(), Fitted(cell, cell.whole(), cell.fit(cell.whole()))
    for name, content in FitPart.of([fitted]).files().items():
        folder.write(name, content)
    folder.write(catalog.FILE, catalog.encoded(catalog.describe(described))[0])
    manifest.write(folder, manifest.begin(described.resolved()) | {"data": described.account()})
    return Snapshot(folder)


def _snapshot(written: Any, read: Reader) -> Snapshot:
    if isinstance(written, PassedFit):
        found: Snapshot = written.opened()
        return found
    if isinstance(written, dict):
        return _fitted_here(written, read)
    if not isinstance(written, str):
        raise InputError(f"it must be a results folder or a table, not {brief(written)}")
    return Snapshot(open_folder(written if "://" in written else read.folder(written)))


def open_fit(written: Any, select: Mapping[str, Any], read: Reader) -> FittedSource:
    try:
        demand_a_plain_fit(snapshot := _snapshot(written, read))
        snapshot = snapshot.only(Selection(snapshot, select).rows)
        if isinstance(written, str):
            read.files.setdefault(written, []).append(snapshot)
        name = written if isinstance(written, str) else str(written["method"])
        warnings = [x[9:].removesuffix(".") for x in notes(snapshot) if x.startswith("Warning: ")]
        account = {"read": snapshot.manifest["data"]["read"], "warnings": warnings}
        return as_source(snapshot, only_model(snapshot), name, account)
    except InputError as error:
        raise ValueError(f"cannot be used: {error}") from None


def extract_of(fits: Sequence[Snapshot]) -> dict[str, bytes]:
    """The files of a small folder, with what a study needs of these fits from one folder."""
    cells = pa.concat_tables({catalog.ids(x.catalog).pop(): x.catalog for x in fits}.values())
    stored, files = fits[0].fits, dict[str, Any]()
    for cell in cells["cell"].to_pylist():
        own = bundles.subset(stored.folder, stored.holding([cell])[0], [cell], _READ_BY_A_STUDY)
        files |= bundles.encode(*own, stem=f"part-volsim-{cell:016x}")
    each = [x.manifest["data"] for x in fits]
    about = {key: list(dict.fromkeys(x for own in each for x in own[key])) for key in each[0]}
    described = {key: fits[0].manifest[key] for key in ("job", "packages", "timings")} | {
        "format_version": manifest.FORMAT_VERSION,
        "complete": True,
        "data": about,
        "stored": sorted(files),
        "parts": 0,
    }
    files |= {catalog.FILE: catalog.encoded(cells)[0], manifest.FILE: manifest.encoded(described)}
    return {name: bytes(content) for name, content in files.items()}


def load_job(given: JobLike, assignments: Sequence[str] = (), locate: Locate | None = None) -> Job:
    """Read and check a job. If it is a results folder's own, first check that folder's copies."""
    if isinstance(given, str | os.PathLike) and (path := Path(given)).name == manifest.JOB:
        folder = LocalFolder(str(path.parent))
        with contextlib.suppress(InputError, OSError):  # the run reports a damaged manifest
            manifest.warn_of_changed_copies(folder, manifest.read(folder) or {})
    return job.load_job(given, assignments, locate, open_fit)
