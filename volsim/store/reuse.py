"""What a folder holds, and what a job can use of it. All the rest is kept beside the job's own."""

import contextlib
import json
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

from volsim.cells import catalog
from volsim.cells.catalog import swept_columns
from volsim.cells.cell import Kind, kind_of
from volsim.errors import InputError, argument, counted
from volsim.plugins.function import is_function, without_code
from volsim.store import earlier, inventory, manifest, parts, summary
from volsim.store.backends.folder import Folder
from volsim.store.checksums import Damaged


def _rows(cells: Any) -> Iterator[tuple[int, str, str]]:
    """The id, the label and the identity of each cell in a catalog."""
    return zip(*(cells[x].to_pylist() for x in ("cell", "estimator", "identity")), strict=True)


def _settings(identity: str, label: str) -> dict[str, Any]:
    """An identity under the keys that a job file would use."""
    fields = json.loads(identity)
    fields[f"estimators.{label}"] = fields.pop("estimator")
    tables = {at: fields.pop(at) for at, table in list(fields.items()) if isinstance(table, dict)}
    nested = {f"{at}.{key}": value for at, table in tables.items() for key, value in table.items()}
    return fields | nested


def _spell(settings: dict[str, Any], key: str) -> str:
    return json.dumps(settings[key]) if key in settings else "the default"


def _difference(stored: dict[str, Any], wanted: Any, known: set[int]) -> str:
    """Compare a stored cell with the job's most similar one, preferring one that is not stored."""
    label = stored["estimator"]
    candidates = [(cell, identity) for cell, name, identity in _rows(wanted) if name == label]
    series = stored.get("sweep.series")
    if series and series not in wanted["sweep.series"].to_pylist():
        return f'results for the series "{series}", which this job does not have'
    if not candidates:
        return f"results of estimators.{label}, which this job does not have"
    old = _settings(stored["identity"], label)

    def compare(cell: int, identity: str) -> tuple[int, bool, list[str], dict[str, Any]]:
        new = _settings(identity, label)
        keys = sorted(key for key in old.keys() | new.keys() if old.get(key) != new.get(key))
        return len(keys), cell in known, keys, new

    _, only_dropped, keys, new = min((compare(*each) for each in candidates), key=lambda c: c[:2])
    was = ", ".join(f"{key} = {_spell(old, key)}" for key in keys)
    if only_dropped:
        return f"results with {was}, which this job leaves out"
    return f"results with {was}, and this job has {', '.join(_spell(new, key) for key in keys)}"


def _grid_of(cell: Mapping[str, Any], swept: Collection[str]) -> tuple[str, str]:
    """What a cell shares with the others of its grid: all of its source and of its estimator, but
    for the swept settings and the code of users' functions."""
    fields = json.loads(cell["identity"])
    for at, table in fields.items():
        if isinstance(table, dict):
            fields[at] = {key: x for key, x in without_code(table).items() if key not in swept}
    method = fields.pop("estimator")
    return json.dumps(fields), json.dumps(method)


def _changed(
    stored: Any, wanted: Any, swept_data: bool, free: Collection[str]
) -> Iterator[dict[str, Any]]:
    """The stored cells that are not merely other points of the job's grid, labels or series.

    `swept_data` is whether the stored job sweeps a setting of [data]. Those in `free` may change.
    """
    names = (name for each in (stored, wanted) for name in swept_columns(each, []))
    swept = {key for name in names for key in (name, name.removeprefix("estimator_"))}
    swept = {key.partition(".")[0] for key in swept} - {"series"} | {*free}
    sources, methods, series = set(), dict[str, set[str]](), set()
    for cell in wanted.to_pylist():
        source, method = _grid_of(cell, swept)
        sources.add(source)
        methods.setdefault(cell["estimator"], set()).add(method)
        series.add(cell.get("sweep.series"))
    cells = stored.to_pylist()
    shares_data = not sources.isdisjoint(_grid_of(cell, swept)[0] for cell in cells)
    for cell in cells:
        source, method = _grid_of(cell, swept)
        is_other_data = shares_data and (swept_data or cell.get("sweep.series") not in series)
        own = methods.get(cell["estimator"], {method})
        if not (source in sources or is_other_data) or method not in own:
            yield cell


def _derived(job: Mapping[str, Any]) -> set[str]:
    """The settings that a job's formulas give, which change as its sweeps do."""
    tables = [job.get("simulate", {}), *job.get("estimators", {}).values()]
    formulas = (own.get("derive") for table in tables for own in (table, table.get("sweep", {})))
    return {name for own in formulas if isinstance(own, dict) for name in own}


