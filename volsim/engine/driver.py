"""Run a job from its checked form to its summary."""

import contextlib
import os
import signal
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass

from volsim.engine.embedded import available_cores, embedded_ray
from volsim.engine.pool import InProcessPool, Pool
from volsim.engine.progress import Reporter, duration
from volsim.engine.scheduler import Scheduler, Tally
from volsim.engine.shards import Backlog, missing_tasks
from volsim.engine.signals import Stopped, StopRequest
from volsim.errors import InputError, RunError, brief
from volsim.results.folder import Folder
from volsim.results.reading import Snapshot
from volsim.results.store import Store
from volsim.spec.job import Job

_KEPT = "Finished work is stored, and running the job again resumes it"


@dataclass(frozen=True)
class Options:
    """How to run a job. None of this changes its numbers."""

    out: str | os.PathLike[str] | None = None
    workers: int | None = None
    overwrite: bool = False
    progress: bool = True


def _worker_count(workers: int | None) -> int:
    most = max(16, 4 * available_cores())
    if workers is None:
        return available_cores()
    if type(workers) is not int or not 0 <= workers <= most:
        raise InputError(
            f"workers must be a whole number from 0 to {most} here, not {brief(workers)}"
        )
    return workers


@contextlib.contextmanager
def _pool(workers: int, reporter: Reporter) -> Iterator[Pool]:
    if workers == 0:
        yield InProcessPool()
        return
    reporter.stage(f"starting Ray with {workers} worker{'s' * (workers > 1)}")
    with embedded_ray(workers):
        from volsim.engine.actors import ActorPool

        yield ActorPool(workers)


class _Run:
    def __init__(
        self, store: Store, backlog: Backlog, reporter: Reporter, stop: StopRequest
    ) -> None:
        self.store, self.backlog, self.reporter, self.stop = store, backlog, reporter, stop
        self.tally, self.started = Tally(), time.monotonic()
        self.compute_seconds = 0.0

    def compute(self, pool: Pool) -> None:
        self.stop.listen()
        scheduler, start = Scheduler(self.backlog, pool, self.store), time.monotonic()
        self.tally = scheduler.tally

        def tick() -> None:
            self.stop.check()
            self.reporter.update(scheduler)

        try:
            scheduler.run(tick)
        finally:
            self.store.flush()
            self.compute_seconds = time.monotonic() - start
        if given_up := self.tally.given_up:
            others = f", and {len(given_up) - 1} more shards likewise" if given_up[1:] else ""
            raise RunError(f"{given_up[0]}{others}")

    def to_the_end(self, workers: int) -> None:
        try:
            if self.backlog:
                with _pool(workers, self.reporter) as pool:
                    self.compute(pool)
            self.reporter.stage("summarising")
            self.store.summarise(self.stop.check)
        finally:
            timings = {
                "seconds": time.monotonic() - self.started,
                "compute_seconds": self.compute_seconds,
            }
            self.store.close(timings | asdict(self.tally))


def run_job(job: Job, options: Options) -> Snapshot:
    workers = _worker_count(options.workers)
    folder = Folder(f"results/{job.name}" if options.out is None else options.out)
    with (
        Store.open(folder, job, options.overwrite) as store,
        Reporter(options.progress) as reporter,
    ):
        backlog, stored = Backlog(missing_tasks(job, store.ledger)), store.ledger.replicates
        if not backlog and store.is_current():
            reporter.say(f"{job.name}: all {stored:,} replicates are already in {folder}.")
            return Snapshot(folder)
        with StopRequest() as stop:
            run = _Run(store, backlog, reporter, stop)
            try:
                store.begin(backlog.rows)
                already = f", {stored:,} already stored" if stored else ""
                reporter.say(f"{job.name}: {backlog.replicates:,} replicates to compute{already}.")
                run.to_the_end(workers)
            except (Stopped, SystemExit):  # Ray exits on a SIGTERM that comes while it starts
                kind = KeyboardInterrupt if stop.signal == signal.SIGINT else RunError
                raise kind(f"stopped by {(stop.signal or signal.SIGTERM).name}. {_KEPT}") from None
            except RunError as error:
                raise RunError(f"{error}. {_KEPT}") from error.__cause__
            except OSError as error:
                raise RunError(
                    f"{folder} cannot be written: {error.strerror or error}. {_KEPT}"
                ) from error
        reporter.say(
            f"Done in {duration(time.monotonic() - run.started)}. Results are in {folder}."
        )
        return Snapshot(folder)
