"""A results folder, opened by the one run that may write to it."""

import contextlib
import functools
import os
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from volsim.cells import catalog
from volsim.cells.cell import Cell
from volsim.errors import InputError, argument, counted
from volsim.fitting.cell import FitCell
from volsim.numerics import Floats
from volsim.spec.base import Job
from volsim.store import drafts, earlier, inventory, manifest, summary
from volsim.store.backends.folder import Folder, MemoryFolder
from volsim.store.bundles import Bundle, Bundles
from volsim.store.checksums import Checked, Damaged, sealed
from volsim.store.drafts import ROWS_IN_A_BUNDLE, Draft
from volsim.store.fits import StoredFits
from volsim.store.ledger import Ledger, PartReader, StoredCell
from volsim.store.package import Package, unused_files
from volsim.store.parts import BYTES_PER_ROW, Encoded, Part, StagedPart, write_part
from volsim.store.repair import Repair
from volsim.store.reuse import Holdings
from volsim.store.snapshot import Snapshot
from volsim.study.cell import bytes_per_row

_PART_ROWS = 1_000_000
_PART_PIECES = 10_000
_WRITERS = 64  # threads: encoding, syncing and uploading all release the GIL
_COMMIT_ROWS = 1000  # what a part that its worker wrote counts for, among the next
_ROWS_BEING_WRITTEN = min(os.cpu_count() or 1, 4) * _PART_ROWS
# Finished work waits in memory for a share of the run so far, within these bounds in seconds.
# A kill then loses little, and a long run does not leave a flood of small files.
_SHORTEST_WAIT, _LONGEST_WAIT = 3.0, 300.0
_SHARE, _FITS_SHARE = 0.1, 0.25  # a fit writes several files each time
_SHORTEST_TASK, _LONGEST_TASK = 0.2, 10.0  # seconds

Content = Draft | Encoded | StagedPart
SummaryTask = summary.Summarising | drafts.Pooling
"""Work on the stored results that any process with the folder can do."""


def _write_out(folder: Folder, content: Content) -> tuple[Part, int]:
    return write_part(folder, content.encoded() if isinstance(content, Draft) else content)


def listing(parts: Sequence[Part], bundled: Sequence[Bundle], cells: set[int]) -> dict[str, Any]:
    """For the manifest of a finished run: the files that hold its cells, and how far those go."""
    stops = {x.name: [stop for i, _, stop, _ in x.pieces.tolist() if i in cells] for x in parts}
    own = [name for name, each in stops.items() if each]
    of_bundles = [name for each in bundled for name in each.files]
    most = max((max(stops[name]) for name in own), default=0)
    return {"parts": len(own), "stored": sorted(own + of_bundles), "most_stored": most}


def size_text(size: float) -> str:
    for unit, name in ((1e12, "TB"), (1e9, "GB"), (1e6, "MB")):
        if size >= unit:
            return f"{size / unit:,.1f} {name}"
    return f"{size / 1e3:.0f} kB"


