"""One dataset's likelihood and its normalised prior, as functions of NumPy arrays."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from volsim.core.priors.families import Prior
from volsim.core.priors.setting import fixed_values
from volsim.core.priors.support import Support, ends_of
from volsim.numerics import Floats
from volsim.numerics.elementwise import exp_of, log_of
from volsim.numerics.recursions.objective import quick_total
from volsim.numerics.recursions.program import Program
from volsim.numerics.recursions.terms import Number, add_up, columns, inputs
from volsim.numerics.streams import Streams

DrawsByName = Mapping[str, Floats]
Units = Mapping[str, tuple[Any, Any]]
"""A shift and a scale by name: a parameter is shift + scale × the variable that has the prior."""


class Likelihood(NamedTuple):
    """A model's likelihood. Each function takes all the parameters, including fixed ones."""

    log: Callable[[DrawsByName], Floats]
    units: Callable[[DrawsByName], Units] = lambda _: {}
    """The `Units` of the priors. They may depend only on parameters that have no units."""
    log_ordinate: Callable[[Mapping[str, float], DrawsByName], Floats] | None = None
    """For Chib's method: the log of a term for each draw, whose mean is the posterior ordinate."""


@functools.lru_cache(maxsize=32)
def _program(each: Callable[..., Number], names: tuple[str, ...], width: int) -> Program:
    given, row = inputs(len(names)), columns(width)
    return Program(given, row, [quick_total(each(dict(zip(names, given, strict=True)), row))])


def summed(each: Callable[..., Number], data: Floats) -> Callable[[DrawsByName], Floats]:
    """The log likelihood of (dates, columns) data, as the compiled sum of `each(values, row)`."""

    def total(values: DrawsByName) -> Floats:
        program = _program(each, tuple(values), data.shape[1])
        return program(np.column_stack(list(values.values())), data[None])[0][:, 0]

    return total


@dataclass(frozen=True)
class Joint:
    """The joint density p(y | θ) p(θ). Points are (draws, free parameters), all unbounded."""

    likelihood: Likelihood
    priors: dict[str, Prior]
    support: Callable[[str], Support | None]
    admits: Callable[[DrawsByName], NDArray[np.bool_]]

    @property
    def free(self) -> list[str]:
        return [name for name, prior in self.priors.items() if prior.family != "fixed"]

    def completed(self, values: DrawsByName) -> dict[str, Floats]:
        count, fixed = len(values[self.free[0]]), fixed_values(self.priors)
        return {n: np.full(count, fixed[n]) if n in fixed else values[n] for n in self.priors}

    def _range(self, name: str) -> tuple[float, float]:
        return ends_of(self.support(name))

    def points(self, values: DrawsByName) -> Floats:
        found = []
        for name in self.free:
            (low, high), x = self._range(name), values[name]
            odds = (x - low) / (high - x if high < np.inf else 1)
            found.append(log_of(odds) if low > -np.inf else x)
        return np.transpose(found)

    def values(self, points: Floats) -> tuple[dict[str, Floats], Floats]:
        """The parameter values at unbounded points, and the log Jacobian of that map."""
        found, log_slope = {}, np.zeros(len(points))
        for name, z in zip(self.free, points.T, strict=True):
            (low, high), found[name] = self._range(name), z
            if high < np.inf:
                found[name] = low + (high - low) / (1 + exp_of(-z))
                log_slope += log_of(high - low) - np.abs(z) - 2 * log_of(1 + exp_of(-np.abs(z)))
            elif low > -np.inf:
                found[name], log_slope = low + exp_of(z), log_slope + z
        return self.completed(found), log_slope

    def log_likelihood(self, values: DrawsByName) -> Floats:
        found = self.likelihood.log(values)
        return np.where(self.admits(values) & ~np.isnan(found), found, -np.inf)

    def log_prior(self, values: DrawsByName) -> Floats:
        """The log prior density, without the constant that corrects for its truncation."""
        units, terms = self.likelihood.units(values), []
        for name in self.free:
            shift, scale = units.get(name, (0.0, 1.0))
            stated = (values[name] - shift) / scale
            terms += [self.priors[name].on(self.support(name)).log_density(stated), -log_of(scale)]
        return np.asarray(add_up(terms))

    def log_kernel(self, points: Floats) -> Floats:
        """The log of likelihood × prior × Jacobian, at points on the unbounded coordinates."""
        values, log_slope = self.values(points)
        found = self.log_likelihood(values) + self.log_prior(values) + log_slope
        return np.where(np.isnan(found), -np.inf, found)

    def from_prior(self, streams: Streams) -> dict[str, Floats]:
        """Draw from the untruncated priors. A draw that rounds to a bound is moved just inside."""
        stated = {}
        for name, prior in self.priors.items():
            if prior.family in ("normal", "fixed"):
                stated[name] = prior.on(None).draw(streams.child(name))
            else:
                drawn = prior.on(self.support(name)).draw(streams.child(name))
                low, high = self._range(name)
                stated[name] = np.fmin(
                    np.fmax(drawn, np.nextafter(low, 3) + 1e-280), min(np.nextafter(high, 0), 1e280)
                )
        units = self.likelihood.units(stated)
        return self.completed(stated | {n: a + b * stated[n] for n, (a, b) in units.items()})
