"""Load a job whose process may be a fit: stored, from Python, or described in the job itself."""

import contextlib
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, cast

from volsim.errors import InputError, brief
from volsim.fitting.fits import Fits
from volsim.fitting.scenarios import FittedSource, source_of
from volsim.results.notes import notes
from volsim.results.selection import Selection
from volsim.results.unsaved import Unsaved
from volsim.spec import job
from volsim.spec.base import Job
from volsim.spec.choosing import Locate, OpenFit, Reader
from volsim.spec.fit import FitJob
from volsim.spec.source import JobLike, PassedFit, Source
from volsim.store import manifest
from volsim.store.backends.local import LocalFolder, open_folder
from volsim.store.snapshot import ResultSet, Snapshot


def _fitted_here(table: dict[str, Any], read: Reader) -> ResultSet:
    """Fit what a table describes: its `data`, a `method` and that method's settings."""
    settings = {key: x for key, x in table.items() if key not in ("data", "seed")}
    own = {"seed": table.get("seed", 1), "data": table.get("data", {})}
    source = Source(own | {"estimators": {str(table.get("method")): settings}}, "", "fit", Path())
    described = job.check(source, read, terse=True)
    assert isinstance(described, FitJob)
    if (count := len(described.plan.entries)) > 1:
        raise InputError(
            f"it describes {count:,} fits, and must describe one. Name one series in "
            "simulate.fit.data.columns"
        )
    return Unsaved(described)


def _snapshot(written: Any, read: Reader) -> ResultSet:
    if isinstance(written, PassedFit):
        return cast(ResultSet, written.results)
    if isinstance(written, dict):
        return _fitted_here(written, read)
    if not isinstance(written, str):
        raise InputError(f"it must be a results folder or a table, not {brief(written)}")
    return Snapshot(open_folder(written if "://" in written else read.folder(written)))


def _one_fit(written: Any, select: Mapping[str, Any], read: Reader) -> FittedSource:
    try:
        (snapshot := _snapshot(written, read)).demand_a_fit()
        snapshot = snapshot.only(Selection(snapshot, select).rows)
        if isinstance(written, str):
            read.files.setdefault(written, []).append(snapshot)
        name = written if isinstance(written, str) else str(written["method"])
        warnings = [x[9:].removesuffix(".") for x in notes(snapshot) if x.startswith("Warning: ")]
        account = {"read": snapshot.account["read"], "warnings": warnings}
        return source_of(snapshot.fits.only_model(), name, account)
    except InputError as error:
        raise ValueError(f"cannot be used: {error}") from None


def _every_fit(written: Any, read: Reader) -> Fits:
    return _snapshot(written, read).demand_a_fit()


OPEN_FIT = OpenFit(_one_fit, _every_fit)


def load_job(given: JobLike, assignments: Sequence[str] = (), locate: Locate | None = None) -> Job:
    """Read and check a job. If it is a results folder's own, first check that folder's copies."""
    if isinstance(given, str | os.PathLike) and (path := Path(given)).name == manifest.JOB:
        folder = LocalFolder(str(path.parent))
        with contextlib.suppress(InputError, OSError):  # the run reports a damaged manifest
            manifest.warn_of_changed_copies(folder, manifest.read(folder) or {})
    return job.load_job(given, assignments, locate, OPEN_FIT)
