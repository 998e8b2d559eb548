"""The report of a fit: a section for each series and estimator."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from volsim.core.base import WithResiduals
from volsim.core.distributions.base import NORMAL
from volsim.core.estimates import OK
from volsim.core.updating import Updatable
from volsim.fitting.fits import title
from volsim.models.registry import OWN_TABLES
from volsim.report.figures import paths, plots
from volsim.report.figures.distributions import chains_plot, diagnostics_sheet
from volsim.report.figures.plots import COLOURS, Plot, short
from volsim.report.figures.sweeps import grouped, levels, named, numbers
from volsim.report.page import Block, Folded, Lines, Section
from volsim.report.tables.summaries import residual_sheets, stored_sheet
from volsim.report.tables.titles import models_of, written_out
from volsim.results.selection import Selection

_MOST_MEMBERS = 4
_MOST_CELLS, _MOST_STACKED = 16, 8

_OPEN_ROWS, _MOST_ROWS, _MOST_COMPARED, _MOST_PARAMETERS = 80, 2000, 30, 12


class OneFit:
    def __init__(self, chosen: Selection, row: int) -> None:
        self._chosen, self._fit, self.labels = chosen, chosen.fits.only([row]), chosen.labels[row]
        self.name, self._table = title(self.labels), functools.cache(self._frame)

    def _arrow(self, kind: str) -> Any:
        """A table without its labels, apart from `series`."""
        whole = self._fit.table(kind)
        own = whole.select(range(len(self._chosen.keys), whole.num_columns))
        return own if kind == "diagnostics" else own.append_column("series", whole["series"])

    def _frame(self, kind: str) -> Any:
        return self._arrow(kind).to_pandas()

    def _with_observed(self, rows: Any) -> Any:
        """Rows by date, with the series as the column `observed` if the fit has stored it."""
        if not (len(rows) and (series := self._fit.series()[0])):
            return rows
        y = series.batch.as_system().y[0].copy()
        y[:, : len(series.inverses)] += [each.subtracted_mean for each in series.inverses]
        return rows.assign(observed=y[rows["t"] - 1, pd.factorize(rows["series"])[0]])

    def _errors(self, member: int = 0) -> paths.Errors:
        _, _, method, layout = self._fit.methods[0]
        if not (isinstance(method, WithResiduals) and layout):
            return paths.Errors(NORMAL, {}, False)
        hides = isinstance(method, Updatable) and method.fitted_model(layout).has_hidden_volatility
        return paths.Errors(*method.errors(self._fit.summaries[0].point(), member), hides)

    def _of_several(self) -> Iterator[Plot]:
        name, table = self.name, self._table
        volatility, forecasts = table("volatility"), table("forecasts")
        if len(volatility):
            yield from paths.volatilities_plots(name, self._with_observed(volatility))
        if len(correlations := table("correlations")):
            yield from paths.correlations_plots(name, correlations, forecasts)
        for member, rows in list(forecasts.groupby("series", sort=False))[:_MOST_MEMBERS]:
            past = volatility[volatility["series"] == member]
            yield paths.fans_plot(name, rows, past, f" of {short(member)}")
        members = list(table("residuals").groupby("series", sort=False))[:_MOST_MEMBERS]
        for i, (member, rows) in enumerate(members):
            yield from paths.residuals_plot(name, rows, self._errors(i), f" of {short(member)}")

    def _of_one(self) -> Iterator[Plot]:
        name, table = self.name, self._table
        dated = volatility if len(volatility := table("volatility")) else table("residuals")
        if "observed" in (dated := self._with_observed(dated)):
            yield paths.returns_plot(name, dated)
        if len(volatility):
            yield paths.path_plot(name, "volatility", volatility)
        for quantity, rows in table("paths").groupby("quantity"):
            yield from [paths.path_plot(name, quantity, rows)] * (quantity != "variance")
        for own in OWN_TABLES.values():
            if own.figure and len(rows := table(own.name)):
                yield paths.shares_plot(name, own.name, own.figure, rows)
        if len(forecasts := table("forecasts")):
            yield paths.fans_plot(name, forecasts, volatility)
        yield from paths.residuals_plot(name, table("residuals"), self._errors())

    @functools.cached_property
    def plots(self) -> list[Plot]:
        if self._chosen.snapshot.rolls:
            return list(paths.rolling_plots(self.name, self._table("forecasts")))
        is_several = self._table("residuals")["series"].nunique() > 1
        found = list(self._of_several() if is_several else self._of_one())
        if len(draws := self._table("draws")):
            found += chains_plot(self.name, draws, self._chosen.parameters)
        return found

    def blocks(self, names_its_model: bool) -> Iterator[Block]:
        if names_its_model:
            yield Lines(written_out(self._fit.descriptions()[0]))
        yield from self.plots
        if not self._chosen.snapshot.rolls and len(diagnostics := self._arrow("diagnostics")):
            yield Folded("Diagnostics of each chain", diagnostics_sheet(diagnostics))


def _intervals(chosen: Selection) -> list[Plot]:
    """A plot of the estimates and intervals of the parameters that several fits share."""
    first_rows = chosen.for_people().summary.slice(0, _MOST_ROWS).to_pylist()
    rows = [row for row in first_rows if row["lower"] is not None]
    keys = [key for key in chosen.keys if len(levels(rows, key)) > 1]
    fitted = list(dict.fromkeys(named(row, keys) for row in rows))
    places = {name: i for i, name in enumerate(fitted[:_MOST_COMPARED])}
    shown = (row for row in rows if named(row, keys) in places)
    shared = grouped(shown, lambda row: row["parameter"])
    names = [name for name, own in shared.items() if len(own) > 1][:_MOST_PARAMETERS]

    def draw(figure: Figure) -> None:
        grid = plots.panels(figure, names, 4, 0.6 + 0.17 * len(places), sharey=True)
        for axes, name in zip(grid, names, strict=True):
            heights = np.array([places[named(row, keys)] for row in shared[name]])
            ends = (numbers(shared[name], end) for end in ("lower", "upper"))
            axes.hlines(heights, *ends, COLOURS[0])
            axes.plot(numbers(shared[name], "estimate"), heights, "o", color=COLOURS[0])
            axes.locator_params("x", nbins=4)
        grid[0].set_yticks(range(len(places)), [short(name, 36) for name in places])
        grid[0].set_ylim(len(places) - 0.5, -0.5)

    rest = plots.left_out(len(places), len(fitted), "fits")
    caption = "Estimates with their 95% intervals." + rest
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
    sheet = stored_sheet(snapshot, chosen.for_people().summary, _MOST_ROWS)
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
    of_fits = (Section(fit.name, fit.blocks(has_several)) for fit in each)
    return [Section("Summary", _overview(chosen, each)), *of_fits]
