"""The estimators garch.mle and garch.bayes, for any registered variance equation."""

import functools
from abc import abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any, Self, cast

import numpy as np
from pydantic import Field, PlainSerializer, WrapValidator

from volsim.core.base import Batching, Process, highest_lag
from volsim.core.batch import Batch, Layout, cached_by_columns
from volsim.core.distributions.base import NORMAL
from volsim.core.distributions.registry import DISTRIBUTIONS
from volsim.core.distributions.setting import Dist, DistWithPriors
from volsim.core.distributions.student_t import SKEW_T, STUDENT_T
from volsim.core.evidence import ADVICE, OUTPUT, DataDensity, WithEvidence
from volsim.core.observation_driven.bayes import Bayes, Sampler, plain_sampler
from volsim.core.observation_driven.bayesian_model import likelihood
from volsim.core.observation_driven.estimator import ConditionalEstimator
from volsim.core.observation_driven.likelihood import Likelihood, Table, likelihood_of
from volsim.core.observation_driven.mle import Mle
from volsim.core.observation_driven.nesting import fewer
from volsim.core.observation_driven.peaks import Optimum
from volsim.core.observation_driven.process import Order
from volsim.core.observation_driven.sample import Presample, Rule, Sample, Specification
from volsim.core.parameters import Values
from volsim.core.resampling import WithShocks
from volsim.core.settings import SettingError, Whole, checks_settings
from volsim.models.garch import invertible, own_search, search
from volsim.models.garch.columns import Column, Columns, WithColumns, numbers
from volsim.models.garch.doubt import suspects
from volsim.models.garch.equations.base import VarianceEquation
from volsim.models.garch.equations.powers import GarchEquation, Gjr
from volsim.models.garch.equations.setting import Equation, class_of, described, equation_of
from volsim.models.garch.invertible import at_the_edge, with_restricted
from volsim.models.garch.process import Garch
from volsim.models.garch.search import coordinates
from volsim.models.garch.tuning import tuning_of
from volsim.numerics import Bools, Floats
from volsim.numerics.recursions.objective import Maximum
from volsim.numerics.recursions.terms import Number
from volsim.plugins.equations import Written


def _always_restarts(method: "GarchMle") -> bool:
    return tuning_of(method.dynamics()).always_restarts or bool(method.ar_lags and method.ma_lags)


def _alone(method: "GarchMle", layout: Layout) -> float:
    """The seconds for each date, without the nested models.

    The constants were fitted to the times of 34 models on GARCH(1,1) data, within a factor of two.
    """
    k, equation = len(method.model_parameters(layout)), method.dynamics()
    search = 4.8e-8 * (equation.cost + equation.dist.density_cost / 2) + 3e-9 * k * k
    search *= (1 + 1.25 * equation.has_kinks) * (1 + 1.8 * tuning_of(equation).is_asymmetric)
    return float(search * (1 + _always_restarts(method) * 1.8 * (k / 5) ** 1.8))


def _with_nested(method: "GarchMle", found: dict[str, "GarchMle"]) -> dict[str, "GarchMle"]:
    if (key := method.key()) not in found:
        found[key] = method
        for each in method.nested():
            _with_nested(each, found)
    return found


def seconds_for_a_date(method: "GarchMle", layout: Layout) -> float:
    """A model that always restarts also fits every model that it nests."""
    if method.fixed or not (_always_restarts(method) or method.in_mean):
        return _alone(method, layout)
    return sum(_alone(each, layout) for each in _with_nested(method, {}).values())


def _rule_or_value(given: Any, as_a_rule: Any) -> Any:
    if type(given) not in (int, float):
        return as_a_rule(given)
    if not 1e-200 < given < 1e200:
        raise ValueError(f"must be a positive variance if it is a number, not {given:g}")
    return float(given)


if TYPE_CHECKING:
    RuleOrValue = Presample
else:
    RuleOrValue = Annotated[Rule, WrapValidator(_rule_or_value), PlainSerializer(lambda x: x)]


