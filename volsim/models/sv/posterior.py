"""Prepare the sampler's inputs for `sv.bayes`, and turn its draws into paths and forecasts."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from volsim.core.batch import Batch, Layout
from volsim.core.fit_result import FitSummary, Paths
from volsim.core.fitted_state import starts_of
from volsim.core.mcmc import Outcome, Schedule
from volsim.core.priors.setting import Bounded, Positive, normal_priors
from volsim.core.regression.inputs import augmented, split_fixed
from volsim.core.tables import BY_DATE, OwnTable, Piece
from volsim.inference.tracing import moments_of, new_trace
from volsim.models.sv import chain
from volsim.models.sv.bayesian_model import BayesianSv
from volsim.models.sv.implied import implied_moments
from volsim.models.sv.model import Free, SvModel
from volsim.numerics import Floats, lane_count
from volsim.numerics.arrays import flat
from volsim.numerics.elementwise import exp_of
from volsim.numerics.streams import States

_KEPT = ("mu", "phi", "sigma", "rho", "nu", "next_h")


class Posterior:
    def __init__(self, method: BayesianSv, batch: Batch) -> None:
        self._method, self._layout = method, batch.layout
        priors = method.default_priors(batch.layout) | method.priors
        self._fixed, names = method.constants(), method.coefficients(batch.layout)
        self._betas = [name for name in names if name not in self._fixed]
        self._beta_priors = normal_priors(priors, names)
        x, known_mean = split_fixed(method.design(batch), names, self._fixed)
        y, self._subtracted = method.returns(batch)
        self._v = augmented(x, y - known_mean)

        sampled = method.sampled(batch.layout)
        free = Free(*(name in sampled for name in Free._fields))
        ((mean, precision),) = normal_priors(priors, ["mu"]).tolist() or [(0.0, 0.0)]
        self._model = SvModel(
            method.start == "stationary",
            method.leverage,
            method.dist == "t",
            free,
            mean,
            precision,
            Bounded.of(priors["phi"]),
            Positive.of(priors["sigma2"]),
            Bounded.of(priors["rho"]),
            Positive.of(priors["nu"]),
        )

    def chain(self, rows: slice, states: States, schedule: Schedule, draws: Floats) -> Outcome:
        method, count = self._method, len(states)
        kept_paths = schedule.draws * (schedule.in_a_fit and method.keep_latent)
        out = chain.Outputs(
            np.empty((len(self._betas), schedule.draws, lane_count())),
            np.empty((len(_KEPT), schedule.draws, lane_count())),
            np.empty((1, lane_count())),
            np.zeros((count, 1)),
            new_trace(self._layout.n * schedule.in_a_fit, count, kept_paths),
        )
        held = {"rho": math.nan if method.leverage else 0.0} | self._fixed
        fixed = np.array([held.get(name, math.nan) for name in _KEPT[:5]])
        inputs = chain.Inputs(flat(self._v[rows]), self._layout.n, fixed, self._beta_priors, states)
        slow, student_t = method.sampler != "fast" or None, self._model.student_t or None
        chain.sample(self._model, slow, student_t, inputs, schedule, out)

        found = dict(zip([*_KEPT, *self._betas], [*out.rest, *out.beta], strict=True))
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
