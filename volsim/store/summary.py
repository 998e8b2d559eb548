"""The summary: a row for each cell and parameter.

Every measure is computed from a cell's replicates in order, so it does not depend on how they were
sharded. Cells are read in the order in which they were stored, and their measures wait in a
temporary file until they are wanted in the job's order. Memory holds one cell at a time.
"""

import os
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from volsim.cells.catalog import TRUTH_OF, swept_columns
from volsim.cells.cell import Kind
from volsim.cells.rows import Labels
from volsim.inference.measures import (
    COUNTS,
    MEASURE_COLUMNS,
    RATES,
    mean_truths,
    performance,
    rate_counts,
)
from volsim.numerics import Floats
from volsim.store.backends.folder import Folder
from volsim.store.ledger import OFFSET, PART, Ledger, PartReader, Place, StoredCell
from volsim.study.calibration import RANK_COLUMNS, uniformity
from volsim.study.precision import Precision

FILE = "summary.parquet"

_COUNTS = ("completed", "failed", "warned")
_ROWS_IN_MEMORY = 1_000_000  # a larger cell is read a few parameters at a time
SECONDS_A_ROW = 2e-7  # to read it back and summarise it, roughly
_CHUNK = 2000  # cells in a row group of the summary


class Measures(NamedTuple):
    """The measures that summarise a cell: performance in a study, uniformity in a calibration."""

    kind: Kind
    significance: float

    @property
    def columns(self) -> tuple[str, ...]:
        return RANK_COLUMNS if self.kind == "calibration" else (*MEASURE_COLUMNS, *COUNTS, "truth")

    def of(self, values: Floats, truth: Floats) -> Floats:
        if self.kind == "calibration":
            return uniformity(values, self.significance)
        measures = performance(values, truth, self.significance)
        return np.column_stack([measures, rate_counts(values, truth), mean_truths(values, truth)])


class Flagged(NamedTuple):
    kind: str  # failure or warning
    reason: str
    replicates: int
    first: int


class CellSummary(NamedTuple):
    table: Floats  # (parameters, counts and measures)
    flagged: list[Flagged]

    @classmethod
    def of(
        cls, measures: Floats, replicates: Any, status: Labels, warning: Labels
    ) -> "CellSummary":
        counts = [len(replicates), *(np.count_nonzero(each.codes) for each in (status, warning))]
        table = np.hstack([np.tile(np.array(counts), (len(measures), 1)), measures])
        flagged = [
            Flagged(kind, reason, count, int(replicates[labels.first(reason)]))
            for kind, labels in (("failure", status), ("warning", warning))
            for reason, count in labels.counts().items()
        ]
        return cls(table, sorted(flagged))

    def followed_by(self, measures: Sequence[Floats]) -> "CellSummary":
        """With the measures of the cell's later parameters."""
        counts = self.table[0, : len(_COUNTS)]
        later = (np.hstack([np.tile(counts, (len(each), 1)), each]) for each in measures)
        return self._replace(table=np.vstack([self.table, *later]))


class Portion(NamedTuple):
    """Some parameters of a stored cell, few enough to be in memory together."""

    cell: int
    places: list[Place]
    first: int
    truth: Floats
    width: int  # how many parameters the whole cell has

    @property
    def rows(self) -> int:
        return len(self.truth) * sum(len(each.replicates) for each in self.places)

    def summarised(self, reader: PartReader, measures: Measures) -> CellSummary | Floats:
        """The first portion of a cell gives a summary, and the others only their measures."""
        stored = StoredCell(reader, self.places)
        labels = None if self.first else stored.labels()
        found = measures.of(stored.values(self.first, len(self.truth)), self.truth)
        return CellSummary.of(found, stored.replicates, *labels) if labels else found


class Summarising(NamedTuple):
    """Portions for one worker."""

    portions: list[Portion]
    measures: Measures

    @property
    def seconds(self) -> float:
        return sum(SECONDS_A_ROW * each.rows + 1e-3 for each in self.portions)

    def run(self, folder: Folder) -> list[CellSummary | Floats]:
        reader = PartReader(folder)
        return [each.summarised(reader, self.measures) for each in self.portions]


def column_of(name: str, values: Floats) -> Any:
    """A column of a summary, from its numbers."""
    if name == "passed":
        return values > 0
    return values.astype(np.int64) if name in COUNTS else pa.array(values, mask=np.isnan(values))


def _target_met(precision: Mapping[str, Any], own: dict[str, Any], owner: Any) -> Any:
    """The column `target_met`: one value for all of a cell's rows, null if it lacks the measure."""
    target, by_cell = Precision.model_construct(**precision), {}
    for row in np.flatnonzero(pc.equal(own["parameter"], target.parameter)).tolist():
        value, error = (own[target.measure + end][row].as_py() for end in ("", "_mcse"))
        count = int(own["completed"][row] - own["failed"][row])
        if value is not None or not count:
            if target.measure in RATES:
                count = int(own[f"{target.measure}_count"][row])
            by_cell[owner[row].as_py()] = error is not None and target.is_met(value, error, count)
    return pa.array(map(by_cell.get, owner.to_pylist()), pa.bool_())


