"""Checksums for every stored file, so that damage is noticed before it becomes a number.

A Parquet file is *sealed*: between its last row group and its footer, where readers of Parquet do
not look, lies a checksum of each block before that point, and then one of those and of the footer.
A reader therefore checks only the blocks that it uses. A JSON file has the key `checksum`.
"""

import bisect
import contextlib
import functools
import itertools
import json
import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray
from xxhash import xxh3_64, xxh3_64_digest, xxh3_64_hexdigest

from volsim.data.files.text import arrow_reader
from volsim.errors import InputError
from volsim.store.backends.folder import Folder

_BLOCK = 1 << 15
_MARK, _SEALED = b"volsim:3", b"volsim.sealed"  # the end of a seal, and the footer's key for it
_SEAL = struct.Struct("<Q8s8s")  # the size of the blocks together, the last checksum and the mark
_END = struct.Struct("<I4s")  # of any Parquet file: the size of its footer, and PAR1
_REPAIR = "repeat the command that made the folder, which keeps all that is whole"


class Damaged(InputError):
    """A stored file is not as it was written, or has gone."""

    def __init__(self, folder: object, name: str, is_gone: bool = False) -> None:
        gone = "missing. If the folder has changed since you opened it, open it again. Otherwise"
        message = f"{folder}/{name} is {gone if is_gone else 'damaged. To repair it,'} {_REPAIR}"
        super().__init__(message)
        self._arguments = str(folder), name, is_gone

    def __reduce__(self) -> Any:
        return Damaged, self._arguments


