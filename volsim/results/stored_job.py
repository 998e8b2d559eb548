"""Load as much of a folder's job as one of its cells needs, and run no Python file unasked."""

import logging
import os
import shutil
import tempfile
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path, PurePosixPath
from typing import Any

from volsim.data.files.text import as_path
from volsim.errors import InputError, argument, printable
from volsim.plugins.function import FROM_PYTHON
from volsim.plugins.naming import names_a_file
from volsim.results.jobs import load_job
from volsim.spec.base import Job
from volsim.spec.checking import PASSED_DATA
from volsim.spec.source import DATA_TABLES, find, plain
from volsim.spec.tables import lookup
from volsim.store import earlier, manifest
from volsim.store.backends.local import LocalFolder
from volsim.store.snapshot import Snapshot


def _functions_in(value: Any) -> Iterator[str]:
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _functions_in(item)
    elif names_a_file(value) or FROM_PYTHON in str(value):
        yield value


def _narrowed(sweep: Any, own: Collection[Any]) -> Any:
    """A sweep without the values and cases that name other functions than the cell's `own`."""
    if isinstance(sweep, dict):
        return {key: _narrowed(axis, own) for key, axis in sweep.items()}
    if isinstance(sweep, list):
        return [x for x in sweep if all(name in own for name in _functions_in(x))] or sweep
    return sweep


class _Locator:
    """Finds the job's files. Data come from the folder's copies, and code only if it is trusted."""

    def __init__(self, snapshot: Snapshot, trust: bool, scratch: Path) -> None:
        self._folder, self._trust, self._scratch = snapshot.folder, trust, scratch
        self._root = self._folder.path if isinstance(self._folder, LocalFolder) else scratch
        self._copies: Collection[str] = snapshot.manifest.get("package", ())
        self._files = earlier.places_of_files(snapshot.manifest)
        self._homes: dict[str, Path] = {}  # a file's neighbours are sought beside it
        self._announced = set[Path]()
        self.refused: Path | None = None

    def _copy(self, place: str | None) -> list[Path]:
        if place is None or ".." in PurePosixPath(place).parts or os.path.isabs(place):
            return []
        if self._root == self._scratch:  # fetch it from the bucket, with its neighbours
            home = place.rpartition("/")[0] if place.lower().endswith(".py") else place
            for name in (x for x in self._copies if f"{x}/".startswith(f"{home}/")):
                if ".." not in PurePosixPath(name).parts and self._folder.exists(name):
                    (path := self._scratch / as_path(name)).parent.mkdir(
                        parents=True, exist_ok=True
                    )
                    with self._folder.open(name) as file, path.open("wb") as copy:
                        shutil.copyfileobj(file, copy)
        return [self._root / as_path(place)]

    def _is_inside(self, path: Path) -> bool:
        ways = (os.path.abspath, os.path.realpath)
        return any(Path(way(path)).is_relative_to(way(self._root)) for way in ways)

    def _found(self, name: str, is_code: bool) -> Path:
        known, usual = self._files.get(name, {}), find({}).locator()(name)
        original = as_path(known.get("original", name))
        outside = [home / original for home in (Path(), *self._root.parents)]
        if is_code and not self._trust:
            places = sorted([*outside, usual, *self._copy(known.get("copy"))], key=self._is_inside)
        else:
            places = [*self._copy(known.get("copy")), *outside, usual]
        return next(filter(os.path.exists, places), usual)

    def __call__(self, name: str) -> Path:
        if not name.lower().endswith(".py"):
            return self._found(name, is_code=False)
        home, own = os.path.split(name)
        if name not in self._files and home in self._homes:
            path = self._homes[home] / as_path(own)
        else:
            self._homes.setdefault(home, (path := self._found(name, is_code=True)).parent)
        if path.exists() and path not in self._announced:
            if self._is_inside(path) and not self._trust:
                self.refused = path
                raise InputError(f"{path} is not trusted")
            self._announced.add(path)
            logging.getLogger("volsim").warning("Running %s.", printable(os.path.abspath(path)))
        return path


def job_for(snapshot: Snapshot, label: str, swept: Mapping[str, Any], trust: bool) -> Job:
    """The stored job, with only that estimator and no function that these swept values lack."""
    document = plain({key: x for key, x in snapshot.job.items() if key != "precision"})
    document["estimators"] = {label: document["estimators"][label]}
    for table in (document.get("simulate", {}), document["estimators"][label]):
        if "sweep" in table:
            table["sweep"] = _narrowed(table["sweep"], list(swept.values()))
    files, data = snapshot.manifest.get("files", {}), DATA_TABLES["data" not in document]
    if PASSED_DATA in files:
        lookup(document, data)["path"] = PASSED_DATA
    own = document.get("data", ["path"])
    is_passed = any(FROM_PYTHON in x and x not in files for x in _functions_in(document))
    if is_passed or ("path" not in own and "sweep" not in own):
        raise InputError(
            "this job had a function or data from a Python program, and the results do not hold "
            "them. Repeat its call, which computes nothing twice, and use .replay() on the result"
        )
    manifest.warn_of_changed_copies(snapshot.folder, snapshot.manifest)
    with tempfile.TemporaryDirectory(prefix="volsim-") as scratch:
        locate = _Locator(snapshot, trust, Path(scratch))
        try:
            return load_job(document, locate=locate)
        except InputError:
            if not locate.refused:
                raise
    raise InputError(
        f"this replicate needs {printable(str(locate.refused))}, a Python file that lies inside "
        f"the results folder. Read it, and if you trust it add {argument('trust', True)}"
    )
