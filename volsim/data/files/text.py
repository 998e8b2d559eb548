"""The one place where a user's file becomes bytes, and bytes become text."""

import codecs
import os
import re
import stat
import sys
from collections.abc import Sequence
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
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp932", "gb18030", "cp949", "cp950", "cp874", "mac-roman", "cp850", "koi8-r"),
)
_SAMPLE = 100_000


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:200]
    if head.count(0) > len(head) / 4:  # UTF-16 without a mark: ASCII with a zero byte beside it
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8"


def as_path(name: str) -> Path:
    """The path that a job's text names. Under an ASCII locale, accents are taken as UTF-8."""
    if sys.getfilesystemencoding() != "ascii":
        return Path(name)
    return Path(os.fsdecode(name.encode(errors="surrogateescape")))


def read_bytes(path: Path, max_bytes: int) -> bytes:
    try:
        if stat.S_ISDIR(path.stat().st_mode):
            raise InputError(f"{path} is a folder, not a file")
        with path.open("rb") as file:
            content = file.read(max_bytes + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read: {getattr(error, 'strerror', error)}") from None
    if len(content) > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_bytes // 10**6} MB")
    return content


def decode(content: bytes, origin: object, encoding: str | None = None) -> str:
    """Text with Unix line ends. By default from UTF-8, UTF-16 or UTF-32, marked or not."""
    text = content.decode(encoding or _encoding(content), errors="replace").lstrip("\ufeff")
    if "\0" in text:
        raise InputError(f"{origin} is not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def read_text(path: Path, max_bytes: int) -> str:
    return decode(read_bytes(path, max_bytes), path)


def code_page(content: bytes, words: Sequence[str]) -> str | None:
    """The likeliest legacy encoding, or None for Unicode. `words` are expected in the text.

    A few accents are too little for a detector to go on, so they are taken as western European.
    """
    if _encoding(content) != "utf-8" or content.isascii():
        return None
    try:
        content.decode()
        return None
    except UnicodeDecodeError:
        sample = content[:_SAMPLE].rpartition(b"\n")[0] or content[:_SAMPLE]
    if foreign := [word.casefold() for word in words if not word.isascii()]:
        for page in _CODE_PAGES:
            if all(word in sample.decode(page, "replace").casefold() for word in foreign):
                return page
    if re.search(rb"[\x80-\xff]{3}", sample):
        from charset_normalizer import from_bytes

        lines = b"\n".join(line for line in sample.splitlines() if not line.isascii())
        if best := from_bytes(lines, cp_isolation=list(_CODE_PAGES)).best():
            return best.encoding
    return _CODE_PAGES[0]
