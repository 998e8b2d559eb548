"""What the EM and Bayesian estimators of the time-varying GQARCH-M model share."""

from collections.abc import Iterator, Mapping
from typing import Annotated

import numpy as np
from pydantic import Field

from volsim.core import fit_result, fitted
from volsim.core.base import Description, Process
from volsim.core.batch import Batch, Layout
from volsim.core.fit_result import PATHS, FitSummary, Paths, Piece
from volsim.core.fitted import FittedModel, Future, Moved, Simulated
from volsim.core.fitted_state import FittedState, as_starts, values_of, with_values
from volsim.core.forecasting import Forecaster
from volsim.core.regression.process import normals
from volsim.core.settings import SettingError, Whole
from volsim.core.ties import notes_on_ties
from volsim.inference.paths import moments_of, moments_of_draws, plain_bands, pooled, squared_bands
from volsim.models.tv_gqarch_m import model
from volsim.models.tv_gqarch_m.chain import TvRecords
from volsim.models.tv_gqarch_m.model import NAMES, TvTheta, next_variance, run, units
from volsim.models.tv_gqarch_m.process import TvGqarchM
from volsim.numerics import Floats, portable
from volsim.numerics.elementwise import log_of
from volsim.numerics.streams import Streams

_STATE = ("x", "h")


def records(ends: Floats, scale: float) -> FittedState:
    """Records from rows of `TvRecords.ends`, which are for data divided by `scale`."""
    return as_starts(NAMES + _STATE, ends * np.array([*units(scale), 1, scale * scale]))


class FittedTv(FittedModel):
    has_hidden_volatility = True

    def simulate(self, starts: FittedState, future: Future) -> Simulated:
        errors = future.stressed(
            future._replace(streams=future.streams.child("error")).normal_shocks()
        )
        found = run(values_of(starts, NAMES + _STATE), future.streams, future.steps, errors)
        y, price, h = np.moveaxis(found, 2, 0)
        return Simulated(y, np.sqrt(h), price * h, h, price)

    def resample(
        self, point: Mapping[str, float], starts: FittedState, original: Batch, future: Future
    ) -> Floats:
        theta = np.array([[point[name] for name in NAMES]])
        return run(theta, future.streams, future.steps, future.shocks)[..., 0]

    def moved_on(self, starts: FittedState, series: Batch, new: int, streams: Streams) -> Moved:
        """The fully adapted step is that of the particle filter in `guide`."""

        def step(cloud: FittedState, t: int, own: Streams) -> tuple[Floats, FittedState, Floats]:
            p, r, h = TvTheta(*(cloud[name] for name in NAMES)), series.y[0, t], cloud["h"]
            innovation = r - (p.delta + p.sigma_u * p.phi * cloud["x"]) * h
            variance = h * (1 + p.sigma_u * p.sigma_u * h)
            x = p.phi * cloud["x"] + p.sigma_u * h * innovation / variance
            x += np.sqrt(h / variance) * normals(own, cloud.shape[1])
            price = p.delta + p.sigma_u * x
            state = np.stack([x, next_variance(p, h, r - price * h)], axis=2)
            log_weights = -0.5 * (log_of(variance) + innovation * innovation / variance)
            return log_weights, with_values(cloud, _STATE, state), np.array([log_of(h), price])

        dates = range(series.layout.n - new, series.layout.n)
        starts, (log_variance, price) = fitted.move(starts, _STATE, dates, streams, step)
        of_variance = moments_of_draws(log_variance)
        return Moved(starts, of_variance, {"price": moments_of_draws(price, False)})


def _paths(layout: Layout, paths: Paths, _: FitSummary) -> Iterator[Piece]:
    """From the `Moments` of the price of risk, which a fit has in multiples of `price_unit`."""
    if "price" in paths.own:
        unit, moments = paths.own.get("price_unit", [1.0])[0], paths.own["price"]
        price = {name: unit * values for name, values in plain_bands(pooled(moments)).items()}
        variance = squared_bands(paths.volatility_bands())
        for name, each in {"price_of_risk": price, "variance": variance}.items():
            yield fit_result.at_the_last_dates(layout, moments.shape[2], quantity=name, **each)


def scales_of(batch: Batch) -> Floats:
    """The root mean square of each series, by which it is divided before estimation."""
    return np.sqrt(np.square(batch.y).mean(axis=1))


class TvEstimator(Forecaster):
    tables = (PATHS._replace(rows=_paths),)
    advice = {
        "no_start": "no parameters were found at which the data have a likelihood. Check any fixed "
        "values against the scale of the data"
    }

    particles: Annotated[Whole, Field(ge=32, le=10**6)] = 16_000
    """The number of particles in the filter that computes loglik."""

    def description(self, layout: Layout) -> Description:
        returns = "yₜ = δₜ hₜ + εₜ, where εₜ ~ N(0, hₜ)"
        equations = [returns, "δₜ = (1 − φ) δ + φ δₜ₋₁ + σᵤ uₜ", "hₜ = ω + α (εₜ₋₁ − γ)² + β hₜ₋₁"]
        return Description("GQARCH(1,1) in mean with a price of risk that varies", equations)

    def check(self, layout: Layout) -> None:
        if layout.regressors > 1:
            raise SettingError("", "takes no regressors, and the data have some")
        super().check(layout)

    def model_parameters(self, layout: Layout) -> list[str]:
        return list(NAMES)

    def truth(self, process: Process) -> dict[str, float]:
        if not isinstance(process, TvGqarchM):
            return {}
        p = process.theta
        unknown = ["gamma", "beta", "omega", "persistence"] * (p.alpha == 0)
        unknown += ["phi"] * (p.sigma_u == 0)
        values = p._asdict() | {"persistence": p.alpha + p.beta}
        return {name: x for name, x in values.items() if name not in unknown}

    def notes(self, batch: Batch) -> list[str]:
        return notes_on_ties(batch)

    def numbers_by_date(self, layout: Layout) -> int:
        return super().numbers_by_date(layout) + 12

    def residuals(self, batch: Batch, point: Mapping[str, float], sd: Floats | None) -> Floats:
        """The standardised one-step prediction errors of the approximate filter."""
        (scale,) = scales_of(batch)
        theta = np.divide([[point[name] for name in NAMES]], units(scale))
        return model.residuals()(theta, batch.y[..., None] / scale)[1][0, :, 0]

    def traced(self, records: TvRecords, scales: Floats, starts: FittedState) -> Paths:
        """The paths of the variance and the price of risk, for chains on data of these scales."""
        count = -(-records.ends.shape[1] // records.every)
        h, price = moments_of(records.variance, count), moments_of(records.price, count)
        h[:, 0] += 2 * portable.log(scales)[:, None]
        h[:, 4:] *= scales[:, None, None]
        return Paths(starts, h, own={"price": price, "price_unit": 1 / scales})

    def fitted_model(self, layout: Layout) -> FittedModel:
        return FittedTv()
