"""The base of the observation-driven estimators: their mean, standardised data and forecasts."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from volsim.core.base import Description, Process, mean_truth, regression
from volsim.core.batch import Batch, Layout, cached_by_columns
from volsim.core.distributions.base import Distribution, Shapes
from volsim.core.forecasting import RegressionForecaster
from volsim.core.observation_driven.dynamics import Dynamics
from volsim.core.observation_driven.fitted import ConditionalModel, conditional_model
from volsim.core.observation_driven.mean import Mean
from volsim.core.observation_driven.process import ConditionalProcess, Order
from volsim.core.observation_driven.sample import Presample, Sample, Specification, standardise
from volsim.core.parameters import Parameter
from volsim.core.regression.kernels import SINGULAR, augmented, fitted, split_fixed
from volsim.core.regression.process import MAX_VALUES
from volsim.core.settings import SettingError
from volsim.core.ties import DEGENERATE, notes_on_ties
from volsim.numerics import Floats
from volsim.numerics.dense import propagate
from volsim.numerics.elementwise import log_of
from volsim.numerics.recursions.interpreter import number, numbers_of

MAX_PARAMETERS = 60


class ConditionalEstimator(RegressionForecaster):
    advice = SINGULAR | DEGENERATE

    ar_lags: Order = 0
    """Lags of y in the mean. Each lag costs one observation."""

    @abstractmethod
    def dynamics(self) -> Dynamics: ...

    def dynamics_for(self, layout: Layout) -> Dynamics:
        """The dynamics, including any variance regressors that datasets of this layout have."""
        return self.dynamics()

    @property
    def has_variance_in_mean(self) -> bool:
        return False

    @property
    def error_lags(self) -> int:
        """The order of the mean's moving average."""
        return 0

    @property
    def first_date(self) -> int:
        """The number of dates that only supply lags."""
        return max(self.ar_lags, self.dynamics().measure_lags)

    @cached_by_columns
    def mean_model(self, layout: Layout | None = None) -> Mean:
        """The model of the conditional mean. Without a layout, it has no regressors."""
        columns = tuple(self.columns_in_mean(layout)) if layout else ()
        in_mean = self.has_variance_in_mean
        return Mean(self.mean, self.ar_lags, columns, in_mean, ma_lags=self.error_lags)

    def presample_rule(self) -> Presample:
        return "sample"

    def columns_in_mean(self, layout: Layout) -> list[int]:
        """The numbers of the regressors in the mean, other than the constant, which is number 1."""
        return list(range(2, layout.regressors + 1)) if self.regressors else []

    @property
    def ar_order(self) -> int:
        return self.ar_lags + self.error_lags

    @property
    def benchmark_lags(self) -> int:
        return self.ar_lags

    @cached_by_columns
    def fitted_model(self, layout: Layout) -> ConditionalModel:
        dynamics = self.dynamics_for(layout)
        return conditional_model(self.mean_model(layout), dynamics, self.presample_rule())

    def description(self, layout: Layout) -> Description:
        mean, dynamics = self.mean_model(layout), self.dynamics_for(layout)
        name, equations = dynamics.description()
        name += " in mean" if mean.in_mean else ""
        title = f"{mean.title()}{name} with {dynamics.dist.title} errors"
        of_the_mean = regression([each.name for each in mean.parameters], "uₜ")
        return Description(title, [of_the_mean, *equations])

    def errors(self, point: Mapping[str, float], series: int) -> tuple[Distribution, Shapes]:
        return (dist := self.dynamics().dist), {name: point[name] for name in dist.names}

    def coefficients(self, layout: Layout) -> list[str]:
        return [each.name for each in self.mean_model(layout).coefficients]

    @cached_by_columns
    def declared(self, layout: Layout) -> Sequence[Parameter]:
        """The parameters of the mean, the variance and the distribution, in that order."""
        mean, dynamics = self.mean_model(layout), self.dynamics_for(layout)
        return *mean.parameters, *dynamics.parameters(), *dynamics.dist.parameters

    @cached_by_columns
    def model_parameters(self, layout: Layout) -> list[str]:
        return [each.name for each in self.declared(layout)]

    def fewest(self, layout: Layout) -> int:
        return self.first_date + 2 * len(self.model_parameters(layout))

    def check(self, layout: Layout) -> None:
        if (count := len(self.model_parameters(layout))) > MAX_PARAMETERS:
            raise SettingError("", f"has {count} parameters. The limit is {MAX_PARAMETERS}")
        layout.check_length(self.fewest(layout))
        if (size := layout.n * len(self.coefficients(layout))) > MAX_VALUES:
            raise SettingError("", f"has n × coefficients {size:,}. The limit is {MAX_VALUES:,}")
        super().check(layout)

    def footprint(self, layout: Layout) -> int:
        return 2 * (layout.values + layout.n * self.ar_lags)

    def truth_within(self, process: ConditionalProcess) -> dict[str, float] | None:
        """The identified true values, or None if the estimated model does not nest the process."""
        layout, own, errors = process.layout(), process.values(), process.distribution
        names, dynamics = self.model_parameters(layout), self.dynamics_for(layout)
        extra = {name for name, value in own.items() if value} - {*names, *errors.names}
        if extra or not dynamics.contains(process.dynamics()):
            return None
        known = {**dict.fromkeys(names, 0.0), **dynamics.nesting_values, **own}
        derived = numbers_of(replace(dynamics, dist=errors).derived(known))
        lost = dynamics.unidentified(known) | self.mean_model(layout).unidentified(known)
        if not dynamics.dist.contains(errors):  # these would be computed with the wrong errors
            lost |= {x for x, y in numbers_of(dynamics.derived(known)).items() if y != derived[x]}
        known |= derived
        if dynamics.is_constant(known):
            lost |= self.mean_model(layout).lost_at_constant_variance()
        if errors != dynamics.dist:  # a special case keeps its shape only within a wider family
            is_special = errors.names and dynamics.dist.contains(errors)
            lost |= set() if is_special else {*errors.names, *dynamics.dist.names}
        return {name: x for name, x in known.items() if name not in lost}

    def truth(self, process: Process) -> dict[str, float]:
        """All true values if the model nests the process, or the mean's if only that is right."""
        is_alone = not process.layout().series
        known = is_alone and isinstance(process, ConditionalProcess) and self.truth_within(process)
        if known:
            return known
        layout = self.view(process.layout())
        whole = len(self.columns_in_mean(layout)) == layout.regressors - 1
        mean = mean_truth(process, self.ar_lags, whole)
        if self.mean_model().nonlinear or (mean.get("const") and not self.mean):
            return {}
        mean = {name.replace("beta", "x"): value for name, value in mean.items()}
        return {name: mean[name] for name in self.coefficients(layout) if name in mean}

    @cached_by_columns
    def _specification(self, layout: Layout) -> Specification:
        dynamics = self.dynamics_for(layout)
        return Specification(self.mean_model(layout), dynamics, self.presample_rule())

    def standardised(
        self, batch: Batch, fixed: Mapping[str, float]
    ) -> tuple[Specification, Sample]:
        layout, p = batch.layout, self.first_date
        spec = self._specification(layout)
        x, y = spec.mean.design(batch)[:, p - self.ar_lags :], batch.y[:, p:]
        if fixed:
            spec = replace(spec, mean=spec.mean.holding(fixed))
            x, known_mean = split_fixed(x, self.coefficients(layout), fixed)
            y = y - known_mean
        exogenous = batch.x[:, p:, [j - 1 for j in spec.dynamics.exogenous] or slice(0)]
        given, log_measure = batch.ragged(augmented(x, y)), None
        if spec.dynamics.measure:
            measure = batch.x[:, p - spec.dynamics.measure_lags :, spec.dynamics.measure - 1]
            log_measure = log_of(np.where(measure > 0, measure, np.nan))
        sample = standardise(spec, given, exogenous, batch.has_unit_scale, log_measure)
        return spec, sample if batch.is_continuous else sample.minding_ties(batch.y[:, p:])

    def residuals(self, batch: Batch, point: Mapping[str, float], sd: Floats | None) -> Floats:
        assert sd is not None
        model, u = self.mean_model(batch.layout), batch.y[0, self.ar_lags :]
        if names := self.coefficients(batch.layout):
            u = u - fitted(model.design(batch)[0], names, point)
        u, price = u[-len(sd) :], number(model.price_of_risk(point))
        if model.ma_lags:
            weights = -np.reshape([point[x.name] for x in model.error_lags], (1, -1, 1, 1))
            return propagate(weights, (u - price * sd * sd)[None, :, None])[0, :, 0] / sd
        return u / sd - price * sd if model.in_mean else u / sd

    def notes(self, batch: Batch) -> list[str]:
        no_moments = self.dynamics().why_no_moments if self.horizon > 1 else None
        return notes_on_ties(batch) + super().notes(batch) + ([no_moments] if no_moments else [])
