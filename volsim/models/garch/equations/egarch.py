"""Exponential GARCH (Nelson 1991), whose level is log hₜ. With vₜ = uₜ/√hₜ,

    log hₜ = ω + Σ αⱼ (|vₜ₋ⱼ| − E|v|) + Σ γⱼ vₜ₋ⱼ + Σ βⱼ log hₜ₋ⱼ

The variance is positive at any values. But if α < |γ|, a large error of one sign lowers it, and the
filter may then not be invertible (Wintenberger 2013). A search keeps α₁ ≥ 0, and `invertible`
restricts it further where that is not enough.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from volsim.core.distributions.base import NORMAL, smooth_abs
from volsim.core.observation_driven.dynamics import stability
from volsim.core.parameters import POSITIVE, Parameter, Space, Values
from volsim.core.priors import Prior
from volsim.models.garch.equations.base import Variance, VarianceEquation
from volsim.models.garch.equations.lagged import LaggedEquation
from volsim.numerics.recursions.terms import Number, add_up, log

_ALPHA = Parameter("alpha", support="share", prior=Prior("beta", (1.0, 3.0)))
_GAMMA = Parameter("gamma", prior=Prior("normal", (0.0, 0.15)))
_BETA = Parameter("beta", support="correlation", prior=Prior("beta", (5.0, 1.5)))


class Egarch(LaggedEquation):
    name = "egarch"
    written = ("log hₜ", "α# (|vₜ₋#| − E|v|) + γ# vₜ₋#", "β# log hₜ₋#")
    constant = Parameter("omega", prior=Prior("normal", (0.0, 0.2)), ridge_with="beta_1")
    news = (_ALPHA, _GAMMA)
    memory = _BETA
    depends_on_errors = True  # ω does, through E|v|
    may_be_negative = True
    has_kinks = True
    cost = 2

    def impact(self, p: Values, u: Number, now: Variance) -> Number:
        v = u * now.inverse_sd
        magnitude = smooth_abs(v, p) - self.dist.mean_abs(p)
        return p["beta"] * now.level + p["alpha"] * magnitude + p["gamma"] * v

    def persistence_terms(self, p: Values) -> list[Number]:
        return [p["beta"]]

    def presample_impact(self, p: Values, h: Number) -> Number:
        """The impact of a pre-sample date. As in the arch package, |v| is at its normal mean."""
        return p["beta"] * log(h) + p["alpha"] * (NORMAL.mean_abs({}) - self.dist.mean_abs(p))

    def at(self, level: Number, values: Values) -> Variance:
        return Variance.of_log(level, level)

    def lagged(self, kind: Parameter) -> list[Parameter]:
        """A parameter at each of its lags. The search bounds each β by ± garch_lags."""
        own, reach = super().lagged(kind), self.garch_lags
        return [replace(each, bounds=(-reach, reach)) for each in own] if kind == _BETA else own

    def check(self, values: Mapping[str, float]) -> None:
        """EGARCH needs no check, since any values give a positive variance."""

    def in_units(self, values: Values, scale: Number) -> dict[str, Number]:
        return {"omega": values["omega"] + 2 * log(scale) * (1 - self.persistence(values))}

    def stationarity_constraints(self, values: Values) -> list[Number]:
        return [] if self.is_integrated else stability([values[x] for x in self.names(_BETA)])

    def idle(self, p: Values) -> Sequence[Parameter]:
        return ()

    @property
    def is_always_invertible(self) -> bool:
        return not self.arch_lags

    @property
    def why_no_moments(self) -> str | None:
        if self.dist.has_exponential_moments or not self.arch_lags:
            return None
        return (
            f"in EGARCH with {self.dist.name} errors the variance has no mean beyond one step, so "
            "those forecasts are medians and have no expected shortfall. "
            'With dist = "ged" it has one'
        )

    def coordinates(self, space: Space) -> dict[str, Number]:
        own = self.own_parameters()
        each = (replace(x, bounds=POSITIVE) if x.name == "alpha_1" else x for x in own)
        return {x.name: space.add(x) for x in each}

    def point_of(self, nested: VarianceEquation, values: Values) -> dict[str, Number]:
        """A nested model's coordinates, with ω shifted to offset the change in E|v|."""
        change = self.dist.mean_abs(values) - nested.dist.mean_abs(values)
        alphas = add_up(values.get(name, 0.0) for name in self.names(_ALPHA))
        return {"omega": values["omega"] + alphas * change}
