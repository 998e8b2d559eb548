"""GARCH (Bollerslev 1986), which without β is ARCH (Engle 1982):

hₜ = ω + Σ αⱼ u²ₜ₋ⱼ + Σ βⱼ hₜ₋ⱼ
"""

from dataclasses import replace

from volsim.core.description import Description
from volsim.core.parameters import Parameter, Values
from volsim.models.garch.equations.base import Variance
from volsim.models.garch.equations.lagged import LaggedEquation
from volsim.numerics.recursions.terms import Number


class GarchEquation(LaggedEquation):
    name = "garch"
    written = ("hₜ", "α# u²ₜ₋#", "β# hₜ₋#")

    def description(self) -> Description:
        own = super().description()
        if self.garch_lags:
            return own
        return own._replace(
            name=f"ARCH({self.arch_lags})" if self.arch_lags else "constant variance"
        )

    def impact(self, p: Values, u: Number, now: Variance) -> Number:
        return p["alpha"] * (u * u) + p["beta"] * now.h

    def persistence_terms(self, p: Values) -> list[Number]:
        return [p["alpha"], p["beta"]]

    def lagged(self, kind: Parameter) -> list[Parameter]:
        """A parameter at each of its lags. In the integrated model no α can exceed 1."""
        return super().lagged(replace(kind, bounds=(0, 1)) if self.is_integrated else kind)
