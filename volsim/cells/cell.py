"""A cell is one source of data with one estimator setting. Its identity seeds its streams."""

import copy
import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self

from volsim import numerics
from volsim.core.base import Estimator
from volsim.core.batch import Batch, Layout
from volsim.core.estimates import Estimates
from volsim.numerics.streams import Streams, canonical, digest, digest_of_text
from volsim.plugins.function import without_code
from volsim.spec.facts import Facts

Kind = Literal["study", "fit", "calibration"]


def kind_of(document: dict[str, Any]) -> Kind:
    """The kind of a job, told from the tables in its document."""
    return "fit" if "data" in document else "calibration" if "calibrate" in document else "study"


def id_of(text: str) -> int:
    return int.from_bytes(digest_of_text(f"[{text}]")[:8], "little") >> 1


@dataclass(frozen=True)
class Cell(ABC):
    """All that a replicate's numbers depend on, besides its index."""

    kind: ClassVar[Kind]

    seed: int
    facts: Facts

    @property
    def estimator(self) -> Estimator:
        return self.facts.estimator

    @abstractmethod
    def source(self) -> dict[str, Any]:
        """The settings that identify the cell's data, under the keys that a job would use."""

    @property
    @abstractmethod
    def layout(self) -> Layout: ...

    def identity(self) -> dict[str, Any]:
        return {"seed": self.seed, **self.source(), "estimator": dict(self.facts.identity)}

    @functools.cached_property
    def identity_text(self) -> str:
        return canonical(self.identity())

    @property
    def revision(self) -> str:
        """The revisions of all the code that makes its numbers."""
        return f"{numerics.REVISION}.{self.estimator.revision}"

    @functools.cached_property
    def id(self) -> int:
        """What its rows are stored under, so that those of two revisions can lie side by side."""
        return id_of(f'{self.identity_text},"{self.revision}"')

    def stored_as(self, id: int) -> Self:
        """A copy with the id that its rows already have in some folder."""
        vars(own := copy.copy(self))["id"] = id
        return own

    @property
    def parameters(self) -> list[str]:
        return self.facts.parameters(self.layout)

    def within_ranges(self, found: Estimates) -> Estimates:
        """The estimates, with each interval cut off at the ends of its parameter's range."""
        for place, low, high in self.facts.ranges(self.layout):
            ends = found.table[:, place, 2:4]
            ends.clip(low, high, out=ends)
        return found

    @property
    def truth(self) -> list[float | None]:
        return [None] * len(self.parameters)

    @functools.cached_property
    def seconds(self) -> float:
        """Rough CPU time per replicate."""
        return self.estimator.seconds(self.layout)

    @property
    def is_users(self) -> bool:
        return self.estimator.is_users

    @property
    def step(self) -> int:
        """The number of replicates that cost no more together than one does alone."""
        return numerics.lane_count() if self.estimator.shares_lanes else 1

    @functools.cached_property
    def timed_as(self) -> str:
        """The cell's timing group, within which `seconds` is wrong by about the same factor."""
        name = self.estimator.name
        return (
            f"{name} {digest(self.estimator.identity()).hex()}" if self.estimator.is_users else name
        )

    @property
    def iterations(self) -> int:
        """The number of MCMC iterations in one replicate."""
        return self.estimator.iterations

    @property
    def rows(self) -> int:
        """What a replicate adds to the results, in rows of estimates."""
        return len(self.parameters)

    def whole(self, replicates: int) -> range:
        """All of the cell's replicates, in a job that asks for `replicates` of them."""
        return range(replicates)

    def draws(self, replicates: range) -> Streams:
        """The estimator's random streams.

        Settings that only ask for more output leave them alone.
        """
        identity = {
            at: without_code(table) if at in ("simulate", "estimator") else table
            for at, table in self.identity().items()
        }
        for name in self.estimator.fit_only | self.estimator.study_only:
            identity["estimator"].pop(name, None)
        return Streams(digest("draws", self._keying(identity)), replicates)

    def _keying(self, identity: dict[str, Any]) -> dict[str, Any]:
        return identity


class SimulatedCell(Cell):
    @property
    def has_users_data(self) -> bool:
        return False

    @property
    def footprint(self) -> int:
        """The count of numbers held in memory for each dataset of a batch."""
        return self.estimator.footprint(self.layout)

    @abstractmethod
    def datasets(self, replicates: range) -> Batch: ...

    @abstractmethod
    def estimate(self, replicates: range, batch: Batch) -> Estimates:
        """The estimates for these replicates, whose datasets are in `batch`."""
