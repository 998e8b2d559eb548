"""Least squares on a constant, lags of y and regressors, which several families build on.

β̂ = (X'X)⁻¹X'y has classical or robust standard errors. Observation t contributes hₜ = (X'X)⁻¹xₜ'eₜ
to its error. White's (1980) variance is Σhₜ². Newey and West's (1987) adds 2Σhₜhₜ₋ₗ for each lag l
up to L, with the weight 1 − l/(L + 1).
"""

from collections.abc import Mapping
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from volsim.core.base import Process, WithResiduals, mean_truth
from volsim.core.batch import Batch, Layout
from volsim.core.estimates import Estimates, blank_table
from volsim.core.regression.kernels import SINGULAR, augmented, fitted, flag, lags_of, load
from volsim.core.regression.process import MAX_REGRESSORS, MAX_VALUES, numbered, slope_names
from volsim.core.settings import SettingError, Whole, checks_settings
from volsim.inference.asymptotic import P_VALUE, SE, nan_table, put_interval
from volsim.inference.long_run import default_lags
from volsim.numerics import Floats, entry, lane_count, routine
from volsim.numerics.arrays import Matrix, Vector, empty, flat, scatter
from volsim.numerics.lanes import fma, lanes
from volsim.numerics.linalg import back_substitute, inverse_diagonal, least_squares, orthogonalise
from volsim.numerics.streams import Streams
from volsim.numerics.tails import t_975, t_tails


@routine
def _robust_variances(v: Matrix, factor: Matrix, lags: int, variances: Vector) -> None:
    """White's or Newey and West's variances. Overwrites the orthogonalised V with the hₜ."""
    k, h = v.columns - 1, empty(v.columns - 1)
    for t in range(v.rows):
        for i in range(k):
            h[i] = v[t, i] * v[t, k] / factor[i, i]
        back_substitute(factor, h)
        for i in range(k):
            v[t, i] = h[i]
    for i in range(k):
        variances[i] = 0.0
        for lag in range(lags + 1):
            products = lanes(0.0)
            for t in range(lag, v.rows):
                products = fma(v[t, i], v[t - lag, i], products)
            variances[i] += (2 * (1 - lag / (lags + 1)) if lag else 1.0) * products


@entry
def fit(vs: Floats, n: int, robust: bool, lags: int, tables: Floats, singular: Floats) -> None:
    k = vs.shape[1] // n - 1
    df, b, variances = n - k, empty(k + 1), empty(k + 1)
    point = t_975(float(df))
    for first in range(0, len(vs), lane_count()):
        v, table = load(vs, first, n), nan_table(k)
        factor, full_rank = orthogonalise(v)
        least_squares(factor, b)
        if robust:
            _robust_variances(v, factor, lags, variances)
        else:
            inverse_diagonal(factor, k, variances)
        for i in range(k):
            variance = variances[i] if robust else variances[i] * (factor[k, k] / df)
            put_interval(table, i, b[i], variance, point)
            table[i, P_VALUE] = t_tails(b[i] / table[i, SE], float(df))
        scatter(table, first, tables)
        flag(~full_rank, first, singular)


