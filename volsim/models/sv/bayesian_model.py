"""The settings and priors of the Bayesian stochastic volatility model."""

import math
from collections.abc import Mapping, Sequence
from typing import ClassVar, Literal

from volsim.core.base import Batching
from volsim.core.batch import Layout
from volsim.core.mcmc import SELF_TUNING_ADVICE, BurnIn, Draws, Mcmc
from volsim.core.priors.families import Prior
from volsim.core.priors.setting import FAMILIES, fixed_values
from volsim.core.priors.support import Support
from volsim.models.sv import implied
from volsim.models.sv.common import ZeroAware
from volsim.models.sv.process import Start


class BayesianSv(ZeroAware, Mcmc):
    batching: ClassVar[Batching] = Batching(has_few_lanes=True)
    advice: ClassVar[Mapping[str, str]] = {**ZeroAware.advice, **SELF_TUNING_ADVICE}
    fit_only: ClassVar[frozenset[str]] = ZeroAware.fit_only | {"keep_latent"}
    unbounded: ClassVar[frozenset[str]] = frozenset({"kurtosis"})
    derived: ClassVar[frozenset[str]] = frozenset(implied.NAMES)
    fewest: ClassVar[int] = 10
    supports: ClassVar[Mapping[str, Support]] = {
        "phi": "correlation",
        "sigma2": "positive",
        "nu": "above_two",
        "rho": "correlation",
    }

    burn_in: BurnIn = 1000
    """Iterations discarded at the start of each chain. The sampler tunes itself in them."""
    draws: Draws = 5000
    """Draws kept from each chain."""
    dist: Literal["normal", "t"] = "normal"
    """The distribution of the errors."""
    leverage: bool = False
    """Whether each error is correlated with the shock to the next log variance."""
    start: Start = "stationary"
    """Whether the first log variance has its stationary distribution, or is N(mu, sigma2)."""
    sampler: Literal["fast", "single_move"] = "fast"
    """How the log variances are redrawn: in blocks ("fast"), or one at a time ("single_move"),
    which needs far more iterations."""
    keep_latent: bool = False
    """In a fit, keep every draw of the log variance path, in the table `latent`."""

    def _volatility_parameters(self) -> list[str]:
        return ["mu", "phi", "sigma", *["nu"] * (self.dist == "t"), *["rho"] * self.leverage]

    def prior_families(self, layout: Layout) -> dict[str, Sequence[str]]:
        names = ["sigma2" if name == "sigma" else name for name in self._volatility_parameters()]
        return {name: FAMILIES[self.support(name)] for name in names + self.coefficients(layout)}

    def default_priors(self, layout: Layout) -> dict[str, Prior]:
        return {
            "mu": Prior("normal", (0.0, 100.0)),
            "phi": Prior("beta", (5.0, 1.5)),
            "sigma2": Prior("gamma", (0.5, 0.5)),
            "nu": Prior("exponential", (0.1,)),
            "rho": Prior("beta", (4.0, 4.0)),
        } | dict.fromkeys(self.coefficients(layout), Prior("normal", (0.0, 1e4)))

    def model_parameters(self, layout: Layout) -> list[str]:
        return self._volatility_parameters() + self.coefficients(layout)

    def quantities(self, layout: Layout) -> list[str]:
        return [*self.model_parameters(layout), "sigma2", *implied.NAMES]

    def constants(self) -> dict[str, float]:
        fixed = fixed_values(self.priors)
        if "sigma2" not in fixed:
            return fixed
        fixed["sigma"] = math.sqrt(fixed["sigma2"])
        if "phi" not in fixed or (self.dist == "t" and "nu" not in fixed):
            return fixed
        moments = implied.implied_by(
            fixed["phi"], fixed["sigma"], fixed.get("rho", 0.0), fixed.get("nu")
        )
        if self.leverage and "rho" not in fixed:
            del moments["acf_squares"]
        return fixed | moments
