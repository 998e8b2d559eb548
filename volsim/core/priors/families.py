"""The families of priors. Each class has its arguments, its density and its draws.

A density has two forms. `log_kernel` leaves out the constant and is made of terms, for a compiled
posterior. `log_density` is normalised and works on arrays, for a marginal likelihood. Their last
bits differ, and stored results depend on both, so neither is derived from the other.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from math import inf
from typing import ClassVar

import numpy as np

from volsim.core.priors.kernels import gammas, normals
from volsim.core.priors.support import Support, ends_of
from volsim.numerics import Floats
from volsim.numerics.constants import LOG_2PI
from volsim.numerics.elementwise import log_gamma_of, log_of
from volsim.numerics.recursions.terms import Number, log
from volsim.numerics.streams import Streams


@dataclass(frozen=True)
class Prior:
    """A prior as a job states it."""

    family: str
    arguments: tuple[float, ...]

    def on(self, support: Support | None) -> "Family":
        """The distribution that it gives to a parameter with that range."""
        return PRIOR_FAMILIES[self.family](self.arguments, *ends_of(support))


@dataclass(frozen=True)
class Family(ABC):
    argument_names: ClassVar[tuple[str, ...]]

    arguments: tuple[float, ...]
    low: float
    high: float

    @abstractmethod
    def log_kernel(self, x: Number) -> Number: ...

    @abstractmethod
    def log_density(self, x: Floats) -> Floats: ...

    @abstractmethod
    def draw(self, streams: Streams) -> Floats:
        """One value for each stream."""


def _gammas(shape: float, streams: Streams, name: str = "") -> Floats:
    return gammas(shape, streams.child(name))


def _log_gamma_density(shape: float, scaled: Floats, x: Floats) -> Floats:
    """The log density of x, if `scaled`, a multiple of x or of 1/x, is Gamma(shape, 1)."""
    return shape * log_of(scaled) - scaled - log_of(x) - log_gamma_of(shape)


class Normal(Family):
    """A normal prior. Its density is not renormalised for any truncation to the support."""

    argument_names = ("mean", "sd")

    def log_kernel(self, x: Number) -> Number:
        mean, sd = self.arguments
        return -0.5 * ((x - mean) / sd) * ((x - mean) / sd)

    def log_density(self, x: Floats) -> Floats:
        mean, sd = self.arguments
        return -0.5 * (np.square((x - mean) / sd) + LOG_2PI) - log_of(sd)

    def draw(self, streams: Streams) -> Floats:
        """Draw, truncating only to a support symmetric about 0. The caller rejects for others."""
        mean, sd = self.arguments
        return normals(mean, sd, float(self.high) if self.low == -self.high else inf, streams)


class Beta(Family):
    argument_names = ("a", "b")

    def log_kernel(self, x: Number) -> Number:
        a, b = self.arguments
        return (a - 1) * log(x - self.low) + (b - 1) * log(self.high - x)

    def log_density(self, x: Floats) -> Floats:
        a, b = self.arguments
        constant = log_gamma_of(a + b) - log_gamma_of(a) - log_gamma_of(b)
        edges = (a - 1) * log_of(x - self.low) + (b - 1) * log_of(self.high - x)
        return constant + edges - (a + b - 1) * log_of(self.high - self.low)

    def draw(self, streams: Streams) -> Floats:
        a, b = self.arguments
        successes, failures = _gammas(a, streams), _gammas(b, streams, "other")
        return (self.high * successes + self.low * failures) / (successes + failures)


class Gamma(Family):
    argument_names: ClassVar[tuple[str, ...]] = ("shape", "rate")

    def shape_and_rate(self) -> tuple[float, ...]:
        return self.arguments

    def log_kernel(self, x: Number) -> Number:
        shape, rate = self.shape_and_rate()
        return (shape - 1) * log(x - self.low) - rate * (x - self.low)

    def log_density(self, x: Floats) -> Floats:
        shape, rate = self.shape_and_rate()
        return _log_gamma_density(shape, rate * (x - self.low), x - self.low)

    def draw(self, streams: Streams) -> Floats:
        shape, rate = self.shape_and_rate()
        return self.low + _gammas(shape, streams) / rate


class Exponential(Gamma):
    argument_names = ("rate",)

    def shape_and_rate(self) -> tuple[float, ...]:
        return 1.0, *self.arguments


class InverseGamma(Family):
    argument_names = ("shape", "scale")

    def log_kernel(self, x: Number) -> Number:
        shape, scale = self.arguments
        return -(shape + 1) * log(x - self.low) - scale / (x - self.low)

    def log_density(self, x: Floats) -> Floats:
        shape, scale = self.arguments
        return _log_gamma_density(shape, scale / (x - self.low), x - self.low)

    def draw(self, streams: Streams) -> Floats:
        shape, scale = self.arguments
        return self.low + scale / _gammas(shape, streams)


class Fixed(Family):
    """A point mass, whose density is with respect to counting measure."""

    argument_names = ("value",)

    def log_kernel(self, x: Number) -> Number:
        return 0.0

    def log_density(self, x: Floats) -> Floats:
        return np.zeros_like(x)

    def draw(self, streams: Streams) -> Floats:
        return np.full(len(streams.replicates), self.arguments[0])


PRIOR_FAMILIES: dict[str, type[Family]] = {
    "normal": Normal,
    "beta": Beta,
    "gamma": Gamma,
    "inverse_gamma": InverseGamma,
    "exponential": Exponential,
    "fixed": Fixed,
}
