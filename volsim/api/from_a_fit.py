"""What goes on from a fit: its update, its best models, its refit and its bootstrap."""

import json
import os
import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from volsim.cells.cell import Candidate
from volsim.data.notation.dates import date_text
from volsim.data.table import Data
from volsim.errors import InputError, argument
from volsim.fitting import book
from volsim.fitting.cell import FitCell
from volsim.fitting.extending import OF_A_FILE
from volsim.fitting.plan import Plan, plan_fits
from volsim.fitting.updating import going_on, plan_updates, reader_of, unchanged
from volsim.results.jobs import load_job
from volsim.results.unsaved import Unsaved
from volsim.spec.base import Job
from volsim.spec.fit import BEST, FitJob
from volsim.spec.settings_grid import Grid, SettingsGrid
from volsim.spec.source import PassedFit
from volsim.store.backends.folder import MemoryFolder
from volsim.store.fits import estimator_of
from volsim.store.snapshot import ResultSet, Snapshot

if TYPE_CHECKING:
    from volsim.engine.options import Options

_ENDING = r"-(to|refit)-\d[-.\d]*$"


def _document(snapshot: ResultSet, *dropped: str) -> dict[str, Any]:
    """That of the fit's job, for other data than it read."""
    own = {key: x for key, x in snapshot.job["data"].items() if key not in ("path", *dropped)}
    sweep = {key: x for key, x in own.pop("sweep", {}).items() if key != "path"}
    return snapshot.job | {"data": own | ({"sweep": sweep} if sweep else {})}


def update_job(snapshot: ResultSet, data: Any) -> FitJob:
    return FitJob.of(plan_updates(snapshot.fits, data), _document(snapshot))


def copy_job(snapshot: ResultSet) -> FitJob:
    """A job that stores the same fits, without estimating them again."""
    entries, _ = going_on(snapshot.fits, unchanged, "stored apart")
    return FitJob.of(Plan(entries, notes=snapshot.account), _document(snapshot))


def _data_grid(document: dict[str, Any]) -> SettingsGrid[Data]:
    return SettingsGrid.of(Data, Grid.parse(document["data"], "data"), "data")


def best(snapshot: ResultSet, criterion: str) -> ResultSet:
    """The book of each series' best fit. It remembers the candidates, for later series."""
    rows = book.winners(fits := snapshot.fits, criterion)
    each = book.candidates_of(fits, list(_data_grid(snapshot.job).columns))
    candidates = [{"estimator": x.label, "swept": x.swept, "identity": own} for x, own in each]
    record = {"candidates": candidates} | snapshot.job.get(BEST, {}) | {"criterion": criterion}
    return snapshot.only(rows).described_as(
        snapshot.job | {BEST: record}, book.account_of(fits, rows)
    )


def _candidate(record: dict[str, Any]) -> Candidate:
    method = estimator_of(json.dumps(record["identity"]))
    assert method, "only methods with criteria are candidates, and those are stored whole"
    return Candidate(method.afresh(), record["estimator"], record["swept"], record["estimator"])


def refit(snapshot: ResultSet, data: Any) -> Unsaved | FitJob:
    """A book is fitted at once, since its choices depend on the results. Other fits give a job."""
    is_file, fits = isinstance(data, str | os.PathLike), snapshot.fits
    document = _document(snapshot, "end_date", *(() if is_file else OF_A_FILE))
    grid, record = _data_grid(document), document.get(BEST)
    if record:
        methods = list(map(_candidate, record["candidates"]))
    else:
        methods = [
            each for each, _ in book.candidates_of(fits, list(_data_grid(snapshot.job).columns))
        ]
    variants = list(zip(grid.variants, grid.shown(), strict=True))
    plan = plan_fits(document["seed"], methods, variants, reader_of(data))
    if not record:
        return FitJob.of(book.refitted(plan, fits), document)
    found = book.refitted_book(plan, fits, record["criterion"])
    return Unsaved(FitJob.of(found.plan, document), found)


def folder_after(folder: str, job: Job, word: str = "to") -> str:
    """A name for an update of that folder: its own, ending in the last date or the new length."""
    each = [entry.cell.series for entry in job if isinstance(entry.cell, FitCell)]
    if dates := [own[-1] for series in each if (own := series.dates) is not None]:
        ending = re.sub("[ T:]", "", date_text(max(dates)))
    else:
        ending = str(max(len(series.y) for series in each))
    return folder_with(folder, f"{word}-{ending}")


def folder_with(folder: str, ending: str) -> str:
    whole = folder.rstrip("/") if "://" in folder or Path(folder).name else os.path.abspath(folder)
    return f"{re.sub(_ENDING, '', whole)}-{ending}"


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
    shocks = getattr(method, "shocks", "model") if shocks is None else shocks
    settings = {
        k: x for k, x in method.afresh().identity().items() if k not in {*method.fit_only, "chains"}
    }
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
