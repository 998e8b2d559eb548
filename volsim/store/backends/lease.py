"""The lock of a folder on S3: an object that its holder keeps rewriting, conditionally.

A newcomer watches it, and takes it over if it stays the same. No clocks are compared. A holder
*announces* each change to the folder by writing it into the lock, on condition that the lock is
still the one that it last wrote. So a holder that was replaced cannot announce, however long its
requests were delayed. Its successor first makes the changes that were announced, which leaves
nothing for a late request to do.
"""

import contextlib
import itertools
import json
import secrets
import threading
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

from volsim.store.backends.bucket import Bucket, Unmet, Unsupported
from volsim.store.backends.folder import LOCK
from volsim.store.backends.retrying import StoreError

BEAT_SECONDS = 1.5
_SLOW_BEAT_SECONDS = 30.0  # in a versioned bucket where old versions cannot be deleted
_BEATS_MISSED = 6


class LostLock(StoreError):
    def __init__(self) -> None:
        super().__init__("another run has taken it over")


class Seen(NamedTuple):
    tag: str | None = None  # None if there is no lock
    version: str | None = None
    owner: str | None = None
    beat: float = 0.0
    changes: list[Any] = []


def look(bucket: Bucket) -> Seen:
    try:
        answer = bucket.ask("get_object", LOCK)
    except FileNotFoundError:
        return Seen()
    seen = Seen(answer["ETag"], answer.get("VersionId"), "an earlier release", BEAT_SECONDS)
    with contextlib.suppress(ValueError, KeyError, TypeError):
        fields = json.loads(answer["Body"])
        return seen._replace(**{name: fields[name] for name in ("owner", "beat", "changes")})
    return seen


def _delete_version(bucket: Bucket, name: str, version: str | None) -> bool:
    """Delete for good what a versioned bucket would keep. Returns whether that is allowed."""
    try:
        if version not in (None, "null"):
            bucket.ask("delete_object", name, VersionId=version)
    except OSError:
        return False
    return True


def has_conditional_writes(bucket: Bucket) -> bool:
    """Try both conditions on an object of our own, since some servers silently ignore them."""
    name, refused = f"{LOCK}.{secrets.token_hex(8)}", 0
    versions = [bucket.ask("put_object", name, Body=b"").get("VersionId")]
    for condition in ({"IfNoneMatch": "*"}, {"IfMatch": f'"{"0" * 32}"'}):
        try:
            versions.append(bucket.ask("put_object", name, Body=b"", **condition).get("VersionId"))
        except Unmet:
            refused += 1
        except Unsupported:
            break
    if versions[0] in (None, "null") or not all(_delete_version(bucket, name, x) for x in versions):
        bucket.ask("delete_object", name)
    return refused == 2


class Lease:
    """Without conditional writes it is not `fenced`, and never takes over another run's lock."""

    def __init__(self, bucket: Bucket, fenced: bool) -> None:
        self._bucket, self._fenced = bucket, fenced
        self.owner, self.is_lost = secrets.token_hex(16), False
        self._last, self._beat = Seen(), BEAT_SECONDS
        self._numbers, self._writing = itertools.count(), threading.Lock()
        self._pending: dict[int, list[Any]] = {}
        self._announced: set[int] = set()
        self._stopping = threading.Event()
        self._renewing = threading.Thread(target=self._renew, daemon=True)

    def _put(self, content: bytes) -> dict[str, Any]:
        while not self.is_lost:
            tag = self._last.tag
            if self._fenced:
                condition = {"IfMatch": tag} if tag else {"IfNoneMatch": "*"}
                with contextlib.suppress(Unmet, FileNotFoundError):
                    return self._bucket.ask("put_object", LOCK, Body=content, **condition)
            seen = look(self._bucket)
            if not self._fenced and seen.tag == tag:
                return self._bucket.ask("put_object", LOCK, Body=content)
            # It is still ours if an earlier try did arrive, and only its answer was lost.
            self.is_lost = seen.owner != self.owner or seen.tag == tag
            self._replace(seen)
        raise LostLock

    def _replace(self, seen: Seen) -> None:
        before, self._last = self._last, seen
        is_spared = self.is_lost or _delete_version(self._bucket, LOCK, before.version)
        self._beat = BEAT_SECONDS if is_spared else _SLOW_BEAT_SECONDS

    def _write(self, owner: str | None) -> None:
        pending, beat = dict(self._pending), self._beat
        changes = list(itertools.chain(*pending.values()))
        fields = {"owner": owner, "beat": beat, "changes": changes}
        # No two versions are alike, so an old tag never matches again.
        answer = self._put(json.dumps(fields | {"nonce": secrets.token_hex(8)}).encode())
        self._announced = set(pending)
        self._replace(Seen(answer["ETag"], answer.get("VersionId"), owner, beat))

    def _renew(self) -> None:
        while not self._stopping.wait(self._last.beat) and not self.is_lost:
            with contextlib.suppress(OSError), self._writing:  # the run's next write reports it
                self._write(self.owner)

    def _is_abandoned(self) -> bool:
        """Watch the lock until it is free or silent, or until its holder rewrites it."""
        self._last, silent = look(self._bucket), 0.0
        while self._last.owner and silent < _BEATS_MISSED * self._last.beat:
            if not self._fenced:
                return False
            retries, before = self._bucket.retrier.retries, self._last
            time.sleep(BEAT_SECONDS / 3)
            self._last = look(self._bucket)
            if self._last.owner and self._last.tag != before.tag:
                return False
            # In an outage a live holder is silent too.
            silent = silent + BEAT_SECONDS / 3 if self._bucket.retrier.retries == retries else 0
        return True

    def acquire(self) -> list[Any] | None:
        """None if another run has the lock. Otherwise the changes that the last holder announced.

        They stay in the lock until `settled`, in case this run dies before it has made them.
        """
        if not self._is_abandoned():
            return None
        self._pending[-1] = self._last.changes
        try:
            self._write(self.owner)
        except LostLock:
            return None
        if self._fenced:
            self._renewing.start()
        else:
            time.sleep(BEAT_SECONDS)  # of two that started together, the later write wins
            if look(self._bucket).owner != self.owner:
                return None
        return self._pending[-1]

    def settled(self) -> None:
        del self._pending[-1]

    @contextlib.contextmanager
    def announcing(self, changes: list[Any]) -> Iterator[None]:
        """Announce changes, which the block then makes. Threads that wait share one write."""
        self._pending[number := next(self._numbers)] = changes
        with self._writing:
            if number not in self._announced:
                self._write(self.owner)
        yield
        del self._pending[number]  # after a failure they stay, for the next run to make

    def stop_renewing(self) -> None:
        self._stopping.set()
        if self._renewing.is_alive():
            self._renewing.join()

    def release(self) -> None:
        """Mark the lock as free. Deleting it could not be made conditional everywhere."""
        self.stop_renewing()
        with contextlib.suppress(OSError), self._writing:
            self._write(None)
