"""An object on S3 as a file that is read in ranges."""

import io
from typing import Any

import pyarrow as pa

from volsim.data.files.text import arrow_reader
from volsim.store.backends.bucket import Bucket
from volsim.store.backends.retrying import StoreError

_TAIL = 1 << 16  # bytes: most footers, and the whole of a small file


class _Ranges(io.RawIOBase):
    """It keeps the last range, so a row group that was just checked is not fetched again."""

    def __init__(self, bucket: Bucket, name: str, size: int, tail: dict[str, Any]) -> None:
        self._bucket, self._name, self._size, self._tag = bucket, name, size, tail["ETag"]
        self._at, self._block, self._first = 0, tail["Body"], size - len(tail["Body"])

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._at = offset + (0, self._at, self._size)[whence]
        return self._at

    def read(self, size: int = -1) -> bytes:
        start, end = self._at, self._size if size < 0 else min(self._at + size, self._size)
        if start < end and not self._first <= start < end <= self._first + len(self._block):
            wanted = f"bytes={start}-{end - 1}"
            answer = self._bucket.ask("get_object", self._name, Range=wanted, IfMatch=self._tag)
            self._block, self._first = answer["Body"], start
        self._at = max(start, end)
        return bytes(self._block[start - self._first : end - self._first])


def opened(bucket: Bucket, name: str) -> Any:
    try:
        tail = bucket.ask("get_object", name, Range=f"bytes=-{_TAIL}")
    except StoreError as error:
        if "416 " not in str(error):
            raise
        return arrow_reader(b"")  # an empty object has no range
    size = int(tail.get("ContentRange", f"/{len(tail['Body'])}").rpartition("/")[2])
    if size == len(tail["Body"]):
        return arrow_reader(tail["Body"])
    return pa.PythonFile(_Ranges(bucket, name, size, tail), "r")
