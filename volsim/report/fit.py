"""The report of a fit: a section for each series and estimator."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.figure import Figure

from volsim.core.estimates import OK
from volsim.report.figures import plots
from volsim.report.figures.plots import COLOURS, Plot, short
from volsim.report.figures.sweeps import grouped, levels, named, numbers
from volsim.report.one_fit import OneFit
from volsim.report.page import Block, Folded, Section
from volsim.report.tables.summaries import residual_sheets, stored_sheet
from volsim.report.tables.titles import models_of
from volsim.results.selection import Selection

_MOST_CELLS, _MOST_STACKED = 16, 8

_OPEN_ROWS, _MOST_ROWS, _MOST_COMPARED, _MOST_PARAMETERS = 80, 2000, 30, 12


def _intervals(chosen: Selection) -> list[Plot]:
    """A plot of the estimates and intervals of the parameters that several fits share."""
    rows = [
        row for row in chosen.summary.slice(0, _MOST_ROWS).to_pylist() if row["lower"] is not None
    ]
    keys = [key for key in chosen.keys if len(levels(rows, key)) > 1]
    fitted = list(dict.fromkeys(named(row, keys) for row in rows))
    places = {name: i for i, name in enumerate(fitted[:_MOST_COMPARED])}
    shared = grouped(
        (row for row in rows if named(row, keys) in places), lambda row: row["parameter"]
    )
    names = [name for name, own in shared.items() if len(own) > 1][:_MOST_PARAMETERS]

    def draw(figure: Figure) -> None:
        grid = plots.panels(figure, names, 4, 0.6 + 0.17 * len(places), sharey=True)
        for axes, name in zip(grid, names, strict=True):
            heights = np.array([places[named(row, keys)] for row in shared[name]])
            axes.hlines(
                heights, *(numbers(shared[name], end) for end in ("lower", "upper")), COLOURS[0]
            )
            axes.plot(numbers(shared[name], "estimate"), heights, "o", color=COLOURS[0])
            axes.locator_params("x", nbins=4)
        grid[0].set_yticks(range(len(places)), [short(name, 36) for name in places])
        grid[0].set_ylim(len(places) - 0.5, -0.5)

    caption = "Estimates with their 95% intervals." + plots.left_out(
        len(places), len(fitted), "fits"
    )
    return [Plot("estimates", caption, draw, "estimates")] if names else []


def _fitted(chosen: Selection) -> list[int]:
    """The rows of the catalog whose fits have something to draw."""
    each = zip(chosen.fits.summaries, chosen.fits.methods, strict=True)
    return [i for i, (x, y) in enumerate(each) if x.status == OK and y.has_tables]


def _together(chosen: Selection, each: Sequence[OneFit]) -> Iterator[Plot]:
    """For each kind of figure that several fits have, one with a panel for each."""
    keys = [key for key in chosen.keys if len({x[key] for x in chosen.labels}) > 1]
    found = ((named(x.labels, keys), plot) for x in each[:_MOST_STACKED] for plot in x.plots)
    for kind, own in grouped((x for x in found if x[1].panel), lambda x: x[1].kind).items():
        if own[1:]:
            plot = plots.stacked(f"{kind} of each fit", dict(own), "series" not in keys)
            rest = plots.left_out(min(len(each), _MOST_STACKED), len(_fitted(chosen)), "fits")
            yield plot._replace(caption=plot.caption + rest)


def _overview(chosen: Selection, each: Sequence[OneFit]) -> Iterator[Block]:
    snapshot = chosen.snapshot
    sheet = stored_sheet(snapshot, chosen.summary, _MOST_ROWS)
    yield sheet if len(sheet.columns[0].cells) <= _OPEN_ROWS else Folded("The estimates", sheet)
    yield from () if snapshot.rolls else _intervals(chosen)
    yield from residual_sheets(chosen)
    yield from itertools.islice(_together(chosen, each), 1)
    if rest := plots.left_out(len(each), len(_fitted(chosen)), "fits"):
        yield rest.strip()


def figures(chosen: Selection, kind: str | None) -> Iterator[Plot]:
    """The figures that can be asked for. One of a single fit is refused if several have it."""
    each = [OneFit(chosen, row) for row in _fitted(chosen)[:_MOST_STACKED]]
    yield from _together(chosen, each)
    yield from () if chosen.snapshot.rolls else _intervals(chosen)
    found = [plot for fit in each for plot in fit.plots]
    if sum(any(plot.kind == (kind or found[0].kind) for plot in fit.plots) for fit in each) > 1:
        chosen.demand_one()
    yield from found


def sections(chosen: Selection) -> list[Section]:
    each = [OneFit(chosen, row) for row in _fitted(chosen)[:_MOST_CELLS]]
    has_several = len(models_of(chosen)) > 1
    return [
        Section("Summary", _overview(chosen, each)),
        *(Section(fit.name, fit.blocks(has_several)) for fit in each),
    ]
