"""Progress on standard error: a bar on a terminal, and plain lines anywhere else."""

import sys
import time
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

from volsim.engine.scheduler import Scheduler

_LOG_SECONDS = 10


def duration(seconds: float) -> str:
    for unit, name in ((86_400, "days"), (3600, "h"), (60, "min")):
        if seconds >= 2 * unit:
            return f"{seconds / unit:,.1f} {name}"
    return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.1f} s"


class Reporter:
    def __init__(self, enabled: bool) -> None:
        self._enabled, self._last_line, self._stage = enabled, time.monotonic(), ""
        self._working_since: float | None = None
        self._fraction = 0.0
        self._bar = Progress(
            BarColumn(16),
            TaskProgressColumn(),
            TextColumn("{task.description}", markup=False),
            console=Console(stderr=True, force_jupyter=False),
            transient=True,
            refresh_per_second=4,
            redirect_stdout=False,
            redirect_stderr=False,
            disable=not (enabled and sys.stderr.isatty()),
        )
        self._task = self._bar.add_task("", total=1)

    def __enter__(self) -> Self:
        if not self._bar.disable:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if not self._bar.disable:
            self._bar.stop()

    def say(self, line: str) -> None:
        if not self._bar.disable:
            self._bar.console.out(line, highlight=False)
        elif self._enabled:
            print(line, file=sys.stderr, flush=True)

    def stage(self, text: str) -> None:
        """Something with no measure of progress. A log hears of it once."""
        self._bar.update(self._task, description=text)
        if self._bar.disable and text != self._stage:
            self.say(f"{text[0].upper()}{text[1:]}.")
        self._stage = text

    def update(self, scheduler: Scheduler) -> None:
        tally, now = scheduler.tally, time.monotonic()
        if self._working_since is None:
            if not scheduler.workers:
                waited = now - self._last_line >= _LOG_SECONDS
                return self.stage("waiting for workers") if waited else None
            self._working_since = now
        if not tally.replicates:
            return self.stage("loading kernels (the first use of a method compiles it)")
        elapsed, left = now - self._working_since, scheduler.seconds_left
        self._fraction = max(self._fraction, tally.busy_seconds / (tally.busy_seconds + left))
        working = max(elapsed - tally.compile_seconds / max(tally.most_workers, 1), 1e-3)
        text = f"{tally.replicates:,} of {scheduler.backlog.replicates:,} replicates, "
        if scheduler.compiling:
            text += "compiling"
        else:
            # Until enough shards have come back to measure it, assume that every worker is busy.
            pace = tally.busy_seconds / working if working > 10 else max(scheduler.workers, 1)
            text += f"{tally.replicates / working:,.0f}/s, {duration(left / pace)} left"
        self._bar.update(self._task, completed=self._fraction, description=text)
        if self._bar.disable and now - self._last_line >= _LOG_SECONDS:
            self._last_line = now
            self.say(f"{self._fraction:.0%}: {text}.")
