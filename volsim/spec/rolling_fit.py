"""A job with a [rolling] table: its checks, and its cells."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from volsim.cells.cell import Cell
from volsim.core.base import Estimator
from volsim.core.forecasting import (
    Forecaster,
)
from volsim.core.joint.estimator import HOLDINGS, JointForecaster
from volsim.core.regression.process import MAX_N
from volsim.data.series.preparing import Prepared
from volsim.errors import InputError
from volsim.fitting.backtest import Rolling, RollingCell
from volsim.fitting.cell import Refusal, as_seen_by
from volsim.fitting.missing import spread_over_periods
from volsim.fitting.plan import Fit
from volsim.fitting.realised import Realised, column_for
from volsim.spec.facts import Facts
from volsim.spec.settings_grid import SettingsGrid, shown
from volsim.spec.tables import dotted

_MAX_FORECASTS = 2 * 10**7  # rows of the forecasts table for one cell


@dataclass(frozen=True)
class RollingFit(Fit):
    unit: ClassVar[str] = "window"

    rolling: SettingsGrid[Rolling]
    realised: Realised

    def __post_init__(self) -> None:
        if any(data.demean for data in self.data.variants):
            raise InputError(
                "data.demean would let each window see the mean of its future. "
                "Set the method's mean = true instead"
            )
        for family in self.estimators.values():
            for method in family.variants:
                if not isinstance(method, Forecaster):
                    raise InputError(f"{method.name} makes no forecasts, so it cannot be rolled")
                if isinstance(method, JointForecaster) and method.holdings is None:
                    raise InputError(
                        f"{dotted(family.where, 'weights')} is missing. With [rolling], "
                        f'{method.name} backtests a portfolio, such as weights = "equal"'
                    )
                for name in sorted(method.identity().keys() & method.fit_only - {*HOLDINGS}):
                    moved = f". Set rolling.{name}" if name in Rolling.model_fields else ""
                    raise InputError(
                        f"{dotted(family.where, name)} has no effect with [rolling]{moved}"
                    )
                if method.runs_in_a_fit > 1:
                    where = dotted(family.where, "chains")
                    raise InputError(f"{where} must be 1 with [rolling]. Raise draws instead")
        super().__post_init__()

    @property
    def source_count(self) -> int:
        return self.series_count * len(self.rolling.variants)

    def sources(self) -> Iterator[tuple[Any, dict[str, Any]]]:
        for prepared, swept in super().sources():
            for rolling in self.rolling.variants:
                yield (prepared, rolling), swept | shown(rolling, self.rolling.columns)

    def pairs(self, source: tuple[Prepared, Rolling], estimator: Estimator) -> bool:
        return super().pairs(source[0], estimator)

    def check_data(
        self, source: tuple[Prepared, Rolling], estimator: Estimator, where: str
    ) -> str | None:
        (prepared, rolling), series = source, source[0].series
        if series is None:
            return prepared.account
        layout, about = estimator.view(series.layout), f'the series "{prepared.name}"'
        n = layout.n
        if n > MAX_N:
            return self.unfit(about, layout, estimator, where)
        if n <= rolling.window:
            return f"rolling.window is {rolling.window:,}, and {about} has only {n:,} values"
        assert isinstance(estimator, Forecaster)
        if not estimator.knows_future(layout):
            return f"{where or estimator.name} uses regressors, whose future a window cannot know"
        if estimator.forecasts_a_measure and rolling.realised:
            return (
                f"rolling.realised has no effect on {estimator.name}, whose series is the measure"
            )
        if estimator.joint and rolling.realised:
            return f"rolling.realised is for single series, and {estimator.name} has a portfolio"
        windows = -(-(n - rolling.window) // rolling.every)
        if (rows := windows * rolling.horizon * len(rolling.quantities())) > _MAX_FORECASTS:
            return f"{about} would have {rows:,} forecasts. The limit is {_MAX_FORECASTS:,}"
        lengths = (rolling.window, n - 1)[: 1 + rolling.expanding]
        reasons = (
            self.unfit(f"a window of {about}", replace(layout, n=m), estimator, where)
            for m in lengths
        )
        as_rolled = estimator.model_copy(
            update={"horizon": rolling.horizon, "paths": rolling.paths}
        )
        return next(filter(None, reasons), None) or self.unfit_values(series, as_rolled, where)

    def cell(self, source: tuple[Prepared, Rolling], facts: Facts) -> Cell:
        estimator = facts.estimator
        series, reason = source[0].series, self.check_data(source, estimator, estimator.name)
        if series is None or reason:
            return Refusal(self.header.seed, facts, reason or "")
        column = column_for(source[1].realised, source[0].name)
        realised = self.realised[series, column] if column else None
        if (seen := as_seen_by(series, estimator)) is not series and realised is not None:
            realised = spread_over_periods(series, realised)
        return RollingCell(self.header.seed, facts, seen, source[1], realised)

    def resolved(self) -> dict[str, Any]:
        return super().resolved() | {"rolling": self.rolling.resolved()}
