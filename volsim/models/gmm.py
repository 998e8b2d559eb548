"""Two-step GMM (Hansen 1982): minimise g'S⁻¹g, where g is the mean of the moment conditions.

S is their uncentred long-run variance at the first step's estimate. The same S is used for the
second step, the standard errors and the overidentification statistic J = n g'S⁻¹g.

A user's own conditions are fitted one dataset at a time, with SciPy's optimiser. With S = CC',
minimising n g'S⁻¹g is nonlinear least squares on √n C⁻¹g.

Linear GMM with instruments has the conditions E zₜ(yₜ − xₜβ) = 0:

    β̂ = (X'Z S⁻¹ Z'X)⁻¹ X'Z S⁻¹ Z'y

The first step has S = Z'Z, which is two-stage least squares.
"""

import functools
from collections.abc import Callable
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from volsim.core import autoregressive
from volsim.core.autoregressive import Autoregressive, Lags, aligned, lagged, regress
from volsim.core.base import Estimator, Process, mean_truth
from volsim.core.batch import Batch, Layout
from volsim.core.estimates import Estimates, plain_table
from volsim.core.regression.process import combine
from volsim.core.settings import Correlation, Real, SettingError, Whole, checks_settings, listed
from volsim.inference.asymptotic import normal_table
from volsim.inference.long_run import Kernel, default_lags, long_run_variance, reach
from volsim.numerics import Floats
from volsim.numerics.dense import cholesky, inverse, lagged_products, product, transposed, triangle
from volsim.numerics.elementwise import chi2_tail_of
from volsim.numerics.streams import Streams
from volsim.plugins.naming import UserFunction
from volsim.plugins.sources import described

Conditions = Callable[[Floats], Floats]
"""A function from the parameters to the moment conditions, as (dates, conditions)."""
_MOST_CONDITIONS = 200
_LINEAR = ("endogenous", "exogenous", "instrument_lags")

Numbers = Annotated[list[Annotated[Whole, Field(ge=2)]], BeforeValidator(listed)]


class Failure(Exception):
    """A failed estimation. The exception's argument is the replicate's status."""


def _slope(h: Conditions, theta: Floats, i: int) -> Floats:
    """The conditions' derivative in θᵢ, by a central difference as short as rounding allows."""
    step, size = 1e-5 * abs(theta[i]) or 1e-12, np.abs(h(theta)).mean(axis=0)
    for _ in range(8):
        move = step * np.eye(len(theta))[i]
        change = h(theta + move) - h(theta - move)
        if not (np.abs(change).mean(axis=0) <= 1e-7 * size).all():
            break
        step *= 100
    return change / (2 * move[i])


def _minimise(h: Conditions, start: Floats, root: Floats) -> Any:
    """Minimise n g'S⁻¹g, where S = root root'."""
    import scipy

    def weighted(each: Floats) -> Floats:
        total = each.sum(axis=0) / np.sqrt(len(each))
        solved = scipy.linalg.solve_triangular(root, total, lower=True, check_finite=False)
        return np.asarray(solved)

    def slopes(theta: Floats) -> Floats:
        return np.transpose([weighted(_slope(h, theta, i)) for i in range(len(theta))])

    tolerances = {"xtol": 1e-12, "ftol": 1e-14, "gtol": None}
    try:
        found = scipy.optimize.least_squares(
            lambda theta: weighted(h(theta)), start, slopes, x_scale="jac", **tolerances
        )
    except ValueError:  # the conditions are not finite beside a point that it reached
        raise Failure("not_converged") from None
    if not found.success:
        raise Failure("not_converged")
    return found


def _root(symmetric: Floats) -> Floats:
    upper, singular = cholesky(symmetric)
    if singular:
        raise Failure("singular")
    return upper.T


def general_two_step(
    h: Conditions, start: Floats, kernel: Kernel, lags: int, steps: int
) -> tuple[Floats, Floats, float]:
    """The estimates, their variances and J. The first step's weighting matrix is the identity."""
    import scipy

    if not np.isfinite(each := h(start)).all():
        raise Failure("no_start")
    first = _minimise(h, start, np.eye(each.shape[1]))
    variance = long_run_variance(h(first.x)[None], kernel, lags)[0]
    second = _minimise(h, first.x, _root(variance))
    last = first if steps == 1 else second
    bread = scipy.linalg.cho_solve((_root(last.jac.T @ last.jac), True), last.jac.T)
    covariance = bread @ variance @ bread.T if steps == 1 else bread @ bread.T
    return last.x, covariance.diagonal(), 2 * second.cost


def with_j(table: Floats, j: Floats, df: int) -> Floats:
    return np.concatenate([table, plain_table(j, chi2_tail_of(j, df))], axis=1) if df else table


