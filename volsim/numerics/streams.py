"""Reproducible random streams, which depend on a key and a replicate, never on the order of work.

A key is a BLAKE2b hash of names. SplitMix64 (Steele, Lea and Flood 2014) turns it into the starting
state of each replicate's generator, and each lane runs one xoshiro256++ generator from there
(Blackman and Vigna 2021).

A draw that takes a mask advances only those lanes. A lane that has what it needs must stop
drawing, or its later numbers would depend on how long its neighbours took.
"""

import hashlib
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from volsim.numerics import Floats, entry, kernel, lane_count, routine
from volsim.numerics.arrays import Matrix, Vector, copy_where, empty, gather, local, scatter
from volsim.numerics.elementary import EXP, exp, log_of_ordinary, sin_cos_quarter
from volsim.numerics.lanes import (
    Lanes,
    Mask,
    Words,
    any_lane,
    fma,
    from_words,
    lanes,
    mask,
    maximum,
    minimum,
    polynomial,
    sqrt,
    to_words,
    where,
)

States = Floats
"""Four 64-bit words of generator state to a row, held in doubles so that they move as lanes do."""
Stream: TypeAlias = Vector

_ONE_BITS = 0x3FF << 52
_WORTH_A_KERNEL = 4096  # streams
BLOCK = 16


def split_mix(seed: Any, i: Any) -> Any:
    """The i-th output of SplitMix64, for unsigned 64-bit integers or arrays of them."""
    z = seed + i * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


canonical = json.JSONEncoder(sort_keys=True, allow_nan=False).encode


def digest_of_text(text: str) -> bytes:
    return hashlib.blake2b(text.encode(), digest_size=32).digest()


def digest(*values: object) -> bytes:
    """256 bits that depend on the JSON values given, and on nothing else."""
    return digest_of_text(canonical(values))


@dataclass(frozen=True)
class Streams:
    """One independent stream for each replicate in a range."""

    key: bytes
    replicates: range

    def child(self, *names: object) -> "Streams":
        """New streams for the same replicates, independent of these and identified by `names`."""
        return Streams(digest(self.key.hex(), *names), self.replicates)

    def states(self) -> States:
        """Each word of the key seeds a SplitMix64 generator, whose i-th output is replicate i's."""
        seeds, own = np.frombuffer(self.key, "<u8"), self.replicates
        if len(own) < _WORTH_A_KERNEL or own.step > 1:
            index = np.arange(own.start + 1, own.stop + 1, own.step, dtype=np.uint64)
            return np.asarray(split_mix(seeds, index[:, None])).view(np.float64)
        fill_states(seeds, own.start + 1, words := np.empty((len(own), 4), np.uint64))
        return words.view(np.float64)


@dataclass(frozen=True)
class JoinedStreams(Streams):
    """The streams of several owners, one after another. They are made only if they are used."""

    parts: Callable[[], Sequence[Streams]]

    def child(self, *names: object) -> Streams:
        return replace(self, parts=lambda: [part.child(*names) for part in self.parts()])

    def states(self) -> States:
        return np.concatenate([part.states() for part in self.parts()])


def offspring(state: States, *names: object, count: int = 1) -> Streams:
    """New streams derived from the starting generator state of one run, and from `names`."""
    return Streams(digest(*names, state.view(np.uint64).tolist()), range(count))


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


@kernel
def _exponential_cdf(x: Lanes) -> Lanes:
    return where(x < 0.34, x * polynomial(-x, EXP), 1 - exp(-x))


@kernel
def _exponential_quantile(p: Lanes) -> Lanes:
    rest = 1 - p
    return (p - (1 - rest)) / rest - log_of_ordinary(rest)


@kernel
def truncated_normal(stream: Stream, low: Lanes, high: Lanes) -> Lanes:
    """A standard normal given that it is between the limits, which may be infinite.

    It is drawn by rejection, from exponential tails on each side of the mode at Robert's (1995)
    rate. No normal probability is computed, so far tails and narrow intervals lose no digits, and
    over three proposals in five are accepted anywhere. Limits in the wrong order give `high`.
    """
    mode = minimum(maximum(low, 0.0), high)
    distance = minimum(abs(mode), 1e150)
    mean = 2 / (distance + sqrt(distance * distance + 4))  # of the exponential
    left, right = _exponential_cdf((mode - low) / mean), _exponential_cdf((high - mode) / mean)
    closest = minimum(maximum(mode - low, high - mode) - mean, 0.0)
    value, wanted = mode, left + right > 0
    while any_lane(wanted):
        p = uniform(stream, wanted) * (left + right) - left
        step = mean * _exponential_quantile(abs(p))
        value = where(wanted, mode + where(p < 0, -step, step), value)
        log_u = log_uniform(stream, wanted)
        wanted &= 2 * log_u > closest * closest - (step - mean) * (step - mean)
    return minimum(maximum(value, low), high)


class Noise(NamedTuple):
    """A sampler's standard normals and log uniforms, with a row for each of `BLOCK` iterations.

    The steps of an iteration each wait for the last, whereas draws are independent. In a loop of
    their own the processor overlaps them, and no half of a pair of normals is wasted.
    """

    normals: Matrix
    log_uniforms: Vector


@routine
def workspace_for_noise(normals: int) -> Noise:
    return Noise(empty(BLOCK, normals), empty(BLOCK))


@routine
def refill(noise: Noise, stream: Stream) -> None:
    own, normals = local(4), noise.normals  # a local stream stays in registers
    copy_where(True, stream, own)
    for i in range(0, BLOCK, 2):
        for j in range(normals.columns):
            normals[i, j], normals[i + 1, j] = normal_pair(own)
    for i in range(BLOCK):
        noise.log_uniforms[i] = log_uniform(own)
    copy_where(True, own, stream)
