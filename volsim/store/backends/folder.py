"""A folder in which every file is either whole or absent, on a disk or on S3."""

import contextlib
import io
import math
import secrets
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from typing import IO, Any, NamedTuple

from volsim.data.files.text import arrow_reader
from volsim.errors import InputError
from volsim.store.backends.retrying import Retrier

LOCK = ".volsim.lock"

STEM = r"part-volsim-[0-9a-f]{16}"
"""How a file of results is named, which marks it as volsim's. It never changes once written."""


def new_stem() -> str:
    return f"part-volsim-{secrets.token_hex(8)}"


class Staged(NamedTuple):
    """A whole file that is in the store, but does not show until it is committed."""

    name: str
    handle: tuple[str, ...]  # where its backend has put it


class Invitation(NamedTuple):
    """What lets a worker find a locked folder, and know that it is the driver's own."""

    location: str
    token: str


class Folder(ABC):
    """A results folder. Its methods raise `OSError` if the storage itself fails."""

    def __init__(self, location: str) -> None:
        self._location, self.retrier = location, Retrier(location)

    def __str__(self) -> str:
        return self._location

    def in_use(self) -> InputError:
        return InputError(f"{self} is in use by another run. Wait for it, or use another folder")

    def read(self, name: str) -> bytes:
        with self.open(name) as file:
            return bytes(file.read())

    def write(self, name: str, content: bytes | memoryview) -> None:
        with self.create(name) as file:
            file.write(content)

    @abstractmethod
    def exists(self, name: str) -> bool: ...

    def is_file(self, name: str) -> bool:
        return self.exists(name)

    @abstractmethod
    def names(self, subfolder: str) -> list[str]:
        """The sorted names of a subfolder's files, each with the subfolder in front."""

    @abstractmethod
    def open(self, name: str) -> Any:
        """Open a file as a pyarrow file, for reading at any offset.

        If that is a `PythonFile`, keep Arrow's threads away from it: see `data.buffers`.
        """

    @abstractmethod
    def create(self, name: str) -> AbstractContextManager[IO[bytes]]:
        """A new file that replaces `name` if the block succeeds, and otherwise never appears."""

    @abstractmethod
    def stage(self, name: str, content: bytes | memoryview) -> Staged:
        """Any process may do this. What is never committed is discarded when the lock is freed."""

    @abstractmethod
    def commit(self, files: Sequence[Staged]) -> None:
        """Make staged files show, in order. Only the holder of the lock can."""

    @abstractmethod
    def delete(self, *names: str) -> None:
        """Delete those of the files that exist, in order."""

    def invitation(self) -> Invitation | None:
        """For the workers of the run that holds the lock. None if no other process can join."""
        return None

    def accept(self, token: str) -> bool:
        """Whether this is the folder of that invitation, which the caller can then stage in."""
        return False

    def check(self) -> None:
        """Raise `OSError` if the lock is known to be lost."""
        return None

    def free_bytes(self) -> float:
        return math.inf

    @abstractmethod
    def locked(self) -> AbstractContextManager[None]:
        """Create the folder, and be its only writer. A run that was killed is no obstacle."""


class MemoryFolder(Folder):
    def __init__(self) -> None:
        super().__init__("memory")
        self._files: dict[str, bytes] = {}
        self._staged: dict[Staged, bytes] = {}

    def exists(self, name: str) -> bool:
        return name in self._files

    def names(self, subfolder: str) -> list[str]:
        return sorted(name for name in list(self._files) if name.startswith(f"{subfolder}/"))

    def open(self, name: str) -> Any:
        return arrow_reader(self._files[name])

    @contextlib.contextmanager
    def create(self, name: str) -> Iterator[IO[bytes]]:
        content = io.BytesIO()
        yield content
        self._files[name] = content.getvalue()

    def stage(self, name: str, content: bytes | memoryview) -> Staged:
        self._staged[staged := Staged(name, ())] = bytes(content)
        return staged

    def commit(self, files: Sequence[Staged]) -> None:
        for each in files:
            self._files[each.name] = self._staged.pop(each)

    def delete(self, *names: str) -> None:
        for name in names:
            self._files.pop(name, None)

    def locked(self) -> AbstractContextManager[None]:
        return contextlib.nullcontext()
