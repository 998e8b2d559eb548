"""A user's file as a plain file on disk: unpacked if it is packed, and copied if it is a pipe."""

import bz2
import contextlib
import gzip
import lzma
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

from volsim.errors import InputError, brief

ZIP = b"PK\x03\x04"

_OPENERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
_ZSTD = b"\x28\xb5\x2f\xfd"
_OF_A_WORKBOOK = {"[Content_Types].xml", "mimetype"}
_CHUNK = 1 << 22


def first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(16)


def _too_large(origin: Path, verb: str, most: int) -> InputError:
    return InputError(f"{origin} {verb} more than the limit of {most // 10**6:,} MB")


def _only_member(path: Path, origin: Path, most: int) -> IO[bytes] | None:
    """Open the only file in a zip archive, or return None if the archive is a workbook."""
    if not zipfile.is_zipfile(path):
        raise InputError(f"{origin} cannot be read as a workbook or a zip file: it is damaged")
    with zipfile.ZipFile(path) as archive:
        if _OF_A_WORKBOOK & set(archive.namelist()):
            return None
        files = [
            member
            for member in archive.infolist()
            if not (member.is_dir() or member.filename.startswith("__MACOSX/"))
            and Path(member.filename).name != ".DS_Store"
        ]
        if len(files) != 1:
            names = f": {brief([member.filename for member in files])}" * bool(files)
            raise InputError(f"{origin} holds {len(files)} files{names}. Unpack the one to fit")
        if files[0].file_size > most:
            raise _too_large(origin, "unpacks to", most)
        return archive.open(files[0])


def _unpacking(path: Path, origin: Path, most: int) -> IO[bytes] | None:
    if (start := first_bytes(path)).startswith(_ZSTD):
        raise InputError(f"{origin} is packed with zstd. Unpack it first")
    if start.startswith(ZIP):
        return _only_member(path, origin, most)
    return next((opener(path) for mark, opener in _OPENERS.items() if start.startswith(mark)), None)


def _copied(source: IO[bytes], target: Path, error: InputError, most: int) -> Path:
    with source, target.open("wb") as file:
        while chunk := source.read(_CHUNK):
            if file.tell() + len(chunk) > most:
                raise error
            file.write(chunk)
    return target


@contextlib.contextmanager
def plain_file(origin: Path, most: int) -> Iterator[Path]:
    """The path of a file's unpacked contents, at most `most` bytes. Any copy is deleted after."""
    with contextlib.ExitStack() as stack:

        def scratch() -> Path:
            return Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="volsim-")), "data")

        try:
            if origin.is_dir():
                raise InputError(f"{origin} is a folder, not a file")
            path, too_large = origin, _too_large(origin, "holds", most)
            if not origin.is_file():
                path = _copied(origin.open("rb"), scratch(), too_large, most)
            if path.stat().st_size > most:
                raise too_large
            if packed := _unpacking(path, origin, most):
                path = _copied(packed, scratch(), _too_large(origin, "unpacks to", most), most)
        except InputError:
            raise
        except (
            OSError,
            ValueError,
            EOFError,
            RuntimeError,
            zipfile.BadZipFile,
            zlib.error,
            lzma.LZMAError,
        ) as error:
            raise InputError(
                f"{origin} cannot be read: {getattr(error, 'strerror', None) or error}"
            ) from None
        yield path
