"""The data-generating process of Harvey's regression with multiplicative heteroscedasticity."""

from dataclasses import replace
from typing import Annotated

import numpy as np
from pydantic import Field

from volsim.core.batch import Layout
from volsim.core.regression.process import Regression, combine, fixed_design, normals, numbered
from volsim.core.settings import Real, SettingError, Whole, checks_settings
from volsim.numerics import Floats
from volsim.numerics.elementwise import exp_of
from volsim.numerics.streams import Streams

_LARGEST_LOG_VARIANCE = 600

Columns = list[Annotated[Whole, Field(ge=2)]]


def check_columns(columns: tuple[int, ...], regressors: int) -> None:
    if len(set(columns)) < len(columns):
        raise SettingError("variance_columns", f"repeats a column: {list(columns)}")
    if max(columns, default=1) > regressors:
        problem = f"names regressor {max(columns)}, but there are {regressors}"
        raise SettingError("variance_columns", problem)


def variance_regressors(x: Floats, columns: tuple[int, ...]) -> Floats:
    """Z: the constant, and the columns of X with those numbers."""
    return x[..., [0, *(column - 1 for column in columns)]]


class Harvey(Regression):
    """A regression with multiplicative heteroscedasticity: y = xβ + u, u ~ N(0, exp(zγ))."""

    name = "harvey"

    gamma: Annotated[list[Real], Field(min_length=1)] = Field(default=[-2.0, 0.25])
    """Coefficients of the log variance: of the constant, then of each variance column."""
    variance_columns: Columns | None = None
    """The numbers of the regressors that enter z besides the constant, which is regressor 1. By
    default 2, 3, …, up to the length of gamma."""

    @property
    def _columns(self) -> tuple[int, ...]:
        given = self.variance_columns
        return tuple(range(2, len(self.gamma) + 1) if given is None else given)

    @checks_settings
    def _check_variance(self) -> None:
        count, k = len(self.gamma), len(self.beta)
        if count > k:
            raise SettingError("gamma", f"has {count} values, more than the {k} regressors")
        if count != (needed := len(self._columns) + 1):
            problem = f"has {count} values, but the constant and variance_columns need {needed}"
            raise SettingError("gamma", problem)
        check_columns(self._columns, k)
        if (x := fixed_design(self.design, self.n, k)) is not None:
            extreme = np.abs(combine(variance_regressors(x, self._columns), self.gamma)).max()
            if not extreme <= _LARGEST_LOG_VARIANCE:
                problem = f"gives a log variance of size {extreme:.4g}, beyond floating point"
                raise SettingError("gamma", problem)

    def layout(self) -> Layout:
        return replace(super().layout(), variance_columns=self._columns)

    def truth(self) -> dict[str, float]:
        gammas = dict(zip(numbered("gamma", len(self.gamma)), self.gamma, strict=True))
        return {**super().truth(), **gammas, "rho": 0.0, "ar_1": 0.0}

    def volatility(self, x: Floats, streams: Streams) -> Floats:
        return exp_of(combine(variance_regressors(x, self._columns), self.gamma) / 2)

    def errors(self, x: Floats, streams: Streams) -> Floats:
        return self.volatility(x, streams) * normals(streams, self.n)
