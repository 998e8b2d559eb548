"""The estimator gmm, for a linear regression with instruments or a user's moment conditions."""

import functools
from collections.abc import Mapping
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from volsim.core.autoregressive.regression import aligned, lagged
from volsim.core.autoregressive.settings import Lags, check_long_run, check_room
from volsim.core.base import Estimator, Process, mean_truth
from volsim.core.batch import Batch, Layout
from volsim.core.estimates import Estimates
from volsim.core.settings import Real, SettingError, Whole, listed
from volsim.inference.asymptotic import normal_table
from volsim.inference.long_run import Kernel, default_lags, reach
from volsim.models.gmm import linear
from volsim.models.gmm.general import Failure, general_two_step
from volsim.models.gmm.process import Iv
from volsim.numerics import Floats
from volsim.numerics.streams import Streams
from volsim.plugins.naming import UserFunction
from volsim.plugins.sources import described

_MOST_CONDITIONS = 200
_LINEAR = ("endogenous", "exogenous", "instrument_lags")

Numbers = Annotated[list[Annotated[Whole, Field(ge=2)]], BeforeValidator(listed)]


class Gmm(Estimator):
    """Two-step GMM with HAC weights, and Hansen's J test if the model is overidentified. Without
    `moments` it is a linear regression, whose instruments are the constant and every regressor that
    is not endogenous."""

    name: ClassVar[str] = "gmm"
    advice: ClassVar[Mapping[str, str]] = {
        "singular": "the conditions repeat each other, or do not identify the parameters",
        "no_start": "the conditions are not finite at the starting values",
        "not_converged": "no minimum was found. Try other starting values",
        "function_failed": "the function raised an error on these data. To see it, call the "
        "function on them yourself",
    }

    endogenous: Numbers = Field(default=[2])
    """The regressors in the equation that need instruments. The constant is number 1."""
    exogenous: Numbers = Field(default=[])
    """The regressors in the equation that are exogenous, and so are their own instruments."""
    instrument_lags: Lags = 0
    """Lags of the endogenous regressors to add to the instruments."""
    moments: UserFunction | None = None
    """Your own conditions, as "file.py:name". It is called as name(data, **parameters), where data
    has a column for each series. It returns a row for each date and a column for each condition."""
    start: dict[str, Real] = Field(default={})
    """The parameters of the moments function, with their starting values."""
    kernel: Kernel = "bartlett"
    """The kernel of the conditions' long-run variance. Lag j has the weight k(j/(lags + 1))."""
    lags: Annotated[Whole, Field(ge=0)] | None = None
    """The kernel's bandwidth in lags, by default ⌊4 (n/100)^(2/9)⌋. With 0 and Bartlett's kernel
    the weights are White's."""
    steps: Literal[1, 2] = 2
    """The number of GMM steps. With 1 it reports the first estimate, with sandwich standard errors.
    For a regression that is 2SLS."""

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        if self.moments and not self.start:
            raise SettingError("start", "must give each parameter of moments a starting value")
        for key in self.identity().keys() & (_LINEAR if self.moments else ("start",)):
            raise SettingError(key, f"has no effect with{'out' * (not self.moments)} moments")
        for name in (name for name in self.start if not name.isidentifier() or name == "j"):
            raise SettingError(f"start.{name}", "must be a Python name, and not j")
        if len(self._slopes) < len(self.endogenous) + len(self.exogenous):
            raise SettingError("exogenous", "and endogenous may name a regressor only once")
        return self

    @property
    def joint(self) -> bool:
        return self.moments is not None

    @property
    def _slopes(self) -> list[int]:
        return sorted({*self.endogenous, *self.exogenous})

    def _lags(self, n: int) -> int:
        return default_lags(n) if self.lags is None else self.lags

    def _conditions(self, data: Floats, theta: Floats) -> Floats:
        """Evaluate the user's moment conditions. `theta` is in alphabetical order of the names."""
        assert self.moments
        values = dict(zip(sorted(self.start), theta, strict=True))
        found = np.asarray(self.moments.loaded()(data.copy(), **values), np.float64)
        return found[:, None] if found.ndim == 1 else found

    @property
    def _first_point(self) -> Floats:
        return np.array([self.start[name] for name in sorted(self.start)])

    @functools.cached_property
    def _shapes(self) -> dict[Layout, tuple[int, ...]]:
        return {}

    def _shape(self, layout: Layout) -> tuple[int, ...]:
        """The numbers of dates and of conditions. A user's function is tried on made-up data."""
        if not self.moments:
            count = layout.regressors + (self.instrument_lags - 1) * len(self.endogenous)
            return layout.n - self.instrument_lags, count
        if layout not in self._shapes:
            series = layout.series or layout.regressors
            data = np.random.default_rng(0).uniform(0.5, 1, (layout.n, series))
            try:
                with np.errstate(all="ignore"):
                    self._shapes[layout] = self._conditions(data, self._first_point).shape
            except Exception as error:
                size = f"{layout.n:,} rows of {series} series"
                raise SettingError("moments", f"fails on {size}, with {described(error)}") from None
        return self._shapes[layout]

    def _coefficients(self) -> list[str]:
        return sorted(self.start) or ["const", *(f"beta_{j}" for j in self._slopes)]

    def parameters(self, layout: Layout) -> list[str]:
        names = self._coefficients()
        return names + ["j"] * (self._shape(layout)[1] > len(names))

    def check(self, layout: Layout) -> None:
        for key in () if self.moments else _LINEAR[:2]:
            if (last := max(getattr(self, key), default=0)) > layout.regressors:
                raise SettingError(
                    key,
                    f"is {last}, but the last regressor is {layout.regressors}. "
                    "In a fit, name them in data.regressors",
                )
        shape, k = self._shape(layout), len(self._coefficients())
        if self.moments and (len(shape) != 2 or shape[0] <= shape[1]):
            raise SettingError("moments", f"must return (dates, conditions), not the shape {shape}")
        if not k <= shape[1] <= _MOST_CONDITIONS:
            what = "conditions" if self.moments else "instruments, the constant included,"
            raise SettingError(
                "", f"needs from {k} to {_MOST_CONDITIONS} {what} and has {shape[1]}"
            )
        check_room(shape[0], 0, shape[1] + 1, "")
        check_long_run(self.kernel, self._lags(layout.n), shape[0], shape[1])

    def truth(self, process: Process) -> dict[str, float]:
        if self.moments:
            return {}
        if isinstance(process, Iv):
            known = process.truth() if 2 in self._slopes else {}
            if not process.strength and 2 in self.endogenous:  # the instruments say nothing of x₂
                known.pop("beta_2")
            return known
        return mean_truth(
            process, 0, len(self._slopes) == self.view(process.layout()).regressors - 1
        )

    def seconds(self, layout: Layout) -> float:
        n, m = self._shape(layout)
        weights = 1e-10 * n * m * m * (50 + reach(self.kernel, self._lags(n), n))
        return weights + (3e-3 + 3e-7 * n * m if self.moments else 2e-6 + 2e-8 * n * m)

    def footprint(self, layout: Layout) -> int:
        return layout.values + layout.n * self._shape(layout)[1]

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        if self.moments:
            return self._estimate_each(batch)
        x, chosen = batch.x, [j - 1 for j in self.endogenous]
        z = aligned([np.delete(x, chosen, axis=2), *lagged(x[..., chosen], self.instrument_lags)])
        v = aligned([z[..., :1], x[..., [j - 1 for j in self._slopes]], batch.y[..., None]])
        return linear.linear_two_step(z, v, self.kernel, self._lags(batch.layout.n), self.steps)

    def _estimate_each(self, batch: Batch) -> Estimates:
        count, k, m = len(batch.y), len(self.start), self._shape(batch.layout)[1]
        (points, variances), j = np.full((2, count, k), np.nan), np.full(count, np.nan)
        failures = {reason: np.zeros(count, bool) for reason in self.advice}

        def conditions(data: Floats, theta: Floats) -> Floats:
            try:
                return self._conditions(data, theta).reshape(-1, m)
            except Exception:
                raise Failure("function_failed") from None

        for i, data in enumerate(batch.as_system().y):
            h, lags = functools.partial(conditions, data), self._lags(batch.layout.n)
            try:
                points[i], variances[i], j[i] = general_two_step(
                    h, self._first_point, self.kernel, lags, self.steps
                )
            except Failure as failure:
                failures[failure.args[0]][i] = True
        return Estimates(linear.with_j(normal_table(points, variances), j, m - k), failures)
