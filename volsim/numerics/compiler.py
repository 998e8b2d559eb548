"""Compile kernels with numba, and recursions with LLVM. Importing this module loads both."""

import contextlib
import gc
import hashlib
import pickle
import sys
import time
from collections.abc import Iterator
from types import FunctionType
from typing import Any

import llvmlite.binding as llvm
import numba
from filelock import FileLock
from numba.core.caching import NullCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult
from numba.core.registry import cpu_target
from numba.core.serialize import dumps

import volsim.numerics.lowering  # noqa: F401
from volsim.numerics import cache
from volsim.numerics.jit import CLOCK, Role, lane_count

_PATIENCE = 30.0  # seconds that one process waits for another to compile a kernel


class _Library(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """Only tidy each function. numba would optimise it in full, and again once it is linked."""
        module.data_layout = self._codegen._data_layout
        builder = llvm.create_pass_builder(self._codegen._tm, llvm.create_pipeline_tuning_options())
        for function in (each for each in module.functions if not each.is_declaration):
            passes = llvm.create_new_function_pass_manager()
            passes.add_sroa_pass()
            passes.add_simplify_cfg_pass()
            passes.add_instruction_combine_pass()
            passes.add_refprune_pass()
            passes.run(function, builder)


class _Rolled(_Library):
    """A library whose loops are neither unrolled nor vectorised, which halves LLVM's time."""

    def _optimize_final_module(self) -> None:
        options = llvm.create_pipeline_tuning_options()
        options.loop_unrolling = options.loop_vectorization = options.slp_vectorization = False
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


class _LinkedOnly(_Library):
    """A library that emits no machine code, because its callers link in its LLVM code instead."""

    def _optimize_final_module(self) -> None:
        """The entry optimises all that it links in, so once more at each level would be wasted."""

    def _finalize_final_module(self) -> None:
        """numba still stores a pointer in each of its environments, so those must exist."""
        names = (each.name for each in self._final_module.global_variables)
        text = (f'@"{name}" = common global ptr null' for name in names if "NumbaEnv" in name)
        self._codegen._add_module(llvm.parse_assembly("\n".join(text)))
        self._codegen._engine.finalize_object()
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


def _pipeline(library: type[_Library]) -> type[Compiler]:
    """numba's usual compiler, with its code put in a library of that kind."""

    class Pipeline(Compiler):
        def define_pipelines(self) -> Any:
            self.state.library = library(self.state.targetctx.codegen(), "kernel")
            if library is not _LinkedOnly:
                self.state.library.enable_object_caching()
            return super().define_pipelines()

    return Pipeline


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Pause the garbage collector, which would keep scanning the compiler's many objects."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


class _Cache(NullCache):
    """numba's interface to a cache, with one checked file for each signature of a kernel."""

    def __init__(self, function: Any) -> None:
        self._function, self.name = function, f"{function.__module__}.{function.__qualname__}"

    def _file(self, signature: Any) -> str:
        key = repr((str(signature), self._function.__code__.co_firstlineno)).encode()
        return f"{self.name}.{hashlib.sha256(key).hexdigest()[:32]}.nbc"

    def await_others(self, signature: Any) -> contextlib.ExitStack:
        """Lock a kernel that is still to be compiled, so that other processes wait and load it.

        None waits long, since the holder may be frozen.
        """
        stack, folder = contextlib.ExitStack(), cache.kernel_folder()
        with contextlib.suppress(OSError):  # which a timeout is too
            if not (folder / self._file(signature)).exists():
                stack.enter_context(FileLock(folder / f"{self.name}.lock", timeout=_PATIENCE))
        return stack

    def load_overload(self, signature: Any, context: Any) -> Any:
        if (content := cache.load(self._file(signature))) is None:
            return None
        context.refresh()
        return CompileResult._rebuild(context, *pickle.loads(content))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if not compiled.library.has_dynamic_globals:  # addresses that are this process's alone
            cache.save(self._file(signature), dumps(compiled._reduce()))


def dispatcher_of(given: Any, role: Role) -> Any:
    """numba's dispatcher of a function, which it must compile only at the current `lane_count`."""
    function = FunctionType(
        given.__code__, given.__globals__, given.__name__, given.__defaults__, given.__closure__
    )
    # Each width has its own name, or the linker could confuse two of them.
    function.__qualname__ = f"{given.__qualname__}_on_{lane_count()}"
    options: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
    if role in ("kernel", "routine"):
        options |= {"no_cpython_wrapper": True, "forceinline": role == "kernel"}
        return numba.njit(pipeline_class=_pipeline(_LinkedOnly), **options)(function)
    pipeline = _pipeline(_Library if role == "entry" else _Rolled)
    dispatcher = numba.njit(nogil=True, pipeline_class=pipeline, **options)(function)
    if "<locals>" in function.__qualname__ or not function.__module__.startswith("volsim."):
        return dispatcher  # the cache would not notice a change in it, or in what it encloses
    dispatcher._cache, compile_or_load = _Cache(function), dispatcher.compile

    def compile_timed(signature: Any) -> Any:
        start = time.perf_counter()
        with _without_collecting(), dispatcher._cache.await_others(signature):
            compiled = compile_or_load(signature)
        CLOCK.compiling += time.perf_counter() - start
        return compiled

    dispatcher.compile = compile_timed
    return dispatcher


def _machine() -> Any:
    triple, cpu, features = cpu_target.target_context.codegen().magic_tuple()
    return llvm.Target.from_triple(triple).create_target_machine(cpu, features, jit=True)


def object_file(text: str) -> bytes:
    """LLVM assembly, compiled for numba's target."""
    with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        machine = _machine()
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        return bytes(machine.emit_object(module))


class MachineCode:
    """An object file, loaded. The `address` of its function lasts as long as this object."""

    _at_exit = staticmethod(sys.is_finalizing)

    def __init__(self, content: bytes) -> None:
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(content))
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address("run")

    def __del__(self) -> None:
        if not self._at_exit():  # when numba's lock on LLVM may already be gone
            self._engine.close()
