"""A `FittedState` holds a model's parameters and its state at the last date, as a record array.

A method of point estimates has one record. A sampler has one for each of many posterior draws.
Simulations start from these records, so variables that hold them are called `starts`.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured
from numpy.typing import NDArray

from volsim.numerics import Floats

FittedState = NDArray[Any]


@functools.lru_cache(maxsize=256)
def _record(names: tuple[str, ...]) -> np.dtype[Any]:
    return np.dtype([(name, "<f8") for name in names])


def as_starts(names: Sequence[str], values: Floats) -> FittedState:
    """Records from an array whose last axis has these names."""
    return np.ascontiguousarray(values, "<f8").view(_record(tuple(names)))[..., 0]


def starts_of(columns: Mapping[str, Floats | float]) -> FittedState:
    """Records from columns, which are broadcast together."""
    return as_starts(list(columns), np.stack(np.broadcast_arrays(*columns.values()), axis=-1))


def names_of(starts: FittedState) -> tuple[str, ...]:
    assert starts.dtype.names
    return starts.dtype.names


def values_of(starts: FittedState, names: Sequence[str]) -> Floats:
    """Those fields, along a last axis."""
    if not names:
        return np.empty((*starts.shape, 0))
    return np.asarray(structured_to_unstructured(starts[list(names)]))


def numbered_fields(starts: FittedState, name: str) -> list[str]:
    """The names of the fields name_1, name_2, …"""
    return [each for each in names_of(starts) if each.rpartition("_")[0] == name]


def with_values(starts: FittedState, names: Sequence[str], values: Floats) -> FittedState:
    found = starts.copy()
    for i, name in enumerate(names):
        found[name] = values[..., i]
    return found


def evenly(starts: FittedState, count: int) -> FittedState:
    """So many evenly spaced starts, with repeats if there are fewer. One alone serves for all."""
    return starts if len(starts) == 1 else starts[np.arange(count) * len(starts) // count]
