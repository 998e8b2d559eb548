"""Retry a store's requests through an outage, and say so."""

import os
import random
import threading
import time
from collections.abc import Callable
from typing import TypeVar

from volsim.errors import InputError

T = TypeVar("T")

BRIEF = 10.0  # seconds, for a reader and for a server that has never answered
_USUAL = 900.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 5.0
_UNMENTIONED, _REMINDER = 2.0, 60.0


class StoreError(OSError):
    """The store failed. Unlike a damaged file's, the error has an `errno`."""

    def __init__(self, message: str) -> None:
        super().__init__(5, message)

    def __str__(self) -> str:
        return str(self.strerror)


class Unavailable(StoreError):
    """The same request may succeed later."""


def of_a_run() -> float:
    """The seconds for which a run waits for its store."""
    text = os.environ.get("VOLSIM_STORE_PATIENCE") or str(_USUAL)
    if not text.replace(".", "", 1).isdecimal():
        raise InputError(f"VOLSIM_STORE_PATIENCE must be a number of seconds, not {text!r}")
    return float(text)


class Retrier:
    """Shared by all the threads that use one folder. Its callbacks run on any of them."""

    def __init__(self, location: str) -> None:
        self.seconds = BRIEF  # a change also applies to the requests that are already waiting
        self.say: Callable[[str], None] = lambda line: None
        self.on_change: Callable[[], None] = lambda: None
        self.is_stopping: Callable[[], bool] = lambda: False
        self.retries = self.waiting = 0
        self.waited = 0.0
        self._location, self._counting = location, threading.Lock()
        self._said: float | None = None
        self._has_given_up = False  # then the requests that tidy up do not each wait again

    def __reduce__(self) -> tuple[type["Retrier"], tuple[str]]:
        """A copy starts afresh, without the callbacks."""
        return Retrier, (self._location,)

    def _pause(self, error: Unavailable, elapsed: float, pause: float) -> None:
        if elapsed >= self.seconds or self._has_given_up or (self.is_stopping() and elapsed > 1):
            self._has_given_up = True
            raise StoreError(f"{error}, for {elapsed:.0f} s" if elapsed >= 1 else str(error))
        with self._counting:
            self.retries, self.waited, now = self.retries + 1, self.waited + pause, time.monotonic()
            if elapsed >= _UNMENTIONED and (self._said is None or now - self._said > _REMINDER):
                self._said, left = now, self.seconds - elapsed
                self.say(f"Waiting for {self._location} ({error}), for up to {left:.0f} s more.")
        self.on_change()
        time.sleep(pause)

    def call(self, request: Callable[[], T]) -> T:
        start, pause, has_waited = time.monotonic(), _FIRST_PAUSE, False
        try:
            while True:
                try:
                    found, self._has_given_up = request(), False
                    return found
                except Unavailable as error:
                    with self._counting:
                        self.waiting, has_waited = self.waiting + (not has_waited), True
                    self._pause(error, time.monotonic() - start, random.uniform(pause / 2, pause))
                    pause = min(2 * pause, _LONGEST_PAUSE)
        finally:
            if has_waited:
                self._end_waiting()

    def _end_waiting(self) -> None:
        with self._counting:
            self.waiting -= 1
            if not self.waiting and self._said is not None:
                self._said = None
                if not self._has_given_up:
                    self.say(f"{self._location} answers again.")
        self.on_change()
