"""What the Bayesian methods of observation-driven models share: their chains and calibration."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from volsim.core.base import Process
from volsim.core.batch import Batch, Layout
from volsim.core.estimates import Flags
from volsim.core.fit_result import Paths
from volsim.core.fitted_state import FittedState
from volsim.core.mcmc import Chain, Outcome, Schedule
from volsim.core.observation_driven.bayesian_model import (
    BayesianModel,
    LogPosterior,
    log_posterior_of,
)
from volsim.core.observation_driven.dynamics import Dynamics
from volsim.core.observation_driven.mean import Mean
from volsim.core.observation_driven.sample import SCALE, Sample
from volsim.core.observation_driven.simulation import Start, datasets
from volsim.core.priors import fixed_values
from volsim.core.settings import SettingError
from volsim.inference import metropolis
from volsim.inference.paths import moments_of, new_trace
from volsim.numerics import Bools, Floats, lane_count
from volsim.numerics.arrays import flat
from volsim.numerics.recursions.interpreter import numbers_of
from volsim.numerics.streams import States, Streams

Sampler = Callable[[LogPosterior, metropolis.ChainTask, metropolis.Records], tuple[Any, Flags]]
"""Runs the chains and fills in the records. It returns their `Paths.own`, and any warnings."""

_MOST_FILTERED = 1000  # the most draws of a chain for which the volatility path is filtered
_DAMPING = (0.999, 0.99, 0.9, 0.5, 0.0)  # tried in turn where least squares is not stationary


def plain_sampler(
    _: LogPosterior, task: metropolis.ChainTask, records: metropolis.Records
) -> tuple[Any, Flags]:
    metropolis.sample(task, records)
    return {}, {}


class Posterior:
    def __init__(self, method: BayesianModel, batch: Batch, sampler: Sampler) -> None:
        self._method, self._batch, self._sampler = method, batch, sampler
        spec, self._sample = method.standardised(batch, fixed_values(method.priors))
        self._log_posterior = log_posterior = log_posterior_of(method, spec, batch.layout)
        points = np.repeat(log_posterior.starts[:, None], count := len(batch.y), axis=1)
        self._starts, self._lost = self._most_probable(points)
        for factor in _DAMPING if set(spec.mean.dynamic_names) - spec.mean.fixed else ():
            if (lost := self._lost).any():
                delta = log_posterior.damped(self._sample.inputs(np.full((count, 1), factor)))[0]
                points[:, lost, : delta.shape[1]] = delta[lost]
                self._starts, self._lost = self._most_probable(points)

    def _most_probable(self, points: Floats) -> tuple[Floats, Bools]:
        """The best of each dataset's candidate starts, and whether none of them is possible."""
        values = self._log_posterior.density(self._sample.inputs(points), self._sample.data)[0]
        is_possible = np.isfinite(values[..., 0])
        highest = np.where(is_possible, values[..., 0], -np.inf).argmax(axis=0)
        return points[highest, np.arange(len(highest))], np.asarray(~is_possible.any(axis=0))

    def chain(self, rows: slice, states: States, schedule: Schedule, draws: Floats) -> Outcome:
        log_posterior, sample, count = self._log_posterior, self._sample.take(rows), len(states)
        every = -(-schedule.draws // _MOST_FILTERED)
        filtered_draws = -(-schedule.draws // every) * schedule.in_a_fit
        kept_points = np.empty((self._starts.shape[1], schedule.draws, lane_count()))
        trace = new_trace(sample.data.shape[1] * schedule.in_a_fit, count, 0)
        ends = np.empty((filtered_draws, count, log_posterior.filter.code.results))
        records = metropolis.Records(kept_points, np.empty((1, lane_count())), trace, ends, every)
        given = (flat(sample.inputs(self._starts[rows])), flat(sample.data), states)
        programs = log_posterior.density.code, log_posterior.filter.code
        task = metropolis.ChainTask(*programs, *given, *schedule[:3])
        own, warnings = self._sampler(log_posterior, task, records)

        kept = draws[:, schedule.slots]
        for first in range(0, schedule.draws, _MOST_FILTERED):
            some = slice(first, first + _MOST_FILTERED)
            points = records.points[:, some, :count].transpose(1, 2, 0)
            found = np.moveaxis(log_posterior.report(sample.inputs(points))[0], 2, 0)
            kept[:, some] = found[..., np.minimum(np.arange(lane_count()), count - 1)]
        failures = {"singular": sample.singular, "no_start": self._lost[rows]}
        failures["degenerate"] = self._has_collapsed(sample, records.points[:, -1, :count].T)
        if not schedule.in_a_fit:
            return Outcome(records.acceptance[0], failures, warnings=warnings)
        starts = np.array([self._ends(rows.start + i, records.ends[:, i]) for i in range(count)])
        paths = Paths(starts, moments_of(records.trace, filtered_draws), own=own)
        return Outcome(records.acceptance[0], failures, paths, warnings)

    def _has_collapsed(self, sample: Sample, points: Floats) -> Bools:
        """Whether each chain ended with its variance collapsed on ties: an improper posterior."""
        if np.isinf(sample.ceiling).all():
            return np.zeros(len(points), bool)
        data = sample.data.copy()
        if self._method.dynamics().marks:
            data[..., -1] = 0  # the calmest regime throughout
        return self._log_posterior.sharpest(sample.inputs(points), data)[0][:, 0] > sample.ceiling

    def _ends(self, row: int, ends: Floats) -> FittedState:
        names, scale = tuple(self._log_posterior.values), self._sample.constants[row, SCALE]
        lags = self._batch.y[row : row + 1, ::-1][:, : self._method.ar_lags]
        return Start(names, ends[:, : len(names)], scale, ends[:, len(names) :], lags).records()


class _Assumed(Process):
    """The process that the likelihood assumes: its first lags of y are zero, with no burn-in."""

    name = "assumed"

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
            problem = 'must be "unconditional" here: no process looks ahead at its own data'
            raise SettingError("presample", problem)

    def process_at(self, values: Mapping[str, float], layout: Layout) -> Process:
        whole = numbers_of(self.completed(values))
        mean, dynamics = self.mean_model(layout), self.dynamics()
        return _Assumed.model_construct(mean=mean, dynamics=dynamics, values=whole, shape=layout)

    def prepare(self, batch: Batch) -> Chain:
        return Posterior(self, batch, self.sampler()).chain
