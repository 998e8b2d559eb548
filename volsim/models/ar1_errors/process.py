"""The data-generating process of a regression with AR(1) errors."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from volsim.core.regression.process import Regression, normals
from volsim.core.settings import Real
from volsim.models.ar1_errors.simulation import autoregress
from volsim.numerics import Floats
from volsim.numerics.streams import Streams


class Ar1Errors(Regression):
    """A regression with autocorrelated errors: y = xβ + u, u = ρ u₋₁ + ε, ε ~ N(0, σ²)."""

    name: ClassVar[str] = "ar1_errors"

    rho: Annotated[Real, Field(gt=-1, lt=1)] = 0.9
    """The errors' autocorrelation."""
    sigma2: Annotated[Real, Field(gt=0)] = 1.0
    """The variance of the innovation ε."""
    start: Literal["stationary", "zero"] = "stationary"
    """Whether the first error is drawn from its stationary distribution or is zero."""

    def truth(self) -> dict[str, float]:
        white_noise = {"ar_1": 0.0} if self.rho == 0 else {}
        return {**super().truth(), "rho": self.rho, "sigma2": self.sigma2, **white_noise}

    def errors(self, x: Floats, streams: Streams) -> Floats:
        shocks = normals(streams, self.n)
        return autoregress(shocks, self.rho, self.sigma2, self.start == "stationary")
