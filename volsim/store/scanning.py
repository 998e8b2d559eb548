"""Give DuckDB stored Parquet files, and check each byte of them that it reads."""

import datetime
import functools
import glob
import json
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import pyarrow as pa

from volsim.errors import InputError
from volsim.store.backends.folder import Folder
from volsim.store.backends.local import LocalFolder
from volsim.store.backends.memory import MemoryFolder
from volsim.store.checksums import Checked, Damaged

_BYTES_A_THREAD = 50 * 10**6  # for less than this, threads only wait for each other


class Scanner:
    """The scanner of a folder in memory, which cannot be damaged."""

    def __init__(self, connection: Any, folder: Folder) -> None:
        self.connection, self._folder = connection, folder

    def scan(self, names: Sequence[str]) -> Any:
        """These files as one relation."""
        tables = [Checked(self._folder, name).table() for name in names]
        return self.connection.from_arrow(pa.concat_tables(tables))

    def check(self) -> None:
        """Raise `Damaged` if anything read so far was. Call it before using what was fetched."""

    def explain(self) -> None:
        """After a query has failed, raise `Damaged` if that was the cause."""
        self.check()


class _OnDisk(Scanner):
    """DuckDB reads the files itself, which is fastest, and logs the ranges that it has read."""

    def __init__(self, connection: Any, folder: LocalFolder) -> None:
        super().__init__(connection, folder)
        self._root = os.fsencode(folder.path).decode(errors="surrogateescape")
        self._names, self._log, self._seen = set[str](), connection.cursor(), 0

    def scan(self, names: Sequence[str]) -> Any:
        if not self._names:
            self.connection.execute("CALL enable_logging('FileSystem')")
        self._names.update(names)
        paths = [glob.escape(f"{self._root}/{name}") for name in names]
        return self.connection.read_parquet(paths, hive_partitioning=False)

    def _check_file(self, name: str, spans: set[tuple[int, int]]) -> None:
        with Checked(self._folder, name) as file:
            for span in spans:
                file.check(*span)

    def check(self) -> None:
        if not self._names:
            return
        sql = "SELECT message FROM duckdb_logs() OFFSET " + str(self._seen)
        messages, read = self._log.execute(sql).fetchall(), dict[str, set[tuple[int, int]]]()
        self._seen += len(messages)
        for fields in (json.loads(message) for (message,) in messages):
            name = "/".join(fields["path"].replace(os.sep, "/").rsplit("/", 2)[1:])
            if fields["op"] == "READ" and name in self._names:
                start = int(fields["pos"])
                read.setdefault(name, set()).add((start, start + int(fields["bytes"])))
        size = sum(stop - start for spans in read.values() for start, stop in spans)
        with ThreadPoolExecutor(
            min(os.cpu_count() or 1, 8, 1 + size // _BYTES_A_THREAD)
        ) as threads:
            list(threads.map(self._check_file, read, read.values()))

    def explain(self) -> None:
        self.check()
        for name in sorted(self._names):
            self._check_file(name, set())


class _Handle:
    """A file for DuckDB, several of whose threads may each seek and then read."""

    def __init__(self, scanner: "_Remote", name: str) -> None:
        self._scanner, self._name, self._own = scanner, name, threading.local()

    def seek(self, offset: int) -> None:
        self._own.offset = offset

    def read(self, size: int) -> bytes:
        start = getattr(self._own, "offset", 0)
        self._own.offset = start + size
        return bytes(self._scanner.use(self._name, lambda file: file.read(start, start + size)))

    def close(self) -> None:
        pass


class _Remote(Scanner):
    """DuckDB reads through the folder's own client, and is given only bytes that were checked."""

    def __init__(self, connection: Any, folder: Folder) -> None:
        from fsspec import AbstractFileSystem

        super().__init__(connection, folder)
        self._error: Exception | None = None
        self._opened = functools.lru_cache(maxsize=32)(functools.partial(Checked, folder))
        scanner, name_of = self, lambda path: path.removeprefix("volsim://")

        class Files(AbstractFileSystem):
            protocol, cachable = "volsim", False

            def open(self, path: str, *_: Any, **__: Any) -> _Handle:
                return _Handle(scanner, name_of(path))

            def info(self, path: str, **_: Any) -> dict[str, Any]:
                size = scanner.use(name_of(path), lambda file: file.size)
                return {"name": path, "type": "file", "size": size}

            def glob(self, path: str, *_: Any, **__: Any) -> list[str]:
                return [path]

            def modified(self, path: str) -> datetime.datetime:
                return datetime.datetime(2000, 1, 1)  # a stored file never changes

        connection.register_filesystem(Files())
        connection.execute("SET enable_external_file_cache = false")

    def use(self, name: str, work: Callable[[Checked], Any]) -> Any:
        """DuckDB passes on only the text of an error, so the error itself is kept."""
        try:
            return work(self._opened(name))
        except (Damaged, OSError) as error:
            self._error = error
            raise

    def scan(self, names: Sequence[str]) -> Any:
        paths = [f"volsim://{name}" for name in names]
        return self.connection.read_parquet(paths, hive_partitioning=False)

    def check(self) -> None:
        if isinstance(self._error, OSError):
            raise InputError(f"{self._folder} cannot be read: {self._error}")
        if self._error:
            raise self._error


def scanner_of(connection: Any, folder: Folder) -> Scanner:
    if isinstance(folder, LocalFolder):
        return _OnDisk(connection, folder)
    return (Scanner if isinstance(folder, MemoryFolder) else _Remote)(connection, folder)
