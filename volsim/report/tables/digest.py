"""A digest of a fit of many series: how each parameter's estimates are spread across them."""

from collections import Counter
from typing import Any

import numpy as np

from volsim.cells.catalog import cell_text, keys_of
from volsim.cells.cell import kind_of
from volsim.core.estimates import OK
from volsim.errors import counted
from volsim.report.tables.sheet import Column, Sheet, on_the_point

_MOST_SERIES = 20  # that are shown one by one
_PERCENTILES = {"lowest": 0, "25%": 0.25, "median": 0.5, "75%": 0.75, "highest": 1}
_SCORES = ("mse_improvement", "mae_improvement", "qlike_improvement", "hit_rate")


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
    shown, levels = list(groups)[:most_rows], list(_PERCENTILES.values())
    # Each point is one series' estimate, since an infinite one cannot be interpolated.
    points = [np.quantile(groups[key], levels, method="nearest") for key in shown]
    columns = [Column(name, [key[i] for key in shown]) for i, name in enumerate(keys)]
    columns.append(Column("series", [f"{len(groups[key]):,}" for key in shown], True))
    for i, name in enumerate(_PERCENTILES):
        columns.append(Column(name, on_the_point(f"{each[i]:.4g}" for each in points), True))
    remark = f"This is the spread across series: {_outcomes(summary)}. See each one with {more}"
    return Sheet(columns, remarks=[remark])
