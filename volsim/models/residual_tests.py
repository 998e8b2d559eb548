"""Tests on least-squares residuals, each referred to a χ² distribution:

    arch_lm      nR² of e²ₜ on a constant and its lags (Engle 1982)
    ljung_box    Q = n(n + 2) Σ rₖ²/(n − k) (Ljung and Box 1978), on e or e² (McLeod and Li 1983)
    sign_bias    nR² of e²ₜ on the sign and the size of eₜ₋₁ (Engle and Ng 1993)

ols.size is not a test: it estimates the size of the usual t test of a first lag under ARCH.
"""

from abc import abstractmethod
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from volsim.core.base import Estimator
from volsim.core.batch import Batch, Layout
from volsim.core.estimates import Estimates, plain_table
from volsim.core.regression.kernels import SINGULAR, augmented, lags_of, whiten
from volsim.core.regression.process import MAX_VALUES
from volsim.core.settings import SettingError, Whole
from volsim.inference.serial import arch_lm, ljung_box, sign_bias
from volsim.numerics import Floats
from volsim.numerics.elementwise import chi2_tail_of, normal_tails_of
from volsim.numerics.streams import Streams

Lags = Annotated[Whole, Field(ge=1, le=200)]

_NOMINAL = 3.841458820694124  # the 95% point of χ²(1)


def _residuals(x: Floats, y: Floats) -> tuple[Floats, dict[str, np.ndarray]]:
    white, *_, singular = whiten(augmented(x, y), x.shape[2])
    return white[..., 0], {"singular": singular}


class _Test(Estimator):
    advice = SINGULAR
    needs_every_period: ClassVar[bool] = True

    ar_lags: Annotated[Whole, Field(ge=0, le=200)] = 0
    """Lags of y in the regression whose residuals are tested. It always has a constant."""
    regressors: bool = True
    """Whether the regression whose residuals are tested includes the data's regressors."""

    @property
    @abstractmethod
    def _reach(self) -> int:
        """The number of lags, or of terms, in the test itself."""

    def _columns(self, layout: Layout) -> int:
        return self.ar_lags + (layout.regressors if self.regressors else 1)

    def _check_length(self, layout: Layout, needed: int) -> None:
        layout.check_length(needed)

    def check(self, layout: Layout) -> None:
        self._check_length(layout, self.ar_lags + self._columns(layout) + 2 * self._reach + 1)
        if (size := layout.n * self._columns(layout)) > MAX_VALUES:
            raise SettingError("", f"has n × coefficients {size:,}. The limit is {MAX_VALUES:,}")

    def truth(self, process: object) -> dict[str, float]:
        return {}

    def footprint(self, layout: Layout) -> int:
        return layout.values + layout.n * self.ar_lags

    def seconds(self, layout: Layout) -> float:
        return 1e-6 + layout.n * (5e-9 * self._columns(layout) + 5e-11 * self._reach**2)

    @abstractmethod
    def _table(self, residuals: Floats) -> Floats:
        """Each dataset's test statistics, with their p-values."""

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        p, own = self.ar_lags, batch.x[..., : None if self.regressors else 1]
        x = np.concatenate([own[:, p:], *lags_of(batch.y, p)], axis=2)
        residuals, failures = _residuals(x, batch.y[:, p:])
        return Estimates(self._table(residuals), failures)


class _OfLags(_Test):
    lags: Lags

    @property
    def _reach(self) -> int:
        return self.lags

    def _check_length(self, layout: Layout, needed: int) -> None:
        layout.check_lags("lags", self.lags, needed)


class ArchLm(_OfLags):
    """Engle's LM test of no ARCH: n times the R² of the squared residuals on their own lags, where
    n counts the observations in that regression."""

    name = "arch_lm"

    lags: Lags = 5
    """Lags of the squared residuals, which are the degrees of freedom."""

    def parameters(self, layout: Layout) -> list[str]:
        return ["lm"]

    def _table(self, residuals: Floats) -> Floats:
        lm = arch_lm(residuals, self.lags)
        return plain_table(lm, chi2_tail_of(lm, self.lags))


class LjungBox(_OfLags):
    """Ljung and Box's test of no autocorrelation."""

    name = "ljung_box"

    lags: Lags = 10
    """The number of autocorrelations. The degrees of freedom are this minus ar_lags."""
    squares: bool = False
    """Test the squared residuals, as McLeod and Li do. No degrees of freedom are lost then."""

    def parameters(self, layout: Layout) -> list[str]:
        return ["q"]

    def check(self, layout: Layout) -> None:
        super().check(layout)
        if self.lags <= self.ar_lags and not self.squares:
            raise SettingError("lags", f"must be more than ar_lags, which is {self.ar_lags}")

    def _table(self, residuals: Floats) -> Floats:
        q = ljung_box(residuals, self.lags, self.squares)
        return plain_table(q, chi2_tail_of(q, self.lags - (0 if self.squares else self.ar_lags)))


class SignBias(_Test):
    """Engle and Ng's tests of whether the last residual's sign, or its size when negative or when
    positive, predicts the next squared residual: three t ratios, and the joint LM statistic."""

    name = "sign_bias"
    _reach: ClassVar[int] = 3

    def parameters(self, layout: Layout) -> list[str]:
        return ["sign", "negative_size", "positive_size", "lm"]

    def _table(self, residuals: Floats) -> Floats:
        t, lm = sign_bias(residuals, residuals)
        p_values = np.column_stack([normal_tails_of(t), chi2_tail_of(lm, 3)])
        return plain_table(np.column_stack([t, lm]), p_values)


class OlsSize(Estimator):
    """The effect of ARCH on the usual 5% t test of a first lag, in a series of white noise.
    `variance_ratio` is the variance of t, E(u² u²₋₁)/(E u²)², and `size` is the rejection rate that
    it implies. For GARCH(1,1) their true values come from the asymptotic formula."""

    name = "ols.size"
    advice = SINGULAR

    def parameters(self, layout: Layout) -> list[str]:
        return ["variance_ratio", "size"]

    def seconds(self, layout: Layout) -> float:
        return 1e-6 + 8e-9 * layout.n

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        u, failures = _residuals(batch.x[..., :1], batch.y)
        ratio = np.square(u[:, 1:] * u[:, :-1]).mean(axis=1)
        size = chi2_tail_of(_NOMINAL / ratio, 1)
        return Estimates(plain_table(np.column_stack([ratio, size])), failures)
