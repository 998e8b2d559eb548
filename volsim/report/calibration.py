"""The report of a calibration: the ranks of the true values among the draws."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import binom

from volsim.report.figures import plots
from volsim.report.figures.plots import COLOURS, REFERENCE, Plot
from volsim.report.figures.sweeps import named
from volsim.report.page import Block, Section
from volsim.report.tables.summaries import stored_sheet
from volsim.results.selection import Selection

_MOST_CELLS, _MOST_PARAMETERS, _MOST_ROWS = 20, 24, 500
_CAPTION = (
    "The rank of each true value among its posterior draws. A sound sampler gives flat histograms, "
    "with 99% of the bars ending in the grey band. A ∪ means a posterior that is too narrow, "
    "a ∩ one that is too wide, and a slope one that is shifted."
)


def _ranks(chosen: Selection, title: str, entry: dict[str, Any]) -> Iterator[Block]:
    every, stored = entry["parameters"], chosen.stored(entry["cell"])
    wanted = [name for name in every if name in chosen.parameters]
    names = wanted[:_MOST_PARAMETERS]

    def draw(figure: Figure) -> None:
        for axes, name in zip(plots.panels(figure, names, 4, 2.0), names, strict=True):
            ranks = stored.values(every.index(name))[0, 0]
            count = len(ranks := ranks[~np.isnan(ranks)])
            bins = int(np.clip(count // 20, 4, 20))
            axes.axhspan(*binom.ppf([0.005, 0.995], count, 1 / bins), color="#dddddd", linewidth=0)
            axes.hist(ranks, bins, range=(0, 1), color=COLOURS[0], alpha=0.7, rwidth=0.92)
            axes.axhline(count / bins, **REFERENCE)
            axes.set(xlim=(0, 1), xlabel="rank")
            if axes.get_subplotspec().is_first_col():
                axes.set_ylabel("replicates")

    if names:
        rest = plots.left_out(len(names), len(wanted), "parameters")
        yield Plot(f"ranks {title}", _CAPTION + rest, draw, "ranks")


def sections(chosen: Selection) -> list[Section]:
    titles = [named(labels, chosen.keys) for labels in chosen.labels]
    sheet = stored_sheet(chosen.snapshot, chosen.summary, _MOST_ROWS)
    entries = chosen.catalog.slice(0, _MOST_CELLS).to_pylist()
    rest = plots.left_out(len(entries), len(titles), "cells").strip()
    overview = Section("Summary", [sheet, *[rest] * bool(rest)])
    pairs = zip(titles, entries, strict=False)
    return [overview, *(Section(title, _ranks(chosen, title, entry)) for title, entry in pairs)]
