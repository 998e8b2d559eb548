"""What the models on lags share: their settings, their least squares and their processes.

Least squares on deterministic terms and lags is from the QR factorisation of V = [X Y]. The
triangular factor R, with R'R = V'V, gives the coefficients and the residual covariance. Series have
the shape (datasets, dates, series).

The processes are vector autoregressions, xₜ = A₁xₜ₋₁ + … + Aₚxₜ₋ₚ + impulseₜ. A family supplies the
matrices A, and builds the impulses from independent innovations.
"""

import functools
import itertools
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Annotated, ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import Field

from volsim.core.base import Estimator, Process
from volsim.core.batch import Batch, Layout
from volsim.core.burn_in import UNIT, for_decay, largest_root, rounded_up
from volsim.core.distributions.setting import WithErrors
from volsim.core.estimates import Estimates
from volsim.core.regression.process import MAX_N, MAX_REGRESSORS, MAX_VALUES, Observations
from volsim.core.settings import Real, SettingError, Whole, checks_settings
from volsim.inference.long_run import Kernel, reach
from volsim.numerics import Bools, Floats, Integers, dense, portable
from volsim.numerics.elementwise import log_of
from volsim.numerics.portable import LOG_2PI
from volsim.numerics.recursions.program import Program
from volsim.numerics.recursions.terms import State, columns, inputs, sqrt
from volsim.numerics.streams import Streams

MAX_SERIES = 20

_MOST_PRODUCTS = 10**10  # in one long-run variance

Lags = Annotated[Whole, Field(ge=0, le=MAX_REGRESSORS)]
Trend = Literal["n", "c", "ct"]
Criterion = Literal["aic", "bic"]
Share = Annotated[Real, Field(ge=0, lt=1)]
Variance = Annotated[Real, Field(ge=1e-100, le=1e100)]


def trend_terms(trend: Trend) -> list[str]:
    return ["const", "trend"][: ("n", "c", "ct").index(trend)]


def check_room(n: int, lost: int, columns: int, key: str = "lags") -> None:
    """Refuse a regression that is too short or too large. `columns` includes the responses."""
    if n < lost + columns:
        problem = f"makes a regression that needs {lost + columns:,} observations. There are {n:,}"
        raise SettingError(key, problem)
    if columns > MAX_REGRESSORS or n * columns > MAX_VALUES:
        raise SettingError(
            key,
            f"makes a regression of {n:,} rows and {columns:,} columns. The limits are "
            f"{MAX_REGRESSORS} columns and {MAX_VALUES:,} values",
        )


def check_series(layout: Layout, fewest: int, most: int = MAX_SERIES) -> None:
    if not fewest <= layout.series <= most:
        problem = f"needs from {fewest} to {most} series, and the data have {layout.series}"
        raise SettingError("", problem)


def check_long_run(kernel: Kernel, lags: int, rows: int, columns: int) -> None:
    if lags >= rows:
        raise SettingError("lags", f"must be less than the {rows:,} observations that are used")
    size = reach(kernel, lags, rows) * columns * columns
    if size > MAX_VALUES or size * rows > _MOST_PRODUCTS:
        raise SettingError(
            "kernel",
            f'= "{kernel}" would weigh {reach(kernel, lags, rows):,} lags of {rows:,} rows, which '
            'takes too long. Use "parzen", with fewer lags',
        )


class Lagged(Estimator):
    advice = {
        "singular": "the series are collinear, or their past fits them exactly, as it does once an "
        "explosive series has grown large"
    }
    needs_every_period: ClassVar[bool] = True

    trend: Trend = "c"
    """The deterministic terms: none, a constant, or a constant and a linear trend."""

    @property
    def terms(self) -> int:
        return len(trend_terms(self.trend))

    def truth(self, process: Process) -> dict[str, float]:
        return {}

    def footprint(self, layout: Layout) -> int:
        return 2 * layout.values


