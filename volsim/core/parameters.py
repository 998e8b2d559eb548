"""The declaration of a parameter, the settings made from it, and its place in a search."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from math import inf
from typing import Any, Literal, Self, TypeVar

import numpy as np
from pydantic import Field, create_model

from volsim.core.priors import Prior, Support
from volsim.core.settings import Settings
from volsim.numerics import Bools, Floats
from volsim.numerics.recursions.terms import Number, Term, inputs

Values = Mapping[str, Number]
"""Parameter values by name: symbolic terms while a program is built, and otherwise numbers."""

T = TypeVar("T")

POSITIVE, SHARE, CORRELATION = (0.0, inf), (0.0, 1.0), (-1.0, 1.0)  # the usual ranges
S = TypeVar("S", bound=type[Settings])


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


class Space:
    """A parameter that is `held` keeps its coordinate, but that is pinned and nothing reads it."""

    def __init__(
        self, held: Mapping[str, Number] | None = None, data: Mapping[str, Number] | None = None
    ) -> None:
        self.held = held or {}
        self.data = data or {}
        """Constants of the dataset, such as its scale, for parameters in the user's units."""
        self.point: list[Term] = []
        self.names: list[str] = []
        self.parameters: list[str] = []
        self._limits: list[tuple[float, float, float]] = []

    def __call__(
        self, name: str, lower: float = -inf, upper: float = inf, start: float = 0, of: str = ""
    ) -> Term:
        """Add a coordinate. `of` names the parameter that its bounds restrict, if that differs."""
        self.parameters.append(of or name)
        self.point += inputs(1)
        self.names.append(name)
        self._limits.append((lower, upper, start))
        if (of or name) in self.held:
            self.pin(name)
        return self.point[-1]

    def pin(self, name: str) -> None:
        place = self.names.index(name)
        self._limits[place] = (self._limits[place][2],) * 3

    @property
    def is_free(self) -> Bools:
        return np.array([lower < upper for lower, upper, _ in self._limits])

    def add(self, parameter: Parameter) -> Number:
        """A new coordinate for a declared parameter. Returns the parameter's value."""
        name, (lower, upper), start = parameter.name, parameter.bounds, parameter.start
        if parameter.is_searched_as_reciprocal:
            reciprocal = self(f"1/{name}", 1 / upper, 1 / lower, 1 / start, of=name)
            return self.held.get(name, 1 / reciprocal)
        return self.held.get(name, self(name, lower, upper, start))

    @property
    def box(self) -> Floats:
        """The lower and the upper bounds, as (2, 1, coordinates)."""
        return np.array(self._limits, np.float64).T[:2, None].copy()

    def points(self, starts: Sequence[Mapping[str, float]]) -> Floats:
        """Starting points as rows. A coordinate that a start leaves out takes its default start."""
        usual = dict(zip(self.names, (start for *_, start in self._limits), strict=True))
        return np.array([[start.get(*each) for each in usual.items()] for start in starts], float)


def one_of(names: Iterable[str]) -> Any:
    """The type of a setting that takes one of those names."""
    return Literal[tuple(names)]


def with_settings_for(parameters: Iterable[Parameter], kind: Any) -> Callable[[S], S]:
    """A class decorator that adds an optional setting of type `kind` for each new parameter."""
    helps: dict[str, list[str]] = {}
    for each in parameters:
        helps.setdefault(each.name, []).append(each.description)

    def extend(base: Any) -> Any:
        fields: dict[str, Any] = {
            name: (kind | None, Field(None, description=" ".join(dict.fromkeys(texts))))
            for name, texts in helps.items()
            if name not in base.model_fields
        }
        own: dict[str, Any] = {"__doc__": base.__doc__, "__module__": base.__module__}
        return create_model(base.__name__, __base__=base, **own, **fields) if fields else base

    return extend
