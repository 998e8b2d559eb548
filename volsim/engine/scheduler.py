"""Keep as many workers as are useful and allowed, feed them shards, and store what they return.

Then share out the summarising among the workers that can reach the store. That is only a saving:
whatever they fail to do in good time, the driver does afterwards.
"""

import itertools
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, assert_never

from volsim.engine.dispatch import MAX_ATTEMPTS, Dispatcher, Tally
from volsim.engine.pool import Crashed, Demand, Done, Event, Lost, Pool, Ready, Returned
from volsim.engine.rounds import Rounds
from volsim.engine.shards import Backlog, Shard
from volsim.errors import RunError
from volsim.store.writer import Store, SummaryTask

_DEPTH = 2  # shards in flight on a worker: the second hides the round trip to the driver
_TICK = 0.1
_WORTH_A_WORKER = 0.25  # seconds of work
# A shard is late after three times its expected length, plus these seconds. A summary task
# always gets the longer time, since a kernel may have to compile.
_GRACE, _COMPILING_GRACE = 3.0, 45.0


@dataclass
class _Live:
    ready_at: float
    has_store: bool
    since: float = 0.0  # when it began the shard that it is running
    shards: deque[Shard] = field(default_factory=deque)
    methods: set[str] = field(default_factory=set)  # the methods that it has compiled
    late: bool = False
    leaving: bool = False


