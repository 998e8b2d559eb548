"""The tests adf, phillips_perron, kpss and engle_granger.

The last is the Dickey-Fuller test on the residuals of a cointegrating regression (Engle and Granger
1987). The formulas are in `statistics` and `stationarity`.
"""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from volsim.core.autoregressive.regression import aligned, regress, terms
from volsim.core.autoregressive.settings import (
    Lagged,
    LaggedTest,
    Trend,
    check_long_run,
    check_room,
    check_series,
    regression_seconds,
)
from volsim.core.batch import Batch, Layout
from volsim.core.estimates import Estimates
from volsim.core.settings import SettingError, Whole
from volsim.inference.long_run import Kernel, default_lags, reach
from volsim.models.unit_roots.stationarity import kpss
from volsim.models.unit_roots.statistics import dickey_fuller, mackinnon, phillips_perron
from volsim.numerics.streams import Streams

_MOST_TABULATED = 6  # series, in MacKinnon's tables


def _with_p_value(found: Estimates, trend: Trend, series: int) -> Estimates:
    if series <= _MOST_TABULATED:
        found.table[:, 0, -1] = mackinnon(found.table[:, 0, 0], trend, series)
    return found


class _Augmented(LaggedTest):
    def _check_lags(self, n: int, terms: int) -> None:
        check_room(n, self.most_lags(n, terms) + 1, self.most_lags(n, terms) + terms + 2)

    def parameters(self, layout: Layout) -> list[str]:
        return ["t"] + ["lags"] * bool(self.chooser)

    def seconds(self, layout: Layout) -> float:
        columns = self.most_lags(layout.n, self.terms) + self.terms + 1 + layout.regressors
        return regression_seconds(layout.n, columns) * (2 if self.chooser else 1)


class Adf(_Augmented):
    """The augmented Dickey-Fuller test of a unit root in y, with MacKinnon's asymptotic p-value."""

    name: ClassVar[str] = "adf"
    ignores_regressors: ClassVar[bool] = True

    def check(self, layout: Layout) -> None:
        self._check_lags(layout.n, self.terms)

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        lags = self.most_lags(batch.layout.n, self.terms)
        found = dickey_fuller(batch.y[..., None], self.terms, lags, self.chooser)
        return _with_p_value(found, self.trend, 1)


class EngleGranger(_Augmented):
    """The Engle-Granger test of no cointegration: a Dickey-Fuller test on the residuals from
    regressing the first series on the others. MacKinnon's asymptotic p-value is given for up to six
    series."""

    name: ClassVar[str] = "engle_granger"

    drift: bool = False
    """Whether any of the other series drifts. It changes only the p-value."""

    @model_validator(mode="after")
    def _check_drift(self) -> Self:
        if self.drift and self.trend != "c":
            raise SettingError("drift", f'has no effect with trend = "{self.trend}"')
        return self

    @property
    def joint(self) -> bool:
        return True

    def check(self, layout: Layout) -> None:
        check_series(layout, 2)
        check_room(layout.n, 1, self.terms + layout.series, "")
        self._check_lags(layout.n, 0)

    def notes(self, batch: Batch) -> list[str]:
        unknown = "there is no p-value for so many series. A study of random_walk gives its points"
        return [unknown] * (batch.layout.series - self.drift > _MOST_TABULATED)

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        v = aligned([terms(self.terms, batch.x), batch.y[..., 1:], batch.y[..., :1]])
        levels, lags = regress(v), self.most_lags(batch.layout.n, 0)
        found = dickey_fuller(levels.residuals(v), 0, lags, self.chooser)
        found = found.failing("singular", levels.singular)
        # A series that drifts acts as a trend would (Hansen 1992).
        series = batch.layout.series - self.drift
        return _with_p_value(found, "ct" if self.drift else self.trend, series)


class _WithKernel(Lagged):
    ignores_regressors: ClassVar[bool] = True

    kernel: Kernel = "bartlett"
    """The kernel of the long-run variance. Lag j has the weight k(j/(lags + 1))."""
    lags: Annotated[Whole, Field(ge=0)] | None = None
    """The kernel's bandwidth in lags, by default ⌊4 (n/100)^(2/9)⌋."""

    def _lags(self, n: int) -> int:
        return default_lags(n) if self.lags is None else self.lags

    def check(self, layout: Layout) -> None:
        check_room(layout.n, 1, self.terms + 2, "")
        check_long_run(self.kernel, self._lags(layout.n), layout.n - 1, 1)

    def seconds(self, layout: Layout) -> float:
        products = layout.n * reach(self.kernel, self._lags(layout.n), layout.n)
        return 2 * regression_seconds(layout.n, self.terms + 2) + 1e-10 * products


class PhillipsPerron(_WithKernel):
    """Phillips and Perron's test of a unit root in y, with MacKinnon's asymptotic p-value."""

    name: ClassVar[str] = "phillips_perron"

    def parameters(self, layout: Layout) -> list[str]:
        return ["t"]

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        lags = self._lags(batch.layout.n)
        found = phillips_perron(batch.y[..., None], self.terms, self.kernel, lags)
        return _with_p_value(found, self.trend, 1)


class Kpss(_WithKernel):
    """The test of Kwiatkowski, Phillips, Schmidt and Shin, whose null hypothesis is that y is
    stationary. A large statistic rejects it, and the p-value is asymptotic."""

    name: ClassVar[str] = "kpss"
    revision: ClassVar[int] = 2

    trend: Literal["c", "ct"] = "c"
    """What y is stationary around: a constant, or a constant and a linear trend."""

    lags: Annotated[Whole, Field(ge=0)] | None = None
    """The kernel's bandwidth in lags. By default the data choose it, and it is reported."""

    def parameters(self, layout: Layout) -> list[str]:
        return ["lm"] + ["lags"] * (self.lags is None)

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        return kpss(batch.y[..., None], self.terms, self.kernel, self.lags)