class Store:
    """The writer of a results folder. Every step leaves it readable and resumable after a kill."""

    def __init__(self, folder: Folder, job: Job, overwrite: bool, refresh: bool) -> None:
        """Check the locked folder and repair it. It becomes this job's only with `begin`."""
        self.folder, self._job, self._overwrites = folder, job, overwrite
        cells, self._manifest = job.catalog(), manifest.begin(job.resolved())
        self._most = manifest.most_replicates(self._manifest["job"])
        if account := job.account():
            self._manifest["data"] = account
        self.data_read = account.get("read", [])
        self._held = held = Holdings(folder, cells)
        self._package = None
        if not isinstance(folder, MemoryFolder):
            self._package = Package(job, folder, held.manifest or {})
            self._manifest = self._package.portable(self._manifest) | self._package.record()
        self._describe(cells)
        self.remarks: list[str] = []
        """What the run does to the stored results, besides adding to them."""
        self.ledger, self._was_repaired = (Ledger([]), False) if overwrite else self._kept(refresh)
        """The replicates that were stored when the run began."""
        self._may_be_a_part = not (overwrite or refresh or self._was_repaired)
        self._summary = summary.Summary(self._catalog, job.kind, job.header.model_dump())
        self._reader = PartReader(folder)
        self._writers = ThreadPoolExecutor(_WRITERS, "volsim-writer")
        self._writing: deque[tuple[Future[tuple[Part, int]], int]] = deque()  # with its rows
        self._rows_being_written = 0
        self._waiting = Draft()
        self._opened = self._flushed = time.monotonic()
        self._parts: list[Part] = []
        self.bytes_written = self.rows_written = 0
        self.seconds_to_summarise = 0.0  # roughly, for what has come so far
        self._catalogs_checksum = ""  # once the folder is this job's
        for part in self.ledger.parts:
            self._count(part)
        if job.header.solve:
            self.advance()

    def _describe(self, cells: Any) -> None:
        cells = self._package.portable_catalog(cells) if self._package else cells
        self._ids = {} if self._overwrites else self._held.earlier_ids(cells)
        ids = [self._ids.get(cell, cell) for cell in cells["cell"].to_pylist()]
        self._catalog = catalog.with_column(cells, "cell", ids)

    def advance(self) -> Ledger:
        """Let the job add the cells that follow from what is stored. Returns all that is stored."""
        ledger, has_grown = Ledger(self._parts, self._most), False

        def stored(cell: Cell, place: int) -> Floats | None:
            if ledger.missing(own := self._ids.get(cell.id, cell.id), self._job.header.replicates):
                return None
            return StoredCell(self._reader, ledger.places(own)).values(place)[:, 0]

        while self._job.advance(stored):
            self._describe(self._job.catalog())
            self._summary.catalog, has_grown = self._catalog, True
        if has_grown and self._catalogs_checksum:
            self._write_catalog()
        return ledger

    def _write_catalog(self) -> None:
        content, self._catalogs_checksum = sealed([self._catalog])
        self.folder.write(manifest.CATALOG, content)

    def _kept(self, refresh: bool) -> tuple[Ledger, bool]:
        """What the folder holds once it is repaired, and whether it needed that."""
        held, kind = self._held, self._job.kind
        if (other := held.kind(otherwise=kind)) != kind:
            raise InputError(
                f"{self.folder} holds a {other}, and this job is a {kind}. Use another "
                f"{argument('out')}, or {argument('overwrite', True)} to delete it"
            )
        repair = Repair(self.folder, held.names, kind == "fit")
        stored = repair.ledger.cells
        if not refresh:
            is_whole = not (repair.damaged or held.lacks_files)
            guarded = stored if is_whole else stored | catalog.ids(held.shown)
            held.refuse_other_settings(guarded, self._catalog, self._manifest["job"])
        if damaged := sorted(held.damaged + repair.damaged):
            others = f" and {counted(len(damaged) - 1, 'other file')}" if damaged[1:] else ""
            self.remarks.append(f"Repairing the damage to {damaged[0]}{others}.")
        self.remarks += held.superseded(stored, self._catalog)
        return repair.carry_out()

    @classmethod
    @contextlib.contextmanager
    def open(
        cls, folder: Folder, job: Job, overwrite: bool, refresh: bool = False
    ) -> Iterator["Store"]:
        with folder.locked():
            try:
                store = cls(folder, job, overwrite, refresh)
            except OSError as error:
                raise InputError(f"{folder} cannot be read or repaired: {error}") from None
            with contextlib.closing(store._summary), store._writers:
                yield store

    def cells(self) -> list[Cell]:
        """The job's cells, with the ids that they have in this folder."""
        ids = self._ids
        return [x.stored_as(ids[x.id]) if x.id in ids else x for x in self._job.cells()]

    @property
    def stored_replicates(self) -> int:
        """How many of this job's replicates were stored when the run began."""
        return self._found.count(catalog.ids(self._catalog))

    @property
    def unused_cells(self) -> int:
        """How many stored cells this job does not use."""
        return len(self.ledger.cells - catalog.ids(self._catalog))

    @functools.cached_property
    def _found(self) -> Ledger:
        return Ledger(self.ledger.parts, self._most)

    def found(self, cell: int) -> StoredCell:
        """The rows that a cell had when the run began."""
        return StoredCell(self._reader, self._found.places(cell))

    def as_part(self) -> Snapshot | None:
        """The results, if the job asks only for a part of the folder's own job."""
        if not (self._may_be_a_part and self._held.is_within(self._manifest["job"], self._catalog)):
            return None
        return Snapshot(self.folder).seen_by(self._manifest, self._catalog)

    def is_current(self) -> bool:
        """Whether the folder is already whole, with this very job's summary and true values."""
        before = self._held.manifest or {}
        keys = ("format_version", "job", "data")
        if not before.get("complete") or any(before.get(x) != self._manifest.get(x) for x in keys):
            return False
        if self._overwrites or self._was_repaired or self._held.damaged:
            return False
        if (self._package and self._package.to_write) or self._held.lacks_files:
            return False
        with contextlib.suppress(Damaged), Checked(self.folder, summary.FILE) as file:
            is_same = file.checksum == before["checksums"][summary.FILE]
            is_sound = is_same and not file.damaged_groups()
            return bool(is_sound and self._held.shown.equals(self._catalog))
        return False

    def _demand_room(self, rows: int) -> None:
        """Refuse a job that would not fit. A trial finds the size of its rows, if that matters."""
        copies, free = self._package.size() if self._package else 0, self.folder.free_bytes()
        for name in self._held.names if self._overwrites else ():
            if copies + rows * BYTES_PER_ROW > free:
                with self.folder.open(name) as file:
                    free += file.size()
        if copies + rows * BYTES_PER_ROW > free:
            needed = copies + rows * bytes_per_row(self._job.cells(), BYTES_PER_ROW)
            if needed > free:
                sizes = f"about {size_text(needed)}, and {size_text(free)} is free"
                raise InputError(f"{self.folder}: the job needs {sizes}")

    def begin(self, rows: int) -> None:
        """Make the folder this job's, with `rows` still to come."""
        self._demand_room(rows)
        folder, held = self.folder, self._held
        if not all(map(inventory.is_of_this_format, held.names)):
            self._manifest[earlier.FLAG] = True
        known = catalog.of_cells(held.described, self.ledger.cells | {*self._ids.values()})
        has_unused = bool(self._ids or catalog.ids(known) - catalog.ids(self._catalog))
        try:
            if has_unused:  # it lists the job's cells too, in case of a kill or of damage
                folder.write(manifest.UNUSED, sealed([known])[0])
            manifest.write(folder, self._manifest)
        except OSError as error:
            raise InputError(f"{folder} cannot be written: {error.strerror or error}") from None
        folder.delete(summary.FILE)
        if self._overwrites:
            folder.delete(*held.names, *unused_files(folder, self._manifest))
            self._manifest.pop(earlier.FLAG, None)
        self._write_catalog()
        if not has_unused and folder.exists(manifest.UNUSED):
            folder.delete(manifest.UNUSED)
        if self._package:
            self._package.write(self._overwrites)
            self.remarks += self._package.remarks

    def add(self, content: Content, summaries: dict[int, summary.CellSummary]) -> None:
        """Take a shard's rows, and its worker's summaries of whole cells, which save a reread."""
        for cell, cell_summary in summaries.items():
            self._summary.add(cell, cell_summary)
            self.seconds_to_summarise -= summary.SECONDS_A_ROW * cell_summary.table[:, 0].sum()
        if isinstance(content, StagedPart):
            self._write(content, _COMMIT_ROWS)
        elif isinstance(content, Encoded):
            self._write(content, content.size // BYTES_PER_ROW)
        else:
            self._waiting.add(content)
            most = ROWS_IN_A_BUNDLE if self._job.kind == "fit" else _PART_ROWS
            if self._waiting.size >= most or len(self._waiting.rows) >= _PART_PIECES:
                self._write_waiting()

    def tick(self) -> None:
        """Write what has waited long enough, and raise the error of a write that failed."""
        now = time.monotonic()
        self.folder.check()
        while self._writing and self._writing[0][0].done():
            self._finish_writing()
        wait = (now - self._opened) * (_FITS_SHARE if self._job.kind == "fit" else _SHARE)
        if now - self._flushed > min(max(wait, _SHORTEST_WAIT), _LONGEST_WAIT):
            self._write_waiting()

    def _write_waiting(self) -> None:
        if self._waiting.rows:
            self._write(self._waiting, self._waiting.size)
            self._waiting, self._flushed = Draft(), time.monotonic()

    def _write(self, content: Content, rows: int) -> None:
        """Start writing a part. It waits for earlier writes, so a slow store cannot fill memory."""
        while self._rows_being_written >= _ROWS_BEING_WRITTEN:
            self._finish_writing()
        self._writing.append((self._writers.submit(_write_out, self.folder, content), rows))
        self._rows_being_written += rows

    def _count(self, part: Part) -> None:
        self._parts.append(part)
        if self._job.kind == "fit":
            split = int(np.count_nonzero(part.pieces[:, 1]))
            self.seconds_to_summarise += drafts.SECONDS_A_PIECE * split
        else:
            self.seconds_to_summarise += summary.SECONDS_A_ROW * int(part.sizes.sum())

    def _finish_writing(self) -> None:
        writing, rows = self._writing.popleft()
        self._rows_being_written -= rows
        part, size = writing.result()
        self._count(part)
        self.bytes_written += size
        self.rows_written += int(part.sizes.sum())

    def flush(self) -> None:
        self._write_waiting()
        while self._writing:
            self._finish_writing()

    def summary_tasks(self, workers: int) -> Iterator[SummaryTask]:
        """What is left to summarise once all is stored, in lots that suit so many workers."""
        ledger = Ledger(self._parts, self._most)
        if self._job.kind != "fit":
            seconds = max(self.seconds_to_summarise / (4 * workers), _SHORTEST_TASK)
            return self._summary.shared_out(ledger, min(seconds, _LONGEST_TASK))
        return self._poolings(self._bundles(), ledger, workers)

    def _bundles(self) -> Bundles:
        names = inventory.found_in(self.folder, self._manifest, catalog.ids(self._catalog), True)
        return Bundles(self.folder, names)

    def _poolings(self, stored: Bundles, ledger: Ledger, workers: int) -> Iterator[SummaryTask]:
        done = stored.summaries
        cells = [x for x in self.cells() if isinstance(x, FitCell) and x.id not in done]
        return drafts.poolings(cells, ledger, workers)

    def take(self, task: SummaryTask, result: Any) -> None:
        if isinstance(task, summary.Summarising):
            for each in zip(task.portions, result, strict=True):
                self._summary.add_portion(*each)
        else:
            self.folder.commit(result)

    def summarise(self, after_each_cell: Callable[[], None]) -> None:
        ledger, problems, bundled = Ledger(self._parts, self._most), list[Any](), []
        if self._job.kind == "fit":
            stored, rolls = self._bundles(), self._job.header.rolling is not None
            for task in (left := list(self._poolings(stored, ledger, 1))):
                self.take(task, task.run(self.folder))
                after_each_cell()
            stored = self._bundles() if left else stored
            fits = StoredFits(stored, self._catalog, rolls, {})
            tables, problems = iter([fits.summary]), fits.problems
            bundled = stored.holding(catalog.ids(self._catalog))
        else:
            self._summary.add_stored(self.folder, ledger, after_each_cell)
            tables, problems = self._summary.tables(), self._summary.problems()
        content, checksum = sealed(tables)
        self.folder.write(summary.FILE, content)
        checksums = {manifest.CATALOG: self._catalogs_checksum, summary.FILE: checksum}
        self._manifest |= {"complete": True, "problems": problems, "checksums": checksums}
        self._manifest |= listing(self._parts, bundled, catalog.ids(self._catalog))

    def close(self, timings: dict[str, Any]) -> None:
        own = self._package.portable(timings) if self._package else timings
        self._manifest["timings"] |= {"ended": manifest.now(), **own}
        manifest.write(self.folder, self._manifest)
