"""The estimator ols: `LeastSquares`, with its measures of fit.

How well a regression with a constant fits, for n observations and k coefficients:

    R² = 1 − SSR/SST        DW = Σ(eₜ − eₜ₋₁)²/SSR        F = c'S⁻¹c/(k − 1)

DW is Durbin and Watson's (1950) statistic, and F is Wald's for all the slopes being zero. With the
slopes' regressors made orthogonal to the constant and to each other, as zₜ, c is Σ zₜyₜ and S is
its variance: s²Σ zₜzₜ' under classical errors, or else White's or Newey and West's sum over zₜeₜ.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from volsim.core.base import Description, Process, highest_lag, regression
from volsim.core.batch import Batch, Layout
from volsim.core.estimates import Estimates, plain_table
from volsim.core.regression.kernels import augmented, load
from volsim.core.regression.least_squares import LeastSquares
from volsim.numerics import Floats, lane_count, light_entry, routine
from volsim.numerics.arrays import Matrix, empty, flat, scatter
from volsim.numerics.elementwise import f_tail_of
from volsim.numerics.lanes import Lanes, Mask, fma, lanes, where
from volsim.numerics.linalg import clear, invert, orthogonalise, quadratic_form
from volsim.numerics.streams import Streams

_OF_SLOPES = ["r_squared", "adjusted_r_squared", "f"]


@routine
def _robust_wald(v: Matrix, factor: Matrix, lags: int) -> tuple[Lanes, Mask]:
    """c'S⁻¹c, and whether S is positive definite. `v` has been orthogonalised."""
    k = v.columns - 1
    c, window, s = empty(k - 1), empty(k - 1), empty(k - 1, k - 1)
    clear(s)
    for t in range(v.rows):
        for i in range(k - 1):  # half of zₜeₜ, plus its lags with their Bartlett weights
            window[i] = 0.5 * v[t, i + 1] * v[t, k]
            for lag in range(1, min(lags, t) + 1):
                window[i] += (1 - lag / (lags + 1)) * v[t - lag, i + 1] * v[t - lag, k]
        for i in range(k - 1):
            for j in range(i + 1):
                both = fma(v[t, i + 1], window[j], v[t, j + 1] * window[i])
                s[i, j] = fma(both, v[t, k], s[i, j])
    for i in range(k - 1):
        c[i] = factor[k, i + 1] * factor[i + 1, i + 1]
    inverse, definite = invert(s)
    return quadratic_form(inverse, c), definite


@light_entry
def goodness(vs: Floats, n: int, robust: bool, lags: int, out: Floats) -> None:
    """A row of `out` gets DW, SSR/SST, F, and 1 if that F is of the kind that was asked for."""
    k, found = vs.shape[1] // n - 1, empty(out.shape[1])
    for first in range(0, len(vs), lane_count()):
        v = load(vs, first, n)
        factor, _ = orthogonalise(v)
        ssr, explained, steps = factor[k, k], lanes(0.0), lanes(0.0)
        for i in range(1, k):
            explained = fma(factor[k, i] * factor[k, i], factor[i, i], explained)
        for t in range(1, n):
            steps = fma(v[t, k] - v[t - 1, k], v[t, k] - v[t - 1, k], steps)
        wald, found[3] = explained / ssr * (n - k), 1.0
        if robust and k > 1:
            own, definite = _robust_wald(v, factor, lags)
            wald, found[3] = where(definite, own, wald), where(definite, 1.0, 0.0)
        found[0], found[1], found[2] = steps / ssr, ssr / (ssr + explained), wald / max(k - 1, 1)
        scatter(found, first, out)


class Ols(LeastSquares):
    """Least squares of y on a constant, its own lags and the regressors, with t tests of zero. It
    also reports R², the F test that all the slopes are zero, and the Durbin-Watson statistic."""

    name = "ols"
    revision = 2

    @classmethod
    def resembling(cls, process: Process, names: Sequence[str]) -> Self:
        return cls.model_construct(ar_lags=highest_lag(names, "ar"))

    def description(self, layout: Layout) -> Description:
        return Description("linear regression", [regression(self.model_parameters(layout), "uₜ")])

    def parameters(self, layout: Layout) -> list[str]:
        own = self.model_parameters(layout)
        return [*own, *_OF_SLOPES * (len(own) > 1), "durbin_watson"]

    def seconds(self, layout: Layout) -> float:
        return 2 * super().seconds(layout)

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        found, out = super().estimate(batch, streams), np.empty((len(batch.y), 4))
        _, n, size = (v := augmented(self.design(batch), batch.y[:, self.ar_lags :])).shape
        goodness(flat(v), n, self.se != "classical", self._bartlett_lags(batch.layout), out)
        (durbin_watson, unexplained, f, is_tested), k = out.T, size - 1
        if k > 1:
            fits = plain_table(1 - unexplained[:, None] * [1, (n - 1) / (n - k)])
            test = plain_table(f, np.where(is_tested > 0, f_tail_of(f, k - 1, n - k), np.nan))
            found = replace(found, table=np.concatenate([found.table, fits, test], axis=1))
        return found.extended(durbin_watson)
