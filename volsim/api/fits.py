"""`Fit` and `Backtest`. Their examples use the results that the example of `Results` makes."""

import functools
import os
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from volsim.api.from_a_fit import best, bootstrap_job, copy_job, refit, run_beside, update_job
from volsim.api.results import Results, Study, announce
from volsim.cells.catalog import labels
from volsim.core.estimates import OK
from volsim.core.fit_result import OwnTable
from volsim.core.mcmc import Mcmc
from volsim.errors import InputError, brief, suggest
from volsim.fitting import risk
from volsim.fitting.columns import as_frame
from volsim.fitting.fits import Fits
from volsim.fitting.forecasting import Again, about_lost, forecast
from volsim.fitting.scenarios import SimulatedPaths, simulate
from volsim.models.registry import OWN_TABLES
from volsim.plugins.calls import seed_or_usual
from volsim.results.selection import matching
from volsim.results.unsaved import Unsaved
from volsim.spec.base import Job
from volsim.spec.fit import FitJob
from volsim.spec.source import plain
from volsim.store.snapshot import ResultSet

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Scenarios(SimulatedPaths):
    """Simulated paths, as arrays of (paths, horizon). Several series add a last axis.

    returns: the series as it was modelled.
    volatility: its conditional standard deviation.
    levels: the series with its transform undone, such as prices.
    series: the names of the series, in the order of that axis.
    portfolio: the portfolio's simple return, or with positions its gain, as (paths, horizon).
    dates: the date of each step, or None if the data had no dates.
    explosive: for each path, whether it went beyond 100 times the largest value in the data.
    notes: any warnings, in plain words.

    >>> fit.simulate(paths=100, horizon=5).levels.shape
    (100, 5)
    """

    def plot(self, kind: str = "levels") -> "Figure":
        """Draw the quantiles of the paths at each step, after the last observations.

        kind: "levels", "returns", "volatility", or in a fit with weights "portfolio".

        Returns a matplotlib Figure, which a notebook shows inline.

        >>> fit.simulate(horizon=250).plot().axes[0].get_ylabel()
        'level'
        """
        from volsim.report.figures.paths import scenarios_plot
        from volsim.report.figures.plots import as_figure

        return as_figure(scenarios_plot(self, kind))


class _OfSeries(Results):
    """What a fit and a backtest share."""

    def select(self, **which: Any) -> Self:
        """Choose among several fits.

        which: a `series`, an `estimator` or a swept setting, each with a value or a list of them.

        Returns the results of those fits alone.

        >>> y = volsim.simulate("garch", nu=6).y
        >>> both = volsim.fit(y, "garch.mle", sweep={"dist": ["normal", "t"]})
        >>> both.select(dist="t").params.index[-1]
        'nu'
        """
        rows = np.flatnonzero(matching(labels(self._snapshot.fits.catalog, "fit"), which)).tolist()
        return type(self)(self._snapshot.only(rows), self._job)

    @functools.cached_property
    def forecasts(self) -> "pd.DataFrame":
        """A DataFrame of a fit's forecasts of volatility, returns, the level and risk, by step.

        >>> fit.forecasts.query("quantity == 'value_at_risk' and step == 1").probability.tolist()
        [0.01, 0.05]
        """
        table = self._snapshot.fits.table("forecasts")
        announce(about_lost(table))
        return table.to_pandas()


class Backtest(_OfSeries):
    """The forecasts of a rolling fit from each window. Its `summary` has their scores.

    >>> y = volsim.simulate("garch", n=600).y
    >>> backtest = volsim.fit(y, "garch.mle", rolling={"window": 500})
    >>> isinstance(backtest, volsim.Backtest), int(backtest.summary.windows.max())
    (True, 100)
    """


