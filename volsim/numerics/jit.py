"""The decorators that compile kernels."""

import functools
import hashlib
import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from filelock import FileLock, Timeout

from volsim.numerics.cache import kernel_folder
from volsim.numerics.clock import CLOCK

F = TypeVar("F", bound=Callable[..., Any])

_PATIENCE = 30.0  # seconds that one process waits for another to compile a kernel
_INNER = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """A step that other kernels call, always inlined. Python cannot call it."""
    return cast(F, numba.njit(forceinline=True, **_INNER)(function))


def routine(function: F) -> F:
    """A kernel outside the hot loop. It is not inlined, which keeps compile times short."""
    return cast(F, numba.njit(**_INNER)(function))


def entry(function: F) -> F:
    """A kernel that Python calls with NumPy arrays. Compiled once per machine, then cached."""
    dispatcher = numba.njit(error_model="numpy", nogil=True, no_cfunc_wrapper=True)(function)
    folder = kernel_folder()
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        dispatcher.enable_caching()
    finally:
        numba.config.CACHE_DIR = users_folder

    name, compile_or_load = f"{function.__module__}.{function.__name__}", dispatcher.compile

    def compile_alone(signature: Any) -> Any:
        """numba's cache has no lock: two processes can file different code under one name.

        Only writers take this one, and none waits long, since its holder may be frozen.
        """
        filed = folder / f"{name}.{hashlib.sha256(str(signature).encode()).hexdigest()[:16]}.filed"
        if filed.exists():
            return compile_or_load(signature)
        try:
            with FileLock(folder / f"{name}.lock", timeout=_PATIENCE):
                compiled = compile_or_load(signature)
                if dispatcher._cache._enabled:
                    filed.touch()
                return compiled
        except Timeout:
            dispatcher._cache.disable()
            return compile_or_load(signature)

    def compile_timed(signature: Any) -> Any:
        start = time.perf_counter()
        compiled = compile_alone(signature)
        CLOCK.compiling += time.perf_counter() - start
        return compiled

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        start = time.perf_counter()
        result = dispatcher(*arguments)
        CLOCK.total += time.perf_counter() - start
        return result

    dispatcher.compile = compile_timed
    return cast(F, call)
