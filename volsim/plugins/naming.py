"""Find the function that a job names, as `file.py:name` or as an entry point."""

import ast
import contextlib
import functools
import os
import pkgutil
import sys
from collections.abc import Callable
from importlib import metadata
from typing import Annotated, Any, Protocol

from pydantic import PlainSerializer, PlainValidator, ValidationInfo

from volsim.errors import brief
from volsim.plugins.function import Function, Passed, checksum_of
from volsim.plugins.live import contents
from volsim.plugins.marks import MarkedModel
from volsim.plugins.sources import File, described, imported, load_from, reached

_ENTRY_POINTS = "volsim.models"
_MOST_FILES = 100
METHODS_OF_A_MODEL = ("mle", "bayes")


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


def _method_of(load: Callable[[], Any], method: str) -> Any:
    return getattr(load(), method)


def in_file(written: Any, read: Files | None) -> Function:
    """Load the function that `file.py:name` names, or unwrap one passed from Python.

    Raises a `ValueError` whose message continues after the name of the key.
    """
    if isinstance(written, Passed):
        return written.function
    path, _, name = written.rpartition(":") if isinstance(written, str) else ("", "", "")
    own, dot, method = name.partition(".")
    if not (path.lower().endswith(".py") and own.isidentifier() and read):
        raise ValueError(f'must name a function, as "file.py:name" does, not {brief(written)}')
    read.source(path)  # a file that cannot be read has its own message
    try:
        load = functools.partial(load_from, files := _with_neighbours(path, read), own)
        with contextlib.redirect_stdout(sys.stderr):
            loaded = load()
        code = reached(files, own)
    except (Exception, SystemExit) as error:
        raise ValueError(f"names {path}, which stops with {described(error)}") from None
    if not callable(loaded):
        raise ValueError(f"names the function {own}, which {path} does not define")
    if dot:
        if not (isinstance(loaded, MarkedModel) and method in METHODS_OF_A_MODEL):
            raise ValueError(f"names {name}. Only a @volsim.model has methods: .mle and .bayes")
        load = functools.partial(_method_of, load, method)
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


def entry_point(name: str) -> metadata.EntryPoint | None:
    """That of a registered function, or of a method of a registered model."""
    (model, _, method), known = name.rpartition("."), registered()
    if name in known or method not in METHODS_OF_A_MODEL or model not in known:
        return known.get(name)
    value = f"{known[model].module}:{known[model].attr}.{method}"
    return metadata.EntryPoint(name, value, _ENTRY_POINTS)


def in_package(point: metadata.EntryPoint) -> Function:
    """The function at an entry point, identified by its package's version and any editable code."""
    load = functools.partial(pkgutil.resolve_name, f"{point.module}:{point.attr or ''}")
    try:
        code = contents(load())
    except (Exception, SystemExit) as error:
        raise ValueError(f"names {point.value}, which stops with {described(error)}") from None
    checksum = checksum_of(point.dist and point.dist.version, code)
    return Function(point.name, point.name, checksum, load)
