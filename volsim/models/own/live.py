"""A function that a Python program passes: what it depends on, and how it travels."""

import functools
import hashlib
import pickle
import sys
import sysconfig
import types
from collections.abc import Iterator
from typing import Any

import numpy as np

from volsim.models.own.slices import names_in

_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def _home(value: Any) -> str:
    return value.__name__ if isinstance(value, types.ModuleType) else value.__module__ or ""


def _is_installed(value: Any) -> bool:
    """Whether that module, class or function is a library's, and not the user's own."""
    name = _home(value)
    path = getattr(sys.modules.get(name), "__file__", None)
    if name.partition(".")[0] in ("volsim", *sys.builtin_module_names):
        return True
    return bool(path) and (str(path).startswith(_LIBRARIES) or "-packages" in str(path))


def _used_by(function: Any) -> list[Any]:
    """With the attributes that it names, of any module of the user's."""
    read, names = names_in(function.__code__)
    used = [function.__globals__[name] for name in read if name in function.__globals__]
    used += [cell.cell_contents for cell in function.__closure__ or ()]
    own = [x for x in used if isinstance(x, types.ModuleType) and not _is_installed(x)]
    used += [vars(module).get(name) for module in own for name in names]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, *used]


def _parts(value: Any, seen: dict[int, Any]) -> Iterator[object]:
    """What a function's results depend on, short of the libraries that it calls."""
    inner: Any = ()
    if isinstance(value, str | bytes | int | float | complex | None):
        yield value
    elif isinstance(value, set | frozenset):
        yield sorted(map(repr, value))
    elif isinstance(value, types.CodeType):
        inner = [value.co_code, value.co_consts, value.co_names, value.co_varnames]
    elif isinstance(value, functools.partial):
        inner = [value.func, value.args, value.keywords]
    elif isinstance(value, types.MethodType | staticmethod | classmethod | property):
        inner = [getattr(value, name, None) for name in ("__func__", "__self__", "fget")]
    elif hasattr(type(value), "__array__"):
        array = np.asarray(value)
        plain = array.dtype.kind != "O"
        yield array.shape, hashlib.sha256(array.tobytes()).digest() if plain else array.tolist()
    elif id(value) not in seen:
        seen[id(value)] = value
        yield getattr(value, "__name__", None)
        if isinstance(value, list | tuple | dict):
            inner = value.items() if isinstance(value, dict) else value
        elif "py_func" in getattr(value, "__dict__", ()):  # numba's, whose other state varies
            inner = [value.py_func, value.targetoptions]
        elif not isinstance(value, type | types.FunctionType | types.ModuleType):
            inner = [type(value), getattr(value, "__dict__", None)]
        elif isinstance(value, type) and not _is_installed(value):
            own = {k: x for k, x in vars(value).items() if k != "__slotnames__"}
            inner = [value.__bases__, own]
        elif isinstance(value, types.FunctionType) and not _is_installed(value):
            inner = _used_by(value)
    for each in inner:
        yield from _parts(each, seen)


def contents(function: Any) -> list[object]:
    return list(_parts(function, {}))


class Held:
    """Loads a function of this program. On the way to another process it becomes bytes."""

    def __init__(self, function: Any = None, packed: bytes | None = None) -> None:
        self._function, self._packed = function, packed

    def __call__(self) -> Any:
        if self._function is None:
            self._function = pickle.loads(self.packed())
        return self._function

    def packed(self) -> bytes:
        """The user's own single-file modules go by value: a worker may lack them."""
        if self._packed is None:
            import cloudpickle

            seen: dict[int, Any] = {}
            list(_parts(self._function, seen))
            kinds = type | types.FunctionType | types.ModuleType
            homes = {
                _home(x) for x in seen.values() if isinstance(x, kinds) and not _is_installed(x)
            }
            homes -= cloudpickle.list_registry_pickle_by_value()
            found = [sys.modules[name] for name in homes & sys.modules.keys() if "." not in name]
            modules = [module for module in found if not hasattr(module, "__path__")]
            for module in modules:
                cloudpickle.register_pickle_by_value(module)
            try:
                self._packed = cloudpickle.dumps(self._function)
            finally:
                for module in modules:
                    cloudpickle.unregister_pickle_by_value(module)
        return self._packed

    def __reduce__(self) -> Any:
        return Held, (None, self.packed())
