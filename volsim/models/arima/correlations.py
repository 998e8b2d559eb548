"""Sample autocorrelations, and the Yule-Walker estimator of an autoregression.

Under an MA(k − 1) null, Bartlett's formula gives rₖ the variance (1 + 2r₁² + … + 2rₖ₋₁²)/n. The
Yule-Walker equations Γφ = γ are solved by the Durbin-Levinson recursion, which also gives the
partial autocorrelations. See Brockwell and Davis (2016).
"""

from collections.abc import Mapping, Sequence
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import Field

from volsim.core.autoregressive import Criterion, Lags
from volsim.core.base import (
    Description,
    Estimator,
    Process,
    WithResiduals,
    highest_lag,
    mean_truth,
    regression,
)
from volsim.core.batch import Batch, Layout
from volsim.core.estimates import Estimates
from volsim.core.parameters import CORRELATION, POSITIVE
from volsim.core.regression.least_squares import LeastSquares
from volsim.core.regression.process import numbered
from volsim.inference import levinson
from volsim.inference.asymptotic import normal_table
from volsim.models.arima.polynomials import stable_ranges
from volsim.models.arima.process import Arima
from volsim.numerics import Floats
from volsim.numerics.dense import lagged_products, total
from volsim.numerics.elementwise import log_of
from volsim.numerics.recursions.terms import add_up
from volsim.numerics.streams import Streams

SomeLags = Annotated[Lags, Field(ge=1)]


def _autocovariances(y: Floats, lags: int) -> list[Floats]:
    """The sample autocovariances from lag 0, about the sample mean and with the divisor n."""
    centred = y - total(y)[:, None] / y.shape[1]
    return list(lagged_products(centred[..., None], lags)[..., 0, 0].T / y.shape[1])


class Acf(Estimator):
    """Sample autocorrelations with Bartlett's standard errors, and partial ones with 1/√n. Each
    standard error is for the null that the correlations are zero from its lag on."""

    name = "acf"
    revision = 2
    ignores_regressors = True
    needs_every_period: ClassVar[bool] = True

    lags: SomeLags = 10
    """The highest lag to report."""

    def parameters(self, layout: Layout) -> list[str]:
        return numbered("acf", self.lags) + numbered("pacf", self.lags)

    def ranges(self, layout: Layout) -> Mapping[str, tuple[float, float]]:
        return dict.fromkeys(self.parameters(layout), CORRELATION)

    def check(self, layout: Layout) -> None:
        layout.check_lags("lags", self.lags, self.lags + 2)

    def seconds(self, layout: Layout) -> float:
        return 1e-6 + layout.n * (3e-9 + 1e-10 * self.lags) + 2e-8 * self.lags**2

    @classmethod
    def resembling(cls, process: Process, names: Sequence[str]) -> Self:
        return cls.model_construct(lags=max(highest_lag(names, x) for x in ("acf", "pacf")) or 1)

    def truth(self, process: Process) -> dict[str, float]:
        if not (isinstance(process, Arima) and (known := process.correlations(self.lags))):
            return {}
        values = known["autocorrelation"][1:] + known["partial_autocorrelation"][1:]
        return dict(zip(self.parameters(self.view(process.layout())), values, strict=True))

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        gammas = _autocovariances(batch.y, self.lags)
        rhos = np.transpose(gammas / gammas[0])
        bartlett = 2 * np.square(rhos[:, :-1]).cumsum(axis=1) - 1
        values = np.hstack([rhos[:, 1:], np.transpose(levinson.from_autocovariances(gammas)[0])])
        variances = np.hstack([bartlett, np.ones_like(bartlett)]) / batch.layout.n
        return Estimates(normal_table(values, variances))


class YuleWalker(WithResiduals):
    """The Yule-Walker estimate of an autoregression, which is always stationary."""

    name = "ar.yule_walker"
    revision = 2
    ignores_regressors = True
    needs_every_period: ClassVar[bool] = True

    ar_lags: SomeLags = 1
    """The order of the autoregression. With a criterion it is the highest order to try."""
    criterion: Criterion | None = None
    """Choose the order by this criterion, and report it. Later coefficients are zero."""

    def description(self, layout: Layout) -> Description:
        name = f"AR({'up to ' if self.criterion else ''}{self.ar_lags})"
        return Description(name, [regression(self.parameters(layout), "uₜ")])

    def parameters(self, layout: Layout) -> list[str]:
        own = ["const", *numbered("ar", self.ar_lags), "sigma2", "mean"]
        return own + ["ar_lags"] * bool(self.criterion)

    def ranges(self, layout: Layout) -> Mapping[str, tuple[float, float]]:
        return {"sigma2": POSITIVE} | stable_ranges("ar", self.ar_lags)

    def check(self, layout: Layout) -> None:
        layout.check_lags("ar_lags", self.ar_lags, self.ar_lags + 2)

    def seconds(self, layout: Layout) -> float:
        return Acf(lags=self.ar_lags).seconds(layout)

    @classmethod
    def resembling(cls, process: Process, names: Sequence[str]) -> Self:
        criterion = "bic" if "ar_lags" in names else None
        return cls.model_construct(ar_lags=highest_lag(names, "ar"), criterion=criterion)

    def truth(self, process: Process) -> dict[str, float]:
        if not (known := mean_truth(process, self.ar_lags, False)):
            return {}
        ar = [known[name] for name in numbered("ar", self.ar_lags)]
        known["ar_lags"] = len(np.trim_zeros(ar, "b"))
        return known | ({"mean": known["const"] / (1 - add_up(ar))} if add_up(ar) < 1 else {})

    @property
    def ar_order(self) -> int:
        return 0 if self.criterion else self.ar_lags

    def residuals(self, batch: Batch, point: Mapping[str, float], sd: Floats | None) -> Floats:
        order = int(point.get("ar_lags", self.ar_lags))
        return LeastSquares(ar_lags=order, regressors=False).residuals(batch, point, sd)

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        (count, n), orders = batch.y.shape, np.arange(self.ar_lags + 1)
        kappas, errors = levinson.from_autocovariances(_autocovariances(batch.y, self.ar_lags))
        p = np.full(count, self.ar_lags)
        if self.criterion:
            each = 2.0 if self.criterion == "aic" else log_of(n)
            p = (n * log_of(np.transpose(errors)) + each * orders).argmin(axis=1)
        a = np.transpose(levinson.coefficients([x * (i < p) for i, x in enumerate(kappas)]))
        sigma2, mean, rest = np.array(errors)[p, np.arange(count)], total(batch.y) / n, 1 - total(a)

        # Gohberg-Semencul: σ²Γ⁻¹ = AA' − BB', where A and B are triangular and Toeplitz.
        c, kept = np.hstack([np.ones((count, 1)), -a]), orders[:-1] < p[:, None]
        forward = c[:, :-1] * kept
        backward = np.take_along_axis(c, p[:, None] - orders[:-1], 1) * kept
        own = (np.square(forward) - np.square(backward)).cumsum(axis=1) * kept
        sums = np.square(forward.cumsum(axis=1)) - np.square(backward.cumsum(axis=1))
        of_sum = total(sums * kept)
        values = np.column_stack([mean * rest, a, sigma2, mean])
        of_const = sigma2 + mean * mean * of_sum
        variances = [of_const, own, 0 * sigma2 + 2, sigma2 / (rest * rest)]
        values[:, -2] = 1  # in units of σ², whose square could overflow
        found = Estimates(normal_table(values, np.column_stack(variances) / n))
        found.table[:, -2] *= sigma2[:, None]
        found.table[:, -2, -1] = np.nan
        return found.with_dropped().extended(p) if self.criterion else found
