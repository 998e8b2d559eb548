"""Plan a backtest: check its methods and windows, and read the realised variances."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from volsim.cells.cell import Candidate, Cell
from volsim.core.base import Estimator
from volsim.core.forecasting import Forecaster
from volsim.core.joint.estimator import JointForecaster
from volsim.core.joint.portfolio import HOLDINGS, are_several
from volsim.core.mcmc import runs_of
from volsim.core.regression.process import MAX_N
from volsim.core.settings import dotted, refusing
from volsim.data.notation.dates import date_text
from volsim.data.series.frame import interpret
from volsim.data.series.preparing import Join, Prepared, Series, prepare
from volsim.data.series.transforms import Inverse
from volsim.data.table import REALISED, Data, name_key
from volsim.errors import InputError
from volsim.fitting import plan
from volsim.fitting.backtest import Rolling, RollingCell
from volsim.fitting.cell import Refusal, as_seen_by, spread_over_periods
from volsim.fitting.plan import DataRead, Plan, ReadTable, Swept
from volsim.numerics import Floats
from volsim.numerics.elementwise import exp_of

RealisedColumns = str | dict[str, str] | None
"""One column, or that of each series by the series' name."""
Realised = dict[tuple[Series, str], Floats]
"""For a series and a column, the realised variance at each of the series' dates, or NaN."""

_PLAUSIBLE = 10  # times the series' own variance, or that much less
_MOST_CARRIED = 5
_MAX_FORECASTS = 2 * 10**7  # rows of the forecasts table for one cell


def column_for(columns: RealisedColumns, series: str) -> str | None:
    if isinstance(columns, dict) and series not in columns:
        raise InputError(f'rolling.realised names no column for the series "{series}"')
    return columns[series] if isinstance(columns, dict) else columns


def _read(table: ReadTable, data: Data, column: str) -> list[Prepared]:
    """A column as it is, or summed over each period. In a long table it has many series."""
    changes = {
        "columns": [column],
        "regressors": [],
        "regressor_lags": 0,
        "transform": "none",
        "percent": True,
    }
    own = data.model_copy(update=changes | {"gaps": "skip", "aggregate": "sum"})
    with refusing("rolling.realised, read as data"):
        return prepare(interpret(table(own), own), own)[1]


def _keys(series: Series) -> Any:
    assert series.origin
    if series.moments is None and series.origin.regressors:
        raise InputError("rolling.realised needs dates if the data have regressors")
    is_undated = series.moments is None
    return series.origin.series[0].keys[-len(series.y) :] if is_undated else series.moments


def _aligned(name: str, series: Series, measure: Prepared) -> Floats:
    if measure.series is None:
        raise InputError(f"rolling.realised: {measure.account}")
    found = np.full(len(series.y), np.nan)
    _, ours, theirs = np.intersect1d(_keys(series), _keys(measure.series), return_indices=True)
    found[ours] = values = measure.series.y[theirs]
    if not len(ours) or values.min() < 0:
        fault = "has a negative variance" if len(ours) else "has no value on any date"
        raise InputError(f'rolling.realised {fault} for the series "{name}"')
    errors = series.y[ours] - series.y[ours].mean()
    ratio = values.mean() / np.square(errors).mean()
    is_unpredictable = abs((errors[1:] * errors[:-1]).sum()) < 0.3 * np.square(errors).sum()
    is_of_returns = series.inverse.transform.endswith("returns") or (
        series.inverse.transform == "none" and series.y.min() < 0 and is_unpredictable
    )
    if is_of_returns and not 1 / _PLAUSIBLE < ratio < _PLAUSIBLE:
        raise InputError(
            f'rolling.realised is {ratio:.2g} times the variance of the series "{name}". It must '
            "be a variance over one step, in the square of the returns' units. Rescale it, or "
            "change data.percent"
        )
    return found


def set_apart(
    data: Sequence[Data], table: ReadTable, choices: Sequence[RealisedColumns], join: Join
) -> tuple[list[DataRead], Realised]:
    """Read the series, and their realised variances, which are not fitted themselves."""
    given = filter(None, choices)
    names = {x for each in given for x in (each.values() if isinstance(each, dict) else [each])}
    readings, found = plan.read_all(data, table, join), Realised()
    for settings, reading in zip(data, readings, strict=True) if names else ():
        measures = {column: _read(table, settings, column) for column in sorted(names)}
        in_long_tables = (f"{column} {each.name}" for column in names for each in measures[column])
        taken = set(map(name_key, [*names, *in_long_tables]))
        reading.series[:] = [each for each in reading.series if name_key(each.name) not in taken]
        if not reading.series:
            raise InputError("the data have no series to fit besides rolling.realised")
        for columns in filter(None, choices):
            for name, series in ((x.name, x.series) for x in reading.series if x.series):
                own = measures[column := column_for(columns, name) or ""]
                if own[1:] or (reading.series[1:] and isinstance(columns, str)):
                    own = [each for each in own if f" {name}".endswith(f" {each.name}")]
                if not own:
                    raise InputError(
                        f'rolling.realised has nothing for the series "{name}". Name a column for '
                        f'each series, as in realised = {{ "{name}" = "{column}" }}'
                    )
                found[series, column] = _aligned(name, series, max(own, key=lambda x: len(x.name)))
    return readings, found


