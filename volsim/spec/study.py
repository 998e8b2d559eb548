"""The jobs that simulate their datasets: a study of a process, and a calibration."""

import functools
import itertools
from abc import abstractmethod
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

from pydantic import Field

from volsim.cells.cell import Cell, Entry, Kind, unequal_samples
from volsim.core.base import Estimator, Process, check_estimator
from volsim.core.batch import Layout
from volsim.core.mcmc import Mcmc
from volsim.core.settings import Seed, Settings, Whole, refusing
from volsim.errors import InputError
from volsim.spec.base import MAX_REPLICATES, Job
from volsim.spec.settings_grid import SettingsGrid, candidates, shown
from volsim.study.calibration import Calibrate, CalibrationCell, check_calibration
from volsim.study.cell import StudyCell, check_readable, tried
from volsim.study.fitted_process import FittedProcess
from volsim.study.user_models import OwnEstimator, meanings, true_values

_MAX_ROWS = 10**11
_FEWEST_REPLICATES = 20


class WhichDataset(Settings):
    """Which dataset of a process is meant."""

    seed: Seed
    replicate: Annotated[Whole, Field(ge=0, lt=MAX_REPLICATES)]


class Lags(Settings):
    """The highest lag at which a process's properties are wanted."""

    lags: Annotated[Whole, Field(ge=0, le=1000)]


def check_simulation(where: str, process: Process) -> None:
    with refusing(where):
        process.check_simulation()


@dataclass(frozen=True)
class SimulatedJob(Job):
    """Its cells pair each variant of its first table with each variant of each estimator."""

    subject: SettingsGrid[Any]

    @property
    def grids(self) -> list[SettingsGrid[Any]]:
        return [self.subject]

    @abstractmethod
    def cell(self, source: Any, estimator: Estimator) -> Cell: ...

    def __iter__(self) -> Iterator[Entry]:
        methods = candidates(self.estimators, columns := self.subject.columns)
        for source in self.subject.variants:
            swept = shown(source, columns)
            for estimator, label, own, _ in methods:
                yield Entry(self.cell(source, estimator), label, swept | own)


@dataclass(frozen=True)
class StudyJob(SimulatedJob):
    kind: ClassVar[Kind] = "study"

    subject: SettingsGrid[Process]

    def __post_init__(self) -> None:
        """Refuse an estimator that cannot read some of the datasets, and too large a job."""
        if any(family.variants[0].batching.reads_data for family in self.estimators.values()):
            for process in self.subject.variants:
                check_simulation(self.subject.where, process)
        rows = 0
        for family in self.estimators.values():
            for estimator in family.variants:
                for shape, count in self._shapes(estimator).items():
                    layout = estimator.view(shape)
                    if not estimator.is_users:
                        check_readable(family.where, estimator, self.subject.variants[0], shape)
                    check_estimator(family.where, estimator, layout)
                    rows += count * len(estimator.parameters(layout)) * self.header.replicates
                for process in self.subject.variants if estimator.is_users else ():
                    with refusing(family.where):
                        estimator.truth(process)
        if rows > _MAX_ROWS:
            raise InputError(f"the job would store {rows:,} rows. The limit is {_MAX_ROWS:,}")
        if self.precision:
            self.precision.check(entry.cell for entry in self)

    @functools.cached_property
    def _declared(self) -> dict[int, Layout]:
        return {id(process): process.layout() for process in self.subject.variants}

    @functools.cached_property
    def _tried(self) -> dict[int, Layout]:
        """The layouts for a built-in method. Those of a user's process are found by a trial."""
        first, *others = self.subject.variants
        if not (first.is_users and (found := tried(first))):
            return self._declared
        return {id(first): found} | {id(x): tried(x) or x.layout() for x in others}

    def _shape(self, process: Process, estimator: Estimator) -> Layout:
        return (self._declared if estimator.is_users else self._tried)[id(process)]

    def _shapes(self, estimator: Estimator) -> Counter[Layout]:
        return Counter(self._shape(process, estimator) for process in self.subject.variants)

    def cell(self, source: Process, estimator: Estimator) -> Cell:
        shape = self._shape(source, estimator)
        _, unclear = self._guesses.get(estimator.name, ((), frozenset()))
        seed, common_shocks = self.header.seed, self.header.common_shocks
        return StudyCell(seed, estimator, common_shocks, source, shape, unclear)

    @functools.cached_property
    def _guesses(self) -> dict[str, tuple[list[str], frozenset[str]]]:
        """The `meanings` of the parameters of each user's estimator that leaves some open."""
        cells, unstated = defaultdict(list), defaultdict[str, set[str]](set)
        every = (each for family in self.estimators.values() for each in family.variants)
        for method, process in itertools.product(every, self.subject.variants):
            if isinstance(method, OwnEstimator):
                names = method.parameters(method.view(process.layout()))
                if own := {*names} - method.stated(process, true_values(process, names)).keys():
                    cells[method.name].append((process, names))
                    unstated[method.name] |= own
        found = {name: meanings(each) for name, each in cells.items()}
        return {name: (x, frozenset(y & unstated[name])) for name, (x, y) in found.items() if x}

    def truth_sources(self) -> dict[str, str]:
        each = ((x, self._guesses.get(own.variants[0].name)) for x, own in self.estimators.items())
        return {label: " or ".join(guess[0]) for label, guess in each if guess}

    def _about_truths(self) -> Iterator[str]:
        for label, family in self.estimators.items():
            methods, unclear = self._guesses.get(family.variants[0].name, ([], frozenset()))
            if unclear:
                yield (
                    f"{label}: {', '.join(sorted(unclear))} could mean what it does in "
                    f"{' or in '.join(methods)}, and their true values differ. It has none here. "
                    "Give the estimator its own, as in truth=lambda …: {…}"
                )

    def account(self) -> dict[str, list[str]]:
        methods = [(x, each) for x, family in self.estimators.items() for each in family.variants]
        warnings = list(unequal_samples(methods, self.subject.variants[0].layout()))
        warnings += self._about_truths()
        fitted = [each for each in self.subject.variants if isinstance(each, FittedProcess)]
        for each in fitted:
            warnings += each.fit.account["warnings"] + each.fit.cautions(each.shocks)
        read = [x for each in fitted for x in each.fit.account["read"]]
        found = {"read": read, "warnings": warnings}
        return {key: list(dict.fromkeys(lines)) for key, lines in found.items() if lines}

    def resolved(self) -> dict[str, Any]:
        job = super().resolved()
        return job | {"simulate": {"model": self.subject.variants[0].name, **job["simulate"]}}


@dataclass(frozen=True)
class CalibrationJob(SimulatedJob):
    kind: ClassVar[Kind] = "calibration"
    unused_keys = frozenset({"common_shocks", "precision"})

    subject: SettingsGrid[Calibrate]

    def __post_init__(self) -> None:
        if self.header.replicates < _FEWEST_REPLICATES:
            raise InputError(f"replicates must be at least {_FEWEST_REPLICATES} in a calibration")
        for family in self.estimators.values():
            for method in family.variants:
                if not isinstance(method, Mcmc):
                    problem = "does not sample a posterior, so it cannot be calibrated"
                    raise InputError(f"{method.name} {problem}")
                for settings in self.subject.variants:
                    check_estimator(family.where, method, settings.layout(method))
                    check_calibration(family.where, method, settings.layout(method))

    def cell(self, source: Calibrate, estimator: Estimator) -> Cell:
        assert isinstance(estimator, Mcmc)
        return CalibrationCell(self.header.seed, estimator, source)
