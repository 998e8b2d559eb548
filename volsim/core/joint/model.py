"""Fitted models of several series.

Their shocks are (paths, steps, series), uncorrelated and of unit variance. The lower Cholesky
factor of the date's correlation matrix mixes them, so the first series gets the first shock alone.
"""

import functools
from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from volsim.core.fitted import FittedModel, Future, Request, Simulated
from volsim.core.fitted_state import FittedState, as_starts, names_of
from volsim.inference.forecasts import Forecasts, Tail
from volsim.numerics import Floats


class Known(NamedTuple):
    """What is exact: each series' forecasts for some first steps, and the next date's distribution.

    The conditional covariance is the same at all of those steps.
    """

    series: Sequence[Forecasts]
    mean: Floats  # NaN if it needs regressors that are not given
    covariance: Floats
    tail: Tail  # of any linear combination, once it is standardised


class JointModel(FittedModel):
    def known(self, start: FittedState, requests: Sequence[Request]) -> Known | None:
        """What is exact from a single start, given a request for each series."""
        return None


@functools.lru_cache(maxsize=8)
def _fields(margin: tuple[str, ...], series: int, shared: tuple[str, ...]) -> tuple[str, ...]:
    return *(f"{i + 1}.{name}" for i in range(series) for name in margin), *shared


def joined_starts(
    margins: Sequence[FittedState], names: tuple[str, ...], shared: Floats
) -> FittedState:
    """Records with each series' own fields, as "2.omega", and then those that the series share."""
    parts = [as_floats(each) for each in margins]
    fields = _fields(names_of(margins[0]), len(margins), names)
    return as_starts(fields, np.concatenate([*parts, shared], axis=-1))


def as_floats(starts: FittedState) -> Floats:
    return np.ascontiguousarray(starts).view(np.float64).reshape(*starts.shape, -1)


class CorrelatedMargins(JointModel):
    """Each series has a univariate model, its *margin*, and only their shocks are correlated."""

    def __init__(self, margin: FittedModel, series: int) -> None:
        self.margin, self.series = margin, series
        self.has_hidden_volatility = margin.has_hidden_volatility
        self.may_go_negative = margin.may_go_negative
        self.mean_needs_regressors = margin.mean_needs_regressors
        self.all_needs_regressors = margin.all_needs_regressors

    def split(self, starts: FittedState) -> tuple[list[FittedState], Floats]:
        """The inverse of `joined_starts`: each margin's starts, and the shared values."""
        names = names_of(starts)
        own = [x[2:] for x in names[: len(names) // self.series] if x.startswith("1.")]
        *margins, shared = np.split(as_floats(starts), len(own) * np.arange(1, self.series + 1), -1)
        return [as_starts(own, each) for each in margins], shared

    @abstractmethod
    def correlated(self, starts: FittedState, future: Future) -> tuple[Floats, Floats | None]:
        """The margins' standardised errors, and `Simulated.correlation` if moments are wanted."""

    @staticmethod
    def future_of(future: Future, z: Floats, i: int) -> Future:
        streams, shocks = future.streams.child("series", i), np.ascontiguousarray(z[..., i])
        return future._replace(streams=streams, shocks=shocks)

    def simulate(self, starts: FittedState, future: Future) -> Simulated:
        z, correlation = self.correlated(starts, future)
        each = [
            self.margin.simulate(own, self.future_of(future, z, i))[
                : 4 if future.with_moments else 2
            ]
            for i, own in enumerate(self.split(starts)[0])
        ]
        values, volatility, *moments = (
            np.stack(parts, axis=2) for parts in zip(*each, strict=True)
        )
        return Simulated(values, volatility, *moments)._replace(correlation=correlation)
