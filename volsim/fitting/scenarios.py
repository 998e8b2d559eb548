"""Paths that go on from a fit's last date."""

import functools
import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, TypeVar, get_args

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from volsim.core.batch import Batch
from volsim.core.distributions.kernels import uniforms
from volsim.core.fitted import FittedModel, Future, Simulated, standard, went_negative
from volsim.core.fitted_state import FittedState
from volsim.core.forecasting import Forecaster
from volsim.core.joint.portfolio import Portfolio
from volsim.core.mcmc import Mcmc
from volsim.core.resampling import Pool, Shocks, check_pool
from volsim.core.settings import Seed, Settings, Whole, build, refusing
from volsim.data.notation.numbered_dates import Dates
from volsim.data.series.preparing import Series
from volsim.data.series.transforms import Inverse
from volsim.errors import InputError, brief, counted, worded
from volsim.fitting.fit import SeriesFit
from volsim.fitting.fits import Fits
from volsim.fitting.regressors import (
    FutureRegressors,
    future_regressors,
    given_regressors,
    known_regressors,
)
from volsim.fitting.stress import stress_of
from volsim.inference.criteria import CRITERIA
from volsim.numerics import Bools, Floats, lane_count
from volsim.numerics.arrays import keep_freed_memory
from volsim.numerics.streams import Streams, canonical, digest

if TYPE_CHECKING:
    import pandas as pd

EXPLOSIVE = 100
"""A path is explosive if it goes beyond so many times the largest absolute value in the data."""
_USUAL_PATHS, _USUAL_HORIZON = 10_000, 10
_MOST_VALUES = 10**8  # in each array: 800 MB
_VALUES_AT_ONCE = 100_000  # which then stay in the cache


def path_streams(seed: int, paths: range) -> Streams:
    """Path i depends on the seed and on i, and not on the number of paths or their length."""
    return Streams(digest("paths", seed), paths)


def _picks(streams: Streams, name: str, count: int, among: int) -> NDArray[np.intp]:
    return (uniforms(streams.child(name), count) * among).astype(np.intp)


@dataclass(frozen=True, eq=False)
class FittedSource:
    name: str  # as the job gave it
    method: Forecaster
    series: Series
    portfolio: Portfolio | None
    inverses: tuple[Inverse, ...]  # one for each series of a system
    regressors: tuple[str, ...]  # their names. A system has none, only series
    starts: FittedState
    point: Mapping[str, float]
    truth: Mapping[str, float]  # the estimates that a bootstrap aims at
    residuals: Floats  # standardised
    account: Mapping[str, list[str]]  # what was `read` for the fit, and its `warnings`

    @functools.cached_property
    def original(self) -> Batch:
        """The one dataset that was fitted, in the method's view."""
        return self.method.view(self.series.batch)

    @functools.cached_property
    def checksum(self) -> str:
        own = {k: x for k, x in self.method.identity().items() if k not in self.method.fit_only}
        found = hashlib.sha256(canonical([self.method.name, own, self.inverses]).encode())
        data = self.original.first_alone()
        for array in (data.y, data.x, self.starts):
            found.update(array.tobytes())
        return found.hexdigest()[:16]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FittedSource) and self.checksum == other.checksum

    def __hash__(self) -> int:
        return hash(self.checksum)

    @property
    def model(self) -> FittedModel:
        return self.method.fitted_model(self.original.layout)

    @property
    def needs_regressors(self) -> bool:
        return self.model.mean_needs_regressors or self.model.all_needs_regressors

    def cautions(self, shocks: object) -> list[str]:
        is_resampled = isinstance(shocks, str) and shocks != "model"
        return [
            f"the residuals of {self.method.name} include the uncertainty of its hidden "
            "volatility, which the paths then add again. Their tails are too heavy: "
            'compare shocks = "model"'
        ] * (is_resampled and self.model.has_hidden_volatility)

    @functools.cached_property
    def _pools(self) -> dict[str, Pool]:
        own = self.model.innovations(self.point, self.starts, self.original)
        own = standard(self.residuals) if own is None else own
        return {"residuals": Pool(own, False), "pareto": Pool(own, True)}

    def _future(self, streams: Streams, steps: int, shocks: Shocks | Floats) -> Future:
        if not isinstance(shocks, str):
            return Future(streams, steps, shocks=shocks)
        drawn = None if shocks == "model" else self._pools[shocks].draw(streams, steps)
        return Future(streams, steps, shocks=drawn)

    def paths(
        self,
        streams: Streams,
        steps: int,
        shocks: Shocks | Floats,
        x: Floats | None,
        stress: Floats | None = None,
    ) -> Simulated:
        """Go on from the last date, each path from a start drawn at random."""
        starts = self.starts
        if len(starts) > 1:
            starts = starts[_picks(streams, "start", 1, len(starts))[:, 0]]
        future = self._future(streams, steps, shocks)._replace(x=x, stress=stress)
        found = self.model.simulate(starts, future)
        means = [each.subtracted_mean for each in self.inverses]
        return found._replace(values=found.values + means) if any(means) else found

    def samples(self, streams: Streams, n: int, shocks: Shocks) -> Floats:
        future = self._future(streams, n, shocks)
        return self.model.resample(self.point, self.starts, self.original, future)

    @functools.cached_property
    def _limits(self) -> Floats:
        observed = self.original.as_several().y[0]
        means = [abs(each.subtracted_mean) for each in self.inverses]
        return np.asarray(EXPLOSIVE * (np.nanmax(abs(observed), axis=0) + means))

    def are_lost(self, values: Floats) -> Bools:
        """Whether each path's variance went negative, which only a user's equation allows."""
        if not self.model.may_go_negative:
            return np.zeros(len(values), bool)
        return went_negative(values.sum(axis=2) if values.ndim == 3 else values)

    def are_explosive(self, values: Floats) -> Bools:
        values = values[..., : len(self.inverses)] if values.ndim == 3 else values
        if max(values.max(), -values.min()) <= self._limits.min():  # much faster than by path
            return np.zeros(len(values), bool)
        return np.logical_not((abs(values) <= self._limits).reshape(len(values), -1).all(axis=1))


