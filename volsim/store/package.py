"""A job with copies of all that it reads, from which it can be run again anywhere.

In a results folder that is `job.toml`, `code/` and `data/`. `submit` uploads the same files.
"""

import contextlib
import io
import itertools
import json
import os
import shutil
import tomllib
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import pyarrow as pa
import pyarrow.compute as pc
import tomli_w

from volsim.cells import catalog
from volsim.data.files.sources import as_parquet
from volsim.data.table import RawTable
from volsim.plugins.function import FROM_PYTHON
from volsim.spec.base import Job
from volsim.spec.choosing import PASSED_DATA
from volsim.spec.source import DATA_TABLES, lookup
from volsim.store import bundles, manifest
from volsim.store.backends.folder import Folder
from volsim.store.checksums import checksum_of, sealed, stored_checksum
from volsim.store.inventory import MODELS
from volsim.store.manifest import JOB, copies
from volsim.store.snapshot import ResultSet

_HEADER = "# Written by volsim. To compute these results again: volsim run job.toml --out OTHER\n"
_LACKING = "# It cannot run as it is, since it had a function or a value from Python, or a pipe.\n"
_NAMING_A_FILE = ("path", "design", "regressors", "fit")  # keys. Any key may name a function
_READ_BY_A_STUDY = (MODELS, "residuals")
_HELD = 10**8  # bytes. A file up to this size is read at once, since Ray may delete an upload

Payload = bytes | Path


def _opened(content: Payload) -> IO[bytes]:
    return io.BytesIO(content) if isinstance(content, bytes) else content.open("rb")


def _mapped(value: Any, change: Callable[[str, str], str], key: str = "") -> Any:
    """A copy of nested tables and lists, with each text changed. `change` also gets its key."""
    if isinstance(value, dict):
        return {name: _mapped(item, change, name) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_mapped(item, change, key) for item in value]
    return change(str(value), key) if isinstance(value, str) else value


def _without_none(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _without_none(item) for name, item in value.items() if item is not None}
    return list(map(_without_none, value)) if isinstance(value, list) else value


def _extract_of(given: Sequence[ResultSet]) -> dict[str, bytes]:
    """The files of a small folder, with what a study needs of these fits from one folder."""
    fits = [each.saved() for each in given]
    cells = pa.concat_tables({catalog.ids(x.catalog).pop(): x.catalog for x in fits}.values())
    stored, files = fits[0].bundles, dict[str, Any]()
    for cell in cells["cell"].to_pylist():
        own = bundles.subset(stored.folder, stored.holding([cell])[0], [cell], _READ_BY_A_STUDY)
        files |= bundles.encode(*own, stem=f"part-volsim-{cell:016x}")
    each = [x.manifest["data"] for x in fits]
    about = {key: list(dict.fromkeys(x for own in each for x in own[key])) for key in each[0]}
    described = {key: fits[0].manifest[key] for key in ("job", "packages", "timings")}
    described |= {"format_version": manifest.FORMAT_VERSION, "complete": True}
    described |= {"data": about, "stored": sorted(files), "parts": 0}
    files |= {manifest.CATALOG: sealed([cells])[0], manifest.FILE: manifest.encoded(described)}
    return {name: bytes(content) for name, content in files.items()}


def _groups(job: Job) -> Iterator[tuple[str, dict[str, str], dict[str, Payload]]]:
    """The inputs that must lie together: their subfolder, each one's name there, and the files."""
    code: dict[str, dict[str, Path]] = {}
    for name, given in job.files.items():
        if isinstance(given, RawTable):
            yield "data", {name: "data.parquet"}, {"data.parquet": as_parquet(given)}
        elif isinstance(given, list):
            files = {f"fit/{own}": content for own, content in _extract_of(given).items()}
            yield "data", {name: "fit"}, dict(files)
        elif name.lower().endswith(".py"):
            code.setdefault(os.path.abspath(given.parent), {})[name] = given
        elif given.is_file():
            content = given.read_bytes() if given.stat().st_size <= _HELD else given
            yield "data", {name: (own := Path(name).name)}, {own: content}
    for paths in code.values():
        names = {name: Path(name).name for name in paths}
        yield "code", names, {names[name]: path.read_bytes() for name, path in paths.items()}


def _original(name: str, path: Path) -> str:
    """Where a Python file was, for replays, in words that say nothing of the machine."""
    here, whole = Path.cwd(), Path(os.path.abspath(path))
    if here != here.parent and whole.is_relative_to(here):
        return whole.relative_to(here).as_posix()
    return path.name if os.path.isabs(os.path.expanduser(name)) else name


