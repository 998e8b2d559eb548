"""Order statistics and moments of simulated paths, in time that is linear in their number.

A row is not sorted. Its values are counted into a histogram, and Hoare's (1961) selection runs in
the few bins that hold a wanted rank. The order statistics are exactly those that sorting gives.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from volsim.numerics import Floats, Integers, entry, routine
from volsim.numerics.arrays import flat

Ranks = Integers

_BINS, _SAMPLE = 2048, 256  # the first values of a row give the range of its histogram
_SUMS = 256  # partial sums, added in an order that is the same on every processor
_ONE = np.uint64(1)


class _Workspace(NamedTuple):
    """Python makes these arrays, since each kind that a kernel allocates is slow to compile."""

    bins: NDArray[np.uint16]
    chosen: NDArray[np.uint32]
    starts: NDArray[np.uint32]
    places: NDArray[np.uint32]
    is_wanted: NDArray[np.uint8]
    holders: Ranks
    ordered: Floats
    total: Floats  # of the rows so far, or empty
    sums: Floats
    squares: Floats

    @classmethod
    def of(cls, length: int, ranks: int, running: bool) -> "_Workspace":
        return cls(
            np.empty(length, np.uint16),
            np.empty(length, np.uint32),
            np.empty(_BINS + 1, np.uint32),
            np.empty(_BINS + 1, np.uint32),
            np.empty(_BINS, np.uint8),
            np.empty(ranks, np.int64),
            np.empty(length),
            np.zeros(length * running),
            np.empty(_SUMS),
            np.empty(_SUMS),
        )


@routine
def _partition(x: Floats, pivot: float, or_equal: bool) -> int:
    """Move the values below the pivot to the front, and return their number."""
    count = np.uint64(0)
    for i in range(len(x)):
        value = x[i]
        x[i], x[count] = x[count], value
        count += np.uint64((value < pivot) | (or_equal & (not value > pivot)))
    return int(np.int64(count))


@routine
def _put_in_place(x: Floats, rank: int) -> None:
    """Reorder x so that x[rank] has that rank, and no value before it is larger."""
    low, high = 0, len(x)
    while low <= rank:
        pivot = x[(low + high) // 2]
        below = low + _partition(x[low:high], pivot, low < 0)
        if rank < below:
            high = below
        else:
            low = below + _partition(x[below:high], pivot, low >= 0)


@routine
def _bin_of_each(x: Floats, bins: NDArray[np.uint16]) -> None:
    """A larger value is never in a lower bin. The last bin is for NaN."""
    low, high = np.inf, -np.inf
    for value in x[:_SAMPLE]:
        low, high = value if value < low else low, value if value > high else high
    low, scale = (low, (_BINS - 3) / (high - low)) if 1e-300 < high - low < 1e300 else (0.0, 1.0)
    for i in range(len(x)):
        place = (x[i] - low) * scale + 1
        place = 0.0 if place < 0 else place
        place = _BINS - 2.0 if place > _BINS - 2 else place
        bins[i] = np.int32(place if place < _BINS - 1 else _BINS - 1.0)


@routine
def _select(x: Floats, ranks: Ranks, lowest: int, work: _Workspace) -> None:
    """Fill `ordered` as sorting would, but only at the `ranks`. The `lowest` come in any order."""
    bins, chosen, starts, places, is_wanted, holders, ordered = work[:7]
    for b in range(_BINS + 1):
        starts[b] = 0
    _bin_of_each(x, bins)
    for i in range(len(x)):
        starts[bins[i] + _ONE] += 1
    total = 0
    for b in range(_BINS):
        is_wanted[b], places[b] = total < lowest, total
        total += starts[b + 1]
        starts[b + 1] = total
    for i, rank in enumerate(ranks):
        b = holders[i - 1] if i else 0
        while starts[b + 1] <= rank:
            b += 1
        holders[i], is_wanted[b] = b, 1
    count = np.uint64(0)
    for i in range(len(x)):
        chosen[count] = i
        count += is_wanted[bins[i]]
    for at in chosen[:count]:
        ordered[places[bins[at]]] = x[at]
        places[bins[at]] += 1
    done = 0
    for i, rank in enumerate(ranks):
        done = max(done, int(np.int64(starts[holders[i]])))
        _put_in_place(ordered[done : starts[holders[i] + 1]], rank - done)
        done = rank + 1


@routine
def _mean_and_sd(x: Floats, of_squares: bool, work: _Workspace) -> tuple[float, float]:
    """The sums are about the first value and in units like it, so they neither cancel nor overflow.

    A constant row is exact.
    """
    largest = 0.0
    for value in x[:16]:
        largest = max(largest, abs(value))
    unit = 1 / largest if 1e-300 < largest < np.inf else 1.0
    origin = (x[0] * unit) * (x[0] * unit) if of_squares else x[0] * unit
    sums, squares = work.sums, work.squares
    for j in range(_SUMS):
        sums[j] = squares[j] = 0.0
    for first in range(0, len(x), _SUMS):
        block = x[first : first + _SUMS]
        for j in range(len(block)):
            value = block[j] * unit
            gap = (value * value if of_squares else value) - origin
            sums[j] += gap
            squares[j] += gap * gap
    mean = mean_square = 0.0
    for j in range(_SUMS):
        mean, mean_square = mean + sums[j], mean_square + squares[j]
    mean, mean_square = mean / len(x), mean_square / len(x)
    size = 1 / (unit * unit) if of_squares else 1 / unit
    sd = np.sqrt(max(mean_square - mean * mean, 0.0) + 0 * mean_square)  # NaN stays NaN
    return (x[0] * x[0] if of_squares else x[0]) + mean * size, sd * size


@entry
def _describe(
    rows: Floats, ranks: Ranks, work: _Workspace, at_ranks: Floats, lowest: Floats, moments: Floats
) -> None:
    """The outputs are for the last rows, if they have fewer."""
    total, ordered = work.total, work.ordered
    for r in range(len(at_ranks) - len(rows), len(at_ranks)):
        x = rows[r + len(rows) - len(at_ranks)]
        for i in range(len(total)):
            total[i] += x[i]
        if r < 0:
            continue
        x = total if len(total) else x
        for power in range(len(moments)):
            moments[power, 0, r], moments[power, 1, r] = _mean_and_sd(x, power > 0, work)
        if len(ranks):
            _select(x, ranks, lowest.shape[1], work)
        for i in range(len(ranks)):
            at_ranks[r, i] = ordered[ranks[i]]
        for i in range(lowest.shape[1]):
            lowest[r, i] = ordered[i]


class OrderStatistics(NamedTuple):
    at_ranks: Floats  # (rows, ranks)
    lowest: Floats  # (rows, values). Up to any of the ranks, these are the values up to that rank
    moments: Floats  # (powers, the mean and the sd, rows), of the values and then of their squares


def describe(
    rows: Floats,
    ranks: Ranks,
    lowest: int = 0,
    powers: int = 0,
    running: bool = False,
    first: int = 0,
) -> OrderStatistics:
    """Describe each row from the `first` on, or if `running`, the sum of the rows up to each.

    `ranks` rise, and count from 0. If `lowest` is positive, `lowest` − 1 must be among them.
    """
    count = len(rows) - first
    found = OrderStatistics(
        np.empty((count, len(ranks))), np.empty((count, lowest)), np.empty((powers, 2, count))
    )
    rows = flat(rows)
    _describe(rows, ranks, _Workspace.of(rows.shape[1], len(ranks), running), *found)
    return found


def mean_and_sd(rows: Floats) -> Floats:
    """The mean and the sd of each row, as (2, rows)."""
    return np.asarray(describe(rows, np.empty(0, np.int64), powers=1).moments[0])
