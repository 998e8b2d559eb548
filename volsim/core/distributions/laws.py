"""The distributions of a model that a user writes. Their arguments may change from date to date.

Those of a location and a scale take their densities from the built-in errors. A draw is a function
of noise that needs no arguments, so the noise can be drawn before a recursion runs.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple

from volsim.core.distributions.base import NORMAL, Distribution
from volsim.core.distributions.ged import GED, log_width
from volsim.core.distributions.student_t import SKEW_T, STUDENT_T, log_t_density, mean_and_sd
from volsim.numerics.recursions import probabilities as chances
from volsim.numerics.recursions.functions import log_gamma
from volsim.numerics.recursions.probabilities import Tails
from volsim.numerics.recursions.terms import (
    Number,
    Term,
    add_up,
    either,
    exp,
    floor,
    log,
    power,
    sqrt,
    where,
)

_POSITIVE = (0.0, math.inf)


class Noise(NamedTuple):
    """Each call gives a further independent standard variate."""

    normal: Callable[[], Number]
    uniform: Callable[[], Number]


class Standard(NamedTuple):
    """A law as its mean plus its sd times a built-in error with these shapes."""

    errors: Distribution
    shapes: dict[str, Number]


def _is_exp(x: Number) -> bool:
    return isinstance(x, Term) and x.op == "exp"


def _log(x: Any) -> Number:
    """The log of a scale. That is often an exponential, which then need not be computed."""
    return x.args[0] if _is_exp(x) else log(x)


def _inverse(x: Any) -> Number:
    return exp(-x.args[0]) if _is_exp(x) else 1 / x if x != 0 else math.nan


def _times_log(count: Number, x: Number) -> Number:
    return either(count > 0, count * _log(x), 0.0)


@dataclass(frozen=True)
class Law(ABC):
    """Its methods take terms, and give NaN where its arguments are out of their `ranges`."""

    ranges: ClassVar[dict[str, tuple[float, float]]]
    is_discrete: ClassVar[bool] = False
    support: ClassVar[str] = ""
    """The values that it can take, in words, unless those are all numbers."""

    @classmethod
    def names(cls) -> list[str]:
        return [each.name for each in fields(cls)]

    @staticmethod
    def allows(y: Any) -> Any:
        """Whether each value in an array is in its support."""
        return abs(y) < math.inf

    @property
    def fault(self) -> Number:
        """NaN if an argument is out of its range, and otherwise 0."""
        found = list[Number]()
        for name, (low, high) in self.ranges.items():
            if not (_is_exp(x := getattr(self, name)) and low == 0):
                found.append(either(x < low, math.nan, 0.0))
            found.append(either(x > high, math.nan, 0.0) if high < math.inf else 0.0)
        return add_up(found)

    @property
    def standard(self) -> Standard | None:
        return None

    @abstractmethod
    def moments(self) -> tuple[Number, Number]:
        """The mean and the sd."""

    @abstractmethod
    def log_density(self, y: Number) -> Number: ...

    @abstractmethod
    def tails(self, y: Number) -> Tails: ...

    @abstractmethod
    def quantile(self, p: Tails) -> Number: ...

    def draw(self, noise: Noise) -> Number:
        u = noise.uniform()
        return self.quantile(Tails(u, 1 - u))

    def at_score(self, z: Number) -> Number:
        """The value whose tails are those of a standard normal at z."""
        return self.quantile(chances.normal_tails(z))

    def transform(self, y: Number, u: Number) -> Tails:
        """The probability integral transform. The uniform u spreads out the mass of a count."""
        return self.tails(y)


def _log_density(errors: Standard, mean: Number, sd: Number, y: Number) -> Number:
    v = (y - mean) * _inverse(sd)
    return errors.errors.log_density(errors.shapes, v, v * v) - _log(sd)


@dataclass(frozen=True)
class Normal(Law):
    """The normal distribution, with a `mean` and a standard deviation `sd`."""

    mean: Any = 0.0
    sd: Any = 1.0

    ranges = {"sd": _POSITIVE}

    @property
    def standard(self) -> Standard:
        return Standard(NORMAL, {})

    def moments(self) -> tuple[Number, Number]:
        return self.mean, self.sd

    def log_density(self, y: Number) -> Number:
        return _log_density(self.standard, self.mean, self.sd, y)

    def tails(self, y: Number) -> Tails:
        return chances.normal_tails((y - self.mean) * _inverse(self.sd))

    def quantile(self, p: Tails) -> Number:
        return self.at_score(chances.normal_quantile(p))

    def draw(self, noise: Noise) -> Number:
        return self.at_score(noise.normal())

    def at_score(self, z: Number) -> Any:
        return self.mean + self.sd * z


def _t_variate(nu: Number, noise: Noise) -> Number:
    """Bailey's (1994) polar method, with its radius and angle taken from a pair of normals."""
    z, other = noise.normal(), noise.normal()
    square = z * z + other * other
    return z * sqrt(nu * (exp(square / nu) - 1) / square)


