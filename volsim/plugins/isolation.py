"""Call a user's function for some replicates: in a supervised process or, for a replay, here."""

import contextlib
import contextvars
import io
import os
import pickle
import random
import subprocess
import sys
import threading
from collections.abc import Iterator
from multiprocessing import Pipe
from tempfile import TemporaryFile
from typing import Any, NamedTuple

import numpy as np

from volsim.numerics.jit import compiling
from volsim.plugins.calls import Call, Items, Result
from volsim.plugins.function import Function
from volsim.plugins.narrowing import Settled, narrowed
from volsim.plugins.threads import ONE_THREAD

USERS_HOME = "VOLSIM_USERS_HOME"
"""The variable that passes the real home to a user's function, since embedded Ray has its own."""

_MOST_IDLE = 16  # supervisors that a worker keeps
_MOST_KEPT = 2**25  # bytes in a shared file, whose pages are quicker to use again than to renew
_SWITCHES = {**ONE_THREAD, "PYTHONHASHSEED": "0", "PYTHONBREAKPOINT": "0"}


def _new_file() -> io.FileIO:
    if hasattr(os, "memfd_create"):
        return io.FileIO(os.memfd_create("volsim"), "r+")
    return TemporaryFile(buffering=0)


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """Send a broadcast array, such as a constant volatility, without its repeats."""
        if type(value) is not np.ndarray or 0 not in value.strides:
            return NotImplemented
        own = value[tuple(slice(None if step else 1) for step in value.strides)]
        is_smaller = own.size < value.size
        return (np.broadcast_to, (own.copy(), value.shape)) if is_smaller else NotImplemented


class _Supervised:
    def __init__(self, function: Function) -> None:
        self.function, self.thread = function, threading.get_ident()
        self._line, theirs = Pipe()
        paths = os.pathsep.join(map(os.path.abspath, sys.path))
        home = {"HOME": os.environ[USERS_HOME]} if USERS_HOME in os.environ else {}
        self._files = _new_file(), _new_file()
        shared = [each.fileno() for each in (theirs, *self._files)]
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", f"{__package__}.supervisor", *map(str, shared)],
                env=os.environ | home | _SWITCHES | {"PYTHONPATH": paths},
                pass_fds=shared,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,  # Ctrl-C is for the run, and must not look like a crash
            )

    def ask(self, request: object) -> Any:
        try:
            self._line.send(request)
            answer = self._line.recv()
        except (EOFError, OSError):
            raise RuntimeError(f"the process that runs {self.function.name} was lost") from None
        if isinstance(answer, str):
            raise RuntimeError(f"a worker cannot load {self.function.name}: {answer}")
        return answer

    def results(self, call: Call, items: Items, seconds: float) -> list[Result]:
        with open(self._files[0].fileno(), "wb", closefd=False) as request:
            request.seek(0)
            _Pickler(request, 5).dump((call, items))
        size, found = self.ask(seconds), list[Result]()
        with open(self._files[1].fileno(), "rb", closefd=False) as spool:
            spool.seek(0)
            while spool.tell() < size:
                found += pickle.load(spool)
        for file in (each for each in self._files if each.tell() > _MOST_KEPT):
            file.truncate(0)
        return found

    def close(self) -> None:
        """End it, from the thread that has it. Another thread may only `end` it."""
        self.end()
        for each in (self._line, *self._files):
            each.close()

    def end(self) -> None:
        self._process.terminate()
        try:
            self._process.wait(1)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()


_lock = threading.Lock()
_idle: list[_Supervised] = []
_busy: set[_Supervised] = set()


class _Here(NamedTuple):
    replicate: int | None
    errors: dict[int, BaseException]


_here = contextvars.ContextVar[_Here | None]("here", default=None)


def _supervised(function: Function, call: Call, items: Items, seconds: float) -> list[Result]:
    with _lock:
        if kept := next((each for each in _idle if each.function == function), None):
            _idle.remove(kept)
        _busy.add(own := kept or _Supervised(function))
        own.thread = threading.get_ident()
    try:
        if not kept:
            with compiling():
                own.ask(function.loaded)
        results = own.results(call, items, seconds)
    except BaseException:
        own.close()
        raise
    finally:
        with _lock:
            _busy.remove(own)
    with _lock:
        _idle.append(own)
        while len(_idle) > _MOST_IDLE:
            _idle.pop(0).close()
    return results


def end_processes(thread: int | None = None) -> None:
    """End the idle supervisors, and the busy ones that work for `thread`."""
    with _lock:
        for each in (each for each in _busy if each.thread == thread):
            each.end()
        while _idle:
            _idle.pop().close()


@contextlib.contextmanager
def in_this_process(replicate: int | None = None) -> Iterator[dict[int, BaseException]]:
    """Within this block, call users' functions in this process and with no time limit.

    With a `replicate`, that holds only for its own calls. The dict gets the exception of each
    replicate that fails with one. The program's global random generators are restored afterwards.
    """
    here, states = _Here(replicate, {}), (np.random.get_state(), random.getstate())
    token = _here.set(here)
    try:
        yield here.errors
    finally:
        _here.reset(token)
        np.random.set_state(states[0])
        random.setstate(states[1])


def _unsupervised(function: Function, call: Call, items: Items, _: float) -> list[Result]:
    with np.errstate(all="warn", under="ignore"):
        own = function.loaded().function
        return [call(own, items, number) for number in range(items.calls)]


def results_of(
    function: Function, call: Call, items: Items, seconds: float, replicates: list[int]
) -> list[Result]:
    """The results of all the items in order. `replicates` has the index of each."""
    here = _here.get()
    is_here = here and (here.replicate is None or replicates == [here.replicate])
    run = _unsupervised if is_here else _supervised
    found: list[Settled] = narrowed(items, lambda some: run(function, call, some, seconds))
    for rows, called, result, turn in found if here else ():
        assert here
        own = replicates[rows.start : rows.stop]
        if not is_here and here.replicate in own:  # again, for its prints and its traceback
            row = replicates.index(here.replicate)
            again = items.only(called if items.batches else range(row, row + 1), turn)
            (result,) = _unsupervised(function, call, again, seconds)
        here.errors.update(dict.fromkeys(own, result.error) if result.error else {})
    return [each.result for each in found]