@contextlib.contextmanager
def naming(folder: Folder, name: str) -> Iterator[None]:
    """Turn whatever goes wrong in decoding a file into an error that names it."""
    try:
        yield
    except FileNotFoundError:
        raise Damaged(folder, name, is_gone=True) from None
    except (InputError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno:
            raise  # the store failed, and the file may be sound
        raise Damaged(folder, name) from None


def checksum_of(file: Any) -> str:
    """The checksum of an open file of any kind, which it closes."""
    found = xxh3_64()
    with file:
        while chunk := file.read(1 << 22):
            found.update(chunk)
    return found.hexdigest()


def stored_checksum(folder: Folder, name: str) -> str | None:
    """None if there is no such file, and "" if something else is in the way."""
    try:
        return checksum_of(folder.open(name)) if folder.exists(name) else None
    except OSError:
        return ""


def _of_fields(fields: Mapping[str, Any]) -> str:
    return xxh3_64_hexdigest(json.dumps(fields).encode())


def as_json(fields: Mapping[str, Any], indent: int | None = None) -> bytes:
    """The checksum is of the values, so it survives a change of line ends."""
    if indent:
        return (
            json.dumps({**fields, "checksum": _of_fields(fields)}, indent=indent).encode() + b"\n"
        )
    text = json.dumps(fields).encode()  # only once, since the reports of many fits are long
    return b'%s, "checksum": "%s"}\n' % (text[:-1], xxh3_64_hexdigest(text).encode())


def check_json(fields: dict[str, Any], is_required: bool) -> None:
    """Take the checksum out of the fields, and raise `ValueError` if it is not theirs."""
    if (is_required or "checksum" in fields) and fields.pop("checksum", "") != _of_fields(fields):
        raise ValueError


def _of_blocks(content: Any) -> bytes:
    view = memoryview(content)
    return b"".join([xxh3_64_digest(view[at : at + _BLOCK]) for at in range(0, len(view), _BLOCK)])


class SealedWriter:
    """Writes a sealed Parquet file in memory.

    It takes a few large steps and no Python file, since each step waits for the GIL.
    """

    def __init__(self, schema: Any, **options: Any) -> None:
        self._sink = pa.BufferOutputStream()
        self._writer = pq.ParquetWriter(self._sink, schema, write_page_checksum=True, **options)
        self.checksum = ""  # of the whole file, once it is finished

    def write(self, table: Any, rows_in_a_group: int | None = None) -> None:
        self._writer.write_table(table, row_group_size=rows_in_a_group)

    def finish(self, footer: Mapping[bytes, str] = {}) -> NDArray[np.uint8]:
        body = self._sink.tell()
        self._sink.write(bytes(8 * -(-body // _BLOCK) + _SEAL.size))
        end = self._sink.tell()
        self._writer.add_key_value_metadata({**footer, _SEALED: ""})
        self._writer.close()
        content = np.frombuffer(self._sink.getvalue(), np.uint8)
        blocks, rest = _of_blocks(content[:body].data), content[end:].tobytes()
        assert _END.unpack(rest[-_END.size :])[0] == len(rest) - _END.size, "only the footer"
        self.checksum = (last := xxh3_64_digest(blocks + rest)).hex()
        content[body:end] = np.frombuffer(blocks + _SEAL.pack(body, last, _MARK), np.uint8)
        return content


def sealed(tables: Iterable[Any]) -> tuple[memoryview, str]:
    """The content of a compressed file with these tables' rows, and the checksum of that."""
    first = next(rest := iter(tables))
    writer = SealedWriter(first.schema, compression="zstd")
    for table in itertools.chain([first], rest):
        writer.write(table)
    return writer.finish().data, writer.checksum


class Checked:
    """A stored Parquet file, whose bytes are checked as they are read.

    One from before files were sealed has no `checksum`, and only its pages are checked.
    """

    def __init__(self, folder: Folder, name: str, coded: Sequence[str] = ()) -> None:
        """The text columns `coded` are read as dictionaries."""
        self._folder, self._name, self._coded = folder, name, coded
        self.checksum: str | None = None
        with naming(folder, name):
            self._file = folder.open(name)
            self.size: int = self._file.size()
            end = self.size - _END.size - _END.unpack(self._bytes(self.size - _END.size))[0]
            seal = self._bytes(max(end - _SEAL.size, 0))
            self._footer = seal[end - self.size :]
            self._body, last, mark = _SEAL.unpack(seal[: _SEAL.size])
            if mark == _MARK:
                self._blocks = self._bytes(self._body, end - _SEAL.size)
                is_sound = len(self._blocks) == 8 * -(-self._body // _BLOCK)
                is_sound &= xxh3_64_digest(self._blocks + self._footer) == last
                self.checksum = last.hex()
            else:
                is_sound = _SEALED not in (self.metadata.metadata or {})
            if not is_sound:
                raise ValueError

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def _bytes(self, start: int, stop: int | None = None) -> bytes:
        if not 0 <= start <= (stop := self.size if stop is None else stop) <= self.size:
            raise ValueError
        content: bytes = self._file.read_at(stop - start, start)
        return content

    @functools.cached_property
    def metadata(self) -> Any:
        with naming(self._folder, self._name):
            return pq.read_metadata(arrow_reader(b"PAR1" + self._footer))

    def listed(self, key: bytes) -> Any:
        """What the footer has as JSON under that key, or None."""
        with naming(self._folder, self._name):
            return json.loads((self.metadata.metadata or {}).get(key, "null"))

    @functools.cached_property
    def edges(self) -> list[int]:
        """The first row of each row group, and then the number of rows."""
        groups = map(self.metadata.row_group, range(self.metadata.num_row_groups))
        return list(itertools.accumulate((each.num_rows for each in groups), initial=0))

    @functools.cached_property
    def _parquet(self) -> Any:
        return pq.ParquetFile(
            self._file,
            metadata=self.metadata,
            read_dictionary=self._coded or None,
            page_checksum_verification=not self.checksum,
            pre_buffer=False,
        )

    def _span(self, group: int, column: int) -> range:
        own = self.metadata.row_group(group).column(column)
        start = own.dictionary_page_offset if own.has_dictionary_page else own.data_page_offset
        return range(start, start + own.total_compressed_size)

    @functools.cached_property
    def _pages_are_sound(self) -> bool:
        """Asking a damaged footer where a column lies can abort the process, so all are read."""
        return not self.damaged_groups()

    def check(self, start: int, stop: int) -> None:
        """Raise `Damaged` unless those bytes are as they were written."""
        with naming(self._folder, self._name):
            if not self.checksum:
                if not self._pages_are_sound:
                    raise ValueError
            elif start < (stop := min(stop, self._body)):
                first, last = start // _BLOCK, -(-stop // _BLOCK)
                content = self._bytes(first * _BLOCK, min(last * _BLOCK, self._body))
                if _of_blocks(content) != self._blocks[8 * first : 8 * last]:
                    raise ValueError

    def read(self, start: int, stop: int) -> bytes:
        self.check(start, stop)  # a bucket's file keeps what this has fetched
        with naming(self._folder, self._name):
            return self._bytes(start, min(stop, self.size))

    def _check_group(self, group: int) -> None:
        last = self._span(group, self.metadata.num_columns - 1)
        self.check(self._span(group, 0).start, last.stop)

    def table(self, groups: Sequence[int] | None = None, columns: Any = None) -> Any:
        """Those row groups, or all of them."""
        tables = []
        with naming(self._folder, self._name):
            for group in range(self.metadata.num_row_groups) if groups is None else groups:
                if self.checksum:
                    self._check_group(group)
                tables.append(self._parquet.read_row_group(group, columns, use_threads=False))
            return pa.concat_tables(tables or [self._parquet.schema_arrow.empty_table()])

    def groups_with(self, start: int, stop: int) -> range:
        """The row groups that hold the rows from `start` up to `stop`."""
        return range(bisect.bisect(self.edges, start) - 1, bisect.bisect_left(self.edges, stop))

    def damaged_groups(self) -> set[int]:
        """Read the whole file, and return the row groups that are not as they were written."""
        found = set()
        for group in range(self.metadata.num_row_groups):
            try:
                self._check_group(group) if self.checksum else self.table([group])
            except Damaged:
                found.add(group)
        return found
