"""A results folder, as users read it."""

import functools
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.parquet as pq

from volsim.errors import InputError
from volsim.results import catalog, manifest, summary
from volsim.results.folder import Folder
from volsim.results.ledger import Ledger
from volsim.results.parts import PartReader, part_names

if TYPE_CHECKING:
    import pandas as pd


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
        self.complete = bool(found["complete"]) and found["parts"] == len(self.parts)

    @functools.cached_property
    def ledger(self) -> Ledger:
        """Reading it refuses parts that overlap."""
        return Ledger.read(self.folder, self.parts)

    @functools.cached_property
    def _summarised(self) -> tuple[Any, list[dict[str, Any]]]:
        """The stored summary if it is up to date, and otherwise that of the rows there are."""
        if self.complete and self.folder.exists(summary.FILE):
            with self.folder.open(summary.FILE) as file:
                try:
                    return pq.ParquetFile(file).read(), self.manifest["problems"]
                except (OSError, ValueError):
                    pass
        job = self.manifest["job"]
        with summary.Summary(self.catalog, job["replicates"], job["significance"]) as gathered:
            gathered.add_stored(PartReader(self.folder), self.ledger)
            return pa.concat_tables(gathered.tables()), gathered.problems()

    @property
    def summary(self) -> Any:
        return self._summarised[0]

    @property
    def problems(self) -> list[dict[str, Any]]:
        return self._summarised[1]


class Results:
    """The results of a job. `volsim.run` and `volsim.load` make one."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot = snapshot

    def __repr__(self) -> str:
        return (
            f"<volsim.Results in {self._snapshot.folder}{'' if self.complete else ', incomplete'}>"
        )

    @property
    def complete(self) -> bool:
        """Whether the run finished. If not, the results cover the replicates stored so far."""
        return self._snapshot.complete

    @functools.cached_property
    def summary(self) -> "pd.DataFrame":
        """A row for each cell and parameter, with each measure and its Monte Carlo error."""
        return self._snapshot.summary.to_pandas()

    def query(self, sql: str) -> "pd.DataFrame":
        """Run DuckDB SQL on the tables `estimates` and `summary`."""
        from volsim.results.query import execute

        with execute(self._snapshot, sql) as result:
            return result.df()