def _check_method(method: Estimator, where: str) -> None:
    if not isinstance(method, Forecaster):
        raise InputError(f"{method.name} makes no forecasts, so it cannot be rolled")
    if isinstance(method, JointForecaster) and method.joint and method.holdings is None:
        raise InputError(
            f"{dotted(where, 'weights')} is missing. With [rolling], {method.short_name()} "
            'backtests a portfolio, such as weights = "equal", or [1, 0] for the first series alone'
        )
    if isinstance(method, JointForecaster) and are_several(method.holdings):
        key = HOLDINGS[method.positions is not None]
        raise InputError(
            f"{dotted(where, key)} must be one portfolio with [rolling]. Sweep several"
        )
    for name in sorted(method.identity().keys() & method.fit_only - {*HOLDINGS, "shocks"}):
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
        return plan.unfit(about, layout, estimator, where)
    if n <= rolling.window:
        return f"rolling.window is {rolling.window:,}, and {about} has only {n:,} values"
    if not estimator.knows_future(layout) and estimator.known_steps(layout) < rolling.horizon:
        return (
            f"{where or estimator.name} uses regressors, whose future a window cannot know. To use "
            f"their earlier values, set data.regressor_lags = {rolling.horizon}"
        )
    if estimator.joint and rolling.realised:
        return f"rolling.realised is for single series, and {estimator.name} has a portfolio"
    windows = -(-(n - rolling.window) // rolling.every)
    if (rows := windows * rolling.horizon * len(rolling.quantities())) > _MAX_FORECASTS:
        return f"{about} would have {rows:,} forecasts. The limit is {_MAX_FORECASTS:,}"
    lengths = (rolling.window, n - 1)[: 1 + rolling.expanding]
    windowed = (replace(layout, n=length) for length in lengths)
    reasons = (plan.unfit(f"a window of {about}", each, estimator, where) for each in windowed)
    as_rolled = estimator.model_copy(update={"horizon": rolling.horizon, "paths": rolling.paths})
    why = next(filter(None, reasons), None) or plan.unfit_values(series, as_rolled, where)
    window = replace(layout, n=rolling.window)
    return why or plan.too_few_shocks(estimator, window, rolling.tail_probabilities, where)


def _as_series(name: str, returns: Series, realised: Floats) -> Series:
    """Realised variances to fit. A date that lacks one has the last, and is not scored."""
    dates = np.arange(len(realised))
    last = np.maximum.accumulate(np.where(np.isnan(realised), -1 - _MOST_CARRIED, dates))
    if (is_lost := (last < 0) | (dates - last > _MOST_CARRIED)).any():
        at = int(is_lost.argmax())
        when = f"value {at + 1:,}" if returns.dates is None else date_text(returns.dates[at])
        raise InputError(
            f'rolling.realised has nothing for "{name}" at {when} or just before, and a method '
            "needs it as its series. Leave out such dates with data.start_date or data.end_date"
        )
    return replace(
        returns, y=realised[last], inverse=Inverse("none", True, 0.0, realised[last[-1]])
    )


def plan_backtests(
    seed: int,
    methods: Sequence[Candidate],
    data: Sequence[tuple[Data, Swept]],
    windows: Sequence[tuple[Rolling, Swept]],
    table: ReadTable,
) -> Plan:
    columns = [rolling.realised for rolling, _ in windows]
    join = not any(columns) and plan.to_join(methods)
    readings, measured = set_apart([each for each, _ in data], table, columns, join)
    if any(each.demean for each, _ in data):
        raise InputError(
            "data.demean would let each window see the mean of its future. "
            "Set the method's mean = true instead"
        )
    if any(columns) and any(each.aggregate == REALISED for each, _ in data):
        raise InputError(f'rolling.realised has no effect with data.aggregate = "{REALISED}"')
    for each in methods:
        _check_method(each.estimator, each.where)

    def pair(source: tuple[Prepared, Rolling], estimator: Any, where: str) -> Cell:
        whole, rolling = source
        if (series := (own := plan.source_for(whole, estimator)).series) is None:
            return Refusal(seed, estimator, own.account)
        name, returns, realised = own.name, None, None
        if column := column_for(rolling.realised, name):
            realised = measured[series, column]
            if estimator.forecasts_a_measure:
                returns, series = series, _as_series(name, series, realised)
        elif whole.series and whole.returns and whole.returns.series and not estimator.joint:
            is_log = whole.series.inverse.transform == "log"
            realised = exp_of(whole.series.y) if is_log else whole.series.y
            returns = whole.returns.series if own is whole else None
            if len(realised) != len(whole.returns.series.y):
                return Refusal(
                    seed, estimator, "its returns and realised variances differ in dates"
                )
        estimator = plan.for_series(series, estimator, where).afresh()
        if why := _why_not(name, series, rolling, estimator, where):
            return Refusal(seed, estimator, why)
        if (seen := as_seen_by(series, estimator)) is not series and realised is not None:
            realised = spread_over_periods(series, realised)
        return RollingCell(seed, estimator, seen, rolling, realised, returns)

    sources = [
        (each, (each, rolling), swept | {"series": each.name} | own)
        for (_, swept), reading in zip(data, readings, strict=True)
        for each in reading.series
        for rolling, own in windows
    ]
    return Plan(plan.paired(readings, sources, methods, pair), True, readings)
