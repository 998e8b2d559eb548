"""The columns of a fit's tables, and the way from NumPy arrays to Arrow."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from volsim.core.fit_result import BY_DATE, MEMBER, OTHER, WITH_BANDS, Columns, Piece, Words
from volsim.inference.forecasts import ERRORS
from volsim.models.registry import OWN_TABLES

_TEXT, _LONG_TEXT, _BYTES = pa.string(), pa.large_string(), pa.large_binary()
_TYPES = {int: pa.int64(), float: pa.float64(), bool: pa.bool_(), str: _TEXT, bytes: _BYTES}
_USUAL: dict[str, Columns] = {
    "draws": {"chain": int, "draw": int, "parameter": str, "value": float},
    "volatility": {**BY_DATE, **WITH_BANDS, MEMBER: str},
    "forecasts": {
        "quantity": str,
        "probability": float,
        **dict.fromkeys(("replicate", "origin", "step"), int),
        **dict.fromkeys(("origin_date", "date"), np.datetime64),
        **dict.fromkeys((*WITH_BANDS, "realised", *ERRORS), float),
        **dict.fromkeys((MEMBER, OTHER), str),
    },
    "residuals": {**BY_DATE, "value": float, MEMBER: str},
    "residual_tests": {"test": str, "lags": int, "statistic": float, "p_value": float, MEMBER: str},
    "diagnostics": {
        "parameter": str,
        "chain": int,
        **dict.fromkeys(("geweke_z", "geweke_p_value"), float),
        **dict.fromkeys(("raftery_burn_in", "raftery_draws", "raftery_dependence"), float),
        "heidelberger_stationary": bool,
        **dict.fromkeys(("heidelberger_start", "heidelberger_p_value"), float),
        "heidelberger_halfwidth": float,
        "heidelberger_precise": bool,
    },
}
"""The tables that any method can have. Members come last, where they move no other column."""


def schema_of(columns: Columns) -> Any:
    kinds = {name: _TYPES.get(kind, pa.timestamp("us")) for name, kind in columns.items()}
    return pa.schema({"cell": pa.int64(), **kinds})


SCHEMAS = {name: schema_of(columns) for name, columns in _USUAL.items()}
SCHEMAS |= {name: schema_of(table.columns) for name, table in OWN_TABLES.items()}


def in_zone(schema: Any, zone: str | None) -> Any:
    """The schema with its dates in that time zone."""
    if zone is None and zone_of(schema) is None:
        return schema
    kind = pa.timestamp("us", zone)
    return pa.schema([x.with_type(kind) if pa.types.is_timestamp(x.type) else x for x in schema])


def zone_of(schema: Any) -> str | None:
    return schema.field(at).type.tz if (at := schema.get_field_index("date")) >= 0 else None


def as_piece(rows: Any) -> Piece:
    """The rows of an Arrow table."""
    own = {
        x.name: Words(rows[x.name].to_pylist()) if x.type == _TEXT else rows[x.name].to_numpy()
        for x in rows.schema
        if rows[x.name].null_count < len(rows)
    }
    return Piece(len(rows), own)


def _text(values: Sequence[Any], counts: Sequence[int]) -> Any:
    lists = [each.each if isinstance(each, Words) else [each] for each in values]
    repeats = [n // len(own) for own, n in zip(lists, counts, strict=True)]
    runs = np.repeat(repeats, list(map(len, lists)))
    words = pa.array([word for own in lists for word in own], _TEXT)
    return words.take(np.repeat(np.arange(len(words)), runs))


@functools.lru_cache(maxsize=8)
def filled(value: str | None, kind: Any, count: int) -> Any:
    """A column of one label, or of nulls. Tables of one length share it."""
    return pa.repeat(pa.scalar(value, kind), count)


def _array(kind: Any, values: Sequence[Any], counts: Sequence[int]) -> Any:
    if all(each is None for each in values):
        return filled(None, kind, sum(counts))
    if kind == _TEXT:
        return _text(values, counts)
    if kind == _BYTES:
        return pa.array(values, kind)
    is_date = pa.types.is_timestamp(kind)
    null = np.datetime64("NaT", "us") if is_date else np.nan
    if not any(isinstance(each, np.ndarray) for each in values):
        joined = np.repeat([null if each is None else each for each in values], counts)
    else:
        joined = np.concatenate(
            [
                each if isinstance(each, np.ndarray) else np.full(n, null if each is None else each)
                for each, n in zip(values, counts, strict=True)
            ]
        )
    if is_date:
        joined, missing = joined.view(np.int64), np.isnat(joined)
    else:
        missing = np.isnan(joined) if joined.dtype.kind == "f" else np.zeros(0, bool)
    array = pa.array(joined, mask=missing if np.count_nonzero(missing) else None)
    return array if array.type == kind else array.cast(kind)


def as_arrow(schema: Any, pieces: Sequence[tuple[int, Piece]], like: Any = None) -> Any:
    """One table of the pieces, each of which comes with its cell's id.

    It shares the columns `cell`, `t` and `date` with the table `like`, if there is one.
    """
    counts, arrays = [piece.rows for _, piece in pieces], []
    for field in schema:
        if like is not None and field.name in ("cell", "t", "date"):
            arrays.append(like[field.name])
        elif field.name == "cell":
            arrays.append(np.repeat(np.array([cell for cell, _ in pieces], np.int64), counts))
        else:
            values = [piece.columns.get(field.name) for _, piece in pieces]
            arrays.append(_array(field.type, values, counts))
    return pa.table(arrays, schema)


@functools.lru_cache(maxsize=256)
def index_of(names: tuple[str, ...], name: str | None = None) -> Any:
    """Making an index of text is slow, so callers take a `view` of this one."""
    import pandas as pd

    return pd.Index(names, name=name)


@functools.lru_cache(maxsize=8)
def _nulls_in_pandas(kind: Any, count: int) -> Any:
    nulls = pa.nulls(count, kind).to_pandas()
    return nulls.to_numpy() if nulls.dtype.kind == "f" else nulls.array


def as_frame(columns: Mapping[str, Any]) -> Any:
    """What `to_pandas` gives for these Arrow columns, in half the time if they are short."""
    import pandas as pd

    text = index_of(("",)).dtype

    def values(column: Any) -> Any:
        if 0 < column.null_count == len(column):
            return _nulls_in_pandas(column.type, len(column)).copy()
        if (kind := column.type) in (_TEXT, _LONG_TEXT) and isinstance(text, pd.StringDtype):
            return text.__from_arrow__(column)
        is_zoned = getattr(kind, "tz", None)
        return column.to_pandas().array if is_zoned else np.array(column.to_numpy())

    each = dict(enumerate(map(values, columns.values())))
    frame = pd.DataFrame(each, pd.RangeIndex(len(each[0])), copy=False)
    frame.columns = index_of(tuple(columns)).view()
    return frame
