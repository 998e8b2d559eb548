"""The files of a fit's tables. A *bundle* holds those of many finished cells.

It is a Parquet file in each table's folder and a file of reports, all with one stem. The reports
are written last, and mark the bundle as whole. The footer of a table lists each cell's rows.
"""

import functools
import itertools
import json
from collections.abc import Collection, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from volsim.core.fit_result import FitSummary
from volsim.store import earlier
from volsim.store.backends.folder import Folder, new_stem
from volsim.store.checksums import Checked, Damaged, SealedWriter, as_json, check_json, naming
from volsim.store.inventory import REPORTS, STORED, is_of_this_format, within

_FOOTER = b"volsim.cells"
_GROUP = 1 << 17  # rows in a row group
_COUNTS = ("cell", "chain", "draw", "t", "step", "replicate", "origin", "origin_date", "date")

Files = dict[str, Any]  # the bytes of each, as anything that `memoryview` takes


class Stored(NamedTuple):
    """What a bundle's reports say of one cell."""

    report: FitSummary
    tables: Sequence[str]  # in which it has rows


class Bundle(NamedTuple):
    stem: str
    cells: Mapping[int, Stored]

    @property
    def tables(self) -> list[str]:
        return sorted({name for each in self.cells.values() for name in each.tables})

    def file(self, table: str) -> str:
        return f"{table}/{self.stem}.parquet"

    @property
    def reports_file(self) -> str:
        return f"{REPORTS}/{self.stem}.json"

    @property
    def files(self) -> list[str]:
        """Its reports come first, which is the order in which to delete them."""
        return [self.reports_file, *map(self.file, self.tables)]


class _TableWriter:
    def __init__(self, schema: Any) -> None:
        self.rows: dict[int, int] = {}  # of each cell, in order
        coded = [x.name for x in schema if x.type == pa.string() or x.name == "probability"]
        counts = [name for name in schema.names if name in _COUNTS]
        # Most doubles are noise to a compressor, but a chain repeats its rejected draws.
        without_doubles = dict.fromkeys([*coded, *counts, "keys"], "zstd")
        self._writer = SealedWriter(
            schema,
            compression="zstd" if "draw" in counts else without_doubles,
            use_dictionary=coded,
            column_encoding=dict.fromkeys(counts, "DELTA_BINARY_PACKED"),
            write_statistics=["cell"],
        )

    def write(self, table: Any) -> None:
        cells = table["cell"].to_numpy()
        edges = [0, *(np.flatnonzero(cells[1:] != cells[:-1]) + 1).tolist(), len(cells)]
        for start, stop in itertools.pairwise(edges):
            self.rows[int(cells[start])] = self.rows.get(int(cells[start]), 0) + stop - start
        self._writer.write(table, _GROUP)

    def finish(self) -> Any:
        return self._writer.finish({_FOOTER: json.dumps(list(self.rows.items()))})


def encode(
    reports: Mapping[int, FitSummary], tables: Iterable[tuple[str, Any]], stem: str | None = None
) -> Files:
    """The files of a new bundle, in the order in which to write them."""
    writers: dict[str, _TableWriter] = {}
    for name, table in tables:
        if name not in writers:
            writers[name] = _TableWriter(table.schema)
        writers[name].write(table)
    held = {cell: [name for name in writers if cell in writers[name].rows] for cell in reports}
    cells = {cell: Stored(report, held[cell]) for cell, report in reports.items()}
    bundle = Bundle(stem or new_stem(), cells)
    files = {bundle.file(name): writer.finish() for name, writer in writers.items()}
    each = cells.items()
    about = {f"{i:016x}": {"tables": x.tables, "summary": x.report.as_json()} for i, x in each}
    return files | {bundle.reports_file: as_json({"cells": about})}


@functools.lru_cache(maxsize=16)  # a run reads its reports several times
def _decoded(name: str, content: bytes) -> Bundle:
    stem = name.removeprefix(f"{REPORTS}/").removesuffix(".json")
    check_json(fields := dict(json.loads(content)), is_of_this_format(name))
    each = (fields["cells"] if "cells" in fields else earlier.as_bundle(stem, fields)).items()
    if not all(STORED.keys() >= {*x["tables"]} for _, x in each):
        raise ValueError
    own = {int(i, 16): Stored(FitSummary.from_json(x["summary"]), x["tables"]) for i, x in each}
    return Bundle(stem, own)


