"""Random variates on lanes, from one xoshiro256++ generator per lane (Blackman and Vigna 2021).

A draw that takes a mask advances only those lanes. A lane that has what it needs must stop
drawing, or its later numbers would depend on how long its neighbours took.
"""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from volsim.numerics import Floats, entry, kernel, lane_count, routine
from volsim.numerics.arrays import Vector, empty, gather, scatter
from volsim.numerics.elementary import log_of_ordinary, sin_cos_quarter
from volsim.numerics.lanes import (
    Lanes,
    Mask,
    Words,
    any_lane,
    fma,
    from_words,
    lanes,
    mask,
    sqrt,
    to_words,
    where,
)
from volsim.numerics.streams import States, split_mix

Stream: TypeAlias = Vector

_ONE_BITS = 0x3FF << 52


_split_mix = kernel(split_mix)


@entry
def fill_states(seeds: NDArray[np.uint64], first: int, out: NDArray[np.uint64]) -> None:
    a, b, c, d = seeds[0], seeds[1], seeds[2], seeds[3]
    for i in range(len(out)):
        j = np.uint64(first + i)
        out[i, 0], out[i, 1] = _split_mix(a, j), _split_mix(b, j)
        out[i, 2], out[i, 3] = _split_mix(c, j), _split_mix(d, j)


@routine
def open_stream(states: States, first: int) -> Stream:
    stream = empty(4)
    gather(states, first, stream)
    return stream


@kernel
def _rotate(x: Words, bits: int) -> Words:
    return (x << bits) | (x >> (64 - bits))


@kernel
def next_words(stream: Stream, active: Mask) -> Words:
    a, b, c, d = to_words(stream[0]), to_words(stream[1]), to_words(stream[2]), to_words(stream[3])
    stream[0] = where(active, from_words(a ^ b ^ d), stream[0])
    stream[1] = where(active, from_words(a ^ b ^ c), stream[1])
    stream[2] = where(active, from_words(a ^ c ^ (b << 17)), stream[2])
    stream[3] = where(active, from_words(_rotate(b ^ d, 45)), stream[3])
    return _rotate(a + d, 23) + a


@kernel
def _open_unit(words: Words) -> Lanes:
    """The top 52 bits as the midpoint of one of 2⁵² equal parts of (0, 1)."""
    return from_words((words >> 12) | _ONE_BITS) - (1 - 2.0**-53)


@kernel
def uniform(stream: Stream, active: Mask = True) -> Lanes:
    """A uniform variate, strictly between 0 and 1."""
    return _open_unit(next_words(stream, active))


@kernel
def log_uniform(stream: Stream, active: Mask = True) -> Lanes:
    """The log of a uniform: what a log acceptance ratio is compared with."""
    return log_of_ordinary(uniform(stream, active))


@kernel
def on_the_circle(stream: Stream, active: Mask) -> tuple[Lanes, Lanes]:
    """The cosine and the sine of a uniform angle."""
    words = next_words(stream, active)
    sine, cosine = sin_cos_quarter(_open_unit(words) - 0.5)
    # Two bits that the angle does not use carry its quarter of the circle to the other three.
    cosine = from_words(to_words(cosine) ^ ((words >> 11) << 63))
    swap = (words & 1024) == 0
    return where(swap, sine, cosine), where(swap, cosine, sine)


@kernel
def normal_pair(stream: Stream, active: Mask = True) -> tuple[Lanes, Lanes]:
    """Two independent standard normals by Box-Muller. They reach 8.5 standard deviations."""
    radius = sqrt(-2 * log_uniform(stream, active))
    cosine, sine = on_the_circle(stream, active)
    return radius * cosine, radius * sine


@kernel
def fill_normal(stream: Stream, target: Vector, count: int) -> None:
    """Standard normals into the first `count` places. Asking for more leaves these the same."""
    for i in range(count // 2):
        target[2 * i], target[2 * i + 1] = normal_pair(stream)
    if count % 2:
        target[count - 1], _ = normal_pair(stream)


@kernel
def gamma_variate(stream: Stream, shape: Lanes) -> Lanes:
    """Gamma(shape, rate 1) for shape ≥ 1, by Marsaglia and Tsang's (2000) rejection method."""
    d = lanes(shape - 1 / 3)
    c = 1 / sqrt(9 * d)
    value, wanted = d, mask(True)
    while any_lane(wanted):
        z, _ = normal_pair(stream, wanted)
        root = fma(c, z, 1.0)
        v = root * root * root
        bound = fma(d, 1 - v + log_of_ordinary(v), 0.5 * z * z)
        value = where(wanted, d * v, value)
        wanted &= ~((v > 0) & (log_uniform(stream, wanted) < bound))
    return value


@entry
def standard_normals(states: States, out: Floats) -> None:
    """Fill each row of `out` from its own stream."""
    values = empty(out.shape[1])
    for first in range(0, len(out), lane_count()):
        fill_normal(open_stream(states, first), values, values.rows)
        scatter(values, first, out)
