"""The process that stands between a worker and a user's function, which may hang or crash.

It loads the function once, and forks a runner to call it. A runner that is lost costs only a fork.
Requests and results go through two files that the worker shares with the runner, which survive a
crash. A few shared numbers say which call is under way, and how much is safely written.
"""

import contextlib
import ctypes
import mmap
import os
import pickle
import resource
import signal
import sys
import time
from multiprocessing import Pipe
from multiprocessing.connection import Connection, wait
from typing import Any, NoReturn

import numpy as np

from volsim.numerics.arrays import keep_freed_memory
from volsim.plugins.calls import CRASHED, TIMED_OUT, merged
from volsim.plugins.running import BETWEEN_CALLS, Caller
from volsim.plugins.sources import described

_TICK = 0.1  # seconds. Counting ticks leaves out any time for which the machine was suspended
_UNWRITTEN = 0.01  # seconds of results that a crash may cost
_PR_SET_PDEATHSIG = 1
_UNDER_WAY, _DONE, _WRITTEN = range(3)  # a call, a count of calls, and one of bytes


def _answer(caller: Caller, files: list[int], progress: Any, verdicts: dict[int, str]) -> None:
    with open(files[0], "rb", closefd=False) as request:
        request.seek(0)
        call, items = pickle.load(request)
    with open(files[1], "wb", closefd=False) as spool:
        spool.seek(progress[_WRITTEN])
        waiting, due = [], time.monotonic() + _UNWRITTEN
        for done, result in caller.results(call, items, int(progress[_DONE]), verdicts):
            waiting.append(result._replace(error=None) if result.error else result)
            if done == items.calls or result.rows > 1 or time.monotonic() > due:
                pickle.dump(waiting if items.batches else list(merged(waiting)), spool, 5)
                spool.flush()
                progress[_DONE:] = done, spool.tell()
                waiting, due = [], time.monotonic() + _UNWRITTEN


def _serve(function: Any, line: Connection, files: list[int], progress: Any) -> NoReturn:
    try:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        if sys.platform == "linux":
            ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        keep_freed_memory()
        caller = Caller(function, progress)
        while True:
            _answer(caller, files, progress, line.recv())
            line.send(None)
    finally:
        os._exit(1)


class _Runner:
    """A forked process that calls the function."""

    def __init__(self, function: Any, worker: Connection, files: list[int], progress: Any) -> None:
        self._line, theirs = Pipe()
        self._worker, self._progress, self._id = worker, progress, os.fork()
        if not self._id:
            worker.close()
            self._line.close()
            _serve(function, theirs, files, progress)
        theirs.close()
        os.setpgid(self._id, self._id)  # so that whatever it starts ends with it

    def work(self, verdicts: dict[int, str], seconds: float) -> None:
        """Have the runner do the rest of the request, and wait for it.

        Raises `EOFError` if it dies, and `TimeoutError`, with the call's number, if it stalls.
        """
        self._line.send(verdicts)
        tick, waited, call = min(_TICK, seconds / 4), 0.0, BETWEEN_CALLS
        while not (ready := wait([self._line, self._worker], tick)):
            call, before = int(self._progress[_UNDER_WAY]), call
            waited = waited + tick if before == call != BETWEEN_CALLS else 0.0
            if waited >= seconds:
                raise TimeoutError(call)
        if self._worker in ready:  # the worker is silent while it waits, so it has gone
            sys.exit()
        self._line.recv()

    def end(self) -> str:
        """Kill the runner, and return how it ended."""
        with contextlib.suppress(OSError):
            os.killpg(self._id, signal.SIGKILL)
        code = os.waitstatus_to_exitcode(os.waitpid(self._id, 0)[1])
        names = {each.value: each.name for each in signal.Signals}
        self._line.close()
        return f"exit status {code}" if code >= 0 else names.get(-code, f"signal {-code}")


class _Supervisor:
    def __init__(self, function: Any, worker: Connection, files: list[int]) -> None:
        self._progress = np.frombuffer(mmap.mmap(-1, 3 * 8), np.int64)
        self._given = function, worker, files, self._progress
        self._runner: _Runner | None = None

    def end_runner(self) -> str:
        runner, self._runner = self._runner, None
        return runner.end() if runner else ""

    def answer(self, seconds: float) -> int:
        """Returns the size of the results. A call counts as crashed only if it crashes twice."""
        progress, verdicts, suspects = self._progress, dict[int, str](), set[int]()
        progress[:] = 0
        while True:
            progress[_UNDER_WAY] = BETWEEN_CALLS
            runner = self._runner = self._runner or _Runner(*self._given)
            try:
                runner.work(verdicts, seconds)
                return int(progress[_WRITTEN])
            except TimeoutError as late:
                self.end_runner()
                verdicts[late.args[0]] = f"{TIMED_OUT}: after {seconds:g} s"
            except (EOFError, ConnectionError):
                how, call = self.end_runner(), int(max(progress[_UNDER_WAY], progress[_DONE]))
                if call in verdicts:
                    raise
                verdicts |= {call: f"{CRASHED}: {how}"} if call in suspects else {}
                suspects.add(call)


def _main(line: int, *files: int) -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    worker = Connection(line)
    for each in (line, *files):
        os.set_inheritable(each, False)
    try:
        supervisor = _Supervisor(worker.recv()().function, worker, list(files))
    except Exception as error:
        return worker.send(described(error))
    try:
        worker.send(None)
        while True:
            worker.send(supervisor.answer(worker.recv()))
    finally:
        supervisor.end_runner()


if __name__ == "__main__":
    _main(*map(int, sys.argv[1:]))
