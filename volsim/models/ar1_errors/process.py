"""The data-generating process of a regression with AR(1) errors."""

from math import sqrt
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from volsim.core.regression.process import Regression, normals
from volsim.core.settings import Real
from volsim.numerics import Floats, entry
from volsim.numerics.streams import Streams


@entry
def _accumulate(u: Floats, rho: float) -> None:
    """Turn each row of innovations into the errors uₜ = ρuₜ₋₁ + εₜ."""
    for row in range(u.shape[0]):
        for t in range(1, u.shape[1]):
            u[row, t] += rho * u[row, t - 1]


class Ar1Errors(Regression):
    """A regression with autocorrelated errors: y = xβ + u, u = ρ u₋₁ + ε, ε ~ N(0, σ²)."""

    name = "ar1_errors"

    rho: Annotated[Real, Field(gt=-1, lt=1)] = 0.9
    """The errors' autocorrelation."""
    sigma2: Annotated[Real, Field(gt=0)] = 1.0
    """The variance of the innovation ε."""
    start: Literal["stationary", "zero"] = "stationary"
    """Whether the first error is drawn from its stationary distribution or is zero."""

    def truth(self) -> dict[str, float]:
        white_noise = {"ar_1": 0.0} if self.rho == 0 else {}
        return {**super().truth(), "rho": self.rho, "sigma2": self.sigma2, **white_noise}

    def volatility(self, x: Floats, streams: Streams) -> float:
        return sqrt(self.sigma2)

    def errors(self, x: Floats, streams: Streams) -> Floats:
        u, rho = np.ascontiguousarray(sqrt(self.sigma2) * normals(streams, self.n)), self.rho
        u[:, 0] = u[:, 0] / sqrt((1 - rho) * (1 + rho)) if self.start == "stationary" else 0
        _accumulate(u, rho)
        return u
