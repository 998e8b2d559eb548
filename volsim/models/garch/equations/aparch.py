"""Asymmetric power ARCH (Ding, Granger and Engle 1993), whose level is σₜ to the power δ:

    σₜ^δ = ω + Σ αⱼ (|uₜ₋ⱼ| − γⱼ uₜ₋ⱼ)^δ + Σ βⱼ σₜ₋ⱼ^δ

A positive γ gives falls the more effect. With δ = 2 this is GJR in other parameters, and with δ = 1
it is Zakoïan's (1994) threshold model.
"""

from collections.abc import Mapping
from typing import ClassVar

from volsim.core.distributions.base import smooth_abs
from volsim.core.observation_driven.dynamics import Before
from volsim.core.parameters import Parameter, Values
from volsim.core.settings import SettingError
from volsim.models.garch.equations.base import ALPHA, Variance
from volsim.models.garch.equations.garch import GarchEquation
from volsim.models.garch.equations.lagged import LaggedEquation, state_after
from volsim.numerics.recursions.terms import Number, either, log, power

_APARCH_GAMMA = Parameter("gamma", bounds=(-0.9997, 0.9997))
_DELTA = Parameter(
    "delta",
    bounds=(0.05, 4.0),
    start=1.5,
    is_tested=False,
    description="The power δ of APARCH, by default 1.5.",
)


def _news(p: Values, u: Number) -> Number:
    size = smooth_abs(u, p) - p["gamma"] * u
    return either(size > 0, power(size, p["delta"]), 0.0)


class Aparch(LaggedEquation):
    name = "aparch"
    written = ("hₜ^(δ/2)", "α# (|uₜ₋#| − γ# uₜ₋#)^δ", "β# hₜ₋#^(δ/2)")
    news = (ALPHA, _APARCH_GAMMA)
    shape = (_DELTA,)
    nests = GarchEquation
    nesting_values: ClassVar[Mapping[str, float]] = {"delta": 2.0}
    has_posterior = False  # ω's unit depends on δ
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
            return p["alpha"] * average(lambda u: _news(p, u)) + p["beta"] * power(
                level, p["delta"] / 2
            )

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

    @property
    def has_kinks(self) -> bool:
        return True
