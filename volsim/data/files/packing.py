"""A user's file as a plain file on disk: unpacked if it is packed, and copied if it is a pipe."""

import contextlib
import lzma
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa

from volsim.data.files.text import unreadable
from volsim.errors import InputError, brief

ZIP = b"PK\x03\x04"

_BY_ARROW = {b"\x1f\x8b": "gzip", b"\x28\xb5\x2f\xfd": "zstd", b"\x04\x22\x4d\x18": "lz4"}
_BY_ARROW |= {b"BZh%d1AY" % level: "bz2" for level in range(1, 10)}
_DAMAGE = OSError, ValueError, EOFError, RuntimeError, zipfile.error, zlib.error, lzma.LZMAError


def first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4096)


def _unpacking(path: Path) -> Any:
    """A stream of a packed file's contents, or None for any other file, such as a workbook."""
    start = first_bytes(path)
    if codec := next((x for mark, x in _BY_ARROW.items() if start.startswith(mark)), None):
        return pa.input_stream(pa.OSFile(str(path)), codec)
    if not start.startswith(ZIP):
        return lzma.open(path) if start.startswith(b"\xfd7zXZ") else None
    if not zipfile.is_zipfile(path):
        raise ValueError("it is a damaged workbook or zip file")
    with zipfile.ZipFile(path) as archive:
        if {"[Content_Types].xml", "mimetype"} & set(names := archive.namelist()):
            return None
        names = [x for x in names if not (x.endswith(("/", ".DS_Store")) or "__MACOSX/" in x)]
        if len(names) != 1:
            raise ValueError(f"it holds {len(names)} files, {brief(names)}. Unpack the one to fit")
        return archive.open(names[0])


@contextlib.contextmanager
def plain_file(origin: Path, most: int) -> Iterator[Path]:
    """The path of a file's unpacked contents, at most `most` bytes. Any copy is deleted after."""
    with contextlib.ExitStack() as stack:

        def copied(source: Any) -> Path:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="volsim-"))
            with source, (copy := Path(folder, "data")).open("wb") as file:
                while file.tell() <= most and (chunk := source.read(1 << 22)):
                    file.write(chunk)
            return copy

        try:
            path = origin if origin.is_file() else copied(origin.open("rb"))
            if packed := path.stat().st_size <= most and _unpacking(path):
                path = copied(packed)
        except _DAMAGE as error:
            raise unreadable(origin, error) from None
        if path.stat().st_size > most:
            verb = "unpacks to" if packed else "holds"
            raise InputError(f"{origin} {verb} more than the limit of {most // 10**6:,} MB")
        yield path
