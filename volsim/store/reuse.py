"""What a folder holds, and what a job can use of it. All the rest is kept beside the job's own."""

import contextlib
import json
from collections.abc import Collection, Iterator
from typing import Any

from volsim.cells import catalog
from volsim.cells.cell import Kind, kind_of
from volsim.errors import InputError, argument, counted
from volsim.store import earlier, inventory, manifest, parts, summary
from volsim.store.backends.folder import Folder
from volsim.store.checksums import Damaged
from volsim.store.conflicts import conflict
from volsim.store.outdated import outdated


class Holdings:
    """A folder's records, as far as they can be read. A run writes a damaged one again."""

    def __init__(self, folder: Folder, wanted: Any = None) -> None:
        """`wanted` is the catalog of the job that is to run, if there is one."""
        self._folder, self.damaged = folder, list[str]()
        self.manifest: dict[str, Any] | None = None
        with self._noting(manifest.FILE):
            self.manifest = manifest.read(folder)
        self._is_earlier = set[str]()
        shown, unused = self._catalog(manifest.CATALOG), self._catalog(manifest.UNUSED)
        if shown is None and wanted is not None and earlier.is_earlier(self.manifest):
            shown = earlier.in_place_of_a_lost_catalog(folder, wanted, self.manifest or {})
        self.shown = catalog.empty() if shown is None else shown
        """The catalog of the job that last ran."""
        both = [self.shown, catalog.empty() if unused is None else unused]
        # A run that was killed may have translated the unused cells, and not yet the catalog.
        self.described = catalog.with_unused(
            *both[:: -1 if self._is_earlier == {manifest.CATALOG} else 1]
        )
        self.names = inventory.found_in(folder, self.manifest, catalog.ids(self.described), True)
        if not (self.manifest or self.names or len(self.described)):
            for name in filter(
                folder.exists, (manifest.FILE, summary.FILE, manifest.CATALOG, manifest.UNUSED)
            ):
                lacks = (
                    " that is damaged, or was not written by volsim"
                    if name == manifest.FILE
                    else " but no run.json"
                )
                raise InputError(f"{folder} has a {name}{lacks}. Use another folder")

    @contextlib.contextmanager
    def _noting(self, name: str) -> Iterator[None]:
        try:
            yield
        except Damaged:
            self.damaged.append(name)

    def _catalog(self, name: str) -> Any:
        with self._noting(name):
            if self._folder.exists(name):
                cells, checksum = manifest.read_catalog(self._folder, name)
                if checksum:
                    return cells
                self._is_earlier.add(name)
                return earlier.translated(
                    self._folder, cells, self.manifest, name == manifest.UNUSED
                )
        return None

    @property
    def lacks_files(self) -> bool:
        """Whether a file of results has gone since the folder's job was finished."""
        return not {*self.names} >= {*(self.manifest or {}).get("stored", ())}

    def kind(self, otherwise: Kind) -> Kind:
        """What kind of job the stored rows are from. With no record of that, their files tell."""
        if not inventory.within(parts.SUBFOLDER, self.names):
            return otherwise
        if len(self.described):
            return kind_of(json.loads(self.described["identity"][0].as_py()))
        if self.manifest:
            return kind_of(self.manifest["job"])
        if len(inventory.within(parts.SUBFOLDER, self.names)) < len(self.names):
            return "fit"
        return "study" if otherwise == "fit" else otherwise

    def earlier_ids(self, wanted: Any) -> dict[int, int]:
        """For the wanted cells that an earlier release stored, the ids that it gave them."""
        stored, own = _by_content(self.described), _by_content(wanted).items()
        return {cell: stored[key] for key, cell in own if stored.get(key, cell) != cell}

    def is_within(self, document: dict[str, Any], wanted: Any) -> bool:
        """Whether a job asks for only a part of the folder's own job."""
        if not self.manifest or self.damaged:
            return False
        old, new = catalog.ids(self.shown), catalog.ids(wanted)
        most, asked = (manifest.most_replicates(x) or 0 for x in (self.manifest["job"], document))
        return new <= old and asked <= most and (new, asked) != (old, most)

    def refuse_other_settings(self, stored: set[int], wanted: Any) -> None:
        """Refuse a job that changes the seed, the data or a fixed setting, which may be a slip.

        `stored` is the cells that have rows. A job may always go back to cells that are there.
        """
        if catalog.ids(wanted) <= catalog.ids(self.described):
            return
        known = stored - outdated(self.shown, wanted).keys()
        swept_data = "sweep" in (self.manifest or {"job": {}})["job"].get("data", ())
        free = earlier.changed_defaults(self.manifest)
        if what := conflict(self.shown, known, wanted, swept_data, free):
            raise InputError(
                f"{self._folder} holds {what}. Use another {argument('out')}, "
                f"{argument('refresh', True)} to run this job here and keep those results too, or "
                f"{argument('overwrite', True)} to delete them"
            )

    def superseded(self, stored: set[int], wanted: Any) -> list[str]:
        """Sentences on the stored cells that the job has in a newer form."""
        edits = {x: names for x, names in outdated(self.shown, wanted).items() if x in stored}
        own, corrected = catalog.ids(wanted), dict[int, str]()
        free = earlier.changed_defaults(self.manifest)
        missing = {
            _but(free, x) for (x, _), cell in _by_content(wanted).items() if cell not in stored
        }
        for row in catalog.of_cells(self.described, stored - own).to_pylist():
            if _but(free, row["identity"]) in missing:
                corrected[row["cell"]] = row["method"]
        lines = []
        if edits:
            names = ", ".join(sorted({name for names in edits.values() for name in names}))
            lines.append(f"Setting aside the results of {names}, whose code has changed.")
        if corrected:
            lines.append(
                f"Computing {counted(len(corrected), 'cell')} of "
                f"{', '.join(sorted({*corrected.values()}))} again, since the method, a default or "
                "the process has been corrected (see CHANGELOG.md). The earlier results are kept."
            )
        return lines


def _but(names: Collection[str], identity: str) -> str:
    """An identity without those settings of its estimator."""
    if not names:
        return identity
    fields = json.loads(identity)
    own = {name: x for name, x in fields["estimator"].items() if name not in names}
    return json.dumps(fields | {"estimator": own})


def _by_content(cells: Any) -> dict[tuple[str, str], int]:
    identities, revisions, ids = (cells[x].to_pylist() for x in ("identity", "revision", "cell"))
    return dict(zip(zip(identities, revisions, strict=True), ids, strict=True))
