"""What every kind of results can do: be printed, queried, tabulated, drawn and replayed."""

import functools
import html
import logging
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, Self, overload

from volsim.errors import InputError
from volsim.report.tables.of_fits import digest_sheet
from volsim.report.tables.sheet import TABLE_STYLE, Sheet, as_html, text
from volsim.report.tables.summaries import solution_sheets, summary_sheet
from volsim.report.tables.titles import heading, models_of, titled
from volsim.results.comparison import compare
from volsim.results.notes import notes, shortened
from volsim.results.selection import Selection, Where
from volsim.results.solution import solution
from volsim.results.unsaved import Unsaved
from volsim.spec.base import Job
from volsim.store.snapshot import ResultSet

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from volsim.results.replay import Replay

Names = str | Sequence[str] | None
Format = Literal["table", "markdown", "latex", "csv", "html"]

_ROWS_SHOWN = 60


def announce(lines: list[str]) -> None:
    for line in shortened(lines):
        logging.getLogger("volsim").warning(line)


class ReportPath(str):
    """The path of a report. A notebook shows the page itself, in a frame that runs no script."""

    page: str

    def _repr_html_(self) -> str:
        page = html.escape(self.page.replace('<a href="#s', '<a href="about:srcdoc#s'))
        return f'<iframe sandbox srcdoc="{page}" style="width:100%;height:720px;border:0"></iframe>'


