"""The method msv.bayes."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from volsim.core.base import Process
from volsim.core.batch import Batch, Layout
from volsim.core.joint.pairs import all_pairs, correlation_matrix
from volsim.core.mcmc import Chain
from volsim.core.regression.process import MAX_VALUES
from volsim.core.settings import SettingError
from volsim.models.msv.bayesian_model import BayesianMsv
from volsim.models.msv.fitted import FittedMsv
from volsim.models.msv.posterior import Posterior
from volsim.models.msv.process import Msv
from volsim.numerics import Floats

_MOST_SERIES = 20
_MOST_CALIBRATED = 5  # beyond which too few draws from the priors are positive definite
_MOST_VALUES = MAX_VALUES // 5


class MsvBayes(BayesianMsv):
    """The exact posterior of several stochastic volatility series with correlated errors, by MCMC.
    Each series has the default priors of sv.bayes, and the correlation matrix is uniform. A prior
    on mu, phi, sigma2 or correlation serves for all the parameters of that kind."""

    name: ClassVar[str] = "msv.bayes"

    @classmethod
    def resembling(cls, process: Process, names: Sequence[str]) -> Self | None:
        return cls() if isinstance(process, Msv) else None

    def truth(self, process: Process) -> dict[str, float]:
        return process.truth() if isinstance(process, Msv) or process.is_users else {}

    def check(self, layout: Layout) -> None:
        self.check_series(layout, _MOST_SERIES, self.margin.fewest)
        if (size := layout.n * layout.series) > _MOST_VALUES:
            raise SettingError("", f"has dates × series {size:,}. The limit is {_MOST_VALUES:,}")
        super().check(layout)
        held = dict.fromkeys(all_pairs(layout.series).names, 0.0) | self.constants_in(layout)
        if np.linalg.eigvalsh(correlation_matrix(held, layout.series))[0] < 1e-8:
            raise SettingError(
                "priors", "fix correlations that, with the others at 0, are not positive definite"
            )

    def check_calibration(self, layout: Layout) -> None:
        if layout.series > _MOST_CALIBRATED:
            raise SettingError("", f"can be calibrated with up to {_MOST_CALIBRATED} series")

    def seconds(self, layout: Layout) -> float:
        k = layout.series
        return self.iterations * k * (3e-7 + layout.n * (1.9e-8 + 2e-10 * k) + 5e-11 * k**4)

    def notes(self, batch: Batch) -> list[str]:
        counts = np.count_nonzero(batch.y[0] == 0, axis=0)
        each = ", ".join(f"{x:,} in {batch.layout.name(i)}" for i, x in enumerate(counts) if x)
        zeros = f"exact zeros, which the model cannot produce, were treated as missing: {each}"
        return [zeros] * bool(each) + super().notes(batch)

    def process_at(self, values: Mapping[str, float], layout: Layout) -> Process:
        numbers = range(1, layout.series + 1)
        own: dict[str, Any] = {x: [values[f"{x}_{i}"] for i in numbers] for x in ("mu", "phi")}
        return Msv.model_construct(
            n=layout.n,
            dimension=layout.series,
            correlation=correlation_matrix(values, layout.series).tolist(),
            sigma=[math.sqrt(values[f"sigma2_{i}"]) for i in numbers],
            start=self.start,
            **own,
        )

    def prepare(self, batch: Batch) -> Chain:
        return Posterior(self, batch).chain

    def fitted_model(self, layout: Layout) -> FittedMsv:
        return FittedMsv(self.margin.fitted_model(Layout(layout.n)), layout.series)

    def residuals(self, batch: Batch, point: Mapping[str, float], sd: Floats | None) -> Floats:
        return self.fitted_model(batch.layout).residuals(point, batch)
