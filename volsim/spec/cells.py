"""A cell is one process setting with one estimator setting. Its values key its streams."""

import functools
from dataclasses import dataclass
from typing import Any

from volsim import numerics
from volsim.models.base import Estimator, Layout, Process
from volsim.numerics.streams import Streams, digest


def shock_streams(process: Process, seed: int, common_shocks: bool, replicates: range) -> Streams:
    """The streams that make a process's datasets. No estimator has a say in them."""
    owner = "common" if common_shocks else [process.name, process.identity()]
    return Streams(digest("shocks", seed, owner), replicates)


@dataclass(frozen=True)
class Cell:
    """All that a replicate's numbers depend on, besides its index."""

    seed: int
    common_shocks: bool
    process: Process
    estimator: Estimator

    def identity(self) -> dict[str, Any]:
        return {
            "seed": self.seed,
            "common_shocks": self.common_shocks,
            "simulate": {"model": self.process.name, **self.process.identity()},
            "estimator": {"method": self.estimator.name, **self.estimator.identity()},
        }

    @functools.cached_property
    def id(self) -> int:
        """63 bits of the identity's hash."""
        return int.from_bytes(digest(self.identity())[:8], "little") >> 1

    @property
    def revision(self) -> str:
        return f"{numerics.REVISION}.{self.process.revision}.{self.estimator.revision}"

    @property
    def layout(self) -> Layout:
        return self.process.layout()

    @property
    def parameters(self) -> list[str]:
        return self.estimator.parameters(self.layout)

    @property
    def truth(self) -> list[float | None]:
        known = self.estimator.truth(self.process)
        return [known.get(name) for name in self.parameters]

    @functools.cached_property
    def seconds(self) -> float:
        """Rough CPU time per replicate."""
        layout = self.layout
        return self.process.seconds(layout) + self.estimator.seconds(layout)

    def shocks(self, replicates: range) -> Streams:
        return shock_streams(self.process, self.seed, self.common_shocks, replicates)

    def draws(self, replicates: range) -> Streams:
        """The estimator's own randomness."""
        return Streams(digest("draws", self.identity()), replicates)
