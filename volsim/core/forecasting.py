"""The base classes of the estimators that forecast, with settings for the horizon and mean."""

from typing import Annotated, ClassVar, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from volsim.core.batch import Batch, Layout
from volsim.core.mcmc import Mcmc
from volsim.core.settings import Real, SettingError, Whole, listed
from volsim.core.updating import Updatable

_MOST_STEPS = 5 * 10**7  # paths × horizon
USUAL_HORIZON, USUAL_PATHS = 10, 20_000

Horizon = Annotated[Whole, Field(ge=0, le=1000)]
PathCount = Annotated[Whole, Field(ge=1000, le=10**7)]
TailProbabilities = Annotated[
    list[Annotated[Real, Field(ge=0.001, le=0.5)]],
    BeforeValidator(listed),
    Field(max_length=20),
    AfterValidator(lambda given: sorted(set(given))),
]


def check_paths(paths: int, horizon: int, series: int = 1) -> None:
    if (size := paths * horizon * series) > _MOST_STEPS:
        factors = "× horizon" + (" × series" if series > 1 else "")
        raise SettingError("paths", f"{factors} is {size:,}. The limit is {_MOST_STEPS:,}")


class Forecaster(Updatable):
    """An estimator whose `fit` also forecasts. Each row of a batch may be a different series."""

    fit_only: ClassVar[frozenset[str]] = frozenset({"horizon", "tail_probabilities", "paths"})
    expects_returns: ClassVar[bool] = True
    forecasts_a_measure: ClassVar[bool] = False
    """Whether the series is itself a measure of volatility, so that its forecasts are scored."""

    horizon: Horizon = USUAL_HORIZON
    """In a fit, the number of steps to forecast."""
    tail_probabilities: TailProbabilities = Field(default=[0.01, 0.05])
    """In a fit, the tail probabilities of the value at risk and the expected shortfall."""
    paths: PathCount = USUAL_PATHS
    """In a fit, the number of future paths to simulate for the forecasts that are not exact."""

    @model_validator(mode="after")
    def _check_paths(self) -> Self:
        check_paths(self.paths, self.horizon or 0)
        return self

    def steps(self, layout: Layout) -> int:
        """The horizon of a fit to such data."""
        return self.horizon

    @property
    def benchmark_lags(self) -> int:
        """The order of the benchmark autoregression that rolling forecasts are scored against."""
        return self.ar_order

    def measure_count(self, layout: Layout) -> int:
        """How many of the regressors are realised measures, which its model simulates."""
        return 0

    def numbers_by_date(self, layout: Layout) -> int:
        """About how many numbers a fit's tables have for each date."""
        return (7 if isinstance(self, Mcmc) else 3) * (1 + layout.series)

    def knows_future(self, layout: Layout) -> bool:
        """Whether it needs no regressors to forecast both the mean and the variance."""
        model = self.fitted_model(layout)
        return not (model.mean_needs_regressors or model.all_needs_regressors)

    def notes(self, batch: Batch) -> list[str]:
        if (
            not self.steps(batch.layout)
            or batch.layout.regressors == 1
            or self.knows_future(batch.layout)
        ):
            return []
        what = (
            "nothing" if self.fitted_model(batch.layout).all_needs_regressors else "only volatility"
        )
        return [
            f"{what} is forecast, since future values of the regressors are unknown. Give them to "
            ".forecast() in Python, or to the command volsim forecast"
        ]


class RegressionForecaster(Forecaster):
    mean: bool = False
    """Whether to estimate a constant in the mean. Otherwise the constant is zero."""
    regressors: bool = True
    """Whether the mean includes the data's regressors, if there are any."""
