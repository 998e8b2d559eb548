"""The columns of a fit's tables, and the way from NumPy arrays to Arrow."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from volsim.inference.forecasts import BANDS, ERRORS

_WHOLE, _REAL, _DATE, _TEXT = pa.int64(), pa.float64(), pa.timestamp("us"), pa.string()
_BYTES = pa.large_binary()
_BANDS = dict.fromkeys(BANDS, _REAL)
_COLUMNS: dict[str, dict[str, Any]] = {
    "draws": {"chain": _WHOLE, "draw": _WHOLE, "parameter": _TEXT, "value": _REAL},
    "volatility": {"t": _WHOLE, "date": _DATE, **_BANDS},
    "paths": {"quantity": _TEXT, "t": _WHOLE, "date": _DATE, **_BANDS},
    "forecasts": {
        "quantity": _TEXT,
        "probability": _REAL,
        **dict.fromkeys(("replicate", "origin", "step"), _WHOLE),
        **dict.fromkeys(("origin_date", "date"), _DATE),
        **_BANDS,
        "realised": _REAL,
        **dict.fromkeys(ERRORS, _REAL),
    },
    "regimes": {"regime": _WHOLE, "t": _WHOLE, "date": _DATE, "filtered": _REAL, "smoothed": _REAL},
    "correlations": {"t": _WHOLE, "date": _DATE, **_BANDS},
    "residuals": {"t": _WHOLE, "date": _DATE, "value": _REAL},
    "residual_tests": {"test": _TEXT, "lags": _WHOLE, "statistic": _REAL, "p_value": _REAL},
    "diagnostics": {
        "parameter": _TEXT,
        "chain": _WHOLE,
        **dict.fromkeys(("geweke_z", "geweke_p_value"), _REAL),
        **dict.fromkeys(("raftery_burn_in", "raftery_draws", "raftery_dependence"), _REAL),
        "heidelberger_stationary": pa.bool_(),
        **dict.fromkeys(("heidelberger_start", "heidelberger_p_value"), _REAL),
        "heidelberger_halfwidth": _REAL,
        "heidelberger_precise": pa.bool_(),
    },
    "latent": {"chain": _WHOLE, "draw": _WHOLE, "t": _WHOLE, "date": _DATE, "value": _REAL},
}
MEMBER, OTHER = "member", "other_series"
"""In a fit of several series, the one that a row is about, and the second of a pair. Readers show
the member in place of the fit's own `series`."""
_MEMBERS: dict[str, tuple[str, ...]] = dict.fromkeys(
    ("volatility", "residuals", "residual_tests"), (MEMBER,)
)
_MEMBERS |= dict.fromkeys(("forecasts", "correlations"), (MEMBER, OTHER))
SCHEMAS = {
    name: pa.schema({"cell": _WHOLE, **columns, **dict.fromkeys(_MEMBERS.get(name, ()), _TEXT)})
    for name, columns in _COLUMNS.items()
}
"""The members come last, so that the columns of format 1 keep their places."""
MODELS = "models"
STORED = SCHEMAS | {
    MODELS: pa.schema(
        {"cell": _WHOLE} | dict.fromkeys(("description", "starts", "keys", "values"), _BYTES)
    )
}
"""Users' tables, and the private one from which a fit goes on: see `models`."""


def in_zone(schema: Any, zone: str | None) -> Any:
    """The schema with its dates in that time zone."""
    kind = pa.timestamp("us", zone)
    return pa.schema([x.with_type(kind) if pa.types.is_timestamp(x.type) else x for x in schema])


def zone_of(schema: Any) -> str | None:
    return schema.field("date").type.tz if "date" in schema.names else None


class Words(NamedTuple):
    """A column of text, in which each word fills an equal run of rows."""

    each: Sequence[str]


class Piece(NamedTuple):
    """Some rows of one cell. A scalar fills its column, and NaN or an omitted column is null."""

    table: str
    rows: int
    columns: Mapping[str, Any]

    @classmethod
    def of(cls, table: str, rows: Any) -> "Piece":
        """From one cell's rows as they were read."""
        own = {
            x.name: Words(rows[x.name].to_pylist()) if x.type == _TEXT else rows[x.name].to_numpy()
            for x in rows.schema
            if rows[x.name].null_count < len(rows)
        }
        return cls(table, len(rows), own)


def _text(values: Sequence[Any], counts: Sequence[int]) -> Any:
    lists = [each.each if isinstance(each, Words) else [each] for each in values]
    runs = np.repeat(
        [n // len(own) for own, n in zip(lists, counts, strict=True)], list(map(len, lists))
    )
    words = pa.array([word for own in lists for word in own], _TEXT)
    return words.take(np.repeat(np.arange(len(words)), runs))


def _array(kind: Any, values: Sequence[Any], counts: Sequence[int]) -> Any:
    if all(each is None for each in values):
        return pa.nulls(sum(counts), kind)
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
    array = pa.array(joined, mask=missing if missing.any() else None)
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
