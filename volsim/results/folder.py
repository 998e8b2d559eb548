"""A folder in which every file is either whole or absent."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import pyarrow as pa
from filelock import FileLock, Timeout

from volsim.errors import InputError

LOCK = ".volsim.lock"
_UNFINISHED = ".volsim-unfinished-"


@contextlib.contextmanager
def _new_file(path: Path) -> Iterator[IO[bytes]]:
    """Where the system can, the file gets its name only once it is written and on the disk."""
    try:
        descriptor, nameless = os.open(path.parent, os.O_TMPFILE | os.O_WRONLY, 0o666), True
    except (AttributeError, OSError):
        descriptor, nameless = os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o666), False
    with open(descriptor, "wb") as file:
        yield file
        file.flush()
        os.fsync(descriptor)
        if nameless:  # any descriptor will do: it makes Python call linkat, which follows the link
            os.link(f"/proc/self/fd/{descriptor}", path, src_dir_fd=descriptor)


class Folder:
    def __init__(self, location: str | os.PathLike[str]) -> None:
        self.location = os.fspath(location)
        if not self.location:
            raise InputError("the name of the results folder is empty")
        if "://" in self.location:
            raise InputError(f"{self.location}: results must be in a local folder")
        self.path = Path(os.path.expanduser(self.location)).absolute()

    def __str__(self) -> str:
        return self.location

    def exists(self, name: str) -> bool:
        return os.path.lexists(self.path / name)

    def names(self, subfolder: str) -> list[str]:
        try:
            return sorted(f"{subfolder}/{name}" for name in os.listdir(self.path / subfolder))
        except FileNotFoundError:
            return []

    def open(self, name: str) -> Any:
        """For reading, at any offset."""
        return pa.OSFile(str(self.path / name))

    @contextlib.contextmanager
    def create(self, name: str) -> Iterator[IO[bytes]]:
        """A file that replaces `name` if the block ends well, and otherwise never shows."""
        target, unfinished = self.path / name, self.path / f"{_UNFINISHED}{secrets.token_hex(8)}"
        target.parent.mkdir(exist_ok=True)
        try:
            with _new_file(unfinished) as file:
                yield file
            unfinished.replace(target)
        finally:
            unfinished.unlink(missing_ok=True)

    def delete(self, name: str) -> None:
        (self.path / name).unlink(missing_ok=True)

    def free_bytes(self) -> float:
        return shutil.disk_usage(self.path).free

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Create the folder and be its only writer. The system frees a killed process's lock."""
        lock = FileLock(self.path / LOCK, timeout=0)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except Timeout:
            raise InputError(
                f"{self} is in use by another run. Wait for it, or use another folder"
            ) from None
        except OSError as error:
            reason = "it is a file" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"{self} cannot be written: {reason}") from None
        try:
            for leftover in self.path.glob(f"{_UNFINISHED}*"):
                leftover.unlink()
            yield
        finally:
            lock.release()
