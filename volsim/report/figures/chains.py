"""Figures and tables of a fit's draws."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from volsim.numerics import Floats
from volsim.report.figures import plots
from volsim.report.figures.distributions import histogram
from volsim.report.figures.plots import COLOURS, REFERENCE, Plot, short
from volsim.report.tables.sheet import Sheet, plain_column

if TYPE_CHECKING:
    import pandas as pd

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


def autocorrelations(rows: Floats, lags: int) -> Floats:
    """The autocorrelations from lag 0, pooled over the rows, each about its own mean."""
    count, lags = rows.shape[1], min(lags, rows.shape[1] - 1)
    power = abs(np.fft.rfft(rows - rows.mean(axis=1, keepdims=True), 2 * count)) ** 2
    covariances = np.fft.irfft(power)[:, : lags + 1].mean(axis=0)
    return covariances / covariances[0]


def chains_plot(name: str, draws: "pd.DataFrame", wanted: list[str]) -> list[Plot]:
    count = draws["chain"].max() + 1
    every = {
        key: own.to_numpy().reshape(count, -1)
        for key, own in draws.groupby("parameter", sort=False)["value"]
        if key in wanted
    }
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
    return Sheet(
        columns, remarks=["The rest are in the table diagnostics."] * (len(table) > _MOST_ROWS)
    )
