"""The method `tv_gqarch_m.bayes`: Bayesian estimation of the time-varying GQARCH-M model."""

from collections.abc import Mapping
from typing import ClassVar

from volsim.core.base import Process
from volsim.core.batch import Batch, Layout
from volsim.core.mcmc import Chain
from volsim.core.priors.setting import fixed_values
from volsim.models.tv_gqarch_m.bayesian_model import BayesianTv
from volsim.models.tv_gqarch_m.model import check_ranges
from volsim.models.tv_gqarch_m.posterior import Posterior
from volsim.models.tv_gqarch_m.process import TvGqarchM


class TvBayes(BayesianTv):
    """The exact posterior by MCMC. Default priors, for data of unit scale: delta normal(0, 0.2);
    (phi + 1)/2 beta(1.5, 1.5); sigma_u exponential(5); alpha beta(1.5, 10); gamma normal(0, 1);
    beta beta(2, 1); omega exponential(3), with the mean of h below 5. All are truncated to
    alpha + beta < 1."""

    name: ClassVar[str] = "tv_gqarch_m.bayes"

    def check(self, layout: Layout) -> None:
        super().check(layout)
        check_ranges(fixed_values(self.priors), "priors.")

    def remedy(self) -> str | None:
        return 'sampler = "fast"' if self.sampler == "naive" else None

    def seconds(self, layout: Layout) -> float:
        each = 4e-8 + 1.2e-9 * layout.n * (self.sampler == "naive")
        filtering = 2.5e-9 * self.chains * self.particles * layout.n
        return self.iterations * (2e-7 + layout.n * each) + filtering

    def process_at(self, values: Mapping[str, float], layout: Layout) -> Process:
        return TvGqarchM.model_construct(None, n=layout.n, **values)

    def prepare(self, batch: Batch) -> Chain:
        return Posterior(self, batch).chain
