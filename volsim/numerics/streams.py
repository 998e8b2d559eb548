"""Reproducible random streams, which depend on a key and a replicate, never on the order of work.

A key is a BLAKE2b hash of names. SplitMix64 (Steele, Lea and Flood 2014) turns it into the starting
state of each replicate's generator.
"""

import hashlib
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

States = NDArray[np.float64]
"""Four 64-bit words of generator state to a row, held in doubles so that they move as lanes do."""


_WORTH_A_KERNEL = 4096  # streams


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
        seeds, first = np.frombuffer(self.key, "<u8"), self.replicates.start + 1
        if len(self.replicates) < _WORTH_A_KERNEL or self.replicates.step > 1:
            index = np.arange(
                first, self.replicates.stop + 1, self.replicates.step, dtype=np.uint64
            )
            return np.asarray(split_mix(seeds, index[:, None])).view(np.float64)
        from volsim.numerics.variates import fill_states

        fill_states(seeds, first, words := np.empty((len(self.replicates), 4), np.uint64))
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
