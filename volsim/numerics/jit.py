"""The decorators that compile kernels."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import numba
from filelock import FileLock

from volsim.numerics.cache import kernel_folder

F = TypeVar("F", bound=Callable[..., Any])

_INNER = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


@dataclass
class Clock:
    """Seconds that this process has spent in `entry` kernels."""

    total: float = 0.0
    compiling: float = 0.0  # part of the total; loading from the cache counts


CLOCK = Clock()


def kernel(function: F) -> F:
    """A step that other kernels call, always inlined. Python cannot call it."""
    return cast(F, numba.njit(forceinline=True, **_INNER)(function))


def routine(function: F) -> F:
    """A kernel outside the hot loop. It is not inlined, which keeps compile times short."""
    return cast(F, numba.njit(**_INNER)(function))


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Count this time, outside any kernel, as that of compiling one."""
    start = time.perf_counter()
    yield
    seconds = time.perf_counter() - start
    CLOCK.total, CLOCK.compiling = CLOCK.total + seconds, CLOCK.compiling + seconds


@contextlib.contextmanager
def _our_cache() -> Iterator[None]:
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(kernel_folder())
    try:
        yield
    finally:
        numba.config.CACHE_DIR = users_folder


def _lock(function: Callable[..., Any]) -> FileLock:
    """numba's cache has no lock: two processes can file different code under one name."""
    return FileLock(kernel_folder() / f"{function.__module__}.{function.__name__}.lock")


_CALLBACKS: list[Any] = []  # an address is good while its function lives


def callback(function: Callable[[Any], None]) -> int:
    """The address of a kernel that machine code calls with a pointer to doubles."""
    signature = numba.void(numba.types.CPointer(numba.float64))
    with compiling(), _lock(function), _our_cache():
        _CALLBACKS.append(numba.cfunc(signature, cache=True, error_model="numpy")(function))
    return int(_CALLBACKS[-1].address)


def entry(function: F) -> F:
    """A kernel that Python calls with NumPy arrays. Compiled once per machine, then cached."""
    dispatcher = numba.njit(error_model="numpy", nogil=True, no_cfunc_wrapper=True)(function)
    with _our_cache():
        dispatcher.enable_caching()
    lock, compile_or_load = _lock(function), dispatcher.compile

    def compile_alone(signature: Any) -> Any:
        start = time.perf_counter()
        with lock:
            compiled = compile_or_load(signature)
        CLOCK.compiling += time.perf_counter() - start
        return compiled

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        start = time.perf_counter()
        result = dispatcher(*arguments)
        CLOCK.total += time.perf_counter() - start
        return result

    dispatcher.compile = compile_alone
    return cast(F, call)
