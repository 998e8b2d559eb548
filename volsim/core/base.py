"""The two abstractions: a process simulates a batch of datasets, and an estimator reads one."""

import re
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, NamedTuple, Self

from volsim.core.batch import Batch, Layout, Shaped
from volsim.core.description import Description
from volsim.core.distributions.base import Distribution, Shapes
from volsim.core.distributions.normal import NORMAL
from volsim.core.estimates import Estimates
from volsim.core.fit_result import Earlier, FitResult, Paths
from volsim.core.fitted import FittedModel
from volsim.core.settings import Settings
from volsim.core.updating import moved_on
from volsim.inference.criteria import CRITERIA
from volsim.numerics import Floats
from volsim.numerics.streams import Streams


class Model(Settings):
    name: ClassVar[str]
    is_users: ClassVar[bool] = False
    """Whether it calls a user's function, which takes one dataset at a time at an unknown cost."""
    revision: ClassVar[int] = 1
    """Raise it when any of its numbers change. Stored cells are then computed again."""

    @classmethod
    def short_name(cls) -> str:
        return cls.name

    @abstractmethod
    def seconds(self, layout: Layout) -> float:
        """Rough CPU time per dataset. The scheduler corrects it as it measures."""


class Property(NamedTuple):
    property: str
    lag: int | None
    value: float
    note: str | None = None  # why it has no value, or what it means


class Process(Model):
    @abstractmethod
    def layout(self) -> Layout: ...

    @abstractmethod
    def truth(self) -> dict[str, float]:
        """True values by parameter name, in the terms of any estimator that the process suits."""

    @abstractmethod
    def simulate(self, streams: Streams) -> Batch:
        """Simulate one dataset for each stream."""

    def truth_for(self, estimator: "Estimator") -> dict[str, float]:
        return estimator.truth(self)

    @property
    def may_have_ties(self) -> bool:
        return self.is_users

    def footprint(self) -> int:
        """The count of numbers held in memory for each dataset while a batch is simulated."""
        return 0

    def check_simulation(self) -> None:
        """Raise `SettingError` if the process cannot simulate data, only describe a target."""

    def properties(self, lags: int) -> list[Property]:
        """The moments and autocorrelations of the process that are known in closed form."""
        return []


def highest_lag(names: Sequence[str], kind: str) -> int:
    """The largest j for which one of the names begins with kind_j, or 0 if none does."""
    found = (re.fullmatch(rf"{kind}_(\d{{1,3}})(_\d+)*", name) for name in names)
    return max((int(match[1]) for match in found if match), default=0)


def mean_truth(process: Process, ar_lags: int, has_regressors: bool) -> dict[str, float]:
    """The process's true values, if a regression with those terms contains its mean."""
    truth, lags = process.truth(), {f"ar_{i + 1}": 0.0 for i in range(ar_lags)}
    omits_lags = any(x for name, x in truth.items() if name.startswith("ar_") and name not in lags)
    omits_regressors = not has_regressors and process.layout().first_alone().regressors > 1
    return {} if omits_lags or omits_regressors or (lags and "ar_1" not in truth) else lags | truth


