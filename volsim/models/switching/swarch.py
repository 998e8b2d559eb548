"""Switching ARCH (Hamilton and Susmel 1994):

    uₜ = √g(sₜ) wₜ,    wₜ = √hₜ vₜ,    hₜ = a₀ + Σ aⱼ w²ₜ₋ⱼ + ξ w²ₜ₋₁ 1[wₜ₋₁ ≤ 0]

A *history* is the regimes of the dates that hₜ depends on, newest first. The state is the filtered
probability of each history, the lags of u², and the last u² again if u was not positive.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from volsim.core.base import Description, equation, terms
from volsim.core.burn_in import largest_root_of
from volsim.core.observation_driven.dynamics import Generated, Innovations, Observed, Row
from volsim.core.parameters import Parameter, Values, numbered_values
from volsim.core.restrictions import check_within
from volsim.models.switching.markov import Switching, choose, ergodic, pick
from volsim.numerics.recursions.interpreter import number
from volsim.numerics.recursions.terms import Number, State, add_up, carry, dot, log, sqrt, where


def _scales(values: Values) -> list[Number]:
    return [1.0, *numbered_values(values, "g", first=2)]


def _arch(values: Values, squares: Sequence[Number], fall: Number) -> Number:
    """The variance h, from the lags of w² and the leverage term `fall`."""
    return values["a_0"] + dot(numbered_values(values, "a"), squares) + values.get("xi", 0) * fall


@dataclass(frozen=True)
class SwarchDynamics(Switching):
    arch_lags: int
    leverage: bool

    def description(self) -> Description:
        fall = "ξ w²ₜ₋₁ 1[wₜ₋₁ ≤ 0]" if self.leverage else ""
        variance = equation("hₜ", "a₀", *terms("a# w²ₜ₋#", self.arch_lags), fall)
        name = f"SWARCH({self.arch_lags})"
        return self.switching(name, "uₜ = √g(sₜ) wₜ, where wₜ = √hₜ vₜ and g(1) = 1", variance)

    @property
    def histories(self) -> list[tuple[int, ...]]:
        return list(itertools.product(range(self.regimes), repeat=max(self.arch_lags, 1)))

    def parameters(self) -> list[Parameter]:
        lags = [Parameter(f"a_{j + 1}") for j in range(self.arch_lags)]
        scales = [Parameter(f"g_{j + 1}", is_tested=False) for j in range(1, self.regimes)]
        own = [Parameter("a_0", power=2), *lags, *[Parameter("xi")] * self.leverage, *scales]
        return own + self.transition_parameters()

    def check_fixed(self, fixed: Mapping[str, float]) -> None:
        super().check_fixed(fixed)
        for j in range(1, self.arch_lags + 1):
            check_within(fixed, f"a_{j}", 0)
        for j in range(2, self.regimes + 1):
            check_within(fixed, f"g_{j}", fixed.get(f"g_{j - 1}", 1))
        check_within(fixed, "a_0", 0, strictly=True)
        check_within(fixed, "xi", 0 - fixed.get("a_1", 100))

    def _of_falls(self, values: Values, square: Number) -> Number:
        """The part of an expected square that comes from negative innovations."""
        return square * self.dist.lower_variance(values)

    def persistence(self, values: Values) -> Number:
        return add_up(numbered_values(values, "a")) + self._of_falls(values, values.get("xi", 0.0))

    def unidentified(self, values: Mapping[str, float]) -> set[str]:
        """The unidentified parameters. If two scales coincide, a spare regime can have any."""
        if len(set(_scales(values))) == self.regimes:
            return set()
        return self.about_the_chain() | {"a_0", *(f"g_{j + 1}" for j in range(self.regimes))}

    def decay(self, values: Mapping[str, float]) -> float:
        first, *later = numbered_values(values, "a") or [0.0]
        of_falls = number(self._of_falls(values, values.get("xi", 0.0)))
        return largest_root_of([first + of_falls, *later])

    def initial(self, values: Values, level: Number | None) -> list[Number]:
        p = self.transition(values)
        steady, rest = ergodic(p), 1 - self.persistence(values)
        if level is None:
            level = dot(steady, _scales(values)) * values["a_0"] / where(rest > 0, rest, 1.0)
        probabilities = [
            math.prod((p[i][j] for j, i in itertools.pairwise(history)), start=steady[history[-1]])
            for history in self.histories
        ]
        return [*probabilities, *[level] * self.arch_lags, self._of_falls(values, level)]

    def observe(self, values: Values, initial: Sequence[Number], row: Row) -> Observed:
        state, p, g = list(map(State, initial)), self.transition(values), _scales(values)
        filtered, (*squares, fall) = state[: len(self.histories)], state[len(self.histories) :]
        u = row.residual
        joint, densities = {}, []
        variance: Number = 0.0
        for past, probability in zip(self.histories, filtered, strict=True):
            lags = [square / g[s] for square, s in zip(squares, past, strict=False)]
            h = _arch(values, lags, fall / g[past[0]])
            variance += probability * h * dot(p[past[0]], g)
            for j in range(self.regimes):
                density = self.density(values, u / sqrt(g[j]), h)
                joint[j, *past] = p[past[0]][j] / sqrt(g[j]) * (probability * density)
                densities.append(density / sqrt(g[j]))
        merged = [add_up(joint[*new, i] for i in range(self.regimes)) for new in self.histories]
        likelihood = add_up(merged)
        carry(filtered, [weight / likelihood for weight in merged])
        carry([*squares, fall], [*[u * u, *squares][: len(squares)], where(u > 0, 0.0, u * u)])
        posterior = [joint[s] / likelihood for s in sorted(joint)]
        return Observed(log(likelihood), variance, state, posterior, densities)

    def generate(
        self, values: Values, initial: Sequence[Number], innovations: Innovations
    ) -> Generated:
        g, (*before, last_fall) = _scales(values), initial[len(self.histories) :]
        history = choose(innovations.first_uniform, initial[: len(self.histories)])
        past = [pick(history, regimes) for regimes in zip(*self.histories, strict=True)]
        squares = [State(square / pick(s, g)) for square, s in zip(before, past, strict=False)]
        fall, previous = State(last_fall / pick(past[0], g)), State(past[0])

        regime = self.next_regime(values, previous, innovations.uniform)
        h = _arch(values, squares, fall)
        w = sqrt(h) * innovations.shock
        carry([*squares, fall], [*[w * w, *squares][: len(squares)], where(w > 0, 0.0, w * w)])
        carry([previous], [regime])
        usual_scale = pick(previous, [dot(row, g) for row in self.transition(values)])
        scale = pick(regime, g)
        return Generated(sqrt(scale) * w, scale * h, usual_scale * h, regime=regime)

    def derived(self, values: Values) -> dict[str, Number]:
        return {"persistence": self.persistence(values)} | super().derived(values)

    def stationarity_constraints(self, values: Values) -> list[Number]:
        return [1 - self.persistence(values)]