class Summary:
    """Gathers the summaries of a catalog's cells, then gives them as tables."""

    def __init__(self, catalog: Any, kind: Kind, header: Mapping[str, Any]) -> None:
        self.catalog, self._measures = catalog, Measures(kind, header["significance"])
        self._replicates, self._precision = header["replicates"], header.get("precision")
        self._spool = tempfile.TemporaryFile()  # noqa: SIM115
        self._places: dict[int, tuple[int, int]] = {}
        self._flags: dict[int, list[Flagged]] = {}
        self._begun: dict[int, dict[int, Any]] = {}  # a cell's finished portions, by their `first`

    def close(self) -> None:
        self._spool.close()

    def add(self, cell: int, summary: CellSummary) -> None:
        place = self._spool.seek(0, os.SEEK_END)
        self._places[cell] = place, self._spool.write(summary.table.tobytes())
        if summary.flagged:
            self._flags[cell] = summary.flagged

    def _portions(self, ledger: Ledger) -> Iterator[Portion]:
        """What has no summary yet, in the order in which it was stored."""
        cells = self.catalog["cell"].to_pylist()
        rows = {cell: row for row, cell in enumerate(cells) if cell not in self._places}
        for cell in sorted(rows, key=lambda x: ledger.pieces(x)[:1, PART : OFFSET + 1].tolist()):
            truth = np.array(self.catalog["truth"][rows[cell]].as_py(), np.float64)
            places = ledger.places(cell)
            step = max(1, _ROWS_IN_MEMORY // max(sum(len(x.replicates) for x in places), 1))
            for first in range(0, len(truth), step):
                if cell not in self._places and first not in self._begun.get(cell, ()):
                    yield Portion(cell, places, first, truth[first : first + step], len(truth))

    def add_portion(self, portion: Portion, found: Any) -> None:
        done = self._begun.setdefault(portion.cell, {})
        done[portion.first] = found
        if sum(len(x if first else x.table) for first, x in done.items()) == portion.width:
            head, *rest = (done[first] for first in sorted(done))
            self.add(portion.cell, head.followed_by(rest))
            del self._begun[portion.cell]

    def shared_out(self, ledger: Ledger, seconds: float) -> Iterator[Summarising]:
        """The work that is left, in lots of about that length."""
        lot, size = list[Portion](), 0.0
        for portion in self._portions(ledger):
            lot.append(portion)
            if (size := size + Summarising([portion], self._measures).seconds) >= seconds:
                yield Summarising(lot, self._measures)
                lot, size = [], 0.0
        if lot:
            yield Summarising(lot, self._measures)

    def add_stored(self, folder: Folder, ledger: Ledger, after_each: Callable[[], None]) -> None:
        """Summarise here what has no summary yet."""
        reader = PartReader(folder)
        for portion in self._portions(ledger):
            self.add_portion(portion, portion.summarised(reader, self._measures))
            after_each()

    def _load(self, cell: int) -> Floats:
        place, size = self._places[cell]
        self._spool.seek(place)
        return np.frombuffer(self._spool.read(size))

    def tables(self) -> Iterator[Any]:
        """The summary in the job's order, a few cells at a time."""
        for first in range(0, len(self.catalog), _CHUNK):
            cells = self.catalog.slice(first, _CHUNK).combine_chunks()
            owner = pc.list_parent_indices(cells["parameters"])
            numbers = np.concatenate([self._load(cell) for cell in cells["cell"].to_pylist()])
            counts, measures = np.split(numbers.reshape(len(owner), -1).T, [len(_COUNTS)])
            own = {
                "estimator": cells["estimator"].take(owner),
                "parameter": pc.list_flatten(cells["parameters"]),
                "truth": None,  # it comes with the measures
                "replicates": np.full(len(owner), self._replicates),
                **dict(zip(_COUNTS, counts.astype(np.int64), strict=True)),
            }
            for name, column in zip(self._measures.columns, measures, strict=True):
                own[name] = column_of(name, column)
            if self._measures.kind == "calibration":
                del own["truth"]
            if self._precision:
                own["target_met"] = _target_met(self._precision, own, owner)
            if TRUTH_OF in cells.column_names:
                own[TRUTH_OF] = cells[TRUTH_OF].take(owner)
            swept = {name: c.take(owner) for name, c in swept_columns(cells, list(own)).items()}
            yield pa.table(swept | own)

    def problems(self) -> list[dict[str, Any]]:
        """How many replicates of each estimator failed or drew a warning, by reason.

        `first` is the first such replicate, and `row` is its cell's row in the catalog.
        """
        totals: dict[tuple[str, str, str], dict[str, Any]] = {}
        entries = (self.catalog[column].to_pylist() for column in ("cell", "estimator", "method"))
        for row, (cell, label, method) in enumerate(zip(*entries, strict=True)):
            for each in self._flags.get(cell, ()):
                new = {"estimator": label, "method": method, **each._asdict(), "replicates": 0}
                total = totals.setdefault((label, each.kind, each.reason), new | {"row": row})
                total["replicates"] += each.replicates
        return sorted(totals.values(), key=lambda total: (total["kind"], -total["replicates"]))
