"""A cell is one source of data with one estimator setting. Its identity seeds its streams.

Criteria can be compared only on the same dates. A marginal likelihood has no other use, so a job
puts those on the same dates. Estimates keep their own, and `compare` finds the other criteria anew.
"""

import copy
import functools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np

from volsim import numerics
from volsim.core.base import Estimator
from volsim.core.batch import Layout
from volsim.core.estimates import Estimates
from volsim.core.mcmc import Mcmc
from volsim.core.restrictions import WithHoldBack
from volsim.numerics import Floats
from volsim.numerics.streams import Streams, canonical, digest, digest_of_text
from volsim.plugins.function import without_code

MAX_CELLS = 100_000
Kind = Literal["study", "fit", "calibration"]
_KINDS = {"aic": "loglik, aic and bic", "log_ml": "marginal likelihoods"}


def kind_of(document: dict[str, Any]) -> Kind:
    """The kind of a job, told from the tables in its document."""
    return "fit" if "data" in document else "calibration" if "calibrate" in document else "study"


def id_of(text: str) -> int:
    return int.from_bytes(digest_of_text(f"[{text}]")[:8], "little") >> 1


@functools.lru_cache(maxsize=256)
def _parameters_of(method: Estimator, layout: Layout) -> list[str]:
    return method.parameters(layout)


@functools.lru_cache(maxsize=256)
def _ranges_of(method: Estimator, layout: Layout) -> Floats:
    """The ends of the ranges, as (2, parameters, 1), up to the last parameter that has one."""
    known = method.ranges(layout)
    names = _parameters_of(method, layout)
    count = max((i + 1 for i, name in enumerate(names) if name in known), default=0)
    ends = [known.get(name, (-np.inf, np.inf)) for name in names[:count]]
    return np.array(ends, float).reshape(-1, 2).T[..., None]


@dataclass(frozen=True)
class Cell(ABC):
    """All that a replicate's numbers depend on, besides its index."""

    kind: ClassVar[Kind]

    seed: int
    estimator: Estimator

    @abstractmethod
    def source(self) -> dict[str, Any]:
        """The settings that identify the cell's data, under the keys that a job would use."""

    @property
    @abstractmethod
    def layout(self) -> Layout: ...

    def identity(self) -> dict[str, Any]:
        method = {"method": self.estimator.name, **self.estimator.identity()}
        return {"seed": self.seed, **self.source(), "estimator": method}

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
    def _shape(self) -> Layout:
        """As much of the layout as its parameters can depend on."""
        return self.layout.columns if self.estimator.batching.takes_any_lengths else self.layout

    @property
    def parameters(self) -> list[str]:
        return _parameters_of(self.estimator, self._shape)

    @functools.cached_property
    def _ranges(self) -> Floats:
        return _ranges_of(self.estimator, self._shape)

    def within_ranges(self, found: Estimates) -> Estimates:
        """The estimates, with each interval cut off at the ends of its parameter's range."""
        if self._ranges.size:
            low, high = self._ranges
            ends = found.table[:, : len(low), 2:4]
            np.minimum(np.maximum(ends, low, out=ends), high, out=ends)
        return found

    @property
    def truth(self) -> list[float | None]:
        return [None] * len(self.parameters)

    @property
    def may_have_own_truths(self) -> bool:
        """Whether its replicates may bring true values besides those."""
        return False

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
        return numerics.lane_count() if self.estimator.batching.shares_lanes else 1

    @functools.cached_property
    def timed_as(self) -> str:
        """The cell's timing group, within which `seconds` is wrong by about the same factor."""
        own = self.estimator
        return f"{own.name} {digest(own.identity()).hex()}" if own.is_users else own.name

    @property
    def iterations(self) -> int:
        """The number of MCMC iterations in one replicate."""
        return self.estimator.iterations if isinstance(self.estimator, Mcmc) else 0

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
        identity = self.identity()
        for table in identity.keys() & {"simulate", "estimator"}:
            identity[table] = without_code(identity[table])
        for name in self.estimator.fit_only | self.estimator.study_only:
            identity["estimator"].pop(name, None)
        return Streams(digest("draws", self._keying(identity)), replicates)

    def _keying(self, identity: dict[str, Any]) -> dict[str, Any]:
        return identity


class Entry(NamedTuple):
    """A cell, with its label and swept values in this job. Two labels can share a cell."""

    cell: Cell
    label: str
    swept: dict[str, Any]


class Candidate(NamedTuple):
    """An estimator at one point of its sweep, and what a job or a call names it."""

    estimator: Estimator
    label: str
    swept: dict[str, Any]
    where: str  # its table, for messages


def reports(method: Estimator, layout: Layout, kind: str) -> bool:
    names = method.parameters(method.view(layout)) if isinstance(method, WithHoldBack) else ()
    return any(name.startswith(kind) for name in names)


def reports_criteria(method: Estimator, layout: Layout) -> bool:
    return any(reports(method, layout, kind) for kind in _KINDS)


def first_date(method: WithHoldBack) -> int:
    return method.dates_lost + method.dates_skipped


def unequal_samples(
    methods: Iterable[tuple[str, Estimator]], layout: Layout, is_compared: bool = False
) -> Iterator[str]:
    """Warnings for methods that report criteria on one dataset, but of different data.

    If it `is_compared`, their aic and bic will be put on the same dates.
    """
    each = [(label, method) for label, method in methods if isinstance(method, WithHoldBack)]
    for kind, what in _KINDS.items():
        for joint in (False, True):
            own = [(x, m) for x, m in each if m.joint == joint and reports(m, layout, kind)]
            if len({method.explains_a_regressor for _, method in own}) > 1:
                labels = " and ".join(dict.fromkeys(x for x, m in own if m.explains_a_regressor))
                yield (
                    f"the {what} of {labels} are for the returns and the realised measure "
                    "together, so they cannot be compared with those of the other models"
                )
                own = [(x, m) for x, m in own if not m.explains_a_regressor]
            starts = {first_date(method) for _, method in own}
            if len(starts) > 1 and not (is_compared and kind == "aic"):
                labels = " and ".join(dict.fromkeys(label for label, _ in own))
                yield (
                    f"the {what} of {labels} leave out from {min(starts)} to {max(starts)} first "
                    "dates, so they cannot be compared: the winner would depend on the units. "
                    f"Set hold_back = {max(starts)} for each"
                )
