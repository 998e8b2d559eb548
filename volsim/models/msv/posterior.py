"""Prepare the sampler's inputs for msv.bayes, and turn its draws into paths and starts."""

import math

import numpy as np

from volsim.core.batch import Batch
from volsim.core.fit_result import Paths
from volsim.core.fitted_state import starts_of
from volsim.core.joint.model import joined_starts
from volsim.core.joint.pairs import all_pairs, correlation_matrix
from volsim.core.mcmc import Outcome, Schedule
from volsim.core.priors.setting import Bounded, Positive, normal_priors
from volsim.inference.tracing import moments_of, new_trace
from volsim.models.msv import chain
from volsim.models.msv.bayesian_model import BayesianMsv
from volsim.models.msv.correlations import Priors
from volsim.numerics import Floats, lane_count
from volsim.numerics.streams import States

_AS_SV = {"rho": 0.0, "nu": math.inf, "next_sd": 0.0, "const": 0.0}


class Posterior:
    def __init__(self, method: BayesianMsv, batch: Batch) -> None:
        self._method, self._layout, k = method, batch.layout, batch.layout.series
        self._y, self._pairs = np.where(batch.y == 0, np.nan, batch.y), all_pairs(k)
        priors = {name: x for name, x in method.all_priors(batch.layout).items() if x}
        held, rows, fixed = method.constants_in(batch.layout), [], []
        for i in range(1, k + 1):
            (of_mu,) = normal_priors(priors, [f"mu_{i}"]).tolist() or [(0.0, 0.0)]
            rows.append(
                [*of_mu, *Bounded.of(priors[f"phi_{i}"]), *Positive.of(priors[f"sigma2_{i}"])]
            )
            fixed.append([*(held.get(f"{x}_{i}", math.nan) for x in chain.KEPT[:3]), 0.0, 3.0])
        shapes, names = np.zeros((k, k, len(Bounded._fields))), self._pairs.names
        shapes[self._pairs.second, self._pairs.first] = [Bounded.of(priors[name]) for name in names]
        of_pairs = Priors(shapes, correlation_matrix(dict.fromkeys(names, math.nan) | held, k))
        moves_levels = not any(name.startswith(("mu", "correlation")) for name in held)
        self._given = (
            method.start == "stationary",
            np.array(fixed),
            np.array(rows),
            of_pairs,
            moves_levels,
        )

    def chain(self, rows: slice, states: States, schedule: Schedule, draws: Floats) -> Outcome:
        (k, n), count, names = (self._layout.series, self._layout.n), len(states), self._pairs.names
        trace = new_trace(n * schedule.in_a_fit, count, 0)
        out = chain.Outputs(
            np.empty((k * len(chain.KEPT), schedule.draws, lane_count())),
            np.empty((len(names), schedule.draws, lane_count())),
            np.empty((1, lane_count())),
            np.zeros((k, *trace.sums.shape)),
        )
        y = np.ascontiguousarray(self._y[rows].transpose(2, 0, 1))
        chain.sample(chain.Inputs(y, *self._given, states), schedule, out)

        each = [dict(zip(chain.KEPT, own, strict=True)) for own in np.split(out.own, k)]
        found = dict(zip(names, out.correlations, strict=True))
        for i, own in enumerate(each, 1):
            found |= {f"{name}_{i}": x for name, x in own.items()}
            found[f"sigma2_{i}"] = own["sigma"] * own["sigma"]
        for at, name in enumerate(self._method.sampled(self._layout)):
            draws[at, schedule.slots] = found[name]
        if not schedule.in_a_fit:
            return Outcome(out.acceptance[0], {})
        moments = np.stack(
            [moments_of(trace._replace(sums=x), schedule.draws) for x in out.sums], 3
        )
        margins = [
            starts_of({name: x[:, :count].T for name, x in own.items()} | _AS_SV) for own in each
        ]
        starts = joined_starts(margins, tuple(names), out.correlations[..., :count].T)
        return Outcome(out.acceptance[0], {}, Paths(starts, moments.reshape(count, -1, n * k)))