class Fit(_OfSeries):
    """The estimates and tables of methods that were fitted to series.

    A fit is also a model, from which to simulate and forecast, and which new data can update.

    >>> isinstance(volsim.fit(volsim.simulate("garch").y, "garch.mle"), volsim.Fit)
    True
    """

    def _fit_table(self, name: str) -> "pd.DataFrame":
        return as_frame(self._snapshot.fits.columns(name))

    @functools.cached_property
    def params(self) -> "pd.Series | pd.DataFrame":
        """A fit's estimates of the model's parameters, as a Series.

        With several fits it is a DataFrame with a row for each, in which a failed fit has NaN.

        >>> float(fit.params["gamma_1"].round(2))
        0.16
        """
        return self._snapshot.fits.params()

    @functools.cached_property
    def volatility(self) -> "pd.DataFrame":
        """A DataFrame of a fit's conditional standard deviation at each date, with any 95% band.

        >>> len(fit.volatility)
        2500
        """
        return self._fit_table("volatility")

    @functools.cached_property
    def residuals(self) -> "pd.DataFrame":
        """A DataFrame of a fit's standardised residual at each date.

        >>> float(fit.residuals.value.std().round(1))
        1.0
        """
        return self._fit_table("residuals")

    @functools.cached_property
    def residual_tests(self) -> "pd.DataFrame":
        """A DataFrame of tests for autocorrelation, ARCH and sign bias in a fit's residuals.

        >>> fit.residual_tests.test.tolist()
        ['ljung_box', 'ljung_box_squares', 'arch_lm', 'sign_bias']
        """
        return self._fit_table("residual_tests")

    @functools.cached_property
    def draws(self) -> "pd.DataFrame":
        """A DataFrame of an MCMC fit's posterior draws, by chain, draw and parameter.

        >>> posterior.draws.chain.nunique()
        4
        """
        return self._fit_table("draws")

    @functools.cached_property
    def diagnostics(self) -> "pd.DataFrame":
        """A DataFrame of each MCMC chain's Geweke, Raftery-Lewis and Heidelberger-Welch tests.

        >>> len(posterior.diagnostics.query("parameter == 'omega'"))
        4
        """
        return self._fit_table("diagnostics")

    def _one_sampled(self, wanted: dict[str, Any]) -> Fits:
        fits, rows = self._snapshot.fits, self._snapshot.fits.labels
        each = enumerate(zip(fits.methods, fits.summaries, strict=True))
        sampled = [i for i, (x, y) in each if isinstance(x.estimator, Mcmc) and y.status == OK]
        if not sampled:
            raise InputError("these results have no draws. Only a fit by MCMC has")
        for name in wanted.keys() - rows[0].keys():
            raise InputError(f"{name} does not tell these fits apart. {suggest(name, rows[0])}")
        if len(chosen := [i for i in sampled if wanted.items() <= rows[i].items()]) != 1:
            example = ", ".join(f"{k}={brief(v)}" for k, v in rows[(chosen or sampled)[0]].items())
            raise InputError(f"{len(chosen)} fits by MCMC match. Choose one, as in {example}")
        return fits.only(chosen)

    if TYPE_CHECKING:

        def __getattr__(self, table: str) -> "pd.DataFrame": ...

    def to_arviz(self, **which: Any) -> Any:
        """The draws as an ArviZ DataTree, with the latent path `h` if its draws were kept.

        which: if there are several fits, the `series`, `estimator` or swept settings of one.

        Returns the DataTree, whose group `posterior` has a variable for each parameter.

        >>> posterior.to_arviz().posterior["omega"].shape
        (4, 1000)
        """
        from arviz_base import from_dict

        draws, latent = map(self._one_sampled(which).table, ("draws", "latent"))
        names = draws["parameter"].unique().to_pylist()
        values = np.array(draws["value"]).reshape(len(names), draws["chain"][-1].as_py() + 1, -1)
        posterior, dims, coords = dict(zip(names, values, strict=True)), {}, {}
        if len(latent):
            posterior["h"] = np.array(latent["value"]).reshape(*values.shape[1:], -1)
            axis = "t" if latent["date"].null_count else "date"
            dims["h"] = [axis]
            coords[axis] = latent[axis][: posterior["h"].shape[2]].to_pandas().array
        return from_dict({"posterior": posterior}, dims=dims, coords=coords)

    def simulate(
        self,
        paths: int | None = None,
        horizon: int | None = None,
        *,
        seed: int | None = None,
        shocks: Any = None,
        regressors: Any = None,
        stress: Any = None,
    ) -> "Scenarios":
        """Simulate paths that go on from the last date of one fit.

        paths: the number of paths. By default 10,000, or as many as `shocks` has.
        horizon: the number of steps. By default 10, or as many as `shocks` or `regressors` has.
        seed: as in `volsim.fit`. Path i depends only on it and on i.
        shocks: "model" for the fitted distribution, "residuals" to resample the standardised
            residuals, "pareto" to give those Pareto tails, or an array of (paths, horizon) with
            unit variance. By default it is the method's own setting, or else "model".
        regressors: their future values, if the model has any: by date, or a row for each step.
        stress: the standardised errors of the first steps on every path, such as [-4, -3]. Several
            series can each have their own, in a table by their names.

        Returns the `Scenarios`, with the arrays `returns`, `volatility` and `levels`.

        >>> year = fit.simulate(paths=10_000, horizon=250)
        >>> year.returns.shape
        (10000, 250)
        """
        sizes = plain([paths, horizon, seed_or_usual(seed)])
        found = simulate(Scenarios, self._snapshot.fits, sizes, shocks, regressors, stress)
        announce(found.notes)
        return found

    def forecast(
        self,
        horizon: int | None = None,
        *,
        regressors: Any = None,
        paths: int | None = None,
        tail_probabilities: Any = None,
        weights: Any = None,
        positions: Any = None,
    ) -> "pd.DataFrame":
        """Forecast again without estimating again. What is not given stays as it was in the fit.

        horizon: the number of steps. With regressors, the default is their number of rows.
        regressors: their future values, if the model has any: by date, or a row for each step.
        paths: the number of simulated futures, for the forecasts that are not exact.
        tail_probabilities: those of the value at risk and the expected shortfall.
        weights: in a fit of several series, a portfolio's shares of wealth.
        positions: in place of weights, the amounts of money held in each series.

        Returns a DataFrame like `forecasts`.

        >>> int(fit.forecast(20, tail_probabilities=0.025).step.max())
        20
        """
        settings = {"horizon": horizon, "paths": paths, "tail_probabilities": tail_probabilities}
        settings |= {"weights": weights, "positions": positions}
        return self._again(forecast, settings, regressors)

    def _again(self, make: Any, settings: dict[str, Any], *more: Any) -> "pd.DataFrame":
        table, warnings = make(self._snapshot.fits, Again(plain(settings), *more))
        announce(warnings)
        return table.to_pandas()

    def risk(
        self,
        horizon: int = 1,
        *,
        tail_probabilities: Any = None,
        weights: Any = None,
        positions: Any = None,
        stress: Any = None,
        regressors: Any = None,
        paths: int | None = None,
    ) -> "pd.DataFrame":
        """The value at risk and the expected shortfall of the loss over the whole horizon.

        horizon: the number of steps.
        tail_probabilities: by default the fit's own, which are usually 0.01 and 0.05.
        weights: in a fit of several series, a portfolio's shares of wealth. Several portfolios are
            a dict of them by name, or a DataFrame or a file with a column for each.
        positions: in place of weights, the amounts of money held in each series.
        stress: the standardised errors of the first steps, as in `simulate`.
        regressors: their future values, as in `forecast`.
        paths: the number of simulated futures, for the figures that are not exact.

        Returns a DataFrame with a row for each series and probability, or for each portfolio if
        there are any. Losses are positive, and each figure has its Monte Carlo error.

        >>> fit.risk(horizon=10)[["probability", "value_at_risk"]].round({"value_at_risk": 0})
           probability  value_at_risk
        0         0.01           19.0
        1         0.05           11.0
        """
        settings = {"horizon": horizon, "paths": paths, "tail_probabilities": tail_probabilities}
        settings |= {"weights": weights, "positions": positions}
        return self._again(risk.risk, settings, regressors, stress)

    def contributions(
        self,
        horizon: int = 1,
        *,
        tail_probabilities: Any = None,
        weights: Any = None,
        positions: Any = None,
        stress: Any = None,
        regressors: Any = None,
        paths: int | None = None,
    ) -> "pd.DataFrame":
        """Each position's part of a portfolio's `risk`. The parts add up to the whole.

        horizon: the number of steps.
        tail_probabilities: as in `risk`.
        weights: as in `risk`.
        positions: as in `risk`.
        stress: as in `risk`.
        regressors: as in `risk`.
        paths: as in `risk`.

        Returns a DataFrame with a row for each portfolio, series that it holds, and probability.

        >>> joint = volsim.fit(volsim.simulate("dcc", dimension=3), "dcc.mle", weights="equal")
        >>> parts = joint.contributions(tail_probabilities=0.01)
        >>> bool(abs(parts.value_at_risk.sum() - joint.risk().value_at_risk[0]) < 1e-9)
        True
        """
        settings = {"horizon": horizon, "paths": paths, "tail_probabilities": tail_probabilities}
        settings |= {"weights": weights, "positions": positions}
        return self._again(risk.contributions, settings, regressors, stress)

    def _kept(self, found: ResultSet | FitJob, out: Any, overwrite: bool, refresh: bool) -> "Fit":
        """The fits, or those of the job, in memory or in a new folder."""
        if out is None:
            own = Fit(Unsaved(found), found) if isinstance(found, FitJob) else Fit(found)
            return own._announced()
        job = found if isinstance(found, FitJob) else copy_job(found)
        return Fit(run_beside(self._snapshot, job, out, 0, overwrite, refresh), job)._announced()

    def best(
        self,
        criterion: str = "bic",
        *,
        out: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        refresh: bool = False,
    ) -> "Fit":
        """Keep only the best fit of each series, as `compare` ranks them.

        criterion: "bic" or "aic".
        out: another folder in which to store them.
        overwrite: discard any results stored in `out`.
        refresh: go on even if `out` has other data or settings, and keep those results too.

        Returns a fit with one model for each series, which remembers the candidates for `refit`.

        >>> sweep = {"dist": ["normal", "t"]}
        >>> rivals = volsim.fit(prices, "garch.mle", transform="log_returns", sweep=sweep)
        >>> rivals.best("bic").risk().dist.tolist()
        ['t', 't']
        """
        return self._kept(best(self._snapshot, criterion), out, overwrite, refresh)

    def refit(
        self,
        data: Any,
        *,
        out: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        refresh: bool = False,
    ) -> "Fit":
        """Estimate again, with the same settings. This fit is unchanged.

        data: the whole history, in the form of the original data. It may have new series.
        out: another folder for the new fit. Without one it stays in memory.
        overwrite: discard any results stored in `out`.
        refresh: go on even if `out` has other data or settings, and keep those results too.

        Returns the new fit. After `best` each series keeps its model, and a new one gets the best
        of the same candidates. A series that the data lack keeps its earlier fit, with a warning.

        >>> y = np.random.default_rng(1).standard_t(5, 600)
        >>> len(volsim.fit(y[:500], "garch.mle").refit(y).volatility)
        600
        """
        return self._kept(refit(self._snapshot, data), out, overwrite, refresh)

    def update(
        self,
        data: Any,
        *,
        out: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        refresh: bool = False,
    ) -> "Fit":
        """Move each fit on through new observations, at the same parameters. This one is unchanged.

        data: the observations in the form of the original data, such as prices. Dates that were
            already seen must agree with the fit's.
        out: another folder for the updated fit. Without one it stays in memory.
        overwrite: discard any results stored in `out`.
        refresh: go on even if `out` has other data or settings, and keep those results too.

        Returns the results of a fit with the same estimates, whose volatility and forecasts have
        moved on.

        >>> later = fit.update(pd.Series([150.0], pd.to_datetime(["2024-08-05"])))
        >>> len(later.volatility) - len(fit.volatility)
        1
        """
        return self._kept(update_job(self._snapshot, data), out, overwrite, refresh)

    def bootstrap(
        self,
        replicates: int = 2000,
        *,
        shocks: str | None = None,
        seed: int | None = None,
        out: str | os.PathLike[str] | None = None,
        workers: int | None = 0,
        overwrite: bool = False,
        refresh: bool = False,
    ) -> Study:
        """Simulate samples like the original from one fit, and estimate each of them again.

        replicates: the number of samples.
        shocks: "model", "residuals" or "pareto", as in `simulate`.
        seed: the seed of the random draws, by default as in `volsim.fit`.
        out: a folder for the results. Without one they stay in memory.
        workers: the number of Ray actors. By default it runs in this process.
        overwrite: discard any results stored in `out`.
        refresh: go on even if `out` has other data or settings, and keep those results too.

        Returns a study whose truth is the estimates. In its summary, `bias` and `sd` are the
        bootstrap's bias and standard error, and `q025` to `q975` is the percentile interval.

        >>> errors = fit.bootstrap(replicates=200).table("sd")
        >>> float(errors.loc["gamma_1", "sd"].round(2))
        0.02
        """
        sizes = {"replicates": replicates, "seed": seed_or_usual(seed)}
        job = bootstrap_job(self._snapshot, None, shocks, **sizes)
        found = run_beside(self._snapshot, job, out, workers, overwrite, refresh)
        return Study(found, job)._announced()


def _attribute_for(table: OwnTable) -> Any:
    def frame(self: Fit) -> "pd.DataFrame":
        return self._fit_table(table.name)

    frame.__name__, frame.__doc__ = table.name, table.about
    (attribute := functools.cached_property(frame)).__set_name__(Fit, table.name)
    return attribute


for _table in OWN_TABLES.values():
    if _table.about:
        setattr(Fit, _table.name, _attribute_for(_table))


def results_of(snapshot: ResultSet, job: Job | None = None) -> Results:
    kind = Study if snapshot.kind != "fit" else Backtest if snapshot.rolls else Fit
    return kind(snapshot, job)
