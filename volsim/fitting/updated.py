"""The cell of a series that has grown since it was fitted. It keeps the earlier estimates."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from volsim.core.batch import Batch
from volsim.core.estimates import Estimates
from volsim.core.fit_result import Earlier, FitResult, FitSummary
from volsim.core.updating import Refiltering, Updatable
from volsim.data.series.preparing import checksum
from volsim.fitting.cell import FitCell, seconds_to_forecast
from volsim.inference import COLUMNS
from volsim.numerics.streams import Streams


@dataclass(frozen=True)
class UpdatedCell(FitCell):
    estimator: Updatable
    earlier: Earlier = field(compare=False)
    summary: FitSummary = field(compare=False)
    tables: Mapping[str, Any] = field(compare=False)
    """The earlier rows that are kept, by table. There are none if the method is `Refiltering`."""

    def source(self) -> dict[str, Any]:
        return super().source() | {
            "updated": f"from a state with checksum {checksum(self.earlier.starts)}"
        }

    @property
    def shares_a_batch(self) -> bool:
        return isinstance(self.estimator, Refiltering)

    @property
    def step(self) -> int:
        return 1

    @property
    def iterations(self) -> int:
        return 0

    @functools.cached_property
    def seconds(self) -> float:
        filtering = (
            1e-7 * self.layout.n
            if isinstance(self.estimator, Refiltering)
            else 2e-3 * self.earlier.new
        )
        return filtering + seconds_to_forecast(self.estimator, self.layout)

    @property
    def kept(self) -> Mapping[str, Any]:
        return self.tables

    def summarise(self, found: FitResult) -> FitSummary:
        return self.summary

    def whole(self, replicates: int = 1) -> range:
        return range(1)

    def fit_beside(self, cells: Sequence[Self], batch: Batch, streams: Streams) -> FitResult:
        table = np.array([cell.summary.numbers[:, : len(COLUMNS)] for cell in cells])
        unbounded = tuple(np.flatnonzero(np.isinf(table[..., 0]).any(axis=0)).tolist())
        words = sorted({cell.summary.warning for cell in cells if cell.summary.warning})
        warnings = {x: np.array([cell.summary.warning == x for cell in cells]) for x in words}
        paths = self.estimator.update(batch, [cell.earlier for cell in cells], streams)
        return FitResult(Estimates(table, {}, warnings, unbounded), later=paths)

    def fit(self, runs: range) -> FitResult:
        with np.errstate(all="ignore"):
            return self.fit_beside([self], self.batch(), self.draws(runs))
