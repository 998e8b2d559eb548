"""Figures of a fit of several series: their volatilities and their correlations."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from volsim.report.figures import plots
from volsim.report.figures.paths import RETURNS, draw_path, draw_returns
from volsim.report.figures.plots import Entries, Plot, short

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_PANELS, _MOST_LABELLED, _MOST_NUMBERED = 12, 30, 10


def _panels(
    name: str,
    caption: str,
    each: dict[str, "DataFrame"],
    what: str,
    panel: Callable[[Any, "DataFrame"], Entries] = draw_path,
    **shared: Any,
) -> Plot:
    titles = list(each)[:_MOST_PANELS]

    def draw(figure: Figure) -> None:
        grid = (
            plots.panels(figure, titles, 2, 1.9, **shared) if titles[1:] else [plots.strip(figure)]
        )
        for axes, title in zip(grid, titles, strict=True):
            panel(axes, each[title])
            axes.set_title(short(title))

    rest = (
        f" The first {len(titles)} of {len(each):,} {what} are drawn."
        if len(titles) < len(each)
        else ""
    )
    return Plot(name, caption + rest, draw, name.split()[0])


def volatilities_plots(name: str, rows: "DataFrame") -> Iterator[Plot]:
    each = {str(key): own for key, own in rows.groupby("series", sort=False)}
    if "observed" in rows:
        yield _panels(f"returns {name}", RETURNS, each, "series", draw_returns)
    band = ", with its 95% band" if rows["lower"].notna().any() else ""
    caption = f"The conditional standard deviation of each series{band}."
    yield _panels(f"volatility {name}", caption, each, "series")


def _matrix(name: str, last: "DataFrame", when: str) -> Plot:
    names = list(dict.fromkeys([*last["series"], *last["other_series"]]))
    values = np.where(np.eye(len(names)) > 0, 1.0, np.nan)
    i, j = (last[column].map(names.index) for column in ("series", "other_series"))
    values[i, j] = values[j, i] = last["estimate"]

    def draw(figure: Figure) -> None:
        figure.set_size_inches(plots.NARROW, 4.4)
        axes = figure.subplots()
        figure.colorbar(axes.imshow(values, cmap="RdBu_r", vmin=-1, vmax=1), shrink=0.8)
        if len(names) <= _MOST_LABELLED:
            labels, size = [short(x, 14) for x in names], 9 if len(names) <= 15 else 6
            axes.set_xticks(range(len(names)), labels, rotation=90, fontsize=size)
            axes.set_yticks(range(len(names)), labels, fontsize=size)
        for (row, column), x in np.ndenumerate(values) if len(names) <= _MOST_NUMBERED else ():
            colour = "white" if abs(x) > 0.6 else "black"
            axes.text(column, row, f"{x:.2f}", ha="center", va="center", color=colour, fontsize=7)

    return Plot(
        f"correlation matrix {name}", f"The correlations {when}.", draw, "correlation_matrix"
    )


def correlations_plots(name: str, rows: "DataFrame", forecasts: "DataFrame") -> Iterator[Plot]:
    """The matrix is that of the next date if it was forecast, since that has every pair."""
    pairs = rows.groupby(["series", "other_series"], sort=False)
    ahead = forecasts[(forecasts["quantity"] == "correlation") & (forecasts["step"] == 1)]
    if moves := bool((pairs["estimate"].std() > 1e-12).any()):
        each = {f"{one} and {other}": own for (one, other), own in pairs}
        caption = "The conditional correlation of each pair."
        yield _panels(f"correlations {name}", caption, each, "pairs", sharey=True)
    when = "on the date after the last" if len(ahead) else "on the last date"
    yield _matrix(name, ahead if len(ahead) else pairs.tail(1), when if moves else "at every date")
