"""Datasets and their shape.

A dataset is one series y or several, with regressors x. Each estimator takes one of three views of
it: `first_alone`, `as_several` or `as_system`. A user's process may instead give objects of any
shape, which only a user's estimator can read.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar, cast

import numpy as np

from volsim.core.estimates import Flags
from volsim.core.settings import SettingError
from volsim.numerics import Bools, Floats, Integers
from volsim.numerics.ragged import Lengths, Ragged


@dataclass(frozen=True)
class Layout:
    """What is known about datasets before seeing them: enough to refuse an estimator or cost it."""

    n: int
    regressors: int = 1  # the constant included
    variance_columns: tuple[int, ...] | None = None  # regressors that drive the variance, from 1
    target: Any = None  # the `Density` that y is drawn from, for the process `target` only
    compounding: float = 0.0  # for simple returns, the value that means doubling. Others add
    measure_column: int | None = None  # a regressor that is a realised measure of the variance
    series: int = 0  # the length of y's last axis, or 0 if y is one series and has no such axis
    names: tuple[str, ...] = ()  # of the series and then of the regressors, if they are known
    positive_as: str = ""  # whether a real series is the "level" or the "log" of a positive one
    portfolio: Any = None  # the `Portfolio` of a fit whose paths these are
    lags: tuple[int, ...] = ()  # by how many dates each regressor is lagged, if any is

    @property
    def values(self) -> int:
        """The count of numbers in one dataset."""
        return self.n * (self.regressors + max(self.series, 1))

    @functools.cached_property
    def columns(self) -> "Layout":
        """Only how many series and regressors there are, and what the regressors are for."""
        return _columns(self.regressors, self.variance_columns, self.measure_column, self.series)

    def first_alone(self) -> "Layout":
        """The first series as y, with any others before the regressors."""
        if not self.series:
            return self
        return replace(self, regressors=self.regressors + self.series - 1, series=0)

    def as_several(self) -> "Layout":
        """With an axis of series, even if there is only one."""
        return replace(self, series=max(self.series, 1))

    def as_system(self) -> "Layout":
        """With the regressors, apart from the constant, as further series."""
        return replace(self, regressors=1, series=max(self.series, 1) + self.regressors - 1)

    def name(self, series: int) -> str:
        """What messages call a series, given its index."""
        return f'"{self.names[series]}"' if self.names else f"series {series + 1}"

    @property
    def regressor_names(self) -> tuple[str, ...]:
        return self.names[max(self.series, 1) :]

    def after(self, dates: int) -> "Layout":
        return replace(self, n=self.n - dates) if dates else self

    def check_length(self, needed: int) -> None:
        if self.n < needed:
            raise SettingError("", f"needs at least {needed} observations, and has {self.n}")

    def check_lags(self, key: str, lags: int, needed: int) -> None:
        """Like `check_length`, but the error blames the lag setting `key`."""
        if self.n < needed:
            problem = f"is {lags}, which needs {needed} observations. There are {self.n}"
            raise SettingError(key, problem)


@functools.lru_cache(maxsize=256)
def _columns(regressors: int, in_variance: Any, measure: int | None, series: int) -> Layout:
    return Layout(0, regressors, in_variance, measure_column=measure, series=series)


def mapped(change: Callable[[Any], Any], arrays: Any) -> Any:
    """Apply a function to an array, or to each in a dict, or in a named tuple of those."""
    if isinstance(arrays, dict):
        return {name: change(each) for name, each in arrays.items()}
    if isinstance(arrays, tuple):
        return type(arrays)(*[mapped(change, each) for each in arrays])
    return None if arrays is None else change(arrays)


@dataclass(frozen=True)
class Batch:
    """Datasets of one layout, one to a row."""

    layout: Layout
    y: Floats  # (datasets, n), or (datasets, n, series)
    x: Floats  # (datasets, n, regressors); the first regressor is the constant
    has_unit_scale: bool = False  # the scale is known to be 1, so priors are not rescaled
    is_continuous: bool = False  # the data are known to have no tied values
    failures: Flags = field(default_factory=dict)  # datasets that a user's process failed to make
    warnings: Flags = field(default_factory=dict)  # about the datasets, for their estimates
    lengths: Lengths | None = None
    """The length of each dataset, if they differ. The layout is then that of the longest."""
    objects: Any = None
    """In place of y and x, a `Stack` of the datasets that have a shape of a user's own."""
    latent: Mapping[str, Floats] = field(default_factory=dict)  # hidden paths, shaped like y
    truth: Mapping[str, Floats] = field(default_factory=dict)  # values that differ by dataset
    shared: dict[str, Any] | None = None
    """What other methods have worked out for these same datasets, such as nested models' maxima."""

    @classmethod
    def stack(cls, ys: Sequence[Floats], xs: Sequence[Floats]) -> "Batch":
        """A batch of datasets that have the same regressors, and any lengths."""
        y, columns = Ragged.stack(ys), xs[0].shape[1]
        ones = np.broadcast_to(1.0, (*y.values.shape[:2], 1))
        x = Ragged.stack(xs).values if columns > 1 else ones
        layout = Layout(x.shape[1], columns, series=sum(y.values.shape[2:]))
        return cls(layout, y.values, x, lengths=None if y.is_even else y.lengths)

    def first_alone(self) -> "Batch":
        if not self.layout.series:
            return self
        x = np.concatenate([self.x[..., :1], self.y[..., 1:], self.x[..., 1:]], axis=2)
        return replace(self, layout=self.layout.first_alone(), y=self.y[..., 0].copy(), x=x)

    def as_several(self) -> "Batch":
        y = self.y if self.layout.series else self.y[..., None]
        return replace(self, layout=self.layout.as_several(), y=y)

    def as_system(self) -> "Batch":
        y = self.as_several().y
        y = np.concatenate([y, self.x[..., 1:]], axis=2) if self.layout.regressors > 1 else y
        return replace(self, layout=self.layout.as_system(), y=y, x=self.x[..., :1])

    @classmethod
    def of_series(cls, layout: Layout, y: Floats, **latent: Floats) -> "Batch":
        """A batch without regressors."""
        return cls(layout, y, np.broadcast_to(1.0, (*y.shape[:2], 1)), latent=latent)

    def ragged(self, values: Floats) -> Ragged:
        """An array of (datasets, dates, …) that lacks only some first dates, with its lengths."""
        if self.lengths is None:
            return Ragged.of(values)
        return Ragged(values, self.lengths - (self.layout.n - values.shape[1]))

    @property
    def failed(self) -> Bools:
        return np.logical_or.reduce([np.zeros(len(self.y), bool), *self.failures.values()])

    def after(self, dates: int) -> "Batch":
        """The batch without its first `dates` dates."""
        if not dates:
            return self
        y, x = np.ascontiguousarray(self.y[:, dates:]), self.x[:, dates:]
        lengths = None if self.lengths is None else self.lengths - dates
        return replace(self, layout=self.layout.after(dates), y=y, x=x, lengths=lengths)

    def interpolated(self) -> "Batch":
        """One series' datasets with y and x on straight lines across the dates where y is NaN."""
        if self.layout.series or not len(rows := np.flatnonzero(np.isnan(self.y).any(axis=1))):
            return self
        whole = np.concatenate([self.y[..., None], self.x], axis=2)
        for own in (whole[row] for row in rows):
            seen, lost = np.flatnonzero(~np.isnan(own[:, 0])), np.flatnonzero(np.isnan(own[:, 0]))
            if len(seen):
                following = seen.searchsorted(lost)
                a, b = (seen[np.clip(at, 0, len(seen) - 1)] for at in (following - 1, following))
                rise = (own[b] - own[a]) * ((lost - a) / np.maximum(b - a, 1))[:, None]
                own[lost] = own[a] + rise
        return replace(self, y=whole[..., 0].copy(), x=whole[..., 1:])

    def take(self, rows: Integers | slice) -> "Batch":
        """Those datasets, without their flags."""
        names = ("y", "x", "lengths", "objects", "latent", "truth")
        own = {name: mapped(lambda x: x[rows], getattr(self, name)) for name in names}
        return replace(self, **own, failures={}, warnings={}, shared=None)

    def within(self, first: int, count: int) -> "Batch":
        """So many consecutive datasets, with their flags."""
        if count == len(self.y):
            return self
        rows = slice(first, first + count)
        failures, warnings = (mapped(lambda x: x[rows], x) for x in (self.failures, self.warnings))
        return replace(self.take(rows), failures=failures, warnings=warnings)

    def only(self, row: int) -> "Batch":
        n = self.layout.n if self.lengths is None else int(self.lengths[row])
        y, x = self.y[row : row + 1, :n], self.x[row : row + 1, :n]
        layout = replace(self.layout, n=n)
        return replace(self, layout=layout, y=y, x=x, failures={}, lengths=None, shared=None)


Shaped = TypeVar("Shaped", Layout, Batch)


F = TypeVar("F", bound=Callable[..., Any])


def cached_by_columns(method: F) -> F:
    """Cache a method of settings and a layout, of which only `Layout.columns` matters to it."""
    cached = functools.lru_cache(maxsize=256)(method)

    @functools.wraps(method)
    def by_columns(self: Any, layout: Layout | None = None) -> Any:
        return cached(self, layout and layout.columns)

    return cast(F, by_columns)
