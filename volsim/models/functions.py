"""A user's own function, as a setting: `file.py:name` in a job, or the function itself in Python.

The source travels with the setting, so workers need no file. Its checksum is its identity.
"""

import functools
import hashlib
import sys
import sysconfig
import types
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np
from pydantic import PlainSerializer, PlainValidator, ValidationInfo

from volsim.errors import brief

_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


class Passed(str):
    """Stands for a Python function in a job, which can otherwise hold only plain values."""

    function: "Function"

    @classmethod
    def of(cls, function: Callable[..., Any]) -> "Passed":
        checksum = hashlib.sha256(repr(list(_parts(function, set()))).encode()).hexdigest()[:16]
        name = getattr(function, "__name__", type(function).__name__)
        text = cls(f"the Python function {name} ({checksum[:6]})")
        text.function = Function(str(text), checksum, function)
        return text


def _is_installed(value: Any) -> bool:
    """Whether that module, class or function is a library's, and not the user's own."""
    name = value.__name__ if isinstance(value, types.ModuleType) else value.__module__
    path = getattr(sys.modules.get(name), "__file__", None)
    return path.startswith(_LIBRARIES) if path else name in sys.builtin_module_names


def _used_by(function: Any) -> list[Any]:
    """With the attributes that it names, of any module of the user's."""
    names = [name for name in _parts(function.__code__, set()) if isinstance(name, str)]
    used = [function.__globals__[name] for name in names if name in function.__globals__]
    used += [cell.cell_contents for cell in function.__closure__ or ()]
    own = [x for x in used if isinstance(x, types.ModuleType) and not _is_installed(x)]
    used += [vars(module).get(name) for module in own for name in names]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, *used]


def _parts(value: Any, seen: set[int]) -> Iterator[object]:
    """What a function's results depend on, short of the libraries that it calls."""
    inner: Any = ()
    if isinstance(value, str | bytes | int | float | complex | None):
        yield value
    elif isinstance(value, list | tuple | dict):
        inner = value.items() if isinstance(value, dict) else value
    elif isinstance(value, set | frozenset):
        yield sorted(map(repr, value))
    elif isinstance(value, types.CodeType):
        inner = [value.co_code, value.co_consts, value.co_names]
    elif isinstance(value, functools.partial):
        inner = [value.func, value.args, value.keywords]
    elif isinstance(value, types.MethodType | staticmethod | classmethod | property):
        inner = [getattr(value, name, None) for name in ("__func__", "__self__", "fget")]
    elif hasattr(value, "__array__") and not isinstance(value, type):
        yield np.asarray(value).tolist()
    elif id(value) not in seen:
        seen.add(id(value))
        yield getattr(value, "__name__", None)
        if not isinstance(value, type | types.FunctionType | types.ModuleType):
            inner = [type(value), getattr(value, "__dict__", None)]
        elif isinstance(value, type) and not _is_installed(value):
            inner = [
                value.__bases__,
                {k: x for k, x in vars(value).items() if k != "__slotnames__"},
            ]
        elif isinstance(value, types.FunctionType) and not _is_installed(value):
            inner = _used_by(value)
    for each in inner:
        yield from _parts(each, seen)


@functools.lru_cache(maxsize=32)
def _module(source: bytes, path: str) -> types.ModuleType:
    module = types.ModuleType(f"volsim_user_{hashlib.sha256(source).hexdigest()[:16]}")
    module.__file__ = path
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
        return written.function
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
