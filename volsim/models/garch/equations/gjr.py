"""The threshold model of Glosten, Jagannathan and Runkle (1993), in which falls have more effect:

    hₜ = ω + Σ (αⱼ + γⱼ 1[uₜ₋ⱼ ≤ 0]) u²ₜ₋ⱼ + Σ βⱼ hₜ₋ⱼ

The variance stays positive if α ≥ 0 and α + γ ≥ 0, so a search moves along α and α + γ.
"""

from collections.abc import Mapping, Sequence

from volsim.core.fixed import check_within
from volsim.core.parameters import Parameter, Values
from volsim.core.priors.families import Prior
from volsim.core.settings import SettingError
from volsim.core.space import Space
from volsim.models.garch.equations.base import ALPHA, Variance, VarianceEquation
from volsim.models.garch.equations.garch import GarchEquation
from volsim.models.garch.equations.lagged import LaggedEquation
from volsim.numerics.recursions.terms import Number, larger, where

_GJR_GAMMA = Parameter(
    "gamma", bounds=ALPHA.bounds, prior=Prior("normal", (0.0, 0.5))
)  # bounds α + γ


class Gjr(LaggedEquation):
    name = "gjr"
    title = "GJR-GARCH"
    written = ("hₜ", "(α# + γ# 1[uₜ₋# ≤ 0]) u²ₜ₋#", "β# hₜ₋#")
    news = (ALPHA, _GJR_GAMMA)
    nests = GarchEquation

    def impact(self, p: Values, u: Number, now: Variance) -> Number:
        return where(u > 0, p["alpha"], p["alpha"] + p["gamma"]) * (u * u) + p["beta"] * now.h

    def persistence_terms(self, p: Values) -> list[Number]:
        return [p["alpha"], p["gamma"] * self.dist.lower_variance(p), p["beta"]]

    def _pairs(self) -> list[tuple[str, str]]:
        return list(zip(self.names(ALPHA), self.names(_GJR_GAMMA), strict=True))

    def prior_constraints(self, values: Values) -> list[Number]:
        return [values[alpha] + values[gamma] for alpha, gamma in self._pairs()]

    def check(self, values: Mapping[str, float]) -> None:
        super().check(values)
        if any(weight < 0 for weight in self.prior_constraints(values)):
            raise SettingError(
                "gamma", "must be at least −alpha, or the variance could be negative"
            )

    def check_fixed(self, fixed: Mapping[str, float]) -> None:
        super().check_fixed({x: fixed[x] for x in fixed if x not in self.names(_GJR_GAMMA)})
        for alpha, gamma in self._pairs():
            check_within(fixed, gamma, 0 - fixed.get(alpha, ALPHA.bounds[1]))

    def idle(self, p: Values) -> Sequence[Parameter]:
        return ()

    def coordinates(self, space: Space) -> dict[str, Number]:
        point = super().coordinates(space)
        for alpha, gamma in self._pairs():
            if gamma not in space.held:
                point[gamma] -= point[alpha]
            elif alpha not in space.held:
                point[alpha] += larger(-point[gamma], 0.0)
        return point

    def point_of(self, nested: VarianceEquation, values: Values) -> dict[str, Number]:
        return {g: values.get(a, 0.0) + values.get(g, 0.0) for a, g in self._pairs()}