class Package:
    def __init__(self, job: Job, folder: Folder, before: Mapping[str, Any] = {}) -> None:
        """`before` is the folder's manifest, if it has one."""
        self._job, self._folder, self.recorded = job, folder, copies(before)
        self.places: dict[str, str] = {}  # by the name that the job gives it
        self._files: dict[str, tuple[Payload, str]] = {}  # with its checksum, by its place
        self._found: dict[str, str | None] = {}
        for subfolder, names, contents in _groups(job):
            files = {own: (x, checksum_of(_opened(x))) for own, x in contents.items()}
            homes = itertools.chain([subfolder], (f"{subfolder}-{i}" for i in itertools.count(2)))
            home = next(home for home in homes if self._has_room(home, files))
            self.places |= {name: f"{home}/{own}" for name, own in names.items()}
            self._files |= {f"{home}/{own}": file for own, file in files.items()}
        self.remarks = list[str]()
        self._add_the_job()

    def _has_room(self, home: str, files: Mapping[str, tuple[Payload, str]]) -> bool:
        """Whether these files can go there without replacing any that is someone else's."""
        if self._folder.is_file(home):
            return False
        for own, (_, checksum) in files.items():
            if self._files.get(place := f"{home}/{own}", (b"", checksum))[1] != checksum:
                return False
            self._found[place] = stored_checksum(self._folder, place)
            if self._found[place] not in (None, checksum) and place not in self.recorded:
                return False
        return True

    def _renamed(self, text: str, key: str) -> str:
        path, _, function = text.rpartition(":")
        if path.lower().endswith(".py") and path in self.places:
            return f"{self.places[path]}:{function}"
        return self.places.get(text, text) if key in _NAMING_A_FILE else text

    def _add_the_job(self) -> None:
        document = _mapped({"name": self._job.name} | self._job.resolved(), self._renamed)
        if PASSED_DATA in self.places:
            lookup(document, DATA_TABLES["data" not in document])["path"] = self.places[PASSED_DATA]
        if "path" not in document.get("data", ["path"]) and "sweep" not in document["data"]:
            return  # an update, which is no job
        try:
            text = tomli_w.dumps(_without_none(document))
        except TypeError:  # None in a list
            text = "".join(f"# {line}\n" for line in json.dumps(document, indent=2).splitlines())
        lacks = FROM_PYTHON in text or text[0] == "#" or self._job.files.keys() - self.places
        content = f"{_HEADER}{_LACKING if lacks else ''}{text}".encode(errors="replace")
        self._found[JOB] = stored_checksum(self._folder, JOB)
        checksum = checksum_of(_opened(content))
        if self._found[JOB] not in (None, checksum):
            there = self._folder.read(JOB) if self._found[JOB] else b""
            with contextlib.suppress(ValueError):
                if tomllib.loads(there.decode()) == tomllib.loads(text) != {}:
                    return
            if not (JOB in self.recorded or there.startswith(_HEADER[:20].encode())):
                self.remarks.append(f"{self._folder}/{JOB} is your own, and stays as it is.")
                return
        self._files[JOB] = content, checksum

    @property
    def to_write(self) -> list[str]:
        return [x for x, (_, checksum) in self._files.items() if self._found[x] != checksum]

    def size(self) -> int:
        """The bytes that are still to be written."""
        contents = (self._files[place][0] for place in self.to_write)
        return sum(len(x) if isinstance(x, bytes) else x.stat().st_size for x in contents)

    def record(self) -> dict[str, Any]:
        """For the manifest: which files are volsim's, and where each of the job's files is."""
        files = {name: {"copy": place} for name, place in self.places.items()}
        for name in self.places:
            if name.lower().endswith(".py"):
                own = self._job.originals.get(name) or _original(name, self._job.files[name])
                files[name]["original"] = own
        written = self.recorded | {place: self._files[place][1] for place in self.to_write}
        written |= {f"{x}.{own[:8]}": own for x, own in self._superseded_data().items()}
        return {"files": {self.portable(name): x for name, x in files.items()}, "package": written}

    def _superseded_data(self) -> dict[str, str]:
        """The checksum of each whole copy of a data file whose place other data will take."""
        own = (x for x in self.to_write if x.startswith("data") and x.count("/") == 1)
        return {x: self.recorded[x] for x in own if self._found[x] == self.recorded.get(x, "?")}

    def write(self, overwrites: bool = False) -> None:
        """Earlier data, and any file changed since volsim wrote it, are kept under a new name."""
        superseded = {} if overwrites else self._superseded_data()
        for place in self.to_write:
            found = self._found[place]
            if found and (found != self.recorded.get(place) or place in superseded):
                kept = f"{place}.{found[:8]}"
                with self._folder.open(place) as old, self._folder.create(kept) as file:
                    shutil.copyfileobj(old, file)
                is_superseded = place in superseded
                what = f"The earlier {place}" if is_superseded else f"{place} had changed, and"
                self.remarks.append(f"{what} is kept as {kept}.")
            with _opened(self._files[place][0]) as new, self._folder.create(place) as file:
                shutil.copyfileobj(new, file)

    def _absolute_paths(self) -> list[tuple[str, str]]:
        """The absolute paths of the job's files, the longest first, each with a relative one."""
        found: dict[str, str] = {}
        for name, given in self._job.files.items():
            own = self.places.get(name, Path(name).name) if os.path.isabs(name) else name
            found |= {str(path): own for path in (name, given) if isinstance(path, str | Path)}
        return sorted((x for x in found.items() if os.path.isabs(x[0])), key=lambda x: -len(x[0]))

    def portable(self, value: Any) -> Any:
        """Text, or nested tables and lists, without the absolute paths of the job's files."""
        for path, own in self._absolute_paths():
            value = _mapped(value, lambda text, _: text.replace(path, own))  # noqa: B023
        return value

    def portable_catalog(self, cells: Any) -> Any:
        for path, own in self._absolute_paths():
            for name in (x.name for x in cells.schema if x.type == pa.string()):
                old, new = (json.dumps(x)[1:-1] if name == "identity" else x for x in (path, own))
                with contextlib.suppress(UnicodeError):  # which no column can hold
                    changed = pc.replace_substring(cells[name], old, new).combine_chunks()
                    cells = catalog.with_column(cells, name, changed)
        return cells


def unused_files(folder: Folder, manifest: Mapping[str, Any]) -> list[str]:
    """The copies that volsim made for earlier jobs, if nobody has changed them."""
    used = [each["copy"] for each in manifest.get("files", {}).values() if isinstance(each, dict)]
    return [
        place
        for place, checksum in copies(manifest).items()
        if place != JOB
        and not any(place == own or place.startswith(f"{own}/") for own in used)
        and stored_checksum(folder, place) == checksum
    ]