class Estimator(Model):
    advice: ClassVar[Mapping[str, str]] = {}
    """What each of its failures and warnings means, and what to try."""
    fit_only: ClassVar[frozenset[str]] = frozenset()
    study_only: ClassVar[frozenset[str]] = frozenset()
    """`fit_only` and `study_only` name settings that only add output, and change no stream."""
    expects_returns: ClassVar[bool] = False
    """Whether a series of prices is probably a mistake."""
    ignores_regressors: ClassVar[bool] = False
    shares_lanes: ClassVar[bool] = True
    """Whether it estimates many datasets at once in vector lanes. If not, a shard may hold one."""
    takes_any_lengths: ClassVar[bool] = False
    """Whether the datasets of a batch may differ in length: see `Batch.lengths`."""
    refilters: ClassVar[bool] = False
    """Whether an update filters the whole series again, or only its new dates."""
    batch_values: ClassVar[int] = 10**6
    """The count of numbers in a batch of datasets, which then stays in the last-level cache."""
    reads_data: ClassVar[bool] = True
    """Whether it reads the data. If it needs only their layout, a study simulates none for it."""

    @property
    def joint(self) -> bool:
        """Whether it models several series, so that a fit gives it all of them together."""
        return False

    def view(self, data: Shaped) -> Shaped:
        """Datasets, or their layout, in the arrangement that all its other methods are given."""
        return data.as_system() if self.joint else data.first_alone()

    def description(self, layout: Layout) -> Description:
        """The name and the equations of the model that it fits. A test has only its own name."""
        return Description(self.short_name())

    def errors(self, point: Mapping[str, float], series: int) -> tuple[Distribution, Shapes]:
        """The fitted distribution of one series' standardised errors, at those estimates."""
        return NORMAL, {}

    @property
    def needs_every_period(self) -> bool:
        """Whether its lags of the series would be wrong if a missing period were closed up."""
        return self.ar_order > 0

    @property
    def season(self) -> int | None:
        """Its seasonal period, or 1, if it takes NaN for a missing period. Otherwise None."""
        return None

    def ranges(self, layout: Layout) -> Mapping[str, tuple[float, float]]:
        """The range of each parameter whose interval could otherwise leave it."""
        return {}

    def check_data(self, batch: Batch) -> str | None:
        """Return an error message if the method cannot be fitted to these values, or else None."""
        return None

    @property
    def explains_a_regressor(self) -> bool:
        """Whether its likelihood is the joint one of y and a realised measure."""
        return False

    def measure_count(self, layout: Layout) -> int:
        """How many of the regressors are realised measures, which its model simulates."""
        return int(self.explains_a_regressor)

    @property
    def dates_skipped(self) -> int:
        """The number of initial dates that are dropped before the estimator sees a dataset."""
        return 0

    @property
    def runs_in_a_fit(self) -> int:
        """The number of independent runs, such as chains, that make up the fit of one series."""
        return 1

    def draws_in_a_fit(self, layout: Layout) -> int:
        """The number of draws that one run of a fit stores, summed over the parameters."""
        return 0

    def numbers_in_a_fit(self, layout: Layout) -> int:
        """The approximate count of numbers that one run of a fit adds to the results."""
        return self.draws_in_a_fit(layout)

    def notes(self, batch: Batch) -> list[str]:
        """Return any warnings about how the method treats this series."""
        return []

    @property
    def iterations(self) -> int:
        """MCMC iterations per dataset."""
        return 0

    def check(self, layout: Layout) -> None:
        """Raise `SettingError` if such datasets cannot be estimated with these settings."""

    @abstractmethod
    def parameters(self, layout: Layout) -> list[str]:
        """Everything it reports, in the order of its table."""

    def model_parameters(self, layout: Layout) -> list[str]:
        """The parameters that define the model, without derived quantities and criteria."""
        return [name for name in self.parameters(layout) if name not in CRITERIA]

    def truth(self, process: Process) -> dict[str, float]:
        """Those true values of the process that this estimator aims at, and can identify."""
        return process.truth()

    @classmethod
    def resembling(cls, process: Process, names: Sequence[str]) -> Self | None:
        """This method, set up for that process and to report as many of those names as it can.

        A user's estimator gets the true values of the method that it resembles most. One method
        of each family is enough.
        """
        return None

    def footprint(self, layout: Layout) -> int:
        """The count of numbers held in memory for each dataset, which sets the size of batches."""
        return layout.values

    @abstractmethod
    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        """Estimate each dataset. Its row may depend only on that dataset and its own stream."""

    def fit(self, batch: Batch, streams: Streams) -> FitResult:
        """Fit one real series, which the batch repeats once for each run in `streams`."""
        return FitResult(self.estimate(batch, streams))

    def fitted_model(self, layout: Layout) -> FittedModel | None:
        """The model that goes on from the `Paths.starts` of a fit, if the method has one."""
        return None

    def update(
        self, batch: Batch, earlier: Sequence[Earlier], streams: Streams
    ) -> Callable[[int], Paths]:
        """Each series' paths at its earlier estimates: of the new dates, unless it `refilters`."""
        model, states = self.fitted_model(batch.layout), streams.states()
        assert model
        return lambda row: moved_on(model, earlier[row], batch.only(row), states[row])

    @property
    def ar_order(self) -> int:
        """The degrees of freedom that a test of its residuals loses to the lags in the mean."""
        return 0

    def residuals(
        self, batch: Batch, point: Mapping[str, float], sd: Floats | None
    ) -> Floats | None:
        """The standardised residuals at the last dates of one series, given its volatility `sd`."""
        return None
