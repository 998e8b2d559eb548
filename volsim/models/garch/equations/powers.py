"""GARCH, and the asymmetric equations that nest it.

GARCH (Bollerslev 1986), which without β is ARCH (Engle 1982):

    hₜ = ω + Σ αⱼ u²ₜ₋ⱼ + Σ βⱼ hₜ₋ⱼ

The threshold model of Glosten, Jagannathan and Runkle (1993), in which falls have more effect:

    hₜ = ω + Σ (αⱼ + γⱼ 1[uₜ₋ⱼ ≤ 0]) u²ₜ₋ⱼ + Σ βⱼ hₜ₋ⱼ

The variance stays positive if α ≥ 0 and α + γ ≥ 0, so a search moves along α and α + γ.

Generalised quadratic ARCH (Sentana 1995), whose news impact curve has its minimum at u = γ:

    hₜ = ω + Σ αⱼ (uₜ₋ⱼ − γⱼ)² + Σ βⱼ hₜ₋ⱼ

Sentana's general form also has products of errors at different lags, which this one leaves out.

Asymmetric power ARCH (Ding, Granger and Engle 1993), whose level is σₜ to the power δ:

    σₜ^δ = ω + Σ αⱼ (|uₜ₋ⱼ| − γⱼ uₜ₋ⱼ)^δ + Σ βⱼ σₜ₋ⱼ^δ

A positive γ gives falls the more effect. With δ = 2 this is GJR in other parameters, and with δ = 1
it is Zakoïan's (1994) threshold model.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from volsim.core.base import Description
from volsim.core.distributions.base import smooth_abs
from volsim.core.observation_driven.dynamics import Before
from volsim.core.parameters import Parameter, Space, Values
from volsim.core.priors import Prior
from volsim.core.restrictions import check_within
from volsim.core.settings import SettingError
from volsim.models.garch.equations.base import ALPHA, Variance, VarianceEquation
from volsim.models.garch.equations.lagged import LaggedEquation, state_after
from volsim.numerics.recursions.terms import Number, either, larger, log, power, where

# The bounds are those of α + γ.
_GJR_GAMMA = Parameter("gamma", bounds=ALPHA.bounds, prior=Prior("normal", (0.0, 0.5)))
_GQARCH_GAMMA = Parameter("gamma", power=1, prior=Prior("normal", (0.0, 1.0)))
_APARCH_GAMMA = Parameter("gamma", bounds=(-0.9997, 0.9997))
_DELTA = Parameter(
    "delta",
    bounds=(0.05, 4.0),
    start=1.5,
    is_tested=False,
    description="The power δ of APARCH, by default 1.5.",
)


class GarchEquation(LaggedEquation):
    name = "garch"
    written = ("hₜ", "α# u²ₜ₋#", "β# hₜ₋#")

    def description(self) -> Description:
        own = super().description()
        if self.garch_lags:
            return own
        name = f"ARCH({self.arch_lags})" if self.arch_lags else "constant variance"
        return own._replace(name=name)

    def impact(self, p: Values, u: Number, now: Variance) -> Number:
        return p["alpha"] * (u * u) + p["beta"] * now.h

    def persistence_terms(self, p: Values) -> list[Number]:
        return [p["alpha"], p["beta"]]

    def lagged(self, kind: Parameter) -> list[Parameter]:
        """A parameter at each of its lags. In the integrated model no α can exceed 1."""
        return super().lagged(replace(kind, bounds=(0, 1)) if self.is_integrated else kind)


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
            problem = "must be at least −alpha, or the variance could be negative"
            raise SettingError("gamma", problem)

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


def _news(p: Values, u: Number) -> Number:
    size = smooth_abs(u, p) - p["gamma"] * u
    return either(size > 0, power(size, p["delta"]), 0.0)


class Aparch(LaggedEquation):
    name = "aparch"
    written = ("hₜ^(δ/2)", "α# (|uₜ₋#| − γ# uₜ₋#)^δ", "β# hₜ₋#^(δ/2)")
    news = (ALPHA, _APARCH_GAMMA)
    shape = (_DELTA,)
    nests = GarchEquation
    nesting_values = {"delta": 2.0}
    has_posterior = False  # ω's unit depends on δ
    has_kinks = True
    cost = 4

    def impact(self, p: Values, u: Number, now: Variance) -> Number:
        return p["alpha"] * _news(p, u) + p["beta"] * now.level

    def persistence_terms(self, p: Values) -> list[Number]:
        lower, upper = self.dist.partial_moments(p, delta := p["delta"])
        mean_news = power(1 + p["gamma"], delta) * lower + power(1 - p["gamma"], delta) * upper
        return [p["alpha"] * mean_news, p["beta"]]

    def presample_impact(self, p: Values, h: Number) -> Number:
        """The impact of a pre-sample date. As in the arch package, |u| − γu is √h."""
        return (p["alpha"] + p["beta"]) * power(h, p["delta"] / 2)

    def first_state(self, values: Values, before: Before) -> list[Number]:
        """By the rule "sample", the pre-sample news is its own sample mean (Laurent 2004)."""
        level, average = before.level, before.average
        if level is None or average is None:
            return self.initial(values, level)

        def impact(p: Values) -> Number:
            news = average(lambda u: _news(p, u))
            return p["alpha"] * news + p["beta"] * power(level, p["delta"] / 2)

        return state_after(list(map(impact, self.lags(values))))

    def at(self, level: Number, values: Values) -> Variance:
        return Variance.of_log(2 / values["delta"] * log(level), level)

    def in_units(self, values: Values, scale: Number) -> dict[str, Number]:
        factor = power(scale, values["delta"])
        return {x.name: values[x.name] * factor for x in self.parameters() if x.power}

    def check(self, values: Mapping[str, float]) -> None:
        super().check(values)
        if not all(-1 < values[name] < 1 for name in self.names(_APARCH_GAMMA)):
            raise SettingError("gamma", "must be strictly between -1 and 1 in APARCH")
        if not (low := _DELTA.bounds[0]) <= values["delta"] <= (high := _DELTA.bounds[1]):
            raise SettingError("delta", f"must be from {low:g} to {high:g}")