class LeastSquares(WithResiduals):
    advice = SINGULAR

    ar_lags: Annotated[Whole, Field(ge=0, le=MAX_REGRESSORS)] = 0
    """Lags of y to include. Each lag costs one observation."""
    regressors: bool = True
    """Whether to include the process's regressors."""
    se: Literal["classical", "white", "newey_west"] = "classical"
    """The kind of standard errors. The two robust kinds have no small-sample correction."""
    newey_west_lags: Annotated[Whole, Field(ge=0)] | None = None
    """Lags of the Bartlett kernel. By default ⌊4 (observations/100)^(2/9)⌋."""

    @checks_settings
    def _check_lags(self) -> None:
        if self.newey_west_lags is not None and self.se != "newey_west":
            raise SettingError("newey_west_lags", f'has no effect with se = "{self.se}"')

    def _bartlett_lags(self, layout: Layout) -> int:
        if self.se != "newey_west":
            return 0
        given = self.newey_west_lags
        return default_lags(layout.n - self.ar_lags) if given is None else given

    def parameters(self, layout: Layout) -> list[str]:
        return self.model_parameters(layout)

    def model_parameters(self, layout: Layout) -> list[str]:
        slopes = slope_names(layout) if self.regressors else []
        return ["const", *numbered("ar", self.ar_lags), *slopes]

    def check(self, layout: Layout) -> None:
        rows, k = layout.n - self.ar_lags, len(self.model_parameters(layout))
        if rows <= k:
            left = f"leaves {max(rows, 0)} observations for {k} coefficients"
            raise SettingError("ar_lags", f"is {self.ar_lags}, which {left}")
        if rows * k > MAX_VALUES:
            problem = f"makes n × coefficients {rows * k:,}. The limit is {MAX_VALUES:,}"
            raise SettingError("ar_lags", problem)
        if (self.newey_west_lags or 0) >= rows:
            raise SettingError("newey_west_lags", f"must be less than the {rows} observations")

    def truth(self, process: Process) -> dict[str, float]:
        return mean_truth(process, self.ar_lags, self.regressors)

    def seconds(self, layout: Layout) -> float:
        size = len(self.model_parameters(layout)) + 1
        return 5e-7 + layout.n * size * (5e-9 + 2e-10 * (size + self._bartlett_lags(layout)))

    def footprint(self, layout: Layout) -> int:
        return layout.values + layout.n * self.ar_lags

    @property
    def ar_order(self) -> int:
        return self.ar_lags

    def design(self, batch: Batch) -> Floats:
        p = self.ar_lags
        slopes = [batch.x[:, p:, 1:]] if self.regressors else []
        return np.concatenate([batch.x[:, p:, :1], *lags_of(batch.y, p), *slopes], axis=2)

    def residuals(self, batch: Batch, point: Mapping[str, float], sd: Floats | None) -> Floats:
        names = self.model_parameters(batch.layout)
        e = batch.y[0, self.ar_lags :] - fitted(self.design(batch)[0], names, point)
        return e / np.sqrt((e * e).sum() / (len(e) - len(names)))

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        n, p, x = batch.layout.n, self.ar_lags, self.design(batch)
        table, singular = blank_table(len(x), x.shape[2]), np.zeros((len(x), 1))
        robust, bartlett = self.se != "classical", self._bartlett_lags(batch.layout)
        padded = batch.ragged(augmented(x, batch.y[:, p:])).padded(0.0)
        fit(flat(padded), n - p, robust, bartlett, flat(table), singular)
        return Estimates(table, {"singular": singular[:, 0] > 0})


def _continue(coefficients: Floats, constant: Floats, past: list[Floats], steps: int) -> Floats:
    """Iterate an autoregression without shocks, as (datasets, steps). `past` is newest first."""
    for _ in range(steps):
        past = [constant + sum(a * x for a, x in zip(coefficients, past, strict=False)), *past]
    return np.transpose(past[:steps][::-1])


def constant_variance(batch: Batch, lags: int, steps: int, streams: Streams) -> Floats:
    """The benchmark's forecasts and their error variances, as (datasets, 2, steps).

    The benchmark that forecasts are scored against is an AR(p) with a constant variance. Its h-step
    error has the variance σ² (1 + ψ₁² + … + ψₕ₋₁²), where ψ are its impulse responses.

    The datasets may differ in length, since only the coefficients of the regression are used.
    """
    method = LeastSquares(ar_lags=lags, regressors=False)
    const, *ar = method.estimate(batch, streams).table[..., 0].T
    errors = batch.y[:, lags:] - const[:, None]
    for a, lag in zip(ar, lags_of(batch.y, lags), strict=True):
        errors -= a[:, None] * lag[..., 0]
    mean = _continue(np.array(ar), const, list(batch.ragged(batch.y).last(lags).T), steps)
    one = np.ones_like(const)
    responses = np.column_stack([one, _continue(np.array(ar), 0 * one, [one], steps)[:, :-1]])
    mean_square = batch.ragged(errors).map(lambda e: np.square(e).mean(axis=1))
    variance = mean_square[:, None] * np.square(responses).cumsum(axis=1)
    return np.stack([mean, variance], axis=1)
