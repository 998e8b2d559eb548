"""The sheets of fits: a digest of many series, a comparison, forecasts and scenarios."""

import math
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from volsim.cells.catalog import cell_text, keys_of
from volsim.cells.cell import kind_of
from volsim.core.estimates import OK
from volsim.errors import counted
from volsim.fitting.comparison import SET_LEVEL
from volsim.inference.forecasts import RISKS
from volsim.numerics import Floats
from volsim.report.tables.sheet import Column, Sheet, columns_of, on_the_point, plain_column

_POINTS = {"1%": 0.01, "5%": 0.05, "median": 0.5, "95%": 0.95, "99%": 0.99}
_MOST_SERIES = 20  # that are shown one by one
_PERCENTILES = {"lowest": 0, "25%": 0.25, "median": 0.5, "75%": 0.75, "highest": 1}
_SCORES = ("mse_improvement", "mae_improvement", "qlike_improvement", "hit_rate")


def _numbers(heading: str, values: Any, form: str = ".4g") -> Column:
    return Column(heading, on_the_point("" if x is None else format(x, form) for x in values), True)


def _texts(table: Any, names: list[str]) -> list[Column]:
    return [column for name in names for column in plain_column(table, name)]


def _quantiles(samples: Iterable[Any], levels: dict[str, float], form: str) -> list[Column]:
    """A row for each sample. Nothing is interpolated, since a value may be infinite."""
    rows = [np.quantile(each, list(levels.values()), method="nearest") for each in samples]
    return [_numbers(name, [row[i] for row in rows], form) for i, name in enumerate(levels)]


def comparison_of_fits(name: str, table: Any) -> Sheet:
    if "loss" not in table.column_names:
        columns = _texts(table, keys_of(table, "loglik"))
        for key in table.column_names[table.column_names.index("loglik") :]:
            columns.append(_numbers(key, table[key].to_pylist(), "d" if "rank" in key else ".2f"))
        remarks = [
            "Fits with different hold_back have different samples, and are ranked apart. To rank "
            "them together, give each the largest hold_back."
        ] * (len(table["hold_back"].unique()) > 1)
        return Sheet(columns, f"{name}: the fits of each series, by their criteria", remarks)
    keys = keys_of(table, "baseline")
    names = [*keys[:-1], "step", "loss", "probability", keys[-1], "baseline", "windows"]
    columns = _texts(table, names)
    columns += [_numbers(x, table[x].to_pylist()) for x in ("mean_loss", "difference", "se")]
    columns += [_numbers(x, table[x].to_pylist(), ".3f") for x in ("p_value", "mcs_p_value")]
    columns.append(Column("in_mcs", ["yes" if x else "" for x in table["in_mcs"].to_pylist()]))
    remark = (
        "A negative difference is a lower loss than the baseline's, and p_value is Diebold and "
        "Mariano's. The model confidence set holds the best model with probability "
        f"{1 - SET_LEVEL:.0%}."
    )
    return Sheet(columns, f"{name}: forecasts on the dates that all the estimators have", [remark])


def forecast_sheet(table: Any) -> Sheet:
    columns = _texts(table, [*keys_of(table, "replicate"), "step", "date"])
    names = ("estimate", "se", "lower", "upper", "mcse")
    own = (x for x in names if table[x].null_count < len(table))
    columns += [_numbers(name, table[name].to_pylist(), ".5g") for name in own]
    remark = (
        "A value_at_risk is of that one step, and a cumulative_value_at_risk of all the steps up "
        "to it. volsim risk gives the second alone."
    )
    return Sheet(columns, remarks=[remark] * (RISKS[0] in table["quantity"].to_pylist()))


def _amounts(heading: str, values: list[float | None], errors: list[float | None]) -> Column:
    """To four digits of the largest, with each Monte Carlo error that shows in them."""
    largest = max((abs(x) for x in values if x), default=1.0)
    form = f"z,.{max(3 - math.floor(math.log10(largest)), 0)}f"
    shown = [f" ({x:{form}})" if x and f"{x:{form}}".strip("0.") else "" for x in errors]
    width, texts = max(map(len, shown)), ("" if x is None else format(x, form) for x in values)
    cells = [text + error.ljust(width) for text, error in zip(texts, shown, strict=True)]
    return Column(heading + " (mcse)" * any(shown), cells, True)


def risk_sheet(name: str, table: Any) -> Sheet:
    """The risk of each series or portfolio, or the contributions to that."""
    keys = [x for x in keys_of(table, "probability") if x not in ("series", "portfolio", "held")]
    keys = [x for x in keys if len(table[x].unique()) > 1]
    names = [
        x for x in ("portfolio", "series", *keys, "probability", "date") if x in table.column_names
    ]
    columns = _texts(table, names)
    if is_in_parts := "held" in table.column_names:
        columns.append(_amounts("held", table["held"].to_pylist(), [None] * len(table)))
    columns += [_amounts(x, table[x].to_pylist(), table[f"{x}_mcse"].to_pylist()) for x in RISKS]
    what = "each position's part in the risk" if is_in_parts else "the risk"
    steps = counted(table["horizon"][0].as_py(), "step")
    return Sheet(columns, f"{name}: {what} of the total loss over {steps}")


def scenario_sheet(title: str, at_the_end: dict[str, Floats]) -> Sheet:
    """Quantiles across paths. A path that became undefined counts as the lowest."""
    values = [np.where(np.isnan(each), -np.inf, each) for each in at_the_end.values()]
    names = Column("at the last step", list(map(cell_text, at_the_end)))
    return Sheet([names, *_quantiles(values, _POINTS, ".5g")], title)


def _outcomes(summary: Any) -> str:
    """How many fits have estimates, and how many have each other status."""
    columns = (map(cell_text, summary[name].to_pylist()) for name in (*keys_of(summary), "status"))
    counts = Counter(row[-1] for row in dict.fromkeys(zip(*columns, strict=True)))
    others = (f"{count:,} with the status {name}" for name, count in counts.items() if name != OK)
    return ", ".join([f"{counted(counts[OK], 'fit')} with estimates", *others])


def digest_sheet(job: dict[str, Any], summary: Any, most_rows: int, more: str) -> Sheet | None:
    """A row for each estimator and parameter, or for each main score of a rolling fit.

    There is no digest of a study, or of a fit of a few series.
    """
    if kind_of(job) != "fit" or len(summary["series"].unique()) <= _MOST_SERIES:
        return None
    rolls = "rolling" in job
    keys = [name for name in keys_of(summary) if name != "series"] + ["parameter"]
    keys += ["step", "probability"] * rolls
    texts = zip(*(map(cell_text, summary[name].to_pylist()) for name in keys), strict=True)
    groups: dict[tuple[str, ...], list[float]] = {}
    for key, estimate in zip(texts, summary["estimate"].to_pylist(), strict=True):
        if estimate is not None and (not rolls or key[-3] in _SCORES):
            groups.setdefault(key, []).append(estimate)
    shown = dict(list(groups.items())[:most_rows])
    counts = Column("series", [f"{len(each):,}" for each in shown.values()], True)
    columns = [*columns_of(keys, shown), counts, *_quantiles(shown.values(), _PERCENTILES, ".4g")]
    remark = f"This is the spread across series: {_outcomes(summary)}. See each one with {more}"
    return Sheet(columns, remarks=[remark])
