"""The cell of a series that has grown since it was fitted. It keeps the earlier estimates."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from volsim.core.batch import Batch
from volsim.core.estimates import Estimates
from volsim.core.fit_result import Earlier, FitResult
from volsim.data.series.preparing import checksum
from volsim.fitting.cell import FitCell, seconds_to_forecast
from volsim.fitting.summary import Report
from volsim.inference import COLUMNS
from volsim.numerics.streams import Streams


@dataclass(frozen=True)
class UpdatedCell(FitCell):
    earlier: Earlier = field(compare=False)
    report: Report = field(compare=False)
    tables: Mapping[str, Any] = field(compare=False)
    """The earlier rows that are kept, by table. There are none if the method `refilters`."""

    def source(self) -> dict[str, Any]:
        return super().source() | {
            "updated": f"from a state with checksum {checksum(self.earlier.starts)}"
        }

    @property
    def shares_a_batch(self) -> bool:
        return self.estimator.refilters

    @property
    def step(self) -> int:
        return 1

    @property
    def iterations(self) -> int:
        return 0

    @functools.cached_property
    def seconds(self) -> float:
        filtering = 1e-7 * self.layout.n if self.estimator.refilters else 2e-3 * self.earlier.new
        return (
            filtering
            + seconds_to_forecast(self.estimator, self.layout) * self.estimator.runs_in_a_fit
        )

    def whole(self, replicates: int = 1) -> range:
        return range(1)

    def fit_beside(self, cells: Sequence[Self], batch: Batch, streams: Streams) -> FitResult:
        table = np.array([cell.report.numbers[:, : len(COLUMNS)] for cell in cells])
        unbounded = tuple(np.flatnonzero(np.isinf(table[..., 0]).any(axis=0)).tolist())
        words = sorted({cell.report.warning for cell in cells if cell.report.warning})
        warnings = {x: np.array([cell.report.warning == x for cell in cells]) for x in words}
        paths = self.estimator.update(batch, [cell.earlier for cell in cells], streams)
        return FitResult(Estimates(table, {}, warnings, unbounded), later=paths)

    def fit(self, runs: range) -> FitResult:
        with np.errstate(all="ignore"):
            return self.fit_beside([self], self.batch(), self.draws(runs))
