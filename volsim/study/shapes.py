"""Built-in methods on a user's process whose datasets have a shape of their own.

A vector is one series. A matrix or a table of numbers is several, with a row for each date. A trial
before the run finds which it is, and every replicate must then have that shape.
"""

import pickle
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from volsim.core.base import Estimator, Process
from volsim.core.batch import Batch, Layout
from volsim.core.regression.process import MAX_VALUES
from volsim.errors import InputError
from volsim.numerics import Floats
from volsim.numerics.streams import Streams, digest
from volsim.plugins.calls import BAD_RESULT, PROCESS_NOT_FINITE

_TRIALS = 8  # replicates, of which one must succeed if nothing else tells the shape


def _numbers(given: Any) -> Floats | None:
    values = np.empty(()) if isinstance(given, Mapping) else np.asarray(given)
    if values.dtype.kind not in "fiub" or values.ndim not in (1, 2) or not values.size:
        return None
    return (
        values.astype(np.float64)[:, 0] if values.shape[1:] == (1,) else values.astype(np.float64)
    )


def _described(given: Any) -> str:
    if isinstance(given, Mapping):
        return "a dict"
    if hasattr(given, "columns"):
        return "a table that is not all numbers"
    return f"an array of the shape {np.shape(given)}"


def tried(process: Process) -> Layout | None:
    """The layout of a user's process, or None if it gives the n values that it declares."""
    for i in range(_TRIALS):
        batch = process.simulate(Streams(digest("trial"), range(i, i + 1)))
        if batch.objects and batch.objects[0]:
            break
        if batch.layout.n:
            return None
    else:
        reason = next(x for x, raised in batch.failures.items() if raised[0])
        raise InputError(
            f"{process.short_name()} gave no dataset in a trial ({reason}). A built-in method must "
            "know the shape of the data before the run"
        )
    if (values := _numbers(given := pickle.loads(batch.objects[0]))) is None:
        raise InputError(
            f"{process.short_name()} returns {_described(given)}, which only an estimator of your "
            "own can read. A built-in method needs a series, or a matrix with a column for each"
        )
    if values.size > MAX_VALUES:
        raise InputError(
            f"{process.short_name()} returns {values.size:,} values. The limit is {MAX_VALUES:,}"
        )
    return Layout(len(values), series=sum(values.shape[1:]))


def check_readable(where: str, estimator: Estimator, process: Process, shape: Layout) -> None:
    """Refuse a method of one series on a user's matrix, since nothing says what its columns are."""
    if process.is_users and shape.series and not estimator.joint:
        raise InputError(
            f"{where}: {estimator.name} reads one series, and {process.short_name()} returns "
            f"{shape.series:,} columns. Return one, or y, x with @volsim.process(regressors=…)"
        )


def as_series(batch: Batch, layout: Layout) -> Batch:
    """The batch with its objects as numbers. One that has another shape fails."""
    assert batch.objects
    y = np.full((len(batch.y), layout.n, layout.series)[: 3 if layout.series else 2], np.nan)
    is_wrong = ~batch.failed
    for row, packed in enumerate(batch.objects):
        values = batch.y[row] if packed is None else _numbers(pickle.loads(packed))
        if values is not None and values.shape == y.shape[1:]:
            y[row], is_wrong[row] = values, False
    reason = f"process_{BAD_RESULT}: a built-in method needs every dataset to have the shape"
    failures = {k: x for k, x in batch.failures.items() if k != PROCESS_NOT_FINITE}
    failures[f"{reason} {y.shape[1:]}"] = is_wrong
    failures[PROCESS_NOT_FINITE] = np.asarray(~np.isfinite(y).reshape(len(y), -1).all(axis=1))
    has_x = (layout.n, layout.series) == (batch.layout.n, 0)
    x = batch.x if has_x else np.broadcast_to(1.0, (*y.shape[:2], 1))
    return replace(batch, layout=layout, y=y, x=x, failures=failures, objects=None)
