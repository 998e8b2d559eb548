"""The cell of a fit: one estimator on a user's own series. Its replicates are its chains."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from volsim.cells.cell import Cell, Kind
from volsim.core.base import Estimator, WithMissing
from volsim.core.batch import Batch, Layout
from volsim.core.estimates import BadValue
from volsim.core.fit_result import FitResult, FitSummary
from volsim.core.forecasting import Forecaster
from volsim.core.joint.estimator import JointForecaster
from volsim.core.joint.portfolio import Portfolio
from volsim.core.mcmc import Mcmc, runs_of
from volsim.core.ties import has_ties
from volsim.data.notation import zones
from volsim.data.notation.dates import date_text
from volsim.data.series.calendar import Periods, periods_of, round_the_clock
from volsim.data.series.preparing import Series
from volsim.data.series.transforms import Inverse
from volsim.fitting.summary import summary_of
from volsim.numerics import Floats, lane_count, using_lanes
from volsim.numerics.streams import Streams

FEW_LANES = 4
FORECASTS_REVISION = 5  # of the code that summarises forecasts, and scores them
_SECONDS_TO_DIAGNOSE = 2.5e-6  # per draw of one parameter
_SECONDS_TO_SIMULATE = 1.5e-8  # per step of a path
_NUMBERS_IN_A_ROW = 4  # this many numbers take as much room as a row of estimates


def _rows(series: Series) -> Periods | None:
    """Without dates each row of a table is a period, so an empty cell is a missing one."""
    assert series.origin
    data, own, regressors = series.origin
    rows = own[0].keys[data.transform not in ("none", "log") :]
    for each in (*own[1:], *regressors):
        rows = np.intersect1d(rows, each.keys)
    if data.series_column or len(rows) != len(series.y):
        return None
    return Periods(np.empty(0, "M8[us]"), rows - rows[0], True)


def _with_gaps(series: Series) -> Periods | None:
    """Its calendar, with dates like its `moments`, if it lacks periods that are not skipped."""
    if not series.origin or series.origin.data.gaps == "skip":
        return None
    if series.moments is None or series.dates is None:
        found = _rows(series)
    elif not (found := round_the_clock(series.moments)):
        found = periods_of(series.dates)
        if found and series.zone:
            found = found._replace(dates=zones.instants(found.dates, series.zone))
    return found if found and found.places[-1] >= len(series.y) else None


def first_missing(series: Series) -> str | None:
    """The first date without a value, in a calendar that has no holidays."""
    if not (found := _with_gaps(series)) or found.has_holidays:
        return None
    at = int((found.places != np.arange(len(found.places))).argmax())
    return date_text(zones.local(found.dates[at : at + 1], series.zone)[0])


def spread_over_periods(series: Series, values: Floats, fill: float = np.nan) -> Floats:
    """Values at the dates of a series with gaps, as a row for every period."""
    found = _with_gaps(series)
    assert found
    whole = np.full((found.places[-1] + 1, *values.shape[1:]), fill)
    whole[found.places] = values
    return whole


def with_missing(series: Series, is_seasonal: bool) -> Series:
    """The series with NaN in each period that it lacks. Holidays count only if they shift seasons.

    A return or a difference that spans such a period is missing too.
    """
    if np.isnan(series.y).any() or not (found := _with_gaps(series)):
        return series
    if found.has_holidays and not is_seasonal and series.moments is not None:
        return series
    y, x = spread_over_periods(series, series.y), spread_over_periods(series, series.x, 1.0)
    places, moments = found.places, None
    if series.inverse.transform not in ("none", "log"):
        y[places[1:][np.diff(places) > 1]] = np.nan
    if series.moments is not None:
        moments = found.dates.copy()
        moments[places] = series.moments
    return replace(series, y=y, x=x, moments=moments)


def _with_every_regressor(series: Series) -> Series:
    """The series with its regressors' own values where it is missing, or NaN if they are too."""
    assert series.origin
    _, own, regressors = series.origin
    x, is_missing = series.x.copy(), np.isnan(series.each[0])
    last = functools.reduce(np.intersect1d, (each.keys for each in (*own, *regressors)))[-1]
    keys = last + np.arange(1 - len(x), 1) if series.moments is None else series.moments
    for j, (each, lag) in enumerate(itertools.zip_longest(regressors, series.layout.lags), 1):
        at = np.minimum(each.keys.searchsorted(keys), len(each.keys) - 1)
        values = np.where(each.keys[at] == keys, each.values[at], np.nan)
        x[is_missing, j] = np.append(np.full(lag or 0, np.nan), values)[: len(x)][is_missing]
    return replace(series, x=x)


