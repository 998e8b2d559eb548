"""The processes swarch and ms_garch."""

from typing import Annotated

from pydantic import Field

from volsim.core.observation_driven.process import ConditionalProcess, OneOrMore, named
from volsim.core.settings import Real, SettingError, listed
from volsim.models.switching.markov import MAX_REGIMES, ergodic, transition_names
from volsim.models.switching.ms_garch import KINDS, MsGarchDynamics, Variant
from volsim.models.switching.swarch import SwarchDynamics

MAX_SWARCH_LAGS = 4

Transition = Annotated[
    list[list[Annotated[Real, Field(ge=0, lt=1)]]], Field(min_length=2, max_length=MAX_REGIMES)
]


class _SwitchingProcess(ConditionalProcess):
    transition: Transition = Field(default=[[0.99, 0.01], [0.02, 0.98]])
    """The transition matrix: row i has the probabilities of moving from regime i to each regime."""

    def _transitions(self, order: list[int]) -> dict[str, float]:
        p = self.transition
        for i, row in enumerate(p, 1):
            if len(row) != len(p) or abs(sum(row) - 1) > 1e-9:
                problem = f"row {i} must be {len(p)} probabilities that sum to 1"
                raise SettingError("transition", problem)
        try:
            connected = min(ergodic(p)) > 0
        except ZeroDivisionError:
            connected = False
        if not connected:
            raise SettingError("transition", "has a regime that cannot be reached from another")
        probabilities = (p[i][j] for i in order for j in order)
        return dict(zip(transition_names(len(p)), probabilities, strict=True))

    def _each_regime(self, key: str) -> list[float]:
        """A setting's value for each regime. A single number stands for all of them."""
        given, count = getattr(self, key), len(self.transition)
        values = given if isinstance(given, list) else [given] * count
        if len(values) != count:
            raise SettingError(key, f"has {len(values)} values, but transition has {count} regimes")
        if min(values) < 0:
            raise SettingError(key, "must not be negative")
        return values


class Swarch(_SwitchingProcess):
    """Switching ARCH: y = mean + √g w, where g is the regime's scale, w = √h v, and h = a₀ + Σ aⱼ
    w²₋ⱼ, plus ξ w²₋₁ if w₋₁ ≤ 0."""

    name = "swarch"

    a: OneOrMore = Field(default=[0.5, 0.2])
    """The coefficients of h: the constant a₀, and then one for each lag of w²."""
    xi: Real = 0.0
    """The leverage coefficient ξ, which applies after a negative error."""
    g: OneOrMore = Field(default=[1.0, 5.0])
    """The factor by which each regime scales the variance, rising from 1."""

    def dynamics(self) -> SwarchDynamics:
        lags = len(listed(self.a)) - 1
        return SwarchDynamics(self.distribution, len(self.transition), lags, bool(self.xi))

    def variance_values(self) -> dict[str, float]:
        a, g = listed(self.a), self._each_regime("g")
        if not 1 <= len(a) <= MAX_SWARCH_LAGS + 1 or min(a) < 0 or a[0] < 1e-200:
            lags = f"then up to {MAX_SWARCH_LAGS} that are not negative"
            raise SettingError("a", f"must be a positive number, and {lags}")
        if self.xi and (len(a) == 1 or self.xi < -a[1]):
            raise SettingError("xi", "needs a lag in a, and must be at least −a₁")
        if g[0] != 1 or g != sorted(g):
            raise SettingError("g", "must rise from 1")
        own = named("a", a, 0) | ({"xi": self.xi} if self.xi else {}) | named("g", g[1:], 2)
        return own | self._transitions(list(range(len(g))))


class MsGarch(_SwitchingProcess):
    """Markov-switching GARCH(1,1): in regime j, h = ωⱼ + αⱼ u²₋₁ + βⱼ × an earlier variance. True
    values are numbered by the regimes' unconditional variances, as estimates are."""

    name = "ms_garch"

    variant: Variant = "haas"
    """The earlier variance that β multiplies: regime j's own ("haas"), its mean over the regimes
    ("gray"), or that of the regime that actually held ("path")."""
    omega: OneOrMore = Field(default=[0.05, 0.5])
    """The constants ω. Like alpha and beta, it has a value for each regime, or one for all."""
    alpha: OneOrMore = Field(default=[0.05, 0.1])
    """The coefficients of u²."""
    beta: OneOrMore = 0.8
    """The coefficients of the earlier variance."""

    def dynamics(self) -> MsGarchDynamics:
        return MsGarchDynamics(self.distribution, len(self.transition), self.variant)

    def variance_values(self) -> dict[str, float]:
        regimes = list(zip(*map(self._each_regime, KINDS), strict=True))
        if min(omega for omega, *_ in regimes) < 1e-200:
            raise SettingError("omega", "must be positive")
        variances = [w / max(1 - a - b, 1e-100) for w, a, b in regimes]
        order = sorted(range(len(regimes)), key=variances.__getitem__)
        names = (f"{kind}_{j}" for j in self.dynamics().numbers for kind in KINDS)
        own = dict(zip(names, (x for j in order for x in regimes[j]), strict=True))
        return own | self._transitions(order)
