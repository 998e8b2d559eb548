"""The method `sv.bayes`: Bayesian estimation of the stochastic volatility model."""

import math
from collections.abc import Mapping, Sequence
from typing import ClassVar, Self

from volsim.core.base import Process
from volsim.core.batch import Batch, Layout
from volsim.core.mcmc import Chain
from volsim.core.regression.process import slope_names
from volsim.core.settings import SettingError
from volsim.core.tables import OwnTable
from volsim.models.sv.bayesian_model import BayesianSv
from volsim.models.sv.posterior import LATENT, Posterior
from volsim.models.sv.process import Sv

_MAX_LATENT = 5 * 10**7

_LEAST_BESIDE_A_MEAN = -25  # the lowest log variance whose errors survive adding a mean


class SvBayes(BayesianSv):
    """The exact posterior of the stochastic volatility model, by MCMC. Default priors: mu
    normal(0, 100); (phi + 1)/2 beta(5, 1.5); sigma2 gamma(0.5, 0.5); nu − 2 exponential(0.1);
    (rho + 1)/2 beta(4, 4); const and each beta_j normal(0, 10000)."""

    name: ClassVar[str] = "sv.bayes"
    tables: ClassVar[tuple[OwnTable, ...]] = (LATENT,)

    @classmethod
    def resembling(cls, process: Process, names: Sequence[str]) -> Self:
        return cls(dist="t", leverage=True, mean=True)

    def remedy(self) -> str | None:
        return 'sampler = "fast"' if self.sampler == "single_move" else None

    def check(self, layout: Layout) -> None:
        super().check(layout)
        if self.keep_latent and (count := self.chains * self.draws * layout.n) > _MAX_LATENT:
            raise SettingError(
                "keep_latent",
                f"would keep {count:,} values, and the limit is {_MAX_LATENT:,}. "
                "Keep fewer draws, and raise thin",
            )

    def check_calibration(self, layout: Layout) -> None:
        mean, *sd = (self.default_priors(layout) | self.priors)["mu"].arguments
        if self.coefficients(layout) and mean - 4 * sum(sd) < _LEAST_BESIDE_A_MEAN:
            raise SettingError(
                "priors.mu",
                "allows errors so small that they vanish when a mean is added to them. To "
                "calibrate with a mean, narrow it, as in priors.mu = { normal = [0, 3] }",
            )

    def seconds(self, layout: Layout) -> float:
        each = 1.6e-8 + 4e-9 * self.leverage if self.sampler == "fast" else 7e-9
        each += 9e-9 * (self.dist == "t") + 1e-9 * len(self.coefficients(layout))
        return self.iterations * (3e-7 + layout.n * each)

    def numbers_by_date(self, layout: Layout) -> int:
        return super().numbers_by_date(layout) + self.keep_latent * self.draws * self.chains

    def process_at(self, values: Mapping[str, float], layout: Layout) -> Process:
        names = ["const", *slope_names(layout)]
        return Sv.model_construct(
            n=layout.n,
            beta=[values.get(name, 0.0) for name in names],
            mu=values["mu"],
            phi=values["phi"],
            sigma=math.sqrt(values["sigma2"]),
            nu=values.get("nu"),
            rho=values.get("rho", 0.0),
            start=self.start,
        )

    def prepare(self, batch: Batch) -> Chain:
        return Posterior(self, batch).chain
