"""Run one stored replicate again, in this process."""

import json
import logging
import os
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any

import numpy as np

from volsim.cells.catalog import spelt, sweeps_of
from volsim.cells.cell import Cell
from volsim.cells.rows import Rows
from volsim.core.batch import Batch
from volsim.core.estimates import OK
from volsim.data.files.text import as_path
from volsim.errors import InputError, argument, brief, printable
from volsim.fitting.backtest import RollingCell
from volsim.fitting.cell import FitCell
from volsim.inference import COLUMNS, alike, with_truths
from volsim.plugins.function import FROM_PYTHON
from volsim.plugins.isolation import in_this_process
from volsim.plugins.naming import names_a_file
from volsim.results.jobs import load_job
from volsim.results.selection import Selection, is_same
from volsim.spec.base import Job
from volsim.spec.choosing import PASSED_DATA
from volsim.spec.source import DATA_TABLES, find, lookup, plain
from volsim.store import earlier, manifest
from volsim.store.backends.local import LocalFolder
from volsim.store.snapshot import Snapshot
from volsim.study.cell import SimulatedCell, dataset_of, fault_of

if TYPE_CHECKING:
    import pandas as pd


def _functions_in(value: Any) -> Iterator[str]:
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _functions_in(item)
    elif names_a_file(value) or FROM_PYTHON in str(value):
        yield value


def _narrowed(sweep: Any, own: Collection[Any]) -> Any:
    """A sweep without the values and cases that name other functions than the cell's `own`."""
    if isinstance(sweep, dict):
        return {key: _narrowed(axis, own) for key, axis in sweep.items()}
    if isinstance(sweep, list):
        return [x for x in sweep if all(name in own for name in _functions_in(x))] or sweep
    return sweep


class _Locator:
    """Finds the job's files. Data come from the folder's copies, and code only if it is trusted."""

    def __init__(self, snapshot: Snapshot, trust: bool, scratch: Path) -> None:
        self._folder, self._trust, self._scratch = snapshot.folder, trust, scratch
        self._root = self._folder.path if isinstance(self._folder, LocalFolder) else scratch
        self._copies: Collection[str] = snapshot.manifest.get("package", ())
        self._files = earlier.places_of_files(snapshot.manifest)
        self._homes: dict[str, Path] = {}  # a file's neighbours are sought beside it
        self._announced = set[Path]()
        self.refused: Path | None = None

    def _copy(self, place: str | None) -> list[Path]:
        if place is None or ".." in PurePosixPath(place).parts or os.path.isabs(place):
            return []
        if self._root == self._scratch:  # fetch it from the bucket, with its neighbours
            home = place.rpartition("/")[0] if place.lower().endswith(".py") else place
            for name in (x for x in self._copies if f"{x}/".startswith(f"{home}/")):
                if ".." not in PurePosixPath(name).parts and self._folder.exists(name):
                    path = self._scratch / as_path(name)
                    path.parent.mkdir(parents=True, exist_ok=True)
                    with self._folder.open(name) as file, path.open("wb") as copy:
                        shutil.copyfileobj(file, copy)
        return [self._root / as_path(place)]

    def _is_inside(self, path: Path) -> bool:
        ways = (os.path.abspath, os.path.realpath)
        return any(Path(way(path)).is_relative_to(way(self._root)) for way in ways)

    def _found(self, name: str, is_code: bool) -> Path:
        known, usual = self._files.get(name, {}), find({}).locator()(name)
        original = as_path(known.get("original", name))
        outside = [home / original for home in (Path(), *self._root.parents)]
        if is_code and not self._trust:
            places = sorted([*outside, usual, *self._copy(known.get("copy"))], key=self._is_inside)
        else:
            places = [*self._copy(known.get("copy")), *outside, usual]
        return next(filter(os.path.exists, places), usual)

    def __call__(self, name: str) -> Path:
        if not name.lower().endswith(".py"):
            return self._found(name, is_code=False)
        home, own = os.path.split(name)
        if name not in self._files and home in self._homes:
            path = self._homes[home] / as_path(own)
        else:
            self._homes.setdefault(home, (path := self._found(name, is_code=True)).parent)
        if path.exists() and path not in self._announced:
            if self._is_inside(path) and not self._trust:
                self.refused = path
                raise InputError(f"{path} is not trusted")
            self._announced.add(path)
            logging.getLogger("volsim").warning("Running %s.", printable(os.path.abspath(path)))
        return path