class Results:
    """What a `Study`, a `Fit` and a `Backtest` share. `volsim.run`, `fit` and `load` return those.

    Printing them gives the summary as a table. They pickle: results in memory take their data with
    them, and stored ones refer to their folder. The examples of the methods use these:

    >>> prices = "simulated-prices.csv"  # bundled with volsim
    >>> own = {"transform": "log_returns", "variance": "gjr", "dist": "t"}
    >>> fit = volsim.fit(prices, "garch.mle", **own)
    >>> posterior = volsim.fit(prices, "garch.bayes", draws=1000, **own)
    >>> job = {
    ...     "replicates": 500,
    ...     "simulate": {"model": "arima", "sweep": {"n": [25, 100], "ar": [1, 0.8]}},
    ...     "estimators": {"adf": {"method": "adf"}, "pp": {"method": "phillips_perron"}},
    ... }
    >>> study = volsim.run(job, "results/unit-roots", progress=False)
    >>> isinstance(study, volsim.Results)
    True
    """

    def __init__(self, snapshot: ResultSet, job: Job | None = None):
        self._snapshot, self._job = snapshot, job

    def __repr__(self) -> str:
        state = "" if self.complete else ", incomplete"
        return f"<volsim.{type(self).__name__} in {self._snapshot.folder}{state}>"

    def _sheet(self, most_rows: int) -> Sheet:
        snapshot = self._snapshot
        job, table = self._job.resolved() if self._job else snapshot.job, snapshot.summary
        table = snapshot.fits.with_series_named(table) if snapshot.kind == "fit" else table
        sheet = digest_sheet(job, table, most_rows, ".summary")
        sheet = sheet or summary_sheet(job, table, self.complete, most_rows)
        models = snapshot.fits.descriptions() if snapshot.kind == "fit" else []
        remarks = [*sheet.remarks, *shortened(notes(snapshot))]
        return titled(sheet, job, models)._replace(remarks=remarks)

    def __str__(self) -> str:
        return "\n\n".join(map(text, [self._sheet(_ROWS_SHOWN), *solution_sheets(self._snapshot)]))

    def _repr_html_(self) -> str:
        sheets = self._sheet(_ROWS_SHOWN), *solution_sheets(self._snapshot)
        return f"<style>{TABLE_STYLE}</style>{''.join(map(as_html, sheets))}"

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        printer.text(str(self))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._snapshot, self._job)

    def _announced(self) -> Self:
        announce(notes(self._snapshot))
        return self

    @property
    def complete(self) -> bool:
        """Whether the run finished. If not, the results cover the work stored so far.

        >>> study.complete
        True
        """
        return self._snapshot.complete

    @functools.cached_property
    def summary(self) -> "pd.DataFrame":
        """A DataFrame with a row for each cell and parameter.

        It has a study's measures with their Monte Carlo errors, or a fit's estimates.

        >>> fit.summary.parameter.tolist()[:5]
        ['const', 'omega', 'alpha_1', 'gamma_1', 'beta_1']
        """
        return self._snapshot.summary.to_pandas(use_threads=False)

    @functools.cached_property
    def estimates(self) -> "pd.DataFrame":
        """A DataFrame with a row for each cell, replicate and parameter, in that order.

        In a fit a replicate is a chain, and in a rolling fit it is a window.

        >>> study.estimates.groupby("n").replicate.max().to_dict()
        {25: 499, 100: 499}
        """
        from volsim.results.query import estimates

        return estimates(self._snapshot.saved())

    @property
    def notes(self) -> list[str]:
        """A list of sentences: what was read from the data, and every failure and warning.

        >>> fit.notes[1]
        'Close: 2,500 log returns from 2015-01-05 to 2024-08-02'
        """
        return self._snapshot.account.get("read", []) + notes(self._snapshot)

    def query(self, sql: str) -> "pd.DataFrame":
        """Query the results.

        sql: a query in DuckDB's SQL, on `summary`, `estimates` and the tables of a fit.

        Returns a DataFrame.

        >>> study.query("SELECT max(n) AS largest FROM estimates")
           largest
        0      100
        """
        from volsim.results.query import execute

        with execute(self._snapshot.saved(), sql) as result:
            return result.df()

    @overload
    def table(
        self,
        measure: Names = ...,
        rows: Names = ...,
        columns: Names = ...,
        *,
        significance: float | Sequence[float] | None = ...,
        null: Where | None = ...,
        where: Where | None = ...,
        errors: bool | None = ...,
        format: None = ...,
    ) -> "pd.DataFrame": ...

    @overload
    def table(
        self,
        measure: Names = ...,
        rows: Names = ...,
        columns: Names = ...,
        *,
        significance: float | Sequence[float] | None = ...,
        null: Where | None = ...,
        where: Where | None = ...,
        errors: bool | None = ...,
        format: Format,
        digits: int | None = ...,
    ) -> str: ...

    def table(
        self,
        measure: Names = None,
        rows: Names = None,
        columns: Names = None,
        *,
        significance: float | Sequence[float] | None = None,
        null: Where | None = None,
        where: Where | None = None,
        errors: bool | None = None,
        format: Format | None = None,
        digits: int | None = None,
    ) -> "pd.DataFrame | str":
        """Lay the summary out as a wide table, as journals print them. Nothing is averaged.

        measure: a numeric column of the summary, any quantile such as "q20" or "q995",
            "size_adjusted_power", or a list of those. By default it is a study's bias and RMSE, or
            a fit's estimate.
        rows: what goes down the side: a swept setting, "estimator", "series", "parameter",
            "measure", "significance", or a list of those. Anything else that varies is added.
        columns: what goes across the top, likewise. By default the estimators do.
        significance: the level of the rejection rates, or a list of levels. By default the job's.
        null: for size-adjusted power, the swept settings at which the null hypothesis holds.
        where: only the cells with these swept values, estimators, series or parameters.
        errors: whether to give Monte Carlo errors, or a fit's standard errors. By default text has
            them, and a DataFrame does not.
        format: "table", "markdown", "latex", "csv" or "html", for text in place of a DataFrame.
        digits: the decimals of that text. By default they go as far as the errors support.

        Returns a DataFrame, or a string in that `format`.

        >>> study.table("size_adjusted_power", "n", null={"ar": 1}, where={"ar": 0.8}).round(2)
        estimator   adf    pp
        n
        25         0.09  0.11
        100        0.72  0.90
        """
        from volsim.report.tables.wide import as_text
        from volsim.results.wide import wide, wide_frame

        chosen = Selection(self._snapshot, where)
        chosen = chosen if format in (None, "csv") else chosen.for_people()
        table = wide(chosen, measure, rows, columns, significance, null)
        if format is not None:
            title = heading(self._snapshot.job, models_of(chosen))
            return as_text(table, format, title, errors is None or bool(errors), digits)
        if digits is not None:
            raise InputError("digits has no effect without format. A DataFrame has .round()")
        return wide_frame(table, bool(errors))

    def plot(
        self,
        kind: str | None = None,
        *,
        where: Where | None = None,
        against: str | None = None,
        null: Where | None = None,
        significance: float | None = None,
    ) -> "Figure":
        """Draw one of the report's figures. A notebook shows it inline.

        kind: of a study, "rmse" (the default), any other measure that `table` takes,
            "distribution", or a heat map such as "bias_map". Of a fit, "returns" (the default),
            "volatility", "forecasts", "residuals", "estimates", "chains", "regimes",
            "price_of_risk", "correlations" or "correlation_matrix". Of a rolling fit, "risk" (the
            default) or "volatility". Of a calibration, "ranks".
        where: only the cells with these swept values, estimators, series or parameters.
        against: the swept setting on a study's x axis. By default that with the most values.
        null: for size-adjusted power, the swept settings at which the null hypothesis holds.
        significance: the level of that power, or of a rejection rate. By default the job's.

        Returns a matplotlib Figure, which you can change, and save with its `savefig`.

        >>> figure = study.plot("rejection", against="ar")
        >>> figure.axes[0].get_xlabel()
        'ar'
        >>> fit.plot().savefig("returns.pdf")
        """
        from volsim.report.figures.plots import as_figure
        from volsim.report.writing import plot_of

        return as_figure(
            plot_of(Selection(self._snapshot, where), kind, against, null, significance)
        )

    def compare(
        self, baseline: str | Where | None = None, *, where: Where | None = None
    ) -> "pd.DataFrame":
        """Compare the estimators with each other.

        baseline: the label of the estimator to compare the others with. In a study it may instead
            be swept settings of the process, as a dict, to compare its other settings with.
        where: only the cells with these swept values, estimators, series or parameters.

        Returns a DataFrame. A study gives paired differences with Monte Carlo errors. A rolling fit
        gives Diebold-Mariano tests and the model confidence set. Other fits are ranked by AIC and
        BIC.

        >>> study.compare("adf", where={"n": 100, "ar": 1})[["estimator", "baseline", "pairs"]]
          estimator baseline  pairs
        0        pp      adf    500
        """
        return compare(Selection(self._snapshot, where), baseline).to_pandas(use_threads=False)

    def replay(
        self, replicate: int | None = None, *, where: Where | None = None, trust: bool = False
    ) -> "Replay":
        """Run one replicate again in this process, as for debugging an estimator.

        replicate: its index, from 0. By default the first that failed.
        where: the swept values and the estimator of its cell.
        trust: run the Python files that lie inside the results folder.

        Returns an object with the `data`, `estimates`, `status`, `warning` and `error`. Its
        `identical` says whether the estimates match the stored ones bit for bit.

        >>> study.replay(17, where={"n": 25, "ar": 1, "estimator": "adf"}).identical
        True
        """
        from volsim.results.replay import Replicate

        return Replicate(Selection(self._snapshot, where), replicate, self._job, trust).run()

    def report(
        self,
        out: str | os.PathLike[str] | None = None,
        *,
        figures: str | None = None,
        against: str | None = None,
        where: Where | None = None,
        overwrite: bool = False,
    ) -> str:
        """Write the results as one self-contained web page. A notebook shows it inline.

        out: the page's file. By default report.html, in the results folder if there is one.
        figures: "png" or "pdf", to save each figure too, in a folder beside the page.
        against: the swept setting on a study's x axis.
        where: only the cells with these swept values, estimators, series or parameters.
        overwrite: replace a file even if it is not one of volsim's reports or figures.

        Returns the page's path.

        >>> fit.report("gjr.html")
        'gjr.html'
        """
        from volsim.report.writing import write_report

        out = "report.html" if isinstance(self._snapshot, Unsaved) and out is None else out
        chosen = Selection(self._snapshot, where)
        target = os.fspath(out) if out else None
        path, page = write_report(chosen, target, figures, against, overwrite)
        report = ReportPath(path)
        report.page = page.decode()
        return report


class Study(Results):
    """The results of a Monte Carlo study, a bootstrap or a calibration.

    >>> isinstance(volsim.fit([1, 2, 4, 3], "arima.mle", ar_lags=0).bootstrap(20), volsim.Study)
    True
    """

    @functools.cached_property
    def solution(self) -> "pd.DataFrame":
        """What a job's [solve] table has found, with a row for each remaining cell.

        It has the setting, and `lower` and `upper` for its 95% Monte Carlo interval. They are NaN
        where the target is not between the two ends.

        >>> solve = {"setting": "n", "between": [20, 400], "parameter": "t"}
        >>> job = {
        ...     "simulate": {"model": "arima", "ar": 0.8},
        ...     "estimators": {"adf": {"method": "adf", "lags": 0}},
        ...     "solve": solve | {"measure": "rejection", "value": 0.8},
        ... }
        >>> volsim.run(job, "results/solved", progress=False).solution.n.round(-1).tolist()
        [90.0]
        """
        return solution(self._snapshot).to_pandas(use_threads=False)
