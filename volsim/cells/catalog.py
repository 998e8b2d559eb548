"""A catalog is a table with a row for each cell: what it is, and what its job calls it.

Rows of estimates carry only a cell's id. A new label or a new axis therefore changes the catalog
and nothing else. A folder keeps it as `cells.parquet`.
"""

import datetime
import itertools
import json
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from volsim.cells.cell import Entry, Kind

TRUTH_OF = "truth_of"
"""A column in a job with a user's estimator: the method whose parameters' true values it gets."""

_CHUNK = 2000
SCHEMA = pa.schema(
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


def with_sweeps(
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


def describe(
    given: Iterable[Entry], tables: Mapping[str, str] = {}, sources: Mapping[str, str] = {}
) -> Any:
    """A catalog of the entries. `tables` is as in `with_sweeps`, and `sources` has `TRUTH_OF`."""
    entries, batches, settings = iter(given), [], []
    while chunk := list(itertools.islice(entries, _CHUNK)):
        rows = (
            (x.id, label, x.estimator.name, x.identity_text, x.revision, x.parameters, x.truth)
            for x, label, _ in chunk
        )
        batches.append(pa.record_batch(list(zip(*rows, strict=True)), SCHEMA))
        settings += [entry.swept for entry in chunk]
    table = pa.Table.from_batches(batches)
    if sources:
        methods = [sources.get(label) for label in table["estimator"].to_pylist()]
        table = table.append_column(TRUTH_OF, pa.array(methods, pa.string()))
    return with_sweeps(table, settings, tables)


def swept_columns(catalog: Any, taken: Sequence[str]) -> dict[str, Any]:
    """The swept settings' columns, named so as not to clash with the columns `taken`."""
    found = {}
    for field in (each for each in catalog.schema if each.name.startswith(_SWEPT)):
        name, table = field.name.removeprefix(_SWEPT), (field.metadata or {}).get(_TABLE)
        owner = (table or b"estimator").decode()
        found[f"{owner}_{name}" if name in taken else name] = catalog[field.name]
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
    texts = {name: x if isinstance(x, str) else json.dumps(x) for name, x in given.items()}
    return ", ".join(f"{name} = {text}" for name, text in texts.items())


def of_cells(catalog: Any, cells: Collection[int]) -> Any:
    return catalog.filter(np.isin(catalog["cell"].to_numpy(), list(cells)))


def with_unused(catalog: Any, unused: Any) -> Any:
    """The catalog's rows and then those of the other, unused cells, without swept values."""
    others = of_cells(unused, ids(unused) - ids(catalog))
    return pa.concat_tables(each.select(SCHEMA.names) for each in (catalog, others))


def empty() -> Any:
    return SCHEMA.empty_table()


def ids(catalog: Any) -> set[int]:
    return set(catalog["cell"].to_pylist())


def with_column(catalog: Any, name: str, values: Any) -> Any:
    place = catalog.column_names.index(name)
    return catalog.set_column(place, name, pa.array(values, catalog.schema[place].type))


def labels_like(
    schema: Any, keys: Sequence[str], taken: Any, rows: Sequence[Any]
) -> dict[str, Any]:
    """Columns of labels for a comparison, named as a summary's `keys` unless those are `taken`."""
    names = (f"estimator_{key}" if key in taken else key for key in keys)
    columns = (pa.array([row.get(own.name) for row in rows], own.type) for own in schema)
    return dict(zip(names, columns, strict=True))


def cell_text(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, float):
        return f"{value:.10g}"
    return "" if value is None else str(value)


def keys_of(table: Any, first_other: str = "parameter") -> list[str]:
    return table.column_names[: table.column_names.index(first_other)]
