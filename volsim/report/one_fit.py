"""The figures of one series under one estimator."""

import functools
import json
from collections.abc import Iterator
from typing import Any

import pandas as pd

from volsim.core.distributions.normal import NORMAL
from volsim.fitting import fits
from volsim.fitting.cell import as_seen_by
from volsim.fitting.columns import MODELS
from volsim.fitting.descriptions import of_row
from volsim.report.figures import paths, several
from volsim.report.figures.chains import chains_plot, diagnostics_sheet
from volsim.report.figures.plots import Plot, short
from volsim.report.page import Block, Folded, Lines
from volsim.report.tables.titles import written_out
from volsim.results.selection import Selection
from volsim.store.models import method_of, stored_series

_MOST_MEMBERS = 4


class OneFit:
    def __init__(self, chosen: Selection, row: int) -> None:
        self._chosen, self._entry = chosen, chosen.catalog.slice(row, 1)
        (self._row,), self.labels = self._entry.to_pylist(), chosen.labels[row]
        self.name, self._table = fits.title(self.labels), functools.cache(self._frame)

    def _arrow(self, kind: str) -> Any:
        """A table without its labels, apart from `series`."""
        whole = self._chosen.snapshot.fits.table(self._entry, kind)
        own = whole.select(range(len(self._chosen.keys), whole.num_columns))
        return own if kind == "diagnostics" else own.append_column("series", whole["series"])

    def _frame(self, kind: str) -> Any:
        return self._arrow(kind).to_pandas()

    def _with_observed(self, rows: Any) -> Any:
        """Rows by date, with the series as the column `observed` if the fit has stored it."""
        cell = self._row["cell"]
        if not (len(rows) and (stored := self._chosen.snapshot.fits.rows(MODELS, [cell]))):
            return rows
        series = stored_series(stored[cell].to_pylist()[0])
        if found := method_of(json.loads(self._row["identity"]), self._row["parameters"]):
            series = as_seen_by(series, found[0])
        y = series.batch.as_system().y[0].copy()
        y[:, : len(series.inverses)] += [each.subtracted_mean for each in series.inverses]
        return rows.assign(observed=y[rows["t"] - 1, pd.factorize(rows["series"])[0]])

    def _errors(self, member: int = 0) -> paths.Errors:
        if not (found := method_of(json.loads(self._row["identity"]), self._row["parameters"])):
            return paths.Errors(NORMAL, {}, False)
        (method, layout), report = found, self._chosen.snapshot.fits.reports[self._row["cell"]]
        is_hidden = getattr(method.fitted_model(layout), "has_hidden_volatility", False)
        return paths.Errors(*method.errors(report.point(), member), is_hidden)

    def _of_several(self) -> Iterator[Plot]:
        name, table = self.name, self._table
        volatility, forecasts = table("volatility"), table("forecasts")
        if len(volatility):
            yield from several.volatilities_plots(name, self._with_observed(volatility))
        if len(correlations := table("correlations")):
            yield from several.correlations_plots(name, correlations, forecasts)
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
        if len(regimes := table("regimes")):
            yield paths.regimes_plot(name, regimes)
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
            yield Lines(written_out(of_row(self._row)))
        yield from self.plots
        if not self._chosen.snapshot.rolls and len(diagnostics := self._arrow("diagnostics")):
            yield Folded("Diagnostics of each chain", diagnostics_sheet(diagnostics))
