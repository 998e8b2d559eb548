"""The one place where a user's file becomes text."""

import codecs
import stat
from pathlib import Path

from volsim.errors import InputError

UNDECODED = "\ufffd"
"""Stands for bytes that are not Unicode. They do no harm in a comment or an unused heading."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:200]
    if head.count(0) > len(head) / 4:  # UTF-16 without a mark: ASCII with a zero byte beside it
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8"


def read_text(path: Path, max_bytes: int) -> str:
    """The file's text with Unix line ends, from UTF-8, UTF-16 or UTF-32, marked or not."""
    try:
        if stat.S_ISDIR(path.stat().st_mode):
            raise InputError(f"{path} is a folder, not a file")
        with path.open("rb") as file:
            content = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    if len(content) > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_bytes // 10**6} MB")
    text = content.decode(_encoding(content), errors="replace").lstrip("\ufeff")
    if "\0" in text:
        raise InputError(f"{path} is not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")
