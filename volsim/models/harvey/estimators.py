"""Estimators of Harvey's heteroscedastic regression: two-step, maximum likelihood and Gibbs."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field

from volsim.core.base import Description, Process, WithResiduals
from volsim.core.batch import Batch, Layout
from volsim.core.estimates import Estimates
from volsim.core.evidence import DataDensity, WithEvidence, summed
from volsim.core.mcmc import Chain, Outcome, Schedule
from volsim.core.parameters import numbered_values
from volsim.core.priors import fixed_values, normal_priors
from volsim.core.regression.kernels import SINGULAR, augmented, fitted, split_fixed
from volsim.core.regression.process import numbered
from volsim.core.regression.restricted import maximise
from volsim.core.restrictions import WithFixed
from volsim.core.settings import Real, SettingError
from volsim.inference import LOG_CHI2_VARIANCE
from volsim.models.harvey import classical, gibbs
from volsim.models.harvey.process import Columns, Harvey, check_columns, variance_regressors
from volsim.numerics import Floats
from volsim.numerics.arrays import Size, empty_lanes, flat
from volsim.numerics.elementwise import exp_of
from volsim.numerics.portable import LOG_2PI
from volsim.numerics.recursions.terms import Number, dot, exp
from volsim.numerics.streams import States, Streams

_NOT_CONVERGED = {"not_converged": "scoring found no maximum. In a small sample there may be none"}


class _HarveyEstimator(WithResiduals):
    advice = SINGULAR | _NOT_CONVERGED

    variance_columns: Columns | None = None
    """The numbers of the regressors that enter z besides the constant, which is regressor 1. By
    default those of the process, or else [2]."""

    def description(self, layout: Layout) -> Description:
        equations = ["yₜ = xₜβ + uₜ, where uₜ ~ N(0, exp(zₜγ))"]
        return Description("regression with multiplicative heteroscedasticity", equations)

    def _columns(self, layout: Layout) -> tuple[int, ...]:
        if self.variance_columns is not None:
            return tuple(self.variance_columns)
        if layout.variance_columns is not None:
            return layout.variance_columns
        return (2,) if layout.regressors > 1 else ()

    def _names(self, layout: Layout) -> tuple[list[str], list[str]]:
        gammas = numbered("gamma", len(self._columns(layout)) + 1)
        return numbered("beta", layout.regressors), gammas

    def _z(self, batch: Batch) -> Floats:
        return variance_regressors(batch.x, self._columns(batch.layout))

    def _rows(self, batch: Batch) -> Floats:
        return augmented(np.concatenate([batch.x, self._z(batch)], axis=2), batch.y)

    def check(self, layout: Layout) -> None:
        check_columns(self._columns(layout), layout.regressors)
        super().check(layout)

    def truth(self, process: Process) -> dict[str, float]:
        layout = self.view(process.layout())
        same_z = self._columns(layout) == layout.variance_columns
        return {k: v for k, v in process.truth().items() if same_z or not k.startswith("gamma_")}

    def residuals(self, batch: Batch, point: Mapping[str, float], sd: Floats | None) -> Floats:
        betas, gammas = self._names(batch.layout)
        log_variance = fitted(self._z(batch)[0], gammas, point)
        return (batch.y[0] - fitted(batch.x[0], betas, point)) * exp_of(-log_variance / 2)


class HarveyTwoStep(_HarveyEstimator):
    """Harvey's two-step estimator: regress the log squared OLS residuals on z, then apply GLS."""

    name = "harvey.two_step"

    modified: bool = True
    """Add 1.2704 to gamma_1, which makes it consistent."""

    def parameters(self, layout: Layout) -> list[str]:
        betas, gammas = self._names(layout)
        return betas + gammas

    def seconds(self, layout: Layout) -> float:
        return 5e-7 + layout.values * (6e-9 + 2e-10 * layout.regressors)

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        v = augmented(batch.x, batch.y)
        return classical.estimate(v, self._z(batch), maximise=False, modified=self.modified)


