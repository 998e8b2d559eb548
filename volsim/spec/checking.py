"""Build settings from a user's values, or say in one sentence why not."""

import contextlib
import json
import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from volsim.core.settings import SettingError, Settings, Table
from volsim.data.files.matrix import read_matrix
from volsim.data.files.objects import table_of
from volsim.data.files.sources import read_table
from volsim.data.files.text import as_path, read_text
from volsim.data.settings import Data
from volsim.data.table import RawTable
from volsim.errors import InputError, brief, suggest
from volsim.fitting.source import FittedSource
from volsim.spec.tables import dotted

S = TypeVar("S", bound=Settings)

Locate = Callable[[str], Path]
OpenFit = Callable[[Any, Mapping[str, Any], "Reader"], FittedSource]
"""Opens what a job gives as its `fit`, and chooses one of its fits."""

PASSED_DATA = "data from Python"  # their name among a job's files

_MOST_SOURCE = 10**6  # bytes
_REQUIREMENTS = {
    "int_type": "a whole number",
    "float_type": "a number",
    "finite_number": "a finite number",
    "bool_type": "true or false",
    "string_type": "text in quotes",
    "list_type": "a list",
    "dict_type": "a table",
    "literal_error": "{expected}",
    "greater_than": "greater than {gt:,g}",
    "greater_than_equal": "at least {ge:,}",
    "less_than": "less than {lt:,g}",
    "less_than_equal": "at most {le:,}",
    "too_short": "a list of at least {min_length}",
    "too_long": "a list of at most {max_length}",
}


def beside(folder: Path) -> Locate:
    return lambda name: folder / as_path(os.path.expanduser(name))


class Reader:
    """Reads the files that a job names, each once, and remembers where they were."""

    def __init__(self, locate: Locate, open_fit: OpenFit | None = None, data: Any = None) -> None:
        """`data` is an array or a table from Python, which stands in for the file of a fit."""
        self._locate, self._open_fit, self._data = locate, open_fit, data
        self._fits: dict[str, FittedSource] = {}
        self._tables: dict[str, Table] = {}
        self.files: dict[str, Any] = {}
        """By name: a file's path, a table from Python, or the fits taken from a folder."""

    def __call__(self, name: str) -> Table:
        if name not in self._tables:
            self.files[name] = self._locate(name)
            self._tables[name] = Table(name, read_matrix(self.files[name]))
        return self._tables[name]

    def fit(self, written: Any, select: Mapping[str, Any]) -> FittedSource:
        assert self._open_fit, "only `results.jobs.load_job` can open a fit"
        if (key := repr((written, select))) not in self._fits:
            self._fits[key] = self._open_fit(written, select, self)
        return self._fits[key]

    def folder(self, name: str) -> Path:
        """A local results folder: beside the job, or else from the current folder."""
        path = self._locate(name)
        return path if path.exists() else as_path(name).expanduser()

    def has(self, name: str) -> bool:
        return os.path.isfile(self._locate(name))

    def source(self, name: str) -> tuple[str, str]:
        """The full path of a Python file, and its text."""
        path = self.files[name] = self._locate(name)
        text = read_text(path, _MOST_SOURCE).encode(errors="replace").decode()
        return os.path.abspath(path), text.replace("\r\n", "\n").replace("\r", "\n")

    def table(self, data: Data) -> RawTable:
        if self._data is not None:
            self.files[PASSED_DATA] = table = table_of(self._data, data)
            return table
        if not data.path:
            raise SettingError("path", "is missing")
        self.files[data.path] = self._locate(data.path)
        return read_table(self.files[data.path], data)


def _sentence(where: str, error: SettingError) -> str:
    return f"{dotted(where, error.key) or 'the method'} {error}"


@contextlib.contextmanager
def refusing(where: str) -> Iterator[None]:
    """Turn a `SettingError` in the table `where` into an `InputError`."""
    try:
        yield
    except SettingError as error:
        raise InputError(_sentence(where, error)) from None


def _explain(error: Any, kind: type[Settings], where: str) -> str:
    context, position = error.get("ctx", {}), error["loc"]
    key = dotted(where, *(part for part in position if isinstance(part, str)))
    key += "".join(f" (value {part + 1})" for part in position if isinstance(part, int))
    if error["type"] == "extra_forbidden":
        owner = getattr(kind, "name", "a job")
        names = [*kind.attributes(), *["sweep"] * (owner not in ("a job", "[precision]"))]
        return f"{key} is not a setting of {owner}. {suggest(position[0], names)}"
    if error["type"] == "missing":
        return f"{key} is missing"
    if isinstance(cause := context.get("error"), SettingError):
        return _sentence(where, cause)
    if cause:
        return f"{key} {cause}"
    if requirement := _REQUIREMENTS.get(error["type"]):
        return f"{key} must be {requirement.format(**context)}, not {_written(error['input'])}"
    return f"{key}: {error['msg']}"


def _written(value: Any) -> str:
    return json.dumps(value) if isinstance(value, bool) else brief(value)


def build(kind: type[S], values: Mapping[str, Any], where: str, read: Reader | None = None) -> S:
    try:
        return kind.model_validate(values, context=read)
    except ValidationError as invalid:
        # A misspelt key is the likely cause of any other complaint.
        first = min(invalid.errors(), key=lambda error: error["type"] != "extra_forbidden")
        raise InputError(_explain(first, kind, where)) from None
