"""Users' functions that numba compiles: the types of their data, and a loop over replicates.

The loop calls the function as Python would, and returns what a function of a batch would. Each
replicate gets the state that `numpy.random.default_rng` makes from its seed, by the seed
sequence and PCG64 of O'Neill (2014). The loop is used only once it has matched plain calls.
"""

import ctypes
import functools
import itertools
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numba
import numpy as np
from numba import extending, types
from numba.core import cgutils

from volsim.plugins import stacks
from volsim.plugins.calls import Call, Items
from volsim.plugins.marks import Dataset
from volsim.plugins.stacks import ByName, Stack


class _ByName(types.Type):
    def __init__(self, names: tuple[str, ...], entries: Any) -> None:
        self.names, self.entries = names, entries
        super().__init__(f"a dict of {names}: {entries}")


def type_of(given: ByName) -> _ByName:
    return _ByName(tuple(given), numba.typeof(tuple(given.values())))


def _layout(manager: Any, kind: _ByName) -> Any:
    return extending.models.StructModel(manager, kind, [("entries", kind.entries)])


def _holding(context: Any, builder: Any, kind: _ByName, entries: Any) -> Any:
    own = cgutils.create_struct_proxy(kind)(context, builder)
    own.entries = entries
    return own._getvalue()


def _unboxed(kind: _ByName, given: Any, c: Any) -> Any:
    view = c.pyapi.call_method(given, "values")
    entries = c.unbox(kind.entries, values := c.pyapi.sequence_tuple(view))
    for each in (view, values):
        c.pyapi.decref(each)
    held = _holding(c.context, c.builder, kind, entries.value)
    return extending.NativeValue(held, entries.is_error, entries.cleanup)


def _entry(given: Any, name: Any) -> Any:
    if not (isinstance(given, _ByName) and isinstance(name, types.StringLiteral)):
        return None
    if name.literal_value not in given.names:
        raise numba.TypingError(f'there is no "{name.literal_value}" among {given.names}')
    place = given.names.index(name.literal_value)

    def entry(given: Any, name: Any) -> Any:
        return given.entries[place]

    return entry


