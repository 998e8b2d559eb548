"""What the component model and FIGARCH share: a variance that is linear in past u² and h, with
parameters whose ranges depend on each other.

A search moves each such parameter as a share of the range that the earlier ones leave it.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar

from volsim.core.observation_driven.dynamics import Generated, Innovations, Observed, Row
from volsim.core.parameters import Space, Values
from volsim.core.settings import SettingError
from volsim.models.garch.equations.base import Variance, VarianceEquation
from volsim.numerics.recursions.interpreter import number
from volsim.numerics.recursions.terms import Number, State, larger

_ROUNDING = 1e-9


class LongRunEquation(VarianceEquation):
    has_orders = False
    has_posterior = False

    ordered: ClassVar[Mapping[str, str]]
    """The parameters that limit each other, in the order of the search, each with its rule."""

    @abstractmethod
    def limits(self, name: str, known: Values) -> tuple[Number, Number]:
        """A parameter's range, given all the earlier ones and any later ones that are held."""

    @abstractmethod
    def advance(
        self, values: Values, first: State, rest: Sequence[Number], square: Number, h: Number
    ) -> list[Number]:
        """Carry the state past a date with that u² and h, and return it.

        `first` is the known part of h − ω, and `rest` is where the other states start.
        """

    def implied(self) -> dict[str, float]:
        """The parameters that this model holds by itself."""
        return {}

    def observe(self, values: Values, initial: Sequence[Number], row: Row) -> Observed:
        known = State(initial[0])
        now = Variance.of(values["omega"] + known + row.exogenous)
        u = row.residual - row.price_of_risk * now.h
        state = self.advance(values, known, initial[1:], u * u, now.h)
        return Observed(self.log_density(values, u, now), now.h, state)

    def generate(
        self, values: Values, initial: Sequence[Number], innovations: Innovations
    ) -> Generated:
        """Simulate one date. A second recursion, with u² at its mean, gives E hₜ without noise."""
        known, on_average = State(initial[0]), State(initial[0])
        h, expected = (values["omega"] + x + innovations.exogenous for x in (known, on_average))
        u = innovations.shock / Variance.of(h).inverse_sd
        self.advance(values, known, initial[1:], u * u, h)
        self.advance(values, on_average, initial[1:], expected, expected)
        return Generated(u, h, expected)

    def _check_ranges(self, given: Mapping[str, float], where: str) -> None:
        """Each value is judged by the earlier ones, and a free one leaves all the room it can."""
        earlier: dict[str, float] = {}
        for name, rule in self.ordered.items():
            if name not in given:
                earlier[name] = max(number(self.limits(name, {**given, **earlier})[1]), 0.0)
                continue
            low, high = map(number, self.limits(name, earlier))
            if not low - _ROUNDING <= given[name] <= high + _ROUNDING:
                problem = f'is {given[name]:g}, and with variance = "{self.name}" must be {rule}'
                raise SettingError(f"{where}{name}" if where else name.removesuffix("_1"), problem)
            earlier[name] = given[name]

    def check(self, values: Mapping[str, float]) -> None:
        super().check(values)
        self._check_ranges(values, "")

    def check_fixed(self, fixed: Mapping[str, float]) -> None:
        super().check_fixed(fixed)
        for name, value in self.implied().items():
            if fixed.get(name, value) != value:
                raise SettingError(f"fixed.{name}", f"must be {value:g} in the integrated model")
        self._check_ranges(fixed, "fixed.")

    def coordinates(self, space: Space) -> dict[str, Number]:
        known: dict[str, Number] = {**space.held, **self.implied()}
        omega = space.add(self.constant)
        for name in self.ordered:
            share = space(name, 0, 1)
            if name in known:
                space.pin(name)
            else:
                low, high = self.limits(name, known)
                known[name] = low + share * (high - low)
        return {"omega": omega} | {name: known[name] for name in self.ordered}

    def point_of(self, nested: VarianceEquation, values: Values) -> dict[str, Number]:
        known: dict[str, Number] = {}
        shares = {}
        for name in self.ordered:
            (low, high), known[name] = self.limits(name, known), values[name]
            shares[name] = (values[name] - low) / larger(high - low, 1e-300)
        return shares
