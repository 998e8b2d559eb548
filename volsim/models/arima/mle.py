import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from volsim.inference import levinson
from volsim.models.arima.filter import Arma, coordinates
from volsim.models.arima.polynomials import PARTS, Differences, Period, check_period, gaps
from volsim.models.arima.process import Arima
from volsim.models.autoregressive.settings import Criterion
from volsim.models.base import Batch, Layout, Process
from volsim.models.conditional.dynamics import numbered_values
from volsim.models.conditional.estimator import MAX_PARAMETERS
from volsim.models.conditional.mle import CRITERIA, Mle, Top, criteria
from volsim.models.conditional.process import Order
from volsim.models.conditional.sample import Sample, Specification, standardise
from volsim.models.estimates import Estimates, blank_table
from volsim.models.findings import Findings, Paths
from volsim.models.forecasting import Forecaster, future_streams
from volsim.models.regression.inputs import SINGULAR, augmented
from volsim.models.regression.process import numbered, slope_names
from volsim.models.settings import SettingError, Whole
from volsim.numerics import Floats
from volsim.numerics.streams import Streams

_MOST_LAGS = 60  # in either polynomial, once it is multiplied out
_MOST_MODELS = 49
_ON_THE_CIRCLE = 1 - 1e-4  # the size of a partial correlation

Orders = tuple[int, int, int, int]


def _grows(y: Floats) -> Any:
    """Whether least squares gives its first lag a coefficient outside (−1, 1)."""
    before = y[:, :-1] - y[:, :-1].mean(axis=1, keepdims=True)
    return np.abs((before * y[:, 1:]).sum(axis=1)) > np.square(before).sum(axis=1)


