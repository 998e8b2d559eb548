"""A user's own function, as a setting: `file.py:name` in a job, or the function itself in Python.

The source travels with the setting, so workers need no file. Its checksum is its identity.
"""

import functools
import hashlib
import sys
import types
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np
from pydantic import PlainSerializer, PlainValidator, ValidationInfo

from volsim.errors import brief


class Passed(str):
    """Stands for a Python function in a job, which can otherwise hold only plain values."""

    function: Callable[..., Any]

    @classmethod
    def of(cls, function: Callable[..., Any]) -> "Passed":
        text = cls(f"the Python function {getattr(function, '__name__', type(function).__name__)}")
        text.function = function
        return text


def _parts(value: Any, seen: set[int]) -> Iterator[object]:
    """What a function's results depend on, short of the libraries that it calls."""
    inner: Any = None
    if isinstance(value, types.FunctionType):
        if id(value) not in seen:
            seen.add(id(value))
            names = (name for name in _parts(value.__code__, seen) if isinstance(name, str))
            used = {name: value.__globals__[name] for name in names if name in value.__globals__}
            foreign = (types.FunctionType, type, types.ModuleType)
            own = {
                name: x
                for name, x in used.items()
                if not isinstance(x, foreign) or getattr(x, "__module__", 0) == value.__module__
            }
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            inner = [value.__code__, value.__defaults__, value.__kwdefaults__, cells, own]
    elif isinstance(value, types.CodeType):
        inner = [value.co_code, value.co_consts, value.co_names]
    elif isinstance(value, functools.partial):
        inner = [value.func, value.args, value.keywords]
    elif isinstance(value, types.MethodType):
        inner = [value.__func__, value.__self__]
    elif isinstance(value, list | tuple | dict):
        inner = value.items() if isinstance(value, dict) else value
    elif isinstance(value, str | bytes | int | float | complex | None):
        yield value
    elif isinstance(value, set | frozenset):
        yield sorted(map(repr, value))
    elif hasattr(value, "__array__") and not isinstance(value, type):
        yield np.asarray(value).tolist()
    elif not isinstance(value, type | types.ModuleType) and id(value) not in seen:
        seen.add(id(value))
        yield getattr(value, "__name__", type(value).__name__)
        inner = [getattr(value, "__dict__", None)]
    for each in inner or ():
        yield from _parts(each, seen)


@functools.lru_cache(maxsize=32)
def _module(source: bytes, path: str) -> types.ModuleType:
    module = types.ModuleType(f"volsim_user_{hashlib.sha256(source).hexdigest()[:16]}")
    sys.modules[module.__name__] = module  # dataclasses look for it there
    exec(compile(source, path, "exec"), module.__dict__)
    return module


def described(error: BaseException) -> str:
    """With the last line of the user's own that it passed."""
    frame, line = error.__traceback__, ""
    while frame:
        if frame.tb_frame.f_globals.get("__name__", "").startswith("volsim_user_"):
            line = f" at line {frame.tb_lineno}"
        frame = frame.tb_next
    return f"{type(error).__name__}{line}: {error}"


@dataclass(frozen=True)
class Function:
    name: str  # as it was written
    checksum: str
    code: bytes | Callable[..., Any] = field(compare=False, repr=False)

    def loaded(self) -> Any:
        if callable(self.code):
            return self.code
        path, _, name = self.name.rpartition(":")
        return getattr(_module(self.code, path), name, None)

    def identity(self) -> str:
        return f"a function with checksum {self.checksum}"


def function_of(written: Any, info: ValidationInfo) -> Function:
    """The validation context reads files."""
    if isinstance(written, Passed):
        content = repr(list(_parts(written.function, set()))).encode()
        return Function(str(written), hashlib.sha256(content).hexdigest()[:16], written.function)
    path, _, name = written.rpartition(":") if isinstance(written, str) else ("", "", "")
    if not (path.endswith(".py") and name.isidentifier() and info.context):
        raise ValueError(f'must name a function, as "file.py:name" does, not {brief(written)}')
    source = info.context.source(path)
    checksum = hashlib.sha256(f"{name}:".encode() + source.replace(b"\r\n", b"\n")).hexdigest()
    found = Function(written, checksum[:16], source)
    try:
        loaded = found.loaded()
    except (Exception, SystemExit) as error:
        raise ValueError(f"names {path}, which stops with {described(error)}") from None
    if not callable(loaded):
        raise ValueError(f"names the function {name}, which {path} does not define")
    return found


UserFunction = Annotated[Function, PlainValidator(function_of), PlainSerializer(Function.identity)]
