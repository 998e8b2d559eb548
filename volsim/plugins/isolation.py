"""Call a user's function for some replicates: in a supervised process or, for a replay, here."""

import contextlib
import contextvars
import os
import random
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from multiprocessing import Pipe
from typing import Any

import numpy as np

from volsim.numerics.jit import compiling
from volsim.plugins.calls import Call, Items, Result
from volsim.plugins.function import Function
from volsim.plugins.threads import ONE_THREAD

USERS_HOME = "VOLSIM_USERS_HOME"
"""The variable that passes the real home to a user's function, since embedded Ray has its own."""

_MOST_IDLE = 16  # supervisors that a worker keeps


class _Supervised:
    def __init__(self, function: Function) -> None:
        self.function, self.thread = function, threading.get_ident()
        self._line, theirs = Pipe()
        paths = os.pathsep.join(map(os.path.abspath, sys.path))
        home = {"HOME": os.environ[USERS_HOME]} if USERS_HOME in os.environ else {}
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", f"{__package__}.supervisor", str(theirs.fileno())],
                env=os.environ | home | ONE_THREAD | {"PYTHONPATH": paths, "PYTHONHASHSEED": "0"},
                pass_fds=[theirs.fileno()],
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
_here = contextvars.ContextVar[Callable[[BaseException], None] | None]("here", default=None)


def _supervised(function: Function, request: object) -> Any:
    with _lock:
        if kept := next((each for each in _idle if each.function == function), None):
            _idle.remove(kept)
        _busy.add(own := kept or _Supervised(function))
        own.thread = threading.get_ident()
    try:
        if not kept:
            with compiling():
                own.ask(function.loaded)
        results = own.ask(request)
    except BaseException:
        own.end()
        raise
    finally:
        with _lock:
            _busy.remove(own)
    with _lock:
        _idle.append(own)
        while len(_idle) > _MOST_IDLE:
            _idle.pop(0).end()
    return results


def end_processes(thread: int | None = None) -> None:
    """End the idle supervisors, and the busy ones that work for `thread`."""
    with _lock:
        for each in [*_idle, *(each for each in _busy if each.thread == thread)]:
            each.end()
        _idle.clear()


@contextlib.contextmanager
def in_this_process(on_error: Callable[[BaseException], None]) -> Iterator[None]:
    """Within this block, call users' functions in this process and with no time limit.

    The program's global random generators are restored afterwards.
    """
    token, states = _here.set(on_error), (np.random.get_state(), random.getstate())
    try:
        yield
    finally:
        _here.reset(token)
        np.random.set_state(states[0])
        random.setstate(states[1])


def results_of(function: Function, call: Call, items: Items, seconds: float) -> list[Result]:
    if on_error := _here.get():
        with np.errstate(all="warn", under="ignore"):
            own = function.loaded().function
            return [call(own, items.one(i), on_error) for i in range(len(items.seeds))]
    return [Result(*each) for each in _supervised(function, (call, items, seconds))]