class Scheduler:
    def __init__(
        self, backlog: Backlog, pool: Pool, store: Store, rounds: Rounds | None = None
    ) -> None:
        self.tally = Tally()
        self.dispatcher = Dispatcher(backlog, self.tally)
        self._pool, self._store, self.rounds = pool, store, rounds
        self._numbers = itertools.count()
        self._starting: dict[int, None] = {}  # in the order asked for
        self._live: dict[int, _Live] = {}
        self._failed_starts = 0

    @property
    def workers(self) -> int:
        return len(self._live)

    @property
    def running(self) -> int:
        return sum(bool(live.shards) for live in self._live.values())

    @property
    def queued(self) -> int:
        behind = sum(max(len(live.shards) - 1, 0) for live in self._live.values())
        return behind + self.dispatcher.waiting()

    @property
    def compiling(self) -> bool:
        busy = [live for live in self._live.values() if live.shards]
        return 2 * sum(live.shards[0].code not in live.methods for live in busy) >= len(busy) > 0

    @property
    def _foreseen_seconds(self) -> float:
        """The expected seconds of work in rounds that are not yet decided on."""
        if not (self.rounds and self.tally.replicates):
            return 0.0
        return self.rounds.foreseen * self.tally.busy_seconds / self.tally.replicates

    @property
    def seconds_left(self) -> float:
        return self.dispatcher.seconds_left + self._foreseen_seconds

    @property
    def fraction_done(self) -> float:
        """The share of the work that is done, measured in computing time."""
        if self.dispatcher.finished and not self.tally.given_up:
            return 1.0
        done = self.tally.busy_seconds
        return min(done / (done + self.seconds_left + 1e-9), 0.999)

    def run(
        self,
        tick: Callable[[], None],
        afterwards: Callable[[list[int]], None] | None = None,
        more: Callable[[], bool] = lambda: False,
    ) -> None:
        """Run all the shards. `tick` is called often, and may raise to stop the run.

        Whenever none is left, `more` may add to the backlog, and says whether it did. If all went
        well, `afterwards` gets the idle workers that can reach the store.
        """
        next_tick = self._pool.now()
        try:
            while not self.dispatcher.finished or (not self.tally.given_up and more()):
                if self._pool.now() >= next_tick:
                    tick()
                    self._store.tick()
                    self._staff()
                    next_tick = self._pool.now() + _TICK
                if event := self._pool.next_event(_TICK):
                    self._handle(event)
            if afterwards and not self.tally.given_up:
                idle = ((n, x) for n, x in self._live.items() if not (x.shards or x.leaving))
                kept = [worker for worker, live in idle if live.has_store]
                for worker in {*self._starting, *self._live}.difference(kept):
                    self._dismiss(worker)
                afterwards(kept)
        finally:
            for worker in [*self._starting, *self._live]:
                self._dismiss(worker)

    def salvage(self) -> None:
        """After a stop, store the results that had arrived but were still unread."""
        while event := self._pool.next_event(0):
            if isinstance(event, Done):
                self._keep(event)

    def _staff(self) -> None:
        if not self.dispatcher.backlog:
            self._rescue_the_late()
        # Demand is for the workers that make progress, and for those that the rest could occupy.
        wanted = self.running + self.dispatcher.waiting(_WORTH_A_WORKER)
        foreseen = int(self._foreseen_seconds / _WORTH_A_WORKER)
        wanted += min(foreseen, wanted)  # a round at most doubles
        readers = sum(live.has_store for live in self._live.values())
        readers = readers and min(readers, int(self._store.seconds_to_summarise / _WORTH_A_WORKER))
        wanted = max(wanted, readers)  # those are kept for the summary
        allowed = self._pool.allow(Demand(wanted, self.workers, self.seconds_left))
        requested = min(wanted, allowed.requested)
        while self._starting and self.workers + len(self._starting) > requested:
            self._dismiss(next(reversed(self._starting)))
        while self.workers + len(self._starting) < requested:
            worker = next(self._numbers)
            self._starting[worker] = None
            self._pool.start(worker)
        self.dispatcher.workers = max(self.workers + len(self._starting), 1)

        spares = 1 + foreseen  # kept while shards are out, in case one is late or comes back
        for rank, (worker, live) in enumerate(list(self._live.items())):
            live.leaving = rank >= allowed.live or self._pool.is_retiring(worker)
            self._feed(worker)
            if not live.shards and not live.leaving and live.has_store and readers:
                readers, spares = readers - 1, max(spares - 1, 0)
            elif not live.shards and not live.leaving and spares:
                spares -= 1
            elif all(shard.closed for shard in live.shards):
                self._dismiss(worker)

    def _rescue_the_late(self) -> None:
        now, backlog = self._pool.now(), self.dispatcher.backlog
        for live in self._live.values():
            if live.shards and not live.late:
                first = live.shards[0]
                grace = _GRACE if first.code in live.methods else _COMPILING_GRACE
                expected = backlog.expected_seconds(first.method, first.guess)
                if now - live.since > 3 * expected + grace:
                    live.late = True
                    for shard in live.shards:
                        self.dispatcher.late(shard)

    def _dismiss(self, worker: int) -> None:
        self._pool.stop(worker)
        self._starting.pop(worker, None)
        if live := self._live.pop(worker, None):
            self.tally.worker_seconds += self._pool.now() - live.ready_at

    def _feed(self, worker: int) -> None:
        live = self._live[worker]
        while len(live.shards) < _DEPTH and not (live.leaving or live.late):
            shard = self.dispatcher.next(live.shards[0] if live.shards else None, live.has_store)
            if shard is None:
                return
            if not live.shards:
                live.since = self._pool.now()
            live.shards.append(shard)
            self._pool.submit(worker, shard)

    def _handle(self, event: Event) -> None:
        worker = event.worker
        if worker not in self._live and worker not in self._starting:
            return
        match event:
            case Ready(_, has_store):
                del self._starting[worker]
                self._live[worker], self._failed_starts = _Live(self._pool.now(), has_store), 0
                self.tally.most_workers = max(self.tally.most_workers, self.workers)
                self._feed(worker)
            case Done(_, shard, outcome):
                self._live[worker].has_store = outcome.has_store
                self._live[worker].methods.add(shard.code)
                self._keep(event)
                self._move_on(worker, shard)
                for idle in self._live if self.rounds and self.dispatcher.backlog else ():
                    self._feed(idle)
            case Crashed(_, shard, reason):
                self.dispatcher.returned(shard, reason)
                self._move_on(worker, shard)
            case Lost(_, reason):
                self._lose(worker, reason)
            case Returned():
                pass
            case _:
                assert_never(event)

    def _keep(self, done: Done) -> None:
        if self.dispatcher.done(done.shard, done.outcome.seconds):
            self.tally.count(done.shard, done.outcome)
            self._store.add(done.outcome.content, done.outcome.summaries)
            if self.rounds:
                self.rounds.receive(done.outcome.watched)
                self.rounds.admit(self.dispatcher.workers)

    def _move_on(self, worker: int, shard: Shard) -> None:
        live = self._live[worker]
        live.shards.remove(shard)
        live.since, live.late = self._pool.now(), live.late and bool(live.shards)
        self._feed(worker)

    def _lose(self, worker: int, reason: str) -> None:
        live = self._live.get(worker)
        self._dismiss(worker)
        if live is None:
            self._failed_starts += 1
            # A node that dies can take every starting worker with it, so allow for that.
            if not self._live and self._failed_starts >= MAX_ATTEMPTS * (len(self._starting) + 1):
                raise RunError(f"no worker could start ({reason})")
            return
        for shard in reversed(live.shards):  # only the one that was running is to blame
            self.dispatcher.returned(shard, reason if shard is live.shards[0] else None)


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
            busy[worker := idle.pop()] = task, pool.now() + 3 * task.seconds + _COMPILING_GRACE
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
