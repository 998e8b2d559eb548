"""Markov-switching GARCH(1,1). In regime j, hₜ = ωⱼ + αⱼ u²ₜ₋₁ + βⱼ × an earlier variance:

    haas    regime j's own at t − 1 (Haas, Mittnik and Paolella 2004)
    gray    the mean over the regimes at t − 1, given the data to t − 2 (Gray 1996)
    path    the one that held at t − 1, which depends on every earlier regime

The state is the filtered probability of each regime, and each regime's next variance.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeVar

from volsim.core.base import Description
from volsim.core.burn_in import SLOWEST
from volsim.core.observation_driven.dynamics import Dynamics, Generated, Innovations, Observed, Row
from volsim.core.parameters import Parameter, Values, numbered_values
from volsim.core.priors import Prior
from volsim.core.restrictions import check_within
from volsim.core.settings import SettingError
from volsim.models.switching.markov import Switching, choose, ergodic, exits, pick, predict
from volsim.numerics.recursions.terms import Number, State, add_up, carry, dot, log, sqrt, where

Variant = Literal["haas", "gray", "path"]
T = TypeVar("T")


def _share(name: str, a: float, b: float) -> Parameter:
    return Parameter(name, support="share", prior=Prior("beta", (a, b)))


_OMEGA = Parameter("omega", power=2, support="positive", prior=Prior("exponential", (1.0,)))
_ALPHA, _BETA = _share("alpha", 1.0, 4.0), _share("beta", 1.0, 1.0)
KINDS = (_OMEGA.name, _ALPHA.name, _BETA.name)


def by_regime(values: Mapping[str, T]) -> list[tuple[T, ...]]:
    """The parameters (ω, α, β) of each regime."""
    return list(zip(*(numbered_values(values, kind) for kind in KINDS), strict=True))


@dataclass(frozen=True)
class MsGarchDynamics(Switching):
    variant: Variant

    marks = True
    """A mark of 0 drops the first date from the likelihood. For "path" it is the regime."""

    def description(self) -> Description:
        earlier, kind = {
            "haas": ("hⱼ,ₜ₋₁", "Haas"),
            "gray": ("E(hₜ₋₁ | data to t − 2)", "Gray"),
            "path": ("hₜ₋₁", "path-dependent"),
        }[self.variant]
        title = f"Markov-switching GARCH(1,1) ({kind})"
        errors = "uₜ = √hₜ vₜ, where hₜ is hⱼ,ₜ in the regime j = sₜ"
        return self.switching(title, errors, f"hⱼ,ₜ = ωⱼ + αⱼ u²ₜ₋₁ + βⱼ {earlier}")

    def _of_the_regimes(self) -> list[Parameter]:
        each = {j: (replace(_OMEGA, ridge_with=f"beta_{j}"), _ALPHA, _BETA) for j in self.numbers}
        return [parameter.numbered(j) for j, own in each.items() for parameter in own]

    def parameters(self) -> list[Parameter]:
        return self._of_the_regimes() + self.transition_parameters()

    def sampled_parameters(self) -> list[Parameter]:
        """The parameters with priors: each regime's ω, α and β, p_j_j, and the `exits`."""
        stays = [_share(f"p_{j}_{j}", 20.0, 1.0) for j in self.numbers]
        leaves = [_share(name, 1.0, float(rest)) for name, rest in exits(self.regimes).items()]
        return self._of_the_regimes() + stays + leaves

    def prior_constraints(self, values: Values) -> list[Number]:
        """Order the regimes by unconditional variance, which prevents label switching."""
        pairs = itertools.pairwise((w, 1 - a - b) for w, a, b in by_regime(values))
        return [high * rest - low * other for (low, rest), (high, other) in pairs]

    def check_fixed(self, fixed: Mapping[str, float]) -> None:
        super().check_fixed(fixed)
        for j in self.numbers:
            omega, alpha, beta = (f"{kind}_{j}" for kind in KINDS)
            check_within(fixed, omega, 0, strictly=True)
            check_within(fixed, alpha, 0, 1)
            check_within(fixed, beta, 0, 1)
            if fixed.get(alpha, 0) + fixed.get(beta, 0) >= 1:
                raise SettingError(
                    "fixed",
                    f"must leave {alpha} + {beta} below 1, since a regime starts at its "
                    "unconditional variance",
                )

    def contains(self, other: Dynamics) -> bool:
        same_variant = isinstance(other, MsGarchDynamics) and other.variant == self.variant
        return same_variant and super().contains(other)

    def unidentified(self, values: Mapping[str, float]) -> set[str]:
        """The unidentified parameters. Labelling needs distinct unconditional variances."""
        regimes, numbers = by_regime(values), self.numbers
        levels = sorted(w / (1 - a - b) for w, a, b in regimes if a + b < 1)
        if len(set(regimes)) < self.regimes or any(map(math.isclose, levels, levels[1:])):
            kinds = (*KINDS, "persistence")
            return self.about_the_chain() | {f"{kind}_{j}" for j in numbers for kind in kinds}
        constant = [j for j in numbers if self.variant == "haas" and not values[f"alpha_{j}"]]
        return {f"{kind}_{j}" for j in constant for kind in ("omega", "beta", "persistence")}

    def decay(self, values: Mapping[str, float]) -> float:
        """The largest α + β among the regimes that are stationary on their own."""
        rates = (a + b for _, a, b in by_regime(values) if a + b < 1)
        return min(max(rates, default=0.0), SLOWEST)

    def initial(self, values: Values, level: Number | None) -> list[Number]:
        """The ergodic probabilities, and each regime's own unconditional variance."""
        own = [w / where(a + b < 1, 1 - a - b, 1.0) for w, a, b in by_regime(values)]
        return [*ergodic(self.transition(values)), *own]

    def observe(self, values: Values, initial: Sequence[Number], row: Row) -> Observed:
        return self._step(values, list(map(State, initial)), row)

    def _step(self, values: Values, state: Sequence[State], row: Row) -> Observed:
        u = row.residual
        filtered, h = state[: self.regimes], state[self.regimes :]
        predicted = predict(filtered, self.transition(values))
        densities = []
        if self.variant == "path":
            regime, variance = row.mark, pick(row.mark, h)
            updated = [where(abs(regime - j) < 0.5, 1.0, 0.0) for j in range(self.regimes)]
            log_density = self.dist.log_density(values, u / sqrt(variance), u * u / variance)
            log_density -= 0.5 * log(variance)
            log_density += log(pick(regime, predicted))
        else:
            densities = [where(row.mark > 0, self.density(values, u, own), 1.0) for own in h]
            joint = [p * density for p, density in zip(predicted, densities, strict=True)]
            likelihood, variance = add_up(joint), dot(predicted, h)
            updated, log_density = [weight / likelihood for weight in joint], log(likelihood)
        earlier = h if self.variant == "haas" else [variance] * self.regimes
        pairs = zip(by_regime(values), earlier, strict=True)
        carry(state, updated + [w + a * (u * u) + b * before for (w, a, b), before in pairs])
        return Observed(log_density, variance, state, updated, densities)

    def generate(
        self, values: Values, initial: Sequence[Number], innovations: Innovations
    ) -> Generated:
        """Simulate one date. The filter, run on the simulated error, updates the variances."""
        previous = State(choose(innovations.first_uniform, initial[: self.regimes]))
        regime = self.next_regime(values, previous, innovations.uniform)
        carry([previous], [regime])
        state = list(map(State, initial))
        h = state[self.regimes :]
        u = sqrt(pick(regime, h)) * innovations.shock
        self._step(values, state, Row(u, mark=regime if self.variant == "path" else 1.0))
        usual = pick(previous, [dot(row, h) for row in self.transition(values)])
        return Generated(u, pick(regime, h), usual, regime=regime)

    def derived(self, values: Values) -> dict[str, Number]:
        own = {f"persistence_{j}": a + b for j, (_, a, b) in enumerate(by_regime(values), 1)}
        return own | super().derived(values)

    def stationarity_constraints(self, values: Values) -> list[Number]:
        return [1 - a - b for _, a, b in by_regime(values)]
