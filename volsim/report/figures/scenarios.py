"""A fan of simulated paths, after the last of what was observed."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from volsim.errors import InputError, brief, suggest
from volsim.fitting.scenarios import SimulatedPaths
from volsim.numerics import Floats
from volsim.report.figures import plots
from volsim.report.figures.plots import COLOURS, Entries, Plot

_BANDS = {"98% of paths": (0.01, 0.99), "90%": (0.05, 0.95), "50%": (0.25, 0.75)}
_MOST_STEPS, _EXAMPLES = 500, 3


def _fan(axes: Any, x: Any, paths: Floats) -> Entries:
    """A path that became undefined counts as the lowest, as it does in the table of `simulate`."""
    at = plots.some(range(len(x)), _MOST_STEPS)
    x, values = x[at], np.where(np.isnan(paths[:, at]), -np.inf, paths[:, at])
    levels = [*(p for band in _BANDS.values() for p in band), 0.5]
    *ends, median = plots.drawable(np.quantile(values, levels, axis=0, method="nearest"))
    entries, width = {}, 0 if len(x) > 1 else 8
    for i, name in enumerate(_BANDS):
        shade = {"color": COLOURS[1], "alpha": 0.15 + 0.08 * i, "linewidth": width}
        entries[name] = axes.fill_between(x, *ends[2 * i : 2 * i + 2], **shade)
    entries["median"] = axes.plot(x, median, color=COLOURS[1], marker="o" if len(x) == 1 else "")[0]
    for path in plots.drawable(values[:_EXAMPLES]):
        entries["some paths"] = axes.plot(x, path, color=COLOURS[7], linewidth=0.5)[0]
    return entries


def scenarios_plot(found: SimulatedPaths, quantity: str) -> Plot:
    known = ["levels", "returns", "volatility", *["portfolio"] * (found.portfolio is not None)]
    if quantity not in known:
        raise InputError(f"there is no figure {brief(quantity)}. {suggest(str(quantity), known)}")
    values = np.atleast_3d(getattr(found, quantity))
    steps, past = values.shape[1], found._observed(quantity, max(2 * values.shape[1], 50))
    titles = [""] if quantity == "portfolio" else found.series[: plots.MOST_PANELS]

    def draw(figure: Figure) -> None:
        grid = (
            plots.panels(figure, titles, height=2.4) if titles[1:] else [plots.strip(figure, 3.2)]
        )
        entries: Entries = {}
        x = np.arange(1, steps + 1) if found.dates is None else found.dates.tz_localize(None)
        for i, axes in enumerate(grid):
            if past:
                observed = axes.plot(past[0], past[1][:, i], color=COLOURS[0], linewidth=0.8)
                entries["observed"] = observed[0]
            entries |= _fan(axes, np.asarray(x), values[..., i])
            label = quantity.removesuffix("s")
            axes.set(xlabel="steps ahead" if found.dates is None else "", ylabel=label)
            axes.margins(x=0.005)
        plots.legend(figure, entries)

    return Plot(f"scenarios {quantity}", f"Simulated {quantity}, with their quantiles.", draw)
