"""The estimator har: least squares on the means of y over several periods."""

from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from volsim.core.base import Process, mean_truth
from volsim.core.batch import Batch, Layout
from volsim.core.description import Description, equation, terms
from volsim.core.estimates import Estimates
from volsim.core.fit_result import Earlier, FitResult, Paths
from volsim.core.fitted_state import FittedState
from volsim.core.forecasting import Forecaster
from volsim.core.regression.inputs import SINGULAR, fitted
from volsim.core.regression.least_squares import LeastSquares
from volsim.core.regression.process import MAX_VALUES, numbered, slope_names
from volsim.core.settings import SettingError, Whole
from volsim.core.updating import Refiltering
from volsim.models.har.fitted import HarModel
from volsim.models.har.paths import Periods, autoregression, har_names
from volsim.models.har.process import HarProcess
from volsim.numerics import Floats
from volsim.numerics.dense import total
from volsim.numerics.streams import Streams


class _Regression(LeastSquares):
    name: ClassVar[str] = "har"


class Har(Forecaster, Refiltering):
    """Corsi's heterogeneous autoregression: least squares of a realised measure on its own means
    over the last day, week and month, and on any regressors."""

    name: ClassVar[str] = "har"
    advice: ClassVar[Mapping[str, str]] = SINGULAR
    expects_returns: ClassVar[bool] = False
    forecasts_a_measure: ClassVar[bool] = True

    periods: Periods = Field(default=[1, 5, 22])
    """The numbers of dates over which the means are taken. The longest costs as many dates."""
    regressors: bool = True
    """Whether to include the data's regressors, if there are any."""
    se: Literal["classical", "white", "newey_west"] = "newey_west"
    """The kind of standard errors, as for ols."""
    newey_west_lags: Annotated[Whole, Field(ge=0)] | None = None
    """Lags of the Bartlett kernel. By default ⌊4 (observations/100)^(2/9)⌋."""

    @model_validator(mode="after")
    def _check_lags(self) -> Self:
        if self.newey_west_lags is not None and self.se != "newey_west":
            raise SettingError("newey_west_lags", f'has no effect with se = "{self.se}"')
        return self

    @property
    def _least_squares(self) -> LeastSquares:
        return _Regression.model_construct(se=self.se, newey_west_lags=self.newey_west_lags)

    @property
    def dates_lost(self) -> int:
        return self.periods[-1]

    @property
    def ar_order(self) -> int:
        return len(self.periods)

    @property
    def benchmark_lags(self) -> int:
        return 0

    def _slopes(self, layout: Layout) -> list[str]:
        return slope_names(layout) if self.regressors else []

    def _coefficients(self, layout: Layout) -> list[str]:
        return ["const", *har_names(self.periods), *self._slopes(layout)]

    def description(self, layout: Layout) -> Description:
        means = [f"har_{k} (mean of the last {k} y)" for k in self.periods]
        slopes = terms("beta_# x#ₜ", range(2, 2 + len(self._slopes(layout))))
        name = f"HAR({','.join(map(str, self.periods))})"
        return Description(name, [equation("yₜ", "const", *means, *slopes, "uₜ")])

    def parameters(self, layout: Layout) -> list[str]:
        return [*self._coefficients(layout), "sigma2"]

    def _layout(self, layout: Layout) -> Layout:
        return Layout(layout.n - self.dates_lost, len(self._coefficients(layout)))

    def check(self, layout: Layout) -> None:
        own = self._layout(layout)
        layout.check_length(self.dates_lost + own.regressors + 1)
        if (size := own.n * own.regressors) > MAX_VALUES:
            raise SettingError("", f"has n × coefficients {size:,}. The limit is {MAX_VALUES:,}")
        self._least_squares.check(own)

    def seconds(self, layout: Layout) -> float:
        return self._least_squares.seconds(self._layout(layout)) + 1e-9 * layout.n * self.dates_lost

    def footprint(self, layout: Layout) -> int:
        return layout.values + 2 * self._layout(layout).values

    @classmethod
    def resembling(cls, process: Process, names: Sequence[str]) -> Self | None:
        return (
            cls.model_construct(periods=process.periods)
            if isinstance(process, HarProcess)
            else None
        )

    def truth(self, process: Process) -> dict[str, float]:
        """The true values, if the process is an autoregression with these periods' restrictions."""
        if not (known := mean_truth(process, self.dates_lost, self.regressors)):
            return {}
        ar = [*(known[name] for name in numbered("ar", self.dates_lost)), 0.0]
        pairs = zip(har_names(self.periods), self.periods, strict=True)
        own = {name: round(k * (ar[k - 1] - ar[k]), 14) for name, k in pairs}
        is_nested = np.allclose(autoregression(own, self.periods), ar[:-1], 0, 1e-12)
        return known | own if is_nested else {}

    def _regression(self, batch: Batch) -> Batch:
        lost, n, slopes = self.dates_lost, batch.layout.n, len(self._slopes(batch.layout))
        total, means = np.zeros((len(batch.y), n - lost)), []
        for lag in range(1, lost + 1):
            total += batch.y[:, lost - lag : n - lag]
            means += [(total / lag)[..., None]] if lag in self.periods else []
        x = np.concatenate(
            [batch.x[:, lost:, :1], *means, batch.x[:, lost:, 1 : 1 + slopes]], axis=2
        )
        return Batch(self._layout(batch.layout), batch.y[:, lost:], x)

    def residuals(self, batch: Batch, point: Mapping[str, float], sd: Floats | None) -> Floats:
        own = self._regression(batch)
        e = own.y[0] - fitted(own.x[0], self._coefficients(batch.layout), point)
        return np.asarray(e / np.sqrt(point["sigma2"]))

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        own = self._regression(batch)
        found = self._least_squares.estimate(own, streams)
        e = own.y - total(own.x * found.table[:, None, :, 0])
        return found.extended(total(e * e) / (own.layout.n - own.layout.regressors))

    def fitted_model(self, layout: Layout) -> HarModel:
        return HarModel(self.periods, self._slopes(layout), layout.positive_as)

    def _paths(
        self, one: Batch, point: Mapping[str, float], earlier: FittedState | None = None
    ) -> Paths:
        return Paths(starts=self.fitted_model(one.layout).records(point, one, earlier)[None])

    def fit(self, batch: Batch, streams: Streams) -> FitResult:
        found, names = self.estimate(batch, streams), self.parameters(batch.layout)
        points = [dict(zip(names, row, strict=True)) for row in found.table[..., 0].tolist()]
        return FitResult(found, later=lambda row: self._paths(batch.only(row), points[row]))

    def update(
        self, batch: Batch, earlier: Sequence[Earlier], streams: Streams
    ) -> Callable[[int], Paths]:
        return lambda row: self._paths(batch.only(row), *earlier[row][:2])
