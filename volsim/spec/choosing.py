"""The files, processes and methods that a job names: built in, in a file or from a package."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from volsim.core.base import Estimator, Model, Process
from volsim.core.joint.portfolio import HOLDINGS
from volsim.core.settings import NumberFile, SettingError, dotted
from volsim.data.files.objects import table_of
from volsim.data.files.sources import read_matrix, read_table
from volsim.data.files.text import as_path, read_text
from volsim.data.table import Data, RawTable
from volsim.errors import InputError, brief, suggest
from volsim.fitting.book import margins_of
from volsim.fitting.fits import Fits
from volsim.fitting.holdings import holdings_of
from volsim.fitting.scenarios import FittedSource
from volsim.models.registry import METHODS, PROCESSES
from volsim.plugins import naming
from volsim.plugins.function import Passed

Locate = Callable[[str], Path]


class OpenFit(NamedTuple):
    """Opens what a job gives as a fit: a folder, results from Python, or a table to fit."""

    one: Callable[[Any, Mapping[str, Any], "Reader"], FittedSource]  # chosen from its fits
    every: Callable[[Any, "Reader"], Fits]


PASSED_DATA = "data from Python"  # their name among a job's files

_MOST_SOURCE = 10**6  # bytes
M = TypeVar("M", bound=Model)


def beside(folder: Path) -> Locate:
    return lambda name: folder / as_path(os.path.expanduser(name))


class Reader:
    """Reads the files that a job names, each once, and remembers where they were."""

    def __init__(self, locate: Locate, open_fit: OpenFit | None = None, data: Any = None) -> None:
        """`data` is an array or a table from Python, which stands in for the file of a fit."""
        self._locate, self._open_fit, self._data = locate, open_fit, data
        self._fits: dict[str, FittedSource] = {}
        self._tables: dict[str, NumberFile] = {}
        self.has_filled_in = False
        self.files: dict[str, Any] = {}
        """By name: a file's path, a table from Python, or the fits taken from a folder."""

    def __call__(self, name: str) -> NumberFile:
        if name not in self._tables:
            self.files[name] = self._locate(name)
            self._tables[name] = NumberFile(name, read_matrix(self.files[name]))
        return self._tables[name]

    def fit(self, written: Any, select: Mapping[str, Any]) -> FittedSource:
        assert self._open_fit, "only `results.jobs.load_job` can open a fit"
        if (key := repr((written, select))) not in self._fits:
            self._fits[key] = self._open_fit.one(written, select, self)
        return self._fits[key]

    def filled_in(self, table: dict[str, Any], where: str) -> dict[str, Any]:
        """An estimator's table with what a fit of margins or a file of holdings has, in its place.

        The job can then be run again without either.
        """
        for key in HOLDINGS:
            if isinstance(name := table.get(key), str) and name != "equal" and self.has(name):
                table, self.has_filled_in = (
                    table | {key: holdings_of(key, str(self._locate(name)))},
                    True,
                )
        if not (isinstance(table.get("margins"), str) and self._open_fit):
            return table
        try:
            own, self.has_filled_in = margins_of(self._open_fit.every(table["margins"], self)), True
        except InputError as error:
            raise InputError(f"{dotted(where, 'margins')} cannot be used: {error}") from None
        return own | table | {"margins": own["margins"]}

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


def _users(name: Any, where: str, read: Reader) -> type[Model] | None:
    from volsim.study.user_models import model_of

    try:
        if isinstance(name, dict):
            from volsim.models.own.classes import from_identity

            return from_identity(name)
        if isinstance(name, Passed) or naming.names_a_file(name):
            function = naming.in_file(name, read)
        elif isinstance(name, str) and (point := naming.entry_point(name)):
            function = naming.in_package(point)
        else:
            return None
    except ValueError as error:
        raise InputError(f"{where}{':' if isinstance(error, InputError) else ''} {error}") from None
    try:
        return model_of(function)
    except ValueError as error:
        raise InputError(f"{where}: {function.short_name} {error}") from None


def _choose(
    kinds: Mapping[str, type[M]], role: Any, name: Any, where: str, read: Reader
) -> type[M]:
    if name is None:
        raise InputError(f"{where} is missing. {suggest('', kinds)}")
    if isinstance(name, str) and name in kinds:
        return kinds[name]
    if (found := _users(name, where, read)) is None:
        noun = {Process: "model", Estimator: "method"}.get(role, "process or method")
        hint = suggest(str(name), [*kinds, *naming.registered()])
        raise InputError(f"{where}: there is no {noun} {brief(name)}. {hint}")
    if not issubclass(found, role):
        if hasattr(found, "graph"):
            fix = "without .mle or .bayes" if role is Process else "with .mle or .bayes after it"
            raise InputError(f"{where}: {found.short_name()} must be named here {fix}")
        has, needs = ("estimator", "process")[:: 1 if role is Process else -1]
        problem = f"{where}: {name} is a @volsim.{has}, and this key takes a @volsim.{needs}"
        raise InputError(problem)
    return found  # type: ignore[return-value]


def choose_process(name: Any, where: str, read: Reader) -> type[Process]:
    return _choose(PROCESSES, Process, name, where, read)


def choose_method(name: Any, where: str, read: Reader) -> type[Estimator]:
    return _choose(METHODS, Estimator, name, where, read)


def choose_either(name: Any, read: Reader) -> type[Model]:
    return _choose({**PROCESSES, **METHODS}, Model, name, "NAME", read)
