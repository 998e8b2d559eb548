"""An observation-driven model with its priors, from which a posterior is built.

Default priors are stated for data of unit scale, and are rescaled to the data. All priors are
truncated to the region where the model is stationary.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from volsim.core.base import Batching
from volsim.core.batch import Layout
from volsim.core.mcmc import BurnIn, Draws, Mcmc
from volsim.core.observation_driven.estimator import ConditionalEstimator
from volsim.core.parameters import Parameter, Values
from volsim.core.priors.families import Prior
from volsim.core.priors.setting import FAMILIES, fixed_values
from volsim.core.priors.support import Support
from volsim.core.settings import SettingError
from volsim.numerics import Floats
from volsim.numerics.recursions.interpreter import number, on_arrays
from volsim.numerics.recursions.terms import Number, inputs, reachable


def _is_known(x: Number) -> bool:
    return all(term.op != "input" for term in reachable([x]))


class BayesianModel(ConditionalEstimator, Mcmc):
    batching: ClassVar[Batching] = Batching(has_few_lanes=True)
    advice: ClassVar[Mapping[str, str]] = {
        **ConditionalEstimator.advice,
        "no_start": "no stationary model was found that the priors allow. Check any fixed values",
        "stuck": "a parameter never moved. Try more burn_in, and check the priors",
        "low_ess": "under 100 effective draws. Try more draws, or raise thin",
    }
    study_only: ClassVar[frozenset[str]] = Mcmc.study_only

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

    def constants(self) -> dict[str, float]:
        return {name: number(x) for name, x in self._everything().items() if _is_known(x)}

    def admits(self, values: Mapping[str, Floats]) -> NDArray[np.bool_]:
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
