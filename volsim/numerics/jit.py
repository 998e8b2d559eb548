"""The decorators that mark kernels, and the number of lanes for which they are compiled.

A kernel is compiled when it is first called, once for each number of lanes. Until then numba is not
imported, which saves half a second in a command that computes nothing.
"""

import contextlib
import functools
import os
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Literal, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])
Role = Literal["kernel", "routine", "entry", "light_entry"]

_LANES = ContextVar("lanes", default=int(os.environ.get("VOLSIM_LANES", "16")))


def lane_count() -> int:
    """The number of datasets that a kernel works on at once. Inside a kernel it is a constant.

    Tests set VOLSIM_LANES, to check that results do not depend on it.
    """
    return _LANES.get()


@contextlib.contextmanager
def using_lanes(count: int) -> Iterator[None]:
    """Compile and run kernels with so many lanes. An idle lane costs as much as a busy one."""
    token = _LANES.set(count)
    try:
        yield
    finally:
        _LANES.reset(token)


@dataclass
class Clock:
    """Seconds that this process has spent in kernels, so that compiling is not taken for work."""

    total: float = 0.0
    compiling: float = 0.0  # part of the total; loading from the cache counts


CLOCK = Clock()


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Count the enclosed time, which is spent outside any kernel, as compile time."""
    start = time.perf_counter()
    yield
    seconds = time.perf_counter() - start
    CLOCK.total, CLOCK.compiling = CLOCK.total + seconds, CLOCK.compiling + seconds


class Kernel:
    """A function, with numba's dispatcher of it for each number of lanes."""

    def __init__(self, function: Callable[..., Any], role: Role) -> None:
        self._function, self._role, self._dispatchers = function, role, dict[int, Any]()
        functools.update_wrapper(self, function)

    def _dispatcher(self) -> Any:
        if (count := lane_count()) not in self._dispatchers:
            with compiling():
                from volsim.numerics.compiler import dispatcher_of

            self._dispatchers.setdefault(count, dispatcher_of(self._function, self._role))
        return self._dispatchers[count]

    @property
    def _numba_type_(self) -> Any:
        """What numba sees when another kernel names this one."""
        return self._dispatcher()._numba_type_

    def __call__(self, *arguments: Any) -> Any:
        dispatcher = self._dispatchers.get(_LANES.get()) or self._dispatcher()
        start = time.perf_counter()
        result = dispatcher(*arguments)
        CLOCK.total += time.perf_counter() - start
        return result


def kernel(function: F) -> F:
    """A step that other kernels call, always inlined. Python cannot call it."""
    return cast(F, Kernel(function, "kernel"))


def routine(function: F) -> F:
    """A kernel outside the hot loop. It is not inlined, which keeps compile times short."""
    return cast(F, Kernel(function, "routine"))


def entry(function: F) -> F:
    """A kernel that Python calls with NumPy arrays. Compiled once per machine, then cached."""
    return cast(F, Kernel(function, "entry"))


def light_entry(function: F) -> F:
    """An `entry` that is quicker to compile. It suits loops over lanes that have no fixed sizes."""
    return cast(F, Kernel(function, "light_entry"))


def primitive(function: Callable[..., Any]) -> Any:
    """An operation that exists only inside kernels, whose code `lowering` supplies."""

    @functools.wraps(function)
    def refuse(*_: Any) -> None:
        raise TypeError(f"{function.__name__} exists only inside kernels")

    return refuse
