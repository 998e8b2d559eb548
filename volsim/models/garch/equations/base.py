"""The interface for a GARCH-type variance equation:

    levelₜ = what the past determines + the exogenous term

The *level* is hₜ, or a function of it such as log hₜ. The *news* parameters are those of past
errors (α, γ), and the *memory* is that of past levels (β).

Most equations are sums over lags, and derive from `LaggedEquation`. List a new one in `registry`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import inf
from typing import ClassVar, NamedTuple

from volsim.core.base import Description, equation, terms
from volsim.core.distributions.base import NORMAL
from volsim.core.observation_driven.dynamics import Dynamics
from volsim.core.parameters import Parameter, Space, Values
from volsim.core.priors import Prior
from volsim.core.restrictions import check_within
from volsim.core.settings import SettingError
from volsim.numerics.recursions.terms import Number, exp, log, sqrt

_FLAT = Prior("beta", (1.0, 1.0))

OMEGA = Parameter(
    "omega",
    bounds=(1e-10, inf),
    power=2,
    support="positive",
    prior=Prior("exponential", (1.0,)),
    ridge_with="beta_1",
)
ALPHA = Parameter("alpha", bounds=(0, 100.0), support="share", prior=_FLAT)
BETA = Parameter("beta", bounds=(0, 1), support="share", prior=_FLAT)


class Variance(NamedTuple):
    """The variance at one date, in each form that an equation may want."""

    level: Number
    h: Number
    inverse_sd: Number
    log_h: Number

    @classmethod
    def of(cls, h: Number) -> "Variance":
        return cls(h, h, 1 / sqrt(h), log(h))

    @classmethod
    def of_log(cls, log_h: Number, level: Number) -> "Variance":
        inverse_sd = exp(-0.5 * log_h)
        return cls(level, 1 / (inverse_sd * inverse_sd), inverse_sd, log_h)


@dataclass(frozen=True)
class VarianceEquation(Dynamics):
    arch_lags: int
    garch_lags: int
    columns: tuple[int, ...] = ()  # the numbers of the regressors in the equation
    is_integrated: bool = False  # the persistence is held at 1

    name: ClassVar[str]
    constant: ClassVar[Parameter] = OMEGA
    news: ClassVar[tuple[Parameter, ...]] = (ALPHA,)
    """The parameters at each of the arch_lags: the ARCH coefficient first, then any asymmetry."""
    memory: ClassVar[Parameter] = BETA
    """The parameter at each of the garch_lags: the coefficient of the past level."""
    shape: ClassVar[tuple[Parameter, ...]] = ()
    """Parameters that all the lags share."""
    nests: ClassVar["type[VarianceEquation] | None"] = None
    """The simpler equation that this one reduces to at its `nesting_values`."""
    has_orders: ClassVar[bool] = True
    """Whether arch_lags and garch_lags can be other than 1."""
    has_persistence: ClassVar[bool] = True
    """Whether it reports a persistence, which the integrated model holds at 1."""
    has_measure: ClassVar[bool] = False
    """Whether it explains a realised measure too."""
    has_posterior: ClassVar[bool] = True
    """Whether garch.bayes can sample it."""
    depends_on_errors: ClassVar[bool] = False
    """Whether the meaning of its parameters changes with the distribution of vₜ."""
    may_be_negative: ClassVar[bool] = False
    """Whether the ARCH and GARCH coefficients may be negative."""
    cost: ClassVar[int] = 0
    """The extra time of one step, as a multiple of a step of GARCH with normal errors."""

    title: ClassVar[str] = ""
    """What prose calls it, if that is not its name in capitals."""
    written: ClassVar[tuple[str, ...]] = ()
    """Its equation as a reader sees it: the level, the term of one of the arch_lags, and that of
    one of the garch_lags, with # for the lag."""

    def description(self) -> Description:
        orders = f"({self.arch_lags},{self.garch_lags})" if self.has_orders else ""
        name = ("integrated " if self.is_integrated else "") + (self.title or self.name.upper())
        return Description(name + orders, ["uₜ = √hₜ vₜ", *self.equations()])

    def equations(self) -> list[str]:
        if not self.written:
            return []
        level, news, memory = self.written
        lags = [*terms(news, self.arch_lags), *terms(memory, self.garch_lags)]
        return [equation(level, "ω", *lags, *self.exogenous_terms())]

    def exogenous_terms(self) -> list[str]:
        return terms("variance_x_# x#ₜ", self.columns)

    # ---- Its parameters

    def with_regressors(self, columns: tuple[int, ...], measure: int | None) -> "VarianceEquation":
        """The equation with those regressors, and that realised measure if it `has_measure`."""
        return replace(self, columns=columns) if columns else self

    def lagged(self, kind: Parameter) -> list[Parameter]:
        count = self.garch_lags if kind == self.memory else self.arch_lags
        return [kind.numbered(i + 1) for i in range(count)]

    def names(self, kind: Parameter) -> list[str]:
        return [each.name for each in self.lagged(kind)]

    @property
    def exogenous(self) -> dict[int, Parameter]:
        return {j: Parameter(f"variance_x_{j}", power=self.constant.power) for j in self.columns}

    def own_parameters(self) -> list[Parameter]:
        lags = [each for kind in (*self.news, self.memory) for each in self.lagged(kind)]
        return [self.constant, *lags, *self.shape]

    def parameters(self) -> list[Parameter]:
        return [*self.own_parameters(), *self.exogenous.values()]

    def check(self, values: Mapping[str, float]) -> None:
        """Raise `SettingError` if these values could make a process's variance zero or negative."""
        if not 1e-200 <= (omega := values[self.constant.name]) <= 1e200:
            problem = f"must be positive, within 1e±200, not {omega:g}"
            raise SettingError(self.constant.name, problem)
        signed = {kind.name: self.lagged(kind) for kind in (*self.news[:1], self.memory)}
        for key, own in (signed | {"variance_x": list(self.exogenous.values())}).items():
            if any(values[each.name] < 0 for each in own):
                raise SettingError(key, "must not be negative, or the variance could be")

    def check_fixed(self, fixed: Mapping[str, float]) -> None:
        for each in self.own_parameters():
            lower, upper = each.bounds  # a search stays just short of a positive parameter's 0
            check_within(fixed, each.name, 0.0 if each.support == "positive" else lower, upper)

    def log_density(self, values: Values, u: Number, now: Variance) -> Number:
        return self.dist.log_density(values, u * now.inverse_sd, u * u / now.h) - 0.5 * now.log_h

    # ---- What is known in closed form

    def persistence(self, values: Values) -> Number:
        """The slope of the expected level in its own past, if the equation `has_persistence`."""
        raise TypeError(f"{self.name} has no persistence")

    def derived(self, values: Values) -> dict[str, Number]:
        if not self.has_persistence:
            return {}
        return {"persistence": 1.0 if self.is_integrated else self.persistence(values)}

    def stationarity_constraints(self, values: Values) -> list[Number]:
        """The integrated model has none, since its user has chosen it."""
        is_judged = self.has_persistence and not self.is_integrated
        return [1 - self.persistence(values)] if is_judged else []

    def integrating(self, values: Mapping[str, float]) -> tuple[Parameter, int, float]:
        """The parameter that an integrated process solves for, with its lag or 0, and its value."""
        raise TypeError(f"{self.name} has no persistence")

    def contains(self, other: Dynamics) -> bool:
        """Whether this model nests the other, or is a consistent quasi-likelihood for it.

        The normal likelihood is consistent for any errors (Bollerslev and Wooldridge 1992).
        """
        is_quasi = self.dist == NORMAL and not self.depends_on_errors
        simpler: type[VarianceEquation] | None = type(self)
        while simpler not in (None, type(other)):
            simpler = simpler and simpler.nests
        fits = isinstance(other, VarianceEquation) and other.is_integrated >= self.is_integrated
        return fits and simpler is not None and (is_quasi or self.dist.contains(other.dist))

    # ---- Its range, as a box of coordinates

    def coordinates(self, space: Space) -> dict[str, Number]:
        """Add the coordinates that a search moves along, and return the values that they give."""
        return {each.name: space.add(each) for each in self.own_parameters()}

    def point_of(self, nested: "VarianceEquation", values: Values) -> dict[str, Number]:
        """The coordinates of a nested model's values, where they are not simply those values."""
        return {}
