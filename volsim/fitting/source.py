"""One fitted model, as the source of scenarios and of a study's datasets."""

import functools
import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from volsim.core.batch import Batch
from volsim.core.distributions.kernels import uniforms
from volsim.core.fitted import FittedModel, Future, Simulated, standard, went_negative
from volsim.core.fitted_state import FittedState
from volsim.core.forecasting import Forecaster
from volsim.core.joint.portfolio import Portfolio
from volsim.core.mcmc import Mcmc
from volsim.core.settings import refusing
from volsim.data.series.preparing import Series
from volsim.data.series.transforms import Inverse
from volsim.fitting.fit import SeriesFit
from volsim.inference.criteria import CRITERIA
from volsim.numerics import Floats
from volsim.numerics.streams import Streams, canonical, digest

Shocks = Literal["model", "residuals"]

EXPLOSIVE = 100
"""A path is explosive if it goes beyond so many times the largest absolute value in the data."""


def path_streams(seed: int, paths: range) -> Streams:
    """Path i depends on the seed and on i, and not on the number of paths or their length."""
    return Streams(digest("paths", seed), paths)


def _picks(streams: Streams, name: str, count: int, among: int) -> NDArray[np.intp]:
    return (uniforms(streams.child(name), count) * among).astype(np.intp)


@dataclass(frozen=True, eq=False)
class FittedSource:
    name: str  # as the job gave it
    method: Forecaster
    series: Series
    portfolio: Portfolio | None
    inverses: tuple[Inverse, ...]  # one for each series of a system
    regressors: tuple[str, ...]  # their names. A system has none, only series
    starts: FittedState
    point: Mapping[str, float]
    truth: Mapping[str, float]  # the estimates that a bootstrap aims at
    residuals: Floats  # standardised
    account: Mapping[str, list[str]]  # what was `read` for the fit, and its `warnings`

    @functools.cached_property
    def original(self) -> Batch:
        """The one dataset that was fitted, in the method's view."""
        return self.method.view(self.series.batch)

    @functools.cached_property
    def checksum(self) -> str:
        own = {k: x for k, x in self.method.identity().items() if k not in self.method.fit_only}
        found = hashlib.sha256(canonical([self.method.name, own, self.inverses]).encode())
        data = self.original.first_alone()
        for array in (data.y, data.x, self.starts):
            found.update(array.tobytes())
        return found.hexdigest()[:16]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FittedSource) and self.checksum == other.checksum

    def __hash__(self) -> int:
        return hash(self.checksum)

    @property
    def model(self) -> FittedModel:
        return self.method.fitted_model(self.original.layout)

    @property
    def needs_regressors(self) -> bool:
        return self.model.mean_needs_regressors or self.model.all_needs_regressors

    def cautions(self, shocks: object) -> list[str]:
        is_mixed = (
            isinstance(shocks, str) and shocks == "residuals" and self.model.has_hidden_volatility
        )
        return [
            f"the residuals of {self.method.name} include the uncertainty of its hidden "
            "volatility, "
            'which the paths then add again. Their tails are too heavy: compare shocks = "model"'
        ] * is_mixed

    @functools.cached_property
    def _innovations(self) -> Floats:
        own = self.model.innovations(self.point, self.starts, self.original)
        return standard(self.residuals) if own is None else own

    def _future(self, streams: Streams, steps: int, shocks: Shocks | Floats) -> Future:
        if not isinstance(shocks, str):
            return Future(streams, steps, shocks=shocks)
        if shocks == "model":
            return Future(streams, steps)
        pool = self._innovations
        return Future(streams, steps, shocks=pool[_picks(streams, "residuals", steps, len(pool))])

    def paths(
        self, streams: Streams, steps: int, shocks: Shocks | Floats, x: Floats | None
    ) -> Simulated:
        """Go on from the last date, each path from a start drawn at random."""
        starts = self.starts
        if len(starts) > 1:
            starts = starts[_picks(streams, "start", 1, len(starts))[:, 0]]
        found = self.model.simulate(starts, self._future(streams, steps, shocks)._replace(x=x))
        means = [each.subtracted_mean for each in self.inverses]
        return found._replace(values=found.values + means) if any(means) else found

    def samples(self, streams: Streams, n: int, shocks: Shocks) -> Floats:
        future = self._future(streams, n, shocks)
        return self.model.resample(self.point, self.starts, self.original, future)

    @functools.cached_property
    def _limits(self) -> Floats:
        observed = self.original.as_several().y[0]
        means = [abs(each.subtracted_mean) for each in self.inverses]
        return np.asarray(EXPLOSIVE * (np.nanmax(abs(observed), axis=0) + means))

    def are_lost(self, values: Floats) -> NDArray[np.bool_]:
        """Whether each path's variance went negative, which only a user's equation allows."""
        if not self.model.may_go_negative:
            return np.zeros(len(values), bool)
        return went_negative(values.sum(axis=2) if values.ndim == 3 else values)

    def are_explosive(self, values: Floats) -> NDArray[np.bool_]:
        values = values[..., : len(self.inverses)] if values.ndim == 3 else values
        if max(values.max(), -values.min()) <= self._limits.min():  # much faster than by path
            return np.zeros(len(values), bool)
        return np.logical_not((abs(values) <= self._limits).reshape(len(values), -1).all(axis=1))


def source_of(fit: SeriesFit, name: str = "", account: Any = None) -> FittedSource:
    cell, method, point = fit.cell, fit.cell.estimator, fit.summary.point()
    assert isinstance(method, Forecaster)
    errors = dict(zip(point, fit.summary.numbers[:, 1].tolist(), strict=True))
    own = method.model_parameters(cell.layout)
    if isinstance(method, Mcmc):
        own = method.quantities(cell.layout)
    else:
        own = own + [x for x in point if x not in CRITERIA and not np.isnan(errors[x])]
    with refusing(""):
        portfolio, rows = cell.portfolio(), fit.table("residuals")
    names = cell.series.regressor_names[: cell.layout.regressors - 1]
    truth = {x: point[x] for x in own if np.isfinite(point[x])}
    z = np.empty(0) if rows is None else rows["value"].drop_null().to_numpy()
    given = method, cell.series, portfolio, cell.inverses, names, fit.starts.ravel()
    return FittedSource(name, *given, point, truth, z, account or {})
