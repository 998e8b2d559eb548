"""The settings and priors of the Bayesian time-varying GQARCH-M model."""

from collections.abc import Mapping, Sequence
from typing import ClassVar, Literal

import numpy as np
from numpy.typing import NDArray

from volsim.core.base import Batching
from volsim.core.batch import Layout
from volsim.core.mcmc import SELF_TUNING_ADVICE, BurnIn, Draws, Mcmc
from volsim.core.priors.families import Prior
from volsim.core.priors.setting import FAMILIES, fixed_values
from volsim.core.priors.support import Support
from volsim.models.tv_gqarch_m.common import TvEstimator
from volsim.models.tv_gqarch_m.model import NAMES, Theta, limits
from volsim.numerics import Floats


class BayesianTv(TvEstimator, Mcmc):
    batching: ClassVar[Batching] = Batching(has_few_lanes=True)
    advice: ClassVar[Mapping[str, str]] = {**TvEstimator.advice, **SELF_TUNING_ADVICE}
    derived: ClassVar[frozenset[str]] = frozenset({"persistence"})
    supports: ClassVar[Mapping[str, Support]] = {
        "phi": "correlation",
        "sigma_u": "positive",
        "omega": "positive",
        "alpha": "share",
        "beta": "share",
    }

    burn_in: BurnIn = 1500
    """Iterations discarded at the start of each chain. The sampler tunes itself in them."""
    draws: Draws = 8000
    """Draws kept from each chain."""
    sampler: Literal["fast", "naive"] = "fast"
    """How each error is redrawn. The time of a sweep grows as n for "fast", and as n squared for
    "naive"."""

    def prior_families(self, layout: Layout) -> dict[str, Sequence[str]]:
        return {name: FAMILIES[self.support(name)] for name in NAMES}

    def default_priors(self, layout: Layout) -> dict[str, Prior]:
        return {
            "delta": Prior("normal", (0.0, 0.2)),
            "phi": Prior("beta", (1.5, 1.5)),
            "sigma_u": Prior("exponential", (5.0,)),
            "omega": Prior("exponential", (3.0,)),
            "alpha": Prior("beta", (1.5, 10.0)),
            "gamma": Prior("normal", (0.0, 1.0)),
            "beta": Prior("beta", (2.0, 1.0)),
        }

    def quantities(self, layout: Layout) -> list[str]:
        return [*NAMES, "persistence"]

    def extras(self, layout: Layout) -> list[str]:
        return ["loglik"]

    def constants(self) -> dict[str, float]:
        fixed = fixed_values(self.priors)
        both = fixed.keys() >= {"alpha", "beta"}
        return fixed | ({"persistence": fixed["alpha"] + fixed["beta"]} if both else {})

    def admits(self, values: Mapping[str, Floats]) -> NDArray[np.bool_]:
        constraints = limits(Theta(**values), "omega" in self.priors)
        return super().admits(values) & (np.array(constraints) > 0).all(axis=0)
