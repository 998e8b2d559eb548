"""Least squares on a constant, lags of y and regressors, which several families build on."""

from collections.abc import Mapping
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from volsim.core.base import Process, WithResiduals, mean_truth
from volsim.core.batch import Batch, Layout
from volsim.core.estimates import Estimates, blank_table
from volsim.core.regression import least_squares_kernels as kernels
from volsim.core.regression.inputs import SINGULAR, augmented, fitted, lags_of
from volsim.core.regression.process import MAX_REGRESSORS, MAX_VALUES, numbered, slope_names
from volsim.core.settings import SettingError, Whole
from volsim.inference.long_run import default_lags
from volsim.numerics import Floats
from volsim.numerics.arrays import flat
from volsim.numerics.streams import Streams


class LeastSquares(WithResiduals):
    advice: ClassVar[Mapping[str, str]] = SINGULAR

    ar_lags: Annotated[Whole, Field(ge=0, le=MAX_REGRESSORS)] = 0
    """Lags of y to include. Each lag costs one observation."""
    regressors: bool = True
    """Whether to include the process's regressors."""
    se: Literal["classical", "white", "newey_west"] = "classical"
    """The kind of standard errors. The two robust kinds have no small-sample correction."""
    newey_west_lags: Annotated[Whole, Field(ge=0)] | None = None
    """Lags of the Bartlett kernel. By default ⌊4 (observations/100)^(2/9)⌋."""

    @model_validator(mode="after")
    def _check_lags(self) -> Self:
        if self.newey_west_lags is not None and self.se != "newey_west":
            raise SettingError("newey_west_lags", f'has no effect with se = "{self.se}"')
        return self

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
            raise SettingError(
                "ar_lags",
                f"is {self.ar_lags}, which leaves {max(rows, 0)} observations for {k} coefficients",
            )
        if rows * k > MAX_VALUES:
            raise SettingError(
                "ar_lags", f"makes n × coefficients {rows * k:,}. The limit is {MAX_VALUES:,}"
            )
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
        kernels.fit(
            flat(batch.ragged(augmented(x, batch.y[:, p:])).padded(0.0)),
            n - p,
            robust,
            bartlett,
            flat(table),
            singular,
        )
        return Estimates(table, {"singular": singular[:, 0] > 0})
