"""An observation-driven model with its priors, from which a posterior is built.

Default priors are stated for data of unit scale, and are rescaled to the data. All priors are
truncated to the region where the model is stationary. On unbounded coordinates z, the compiled
log posterior is

    log p(z | y) = log p(y | θ(z)) + log p(θ(z)) + log |dθ/dz| + a constant

It is −∞ wherever one of `BayesianModel.constraints` is not positive.
"""

import functools
import json
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from math import inf, prod
from typing import Any

import numpy as np

from volsim.core.base import Batching
from volsim.core.batch import Batch, Layout
from volsim.core.evidence import DataDensity, DrawsByName, Units
from volsim.core.mcmc import SELF_TUNING_ADVICE, BurnIn, Draws, Mcmc
from volsim.core.observation_driven.estimator import ConditionalEstimator
from volsim.core.observation_driven.sample import Specification, Symbols
from volsim.core.parameters import Parameter, Values
from volsim.core.priors import FAMILIES, Prior, Support, coordinate, fixed_values, within
from volsim.core.settings import SettingError
from volsim.numerics import Bools, Floats
from volsim.numerics.recursions.interpreter import number, on_arrays
from volsim.numerics.recursions.objective import quick_total
from volsim.numerics.recursions.program import Program
from volsim.numerics.recursions.terms import Number, add_up, greatest, inputs, log, reachable, where


def _is_known(x: Number) -> bool:
    return all(term.op != "input" for term in reachable([x]))


class BayesianModel(ConditionalEstimator, Mcmc):
    batching = Batching(has_few_lanes=True)
    advice = {
        **ConditionalEstimator.advice,
        "no_start": "no stationary model was found that the priors allow. Check any fixed values",
        **SELF_TUNING_ADVICE,
    }
    study_only = Mcmc.study_only

    burn_in: BurnIn = 3000
    """Iterations discarded at the start of each chain, during which the sampler tunes itself."""
    draws: Draws = 5000
    """Draws kept from each chain."""

    @abstractmethod
    def starts(self) -> list[dict[str, float]]:
        """Candidate starting values for data of unit scale. A chain starts at the most probable."""

    def completed(self, values: Values) -> dict[str, Number]:
        """The sampled values, plus any that the dynamics need and that are functions of them."""
        return dict(values)

    def constraints(self, values: Values) -> list[Number]:
        """Quantities that are all positive where the priors have mass."""
        dynamics = self.dynamics()
        own = dynamics.stationarity_constraints(values) + dynamics.prior_constraints(values)
        mean = self.mean_model()
        return own + mean.stationarity_constraints(values) + mean.invertibility_constraints(values)

    def with_priors(self, layout: Layout | None = None) -> dict[str, Parameter]:
        """The parameters that have priors, by name. Only the regressors' need a layout."""
        dynamics, mean = self.dynamics(), self.mean_model(layout)
        declared = (*mean.parameters, *dynamics.sampled_parameters(), *dynamics.dist.parameters)
        return {each.name: each for each in declared}

    def fewest(self, layout: Layout) -> int:
        return self.ar_lags + len(self.coefficients(layout)) + 2

    def support(self, name: str) -> Support | None:
        declared = self.with_priors()
        return declared[name].support if name in declared else None

    def prior_families(self, layout: Layout) -> dict[str, Sequence[str]]:
        return {name: FAMILIES[each.support] for name, each in self.with_priors(layout).items()}

    def default_priors(self, layout: Layout) -> dict[str, Prior]:
        return {name: x.prior for name, x in self.with_priors(layout).items() if x.prior}

    def _everything(self, layout: Layout | None = None) -> dict[str, Number]:
        """Every quantity as a symbolic term, or as a number where fixed priors determine it."""
        names = self.with_priors(layout)
        free: Values = dict(zip(names, inputs(len(names)), strict=True))
        values = self.completed({**free, **fixed_values(self.priors)})
        return values | self.dynamics().derived(values)

    def quantities(self, layout: Layout) -> list[str]:
        return list(self._everything(layout))

    def constants_in(self, layout: Layout) -> dict[str, float]:
        return {name: number(x) for name, x in self._everything().items() if _is_known(x)}

    def admits(self, values: Mapping[str, Floats]) -> Bools:
        inside = super().admits(values)
        for constraint in on_arrays(lambda own: self.constraints(self.completed(own)), values):
            inside &= constraint > 0
        return inside

    def check(self, layout: Layout) -> None:
        without_default = (name for name, each in self.with_priors().items() if not each.prior)
        if lacking := [name for name in without_default if name not in self.priors]:
            raise SettingError("priors", f"is needed for {', '.join(lacking)}: there is no default")
        super().check(layout)
        constraints = self.constraints(self._everything(layout))
        if any(_is_known(each) and number(each) <= 0 for each in constraints):
            raise SettingError("priors", "fix values that the model does not allow together")


def _stretch(parameter: Parameter, values: Values) -> Number:
    """The factor 1 − β if the sampler moves ω/(1 − β), to straighten their ridge, or else 1."""
    return 1 - values[parameter.ridge_with] if parameter.ridge_with else 1.0


def _start(free: Sequence[Parameter], given: dict[str, float], fixed: Values) -> list[float]:
    values = {each.name: each.start for each in free} | given
    stretches = (number(_stretch(each, {**values, **fixed})) for each in free)
    pairs = zip(free, stretches, strict=True)
    return [coordinate(x.support, values[x.name] / stretch) for x, stretch in pairs]


