"""The Markov chain of regimes, computed on numbers or on symbolic terms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from volsim.core.base import Description
from volsim.core.observation_driven.dynamics import Dynamics
from volsim.core.parameters import Parameter, Values
from volsim.core.restrictions import check_within
from volsim.core.settings import SettingError
from volsim.numerics.recursions.terms import Number, add_up, dot, exp, sqrt, where

FEWEST_VISITS = 10  # a regime with fewer expected dates gets the warning empty_regime
MAX_REGIMES = 4

Matrix = Sequence[Sequence[Number]]


def transition_names(count: int) -> list[str]:
    return [f"p_{i + 1}_{j + 1}" for i in range(count) for j in range(count)]


def exits(count: int) -> dict[str, int]:
    """The stick-breaking parameters leave_i_j, each with the number of destinations after j.

    leave_i_j is the probability of moving to j, given that the chain leaves i for no regime below
    j. These and p_i_i each range freely over (0, 1).
    """
    others = [[j for j in range(count) if j != i] for i in range(count)]
    return {
        f"leave_{i + 1}_{j + 1}": count - 2 - place
        for i in range(count)
        for place, j in enumerate(others[i][:-1])
    }


def with_transitions(values: Values, count: int) -> dict[str, Number]:
    """The values with every p_i_j added, computed from p_i_i and the `exits`."""
    found = dict(values)
    for i in range(1, count + 1):
        rest = 1 - values[f"p_{i}_{i}"]
        for j in (j for j in range(1, count + 1) if j != i):
            share = values.get(f"leave_{i}_{j}", 1.0)
            found[f"p_{i}_{j}"], rest = rest * share, rest * (1 - share)
    return found


def ergodic(transition: Matrix) -> list[Number]:
    """The ergodic probabilities, by the elimination of Grassmann, Taksar and Heyman (1985).

    It never subtracts, so it stays accurate when the regimes are very persistent.
    """
    p = [list(row) for row in transition]
    for last in range(len(p) - 1, 0, -1):
        leaving = add_up(p[last][:last])
        for i in range(last):
            p[i][last] = p[i][last] / leaving
            for j in range(last):
                p[i][j] = p[i][j] + p[i][last] * p[last][j]
    weights: list[Number] = [1.0]
    for j in range(1, len(p)):
        weights.append(dot(weights, [p[i][j] for i in range(j)]))
    return [weight / add_up(weights) for weight in weights]


def predict(filtered: Sequence[Number], transition: Matrix) -> list[Number]:
    return [dot(filtered, column) for column in zip(*transition, strict=True)]


def pick(index: Number, options: Sequence[Number]) -> Number:
    chosen = options[0]
    for j, option in enumerate(options[1:], 1):
        chosen = where(index > j - 0.5, option, chosen)
    return chosen


def choose(uniform: Number, probabilities: Sequence[Number]) -> Number:
    """A categorical draw: the index at which the cumulative probability reaches `uniform`."""
    index: Number = 0.0
    below: Number = 0.0
    for j, probability in enumerate(probabilities[:-1], 1):
        below = below + probability
        index = where(uniform > below, j, index)
    return index


@dataclass(frozen=True)
class Switching(Dynamics):
    regimes: int

    def switching(self, name: str, *equations: str) -> Description:
        chain = "P(sₜ = j | sₜ₋₁ = i) = p_i_j"
        return Description(f"{self.regimes}-regime {name}", [*equations, chain])

    @property
    def regime_count(self) -> int:
        return self.regimes

    @property
    def numbers(self) -> range:
        """The regimes' numbers in the names of parameters."""
        return range(1, self.regimes + 1)

    def transition_parameters(self) -> list[Parameter]:
        return [Parameter(name, is_tested=False) for name in transition_names(self.regimes)]

    def check_fixed(self, fixed: Mapping[str, float]) -> None:
        for i in self.numbers:
            row = [f"p_{i}_{j}" for j in self.numbers]
            for name in row:
                check_within(fixed, name, 0, 1)
            if not (held := [name for name in row if name in fixed]):
                continue
            total, key = sum(fixed[name] for name in held), " + ".join(f"fixed.{x}" for x in held)
            if total > 1 + 1e-9 or (held == row and total < 1 - 1e-9):
                raise SettingError(key, f"is {total:g}, but a row of probabilities sums to 1")
            exits = [fixed.get(name) for name in row if name != row[i - 1]]
            if fixed.get(row[i - 1]) == 1 or set(exits) == {0}:
                raise SettingError(key, f"would never let the chain leave regime {i}")

    def density(self, values: Values, u: Number, h: Number) -> Number:
        """The density of u = √h v, plus 1e-200 so that an outlier cannot break the filter."""
        root = sqrt(1 / h)
        return 1e-200 + exp(self.dist.log_density(values, u * root, u * u / h)) * root

    def contains(self, other: Dynamics) -> bool:
        same = isinstance(other, type(self)) and other.regimes == self.regimes
        return same and self.dist.contains(other.dist)

    def transition(self, values: Values) -> list[list[Number]]:
        return [[values[f"p_{i}_{j}"] for j in self.numbers] for i in self.numbers]

    def next_regime(self, values: Values, regime: Number, uniform: Number) -> Number:
        columns = zip(*self.transition(values), strict=True)
        return choose(uniform, [pick(regime, column) for column in columns])

    def about_the_chain(self) -> set[str]:
        """The transition probabilities and durations, unidentified if two regimes coincide."""
        return {*transition_names(self.regimes), *(f"duration_{i}" for i in self.numbers)}

    def derived(self, values: Values) -> dict[str, Number]:
        """The expected length of a stay in each regime."""
        return {f"duration_{i}": 1 / (1 - values[f"p_{i}_{i}"]) for i in self.numbers}
