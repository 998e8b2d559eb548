"""The summary: a row for each cell and parameter.

Every measure is computed from a cell's replicates in order, so it does not depend on how they were
sharded. Cells are read in the order in which they were stored, and their measures wait in a
temporary file until they are wanted in the job's order. Memory holds one cell at a time.
"""

import os
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from volsim.inference import COLUMNS
from volsim.inference.measures import MEASURE_COLUMNS, performance
from volsim.inference.ranks import RANK_COLUMNS, uniformity
from volsim.numerics import Floats
from volsim.results.catalog import swept_columns
from volsim.results.ledger import OFFSET, PART, Ledger
from volsim.results.parts import PartReader
from volsim.results.rows import Labels, Rows
from volsim.spec.cells import Kind

FILE = "summary.parquet"

_COUNTS = ("completed", "failed", "warned")
_ROWS_IN_MEMORY = 1_000_000  # a larger cell is read a few parameters at a time
_CHUNK = 2000  # cells in a row group of the summary


class Measures(NamedTuple):
    """What is made of a cell's replicates."""

    kind: Kind
    significance: float

    @property
    def columns(self) -> tuple[str, ...]:
        return RANK_COLUMNS if self.kind == "calibration" else MEASURE_COLUMNS

    def of(self, values: Floats, truth: Floats) -> Floats:
        measure = uniformity if self.kind == "calibration" else performance
        return measure(values, truth, self.significance)


class CellSummary(NamedTuple):
    table: Floats  # (parameters, counts and measures)
    failures: dict[str, int]
    warnings: dict[str, int]

    @classmethod
    def of(cls, measures: Floats, status: Labels, warning: Labels) -> "CellSummary":
        counts = [
            len(status.codes),
            np.count_nonzero(status.codes),
            np.count_nonzero(warning.codes),
        ]
        table = np.hstack([np.tile(np.array(counts), (len(measures), 1)), measures])
        return cls(table, status.counts(), warning.counts())

    @classmethod
    def of_rows(
        cls, rows: Rows, truth: Sequence[float | None], measures: Measures
    ) -> "CellSummary":
        return cls.of(
            measures.of(rows.values, np.array(truth, np.float64)), rows.status, rows.warning
        )


def _summarise_stored(
    reader: PartReader, ledger: Ledger, cell: int, truth: Floats, wanted: Measures
) -> CellSummary:
    pieces = [
        (ledger.parts[part].name, offset, stop - start)
        for _, start, stop, _, part, offset in ledger.pieces(cell).tolist()
    ]
    count = sum(length for *_, length in pieces)
    step = max(1, _ROWS_IN_MEMORY // max(count, 1))
    nothing = Labels(np.zeros(0, np.int32), ())
    labels, measures = [(nothing, nothing)], []
    for first in range(0, len(truth), step):
        some = truth[first : first + step]
        values, filled = np.empty((len(COLUMNS), len(some), count)), 0
        for name, offset, length in pieces:
            if first == 0:
                labels.append(reader.labels(name, offset, length))
            block = reader.values(name, offset + first * length, len(some) * length)
            values[:, :, filled : filled + length] = block.reshape(len(COLUMNS), len(some), length)
            filled += length
        measures.append(wanted.of(values, some))
    status, warning = (Labels.join(side) for side in zip(*labels, strict=True))
    return CellSummary.of(np.vstack(measures), status, warning)


class Summary:
    """Gathers the summaries of a catalog's cells, then gives them as tables."""

    def __init__(self, catalog: Any, replicates: int, measures: Measures) -> None:
        self._catalog, self._replicates, self._measures = catalog, replicates, measures
        self._spool = tempfile.TemporaryFile()  # noqa: SIM115
        self._places: dict[int, tuple[int, int]] = {}
        self._flags: dict[int, tuple[dict[str, int], dict[str, int]]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._spool.close()

    def add(self, cell: int, summary: CellSummary) -> None:
        place = self._spool.seek(0, os.SEEK_END)
        self._places[cell] = place, self._spool.write(summary.table.tobytes())
        if summary.failures or summary.warnings:
            self._flags[cell] = summary.failures, summary.warnings

    def add_stored(
        self, reader: PartReader, ledger: Ledger, after_each_cell: Callable[[], None] = lambda: None
    ) -> None:
        """Summarise each cell that has no summary yet."""
        cells = self._catalog["cell"].to_pylist()
        rows = {cell: row for row, cell in enumerate(cells) if cell not in self._places}
        for cell in sorted(
            rows, key=lambda cell: ledger.pieces(cell)[:1, PART : OFFSET + 1].tolist()
        ):
            truth = np.array(self._catalog["truth"][rows[cell]].as_py(), np.float64)
            self.add(cell, _summarise_stored(reader, ledger, cell, truth, self._measures))
            after_each_cell()

    def _load(self, cell: int) -> NDArray[np.float64]:
        place, size = self._places[cell]
        self._spool.seek(place)
        return np.frombuffer(self._spool.read(size))

    def tables(self) -> Iterator[Any]:
        """The summary in the job's order, a few cells at a time."""
        for first in range(0, len(self._catalog), _CHUNK):
            cells = self._catalog.slice(first, _CHUNK).combine_chunks()
            owner = pc.list_parent_indices(cells["parameters"])
            numbers = np.concatenate([self._load(cell) for cell in cells["cell"].to_pylist()])
            counts, measures = np.split(numbers.reshape(len(owner), -1).T, [len(_COUNTS)])
            own = {
                "estimator": cells["estimator"].take(owner),
                "parameter": pc.list_flatten(cells["parameters"]),
                "truth": pc.list_flatten(cells["truth"]),
                "replicates": np.full(len(owner), self._replicates),
                **dict(zip(_COUNTS, counts.astype(np.int64), strict=True)),
            }
            for name, column in zip(self._measures.columns, measures, strict=True):
                own[name] = (
                    column > 0 if name == "passed" else pa.array(column, mask=np.isnan(column))
                )
            if self._measures.kind == "calibration":
                del own["truth"]
            swept = {name: c.take(owner) for name, c in swept_columns(cells, list(own)).items()}
            yield pa.table(swept | own)

    def problems(self) -> list[dict[str, Any]]:
        """How many replicates of each estimator failed or drew a warning, by reason."""
        totals: Counter[tuple[str, str, str, str]] = Counter()
        entries = (self._catalog[column].to_pylist() for column in ("cell", "estimator", "method"))
        for cell, label, method in zip(*entries, strict=True):
            for kind, counts in zip(
                ("failure", "warning"), self._flags.get(cell, ()), strict=False
            ):
                for reason, count in counts.items():
                    totals[label, method, kind, reason] += count
        names = ("estimator", "method", "kind", "reason", "replicates")
        return [dict(zip(names, (*key, count), strict=True)) for key, count in totals.items()]