def source_of(fit: SeriesFit, name: str = "", account: Any = None) -> FittedSource:
    cell, method, point = fit.cell, fit.cell.estimator, fit.summary.point()
    assert isinstance(method, Forecaster)
    errors = dict(zip(point, fit.summary.numbers[:, 1].tolist(), strict=True))
    own = method.model_parameters(cell.layout)
    if isinstance(method, Mcmc):
        own = method.quantities(cell.layout)
    else:
        own = own + [x for x in point if x not in CRITERIA and not np.isnan(errors[x])]
    with refusing(""):
        portfolio, rows = cell.portfolio(), fit.table("residuals")
    names = cell.series.regressor_names[: cell.layout.regressors - 1]
    truth = {x: point[x] for x in own if np.isfinite(point[x])}
    z = np.empty(0) if rows is None else rows["value"].drop_null().to_numpy()
    given = method, cell.series, portfolio, cell.inverses, names, fit.starts.ravel()
    return FittedSource(name, *given, point, truth, z, account or {})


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
        explosive: Bools,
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
    known = source.method.known_steps(source.original.layout)
    if given is None and source.needs_regressors and 0 < (steps or 1) <= known:
        return known_regressors(source.series, steps or min(known, _USUAL_HORIZON))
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
        raise InputError(
            f'shocks must be "model", "residuals", "pareto" or an array, not {brief(given)}'
        )
    shape = (wanted.paths or "paths", wanted.horizon or "horizon", *series)
    sizes = zip(shocks.shape, shape, strict=False)
    is_misshapen = shocks.ndim != len(shape)
    if is_misshapen or not shocks.size or any(isinstance(b, int) and a != b for a, b in sizes):
        raise InputError(
            f"shocks has the shape {shocks.shape}, and needs ({', '.join(map(str, shape))}): a row "
            "for each path, and a column for each "
            f"step{', with a last axis of series' if series else ''}"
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
    stress: Any = None,
) -> P:
    """`sizes` has the paths, the horizon and the seed, as the user gave them."""
    wanted = build(_Wanted, dict(zip(_Wanted.model_fields, sizes, strict=True)), "")
    source = source_of(fits.only_model())
    series = (len(source.inverses),) * source.method.joint
    shocks = getattr(source.method, "shocks", "model") if shocks is None else shocks
    if is_own := not (isinstance(shocks, str) and shocks in get_args(Shocks)):
        paths, horizon, *_ = (shocks := _own_shocks(shocks, wanted, series)).shape
    else:
        paths, horizon = wanted.paths or _USUAL_PATHS, wanted.horizon
        with refusing(""):
            check_pool(shocks, source.original.layout.n)
    x, dates = _regressors(source, regressors, horizon) or (None, None)
    horizon = horizon or (_USUAL_HORIZON if x is None else len(x))
    stress = stress_of(stress, source.original.layout, horizon)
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
            found = source.paths(streams, horizon, shocks[own] if is_own else shocks, x, stress)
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
