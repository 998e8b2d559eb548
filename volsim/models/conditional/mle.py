"""Maximum likelihood, for any dynamics."""

import functools
from abc import abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple

import numpy as np

from volsim.inference import COLUMNS
from volsim.models.base import Batch, Layout
from volsim.models.conditional.errors import lower_tail
from volsim.models.conditional.estimator import ConditionalEstimator
from volsim.models.conditional.sample import Sample, Specification
from volsim.models.estimates import Estimates, blank_table
from volsim.models.findings import Findings, Paths
from volsim.numerics import Floats, portable
from volsim.numerics.streams import Streams

if TYPE_CHECKING:
    from volsim.models.conditional.likelihood import Likelihood
    from volsim.numerics.recursions.objective import Maximum

CRITERIA = ["loglik", "aic", "bic"]
_NOT_TESTED = ("nu", "persistence", "p_", "duration", "g_")  # zero is no hypothesis of interest


@functools.lru_cache(maxsize=1024)
def _log(count: int) -> float:
    return float(portable.log(np.array([count], np.float64))[0])


def criteria(loglik: Floats, k: int, n: int) -> Floats:
    """Those of `CRITERIA` along the last axis, for k parameters and n dates."""
    return np.transpose([loglik, 2 * k - 2 * loglik, k * _log(n) - 2 * loglik])


class Top(NamedTuple):
    likelihood: "Likelihood"
    sample: Sample
    points: Floats


class Mle(ConditionalEstimator):
    advice: ClassVar[Mapping[str, str]] = {
        **ConditionalEstimator.advice,
        "not_converged": "no maximum was found. The series may be too short for this model, or "
        "have outliers or long runs of one value",
        "on_bound": "an estimate is at the edge of its range. It gets no standard error, and the "
        "others' take it as known. A simpler model may do",
        "nonstationary": "the estimates are not those of a stationary model, so its forecasts do "
        "not settle. Look for a break in the series",
        "not_invertible": "the search ended where large errors lower the variance. The likelihood "
        "is erratic there, so this is only the highest point found, with no standard errors. "
        'Try variance = "gjr", or a longer series',
        "singular_hessian": "the likelihood is flat in some direction, so there are no standard "
        "errors. Try a simpler model",
    }

    se: Literal["robust", "hessian", "opg"] = "robust"
    """Standard errors: Bollerslev and Wooldridge's sandwich, or from the Hessian or the outer
    product of the scores alone."""

    @abstractmethod
    def likelihood(self, spec: Specification) -> "Likelihood": ...

    @abstractmethod
    def search(self, likelihood: "Likelihood", sample: Sample) -> "Maximum": ...

    @abstractmethod
    def derived_parameters(self) -> list[str]: ...

    def inspect(self, top: Top, rows: dict[str, Floats]) -> dict[str, Any]:
        """Doubts of the family's own, which come first. It may also relabel the rows."""
        return {}

    def may_be_erratic(self, rows: dict[str, Floats]) -> Any:
        """Whether the model may never forget its start there. Its likelihood then has no top."""
        return False

    def regimes_by_date(self, filtered: Floats, values: Mapping[str, float]) -> Any:
        """`Paths.regimes`, for one dataset."""
        return None

    def parameters(self, layout: Layout) -> list[str]:
        return self.model_parameters(layout) + self.derived_parameters() + CRITERIA

    def _maximise(self, batch: Batch) -> tuple[Estimates, Top]:
        spec, sample = self.standardised(batch, {})
        likelihood = self.likelihood(spec)
        points, value, converged = self.search(likelihood, sample)
        found, log_scale, doubts = likelihood.table(points, sample, self.se)
        top, names = Top(likelihood, sample, points), self.parameters(batch.layout)
        rows = dict(zip(likelihood.reported, found.swapaxes(0, 1), strict=True))
        doubts = self.inspect(top, rows) | doubts

        table = blank_table(len(points), len(names))
        for i, name in enumerate(names[: -len(CRITERIA)]):
            kept = len(COLUMNS) - name.startswith(_NOT_TESTED)
            table[:, i, :kept] = rows[name][:, :kept]
        n, k = sample.data.shape[1] - spec.dynamics.marks, points.shape[1]
        table[:, -3:, 0] = criteria(value - n * log_scale, k, n)
        erratic = ~converged & self.may_be_erratic(rows)
        table[erratic, :, 1:], doubts = np.nan, {"not_invertible": erratic} | doubts
        failures = {"singular": sample.singular, "not_converged": ~converged & ~erratic}
        return Estimates(table, failures, doubts), top

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        return self._maximise(batch)[0]

    def fit(self, batch: Batch, streams: Streams) -> Findings:
        """The paths and the forecasts take the estimates as known."""
        estimates, (likelihood, sample, points) = self._maximise(batch)

        def paths(row: int) -> Paths:
            dynamics, own = self.dynamics(), sample.take(slice(row, row + 1))
            sd, filtered, start = likelihood.follow(points[row], own)
            values = dict(zip(start.names, start.values[0].tolist(), strict=True))
            tail = functools.partial(lower_tail, dynamics.dist, values.get("nu", 0.0))
            return Paths(
                volatility=sd[None],
                regimes=self.regimes_by_date(filtered, values),
                next_tail=tail if dynamics.regime_count == 1 else None,
                **self.futures(batch, row, start, streams.states()[row]),
            )

        return Findings(estimates, later=paths)
