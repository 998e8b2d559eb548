"""The method `sv.bayes`: Bayesian estimation of the stochastic volatility model."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, Literal, Self

import numpy as np

from volsim.core.base import Batching, Process
from volsim.core.batch import Batch, Layout
from volsim.core.fit_result import BY_DATE, FitSummary, OwnTable, Paths, Piece
from volsim.core.fitted_state import starts_of
from volsim.core.mcmc import SELF_TUNING_ADVICE, BurnIn, Chain, Draws, Mcmc, Outcome, Schedule
from volsim.core.priors import Prior, Support, fixed_values, normal_priors
from volsim.core.regression.kernels import augmented, split_fixed
from volsim.core.regression.process import slope_names
from volsim.core.settings import SettingError
from volsim.inference.paths import moments_of, new_trace
from volsim.models.sv import chain
from volsim.models.sv.common import ZeroAware
from volsim.models.sv.model import NAMES, Free, SvModel, implied_by, implied_moments
from volsim.models.sv.process import Start, Sv
from volsim.numerics import Floats
from volsim.numerics.arrays import empty_lanes, flat
from volsim.numerics.elementwise import exp_of
from volsim.numerics.streams import States

_KEPT = ("mu", "phi", "sigma", "rho", "nu", "next_h")
_MAX_LATENT = 5 * 10**7

_LEAST_BESIDE_A_MEAN = -25  # the lowest log variance whose errors survive adding a mean


class SvPosterior:
    def __init__(self, method: "SvBayes", batch: Batch) -> None:
        self._method, self._layout = method, batch.layout
        priors = method.default_priors(batch.layout) | method.priors
        self._fixed, names = method.constants_in(batch.layout), method.coefficients(batch.layout)
        self._betas = [name for name in names if name not in self._fixed]
        self._beta_priors = normal_priors(priors, names)
        x, known_mean = split_fixed(method.design(batch), names, self._fixed)
        y, self._subtracted = method.returns(batch)
        self._v = augmented(x, y - known_mean)
        held = {"rho": math.nan if method.leverage else 0.0} | self._fixed
        self._held = np.array([held.get(name, math.nan) for name in _KEPT[:5]])

        free = Free(*(name in method.sampled(batch.layout) for name in Free._fields))
        form = method.start == "stationary", method.leverage, method.dist == "t"
        self._model = SvModel.of(form, free, priors)

    def chain(self, rows: slice, states: States, schedule: Schedule, draws: Floats) -> Outcome:
        method, count = self._method, len(states)
        kept_paths = schedule.draws * (schedule.in_a_fit and method.keep_latent)
        trace = new_trace(self._layout.n * schedule.in_a_fit, count, kept_paths)
        kept = empty_lanes(len(self._betas) + len(_KEPT), schedule.draws)
        out = chain.Outputs(kept, empty_lanes(1), np.zeros((count, 1)), trace)
        v, n = flat(self._v[rows]), self._layout.n
        inputs = chain.Inputs(self._model, v, n, self._held, self._beta_priors, states)
        slow, has_t = method.sampler != "fast" or None, self._model.student_t or None
        chain.sample(inputs, slow, has_t, schedule, out)

        found = dict(zip([*self._betas, *_KEPT], kept, strict=True))
        nu = found["nu"] if self._model.student_t else None
        found |= implied_moments(found["phi"], found["sigma"], found["rho"], nu, exp_of)
        found["sigma2"] = found["sigma"] * found["sigma"]
        for i, name in enumerate(method.sampled(self._layout)):
            draws[i, schedule.slots] = found[name]
        failures = {"singular": out.singular[:, 0] > 0}
        if not schedule.in_a_fit:
            return Outcome(out.acceptance[0], failures)
        latent = {"latent": out.trace.draws.transpose(1, 0, 2)} if kept_paths else {}
        own: dict[str, Any] = {name: found[name][:, :count].T for name in (*_KEPT, *self._betas)}
        own |= {x: self._fixed[x] for x in method.coefficients(self._layout) if x in self._fixed}
        own["next_sd"] = 0.0
        own["nu"] = np.nan_to_num(own["nu"], nan=3.0) if self._model.student_t else math.inf
        own["const"] = own.get("const", 0.0) + self._subtracted[rows, None]
        paths = Paths(starts_of(own), moments_of(out.trace, schedule.draws), own=latent)
        return Outcome(out.acceptance[0], failures, paths)


def _latent(layout: Layout, paths: Paths, _: FitSummary) -> Iterator[Piece]:
    """From the draws of the log variance, as (chains, draws, dates), a million rows at a time."""
    for number, draws in enumerate(paths.own.get("latent", ())):
        for first in range(0, len(draws), step := max(10**6 // draws.shape[1], 1)):
            values = draws[first : first + step]
            draw, t = np.indices(values.shape).reshape(2, -1)
            own = {"chain": number, "draw": first + draw, "t": t + 1, "value": values.ravel()}
            yield Piece(len(t), own)


LATENT = OwnTable("latent", {"chain": int, "draw": int, **BY_DATE, "value": float}, _latent)


class SvBayes(ZeroAware, Mcmc):
    """The exact posterior of the stochastic volatility model, by MCMC. Default priors: mu
    normal(0, 100); (phi + 1)/2 beta(5, 1.5); sigma2 gamma(0.5, 0.5); nu − 2 exponential(0.1);
    (rho + 1)/2 beta(4, 4); const and each beta_j normal(0, 10000)."""

    name = "sv.bayes"
    tables = (LATENT,)
    batching = Batching(has_few_lanes=True)
    advice = {**ZeroAware.advice, **SELF_TUNING_ADVICE}
    fit_only = ZeroAware.fit_only | {"keep_latent"}
    unbounded = frozenset({"kurtosis"})
    derived = frozenset(NAMES)
    fewest = 10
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
        return self.families_on_supports(names + self.coefficients(layout))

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
        return [*self.model_parameters(layout), "sigma2", *NAMES]

    def constants_in(self, layout: Layout) -> dict[str, float]:
        fixed = fixed_values(self.priors)
        if "sigma2" not in fixed:
            return fixed
        fixed["sigma"] = math.sqrt(fixed["sigma2"])
        if "phi" not in fixed or (self.dist == "t" and "nu" not in fixed):
            return fixed
        moments = implied_by(fixed["phi"], fixed["sigma"], fixed.get("rho", 0.0), fixed.get("nu"))
        if self.leverage and "rho" not in fixed:
            del moments["acf_squares"]
        return fixed | moments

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
        return SvPosterior(self, batch).chain
