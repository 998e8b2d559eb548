"""The estimator ols: `LeastSquares`, with its measures of fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar, Self

import numpy as np

from volsim.core.base import Process, highest_lag
from volsim.core.batch import Batch, Layout
from volsim.core.description import Description, regression
from volsim.core.estimates import Estimates, plain_table
from volsim.core.regression.inputs import augmented
from volsim.core.regression.least_squares import LeastSquares
from volsim.models.ols.kernels import goodness
from volsim.numerics.arrays import flat
from volsim.numerics.elementwise import f_tail_of
from volsim.numerics.streams import Streams

_OF_SLOPES = ["r_squared", "adjusted_r_squared", "f"]


class Ols(LeastSquares):
    """Least squares of y on a constant, its own lags and the regressors, with t tests of zero. It
    also reports R², the F test that all the slopes are zero, and the Durbin-Watson statistic."""

    name: ClassVar[str] = "ols"
    revision: ClassVar[int] = 2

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
