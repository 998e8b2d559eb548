"""The mean, sd, 95% interval and effective sample size of MCMC draws, with one chain in each lane.

The effective size is by batch means, with 20 batches. A study needs these for every replicate, so
they must cost much less than the draws did, which rules out sorting. Instead the draws are dealt
into groups. The kth smallest of the groups' minima is a little above the kth smallest draw, so it
marks off a short tail, within which bisection finds the quantile.
"""

from math import inf

import numpy as np

from volsim.numerics import Floats, entry, lane_count, routine
from volsim.numerics.arrays import Vector, as_lanes, cells, empty, local
from volsim.numerics.lanes import (
    Lanes,
    any_lane,
    fma,
    lanes,
    maximum,
    minimum,
    packed,
    sqrt,
    trailing_zeros,
    where,
)

_BATCHES = 20
_TAIL = 0.025
_GROUP = 16  # draws
HUGE = 1e100
"""The finite value that replaces an infinite draw while quantiles are computed."""
_SAFE_EXPONENT = 400  # sums of squares of numbers within 2^±400 stay in range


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
def _order_statistics(x: Vector, count: int, rank: int, slack: int) -> tuple[Lanes, Lanes]:
    """The order statistics `rank` and `rank + 1`, counted from 0, of the first `count` values.

    Their ranks may be up to `slack` higher, which takes fewer passes.
    """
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
            below = maximum(below, where(left, x[i], low))
            above = minimum(above, where(left, high, x[i]))
        enough, not_too_many = smaller >= rank + 1, smaller <= rank + 1 + slack
        found = enough & not_too_many
        low = where(searching & not_too_many, where(found, below, above), low)
        high = where(searching & enough, where(found, above, below), high)
        searching &= ~found & (low < high)
    return low, high


@routine
def _tail(x: Vector, sign: float, limit: Lanes, least: int, kept: Vector) -> int:
    """Copy the values of sign · x up to `limit` to the front of `kept`, and pad with the limit.

    Returns the padded length, which is at least `least`.
    """
    counts, source, target = np.zeros(lane_count(), np.int64), cells(x), cells(kept)
    in_a_word = 64 // lane_count()
    for first in range(0, x.rows, in_a_word):
        inside = np.int64(0)
        for i in range(min(in_a_word, x.rows - first)):
            inside |= np.int64(packed(sign * x[first + i] <= limit)) << (i * lane_count())
        while inside:
            bit = trailing_zeros(inside)
            lane = bit % lane_count()
            target[counts[lane] * lane_count() + lane] = sign * source[first * lane_count() + bit]
            counts[lane] += 1
            inside &= inside - 1
    most, padding = max(least, counts.max()), local(1)
    padding[0] = limit
    for lane in range(lane_count()):
        for i in range(counts[lane], most):
            target[i * lane_count() + lane] = cells(padding)[lane]
    return most


@routine
def _extremes(x: Vector) -> tuple[Vector, Vector]:
    """The minima of x and of −x in each group. A group's draws are far apart in the chain."""
    groups = min(x.rows, x.rows // _GROUP + 2)
    lows, highs = empty(groups), empty(groups)
    for group in range(groups):
        low, high = lanes(inf), lanes(-inf)
        for i in range(group, x.rows, groups):
            low, high = minimum(low, x[i]), maximum(high, x[i])
        lows[group], highs[group] = low, -high
    return lows, highs


@routine
def _tail_quantile(x: Vector, sign: float, minima: Vector, kept: Vector) -> Lanes:
    """The 2.5% point of sign · x, interpolated as `numpy.quantile` does."""
    position = _TAIL * (x.rows - 1)
    rank = int(position)
    _, limit = _order_statistics(minima, minima.rows, rank, rank // 8)
    low, high = _order_statistics(kept, _tail(x, sign, limit, rank + 2, kept), rank, 0)
    return fma(position - rank, high - low, low)


@entry
def _summarise(draws: Floats, out: Floats) -> None:
    x, result, kept = as_lanes(draws), as_lanes(out), empty(len(draws))
    result[0], result[1], result[4] = _moments(x)
    lows, highs = _extremes(x)
    result[2], result[3] = _tail_quantile(x, 1.0, lows, kept), -_tail_quantile(x, -1.0, highs, kept)


@entry
def _median(draws: Floats, out: Floats) -> None:
    low, high = _order_statistics(as_lanes(draws), len(draws), (len(draws) - 1) // 2, 0)
    as_lanes(out)[0] = low if len(draws) % 2 else 0.5 * low + 0.5 * high


def summarise_draws(draws: Floats) -> tuple[Floats, Floats]:
    """Each lane's (mean, sd, lower, upper) and its effective sample size, from (draws, lanes)."""
    out = np.empty((5, lane_count()))
    _summarise(draws, out)
    return out[:4].T, out[4]


def without_infinity(draws: Floats) -> Floats:
    return np.minimum(draws, HUGE)


def with_infinity(quantiles: Floats) -> Floats:
    return np.where(quantiles > HUGE * 1e-10, np.inf, quantiles)


def median_and_interval(draws: Floats) -> Floats:
    """Each lane's (median, lower, upper), from (draws, lanes) that may be infinite."""
    finite, median = without_infinity(draws), np.empty((1, lane_count()))
    _median(finite, median)
    return with_infinity(np.column_stack([median[0], summarise_draws(finite)[0][:, 2:]]))


def units_of(means: Floats) -> Floats:
    """A scale for each lane: 1, or a power of two near its mean if its square is out of range."""
    exponents = np.frexp(means)[1]
    return np.where(abs(exponents) > _SAFE_EXPONENT, np.ldexp(0.5, exponents), 1.0)


def summary_at_any_scale(draws: Floats) -> tuple[Floats, Floats]:
    summary, effective = summarise_draws(draws)
    if abs(np.frexp(summary[:, 0])[1]).max() <= _SAFE_EXPONENT:
        return summary, effective
    summary, effective = summarise_draws(draws / (units := units_of(summary[:, 0])))
    return summary * units[:, None], effective