class ArimaMle(Forecaster):
    """The exact normal likelihood of seasonal ARIMA, after differencing. With regressors it is a
    regression with ARIMA errors."""

    name: ClassVar[str] = "arima.mle"
    advice: ClassVar[Mapping[str, str]] = {
        **SINGULAR,
        "not_converged": "no maximum was found. The series may be explosive, or need a difference",
        "on_bound": "a root is on the unit circle, so the standard errors mean little. In the MA "
        "part that suggests a difference or a lag too many. In the AR part, a difference too few",
        "nonstationary": "the series grows rather than returning to a mean, which this model "
        "cannot show. Take differences or logs",
        "singular_hessian": Mle.advice["singular_hessian"],
    }
    expects_returns: ClassVar[bool] = False

    ar_lags: Order = 0
    """The order of the autoregression. With a criterion it is the most to try."""
    ma_lags: Order = 0
    """Likewise, of the moving average."""
    d: Differences = 0
    """The number of differences."""
    period: Period | None = None
    """Observations in a year, or in another cycle."""
    seasonal_ar_lags: Order = 0
    """At multiples of the period."""
    seasonal_ma_lags: Order = 0
    """Likewise."""
    seasonal_d: Differences = 0
    """The number of differences over a period."""
    criterion: Criterion | None = None
    """Choose ar_lags and ma_lags by this criterion, and report them. Later terms are zero."""
    mean: bool | None = None
    """Whether the differences have a mean to estimate. By default they do if there are none."""
    regressors: bool = True
    """Whether to include the data's regressors. They are differenced too."""
    se: Literal["hessian", "robust", "opg"] = "hessian"
    """Standard errors: from the Hessian, the sandwich, or the outer product of the scores."""
    starts: Annotated[Whole, Field(ge=1, le=1000)] | None = None
    """Points to search from. By default 1 for an autoregression, and more for other models."""

    @property
    def _orders(self) -> Orders:
        return self.ar_lags, self.ma_lags, self.seasonal_ar_lags, self.seasonal_ma_lags

    @property
    def _gaps(self) -> list[int]:
        return gaps(self.d, self.seasonal_d, self.period)

    @property
    def _has_mean(self) -> bool:
        return not self._gaps if self.mean is None else self.mean

    def _candidates(self) -> list[Orders]:
        """From the simplest."""
        p, q, *seasonal = self._orders
        pairs = itertools.product(range(p + 1), range(q + 1)) if self.criterion else [(p, q)]
        return [(i, j, seasonal[0], seasonal[1]) for i, j in sorted(pairs, key=sum)]

    def _starts(self, orders: Orders) -> int:
        if self.starts or not any(orders[1:]):
            return self.starts or 1
        mixed = min(orders[0], orders[1]) + min(orders[2], orders[3])
        return min(4 * sum(orders) - 1 + 16 * max(mixed - 1, 0), 64)

    @model_validator(mode="after")
    def _check_orders(self) -> Self:
        p, q, seasonal_p, seasonal_q = self._orders
        check_period(self.period, seasonal_p + seasonal_q + self.seasonal_d > 0)
        span = max(p + seasonal_p * (self.period or 0), q + seasonal_q * (self.period or 0))
        if span > _MOST_LAGS:
            raise SettingError("period", f"makes a lag of {span:,}. The limit is {_MOST_LAGS}")
        if self.criterion and not 1 < (count := len(self._candidates())) <= _MOST_MODELS:
            raise SettingError(
                "criterion",
                f"would compare {count} models. Set ar_lags and ma_lags to the largest orders to "
                f"try, for 2 to {_MOST_MODELS} models",
            )
        return self

    def _slopes(self, layout: Layout) -> list[str]:
        return slope_names(layout) if self.regressors else []

    def _coefficients(self, layout: Layout) -> list[str]:
        lags = itertools.chain(*map(numbered, PARTS, self._orders))
        return ["const"] * self._has_mean + [*self._slopes(layout), *lags, "sigma2"]

    def parameters(self, layout: Layout) -> list[str]:
        chosen = ["ar_lags", "ma_lags"] * bool(self.criterion)
        return self._coefficients(layout) + ["mean"] * self._has_mean + CRITERIA + chosen

    def check(self, layout: Layout) -> None:
        if (count := len(self._coefficients(layout))) > MAX_PARAMETERS:
            raise SettingError("", f"has {count} parameters. The limit is {MAX_PARAMETERS}")
        longest = max(self._orders[2:]) * (self.period or 0)
        layout.check_length(sum(self._gaps) + longest + 2 * count)

    def seconds(self, layout: Layout) -> float:
        size = len(self._coefficients(layout)) * (1 + max(self._orders[2:]) * (self.period or 0))
        searches = sum(self._starts(each) * (1 + sum(each)) for each in self._candidates())
        return 1e-5 + 1e-8 * layout.n * size * searches

    def truth(self, process: Process) -> dict[str, float]:
        if not isinstance(process, Arima) or not process.is_stationary:
            return {}
        own, names = process.values(), self._coefficients(process.layout())
        seasonal = any(x for name, x in own.items() if name.startswith("seasonal"))
        if process.gaps != self._gaps or (seasonal and process.period != self.period):
            return {}
        for part in PARTS[1::2]:  # the estimate is the invertible twin of any other model
            kappas = levinson.partials([-x for x in numbered_values(own, part)])
            if any(abs(kappa) > 1 for kappa in kappas):
                return {}
        own |= {"const": process.const, "sigma2": process.sigma2}
        if any(x and name not in names for name, x in own.items()):
            return {}
        orders = {
            f"{part}_lags": len(np.trim_zeros(numbered_values(own, part), "b")) for part in PARTS
        }
        return dict.fromkeys(names, 0.0) | own | orders | {"mean": process.mean}

    @property
    def ar_order(self) -> int:
        return 0 if self.criterion else sum(self._orders)

    @property
    def yardstick_lags(self) -> int:
        return sum(self._orders) + sum(self._gaps)

    def knows_future(self, layout: Layout) -> bool:
        return not self._slopes(layout)

    def remarks(self, batch: Batch) -> list[str]:
        unknown = "nothing is forecast, since future values of the regressors are unknown"
        return [unknown] * bool(self.horizon and self._slopes(batch.layout))

    def _specification(self, layout: Layout, orders: Orders) -> Specification:
        names = ("const",) * self._has_mean + tuple(self._slopes(layout))
        return Specification(Arma("normal", orders, self.period), names, (), False, "unconditional")

    def _sample(self, batch: Batch) -> Sample:
        v = augmented(batch.x[..., : 1 + len(self._slopes(batch.layout))], batch.y)
        for gap in self._gaps:
            v = v[:, gap:] - v[:, :-gap]
        v[..., 0], spec = 1, self._specification(batch.layout, self._orders)
        return standardise(spec, v[..., 1 - self._has_mean :], v[..., :0], False)

    def _maximise(self, layout: Layout, sample: Sample, orders: Orders) -> tuple[Estimates, Top]:
        from volsim.models.arima.search import search
        from volsim.models.conditional.likelihood import likelihood_of

        likelihood = likelihood_of(self._specification(layout, orders), coordinates)
        points, value, converged = search(likelihood, sample, self._starts(orders))
        found, log_scale, doubts = likelihood.table(points, sample, self.se)
        names, n = self.parameters(layout), sample.data.shape[1]
        table, last = blank_table(len(points), len(names)), names.index(CRITERIA[-1]) + 1
        table[..., 0] = 0
        for name, rows in zip(likelihood.reported, found.swapaxes(0, 1), strict=True):
            if name in names:
                table[:, names.index(name)] = rows
        table[:, names.index("sigma2"), -1] = np.nan
        table[:, last - 3 : last, 0] = criteria(value - n * log_scale, points.shape[1], n)
        table[:, last:, 0] = orders[: len(names) - last]
        kappas = points[:, len(likelihood.spec.coefficients) : -1]
        doubts["on_bound"] = (np.abs(kappas) > _ON_THE_CIRCLE).any(axis=1)
        warnings = {reason: doubts[reason] for reason in ("on_bound", "singular_hessian")}
        failures = {"singular": sample.singular, "not_converged": ~converged}
        return Estimates(table, failures, warnings), Top(likelihood, sample, points)

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        return self.fit(batch, streams).estimates

    def fit(self, batch: Batch, streams: Streams) -> Findings:
        sample, count = self._sample(batch), len(batch.y)
        tried = [self._maximise(batch.layout, sample, each) for each in self._candidates()]
        criterion = self.parameters(batch.layout).index(self.criterion or "aic")
        best = np.argmin(
            [np.where(e.failed, np.inf, e.table[:, criterion, 0]) for e, _ in tried], 0
        )

        def paths(row: int) -> Paths:
            from volsim.models.arima import forecasts

            (likelihood, _, points), ahead = tried[best[row]][1], Paths()
            sd, errors, end = likelihood.follow(points[row], sample.take(slice(row, row + 1)))
            if self.horizon and self.knows_future(batch.layout):
                own = future_streams(streams.states()[row], self.futures_in_a_run)
                ahead = forecasts.paths(
                    end, self.period, self._gaps, batch.y[row], self.horizon, own
                )
            return ahead._replace(residuals=end.scale * errors.T / sd)

        found = Estimates.join([each for each, _ in tried]).take(best * count + np.arange(count))
        if self.criterion:
            found = found.with_dropped(slice(-2))
        explosive = {"nonstationary": _grows(sample.data[..., -1])}
        return Findings(replace(found, warnings={**explosive, **found.warnings}), later=paths)
