"""The settings and priors of msv.bayes.

A prior on `mu`, `phi`, `sigma2` or `correlation` stands for all the parameters of that kind.
"""

import math
from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from volsim.core.base import Batching
from volsim.core.batch import Layout, Shaped
from volsim.core.description import Description
from volsim.core.joint.estimator import JointForecaster
from volsim.core.joint.pairs import all_pairs, correlation_matrix
from volsim.core.mcmc import SELF_TUNING_ADVICE, BurnIn, Draws, Mcmc
from volsim.core.priors.families import Prior
from volsim.core.priors.setting import FAMILIES, fixed_values
from volsim.core.priors.support import Support
from volsim.models.sv.bayes import SvBayes
from volsim.models.sv.process import Start
from volsim.numerics import Floats
from volsim.numerics.dense import cholesky

_KINDS = ("mu", "phi", "sigma2", "correlation")
_SUPPORTS: dict[str, Support] = {
    "phi": "correlation",
    "sigma2": "positive",
    "correlation": "correlation",
}


def without_index(name: str) -> str:
    return name.partition("_")[0]


def _numbered(kinds: Sequence[str], series: int) -> list[str]:
    return [f"{kind}_{i + 1}" for i in range(series) for kind in kinds]


class BayesianMsv(JointForecaster, Mcmc):
    batching: ClassVar[Batching] = Batching(has_few_lanes=True)
    advice: ClassVar[Mapping[str, str]] = SELF_TUNING_ADVICE
    ignores_regressors: ClassVar[bool] = True

    burn_in: BurnIn = 1000
    """Iterations discarded at the start of each chain. The sampler tunes itself in them."""
    draws: Draws = 5000
    """Draws kept from each chain."""
    start: Start = "stationary"
    """Whether the first log variance has its stationary distribution, or is N(mu, sigma2)."""

    def description(self, layout: Layout) -> Description:
        return Description(
            "multivariate stochastic volatility",
            [
                "yᵢ,ₜ = exp(hᵢ,ₜ/2) εᵢ,ₜ, where εₜ ~ N(0, R)",
                "hᵢ,ₜ₊₁ = μᵢ + φᵢ (hᵢ,ₜ − μᵢ) + σᵢ ηᵢ,ₜ",
            ],
        )

    @property
    def margin(self) -> SvBayes:
        """The model that each series follows alone."""
        return SvBayes.model_construct(start=self.start, regressors=False)

    def view(self, data: Shaped) -> Shaped:
        return data.as_several()

    def support(self, name: str) -> Support | None:
        return _SUPPORTS.get(without_index(name))

    def _with_priors(self, layout: Layout) -> list[str]:
        return _numbered(_KINDS[:3], layout.series) + all_pairs(layout.series).names

    def prior_families(self, layout: Layout) -> dict[str, Sequence[str]]:
        return {
            name: FAMILIES[self.support(name)] for name in (*_KINDS, *self._with_priors(layout))
        }

    def all_priors(self, layout: Layout) -> dict[str, Prior | None]:
        """Those of sv.bayes. Uniform priors on the correlations make R uniform, which is LKJ(1)."""
        usual = self.margin.default_priors(Layout(layout.n)) | {
            "correlation": Prior("beta", (1.0, 1.0))
        }
        known = usual | self.priors
        return {
            name: known.get(name, known[without_index(name)]) for name in self._with_priors(layout)
        }

    def model_parameters(self, layout: Layout) -> list[str]:
        return all_pairs(layout.series).names + _numbered(("mu", "phi", "sigma"), layout.series)

    def quantities(self, layout: Layout) -> list[str]:
        return self.model_parameters(layout) + _numbered(["sigma2"], layout.series)

    def constants_in(self, layout: Layout) -> dict[str, float]:
        fixed = fixed_values({name: x for name, x in self.all_priors(layout).items() if x})
        variances = {name: x for name, x in fixed.items() if without_index(name) == "sigma2"}
        return fixed | {
            name.replace("sigma2", "sigma"): math.sqrt(x) for name, x in variances.items()
        }

    def admits(self, values: Mapping[str, Floats]) -> NDArray[np.bool_]:
        series = sum(without_index(name) == "mu" for name in values)
        return super().admits(values) & ~cholesky(correlation_matrix(values, series))[1]
