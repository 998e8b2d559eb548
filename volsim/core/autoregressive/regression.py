"""Least squares on deterministic terms and lags, from the QR factorisation of V = [X Y].

The triangular factor R, with R'R = V'V, gives the coefficients and the residual covariance. Series
have the shape (datasets, dates, series).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from volsim.core.autoregressive.settings import Criterion
from volsim.core.estimates import Estimates
from volsim.numerics import Floats, dense, portable
from volsim.numerics.constants import LOG_2PI
from volsim.numerics.elementwise import log_of


def terms(count: int, like: Floats) -> Floats:
    """The first `count` of the deterministic terms 1 and t, at the dates of `like`, from t = 1."""
    dates = np.arange(1.0, like.shape[1] + 1)
    return np.broadcast_to(np.stack([dates * 0 + 1, dates], 1)[:, :count], (*like.shape[:2], count))


def lagged(series: Floats, lags: int) -> list[Floats]:
    """Lags 1 to `lags` of the series. Each ends at the last date, ready for `aligned`."""
    return [series[:, :-lag] for lag in range(1, lags + 1)]


def aligned(parts: Sequence[Floats]) -> Floats:
    """The parts as the columns of one array, cut to the last dates, which they all have."""
    rows = min(part.shape[1] for part in parts)
    return np.concatenate([part[:, -rows:] for part in parts], axis=2)


class Fitted(NamedTuple):
    """The regression of the last columns of V on its first k."""

    r: Floats  # the triangular factor R of V, with R'R = V'V
    k: int
    rows: int
    singular: NDArray[np.bool_]

    @property
    def spread(self) -> Floats:
        """The triangular square root S of (X'X)⁻¹, so that SS' = (X'X)⁻¹."""
        return dense.inverse(self.r[:, : self.k, : self.k])

    @property
    def coefficients(self) -> Floats:
        """The least-squares coefficients, as (datasets, k, responses)."""
        return dense.product(self.spread, self.r[:, : self.k, self.k :])

    @property
    def rest(self) -> Floats:
        """The triangular factor of the residuals E, whose cross-product is E'E."""
        return self.r[:, self.k :, self.k :]

    def covariance(self, divisor: int) -> Floats:
        return dense.product(dense.transposed(self.rest), self.rest) / divisor

    def variances(self, divisor: int) -> Floats:
        """The coefficients' classical variances, with E'E/`divisor` as the errors' covariance."""
        own = dense.diagonal(self.covariance(divisor))
        return dense.total(np.square(self.spread))[..., None] * own[:, None]

    @property
    def loglik(self) -> Floats:
        each = log_of(np.square(dense.diagonal(self.rest)) / self.rows) + (1 + LOG_2PI)
        return -0.5 * self.rows * dense.total(each)

    def residuals(self, v: Floats) -> Floats:
        return v[..., self.k :] - dense.product(v[..., : self.k], self.coefficients)


def regress(v: Floats, responses: int = 1) -> Fitted:
    r, singular = dense.triangle(v)
    return Fitted(r, v.shape[2] - responses, v.shape[1], singular)


def _best_lags(whole: Fitted, lags: int, criterion: Criterion) -> NDArray[np.int64]:
    """The lag order that minimises the criterion for each dataset. Ties go to the lowest.

    The last regressors of `whole` must be `lags` lags of every response.
    """
    g, scores = whole.rest.shape[1], []
    each = 2.0 if criterion == "aic" else portable.log(np.array([float(whole.rows)]))[0]
    for kept in range(lags + 1):
        rest = dense.triangle(whole.r[:, whole.k - (lags - kept) * g :, whole.k :])[0]
        fewer = Fitted(rest, 0, whole.rows, whole.singular)
        scores.append(each * kept * g * g - 2 * fewer.loglik)
    return np.nan_to_num(scores, nan=np.inf).argmin(axis=0)


def by_lags(
    series: Floats, lags: NDArray[np.int64], estimate: Callable[[Floats, int], Estimates]
) -> Estimates:
    """Estimate each dataset at its own number of lags, and report that number."""
    found = Estimates.join([estimate(series[lags == p], p) for p in np.unique(lags).tolist()])
    return found.take(np.argsort(np.argsort(lags, kind="stable"))).with_dropped().extended(lags)


def at_own_lags(
    series: Floats,
    whole: Fitted,
    most: int,
    criterion: Criterion,
    estimate: Callable[[Floats, int], Estimates],
    least: int = 0,
) -> Estimates:
    """Estimate each dataset at the lag order that the criterion selects, and report that order."""
    lags = least + _best_lags(whole, most - least, criterion)
    return by_lags(series, lags, estimate).failing("singular", whole.singular)
