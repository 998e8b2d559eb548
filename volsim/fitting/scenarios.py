"""Paths that go on from a fit's last date."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from volsim.core.settings import Seed, Settings, Whole, build
from volsim.data.notation.numbered_dates import Dates
from volsim.errors import InputError, brief, counted, worded
from volsim.fitting.fits import Fits
from volsim.fitting.future import FutureRegressors, future_regressors, given_regressors
from volsim.fitting.source import EXPLOSIVE, FittedSource, path_streams, source_of
from volsim.numerics import Floats, lane_count
from volsim.numerics.arrays import keep_freed_memory

if TYPE_CHECKING:
    import pandas as pd

_USUAL_PATHS, _USUAL_HORIZON = 10_000, 10
_MOST_VALUES = 10**8  # in each array: 800 MB
_VALUES_AT_ONCE = 100_000  # which then stay in the cache


class _Wanted(Settings):
    paths: Annotated[Whole, Field(ge=1)] | None
    horizon: Annotated[Whole, Field(ge=1, le=10**6)] | None
    seed: Seed


class SimulatedPaths:
    """Simulated paths, as arrays of (paths, horizon). Users get the subclass `Scenarios`."""

    def __init__(
        self,
        source: FittedSource,
        to_come: Dates | None,
        paths: tuple[Floats, Floats],
        explosive: NDArray[np.bool_],
    ) -> None:
        self._source, self._series, self.notes = source, source.series, list[str]()
        self._to_come = to_come  # if they are those of the future regressors
        (self.returns, self.volatility), self.explosive = paths, explosive
        if count := np.count_nonzero(self.explosive):
            self.notes.append(
                f"Warning: {count:,} of {counted(len(explosive), 'path')} went beyond {EXPLOSIVE} "
                "times the largest value in the data. They are kept, and may hold inf or NaN. See "
                "whether the fit is stationary."
            )

    def __repr__(self) -> str:
        paths, steps = map(counted, self.returns.shape, ("path", "step"))
        return f"<volsim scenarios: {paths} of {steps}, {self.explosive.sum():,} explosive>"

    @functools.cached_property
    def levels(self) -> Floats:
        inverses = self._source.inverses
        with np.errstate(all="ignore"):
            if self.returns.ndim == 2:
                return inverses[0].along(self.returns)
            return np.stack([x.along(self.returns[..., i]) for i, x in enumerate(inverses)], axis=2)

    def _observed(self, quantity: str, count: int) -> tuple[Any, Floats] | None:
        """The last dates, or steps up to 0, and the returns or levels there as (dates, series)."""
        if quantity not in ("returns", "levels"):
            return None
        inverses, dates = self._source.inverses, self._series.dates
        y = self._source.original.interpolated().as_several().y[0, -count:]
        y = y + [each.subtracted_mean for each in inverses]
        if quantity == "levels":
            y = np.column_stack([x.up_to_the_last(y[:, i]) for i, x in enumerate(inverses)])
        return np.arange(1 - len(y), 1) if dates is None else dates[-len(y) :], y

    @property
    def series(self) -> list[str]:
        return list(self._source.original.layout.names[: len(self._source.inverses)])

    @functools.cached_property
    def portfolio(self) -> Floats | None:
        with np.errstate(all="ignore"):
            return self._source.portfolio.returns(self.returns) if self._source.portfolio else None

    @functools.cached_property
    def dates(self) -> "pd.DatetimeIndex | None":
        import pandas as pd

        if (series := self._series).moments is None:
            return None
        due = series.moments_to_come(self.returns.shape[1])
        dates = pd.DatetimeIndex(due if self._to_come is None else self._to_come, name="date")
        return dates.tz_localize("UTC").tz_convert(series.zone) if series.zone else dates


P = TypeVar("P", bound=SimulatedPaths)


def _regressors(source: FittedSource, given: Any, steps: int | None) -> FutureRegressors | None:
    if (given is None) == source.needs_regressors:
        raise InputError(
            f"the model has the regressors {', '.join(source.regressors)}. Give their future "
            f"values, with a row for each step, as {worded('--regressors FILE', 'regressors=…')}"
            if given is None
            else "regressors has no effect, since the model uses none"
        )
    if given is None:
        return None
    return future_regressors(given_regressors(given), source.series, source.regressors, steps)


def _own_shocks(given: Any, wanted: _Wanted, series: tuple[int, ...]) -> Floats:
    try:
        shocks = np.asarray(given, np.float64)
    except (TypeError, ValueError):
        shocks = np.empty(())
    if not shocks.ndim:
        raise InputError(f'shocks must be "model", "residuals" or an array, not {brief(given)}')
    shape = (wanted.paths or "paths", wanted.horizon or "horizon", *series)
    sizes = zip(shocks.shape, shape, strict=False)
    if (
        shocks.ndim != len(shape)
        or not shocks.size
        or any(isinstance(b, int) and a != b for a, b in sizes)
    ):
        raise InputError(
            f"shocks has the shape {shocks.shape}, and needs ({', '.join(map(str, shape))}): a row "
            "for each path, and a column for each "
            f"step{', with a last axis of series' * bool(series)}"
        )
    if not np.isfinite(shocks).all():
        path, step, *_ = np.argwhere(~np.isfinite(shocks))[0]
        raise InputError(f"shocks[{path}, {step}] is not a finite number")
    return shocks


def simulate(
    kind: type[P],
    fits: Fits,
    sizes: Sequence[Any],
    shocks: Any,
    regressors: Any,
) -> P:
    """`sizes` has the paths, the horizon and the seed, as the user gave them."""
    wanted = build(_Wanted, dict(zip(_Wanted.model_fields, sizes, strict=True)), "")
    source = source_of(fits.only_model())
    series = (len(source.inverses),) * source.method.joint
    if is_own := not (isinstance(shocks, str) and shocks in ("model", "residuals")):
        paths, horizon, *_ = (shocks := _own_shocks(shocks, wanted, series)).shape
    else:
        paths, horizon = wanted.paths or _USUAL_PATHS, wanted.horizon
    x, dates = _regressors(source, regressors, horizon) or (None, None)
    horizon = horizon or (_USUAL_HORIZON if x is None else len(x))
    if (size := paths * horizon * len(source.inverses)) > _MOST_VALUES:
        raise InputError(
            f"{paths:,} paths of {horizon:,} steps would need {24e-9 * size:,.0f} GB. The limit is "
            f"{_MOST_VALUES:,} values. Run them as a study, with the fit in [simulate], which "
            "keeps only each path's statistics"
        )
    keep_freed_memory()
    returns, volatility = (np.empty((paths, horizon, *series)) for _ in range(2))
    explosive, lost = np.empty(paths, bool), 0
    step = max(_VALUES_AT_ONCE // horizon // lane_count(), 8) * lane_count()
    with np.errstate(all="ignore"):
        for first in range(0, paths, step):
            own = slice(first, min(first + step, paths))
            streams = path_streams(wanted.seed, range(paths)[own])
            found = source.paths(streams, horizon, shocks[own] if is_own else shocks, x)
            returns[own], volatility[own] = found[:2]
            is_lost = source.are_lost(found.values)
            explosive[own] = source.are_explosive(found.values) & ~is_lost
            lost += int(is_lost.sum())
    scenarios = kind(source, dates, (returns, volatility), explosive)
    if lost:
        scenarios.notes.append(
            f"Warning: in {lost:,} of {counted(paths, 'path')} the variance equation gave a "
            "negative value, or no number. They hold NaN from that step on."
        )
    scenarios.notes += [f"Warning: {line}." for line in source.cautions(shocks)]
    return scenarios
