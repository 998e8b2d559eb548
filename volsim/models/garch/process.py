"""The process garch, which simulates any registered variance equation."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pydantic import Field, ValidationInfo, model_serializer, model_validator

from volsim.core.batch import Layout
from volsim.core.observation_driven.mean import Mean
from volsim.core.observation_driven.process import (
    ConditionalProcess,
    OneOrMore,
    Order,
    named,
    padded,
)
from volsim.core.parameters import Parameter, with_settings_for
from volsim.core.settings import Real, SettingError, listed
from volsim.errors import brief, suggest
from volsim.models.garch.equations.base import VarianceEquation
from volsim.models.garch.equations.powers import GarchEquation
from volsim.models.garch.equations.registry import EQUATIONS
from volsim.models.garch.equations.setting import (
    SHAPES,
    Equation,
    class_of,
    described,
    equation_of,
    users_equation,
)
from volsim.plugins.equations import Written

_LAGGED = [x for each in EQUATIONS.values() for x in (*each.news, each.memory)]
_SINGLE = [x for each in EQUATIONS.values() for x in (each.constant, *each.shape)]
_BUILT_IN = list(dict.fromkeys(each.name for each in (*_LAGGED, *_SINGLE)))


def _t_test_limits(equation: GarchEquation, values: Mapping[str, float]) -> dict[str, float]:
    """The true values of `ols.size`, if they are known.

    For GARCH(1,1), the usual t statistic of a first lag has the variance rK + 1 − r, where r is the
    first autocorrelation of u², and K is the kurtosis of u.
    """
    used = {each.name for each in equation.parameters() if values[each.name]}
    if not used <= {"omega", "alpha_1", "beta_1"}:
        return {}
    alpha, beta = values.get("alpha_1", 0), values.get("beta_1", 0)
    p, kappa, ratio = alpha + beta, equation.dist.kurtosis(values), 1.0
    if alpha:
        if (rest := 1 - p * p - (kappa - 1) * alpha * alpha) <= 0:  # u has no fourth moment
            return {"size": 1.0} if p < 1 else {}
        r = alpha * (1 - p * beta) / (1 + beta * beta - 2 * p * beta)
        ratio = r * kappa * (1 - p * p) / rest + 1 - r
    size = math.erfc(1.959963984540054 / math.sqrt(2 * ratio))
    return {"variance_ratio": round(ratio, 10), "size": round(size, 10)}


@with_settings_for(_SINGLE, Real)
@with_settings_for(_LAGGED, OneOrMore)
class Garch(ConditionalProcess):
    """y = mean + √h v. With u = √h v and one lag of each kind, h follows: garch, h = ω + αu² + βh;
    gjr, which adds γu² if u ≤ 0; gqarch, h = ω + α(u − γ)² + βh; egarch, log h = ω + α(|v| − E|v|)
    + γv + β log h; aparch, σ^δ = ω + α(|u| − γu)^δ + βσ^δ; figarch, component or realized (see
    docs/models/garch.md); or your own function, whose parameters are then settings."""

    name = "garch"

    variance: Equation = "garch"
    """The variance equation, or "file.py:name" for a function marked @volsim.variance."""
    omega: Real = 0.1
    """The constant ω of the variance equation."""
    alpha: OneOrMore = 0.1
    """The ARCH coefficient α. Like gamma and beta, it is a number, or a list for several lags."""
    gamma: OneOrMore = Field(default=[])
    """The asymmetry γ at each of alpha's lags."""
    beta: OneOrMore = 0.8
    """The GARCH coefficient β. With garch_lags = 0, or beta = [], the model is ARCH."""
    arch_lags: Order | None = None
    """The number of alphas."""
    garch_lags: Order | None = None
    """The number of betas."""
    in_mean: Real = 0.0
    """The coefficient of h in the mean."""
    variance_x: OneOrMore = Field(default=[])
    """The coefficients of regressors in the variance equation. The regressors are squares of
    standard normals, and are numbered after those of the mean."""

    ma: OneOrMore = Field(default=[])
    """The coefficients of lags of the error u in the mean."""
    ma_lags: Order | None = None
    """The number of lags of u in the mean."""
    integrated: bool = False
    """Whether the persistence is 1. The last beta then follows from the other coefficients."""

    @model_validator(mode="before")
    @classmethod
    def _take_own_parameters(cls, given: Any, info: ValidationInfo) -> Any:
        """With a user's equation, move the values of its parameters into `variance`."""
        try:
            equation = users_equation(given.get("variance"), info)
        except ValueError as error:
            raise SettingError("variance", str(error)) from None
        if not equation:
            return given
        names = [name for name in equation.formula.defaults if name not in SHAPES]
        others = {key: value for key, value in given.items() if key not in names}
        for key in others.keys() - (cls.model_fields.keys() - _BUILT_IN):
            hint = suggest(key, names)
            raise SettingError(key, f"is not a parameter of {equation.short_name}. {hint}")
        for name in (name for name in names if name in given):
            if type(given[name]) not in (int, float) or not abs(given[name]) < 1e200:
                raise SettingError(name, f"must be a finite number, not {brief(given[name])}")
        own = {name: given[name] + 0.0 for name in names if name in given}
        return others | {"variance": replace(equation, given=tuple(own.items()))}

    @model_serializer(mode="wrap")
    def _with_own_parameters(self, usual: Any) -> Any:
        if not isinstance(self.variance, Written):
            return usual(self)
        return {key: x for key, x in usual(self).items() if key not in _BUILT_IN} | self._own

    @property
    def _own(self) -> dict[str, float]:
        """The values of the parameters of a user's equation."""
        if not isinstance(own := self.variance, Written):
            return {}
        values = own.formula.defaults | dict(own.given)
        return {name: x for name, x in values.items() if name not in SHAPES}

    def has_setting(self, name: str) -> bool:
        return name in self._own or super().has_setting(name)

    def setting(self, name: str) -> Any:
        return self._own[name] if name in self._own else super().setting(name)

    @property
    def shapes(self) -> dict[str, float]:
        shared = self.variance.formula.defaults if isinstance(self.variance, Written) else {}
        return {name: x for name, x in shared.items() if name in SHAPES} | super().shapes

    def _is_default(self, name: str) -> bool:
        return bool(getattr(self, name) == type(self).model_fields[name].default)

    def _given(self, parameter: Parameter) -> float | list[float]:
        value = getattr(self, parameter.name)
        return parameter.start if value is None or (value == [] and parameter.start) else value

    def _weights(self, parameter: Parameter, order: str) -> list[float]:
        """The coefficients by lag. An order of zero drops a default value, but not a given one."""
        if (lags := getattr(self, order)) == 0 and self._is_default(parameter.name):
            return []
        return padded(parameter.name, self._given(parameter), lags, order)

    def dynamics(self) -> VarianceEquation:
        kind, layout = class_of(self.variance), self.layout()
        q = len(self._weights(kind.news[0], "arch_lags")) if kind.news else self.arch_lags
        p = len(self._weights(kind.memory, "garch_lags"))
        arch_lags = 1 if q is None else q
        found = equation_of(self.variance, self.distribution, arch_lags, p, self.integrated)
        return found.with_regressors(layout.variance_columns or (), layout.measure_column)

    def _moving_average(self) -> list[float]:
        return padded("ma", self.ma, self.ma_lags, "ma_lags")

    def mean_model(self) -> Mean:
        lags = len(self._moving_average())
        return replace(super().mean_model(), in_mean=bool(self.in_mean), ma_lags=lags)

    def _built_in_values(self, equation: VarianceEquation) -> dict[str, float]:
        single = (equation.constant, *equation.shape)
        used = {each.name for each in (*equation.news, equation.memory, *single)}
        for name in _BUILT_IN:
            if name not in used and not self._is_default(name) and any(listed(getattr(self, name))):
                raise SettingError(name, f"has no effect with {described(self.variance)}")
        values = {each.name: listed(self._given(each))[0] for each in single}
        for each in equation.news[:1]:
            values |= named(each.name, self._weights(each, "arch_lags"))
        for each in equation.news[1:]:
            order = f"the number of {equation.news[0].name}s"
            weights = padded(each.name, self._given(each), equation.arch_lags, order)
            values |= named(each.name, weights)
        return values | named(equation.memory.name, self._weights(equation.memory, "garch_lags"))

    def _integrating(
        self, equation: VarianceEquation, values: dict[str, float]
    ) -> dict[str, float]:
        kind, lag, value = equation.integrating(values | self.shapes)
        name = kind.numbered(lag).name if lag else kind.name
        if not self._is_default(kind.name) and abs(values[name] - value) > 1e-9:
            raise SettingError(
                kind.name,
                f"gives {name} = {values[name]:g}, but a persistence of 1 needs {value:.10g}. "
                "Leave it out to get that",
            )
        return {name: value}

    def variance_values(self) -> dict[str, float]:
        equation = self.dynamics()
        is_own = isinstance(self.variance, Written)
        values = self._own if is_own else self._built_in_values(equation)
        values |= named("variance_x", self.variance_x, 2 + len(listed(self.x)))
        equation.check(values)
        if self.integrated:
            values |= self._integrating(equation, values)
            equation.check(values)
        values |= named("ma", self._moving_average())
        return values | ({"in_mean": self.in_mean} if self.in_mean else {})

    def layout(self) -> Layout:
        first = 2 + len(listed(self.x))
        columns = tuple(range(first, first + len(listed(self.variance_x))))
        measure = first + len(columns) if class_of(self.variance).has_measure else None
        count = measure or first - 1 + len(columns)
        return Layout(self.n, count, columns or None, measure_column=measure)

    def seconds(self, layout: Layout) -> float:
        return super().seconds(layout) + 1e-9 * (self.n + self.lead) * self.dynamics().cost

    def truth(self) -> dict[str, float]:
        has_mean_terms = any([self.in_mean, *listed(self.ar), *listed(self.ma), *listed(self.x)])
        if not has_mean_terms and isinstance(equation := self.dynamics(), GarchEquation):
            return super().truth() | _t_test_limits(equation, self.values())
        return super().truth()
