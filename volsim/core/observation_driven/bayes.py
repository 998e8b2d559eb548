"""What the Bayesian methods of observation-driven models share: their chains and calibration."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar

from volsim.core.base import Process
from volsim.core.batch import Batch, Layout
from volsim.core.mcmc import Chain
from volsim.core.observation_driven.bayesian_model import BayesianModel
from volsim.core.observation_driven.dynamics import Dynamics
from volsim.core.observation_driven.mean import Mean
from volsim.core.observation_driven.posterior import Posterior, Sampler
from volsim.core.observation_driven.simulation import datasets
from volsim.core.settings import SettingError
from volsim.numerics.recursions.interpreter import numbers_of
from volsim.numerics.streams import Streams


class _Assumed(Process):
    """The process that the likelihood assumes: its first lags of y are zero, with no burn-in."""

    name: ClassVar[str] = "assumed"

    mean: Mean
    dynamics: Dynamics
    values: dict[str, float]
    shape: Layout

    def layout(self) -> Layout:
        return self.shape

    def seconds(self, layout: Layout) -> float:
        return 0.0

    def truth(self) -> dict[str, float]:
        return self.values

    def simulate(self, streams: Streams) -> Batch:
        model = self.mean, self.dynamics, self.values, self.shape
        return datasets(*model, -self.mean.ar_lags, streams)


class Bayes(BayesianModel):
    @abstractmethod
    def sampler(self) -> Sampler: ...

    def check_calibration(self, layout: Layout) -> None:
        if self.presample_rule() != "unconditional":
            raise SettingError(
                "presample", 'must be "unconditional" here: no process looks ahead at its own data'
            )

    def process_at(self, values: Mapping[str, float], layout: Layout) -> Process:
        whole = numbers_of(self.completed(values))
        return _Assumed.model_construct(
            mean=self.mean_model(layout), dynamics=self.dynamics(), values=whole, shape=layout
        )

    def prepare(self, batch: Batch) -> Chain:
        return Posterior(self, batch, self.sampler()).chain
