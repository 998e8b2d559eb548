"""Vectors and matrices of lanes, and their conversion from and to NumPy arrays.

Python keeps one dataset per row. A kernel puts a row in each lane with `gather`, works on them as
one, and writes its results back with `scatter`. A dimension given as a `Size` is part of the
array's type, so loops over it unroll and a `local` array of it lives in registers.
"""

import functools
import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from volsim.numerics import Floats, kernel, lane_count, routine
from volsim.numerics.jit import primitive
from volsim.numerics.lanes import Lanes, Mask, where

Vector: TypeAlias = Any  # v[i] is Lanes; v.rows
Matrix: TypeAlias = Any  # m[i, j] is Lanes; m.rows, m.columns

_TILE = 64  # vectors that are transposed at a time, within the first-level cache


class Size(int):
    """A dimension known at compile time. Sizes above 6 share one kernel, with the same results."""


@primitive
def empty(*shape: int) -> Any:
    """An uninitialised vector or matrix on the heap."""


@primitive
def local(*shape: int) -> Any:
    """Like `empty`, but on the stack if its size is fixed. Never return one from a kernel."""


@primitive
def as_lanes(source: Floats) -> Any:
    """The memory of a C-ordered array whose last axis is the lanes, as a vector or a matrix."""


@primitive
def sized(matrix: Matrix, columns: int) -> Any:
    """The same matrix, with its number of columns in its type if that is a fixed `Size`."""


@primitive
def cells(array: Vector | Matrix) -> Any:
    """A pointer to an array's doubles. The caller keeps the array alive while it uses them."""


@primitive
def fetch(source: Floats, at: int) -> Any:
    """Lanes from consecutive places of a contiguous array, from `at` on."""


@primitive
def store(target: Floats, at: int, value: Lanes) -> Any:
    """Write the lanes of `value` to consecutive places of a contiguous array, from `at` on."""


@primitive
def transpose(source: int, source_step: int, target: int, target_step: int) -> Any:
    """Copy a block of 4 × 4 doubles, transposed. The addresses and the steps are in bytes."""


@primitive
def copy_double(source: int, target: int) -> Any:
    """Copy one double, by address."""


@primitive
def address_of(array: Vector | Matrix) -> Any:
    """The address of its first double."""


@primitive
def layout_of(array: Floats) -> Any:
    """The address, the shape and the strides of a NumPy matrix, all in one type of tuple."""


@primitive
def call(address: int, work: Vector, data: Vector, out: Vector, *rows_and_lanes: int) -> Any:
    """Call a compiled recursion, with its first row, its number of rows and its wanted lanes."""


@routine
def _exchange(layout: tuple[int, ...], first: Any, lanes: int, into_lanes: Any) -> None:
    """Copy between rows and lanes. It takes addresses, so it is compiled only once."""
    rows, count, length, step, gap = layout
    in_blocks = lane_count() % 4 == 0 and first + lane_count() <= count and gap == 8
    whole = length - length % 4 if in_blocks else 0
    for start in range(0, whole, _TILE):
        for lane in range(0, lane_count(), 4):
            for i in range(start, min(start + _TILE, whole), 4):
                row = rows + (first + lane) * step + 8 * i
                vector = lanes + 8 * (i * lane_count() + lane)
                if into_lanes:
                    transpose(row, step, vector, 8 * lane_count())
                else:
                    transpose(vector, 8 * lane_count(), row, step)
    used = lane_count() if into_lanes else min(lane_count(), count - first)
    for i in range(whole, length):
        for lane in range(used):
            cell = rows + min(first + lane, count - 1) * step + i * gap
            slot = lanes + 8 * (i * lane_count() + lane)
            copy_double(cell if into_lanes else slot, slot if into_lanes else cell)


@kernel
def any_length(rows: int) -> Vector:
    """A vector whose length is not in its type, so that it shares the general routines."""
    return empty(np.intp(rows))


@kernel
def gather(source: Floats, first: int, target: Vector | Matrix) -> None:
    """Fill `target` from the rows of `source` that start at `first`, one row to a lane.

    Lanes past the last row repeat it, so that they take no longer to converge than it does.
    """
    _exchange(layout_of(source), np.intp(first), address_of(target), np.intp(1))


@kernel
def scatter(source: Vector | Matrix, first: int, target: Floats) -> None:
    """Write each lane of `source` to its row of `target`: the inverse of `gather`."""
    _exchange(layout_of(target), np.intp(first), address_of(source), np.intp(0))


@routine
def write_lane(source: Floats, lane: int, target: Vector) -> None:
    doubles = cells(target)
    for i in range(len(source)):
        doubles[i * lane_count() + lane] = source[i]


@routine
def read_lane(source: Vector, lane: int, target: Floats) -> None:
    doubles = cells(source)
    for i in range(len(target)):
        target[i] = doubles[i * lane_count() + lane]


@kernel
def fill(vector: Vector, value: Lanes) -> None:
    for i in range(vector.rows):
        vector[i] = value


@kernel
def copy_where(chosen: Mask, source: Vector, target: Vector) -> None:
    for i in range(target.rows):
        target[i] = where(chosen, source[i], target[i])


def writable(array: NDArray[Any]) -> Floats:
    """The array, or else a copy of it, as C-ordered doubles that can be written to."""
    own = np.ascontiguousarray(array, np.float64)
    return own if own.flags.writeable else own.copy()


def flat(array: NDArray[Any]) -> Floats:
    """The array with one C-ordered, writable row per dataset, as kernels expect."""
    own = writable(array)
    return own if own.ndim == 2 else own.reshape(len(own), math.prod(own.shape[1:]))


def empty_lanes(*shape: int) -> Floats:
    """An array of (*shape, lanes) in which no vector straddles two cache lines."""
    buffer = np.empty(math.prod(shape) * lane_count() + 7)
    start = -buffer.ctypes.data % 64 // 8
    return buffer[start : start + len(buffer) - 7].reshape(*shape, lane_count())


@functools.cache
def keep_freed_memory() -> None:
    """Keep glibc from returning a batch's arrays to the system, only to fault them in again.

    glibc keeps blocks up to the largest that it has seen freed, within 32 MiB: see mallopt(3).
    """
    np.empty(31 * 2**20, np.uint8)
