"""A function passed from a Python program: what it depends on, and how it is pickled."""

import dis
import hashlib
import io
import pickle
import random
import sys
import sysconfig
import types
from collections.abc import Iterator
from typing import Any

import cloudpickle
import numpy as np

from volsim.plugins.marks import Marked
from volsim.plugins.sources import names_in

_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_OF_A_CLASS = ("__slotnames__", "__doc__", "__firstlineno__", "_abc_impl")


def _home(value: Any) -> str:
    is_module = isinstance(value, types.ModuleType)
    return value.__name__ if is_module else getattr(value, "__module__", None) or ""


def _is_installed(value: Any) -> bool:
    """Whether that module, class or function is a library's, and not the user's own."""
    name = _home(value)
    path = getattr(sys.modules.get(name), "__file__", None)
    if name.partition(".")[0] in ("volsim", *sys.builtin_module_names):
        return True
    return bool(path) and (str(path).startswith(_LIBRARIES) or "-packages" in str(path))


def _used_by(function: Any) -> list[Any]:
    """A function's code, defaults and globals, and the attributes it names in user modules."""
    read, names = names_in(function.__code__)
    used = [function.__globals__[name] for name in read if name in function.__globals__]
    used += [cell.cell_contents for cell in function.__closure__ or ()]
    own = [x for x in used if isinstance(x, types.ModuleType) and not _is_installed(x)]
    used += [vars(module).get(name) for module in own for name in names]
    defaults = function.__defaults__, function.__kwdefaults__
    return [function.__code__, *defaults, vars(function), *used]


def _of_code(code: types.CodeType) -> list[Any]:
    """A code object's instructions with their constants inlined, which omits the docstring."""
    steps = [
        (x.opname, code.co_consts[x.arg or 0] if x.opcode in dis.hasconst else x.argval)
        for x in dis.get_instructions(code)
    ]
    return [code.co_varnames, code.co_exceptiontable, steps]


def _global_generator(which: int) -> Any:
    """NumPy's or Python's global generator. It is seeded for each call, so must not be copied."""
    return (np.random.mtrand._rand, vars(random)["_inst"])[which]


def _recipe_of_global(value: Any) -> Any:
    found = ((_global_generator, (i,)) for i in range(2) if value is _global_generator(i))
    return next(found, None)


def _of_object(value: Any) -> Any:
    """The state from which a copy of an object would be rebuilt."""
    if isinstance(value, Marked):
        return [value.function, value.options]
    if "py_func" in getattr(value, "__dict__", ()):  # numba's, whose other state varies
        return [value.py_func, value.targetoptions]
    try:
        recipe = _recipe_of_global(value) or value.__reduce_ex__(4)
    except Exception:
        return [type(value), getattr(value, "__dict__", None)]
    if isinstance(recipe, str):
        return [recipe, getattr(value, "__wrapped__", None)]
    return [list(x) if isinstance(x, Iterator) else x for x in recipe]


def _parts(value: Any, seen: dict[int, tuple[int, Any]]) -> Iterator[object]:
    """What a function's results depend on, short of the libraries that it calls."""
    inner: Any = ()
    if isinstance(value, str | bytes | int | float | complex | None):
        yield value
    elif isinstance(value, set | frozenset):
        yield sorted(ascii(list(_parts(each, {}))) for each in value)
    elif type(value) is tuple:
        inner = value
    elif id(value) in seen:
        yield "again", seen[id(value)][0]
    else:
        seen[id(value)] = len(seen), value
        if isinstance(value, type | types.FunctionType | types.ModuleType):
            yield value.__name__
        if isinstance(value, types.ModuleType):
            pass
        elif isinstance(value, type | types.FunctionType) and _is_installed(value):
            yield _home(value)
            inner = [cell.cell_contents for cell in getattr(value, "__closure__", None) or ()]
            inner = [x for x in inner if callable(x) and not _is_installed(x)]  # user code it wraps
        elif isinstance(value, type):
            members = {k: x for k, x in vars(value).items() if k not in _OF_A_CLASS}
            inner = [value.__bases__, members]
        elif isinstance(value, types.FunctionType):
            inner = _used_by(value)
        elif isinstance(value, types.CodeType):
            inner = _of_code(value)
        elif isinstance(value, types.MethodType | staticmethod | classmethod | property):
            inner = [getattr(value, name, None) for name in ("__func__", "__self__", "fget")]
        elif hasattr(type(value), "__array__") and not hasattr(value, "__dataclass_fields__"):
            array = np.asarray(value)
            yield array.shape, str(array.dtype)
            has_objects = array.dtype.hasobject
            content = array.tolist() if has_objects else hashlib.sha256(array.tobytes()).digest()
            inner = [content, getattr(value, "axes", None)]
        elif type(value) in (list, dict):
            inner = value.items() if type(value) is dict else value
        else:
            inner = _of_object(value)
    yield len(inner)
    for each in inner:
        yield from _parts(each, seen)


def contents(function: Any) -> list[object]:
    return list(_parts(function, {}))


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        return _recipe_of_global(value) or super().reducer_override(value)


class Held:
    """A loader for a function of the calling program. It is pickled to reach another process."""

    def __init__(self, function: Any = None, packed: bytes | None = None) -> None:
        self._function, self._packed = function, packed

    def __call__(self) -> Any:
        if self._function is None:
            self._function = pickle.loads(self.packed())
        return self._function

    def packed(self) -> bytes:
        """The pickled function.

        The user's single-file modules go by value: a worker may lack them.
        """
        if self._packed is None:
            seen: dict[int, Any] = {}
            list(_parts(self._function, seen))
            kinds = type | types.FunctionType | types.ModuleType
            own = (x for _, x in seen.values() if isinstance(x, kinds) and not _is_installed(x))
            homes = set(map(_home, own)) - cloudpickle.list_registry_pickle_by_value()
            found = [sys.modules[name] for name in homes & sys.modules.keys() if "." not in name]
            modules = [module for module in found if not hasattr(module, "__path__")]
            for module in modules:
                cloudpickle.register_pickle_by_value(module)
            try:
                _Pickler(file := io.BytesIO()).dump(self._function)
                self._packed = file.getvalue()
            finally:
                for module in modules:
                    cloudpickle.unregister_pickle_by_value(module)
        return self._packed

    def __reduce__(self) -> Any:
        return Held, (None, self.packed())
