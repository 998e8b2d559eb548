"""`Results`, the object that `volsim.run`, `volsim.fit` and `volsim.load` return.

Its examples use the results that the class's own example makes.
"""

import os
from typing import TYPE_CHECKING, Any

import numpy as np

from volsim._results.fit import WithTables
from volsim._results.reading import announce
from volsim.plugins.calls import seed_or_usual
from volsim.results.selection import matching
from volsim.store.catalog import labels

if TYPE_CHECKING:
    import pandas as pd

    from volsim._results.scenarios import Scenarios


def announced(results: "Results") -> "Results":
    announce(results._warnings())
    return results


class Results(WithTables):
    """The results of a study, a fit or a calibration, from `volsim.run`, `fit` or `load`.

    Printing them gives the summary as a table. The results of a fit are also a model, from which to
    simulate and forecast. The examples of its methods use these:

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

    def select(self, **which: Any) -> "Results":
        """Choose among several fits.

        which: a `series`, an `estimator` or a swept setting, each with a value or a list of them.

        Returns the results of those fits alone.

        >>> y = volsim.simulate("garch", nu=6).y
        >>> both = volsim.fit(y, "garch.mle", sweep={"dist": ["normal", "t"]})
        >>> both.select(dist="t").params.index[-1]
        'nu'
        """
        self._demand_a_fit("select")
        rows = np.flatnonzero(matching(labels(self._source.catalog, "fit"), which)).tolist()
        return Results(self._source.only(rows), self._job)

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
        from volsim._results.scenarios import Scenarios
        from volsim.engine.worker import keep_freed_memory
        from volsim.results.fit.scenarios import simulate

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
        from volsim.results.fit.forecasting import forecast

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
    ) -> "Results":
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
        from volsim.engine import driver, from_a_fit, in_memory, options

        job = from_a_fit.update_job(self._snapshot, data)
        if out is None:
            return announced(Results(in_memory.InMemory.of(job)))
        own = from_a_fit.beside(
            self._snapshot, options.Options(out, 0, overwrite, False, refresh=refresh)
        )
        return announced(Results(driver.run_job(job, own), job))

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
    ) -> "Results":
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
        from volsim.engine import driver, from_a_fit, options

        job = from_a_fit.bootstrap_job(
            self._snapshot, None, shocks, replicates=replicates, seed=seed_or_usual(seed)
        )
        own = from_a_fit.beside(
            self._snapshot, options.Options(out, workers, overwrite, False, refresh=refresh)
        )
        return announced(Results(driver.run_job(job, own), job))
