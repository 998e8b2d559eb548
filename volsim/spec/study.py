"""A study: estimators on datasets that a process simulates."""

import functools
import itertools
import pickle
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from volsim import numerics
from volsim.cells.cell import Cell, Kind, SimulatedCell
from volsim.cells.criteria import unequal_samples
from volsim.core.base import Estimator, Process
from volsim.core.batch import Batch, Layout
from volsim.core.estimates import Estimates, blank_table
from volsim.core.settings import Settings, Whole
from volsim.errors import InputError
from volsim.fitting.source import path_streams
from volsim.numerics.streams import Streams, digest
from volsim.plugins.calls import PROCESS_NOT_FINITE
from volsim.plugins.function import without_code
from volsim.spec.base import MAX_REPLICATES, Seed, SweptJob, check_estimator
from volsim.spec.checking import refusing
from volsim.spec.facts import Facts
from volsim.spec.settings_grid import SettingsGrid, shown
from volsim.study.fitted_process import FittedProcess
from volsim.study.shapes import as_series, check_readable, tried
from volsim.study.user_models import OwnEstimator
from volsim.study.user_truth import meanings, true_values

_MAX_ROWS = 10**11


class Replicate(Settings):
    """Which dataset of a process is meant."""

    seed: Seed
    replicate: Annotated[Whole, Field(ge=0, lt=MAX_REPLICATES)]


class Lags(Settings):
    """The highest lag at which a process's properties are wanted."""

    lags: Annotated[Whole, Field(ge=0, le=1000)]


def check_simulation(where: str, process: Process) -> None:
    with refusing(where):
        process.check_simulation()


def dataset_of(batch: Batch) -> Any:
    """The first dataset, as users get it: a DataFrame, or whatever their own process gave."""
    import pandas as pd

    if batch.objects and batch.objects[0]:
        return pickle.loads(batch.objects[0])
    values = batch.as_system().y[0]
    names = batch.layout.names or ["y", *(f"x_{j + 2}" for j in range(values.shape[1] - 1))]
    return pd.DataFrame(values, columns=names)


def fault_of(batch: Batch) -> str | None:
    """Why a user's process gave no first dataset, or None. Non-finite values are no fault here."""
    reasons = (reason for reason, raised in batch.failures.items() if raised[0])
    return next((x.partition(": ")[2] for x in reasons if x != PROCESS_NOT_FINITE), None)


def shock_streams(process: Process, seed: int, common_shocks: bool, replicates: range) -> Streams:
    """The streams that make a process's datasets. No estimator has a say in them."""
    if isinstance(process, FittedProcess) and process.start == "end":
        return path_streams(seed, replicates)
    settings = without_code(process.identity())
    owner = "common" if common_shocks else [settings.pop("model", process.name), settings]
    return Streams(digest("shocks", seed, owner), replicates)


@dataclass(frozen=True)
class StudyCell(SimulatedCell):
    kind: ClassVar[Kind] = "study"

    common_shocks: bool
    process: Process
    shape: Layout  # of the process's datasets
    unclear: frozenset[str] = frozenset()  # parameters whose true value cannot be guessed

    def source(self) -> dict[str, Any]:
        simulate = {"model": self.process.name, **self.process.identity()}
        return {"common_shocks": self.common_shocks, "simulate": simulate}

    @property
    def revision(self) -> str:
        return f"{numerics.REVISION}.{self.process.revision}.{self.estimator.revision}"

    @functools.cached_property
    def layout(self) -> Layout:
        return self.estimator.view(self.shape)

    @property
    def truth(self) -> list[float | None]:
        known = self.process.truth_for(self.estimator)
        return [None if name in self.unclear else known.get(name) for name in self.parameters]

    @functools.cached_property
    def seconds(self) -> float:
        return self.process.seconds(self.shape) + self.estimator.seconds(self.layout)

    @property
    def footprint(self) -> int:
        return max(super().footprint, self.process.footprint())

    @property
    def is_users(self) -> bool:
        return self.process.is_users or self.estimator.is_users

    @property
    def has_users_data(self) -> bool:
        return self.process.is_users

    def datasets(self, replicates: range) -> Batch:
        if not self.estimator.reads_data:
            nothing = np.empty((len(replicates), 0))
            return Batch(self.layout, nothing, nothing)
        shocks = shock_streams(self.process, self.seed, self.common_shocks, replicates)
        batch = replace(self.process.simulate(shocks), is_continuous=not self.process.may_have_ties)
        return (
            batch if self.estimator.is_users or not batch.objects else as_series(batch, self.shape)
        )

    def estimate(self, replicates: range, batch: Batch) -> Estimates:
        batch = self.estimator.view(batch).after(self.estimator.dates_skipped)
        if not (lost := batch.failed).any():
            found = self.within_ranges(self.estimator.estimate(batch, self.draws(replicates)))
            return replace(found, warnings={**batch.warnings, **found.warnings})
        if lost.all():
            return Estimates(blank_table(len(lost), len(self.parameters)), batch.failures)
        # A kernel needs data in each lane.
        rows = np.where(lost, lost.argmin(), np.arange(len(lost)))
        filled = replace(batch.take(rows), failures=batch.failures)
        found = self.within_ranges(self.estimator.estimate(filled, self.draws(replicates)))
        return replace(found, failures={**batch.failures, **found.failures})