class _GarchEstimator(ConditionalEstimator):
    mean: bool = True
    """Whether to estimate a constant in the mean. Otherwise the constant is zero."""
    in_mean: bool = False
    """Whether the mean includes the variance h as a regressor (GARCH-in-mean)."""
    ma_lags: Order = 0
    """Lags of the error u in the mean. The errors before the first date are taken to be zero."""
    variance: Equation = "garch"
    """The variance equation, or "file.py:name" for a function marked @volsim.variance. The process
    garch gives the formulas."""
    presample: RuleOrValue = "backcast"
    """The value of h and u² before the first date: a weighted mean of the first squared residuals,
    the mean of all of them, the model's unconditional variance, or a number."""

    @abstractmethod
    def dynamics(self) -> VarianceEquation: ...

    def presample_rule(self) -> Presample:
        return self.presample

    @property
    def has_variance_in_mean(self) -> bool:
        return self.in_mean

    @property
    def error_lags(self) -> int:
        return self.ma_lags

    def columns_in_mean(self, layout: Layout) -> list[int]:
        return [j for j in super().columns_in_mean(layout) if j != layout.measure_column]


class GarchMle(_GarchEstimator, Mle, WithShocks, WithColumns):
    """Maximum likelihood for a GARCH-type model, with exact derivatives. The variance is kept
    positive, but the estimates need not be stationary."""

    name = "garch.mle"
    revision = 5
    advice = {
        **Mle.advice,
        "kept_invertible": "the likelihood rises towards values at which this model's variance can "
        "explode, so the estimate is the best with alpha_1 ≥ |gamma_1| and beta_1 ≥ 0. Its "
        "standard errors take that restriction as known",
        "measure_not_positive": "the realised measure is zero or negative at some date, and the "
        "model takes its log. Give the measure itself, not its log, and drop such dates",
    }

    # A batch is large, so that the few datasets that restart fill the lanes.
    batching = Batching(takes_any_lengths=True, values=4 * 10**6, has_few_lanes=True)

    arch_lags: Order = 1
    """Lags of the errors in the variance equation: the number of alphas, and of any gammas."""
    garch_lags: Annotated[Whole, Field(ge=0, le=10)] = 1
    """Lags of the variance. With 0 the model is ARCH, or a constant variance if arch_lags is 0."""
    dist: Dist = "normal"
    """The distribution of the errors."""
    variance_columns: Columns | None = None
    """The regressors in the variance equation, by name or by number. The constant is number 1. By
    default those of the process, or else none."""
    mean_columns: Columns | None = None
    """The regressors in the mean. By default all that are not in the variance."""
    measure_column: Column | None = None
    """With variance = "realized", the regressor that is the measure. By default the last."""
    integrated: bool = False
    """Whether to hold the persistence at 1. With fixed.omega = 0 too, GARCH(1,1) is the
    exponentially weighted moving average."""

    @checks_settings
    def _check_together(self) -> None:
        self.check_settings()

    def check_settings(self) -> None:
        if not self.arch_lags:
            if self.garch_lags:
                raise SettingError(
                    "garch_lags", "must be 0 if arch_lags is: beta is not identified"
                )
            if self.in_mean or self.presample not in ("backcast", "sample"):
                key = "in_mean" if self.in_mean else "presample"
                raise SettingError(key, "has no effect with arch_lags = 0")
        if self.mean_columns and not self.regressors:
            raise SettingError("mean_columns", "has no effect with regressors = false")
        equation = self.dynamics()
        if self.measure_column and not equation.has_measure:
            raise SettingError("measure_column", f"has no effect with {described(self.variance)}")
        if equation.has_measure and not self.arch_lags:
            raise SettingError("arch_lags", f"must be at least 1 with {described(self.variance)}")
        if self.integrated and self.presample == "unconditional":
            problem = "cannot be the unconditional variance: an integrated model has none"
            raise SettingError("presample", problem)

    @functools.lru_cache(maxsize=256)  # noqa: B019
    def dynamics(self) -> VarianceEquation:
        orders = self.arch_lags, self.garch_lags
        return equation_of(self.variance, DISTRIBUTIONS[self.dist], *orders, self.integrated)

    @property
    def explains_a_regressor(self) -> bool:
        return class_of(self.variance).has_measure

    def measure_count(self, layout: Layout) -> int:
        return int(self.explains_a_regressor)

    def _measure(self, layout: Layout) -> int | None:
        if not self.explains_a_regressor:
            return None
        return next(iter(numbers([self.measure_column])), max(layout.regressors, 2))

    @cached_by_columns
    def dynamics_for(self, layout: Layout) -> VarianceEquation:
        columns = tuple(self.columns_in_variance(layout))
        return self.dynamics().with_regressors(columns, self._measure(layout))

    @classmethod
    def resembling(cls, process: Process, names: Sequence[str]) -> Self:
        """The process's own model, widened to GJR or to t errors if the names ask for that."""
        own: VarianceEquation = GarchEquation(NORMAL, 1, 1)
        known, variance, integrated = list(names), cast(Equation, own.name), False
        if isinstance(process, Garch):
            own, known = process.dynamics(), [*names, *process.values()]
            variance, integrated = process.variance, process.integrated
        has_variance = "omega" in names or highest_lag(names, "alpha")  # or else βⱼ may be slopes
        asymmetric = isinstance(own, GarchEquation) and highest_lag(names, "gamma")
        q = max(own.arch_lags, highest_lag(names, "alpha"), highest_lag(names, "gamma"))
        p = max(own.garch_lags, highest_lag(names, "beta") if has_variance else 0)
        dist = STUDENT_T if own.dist == NORMAL and "nu" in names else own.dist
        return cls.model_construct(
            variance=Gjr.name if asymmetric else variance,
            integrated=integrated,
            dist=(SKEW_T if dist == STUDENT_T and "skew" in names else dist).name,
            arch_lags=q if own.has_orders else 1,
            garch_lags=p if own.has_orders else 1,
            ar_lags=highest_lag(known, "ar"),
            ma_lags=highest_lag(known, "ma") if isinstance(process, Garch) else 0,
            in_mean="in_mean" in known,
        )

    def columns_in_variance(self, layout: Layout) -> list[int]:
        given = self.variance_columns
        return list(layout.variance_columns or ()) if given is None else numbers(given)

    def columns_in_mean(self, layout: Layout) -> list[int]:
        if self.mean_columns is not None:
            return numbers(self.mean_columns)
        elsewhere = [*self.columns_in_variance(layout), self._measure(layout)]
        return [j for j in super().columns_in_mean(layout) if j not in elsewhere]

    def derived_parameters(self) -> list[str]:
        return ["persistence"] * class_of(self.variance).has_persistence

    def own_failures(self, batch: Batch) -> dict[str, Any]:
        if not (column := self._measure(batch.layout)):
            return {}
        measure, lengths = batch.ragged(batch.x[..., column - 1])
        is_seen = np.arange(measure.shape[1]) < lengths[:, None]
        return {"measure_not_positive": ((measure <= 0) & is_seen).any(axis=1)}

    def may_not_be_invertible(self, rows: dict[str, Floats]) -> Any:
        estimates = {name: x[:, 0] for name, x in rows.items()}
        return tuning_of(self.dynamics()).may_not_be_invertible(estimates)

    def check(self, layout: Layout) -> None:
        self.check_columns()
        count = f"{layout.regressors}, counting the constant"
        for key in ("variance_columns", "mean_columns"):
            columns = getattr(self, key) or []
            if len(set(columns)) < len(columns):
                raise SettingError(key, "names a regressor twice")
            if max(columns, default=0) > layout.regressors:
                raise SettingError(key, f"names regressor {max(columns)}, but there are {count}")
        if (measure := self._measure(layout) or 0) > layout.regressors:
            if self.measure_column:
                raise SettingError("measure_column", f"is {measure}, but there are {count}")
            raise SettingError(
                "variance",
                'is "realized", which needs a realised measure. Give its column as a regressor',
            )
        if measure in (*self.columns_in_mean(layout), *self.columns_in_variance(layout)):
            problem = f"is {measure}, which the model also uses as a regressor"
            raise SettingError("measure_column", problem)
        super().check(layout)

    @cached_by_columns
    def _seconds_for_a_date(self, layout: Layout) -> float:
        return seconds_for_a_date(self, layout)

    def seconds(self, layout: Layout) -> float:
        return 1e-5 + layout.n * self._seconds_for_a_date(layout)

    def likelihood(self, spec: Specification) -> Likelihood:
        return likelihood_of(spec, coordinates)

    def search(self, likelihood: Likelihood, sample: Sample) -> Maximum:
        is_own = isinstance(self.variance, Written)
        return (own_search if is_own else search).search(likelihood, sample)

    def finish(self, optimum: Optimum) -> None:
        invertible.restrict(optimum)
        search.finish(optimum)

    def table(self, optimum: Optimum) -> Table:
        return with_restricted(super().table(optimum), optimum, self.se)

    def own_warnings(self, optimum: Optimum) -> dict[str, Any]:
        return {"kept_invertible": at_the_edge(optimum)}

    @functools.lru_cache(maxsize=256)  # noqa: B019
    def nested(self) -> list[Self]:
        """The next simpler models. ARCH(1) needs none: no missed peak has been seen there."""
        q, p, equation = self.arch_lags, self.garch_lags, self.dynamics()
        tuning = tuning_of(equation)
        is_arch = (q, p, self.in_mean, self.ma_lags) == (1, 0, False, 0)
        if not (q and tuning.restarts_from_nested) or (tuning.has_few_peaks and is_arch):
            return []
        models = super().nested()
        models += [self.simpler(in_mean=False)] * self.in_mean
        models += [self.simpler(ma_lags=fewer(self.ma_lags))] if self.ma_lags else []
        models += [self.simpler(variance=tuning.simpler.name)] if tuning.simpler else []
        if not equation.has_orders:
            return models
        models += [self.simpler(garch_lags=fewer(p))] if p > self.integrated else []
        if q > 1 or not (equation.is_always_invertible or p or self.in_mean or self.integrated):
            models.append(self.simpler(arch_lags=fewer(q)))
        return models

    @staticmethod
    def point_of(dynamics: Any, nested: Any, values: Values) -> dict[str, Number]:
        assert isinstance(dynamics, VarianceEquation)
        return dynamics.point_of(nested, values)

    def may_beat_it(self, optimum: Optimum, nested: Sequence[Self]) -> list[Bools]:
        found, equation = suspects(optimum), self.dynamics()
        is_simple = tuning_of(equation).has_few_peaks and not self.ar_order
        others = found.near_arch if is_simple else found.unclear

        def is_slight(other: Self) -> bool:
            errors = other.dist != self.dist and not equation.depends_on_errors
            return errors or other.mean != self.mean or not other.arch_lags

        return [found.flat if is_slight(each) else others for each in nested]


