"""The process msv, at given parameters or going on from a fit."""

import functools
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from volsim.core.base import Process
from volsim.core.batch import Batch, Layout
from volsim.core.fitted import Future, Moved
from volsim.core.fitted_state import FittedState, evenly
from volsim.core.joint.forecasting import CorrelatedMargins, joined_starts
from volsim.core.joint.pairs import (
    Correlations,
    all_pairs,
    correlation_matrix,
    matrix_of_setting,
    with_dimension,
)
from volsim.core.regression.process import MAX_VALUES, Observations, normals, numbered
from volsim.core.settings import Correlation, Real, SettingError, Whole, checks_settings, listed
from volsim.models.sv.fitted import MOST_FILTERED, predicted_sd
from volsim.models.sv.process import Start, Sv, simulate
from volsim.numerics import Floats
from volsim.numerics.dense import cholesky, inverse, product
from volsim.numerics.streams import Streams

_MOST_SERIES = 100
_OWN = ("mu", "phi", "sigma")


class Msv(Process):
    """Several stochastic volatility series, y = exp(h/2) ε, whose errors ε are correlated. Each log
    variance has its own independent shocks: next h = μ + φ(h − μ) + σ η."""

    name = "msv"

    n: Observations = 1000
    """Observations in a dataset."""
    dimension: Annotated[Whole, Field(ge=2, le=_MOST_SERIES)] = 2
    """The number of series."""
    correlation: Correlations = 0.5
    """The correlation matrix of ε, as a list of rows, or one value for all pairs."""
    mu: Annotated[list[Real], BeforeValidator(listed)] = Field(default=[-1.0])
    """The mean of the log variance. Like phi and sigma, it is a number, or one for each series."""
    phi: Annotated[list[Correlation], BeforeValidator(listed)] = Field(default=[0.95])
    """The persistence of the log variance."""
    sigma: Annotated[list[Annotated[Real, Field(ge=0)]], BeforeValidator(listed)] = Field(
        default=[0.25]
    )
    """The sd of the shocks to the log variance."""
    start: Start = "stationary"
    """Whether the first h is drawn from its stationary distribution, or is one step from μ."""

    @model_validator(mode="before")
    @classmethod
    def _count_the_series(cls, given: Any) -> Any:
        return with_dimension(given, ("correlation", *_OWN))

    @functools.cached_property
    def _matrix(self) -> Floats:
        return matrix_of_setting(self.correlation, self.dimension)

    def _margin(self, i: int) -> Sv:
        own: dict[str, Any] = {name: (x := getattr(self, name))[i % len(x)] for name in _OWN}
        return Sv.model_construct(n=self.n, start=self.start, **own)

    @checks_settings
    def _check_together(self) -> None:
        for name in (name for name in _OWN if len(getattr(self, name)) not in (1, self.dimension)):
            raise SettingError(name, f"must be a number, or a list of {self.dimension}")
        if (size := self.n * self.dimension) > MAX_VALUES:
            raise SettingError("n", f"× dimension is {size:,}. The limit is {MAX_VALUES:,}")
        for i in range(len(self._matrix)):
            self._margin(i).check_range()

    def layout(self) -> Layout:
        return Layout(self.n, series=self.dimension, names=tuple(numbered("y", self.dimension)))

    def seconds(self, layout: Layout) -> float:
        return self.n * self.dimension * (2e-8 + 1e-9 * self.dimension)

    def truth(self) -> dict[str, float]:
        pairs = all_pairs(self.dimension)
        known = dict(zip(pairs.names, self._matrix[pairs].tolist(), strict=True))
        for i, own in enumerate(map(self._margin, range(self.dimension)), 1):
            variance = own.sigma * own.sigma
            known |= {f"mu_{i}": own.mu, f"sigma_{i}": own.sigma, f"sigma2_{i}": variance}
            known |= {f"phi_{i}": own.phi} if own.sigma else {}
        return known

    def simulate(self, streams: Streams) -> Batch:
        e = normals(streams, self.n * self.dimension).reshape(-1, self.n, self.dimension)
        y = product(e, cholesky(self._matrix)[0])
        volatility = np.empty(y.shape)
        for i in range(self.dimension):
            own_streams = streams.child("series", i)
            course = self._margin(i).course()
            volatility[..., i], y[..., i] = simulate(course, self.n, own_streams, y[..., i])
        return Batch.of_series(self.layout(), y, volatility=volatility)


def _own(point: Mapping[str, float], i: int) -> dict[str, float]:
    return {name: point[f"{name}_{i + 1}"] for name in _OWN}


def _alone(several: Batch, i: int) -> Batch:
    return Batch.of_series(Layout(several.layout.n), several.y[..., i])


class FittedMsv(CorrelatedMargins):
    def _mixed(self, correlations: Mapping[str, float] | FittedState, future: Future) -> Floats:
        root = cholesky(correlation_matrix(correlations, self.series))[0]
        return future.stressed(product(future.normal_shocks(self.series), root))

    def correlated(self, starts: FittedState, future: Future) -> tuple[Floats, Floats | None]:
        mixed = self._mixed(starts, future)
        return mixed, self.split(starts)[1][:, None] if future.with_moments else None

    def resample(
        self, point: Mapping[str, float], starts: FittedState, original: Batch, future: Future
    ) -> Floats:
        z = self._mixed(point, future)
        each = []
        for i, own in enumerate(self.split(starts[:1])[0]):
            its_future = self.future_of(future, z, i)
            each.append(
                self.margins[i].resample(_own(point, i), own, _alone(original, i), its_future)
            )
        return np.stack(each, axis=2)

    def residuals(self, point: Mapping[str, float], original: Batch) -> Floats:
        """Each return over its sd given its own series' past, as (dates, series)."""
        each = [y / predicted_sd(y, _own(point, i)) for i, y in enumerate(original.y[0].T)]
        return np.transpose(each)

    def innovations(
        self, point: Mapping[str, float], starts: FittedState, original: Batch
    ) -> Floats:
        """The residuals with their own correlations taken out."""
        z = self.residuals(point, original)
        return product(z, inverse(cholesky(product(z.T, z) / len(z))[0]))

    def moved_on(self, starts: FittedState, series: Batch, new: int, streams: Streams) -> Moved:
        """Each series is filtered on its own returns, as its own model is that of sv."""
        margins, shared = self.split(evenly(starts, min(len(starts), MOST_FILTERED)))
        alone = [_alone(series, i) for i in range(len(margins))]
        each = [self.margins[i].moved_on(x, alone[i], new, streams) for i, x in enumerate(margins)]
        moments = np.stack([x.moments for x in each if x.moments is not None], axis=2)
        names = tuple(all_pairs(self.series).names)
        joined = joined_starts([x.starts for x in each], names, shared)
        return Moved(joined, moments.reshape(len(moments), -1))