@dataclass(frozen=True)
class Study(SweptJob):
    kind: ClassVar[Kind] = "study"

    process: SettingsGrid[Process]

    def __post_init__(self) -> None:
        """Refuse an estimator that cannot read some of the datasets, and too large a job."""
        if any(family.variants[0].reads_data for family in self.estimators.values()):
            for process in self.process.variants:
                check_simulation(self.process.where, process)
        rows = 0
        for family in self.estimators.values():
            for estimator in family.variants:
                for shape, count in self._shapes(estimator).items():
                    layout = estimator.view(shape)
                    if not estimator.is_users:
                        check_readable(family.where, estimator, self.process.variants[0], shape)
                    check_estimator(family.where, estimator, layout)
                    rows += count * len(estimator.parameters(layout)) * self.header.replicates
                for process in self.process.variants if estimator.is_users else ():
                    with refusing(family.where):
                        estimator.truth(process)
        if rows > _MAX_ROWS:
            raise InputError(f"the job would store {rows:,} rows. The limit is {_MAX_ROWS:,}")
        if self.precision:
            self.precision.check(entry.cell for entry in self)

    @functools.cached_property
    def _declared(self) -> dict[int, Layout]:
        return {id(process): process.layout() for process in self.process.variants}

    @functools.cached_property
    def _tried(self) -> dict[int, Layout]:
        """The layouts for a built-in method. Those of a user's process are found by a trial."""
        first, *others = self.process.variants
        if not (first.is_users and (found := tried(first))):
            return self._declared
        return {id(first): found} | {id(x): tried(x) or x.layout() for x in others}

    def _shape(self, process: Process, estimator: Estimator) -> Layout:
        return (self._declared if estimator.is_users else self._tried)[id(process)]

    def _shapes(self, estimator: Estimator) -> Counter[Layout]:
        return Counter(self._shape(process, estimator) for process in self.process.variants)

    @property
    def subject(self) -> SettingsGrid[Settings]:
        return self.process

    def sources(self) -> Iterator[tuple[Process, dict[str, Any]]]:
        columns = self.process.columns
        return ((process, shown(process, columns)) for process in self.process.variants)

    def cell(self, source: Process, facts: Facts) -> Cell:
        shape = self._shape(source, facts.estimator)
        _, unclear = self._guesses.get(facts.estimator.name, ((), frozenset()))
        return StudyCell(self.header.seed, facts, self.header.common_shocks, source, shape, unclear)

    @functools.cached_property
    def _guesses(self) -> dict[str, tuple[list[str], frozenset[str]]]:
        """The `meanings` of the parameters of each user's estimator that leaves some open."""
        cells, unstated = defaultdict(list), defaultdict[str, set[str]](set)
        every = (each for family in self.estimators.values() for each in family.variants)
        for method, process in itertools.product(every, self.process.variants):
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
        warnings = list(unequal_samples(methods, self.process.variants[0].layout()))
        warnings += self._about_truths()
        fitted = [each for each in self.process.variants if isinstance(each, FittedProcess)]
        warnings += [
            x
            for each in fitted
            for x in each.fit.account["warnings"] + each.fit.cautions(each.shocks)
        ]
        found = {
            "read": [x for each in fitted for x in each.fit.account["read"]],
            "warnings": warnings,
        }
        return {key: list(dict.fromkeys(lines)) for key, lines in found.items() if lines}

    def resolved(self) -> dict[str, Any]:
        job = super().resolved()
        return job | {"simulate": {"model": self.process.variants[0].name, **job["simulate"]}}
