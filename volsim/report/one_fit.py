"""The figures of one series under one estimator."""

import functools
from collections.abc import Iterator
from typing import Any

import pandas as pd

from volsim.core.base import WithResiduals
from volsim.core.distributions.normal import NORMAL
from volsim.core.updating import Updatable
from volsim.fitting.fits import title
from volsim.report.figures import paths, several
from volsim.report.figures.chains import chains_plot, diagnostics_sheet
from volsim.report.figures.plots import Plot, short
from volsim.report.page import Block, Folded, Lines
from volsim.report.tables.titles import written_out
from volsim.results.selection import Selection

_MOST_MEMBERS = 4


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
            yield Lines(written_out(self._fit.descriptions()[0]))
        yield from self.plots
        if not self._chosen.snapshot.rolls and len(diagnostics := self._arrow("diagnostics")):
            yield Folded("Diagnostics of each chain", diagnostics_sheet(diagnostics))
