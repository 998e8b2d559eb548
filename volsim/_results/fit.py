"""The tables of a fit."""

import functools
from typing import TYPE_CHECKING, Any

import numpy as np

from volsim._results.reading import Reading, announce
from volsim.errors import InputError, brief, suggest
from volsim.store.catalog import labels

if TYPE_CHECKING:
    import pandas as pd


class WithTables(Reading):
    def _demand_a_fit(self, name: str) -> None:
        if not self._known and self._snapshot.kind != "fit":
            raise AttributeError(f"only a fit has {name}, and this is a {self._snapshot.kind}")

    def _fit_table(self, name: str) -> "pd.DataFrame":
        self._demand_a_fit(name)
        return self._snapshot.fits.table(self._snapshot.catalog, name).to_pandas()

    @functools.cached_property
    def params(self) -> "pd.Series | pd.DataFrame":
        """A fit's estimates of the model's parameters, as a Series.

        With several fits it is a DataFrame with a row for each, in which a failed fit has NaN.

        >>> float(fit.params["gamma_1"].round(2))
        0.16
        """
        from volsim.results.fit.parameters import as_pandas, stored_names

        self._demand_a_fit("params")
        if self._known:
            cells = (entry.cell for entry in self._known.entries)
            names = [x.estimator.model_parameters(x.layout) if x.parameters else [] for x in cells]
        else:
            names = stored_names(self._snapshot.catalog)
        return as_pandas(self._source.catalog, self._source.summary, names, self._source.rolls)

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
    def forecasts(self) -> "pd.DataFrame":
        """A DataFrame of a fit's forecasts of volatility, returns, the level and risk, by step.

        >>> fit.forecasts.query("quantity == 'value_at_risk' and step == 1").probability.tolist()
        [0.01, 0.05]
        """
        from volsim.results.fit.forecasting import about_lost

        self._demand_a_fit("forecasts")
        announce(
            about_lost(table := self._snapshot.fits.table(self._snapshot.catalog, "forecasts"))
        )
        return table.to_pandas()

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
