"""Finish the cells whose chains or windows ran in several shards."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from volsim.core.fit_result import FitResult
from volsim.fitting.cell import FitCell
from volsim.fitting.fit import SeriesFit
from volsim.store.backends.folder import Folder, Staged
from volsim.store.chains import read_chains
from volsim.store.fit_parts import ROWS_IN_A_BUNDLE, FitPart
from volsim.store.ledger import START, Ledger

SECONDS_A_PIECE = 0.1


class Pooling(NamedTuple):
    """Cells that become one bundle, each with the first run of each of its pieces."""

    cells: list[tuple[FitCell, list[int]]]

    @property
    def seconds(self) -> float:
        return SECONDS_A_PIECE * sum(len(firsts) for _, firsts in self.cells)

    def run(self, folder: Folder) -> list[Staged]:
        each = ((x, [read_chains(folder, x.id, i) for i in firsts]) for x, firsts in self.cells)
        part = FitPart.of(SeriesFit(cell, FitResult.join(results)) for cell, results in each)
        return [folder.stage(*each) for each in part.files().items()]


def poolings(cells: Sequence[FitCell], ledger: Ledger, workers: int) -> Iterator[Pooling]:
    batch, rows = Pooling([]), 0
    for cell in cells:
        batch.cells.append((cell, ledger.pieces(cell.id)[:, START].tolist()))
        rows += len(cell.whole()) * cell.rows
        is_a_share = len(batch.cells) * workers >= len(cells)
        if rows >= ROWS_IN_A_BUNDLE or is_a_share or cell is cells[-1]:
            yield batch
            batch, rows = Pooling([]), 0
