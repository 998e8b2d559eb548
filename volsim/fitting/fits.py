"""Bring a fit's cells together, under the job's labels and in its order."""

import itertools
import json
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from volsim.cells.catalog import labels
from volsim.fitting import scores
from volsim.fitting.columns import MEMBER, OTHER, SCHEMAS, in_zone, zone_of
from volsim.fitting.summary import NUMBERS, OWN_WARNING, Report
from volsim.numerics import Floats
from volsim.store import bundles
from volsim.store.backends.folder import Folder

_BAD_DATA, _UNFINISHED = "bad_data", "unfinished"


def title(row: Mapping[str, Any]) -> str:
    """The name that messages give a fit, from its row of `catalog.labels`."""
    swept = [f"{k} = {json.dumps(v)}" for k, v in list(row.items())[:-2] if v is not None]
    return ", ".join([row["series"], row["estimator"], *swept])


def _column(name: str, values: Floats | list[str | None]) -> Any:
    if isinstance(values, list):
        return pa.array(values, pa.string())
    column = pa.array(values, mask=np.isnan(values))
    return column.cast(pa.int64()) if name in ("step", "windows", "failed") else column


def own_columns(each: Sequence[Report], rolls: bool) -> tuple[list[int], dict[str, Any]]:
    """The report that each row of a summary is from, and the columns after the labels.

    A column of text is a list, and one of numbers is an array.
    """
    names = scores.NUMBERS if rolls else NUMBERS
    owner = [i for i, one in enumerate(each) for _ in one.parameters]
    blank = np.full((1, len(names)), np.nan)
    numbers = np.concatenate([one.numbers if one.numbers.size else blank for one in each])
    own = {
        "parameter": [name for one in each for name in one.parameters],
        **dict(zip(names, np.ascontiguousarray(numbers.T), strict=True)),
        "status": [each[i].status for i in owner],
        "warning": [each[i].warning for i in owner],
    }
    if not rolls:
        own[OWN_WARNING] = [one.concerned.get(x or "") for one in each for x in one.parameters]
    return owner, own


def report_or_gap(report: Report | None, parameters: Sequence[str]) -> Report:
    """A cell's report, or else one whose status says why it has none."""
    return report or Report.without_estimates(_UNFINISHED if parameters else _BAD_DATA)


def summary_of(catalog: Any, reports: Mapping[int, Report], rolls: bool) -> tuple[Any, list[str]]:
    """A fit's summary table, and a note on each cell that failed or has a warning."""
    cells = zip(*(catalog[name].to_pylist() for name in ("cell", "parameters")), strict=True)
    each = [report_or_gap(reports.get(cell), parameters) for cell, parameters in cells]
    owner, own = own_columns(each, rolls)
    named = labels(catalog, "fit", list(own))
    columns = [*named.take(owner).columns, *itertools.starmap(_column, own.items())]
    table = pa.table(columns, [*named.column_names, *own])
    warned = [i for i, one in enumerate(each) if one.note]
    return table, [f"{title(named.slice(i, 1).to_pylist()[0])}: {each[i].note}" for i in warned]


def labelled(catalog: Any, name: str, found: Mapping[int, Any]) -> Any:
    """One table of each cell's rows, in the catalog's order and with its labels in front."""
    cells = catalog["cell"].to_pylist()
    rows = [row for row, cell in enumerate(cells) if cell in found]
    pieces = [found[cells[row]] for row in rows]
    zones = {zone_of(piece.schema) for piece in pieces}
    schema = in_zone(SCHEMAS[name], "UTC" if len(zones) > 1 else next(iter(zones), None))
    if len(zones) > 1:
        pieces = [piece.cast(in_zone(piece.schema, "UTC")) for piece in pieces]
    # A column that an earlier release did not store is null.
    table = pa.concat_tables([schema.empty_table(), *pieces], promote_options="default")
    table = table.drop_columns("cell")
    owner = np.repeat(np.array(rows, np.int64), [len(piece) for piece in pieces])
    named = labels(catalog, "fit", table.column_names).take(owner)
    if MEMBER in table.column_names:
        series = pc.coalesce(table[MEMBER], named["series"])
        named = named.set_column(named.column_names.index("series"), "series", series)
        has_no_pairs = name == "forecasts" and table[OTHER].null_count == len(table)
        table = table.drop_columns([MEMBER, *[OTHER] * has_no_pairs])
    return pa.table([*named.columns, *table.columns], named.column_names + table.column_names)


class StoredFits:
    """The finished cells of a folder."""

    def __init__(self, folder: Folder, names: Sequence[str]) -> None:
        self.folder, self._bundles = folder, bundles.read_bundles(folder, names)
        self._homes = {cell: bundle for bundle in self._bundles for cell in bundle.cells}

    @property
    def reports(self) -> dict[int, Report]:
        return {cell: bundle.cells[cell].report for cell, bundle in self._homes.items()}

    def cells_with(self, name: str) -> set[int]:
        """The cells that have rows in the table `name`."""
        return {cell for cell, bundle in self._homes.items() if name in bundle.cells[cell].tables}

    def files_of(self, name: str) -> list[str]:
        return [bundle.file(name) for bundle in self._bundles if name in bundle.tables]

    def holding(self, cells: Collection[int]) -> list[bundles.Bundle]:
        return [each for each in self._bundles if any(cell in cells for cell in each.cells)]

    def repeats_in(self, name: str) -> dict[str, list[tuple[int, int, int]]]:
        """Like `Ledger.repeats`, for the files of a table. It is whole cells that they repeat."""
        each = (
            (bundle.file(name), [(x, 0, 0) for x in bundle.cells if self._homes[x] is not bundle])
            for bundle in self._bundles
        )
        return {file: cells for file, cells in each if cells}

    def rows(self, name: str, cells: Sequence[int]) -> dict[int, Any]:
        """The rows in the table `name` of each of those cells that has any."""
        wanted, found = self.cells_with(name).intersection(cells), dict[int, Any]()
        for bundle in self.holding(wanted):
            found |= bundles.read_rows(self.folder, bundle, name, wanted)
        return found

    def table(self, catalog: Any, name: str) -> Any:
        """The table `name` for the catalog's cells, with their labels in front."""
        return labelled(catalog, name, self.rows(name, catalog["cell"].to_pylist()))