class LaggedTest(Lagged):
    """A test that has too few lags rejects far too often, so by default the data choose them."""

    lags: Lags | None = None
    """The lags in the regression. By default AIC chooses them. With a criterion it is the most to
    try, by default ⌈12 (n/100)^¼⌉, or fewer in a short sample or with several series."""
    criterion: Criterion | None = None
    """Choose the lags by this criterion, and report them."""

    @property
    def chooser(self) -> Criterion | None:
        return self.criterion or ("aic" if self.lags is None else None)

    def most_lags(self, n: int, terms: int, series: int = 1) -> int:
        """Schwert's (1989) rule, as far as it leaves degrees of freedom."""
        if self.lags is not None:
            return self.lags
        schwert = next(p for p in itertools.count() if 100 * p**4 >= 12**4 * n)
        room = min((n - terms - 3) // 2, n // 2 - terms - 1) if series == 1 else n // (10 * series)
        most_columns = min(MAX_REGRESSORS, MAX_VALUES // n)
        return max(min(schwert, room, (most_columns - terms) // series - 2), 0)


def regression_seconds(n: int, columns: int) -> float:
    return 1e-6 + n * columns * (3e-9 + 1e-10 * columns)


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
    singular: Bools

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


def by_lags(
    series: Floats, lags: Integers, estimate: Callable[[Floats, int], Estimates]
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
    """Estimate each dataset at the lag order that minimises the criterion, and report that order.

    The last regressors of `whole` must be `most` − `least` lags of every response. Ties go to the
    lowest order.
    """
    g, optional, scores = whole.rest.shape[1], most - least, []
    each = 2.0 if criterion == "aic" else portable.log(np.array([float(whole.rows)]))[0]
    for kept in range(optional + 1):
        fewer = regress(whole.r[:, whole.k - (optional - kept) * g :, whole.k :], g)
        scores.append(each * kept * g * g - 2 * fewer._replace(rows=whole.rows).loglik)
    lags = least + np.nan_to_num(scores, nan=np.inf).argmin(axis=0)
    return by_lags(series, lags, estimate).failing("singular", whole.singular)


@functools.cache
def _garch(gives_variance: bool) -> Program:
    (alpha, beta), (v,), h = inputs(2), columns(1), State(1.0)
    h.following = (1 - alpha - beta) + h * (alpha * v * v + beta)
    return Program([alpha, beta], [v], [], [h if gives_variance else sqrt(h) * v])


class Autoregressive(WithErrors):
    revision = 2

    n: Observations = 200
    """Observations in a dataset."""
    burn_in: Annotated[Whole, Field(ge=0, le=MAX_N)] | None = None
    """Observations discarded at the start. By default a stationary model has enough to forget its
    start, and any other has none and starts from zero."""
    garch_alpha: Share = 0.0
    """With garch_beta, makes each innovation GARCH(1,1), with the same unconditional variance."""
    garch_beta: Share = 0.0
    """The β of GARCH(1,1) innovations, whose α is garch_alpha."""

    @abstractmethod
    def coefficients(self) -> Floats:
        """The matrices A, as (lags, series, series). Raise `SettingError` if they are invalid."""

    @functools.cached_property
    def root(self) -> float:
        return float(largest_root(self.coefficients()))

    @property
    def is_stationary(self) -> bool:
        return self.root < UNIT

    @property
    def lead(self) -> int:
        """The length of the burn-in. By default the start's weight falls to 10⁻⁸ during it."""
        if self.burn_in is not None or not self.is_stationary or not self.coefficients().any():
            return self.burn_in or 0
        p, g, _ = self.coefficients().shape
        return rounded_up(p * g + math.ceil(math.log(1e-8) / math.log(max(self.root, 0.11))))

    @property
    def _variance_lead(self) -> int:
        """The extra burn-in that GARCH innovations need."""
        return for_decay(self.garch_alpha + self.garch_beta) if self.garch_alpha else 0

    def footprint(self) -> int:
        return self.lead * self.series_count + self._variance_lead

    @checks_settings
    def _check_dynamics(self) -> None:
        if self.garch_beta and not self.garch_alpha:
            raise SettingError("garch_beta", "has no effect without garch_alpha")
        if (total := self.garch_alpha + self.garch_beta) >= 1:
            raise SettingError("garch_alpha", f"+ garch_beta must be less than 1, not {total:g}")
        if (size := (self.n + self.lead) * self.series_count) > MAX_VALUES:
            raise SettingError("n", f"× series is {size:,}. The limit is {MAX_VALUES:,}")
        if self.root > 1 and (self.n + self.lead) * math.log10(self.root) > 100:
            raise SettingError(
                "n",
                f"is {self.n:,}, and the model is explosive, with a root of {self.root:.4g}. "
                "Its values would grow more than 1e100-fold",
            )

    @property
    def series_count(self) -> int:
        return int(self.coefficients().shape[1])

    def layout(self) -> Layout:
        return Layout(self.n, series=self.series_count * (self.series_count > 1))

    def seconds(self, layout: Layout) -> float:
        dates = self.n + self.lead + self._variance_lead
        each = 1.5 * self.distribution.draw_seconds + 2e-10 * self.coefficients()[:, 0].size
        return dates * self.series_count * each

    def _innovations(self, streams: Streams, earlier: int, as_variance: bool = False) -> Floats:
        """One series of innovations, or of their GARCH variances.

        The last n do not depend on how many are drawn before them.
        """
        draw = functools.partial(self.distribution.draw, self.shapes)
        v, warming = draw(streams, self.n), self._variance_lead
        if earlier + warming:
            v = np.hstack([draw(streams.child("earlier"), earlier + warming)[:, ::-1], v])
        if not warming:
            return v
        given = np.tile([self.garch_alpha, self.garch_beta], (len(v), 1))
        return _garch(as_variance)(given, v[..., None])[1][:, warming:, 0]

    def innovations(self, streams: Streams, series: int) -> Floats:
        """Independent innovations of unit variance, as (datasets, dates, series)."""
        earlier = self.lead + self.error_lags
        each = [self._innovations(streams.child("series", j), earlier) for j in range(series)]
        return np.stack(each, axis=2) if series > 1 else each[0][..., None]

    @property
    def error_lags(self) -> int:
        """How many innovations are drawn before the burn-in."""
        return 0

    @abstractmethod
    def loadings(self) -> Floats:
        """The weight of each innovation in the error of each series, as (innovations, series)."""

    def with_latent(self, streams: Streams) -> Batch:
        batch, squares = self.simulate(streams), np.square(self.loadings())
        h = np.ones((1, 1, len(squares)))
        if self.garch_alpha:
            own = (streams.child("series", j) for j in range(len(squares)))
            each = [self._innovations(x, self.lead + self.error_lags, True) for x in own]
            h = np.stack(each, axis=2)[:, -self.n :]
        sd = np.sqrt(dense.product(h, squares))
        volatility = np.broadcast_to(sd if batch.layout.series else sd[..., 0], batch.y.shape)
        return replace(batch, latent={"volatility": volatility})

    def respond(self, impulses: Floats) -> Floats:
        """Run the autoregression on the impulses, and return its last n dates."""
        return dense.propagate(self.coefficients()[None], impulses)[:, -self.n :]

    def as_batch(self, series: Floats) -> Batch:
        """From (datasets, dates, series)."""
        layout = self.layout()
        contiguous = np.ascontiguousarray(series if layout.series else series[..., 0])
        return Batch.of_series(layout, contiguous)
