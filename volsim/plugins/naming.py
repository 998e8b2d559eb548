"""Find the function that a job names, as `file.py:name` or as an entry point."""

import ast
import contextlib
import functools
import os
import pkgutil
import sys
from importlib import metadata
from typing import Annotated, Any, Protocol

from pydantic import PlainSerializer, PlainValidator, ValidationInfo

from volsim.errors import brief
from volsim.plugins.function import Function, Passed, checksum_of
from volsim.plugins.live import contents
from volsim.plugins.sources import File, described, imported, load_from, reached

_ENTRY_POINTS = "volsim.models"
_MOST_FILES = 100


class Files(Protocol):
    def has(self, name: str) -> bool: ...

    def source(self, name: str) -> tuple[str, str]:
        """The full path and the text of a Python file."""


def names_a_file(written: Any) -> bool:
    return isinstance(written, str) and ".py:" in f"{written.lower()}:"


def _with_neighbours(path: str, read: Files) -> tuple[File, ...]:
    folder, base = os.path.split(path)
    files = [File(base[:-3], *read.source(path))]
    for file in files:
        for name in imported(ast.parse(file.text, os.path.basename(file.path))):
            beside = os.path.join(folder, f"{name}.py")
            known = name in sys.modules and name in (*sys.stdlib_module_names, "volsim")
            if not known and all(name != each.name for each in files) and read.has(beside):
                files.append(File(name, *read.source(beside)))
        if len(files) > _MOST_FILES:
            raise ImportError(f"it imports more than {_MOST_FILES} files, the limit")
    return tuple(files)


def in_file(written: Any, read: Files | None) -> Function:
    """Load the function that `file.py:name` names, or unwrap one passed from Python.

    Raises a `ValueError` whose message continues after the name of the key.
    """
    if isinstance(written, Passed):
        return written.function
    path, _, name = written.rpartition(":") if isinstance(written, str) else ("", "", "")
    if not (path.lower().endswith(".py") and name.isidentifier() and read):
        raise ValueError(f'must name a function, as "file.py:name" does, not {brief(written)}')
    read.source(path)  # a file that cannot be read has its own message
    try:
        load = functools.partial(load_from, files := _with_neighbours(path, read), name)
        with contextlib.redirect_stdout(sys.stderr):
            loaded = load()
        code = reached(files, name)
    except (Exception, SystemExit) as error:
        raise ValueError(f"names {path}, which stops with {described(error)}") from None
    if not callable(loaded):
        raise ValueError(f"names the function {name}, which {path} does not define")
    if any("\N{REPLACEMENT CHARACTER}" in statement for statement in code):
        raise ValueError(f"names {path}, whose code has text that is not UTF-8. Save it as UTF-8")
    return Function(written, name, checksum_of(code), load, checksum_of(files))


def function_of(written: Any, info: ValidationInfo) -> Function:
    return in_file(written, info.context)


UserFunction = Annotated[
    Function, PlainValidator(function_of), PlainSerializer(lambda function: function.identity())
]


def registered() -> dict[str, metadata.EntryPoint]:
    return {point.name: point for point in metadata.entry_points(group=_ENTRY_POINTS)}


def in_package(point: metadata.EntryPoint) -> Function:
    """The function at an entry point, identified by its package's version and any editable code."""
    load = functools.partial(pkgutil.resolve_name, f"{point.module}:{point.attr or ''}")
    try:
        code = contents(load())
    except (Exception, SystemExit) as error:
        raise ValueError(f"names {point.value}, which stops with {described(error)}") from None
    checksum = checksum_of(point.dist and point.dist.version, code)
    return Function(point.name, point.name, checksum, load)
