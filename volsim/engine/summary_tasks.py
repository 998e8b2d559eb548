"""Share out the summarising among the workers that can reach the store.

It is only a saving. Whatever they fail to do in good time, the driver does afterwards.
"""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from volsim.engine.pool import Lost, Pool, Returned
from volsim.engine.tally import Tally
from volsim.store.writer import SummaryTask

_TICK = 0.1
_SUMMARY_GRACE = (
    45.0  # seconds beyond three times the expected, in which a kernel may have to compile
)


def run_summary_tasks(
    pool: Pool,
    workers: Sequence[int],
    tasks: Iterable[SummaryTask],
    take: Callable[[Any, Any], None],
    tally: Tally,
    tick: Callable[[], None],
) -> None:
    """`take` gets each task with its result. A worker that fails or is late gets no other."""
    idle, waiting, again = list(workers), iter(tasks), deque[SummaryTask]()
    busy: dict[int, tuple[SummaryTask, float]] = {}  # with the time by which it is due
    next_tick = pool.now()
    while True:
        while idle and (task := again.popleft() if again else next(waiting, None)):
            busy[worker := idle.pop()] = task, pool.now() + 3 * task.seconds + _SUMMARY_GRACE
            pool.send(worker, task)
        if not busy:
            return
        event = pool.next_event(_TICK)
        if isinstance(event, Returned) and event.worker in busy:
            task, _ = busy.pop(event.worker)
            if event.result is not None:
                take(task, event.result)
                idle.append(event.worker)
                tally.summary_tasks += 1
        elif isinstance(event, Lost) and event.worker in busy:
            again.append(busy.pop(event.worker)[0])
        elif isinstance(event, Lost) and event.worker in idle:
            idle.remove(event.worker)
        if (now := pool.now()) >= next_tick:
            tick()
            next_tick = now + _TICK
            for worker in [worker for worker, (_, due) in busy.items() if now > due]:
                again.append(busy.pop(worker)[0])
