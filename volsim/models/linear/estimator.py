"""The estimator linear.bayes: exact draws from the conjugate posterior of a regression."""

import functools
from collections.abc import Mapping, Sequence
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from volsim.core.base import Process, WithResiduals
from volsim.core.batch import Batch, Layout
from volsim.core.description import Description, regression
from volsim.core.evidence.estimator import WithEvidence
from volsim.core.evidence.joint import DrawsByName, Likelihood, Units, summed
from volsim.core.mcmc import BurnIn, Chain, Outcome, Schedule
from volsim.core.priors.setting import arguments, fixed_values, normal_priors
from volsim.core.priors.support import Support
from volsim.core.regression.inputs import SINGULAR, augmented, split_fixed
from volsim.core.regression.least_squares import LeastSquares
from volsim.core.regression.process import MAX_REGRESSORS
from volsim.core.settings import SettingError, Whole
from volsim.models.linear.conjugate import Posterior, log_normal
from volsim.models.linear.process import NormalRegression
from volsim.numerics import Floats, lane_count
from volsim.numerics.streams import States


class LinearBayes(WithEvidence, WithResiduals):
    """Independent draws from the conjugate posterior of a normal regression. A coefficient's prior
    is flat, fixed, or normal with its sd in units of σ. That of sigma2 is 1/σ², inverse_gamma or
    fixed. If all are proper it reports the exact log marginal likelihood, log_ml."""

    name: ClassVar[str] = "linear.bayes"
    advice: ClassVar[Mapping[str, str]] = {**SINGULAR, **WithEvidence.advice}
    supports: ClassVar[Mapping[str, Support]] = {"sigma2": "positive"}
    has_ordinate: ClassVar[bool] = True

    burn_in: BurnIn = 0
    """Draws discarded at the start of each chain. The draws are independent, so 0 is enough."""
    ar_lags: Annotated[Whole, Field(ge=0, le=MAX_REGRESSORS)] = 0
    """Lags of y to include. The likelihood is conditional on that many first values."""
    regressors: bool = True
    """Whether to include the data's regressors."""

    def description(self, layout: Layout) -> Description:
        mean = regression(self._ols.parameters(layout), "uₜ, where uₜ ~ N(0, σ²)")
        return Description("normal linear regression", [mean])

    @property
    def _ols(self) -> LeastSquares:
        return LeastSquares(ar_lags=self.ar_lags, regressors=self.regressors)

    @property
    def dates_lost(self) -> int:
        return self.ar_lags

    def prior_families(self, layout: Layout) -> dict[str, Sequence[str]]:
        families: dict[str, Sequence[str]]
        families = dict.fromkeys(self._ols.parameters(layout), ("normal", "fixed"))
        return families | {"sigma2": ("inverse_gamma", "fixed")}

    def extras(self, layout: Layout) -> list[str]:
        return ["log_ml"] * (not self.improper(layout)) + super().extras(layout)

    def check(self, layout: Layout) -> None:
        self._ols.check(layout)
        super().check(layout)
        shape, _ = arguments(self.priors, "sigma2", "inverse_gamma") or (0.0, 0.0)
        spare = layout.n - self.ar_lags - len({*self.improper(layout)} - {"sigma2"})
        if "sigma2" not in self.constants() and 2 * shape + spare <= 2:
            raise SettingError("", "has too few observations for sigma2 to have a posterior mean")

    def check_calibration(self, layout: Layout) -> None:
        if self.ar_lags:
            raise SettingError("ar_lags", "must be 0 here, since its priors allow explosive series")

    def truth(self, process: Process) -> dict[str, float]:
        known = self._ols.truth(process)
        return {name: x for name, x in known.items() if name != "sigma2" or not known.get("rho")}

    def seconds(self, layout: Layout) -> float:
        k = len(self.prior_families(layout))
        drawing = self.iterations * k * (1e-8 + 1e-10 * k)
        return self._ols.seconds(layout) + drawing + self.seconds_for_evidence(layout)

    def footprint(self, layout: Layout) -> int:
        return self._ols.footprint(layout)

    @property
    def ar_order(self) -> int:
        return self.ar_lags

    def residuals(self, batch: Batch, point: Mapping[str, float], sd: Floats | None) -> Floats:
        return self._ols.residuals(batch, point, sd)

    def _units(self, values: DrawsByName) -> Units:
        sd = np.sqrt(values["sigma2"])
        normal = {name: p.arguments[0] for name, p in self.priors.items() if p.family == "normal"}
        return {name: (mean * (1 - sd), sd) for name, mean in normal.items()}

    def from_stated(self, values: Mapping[str, Floats]) -> dict[str, Floats]:
        return {**values, **{n: a + b * values[n] for n, (a, b) in self._units(values).items()}}

    def process_at(self, values: Mapping[str, float], layout: Layout) -> Process:
        beta = [values[name] for name in self._ols.parameters(layout)]
        beta += [0.0] * (layout.regressors - len(beta))
        return NormalRegression.model_construct(
            n=layout.n, beta=beta, design="random", sigma2=values["sigma2"]
        )

    def _posterior(self, batch: Batch) -> Posterior:
        names, fixed = self._ols.parameters(batch.layout), fixed_values(self.priors)
        x, known_mean = split_fixed(self._ols.design(batch), names, fixed)
        a, b = arguments(self.priors, "sigma2", "inverse_gamma") or (0.0, 0.0)
        v = augmented(x, batch.y[:, self.ar_lags :] - known_mean)
        return Posterior.of(v, normal_priors(self.priors, names), (a, b), fixed.get("sigma2", 0.0))

    def likelihood(self, batch: Batch) -> Likelihood:
        v = augmented(self._ols.design(batch), batch.y[:, self.ar_lags :])[0]
        names = [name for name in self.sampled(batch.layout) if name != "sigma2"]
        ordinate = functools.partial(self._posterior(batch).log_ordinate, names)
        return Likelihood(summed(log_normal, v), self._units, ordinate)

    def prepare(self, batch: Batch) -> Chain:
        posterior = self._posterior(batch)
        exact = [] if self.improper(batch.layout) else [posterior.log_marginal()]

        def chain(rows: slice, states: States, schedule: Schedule, draws: Floats) -> Outcome:
            posterior.draw(rows, states, tuple(schedule[:4]), draws)
            extras = tuple(np.resize(each[rows], lane_count()) for each in exact)
            return Outcome(
                np.ones(lane_count()), {"singular": posterior.fitted.singular[rows]}, extras=extras
            )

        return chain
