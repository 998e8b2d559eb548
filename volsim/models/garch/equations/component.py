"""Component GARCH (Engle and Lee 1999), in which h reverts quickly to a slowly moving level q:

    qₜ = ω + ρ qₜ₋₁ + φ (u²ₜ₋₁ − hₜ₋₁)
    hₜ = qₜ + α (u²ₜ₋₁ − qₜ₋₁) + β (hₜ₋₁ − qₜ₋₁)

α + β ≤ ρ says which component is which, and with φ ≤ β it keeps the variance positive.
"""

from collections.abc import Mapping, Sequence

from volsim.core.base import equation
from volsim.core.burn_in import SLOWEST
from volsim.core.parameters import Parameter, Values
from volsim.models.garch.equations.base import VarianceEquation
from volsim.models.garch.equations.long_run import LongRunEquation
from volsim.models.garch.equations.powers import GarchEquation
from volsim.numerics.recursions.terms import Number, State, carry, larger, where

_RHO = Parameter(
    "rho",
    bounds=(0, 1),
    start=0.99,
    description="The persistence ρ of the component model's long-run variance, by default 0.99.",
)
_PHI = Parameter(
    "phi",
    bounds=(0, 1),
    start=0.03,
    description="In the component model, the effect of news on the long-run variance (0.03).",
)


class Component(LongRunEquation):
    name = "component"
    title = "component GARCH"
    shape = (_RHO, _PHI)
    ordered = {
        "rho": "from 0 to 1",
        "beta_1": "from 0 to rho",
        "alpha_1": "from 0 to rho − beta",
        "phi": "from 0 to beta",
    }

    def equations(self) -> list[str]:
        return [
            equation("hₜ", "qₜ + α₁ (u²ₜ₋₁ − qₜ₋₁) + β₁ (hₜ₋₁ − qₜ₋₁)", *self.exogenous_terms()),
            "qₜ = ω + ρ qₜ₋₁ + φ (u²ₜ₋₁ − hₜ₋₁)",
        ]

    def advance(
        self, values: Values, first: State, rest: Sequence[Number], square: Number, h: Number
    ) -> list[Number]:
        long_run = State(rest[0])
        q = values["omega"] + long_run
        following = values["rho"] * q + values["phi"] * (square - h)
        passing = values["alpha_1"] * (square - q) + values["beta_1"] * (h - q)
        carry([first, long_run], [following + passing, following])
        return [first, long_run]

    def initial(self, values: Values, level: Number | None) -> list[Number]:
        if level is None:  # without a stationary mean, q starts from the intercept alone
            level = values["omega"] / where(values["rho"] < 1, 1 - values["rho"], 1.0)
        return [values["rho"] * level] * 2

    def limits(self, name: str, known: Values) -> tuple[Number, Number]:
        alpha, phi = known.get("alpha_1", 0.0), known.get("phi", 0.0)
        match name:
            case "rho":
                return alpha + known.get("beta_1", phi), 1.0
            case "beta_1":
                return phi, known["rho"] - alpha
            case "alpha_1":
                return 0.0, known["rho"] - known["beta_1"]
        return 0.0, known["beta_1"]

    def implied(self) -> dict[str, float]:
        return {"rho": 1.0} if self.is_integrated else {}

    def integrating(self, values: Mapping[str, float]) -> tuple[Parameter, int, float]:
        return _RHO, 0, 1.0

    def persistence(self, values: Values) -> Number:
        return values["rho"]

    def decay(self, values: Mapping[str, float]) -> float:
        return min(values["rho"], SLOWEST)

    def is_constant(self, values: Mapping[str, float]) -> bool:
        return not (values["alpha_1"] or values["phi"] or self.columns)

    def unidentified(self, values: Mapping[str, float]) -> set[str]:
        """With one component absent, or both equally persistent, the model is GARCH(1,1)."""
        alpha, beta, rho, phi = (values[name] for name in ("alpha_1", "beta_1", "rho", "phi"))
        if alpha and phi and abs(alpha + beta - rho) > 1e-9:
            return set()
        return {"persistence", *(each.name for each in self.own_parameters())}

    def point_of(self, nested: VarianceEquation, values: Values) -> dict[str, Number]:
        """GARCH(1,1) is the model without a transitory component."""
        if isinstance(nested, GarchEquation):
            rho = -larger(-nested.persistence(values), -1.0)
            beta = larger(rho / 2, values["alpha_1"])
            values = {"rho": rho, "phi": values["alpha_1"], "alpha_1": 0.0, "beta_1": beta}
        return super().point_of(nested, values)
