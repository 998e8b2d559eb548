"""The mean, sd, 95% interval and effective size of MCMC draws, a chain to a lane.

A study does this for every replicate, so it has to cost much less than the draws did, and sorting
them would not. A pilot sample marks off each tail, and the quantile is found within the tail by
bisection. The result is exact whatever the pilot says.
"""

from math import inf

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from volsim.numerics import WIDTH, Floats
from volsim.numerics.arrays import Vector, as_lanes, cells, empty, local
from volsim.numerics.jit import entry, routine
from volsim.numerics.lanes import (
    Lanes,
    any_lane,
    fma,
    lanes,
    maximum,
    minimum,
    packed,
    sqrt,
    where,
)

_BATCHES = 20
_TAIL = 0.025
_PILOT, _PILOT_RANK = 512, 27  # its 5.3% point is almost surely beyond the 2.5% point of them all
_ROWS_TO_A_WORD = 64 // WIDTH


@routine
def _moments(x: Vector) -> tuple[Lanes, Lanes, Lanes]:
    """The mean, the sd, and the effective number of draws by batch means."""
    count = x.rows
    batches = min(_BATCHES, count)
    total, squares, batch_squares = lanes(0.0), lanes(0.0), lanes(0.0)
    for batch in range(batches):
        start, stop = batch * count // batches, (batch + 1) * count // batches
        batch_total = lanes(0.0)
        for i in range(start, stop):
            deviation = x[i] - x[0]
            batch_total += deviation
            squares = fma(deviation, deviation, squares)
        total += batch_total
        batch_squares += batch_total * batch_total / (stop - start)
    variance = maximum(squares - total * total / count, 0.0) / (count - 1)
    long_run_variance = (batch_squares - total * total / count) / (batches - 1)
    return x[0] + total / count, sqrt(variance), count * variance / long_run_variance


@routine
def _order_statistics(x: Vector, count: int, rank: int) -> tuple[Lanes, Lanes]:
    """What places `rank` and `rank + 1` would hold if the first `count` values were sorted."""
    low, high = lanes(inf), lanes(-inf)
    for i in range(count):
        low, high = minimum(low, x[i]), maximum(high, x[i])
    searching = low < high
    while any_lane(searching):
        middle = 0.5 * low + 0.5 * high
        pivot = where(middle < high, middle, low)
        smaller, below, above = lanes(0.0), low, high
        for i in range(count):
            left = x[i] <= pivot
            smaller = where(left, smaller + 1, smaller)
            below = where(left, maximum(below, x[i]), below)
            above = where(left, above, minimum(above, x[i]))
        found = smaller == rank + 1
        low = where(searching & (smaller <= rank + 1), where(found, below, above), low)
        high = where(searching & (smaller >= rank + 1), where(found, above, below), high)
        searching &= ~found & (low < high)
    return low, high


@routine
def _tail(x: Vector, sign: float, limit: Lanes, kept: Vector) -> tuple[int, int]:
    """Copy the values of sign · x up to `limit` to the front of `kept`, and pad with the limit.

    Returns the least and the greatest number that any lane has.
    """
    counts, source, target = np.zeros(WIDTH, np.int64), cells(x), cells(kept)
    for first in range(0, x.rows, _ROWS_TO_A_WORD):
        inside = np.int64(0)
        for i in range(min(_ROWS_TO_A_WORD, x.rows - first)):
            inside |= np.int64(packed(sign * x[first + i] <= limit)) << (i * WIDTH)
        while inside:
            bit = trailing_zeros(inside)
            lane = bit % WIDTH
            target[counts[lane] * WIDTH + lane] = sign * source[first * WIDTH + bit]
            counts[lane] += 1
            inside &= inside - 1
    least, most, padding = x.rows, 0, local(1)
    padding[0] = limit
    for lane in range(WIDTH):
        least, most = min(least, counts[lane]), max(most, counts[lane])
    for lane in range(WIDTH):
        for i in range(counts[lane], most):
            target[i * WIDTH + lane] = cells(padding)[lane]
    return least, most


@routine
def _tail_quantile(x: Vector, sign: float, kept: Vector) -> Lanes:
    """The 2.5% point of sign · x, interpolated as `numpy.quantile` does."""
    position = _TAIL * (x.rows - 1)
    rank, least, count = int(position), 0, 0
    if x.rows >= 2 * _PILOT:
        for i in range(_PILOT):
            kept[i] = sign * x[i * x.rows // _PILOT]
        limit, _ = _order_statistics(kept, _PILOT, _PILOT_RANK)
        least, count = _tail(x, sign, limit, kept)
    if least < rank + 2:
        count = x.rows
        for i in range(count):
            kept[i] = sign * x[i]
    low, high = _order_statistics(kept, count, rank)
    return fma(position - rank, high - low, low)


@entry
def _summarise(draws: Floats, out: Floats) -> None:
    x, result, kept = as_lanes(draws), as_lanes(out), empty(len(draws))
    result[0], result[1], result[4] = _moments(x)
    result[2], result[3] = _tail_quantile(x, 1.0, kept), -_tail_quantile(x, -1.0, kept)


@entry
def _median(draws: Floats, out: Floats) -> None:
    low, high = _order_statistics(as_lanes(draws), len(draws), (len(draws) - 1) // 2)
    as_lanes(out)[0] = low if len(draws) % 2 else 0.5 * low + 0.5 * high


def medians(draws: Floats) -> Floats:
    """Of each lane of (draws, WIDTH)."""
    out = np.empty((1, WIDTH))
    _median(draws, out)
    return out[0]


def summarise_draws(draws: Floats) -> tuple[Floats, Floats]:
    """From (draws, WIDTH): each lane's (mean, sd, lower, upper), and its effective draws."""
    out = np.empty((5, WIDTH))
    _summarise(draws, out)
    return out[:4].T, out[4]