class LogPosterior:
    """The compiled programs that a sampler calls. Each takes a point and a `Sample`."""

    def __init__(self, method: BayesianModel, spec: Specification, layout: Layout) -> None:
        symbols, fixed = Symbols(spec), fixed_values(method.priors)
        free = [each for name, each in method.with_priors(layout).items() if name not in fixed]
        point, k = inputs(len(free)), len(spec.coefficients)
        values, log_slopes = symbols.coefficients(point[:k]), dict[str, Number]()
        for each, z in zip(free[k:], point[k:], strict=True):
            values[each.name], log_slopes[each.name] = within(each.support, z)
        values |= fixed
        for each in (each for each in free if each.ridge_with):
            values[each.name] *= (stretch := _stretch(each, values))
            log_slopes[each.name] += 0.0 if stretch == 1 else log(stretch)
        held = spec.in_units(values, 1 / symbols.scale)
        values = method.completed(values | {name: held[name] for name in fixed if name in held})

        # A user's prior is on the parameter as it is reported, and a default one in standard units.
        reported, defaults = symbols.reported(values), method.default_priors(layout)
        standard = values | spec.in_units(values, symbols.scale / symbols.unit)
        for name in (each.name for each in spec.mean.free if each.power):
            standard[name] = values[name] * symbols.sizes[name] / symbols.unit
        log_prior = add_up(log_slopes.values())
        for each in free:
            given = method.priors.get(each.name)
            x = (reported if given else standard)[each.name]
            log_prior += (given or defaults[each.name]).on(each.support).log_kernel(x)
        for constraint in method.constraints(values):
            log_prior = where(constraint > 0, log_prior, -inf)

        self.values, self.observed = values, symbols.observe(values, point[:k])
        self.residual = symbols.residual(point[:k])
        self.inputs, self.row = [*point, *symbols.constants], symbols.row
        density = log_prior + quick_total(self.observed.log_density)
        self.density = Program(self.inputs, self.row, [density])
        self.report = Program(self.inputs, [], [reported[n] for n in method.sampled(layout)])
        log_variance = log(self.observed.variance) + 2 * log(symbols.scale)
        ends = [*values.values(), *self.observed.state]
        self.filter = Program(self.inputs, self.row, ends, [log_variance])
        self.starts: Floats = np.array([_start(free, each, fixed) for each in method.starts()])
        self._symbols = symbols

    @functools.cached_property
    def damped(self) -> Program:
        """A program for δ once the roots of the least-squares autoregression are scaled by λ."""
        symbols, (factor,) = self._symbols, inputs(1)
        zeros = [0.0] * len(symbols.spec.coefficients)
        fitted, lags = symbols.coefficients(zeros), enumerate(symbols.spec.mean.dynamic_names, 1)
        values = {x: prod([factor] * lag) * fitted[x] for lag, x in lags if x in fitted}
        return Program([factor, *symbols.constants], [], symbols.deltas(values, zeros))

    @functools.cached_property
    def sharpest(self) -> Program:
        """A program for the highest log density of any date, to detect a collapsed variance."""
        return Program(self.inputs, self.row, [greatest(self.observed.log_density)])


_COMPILED: dict[Any, LogPosterior] = {}
_MOST_KEPT = 32


def log_posterior_of(method: BayesianModel, spec: Specification, layout: Layout) -> LogPosterior:
    key = (spec, json.dumps(method.model_dump(mode="json", include={"priors"}), sort_keys=True))
    if (log_posterior := _COMPILED.get(key)) is None:
        if len(_COMPILED) >= _MOST_KEPT:
            _COMPILED.clear()
        log_posterior = _COMPILED[key] = LogPosterior(method, spec, layout)
    return log_posterior


@functools.lru_cache(maxsize=32)
def _programs(spec: Specification, names: tuple[str, ...]) -> tuple[Program, Program]:
    """Programs for the log likelihood, and for the `Units` of the default priors.

    The second gives each parameter in the user's units when its standardised value is 0, and 1.
    """
    symbols, slopes = Symbols(spec), {each.name for each in spec.mean.free if each.power}
    values, given = dict(zip(names, point := inputs(len(names)), strict=True)), symbols.constants
    standard = values | spec.in_units(values, 1 / symbols.scale)
    each = symbols.observe(standard, symbols.deltas(values)).log_density - log(symbols.scale)
    ends = []
    for name in names:
        for x in (0.0, 1.0):
            plain = x * symbols.unit / symbols.sizes[name] if name in slopes else x
            ends.append(spec.in_units(values | {name: x}, symbols.unit).get(name, plain))
    density = Program([*point, *given], symbols.row, [quick_total(each)])
    return density, Program([*point, *given], [], ends)


def likelihood(method: BayesianModel, batch: Batch) -> DataDensity:
    (spec, sample) = method.standardised(batch, fixed_values(method.priors))
    names = tuple(method.prior_families(batch.layout))
    density, ends = _programs(spec, names)

    def rows(values: DrawsByName) -> Floats:
        return sample.inputs(np.column_stack([values[name] for name in names]))

    def units(values: DrawsByName) -> Units:
        found = ends(rows(values))[0].T
        each = zip(names, found[::2], found[1::2], strict=True)
        return {name: (zero, one - zero) for name, zero, one in each if name not in method.priors}

    return DataDensity(lambda values: density(rows(values), sample.data)[0][:, 0], units)
