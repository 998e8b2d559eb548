"""Data that are already columns: arrays, pandas objects, and anything that speaks Arrow."""

import contextlib
import datetime
from typing import Any

import numpy as np
import pyarrow as pa

from volsim.data.notation.columns import Cells, column_of, distinct, text_of
from volsim.data.notation.numbered_dates import UNIT, are_numbered_dates
from volsim.data.table import DATE_HEADING, Data, RawTable
from volsim.errors import InputError, brief

_ORIGIN = "the data"

Typed = tuple[Cells, str | None]  # a column's cells and its time zone


def _from_arrow(column: Any) -> Typed:
    kind, types = column.type, pa.types
    if "string" in str(kind) and not kind.num_fields:
        whole = column if types.is_dictionary(kind) else column.cast(pa.large_string())
        whole = whole.dictionary_encode().unify_dictionaries().combine_chunks()
        # Texts that differ only in their padding become one.
        codes, texts = distinct(column_of([*map(text_of, whole.dictionary.to_pylist()), ""]))
        at = whole.indices.cast(pa.int32()).fill_null(len(codes) - 1).to_numpy()
        return pa.DictionaryArray.from_arrays(codes[at], texts, safe=False), None
    if types.is_dictionary(kind):
        return _from_arrow(column.cast(kind.value_type))
    if types.is_timestamp(kind) or types.is_date(kind):
        return column.to_numpy().astype(UNIT, copy=False), getattr(kind, "tz", None)
    if types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind):
        return column.cast(pa.float64(), safe=False).to_numpy(), None
    return column_of(column.to_pylist()), None


def _table(origin: str, names: list[str], typed: list[Typed], rows: range, **more: Any) -> RawTable:
    zones = {j: zone for j, (_, zone) in enumerate(typed) if zone}
    return RawTable(origin, names, [cells for cells, _ in typed], rows, [], zones=zones, **more)


def from_arrow(origin: str, schema: Any, column: Any, rows: range) -> RawTable:
    """A table from an Arrow schema and `column`, which reads one column by number.

    It allows for pandas, which stores its index last and its periods as counts.
    """
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    names = ["" if name.startswith("__index_level_") else name for name in schema.names]
    order = sorted(range(len(names)), key=lambda j: names[j] != "")

    def read(j: int) -> Typed:
        if "pandas.period" in f"{schema[j].type} {schema[j].metadata}":
            import pandas.core.arrays.arrow.extension_types  # noqa: F401

            return _from_pandas(column(j).to_pandas())
        return _from_arrow(column(j))

    labels = [i for i, j in enumerate(order) if len(index) > 1 and schema.names[j] in index]
    return _table(origin, [names[j] for j in order], list(map(read, order)), rows, labels=labels)


def _from_pandas(values: Any) -> Typed:
    import pandas as pd

    if isinstance(values.dtype, pd.PeriodDtype):
        values = pd.PeriodIndex(values).to_timestamp()
    if isinstance(values.dtype, pd.ArrowDtype | pd.StringDtype | pd.CategoricalDtype):
        with contextlib.suppress(pa.ArrowException):  # categories of several types
            found = pa.array(values)
            return _from_arrow(pa.chunked_array(getattr(found, "chunks", [found]), found.type))
    if values.dtype.kind == "M":
        dates = pd.DatetimeIndex(values)
        if dates.tz is None:
            return dates.to_numpy(UNIT), None
        zone = "UTC"  # for one that has no name
        with contextlib.suppress(TypeError, ValueError):
            zone = str(pa.lib.tzinfo_to_string(dates.tz))
        return dates.tz_convert(None).to_numpy(UNIT), zone
    if values.dtype.kind in "iufb":
        return values.to_numpy(np.float64, na_value=np.nan), None
    pairs = zip(values.tolist(), pd.isna(values), strict=True)
    return column_of([None if gone else value for value, gone in pairs]), None


def _heading(label: Any) -> str:
    text = "" if label is None else str(label)
    return text.removesuffix(" 00:00:00") if isinstance(label, datetime.datetime) else text


def from_pandas(origin: str, given: Any, first: int = 0) -> RawTable:
    """A table from a pandas Series or DataFrame, with its index as columns.

    An index of plain numbers is left out, unless it is one of several levels and so may name the
    series.
    """
    import pandas as pd

    if not isinstance(given, pd.DataFrame):
        pairs = [(given.name, given)]
    elif given.shape[1] and (given.dtypes == np.float64).all():  # a Series for each would be slow
        pairs = list(zip(given.columns, np.ascontiguousarray(given.to_numpy().T), strict=True))
    else:
        pairs = list(given.items())
    before, after = [], []
    for level in map(given.index.get_level_values, range(given.index.nlevels)):
        name = str(level.name).lower()
        if level.dtype.kind not in "iufb" or DATE_HEADING.fullmatch(name):
            before.append((level.name, level))
        elif not isinstance(level, pd.RangeIndex) or level.start:
            if are_numbered_dates(_from_pandas(level)[0], name):
                before.append((level.name, level))
            elif given.index.nlevels > 1:
                after.append((level.name, level))
    pairs = before + pairs + after
    levels = [list(map(_heading, n if isinstance(n, tuple) else [n])) for n, _ in pairs]
    names, rows = [" ".join(filter(None, x)) for x in levels], range(first, first + len(given))
    columns = [(x, None) if isinstance(x, np.ndarray) else _from_pandas(x) for _, x in pairs]
    levels = levels if any(own[1:] for own in levels) else []
    labels = range(len(pairs) - len(after), len(pairs))
    return _table(origin, names, columns, rows, levels=levels, labels=labels)


def _through_arrow(given: Any) -> RawTable:
    """A table from an object that has Arrow's stream or array interface."""
    try:
        chunks = given if hasattr(given, "__arrow_c_stream__") else [pa.array(given)]
        whole = pa.chunked_array(chunks)
        if pa.types.is_struct(whole.type):
            table = given if isinstance(given, pa.Table) else pa.Table.from_struct_array(whole)
        else:
            table = pa.table({str(getattr(given, "name", "")): whole})
        return from_arrow(_ORIGIN, table.schema, table.column, range(len(table)))
    except pa.ArrowException as error:
        raise InputError(f"the data cannot be read through Arrow: {error}") from None


def table_of(given: Any, data: Data) -> RawTable:
    """A table from an array, a list, or any kind of Series or DataFrame. Rows count from 0."""
    import pandas as pd

    data.refuse(("path", "sheet", "table", "encoding"), "the data are not in a file")
    if isinstance(given, pd.Series | pd.DataFrame):
        return from_pandas(_ORIGIN, given)
    if hasattr(given, "collect_schema") and hasattr(given, "collect"):  # a query not yet run
        given = given.collect()
    if hasattr(given, "__arrow_c_stream__") or hasattr(given, "__arrow_c_array__"):
        return _through_arrow(given)
    try:
        if np.iscomplexobj(given) or getattr(getattr(given, "dtype", None), "kind", "f") in "Mm":
            raise TypeError
        is_plain = type(given) is np.ndarray  # anything else may hold masked values
        array = given if is_plain else np.ma.filled(np.ma.asarray(given, np.float64), np.nan)
        array = np.asarray(array, np.float64)
    except (TypeError, ValueError):
        array = np.empty(())
    if array.ndim not in (1, 2):
        raise InputError(
            "the data must be an array of one or two dimensions, a Series, a DataFrame or "
            f"a path, not {brief(given)}"
        )
    columns = list(array.T) if array.ndim == 2 else [array]
    return RawTable(_ORIGIN, [""] * len(columns), columns, range(len(array)), [])
