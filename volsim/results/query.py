"""SQL over a results folder, by DuckDB."""

import contextlib
import datetime
import functools
import glob
import json
import os
import re
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import duckdb
import pyarrow as pa

from volsim.cells.catalog import labels
from volsim.core.fit_result import MEMBER, OTHER
from volsim.errors import InputError
from volsim.fitting.columns import SCHEMAS, zone_of
from volsim.store import parts
from volsim.store.backends.folder import Folder, MemoryFolder
from volsim.store.backends.local import LocalFolder
from volsim.store.checksums import Checked, Damaged
from volsim.store.manifest import most_replicates
from volsim.store.snapshot import Snapshot

_BYTES_A_THREAD = 50 * 10**6  # for less than this, threads only wait for each other
_RANKS = "replicate, parameter, estimate AS rank, status, warning"
_PLACE, _NAMES, _TRUTHS = "its place", "its parameters", "its truths"  # as no setting is called
_TRUTH = parts.TRUTH.name
_MOST_ROWS = 5 * 10**7  # in `estimates` as a DataFrame, which then takes about 6 GB


class Scanner:
    """The scanner of a folder in memory, which cannot be damaged."""

    def __init__(self, connection: Any, folder: Folder) -> None:
        self.connection, self._folder = connection, folder

    def scan(self, names: Sequence[str]) -> Any:
        """These files as one relation."""
        tables = [Checked(self._folder, name).table() for name in names]
        return self.connection.from_arrow(pa.concat_tables(tables, promote_options="default"))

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
        return self.connection.read_parquet(paths, hive_partitioning=False, union_by_name=True)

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
        count = min(os.cpu_count() or 1, 8, 1 + size // _BYTES_A_THREAD)
        with ThreadPoolExecutor(count) as threads:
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
        return self.connection.read_parquet(paths, hive_partitioning=False, union_by_name=True)

    def check(self) -> None:
        if isinstance(self._error, OSError):
            raise InputError(f"{self._folder} cannot be read: {self._error}")
        if self._error:
            raise self._error


def scanner_of(connection: Any, folder: Folder) -> Scanner:
    if isinstance(folder, LocalFolder):
        return _OnDisk(connection, folder)
    return (Scanner if isinstance(folder, MemoryFolder) else _Remote)(connection, folder)


def _without(connection: Any, rows: Any, repeats: list[tuple[int, int, int]]) -> Any:
    """Leave out those (cell, start, stop). An empty range stands for the whole cell."""
    table = pa.table(list(zip(*repeats, strict=True)), names=["twice", "first", "stop"])
    within = " AND replicate >= first AND replicate < stop" if repeats[0][2] else ""
    return rows.join(connection.from_arrow(table), f"cell = twice{within}", how="anti")


class QueryResult:
    """The rows of a query. None is given out before the bytes behind it have been checked."""

    def __init__(self, connection: Any, scanner: Scanner) -> None:
        self._connection, self._scanner = connection, scanner
        self.description = connection.description

    def df(self) -> Any:
        found = self._connection.df()
        self._scanner.check()
        return found

    def fetchmany(self, count: int) -> list[Any]:
        found: list[Any] = self._connection.fetchmany(count)
        self._scanner.check()
        return found


def _rows(scanner: Scanner, schema: Any, files: list[str], repeats: dict[str, Any]) -> Any:
    """The files as one relation. A column that format version 1 did not have is null there."""
    plain, relations = [x for x in files if x not in repeats], []
    groups = [[x for x in plain if ("/part-" in x) == new] for new in (False, True)]
    for own in filter(None, groups + [[x] for x in files if x in repeats]):
        rows = scanner.scan(own)
        rows = _without(scanner.connection, rows, repeats[own[0]]) if own[0] in repeats else rows
        relations.append(rows)
    names = schema.names + [_TRUTH] * any(_TRUTH in rows.columns for rows in relations)
    kinds = {x: "TEXT" if x in (MEMBER, OTHER) else "DOUBLE" for x in names}
    for i, rows in enumerate(relations):
        columns = (f'"{x}"' if x in rows.columns else f'NULL::{kinds[x]} AS "{x}"' for x in kinds)
        relations[i] = rows.project(", ".join(columns))
    return functools.reduce(lambda one, other: one.union(other), relations)


def _view(scanner: Scanner, snapshot: Snapshot, name: str, in_order: bool = False) -> None:
    """Create the SQL view of the table `name`, with each cell's labels in place of its id."""
    if name == "estimates":
        schema, files = parts.SCHEMA, snapshot.parts
        repeats = {} if snapshot.complete else snapshot.ledger.repeats
    else:
        schema, files = SCHEMAS[name], snapshot.bundles.files_of(name)
        repeats = snapshot.bundles.repeats_in(name)
    connection, found = (
        scanner.connection,
        _rows(scanner, schema, files, repeats) if files else None,
    )
    names = schema.names if found is None else found.columns
    cells = labels(snapshot.catalog, snapshot.kind, names)
    cells = cells.append_column("cell", snapshot.catalog["cell"])
    cells = cells.append_column(_PLACE, pa.array(range(len(cells))))
    cells = cells.append_column(_NAMES, snapshot.catalog["parameters"])
    connection.register(f"_{name}_cells", cells.append_column(_TRUTHS, snapshot.catalog["truth"]))
    if found is None:
        connection.register(f"_{name}_rows", schema.empty_table())
    else:
        found.create_view(f"_{name}_rows")
    own = _RANKS if snapshot.kind == "calibration" else "r.* EXCLUDE (cell)"
    if _TRUTH in names:
        of_the_cell = f'"{_TRUTHS}"[list_position("{_NAMES}", r.parameter)]'
        own += f" REPLACE (coalesce(r.{_TRUTH}, {of_the_cell}) AS {_TRUTH})"
    labelled = f'c.* EXCLUDE (cell, "{_PLACE}", "{_NAMES}", "{_TRUTHS}")'
    if MEMBER in schema.names:
        labelled += f" REPLACE (coalesce(r.{MEMBER}, c.series) AS series)"
        own = f"r.* EXCLUDE (cell, {MEMBER})"
    rows = f"_{name}_rows r JOIN _{name}_cells c USING (cell)"
    most = most_replicates(snapshot.job)
    if most and not (snapshot.complete and snapshot.manifest.get("most_stored", most + 1) <= most):
        rows += f" WHERE r.replicate < {int(most)}"
    if in_order:
        rows += f' ORDER BY "{_PLACE}", r.replicate, list_position("{_NAMES}", r.parameter)'
    connection.execute(f"CREATE VIEW {name} AS SELECT {labelled}, {own} FROM {rows}")
    if files and "date" in schema.names:
        _use_time_zone(connection, snapshot, files[0])


def _use_time_zone(connection: Any, snapshot: Snapshot, name: str) -> None:
    """Set DuckDB's time zone to that of a file's dates. A fixed offset must be in whole hours."""
    with Checked(snapshot.folder, name) as file:
        if zone := zone_of(file.table([]).schema):
            if offset := re.fullmatch(r"([-+]\d\d):(\d\d)", zone):
                zone = f"Etc/GMT{-int(offset[1]):+}" if offset[2] == "00" else "UTC"
            connection.execute("SET TimeZone = ?", [zone])


@contextlib.contextmanager
def execute(snapshot: Snapshot, sql: str, in_order: bool = False) -> Iterator[QueryResult]:
    """The query's result, which waits to be fetched."""
    of_a_fit = list(SCHEMAS) if snapshot.kind == "fit" else []
    tables = f"The tables are {', '.join([*of_a_fit, 'estimates'])} and summary"
    with tempfile.TemporaryDirectory(prefix="volsim-query-") as spill:
        options: dict[str, Any] = {"autoinstall_known_extensions": False, "temp_directory": spill}
        with duckdb.connect(config=options) as connection:
            scanner = scanner_of(connection, snapshot.folder)
            try:
                connection.execute("SET python_enable_replacements = false")
                # In Jupyter without ipywidgets DuckDB has no progress bar, and refuses the setting.
                with contextlib.suppress(duckdb.InvalidInputException):
                    connection.execute("SET enable_progress_bar = false")
                if not connection.extract_statements(sql):
                    raise InputError(f"the query is empty. {tables}")
                if "summary" in sql.lower():  # summarising an unfinished run reads all its rows
                    connection.register("summary", snapshot.summary)
                _view(scanner, snapshot, "estimates", in_order)
                for name in (name for name in of_a_fit if name in sql.lower()):
                    _view(scanner, snapshot, name)
                yield QueryResult(connection.execute(sql), scanner)
            except duckdb.CatalogException as error:
                raise InputError(f"{str(error).splitlines()[0]} {tables}") from None
            except RuntimeError as error:
                if str(error) == "Query interrupted":  # how DuckDB passes on Ctrl-C
                    raise KeyboardInterrupt from None
                raise
            except (duckdb.Error, UnicodeDecodeError) as error:
                scanner.explain()
                raise InputError(str(error).split("\n\nLINE")[0]) from None


def estimates(snapshot: Snapshot) -> Any:
    """The table `estimates` as a DataFrame, in the order of the job, replicates and parameters."""
    cells, names = (snapshot.catalog[x].to_pylist() for x in ("cell", "parameters"))
    counts = (sum(len(x.replicates) for x in snapshot.ledger.places(cell)) for cell in cells)
    if (size := sum(n * len(own) for n, own in zip(counts, names, strict=True))) > _MOST_ROWS:
        raise InputError(
            f"estimates has {size:,} rows, and the limit for a DataFrame is {_MOST_ROWS:,}. Choose "
            'some with .query("FROM estimates WHERE …")'
        )
    with execute(snapshot, "FROM estimates", in_order=True) as result:
        return result.df()
