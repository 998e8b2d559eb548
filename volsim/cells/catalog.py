"""`cells.parquet`: what each cell is, and what the job calls it.

Rows of estimates carry only a cell's id. A new label or a new axis therefore rewrites this file
and no other. Stored cells that the folder's job does not use are *unused*, in a file of the same
kind, until a job asks for them again or they are pruned.
"""

import itertools
import json
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from volsim.cells.cell import Kind
from volsim.spec.base import Entry, Job
from volsim.store.backends.folder import Folder
from volsim.store.checksums import Checked, Damaged, SealedWriter

FILE, UNUSED = "cells.parquet", "other_cells.parquet"
TRUTH_OF = "truth_of"
"""A column in a job with a user's estimator: the method whose parameters' true values it gets."""

_CHUNK = 2000
_OWN = pa.schema(
    [
        ("cell", pa.int64()),
        ("estimator", pa.string()),
        ("method", pa.string()),
        ("identity", pa.string()),
        ("revision", pa.string()),
        ("parameters", pa.list_(pa.string())),
        ("truth", pa.list_(pa.float64())),
    ]
)
_SWEPT = "sweep."  # this prefix keeps a swept setting's name apart from the columns above
_TABLE = b"table"


def _column(values: list[Any]) -> Any:
    """One swept setting's values as a column, which is text if their types are mixed."""
    kinds = {type(value) for value in values if value is not None}
    if len(kinds) > 1 and kinds != {int, float}:
        values = [v if v is None or isinstance(v, str) else json.dumps(v) for v in values]
    return pa.array(values, None if kinds else pa.string())


def _with_sweeps(
    table: Any, settings: Iterable[Mapping[str, Any]], tables: Mapping[str, str] = {}
) -> Any:
    """`tables` has the table of the job that a setting is in, unless that is an estimator's."""
    swept: dict[str, list[Any]] = {}
    for values in settings:
        for name, value in values.items():
            swept.setdefault(name, []).append(value)
    for name, column in swept.items():
        array, about = _column(column), {_TABLE: tables[name]} if name in tables else None
        table = table.append_column(pa.field(_SWEPT + name, array.type, metadata=about), array)
    return table


def describe(job: Job) -> Any:
    """The job's catalog: a table with a row for each of its entries."""
    entries, batches, settings = iter(job), [], []
    while chunk := list(itertools.islice(entries, _CHUNK)):
        rows = []
        for cell, label, values in chunk:
            own = (
                cell.id,
                label,
                cell.estimator.name,
                cell.identity_text,
                cell.revision,
                cell.parameters,
                cell.truth,
            )
            rows.append(dict(zip(_OWN.names, own, strict=True)))
            settings.append(values)
        batches.append(pa.RecordBatch.from_pylist(rows, _OWN))
    table = pa.Table.from_batches(batches)
    if sources := job.truth_sources():
        methods = [sources.get(label) for label in table["estimator"].to_pylist()]
        table = table.append_column(TRUTH_OF, pa.array(methods, pa.string()))
    return _with_sweeps(table, settings, job.swept_by())


def outline(entries: Sequence[Entry]) -> Any:
    """Enough of a catalog to label a summary. It numbers the cells, which saves hashing data."""
    columns = {
        "cell": range(len(entries)),
        "estimator": [entry.label for entry in entries],
        "parameters": [entry.cell.parameters for entry in entries],
    }
    table = pa.table(columns, pa.schema(map(_OWN.field, columns)))
    return _with_sweeps(table, (entry.swept for entry in entries))


def swept_columns(catalog: Any, taken: Sequence[str]) -> dict[str, Any]:
    """The swept settings' columns, named so as not to clash with the columns `taken`."""
    found = {}
    for field in (each for each in catalog.schema if each.name.startswith(_SWEPT)):
        name, table = field.name.removeprefix(_SWEPT), (field.metadata or {}).get(_TABLE)
        found[f"{(table or b'estimator').decode()}_{name}" if name in taken else name] = catalog[
            field.name
        ]
    return found


def sweeps_of(catalog: Any) -> list[dict[str, Any]]:
    """Each row's swept values, as its `Entry` had them."""
    return list(pa.table(swept_columns(catalog, [])).to_pylist()) or [{}] * len(catalog)


def labels(catalog: Any, kind: Kind, taken: Sequence[str] = ()) -> Any:
    """A table of what tells the cells apart: swept settings, a fit's `series`, and `estimator`."""
    columns = swept_columns(catalog, [*taken, "estimator"])
    if kind == "fit":
        columns["series"] = columns.pop("series")
    return pa.table(columns | {"estimator": catalog["estimator"]})


def spelt(settings: Mapping[str, Any]) -> str:
    """Swept values as text for a message, such as "n = 20, rho = 0.5"."""
    given = {name: value for name, value in settings.items() if value is not None}
    return ", ".join(
        f"{name} = {x if isinstance(x, str) else json.dumps(x)}" for name, x in given.items()
    )


def of_cells(catalog: Any, cells: Collection[int]) -> Any:
    return catalog.filter(np.isin(catalog["cell"].to_numpy(), list(cells)))


def with_unused(catalog: Any, unused: Any) -> Any:
    """The catalog's rows and then those of the other, unused cells, without swept values."""
    others = of_cells(unused, ids(unused) - ids(catalog))
    return pa.concat_tables(each.select(_OWN.names) for each in (catalog, others))


def encoded(catalog: Any) -> tuple[memoryview, str]:
    """The content of its file, and the checksum of that."""
    (writer := SealedWriter(catalog.schema, compression="zstd")).write(catalog)
    return writer.finish().data, writer.checksum


def read(folder: Folder, name: str = FILE) -> tuple[Any, str | None]:
    """A stored catalog and its checksum, which one of an earlier format lacks."""
    with Checked(folder, name) as file:
        if not {*_OWN.names} <= {*(table := file.table()).column_names}:
            raise Damaged(folder, name)
        return table, file.checksum


def empty() -> Any:
    return _OWN.empty_table()


def ids(catalog: Any) -> set[int]:
    return set(catalog["cell"].to_pylist())


def with_column(catalog: Any, name: str, values: Any) -> Any:
    place = catalog.column_names.index(name)
    return catalog.set_column(place, name, pa.array(values, catalog.schema[place].type))
