"""The two abstractions: a process simulates a batch of datasets, and an estimator reads one."""

import functools
import re
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import ClassVar, NamedTuple, Self

from volsim.core.batch import Batch, Layout, Shaped
from volsim.core.distributions.base import NORMAL, Distribution, Shapes
from volsim.core.estimates import Estimates
from volsim.core.fit_result import FitResult, OwnTable
from volsim.core.settings import SettingError, Settings, refusing
from volsim.inference.criteria import CRITERIA
from volsim.numerics import Floats
from volsim.numerics.streams import Streams

_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_MOST_TERMS = 3  # of one kind that are written out


class Description(NamedTuple):
    name: str  # such as "GJR-GARCH(1,1) with Student-t errors"
    equations: Sequence[str] = ()


def subscript(number: int) -> str:
    return str(number).translate(_SUBSCRIPTS)


def terms(pattern: str, numbers: int | Iterable[int]) -> list[str]:
    """A term for each number, or for 1 to that many, with its subscript in place of each #.

    After an underscore it is an ordinary number, as in a parameter's name. A long run is cut to
    its first and last terms.
    """
    each = range(1, numbers + 1) if isinstance(numbers, int) else numbers
    written = [pattern.replace("_#", f"_{j}").replace("#", subscript(j)) for j in each]
    return written if len(written) <= _MOST_TERMS else [written[0], "…", written[-1]]


def equation(left: str, *right: str) -> str:
    return f"{left} = {' + '.join(filter(None, right)) or 0}"


def regression(coefficients: Sequence[str], error: str) -> str:
    """The equation of a mean whose coefficients have the names that all the families share."""

    def of_kind(kind: str, times: str) -> list[str]:
        found = (re.fullmatch(rf"{kind}_(\d+)", name) for name in coefficients)
        return terms(f"{kind}_# {times}", [int(each[1]) for each in found if each])

    kinds = {"ar": "yₜ₋#", "ma": "uₜ₋#", "beta": "x#ₜ", "x": "x#ₜ"}
    linear = [term for kind, times in kinds.items() for term in of_kind(kind, times)]
    constant, in_mean = ("const" if "const" in coefficients else ""), "in_mean" in coefficients
    return equation("yₜ", constant, *linear, "in_mean hₜ" if in_mean else "", error)


class Model(Settings):
    name: ClassVar[str]
    is_users: ClassVar[bool] = False
    """Whether it calls a user's function, whose cost is unknown."""
    revision: ClassVar[int] = 1
    """Raise it when any of its numbers change. Stored cells are then computed again."""

    @classmethod
    def short_name(cls) -> str:
        return cls.name

    @abstractmethod
    def seconds(self, layout: Layout) -> float:
        """Rough CPU time per dataset. The scheduler corrects it as it measures."""

    def batch_size(self, layout: Layout) -> int:
        """The size of the fixed blocks of replicates that a user's function of a batch is given."""
        return 1


