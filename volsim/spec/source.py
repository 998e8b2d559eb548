"""Find a job, and read it as nested tables of plain values."""

import datetime
import itertools
import os
import tomllib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from volsim.core.joint.portfolio import HOLDINGS
from volsim.core.settings import dotted
from volsim.data.files.text import UNDECODED, as_path, read_text
from volsim.errors import InputError, brief, suggest
from volsim.plugins.calls import seed_or_usual
from volsim.plugins.function import FROM_PYTHON, Passed

_MAX_BYTES = 10**6
_MAX_DEPTH = 12
DATA_TABLES = [("data",), ("simulate", "fit", "data")]
_BY_NAME = (
    "weights",
    "positions",
    "fixed",
    "realised",
    "regressor_lags",
)  # settings that can be tables by name
_PASSED = itertools.count(1)

JobLike = str | os.PathLike[str] | Mapping[str, Any]
Key = tuple[str, ...]


@dataclass(frozen=True)
class Source:
    document: dict[str, Any]
    origin: str  # what messages call it
    default_name: str
    folder: Path  # what its relative paths start from
    data: Any = None  # an array or a table from Python, in place of a file

    def locator(self, typed: object = None) -> Callable[[str], Path]:
        """A function that finds a named file: beside the job, or else among the bundled ones.

        The name `typed` on the command line is first sought in the current folder.
        """

        def locate(name: str) -> Path:
            path = as_path(os.path.expanduser(name))
            beside, bundled = (
                self.folder / path,
                _jobs() / ("" if path.suffix == ".py" else "data") / path,
            )
            places = [path] * (name == typed) + [beside] + [bundled] * (bundled.name == name)
            return next(filter(os.path.lexists, places), beside)

        return locate


class PassedFit(str):
    """Stands for results from Python in a job."""

    results: Any

    @classmethod
    def of(cls, results: Any) -> "PassedFit":
        text = cls(f"a fit {FROM_PYTHON} {next(_PASSED)})")
        text.results = results
        return text


def _jobs() -> Path:
    package = Path(__file__).parents[1]
    installed, checkout = package / "jobs", package.parent / "jobs"
    return installed if installed.is_dir() else checkout


def bundled_jobs() -> dict[str, Path]:
    return dict(sorted((path.stem, path) for path in _jobs().glob("*.toml")))


def bundled_code() -> dict[str, Path]:
    return {path.name: path for path in _jobs().glob("*.py")}


def _is_labelled(value: Any, key: str) -> bool:
    """Whether it is a pandas Series whose labels name parameters or series."""
    if not all(hasattr(value, name) for name in ("to_dict", "tolist", "index")):
        return False
    is_numbered = value.index.tolist() == list(range(len(value)))
    return value.index.name == "parameter" or (key in _BY_NAME and not is_numbered)


def plain(value: Any, depth: int = 0, key: str = "") -> Any:
    """A copy in TOML's types, so that Python callers can pass arrays, tuples, ranges and paths."""
    if depth > _MAX_DEPTH:
        raise InputError(f"the job is nested more than {_MAX_DEPTH} deep")
    if type(value) in (str, int, float, bool):
        return value
    if getattr(getattr(value, "dtype", None), "kind", "") == "M":
        value = value.astype("datetime64[us]")
    if type(value).__module__.startswith("volsim.") and hasattr(value, "_snapshot"):
        return PassedFit.of(value._snapshot)
    if callable(value):
        return Passed.of(value)
    if key in HOLDINGS and hasattr(value, "columns") and hasattr(value, "index"):
        value = {name: value[name].fillna(0) for name in value.columns}  # a portfolio in each
    if _is_labelled(value, key):
        if value.index.has_duplicates:
            twice = value.index[value.index.duplicated()][0]
            raise InputError(f"{key} has the label {brief(twice)} more than once")
        value = value.to_dict()
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, Mapping):
        return {
            str(name): plain(item, depth + 1, key if key in HOLDINGS else str(name))
            for name, item in value.items()
        }
    if isinstance(value, range) and len(value[: _MAX_BYTES + 1]) > _MAX_BYTES:
        raise InputError(f"{value} has more than {_MAX_BYTES:,} values")
    if isinstance(value, list | tuple | range):
        return [plain(item, depth + 1, key) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _parse(path: Path) -> dict[str, Any]:
    text = read_text(path, _MAX_BYTES)
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        line = str(error).rpartition("line ")[2].partition(",")[0]
        quoted = f": {brief(text.split(chr(10))[int(line) - 1])}" if line.isdigit() else ""
        raise InputError(f"{path} is not valid TOML. {error}{quoted}") from None
    if UNDECODED in repr(document):
        raise InputError(f"{path} has text that is not UTF-8. Save it as UTF-8")
    return plain(document)


def _is_data(value: Any) -> bool:
    kinds = ("__array__", "__arrow_c_stream__", "__arrow_c_array__", "collect_schema")
    return isinstance(value, list | tuple) or any(hasattr(type(value), name) for name in kinds)


def _without_data(table: Any, place: Sequence[str]) -> tuple[Any, Any]:
    """A copy of a dict without any data that stand for its [data] table or its path, and those."""
    if not place:
        if _is_data(table):
            return {}, table
        if isinstance(table, Mapping) and _is_data(table.get("path")):
            return {key: x for key, x in table.items() if key != "path"}, table["path"]
    elif isinstance(table, Mapping) and place[0] in table:
        inner, data = _without_data(table[place[0]], place[1:])
        return {**table, place[0]: inner}, data
    return table, None


def find(job: JobLike) -> Source:
    """Read a job from a dict, else from the file at that path, else from the bundled jobs."""
    if isinstance(job, Mapping):
        rest, data = _without_data(job, DATA_TABLES["data" not in job])
        seed = {} if "seed" in job else {"seed": seed_or_usual(None)}
        return Source(plain(rest) | seed, "job", "study", Path(), data)
    if not isinstance(job, str | os.PathLike):
        raise InputError(f"a job is a path, the name of a bundled job or a dict, not {brief(job)}")
    name, bundled = os.fspath(job), bundled_jobs()
    path = as_path(os.path.expanduser(name))
    if name in bundled and not os.path.isfile(path):
        return Source(_parse(bundled[name]), name, name, Path())
    if not os.path.lexists(path):
        hint = suggest(path.stem, bundled)
        raise InputError(f"{name} is neither a file nor a bundled job. {hint}")
    return Source(_parse(path), name, path.stem, path.parent)


def lookup(table: Any, key: Key) -> Any:
    """The value at a key of nested tables, or None if there is none."""
    for name in key:
        table = table.get(name) if isinstance(table, dict) else None
    return table


def put(table: dict[str, Any], key: Key, value: Any) -> None:
    for depth, name in enumerate(key[:-1], 1):
        table = table.setdefault(name, {})
        if not isinstance(table, dict):
            raise InputError(f"{dotted(*key)} cannot be set: {dotted(*key[:depth])} is not a table")
    table[key[-1]] = value


def discard(table: dict[str, Any], key: Key) -> None:
    parent = lookup(table, key[:-1])
    if isinstance(parent, dict):
        parent.pop(key[-1], None)
