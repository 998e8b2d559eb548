"""The estimators swarch.mle, ms_garch.mle and ms_garch.bayes."""

import functools
import itertools
import re
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from math import inf
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field

from volsim.core.base import Process, highest_lag
from volsim.core.batch import Layout
from volsim.core.distributions.registry import DISTRIBUTIONS
from volsim.core.mcmc import BurnIn, Draws
from volsim.core.observation_driven.bayes import Bayes, Sampler
from volsim.core.observation_driven.estimator import ConditionalEstimator
from volsim.core.observation_driven.likelihood import Likelihood, Table, likelihood_of
from volsim.core.observation_driven.mle import Mle
from volsim.core.observation_driven.nesting import fewer
from volsim.core.observation_driven.peaks import Optimum
from volsim.core.observation_driven.process import Order
from volsim.core.observation_driven.sample import Presample, Sample, Specification
from volsim.core.parameters import POSITIVE, SHARE, Values
from volsim.core.priors import fixed_values
from volsim.core.settings import SettingError, Whole, checks_settings
from volsim.models.switching import chain
from volsim.models.switching.chain import MARGINAL_EVERY, MARGINAL_STEPS, filter_slots
from volsim.models.switching.fitted import REGIMES, SwitchingModel, regime_probabilities
from volsim.models.switching.markov import FEWEST_VISITS, MAX_REGIMES, exits, with_transitions
from volsim.models.switching.ms_garch import KINDS, MsGarchDynamics, by_regime
from volsim.models.switching.processes import MAX_SWARCH_LAGS, MsGarch, Swarch
from volsim.models.switching.search import AnyDynamics, coordinates, point_of, search
from volsim.models.switching.swarch import SwarchDynamics
from volsim.numerics import Floats, Integers
from volsim.numerics.recursions.objective import Maximum
from volsim.numerics.recursions.terms import Number, inputs

_MAX_FILTERED = 2 * 10**7  # dates × sequences of regimes

_EMPTY = {
    "empty_regime": f"a regime is expected to hold fewer than {FEWEST_VISITS} dates, so its "
    "parameters mean little. Try fewer regimes, or t errors"
}
_NUMBERS = range(1, MAX_REGIMES + 1)
_OF_REGIMES = re.compile(r"(omega|alpha|beta|persistence|duration|p)((_\d)+)")

_model = functools.lru_cache(maxsize=64)(SwitchingModel)


class _SwitchingEstimator(ConditionalEstimator):
    tables = (REGIMES,)

    regimes: Annotated[Whole, Field(ge=2, le=MAX_REGIMES)] = 2
    """The number of regimes."""
    dist: Literal["normal", "t", "skew_t"] = "normal"
    """The distribution of the errors."""

    @abstractmethod
    def dynamics(self) -> AnyDynamics: ...

    def numbers_by_date(self, layout: Layout) -> int:
        return super().numbers_by_date(layout) + 4 * self.regimes

    def fitted_model(self, layout: Layout) -> SwitchingModel:
        return _model(self.mean_model(layout), self.dynamics_for(layout), self.presample_rule())


class _SwitchingMle(_SwitchingEstimator, Mle):
    advice = {**Mle.advice, **_EMPTY}

    starts: Annotated[Whole, Field(ge=1, le=1024)] = 32
    """The number of starting points. The likelihood has many local maxima: the highest is taken."""

    def derived_parameters(self) -> list[str]:
        names = [each.name for each in self.dynamics().parameters()] + self.dynamics().dist.names
        return list(self.dynamics().derived(dict(zip(names, inputs(len(names)), strict=True))))

    def ranges(self, layout: Layout) -> Mapping[str, tuple[float, float]]:
        positive = dict.fromkeys(("a", "g", "omega", "persistence"), POSITIVE)
        kinds = positive | {"duration": (1.0, inf)}
        kinds |= dict.fromkeys(("p", "alpha", "beta"), SHARE)
        names = self.parameters(layout)
        own = {x: kinds[kind] for x in names if (kind := x.partition("_")[0]) in kinds}
        return {**super().ranges(layout), **own}

    def likelihood(self, spec: Specification) -> Likelihood:
        return likelihood_of(spec, coordinates)

    def search(self, likelihood: Likelihood, sample: Sample) -> Maximum:
        return search(likelihood, sample, self.starts)

    def nested(self) -> list[Self]:
        return super().nested() + [self.simpler(regimes=self.regimes - 1)] * (self.regimes > 2)

    @property
    def _searches(self) -> float:
        """The approximate cost in local searches, counting the cheaper ones of nested models."""
        return self.starts * (1 + 0.7 * len(self.nested()))

    @staticmethod
    def point_of(dynamics: Any, nested: Any, values: Values) -> dict[str, Number]:
        return point_of(dynamics, nested, values)

    def own_warnings(self, optimum: Optimum) -> dict[str, Any]:
        visits = optimum.likelihood.visits(optimum.found.point, optimum.sample)
        return {"empty_regime": visits.min(axis=1) < FEWEST_VISITS}

    def own_paths(self, filtered: Floats, values: Mapping[str, float]) -> dict[str, Floats]:
        transition = np.array(self.dynamics().transition(values))
        return {"regimes": regime_probabilities(filtered, transition)[None]}


