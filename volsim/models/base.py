"""The two abstractions: a process simulates a batch of datasets, and an estimator reads one."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from volsim.inference import COLUMNS
from volsim.models.settings import Settings
from volsim.numerics import Floats
from volsim.numerics.streams import Streams

Flags = Mapping[str, NDArray[np.bool_]]


@dataclass(frozen=True)
class Layout:
    """What is known about datasets before seeing them: enough to refuse an estimator or cost it."""

    n: int
    regressors: int = 1  # the constant included
    variance_columns: tuple[int, ...] | None = None  # regressors that drive the variance, from 1

    @property
    def values(self) -> int:
        """Numbers in one dataset."""
        return self.n * (self.regressors + 1)


@dataclass(frozen=True)
class Batch:
    """Datasets of one layout, one to a row."""

    layout: Layout
    y: Floats  # (datasets, n)
    x: Floats  # (datasets, n, regressors); the first regressor is the constant


@dataclass(frozen=True)
class Estimates:
    """An estimator's findings on a batch. Flags map a reason to the datasets it applies to."""

    table: Floats  # (datasets, parameters, COLUMNS)
    failures: Flags = field(default_factory=dict)  # no estimate; the first reason is the status
    warnings: Flags = field(default_factory=dict)  # an estimate that counts, with a doubt


def blank_table(datasets: int, parameters: int) -> Floats:
    return np.full((datasets, parameters, len(COLUMNS)), np.nan)


class Model(Settings):
    name: ClassVar[str]
    revision: ClassVar[int] = 1
    """Raise this whenever the model's numbers change, so that old and new results never mix."""

    @abstractmethod
    def seconds(self, layout: Layout) -> float:
        """Rough CPU time per dataset. The scheduler corrects it as it measures."""


class Process(Model):
    @abstractmethod
    def layout(self) -> Layout: ...

    @abstractmethod
    def truth(self) -> dict[str, float]:
        """True values by parameter name, in the terms of any estimator that the process suits."""

    @abstractmethod
    def simulate(self, streams: Streams) -> Batch:
        """One dataset per stream."""


class Estimator(Model):
    advice: ClassVar[Mapping[str, str]] = {}
    """What each of its failures and warnings means, and what to try."""

    @property
    def iterations(self) -> int:
        """MCMC iterations per dataset."""
        return 0

    def check(self, layout: Layout) -> None:
        """Raise `SettingError` if such datasets cannot be estimated with these settings."""

    @abstractmethod
    def parameters(self, layout: Layout) -> list[str]:
        """Everything it reports, in the order of its table."""

    def truth(self, process: Process) -> dict[str, float]:
        """Those true values of the process that this estimator aims at."""
        return process.truth()

    def footprint(self, layout: Layout) -> int:
        """Numbers that it holds for each dataset of a batch, which sets the size of batches."""
        return layout.values

    @abstractmethod
    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        """A dataset's row may depend only on that dataset and its stream."""
