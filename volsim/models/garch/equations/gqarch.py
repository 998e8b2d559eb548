"""Generalised quadratic ARCH (Sentana 1995), whose news impact curve has its minimum at u = γ:

    hₜ = ω + Σ αⱼ (uₜ₋ⱼ − γⱼ)² + Σ βⱼ hₜ₋ⱼ

Sentana's general form also has products of errors at different lags, which this one leaves out.
"""

from collections.abc import Mapping

from volsim.core.parameters import Parameter, Values
from volsim.core.priors.families import Prior
from volsim.models.garch.equations.base import ALPHA, Variance
from volsim.models.garch.equations.garch import GarchEquation
from volsim.models.garch.equations.lagged import LaggedEquation
from volsim.numerics.recursions.terms import Number

_GQARCH_GAMMA = Parameter("gamma", power=1, prior=Prior("normal", (0.0, 1.0)))


class Gqarch(LaggedEquation):
    name = "gqarch"
    written = ("hₜ", "α# (uₜ₋# − γ#)²", "β# hₜ₋#")
    news = (ALPHA, _GQARCH_GAMMA)
    nests = GarchEquation

    def impact(self, p: Values, u: Number, now: Variance) -> Number:
        return p["alpha"] * ((u - p["gamma"]) * (u - p["gamma"])) + p["beta"] * now.h

    def persistence_terms(self, p: Values) -> list[Number]:
        return [p["alpha"], p["beta"]]

    def expected_impact(self, p: Values, level: Number) -> Number:
        return p["alpha"] * (level + p["gamma"] * p["gamma"]) + p["beta"] * level

    def decay(self, values: Mapping[str, float]) -> float:
        """GARCH's rate of decay: γ shifts the level of the variance, but not that rate."""
        return super().decay({**values, **dict.fromkeys(self.names(_GQARCH_GAMMA), 0.0)})
