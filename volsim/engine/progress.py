"""Progress on standard error: a bar on a terminal, and plain lines anywhere else."""

import contextlib
import logging
import sys
import time
from collections import deque
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

from volsim.engine.scheduler import Scheduler

_LOG_SECONDS = 5
_WINDOW_SECONDS = 30


def duration(seconds: float) -> str:
    for unit, name in ((86_400, "days"), (3600, "h"), (60, "min")):
        if seconds >= 2 * unit:
            return f"{seconds / unit:,.1f} {name}"
    return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.1f} s"


class Reporter:
    def __init__(self, enabled: bool, unit: str = "replicate") -> None:
        self._enabled, self._last_line, self._stage = enabled, time.monotonic(), ""
        self._fraction, self._unit = 0.0, unit
        self._recent: deque[tuple[float, int, float]] = deque()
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
            with contextlib.suppress(OSError):  # a log that has gone must not end the run
                print(line, file=sys.stderr, flush=True)

    def announce(self, line: str) -> None:
        """Outages, repairs and superseded results are announced even without progress."""
        say = self.say if self._enabled else logging.getLogger("volsim").warning
        say(line)

    def stage(self, text: str) -> None:
        """Announce a stage that has no measure of progress. A log gets one line for it."""
        self._bar.update(self._task, description=text)
        if self._bar.disable and text != self._stage:
            self.say(f"{text[0].upper()}{text[1:]}.")
        self._stage = text

    def update(self, scheduler: Scheduler) -> None:
        tally, now = scheduler.tally, time.monotonic()
        if not tally.most_workers:
            if now - self._last_line >= _LOG_SECONDS:
                self.stage("waiting for workers")
            return
        if not tally.replicates:
            step = scheduler.dispatcher.seconds_left / max(scheduler.running, 1)
            is_long = self._unit != "replicate" and step > 3
            then = f", then about {duration(step)} of work" if is_long else ""
            if not self._stage.startswith("loading"):
                self.stage(f"loading kernels (the first use of a method compiles it){then}")
            return
        self._fraction = max(self._fraction, scheduler.fraction_done)
        total = f"{(known := scheduler.dispatcher.backlog.replicates):,}"
        if scheduler.rounds:
            total = f"about {float(f'{known + scheduler.rounds.foreseen:.2g}'):,.0f}"
        text = f"{tally.replicates:,} of {total} {self._unit}s, "
        text += f"{tally.failed:,} failed, " if tally.failed else ""
        text += self._time_left(scheduler, now)
        self._bar.update(self._task, completed=self._fraction, description=text)
        if self._bar.disable and now - self._last_line >= _LOG_SECONDS:
            self._last_line = now
            self.say(f"{int(100 * self._fraction)}%: {text}.")

    def _time_left(self, scheduler: Scheduler, now: float) -> str:
        """The rate and the time left, from the last half minute, since pool and method change."""
        if not scheduler.workers or scheduler.compiling:
            self._recent.clear()
            return "compiling or loading" if scheduler.workers else "waiting for workers"
        tally, recent = scheduler.tally, self._recent
        recent.append((now, tally.replicates, tally.busy_seconds))
        while now - recent[0][0] > _WINDOW_SECONDS:
            recent.popleft()
        elapsed, replicates, busy = (b - a for a, b in zip(recent[0], recent[-1], strict=True))
        if elapsed > _WINDOW_SECONDS / 2 and busy:
            rate, pace = replicates / elapsed, busy / elapsed
        else:  # too few shards to measure by: assume that every worker is busy
            rate = scheduler.workers * tally.replicates / tally.busy_seconds
            pace = scheduler.workers
        left = duration(scheduler.seconds_left / pace)
        return f"{rate:,.{0 if rate >= 10 else 2}f}/s, {left} left"