class HarveyMle(_HarveyEstimator, WithFixed):
    """Maximum likelihood by damped scoring, from the two-step estimate."""

    name = "harvey.mle"

    @classmethod
    def resembling(cls, process: Process, names: Sequence[str]) -> Self:
        return cls()

    def parameters(self, layout: Layout) -> list[str]:
        betas, gammas = self._names(layout)
        return [*betas, *gammas, "loglik"]

    def seconds(self, layout: Layout) -> float:
        return 5e-7 + layout.values * (1.5e-8 + 1.5e-9 * layout.regressors)

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        v, z = augmented(batch.x, batch.y), self._z(batch)
        free = classical.estimate(v, z, maximise=True)
        if not self.fixed:
            return free
        two_step = classical.estimate(v, z, maximise=False)
        starts = np.array([free.table[:, :-1, 0], two_step.table[..., 0]])
        names = self.model_parameters(batch.layout)
        found = maximise(_log_density, names, self.fixed, starts, self._rows(batch))
        return Estimates(found.table, {"singular": free.failures["singular"], **found.failures})


def _log_density(values: Mapping[str, Number], row: Sequence[Number]) -> Number:
    """The log density of one observation, whose row is x, z and y."""
    beta, gamma = (numbered_values(values, name) for name in ("beta", "gamma"))
    error, log_variance = row[-1] - dot(beta, row[: len(beta)]), dot(gamma, row[len(beta) : -1])
    return -0.5 * (LOG_2PI + log_variance + error * error * exp(-log_variance))


class HarveyBayes(_HarveyEstimator, WithEvidence):
    """Gibbs sampling, with an independence chain for γ. Each prior is flat, normal or fixed."""

    name = "harvey.bayes"
    revision = 2
    advice = {**_HarveyEstimator.advice, **WithEvidence.advice}

    proposal: Literal["mle", "two_step"] = "mle"
    """The estimate that gives the normal proposal for γ its centre and covariance."""
    c: Annotated[Real, Field(gt=0)] = 2.0
    """The proposal's standard deviation, in standard errors of the estimate that centres it."""

    def prior_families(self, layout: Layout) -> dict[str, Sequence[str]]:
        betas, gammas = self._names(layout)
        return dict.fromkeys(betas + gammas, ("normal", "fixed"))

    def check(self, layout: Layout) -> None:
        super().check(layout)
        betas, gammas = self._names(layout)
        if (count := sum(name not in self.priors for name in betas + gammas)) > layout.n:
            problem = f"has {count} flat priors, so its posterior is improper with n = {layout.n}"
            raise SettingError("", problem)
        if fixed_values(self.priors).keys() >= set(gammas):
            for name in self.identity().keys() & {"proposal", "c"}:
                raise SettingError(name, "has no effect when every gamma is fixed")

    def seconds(self, layout: Layout) -> float:
        size = layout.regressors + 1
        each = 1.2e-8 + (layout.n + size / 3) * (8e-10 + 3e-11 * size * size)
        return self.iterations * each + self.seconds_for_evidence(layout)

    def remedy(self) -> str | None:
        return "another value of c"

    def process_at(self, values: Mapping[str, float], layout: Layout) -> Process:
        beta, gamma = ([values[name] for name in names] for names in self._names(layout))
        columns = list(self._columns(layout))
        return Harvey.model_construct(
            n=layout.n, beta=beta, design="random", gamma=gamma, variance_columns=columns
        )

    def likelihood(self, batch: Batch) -> DataDensity:
        return DataDensity(summed(_log_density, self._rows(batch)[0]))

    def prepare(self, batch: Batch) -> Chain:
        (betas, gammas), fixed = self._names(batch.layout), fixed_values(self.priors)
        x, known_mean = split_fixed(batch.x, betas, fixed)
        z, known_log_variance = split_fixed(self._z(batch), gammas, fixed)
        v = augmented(x, batch.y - known_mean) * exp_of(-known_log_variance / 2)[..., None]

        start = classical.estimate(v, z, maximise=self.proposal == "mle")
        centre = start.table[:, x.shape[2] : x.shape[2] + z.shape[2], 0]
        scale = float(self.c * np.sqrt(2.0 if self.proposal == "mle" else LOG_CHI2_VARIANCE))
        priors = normal_priors(self.priors, betas), normal_priors(self.priors, gammas)

        def chain(rows: slice, states: States, schedule: Schedule, draws: Floats) -> Outcome:
            constant = z.shape[2] > 0 and (v[rows, :, 0] == 1).all() and (z[rows, :, 0] == 1).all()
            shape = v.shape[1], Size(v.shape[2]), Size(bool(constant)), Size(z.shape[2])
            own, acceptance = (flat(v[rows]), flat(z[rows]), flat(centre[rows])), empty_lanes(1)
            inputs = gibbs.HarveyInputs(*own, scale, *priors, states)
            gibbs.sample(inputs, shape, schedule, (draws, acceptance))
            return Outcome(acceptance[0], start.take(rows).failures)

        return chain