def _named_like(_: Any, example: _ByName, entries: Any) -> Any:
    kind = _ByName(example.names, entries)

    def made(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        context.nrt.incref(builder, entries, arguments[1])
        return _holding(context, builder, kind, arguments[1])

    return kind(example, entries), made


extending.register_model(_ByName)(_layout)
extending.make_attribute_wrapper(_ByName, "entries", "entries")
extending.unbox(_ByName)(_unboxed)
extending.overload(operator.getitem, prefer_literal=True)(_entry)
_NAMES = {"Dataset": Dataset, "np": np, "named_like": extending.intrinsic(_named_like)}


def _hasher(constant: int, multiplier: int) -> Callable[[Any], Any]:
    def hashed(words: Any) -> Any:
        nonlocal constant
        before, constant = constant, constant * multiplier % 2**32
        return _folded((words ^ before) * constant)

    return hashed


def _folded(words: Any) -> Any:
    return words ^ (words >> 16)


def generator_states(seeds: Any) -> Any:
    """For each seed, PCG64's state one step before its first draw, and its increment.

    Each of the two is a low word and a high one.
    """
    words, hashed = np.ascontiguousarray(seeds.T), _hasher(0x43B0D7E5, 0x931E8875)
    pool = list(map(hashed, words[:4]))
    for source, target in itertools.product(range(8), range(4)):
        if source != target:
            other = hashed(pool[source] if source < 4 else words[source])
            pool[target] = _folded(0xCA01F9DD * pool[target] - 0x4973F715 * other)
    drawn = np.column_stack(list(map(_hasher(0x8B51F9DD, 0x58F38DED), pool * 2)))
    high, low, step_high, step_low = drawn.view(np.uint64).T
    step_low, step_high = step_low << 1 | 1, step_high << 1 | step_low >> 63
    carry = low + step_low < low
    return np.column_stack([low + step_low, high + step_high + carry, step_low, step_high])


def _words_at(address: int, count: int) -> Any:
    return np.ctypeslib.as_array((ctypes.c_uint64 * count).from_address(address))


_LOOP = """
def loop(first, stop, progress, rng, buffer, state, states, example, data, settings, out):
    for i in range(first, stop):
        progress[0] = i
        if {wants_rng}:
            for k in range(4):
                state[k] = states[i, k]
            buffer[1] = 0
            rng.random()
        returned = function({arguments})
{storing}
    return stop
"""


@functools.lru_cache(maxsize=16)
def _compiled(function: Any, source: str) -> Any:
    exec(source, names := {**_NAMES, "function": function})
    return numba.njit(names["loop"])


def _row_of(stack: Stack, path: str, found: list[Any]) -> str:
    """The source of a copy of dataset i, from the arrays that this adds to `found`."""
    if isinstance(stack, dict):
        entries = "".join(f"{_row_of(each, path, found)}, " for each in stack.values())
        return f"named_like({path}, ({entries}))"
    if isinstance(stack, Dataset):
        y, x, *named = stack
        x = np.ones((1, y.shape[1], 1)) if x is None else x
        each = (
            _row_of(own, f"example[{k}]", found)
            for k, own in enumerate([y, x, *(own or {} for own in named)])
        )
        return f"Dataset({', '.join(each)})"
    found.append(np.ascontiguousarray(stack))
    row = f"data[{len(found) - 1}][{'i' if len(stack) > 1 else 0}]"
    return f"{row}.copy()" if stack.ndim > 1 else row


def _places(value: Any, path: str) -> Iterator[tuple[str, Any]]:
    """The source of each part of a returned value, with that part. A container precedes its own."""
    if value is not None:
        yield path, value
    if isinstance(value, Mapping | tuple | list):
        for key in value if isinstance(value, Mapping) else range(len(value)):
            yield from _places(value[key], f"{path}[{key!r}]")


def _rebuilt(value: Any, arrays: Iterator[Any]) -> Any:
    if isinstance(value, Mapping):
        return {key: _rebuilt(each, arrays) for key, each in value.items()}
    if isinstance(value, tuple | list):
        return getattr(value, "_make", tuple)([_rebuilt(each, arrays) for each in value])
    return None if value is None else next(arrays)


class Loop:
    """Calls a function for the replicates whose results have the form of an `example`."""

    def __init__(self, function: Any, call: Call, items: Items, example: Any) -> None:
        self._example, self._leaves, lines, data = example, list[Any](), [], list[Any]()
        for path, value in _places(example, "returned"):
            if isinstance(value, Mapping | tuple | list):
                is_fixed = isinstance(value, tuple)  # and numba's may lack its last, empty fields
                lines += [] if is_fixed else [f"if len({path}) != {len(value)}: return i"]
                continue
            out = f"out[{len(self._leaves)}]"
            self._leaves.append(np.asarray(value))
            if not isinstance(value, np.ndarray):
                lines.append(f"{out}[i - first] = {path}")
                continue
            lines.append(f"if {path}.shape != {out}.shape[1:]: return i")
            lines.append(f"row = {out}.reshape(stop - first, -1)[i - first]")
            lines.append(f"for k, value in enumerate({path}.flat): row[k] = value")
        is_process = items.data is None
        arguments = ["rng" if is_process else _row_of(items.data, "", data)]
        arguments += ["rng=rng"] if call.wants_rng and not is_process else []
        arguments += (f"{name}=settings[{k}]" for k, name in enumerate(call.settings))
        storing = "\n".join(8 * " " + line for line in lines)
        text = _LOOP.format(
            wants_rng=call.wants_rng, arguments=", ".join(arguments), storing=storing
        )
        self._loop, rng = _compiled(function, text), np.random.default_rng(0)
        buffer = _words_at(rng.bit_generator.ctypes.state_address, 2)
        states = generator_states(items.seeds) if call.wants_rng else np.empty((1, 4), np.uint64)
        named = stacks.one(items.data, 0) if isinstance(items.data, Dataset) else None
        self._given = rng, buffer, _words_at(int(buffer[0]), 4), states, named, tuple(data)
        self._settings = tuple(call.settings.values())

    def __call__(self, rows: range, progress: Any) -> tuple[int, Any]:
        """The number of first rows that it could do, and what they returned, as for a batch."""
        out = tuple(np.empty((len(rows), *each.shape), each.dtype) for each in self._leaves)
        try:
            stop = self._loop(rows.start, rows.stop, progress, *self._given, self._settings, out)
        except Exception:
            if progress[0] not in rows:
                raise
            stop = int(progress[0])
        done = stop - rows.start
        return done, _rebuilt(self._example, (each[:done] for each in out))
