"""A read-only snapshot of a results folder."""

import copy
import functools
import logging
from collections.abc import Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from volsim.cells import catalog
from volsim.cells.cell import kind_of
from volsim.errors import InputError
from volsim.fitting.fits import StoredFits, summary_of
from volsim.fitting.summary import OWN_WARNING
from volsim.inference.measures import COUNTS, TAILS
from volsim.results.labels import without
from volsim.store import inventory, manifest, parts, summary
from volsim.store.backends.folder import Folder
from volsim.store.checksums import Checked, Damaged
from volsim.store.ledger import Ledger
from volsim.store.part_reader import PartReader


def lacking_columns(schema: Any, job: dict[str, Any]) -> list[str]:
    """The columns that a stored summary lacks because an earlier release wrote it."""
    tails = (name + end for name in TAILS for end in ("", "_mcse"))
    added = {"study": (*tails, *COUNTS), "fit": (OWN_WARNING,) * ("rolling" not in job)}
    return [name for name in added.get(kind_of(job), ()) if name not in schema.names]


def _records(folder: Folder) -> tuple[dict[str, Any], Any]:
    """The manifest and the catalog, which belong together even if a run begins meanwhile."""
    while True:
        found, has_catalog = manifest.read(folder), folder.exists(catalog.FILE)
        if not (has_catalog or (found and found["complete"])):
            raise InputError(f"{folder} holds no volsim results")
        if found is None:
            raise Damaged(folder, manifest.FILE, is_gone=True)
        cells, checksum = catalog.read(folder)
        if found.get("checksums", {}).get(catalog.FILE, checksum) == checksum:
            return found, cells
        if manifest.read(folder) == found:
            raise Damaged(folder, catalog.FILE)


class Snapshot:
    """The folder as it was when opened. Its files never change, but they may be deleted."""

    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        try:
            self.manifest, self.catalog = _records(folder)
            job, cells = self.manifest["job"], catalog.ids(self.catalog)
            self.kind, self.rolls = kind_of(job), "rolling" in job
            self._names = inventory.found_in(folder, self.manifest, cells, self.kind == "fit")
        except OSError as error:
            raise InputError(f"{folder} cannot be read: {error}") from None
        self.missing = self._missing() if self.manifest["complete"] else []
        """The files of a finished run that have been lost since."""
        if not self.missing:
            self._names = self.manifest.get("stored", self._names)
        is_all = not self.missing and self.manifest.get("parts") == len(self.parts)
        self.complete = bool(self.manifest["complete"]) and is_all

    def __getstate__(self) -> dict[str, Any]:
        """What it saw when it was opened, without what it has read since."""
        return {key: x for key, x in vars(self).items() if key not in ("ledger", "fits")}

    def _missing(self) -> list[str]:
        if "stored" in self.manifest:
            return sorted({*self.manifest["stored"]} - {*self._names})
        # An earlier format only counts its parts.
        lost = [f"a file in {parts.SUBFOLDER}/"] * (len(self.parts) < self.manifest["parts"])
        if self.kind == "fit":
            fitted = self.catalog.filter(
                pc.list_value_length(self.catalog["parameters"]).cast("bool")
            )
            if catalog.ids(fitted) - self.fits.reports.keys():
                lost.append(f"a file in {inventory.REPORTS}/ or in the folder of a table")
        return lost

    @property
    def parts(self) -> list[str]:
        return inventory.within(parts.SUBFOLDER, self._names)

    @functools.cached_property
    def ledger(self) -> Ledger:
        return Ledger.read(self.folder, self.parts, manifest.most_replicates(self.manifest["job"]))

    @functools.cached_property
    def fits(self) -> StoredFits:
        return StoredFits(self.folder, self._names)

    def seen_by(self, described: dict[str, Any], cells: Any) -> "Snapshot":
        """The results of a job whose work is all stored here, from its manifest and catalog."""
        own = copy.copy(self)
        own.manifest, own.catalog = described | {"timings": self.manifest["timings"]}, cells
        own.complete, own.missing = True, []
        own._summarised = own._summary_of_rows()
        return own

    def only(self, rows: Sequence[int]) -> "Snapshot":
        """The snapshot of a fit with only those rows of its catalog."""
        _ = self.fits  # read once, for both
        own = copy.copy(self)
        own.catalog = self.catalog.take(rows)
        own._summarised = summary_of(own.catalog, self.fits.reports, self.rolls)
        names = (set(each["sweep.series"].to_pylist()) for each in (self.catalog, own.catalog))
        own.manifest = self.manifest | {
            "data": without(self.manifest["data"], set.difference(*names))
        }
        return own

    def _stored_summary(self) -> Any:
        """The summary that the run wrote, or None if it has been damaged, lost or replaced."""
        if self.complete and self.folder.exists(summary.FILE):
            try:
                with Checked(self.folder, summary.FILE) as file:
                    if file.checksum == self.manifest.get("checksums", {}).get(summary.FILE):
                        return file.table()
            except Damaged as error:
                logging.getLogger("volsim").warning(
                    "Warning: %s. Until then the summary is computed from the rows.", error
                )
        return None

    def _summary_of_rows(self) -> tuple[Any, list[Any]]:
        if self.kind == "fit":
            return summary_of(self.catalog, self.fits.reports, self.rolls)
        with summary.Summary(self.catalog, self.kind, self.manifest["job"]) as gathered:
            gathered.add_stored(PartReader(self.folder), self.ledger)
            return pa.concat_tables(gathered.tables()), gathered.problems()

    @functools.cached_property
    def _summarised(self) -> tuple[Any, list[Any]]:
        """The summary and its problems: as stored, or else computed from the stored rows.

        Columns that an earlier release did not store are computed from the rows.
        """
        stored = self._stored_summary()
        if stored is not None and not (
            lacking := lacking_columns(stored.schema, self.manifest["job"])
        ):
            return stored, self.manifest["problems"]
        table, problems = self._summary_of_rows()
        if stored is None:
            return table, problems
        for name in lacking:
            stored = stored.add_column(table.column_names.index(name), name, table[name])
        return stored, self.manifest["problems"]

    @property
    def summary(self) -> Any:
        return self._summarised[0]

    @property
    def problems(self) -> list[Any]:
        """The run's failures and warnings: counts by reason for a study, sentences for a fit."""
        return self._summarised[1]