class _Entry(NamedTuple):
    cell: int
    label: str
    identity: dict[str, Any]

    def functions(self) -> Iterator[tuple[str, str, str]]:
        """The user's functions in this cell, each as (table, name, checksum)."""
        for at, table in self.identity.items():
            for value in table.values() if isinstance(table, dict) else ():
                if is_function(value):
                    yield at, value["function"], value["checksum"]

    def apart_from(self, tables: frozenset[str]) -> str:
        """The entry's identity, with these tables reduced to the names of their functions.

        An edit can rename a function's settings, so they cannot be compared.
        """
        names = sorted((at, name) for at, name, _ in self.functions() if at in tables)
        rest = {at: table for at, table in self.identity.items() if at not in tables}
        return json.dumps([self.label, names, rest], sort_keys=True)


def _with_functions(cells: Any) -> list[_Entry]:
    return [_Entry(i, label, json.loads(x)) for i, label, x in _rows(cells) if '"checksum"' in x]


def outdated(stored: Any, wanted: Any) -> dict[int, list[str]]:
    """The stored cells that `wanted` replaces, each with the functions that were edited."""
    current = _with_functions(wanted)
    known = {(entry.label, function) for entry in current for function in entry.functions()}
    kept = {entry.cell for entry in current}
    successors: dict[frozenset[str], set[str]] = {}
    found = {}
    for entry in _with_functions(stored):
        functions = entry.functions()
        edited = [function for function in functions if (entry.label, function) not in known]
        if entry.cell not in kept and (tables := frozenset(at for at, _, _ in edited)):
            if tables not in successors:
                successors[tables] = {each.apart_from(tables) for each in current}
            if entry.apart_from(tables) in successors[tables]:
                found[entry.cell] = [name for _, name, _ in edited]
    return found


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
        order = -1 if self._is_earlier == {manifest.CATALOG} else 1
        self.described = catalog.with_unused(*both[::order])
        self.names = inventory.found_in(folder, self.manifest, catalog.ids(self.described), True)
        if not (self.manifest or self.names or len(self.described)):
            records = (manifest.FILE, summary.FILE, manifest.CATALOG, manifest.UNUSED)
            for name in filter(folder.exists, records):
                foreign = "that is damaged, or was not written by volsim"
                fault = foreign if name == manifest.FILE else "but no run.json"
                raise InputError(f"{folder} has a {name} {fault}. Use another folder")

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
                are_unused = name == manifest.UNUSED
                return earlier.translated(self._folder, cells, self.manifest, are_unused)
        return None

    @property
    def lacks_files(self) -> bool:
        """Whether a file of results has gone since the folder's job was finished."""
        return not {*self.names} >= {*(self.manifest or {}).get("stored", ())}

    def kind(self, otherwise: Kind) -> Kind:
        """What kind of job the stored rows are from. With no record of that, their files tell."""
        if not (estimates := inventory.within(parts.SUBFOLDER, self.names)):
            return otherwise
        if len(self.described):
            return kind_of(json.loads(self.described["identity"][0].as_py()))
        if self.manifest:
            return kind_of(self.manifest["job"])
        if len(estimates) < len(self.names):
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

    def refuse_other_settings(self, stored: set[int], wanted: Any, job: dict[str, Any]) -> None:
        """Refuse a job that changes the seed, the data or a fixed setting, which may be a slip.

        `stored` is the cells that have rows. A job may always go back to cells that are there.
        """
        if catalog.ids(wanted) <= catalog.ids(self.described):
            return
        known = stored - outdated(self.shown, wanted).keys()
        swept_data = "sweep" in (self.manifest or {"job": {}})["job"].get("data", ())
        free, dropped = earlier.changed_defaults(self.manifest), known - catalog.ids(wanted)
        free |= _derived(job) | _derived((self.manifest or {}).get("job", {}))
        for cell in _changed(self.shown, wanted, swept_data, free) if dropped else ():
            if cell["cell"] in dropped:
                raise InputError(
                    f"{self._folder} holds {_difference(cell, wanted, known)}. Use another "
                    f"{argument('out')}, {argument('refresh', True)} to run this job here and keep "
                    f"those results too, or {argument('overwrite', True)} to delete them"
                )

    def superseded(self, stored: set[int], wanted: Any) -> list[str]:
        """Sentences on the stored cells that the job has in a newer form."""
        edits = {x: names for x, names in outdated(self.shown, wanted).items() if x in stored}
        free = earlier.changed_defaults(self.manifest)
        missing = {_but(free, text) for cell, _, text in _rows(wanted) if cell not in stored}
        others = catalog.of_cells(self.described, stored - catalog.ids(wanted)).to_pylist()
        corrected = {x["cell"]: x["method"] for x in others if _but(free, x["identity"]) in missing}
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