def job_for(snapshot: Snapshot, label: str, swept: Mapping[str, Any], trust: bool) -> Job:
    """The stored job, with only that estimator and no function that these swept values lack."""
    document = plain({key: x for key, x in snapshot.job.items() if key != "precision"})
    document["estimators"] = {label: document["estimators"][label]}
    if solve := document.get("solve"):  # so that its first stage has this cell
        low, high = solve["between"]
        solve["between"] = [
            own if (own := swept.get(solve["setting"])) not in (None, high) else low,
            high,
        ]
    for table in (document.get("simulate", {}), document["estimators"][label]):
        if "sweep" in table:
            table["sweep"] = _narrowed(table["sweep"], list(swept.values()))
    files, data = snapshot.manifest.get("files", {}), DATA_TABLES["data" not in document]
    if PASSED_DATA in files:
        lookup(document, data)["path"] = PASSED_DATA
    own = document.get("data", ["path"])
    is_passed = any(FROM_PYTHON in x and x not in files for x in _functions_in(document))
    if is_passed or ("path" not in own and "sweep" not in own):
        raise InputError(
            "this job had a function or data from a Python program, and the results do not hold "
            "them. Repeat its call, which computes nothing twice, and use .replay() on the result"
        )
    manifest.warn_of_changed_copies(snapshot.folder, snapshot.manifest)
    with tempfile.TemporaryDirectory(prefix="volsim-") as scratch:
        locate = _Locator(snapshot, trust, Path(scratch))
        try:
            return load_job(document, locate=locate)
        except InputError:
            if not locate.refused:
                raise
    raise InputError(
        f"this replicate needs {printable(str(locate.refused))}, a Python file that lies inside "
        f"the results folder. Read it, and if you trust it add {argument('trust', True)}"
    )


@dataclass(frozen=True)
class Replay:
    data: Any  # as `volsim.simulate` gives it. None if the process failed, or the method reads none
    estimates: "pd.DataFrame"
    status: str
    warning: str | None
    error: BaseException | None  # that a user's function raised, with its traceback
    identical: bool | None  # whether it matches the stored row bit for bit; None if not stored


def _same_cell(job: Job, row: dict[str, Any], swept: dict[str, Any]) -> Cell:
    """The job's cell with a stored one's identity, or else with its swept values."""
    entries = [entry for entry in job if entry.label == row["estimator"]]
    for entry in entries:
        if entry.cell.identity_text == row["identity"]:
            return entry.cell
    for entry in entries:
        pairs = ((x, entry.swept.get(name)) for name, x in swept.items())
        if all(x is own if None in (x, own) else is_same(x, own) for x, own in pairs):
            return entry.cell
    raise InputError("the job's data have changed since it was run")


