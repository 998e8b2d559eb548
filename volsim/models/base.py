"""The two abstractions: a process simulates a batch of datasets, and an estimator reads one."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from volsim.inference import COLUMNS
from volsim.inference.forecasts import Forecasts, Quantity, of_normal, summarise, with_mean
from volsim.models.settings import SettingError, Settings
from volsim.numerics import Floats
from volsim.numerics.streams import Streams

Flags = Mapping[str, NDArray[np.bool_]]


@dataclass(frozen=True)
class Layout:
    """What is known about datasets before seeing them: enough to refuse an estimator or cost it."""

    n: int
    regressors: int = 1  # the constant included
    variance_columns: tuple[int, ...] | None = None  # regressors that drive the variance, from 1
    target: Any = None  # the `Density` that the values are drawn from, if that is all they are

    @property
    def values(self) -> int:
        """Numbers in one dataset."""
        return self.n * (self.regressors + 1)

    def check_length(self, needed: int) -> None:
        if self.n < needed:
            raise SettingError("", f"needs at least {needed} observations, and has {self.n}")

    def check_lags(self, key: str, lags: int, needed: int) -> None:
        """The same, where the setting `key` is what makes it need so many."""
        if self.n < needed:
            raise SettingError(
                key, f"is {lags}, which needs {needed} observations. There are {self.n}"
            )


@dataclass(frozen=True)
class Batch:
    """Datasets of one layout, one to a row."""

    layout: Layout
    y: Floats  # (datasets, n)
    x: Floats  # (datasets, n, regressors); the first regressor is the constant
    has_unit_scale: bool = False  # known beforehand, so that no prior need follow the data's
    failures: Flags = field(default_factory=dict)  # of a user's process: such rows mean nothing

    @property
    def failed(self) -> NDArray[np.bool_]:
        return np.logical_or.reduce([np.zeros(len(self.y), bool), *self.failures.values()])

    def only(self, row: int) -> "Batch":
        return replace(self, y=self.y[row : row + 1], x=self.x[row : row + 1], failures={})


@dataclass(frozen=True)
class Estimates:
    """An estimator's findings on a batch. Flags map a reason to the datasets it applies to."""

    table: Floats  # (datasets, parameters, COLUMNS)
    failures: Flags = field(default_factory=dict)  # no estimate; the first reason is the status
    warnings: Flags = field(default_factory=dict)  # an estimate that counts, with a doubt
    unbounded: tuple[int, ...] = ()  # the parameters that may be infinite without failing

    @property
    def not_finite(self) -> NDArray[np.bool_]:
        sound = np.isfinite(self.table[..., 0])
        for parameter in self.unbounded:
            sound[:, parameter] |= np.isinf(self.table[:, parameter, 0])
        return np.logical_not(sound.all(axis=1))

    @property
    def failed(self) -> NDArray[np.bool_]:
        return np.logical_or.reduce([self.not_finite, *self.failures.values()])

    def take(self, rows: NDArray[np.int64]) -> "Estimates":
        failures, warnings = (
            {reason: raised[rows] for reason, raised in flags.items()}
            for flags in (self.failures, self.warnings)
        )
        return Estimates(self.table[rows], failures, warnings, self.unbounded)

    def failing(self, reason: str, raised: NDArray[np.bool_]) -> "Estimates":
        """With more datasets that fail for one of its reasons."""
        return replace(self, failures={**self.failures, reason: self.failures[reason] | raised})

    def with_dropped(self, parameters: slice = slice(None)) -> "Estimates":
        """Those that a criterion has left at zero then count towards coverage and rejection."""
        table = self.table.copy()
        own = table[:, parameters]
        own[(own[..., 0] == 0) & np.isnan(own[..., 1])] = 0, 0, 0, 0, 1
        return replace(self, table=table)

    def extended(self, values: NDArray[Any]) -> "Estimates":
        """With those as its last parameters."""
        return replace(self, table=np.concatenate([self.table, plain_table(values)], axis=1))

    @classmethod
    def join(cls, parts: Sequence["Estimates"]) -> "Estimates":
        """Of consecutive batches."""
        if len(parts) == 1:
            return parts[0]
        failures, warnings = (
            {reason: np.concatenate([each[reason] for each in flags]) for reason in flags[0]}
            for flags in ([part.failures for part in parts], [part.warnings for part in parts])
        )
        table = np.concatenate([part.table for part in parts])
        return cls(table, failures, warnings, parts[0].unbounded)


class Paths(NamedTuple):
    """What a method says about the last dates of a series, and about dates to come.

    There is a row for each chain. Only a method that leaves its paths for later has a `next_tail`.
    """

    moments: Floats | None = None  # (chains, Moments, n) of the log variance: see inference.paths
    latent: Floats | None = None  # (chains, draws, n) of the log variance
    future_volatility: Floats | None = None  # (chains, simulations, steps)
    future_values: Floats | None = None  # the same for the series itself
    future_moments: Floats | None = None  # (chains, 3, steps): see inference.forecasts
    next_tail: Any = None  # a `Tail`, if the next value's distribution is known exactly
    volatility: Floats | None = None  # (chains, n), in place of moments if it is known exactly
    regimes: Floats | None = None  # (chains, filtered and smoothed, regimes, n)
    price: Floats | None = None  # like moments, of the price of risk over its unit
    price_unit: Floats | None = None  # (chains,)
    future_price: Floats | None = None  # like future_volatility
    normal: Floats | None = None  # (1, 1 + steps, steps): see `of_normal`. It replaces moments
    residuals: Floats | None = None  # (1, dates), standardised, in place of `Estimator.residuals`
    scored: Floats | None = None  # a row for each window of a rolling fit, in place of the rest

    def forecasts(self, probabilities: Sequence[float], shift: float = 0.0) -> Forecasts:
        """Of the series plus `shift`."""
        if self.normal is not None:
            return of_normal(
                self.normal[0, 0] + shift, self.normal[0, 1:], probabilities, self.next_tail
            )
        volatility, values, moments = (
            self.future_volatility,
            self.future_values,
            self.future_moments,
        )
        if volatility is None or moments is None:
            return {}
        values, moments = (
            None if values is None else values + shift,
            moments + np.array([[0], [shift], [0]]),
        )
        found = summarise(volatility, values, moments, probabilities, self.next_tail)
        if self.future_price is not None:
            found[Quantity("price_of_risk")] = with_mean(self.future_price)
        return found