def read_bundle(folder: Folder, name: str) -> Bundle:
    with naming(folder, name):
        return _decoded(name, folder.read(name))


def _spans(folder: Folder, file: Checked, bundle: Bundle, table: str) -> dict[int, tuple[int, int]]:
    """The rows of each cell in one of the bundle's tables."""
    if not {*file.metadata.schema.to_arrow_schema().names} <= {*STORED[table].names}:
        raise Damaged(folder, bundle.file(table))  # the footer of an earlier format has no checksum
    listed = file.listed(_FOOTER) or [(*bundle.cells, file.metadata.num_rows)]
    ends = itertools.accumulate(count for _, count in listed)
    return {cell: (end - count, end) for (cell, count), end in zip(listed, ends, strict=True)}


def _read_rows(
    folder: Folder, bundle: Bundle, table: str, cells: Collection[int]
) -> dict[int, Any]:
    """The rows of those cells in one table. Only the row groups that hold them are read."""
    with Checked(folder, bundle.file(table)) as file:
        group, found = functools.cache(lambda i: file.table([i])), {}
        for cell, (start, stop) in _spans(folder, file, bundle, table).items():
            if cell in cells:
                own = file.groups_with(start, stop)
                rows = pa.concat_tables(map(group, own)) if own[1:] else group(own[0])
                found[cell] = rows.slice(start - file.edges[own[0]], stop - start)
    return found


def damaged_cells(folder: Folder, bundle: Bundle, table: str) -> set[int]:
    """Read one table whole, and return the cells whose rows in it are damaged or missing."""
    try:
        with Checked(folder, bundle.file(table)) as file:
            lost, each = file.damaged_groups(), _spans(folder, file, bundle, table).items()
            return {cell for cell, at in each if not lost.isdisjoint(file.groups_with(*at))}
    except Damaged:
        return {cell for cell, own in bundle.cells.items() if table in own.tables}


def subset(
    folder: Folder, bundle: Bundle, cells: Collection[int], tables: Collection[str] | None = None
) -> tuple[dict[int, FitSummary], list[tuple[str, Any]]]:
    """The arguments of `encode` for some cells of a bundle, with those tables or with all."""
    smaller = bundle._replace(cells={i: x for i, x in bundle.cells.items() if i in cells})
    return {cell: each.report for cell, each in smaller.cells.items()}, [
        (name, pa.concat_tables(_read_rows(folder, bundle, name, smaller.cells).values()))
        for name in smaller.tables
        if tables is None or name in tables
    ]


def cut_down(folder: Folder, bundle: Bundle, kept: Collection[int]) -> None:
    """Replace a bundle by one with only those cells. A kill in between leaves both, not neither."""
    for name, content in encode(*subset(folder, bundle, kept)).items():
        folder.write(name, content)
    folder.delete(*bundle.files)


class Bundles:
    """The finished cells of a folder."""

    def __init__(self, folder: Folder, names: Sequence[str]) -> None:
        """Only a bundle that has all its files among the `names` counts."""
        with ThreadPoolExecutor(8) as threads:  # on S3 each is a round trip
            found = list(threads.map(lambda x: read_bundle(folder, x), within(REPORTS, names)))
        self.folder, present = folder, set(names)
        self._bundles = [each for each in found if present.issuperset(each.files)]
        self._homes = {cell: bundle for bundle in self._bundles for cell in bundle.cells}

    @functools.cached_property
    def summaries(self) -> dict[int, FitSummary]:
        return {cell: bundle.cells[cell].report for cell, bundle in self._homes.items()}

    def files_of(self, name: str) -> list[str]:
        return [bundle.file(name) for bundle in self._bundles if name in bundle.tables]

    def holding(self, cells: Collection[int]) -> list[Bundle]:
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
        wanted = {x for x in cells if x in self._homes and name in self._homes[x].cells[x].tables}
        found: dict[int, Any] = {}
        for bundle in self.holding(wanted):
            found |= _read_rows(self.folder, bundle, name, wanted)
        return found