@dataclass(frozen=True)
class StudentT(Law):
    """`mean` plus `scale` times Student's t with `nu` degrees of freedom.

    Its variance is scale² ν/(ν − 2).
    """

    nu: Any
    mean: Any = 0.0
    scale: Any = 1.0

    ranges = {"nu": _POSITIVE, "scale": _POSITIVE}

    @property
    def standard(self) -> Standard:
        return Standard(STUDENT_T, {"nu": self.nu})

    def moments(self) -> tuple[Number, Number]:
        inflation = exp(0.5 * (log(self.nu) - log(self.nu - 2)))
        return self.mean, self.scale * either(self.nu > 2, inflation, math.inf)

    def log_density(self, y: Number) -> Number:
        z = (y - self.mean) * _inverse(self.scale)
        return log_t_density(self.nu, self.nu, z * z) - _log(self.scale)

    def tails(self, y: Number) -> Tails:
        z = (y - self.mean) * _inverse(self.scale)
        return chances.mirrored(z, chances.t_size_tails(self.nu, z))

    def quantile(self, p: Tails) -> Any:
        z = chances.signed(lambda own: chances.t_size_quantile(self.nu, own), p)
        return self.mean + self.scale * z

    def draw(self, noise: Noise) -> Any:
        return self.mean + self.scale * _t_variate(self.nu, noise)


@dataclass(frozen=True)
class SkewT(Law):
    """Hansen's (1994) skewed t, with a `mean` and a standard deviation `sd`.

    `nu` is above 2, and `skew` is between −1 and 1. A negative one makes the lower tail heavier.
    """

    nu: Any
    skew: Any
    mean: Any = 0.0
    sd: Any = 1.0

    ranges = {"nu": (2.0, math.inf), "skew": (-1.0, 1.0), "sd": _POSITIVE}

    @property
    def standard(self) -> Standard:
        return Standard(SKEW_T, {"nu": self.nu, "skew": self.skew})

    def moments(self) -> tuple[Number, Number]:
        return self.mean, self.sd

    def log_density(self, y: Number) -> Number:
        return _log_density(self.standard, self.mean, self.sd, y)

    def _stretch(self, sign: Number) -> Any:
        """What Student's t is multiplied by on that side of the mode."""
        return where(sign < 0, 1 - self.skew, 1 + self.skew) * sqrt((self.nu - 2) / self.nu)

    def _at(self, t: Number) -> Any:
        a, b = mean_and_sd(self.standard.shapes)
        return self.mean + self.sd * (self._stretch(t) * t - a) / b

    def tails(self, y: Number) -> Tails:
        a, b = mean_and_sd(self.standard.shapes)
        w = b * (y - self.mean) * _inverse(self.sd) + a
        of_size = chances.t_size_tails(self.nu, w / self._stretch(w))
        return chances.mirrored(w, of_size, (1 - self.skew) / 2)

    def quantile(self, p: Tails) -> Any:
        lower = (1 - self.skew) / 2
        return self._at(chances.signed(lambda x: chances.t_size_quantile(self.nu, x), p, lower))

    def draw(self, noise: Noise) -> Any:
        size = abs(_t_variate(self.nu, noise))
        return self._at(where(noise.uniform() < (1 - self.skew) / 2, -size, size))


@dataclass(frozen=True)
class Ged(Law):
    """The generalised error distribution (Nelson 1991), with a `mean` and an `sd`.

    It is normal if its shape `nu` is 2, and has heavier tails below that.
    """

    nu: Any
    mean: Any = 0.0
    sd: Any = 1.0

    ranges = {"nu": _POSITIVE, "sd": _POSITIVE}

    @property
    def standard(self) -> Standard:
        return Standard(GED, {"nu": self.nu})

    def moments(self) -> tuple[Number, Number]:
        return self.mean, self.sd

    def log_density(self, y: Number) -> Number:
        return _log_density(self.standard, self.mean, self.sd, y)

    def tails(self, y: Number) -> Tails:
        z = (y - self.mean) * _inverse(self.sd) * exp(-log_width(self.nu))
        size = power(abs(z) + chances.TINY, self.nu)
        return chances.mirrored(z, chances.gamma_tails(1 / self.nu, size))

    def quantile(self, p: Tails) -> Any:
        def size(own: Tails) -> Number:
            return exp(
                log_width(self.nu) + _log(chances.gamma_quantile(1 / self.nu, own)) / self.nu
            )

        return self.mean + self.sd * chances.signed(size, p)


@dataclass(frozen=True)
class _OfPositives(Law):
    shape: Any
    scale: Any = 1.0

    ranges = {"shape": _POSITIVE, "scale": _POSITIVE}
    support = "positive numbers"

    @staticmethod
    def allows(y: Any) -> Any:
        return (y > 0) & (y < math.inf)


