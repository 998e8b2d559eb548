"""What the three kinds of job share."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

from pydantic import Field

from volsim.cells.catalog import describe
from volsim.cells.cell import Cell, Entry, Kind
from volsim.core.base import Estimator
from volsim.core.settings import Real, Seed, Settings, Whole, build
from volsim.numerics import Floats
from volsim.spec.settings_grid import SettingsGrid
from volsim.study.precision import Precision

MAX_REPLICATES = 10**7
OF_A_STUDY = frozenset({"common_shocks", "precision", "forecast", "solve"})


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
    forecast: dict[str, Any] | None = None
    solve: dict[str, Any] | None = None
    estimators: dict[str, dict[str, Any]]


@dataclass(frozen=True)
class Job(ABC):
    kind: ClassVar[Kind]
    unused_keys: ClassVar[frozenset[str]] = frozenset()  # header keys that this kind refuses

    name: str
    header: Header
    estimators: dict[str, SettingsGrid[Estimator]]
    files: dict[str, Any]  # what the job reads: see `Reader.files`

    @property
    def unit(self) -> str:
        """What messages call one replicate."""
        return "replicate"

    @functools.cached_property
    def originals(self) -> dict[str, str]:
        """Where its Python files were on the machine that submitted it, if one did."""
        return {}

    @abstractmethod
    def __iter__(self) -> Iterator[Entry]: ...

    @property
    @abstractmethod
    def grids(self) -> list[SettingsGrid[Any]]:
        """Its tables besides the estimators'. The first says where the data come from."""

    def resolved(self) -> dict[str, Any]:
        """The whole job, in a form that can be run again."""
        left_out = {"estimators", *self.unused_keys}
        header = self.header.model_dump(exclude=left_out, exclude_none=True)
        estimators = {
            label: {"method": grid.variants[0].name, **grid.resolved()}
            for label, grid in self.estimators.items()
        }
        tables = {grid.where: grid.resolved() for grid in self.grids}
        return header | {"name": self.name} | tables | {"estimators": estimators}

    def swept_by(self) -> dict[str, str]:
        """The table that sweeps each setting of the data's source."""
        return {name: grid.where for grid in self.grids[:1] for name in grid.columns}

    def catalog(self) -> Any:
        return describe(self, self.swept_by(), self.truth_sources())

    @functools.cached_property
    def precision(self) -> Precision | None:
        table = self.header.precision
        return None if table is None else build(Precision, table, "precision")

    def account(self) -> dict[str, list[str]]:
        """What was `read` from the user's data, and `warnings` about it."""
        return {}

    def truth_sources(self) -> dict[str, str]:
        """For each user's estimator whose true values are guessed, whose they are."""
        return {}

    def advance(self, stored: Callable[[Cell, int], Floats | None]) -> bool:
        """Add any cells that depend on the results so far, and say whether there were some.

        `stored` gives the values of a cell's parameter by its index, or None if any are missing.
        """
        return False

    def cells(self) -> list[Cell]:
        """The job's distinct cells, each once however many labels it has."""
        return list({entry.cell.id: entry.cell for entry in self}.values())
