"""The job that moves each of a folder's fits on through new observations."""

import json
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from volsim.cells.catalog import sweeps_of
from volsim.cells.cell import Cell
from volsim.core.base import Estimator
from volsim.core.fit_result import Earlier
from volsim.core.regression.process import MAX_N
from volsim.data.notation.dates import date_text
from volsim.data.series.observations import span
from volsim.data.series.preparing import Series
from volsim.data.settings import Data
from volsim.data.table import RawTable
from volsim.errors import InputError, brief, counted
from volsim.fitting.cell import Refusal, about_a_missing_period, as_seen_by
from volsim.fitting.extending import NewData
from volsim.fitting.updated import UpdatedCell
from volsim.spec.base import Entry
from volsim.spec.checking import refusing
from volsim.spec.fit import ListedFit
from volsim.store.fits import models_in, titles
from volsim.store.models import Model, facts_of
from volsim.store.snapshot import Snapshot

_ENDING = r"-to-\d[-.\d]*$"
_KEPT = ("draws", "diagnostics", "latent", "volatility", "paths", "regimes")


class _Update:
    def __init__(
        self, snapshot: Snapshot, table: Callable[[Data], RawTable], is_file: bool
    ) -> None:
        self._snapshot, self._table, self._is_file = snapshot, table, is_file
        self._is_alone = len(snapshot.catalog["sweep.series"].unique()) == 1
        self.new: dict[int, NewData] = {}  # by the id of the settings, which equal ones share
        self.matched: set[str] = set()
        self.read: list[str] = []
        self.warnings: list[str] = []

    def _extended(self, series: Series, name: str, method: Estimator) -> Series:
        assert series.origin
        data, own, _ = series.origin
        if id(data) not in self.new:
            with refusing("data"):
                self.new[id(data)] = NewData(self._table, data, self._is_file)
        new, names = self.new[id(data)], [each.name for each in own] if own[1:] else [name]
        columns = [new.column(each, self._is_alone and not own[1:]) for each in names]
        self.matched |= {each.name for each in columns if each}
        if not any(columns):
            longer, warnings = series, ["the new data lack it"]
        else:
            longer, warnings = new.added_to(series, columns, method.expects_returns)
        if reason := about_a_missing_period(longer, method):
            raise InputError(f"{name}: {reason}")
        is_named, longer = own[1:] and longer is not series, as_seen_by(longer, method)
        if len(longer.y) > MAX_N:
            raise InputError(
                f"{name} would have {len(longer.y):,} observations. The limit is {MAX_N:,}"
            )
        added = counted(len(longer.y) - len(series.y), "new value")
        if not np.array_equal(longer.y[: len(series.y)], series.y, equal_nan=True):
            added += ", the earlier values completed"
        self.read.append(f"{name}: {added}, and {len(longer.y):,} in all{span(longer.dates)}")
        self.warnings += [text if is_named else f"{name}: {text}" for text in warnings]
        return longer

    def cell(self, model: Model, name: str) -> UpdatedCell:
        old, method = model.cell.series, model.cell.estimator
        series, n, tables = self._extended(old, name, method), len(old.y), {}
        if not method.refilters:
            if not (np.array_equal(series.y[:n], old.y) and np.array_equal(series.x[:n], old.x)):
                raise InputError(
                    f"the new data change the last period of {name}, which was not complete when "
                    f"it was fitted. {method.name} cannot take a value back. Fit it again, with "
                    "data.end_date at the end of a period"
                )
            tables = {
                x: own for x in _KEPT for own in self._snapshot.fits.rows(x, [model.id]).values()
            }
        earlier = Earlier(model.report.point(), model.starts.ravel(), len(series.y) - n)
        return UpdatedCell(model.cell.seed, model.cell.facts, series, earlier, model.report, tables)


def update_of(snapshot: Snapshot, table: Callable[[Data], RawTable], is_file: bool) -> ListedFit:
    """A fit that has no model stays in the summary without estimates, unless none has one."""
    models, update, entries = list(models_in(snapshot)), _Update(snapshot, table, is_file), []
    names, rows = titles(snapshot), snapshot.catalog.to_pylist()
    usable = next((each for each in models if isinstance(each, Model)), None)
    if usable is None:
        raise InputError(f"{names[0]} cannot be updated: {models[0]}")
    for model, name, row, swept in zip(
        models, names, rows, sweeps_of(snapshot.catalog), strict=True
    ):
        if isinstance(model, Model):
            cell: Cell = update.cell(model, swept["series"])
        else:
            facts = facts_of(json.loads(row["identity"])) or usable.cell.facts
            cell = Refusal(usable.cell.seed, facts, model.removeprefix("it was not fitted: "))
            update.warnings.append(f"{name}: it cannot be updated, since {model}")
        entries.append(Entry(cell, row["estimator"], swept))
    frame = next(iter(update.new.values())).frame
    given = [each.name for each in frame.series]
    if not update.matched:
        wanted = list(dict.fromkeys(entry.swept["series"] for entry in entries))
        raise InputError(
            f"{frame.origin} has the series {brief(given)}, and the fit has {brief(wanted)}"
        )
    read = [f"Read {counted(len(frame.rows), 'row')} of {frame.origin}", *frame.notes]
    if unknown := [name for name in given if name not in update.matched]:
        read.append(f"left out {brief(unknown)}, which the fit does not have")
    notes = {"read": ["; ".join(read), *update.read], "warnings": frame.warnings + update.warnings}
    document: dict[str, Any] = dict(snapshot.manifest["job"])
    document["data"] = {key: x for key, x in document["data"].items() if key != "path"}
    return ListedFit.of(
        entries, document, {key: list(dict.fromkeys(x)) for key, x in notes.items()}
    )


def folder_after(folder: str, job: ListedFit) -> str:
    """A name for an update of that folder: its own, ending in the last date or the new length."""
    each = [entry.cell.series for entry in job if isinstance(entry.cell, UpdatedCell)]
    if dates := [own[-1] for series in each if (own := series.dates) is not None]:
        ending = re.sub("[ T:]", "", date_text(max(dates)))
    else:
        ending = str(max(len(series.y) for series in each))
    whole = folder.rstrip("/") if "://" in folder or Path(folder).name else os.path.abspath(folder)
    return f"{re.sub(_ENDING, '', whole)}-to-{ending}"
