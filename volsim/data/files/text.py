"""The one place where a user's file becomes bytes, and bytes become text."""

import codecs
import itertools
import os
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from volsim.errors import InputError

UNDECODED = "\ufffd"
"""Stands for bytes that are not Unicode. They do no harm in a comment or an unused heading."""

_UNICODE = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
_SAVED_BY_SPREADSHEETS = (
    *(f"cp{number}" for number in (850, 874, 932, 949, *range(1250, 1258))),
    *("big5hkscs", "gb18030", "koi8-r", "mac-roman", *_UNICODE),
)
_CHUNK, _LONGEST_LINE = 1 << 21, 10**8


def as_path(name: str) -> Path:
    """The path that a job's text names. Under an ASCII locale, accents are taken as UTF-8."""
    if sys.getfilesystemencoding() != "ascii":
        return Path(name)
    return Path(os.fsdecode(name.encode(errors="surrogateescape")))


def _encoding(content: bytes, among: Sequence[str]) -> str:
    """The encoding that chardet finds from the first lines that are not plain ASCII.

    Lines of digits would only drown those. A near tie, as over a lone £, goes to western Europe.
    """
    if content.isascii() and b"\0" not in content:
        return "utf-8"
    import chardet

    lines = filter(re.compile(rb"[^\t-~]").search, content.splitlines(keepends=True))
    sample = b"".join(itertools.islice(lines, 200))
    names: Any = {"compat_names": False, "include_encodings": among, "no_match_encoding": "utf-8"}
    guesses = chardet.detect_all(sample, ignore_threshold=True, **names)
    best = max(guesses, key=lambda x: x["confidence"] + 0.01 * (x["encoding"] == "cp1252"))
    return best["encoding"] or "utf-8"


def encoding_of(path: Path) -> str:
    """The encoding of a data file, from the first part of it that is not plain ASCII."""
    with path.open("rb") as file:
        parts = iter(lambda: file.read(_CHUNK), b"")
        first = next((x for x in parts if not x.isascii() or b"\0" in x), b"")
        first += file.readline(_CHUNK)
    return _encoding(first, _SAVED_BY_SPREADSHEETS)


def _checked(content: bytes, origin: object) -> bytes:
    """UTF-8 with Unix line ends, and without the marks that Windows puts at a file's ends."""
    if b"\0" in content:
        raise InputError(f"{origin} is not a text file")
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")


def chunks_of(path: Path, origin: str, encoding: str) -> Iterator[bytes]:
    """A file's text as UTF-8, in parts of many whole lines."""
    with path.open("rb") as file:
        recoded = codecs.EncodedFile(file, "utf-8", encoding, "replace")
        source, rest, size = file if encoding == "utf-8" else recoded, b"", _CHUNK
        while content := source.read(size):
            if len(rest) > _LONGEST_LINE:
                raise InputError(f"{origin} has a line over the limit of {_LONGEST_LINE:,} bytes")
            end = content.rfind(b"\n") + 1 or content.rfind(b"\r") + 1
            if end:
                yield _checked(b"".join([rest, memoryview(content)[:end]]), origin)
            rest = content[end:] if end else rest + content
            size = min(max(size, 500 * len(rest)), 8 * _CHUNK)  # for a very wide table
        yield _checked(rest, origin)


def read_text(path: Path, max_bytes: int) -> str:
    """A job file or a program, which is in UTF-8, UTF-16 or UTF-32, with Unix line ends."""
    try:
        with path.open("rb") as file:
            content = file.read(max_bytes + 1)
    except (OSError, ValueError) as error:
        raise unreadable(path, error) from None
    if len(content) > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_bytes // 10**6} MB")
    text = content.decode(_encoding(content, _UNICODE), errors="replace")
    return _checked(text.encode(), path).decode()


def unreadable(path: Path, error: Exception) -> InputError:
    if isinstance(error, IsADirectoryError):
        return InputError(f"{path} is a folder, not a file")
    return InputError(f"{path} cannot be read: {getattr(error, 'strerror', None) or error}")


def arrow_reader(content: bytes) -> Any:
    """An Arrow reader of a copy of the bytes, which Arrow owns.

    Arrow's threads can outlive a read. One that lets go of Python's bytes while the interpreter is
    exiting aborts the process.
    """
    import pyarrow as pa

    copy = pa.BufferOutputStream()
    copy.write(content)
    return pa.BufferReader(copy.getvalue())
