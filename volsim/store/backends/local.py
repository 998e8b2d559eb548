"""Results on a local or shared disk."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import pyarrow as pa
from filelock import FileLock, Timeout

from volsim.data.files.text import as_path
from volsim.errors import InputError, argument
from volsim.store.backends.folder import LOCK, Folder, Invitation, Staged

_UNFINISHED = ".volsim-unfinished-"


@contextlib.contextmanager
def _new_file(path: Path) -> Iterator[IO[bytes]]:
    """Create a file. Where the system allows, it gets its name only once it is on the disk."""
    try:
        descriptor, nameless = os.open(path.parent, os.O_TMPFILE | os.O_WRONLY, 0o666), True
    except (AttributeError, OSError):
        descriptor, nameless = os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o666), False
    with open(descriptor, "wb") as file:
        yield file
        file.flush()
        os.fsync(descriptor)
        if hasattr(os, "posix_fadvise"):  # a run writes far more than is worth caching
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        if nameless:  # any descriptor will do: it makes Python call linkat, which follows the link
            os.link(f"/proc/self/fd/{descriptor}", path, src_dir_fd=descriptor)


class LocalFolder(Folder):
    def __init__(self, location: str) -> None:
        super().__init__(location)
        self.path = as_path(os.path.expanduser(location)).absolute()

    def exists(self, name: str) -> bool:
        return os.path.lexists(self.path / as_path(name))

    def is_file(self, name: str) -> bool:
        return self.exists(name) and not (self.path / as_path(name)).is_dir()

    def names(self, subfolder: str) -> list[str]:
        try:
            return sorted(f"{subfolder}/{name}" for name in os.listdir(self.path / subfolder))
        except (FileNotFoundError, NotADirectoryError):
            return []

    def open(self, name: str) -> Any:
        return pa.OSFile(os.fsencode(self.path / as_path(name)))

    def _unfinished(self) -> Path:
        return self.path / f"{_UNFINISHED}{secrets.token_hex(8)}"

    def _tidy(self) -> None:
        for leftover in self.path.glob(f"{_UNFINISHED}*"):
            leftover.unlink(missing_ok=True)

    @contextlib.contextmanager
    def create(self, name: str) -> Iterator[IO[bytes]]:
        unfinished = self._unfinished()
        try:
            with _new_file(unfinished) as file:
                yield file
            self.commit([Staged(name, (unfinished.name,))])
        finally:
            unfinished.unlink(missing_ok=True)

    def stage(self, name: str, content: bytes | memoryview) -> Staged:
        with _new_file(unfinished := self._unfinished()) as file:
            file.write(content)
        return Staged(name, (unfinished.name,))

    def commit(self, files: Sequence[Staged]) -> None:
        for name, (unfinished,) in files:
            (target := self.path / as_path(name)).parent.mkdir(parents=True, exist_ok=True)
            (self.path / unfinished).replace(target)

    def delete(self, *names: str) -> None:
        for name in names:
            (self.path / as_path(name)).unlink(missing_ok=True)

    def invitation(self) -> Invitation:
        """A worker on another host may have a folder of the same name, but not this empty file."""
        (mark := self._unfinished()).touch()
        return Invitation(str(self.path), mark.name)

    def accept(self, token: str) -> bool:
        return self.exists(token) and os.access(self.path, os.W_OK)

    def free_bytes(self) -> float:
        return shutil.disk_usage(self.path).free

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Hold a file lock on the folder. The system frees it if the process is killed."""
        lock = FileLock(self.path / LOCK, timeout=0)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except Timeout:
            raise self.in_use() from None
        except OSError as error:
            reason = "it is a file" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"{self} cannot be written: {reason}") from None
        try:
            self._tidy()
            yield
        finally:
            with contextlib.suppress(OSError):
                self._tidy()
            lock.release()


def open_folder(location: str | os.PathLike[str]) -> Folder:
    """The folder at a path or an s3:// URI. Nothing is read or written yet."""
    text = os.fspath(location)
    if not text:
        raise InputError("the name of the results folder is empty")
    if text.startswith("s3://"):
        from volsim.store.backends.s3 import S3Folder

        return S3Folder(text)
    if "://" in text or text.startswith("s3:/"):
        scheme = text.partition(":")[0]
        problem = f"results go in a folder or an s3:// URI given as text, not in {scheme}:/…"
        raise InputError(problem)
    return LocalFolder(text)


@contextlib.contextmanager
def creating(folder: Folder, name: str, is_ours: Callable[[Any], bool]) -> Iterator[IO[bytes]]:
    """A new file. `is_ours` gets any that is there already, and says whether it may be replaced."""
    try:
        if folder.is_file(name):
            with folder.open(name) as old:
                if not is_ours(old):
                    raise InputError(
                        f"{folder}/{name} exists, and may not be volsim's own. Give another "
                        f"{argument('out')}, or {argument('overwrite', True)} to replace it"
                    )
        with folder.create(name) as file:
            yield file
    except OSError as error:
        raise InputError(
            f"{folder}/{name} cannot be written: {error.strerror or error}. "
            f"Give another {argument('out')}"
        ) from None
