"""Read the parts back: one cell's rows, in the order of their replicates."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from volsim.cells.rows import Labels
from volsim.core.estimates import OK
from volsim.inference import COLUMNS
from volsim.numerics import Floats
from volsim.store.backends.folder import Folder
from volsim.store.ledger import Place
from volsim.store.parts import opened


def _labels(column: Any, usual: str) -> Labels:
    coded = column.combine_chunks()
    words = coded.dictionary.to_pylist()
    unusual = tuple(word for word in words if word != usual)
    if not unusual:
        return Labels.usual(len(coded))
    recode = np.array(
        [0 if w == usual else unusual.index(w) + 1 for w in [*words, usual]], np.int32
    )
    return Labels(recode[coded.indices.fill_null(len(words)).to_numpy()], unusual)


class PartReader:
    """Reads runs of rows, keeping the last few row groups: the next run is usually in them."""

    def __init__(self, folder: Folder) -> None:
        self._file = functools.lru_cache(maxsize=4)(functools.partial(opened, folder))
        self._group = functools.lru_cache(maxsize=8)(self._decode)

    def _decode(self, name: str, group: int) -> tuple[Floats, Labels, Labels]:
        table = self._file(name).table([group], [*COLUMNS, "status", "warning"])
        values = np.array([table[column].to_numpy() for column in COLUMNS])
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

    def labels(self, name: str, first: int, count: int) -> tuple[Labels, Labels]:
        """The status and the warning of `count` rows of a part from row `first`."""
        slices = self._slices(name, first, count)
        status, warning = (
            Labels.join([group[i].only(rows) for group, rows in slices]) for i in (1, 2)
        )
        return status, warning


class StoredCell:
    def __init__(self, reader: PartReader, places: Sequence[Place]) -> None:
        self._reader, self._places = reader, places
        runs = (np.arange(each.replicates.start, each.replicates.stop) for each in places)
        self.replicates = np.concatenate([np.arange(0), *runs])

    def labels(self) -> tuple[Labels, Labels]:
        """The status and the warning of each stored replicate."""
        nothing = Labels.usual(0)
        each = (self._reader.labels(name, at, len(own)) for name, at, _, own in self._places)
        status, warning = map(Labels.join, zip((nothing, nothing), *each, strict=True))
        return status, warning

    def values(self, first: int, count: int = 1) -> Floats:
        """The values of `count` parameters from index `first`, as (COLUMNS, count, replicates)."""
        values, filled = np.empty((len(COLUMNS), count, len(self.replicates))), 0
        for name, offset, stride, own in self._places:
            size = (count - 1) * stride + len(own)
            block = self._reader.values(name, offset + first * stride, size)
            runs = np.lib.stride_tricks.sliding_window_view(block, len(own), axis=1)
            values[:, :, filled : filled + len(own)] = runs[:, ::stride]
            filled += len(own)
        return values
