"""SQL over a results folder, by DuckDB."""

import contextlib
import tempfile
from collections.abc import Iterator
from typing import Any

import duckdb
import pyarrow as pa

from volsim.errors import InputError
from volsim.results.catalog import swept_columns
from volsim.results.parts import SCHEMA
from volsim.results.reading import Snapshot

_ESTIMATES = """
    CREATE VIEW estimates AS
    SELECT _cells.* EXCLUDE (cell), _rows.* EXCLUDE (cell) FROM _rows JOIN _cells USING (cell)
"""


def _register(connection: Any, snapshot: Snapshot, sql: str) -> None:
    if not snapshot.complete:
        _ = snapshot.ledger  # refuses parts that overlap
    if "summary" in sql.lower():  # that of an unfinished run takes a pass over all its rows
        connection.register("summary", snapshot.summary)
    cells = swept_columns(snapshot.catalog, SCHEMA.names)
    cells |= {name: snapshot.catalog[name] for name in ("estimator", "cell")}
    connection.register("_cells", pa.table(cells))
    if snapshot.parts:
        snapshot.folder.scan(connection, snapshot.parts).create_view("_rows")
    else:
        connection.register("_rows", SCHEMA.empty_table())
    connection.execute(_ESTIMATES)


@contextlib.contextmanager
def execute(snapshot: Snapshot, sql: str) -> Iterator[Any]:
    """A connection on which the query's result waits to be fetched."""
    with tempfile.TemporaryDirectory(prefix="volsim-query-") as spill:
        options: dict[str, Any] = {"autoinstall_known_extensions": False, "temp_directory": spill}
        with duckdb.connect(config=options) as connection:
            try:
                connection.execute(
                    "SET enable_progress_bar = false; SET python_enable_replacements = false"
                )
                if not connection.extract_statements(sql):
                    raise InputError("the query is empty. The tables are estimates and summary")
                _register(connection, snapshot, sql)
                yield connection.execute(sql)
            except duckdb.CatalogException as error:
                first_line = str(error).splitlines()[0]
                raise InputError(f"{first_line} The tables are estimates and summary") from None
            except RuntimeError as error:
                if str(error) == "Query interrupted":  # how DuckDB passes on Ctrl-C
                    raise KeyboardInterrupt from None
                raise
            except duckdb.Error as error:
                raise InputError(str(error).split("\n\nLINE")[0]) from None
