"""Log-linear realized GARCH (Hansen, Huang and Shek 2012), for returns and a realised measure x:

    log hₜ = ω + Σ γⱼ log xₜ₋ⱼ + Σ βⱼ log hₜ₋ⱼ
    log xₜ = ξ + φ log hₜ + τ₁vₜ + τ₂(v²ₜ − 1) + σ eₜ,    eₜ ~ N(0, 1)

The likelihood is the joint one. The returns and the measure each have a unit of their own, so the
parameters are kept in the user's units, and a search moves ω and ξ as they are for centred data.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import inf

from volsim.core.distributions.base import NORMAL
from volsim.core.observation_driven import dynamics
from volsim.core.observation_driven.dynamics import Before, Generated, Innovations, Observed, Row
from volsim.core.parameters import Parameter, Space, Values
from volsim.core.settings import SettingError
from volsim.models.garch.equations.base import Variance
from volsim.models.garch.equations.lagged import LaggedEquation, pass_on
from volsim.numerics.recursions.terms import Number, State, add_up, exp, log

_GAMMA, _BETA = Parameter("gamma", start=0.15), Parameter("beta")
_IN_MEASURE = "In the measurement equation of realized GARCH,"
_SHAPE = (
    Parameter("xi", description=f"{_IN_MEASURE} the constant ξ (0)."),
    Parameter("phi", start=1.0, description=f"{_IN_MEASURE} the coefficient of log h (1)."),
    Parameter("tau_1", description=f"{_IN_MEASURE} the coefficient of v (0)."),
    Parameter("tau_2", description=f"{_IN_MEASURE} the coefficient of v² − 1 (0)."),
    Parameter(
        "sigma_u",
        bounds=(1e-6, inf),
        start=0.4,
        is_tested=False,
        description=f"{_IN_MEASURE} the standard deviation of the noise (0.4).",
    ),
)


def _usual_measure(p: Values, v: Number, level: Number) -> Number:
    """The mean of log x, given v and log h."""
    return p["xi"] + p["phi"] * level + p["tau_1"] * v + p["tau_2"] * (v * v - 1)


@dataclass(frozen=True)
class Realized(LaggedEquation):
    measure: int = 2

    name = "realized"
    title = "realized GARCH"
    written = ("log hₜ", "γ# log xₜ₋#", "β# log hₜ₋#")
    constant = Parameter("omega")
    news = (_GAMMA,)
    memory = _BETA
    shape = _SHAPE
    has_measure = True
    has_posterior = False
    may_be_negative = True
    cost = 2

    def equations(self) -> list[str]:
        return [*super().equations(), "log xₜ = ξ + φ log hₜ + τ₁ vₜ + τ₂ (v²ₜ − 1) + σᵤ eₜ"]

    def with_regressors(self, columns: tuple[int, ...], measure: int | None) -> "Realized":
        return replace(self, columns=columns, measure=measure or self.measure)

    @property
    def measure_lags(self) -> int:
        return self.arch_lags

    def impact(self, p: Values, u: Number, now: Variance) -> Number:
        """The news is not the error: `u` stands for log x."""
        return p["gamma"] * u + p["beta"] * now.level

    def persistence_terms(self, p: Values) -> list[Number]:
        return [p["gamma"] * p["phi"], p["beta"]]

    def expected_impact(self, p: Values, level: Number) -> Number:
        return p["gamma"] * p["xi"] + super().expected_impact(p, level)

    def at(self, level: Number, values: Values) -> Variance:
        return Variance.of_log(level - 2 * log(values[dynamics.DATA_SCALE]), level)

    def first_state(self, values: Values, before: Before) -> list[Number]:
        """The measure's lags are those of the first dates. Only h needs a pre-sample rule."""
        lags = self.lags(values)
        if before.level is None:
            least = values["omega"] + add_up(self.expected_impact(p, 0.0) for p in lags)
            level = least / (1 - self.persistence(values))
        else:
            level = log(before.level) + 2 * log(values[dynamics.DATA_SCALE])
        measures = [*before.log_measures, *[0.0] * len(lags)]
        ahead = (zip(lags[i:], measures, strict=False) for i in range(len(lags)))
        return [add_up(p["gamma"] * x + p["beta"] * level for p, x in pairs) for pairs in ahead]

    def observe(self, values: Values, initial: Sequence[Number], row: Row) -> Observed:
        known = list(map(State, initial))
        now = self.at(values["omega"] + known[0] + row.exogenous, values)
        v = (row.residual - row.price_of_risk * now.h) * now.inverse_sd
        pass_on(known, [self.impact(p, row.log_measure, now) for p in self.lags(values)])
        e = (row.log_measure - _usual_measure(values, v, now.level)) / values["sigma_u"]
        of_measure = NORMAL.log_density({}, e, e * e) - log(values["sigma_u"])
        of_return = self.dist.log_density(values, v, v * v) - 0.5 * now.log_h
        return Observed(of_return + of_measure, now.h, known)

    def generate(
        self, values: Values, initial: Sequence[Number], innovations: Innovations
    ) -> Generated:
        known, v = list(map(State, initial)), innovations.shock
        now = self.at(values["omega"] + known[0] + innovations.exogenous, values)
        log_measure = _usual_measure(values, v, now.level) + values["sigma_u"] * innovations.noise
        pass_on(known, [self.impact(p, log_measure, now) for p in self.lags(values)])
        return Generated(v / now.inverse_sd, now.h, now.h, exp(log_measure))

    def check(self, values: Mapping[str, float]) -> None:
        if values["sigma_u"] <= 0:
            raise SettingError("sigma_u", "must be positive")

    def stationarity_constraints(self, values: Values) -> list[Number]:
        slopes = [add_up(self.persistence_terms(p)) for p in self.lags(values)]
        return [] if self.is_integrated else dynamics.stability(slopes)

    def unidentified(self, values: Mapping[str, float]) -> set[str]:
        return super().unidentified(values) | ({"xi", "phi"} if self.is_constant(values) else set())

    @property
    def why_no_moments(self) -> str | None:
        if self.dist == NORMAL:
            return None
        return (
            f"in realized GARCH with {self.dist.name} errors the variance may have no mean beyond "
            "one step, so those forecasts are medians and have no expected shortfall"
        )

    def tied(self, values: Values, space: Space) -> dict[str, Number]:
        """ω and ξ in the user's units, from their coordinates."""
        found = super().tied(values, space)
        log_scale = log(space.data[dynamics.DATA_SCALE])
        level, centre = (2 * log_scale, space.data[dynamics.MEASURE_CENTRE])
        lags, usual = self.lags({**values, **found}), self.at(level, space.data)
        impacts = add_up(self.impact(p, centre, usual) for p in lags)
        shifts = {"omega": level - impacts, "xi": centre - values["phi"] * level}
        return found | {x: values[x] + shift for x, shift in shifts.items() if x not in space.held}