def linear_two_step(z: Floats, v: Floats, kernel: Kernel, lags: int, steps: int) -> Estimates:
    """Two-step GMM on V = [X y] with instruments Z. Each step is least squares on weighted Z'V."""
    (_, n, m), k = z.shape, v.shape[2] - 1
    root, collinear = triangle(z)
    z = product(z, inverse(root))  # orthonormal, which changes no result
    moments = lagged_products(np.concatenate([z, v], axis=2), 0)[:, 0, :m, m:]
    first = regress(moments)
    variance = n * long_run_variance(z * first.residuals(v), kernel, lags)
    weight, flat = cholesky(variance)
    second = regress(product(transposed(inverse(weight)), moments))
    unidentified = triangle(moments[..., :k])[1] | triangle(v)[1]
    failures = {"singular": collinear | unidentified | flat}
    if steps == 1:  # a sandwich
        fitted = product(product(moments[..., :k], first.spread), transposed(first.spread))
        half, b = transposed(product(weight, fitted)), first.coefficients
    else:
        half, b = second.spread, second.coefficients
    table = normal_table(b, product(np.square(half), np.ones((half.shape[2], 1))))
    return Estimates(with_j(table, np.square(second.rest[:, 0, 0]), m - k), failures)


class Iv(Autoregressive):
    """y = β₁ + β₂x₂ + u, where x₂ = strength × (x₃ + x₄ + …) + v. The instruments are independent
    of each other and of u and v, and all of those have unit variance."""

    name = "iv"

    beta: Annotated[list[Real], Field(min_length=2, max_length=2)] = Field(default=[0.0, 1.0])
    """The constant and the slope."""
    instruments: Annotated[Whole, Field(ge=1, le=100)] = 3
    """The number of instruments."""
    strength: Real = 0.5
    """The coefficient of each instrument in x₂."""
    endogeneity: Correlation = 0.5
    """The correlation of u and v."""
    ar: Correlation = 0.0
    """The autocorrelation of u, v and the instruments, which are each AR(1)."""
    direct: Real = 0.0
    """The coefficient of the last instrument in y. If it is not zero, the instrument is invalid."""

    @checks_settings
    def _check_burn_in(self) -> None:
        if self.burn_in is not None and not self.ar:
            raise SettingError("burn_in", "has no effect without ar")

    def coefficients(self) -> Floats:
        return self.ar * np.eye(2 + self.instruments)[None]

    def layout(self) -> Layout:
        return Layout(self.n, 2 + self.instruments)

    def truth(self) -> dict[str, float]:
        return {"const": self.beta[0], "beta_1": self.beta[0], "beta_2": self.beta[1]}

    def loadings(self) -> Floats:
        return np.sqrt([[1 - self.ar * self.ar]])

    def simulate(self, streams: Streams) -> Batch:
        shocks = self.innovations(streams, 2 + self.instruments)
        x = self.respond(np.sqrt(1 - self.ar * self.ar) * shocks)
        r = self.endogeneity
        x[..., 1] = combine(x, [r, np.sqrt(1 - r * r), *[self.strength] * self.instruments])
        x[..., 0] += self.beta[0] + self.beta[1] * x[..., 1] + self.direct * x[..., -1]
        y, x[..., 0] = x[..., 0].copy(), 1
        return Batch(self.layout(), y, x)


class Gmm(Estimator):
    """Two-step GMM with HAC weights, and Hansen's J test if the model is overidentified. Without
    `moments` it is a linear regression, whose instruments are the constant and every regressor that
    is not endogenous."""

    name = "gmm"
    advice = {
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

    @checks_settings
    def _check_kind(self) -> None:
        if self.moments and not self.start:
            raise SettingError("start", "must give each parameter of moments a starting value")
        for key in self.identity().keys() & (_LINEAR if self.moments else ("start",)):
            raise SettingError(key, f"has no effect with{'' if self.moments else 'out'} moments")
        for name in (name for name in self.start if not name.isidentifier() or name == "j"):
            raise SettingError(f"start.{name}", "must be a Python name, and not j")
        if len(self._slopes) < len(self.endogenous) + len(self.exogenous):
            raise SettingError("exogenous", "and endogenous may name a regressor only once")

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
            problem = f"needs from {k} to {_MOST_CONDITIONS} {what} and has {shape[1]}"
            raise SettingError("", problem)
        autoregressive.check_room(shape[0], 0, shape[1] + 1, "")
        autoregressive.check_long_run(self.kernel, self._lags(layout.n), shape[0], shape[1])

    def truth(self, process: Process) -> dict[str, float]:
        if self.moments:
            return {}
        if isinstance(process, Iv):
            known = process.truth() if 2 in self._slopes else {}
            if not process.strength and 2 in self.endogenous:  # the instruments say nothing of x₂
                known.pop("beta_2")
            return known
        layout = self.view(process.layout())
        return mean_truth(process, 0, len(self._slopes) == layout.regressors - 1)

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
        return linear_two_step(z, v, self.kernel, self._lags(batch.layout.n), self.steps)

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
                found = general_two_step(h, self._first_point, self.kernel, lags, self.steps)
                points[i], variances[i], j[i] = found
            except Failure as failure:
                failures[failure.args[0]][i] = True
        return Estimates(with_j(normal_table(points, variances), j, m - k), failures)
