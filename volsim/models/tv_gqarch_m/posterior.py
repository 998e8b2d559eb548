"""Prepare the chains for `tv_gqarch_m.bayes`, and turn their draws into paths and forecasts."""

import functools
import itertools
import operator
from math import inf
from typing import Any, NamedTuple

import numpy as np

from volsim.core.batch import Batch
from volsim.core.fit_result import Paths
from volsim.core.mcmc import Outcome, Schedule
from volsim.core.priors.coordinates import coordinate, within
from volsim.core.priors.families import Prior
from volsim.core.priors.support import Support
from volsim.models.tv_gqarch_m import chain, fitted, quasi
from volsim.models.tv_gqarch_m.bayesian_model import BayesianTv
from volsim.models.tv_gqarch_m.common import scales_of
from volsim.models.tv_gqarch_m.model import NAMES, Theta, limits, units
from volsim.numerics import Floats, lane_count
from volsim.numerics.arrays import flat
from volsim.numerics.recursions.objective import quick_total
from volsim.numerics.recursions.program import Program
from volsim.numerics.recursions.terms import Number, inputs, log, where
from volsim.numerics.streams import States

_MOST_TRACED = 2000  # the most draws of a chain whose paths are traced
_STARTS = [
    Theta(0.0, phi, sd, level * (1 - a / (1 - b)), a, 0.0, b)._asdict()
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
    """Compile `quasi.describer` and the approximate log posterior, for these priors.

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
    p = Theta(*values)
    if Theta(*stated_priors).omega.prior.family != "fixed":  # straighten the ridge between ω and β
        p = p._replace(omega=p.omega * (1 - p.beta))
        log_prior += 0.0 if isinstance(p.beta, float) else log(1 - p.beta)
    own, usual = (Theta(*map(operator.mul, p, units(each))) for each in (scale, relative))
    for (prior, support, given), *x in zip(stated_priors, usual, own, strict=True):
        if prior.family != "fixed":
            log_prior += prior.on(support).log_kernel(x[given])
    for limit in limits(usual, Theta(*stated_priors).omega.given):
        log_prior = where(limit > 0, log_prior, -inf)
    found, given_inputs = quasi.filtered(p), [*point, scale, relative]
    approximate = Program(given_inputs, found.row, [log_prior + quick_total(found.log_density)])
    return quasi.describer(given_inputs, p, log_prior), approximate


class Posterior:
    def __init__(self, method: BayesianTv, batch: Batch) -> None:
        self._method, self._names = method, method.sampled(batch.layout)
        priors = method.default_priors(batch.layout) | method.priors
        stated_priors = {
            n: _StatedPrior(priors[n], method.support(n), n in method.priors) for n in NAMES
        }
        self._describer, self._approximate = _programs(tuple(stated_priors.values()))
        self._scales, free = scales_of(batch), [name for name in NAMES if name in self._names]
        self._returns = batch.y / self._scales[:, None]
        cases = np.empty((len(_STARTS), len(batch.y), len(free) + 2))
        cases[..., -2], cases[..., -1] = self._scales, self._scales if batch.has_unit_scale else 1
        for case, start in zip(cases, _STARTS, strict=True):
            case[:, :-2] = [coordinate(stated_priors[n].bent, start[n]) for n in free]
        values = self._approximate(cases, self._returns[..., None])[0][..., 0]
        self._lost: Any = ~np.isfinite(values).any(axis=0)
        best = np.where(np.isfinite(values), values, -inf).argmax(axis=0)
        self._inputs = cases[best, np.arange(len(best))]

    def chain(self, rows: slice, states: States, schedule: Schedule, draws: Floats) -> Outcome:
        method, r, scales = self._method, flat(self._returns[rows]), self._scales[rows]
        (count, n), given = r.shape, flat(self._inputs[rows])
        every = -(-schedule.draws // _MOST_TRACED)
        records = chain.new_records(schedule.draws, count, n * schedule.in_a_fit, every)
        start = (
            self._describer.code,
            self._approximate.code,
            given,
            given.shape[1] - 2,
            r,
            np.zeros_like(r),
            states,
        )
        chain.sample(chain.Task(*start, method.sampler == "naive", *schedule[:3]), records)

        lanes, ends = (
            np.minimum(np.arange(lane_count()), count - 1),
            records.ends[..., :count].T.copy(),
        )
        p = Theta(*map(np.multiply, records.ends, units(scales[lanes])))
        found = p._asdict() | {"persistence": p.alpha + p.beta}
        for i, name in enumerate(self._names):
            draws[i, schedule.slots] = found[name]
        means = ends[..., : len(NAMES)].mean(axis=1)
        loglik = np.array(list(map(method.log_likelihood, means, r, scales, states)))[lanes, 0]
        paths = Paths()
        if schedule.in_a_fit:
            starts = np.array(list(map(fitted.records, ends, scales)))
            paths = method.traced(records, scales, starts)
        failures = {"no_start": self._lost[rows]}
        return Outcome(records.acceptance[0], failures, paths, extras=(loglik,))
