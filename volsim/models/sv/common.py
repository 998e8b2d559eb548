"""What the stochastic volatility estimators share: the mean, exact zeros and the sample size."""

from collections.abc import Mapping
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from volsim.core.base import Description, Process, mean_truth, regression
from volsim.core.batch import Batch, Layout
from volsim.core.distributions.base import NORMAL, Distribution, Shapes
from volsim.core.distributions.student_t import STUDENT_T
from volsim.core.forecasting import RegressionForecaster
from volsim.core.regression.kernels import SINGULAR, fitted
from volsim.core.regression.process import slope_names
from volsim.core.settings import Real, SettingError, checks_settings
from volsim.models.sv.fitted import FittedSv, predicted_sd
from volsim.models.sv.process import OWN
from volsim.numerics import Floats

_TREATMENTS = {
    "missing": "zeros were treated as missing",
    "offset": "zeros were given a small size",
    "demean": "the sample mean was subtracted from every value",
}


def _means(rows: Floats) -> Floats:
    return np.asarray(rows.mean(axis=1))


class SvEstimator(RegressionForecaster):
    advice = SINGULAR
    fewest: ClassVar[int]

    def description(self, layout: Layout) -> Description:
        names = self.model_parameters(layout)
        errors, leverage = (STUDENT_T if "nu" in names else NORMAL).title, "rho" in names
        name = f"stochastic volatility with {'leverage and ' if leverage else ''}{errors} errors"
        mean = regression(self.coefficients(layout), "exp(hₜ/2) εₜ")
        correlated = ", where ηₜ and εₜ have the correlation ρ" if leverage else ""
        return Description(name, [mean, "hₜ₊₁ = μ + φ (hₜ − μ) + σ ηₜ" + correlated])

    def errors(self, point: Mapping[str, float], series: int) -> tuple[Distribution, Shapes]:
        return (STUDENT_T, {"nu": point["nu"]}) if "nu" in point else (NORMAL, {})

    def coefficients(self, layout: Layout) -> list[str]:
        slopes = slope_names(layout) if self.regressors else []
        return ["const"] * self.mean + slopes

    @property
    def skips_zeros(self) -> bool:
        return False

    def fitted_model(self, layout: Layout) -> FittedSv:
        return FittedSv(slope_names(layout) if self.regressors else [], self.skips_zeros)

    def design(self, batch: Batch) -> Floats:
        return batch.x[..., int(not self.mean) : None if self.regressors else 1]

    def returns(self, batch: Batch) -> tuple[Floats, Floats]:
        """The returns with any zeros treated, and the mean subtracted from each dataset."""
        return batch.y, np.zeros(len(batch.y))

    def check(self, layout: Layout) -> None:
        layout.check_length(self.fewest + len(self.coefficients(layout)))
        super().check(layout)

    def truth(self, process: Process) -> dict[str, float]:
        truth, names = process.truth(), self.coefficients(self.view(process.layout()))
        own = {name.removeprefix(OWN): truth[name] for name in truth if name.startswith(OWN)}
        if own.get("sigma") == 0:  # the volatility is constant
            own = {name: value for name, value in own.items() if name not in ("phi", "rho")}
        mean = mean_truth(process, 0, True)
        return own | {name: mean[name] for name in names if name in mean}

    def errors_at(self, batch: Batch, point: Mapping[str, float]) -> Floats:
        mean = fitted(self.design(batch)[0], self.coefficients(batch.layout), point)
        return self.returns(batch)[0][0] - mean

    def residuals(self, batch: Batch, point: Mapping[str, float], sd: Floats | None) -> Floats:
        """The errors divided by their one-step-ahead predicted sd.

        The smoothed sd would absorb the dependence that the residuals are tested for.
        """
        u = self.errors_at(batch, point)
        return np.nan_to_num(u) / predicted_sd(u, point)


class ZeroAware(SvEstimator):
    """A method whose likelihood has no bound at a return of exactly zero."""

    zeros: Literal["missing", "offset", "demean"] = "missing"
    """What to do if some returns are exactly zero: leave them out, give them a small size, or
    subtract the sample mean from the whole series."""
    offset: Annotated[Real, Field(gt=0, le=1)] = 0.001
    """With zeros = "offset", the square that a zero return gets, as a share of the mean square."""

    @checks_settings
    def _check_zeros(self) -> None:
        if "offset" in self.identity() and self.zeros != "offset":
            raise SettingError("offset", f'has no effect with zeros = "{self.zeros}"')

    def check(self, layout: Layout) -> None:
        super().check(layout)
        if self.zeros != "missing" and self.coefficients(layout):
            raise SettingError(
                "zeros",
                'must be "missing" when a mean is estimated: it could settle on the tied values',
            )

    @property
    def skips_zeros(self) -> bool:
        return self.zeros == "missing"

    def returns(self, batch: Batch) -> tuple[Floats, Floats]:
        y, nothing = batch.ragged(batch.y).padded(np.nan), np.zeros(len(batch.y))
        zero = y == 0
        if not zero.any():
            return y, nothing
        if self.zeros == "offset":
            size = np.sqrt(self.offset * batch.ragged(y * y).map(_means)[:, None])
            return np.where(zero, size * (1 - 2 * (np.cumsum(zero, axis=1) % 2)), y), nothing
        demeans = self.zeros == "demean"
        centre = np.where(zero.any(axis=1), batch.ragged(y).map(_means), 0) if demeans else nothing
        y = y - centre[:, None]
        return np.where(y == 0, np.nan, y), centre

    def notes(self, batch: Batch) -> list[str]:
        count, n = np.count_nonzero(batch.y[0] == 0), batch.layout.n
        others = " or ".join(f'"{name}"' for name in _TREATMENTS if name != self.zeros)
        about_zeros = (
            f"{count:,} of {n:,} values {'is' if count == 1 else 'are'} exactly zero, which the "
            f"model cannot produce, so {_TREATMENTS[self.zeros]}"
        )
        if not self.coefficients(batch.layout):
            about_zeros += f". To see how much that matters, try zeros = {others}"
        return [about_zeros] * bool(count) + super().notes(batch)
