"""Order statistics and moments of simulated paths, in time that is linear in their number.

A row is not sorted. Its values are counted into a histogram, whose bins keep lists of their
members, and Hoare's (1961) selection runs in the few bins that hold a wanted rank. The order
statistics are exactly those that sorting gives.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from volsim.numerics import Floats, Integers, entry, routine
from volsim.numerics.arrays import flat

Ranks = Integers

_BINS, _SAMPLE = 1024, 64  # the first values of a row give the range of its histogram
_SUMS = 256  # partial sums, added in an order that is the same on every processor
_HALF = np.uint64(32)  # bits


class _Workspace(NamedTuple):
    """Python makes these arrays, since each kind that a kernel allocates is slow to compile."""

    bins: NDArray[np.uint32]  # of a block of values
    heads: NDArray[
        np.uint64
    ]  # each bin's count, and in the lower half the place of its last member
    links: NDArray[np.uint32]  # the place of the member before each one
    ordered: Floats
    total: Floats  # of the rows so far, or empty
    sums: Floats
    squares: Floats

    @classmethod
    def of(cls, length: int, running: bool) -> "_Workspace":
        lists = np.empty(_SUMS, np.uint32), np.empty(_BINS, np.uint64), np.empty(length, np.uint32)
        return cls(*lists, np.empty(length), np.zeros(length * running), *np.empty((2, _SUMS)))


@routine
def _partition(x: Floats, pivot: float, or_equal: bool) -> int:
    """Move the values below the pivot to the front, and return their number. NaN is the highest."""
    count, is_highest = np.uint64(0), pivot != pivot
    for i in range(len(x)):
        value = x[i]
        x[i], x[count] = x[count], value
        is_below = (value < pivot) | (is_highest & (value == value))
        count += np.uint64(is_below | (or_equal & ((value == pivot) | is_highest)))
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
def _count(x: Floats, work: _Workspace) -> None:
    """A larger value is never in a lower bin. NaN is in the last."""
    (bins, heads, links), low, high = work[:3], np.inf, -np.inf
    for value in x[:_SAMPLE]:
        low, high = value if value < low else low, value if value > high else high
    low, high = low - (high - low) / 4, high + (high - low) / 4
    low, scale = (low, _BINS / (high - low)) if 1e-300 < high - low < 1e300 else (0.0, 1.0)
    for b in range(_BINS):
        heads[b] = 0
    for first in range(0, len(x), _SUMS):
        block, own = x[first : first + _SUMS], links[first : first + _SUMS]
        for j in range(len(block)):
            place = (block[j] - low) * scale
            place = place if place < _BINS - 1 else _BINS - 1.0
            bins[j] = np.int32(place if place > 0 else 0.0)
        one_more = (np.uint64(1) << _HALF) + np.uint64(first)
        for j in range(len(block)):
            b = bins[j]
            head = heads[b]
            own[j], heads[b] = head, (head >> _HALF << _HALF) + one_more + np.uint64(j)


@routine
def _select(x: Floats, ranks: Ranks, lowest: int, work: _Workspace) -> None:
    """Fill `ordered` as sorting would, but only at the `ranks`. The `lowest` come in any order."""
    _count(x, work)
    (_, heads, links, ordered), start, i = work[:4], 0, 0
    for head in heads:
        stop = start + int(np.int64(head >> _HALF))
        if start < lowest or ranks[i] < stop:
            members, at = ordered[start:stop], np.uint32(head)
            for j in range(len(members)):
                members[j], at = x[at], links[at]
            while ranks[i] < stop:
                _put_in_place(ordered[start:stop], ranks[i] - start)
                start, i = ranks[i] + 1, i + 1
                if i == len(ranks):
                    return
        start = stop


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
    _describe(rows, ranks, _Workspace.of(rows.shape[1], running), *found)
    return found


def mean_and_sd(rows: Floats) -> Floats:
    """The mean and the sd of each row, as (2, rows)."""
    if rows.shape[1] == 1:
        return np.array([rows[:, 0], 0 * abs(rows[:, 0])])
    return np.asarray(describe(rows, np.empty(0, np.int64), powers=1).moments[0])
