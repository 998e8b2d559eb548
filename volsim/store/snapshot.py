"""What readers are given: a read-only snapshot of a results folder, or of fits in memory."""

import contextlib
import copy
import functools
import logging
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from volsim.cells import catalog
from volsim.cells.cell import Kind, kind_of
from volsim.errors import InputError
from volsim.fitting.fits import Fits
from volsim.store import earlier, inventory, manifest, parts, summary
from volsim.store.backends.folder import Folder
from volsim.store.bundles import Bundles
from volsim.store.checksums import Checked, Damaged
from volsim.store.fits import StoredFits
from volsim.store.ledger import Ledger


def _records(folder: Folder) -> tuple[dict[str, Any], Any]:
    """The manifest and the catalog, which belong together even if a run begins meanwhile."""
    while True:
        found, has_catalog = manifest.read(folder), folder.exists(manifest.CATALOG)
        if not (has_catalog or (found and found["complete"])):
            raise InputError(f"{folder} holds no volsim results")
        if found is None:
            raise Damaged(folder, manifest.FILE, is_gone=True)
        cells, checksum = manifest.read_catalog(folder)
        if found.get("checksums", {}).get(manifest.CATALOG, checksum) == checksum:
            return found, cells
        if manifest.read(folder) == found:
            raise Damaged(folder, manifest.CATALOG)


class ResultSet(ABC):
    folder: Folder
    manifest: dict[str, Any]
    catalog: Any
    kind: Kind
    rolls: bool
    complete: bool
    missing: Sequence[str] = ()  # the files of a finished run that have been lost since
    fits: Fits

    @property
    def job(self) -> dict[str, Any]:
        return dict(self.manifest["job"])

    @property
    def account(self) -> dict[str, list[str]]:
        """What was `read` from the user's data, and `warnings` about it."""
        return dict(self.manifest.get("data", {}))

    @property
    def summary(self) -> Any:
        return self.fits.summary

    @property
    def problems(self) -> list[Any]:
        """The run's failures and warnings: counts by reason for a study, sentences for a fit."""
        return self.fits.problems

    @abstractmethod
    def saved(self) -> "Snapshot":
        """The same results as files, which SQL and the rows of each replicate need."""

    @abstractmethod
    def only(self, rows: Sequence[int]) -> "ResultSet":
        """The results of a fit with only those rows of its catalog."""

    @abstractmethod
    def described_as(self, job: dict[str, Any], account: dict[str, list[str]]) -> "ResultSet":
        """The same fits, with another document of their job and another account of the data."""

    def demand_a_fit(self) -> Fits:
        if self.kind != "fit":
            raise InputError(f"{self.folder} holds a {self.kind}, and this needs a fit")
        return self.fits


class Snapshot(ResultSet):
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
        if not self.missing:
            self._names = self.manifest.get("stored", self._names)
        is_all = not self.missing and self.manifest.get("parts") == len(self.parts)
        self.complete = bool(self.manifest["complete"]) and is_all

    def __getstate__(self) -> dict[str, Any]:
        """What it saw when it was opened, without what it has read since."""
        return {key: x for key, x in vars(self).items() if key not in ("ledger", "bundles", "fits")}

    def _missing(self) -> list[str]:
        if "stored" in self.manifest:
            return sorted({*self.manifest["stored"]} - {*self._names})
        fitted = self.bundles.summaries.keys() if self.kind == "fit" else None
        return earlier.lost_files(self.manifest, len(self.parts), self.catalog, fitted)

    def saved(self) -> "Snapshot":
        return self

    @property
    def parts(self) -> list[str]:
        return inventory.within(parts.SUBFOLDER, self._names)

    @functools.cached_property
    def ledger(self) -> Ledger:
        return Ledger.read(self.folder, self.parts, manifest.most_replicates(self.manifest["job"]))

    @functools.cached_property
    def bundles(self) -> Bundles:
        return Bundles(self.folder, self._names)

    @functools.cached_property
    def fits(self) -> Fits:  # type: ignore[override]
        cells = self.catalog
        if earlier.is_earlier(self.manifest):
            cells = earlier.translated(self.folder, cells, self.manifest)
        return StoredFits(self.bundles, cells, self.rolls, self.account)

    def seen_by(self, described: dict[str, Any], cells: Any) -> "Snapshot":
        """The results of a job whose work is all stored here, from its manifest and catalog."""
        own = copy.copy(self)
        own.manifest, own.catalog = described | {"timings": self.manifest["timings"]}, cells
        own.complete, own.missing = True, []
        vars(own).pop("fits", None)
        own._summarised = own._summary_of_rows()
        return own

    def only(self, rows: Sequence[int]) -> "Snapshot":
        fits, own = self.fits.only(rows), copy.copy(self)
        own.catalog, own.manifest = self.catalog.take(rows), self.manifest | {"data": fits.account}
        own.fits, own._summarised = fits, (fits.summary, fits.problems)
        return own

    def described_as(self, job: dict[str, Any], account: dict[str, list[str]]) -> "Snapshot":
        own = copy.copy(self)
        own.manifest = self.manifest | {"job": job, "data": account}
        vars(own).pop("fits", None)
        return own

    def _stored_summary(self) -> Any:
        """The summary that the run wrote, or None if it has been damaged, lost or replaced."""
        if self.complete and self.folder.exists(summary.FILE):
            try:
                with Checked(self.folder, summary.FILE) as file:
                    if file.checksum == self.manifest.get("checksums", {}).get(summary.FILE):
                        return file.table()
            except Damaged as error:
                warning = "Warning: %s. Until then the summary is computed from the rows."
                logging.getLogger("volsim").warning(warning, error)
        return None

    def _summary_of_rows(self) -> tuple[Any, list[Any]]:
        if self.kind == "fit":
            return self.fits.summary, self.fits.problems
        with contextlib.closing(summary.Summary(self.catalog, self.kind, self.job)) as gathered:
            gathered.add_stored(self.folder, self.ledger, lambda: None)
            return pa.concat_tables(gathered.tables()), gathered.problems()

    @functools.cached_property
    def _summarised(self) -> tuple[Any, list[Any]]:
        """The summary and its problems: as stored, or else computed from the stored rows.

        Columns that an earlier release did not store are computed from the rows.
        """
        if (stored := self._stored_summary()) is None:
            return self._summary_of_rows()
        if lacking := earlier.lacking_columns(stored.schema, self.job):
            table, _ = self._summary_of_rows()
            for name in lacking:
                stored = stored.add_column(table.column_names.index(name), name, table[name])
        return stored, self.manifest["problems"]

    @property
    def summary(self) -> Any:
        return self._summarised[0]

    @property
    def problems(self) -> list[Any]:
        return self._summarised[1]
