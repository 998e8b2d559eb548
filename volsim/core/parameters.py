"""The declaration of a parameter, by a mean, a variance equation or a distribution."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import inf
from typing import Self, TypeVar

from volsim.core.priors.families import Prior
from volsim.core.priors.support import Support
from volsim.numerics.recursions.terms import Number

Values = Mapping[str, Number]
"""Parameter values by name: symbolic terms while a program is built, and otherwise numbers."""

T = TypeVar("T")

POSITIVE, SHARE, CORRELATION = (0.0, inf), (0.0, 1.0), (-1.0, 1.0)  # the usual ranges


@dataclass(frozen=True)
class Parameter:
    """A parameter's declaration. Its bounds, start and default prior are for data of unit scale."""

    name: str
    bounds: tuple[float, float] = (-inf, inf)
    """The closed range that maximum likelihood searches."""
    start: float = 0.0
    """Its starting value in a search or a chain, unless the model chooses its starts jointly."""
    power: int = 0
    """Multiplying the data by c multiplies the parameter by c to this power."""
    support: Support | None = None
    """The open interval that its priors are defined on, or None for the whole real line."""
    prior: Prior | None = None
    """The default prior. Without one, Bayesian methods cannot use a model with this parameter."""
    is_tested: bool = True
    """Whether zero is a hypothesis of interest, so that it gets a p-value."""
    is_searched_as_reciprocal: bool = False
    ridge_with: str | None = None
    """The name of a parameter β, if the sampler should move this one divided by 1 − β."""
    description: str = ""
    """The help text of the process setting for this parameter."""

    def numbered(self, number: int) -> Self:
        """The same parameter at that lag, or in that regime."""
        return replace(self, name=f"{self.name}_{number}")

    def rescaled(self, value: Number, scale: Number) -> Number:
        """Its value once the data are multiplied by `scale`."""
        for _ in range(abs(self.power)):
            value = value * scale if self.power > 0 else value / scale
        return value

    def coordinate(self, value: Number) -> dict[str, Number]:
        """The name and the value of the coordinate that a search moves it along."""
        return (
            {f"1/{self.name}": 1 / value} if self.is_searched_as_reciprocal else {self.name: value}
        )


def numbered_values(values: Mapping[str, T], name: str, first: int = 1) -> list[T]:
    """The values called name_1, name_2, …, up to the first number that is absent."""
    names = (f"{name}_{i}" for i in itertools.count(first))
    return [values[each] for each in itertools.takewhile(values.__contains__, names)]
