"""The process that stands between a worker and a user's function, which may hang or crash.

It loads the function once, and forks a runner to call it. A runner that is lost costs only a fork.
"""

import contextlib
import ctypes
import os
import resource
import select
import signal
import sys
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import Any, NoReturn

from volsim.models.own.calls import CRASHED, TIMED_OUT, Call, Item, Result
from volsim.models.own.sources import described

_TICK = 0.1  # seconds. Counting ticks leaves out any time for which the machine was suspended
_PR_SET_PDEATHSIG = 1


def _serve(function: Any, line: Connection) -> NoReturn:
    try:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        if sys.platform == "linux":
            ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        while True:
            call, items = line.recv()
            for item in items:
                line.send(call(function, item))
    finally:
        os._exit(1)


class _Runner:
    def __init__(self, function: Any, worker: Connection) -> None:
        self.line, theirs = Pipe()
        self._worker, self._id = worker, os.fork()
        if not self._id:
            worker.close()
            self.line.close()
            _serve(function, theirs)
        theirs.close()
        os.setpgid(self._id, self._id)  # so that whatever it starts ends with it

    def next(self, seconds: float) -> Result:
        while seconds > 0:
            ready, _, _ = select.select([self.line, self._worker], [], [], min(seconds, _TICK))
            if self._worker in ready:  # it says nothing while it waits, so it has gone
                sys.exit()
            if ready:
                return self.line.recv()
            seconds -= _TICK
        raise TimeoutError

    def end(self) -> str:
        """Returns how it ended."""
        with contextlib.suppress(OSError):
            os.killpg(self._id, signal.SIGKILL)
        self.line.close()
        code = os.waitstatus_to_exitcode(os.waitpid(self._id, 0)[1])
        names = {each.value: each.name for each in signal.Signals}
        return f"exit status {code}" if code >= 0 else names.get(-code, f"signal {-code}")


class _Supervisor:
    def __init__(self, function: Any, worker: Connection) -> None:
        self._function, self._worker = function, worker
        self._runner: _Runner | None = None

    def end_runner(self) -> str:
        runner, self._runner = self._runner, None
        return runner.end() if runner else ""

    def results(self, call: Call, items: list[Item], seconds: float) -> list[Result]:
        """A replicate has crashed only if it does so twice: the cause may lie elsewhere."""
        results, suspect = list[Result](), None
        while len(results) < len(items):
            runner = self._runner = self._runner or _Runner(self._function, self._worker)
            try:
                runner.line.send((call, items[len(results) :]))
                while len(results) < len(items):
                    results.append(runner.next(seconds))
            except TimeoutError:
                self.end_runner()
                results.append(Result(None, f"{TIMED_OUT}: after {seconds:g} s"))
            except (EOFError, ConnectionError):
                how = self.end_runner()
                if suspect == len(results):
                    results.append(Result(None, f"{CRASHED}: {how}"))
                else:
                    suspect = len(results)
        return results


def _main(worker: Connection) -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    os.set_inheritable(worker.fileno(), False)
    try:
        supervisor = _Supervisor(worker.recv()().function, worker)
    except Exception as error:
        return worker.send(described(error))
    try:
        worker.send(None)
        while True:
            worker.send(supervisor.results(*worker.recv()))
    finally:
        supervisor.end_runner()


if __name__ == "__main__":
    _main(Connection(int(sys.argv[1])))
