"""Which replicates of which cells are stored, where, and how to read them back in order.

Parts can overlap, as after a file was copied. Their bits are then equal, and the first is used.
"""

import functools
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from volsim.cells.rows import Labels
from volsim.core.estimates import OK
from volsim.inference import COLUMNS, with_truths
from volsim.numerics import Floats, Integers
from volsim.store.backends.folder import Folder
from volsim.store.parts import TRUTH, Part, opened, read_footer

CELL, START, STOP, PARAMETERS, PART, OFFSET, _SKIPPED = range(7)


class Place(NamedTuple):
    """Where a run of replicates is. Its piece may have others before it and after it."""

    name: str
    offset: int  # the row of the first replicate's first parameter
    stride: int  # the rows from one parameter to the next
    replicates: range


def _without_repeats(pieces: Integers) -> Integers:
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

    def pieces(self, cell: int) -> Integers:
        """The cell's pieces, in the order of their replicates."""
        end = self._cells.searchsorted(cell, "right")
        return self._pieces[self._cells.searchsorted(cell) : end]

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


def _labels(column: Any, usual: str) -> Labels:
    coded = column.combine_chunks()
    words = coded.dictionary.to_pylist()
    unusual = tuple(word for word in words if word != usual)
    if not unusual:
        return Labels.usual(len(coded))
    codes = [0 if w == usual else unusual.index(w) + 1 for w in [*words, usual]]
    recode = np.array(codes, np.int32)
    return Labels(recode[coded.indices.fill_null(len(words)).to_numpy()], unusual)


class PartReader:
    """Reads runs of rows, keeping the last few row groups: the next run is usually in them."""

    def __init__(self, folder: Folder) -> None:
        self._file = functools.lru_cache(maxsize=4)(functools.partial(opened, folder))
        self._group = functools.lru_cache(maxsize=8)(self._decode)

    def _decode(self, name: str, group: int) -> tuple[Floats, Labels, Labels]:
        file = self._file(name)
        numbers = [x for x in (*COLUMNS, TRUTH.name) if x in file.metadata.schema.names]
        table = file.table([group], [*numbers, "status", "warning"])
        values = np.array([table[column].to_numpy() for column in numbers])
        return values, _labels(table["status"], OK), _labels(table["warning"], "")

    def _slices(self, name: str, first: int, count: int) -> list[tuple[Any, slice]]:
        starts, groups = (file := self._file(name)).edges, file.groups_with(first, first + count)
        return [
            (self._group(name, i), slice(max(first - starts[i], 0), first + count - starts[i]))
            for i in groups
        ]

    def values(self, name: str, first: int, count: int) -> Floats:
        """The values of `count` rows of a part from row `first`, as (COLUMNS, count)."""
        return np.hstack([group[0][:, rows] for group, rows in self._slices(name, first, count)])

    def labels(self, name: str, first: int, count: int) -> list[tuple[Labels, Labels]]:
        """The status and the warning of `count` rows of a part from row `first`, by row group."""
        slices = self._slices(name, first, count)
        return [(status.only(rows), warning.only(rows)) for (_, status, warning), rows in slices]


class StoredCell:
    def __init__(self, reader: PartReader, places: Sequence[Place]) -> None:
        self._reader, self._places = reader, places
        runs = (np.arange(each.replicates.start, each.replicates.stop) for each in places)
        self.replicates = np.concatenate([np.arange(0), *runs])

    def labels(self) -> tuple[Labels, Labels]:
        """The status and the warning of each stored replicate."""
        found = [(Labels.usual(0), Labels.usual(0))]
        for name, offset, _, own in self._places:
            found += self._reader.labels(name, offset, len(own))
        status, warning = map(Labels.join, zip(*found, strict=True))
        return status, warning

    def values(self, first: int, count: int = 1) -> Floats:
        """The values of `count` parameters from index `first`, as `Rows.values` has them."""
        values, filled = np.empty((len(COLUMNS), count, len(self.replicates))), 0
        for name, offset, stride, own in self._places:
            size = (count - 1) * stride + len(own)
            block = self._reader.values(name, offset + first * stride, size)
            runs = np.lib.stride_tricks.sliding_window_view(block, len(own), axis=1)
            values = with_truths(values) if len(runs) > len(values) else values
            values[: len(runs), :, filled : filled + len(own)] = runs[:, ::stride]
            filled += len(own)
        return values
