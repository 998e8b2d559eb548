"""Plan a backtest: check its methods and windows, and read the realised variances."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from volsim.cells.cell import Candidate, Cell
from volsim.core.base import Estimator
from volsim.core.forecasting import Forecaster
from volsim.core.joint.estimator import HOLDINGS, JointForecaster
from volsim.core.mcmc import runs_of
from volsim.core.regression.process import MAX_N
from volsim.core.settings import dotted
from volsim.data.series.preparing import Prepared, Series
from volsim.data.settings import Data
from volsim.errors import InputError
from volsim.fitting.backtest import Rolling, RollingCell
from volsim.fitting.cell import Refusal, as_seen_by
from volsim.fitting.missing import spread_over_periods
from volsim.fitting.plan import Plan, ReadTable, Swept, paired, unfit, unfit_values
from volsim.fitting.realised import column_for, set_apart

_MAX_FORECASTS = 2 * 10**7  # rows of the forecasts table for one cell


def _check_method(method: Estimator, where: str) -> None:
    if not isinstance(method, Forecaster):
        raise InputError(f"{method.name} makes no forecasts, so it cannot be rolled")
    if isinstance(method, JointForecaster) and method.holdings is None:
        raise InputError(
            f"{dotted(where, 'weights')} is missing. With [rolling], "
            f'{method.name} backtests a portfolio, such as weights = "equal"'
        )
    for name in sorted(method.identity().keys() & method.fit_only - {*HOLDINGS}):
        moved = f". Set rolling.{name}" if name in Rolling.model_fields else ""
        raise InputError(f"{dotted(where, name)} has no effect with [rolling]{moved}")
    if runs_of(method) > 1:
        where = dotted(where, "chains")
        raise InputError(f"{where} must be 1 with [rolling]. Raise draws instead")


def _why_not(
    name: str, series: Series, rolling: Rolling, estimator: Forecaster, where: str
) -> str | None:
    layout, about = estimator.view(series.layout), f'the series "{name}"'
    n = layout.n
    if n > MAX_N:
        return unfit(about, layout, estimator, where)
    if n <= rolling.window:
        return f"rolling.window is {rolling.window:,}, and {about} has only {n:,} values"
    if not estimator.knows_future(layout):
        return f"{where or estimator.name} uses regressors, whose future a window cannot know"
    if estimator.forecasts_a_measure and rolling.realised:
        return f"rolling.realised has no effect on {estimator.name}, whose series is the measure"
    if estimator.joint and rolling.realised:
        return f"rolling.realised is for single series, and {estimator.name} has a portfolio"
    windows = -(-(n - rolling.window) // rolling.every)
    if (rows := windows * rolling.horizon * len(rolling.quantities())) > _MAX_FORECASTS:
        return f"{about} would have {rows:,} forecasts. The limit is {_MAX_FORECASTS:,}"
    lengths = (rolling.window, n - 1)[: 1 + rolling.expanding]
    reasons = (
        unfit(f"a window of {about}", replace(layout, n=m), estimator, where) for m in lengths
    )
    as_rolled = estimator.model_copy(update={"horizon": rolling.horizon, "paths": rolling.paths})
    return next(filter(None, reasons), None) or unfit_values(series, as_rolled, where)


def plan_backtests(
    seed: int,
    methods: Sequence[Candidate],
    data: Sequence[tuple[Data, Swept]],
    windows: Sequence[tuple[Rolling, Swept]],
    table: ReadTable,
) -> Plan:
    columns = [rolling.realised for rolling, _ in windows]
    join = any(each.estimator.joint for each in methods) and not any(columns)
    readings, measured = set_apart([each for each, _ in data], table, columns, join)
    if any(each.demean for each, _ in data):
        raise InputError(
            "data.demean would let each window see the mean of its future. "
            "Set the method's mean = true instead"
        )
    for each in methods:
        _check_method(each.estimator, each.where)

    def pair(source: tuple[Prepared, Rolling], estimator: Any, where: str) -> Cell:
        (name, series, account, *_), rolling = source
        if series is None or (why := _why_not(name, series, rolling, estimator, where)):
            return Refusal(seed, estimator, account if series is None else why or "")
        column = column_for(rolling.realised, name)
        realised = measured[series, column] if column else None
        if (seen := as_seen_by(series, estimator)) is not series and realised is not None:
            realised = spread_over_periods(series, realised)
        return RollingCell(seed, estimator, seen, rolling, realised)

    sources = [
        (each, (each, rolling), swept | {"series": each.name} | own)
        for (_, swept), reading in zip(data, readings, strict=True)
        for each in reading.series
        for rolling, own in windows
    ]
    return Plan(paired(readings, sources, methods, pair), True, readings)
