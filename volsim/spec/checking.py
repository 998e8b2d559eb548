"""Find and read the files that a job names."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from volsim.core.settings import SettingError, Table
from volsim.data.files.matrix import read_matrix
from volsim.data.files.objects import table_of
from volsim.data.files.sources import read_table
from volsim.data.files.text import as_path, read_text
from volsim.data.settings import Data
from volsim.data.table import RawTable
from volsim.fitting.source import FittedSource

Locate = Callable[[str], Path]
OpenFit = Callable[[Any, Mapping[str, Any], "Reader"], FittedSource]
"""Opens what a job gives as its `fit`, and chooses one of its fits."""

PASSED_DATA = "data from Python"  # their name among a job's files

_MOST_SOURCE = 10**6  # bytes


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
