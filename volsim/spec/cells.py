"""A cell is one source of data with one estimator setting. Its values key its streams."""

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

from volsim import numerics
from volsim.models.base import Estimates, Estimator, Layout
from volsim.numerics.streams import Streams, digest

Kind = Literal["study", "fit", "calibration"]


def kind_of(document: dict[str, Any]) -> Kind:
    """Of a job as it is written."""
    return "fit" if "data" in document else "calibration" if "calibrate" in document else "study"


@dataclass(frozen=True)
class Cell(ABC):
    """All that a replicate's numbers depend on, besides its index."""

    kind: ClassVar[Kind]

    seed: int
    estimator: Estimator

    @abstractmethod
    def source(self) -> dict[str, Any]:
        """What identifies its data, under the keys that a job would use."""

    @property
    @abstractmethod
    def layout(self) -> Layout: ...

    def identity(self) -> dict[str, Any]:
        estimator = {"method": self.estimator.name, **self.estimator.identity()}
        return {"seed": self.seed, **self.source(), "estimator": estimator}

    @functools.cached_property
    def id(self) -> int:
        """63 bits of the identity's hash."""
        return int.from_bytes(digest(self.identity())[:8], "little") >> 1

    @property
    def revision(self) -> str:
        return f"{numerics.REVISION}.{self.estimator.revision}"

    @property
    def parameters(self) -> list[str]:
        return self.estimator.parameters(self.layout)

    @property
    def truth(self) -> list[float | None]:
        return [None] * len(self.parameters)

    @functools.cached_property
    def seconds(self) -> float:
        """Rough CPU time per replicate."""
        return self.estimator.seconds(self.layout)

    @property
    def iterations(self) -> int:
        """Of MCMC, per replicate."""
        return self.estimator.iterations

    @property
    def rows(self) -> int:
        """What a replicate adds to the results, in rows of estimates."""
        return len(self.parameters)

    def whole(self, replicates: int) -> range:
        """Its replicates, in a job that asks for so many."""
        return range(replicates)

    def draws(self, replicates: range) -> Streams:
        """The estimator's own randomness. Asking it for more output does not change that."""
        identity = self.identity()
        for name in self.estimator.fit_only | self.estimator.study_only:
            identity["estimator"].pop(name, None)
        return Streams(digest("draws", self._keying(identity)), replicates)

    def _keying(self, identity: dict[str, Any]) -> dict[str, Any]:
        return identity


class SimulatedCell(Cell):
    @abstractmethod
    def estimate(self, replicates: range) -> Estimates:
        """Simulate these replicates' datasets, and apply the estimator."""
