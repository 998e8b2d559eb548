"""A whole method that volsim lacks, with forecasts and a table of its own: yₜ = mean + sd εₜ."""

import numpy as np

from volsim.core.distributions.kernels import normals
from volsim.core.estimates import Estimates, plain_table
from volsim.core.fit_result import BY_DATE, FitResult, OwnTable, Paths, at_the_last_dates
from volsim.core.fitted import FittedModel, Simulated
from volsim.core.fitted_state import starts_of
from volsim.core.forecasting import Forecaster
from volsim.core.updating import Refiltering


def _cusum(layout, paths, summary):
    yield at_the_last_dates(layout, layout.n, value=paths.own["cusum"][0])


CUSUM = OwnTable("cusum", {**BY_DATE, "value": float}, _cusum, "The sum of the residuals so far.")


class DriftModel(FittedModel):
    def simulate(self, starts, future):
        shocks = normals(future.streams, future.steps) if future.shocks is None else future.shocks
        mean, sd = (starts[name][:, None] * np.ones_like(shocks) for name in ("mean", "sd"))
        return Simulated(mean + sd * shocks, sd, mean, sd * sd)

    def resample(self, point, starts, original, future):
        return self.simulate(starts, future).values


def _paths(batch, row, mean, sd):
    z = (batch.y[row : row + 1] - mean) / sd
    starts = starts_of({"mean": np.array([[mean]]), "sd": sd})
    return Paths(starts, residuals=z, own={"cusum": z.cumsum(axis=1)})


class Drift(Forecaster, Refiltering):
    """The mean and the sd of a series."""

    name, tables = "drift", (CUSUM,)

    def parameters(self, layout):
        return ["mean", "sd"]

    def seconds(self, layout):
        return 1e-8 * layout.n

    def estimate(self, batch, streams):
        return Estimates(plain_table(np.column_stack([batch.y.mean(axis=1), batch.y.std(axis=1)])))

    def fit(self, batch, streams):
        found = self.estimate(batch, streams)
        return FitResult(found, later=lambda row: _paths(batch, row, *found.table[row, :, 0]))

    def update(self, batch, earlier, streams):
        return lambda row: _paths(batch, row, *map(earlier[row].point.get, ("mean", "sd")))

    def fitted_model(self, layout):
        return DriftModel()
