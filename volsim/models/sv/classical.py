"""The classical estimators of the stochastic volatility model: `sv.qml` and `sv.gmm`."""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from volsim.core.base import Batching
from volsim.core.batch import Batch, Layout
from volsim.core.estimates import Estimates, blank_table, by_parameter
from volsim.core.fit_result import Earlier, FitResult, Paths
from volsim.core.fitted_state import starts_of, values_of
from volsim.core.parameters import CORRELATION, POSITIVE
from volsim.core.regression.kernels import augmented
from volsim.core.restrictions import WithFixed, check_within
from volsim.core.settings import SettingError, Whole, checks_settings
from volsim.core.ties import notes_on_ties
from volsim.core.updating import Refiltering
from volsim.inference.paths import normal_moments
from volsim.models.sv import gmm, qml
from volsim.models.sv.centred import least_squares_residuals
from volsim.models.sv.common import SvEstimator, ZeroAware
from volsim.models.sv.fitted import next_state
from volsim.models.sv.qml import LARGEST_PHI, SMALLEST_VARIANCE, noisy_path, smooth
from volsim.numerics import Floats
from volsim.numerics.arrays import flat
from volsim.numerics.streams import Streams

_NEGLIGIBLE_SD = 1e-60  # in place of σ = 0, since the smoother carries precisions
_PARAMETERS = ["mu", "phi", "sigma", "sigma2"]


class _Classical(SvEstimator, Refiltering):
    """A classical estimator of the volatility. Any mean is removed by least squares first."""

    advice = {
        **SvEstimator.advice,
        "not_converged": "no optimum was found. The series may be too short: try sv.bayes",
        "on_bound": "phi is ±1 or sigma is 0, where standard errors do not hold. Try sv.bayes",
    }
    fewest = 20

    @abstractmethod
    def _optimise(self, u: Floats, table: Floats, flags: tuple[Floats, Floats]) -> None: ...

    def model_parameters(self, layout: Layout) -> list[str]:
        return _PARAMETERS[:3]

    def ranges(self, layout: Layout) -> Mapping[str, tuple[float, float]]:
        return {"phi": CORRELATION, "sigma": POSITIVE, "sigma2": POSITIVE}

    def _residuals(self, batch: Batch) -> tuple[Floats, Floats, Floats]:
        """Each dataset's least-squares residuals, constant and slopes, and a collinearity flag."""
        y, centre = self.returns(batch)
        v = batch.ragged(augmented(self.design(batch), y)).padded(np.nan)  # which counts as missing
        u, beta, singular = least_squares_residuals(v)
        const = centre + (beta[:, 0] if self.mean else 0)
        return u, np.column_stack([const, beta[:, int(self.mean) :]]), singular

    def errors_at(self, batch: Batch, point: Mapping[str, float]) -> Floats:
        return self._residuals(batch)[0][0]

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        u, _, singular = self._residuals(batch)
        table, (lost, bound) = blank_table(len(u), len(_PARAMETERS) + 1), np.zeros((2, len(u), 1))
        self._optimise(u, flat(table), (lost, bound))
        failures = {"singular": singular > 0, "not_converged": lost[:, 0] > 0}
        edges = {"phi": abs(table[:, 1, 0]) >= LARGEST_PHI}
        edges["sigma"] = ~edges["phi"] & (table[:, 3, 0] <= SMALLEST_VARIANCE)
        about = by_parameter(self.parameters(batch.layout), edges, len(u))
        return Estimates(table, failures, {"on_bound": bound[:, 0] > 0}, (), {"on_bound": about})

    def _mean_names(self, layout: Layout) -> list[str]:
        return ["const", *self.coefficients(layout)[int(self.mean) :]]

    def _paths(self, u: Floats, values: dict[str, float]) -> Paths:
        mu, phi, sigma = values["mu"], values["phi"], max(values["sigma"], _NEGLIGIBLE_SD)
        mean, variance = smoothed = np.empty((2, len(u) + 1))
        smooth(flat(noisy_path(u[None])), mu, phi, sigma, smoothed)
        next_h, next_variance = next_state(u, {"mu": mu, "phi": phi, "sigma": sigma})
        own = {"rho": 0.0, "nu": math.inf, "next_h": next_h, "next_sd": math.sqrt(next_variance)}
        moments = normal_moments(mean[:-1], variance[:-1])[None]
        return Paths(starts_of(values | own)[None, None], moments)

    def fit(self, batch: Batch, streams: Streams) -> FitResult:
        """Estimate the model. The smoothed path and the last state take the estimates as known."""
        estimates, names = self.estimate(batch, streams), self._mean_names(batch.layout)
        residuals = functools.cache(lambda: self._residuals(batch))

        def paths(row: int) -> Paths:
            (u, mean, _), point = residuals(), estimates.table[row, :3, 0]
            values = dict(zip(_PARAMETERS[:3] + names, [*point, *mean[row]], strict=True))
            return self._paths(batch.ragged(u).row(row), values)

        return FitResult(estimates, later=paths)

    def update(
        self, batch: Batch, earlier: Sequence[Earlier], streams: Streams
    ) -> Callable[[int], Paths]:
        names = _PARAMETERS[:3] + self._mean_names(batch.layout)

        def paths(row: int) -> Paths:
            series, starts = batch.only(row), earlier[row].starts
            y, centre = self.returns(series)
            u = (y + centre[:, None]) - self.fitted_model(batch.layout).mean(starts, series.x[0])
            return self._paths(u[0], dict(zip(names, values_of(starts, names)[0], strict=True)))

        return paths


