"""The method `tv_gqarch_m.bayes`: Bayesian estimation of the time-varying GQARCH-M model."""

import functools
import itertools
import operator
from collections.abc import Mapping, Sequence
from math import inf
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from volsim.core.base import Batching, Process
from volsim.core.batch import Batch, Layout
from volsim.core.fit_result import Paths
from volsim.core.mcmc import SELF_TUNING_ADVICE, BurnIn, Chain, Draws, Mcmc, Outcome, Schedule
from volsim.core.priors import Prior, Support, coordinate, fixed_values, within
from volsim.models.tv_gqarch_m import chain, common, model
from volsim.models.tv_gqarch_m.common import TvEstimator, scales_of
from volsim.models.tv_gqarch_m.guide import log_likelihood
from volsim.models.tv_gqarch_m.model import NAMES, TvTheta, check_ranges, limits, units
from volsim.models.tv_gqarch_m.process import TvGqarchM
from volsim.numerics import Bools, Floats, lane_count
from volsim.numerics.arrays import flat
from volsim.numerics.recursions.objective import quick_total
from volsim.numerics.recursions.program import Program
from volsim.numerics.recursions.terms import Number, inputs, log, where
from volsim.numerics.streams import States

_MOST_TRACED = 2000  # the most draws of a chain whose paths are traced
_STARTS = [
    TvTheta(0.0, phi, sd, level * (1 - a / (1 - b)), a, 0.0, b)._asdict()
    for (phi, sd, level), (a, b) in itertools.product(
        [(0.3, 0.1, 1), (0.3, 1e-3, 1), (0.8, 2, 0.2), (-0.8, 2, 0.2), (0.3, 1e-3, 0.01)],
        [(0.05, 0.93), (0.1, 0.8), (0.2, 0.5), (0.001, 0.001)],
    )
]


class _StatedPrior(NamedTuple):
    prior: Prior
    support: Support | None
    given: bool  # whether the user gave the prior, which is then in the user's units

    @property
    def bent(self) -> Support | None:
        """The support that is mapped to the real line for sampling, or None for no transform.

        A posterior with mass near zero has a long tail in logs, which chains are slow to leave. So
        a parameter with an exponential prior is sampled as it is, and rejected below zero.
        """
        return None if self.prior.family == "exponential" else self.support


@functools.lru_cache(maxsize=32)
def _programs(stated_priors: tuple[_StatedPrior, ...]) -> tuple[Program, Program]:
    """Compile `model.describer` and the approximate log posterior, for these priors.

    Each takes a point, and the data's scale in the user's units and in those of the default priors.
    """
    point = inputs(sum(each.prior.family != "fixed" for each in stated_priors))
    scale, relative = inputs(2)
    coordinates, values = iter(point), list[Number]()
    log_prior: Number = 0.0
    for stated, unit in zip(stated_priors, units(scale), strict=True):
        if stated.prior.family == "fixed":
            values.append(stated.prior.arguments[0] / unit)
            continue
        value, log_slope = within(stated.bent, next(coordinates))
        values, log_prior = [*values, value], log_prior + log_slope
        if stated.bent != stated.support:
            log_prior = where(value > 0, log_prior, -inf)
    p, of_omega = TvTheta(*values), TvTheta(*stated_priors).omega
    if of_omega.prior.family != "fixed":  # straighten the ridge between ω and β
        p = p._replace(omega=p.omega * (1 - p.beta))
        log_prior += 0.0 if isinstance(p.beta, float) else log(1 - p.beta)
    own, usual = (TvTheta(*map(operator.mul, p, units(each))) for each in (scale, relative))
    for (prior, support, given), *x in zip(stated_priors, usual, own, strict=True):
        if prior.family != "fixed":
            log_prior += prior.on(support).log_kernel(x[given])
    for limit in limits(usual, of_omega.given):
        log_prior = where(limit > 0, log_prior, -inf)
    found, given_inputs = model.filtered(p), [*point, scale, relative]
    approximate = Program(given_inputs, found.row, [log_prior + quick_total(found.log_density)])
    return model.describer(given_inputs, p, log_prior), approximate