@dataclass(frozen=True)
class Gamma(_OfPositives):
    """The gamma distribution, whose mean is `shape` × `scale`. With shape 1 it is exponential."""

    def moments(self) -> tuple[Number, Number]:
        return self.shape * self.scale, sqrt(self.shape) * self.scale

    def log_density(self, y: Number) -> Any:
        powers = (self.shape - 1) * log(y) - self.shape * _log(self.scale)
        return powers - y * _inverse(self.scale) - log_gamma(self.shape)

    def tails(self, y: Number) -> Tails:
        return chances.gamma_tails(self.shape, y * _inverse(self.scale))

    def quantile(self, p: Tails) -> Any:
        return self.scale * chances.gamma_quantile(self.shape, p)


@dataclass(frozen=True)
class Weibull(_OfPositives):
    """The Weibull distribution, whose mean is `scale` × Γ(1 + 1/`shape`)."""

    def moments(self) -> tuple[Number, Number]:
        first, second = (exp(log_gamma(1 + order / self.shape)) for order in (1, 2))
        return self.scale * first, self.scale * sqrt(second - first * first)

    def _log_exponential(self, y: Number) -> Any:
        return self.shape * (log(y) - _log(self.scale))

    def log_density(self, y: Number) -> Number:
        own = self._log_exponential(y)
        return log(self.shape) - log(y) + own - exp(own)

    def tails(self, y: Number) -> Tails:
        e = exp(self._log_exponential(y))
        return Tails(where(e < 1e-5, e * (1 - e / 2), 1 - exp(-e)), exp(-e))

    def quantile(self, p: Tails) -> Any:
        e = either(p.below < 1e-5, p.below * (1 + p.below / 2), -log(p.above))
        return self.scale * power(e, 1 / self.shape)


@dataclass(frozen=True)
class _OfCounts(Law):
    is_discrete = True
    support = "whole numbers from 0 up"

    @staticmethod
    def allows(y: Any) -> Any:
        return (y >= 0) & (y < 1e15) & (y == y.round())

    def transform(self, y: Number, u: Number) -> Tails:
        mass, fewer = exp(self.log_density(y)), either(y > 0, self.tails(y - 1).below, 0.0)
        return Tails(fewer + u * mass, self.tails(y).above + (1 - u) * mass)

    def _walked(self, p: Tails, a: Number, b: Number) -> Number:
        start = floor(self.moments()[0])
        known = self.tails(start).below, exp(self.log_density(start))
        return either(start < 1e12, chances.count_quantile(p.below, start, *known, a, b), math.nan)


@dataclass(frozen=True)
class Poisson(_OfCounts):
    """The Poisson distribution with that `mean`."""

    mean: Any

    ranges = {"mean": _POSITIVE}

    def moments(self) -> tuple[Number, Number]:
        return self.mean, sqrt(self.mean)

    def log_density(self, y: Number) -> Any:
        return _times_log(y, self.mean) - self.mean - log_gamma(y + 1)

    def tails(self, y: Number) -> Tails:
        return Tails(*reversed(chances.gamma_tails(y + 1, self.mean)))

    def quantile(self, p: Tails) -> Number:
        return self._walked(p, self.mean, 0.0)


@dataclass(frozen=True)
class NegativeBinomial(_OfCounts):
    """The negative binomial distribution with that `mean`, and the variance mean + mean²/`size`."""

    mean: Any
    size: Any

    ranges = {"mean": _POSITIVE, "size": _POSITIVE}

    def moments(self) -> tuple[Number, Number]:
        return self.mean, sqrt(self.mean + self.mean * self.mean / self.size)

    def log_density(self, y: Number) -> Any:
        mean, size = self.mean, self.size
        ways = log_gamma(y + size) - log_gamma(size) - log_gamma(y + 1)
        return ways + _times_log(y, mean) + size * _log(size) - (y + size) * log(mean + size)

    def tails(self, y: Number) -> Tails:
        return Tails(*reversed(chances.beta_tails(y + 1, self.size, self.mean / self.size)))

    def quantile(self, p: Tails) -> Number:
        share = self.mean / (self.mean + self.size)
        return self._walked(p, self.size * share, share)

    def draw(self, noise: Noise) -> Number:
        return Poisson(Gamma(self.size, self.mean / self.size).draw(noise)).draw(noise)


@dataclass(frozen=True)
class Bernoulli(_OfCounts):
    """1 with the probability `p`, and otherwise 0."""

    p: Any

    ranges = {"p": (0.0, 1.0)}
    support = "0 and 1"

    @staticmethod
    def allows(y: Any) -> Any:
        return (y == 0) | (y == 1)

    def moments(self) -> tuple[Number, Number]:
        return self.p, sqrt(self.p * (1 - self.p))

    def log_density(self, y: Number) -> Number:
        return log(where(y > 0, self.p, 1 - self.p))

    def tails(self, y: Number) -> Tails:
        return Tails(where(y > 0, 1.0, 1 - self.p), where(y > 0, 0.0, self.p))

    def quantile(self, p: Tails) -> Number:
        return where(p.above < self.p, 1.0, where(self.p < 2, 0.0, math.nan))


LAWS: dict[str, type[Law]] = {
    each.__name__: each
    for each in (Normal, StudentT, SkewT, Ged, Gamma, Weibull, Poisson, NegativeBinomial, Bernoulli)
}