class GarchBayes(_GarchEstimator, Bayes, WithEvidence):
    """The posterior of a GARCH-type model with one lag of each kind, by adaptive
    Metropolis-Hastings. The default priors are rescaled to the data, and all priors are truncated
    to stationary models."""

    name = "garch.bayes"
    revision = 3
    advice = {**Bayes.advice, **ADVICE}
    fit_only = Bayes.fit_only | OUTPUT
    study_only = Bayes.study_only | OUTPUT
    derived = frozenset({"persistence"})

    dist: DistWithPriors = "normal"
    """The distribution of the errors."""
    presample: RuleOrValue = "unconditional"
    """The value of h and u² before the first date, as for garch.mle. Only the default makes the
    likelihood a true density of the data."""

    def dynamics(self) -> VarianceEquation:
        return equation_of(self.variance, DISTRIBUTIONS[self.dist], 1, 1, False)

    @checks_settings
    def _check_equation(self) -> None:
        if not self.dynamics().has_posterior:
            raise SettingError("variance", f'is "{self.variance}", which only garch.mle estimates')

    @property
    def dates_lost(self) -> int:
        return self.ar_lags

    def check_calibration(self, layout: Layout) -> None:
        super().check_calibration(layout)
        if self.in_mean and not self.priors.keys() & {"in_mean", "alpha_1"}:
            raise SettingError(
                "priors.in_mean",
                "allows models whose variance cannot be recovered from the data. To calibrate, "
                "narrow it, as in priors.in_mean = { normal = [0, 0.05] }",
            )

    def starts(self) -> list[dict[str, float]]:
        return tuning_of(self.dynamics()).chain_starts()

    def seconds(self, layout: Layout) -> float:
        each = 1.8e-9 * (self.dynamics().dist.density_cost + self.dynamics().cost)
        return self.iterations * (1e-7 + layout.n * each) + self.seconds_for_evidence(layout)

    def likelihood(self, batch: Batch) -> DataDensity:
        return likelihood(self, batch)

    def sampler(self) -> Sampler:
        return plain_sampler
