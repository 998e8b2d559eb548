"""The estimator arima.mle: exact maximum likelihood on the differenced series (see `filter`)."""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field

from volsim.core.autoregressive import Criterion
from volsim.core.base import Description, Process, WithMissing, equation, highest_lag
from volsim.core.batch import Batch, Layout
from volsim.core.distributions.base import NORMAL
from volsim.core.estimates import Estimates, blank_table, by_parameter
from volsim.core.fit_result import Earlier, FitResult, Paths
from volsim.core.observation_driven.estimator import MAX_PARAMETERS
from volsim.core.observation_driven.likelihood import Filtered, Likelihood, likelihood_of
from volsim.core.observation_driven.mean import Mean
from volsim.core.observation_driven.mle import Mle
from volsim.core.observation_driven.nesting import NestedMaxima, Searcher, fewer
from volsim.core.observation_driven.peaks import Optimum
from volsim.core.observation_driven.process import Order
from volsim.core.observation_driven.sample import Sample, Specification, standardise
from volsim.core.parameters import POSITIVE, Values, numbered_values
from volsim.core.regression.kernels import SINGULAR, augmented
from volsim.core.regression.process import numbered, slope_names
from volsim.core.resampling import WithShocks
from volsim.core.settings import SettingError, Whole, checks_settings
from volsim.inference import levinson
from volsim.inference.criteria import CRITERIA, criteria
from volsim.models.arima import polynomials
from volsim.models.arima.filter import Arma, Orders, coordinates
from volsim.models.arima.fitted import ArimaModel
from volsim.models.arima.gaps import maximise
from volsim.models.arima.polynomials import PARTS, Differences, Period, gaps
from volsim.models.arima.process import Arima
from volsim.models.arima.search import search
from volsim.numerics import Floats
from volsim.numerics.ragged import Ragged
from volsim.numerics.recursions.objective import Maximum
from volsim.numerics.recursions.terms import Number, log
from volsim.numerics.streams import Streams

_MOST_LAGS = 60  # in either polynomial, once it is multiplied out
_MOST_MODELS = 49
_RESUMPTIONS = 3  # of a search that has stalled
_ON_THE_CIRCLE = 1 - 1e-4  # a larger partial autocorrelation counts as a root on the unit circle


def _grows(y: Floats) -> Any:
    """Whether each series' least-squares AR(1) coefficient exceeds 1 in absolute value."""
    before = y[:, :-1] - y[:, :-1].mean(axis=1, keepdims=True)
    return np.abs((before * y[:, 1:]).sum(axis=1)) > np.square(before).sum(axis=1)


