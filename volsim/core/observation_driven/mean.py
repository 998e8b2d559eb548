"""The conditional mean, with the variance-in-mean term of Engle, Lilien and Robins (1987):

    mₜ = const + Σ arᵢ yₜ₋ᵢ + Σ maⱼ uₜ₋ⱼ + Σ xⱼ Xₜⱼ + in_mean · hₜ

The errors before the first date are zero, so the likelihood of an ARMA mean is conditional.
"""

import functools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from volsim.core.batch import Batch
from volsim.core.observation_driven.dynamics import Filter, Observed, Row, stability
from volsim.core.parameters import Parameter, Values
from volsim.core.priors import Prior
from volsim.core.regression.kernels import lags_of
from volsim.numerics import Floats
from volsim.numerics.recursions.terms import Number, State, add_up, carry, dot, where

_CONSTANT = Parameter("const", power=1, prior=Prior("normal", (0.0, 1000.0)))
_LAG = Parameter("ar", prior=Prior("normal", (0.0, 1.0)))
_ERROR_LAG = Parameter("ma", prior=Prior("normal", (0.0, 1.0)))
_IN_MEAN = Parameter("in_mean", power=-1, prior=Prior("normal", (0.0, 0.5)))


@dataclass(frozen=True)
class Mean:
    """The conditional mean. Its coefficients are in the user's units, except in_mean (standard)."""

    has_constant: bool
    ar_lags: int = 0
    columns: tuple[int, ...] = ()  # the regressors' numbers, where the constant is number 1
    in_mean: bool = False
    fixed: frozenset[str] = frozenset()  # coefficients that are known, and so not estimated
    slope_name: str = "x"
    ma_lags: int = 0

    def title(self) -> str:
        """What stands before the variance's name, as in ARMA(1,1)-GARCH(1,1)."""
        orders = {kind: x for kind, x in (("AR", self.ar_lags), ("MA", self.ma_lags)) if x}
        return f"{''.join(orders)}({','.join(map(str, orders.values()))})-" if orders else ""

    @functools.cached_property
    def _lags(self) -> list[Parameter]:
        return [_LAG.numbered(i + 1) for i in range(self.ar_lags)]

    @functools.cached_property
    def error_lags(self) -> list[Parameter]:
        """The moving-average coefficients, within the bounds that any invertible one obeys."""
        reaches = {j: math.comb(self.ma_lags, j) for j in range(1, self.ma_lags + 1)}
        return [replace(_ERROR_LAG.numbered(j), bounds=(-x, x)) for j, x in reaches.items()]

    @functools.cached_property
    def _slopes(self) -> dict[int, Parameter]:
        return {j: replace(_CONSTANT, name=f"{self.slope_name}_{j}") for j in self.columns}

    @functools.cached_property
    def coefficients(self) -> list[Parameter]:
        """The parameters of its linear regression, in the order of the columns of `design`."""
        return [_CONSTANT] * self.has_constant + [*self._lags, *self._slopes.values()]

    @property
    def nonlinear(self) -> list[Parameter]:
        """The parameters that least squares cannot estimate."""
        return self.error_lags + [_IN_MEAN] * self.in_mean

    @property
    def parameters(self) -> list[Parameter]:
        return self.coefficients + self.nonlinear

    @functools.cached_property
    def free(self) -> list[Parameter]:
        return [each for each in self.coefficients if each.name not in self.fixed]

    @functools.cached_property
    def has_free_constant(self) -> bool:
        return _CONSTANT in self.free

    def holding(self, names: Collection[str]) -> Self:
        """The same mean, with any of its coefficients that are among those names fixed."""
        return replace(self, fixed=frozenset(x.name for x in self.coefficients if x.name in names))

    def design(self, batch: Batch) -> Floats:
        """The regressors as (datasets, dates, coefficients), without the dates lost to lags."""
        p, slopes = self.ar_lags, [j - 1 for j in self.columns]
        constant = batch.x[:, p:, : int(self.has_constant)]
        if not (p or slopes):
            return constant
        return np.concatenate([constant, *lags_of(batch.y, p), batch.x[:, p:, slopes]], axis=2)

    @property
    def slope_names(self) -> dict[int, str]:
        """The name of the coefficient of each regressor that it uses, by the regressor's number."""
        return {j: each.name for j, each in self._slopes.items()}

    def slopes(self, values: Mapping[str, float]) -> dict[int, float]:
        """The coefficient of each regressor that it uses, by the regressor's number."""
        return {j: values[name] for j, name in self.slope_names.items()}

    def price_of_risk(self, values: Values) -> Number:
        """The coefficient of hₜ in the mean, or 0 if the mean has no such term."""
        return values[_IN_MEAN.name] if self.in_mean else 0.0

    def _autoregression(self, values: Values) -> list[Number]:
        return [values[each.name] for each in self._lags]

    def moving_average(self, values: Values) -> list[Number]:
        return [values[each.name] for each in self.error_lags]

    def stationarity_constraints(self, values: Values) -> list[Number]:
        """Quantities that are all positive if the autoregression is stationary."""
        return stability(self._autoregression(values))

    def invertibility_constraints(self, values: Values) -> list[Number]:
        """Quantities that are all positive if the moving average is invertible."""
        return stability([-each for each in self.moving_average(values)])

    @property
    def dynamic_names(self) -> list[str]:
        """The names of the parameters that `stationarity_constraints` restricts."""
        return [each.name for each in self._lags]

    def lost_at_constant_variance(self) -> set[str]:
        """The parameters that are not identified if hₜ never changes."""
        return {_CONSTANT.name, _IN_MEAN.name} if self.in_mean else set()

    def unidentified(self, values: Mapping[str, float]) -> set[str]:
        """The parameters that are lost if the two lag polynomials can have a common factor."""
        ar = np.trim_zeros([1.0, *(-values[each.name] for each in self._lags)], "b")
        ma = np.trim_zeros([1.0, *(values[each.name] for each in self.error_lags)], "b")
        has_room = len(ar) <= self.ar_lags and len(ma) <= self.ma_lags
        if not (has_room or (abs(np.subtract.outer(np.roots(ar), np.roots(ma))) < 1e-6).any()):
            return set()
        lost = [*self._lags, *self.error_lags, *[_CONSTANT] * bool(values.get(_CONSTANT.name))]
        return {each.name for each in lost}

    def split(self, state: Sequence[Number]) -> tuple[Sequence[Number], Sequence[Number]]:
        """A model's state as that of its variance, and the last errors, the latest first."""
        at = max(len(state) - self.ma_lags, 0)
        return state[:at], state[at:] or [0.0] * self.ma_lags

    def observe(
        self, values: Values, dynamics: Filter, state: Sequence[Number], row: Row
    ) -> Observed:
        """One step of the whole model's filter, from the residual of the mean's linear part."""
        initial, errors = self.split(state)
        past, price = list(map(State, errors)), self.price_of_risk(values)
        residual = row.residual - dot(self.moving_average(values), past)
        own_row = row._replace(residual=residual, price_of_risk=price)
        found = dynamics.observe(values, initial, own_row)
        error = residual - price * found.variance
        carry(past, [error, *past][: len(past)])
        return found._replace(state=[*found.state, *past], error=error)

    def generate(
        self,
        values: Values,
        lags: Sequence[Number],
        errors: Sequence[Number],
        offset: Number,
        scale: Number,
        date: Sequence[Number],
    ) -> tuple[Number, Number]:
        """Simulate yₜ and mₜ, from a `date` of (uₜ, hₜ) in standard units.

        `offset` is the regressors' term. Without `lags` of y, the autoregression starts at its
        unconditional mean, if it has one.
        """
        (u, h), ar = date, self._autoregression(values)
        const = values[_CONSTANT.name] if self.has_constant else 0.0
        centre = where(add_up(ar) < 1, const / (1 - add_up(ar)), 0.0)
        past = [State(lag) for lag in lags or [centre] * len(ar)]
        mean = const + dot(ar, past) + offset + scale * self.price_of_risk(values) * h
        past_errors = list(map(State, errors))
        mean += scale * dot(self.moving_average(values), past_errors)
        y = mean + scale * u
        carry(past_errors, [u, *past_errors][: len(errors)])
        carry(past, [y, *past][: len(past)])
        return y, mean