class Replicate:
    """One replicate to replay. `index` counts replicates, chains or windows.

    An index of None stands for the first that failed.
    """

    def __init__(self, chosen: Selection, index: int | None, job: Job | None, trust: bool) -> None:
        snapshot = chosen.snapshot.saved()
        ids = chosen.catalog["cell"].to_pylist()
        if index is not None:
            chosen.demand_one()
        for place in range(len(ids)):
            stored = chosen.stored(ids[place])
            status, warning = stored.labels()
            found = np.flatnonzero(status.codes if index is None else stored.replicates == index)
            if len(found):
                break
        if index is None and not len(found):
            raise InputError("no stored replicate of these cells failed")
        self.index = int(stored.replicates[found[0]]) if index is None else index
        (entry,) = chosen.catalog.slice(place, 1).to_pylist()
        self.stored: Rows | None = None
        if len(found):
            names, at = entry["parameters"], slice(found[0], found[0] + 1)
            values = np.hstack(alike([stored.values(i)[..., at] for i in range(len(names))]))
            flags = status.only(at), warning.only(at)
            self.stored = Rows(entry["cell"], self.index, names, values, *flags)
        if "updated" in json.loads(entry["identity"]):
            raise InputError("an update estimates nothing. Replay the fit that it came from")
        if earlier.is_earlier(snapshot.manifest):
            whole = earlier.translated(snapshot.folder, snapshot.catalog, snapshot.manifest)
            (entry,) = whole.slice(chosen.rows[place], 1).to_pylist()
        self.label, (swept,) = entry["estimator"], sweeps_of(chosen.catalog.slice(place, 1))
        job = job or job_for(snapshot, self.label, swept, trust)
        self.cell = _same_cell(job, entry, swept)
        stored_as = entry["identity"], entry["revision"]
        self.has_changed = (self.cell.identity_text, self.cell.revision) != stored_as
        self.where = spelt({k: x for k, x in chosen.labels[place].items() if k != "estimator"})
        if not (count := len(self.cell.whole(job.header.replicates))):
            raise InputError(f"{self.label} was not fitted at {self.where}")
        if not (isinstance(self.index, int | np.integer) and 0 <= self.index < count):
            raise InputError(f"replicate must be from 0 to {count - 1:,}, not {brief(self.index)}")

    def _frame(self, batch: Batch | None) -> Any:
        cell = self.cell
        if isinstance(cell, FitCell):
            span = cell.span(self.index) if isinstance(cell, RollingCell) else slice(None)
            series, is_named = cell.series, "columns" in cell.source()
            layout = series.layout if is_named else replace(series.layout, names=())
            data = dataset_of(Batch(layout, series.y[None, span], series.x[None, span]))
            if series.moments is not None:
                data.insert(0, "date", series.moments[span], allow_duplicates=True)
            if series.zone:
                data["date"] = data["date"].dt.tz_localize("UTC").dt.tz_convert(series.zone)
            return data
        assert batch
        has_data = batch.y.size or batch.objects is not None
        return dataset_of(batch) if has_data and not fault_of(batch) else None

    def run(self, with_data: Callable[[Any], None] = lambda data: None) -> Replay:
        """Replay the replicate. `with_data` gets its data first, in case the estimator crashes."""
        import pandas as pd

        cell, runs = self.cell, range(self.index, self.index + 1)
        runs = cell.computed_with(runs) if isinstance(cell, SimulatedCell) else runs
        row = self.index - runs.start
        with np.errstate(all="ignore"), in_this_process(self.index) as errors:
            batch = cell.datasets(runs) if isinstance(cell, SimulatedCell) else None
            own = (
                cell.seen(batch.within(row, 1))
                if isinstance(cell, SimulatedCell) and batch
                else None
            )
            if (data := self._frame(own)) is not None:
                with_data(data)
            if isinstance(cell, SimulatedCell) and batch:
                found = cell.estimate(runs, batch).take(slice(row, row + 1))
            else:
                assert isinstance(cell, FitCell)
                found = cell.fit(runs).estimates
        rows = Rows.of(cell.id, self.index, cell.parameters, found)
        columns = dict(zip((*COLUMNS, "truth"), rows.values[..., 0], strict=False))
        estimates = pd.DataFrame({"parameter": rows.parameters, **columns})
        same = self.stored and _bits(self.stored) == _bits(rows)
        return Replay(data, estimates, *words_of(rows), errors.get(self.index), same)


def words_of(rows: Rows) -> tuple[str, str | None]:
    """The status and the warning of a single replicate."""
    return rows.status.reason or OK, rows.warning.reason


def _bits(rows: Rows) -> tuple[Any, ...]:
    values = np.where(np.isnan(own := with_truths(rows.values)), np.nan, own)
    return list(rows.parameters), values.tobytes(), words_of(rows)
