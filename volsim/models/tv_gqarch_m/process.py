"""The data-generating process of the time-varying GQARCH-M model."""

from typing import ClassVar, Self

import numpy as np
from pydantic import model_validator

from volsim.core.base import Process, Property
from volsim.core.batch import Batch, Layout
from volsim.core.regression.process import Observations
from volsim.core.settings import Real
from volsim.models.tv_gqarch_m.model import NAMES, Theta, check_ranges
from volsim.models.tv_gqarch_m.moments import properties
from volsim.models.tv_gqarch_m.simulation import run
from volsim.numerics.streams import Streams


class TvGqarchM(Process):
    """GQARCH-M with a price of risk d that varies: y = d h + ε, where ε has variance h,
    next h = ω + α(ε − γ)² + βh, and next d = δ + φ(d − δ) + σ u."""

    name: ClassVar[str] = "tv_gqarch_m"

    n: Observations = 1000
    """Observations in a dataset. The first has the mean of h as its variance."""
    delta: Real = 0.1
    """The mean of the price of risk."""
    phi: Real = 0.7
    """The persistence of the price of risk: its AR(1) coefficient."""
    sigma_u: Real = 0.2
    """The sd of the shocks to the price of risk."""
    omega: Real = 0.08
    """The constant in the variance."""
    alpha: Real = 0.1
    """The ARCH coefficient: the weight of the last (ε − γ)² in the variance."""
    gamma: Real = 0.4
    """The asymmetry: the error that raises the variance least. If it is positive, negative errors
    raise the variance more than positive ones do."""
    beta: Real = 0.8
    """The weight of the last variance. alpha + beta must be less than 1."""

    @model_validator(mode="after")
    def _check_ranges(self) -> Self:
        check_ranges(self.theta._asdict())
        return self

    @property
    def theta(self) -> Theta[float]:
        return Theta(*(getattr(self, name) for name in NAMES))

    def layout(self) -> Layout:
        return Layout(self.n)

    def seconds(self, layout: Layout) -> float:
        return 9e-9 * layout.n

    def truth(self) -> dict[str, float]:
        """No shared true values: these names differ in other models. Its methods use `theta`."""
        return {}

    def simulate(self, streams: Streams) -> Batch:
        y = run(np.array([self.theta]), streams, self.n)[..., 0]
        return Batch(self.layout(), y, np.broadcast_to(1.0, (*y.shape, 1)))

    def properties(self, lags: int) -> list[Property]:
        return list(properties(self.theta, lags))
