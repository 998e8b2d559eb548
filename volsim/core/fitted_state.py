"""*Starts*: a fitted model's parameters with its state at the last date, as a record array.

A method of point estimates has one start. A sampler has one for each of many posterior draws.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured
from numpy.typing import NDArray

from volsim.numerics import Floats

Starts = NDArray[Any]


@functools.lru_cache(maxsize=256)
def _record(names: tuple[str, ...]) -> np.dtype[Any]:
    return np.dtype([(name, "<f8") for name in names])


def as_starts(names: Sequence[str], values: Floats) -> Starts:
    """Records from an array whose last axis has these names."""
    return np.ascontiguousarray(values, "<f8").view(_record(tuple(names)))[..., 0]


def starts_of(columns: Mapping[str, Floats | float]) -> Starts:
    """Records from columns, which are broadcast together."""
    return as_starts(list(columns), np.stack(np.broadcast_arrays(*columns.values()), axis=-1))


def names_of(starts: Starts) -> tuple[str, ...]:
    assert starts.dtype.names
    return starts.dtype.names


def values_of(starts: Starts, names: Sequence[str]) -> Floats:
    """Those fields, along a last axis."""
    if not names:
        return np.empty((*starts.shape, 0))
    return np.asarray(structured_to_unstructured(starts[list(names)]))


def numbered(starts: Starts, name: str) -> list[str]:
    """The names of the fields name_1, name_2, …"""
    return [each for each in names_of(starts) if each.rpartition("_")[0] == name]


def with_values(starts: Starts, names: Sequence[str], values: Floats) -> Starts:
    found = starts.copy()
    for i, name in enumerate(names):
        found[name] = values[..., i]
    return found


def evenly(starts: Starts, count: int) -> Starts:
    """So many evenly spaced starts, with repeats if there are fewer. One alone serves for all."""
    return starts if len(starts) == 1 else starts[np.arange(count) * len(starts) // count]
