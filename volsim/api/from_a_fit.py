"""The jobs that go on from a fit: its update, and its bootstrap."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from volsim.data.notation.dates import date_text
from volsim.errors import InputError, argument
from volsim.fitting.updating import UpdatedCell, plan_updates
from volsim.results.jobs import load_job
from volsim.spec.base import Job
from volsim.spec.fit import FitJob
from volsim.spec.source import PassedFit
from volsim.store.backends.folder import MemoryFolder
from volsim.store.snapshot import ResultSet, Snapshot

if TYPE_CHECKING:
    from volsim.engine.options import Options

_ENDING = r"-to-\d[-.\d]*$"


def update_job(snapshot: ResultSet, data: Any) -> FitJob:
    without_path = {key: x for key, x in snapshot.job["data"].items() if key != "path"}
    return FitJob.of(plan_updates(snapshot.fits, data), snapshot.job | {"data": without_path})


def folder_after(folder: str, job: Job) -> str:
    """A name for an update of that folder: its own, ending in the last date or the new length."""
    each = [entry.cell.series for entry in job if isinstance(entry.cell, UpdatedCell)]
    if dates := [own[-1] for series in each if (own := series.dates) is not None]:
        ending = re.sub("[ T:]", "", date_text(max(dates)))
    else:
        ending = str(max(len(series.y) for series in each))
    whole = folder.rstrip("/") if "://" in folder or Path(folder).name else os.path.abspath(folder)
    return f"{re.sub(_ENDING, '', whole)}-to-{ending}"


def beside(snapshot: ResultSet, options: "Options") -> "Options":
    """Refuse to write into the fit's own folder. With no `out`, the results stay in memory."""
    if options.out is None:
        return replace(options, out=MemoryFolder())
    here, there = (str(each).rstrip("/") for each in (snapshot.folder, options.folder("")))
    is_in_memory = isinstance(snapshot.folder, MemoryFolder)
    if not is_in_memory and os.path.realpath(here) == os.path.realpath(there):
        raise InputError(
            f"{there} is the fit's own folder, which stays as it is. Give another {argument('out')}"
        )
    return options


def bootstrap_job(
    snapshot: ResultSet, fit: dict[str, Any] | None, shocks: Any, **header: Any
) -> Job:
    """A study of the fit's own estimator. `fit` says where the fit is stored, for later replays."""
    method, label = snapshot.fits.only_model().cell.estimator, snapshot.fits.labels[0]["estimator"]
    settings = {k: x for k, x in method.identity().items() if k not in {*method.fit_only, "chains"}}
    source = fit or {"fit": PassedFit.of(snapshot)}
    job_name = f"{snapshot.job['name'][:80]}-bootstrap"
    process = source | {"start": "sample", "shocks": shocks}
    estimators = {label: {"method": method.name, **settings}}
    return load_job(header | {"name": job_name, "simulate": process, "estimators": estimators})


def run_beside(
    snapshot: ResultSet, job: Job, out: Any, workers: int | None, overwrite: bool, refresh: bool
) -> Snapshot:
    from volsim.engine.driver import run_job
    from volsim.engine.options import Options

    return run_job(job, beside(snapshot, Options(out, workers, overwrite, False, refresh=refresh)))
