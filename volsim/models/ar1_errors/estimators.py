"""Estimators of a regression with AR(1) errors: maximum likelihood, quadrature and Gibbs."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, Literal, Self

import numpy as np

from volsim.core.base import Description, Process, WithResiduals
from volsim.core.batch import Batch, Layout
from volsim.core.estimates import Estimates, blank_table
from volsim.core.evidence import DataDensity, WithEvidence, summed
from volsim.core.mcmc import Chain, Outcome, Schedule
from volsim.core.parameters import CORRELATION, POSITIVE, numbered_values
from volsim.core.priors import Bounded, Prior, Support, arguments, fixed_values, normal_priors
from volsim.core.regression.kernels import SINGULAR, augmented, fitted, split_fixed
from volsim.core.regression.process import numbered
from volsim.core.regression.restricted import maximise
from volsim.core.restrictions import WithFixed, check_within
from volsim.core.settings import SettingError
from volsim.models.ar1_errors import likelihood, posterior
from volsim.models.ar1_errors.likelihood import nodes
from volsim.models.ar1_errors.process import Ar1Errors
from volsim.numerics import Floats
from volsim.numerics.arrays import Size, empty_lanes, flat
from volsim.numerics.portable import LOG_2PI
from volsim.numerics.recursions.terms import Number, State, carry, dot, log
from volsim.numerics.streams import States, Streams


def _names(layout: Layout) -> list[str]:
    return [*numbered("beta", layout.regressors), "rho", "sigma2"]


def _require_observations(layout: Layout, needed: int) -> None:
    if layout.n < needed:
        raise SettingError(
            "",
            f"needs n of at least {needed} with {layout.regressors} regressors, or sigma2 has no "
            f"posterior mean. n is {layout.n}",
        )


class _Ar1Estimator(WithResiduals):
    ar_order: ClassVar[int] = 1

    def description(self, layout: Layout) -> Description:
        equations = ["yₜ = xₜβ + uₜ", "uₜ = ρ uₜ₋₁ + εₜ, where εₜ ~ N(0, σ²)"]
        return Description("regression with AR(1) errors", equations)

    def truth(self, process: Process) -> dict[str, float]:
        known = process.truth()
        return {name: x for name, x in known.items() if name != "sigma2" or "rho" in known}

    def ranges(self, layout: Layout) -> Mapping[str, tuple[float, float]]:
        return {"rho": CORRELATION, "sigma2": POSITIVE}

    def residuals(self, batch: Batch, point: Mapping[str, float], sd: Floats | None) -> Floats:
        u = batch.y[0] - fitted(batch.x[0], numbered("beta", batch.layout.regressors), point)
        return (u[1:] - point["rho"] * u[:-1]) / math.sqrt(point["sigma2"])


class _OverGrid(_Ar1Estimator):
    """A method that visits every node of the grid of ρ."""

    def seconds(self, layout: Layout) -> float:
        size, nodes = layout.regressors + 1, max(67, 13 * math.sqrt(layout.n))
        return nodes * (2e-8 + 2e-10 * size**3) + layout.values * (5e-9 + 3e-10 * size)

    def _fit(self, kernel: Callable[..., None], batch: Batch) -> Estimates:
        n, size = batch.layout.n, Size(batch.layout.regressors + 1)
        table = blank_table(len(batch.y), len(self.parameters(batch.layout)))
        singular = np.zeros((len(batch.y), 1))
        kernel(flat(augmented(batch.x, batch.y)), n, size, nodes(n), flat(table), singular)
        return Estimates(table, {"singular": singular[:, 0] > 0})


class Ar1Mle(_OverGrid, WithFixed):
    """The global maximum of the exact likelihood of a regression with AR(1) errors."""

    name = "ar1_errors.mle"
    revision = 2
    advice = SINGULAR | {
        "no_maximum": "the likelihood rises all the way to rho = ±1, as it can when n is tiny",
        "not_converged": "no maximum was found with these fixed values",
    }

    @classmethod
    def resembling(cls, process: Process, names: Sequence[str]) -> Self:
        return cls()

    def parameters(self, layout: Layout) -> list[str]:
        return [*_names(layout), "loglik"]

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        free = self._fit(likelihood.fit, batch)
        if self.fixed:
            found = self._restricted(batch, free.table[:, :-1, 0])
            return Estimates(found.table, {**free.failures, **found.failures})
        rho = free.table[:, batch.layout.regressors, 0]
        return Estimates(free.table, {**free.failures, "no_maximum": np.isnan(rho)})

    def check_fixed(self, layout: Layout) -> None:
        check_within(self.fixed, "rho", -1, 1, strictly=True)
        check_within(self.fixed, "sigma2", 0, strictly=True)

    def _restricted(self, batch: Batch, free: Floats) -> Estimates:
        """Start from the best of several ρ and σ², since a restriction can move both far."""
        starts, variances = [free], (free[:, -1], np.square(batch.y).mean(axis=1))
        for rho, sigma2 in itertools.product((-0.9, -0.5, 0, 0.5, 0.9, 0.99), variances):
            start = np.column_stack([np.nan_to_num(free[:, :-2]), 0 * variances[1] + rho, sigma2])
            starts.append(start)
        names, data = _names(batch.layout), augmented(batch.x, batch.y)
        found = maximise(_log_density, names, self.fixed, np.array(starts), data)
        found.table[:, -2, -1] = np.nan  # σ² = 0 is no hypothesis
        return found


class Ar1Exact(_OverGrid):
    """The posterior means and sds of ar1_errors.bayes with its default priors, by quadrature."""

    name = "ar1_errors.exact"
    advice = SINGULAR

    def parameters(self, layout: Layout) -> list[str]:
        return _names(layout)

    def check(self, layout: Layout) -> None:
        _require_observations(layout, layout.regressors + 3)

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        return self._fit(posterior.fit, batch)


def _log_density(values: Mapping[str, Number], row: Sequence[Number]) -> Number:
    """The log density of one observation given the one before. Its row is x and then y."""
    u, rho = row[-1] - dot(numbered_values(values, "beta"), row[:-1]), values["rho"]
    last, variance = State(0.0), State(values["sigma2"] / (1 - rho * rho))
    carry([last, variance], [u, values["sigma2"]])
    return -0.5 * (LOG_2PI + log(variance) + (u - rho * last) * (u - rho * last) / variance)


class Ar1Bayes(_Ar1Estimator, WithEvidence):
    """The posterior of a regression with AR(1) errors, by Gibbs sampling. The prior of β is flat or
    normal; that of ρ is flat, normal, or beta on (ρ + 1)/2; that of σ² is 1/σ² or inverse_gamma.
    Any parameter can be fixed."""

    name = "ar1_errors.bayes"
    revision = 2
    advice = {**SINGULAR, **WithEvidence.advice}
    supports: ClassVar[Mapping[str, Support]] = {"rho": "correlation", "sigma2": "positive"}

    proposal: Literal["uniform", "normal"] = "normal"
    """The proposal for ρ. "normal" follows the conditional posterior. "uniform" is accepted ever
    less often as n grows."""

    def prior_families(self, layout: Layout) -> dict[str, Sequence[str]]:
        families: dict[str, Sequence[str]] = dict.fromkeys(_names(layout), ("normal", "fixed"))
        return families | {"rho": ("beta", "normal", "fixed"), "sigma2": ("inverse_gamma", "fixed")}

    def check(self, layout: Layout) -> None:
        super().check(layout)
        fixed = fixed_values(self.priors)
        _, b = arguments(self.priors, "rho", "beta") or (1.0, 1.0)
        if b <= 0.5 and "beta_1" not in self.priors:
            raise SettingError(
                "priors.rho",
                "puts so much weight near 1 that beta_1 has no posterior mean. "
                "Give beta_1 a prior too",
            )
        if "sigma2" not in fixed:
            shape, _ = arguments(self.priors, "sigma2", "inverse_gamma") or (0.0, 0.0)
            flat = sum(name not in self.priors for name in numbered("beta", layout.regressors))
            _require_observations(layout, math.floor(flat + 2 - 2 * shape) + 1)

    def seconds(self, layout: Layout) -> float:
        size = layout.regressors + 1
        sampling = self.iterations * (6e-9 + 3e-9 * size + 4e-11 * size**3)
        return sampling + 5e-9 * layout.values + self.seconds_for_evidence(layout)

    def default_priors(self, layout: Layout) -> dict[str, Prior]:
        return {"rho": Prior("beta", (1.0, 1.0))}

    def remedy(self) -> str | None:
        return 'proposal = "normal"' if self.proposal == "uniform" else None

    def process_at(self, values: Mapping[str, float], layout: Layout) -> Process:
        beta = [values[name] for name in numbered("beta", layout.regressors)]
        return Ar1Errors.model_construct(
            n=layout.n, beta=beta, design="random", rho=values["rho"], sigma2=values["sigma2"]
        )

    def likelihood(self, batch: Batch) -> DataDensity:
        return DataDensity(summed(_log_density, augmented(batch.x, batch.y)[0]))

    def prepare(self, batch: Batch) -> Chain:
        betas, fixed = numbered("beta", batch.layout.regressors), fixed_values(self.priors)
        x, known_mean = split_fixed(batch.x, betas, fixed)
        v, singular = augmented(x, batch.y - known_mean), np.zeros((len(x), 1))
        n, size = v.shape[1], Size(v.shape[2])

        of_beta = normal_priors(self.priors, betas)
        of_rho = Bounded.of(self.priors["rho"]) if "rho" in self.priors else Bounded()
        shape, scale = arguments(self.priors, "sigma2", "inverse_gamma") or (0.0, 0.0)
        held = fixed.get("rho", math.nan), fixed.get("sigma2", math.nan)
        model = posterior.Ar1Model(of_rho, shape, scale, *held, self.proposal == "normal")

        def chain(rows: slice, states: States, schedule: Schedule, draws: Floats) -> Outcome:
            inputs, acceptance = (flat(v[rows]), n, size, of_beta, states), empty_lanes(1)
            posterior.sample(inputs, model, schedule, (draws, acceptance, singular[rows]))
            return Outcome(acceptance[0], {"singular": singular[rows, 0] > 0})

        return chain