class SvQml(ZeroAware, _Classical, WithFixed):
    """Quasi-maximum likelihood, by the Kalman filter on log y²."""

    name = "sv.qml"
    revision = 2
    # The filter passes over the dates after the last.
    batching = Batching(takes_any_lengths=True)

    def parameters(self, layout: Layout) -> list[str]:
        return [*_PARAMETERS, "loglik"]

    def seconds(self, layout: Layout) -> float:
        return 2e-5 + 3e-7 * layout.n

    def _optimise(self, u: Floats, table: Floats, flags: tuple[Floats, Floats]) -> None:
        mu, phi, sigma = (self.fixed.get(name, math.nan) for name in _PARAMETERS[:3])
        qml.fit(noisy_path(u), np.array([mu, phi, sigma * sigma]), table, flags)

    def check_fixed(self, layout: Layout) -> None:
        check_within(self.fixed, "phi", -1, 1, strictly=True)
        check_within(self.fixed, "sigma", 0)
        if self.fixed.get("sigma") == 0 and "phi" not in self.fixed:
            raise SettingError("fixed.sigma", "is 0, where phi means nothing. Fix phi too")

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        return self.with_fixed(super().estimate(batch, streams), batch.layout)


class SvGmm(_Classical):
    """The generalised method of moments, on powers of |y| and their products at some lags."""

    name = "sv.gmm"
    revision = 3

    lags: Annotated[Whole, Field(ge=1, le=100)] = 10
    """The longest lag of the cross-moments, which use y² at odd lags and |y| at even ones."""
    weighting: Literal["model", "sample"] | None = None
    """The long-run covariance of the moments: the model's own, or the sample's by Bartlett's
    kernel. By default the model's, unless newey_west_lags is given."""
    newey_west_lags: Annotated[Whole, Field(ge=0)] | None = None
    """The lags of Bartlett's kernel for the sample weighting. By default ⌊√n⌋."""

    @checks_settings
    def _check_weighting(self) -> None:
        if self.weighting == "model" and self.newey_west_lags is not None:
            raise SettingError("newey_west_lags", 'has no effect with weighting = "model"')

    @property
    def _by_model(self) -> bool:
        return self.weighting != "sample" and self.newey_west_lags is None

    def notes(self, batch: Batch) -> list[str]:
        return notes_on_ties(batch) + super().notes(batch)

    def parameters(self, layout: Layout) -> list[str]:
        return [*_PARAMETERS, "j"]

    def check(self, layout: Layout) -> None:
        super().check(layout)
        layout.check_lags("lags", self.lags, 3 * self.lags + 8)
        if (self.newey_west_lags or 0) >= (rows := layout.n - self.lags):
            raise SettingError("newey_west_lags", f"must be less than the {rows} observations")

    def seconds(self, layout: Layout) -> float:
        size = (self.lags + 4) ** 2
        weights = 5e-9 * (self.lags + 40) if self._by_model else 5e-11 * layout.n
        return size * (1e-7 + weights) + 2e-8 * layout.n

    def _optimise(self, u: Floats, table: Floats, flags: tuple[Floats, Floats]) -> None:
        given = self.newey_west_lags
        bandwidth = math.isqrt(u.shape[1]) if given is None else given
        gmm.fit(u, gmm.conditions(self.lags), -1 if self._by_model else bandwidth, table, flags)
