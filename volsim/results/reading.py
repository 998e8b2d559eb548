"""A results folder, as it is read."""

import functools
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from volsim.errors import InputError
from volsim.results import catalog, fits, manifest, summary
from volsim.results.folder import Folder
from volsim.results.ledger import Ledger
from volsim.results.parts import part_names
from volsim.results.stored import PartReader
from volsim.spec.cells import kind_of


class Snapshot:
    """The folder as it was when opened. A run that is still going only adds to it."""

    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        try:
            found = manifest.read(folder)
            if found is None or not folder.exists(catalog.FILE):
                raise InputError(f"{folder} holds no volsim results")
            self.manifest, self.catalog = found, catalog.read(folder)
            self.parts = part_names(folder)
        except OSError as error:
            raise InputError(f"{folder} cannot be read: {error}") from None
        self.kind, self.rolls = kind_of(found["job"]), "rolling" in found["job"]
        self.complete = bool(found["complete"]) and found["parts"] == len(self.parts)

    @functools.cached_property
    def ledger(self) -> Ledger:
        """Reading it refuses parts that overlap."""
        return Ledger.read(self.folder, self.parts)

    @functools.cached_property
    def _summarised(self) -> tuple[Any, list[Any]]:
        """The stored summary if it is up to date, and otherwise that of the rows there are."""
        if self.complete and self.folder.exists(summary.FILE):
            with self.folder.open(summary.FILE) as file:
                try:
                    return pq.ParquetFile(file).read(), self.manifest["problems"]
                except (OSError, ValueError):
                    pass
        if self.kind == "fit":
            return fits.stored_summary(self.folder, self.catalog, self.rolls)
        with summary.Summary(self.catalog, self.kind, self.manifest["job"]) as gathered:
            gathered.add_stored(PartReader(self.folder), self.ledger)
            return pa.concat_tables(gathered.tables()), gathered.problems()

    @property
    def summary(self) -> Any:
        return self._summarised[0]

    @property
    def problems(self) -> list[Any]:
        """Counts by reason for a study, and sentences for a fit."""
        return self._summarised[1]
