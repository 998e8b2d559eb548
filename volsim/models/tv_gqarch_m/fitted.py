"""The fitted model. A start has the parameters in the user's units, the last x and the next h."""

from collections.abc import Iterator, Mapping

import numpy as np

from volsim.core import islands
from volsim.core.batch import Batch, Layout
from volsim.core.fit_result import FitSummary, Paths
from volsim.core.fitted import FittedModel, Future, Moved, Simulated
from volsim.core.fitted_state import FittedState, as_starts, values_of, with_values
from volsim.core.regression.process import normals
from volsim.core.tables import BY_DATE, WITH_BANDS, OwnTable, Piece, at_the_last_dates
from volsim.inference.paths import moments_of_draws, plain_bands, pooled, squared_bands
from volsim.models.tv_gqarch_m.model import NAMES, Theta, next_variance, units
from volsim.models.tv_gqarch_m.simulation import run
from volsim.numerics import Floats
from volsim.numerics.elementwise import log_of
from volsim.numerics.streams import Streams

_STATE = ("x", "h")


def records(ends: Floats, scale: float) -> FittedState:
    """Records from rows of `Records.ends`, which are for data divided by `scale`."""
    return as_starts(NAMES + _STATE, ends * np.array([*units(scale), 1, scale * scale]))


class FittedTv(FittedModel):
    has_hidden_volatility = True

    def simulate(self, starts: FittedState, future: Future) -> Simulated:
        found = run(values_of(starts, NAMES + _STATE), future.streams, future.steps, future.shocks)
        y, price, h = np.moveaxis(found, 2, 0)
        return Simulated(y, np.sqrt(h), price * h, h, price)

    def resample(
        self, point: Mapping[str, float], starts: FittedState, original: Batch, future: Future
    ) -> Floats:
        theta = np.array([[point[name] for name in NAMES]])
        return run(theta, future.streams, future.steps, future.shocks)[..., 0]

    def moved_on(self, starts: FittedState, series: Batch, new: int, streams: Streams) -> Moved:
        """The fully adapted step is that of `particles`."""

        def step(cloud: FittedState, t: int, own: Streams) -> tuple[Floats, FittedState, Floats]:
            p, r, h = Theta(*(cloud[name] for name in NAMES)), series.y[0, t], cloud["h"]
            innovation = r - (p.delta + p.sigma_u * p.phi * cloud["x"]) * h
            variance = h * (1 + p.sigma_u * p.sigma_u * h)
            x = p.phi * cloud["x"] + p.sigma_u * h * innovation / variance
            x += np.sqrt(h / variance) * normals(own, cloud.shape[1])
            price = p.delta + p.sigma_u * x
            state = np.stack([x, next_variance(p, h, r - price * h)], axis=2)
            log_weights = -0.5 * (log_of(variance) + innovation * innovation / variance)
            return log_weights, with_values(cloud, _STATE, state), np.array([log_of(h), price])

        dates = range(series.layout.n - new, series.layout.n)
        starts, (log_variance, price) = islands.move(starts, _STATE, dates, streams, step)
        return Moved(
            starts, moments_of_draws(log_variance), {"price": moments_of_draws(price, False)}
        )


def _paths(layout: Layout, paths: Paths, _: FitSummary) -> Iterator[Piece]:
    """From the `Moments` of the price of risk, which a fit has in multiples of `price_unit`."""
    if "price" in paths.own:
        unit, moments = paths.own.get("price_unit", [1.0])[0], paths.own["price"]
        price = {name: unit * values for name, values in plain_bands(pooled(moments)).items()}
        variance = squared_bands(paths.volatility_bands())
        for name, each in {"price_of_risk": price, "variance": variance}.items():
            yield at_the_last_dates(layout, moments.shape[2], quantity=name, **each)


PATHS = OwnTable(
    "paths",
    {"quantity": str, **BY_DATE, **WITH_BANDS},
    _paths,
    """A DataFrame of a fit's other latent quantities at each date, with their 95% bands.

    >>> y = volsim.simulate("tv_gqarch_m", n=100)
    >>> sorted(set(volsim.fit(y, "tv_gqarch_m.bayes", draws=500).paths.quantity))
    ['price_of_risk', 'variance']
    """,
)
