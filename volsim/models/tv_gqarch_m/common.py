"""What the EM and Bayesian estimators of the time-varying GQARCH-M model share."""

from collections.abc import Mapping
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from volsim.core.base import Process
from volsim.core.batch import Batch, Layout
from volsim.core.description import Description
from volsim.core.fit_result import Paths
from volsim.core.fitted import FittedModel
from volsim.core.fitted_state import FittedState
from volsim.core.forecasting import Forecaster
from volsim.core.settings import SettingError, Whole
from volsim.core.tables import OwnTable
from volsim.core.ties import notes_on_ties
from volsim.inference.tracing import moments_of
from volsim.models.tv_gqarch_m import quasi
from volsim.models.tv_gqarch_m.chain import Records
from volsim.models.tv_gqarch_m.fitted import PATHS, FittedTv
from volsim.models.tv_gqarch_m.model import NAMES, units
from volsim.models.tv_gqarch_m.particles import log_likelihood
from volsim.models.tv_gqarch_m.process import TvGqarchM
from volsim.numerics import Floats, portable
from volsim.numerics.streams import offspring


def scales_of(batch: Batch) -> Floats:
    """The root mean square of each series, by which it is divided before estimation."""
    return np.sqrt(np.square(batch.y).mean(axis=1))


class TvEstimator(Forecaster):
    tables: ClassVar[tuple[OwnTable, ...]] = (PATHS,)
    advice: ClassVar[Mapping[str, str]] = {
        "no_start": "no parameters were found at which the data have a likelihood. Check any fixed "
        "values against the scale of the data"
    }

    particles: Annotated[Whole, Field(ge=32, le=10**6)] = 16_000
    """The number of particles in the filter that computes loglik."""

    def description(self, layout: Layout) -> Description:
        return Description(
            "GQARCH(1,1) in mean with a price of risk that varies",
            [
                "yₜ = δₜ hₜ + εₜ, where εₜ ~ N(0, hₜ)",
                "δₜ = (1 − φ) δ + φ δₜ₋₁ + σᵤ uₜ",
                "hₜ = ω + α (εₜ₋₁ − γ)² + β hₜ₋₁",
            ],
        )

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
        return quasi.residuals()(theta, batch.y[..., None] / scale)[1][0, :, 0]

    def log_likelihood(self, theta: Floats, r: Floats, scale: float, state: Floats) -> Floats:
        """The log likelihood in the user's units, and its Monte Carlo error.

        `theta` and `r` are for data of unit scale.
        """
        value, error = log_likelihood(theta, r, self.particles, offspring(state, "particles"))
        return np.array([value - len(r) * portable.log(np.array([scale]))[0], error])

    def traced(self, records: Records, scales: Floats, starts: FittedState) -> Paths:
        """The paths of the variance and the price of risk, for chains on data of these scales."""
        count = -(-records.ends.shape[1] // records.every)
        h, price = moments_of(records.variance, count), moments_of(records.price, count)
        h[:, 0] += 2 * portable.log(scales)[:, None]
        h[:, 4:] *= scales[:, None, None]
        return Paths(starts, h, own={"price": price, "price_unit": 1 / scales})

    def fitted_model(self, layout: Layout) -> FittedModel:
        return FittedTv()