class ArimaMle(WithShocks, Searcher, WithMissing):
    """Exact Gaussian maximum likelihood for seasonal ARIMA, after differencing. With regressors it
    is a regression with ARIMA errors."""

    name = "arima.mle"
    revision = 3
    advice = {
        **SINGULAR,
        "not_converged": "no maximum was found. The series may be explosive, or need a difference",
        "on_bound": "a root is on the unit circle, so the standard errors mean little. In the MA "
        "part that suggests a difference or a lag too many. In the AR part, a difference too few",
        "nonstationary": "the series grows rather than returning to a mean, which this model "
        "cannot show. Take differences or logs",
        "singular_hessian": Mle.advice["singular_hessian"],
    }
    expects_returns = False

    ar_lags: Order = 0
    """The order of the autoregression. With a criterion it is the highest order to try."""
    ma_lags: Order = 0
    """The order of the moving average. With a criterion it is the highest order to try."""
    d: Differences = 0
    """The number of differences."""
    period: Period | None = None
    """Observations in a year, or in another cycle."""
    seasonal_ar_lags: Order = 0
    """The order of the seasonal autoregression, whose lags are multiples of the period."""
    seasonal_ma_lags: Order = 0
    """The order of the seasonal moving average, whose lags are multiples of the period."""
    seasonal_d: Differences = 0
    """The number of seasonal differences, each over one period."""
    criterion: Criterion | None = None
    """Choose ar_lags and ma_lags by this criterion, and report them. Later terms are zero."""
    mean: bool | None = None
    """Whether to estimate a mean of the differenced series. By default, only if d and seasonal_d
    are both 0."""
    regressors: bool = True
    """Whether to include the data's regressors. They are differenced too."""
    se: Literal["hessian", "robust", "opg"] = "hessian"
    """Standard errors: from the Hessian, the sandwich, or the outer product of the scores."""
    starts: Annotated[Whole, Field(ge=1, le=1000)] | None = None
    """The number of starting points. By default 1 for an autoregression, and more for others,
    unless a model with one or two coefficients finds a clear maximum from the first."""

    @property
    def _orders(self) -> Orders:
        return self.ar_lags, self.ma_lags, self.seasonal_ar_lags, self.seasonal_ma_lags

    @property
    def _gaps(self) -> list[int]:
        return gaps(self.d, self.seasonal_d, self.period)

    @property
    def _has_mean(self) -> bool:
        return not self._gaps if self.mean is None else self.mean

    @property
    def dates_lost(self) -> int:
        return sum(self._gaps)

    def _candidates(self) -> list[Orders]:
        """The orders that a criterion compares, from the simplest model up."""
        p, q, *seasonal = self._orders
        pairs = itertools.product(range(p + 1), range(q + 1)) if self.criterion else [(p, q)]
        return [(i, j, seasonal[0], seasonal[1]) for i, j in sorted(pairs, key=sum)]

    def _starts(self, orders: Orders) -> int:
        if self.starts or not any(orders[1:]):
            return self.starts or 1
        mixed = min(orders[0], orders[1]) + min(orders[2], orders[3])
        return min(4 * sum(orders) - 1 + 16 * max(mixed - 1, 0), 64)

    @checks_settings
    def _check_orders(self) -> None:
        p, q, seasonal_p, seasonal_q = self._orders
        polynomials.check_period(self.period, seasonal_p + seasonal_q + self.seasonal_d > 0)
        span = max(p + seasonal_p * (self.period or 0), q + seasonal_q * (self.period or 0))
        if span > _MOST_LAGS:
            raise SettingError("period", f"makes a lag of {span:,}. The limit is {_MOST_LAGS}")
        if self.criterion and not 1 < (count := len(self._candidates())) <= _MOST_MODELS:
            raise SettingError(
                "criterion",
                f"would compare {count} models. Set ar_lags and ma_lags to the largest orders to "
                f"try, for 2 to {_MOST_MODELS} models",
            )

    def _slopes(self, layout: Layout) -> list[str]:
        return slope_names(layout) if self.regressors else []

    def description(self, layout: Layout) -> Description:
        p, q, seasonal_p, seasonal_q = self._orders
        name = f"ARIMA({p},{self.d},{q})"
        if self.period:
            name += f"({seasonal_p},{self.seasonal_d},{seasonal_q})[{self.period}]"
        name += f" or lower orders by {self.criterion.upper()}" if self.criterion else ""

        def polynomial(kind: str, count: int, gap: int, sign: str) -> str:
            powers = ("L" if j * gap == 1 else f"L^{j * gap}" for j in range(1, count + 1))
            lags = (f" {sign} {kind}_{j} {power}" for j, power in enumerate(powers, 1))
            return f"(1{''.join(lags)}) " if count else ""

        gaps = (1, 1, self.period or 1, self.period or 1)
        ar, ma, seasonal_ar, seasonal_ma = map(polynomial, PARTS, self._orders, gaps, "−+−+")
        differences = "".join("(1 − L) " if gap == 1 else f"(1 − L^{gap}) " for gap in self._gaps)
        left = f"{ar}{seasonal_ar}{differences}{'(yₜ − xₜβ)' if self._slopes(layout) else 'yₜ'}"
        written = equation(left, "const" if self._has_mean else "", f"{ma}{seasonal_ma}εₜ")
        return Description(name, [written])

    def model_parameters(self, layout: Layout) -> list[str]:
        lags = itertools.chain(*map(numbered, PARTS, self._orders))
        return ["const"] * self._has_mean + [*self._slopes(layout), *lags, "sigma2"]

    def parameters(self, layout: Layout) -> list[str]:
        chosen = ["ar_lags", "ma_lags"] * bool(self.criterion)
        return self.model_parameters(layout) + ["mean"] * self._has_mean + CRITERIA + chosen

    def check(self, layout: Layout) -> None:
        if (count := len(self.model_parameters(layout))) > MAX_PARAMETERS:
            raise SettingError("", f"has {count} parameters. The limit is {MAX_PARAMETERS}")
        longest = max(self._orders[2:]) * (self.period or 0)
        layout.check_length(self.dates_lost + longest + 2 * count)
        super().check(layout)

    @property
    def season(self) -> int:
        return self.period or 1

    def check_data(self, batch: Batch) -> str | None:
        if not np.isnan(batch.y).any():
            return None
        if (lost := self.dates_lost) > _MOST_LAGS:
            return (
                f"periods are missing, and differences over {lost} periods cannot span them. The "
                f"limit is {_MOST_LAGS}. Fill them in, or fit one side of them"
            )
        needed = 2 * len(self.model_parameters(batch.layout))
        if self.fitted_model(batch.layout).in_levels.count(batch) < needed:
            return "too many periods are missing for this model, or one season always is"
        return None

    def ranges(self, layout: Layout) -> Mapping[str, tuple[float, float]]:
        each = map(polynomials.stable_ranges, PARTS, self._orders)
        return {"sigma2": POSITIVE} | {name: x for own in each for name, x in own.items()}

    def fixable(self, layout: Layout) -> list[str]:
        return self.model_parameters(layout) + ["mean"] * self._has_mean

    def check_fixed(self, layout: Layout) -> None:
        if self.criterion and any(name.startswith(PARTS[:2]) for name in self.fixed):
            raise SettingError("fixed", "cannot hold a lag that the criterion may drop")
        Arma(NORMAL, self._orders, self.period).check_fixed(self.fixed)

    def seconds(self, layout: Layout) -> float:
        size = len(self.model_parameters(layout)) * (1 + max(self._orders[2:]) * (self.period or 0))
        searches = sum(self._starts(each) * (1 + sum(each)) for each in self._candidates())
        return 1e-5 + 1e-8 * layout.n * size * searches

    @classmethod
    def resembling(cls, process: Process, names: Sequence[str]) -> Self | None:
        if not isinstance(process, Arima):
            p, q = (highest_lag(names, part) for part in PARTS[:2])
            return cls.model_construct(ar_lags=p, ma_lags=q) if q else None
        known = [*names, *process.values()]
        orders: dict[str, Any] = {f"{part}_lags": highest_lag(known, part) for part in PARTS}
        return cls.model_construct(
            d=process.d,
            seasonal_d=process.seasonal_d,
            period=process.period,
            mean=True,
            criterion="bic" if {"ar_lags", "ma_lags"} & set(names) else None,
            **orders,
        )

    def truth(self, process: Process) -> dict[str, float]:
        if not isinstance(process, Arima) or not process.is_stationary:
            return {}
        own, names = process.values(), self.model_parameters(self.view(process.layout()))
        seasonal = any(x for name, x in own.items() if name.startswith("seasonal"))
        if process.gaps != self._gaps or (seasonal and process.period != self.period):
            return {}
        for part in PARTS[1::2]:  # a non-invertible MA is estimated as its invertible twin
            kappas = levinson.partials([-x for x in numbered_values(own, part)])
            if any(abs(kappa) > 1 for kappa in kappas):
                return {}
        own |= {"const": process.const, "sigma2": process.sigma2}
        if any(x and name not in names for name, x in own.items()):
            return {}
        in_use = {part: np.trim_zeros(numbered_values(own, part), "b") for part in PARTS}
        orders = {f"{part}_lags": len(each) for part, each in in_use.items()}
        known = dict.fromkeys(names, 0.0) | own | orders | {"mean": process.mean}
        smallest = {x: own[x] for part in PARTS for x in numbered(part, orders[f"{part}_lags"])}
        lost = polynomials.unidentified(smallest if self.criterion else known, self.period)
        if lost and self.criterion:  # a criterion aims at the smallest model, and this is not it
            lost = [name for name in known if name.startswith(PARTS)]
        lost += ["const"] * bool(process.const and lost)
        return {name: value for name, value in known.items() if name not in lost}

    @property
    def ar_order(self) -> int:
        return 0 if self.criterion else sum(self._orders)

    @property
    def benchmark_lags(self) -> int:
        return sum(self._orders) + self.dates_lost

    def fitted_model(self, layout: Layout) -> ArimaModel:
        return ArimaModel(Arma(NORMAL, self._orders, self.period), self._gaps, self._slopes(layout))

    def _with(self, orders: Sequence[int]) -> Self:
        lags = {f"{part}_lags": order for part, order in zip(PARTS, orders, strict=True)}
        return self.simpler(criterion=None, **lags)

    def nested(self) -> list[Self]:
        """The next simpler models. None are fitted for one start, or for up to two coefficients."""
        orders = np.array(self._orders)
        if self._starts(self._orders) == 1 or orders.sum() <= 2:
            return []
        lower = (np.where(np.arange(4) == i, fewer(orders[i]), orders) for i in orders.nonzero()[0])
        return [self._with(each.tolist()) for each in lower]

    @staticmethod
    def point_of(dynamics: Any, nested: Any, values: Values) -> dict[str, Number]:
        return {"log sigma2": log(values["sigma2"])}

    def likelihood(self, spec: Specification) -> Likelihood:
        return likelihood_of(spec, coordinates)

    def standard_form(self, batch: Batch) -> tuple[Specification, Sample]:
        batch = batch.interpolated()  # which gives a first guess, and the units
        slopes, model = self._slopes(batch.layout), Arma(NORMAL, self._orders, self.period)
        mean = Mean(self._has_mean, columns=tuple(range(2, 2 + len(slopes))), slope_name="beta")
        spec = Specification(mean, model, "unconditional")
        v = augmented(batch.x[..., : 1 + len(slopes)], batch.y)
        for gap in self._gaps:
            v = v[:, gap:] - v[:, :-gap]
        v[..., 0] = 1
        sample = standardise(spec, batch.ragged(v[..., 1 - self._has_mean :]), v[..., :0], False)
        return spec, sample

    def search(self, likelihood: Likelihood, sample: Sample) -> Maximum:
        is_small = self.ar_lags + self.ma_lags <= 2 and not any(self._orders[2:])
        stop_if_clear = is_small and not (self.starts or self.fixed)
        return search(likelihood, sample, self._starts(self._orders), stop_if_clear)

    def finish(self, optimum: Optimum) -> None:
        """Restart, in place and with a fresh curvature, each search that has not converged."""
        for _ in range(_RESUMPTIONS):
            stalled = ~optimum.found.converged & ~optimum.sample.singular
            optimum.redo(stalled, lambda x, _: x.likelihood.maximise(x.found.point, x.sample))

    def _across_gaps(self, batch: Batch, optimum: Optimum) -> tuple[Any, dict[int, Any]]:
        """Make exact, in place, the optima of the series with missing periods.

        Returns the number of dates in each likelihood, and the curvature of those that changed.
        """
        counts, curvatures = optimum.sample.lengths.copy(), {}
        for row in np.flatnonzero(np.isnan(batch.ragged(batch.y).padded(0.0)).any(axis=1)).tolist():
            model, series = self.fitted_model(batch.layout).in_levels, batch.only(row)
            own = optimum.take(np.array([row]))
            curvatures[row], counts[row] = maximise(model, series, own), model.count(series)
            optimum.found.put(np.array([row]), own.found)
        return counts, curvatures

    def _estimates(self, batch: Batch, optimum: Optimum) -> Estimates:
        """The estimates of one candidate model. The terms that it lacks are reported as zero."""
        (likelihood, sample, (points, value, converged)), layout = optimum, batch.layout
        n, curvatures = self._across_gaps(batch, optimum)
        found = likelihood.table(points, sample, self.se, curvatures)
        model = likelihood.spec.dynamics
        assert isinstance(model, Arma)
        names, free = self.parameters(layout), likelihood.free_count
        table, last = blank_table(len(points), len(names)), names.index(CRITERIA[-1]) + 1
        table[..., 0] = 0
        for name in found.rows.keys() & set(names):
            table[:, names.index(name)] = found.rows[name]
        table[:, names.index("sigma2"), -1] = np.nan
        table[:, last - 3 : last, 0] = criteria(value - n * found.log_scale, free, n)
        table[:, last:, 0] = model.orders[: len(names) - last]

        kappas, edges = points[:, len(likelihood.spec.coefficients) : -1], dict[str, Any]()
        for part, own in zip(PARTS, np.split(kappas, np.cumsum(model.orders), 1), strict=False):
            if self.fixed.keys() & numbered(part, own.shape[1]):
                continue  # its coordinates are not partial autocorrelations
            on_the_circle = (np.abs(own) > _ON_THE_CIRCLE).any(axis=1)
            edges |= dict.fromkeys(numbered(part, own.shape[1]), on_the_circle)
        about = by_parameter(names, edges, len(points))
        warnings = {"on_bound": np.asarray(about.any(axis=1)), "singular_hessian": found.singular}
        failures = {"singular": sample.singular, "not_converged": ~converged}
        estimates = Estimates(table, failures, warnings, (), {"on_bound": about})
        return self.with_fixed(estimates, layout)

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        return self.fit(batch, streams).estimates

    def fit(self, batch: Batch, streams: Streams) -> FitResult:
        maxima, count = NestedMaxima(batch, self), len(batch.y)
        optima = [maxima.optimum(self._with(orders)) for orders in self._candidates()]
        tried = [self._estimates(batch, optimum) for optimum in optima]
        sample = optima[0].sample
        criterion = self.parameters(batch.layout).index(self.criterion or "aic")
        best = np.argmin([np.where(e.failed, np.inf, e.table[:, criterion, 0]) for e in tried], 0)

        @functools.cache
        def filtered(candidate: int) -> Filtered:
            likelihood, _, (points, *_) = optima[candidate]
            return likelihood.filter(points, sample)

        def paths(row: int) -> Paths:
            return self.fitted_model(batch.layout).paths(filtered(int(best[row])), batch, row)

        found = Estimates.join(tried).take(best * count + np.arange(count))
        if self.criterion:
            found = found.with_dropped(slice(-2))
        explosive = {"nonstationary": Ragged(sample.data[..., -1], sample.lengths).map(_grows)}
        return FitResult(replace(found, warnings={**explosive, **found.warnings}), later=paths)

    def update(
        self, batch: Batch, earlier: Sequence[Earlier], streams: Streams
    ) -> Callable[[int], Paths]:
        filtered = self.filtered_at(batch, [each.point for each in earlier])
        return functools.partial(self.fitted_model(batch.layout).paths, filtered, batch)