def about_values(series: Series, method: Estimator) -> str | None:
    """What the method's `check_data` says of the series, with the date of any one bad value."""
    seen = as_seen_by(series, method)
    if not isinstance(reason := method.check_data(method.view(seen.batch)), BadValue):
        return reason
    if seen.dates is None:
        return f"at observation {reason.place + 1:,}, {reason}"
    return f"on {date_text(seen.dates[reason.place])}, {reason}"


def seconds_to_forecast(method: Estimator, layout: Layout) -> float:
    """For all the runs of a fit together."""
    steps = method.steps(layout) * method.paths if isinstance(method, Forecaster) else 0
    return _SECONDS_TO_SIMULATE * steps * max(layout.series, 1)


def lanes_for(method: Estimator, runs: int) -> int:
    """The number of lanes with which so many runs of the method are quickest."""
    is_narrow = isinstance(method, Mcmc) and method.batching.has_few_lanes
    return FEW_LANES if is_narrow and runs <= lane_count() // 2 else lane_count()


def batch_size(method: Estimator, layout: Layout) -> int:
    """How many series or windows of that layout to fit at once."""
    if isinstance(method, Mcmc) or not method.batching.shares_lanes:
        return lane_count()
    return max(method.batching.values // method.footprint(layout) // lane_count(), 1) * lane_count()


def as_seen_by(series: Series, method: Estimator) -> Series:
    if not isinstance(method, WithMissing):
        return series
    whole = with_missing(series, method.season > 1)
    return _with_every_regressor(whole) if whole is not series and method.regressor_names else whole


def about_a_missing_period(series: Series, method: Estimator) -> str | None:
    """Why the method cannot take the series, if that is for a gap in its calendar."""
    needs_all = method.needs_every_period and not isinstance(method, WithMissing)
    if not (needs_all and (date := first_missing(series))):
        return None
    return (
        f"there is no value for {date}, and the lags of {method.name} need every period. Fill it "
        "in, fit one side of it with data.start_date or data.end_date, or close up the gaps with "
        'data.gaps = "skip"'
    )


@dataclass(frozen=True)
class FitCell(Cell):
    kind: ClassVar[Kind] = "fit"

    series: Series

    def source(self) -> dict[str, Any]:
        method = self.estimator
        if isinstance(method, JointForecaster) and method.is_known_by_columns:
            columns = self.layout.names[: self.layout.series]
            return {"data": self.series.identity, "columns": columns}
        return {"data": self.series.identity}

    @property
    def revision(self) -> str:
        own = super().revision
        return f"{own}.{FORECASTS_REVISION}" if isinstance(self.estimator, Forecaster) else own

    def _keying(self, identity: dict[str, Any]) -> dict[str, Any]:
        """The identity that seeds the streams. It has the series' numbers, but not its dates."""
        own = {key: x for key, x in identity.items() if key not in ("columns", "updated")}
        return own | {"data": self.series.numbers}

    @functools.cached_property
    def layout(self) -> Layout:
        return self.estimator.view(self.series.layout)

    @property
    def inverses(self) -> tuple[Inverse, ...]:
        """One for each series that the method models, with any regressors that it takes as such."""
        own = self.series.inverses
        more = self.series.x[-1, 1 : 1 + max(self.layout.series - len(own), 0)]
        return *own, *(Inverse("none", True, 0.0, x) for x in more)

    def portfolios(self, method: Estimator | None = None) -> list[Portfolio]:
        """Those of the cell's own method, or of that one with other settings."""
        if not isinstance(method := method or self.estimator, JointForecaster):
            return []
        return method.portfolios(self.layout, *self.series.inverse[:2])

    def portfolio(self, method: Estimator | None = None) -> Portfolio | None:
        """The portfolio, if there is just one."""
        return found[0] if len(found := self.portfolios(method)) == 1 else None

    @property
    def shares_a_batch(self) -> bool:
        """Whether it is one run, which can be in the lanes beside those of other series."""
        return self.estimator.batching.shares_lanes and not isinstance(self.estimator, Mcmc)

    @property
    def step(self) -> int:
        return 1 if self.shares_a_batch else super().step

    @functools.cached_property
    def may_have_ties(self) -> bool:
        return any(map(has_ties, self.series.each))

    @property
    def _draws_in_a_run(self) -> int:
        method = self.estimator
        return method.draws * len(method.quantities(self.layout)) if isinstance(method, Mcmc) else 0

    @functools.cached_property
    def seconds(self) -> float:
        method, runs = self.estimator, runs_of(self.estimator)
        afterwards = _SECONDS_TO_DIAGNOSE * self._draws_in_a_run * min(runs / lane_count(), 1)
        fitting = method.seconds(self.layout) + seconds_to_forecast(method, self.layout)
        return fitting / runs + afterwards

    @property
    def iterations(self) -> int:
        return super().iterations // runs_of(self.estimator)

    @property
    def rows(self) -> int:
        method, layout = self.estimator, self.layout
        dated = method.numbers_by_date(layout) * layout.n if isinstance(method, Forecaster) else 0
        return super().rows + (self._draws_in_a_run + dated // runs_of(method)) // _NUMBERS_IN_A_ROW

    @property
    def kept(self) -> Mapping[str, Any]:
        """The rows that an update takes over from the earlier fit, as Arrow tables by name."""
        return {}

    def summarise(self, found: FitResult) -> FitSummary:
        """From the result of all its chains or windows."""
        return summary_of(self.estimator, self.layout, self.parameters, found)

    def whole(self, replicates: int = 1) -> range:
        return range(runs_of(self.estimator))

    def batch(self, count: int = 1, shared: dict[str, Any] | None = None) -> Batch:
        """The batch that the estimator is given: `count` copies of the series."""
        y, x = self.series.y[None].repeat(count, 0), self.series.x[None]
        x = x if count == 1 else np.broadcast_to(x, (count, *x.shape[1:]))
        whole = Batch(self.series.layout, y, x, is_continuous=not self.may_have_ties, shared=shared)
        return self.estimator.view(whole).after(self.estimator.dates_skipped)

    def fit_beside(self, cells: Sequence[Self], batch: Batch, streams: Streams) -> FitResult:
        """Fit a batch of the series of cells like this one."""
        return self.in_range(self.estimator.fit(batch, streams))

    def in_range(self, found: FitResult) -> FitResult:
        self.within_ranges(found.estimates)  # in place
        return found

    def fit(self, runs: range) -> FitResult:
        method, width = self.estimator, lanes_for(self.estimator, len(self.whole()))
        groups = [runs[first : first + width] for first in range(0, len(runs), width)]
        with using_lanes(width), np.errstate(all="ignore"):  # an overflow is reported as a failure
            found = [method.fit(self.batch(len(g)), self.draws(g)) for g in groups]
        return self.in_range(FitResult.join(found))


@dataclass(frozen=True)
class Refusal(Cell):
    """Stands for a series that cannot be fitted, so that the summary still has a row for it."""

    kind: ClassVar[Kind] = "fit"

    reason: str

    def source(self) -> dict[str, Any]:
        return {"data": {"refused": self.reason}}

    @property
    def layout(self) -> Layout:
        return Layout(0)

    @property
    def parameters(self) -> list[str]:
        return []

    def whole(self, replicates: int) -> range:
        return range(0)
