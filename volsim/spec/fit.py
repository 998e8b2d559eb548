"""A job that fits real series. It reads them, and leaves the rest to a `Plan`."""

import contextlib
import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from volsim.cells.cell import MAX_CELLS, Candidate, Entry, Kind
from volsim.core.base import Estimator
from volsim.core.forecasting import Forecaster
from volsim.core.settings import build
from volsim.data.table import Data
from volsim.errors import InputError, brief
from volsim.fitting.backtest import Rolling
from volsim.fitting.backtest_plan import plan_backtests
from volsim.fitting.plan import Plan, Swept, plan_fits
from volsim.spec.base import OF_A_STUDY, Header, Job
from volsim.spec.choosing import Reader
from volsim.spec.settings_grid import Grid, SettingsGrid, candidates

BEST = "best"
"""The key, in the document of a book, of its `criterion` and its `candidates`."""


@contextlib.contextmanager
def _blaming_the_method(named_the_regressors: bool) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        found = re.match(
            r"data\.regressors names (.*, which is not a column of .*?)\. ", str(error)
        )
        if not (found and named_the_regressors):
            raise
        advice = "Add it, or list other columns in data.regressors"
        raise InputError(f"the method reads the regressor {found[1]}. {advice}") from None


@dataclass(frozen=True)
class FitJob(Job):
    kind: ClassVar[Kind] = "fit"
    unused_keys = OF_A_STUDY | {"replicates", "significance"}

    plan: Plan
    tables: list[SettingsGrid[Any]]
    document: dict[str, Any] | None = None  # in place of the tables, if the cells were given

    @classmethod
    def of(cls, plan: Plan, document: dict[str, Any]) -> "FitJob":
        """A job whose cells are given outright: some of another job's, or those of an update."""
        header = build(Header, {key: x for key, x in document.items() if key != BEST}, "")
        return cls(document["name"], header, {}, {}, plan, [], document)

    @functools.cached_property
    def _variants(self) -> tuple[list[Candidate], list[list[tuple[Any, Swept]]]]:
        """Those of the methods, and those of each table with their swept values."""
        methods = candidates(self.estimators, {*self.tables[0].columns, "series"})
        return methods, [list(zip(own.variants, own.shown(), strict=True)) for own in self.tables]

    def with_data(self, read: Reader) -> "FitJob":
        """Read the series, and plan their fits."""
        methods, (data, *rolling) = self._variants
        with _blaming_the_method("regressors" not in (self.header.data or {})):
            if rolling:
                plan = plan_backtests(self.header.seed, methods, data, rolling[0], read.table)
            else:
                plan = plan_fits(self.header.seed, methods, data, read.table)
        return FitJob(self.name, self.header, self.estimators, read.files, plan, self.tables)

    @property
    def unit(self) -> str:
        return "window" if self.plan.rolls else "run"

    @property
    def grids(self) -> list[SettingsGrid[Any]]:
        return self.tables

    def __iter__(self) -> Iterator[Entry]:
        return iter(self.plan.entries)

    def resolved(self) -> dict[str, Any]:
        return self.document or super().resolved()

    def account(self) -> dict[str, list[str]]:
        return self.plan.account


def _summed(data: Data) -> Data:
    """The settings for a realised measure, whose value for a week is the sum of its days'."""
    is_open = data.resample and not data.aggregate
    return data.model_copy(update={"aggregate": "sum"}) if is_open else data


def without_others_regressors(
    estimators: dict[str, SettingsGrid[Estimator]], data: SettingsGrid[Data]
) -> dict[str, SettingsGrid[Estimator]]:
    """A column that is read only because one method names it stays out of its rivals' means."""
    methods = [each for grid in estimators.values() for each in grid.variants]
    named = {name for each in methods for name in each.regressor_names}
    if not named or any(each.regressors for each in data.variants):
        return estimators

    def alone(method: Estimator, where: str) -> Estimator:
        if method.ignores_regressors or not (others := named - {*method.regressor_names}):
            return method
        if hasattr(method, "mean_columns"):
            return method.changed(mean_columns=method.mean_columns or [])
        if method.regressor_names:
            return method
        raise InputError(
            f"{where} would take {brief(sorted(others))} as a regressor, which only another method "
            "names. List it in data.regressors if you mean that, or fit the methods separately"
        )

    return {
        label: replace(grid, variants=[alone(each, grid.where) for each in grid.variants])
        for label, grid in estimators.items()
    }


def fit_tables(
    header: Header, estimators: dict[str, SettingsGrid[Estimator]], data: SettingsGrid[Data]
) -> list[SettingsGrid[Any]]:
    """The table [data] as these estimators need it, and any table [rolling]."""
    methods = [each for grid in estimators.values() for each in grid.variants]
    if named := list(dict.fromkeys(name for each in methods for name in each.regressor_names)):
        each = (
            x if x.regressors else x.model_copy(update={"regressors": named}) for x in data.variants
        )
        data = replace(data, variants=list(each))
    has_own_measure = bool(header.rolling and header.rolling.get("realised"))
    if not has_own_measure and any(
        isinstance(x, Forecaster) and x.forecasts_a_measure for x in methods
    ):
        data = replace(data, variants=list(map(_summed, data.variants)))
    if header.rolling is None:
        return [data]
    if (windows := Grid.parse(header.rolling, "rolling")).size > MAX_CELLS:
        raise InputError(f"rolling.sweep makes {windows.size:,} cells. The limit is {MAX_CELLS:,}")
    return [data, SettingsGrid.of(Rolling, windows, "rolling")]
