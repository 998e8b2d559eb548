"""The result of fitting one real series: estimates, draws, paths by date, and the last state."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from volsim.core.estimates import Estimates
from volsim.core.fitted_state import FittedState
from volsim.numerics import Floats


class Paths(NamedTuple):
    """A fit's paths over the last dates of a series, and their ends, with a row for each chain.

    With several series, a date's series are side by side along the axis of dates.
    """

    moments: Floats | None = None  # (chains, Moments, n) of the log variance: see inference.paths
    latent: Floats | None = None  # (chains, draws, n) of the log variance
    starts: FittedState | None = None  # (chains, starts), from which a `FittedModel` goes on
    volatility: Floats | None = None  # (chains, n), in place of moments if it is known exactly
    regimes: Floats | None = None  # (chains, filtered and smoothed, regimes, n)
    price: Floats | None = None  # like `moments`, for the price of risk divided by `price_unit`
    price_unit: Floats | None = None  # (chains,)
    residuals: Floats | None = None  # (1, dates), standardised, in place of `Estimator.residuals`
    scored: Floats | None = None  # a row for each window of a rolling fit, in place of the rest
    correlations: Floats | None = None  # (1, `reported_pairs`, dates), if they change


class Earlier(NamedTuple):
    """What an update takes over from the fit of a series that has since grown."""

    point: Mapping[str, float]
    starts: FittedState  # of all the chains
    new: int  # the number of dates added


def _stacked(parts: Sequence[Any]) -> Any:
    return parts[0] if parts[0] is None or len(parts) == 1 else np.concatenate(parts)


class FitResult(NamedTuple):
    """The result of fitting one real series, with a row for each chain, or a single row."""

    estimates: Estimates
    draws: Floats | None = None  # (chains, sampled parameters, draws)
    paths: Paths = Paths()
    later: Callable[[int], Paths] | None = None
    """Computes a row's paths on demand, in a method of one run. Failed rows are never asked for."""

    def paths_of(self, row: int) -> Paths:
        if self.later:
            return self.later(row)
        own: list[Any] = [None if each is None else each[row : row + 1] for each in self.paths]
        return Paths(*own)

    def starts_of(self, row: int) -> FittedState:
        starts = self.paths_of(row).starts
        assert starts is not None
        return starts

    def only(self, row: int) -> "FitResult":
        """The result for one row, in a method of one run."""
        later = self.later
        own = Paths() if later else self.paths_of(row)
        return FitResult(
            self.estimates.take(slice(row, row + 1)), None, own, later and (lambda _: later(row))
        )

    def computed(self, has_failed: bool) -> "FitResult":
        """The result of one run with its paths computed now, so that it can be pickled."""
        paths = self.later(0) if self.later and not has_failed else self.paths
        return FitResult(self.estimates, self.draws, paths)

    @classmethod
    def join(cls, parts: Sequence["FitResult"]) -> "FitResult":
        """Concatenate the results of consecutive chains."""
        if len(parts) == 1:
            return parts[0]
        estimates, draws, paths, _ = zip(*parts, strict=True)
        joined = Paths(*map(_stacked, zip(*paths, strict=True)))
        return cls(Estimates.join(estimates), _stacked(draws), joined)
