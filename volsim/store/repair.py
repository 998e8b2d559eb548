"""Read all that a folder holds, and work out how to make it whole and free of repeats.

What is undamaged stays, down to the row groups of a damaged file. A fit's replicates count as
stored only if their tables or their chains are there too.
"""

import contextlib
from collections.abc import Collection, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from volsim.store import bundles, parts
from volsim.store.backends.folder import Folder
from volsim.store.bundles import Bundle
from volsim.store.checksums import Damaged
from volsim.store.drafts import chains_name, read_chains
from volsim.store.inventory import CHAINS, REPORTS, within
from volsim.store.ledger import CELL, Ledger
from volsim.store.parts import Part


class Repair:
    """Nothing in the folder changes until `carry_out`."""

    def __init__(self, folder: Folder, names: Sequence[str], is_fit: bool) -> None:
        self._folder, self._names = folder, names
        self.damaged: list[str] = []
        with ThreadPoolExecutor(8) as threads:  # on S3 each read is a round trip
            found = list(filter(None, threads.map(self._part, within(parts.SUBFOLDER, names))))
            reports = filter(None, threads.map(self._bundle, within(REPORTS, names)))
            self._bundles = list(reports)  # each with the cells that it keeps
        self._rows = {whole.name: whole.sizes.sum() for whole, _ in found}
        self._parts = Ledger([sound for _, sound in found]).distinct_parts()
        if is_fit:
            finished = set[int]().union(*(cells for _, cells in self._bundles))
            self._parts = [self._with_their_files(part, finished) for part in self._parts]

    def _part(self, name: str) -> tuple[Part, Part] | None:
        with contextlib.suppress(Damaged):
            whole, sound = parts.examine(self._folder, name)
            self.damaged += [name] * (len(sound.pieces) < len(whole.pieces))
            return whole, sound
        self.damaged.append(name)
        return None

    def _bundle(self, name: str) -> tuple[Bundle, set[int]] | None:
        try:
            bundle = bundles.read_bundle(self._folder, name)
        except Damaged:
            self.damaged.append(name)
            return None
        lost = {x: bundles.damaged_cells(self._folder, bundle, x) for x in bundle.tables}
        self.damaged += [bundle.file(table) for table, cells in lost.items() if cells]
        return bundle, set(bundle.cells).difference(*lost.values())

    def _has_chains(self, cell: int, start: int, stop: int) -> bool:
        with contextlib.suppress(Damaged):
            return len(read_chains(self._folder, cell, start).estimates.table) == stop - start
        return False

    def _with_their_files(self, part: Part, finished: Collection[int]) -> Part:
        pieces = part.pieces[:, :3].tolist()
        return part.only([each[CELL] in finished or self._has_chains(*each) for each in pieces])

    @property
    def ledger(self) -> Ledger:
        """The replicates that will be left."""
        return Ledger(self._parts)

    def keep_only(self, cells: Collection[int], most: int | None) -> None:
        """Also discard every other cell, and any replicates from the index `most` on."""
        own = [part.only(np.isin(part.pieces[:, CELL], list(cells))) for part in self._parts]
        self._parts = Ledger(own, most).distinct_parts()

    def carry_out(self) -> tuple[Ledger, bool]:
        """Returns what is left, and whether anything changed. Whole files go first, for room."""
        left = [part for part in self._parts if len(part.pieces)]
        unhoused, used = self.ledger.cells, list[tuple[Bundle, set[int]]]()
        for bundle, cells in self._bundles:
            if own := cells & unhoused:
                used.append((bundle, own))
                unhoused -= own
        needed = {part.name for part in left} | {name for x, _ in used for name in x.files}
        if within(CHAINS, self._names):
            needed |= {chains_name(*x) for part in left for x in part.pieces[:, :2].tolist()}
        if unused := [name for name in self._names if name not in needed]:
            self._folder.delete(*unused)
        cut = [i for i, part in enumerate(left) if part.sizes.sum() < self._rows[part.name]]
        for i in cut:
            left[i] = parts.cut_down(self._folder, left[i])
        smaller = [(bundle, own) for bundle, own in used if len(own) < len(bundle.cells)]
        for bundle, own in smaller:
            bundles.cut_down(self._folder, bundle, own)
        return Ledger(left), bool(unused or cut or smaller)
