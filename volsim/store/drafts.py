"""Results on their way to the store: rows of estimates, and for a fit its tables or its chains.

A cell's bundle, or the file of its chains, is written before the part that lists its replicates. So
whatever the parts call done is there.
"""

import io
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from xxhash import xxh3_64_digest

from volsim.cells.rows import Rows
from volsim.core.estimates import OK, Estimates
from volsim.core.fit_result import FitResult, FitSummary, Paths
from volsim.fitting.cell import FitCell
from volsim.fitting.columns import SCHEMAS, as_arrow, in_zone
from volsim.fitting.fit import SeriesFit, pieces_of
from volsim.store import bundles, earlier, parts
from volsim.store.backends.folder import Folder, Staged
from volsim.store.bundles import Files
from volsim.store.checksums import naming
from volsim.store.fits import model_row
from volsim.store.inventory import CHAINS, MODELS, STORED
from volsim.store.ledger import START, Ledger

ROWS_IN_A_BUNDLE = 2_500_000
SECONDS_A_PIECE = 0.1


def chains_name(cell: int, first: int) -> str:
    return f"{CHAINS}/{cell:016x}-{first}.v2.npz"


def of_some_chains(cell: FitCell, first: int, found: FitResult) -> Files:
    estimates, content = found.estimates, io.BytesIO()
    arrays: dict[str, Any] = {
        "table": estimates.table,
        "unbounded": np.array(estimates.unbounded, np.int64),
        **{f"failure.{reason}": flags for reason, flags in estimates.failures.items()},
        **{f"warning.{reason}": flags for reason, flags in estimates.warnings.items()},
        **{f"concern.{reason}": flags for reason, flags in estimates.concerns.items()},
        "draws": found.draws,
        **found.paths.arrays(),
    }
    np.savez(content, **{name: array for name, array in arrays.items() if array is not None})
    content.write(xxh3_64_digest(content.getvalue()))  # an archive may have bytes after its end
    return {chains_name(cell.id, first): content.getvalue()}


def read_chains(folder: Folder, cell: int, first: int) -> FitResult:
    name = chains_name(cell, first)
    with naming(folder, name):
        content = folder.read(name)
        if xxh3_64_digest(content[:-8]) != content[-8:] and not earlier.is_bare_archive(content):
            raise ValueError
        arrays = dict(np.load(io.BytesIO(content), allow_pickle=False))
        failures, warnings, concerns = (
            {key.removeprefix(kind): flags for key, flags in arrays.items() if key.startswith(kind)}
            for kind in ("failure.", "warning.", "concern.")
        )
        unbounded = tuple(arrays.pop("unbounded"))
        estimates = Estimates(arrays.pop("table"), failures, warnings, unbounded, concerns)
    draws, rest = arrays.pop("draws", None), {key: x for key, x in arrays.items() if "." not in key}
    return FitResult(estimates, draws, Paths.of(rest))


class _Finished(NamedTuple):
    """Whole cells whose dates are in one time zone."""

    zone: str | None
    reports: dict[int, FitSummary]
    tables: Iterable[tuple[str, Any]]


def _tables(fits: Mapping[int, SeriesFit], zone: str | None) -> Iterator[tuple[str, Any]]:
    """Named Arrow tables of bounded size. Within a table, the rows of one cell are consecutive."""
    by_extent: dict[Any, Any] = {}
    for name, schema in SCHEMAS.items():
        for lot in pieces_of(fits, name):
            # Tables with one row for each of the same last dates can share memory.
            is_by_date = name in ("volatility", "residuals")
            extent = tuple((cell, piece.rows) for cell, piece in lot) if is_by_date else None
            table = as_arrow(in_zone(schema, zone), lot, by_extent.get(extent))
            by_extent |= {extent: table} if extent else {}
            yield name, table
    sound = ((cell, fit) for cell, fit in fits.items() if fit.summary.status == OK)
    if lot := [(cell, model_row(fit)) for cell, fit in sound if fit.paths.starts is not None]:
        yield MODELS, as_arrow(STORED[MODELS], lot)


@dataclass
class Draft:
    """The results of one shard, or of several that the driver has gathered for one set of files."""

    rows: list[Rows] = field(default_factory=list)
    finished: list[_Finished] = field(default_factory=list)
    chains: Files = field(default_factory=dict)
    size: int = 0  # in rows, once its tables are made

    @classmethod
    def of_fits(cls, fits: Iterable[SeriesFit]) -> "Draft":
        """Its tables are made when they are first needed, which can happen only once."""
        draft, by_zone = cls(), dict[str | None, dict[int, SeriesFit]]()
        for fit in fits:
            draft.rows.append(Rows.of(fit.cell.id, 0, fit.cell.parameters, fit.result.estimates))
            by_zone.setdefault(fit.cell.series.zone, {})[fit.cell.id] = fit
        for zone, own in by_zone.items():
            summaries = {cell: fit.summary for cell, fit in own.items()}
            draft.finished.append(_Finished(zone, summaries, _tables(own, zone)))
        return draft

    def add_runs(self, cell: FitCell, runs: range, found: FitResult) -> None:
        """Add some of a cell's chains or windows, which are pooled with the others at the end."""
        self.rows.append(Rows.of(cell.id, runs.start, cell.parameters, found.estimates))
        self.chains |= of_some_chains(cell, runs.start, found)

    def with_tables(self) -> "Draft":
        """A copy that holds its tables, and so can be sent to the driver."""
        finished = [each._replace(tables=list(each.tables)) for each in self.finished]
        size = sum(len(table) for each in finished for _, table in each.tables)
        size += sum(rows.size for rows in self.rows)
        size += sum(map(len, self.chains.values())) // parts.BYTES_PER_ROW
        return replace(self, finished=finished, size=size)

    def add(self, other: "Draft") -> None:
        self.rows += other.rows
        self.finished += other.finished
        self.chains |= other.chains
        self.size += other.size

    def files(self) -> Files:
        files = dict(self.chains)
        for zone in dict.fromkeys(each.zone for each in self.finished):
            own = [each for each in self.finished if each.zone == zone]
            reports = {cell: found for each in own for cell, found in each.reports.items()}
            files |= bundles.encode(reports, itertools.chain(*(each.tables for each in own)))
        return files

    def encoded(self) -> parts.Encoded:
        return replace(parts.encode(self.rows), files=self.files())


class Pooling(NamedTuple):
    """Cells that become one bundle, each with the first run of each of its pieces."""

    cells: list[tuple[FitCell, list[int]]]

    @property
    def seconds(self) -> float:
        return SECONDS_A_PIECE * sum(len(firsts) for _, firsts in self.cells)

    def run(self, folder: Folder) -> list[Staged]:
        each = ((x, [read_chains(folder, x.id, i) for i in firsts]) for x, firsts in self.cells)
        draft = Draft.of_fits(SeriesFit(cell, FitResult.join(results)) for cell, results in each)
        return [folder.stage(*each) for each in draft.files().items()]


def poolings(cells: Sequence[FitCell], ledger: Ledger, workers: int) -> Iterator[Pooling]:
    batch, rows = Pooling([]), 0
    for cell in cells:
        batch.cells.append((cell, ledger.pieces(cell.id)[:, START].tolist()))
        rows += len(cell.whole()) * cell.rows
        is_a_share = len(batch.cells) * workers >= len(cells)
        if rows >= ROWS_IN_A_BUNDLE or is_a_share or cell is cells[-1]:
            yield batch
            batch, rows = Pooling([]), 0
