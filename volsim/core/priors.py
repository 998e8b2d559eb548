"""Priors and their supports, as a job writes them: `priors.rho = { beta = [20, 1.5] }`.

A density has two forms. `log_kernel` leaves out the constant and is made of terms, for a compiled
posterior. `log_density` is normalised and works on arrays, for a marginal likelihood. Their last
bits differ, and stored results depend on both, so neither is derived from the other.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from math import inf
from typing import Annotated, Any, ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from volsim.core.settings import SettingError
from volsim.errors import brief, suggest
from volsim.numerics import Floats, entry, lane_count, portable, routine, special
from volsim.numerics.arrays import empty, scatter
from volsim.numerics.elementwise import log_gamma_of, log_of
from volsim.numerics.lanes import Lanes, any_lane, fma, lanes, mask, where
from volsim.numerics.portable import LOG_2PI
from volsim.numerics.recursions.functions import logistic
from volsim.numerics.recursions.terms import Number, exp, log
from volsim.numerics.streams import (
    States,
    Streams,
    gamma_variate,
    log_uniform,
    normal_pair,
    open_stream,
)

Support = Literal["correlation", "share", "positive", "above_two"] | tuple[float, float]
"""The name of a parameter's support, or its ends. A normal prior is truncated to it. Any other
is on the distance from its lower end, which a beta prior measures as a share of the interval."""

RANGES: dict[Support, tuple[float, float, str]] = {
    "share": (0, 1, "strictly between 0 and 1"),
    "correlation": (-1, 1, "strictly between -1 and 1"),
    "positive": (0, inf, "above 0"),
    "above_two": (2, inf, "above 2"),
}


@entry
def _fill_normals(states: States, mean: float, sd: float, limit: float, out: Floats) -> None:
    """Normal variates truncated to (−limit, limit), by rejection."""
    value = empty(out.shape[1])
    for first in range(0, len(out), lane_count()):
        stream, wanted = open_stream(states, first), mask(True)
        while any_lane(wanted):
            value[0] = where(wanted, fma(sd, normal_pair(stream, wanted)[0], mean), value[0])
            wanted &= abs(value[0]) >= limit
        scatter(value, first, out)


@entry
def _fill_gammas(states: States, shape: float, out: Floats) -> None:
    """Gamma variates, as Gamma(shape + 1) × U^(1/shape), which also holds for a shape under 1."""
    value = empty(out.shape[1])
    for first in range(0, len(out), lane_count()):
        stream = open_stream(states, first)
        larger = gamma_variate(stream, lanes(shape + 1))
        value[0] = larger * special.exp(log_uniform(stream) / shape)
        scatter(value, first, out)


def _gammas(shape: float, streams: Streams, name: str = "") -> Floats:
    out = np.empty((len(streams.replicates), 1))
    _fill_gammas(streams.child(name).states(), shape, out)
    return out[:, 0]


def ends_of(support: Support | None) -> tuple[float, float]:
    return RANGES[support][:2] if isinstance(support, str) else support or (-inf, inf)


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


def _log_gamma_density(shape: float, scaled: Floats, x: Floats) -> Floats:
    """The log density of x, if `scaled`, a multiple of x or of 1/x, is Gamma(shape, 1)."""
    return shape * log_of(scaled) - scaled - log_of(x) - log_gamma_of(shape)


class NormalPrior(Family):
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
        (mean, sd), out = self.arguments, np.empty((len(streams.replicates), 1))
        limit = float(self.high) if self.low == -self.high else inf
        _fill_normals(streams.states(), mean, sd, limit, out)
        return out[:, 0]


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
    "normal": NormalPrior,
    "beta": Beta,
    "gamma": Gamma,
    "inverse_gamma": InverseGamma,
    "exponential": Exponential,
    "fixed": Fixed,
}


_ARGUMENTS = {name: family.argument_names for name, family in PRIOR_FAMILIES.items()}
_ANY_SIGN = ("mean", "value")
_LARGEST = 1e100  # squares and their inverses stay finite


FAMILIES: dict[Support | None, tuple[str, ...]] = {
    None: ("normal", "fixed"),
    "correlation": ("beta", "normal", "fixed"),
    "share": ("beta", "normal", "fixed"),
    "positive": ("gamma", "inverse_gamma", "exponential", "fixed"),
    "above_two": ("gamma", "inverse_gamma", "exponential", "fixed"),
}


class Bounded(NamedTuple):
    """A prior on (−1, 1) with the kernel (1 + x)ᵃ⁻¹ (1 − x)ᵇ⁻¹ exp(−precision (x − mean)²/2)."""

    a: float = 1.0
    b: float = 1.0
    mean: float = 0.0
    precision: float = 0.0
    tightness: float = 1.0  # roughly the inverse of its variance

    @classmethod
    def of(cls, prior: Prior) -> "Bounded":
        if prior.family == "beta":
            a, b = prior.arguments
            return cls(a, b, tightness=(a + b) / a * (a + b) / b * (a + b + 1) / 4)
        if prior.family == "normal":
            mean, sd = prior.arguments
            return cls(mean=mean, precision=1 / (sd * sd), tightness=1 + 1 / (sd * sd))
        return cls()


class Positive(NamedTuple):
    """A prior on x > 0 with the kernel x^(power − 1) exp(−rate x − scale/x)."""

    power: float = 0.0
    rate: float = 0.0
    scale: float = 0.0

    @classmethod
    def of(cls, prior: Prior) -> "Positive":
        first, last = prior.arguments[0], prior.arguments[-1]
        return {
            "gamma": cls(first, rate=last),
            "inverse_gamma": cls(-first, scale=last),
            "exponential": cls(1.0, rate=last),
        }.get(prior.family, cls())


def parse(written: Any, families: Mapping[str, Sequence[str]] = _ARGUMENTS) -> Prior:
    if not isinstance(written, dict) or len(written) != 1:
        problem = f"must name one distribution, as {{ normal = [0, 1] }} does, not {brief(written)}"
        raise ValueError(problem)
    ((family, given),) = written.items()
    if family not in families:
        raise ValueError(f"has no distribution called {family}. {suggest(family, families)}")
    names, values = families[family], given if isinstance(given, list) else [given]
    if len(values) != len(names) or any(type(value) not in (int, float) for value in values):
        form = "a number" if family == "fixed" else f"[{', '.join(names)}]"
        raise ValueError(f"must give {family} as {form}, not {brief(given)}")
    for name, value in zip(names, values, strict=True):
        least = -_LARGEST if name in _ANY_SIGN else 1 / _LARGEST
        if not least <= value <= _LARGEST:
            kind = "finite" if name in _ANY_SIGN else "positive, finite"
            raise ValueError(f"needs a {kind} {name}, not {brief(value)}")
    return Prior(family, tuple(value + 0.0 for value in values))


def written(prior: Prior) -> dict[str, Any]:
    return {prior.family: prior.arguments[0] if prior.family == "fixed" else list(prior.arguments)}


Priors = dict[
    str, Annotated[Prior, PlainValidator(lambda given: parse(given)), PlainSerializer(written)]
]


def check_priors(
    priors: Priors, families: Mapping[str, Sequence[str]], support: Callable[[str], Support | None]
) -> None:
    """Refuse a prior on an unknown parameter, or from a family that its sampler cannot use."""
    for name, prior in priors.items():
        if name not in families:
            raise SettingError(f"priors.{name}", f"is not a parameter. {suggest(name, families)}")
        if prior.family not in families[name]:
            allowed = " or ".join(families[name])
            raise SettingError(f"priors.{name}", f"can be {allowed}, but not {prior.family}")
        if prior.family == "fixed" and (own := support(name)):
            low, high = ends_of(own)
            words = RANGES[own][2] if own in RANGES else f"strictly between {low:g} and {high:g}"
            if not low < prior.arguments[0] < high:
                raise SettingError(f"priors.{name}", f"must be fixed {words}")


def arguments(priors: Priors, name: str, family: str) -> tuple[float, ...] | None:
    """The arguments of a parameter's prior, if it is of that family."""
    prior = priors.get(name)
    return prior.arguments if prior and prior.family == family else None


