"""Datasets of different lengths in one array, so that they can share the vector lanes."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from volsim.numerics import Floats, Integers

Lengths = Integers


class Ragged(NamedTuple):
    """Each dataset starts at the first date. Nothing may depend on what follows its last."""

    values: Floats  # (datasets, dates of the longest, …)
    lengths: Lengths

    @classmethod
    def of(cls, values: "Floats | Ragged") -> "Ragged":
        """A plain array's datasets all have its full length."""
        if isinstance(values, Ragged):
            return values
        return cls(values, np.array([values.shape[1]]).repeat(len(values)))

    @classmethod
    def stack(cls, datasets: Sequence[Floats]) -> "Ragged":
        lengths = np.array([len(each) for each in datasets])
        values = np.zeros((len(datasets), lengths.max(), *datasets[0].shape[1:]))
        for row, each in zip(values, datasets, strict=True):
            row[: len(each)] = each
        return cls(values, lengths)

    @property
    def is_even(self) -> bool:
        return min(self.lengths.tolist(), default=math.inf) >= self.values.shape[1]

    def row(self, index: int) -> Floats:
        return self.values[index, : self.lengths[index]]

    def take(self, rows: Integers) -> "Ragged":
        return Ragged(self.values[rows], self.lengths[rows])

    def last(self, count: int) -> Floats:
        """The last `count` dates of each dataset, newest first."""
        dates = self.lengths[:, None] - 1 - np.arange(count)
        return self.values[np.arange(len(dates))[:, None], dates]

    def padded(self, value: float) -> Floats:
        """The values, with `value` at every date after a dataset's last."""
        if self.is_even:
            return self.values
        values = self.values.copy()
        for row, length in zip(values, self.lengths.tolist(), strict=True):
            row[length:] = value
        return values

    def map(self, function: Callable[[Floats], Any]) -> Any:
        """Apply a function that gives a row for each dataset, to those of each length in turn.

        This is for NumPy's sums, whose order of addition depends on the length of the array.
        """
        if self.is_even:
            return function(self.values)
        order = np.argsort(self.lengths, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(self.lengths[order])) + 1)
        found = [function(self.values[rows, : self.lengths[rows[0]]]) for rows in groups]
        return np.concatenate(found)[np.argsort(order)]
