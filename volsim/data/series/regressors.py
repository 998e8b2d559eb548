"""The regressors at the dates of a series: as they are, or as they were some dates earlier."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from volsim.data.series.observations import Observations
from volsim.numerics import Floats

_STALEST = 5  # dates of the series, for which a lagged regressor keeps its last value


def _on(keys: Any, regressor: Observations, lag: int) -> Floats:
    """Its values at those dates and at `lag` more, with NaN where it has none."""
    last = np.maximum(regressor.keys.searchsorted(keys, "right") - 1, 0)
    is_known = regressor.keys[last] == keys
    if lag:
        age = np.arange(len(keys)) - keys.searchsorted(regressor.keys[last], "right")
        is_known = (regressor.keys[last] <= keys) & (age < _STALEST)
    return np.append(np.full(lag, np.nan), np.where(is_known, regressor.values[last], np.nan))


class Aligned(NamedTuple):
    """A row for each date, followed by a row for each later one that the longest lag reaches."""

    values: Floats
    lags: Sequence[int]

    @classmethod
    def of(cls, keys: Any, regressors: Sequence[Observations], lags: Sequence[int]) -> "Aligned":
        lags = lags or [0] * len(regressors)
        values = np.full((len(keys) + max(lags), len(regressors)), np.nan)
        for column, regressor, lag in zip(values.T, regressors, lags, strict=True):
            column[: len(keys) + lag] = _on(keys, regressor, lag)
        return cls(values, lags)

    def after(self, date: int) -> Floats | None:
        """The values at the next dates that are known on the one with that index, or else NaN."""
        if not (count := max(self.lags)):
            return None
        is_known = np.arange(count)[:, None] < self.lags
        return np.where(is_known, self.values[date + 1 : date + 1 + count], np.nan)