def fixed_values(priors: Priors) -> dict[str, float]:
    return {name: prior.arguments[0] for name, prior in priors.items() if prior.family == "fixed"}


def normal_priors(priors: Priors, names: Sequence[str]) -> Floats:
    """A row of (mean, precision) for each parameter that is not fixed. Flat is precision 0."""
    fixed = fixed_values(priors)
    rows = [arguments(priors, name, "normal") or (0, np.inf) for name in names if name not in fixed]
    return np.array([(mean, 1 / (sd * sd)) for mean, sd in rows], np.float64).reshape(-1, 2)


def within(support: Support | None, z: Number) -> tuple[Number, Number]:
    """The value at coordinate z, and the log of its derivative up to a constant."""
    low, high = ends_of(support)
    if low == -inf and high < inf:
        return high - exp(-z), -z
    if high < inf:
        return low + (high - low) * logistic(z), log(logistic(z) * logistic(-z))
    return (low + exp(z), z) if low > -inf else (z, 0.0)


def coordinate(support: Support | None, x: float) -> float:
    """The coordinate at which the parameter has the value x."""
    if (ends := ends_of(support)) == (-inf, inf):
        return x
    above, below = (gap if gap < inf else 1 for gap in (x - ends[0], ends[1] - x))
    return float(portable.log(np.array([above / below]))[0])


@routine
def log_bounded(prior: Bounded, x: Lanes) -> Lanes:
    """The log prior density of atanh x, Jacobian included, evaluated at x."""
    edges = prior.a * special.log(1 + x) + prior.b * special.log(1 - x)
    return edges - 0.5 * prior.precision * (x - prior.mean) * (x - prior.mean)


@routine
def log_positive(prior: Positive, x: Lanes) -> Lanes:
    """The log prior density of log x, Jacobian included, evaluated at x."""
    return prior.power * special.log(x) - prior.rate * x - prior.scale / x
