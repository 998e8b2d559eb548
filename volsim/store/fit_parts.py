"""A fit's results on their way to the store.

A cell's bundle, or the file of its chains, is written before the part that lists its replicates. So
whatever the parts call done is there.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from volsim.cells.rows import OK, Rows
from volsim.core.fit_result import FitResult
from volsim.fitting import scores, summary
from volsim.fitting.backtest import RollingCell
from volsim.fitting.cell import FitCell
from volsim.fitting.summary import Report
from volsim.fitting.tables import tables
from volsim.fitting.updated import UpdatedCell
from volsim.store import bundles, parts
from volsim.store.bundles import Files
from volsim.store.chains import of_some_chains

ROWS_IN_A_BUNDLE = 2_500_000


def report(cell: FitCell, found: FitResult) -> Report:
    """The summary of one cell, from the fit result of all its chains or windows."""
    if isinstance(cell, UpdatedCell):
        return cell.report
    if isinstance(cell, RollingCell):
        return scores.report(cell, found)
    return summary.report(cell, found)


class Fitted(NamedTuple):
    cell: FitCell
    runs: range
    found: FitResult
    report: Report | None = None  # if it is known already


class _Finished(NamedTuple):
    """Whole cells whose dates are in one time zone."""

    zone: str | None
    reports: dict[int, Report]
    tables: Iterable[tuple[str, Any]]


def _tables(whole: Sequence[tuple[FitCell, FitResult, Report]]) -> Iterator[tuple[str, Any]]:
    made = tables([each for each in whole if each[2].status == OK], whole[0][0].series.zone)
    while True:
        with np.errstate(all="ignore"):
            table = next(made, None)
        if table is None:
            return
        yield table


@dataclass
class FitPart:
    """The results of one shard, or of several that the driver has gathered for one set of files."""

    rows: list[Rows] = field(default_factory=list)
    finished: list[_Finished] = field(default_factory=list)
    chains: Files = field(default_factory=dict)
    size: int = 0  # in rows, once its tables are made

    @classmethod
    def of(cls, fitted: Iterable[Fitted]) -> "FitPart":
        """Its tables are made when they are first needed, which can happen only once."""
        part, by_zone = cls(), dict[str | None, list[tuple[FitCell, FitResult, Report]]]()
        for cell, runs, found, known in fitted:
            part.rows.append(Rows.of(cell.id, runs.start, cell.parameters, found.estimates))
            if runs == cell.whole():
                whole = cell, found, known or report(cell, found)
                by_zone.setdefault(cell.series.zone, []).append(whole)
            else:
                part.chains |= of_some_chains(cell, runs.start, found)
        for zone, each in by_zone.items():
            part.finished.append(_Finished(zone, {x.id: own for x, _, own in each}, _tables(each)))
        return part

    def with_tables(self) -> "FitPart":
        """A copy that holds its tables, and so can be sent to the driver."""
        finished = [each._replace(tables=list(each.tables)) for each in self.finished]
        size = sum(len(table) for each in finished for _, table in each.tables)
        size += sum(rows.size for rows in self.rows)
        size += sum(map(len, self.chains.values())) // parts.BYTES_PER_ROW
        return replace(self, finished=finished, size=size)

    def add(self, other: "FitPart") -> None:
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
