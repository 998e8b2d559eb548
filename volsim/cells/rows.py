"""A run of replicates of one cell, on its way from a worker to the store."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from volsim.core.estimates import Estimates, Flags
from volsim.inference import alike
from volsim.numerics import Floats
from volsim.plugins.calls import IN_ITS_BATCH, PROCESS_NOT_FINITE, SPLIT, TIMED_OUT

_NOT_FINITE = "not_finite"
_ADVICE = {
    PROCESS_NOT_FINITE: "the process returned an infinite or undefined value",
    TIMED_OUT: "time_limit allows more",
    IN_ITS_BATCH: "any dataset of the batch may have caused it",
    SPLIT: "the batch failed and its parts did not, so no replicate is to blame",
    _NOT_FINITE: "an estimate came out infinite or undefined",
    "explosive": "the path went beyond 100 times the largest value in the data. Means and tail "
    "means may then be huge, and quantiles still hold. See whether the fit is stationary",
    "no_forecast": "a forecast came out infinite or undefined",
}


def advice_on(reason: str, own: Mapping[str, str]) -> str | None:
    """Advice on a failure or a warning: the method's `own`, else the general advice, else None."""
    word = reason.partition(":")[0]
    return own.get(word) or _ADVICE.get(word) or _ADVICE.get(word.removeprefix("process_"))


def first_failure(found: Estimates) -> str | None:
    """The first reason for which any dataset failed, or None."""
    reasons = (reason for reason, raised in found.failures.items() if True in raised.tolist())
    return next(reasons, None) or (_NOT_FINITE if True in found.not_finite.tolist() else None)


class Labels(NamedTuple):
    """The status or warning of each replicate, as codes. Code 0 means that there is none."""

    codes: NDArray[np.int32]
    words: tuple[str, ...]  # the words for codes 1, 2, …

    @classmethod
    def usual(cls, count: int) -> "Labels":
        return cls(np.zeros(count, np.int32), ())

    @classmethod
    def _first_raised(cls, flags: Flags, count: int) -> "Labels":
        codes = np.zeros(count, np.int32)
        for code, raised in reversed(list(enumerate(flags.values(), 1))):
            codes[raised] = code
        return cls(codes, tuple(flags))

    @classmethod
    def join(cls, parts: Sequence["Labels"]) -> "Labels":
        words = tuple(dict.fromkeys(word for part in parts for word in part.words))
        recoded = {
            own: np.array([0, *(words.index(word) + 1 for word in own)], np.int32)
            for own in {part.words for part in parts}
        }
        return cls(np.concatenate([recoded[part.words][part.codes] for part in parts]), words)

    def only(self, replicates: slice) -> "Labels":
        return Labels(self.codes[replicates], self.words)

    def first(self, word: str) -> int:
        return int(np.argmax(self.codes == self.words.index(word) + 1))

    def counts(self) -> dict[str, int]:
        totals = np.bincount(self.codes, minlength=len(self.words) + 1)[1:]
        return {word: int(total) for word, total in zip(self.words, totals, strict=True) if total}

    @property
    def reason(self) -> str | None:
        """The first of the words that any replicate has, or None."""
        return next(iter(self.counts()), None)


class Rows(NamedTuple):
    cell: int
    start: int
    parameters: Sequence[str]
    values: Floats  # (COLUMNS, parameters, replicates); all NaN where a replicate failed
    """If any true value differs by replicate, those follow the `COLUMNS`."""
    status: Labels
    warning: Labels

    @property
    def replicates(self) -> int:
        return self.values.shape[2]

    @property
    def size(self) -> int:
        """Rows in the table of estimates."""
        return self.values.shape[1] * self.values.shape[2]

    @classmethod
    def of(cls, cell: int, start: int, parameters: Sequence[str], found: Estimates) -> "Rows":
        values = found.table.T.copy()
        values = values if found.truth is None else np.concatenate([values, [found.truth.T]])
        count = values.shape[2]
        failures = {**found.failures, _NOT_FINITE: found.not_finite}
        status = Labels._first_raised(failures, count)
        warning = Labels._first_raised(found.warnings, count)
        failed = np.flatnonzero(status.codes)
        values[:, :, failed], warning.codes[failed] = np.nan, 0
        return cls(cell, start, parameters, values, status, warning)

    @classmethod
    def join(cls, parts: Sequence["Rows"]) -> "Rows":
        """Join consecutive runs of one cell's replicates."""
        if len(parts) == 1:
            return parts[0]
        values = np.concatenate(alike([part.values for part in parts]), axis=2)
        status = Labels.join([part.status for part in parts])
        warning = Labels.join([part.warning for part in parts])
        return parts[0]._replace(values=values, status=status, warning=warning)
