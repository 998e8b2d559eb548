"""What the three kinds of job share."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, NamedTuple

from pydantic import Field

from volsim.cells.cell import Cell, Kind
from volsim.core.base import Estimator
from volsim.core.batch import Layout
from volsim.core.settings import Real, SettingError, Settings, Whole
from volsim.spec.checking import build, refusing
from volsim.spec.facts import Facts
from volsim.spec.settings_grid import SettingsGrid, shown
from volsim.study.precision import Precision

MAX_REPLICATES = 10**7

Seed = Annotated[Whole, Field(ge=0, le=2**64 - 1)]


class Header(Settings):
    """The keys at the top of a job."""

    name: str | None = None
    seed: Seed = 1
    replicates: Annotated[Whole, Field(ge=1, le=MAX_REPLICATES)] = 1000
    common_shocks: bool = False
    significance: Annotated[Real, Field(gt=0, lt=1)] = 0.05
    simulate: dict[str, Any] | None = None
    data: dict[str, Any] | None = None
    calibrate: dict[str, Any] | None = None
    rolling: dict[str, Any] | None = None
    precision: dict[str, Any] | None = None
    estimators: dict[str, dict[str, Any]]


class Entry(NamedTuple):
    """A cell, with its label and swept values in this job. Two labels can share a cell."""

    cell: Cell
    label: str
    swept: dict[str, Any]


@dataclass(frozen=True)
class Job(ABC):
    kind: ClassVar[Kind]
    unit: ClassVar[str] = "replicate"  # what messages call one replicate
    unused_keys: ClassVar[frozenset[str]] = frozenset()  # header keys that this kind refuses

    name: str
    header: Header
    estimators: dict[str, SettingsGrid[Estimator]]
    files: dict[str, Any]  # what the job reads: see `Reader.files`

    @functools.cached_property
    def originals(self) -> dict[str, str]:
        """Where its Python files were on the machine that submitted it, if one did."""
        return {}

    @abstractmethod
    def __iter__(self) -> Iterator[Entry]: ...

    @abstractmethod
    def resolved(self) -> dict[str, Any]:
        """The whole job, in a form that can be run again."""

    @functools.cached_property
    def precision(self) -> Precision | None:
        table = self.header.precision
        return None if table is None else build(Precision, table, "precision")

    def account(self) -> dict[str, list[str]]:
        """What was `read` from the user's data, and `warnings` about it."""
        return {}

    def swept_by(self) -> dict[str, str]:
        """The table that sweeps each setting, for those that are no estimator's."""
        return {}

    def truth_sources(self) -> dict[str, str]:
        """For each user's estimator whose true values are guessed, whose they are."""
        return {}

    def cells(self) -> list[Cell]:
        """The job's distinct cells, each once however many labels it has."""
        return list({entry.cell.id: entry.cell for entry in self}.values())


class SweptJob(Job):
    """A job whose cells pair each source of data with each setting of each estimator."""

    @property
    @abstractmethod
    def subject(self) -> SettingsGrid[Settings]:
        """The job's table that says where the data come from."""

    @abstractmethod
    def sources(self) -> Iterator[tuple[Any, dict[str, Any]]]:
        """Each source of data, with its swept values."""

    @abstractmethod
    def cell(self, source: Any, facts: Facts) -> Cell: ...

    def swept_by(self) -> dict[str, str]:
        return dict.fromkeys(self.subject.columns, self.subject.where)

    def pairs(self, source: Any, estimator: Estimator) -> bool:
        """Whether this source and this estimator make a cell."""
        return True

    def __iter__(self) -> Iterator[Entry]:
        taken = {*self.subject.columns, *["series"] * (self.kind == "fit")}
        columns = {
            f"estimator_{name}" if name in taken else name: key
            for family in self.estimators.values()
            for name, key in family.columns.items()
        }
        estimators = [
            (label, Facts(estimator), shown(estimator, columns))
            for label, family in self.estimators.items()
            for estimator in family.variants
        ]
        for source, swept in self.sources():
            for label, facts, own in estimators:
                if self.pairs(source, facts.estimator):
                    yield Entry(self.cell(source, facts), label, swept | own)

    def resolved(self) -> dict[str, Any]:
        header = self.header.model_dump(
            exclude={"estimators", *self.unused_keys}, exclude_none=True
        )
        return {
            **header,
            "name": self.name,
            self.subject.where: self.subject.resolved(),
            "estimators": {
                label: {"method": family.variants[0].name, **family.resolved()}
                for label, family in self.estimators.items()
            },
        }


def check_estimator(where: str, estimator: Estimator, layout: Layout) -> None:
    with refusing(where):
        if (
            skipped := estimator.dates_skipped
        ) and layout.n - skipped <= layout.first_alone().regressors + 1:
            raise SettingError("hold_back", f"leaves too few of the {layout.n:,} observations")
        estimator.check(layout.after(skipped))