class SwarchMle(_SwitchingMle):
    """Maximum likelihood for switching ARCH, by Hamilton's filter, from several starts."""

    name = "swarch.mle"
    revision = 3

    mean: bool = True
    """Whether to estimate a constant in the mean. Otherwise the constant is zero."""
    ar_lags: Order = 1
    """Lags of y in the mean. Each lag costs one observation."""
    arch_lags: Annotated[Whole, Field(ge=0, le=MAX_SWARCH_LAGS)] = 1
    """Lags of w² in the equation of h. The cost grows as regimes^(arch_lags + 1)."""
    leverage: bool = False
    """Whether a negative error has an extra effect on the variance, with the coefficient xi."""

    @checks_settings
    def _check_leverage(self) -> None:
        if self.leverage and not self.arch_lags:
            raise SettingError("leverage", "has no effect with arch_lags = 0")

    def dynamics(self) -> SwarchDynamics:
        return SwarchDynamics(DISTRIBUTIONS[self.dist], self.regimes, self.arch_lags, self.leverage)

    @classmethod
    def resembling(cls, process: Process, names: Sequence[str]) -> Self | None:
        if not isinstance(process, Swarch):
            return None
        own, known = process.dynamics(), [*names, *process.values()]
        return cls.model_construct(
            dist=own.dist.name,
            regimes=own.regimes,
            ar_lags=highest_lag(known, "ar"),
            arch_lags=min(highest_lag(known, "a"), MAX_SWARCH_LAGS),
            leverage="xi" in known,
        )

    def nested(self) -> list[Self]:
        models = super().nested() + [self.simpler(leverage=False)] * self.leverage
        if self.arch_lags > self.leverage:
            models.append(self.simpler(arch_lags=fewer(self.arch_lags)))
        return models

    def _sequences(self) -> int:
        return self.regimes * len(self.dynamics().histories)

    def check(self, layout: Layout) -> None:
        super().check(layout)
        if layout.n > (most := _MAX_FILTERED // self._sequences()):
            raise SettingError("arch_lags", f"allows {most:,} observations. There are {layout.n:,}")

    def seconds(self, layout: Layout) -> float:
        size = len(self.model_parameters(layout))
        return self._searches * layout.n * size * (2e-8 * self._sequences() + 4e-9 * size)


def _order(values: Mapping[str, Any]) -> Integers:
    """The regimes' indices from the lowest unconditional variance up, as (regimes, …)."""
    return np.argsort([w / (1 - a - b) for w, a, b in by_regime(values)], axis=0, kind="stable")


class MsGarchMle(_SwitchingMle):
    """Maximum likelihood for Markov-switching GARCH(1,1), by Hamilton's filter, from several
    starts. Each regime is stationary and starts at its unconditional variance. The first date is
    left out of the likelihood."""

    name = "ms_garch.mle"
    revision = 3

    variant: Literal["haas", "gray"] = "haas"
    """The earlier variance that β multiplies: see the process ms_garch. For the variant "path" use
    ms_garch.bayes."""

    def dynamics(self) -> MsGarchDynamics:
        return MsGarchDynamics(DISTRIBUTIONS[self.dist], self.regimes, self.variant)

    @classmethod
    def resembling(cls, process: Process, names: Sequence[str]) -> Self | None:
        if not isinstance(process, MsGarch):
            return None
        own, lags = process.dynamics(), highest_lag([*names, *process.values()], "ar")
        return cls.model_construct(
            dist=own.dist.name, regimes=own.regimes, variant=own.variant, mean=True, ar_lags=lags
        )

    def seconds(self, layout: Layout) -> float:
        return self._searches * layout.n * 1e-8 * len(self.model_parameters(layout)) ** 2

    @property
    def _keeps_its_labels(self) -> bool:
        """Whether a fixed value belongs to one regime, so that the regimes cannot be reordered."""
        return any(name.startswith((*KINDS, "p_")) for name in self.fixed)

    def table(self, optimum: Optimum) -> Table:
        """Renumber the regimes by unconditional variance. The search takes them in any order."""
        table = super().table(optimum)
        if self._keeps_its_labels:
            return table
        order = _order({name: row[:, 0] for name, row in table.rows.items()})

        def in_order(found: dict[str, Any]) -> dict[str, Any]:
            own = dict(found)
            for name in found:
                if match := _OF_REGIMES.fullmatch(name):
                    indices = (order[int(j) - 1] + 1 for j in match[2][1:].split("_"))
                    numbers = zip(*indices, strict=True)
                    labels = ("_".join([match[1], *map(str, each)]) for each in numbers)
                    own[name] = np.array([found[label][i] for i, label in enumerate(labels)])
            return own

        free = dict.fromkeys(table.rows, np.zeros(order.shape[1], bool))
        return table._replace(rows=in_order(table.rows), on_bound=in_order(free | table.on_bound))

    def own_paths(self, filtered: Floats, values: Mapping[str, float]) -> dict[str, Floats]:
        own = super().own_paths(filtered, values)
        return own if self._keeps_its_labels else {"regimes": own["regimes"][:, :, _order(values)]}


class MsGarchBayes(_SwitchingEstimator, Bayes):
    """The posterior of path-dependent Markov-switching GARCH(1,1), by particle Gibbs and
    particle-marginal moves. The priors are truncated so that each regime is stationary, and the
    unconditional variances rise with the regime's number."""

    name = "ms_garch.bayes"
    revision = 3
    advice = {**Bayes.advice, **_EMPTY}
    unbounded = frozenset(f"duration_{j}" for j in _NUMBERS)
    derived = unbounded | {f"persistence_{j}" for j in _NUMBERS}
    derived |= {f"p_{i}_{j}" for i, j in itertools.permutations(_NUMBERS, 2)}

    burn_in: BurnIn = 4000
    """Iterations discarded at the start of each chain, during which the sampler tunes itself."""
    draws: Draws = 10_000
    """Draws kept from each chain."""
    variant: Literal["path"] = "path"
    """Only the path-dependent variant is sampled. For "haas" or "gray" use ms_garch.mle."""
    particles: Annotated[Whole, Field(ge=2, le=1000)] = 4
    """The number of candidate regime paths for each block of dates, including the current one."""

    def dynamics(self) -> MsGarchDynamics:
        return MsGarchDynamics(DISTRIBUTIONS[self.dist], self.regimes, self.variant)

    def presample_rule(self) -> Presample:
        return "unconditional"

    def completed(self, values: Values) -> dict[str, Number]:
        return with_transitions(values, self.regimes)

    def starts(self) -> list[dict[str, float]]:
        starts = []
        cases = itertools.product([(0.1, 0.8), (0.1, 0.4), (0.01, 0.01)], [2, 20])
        for (alpha, beta), ratio in cases:
            start = dict.fromkeys(exits(self.regimes), 0.5)
            for j in _NUMBERS[: self.regimes]:
                omega = (1 - alpha - beta) * ratio**j / ratio ** (self.regimes // 2) / 1.5
                start |= {f"omega_{j}": omega, f"alpha_{j}": alpha, f"beta_{j}": beta}
                start[f"p_{j}_{j}"] = 0.97
            starts.append(start)
        return starts

    def seconds(self, layout: Layout) -> float:
        cost = self.dynamics().dist.density_cost
        children = self.regimes * filter_slots(layout.n, self.regimes)
        filters = (MARGINAL_STEPS + 1) / MARGINAL_EVERY
        each = 1e-9 * self.regimes**2 * (2 + self.particles) + 2e-8 * cost
        each += 1e-9 * (2 + cost) * children * filters
        return self.iterations * (1e-6 + layout.n * each)

    def sampler(self) -> Sampler:
        fixed = frozenset(fixed_values(self.priors).items())
        return functools.partial(chain.sample, self.dynamics(), fixed, self.particles)
