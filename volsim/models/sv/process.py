"""The data-generating process of the stochastic volatility model."""

import math
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from volsim.core.batch import Layout
from volsim.core.regression.design import Design
from volsim.core.regression.process import Coefficients, Observations, Regression
from volsim.core.settings import Correlation, Real, SettingError
from volsim.models.sv.implied import implied_by
from volsim.models.sv.simulation import Course, simulate
from volsim.numerics import Floats
from volsim.numerics.streams import Streams

OWN = "sv."
"""The prefix of this model's true values, since its rho and sigma2 are not a regression's."""

Start = Literal["stationary", "mean"]

_LARGEST_LOG_VARIANCE = 600


class Sv(Regression):
    """Stochastic volatility: y = xβ + exp(h/2) ε, and next h = μ + φ(h − μ) + σ η."""

    name: ClassVar[str] = "sv"

    n: Observations = 1000
    """Observations in a dataset."""
    beta: Coefficients = Field(default=[0.0])
    """The mean, then a coefficient for each column of the design."""
    design: Design = "random"
    """The regressors: "random" (standard normal, drawn anew for each replicate) or the path of a
    CSV file."""
    mu: Real = -1.0
    """The mean of the log variance h."""
    phi: Correlation = 0.95
    """The persistence of the log variance: its AR(1) coefficient."""
    sigma: Annotated[Real, Field(ge=0)] = 0.25
    """The sd of the shocks to the log variance."""
    nu: Annotated[Real, Field(gt=2)] | None = None
    """Degrees of freedom, if ε is a t variate of unit variance and not a normal one."""
    rho: Correlation = 0.0
    """Leverage: the correlation of ε, or of its normal part, with the shock to the next h."""
    start: Start = "stationary"
    """Whether the first h is drawn from its stationary distribution, or is one step from μ."""

    @property
    def _stationary_sd(self) -> float:
        return self.sigma / math.sqrt((1 - self.phi) * (1 + self.phi))

    @model_validator(mode="after")
    def _check_values(self) -> Self:
        self.check_range()
        return self

    def check_range(self) -> None:
        if (size := abs(self.mu) + 5 * self._stationary_sd) > _LARGEST_LOG_VARIANCE:
            key = "mu" if abs(self.mu) > size / 2 else "sigma"
            raise SettingError(
                key, f"gives log variances of size {size:.4g}, beyond floating point"
            )

    def seconds(self, layout: Layout) -> float:
        return super().seconds(layout) + 8e-9 * layout.n

    def truth(self) -> dict[str, float]:
        own = {name: getattr(self, name) for name in ("mu", "phi", "sigma", "rho", "nu")}
        own |= implied_by(self.phi, self.sigma, self.rho, self.nu)
        own["sigma2"] = self.sigma * self.sigma
        known = {OWN + name: value for name, value in own.items() if value not in (None, math.inf)}
        return {**super().truth(), **known, "rho": 0.0, "ar_1": 0.0}

    def course(self) -> Course:
        first_sd = self._stationary_sd if self.start == "stationary" else self.sigma
        nu = self.nu or math.inf
        return Course(self.mu, self.phi, self.sigma, self.rho, nu, self.mu, first_sd)

    def errors(self, x: Floats, streams: Streams) -> Floats:
        return simulate(self.course(), self.n, streams)[1]
