"""Data that are already columns: arrays, pandas objects, and anything that speaks Arrow."""

import contextlib
import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np

from volsim.data.cells.columns import Cells, Coded
from volsim.data.cells.numbers import tidy
from volsim.data.cells.periods import UNIT
from volsim.data.cells.zones import name_of
from volsim.data.series.date_columns import numbers_as_dates
from volsim.data.settings import Data
from volsim.data.table import DATE_HEADING, RawTable
from volsim.errors import InputError, brief

_ORIGIN = "the data"

Typed = tuple[Cells, str | None]  # a column's cells and its time zone


def cell_of(value: Any) -> Any:
    """A Python value as a cell: text or a float."""
    if value is None:
        return ""
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, datetime.timedelta) and 0 <= value.total_seconds() <= 86_400:
        minutes, seconds = divmod(int(value.total_seconds()), 60)  # a time of day
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return float(value) if type(value) in (int, float) else tidy(str(value))


def coded(column: Any) -> Coded:
    """A `Coded` column from an Arrow column of text, plain or dictionary-encoded."""
    import pyarrow as pa

    column = column if pa.types.is_dictionary(column.type) else column.dictionary_encode()
    whole = column.unify_dictionaries().combine_chunks()
    texts = [*map(cell_of, whole.dictionary.to_pylist()), ""]
    codes = whole.indices.cast(pa.int32()).fill_null(len(texts) - 1).to_numpy()
    places: dict[str, int] = {}  # texts that differ only in their padding become one
    merged = np.array([places.setdefault(text, len(places)) for text in texts], np.int32)
    return Coded(merged[codes] if len(places) < len(texts) else codes, list(places))


def _from_arrow(column: Any) -> Typed:
    import pyarrow as pa

    kind, types = column.type, pa.types
    if types.is_dictionary(kind) and "string" not in str(kind.value_type):
        return _from_arrow(column.cast(kind.value_type))
    if types.is_timestamp(kind) or types.is_date(kind):
        return column.to_numpy().astype(UNIT, copy=False), getattr(kind, "tz", None)
    if types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind):
        return column.cast(pa.float64(), safe=False).to_numpy(), None
    if types.is_dictionary(kind):
        codes = pa.dictionary(pa.int32(), pa.large_string())
        return coded(column if kind.value_type != pa.string_view() else column.cast(codes)), None
    if types.is_string(kind) or types.is_large_string(kind) or types.is_string_view(kind):
        return coded(column.cast(pa.large_string()) if types.is_string_view(kind) else column), None
    return [cell_of(value) for value in column.to_pylist()], None


def _table(
    origin: str, names: list[str], columns: Sequence[Typed], rows: range, **more: Any
) -> RawTable:
    zones = {j: zone for j, (_, zone) in enumerate(columns) if zone}
    return RawTable(origin, names, [cells for cells, _ in columns], rows, [], zones=zones, **more)


def from_arrow(origin: str, schema: Any, column: Any, rows: range) -> RawTable:
    """A table from an Arrow schema and `column`, which reads one column by number.

    It allows for pandas, which stores its index last and its periods as counts.
    """
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    names = ["" if name.startswith("__index_level_") else name for name in schema.names]
    order = sorted(range(len(names)), key=lambda j: names[j] != "")

    def read(j: int) -> Typed:
        if b"pandas.period" in (schema[j].metadata or {}).values() or "pandas.period" in str(
            schema[j].type
        ):
            import pandas.core.arrays.arrow.extension_types  # noqa: F401

            return _from_pandas(column(j).to_pandas())
        return _from_arrow(column(j))

    labels = [i for i, j in enumerate(order) if len(index) > 1 and schema.names[j] in index]
    return _table(origin, [names[j] for j in order], list(map(read, order)), rows, labels=labels)


def _from_pandas(values: Any) -> Typed:
    import pandas as pd
    import pyarrow as pa

    if isinstance(values.dtype, pd.PeriodDtype):
        values = pd.PeriodIndex(values).to_timestamp()
    if isinstance(values.dtype, pd.ArrowDtype | pd.StringDtype | pd.CategoricalDtype):
        with contextlib.suppress(pa.ArrowException):  # categories of several types
            found = pa.array(values)
            return _from_arrow(
                found if isinstance(found, pa.ChunkedArray) else pa.chunked_array([found])
            )
    if values.dtype.kind == "M":
        dates = pd.DatetimeIndex(values)
        if dates.tz is None:
            return dates.to_numpy(UNIT), None
        return dates.tz_convert(None).to_numpy(UNIT), name_of(dates.tz)
    if values.dtype.kind in "iufb":
        return values.to_numpy(np.float64, na_value=np.nan), None
    pairs = zip(values.tolist(), pd.isna(values), strict=True)
    return [cell_of(None if gone else value) for value, gone in pairs], None


def _heading(label: Any) -> str:
    text = "" if label is None else str(label)
    return text.removesuffix(" 00:00:00") if isinstance(label, datetime.datetime) else text


def from_pandas(origin: str, given: Any, first_row: int = 0) -> RawTable:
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
            if numbers_as_dates(_from_pandas(level)[0], name) is not None:
                before.append((level.name, level))
            elif given.index.nlevels > 1:
                after.append((level.name, level))
    pairs = before + pairs + after
    levels = [list(map(_heading, n if isinstance(n, tuple) else [n])) for n, _ in pairs]
    return _table(
        origin,
        [" ".join(filter(None, own)) for own in levels],
        [(x, None) if isinstance(x, np.ndarray) else _from_pandas(x) for _, x in pairs],
        range(first_row, first_row + len(given)),
        levels=levels if any(own[1:] for own in levels) else (),
        labels=range(len(pairs) - len(after), len(pairs)),
    )


def _through_arrow(given: Any) -> RawTable:
    """A table from an object that has Arrow's stream or array interface."""
    import pyarrow as pa

    try:
        whole = pa.chunked_array(
            given if hasattr(given, "__arrow_c_stream__") else [pa.array(given)]
        )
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