class TvPosterior:
    def __init__(self, method: "TvBayes", batch: Batch) -> None:
        self._method, self._names = method, method.sampled(batch.layout)
        priors = method.default_priors(batch.layout) | method.priors
        stated = {x: _StatedPrior(priors[x], method.support(x), x in method.priors) for x in NAMES}
        self._describer, self._approximate = _programs(tuple(stated.values()))
        self._scales, free = scales_of(batch), [name for name in NAMES if name in self._names]
        self._returns = batch.y / self._scales[:, None]
        cases = np.empty((len(_STARTS), len(batch.y), len(free) + 2))
        cases[..., -2], cases[..., -1] = self._scales, self._scales if batch.has_unit_scale else 1
        for case, start in zip(cases, _STARTS, strict=True):
            case[:, :-2] = [coordinate(stated[n].bent, start[n]) for n in free]
        values = self._approximate(cases, self._returns[..., None])[0][..., 0]
        self._lost: Any = ~np.isfinite(values).any(axis=0)
        best = np.where(np.isfinite(values), values, -inf).argmax(axis=0)
        self._inputs = cases[best, np.arange(len(best))]

    def chain(self, rows: slice, states: States, schedule: Schedule, draws: Floats) -> Outcome:
        method, r, scales = self._method, flat(self._returns[rows]), self._scales[rows]
        (count, n), given, noise = r.shape, flat(self._inputs[rows]), np.zeros_like(r)
        every = -(-schedule.draws // _MOST_TRACED)
        records = chain.new_records(schedule.draws, count, n * schedule.in_a_fit, every)
        codes, free = (self._describer.code, self._approximate.code), given.shape[1] - 2
        task = chain.TvTask(*codes, given, free, r, noise, states, method.sampler == "naive")
        chain.sample(task, schedule, records)

        lanes = np.minimum(np.arange(lane_count()), count - 1)
        ends = records.ends[..., :count].T.copy()
        p = TvTheta(*map(np.multiply, records.ends, units(scales[lanes])))
        found = p._asdict() | {"persistence": p.alpha + p.beta}
        for i, name in enumerate(self._names):
            draws[i, schedule.slots] = found[name]
        means = ends[..., : len(NAMES)].mean(axis=1)
        at_means = functools.partial(log_likelihood, method.particles)
        loglik = np.array(list(map(at_means, means, r, scales, states)))[lanes, 0]
        paths = Paths()
        if schedule.in_a_fit:
            starts = np.array(list(map(common.records, ends, scales)))
            paths = method.traced(records, scales, starts)
        failures = {"no_start": self._lost[rows]}
        return Outcome(records.acceptance[0], failures, paths, extras=(loglik,))


class TvBayes(TvEstimator, Mcmc):
    """The exact posterior by MCMC. Default priors, for data of unit scale: delta normal(0, 0.2);
    (phi + 1)/2 beta(1.5, 1.5); sigma_u exponential(5); alpha beta(1.5, 10); gamma normal(0, 1);
    beta beta(2, 1); omega exponential(3), with the mean of h below 5. All are truncated to
    alpha + beta < 1."""

    name = "tv_gqarch_m.bayes"
    batching = Batching(has_few_lanes=True)
    advice = {**TvEstimator.advice, **SELF_TUNING_ADVICE}
    derived = frozenset({"persistence"})
    supports: ClassVar[Mapping[str, Support]] = {
        "phi": "correlation",
        "sigma_u": "positive",
        "omega": "positive",
        "alpha": "share",
        "beta": "share",
    }

    burn_in: BurnIn = 1500
    """Iterations discarded at the start of each chain. The sampler tunes itself in them."""
    draws: Draws = 8000
    """Draws kept from each chain."""
    sampler: Literal["fast", "naive"] = "fast"
    """How each error is redrawn. The time of a sweep grows as n for "fast", and as n squared for
    "naive"."""

    def prior_families(self, layout: Layout) -> dict[str, Sequence[str]]:
        return self.families_on_supports(NAMES)

    def default_priors(self, layout: Layout) -> dict[str, Prior]:
        return {
            "delta": Prior("normal", (0.0, 0.2)),
            "phi": Prior("beta", (1.5, 1.5)),
            "sigma_u": Prior("exponential", (5.0,)),
            "omega": Prior("exponential", (3.0,)),
            "alpha": Prior("beta", (1.5, 10.0)),
            "gamma": Prior("normal", (0.0, 1.0)),
            "beta": Prior("beta", (2.0, 1.0)),
        }

    def quantities(self, layout: Layout) -> list[str]:
        return [*NAMES, "persistence"]

    def extras(self, layout: Layout) -> list[str]:
        return ["loglik"]

    def constants_in(self, layout: Layout) -> dict[str, float]:
        fixed = fixed_values(self.priors)
        both = fixed.keys() >= {"alpha", "beta"}
        return fixed | ({"persistence": fixed["alpha"] + fixed["beta"]} if both else {})

    def admits(self, values: Mapping[str, Floats]) -> Bools:
        constraints = limits(TvTheta(**values), "omega" in self.priors)
        return super().admits(values) & (np.array(constraints) > 0).all(axis=0)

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
        return TvPosterior(self, batch).chain