def whole_batches(replicates: range, size: int) -> range:
    """The blocks of that size which hold these replicates."""
    return range(replicates.start // size * size, -(-replicates.stop // size) * size)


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

    def with_latent(self, streams: Streams) -> Batch:
        """The same datasets, with any `Batch.latent` paths that `simulate` saves itself."""
        return self.simulate(streams)

    @property
    def revision_of_draws(self) -> int:
        """Added to the `revision`, so that new draws of some errors outdate only their cells."""
        return 0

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


class Batching(NamedTuple):
    """How an estimator takes its datasets. None of this changes its numbers."""

    shares_lanes: bool = True  # if not, it takes one at a time, and a shard may hold only one
    takes_any_lengths: bool = False  # see `Batch.lengths`
    values: int = 10**6  # the count of numbers in a batch, which then stays in the cache
    reads_data: bool = True  # if it needs only their layout, a study simulates none for it
    reads_latent: bool = False
    has_few_lanes: bool = False  # whether a few runs are worth kernels with fewer lanes


class Estimator(Model):
    """A method needs `parameters`, `estimate` and `seconds`. The rest have defaults.

    What only some methods can do is in subclasses: `WithResiduals`, `Forecaster` and `Mcmc`.
    """

    advice: ClassVar[Mapping[str, str]] = {}
    """What each of its failures and warnings means, and what to try."""
    fit_only: ClassVar[frozenset[str]] = frozenset()
    study_only: ClassVar[frozenset[str]] = frozenset()
    """`fit_only` and `study_only` name settings that only add output, and change no stream."""
    expects_returns: ClassVar[bool] = False
    """Whether a series of prices is probably a mistake."""
    ignores_regressors: ClassVar[bool] = False
    batching: ClassVar[Batching] = Batching()
    tables: ClassVar[tuple[OwnTable, ...]] = ()

    @abstractmethod
    def parameters(self, layout: Layout) -> list[str]:
        """Everything it reports, in the order of its table."""

    @abstractmethod
    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        """Estimate each dataset. Its row may depend only on that dataset and its own stream."""

    def fit(self, batch: Batch, streams: Streams) -> FitResult:
        """Estimate real series, and give what their tables need. A sampler has a row a chain."""
        return FitResult(self.estimate(batch, streams))

    def description(self, layout: Layout) -> Description:
        """The name and the equations of the model that it fits. A test has only its own name."""
        return Description(self.short_name())

    # ---- The data that it takes

    @property
    def joint(self) -> bool:
        """Whether it models several series, so that a fit gives it all of them together."""
        return False

    def view(self, data: Shaped) -> Shaped:
        """Datasets, or their layout, in the arrangement that all its other methods are given."""
        return data.as_system() if self.joint else data.first_alone()

    @property
    def regressor_names(self) -> Sequence[str]:
        """The columns that it reads by name, and needs even at the dates where y is missing."""
        return ()

    def for_columns(self, layout: Layout) -> Self:
        """The method with any names of columns in its settings matched to those of real data."""
        return self

    def afresh(self) -> Self:
        """The method for other samples, without any estimates that it took from an earlier fit."""
        return self

    @property
    def dates_skipped(self) -> int:
        """The number of initial dates that are dropped before the estimator sees a dataset."""
        return 0

    @property
    def needs_every_period(self) -> bool:
        """Whether its lags of the series would be wrong if a missing period were closed up."""
        return False

    def footprint(self, layout: Layout) -> int:
        """The count of numbers held in memory for each dataset, which sets the size of batches."""
        return layout.values

    def check(self, layout: Layout) -> None:
        """Raise `SettingError` if such datasets cannot be estimated with these settings."""

    def check_data(self, batch: Batch) -> str | None:
        """Return an error message if the method cannot be fitted to these values, or else None."""
        return None

    def notes(self, batch: Batch) -> list[str]:
        """Return any warnings about how the method treats this series."""
        return []

    # ---- What its parameters mean

    def model_parameters(self, layout: Layout) -> list[str]:
        """The parameters that define the model, without derived quantities and criteria."""
        return [name for name in self.parameters(layout) if name not in CRITERIA]

    def with_series_named(self, parameter: str, series: Sequence[str]) -> str:
        """A parameter as people read it. A method of several series names them, as omega[EUR]."""
        return parameter

    def ranges(self, layout: Layout) -> Mapping[str, tuple[float, float]]:
        """The range of each parameter whose interval could otherwise leave it."""
        return {}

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


class WithResiduals(Estimator):
    """A method whose fit has residuals, which are then tested."""

    @property
    def ar_order(self) -> int:
        """The degrees of freedom that a test of its residuals loses to the lags in the mean."""
        return 0

    @property
    def needs_every_period(self) -> bool:
        return self.ar_order > 0

    def residuals(
        self, batch: Batch, point: Mapping[str, float], sd: Floats | None
    ) -> Floats | None:
        """The standardised residuals at the last dates of one series, given its volatility `sd`.

        A method that gives them as `Paths.residuals` needs none here.
        """
        return None

    def errors(self, point: Mapping[str, float], series: int) -> tuple[Distribution, Shapes]:
        """The fitted distribution of one series' standardised errors, at those estimates."""
        return NORMAL, {}


class WithMissing(Estimator):
    """A method that takes NaN for a missing period."""

    @property
    @abstractmethod
    def season(self) -> int:
        """Its seasonal period, or 1."""


@functools.lru_cache(maxsize=256)
def check_estimator(where: str, estimator: Estimator, layout: Layout) -> None:
    """Raise `InputError` if the estimator, in the job's table `where`, cannot take such data."""
    with refusing(where):
        skipped = estimator.dates_skipped
        if skipped and layout.n - skipped <= layout.first_alone().regressors + 1:
            raise SettingError("hold_back", f"leaves too few of the {layout.n:,} observations")
        estimator.check(layout.after(skipped))
