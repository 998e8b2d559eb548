"""`Fit` and `Backtest`. Their examples use the results that the example of `Results` makes."""

import functools
import os
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from volsim.api.results import Results, Study, announce
from volsim.cells.catalog import labels
from volsim.errors import InputError, brief, suggest
from volsim.plugins.calls import seed_or_usual
from volsim.results.selection import matching

if TYPE_CHECKING:
    import pandas as pd

    from volsim.api.scenarios import Scenarios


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
        rows = np.flatnonzero(matching(labels(self._source.catalog, "fit"), which)).tolist()
        return type(self)(self._source.only(rows), self._job)

    @functools.cached_property
    def forecasts(self) -> "pd.DataFrame":
        """A DataFrame of a fit's forecasts of volatility, returns, the level and risk, by step.

        >>> fit.forecasts.query("quantity == 'value_at_risk' and step == 1").probability.tolist()
        [0.01, 0.05]
        """
        from volsim.fitting.forecasting import about_lost

        table = self._snapshot.fits.table(self._snapshot.catalog, "forecasts")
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
        return self._snapshot.fits.table(self._snapshot.catalog, name).to_pandas()

    @functools.cached_property
    def params(self) -> "pd.Series | pd.DataFrame":
        """A fit's estimates of the model's parameters, as a Series.

        With several fits it is a DataFrame with a row for each, in which a failed fit has NaN.

        >>> float(fit.params["gamma_1"].round(2))
        0.16
        """
        from volsim.fitting.parameters import as_pandas, stored_names

        if self._known:
            cells = (entry.cell for entry in self._known.entries)
            names = [x.estimator.model_parameters(x.layout) if x.parameters else [] for x in cells]
        else:
            names = stored_names(self._snapshot.catalog)
        return as_pandas(self._source.catalog, self._source.summary, names)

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

    @functools.cached_property
    def regimes(self) -> "pd.DataFrame":
        """A DataFrame of the filtered and smoothed probability of each regime at each date.

        >>> volsim.fit(volsim.simulate("ms_garch"), "ms_garch.mle").regimes.regime.nunique()
        2
        """
        return self._fit_table("regimes")

    @functools.cached_property
    def paths(self) -> "pd.DataFrame":
        """A DataFrame of a fit's other latent quantities at each date, with their 95% bands.

        >>> y = volsim.simulate("tv_gqarch_m", n=100)
        >>> sorted(set(volsim.fit(y, "tv_gqarch_m.bayes", draws=500).paths.quantity))
        ['price_of_risk', 'variance']
        """
        return self._fit_table("paths")

    @functools.cached_property
    def correlations(self) -> "pd.DataFrame":
        """A DataFrame of the conditional correlation of each pair of series at each date.

        >>> len(volsim.fit(volsim.simulate("dcc", n=500, dimension=2), "dcc.mle").correlations)
        500
        """
        return self._fit_table("correlations")

    def _one_cell(self, wanted: dict[str, Any]) -> Any:
        snapshot = self._snapshot
        stored = snapshot.fits.cells_with("draws")
        if not stored:
            raise InputError("these results have no draws. Only a fit by MCMC has")
        rows = labels(snapshot.catalog, "fit").to_pylist()
        for name in wanted.keys() - rows[0].keys():
            raise InputError(f"{name} does not tell these fits apart. {suggest(name, rows[0])}")
        sampled = [
            i for i, cell in enumerate(snapshot.catalog["cell"].to_pylist()) if cell in stored
        ]
        chosen = [i for i in sampled if wanted.items() <= rows[i].items()]
        if len(chosen) != 1:
            example = ", ".join(f"{k}={brief(v)}" for k, v in rows[(chosen or sampled)[0]].items())
            raise InputError(f"{len(chosen)} fits by MCMC match. Choose one, as in {example}")
        return snapshot.catalog.slice(chosen[0], 1)

    def to_arviz(self, **which: Any) -> Any:
        """The draws as an ArviZ DataTree, with the latent path `h` if its draws were kept.

        which: if there are several fits, the `series`, `estimator` or swept settings of one.

        Returns the DataTree, whose group `posterior` has a variable for each parameter.

        >>> posterior.to_arviz().posterior["omega"].shape
        (4, 1000)
        """
        from arviz_base import from_dict

        cell = self._one_cell(which)
        draws, latent = (self._snapshot.fits.table(cell, name) for name in ("draws", "latent"))
        names = draws["parameter"].unique().to_pylist()
        values = np.array(draws["value"]).reshape(len(names), draws["chain"][-1].as_py() + 1, -1)
        posterior, dims, coords = dict(zip(names, values, strict=True)), {}, {}
        if len(latent):
            posterior["h"] = np.array(latent["value"]).reshape(*values.shape[1:], -1)
            axis = "t" if latent["date"].null_count else "date"
            dims["h"], coords[axis] = (
                [axis],
                latent[axis][: posterior["h"].shape[2]].to_pandas().array,
            )
        return from_dict({"posterior": posterior}, dims=dims, coords=coords)

    def simulate(
        self,
        paths: int | None = None,
        horizon: int | None = None,
        *,
        seed: int | None = None,
        shocks: Any = "model",
        regressors: Any = None,
    ) -> "Scenarios":
        """Simulate paths that go on from the last date of one fit.

        paths: the number of paths. By default 10,000, or as many as `shocks` has.
        horizon: the number of steps. By default 10, or as many as `shocks` or `regressors` has.
        seed: as in `volsim.fit`. Path i depends only on it and on i.
        shocks: "model" for the fitted distribution, "residuals" to resample the standardised
            residuals, or an array of (paths, horizon) with unit variance.
        regressors: their future values, if the model has any: by date, or a row for each step.

        Returns the `Scenarios`, with the arrays `returns`, `volatility` and `levels`.

        >>> year = fit.simulate(paths=10_000, horizon=250)
        >>> year.returns.shape
        (10000, 250)
        """
        from volsim.api.scenarios import Scenarios
        from volsim.engine.worker import keep_freed_memory
        from volsim.fitting.scenarios import simulate

        keep_freed_memory()
        found = simulate(
            Scenarios, self._snapshot, paths, horizon, seed_or_usual(seed), shocks, regressors
        )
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
        from volsim.fitting.forecasting import forecast

        settings = {"horizon": horizon, "paths": paths, "tail_probabilities": tail_probabilities}
        settings |= {"weights": weights, "positions": positions}
        table, warnings = forecast(self._snapshot, regressors, settings)
        announce(warnings)
        return table.to_pandas()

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
        from volsim.api import from_a_fit
        from volsim.engine import driver, options
        from volsim.results import unsaved

        job = from_a_fit.update_job(self._snapshot, data)
        if out is None:
            return Fit(unsaved.InMemory.of(job))._announced()
        own = from_a_fit.beside(
            self._snapshot, options.Options(out, 0, overwrite, False, refresh=refresh)
        )
        return Fit(driver.run_job(job, own), job)._announced()

    def bootstrap(
        self,
        replicates: int = 2000,
        *,
        shocks: str = "model",
        seed: int | None = None,
        out: str | os.PathLike[str] | None = None,
        workers: int | None = 0,
        overwrite: bool = False,
        refresh: bool = False,
    ) -> Study:
        """Simulate samples like the original from one fit, and estimate each of them again.

        replicates: the number of samples.
        shocks: "model" for the fitted distribution, or "residuals" to resample the residuals.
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
        from volsim.api import from_a_fit
        from volsim.engine import driver, options

        job = from_a_fit.bootstrap_job(
            self._snapshot, None, shocks, replicates=replicates, seed=seed_or_usual(seed)
        )
        own = from_a_fit.beside(
            self._snapshot, options.Options(out, workers, overwrite, False, refresh=refresh)
        )
        return Study(driver.run_job(job, own), job)._announced()
