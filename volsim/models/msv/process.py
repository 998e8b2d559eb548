"""The process msv."""

import functools
from typing import Annotated, Any, ClassVar, Self

from pydantic import BeforeValidator, Field, model_validator

from volsim.core.base import Process
from volsim.core.batch import Batch, Layout
from volsim.core.joint.pairs import Correlations, all_pairs, matrix_of_setting, with_dimension
from volsim.core.regression.process import MAX_VALUES, Observations, normals, numbered
from volsim.core.settings import Correlation, Real, SettingError, Whole, listed
from volsim.models.sv.process import Start, Sv
from volsim.models.sv.simulation import simulate
from volsim.numerics import Floats
from volsim.numerics.dense import cholesky, product
from volsim.numerics.streams import Streams

_MOST_SERIES = 100
_OWN = ("mu", "phi", "sigma")


class Msv(Process):
    """Several stochastic volatility series, y = exp(h/2) ε, whose errors ε are correlated. Each log
    variance has its own independent shocks: next h = μ + φ(h − μ) + σ η."""

    name: ClassVar[str] = "msv"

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

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        for name in (name for name in _OWN if len(getattr(self, name)) not in (1, self.dimension)):
            raise SettingError(name, f"must be a number, or a list of {self.dimension}")
        if (size := self.n * self.dimension) > MAX_VALUES:
            raise SettingError("n", f"× dimension is {size:,}. The limit is {MAX_VALUES:,}")
        for i in range(len(self._matrix)):
            self._margin(i).check_range()
        return self

    def layout(self) -> Layout:
        return Layout(self.n, series=self.dimension, names=tuple(numbered("y", self.dimension)))

    def seconds(self, layout: Layout) -> float:
        return self.n * self.dimension * (2e-8 + 1e-9 * self.dimension)

    def truth(self) -> dict[str, float]:
        pairs = all_pairs(self.dimension)
        known = dict(zip(pairs.names, self._matrix[pairs].tolist(), strict=True))
        for i, own in enumerate(map(self._margin, range(self.dimension)), 1):
            known |= {
                f"mu_{i}": own.mu,
                f"sigma_{i}": own.sigma,
                f"sigma2_{i}": own.sigma * own.sigma,
            }
            known |= {f"phi_{i}": own.phi} if own.sigma else {}
        return known

    def simulate(self, streams: Streams) -> Batch:
        e = normals(streams, self.n * self.dimension).reshape(-1, self.n, self.dimension)
        y = product(e, cholesky(self._matrix)[0])
        for i in range(self.dimension):
            y[..., i] = simulate(
                self._margin(i).course(), self.n, streams.child("series", i), y[..., i]
            )[1]
        return Batch.of_series(self.layout(), y)
