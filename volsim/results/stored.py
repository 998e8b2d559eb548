"""One cell's rows, read back in the order of their replicates."""

import numpy as np

from volsim.inference import COLUMNS
from volsim.numerics import Floats
from volsim.results.ledger import Ledger
from volsim.results.parts import PartReader
from volsim.results.rows import Labels


class StoredCell:
    def __init__(self, reader: PartReader, ledger: Ledger, cell: int) -> None:
        pieces = ledger.pieces(cell).tolist()
        self._reader = reader
        self._pieces = [
            (ledger.parts[part].name, offset, stop - start)
            for _, start, stop, _, part, offset in pieces
        ]
        runs = (np.arange(start, stop) for _, start, stop, *_ in pieces)
        self.replicates = np.concatenate([np.arange(0), *runs])

    def labels(self) -> tuple[Labels, Labels]:
        """Status and warning."""
        nothing = Labels.usual(0)
        each = [(nothing, nothing), *(self._reader.labels(*piece) for piece in self._pieces)]
        status, warning = map(Labels.join, zip(*each, strict=True))
        return status, warning

    def values(self, first: int, count: int = 1) -> Floats:
        """(COLUMNS, count, replicates) of so many parameters, from that one on."""
        values, filled = np.empty((len(COLUMNS), count, len(self.replicates))), 0
        for name, offset, length in self._pieces:
            block = self._reader.values(name, offset + first * length, count * length)
            values[:, :, filled : filled + length] = block.reshape(len(COLUMNS), count, length)
            filled += length
        return values
