"""A measure over two swept settings, as a heat map."""

from typing import Any

import numpy as np
from matplotlib.colors import CenteredNorm, Normalize, TwoSlopeNorm
from matplotlib.figure import Figure

from volsim.cells.catalog import cell_text
from volsim.numerics import Floats
from volsim.report.figures import plots
from volsim.report.figures.plots import Plot, short, some
from volsim.report.figures.sweeps import Layout, Line, Row, grouped, levels, numbers
from volsim.report.tables.sheet import rounded

_MOST_WRITTEN = 6  # a map with more columns or rows has no numbers written in it


def _scale(values: Floats, level: float | None) -> dict[str, Any]:
    """The colour scale of a heat map. White is `level`, the measure's nominal value."""
    low, high = np.nanmin(values), np.nanmax(values)
    if level is None:
        return {"cmap": "viridis", "norm": Normalize(low, high)}
    if not level:
        return {"cmap": "RdBu", "norm": CenteredNorm(0, max(-low, high) or 1)}
    reach = max(level - low, 1 - level)
    norm = TwoSlopeNorm(level, level - reach, level + reach)
    return {"cmap": "RdBu", "norm": norm}


def _draw_map(axes: Any, rows: list[Row], keys: tuple[str, str], measure: str, scale: Any) -> Any:
    across, up = ({value: i for i, value in enumerate(levels(rows, key))} for key in keys)
    rows = [row for row in rows if row[keys[0]] in across and row[keys[1]] in up]
    columns, heights = [across[row[keys[0]]] for row in rows], [up[row[keys[1]]] for row in rows]
    grid = np.full((len(up), len(across)), np.nan)
    grid[heights, columns] = numbers(rows, measure)
    axes.set_facecolor("#bbbbbb")
    image = axes.imshow(grid, origin="lower", aspect="auto", interpolation="nearest", **scale)
    for axis, key, own in zip((axes.xaxis, axes.yaxis), keys, (across, up), strict=True):
        ticks = some(list(own), 7)
        axis.set_ticks([own[x] for x in ticks], [short(cell_text(x), 16) for x in ticks])
        axis.set_label_text(short(key))
    if sum(len(label.get_text()) for label in axes.get_xticklabels()) > 36:
        axes.tick_params("x", labelrotation=30)
    for row, i, j in (
        zip(rows, columns, heights, strict=True) if max(grid.shape) <= _MOST_WRITTEN else ()
    ):
        dark = np.dot(image.to_rgba(grid[j, i])[:3], (0.3, 0.6, 0.1)) < 0.5
        error = max(row[f"{measure}_mcse"] or 0, abs(row[measure] or 0) / 300)
        text = rounded(row[measure], error)
        axes.text(i, j, text, ha="center", va="center", size=7, color="white" if dark else "black")
    return image


def heat_map(layout: Layout, measure: str, what: str, level: float | None = None) -> list[Plot]:
    """Heat maps of a measure, or an empty list unless an estimator has two sweeps."""

    def title(line: Line) -> str:
        return layout.name(line, line.keys[:1])

    lines = (line for line in layout.lines if line.keys and len(levels(line.rows, layout.x)) > 1)
    if not (every := grouped(lines, title)):
        return []
    shown = {name: every[name] for name in some(list(every), plots.MOST_PANELS)}
    rows = {name: [row for line in own for row in line.rows] for name, own in shown.items()}
    second = " or ".join(dict.fromkeys(own[0].keys[0] for own in shown.values()))

    def draw(figure: Figure) -> None:
        scale = _scale(np.concatenate([numbers(own, measure) for own in rows.values()]), level)
        grid = plots.panels(figure, list(shown))
        for axes, (name, own) in zip(grid, shown.items(), strict=True):
            image = _draw_map(axes, rows[name], (layout.x, own[0].keys[0]), measure, scale)
        bar = figure.colorbar(image, ax=grid, label=short(what), pad=0.02)
        if level:
            bar.ax.set_ylim(scale["norm"].vmin, 1)

    caption = f"{what[0].upper()}{what[1:]} over {layout.x} and {second}."
    caption += f" White is {level or 0:g}." if level is not None else ""
    return [Plot(f"{what} map", caption + plots.left_out(len(shown), len(every), "maps"), draw)]