def _stacked(parts: Sequence[Any]) -> Any:
    return parts[0] if parts[0] is None or len(parts) == 1 else np.concatenate(parts)


class Findings(NamedTuple):
    """What a method makes of one real series: a row for each chain, or a single row."""

    estimates: Estimates
    draws: Floats | None = None  # (chains, sampled parameters, draws)
    paths: Paths = Paths()
    later: Callable[[int], Paths] | None = None
    """A method of one run can put off its paths. It is asked only for a row that did not fail."""

    def paths_of(self, row: int) -> Paths:
        if self.later:
            return self.later(row)
        own: list[Any] = [None if each is None else each[row : row + 1] for each in self.paths]
        return Paths(*own)

    @classmethod
    def join(cls, parts: Sequence["Findings"]) -> "Findings":
        """Of consecutive chains."""
        if len(parts) == 1:
            return parts[0]
        estimates, draws, paths, _ = zip(*parts, strict=True)
        joined = Paths(*map(_stacked, zip(*paths, strict=True)))
        return cls(Estimates.join(estimates), _stacked(draws), joined)


def blank_table(datasets: int, parameters: int) -> Floats:
    return np.full((datasets, parameters, len(COLUMNS)), np.nan)


def plain_table(values: Floats, p_values: Floats | None = None) -> Floats:
    """For values that have no standard errors, in any shape that has a row for each dataset."""
    table = blank_table(len(values), values[0].size)
    table[..., 0] = values.reshape(table.shape[:2])
    if p_values is not None:
        table[..., -1] = p_values.reshape(table.shape[:2])
    return table


class Model(Settings):
    name: ClassVar[str]
    revision: ClassVar[int] = 1
    """Raise this whenever the model's numbers change, so that old and new results never mix."""
    is_users: ClassVar[bool] = False
    """Whether it calls a user's function: for one dataset at a time, at an unknown cost."""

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
        """One dataset per stream."""

    def check_simulation(self) -> None:
        """Raise `SettingError` if it can serve only estimators that read no data."""

    def properties(self, lags: int) -> list[Property]:
        """Those that are known in closed form."""
        return []


def mean_truth(process: Process, ar_lags: int, has_regressors: bool) -> dict[str, float]:
    """The process's true values, if a regression with those terms contains its mean."""
    truth, lags = process.truth(), {f"ar_{i + 1}": 0.0 for i in range(ar_lags)}
    omits_lags = any(x for name, x in truth.items() if name.startswith("ar_") and name not in lags)
    omits_regressors = not has_regressors and process.layout().regressors > 1
    return {} if omits_lags or omits_regressors or (lags and "ar_1" not in truth) else lags | truth


class Estimator(Model):
    advice: ClassVar[Mapping[str, str]] = {}
    """What each of its failures and warnings means, and what to try."""
    fit_only: ClassVar[frozenset[str]] = frozenset()
    study_only: ClassVar[frozenset[str]] = frozenset()
    """Settings that only ask for more output. They change no stream."""
    expects_returns: ClassVar[bool] = False
    """Whether a series of prices is probably a mistake."""
    ignores_regressors: ClassVar[bool] = False
    reads_data: ClassVar[bool] = True
    """Otherwise it needs only the layout, and a study simulates nothing for it."""

    @property
    def joint(self) -> bool:
        """Whether a fit gives it all the series together: the first as y, the rest in x."""
        return False

    @property
    def runs_in_a_fit(self) -> int:
        """The pieces into which the fit of one series can be shared out."""
        return 1

    def draws_in_a_fit(self, layout: Layout) -> int:
        """Of all its parameters, in each of those."""
        return 0

    def numbers_in_a_fit(self, layout: Layout) -> int:
        """About how many each of those adds to the results."""
        return self.draws_in_a_fit(layout)

    def remarks(self, batch: Batch) -> list[str]:
        """What a user must be told about the way it treats this series."""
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

    def truth(self, process: Process) -> dict[str, float]:
        """Those true values of the process that this estimator aims at."""
        return process.truth()

    def footprint(self, layout: Layout) -> int:
        """Numbers that it holds for each dataset of a batch, which sets the size of batches."""
        return layout.values

    @abstractmethod
    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        """A dataset's row may depend only on that dataset and its stream."""

    def fit(self, batch: Batch, streams: Streams) -> Findings:
        """The batch repeats one real series, once for each of the runs that `streams` is for."""
        return Findings(self.estimate(batch, streams))

    @property
    def ar_order(self) -> int:
        """The degrees of freedom that its mean takes from a test of its residuals."""
        return 0

    def residuals(
        self, batch: Batch, point: Mapping[str, float], sd: Floats | None
    ) -> Floats | None:
        """Standardised, at the last dates of one series. `sd` is its estimated volatility."""
        return None
