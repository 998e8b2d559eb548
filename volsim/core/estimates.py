"""An estimator's results on a batch: a table, and flags for the failures and the warnings."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from volsim.inference import COLUMNS
from volsim.numerics import Bools, Floats, Integers

OK = "ok"  # the status of what did not fail
Flags = Mapping[str, Bools]


class BadValue(str):
    """Why a method cannot take one value of a series. Whoever knows its date puts that in front."""

    place: int

    @classmethod
    def of(cls, reason: str, place: int) -> "BadValue":
        (own := cls(reason)).place = place
        return own


@dataclass(frozen=True)
class Estimates:
    """An estimator's results on a batch. Flags map a reason to the datasets it applies to."""

    table: Floats  # (datasets, parameters, COLUMNS)
    failures: Flags = field(default_factory=dict)  # no estimate; the first reason is the status
    warnings: Flags = field(default_factory=dict)  # an estimate that counts, with a warning
    unbounded: tuple[int, ...] = ()  # the parameters that may be infinite without failing
    concerns: Flags = field(default_factory=dict)
    """For each warning that concerns only some parameters, a (datasets, parameters) mask."""
    truth: Floats | None = None
    """The true values that differ by dataset, as (datasets, parameters) with NaN for the rest."""
    mcse: Floats | None = None
    """Likewise the Monte Carlo errors of any estimates that rest on simulation, for a fit."""

    @property
    def _flags(self) -> tuple[Flags, Flags, Flags]:
        return self.failures, self.warnings, self.concerns

    @property
    def not_finite(self) -> Bools:
        sound = np.isfinite(self.table[..., 0])
        for parameter in self.unbounded:
            sound[:, parameter] |= np.isinf(self.table[:, parameter, 0])
        return ~np.logical_and.reduce(sound, 1)

    @property
    def failed(self) -> Bools:
        return functools.reduce(np.logical_or, self.failures.values(), self.not_finite)

    def take(self, rows: slice | Integers) -> "Estimates":
        failures, warnings, concerns = (
            {reason: raised[rows] for reason, raised in flags.items()} for flags in self._flags
        )
        truth, mcse = (None if x is None else x[rows] for x in (self.truth, self.mcse))
        return Estimates(
            self.table[rows], failures, warnings, self.unbounded, concerns, truth, mcse
        )

    def concerned(self, reason: str, parameters: Sequence[str]) -> list[str]:
        """The parameters that a warning concerns, in any dataset that has it and did not fail."""
        if reason not in self.concerns:
            return []
        flags = self.concerns[reason][self.warnings[reason] & ~self.failed]
        return [name for name, own in zip(parameters, flags.T, strict=True) if own.any()]

    def failing(self, reason: str, raised: Bools) -> "Estimates":
        """A copy in which the `raised` datasets also fail, for a reason that it already lists."""
        return replace(self, failures={**self.failures, reason: self.failures[reason] | raised})

    def with_dropped(self, parameters: slice = slice(None)) -> "Estimates":
        """A copy in which each term dropped by a criterion has se 0, interval [0, 0] and p-value 1.

        Such terms then count towards coverage and rejection rates.
        """
        table = self.table.copy()
        own = table[:, parameters]
        own[(own[..., 0] == 0) & np.isnan(own[..., 1])] = 0, 0, 0, 0, 1
        return replace(self, table=table)

    def with_truths(self, parameters: Sequence[str], known: Mapping[str, Floats]) -> "Estimates":
        """A copy that has those true values by dataset, wherever it has none of its own."""
        if known.keys().isdisjoint(parameters):
            return self
        unknown = np.full(len(self.table), np.nan)
        truth = np.column_stack([known.get(name, unknown) for name in parameters])
        own = truth if self.truth is None else np.where(np.isnan(self.truth), truth, self.truth)
        return replace(self, truth=own)

    def extended(self, values: NDArray[Any]) -> "Estimates":
        """A copy with `values` appended as further parameters, which have no standard errors."""
        return replace(self, table=np.concatenate([self.table, plain_table(values)], axis=1))

    @classmethod
    def join(cls, parts: Sequence["Estimates"]) -> "Estimates":
        """Concatenate the estimates of consecutive batches."""
        if len(parts) == 1:
            return parts[0]
        failures, warnings, concerns = (
            {reason: np.concatenate([each[reason] for each in flags]) for reason in flags[0]}
            for flags in zip(*(part._flags for part in parts), strict=True)
        )
        table = np.concatenate([part.table for part in parts])
        return cls(table, failures, warnings, parts[0].unbounded, concerns)


def in_any(flags: Sequence[Flags]) -> Flags:
    return {reason: np.any([each[reason] for each in flags], axis=0) for reason in flags[0]}


def by_parameter(names: Sequence[str], flags: Flags, datasets: int) -> Bools:
    """A (datasets, parameters) mask for `Estimates.concerns`, from flags for some of the names."""
    mask = np.zeros((datasets, len(names)), bool)
    for name in flags.keys() & names:
        mask[:, names.index(name)] = flags[name]
    return mask


def blank_table(datasets: int, parameters: int) -> Floats:
    (table := np.empty((datasets, parameters, len(COLUMNS)))).fill(np.nan)
    return table


def plain_table(values: Floats, p_values: Floats | None = None) -> Floats:
    """A table of estimates without standard errors. `values` has a row for each dataset."""
    table = blank_table(len(values), values.size // len(values))
    table[..., 0] = values.reshape(table.shape[:2])
    if p_values is not None:
        table[..., -1] = p_values.reshape(table.shape[:2])
    return table
