"""The settings that the regressions on lags share, and their checks."""

import itertools
from collections.abc import Mapping
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from volsim.core.base import Estimator, Process
from volsim.core.batch import Layout
from volsim.core.regression.process import MAX_REGRESSORS, MAX_VALUES
from volsim.core.settings import SettingError, Whole
from volsim.inference.long_run import Kernel, reach

MAX_SERIES = 20

_MOST_PRODUCTS = 10**10  # in one long-run variance

Lags = Annotated[Whole, Field(ge=0, le=MAX_REGRESSORS)]
Trend = Literal["n", "c", "ct"]
Criterion = Literal["aic", "bic"]


def trend_terms(trend: Trend) -> list[str]:
    return ["const", "trend"][: ("n", "c", "ct").index(trend)]


def check_room(n: int, lost: int, columns: int, key: str = "lags") -> None:
    """Refuse a regression that is too short or too large. `columns` includes the responses."""
    if n < lost + columns:
        raise SettingError(
            key, f"makes a regression that needs {lost + columns:,} observations. There are {n:,}"
        )
    if columns > MAX_REGRESSORS or n * columns > MAX_VALUES:
        raise SettingError(
            key,
            f"makes a regression of {n:,} rows and {columns:,} columns. The limits are "
            f"{MAX_REGRESSORS} columns and {MAX_VALUES:,} values",
        )


def check_series(layout: Layout, fewest: int, most: int = MAX_SERIES) -> None:
    if not fewest <= layout.series <= most:
        raise SettingError(
            "", f"needs from {fewest} to {most} series, and the data have {layout.series}"
        )


def check_long_run(kernel: Kernel, lags: int, rows: int, columns: int) -> None:
    if lags >= rows:
        raise SettingError("lags", f"must be less than the {rows:,} observations that are used")
    size = reach(kernel, lags, rows) * columns * columns
    if size > MAX_VALUES or size * rows > _MOST_PRODUCTS:
        raise SettingError(
            "kernel",
            f'= "{kernel}" would weigh {reach(kernel, lags, rows):,} lags of {rows:,} rows, which '
            'takes too long. Use "parzen", with fewer lags',
        )


class Lagged(Estimator):
    advice: ClassVar[Mapping[str, str]] = {
        "singular": "the series are collinear, or their past fits them exactly, as it does once an "
        "explosive series has grown large"
    }

    trend: Trend = "c"
    """The deterministic terms: none, a constant, or a constant and a linear trend."""

    @property
    def terms(self) -> int:
        return len(trend_terms(self.trend))

    @property
    def needs_every_period(self) -> bool:
        return True

    def truth(self, process: Process) -> dict[str, float]:
        return {}

    def footprint(self, layout: Layout) -> int:
        return 2 * layout.values


class LaggedTest(Lagged):
    """A test that has too few lags rejects far too often, so by default the data choose them."""

    lags: Lags | None = None
    """The lags in the regression. By default AIC chooses them. With a criterion it is the most to
    try, by default ⌈12 (n/100)^¼⌉, or fewer in a short sample or with several series."""
    criterion: Criterion | None = None
    """Choose the lags by this criterion, and report them."""

    @property
    def chooser(self) -> Criterion | None:
        return self.criterion or ("aic" if self.lags is None else None)

    def most_lags(self, n: int, terms: int, series: int = 1) -> int:
        """Schwert's (1989) rule, as far as it leaves degrees of freedom."""
        if self.lags is not None:
            return self.lags
        schwert = next(p for p in itertools.count() if 100 * p**4 >= 12**4 * n)
        room = min((n - terms - 3) // 2, n // 2 - terms - 1) if series == 1 else n // (10 * series)
        return max(
            min(schwert, room, (min(MAX_REGRESSORS, MAX_VALUES // n) - terms) // series - 2), 0
        )


def regression_seconds(n: int, columns: int) -> float:
    return 1e-6 + n * columns * (3e-9 + 1e-10 * columns)
