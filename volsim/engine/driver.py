"""Run a job from its checked form to its summary."""

import contextlib
import os
import signal
import threading
import time
from collections.abc import Callable
from dataclasses import asdict
from typing import Any, Self

from volsim.engine.attach import attached_ray
from volsim.engine.dispatch import Tally
from volsim.engine.embedded import available_cores, embedded_ray
from volsim.engine.metrics import Board, Reading
from volsim.engine.options import MAX_CLUSTER_WORKERS, Options
from volsim.engine.pool import Allowance, GrowingPool, InProcessPool, Pool
from volsim.engine.precompile import compiling_the_tables
from volsim.engine.progress import Reporter, duration
from volsim.engine.rounds import Rounds
from volsim.engine.scheduler import Scheduler, run_summary_tasks
from volsim.engine.shards import Backlog, missing_tasks
from volsim.errors import RunError, counted, printable
from volsim.results.notes import what_was_read
from volsim.spec.base import Job
from volsim.store.snapshot import Snapshot
from volsim.store.writer import Store

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_KEPT = "Finished work is stored, and running the job again resumes it"


class Stopped(Exception):
    pass


class StopRequest:
    def __init__(self) -> None:
        self.signal: signal.Signals | None = None
        self._before: dict[signal.Signals, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            handlers = {number: signal.getsignal(number) for number in _SIGNALS}
            self._before = {n: h for n, h in handlers.items() if h != signal.SIG_IGN}  # as by nohup
        self.listen()
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def listen(self) -> None:
        """Install the signal handlers. Call again after starting Ray, which takes over SIGTERM."""
        for number in self._before:
            signal.signal(number, self._note)

    def _note(self, number: int, _: object) -> None:
        self.signal = signal.Signals(number)

    def check(self) -> None:
        if self.signal:
            raise Stopped(self.signal.name)


class _Run:
    def __init__(self, job: Job, options: Options, store: Store, reporter: Reporter) -> None:
        self.job, self.options, self.store, self.reporter = job, options, store, reporter
        cells, ledger = store.cells(), store.ledger
        self.rounds = Rounds(job, cells, ledger, store.found) if job.precision else None
        tasks = [] if self.rounds else missing_tasks(cells, job.header.replicates, ledger)
        self.backlog = self.rounds.backlog if self.rounds else Backlog(tasks)
        self.stop, self.started = StopRequest(), time.monotonic()
        self.listeners: list[Callable[[Reading], None]] = []
        self._tally, self._compute_seconds = Tally(), 0.0
        self._reading: Reading | None = None
        store.folder.retrier.on_change = self._post
        store.folder.retrier.is_stopping = lambda: bool(self.stop.signal)

    def _cluster_pool(self, stack: contextlib.ExitStack, address: str) -> Pool:
        stack.enter_context(attached_ray(address))
        from volsim.engine.actors import ActorPool, Link

        own_link = Link(self.options.workers or MAX_CLUSTER_WORKERS, self.reporter.say)
        link = stack.enter_context(own_link)
        self.listeners.append(link.post)
        return ActorPool(self.job, link.allow, self.store.folder.invitation())

    def _actors(self, stack: contextlib.ExitStack, size: int) -> Pool:
        self.reporter.stage(f"starting Ray with {counted(size, 'worker')}")
        stack.enter_context(embedded_ray(size))
        self.stop.listen()
        from volsim.engine.actors import ActorPool

        return ActorPool(self.job, lambda _: Allowance(size, size), self.store.folder.invitation())

    def _local_pool(self, stack: contextlib.ExitStack) -> Pool:
        if (size := self.options.workers) is not None:
            return self._actors(stack, size) if size else InProcessPool(self.job)

        def bring_in() -> Pool | None:
            try:
                return self._actors(stack, available_cores())
            except RunError as error:
                self.reporter.say(f"Warning: {error}. The run goes on in this process.")
                return None

        if self.job.kind == "fit":
            stack.enter_context(compiling_the_tables())
        return GrowingPool(self.job, available_cores(), bring_in)

    def _publish(self, scheduler: Scheduler, active: bool) -> None:
        if not self.listeners:
            return
        tally = scheduler.tally
        values: dict[str, float] = {
            "replicates_done": tally.replicates,
            "replicates_failed": tally.failed,
            "mcmc_iterations": tally.iterations,
            "shards_retried": tally.retries,
            "rows_written": self.store.rows_written,
            "bytes_written": self.store.bytes_written,
            "shards_queued": scheduler.queued,
            "shards_running": scheduler.running,
            "actors": scheduler.workers,
        }
        durations = list(tally.durations), tally.busy_seconds
        self._reading = Reading(self.job.name, active, scheduler.fraction_done, values, *durations)
        self._post()

    def _post(self) -> None:
        """Also called from a thread that waits for the store, when the scheduler may be waiting."""
        if reading := self._reading:
            retrier = self.store.folder.retrier
            own = {"store_retries": retrier.retries, "store_waiting": min(retrier.waiting, 1)}
            for listener in self.listeners:
                listener(reading._replace(values=reading.values | own))

    def _compute(self, pool: Pool) -> None:
        self.stop.listen()
        scheduler, start = Scheduler(self.backlog, pool, self.store, self.rounds), time.monotonic()
        self._tally = scheduler.tally

        def tick() -> None:
            self.stop.check()
            self.reporter.update(scheduler)
            self._publish(scheduler, active=True)

        def tick_quietly() -> None:
            self.stop.check()
            self._publish(scheduler, active=True)

        def summarise(workers: list[int]) -> None:
            self.store.flush()
            if workers:
                self.reporter.stage("summarising")
                tasks = self.store.summary_tasks(len(workers))
                run_summary_tasks(pool, workers, tasks, self.store.take, self._tally, tick_quietly)

        def next_stage() -> bool:
            if self.job.header.solve:
                self.store.flush()
                ledger, replicates = self.store.advance(), self.job.header.replicates
                self.backlog.add(missing_tasks(self.store.cells(), replicates, ledger))
            return bool(self.backlog)

        try:
            scheduler.run(tick, summarise, next_stage)
        except Stopped:
            scheduler.salvage()
            raise
        finally:
            try:
                self.store.flush()
            finally:
                self._compute_seconds = time.monotonic() - start
                self._publish(scheduler, active=False)
        if given_up := self._tally.given_up:
            others = f", and on {len(given_up) - 1} more shards (see run.json)"
            raise RunError(f"gave up on {given_up[0]}{others if given_up[1:] else ''}")

    def to_the_end(self) -> None:
        address, stored, begun = self.options.cluster, self.store.stored_replicates, False
        try:
            with contextlib.ExitStack() as stack:
                # A cluster that cannot be joined is bad input, which must not touch the folder.
                pool = self._cluster_pool(stack, address) if address and self.backlog else None
                self.store.begin(self.backlog.rows)
                begun, already = True, f", {stored:,} already stored" if stored else ""
                for remark in self.store.remarks:
                    self.reporter.announce(printable(remark))
                if unused := self.store.unused_cells:
                    self.reporter.say(
                        f"The folder keeps {counted(unused, 'cell')} that this job leaves out, for "
                        "any job that asks for them. volsim prune lists them."
                    )
                may_grow = self.rounds or self.job.header.solve
                work = counted(self.backlog.replicates, self.job.unit)
                work = f"at least {work}" if may_grow and self.backlog else work
                self.reporter.say(f"{self.job.name}: {work} to compute{already}.")
                if self.backlog:
                    self._compute(pool or self._local_pool(stack))
            self.reporter.stage("summarising")
            self.store.summarise(self.stop.check)
        finally:
            if begun:
                seconds = time.monotonic() - self.started
                times = {"seconds": seconds, "compute_seconds": self._compute_seconds}
                counts = {k: v for k, v in asdict(self._tally).items() if k != "durations"}
                self.store.close(times | counts)


def _execute(run: _Run) -> None:
    """Run to the end, and turn each way of ending early into one message."""
    with run.stop:
        try:
            run.to_the_end()
        except (Stopped, SystemExit):  # Ray exits on a SIGTERM that comes while it starts
            kind = KeyboardInterrupt if run.stop.signal == signal.SIGINT else RunError
            raise kind(f"stopped by {(run.stop.signal or signal.SIGTERM).name}. {_KEPT}") from None
        except RunError as error:
            raise RunError(f"{error}. {_KEPT}") from error.__cause__
        except OSError as error:
            raise RunError(
                f"{run.store.folder} cannot be written: {error.strerror or error}. "
                "What was stored before is safe, and running the job again resumes it"
            ) from error


def run_job(job: Job, options: Options) -> Snapshot:
    folder, board, finished = options.folder(job.name), Board(), False
    reporter = Reporter(options.progress, job.unit)
    folder.retrier.say = reporter.announce
    try:
        with reporter, Store.open(folder, job, options.overwrite, options.refresh) as store:
            run = _Run(job, options, store, reporter)
            for line in what_was_read(store.data_read):
                reporter.say(line)
            if not run.backlog and ((part := store.as_part()) or store.is_current()):
                done = f"Done: all {store.stored_replicates:,} {job.unit}s are already in {folder}"
                reporter.say(f"{done}{', which keeps its larger job' if part else ''}.")
                return part or Snapshot(folder)
            if options.metrics_port:
                run.listeners.append(lambda reading: board.post("", reading))
                host = os.environ.get("VOLSIM_METRICS_HOST") or "127.0.0.1"
                if problem := board.serve(host, options.metrics_port):
                    reporter.say(f"Warning: {problem}. The run goes on.")
            _execute(run)
            taken = duration(time.monotonic() - run.started)
            reporter.say(f"Done in {taken}. Results are in {folder}.")
            finished = True
            return Snapshot(folder)
    finally:
        if finished and board.is_scraped:
            waiting = "Waiting for the final metrics to be scraped. Ctrl-C skips this."
            Reporter(options.progress).say(waiting)
            board.await_scrape()
        board.close()
