"""The empirical distributions of a study's estimates, and of a fit's draws."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from volsim.numerics import Floats
from volsim.report.figures import plots
from volsim.report.figures.plots import COLOURS, REFERENCE, Plot, Style, short, some
from volsim.report.figures.sweeps import LABEL, Row, levels, named
from volsim.report.tables.sheet import Sheet, plain_column
from volsim.results.selection import Selection

if TYPE_CHECKING:
    import pandas as pd

_MOST_PANELS, _MOST_OVERLAID = 6, 5
_MOST_PARAMETERS, _MOST_CHAINS, _MOST_POINTS, _LAGS, _MOST_ROWS = 12, 8, 1000, 50, 200
_DIAGNOSTICS = {
    "parameter": "",
    "chain": "d",
    "geweke_z": "z.2f",
    "geweke_p_value": ".3f",
    "raftery_draws": ",.0f",
    "raftery_dependence": ".1f",
    "heidelberger_stationary": "",
    "heidelberger_precise": "",
}


class _Cell(NamedTuple):
    id: int
    place: int  # the parameter's index in the cell
    truth: float | None
    labels: Row


def _edges(samples: Sequence[Floats]) -> Floats | None:
    """Histogram bin edges that cut off the far tails, and give whole numbers a bin each."""
    if not (samples := [each for each in samples if len(each)]):
        return None
    ends = np.array([np.quantile(each, [0.005, 0.25, 0.75, 0.995]) for each in samples])
    reach = 5 * (ends[:, 2] - ends[:, 1])
    reach[reach == 0] = np.inf
    low = np.maximum(ends[:, 0], ends[:, 1] - reach).min()
    high = np.minimum(ends[:, 3], ends[:, 2] + reach).max()
    if high - low <= 60 and abs(low) < 1e9 and all((each % 1 == 0).all() for each in samples):
        return np.arange(np.floor(low) - 0.5, high + 1)
    margin = max(0.05 * (high - low), 1e-9 * abs(low), 1e-300)
    bins = int(np.clip(1.2 * min(map(len, samples)) ** 0.4, 10, 70))
    return np.linspace(low - margin, high + margin, bins + 1)


def histogram(axes: Any, samples: Sequence[Floats], styles: Sequence[Style]) -> list[Any]:
    """Draw each sample as a density, scaled by its whole size although the tails are cut off."""
    samples = [each[~np.isnan(each)] for each in map(plots.drawable, samples)]
    if (edges := _edges(samples)) is None:
        return []
    drawn = []
    for sample, style in zip(samples, styles, strict=False):
        heights = np.histogram(sample, edges)[0] / max(len(sample), 1) / np.diff(edges)
        axes.stairs(heights, edges, color=style["color"], fill=True, alpha=0.12)
        outline = {key: style[key] for key in ("color", "linestyle")}
        drawn.append(axes.stairs(heights, edges, linewidth=1.2, **outline))
    return drawn


def _cells(group: list[tuple[Row, Row]], parameter: str) -> Iterator[_Cell]:
    for row, labels in group:
        if parameter in row["parameters"]:
            place = row["parameters"].index(parameter)
            yield _Cell(row["cell"], place, row["truth"][place], labels)


def distribution_plot(chosen: Selection, groups: list[Any], parameter: str) -> Plot:
    """Histograms, in a panel for each group of `by_dataset`, with estimators overlaid."""
    every = [cells for group in groups if (cells := list(_cells(group, parameter)))]
    shown = [some(group, _MOST_OVERLAID) for group in some(every, _MOST_PANELS)]
    labels = [cell.labels for group in every for cell in group]
    varied = [key for key in chosen.keys if key != LABEL and len(levels(labels, key)) > 1]
    within = [key for key in varied if len({cell.labels[key] for cell in every[0]}) > 1]
    titles = [named(group[0].labels, (k for k in varied if k not in within)) for group in shown]
    owners = {named(x.labels, [LABEL, *within]): x.labels[LABEL] for own in shown for x in own}
    styles = plots.styles_of(owners, levels(chosen.labels, LABEL))

    def draw(figure: Figure) -> None:
        entries, truths = dict[str, Any](), dict[str, Any]()
        for axes, group in zip(plots.panels(figure, titles, height=2.3), shown, strict=True):
            names = [named(cell.labels, [LABEL, *within]) for cell in group]
            samples = [chosen.stored(cell.id).values(cell.place)[0, 0] for cell in group]
            handles = histogram(axes, samples, [styles[name] for name in names])
            entries |= zip(names, handles, strict=False)
            for truth in {cell.truth for cell in group} - {None}:
                truths["truth"] = axes.axvline(truth, **REFERENCE)
            axes.set_xlabel(short(f"estimate of {parameter}"))
            if axes.get_subplotspec().is_first_col():
                axes.set_ylabel("density")
        plots.legend(figure, entries | truths)

    caption = f"The distribution of {parameter} over the replicates, without its far tails."
    caption += plots.left_out(sum(map(len, shown)), len(labels), "cells")
    return Plot(f"distribution of {parameter}", caption, draw, "distribution")


def autocorrelations(rows: Floats, lags: int) -> Floats:
    """The autocorrelations from lag 0, pooled over the rows, each about its own mean."""
    count, lags = rows.shape[1], min(lags, rows.shape[1] - 1)
    power = abs(np.fft.rfft(rows - rows.mean(axis=1, keepdims=True), 2 * count)) ** 2
    covariances = np.fft.irfft(power)[:, : lags + 1].mean(axis=0)
    return covariances / covariances[0]


def chains_plot(name: str, draws: "pd.DataFrame", wanted: list[str]) -> list[Plot]:
    count = draws["chain"].max() + 1
    by_parameter = draws.groupby("parameter", sort=False)["value"]
    every = {key: own.to_numpy().reshape(count, -1) for key, own in by_parameter if key in wanted}
    shown = list(every)[:_MOST_PARAMETERS]

    def draw(figure: Figure) -> None:
        figure.set_size_inches(plots.WIDE, 1.25 * len(shown) + 0.7)
        grid = figure.subplots(len(shown), 3, squeeze=False, width_ratios=[2.4, 1, 1])
        for (trace, density, memory), parameter in zip(grid, shown, strict=True):
            values = plots.drawable(every[parameter])
            at = np.arange(0, values.shape[1], -(-values.shape[1] // _MOST_POINTS))
            for chain, colour in zip(values[:_MOST_CHAINS], COLOURS, strict=False):
                trace.plot(at, chain[at], color=colour, linewidth=0.4, alpha=0.7)
            trace.set_ylabel(short(parameter, 16))
            histogram(density, [values.ravel()], [plots.style_of(0)])
            density.set_yticks([])
            density.locator_params("x", nbins=4)
            found = autocorrelations(values, _LAGS)
            memory.vlines(np.arange(len(found)), 0, found, COLOURS[0])
            memory.axhline(0, **REFERENCE)
            memory.set_ylim(min(-0.1, np.nan_to_num(found).min() - 0.05), 1.02)
        for axes, title in zip(grid[0], ("trace", "density", "autocorrelation"), strict=True):
            axes.set_title(title)
        grid[-1, 0].set_xlabel("draw")
        grid[-1, 2].set_xlabel("lag")

    caption = "The draws after the burn-in. Each chain has a colour, and they should overlap."
    caption += f" The first {_MOST_CHAINS} chains are traced." if count > _MOST_CHAINS else ""
    caption += plots.left_out(len(shown), len(every), "parameters")
    return [Plot(f"chains {name}", caption, draw, "chains")] if shown else []


def diagnostics_sheet(table: Any) -> Sheet:
    shown = table.slice(0, _MOST_ROWS)
    columns = [
        column for name, form in _DIAGNOSTICS.items() for column in plain_column(shown, name, form)
    ]
    remark = ["The rest are in the table diagnostics."]
    return Sheet(columns, remarks=remark * (len(table) > _MOST_ROWS))
