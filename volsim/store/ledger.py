"""Which replicates of which cells are stored, and where.

Parts can overlap, as after a file was copied. Their bits are then equal, and the first is used.
"""

from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from volsim.store.backends.folder import Folder
from volsim.store.parts import Part, read_footer

CELL, START, STOP, PARAMETERS, PART, OFFSET, _SKIPPED = range(7)


class Place(NamedTuple):
    """Where a run of replicates is. Its piece may have others before it and after it."""

    name: str
    offset: int  # the row of the first replicate's first parameter
    stride: int  # the rows from one parameter to the next
    replicates: range


def _without_repeats(pieces: NDArray[np.int64]) -> NDArray[np.int64]:
    """The sorted pieces, each starting after those before it. Some may be left empty."""
    before, after = pieces[:-1], pieces[1:]
    twice = (before[:, CELL] == after[:, CELL]) & (before[:, STOP] > after[:, START])
    for cell in np.unique(after[twice, CELL]).tolist():
        own = pieces[slice(*(pieces[:, CELL].searchsorted(cell, x) for x in ("left", "right")))]
        reached = np.maximum.accumulate(own[:-1, STOP])
        own[1:, _SKIPPED] = np.clip(reached, own[1:, START], own[1:, STOP]) - own[1:, START]
        own[:, START] += own[:, _SKIPPED]
    return pieces


class Ledger:
    def __init__(self, parts: Sequence[Part], most: int | None = None) -> None:
        """With `most`, the places and counts of replicates leave out those from that index on."""
        self.parts, self._most = list(parts), most or np.iinfo(np.int64).max
        blocks = [np.empty((0, 7), np.int64)]
        for number, part in enumerate(self.parts):
            pieces, sizes = part.pieces, part.sizes
            place = [np.full(len(pieces), number), np.cumsum(sizes) - sizes, 0 * sizes]
            blocks.append(np.column_stack([pieces, *place]))
        pieces = np.concatenate(blocks)
        pieces = _without_repeats(pieces[np.lexsort((pieces[:, START], pieces[:, CELL]))])
        self._repeating = pieces[pieces[:, _SKIPPED] > 0]
        self._pieces = pieces[pieces[:, START] < pieces[:, STOP]]
        self._cells = self._pieces[:, CELL].copy()

    @classmethod
    def read(cls, folder: Folder, names: Sequence[str], most: int | None = None) -> "Ledger":
        with ThreadPoolExecutor(8) as threads:  # on S3 each footer is a round trip
            return cls(list(threads.map(lambda name: read_footer(folder, name), names)), most)

    @property
    def repeats(self) -> dict[str, list[tuple[int, int, int]]]:
        """For each part that repeats others, those replicates as (cell, start, stop)."""
        found: dict[str, list[tuple[int, int, int]]] = {}
        for cell, start, _, _, part, _, skipped in self._repeating.tolist():
            found.setdefault(self.parts[part].name, []).append((cell, start - skipped, start))
        return found

    def distinct_parts(self) -> list[Part]:
        """The parts as they would be without their repeats, and without any beyond `most`."""
        pieces = self._pieces[self._pieces[:, START] < self._most]
        pieces[:, STOP] = np.minimum(pieces[:, STOP], self._most)
        pieces = pieces[np.lexsort((pieces[:, OFFSET], pieces[:, PART]))]
        each = np.split(pieces[:, :PART], pieces[:, PART].searchsorted(range(1, len(self.parts))))
        return [Part(part.name, own) for part, own in zip(self.parts, each, strict=False)]

    @property
    def cells(self) -> set[int]:
        return set(np.unique(self._cells).tolist())

    def count(self, cells: Iterable[int]) -> int:
        """The number of stored replicates of those cells."""
        own = self._pieces[np.isin(self._cells, list(cells))]
        return int(np.diff(np.minimum(own[:, [START, STOP]], self._most)).sum())

    def pieces(self, cell: int) -> NDArray[np.int64]:
        """The cell's pieces, in the order of their replicates."""
        return self._pieces[
            self._cells.searchsorted(cell) : self._cells.searchsorted(cell, "right")
        ]

    def places(self, cell: int) -> list[Place]:
        return [
            Place(self.parts[part].name, offset + skipped, stop - start + skipped, own)
            for _, start, stop, _, part, offset, skipped in self.pieces(cell).tolist()
            if (own := range(start, min(stop, self._most)))
        ]

    def missing(self, cell: int, replicates: int) -> list[range]:
        pieces = self.pieces(cell)
        starts, stops = [0, *pieces[:, STOP].tolist()], [*pieces[:, START].tolist(), replicates]
        gaps = (range(a, min(b, replicates)) for a, b in zip(starts, stops, strict=True))
        return list(filter(None, gaps))
