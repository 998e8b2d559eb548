"""Run one stored replicate again, in this process."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from volsim.cells.catalog import spelt, sweeps_of
from volsim.cells.cell import Cell
from volsim.cells.rows import Rows
from volsim.core.batch import Batch
from volsim.core.estimates import OK
from volsim.errors import InputError, brief
from volsim.fitting.backtest import RollingCell
from volsim.fitting.cell import FitCell
from volsim.inference import COLUMNS
from volsim.plugins.isolation import in_this_process
from volsim.results.selection import Selection, is_same
from volsim.results.stored_job import job_for
from volsim.spec.base import Job
from volsim.store import earlier
from volsim.study.cell import SimulatedCell, dataset_of, fault_of

if TYPE_CHECKING:
    import pandas as pd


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
        snapshot, self._errors = chosen.snapshot.saved(), list[BaseException]()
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
            values = np.hstack([stored.values(i)[..., at] for i in range(len(names))])
            self.stored = Rows(
                entry["cell"], self.index, names, values, status.only(at), warning.only(at)
            )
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
        return None if fault_of(batch) or not (batch.y.size or batch.objects) else dataset_of(batch)

    def run(self, with_data: Callable[[Any], None] = lambda data: None) -> Replay:
        """Replay the replicate. `with_data` gets its data first, in case the estimator crashes."""
        import pandas as pd

        cell, runs = self.cell, range(self.index, self.index + 1)
        with np.errstate(all="ignore"), in_this_process(self._errors.append):
            batch = cell.datasets(runs) if isinstance(cell, SimulatedCell) else None
            if (data := self._frame(batch)) is not None:
                with_data(data)
            if isinstance(cell, SimulatedCell) and batch:
                found = cell.estimate(runs, batch)
            else:
                assert isinstance(cell, FitCell)
                found = cell.fit(runs).estimates
        rows = Rows.of(cell.id, self.index, cell.parameters, found)
        columns = dict(zip(COLUMNS, rows.values[..., 0], strict=True))
        estimates = pd.DataFrame({"parameter": rows.parameters, **columns})
        same = self.stored and _bits(self.stored) == _bits(rows)
        return Replay(data, estimates, *words_of(rows), next(iter(self._errors), None), same)


def words_of(rows: Rows) -> tuple[str, str | None]:
    """The status and the warning of a single replicate."""
    return rows.status.reason or OK, rows.warning.reason


def _bits(rows: Rows) -> tuple[Any, ...]:
    values = np.where(np.isnan(rows.values), np.nan, rows.values)
    return list(rows.parameters), values.tobytes(), words_of(rows)
