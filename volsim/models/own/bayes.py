"""The method `.bayes` of a user's model: adaptive Metropolis-Hastings on the exact likelihood, or
on a particle filter's estimate of it (Andrieu, Doucet and Holenstein 2010).

That estimate is unbiased, so the draws are of the exact posterior. The particles are raised until
its log has a variance near 1 (Pitt, Silva, Giordani and Kohn 2012). A chain moves along the axes of
the posterior's peak, so that it needs to know nothing of the parameters' units.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from volsim.core.base import Batching, Process
from volsim.core.batch import Batch, Layout
from volsim.core.fit_result import Paths
from volsim.core.mcmc import SELF_TUNING_ADVICE, BurnIn, Chain, Draws, Mcmc, Outcome, Schedule
from volsim.core.priors import PRIOR_FAMILIES, Prior, Support, fixed_values, within
from volsim.core.settings import SettingError
from volsim.inference import metropolis
from volsim.inference.paths import new_trace
from volsim.models.own import programs
from volsim.models.own.approach import Coordinates, Peak, approach
from volsim.models.own.base import OwnMethod
from volsim.models.own.by_date import ByDate
from volsim.models.own.fitted import rows_of
from volsim.models.own.noisy import Noisy
from volsim.models.own.particles import (
    FEW_LANES,
    Cloud,
    Plan,
    log_likelihood,
    new_cloud,
)
from volsim.numerics import Floats, Integers, entry, lane_count, routine, using_lanes
from volsim.numerics.arrays import Vector, as_lanes, call, copy_where, empty, fill, flat, gather
from volsim.numerics.elementary import is_finite
from volsim.numerics.lanes import Lanes, lanes, where
from volsim.numerics.recursions.interpreter import on_arrays
from volsim.numerics.recursions.objective import quick_total
from volsim.numerics.recursions.program import Code, Program
from volsim.numerics.recursions.terms import Number, add_up, dot, inputs
from volsim.numerics.streams import States, Stream, Streams, digest, offspring, open_stream
from volsim.plugins.model_graph import ModelGraph

_VARIANCE, _MOST_VARIANCE = 0.6, 9.0  # of the log likelihood
_HEAD_START = 1000  # sweeps that the peak's shape counts as, since a noisy chain learns slowly
_TRACED, _TRACED_BY_PARTICLES = 250, 64  # draws of a chain at which the states are found
_FAILURES = ("outside_support", "undefined", "collapsed", "too_noisy")


class _Walker(NamedTuple):
    prior: Code  # its results are the log prior and the parameters
    work: Vector
    cloud: Cloud
    point: Vector
    trial: Vector
    proposal: metropolis.Proposal
    stream: Stream


@routine
def _log_density(walker: _Walker, point: Vector) -> Lanes:
    code, work, cloud = walker.prior, walker.work, walker.cloud
    for i in range(point.rows):
        work[i] = point[i]
    call(code.address, work, work, work, 0, 0, -1)
    for i in range(1, code.results):
        cloud.work[i] = work[code.inputs + i]
    value = work[code.inputs] + log_likelihood(cloud)
    return where(is_finite(value), value, -np.inf)


_sweep = metropolis.sweeper(_log_density)


@entry
def _sample(task: metropolis.ChainTask, plan: Plan, records: metropolis.Records, sd: float) -> None:
    work = empty(task.density.work)
    data = empty(task.data.shape[1])
    stream = open_stream(task.states, 0)
    gather(task.inputs, 0, work)
    gather(task.data, 0, data)
    points = as_lanes(records.points)
    point = empty(len(records.points))
    trial = empty(len(records.points))
    fill(point, 0.0)
    proposal, accepts = metropolis.start(point, sd), lanes(0.0)
    walker = _Walker(
        task.density, work, new_cloud(plan, data, stream), point, trial, proposal, stream
    )
    metropolis.propose(metropolis.start(point, 1.5 * sd), point, False, stream, trial)
    copy_where(_log_density(walker, trial) > -np.inf, trial, point)
    value = _log_density(walker, point)
    for i in range(-task.burn_in, task.draws * task.thin):
        rate = metropolis.learning_rate(i + task.burn_in + _HEAD_START) if i < 0 else 0.0
        value, accepted = _sweep(walker, value, 1, rate)
        if i >= 0:
            accepts += accepted
            for j in range(point.rows):
                points[j, i // task.thin] = point[j]
    as_lanes(records.acceptance)[0] = accepts / (task.draws * task.thin)


class _Posterior:
    """Its programs take a point along the axes, and then the peak's centre and its axes."""

    def __init__(self, graph: ModelGraph, priors: tuple[tuple[str, Prior], ...]) -> None:
        self._priors = dict(priors)
        self.space = space = Coordinates(graph, fixed_values(self._priors))
        u, centre, axes = (inputs(len(space.free) ** power) for power in (1, 1, 2))
        each = enumerate(zip(space.free, centre, strict=True))
        point = {x.name: z + dot(u, axes[i :: len(u)]) for i, (x, z) in each}
        values, log_prior = space.terms(point), add_up(self._log_priors(point))
        found, given = programs.filtered(graph, values), [*u, *centre, *axes]
        self.prior = Program(given, [], [log_prior, *values])
        self.exact = Program(given, found.row, [log_prior + quick_total(found.log_density)])

    def _log_priors(self, point: Mapping[str, Number]) -> list[Number]:
        found = list[Number]()
        for name, _, *ends in self.space.free:
            value, log_slope = within(support := (ends[0], ends[1]), point[name])
            found.append(self._priors[name].on(support).log_kernel(value) + log_slope)
        return found

    def log_priors(self, points: Floats) -> Floats:
        given = {each.name: own for each, own in zip(self.space.free, points.T, strict=True)}
        return np.transpose(on_arrays(self._log_priors, given))


_posterior_of = functools.lru_cache(maxsize=32)(_Posterior)


class _Tuned(NamedTuple):
    peak: Peak
    filters: ByDate
    counts: Integers | None  # of particles, unless the likelihood is exact
    failure: str = ""

    @property
    def kind(self) -> Any:
        """Chains of one kind can share the lanes."""
        return None if self.counts is None else (self.filters.has_gaps, self.counts.tobytes())


class _Chains:
    def __init__(self, method: "OwnBayes", batch: Batch) -> None:
        self._method, self._graph = method, method.graph
        self._posterior = _posterior_of(method.graph, tuple(method.priors.items()))
        self._data, self._is_unfit = rows_of(method.graph, batch).values, method.are_unfit(batch)
        self._sd, self._known = 2 / math.sqrt(batch.layout.n + 4), dict[bytes, _Tuned]()

    def _tune(self, row: int) -> _Tuned:
        space, rows, graph = self._posterior.space, self._data[row], self._graph
        filters, usual = ByDate(graph, rows), Peak(space.start, np.eye(len(space.start)))
        if self._is_unfit[row]:
            return _Tuned(usual, filters, None, "outside_support")
        find = functools.partial(approach, space=space, log_priors=self._posterior.log_priors)
        if not filters.is_needed:
            program = programs.log_densities(graph)
            peak = find(lambda values: program(values[:, None], rows[None])[1][:, 0, :, 0])
            return _Tuned(peak or usual, filters, None, "" if peak else "undefined")
        noisy = Noisy(filters, Streams(digest("tuning"), range(1)), self._method.particles)
        peak = noisy.near_a_peak(space, find)
        noisy.start_again()
        variance = noisy.settled_around(space, peak or usual, _VARIANCE)
        failure = "" if peak and variance < _MOST_VARIANCE else noisy.why_not
        return _Tuned(peak or usual, filters, noisy.counts, failure)

    def _tuned(self, row: int) -> _Tuned:
        if (key := self._data[row].tobytes()) not in self._known:
            self._known[key] = self._tune(row)
        return self._known[key]

    def _run(
        self, tuned: Sequence[_Tuned], states: States, schedule: Schedule
    ) -> tuple[Floats, Floats]:
        """The draws as (chains, draws, parameters), and the acceptance rates."""
        (peak, filters, counts, _), count = tuned[0], len(tuned)
        k, peaks = len(peak.centre), [x.peak._replace(axes=x.peak.axes / self._sd) for x in tuned]
        given = np.array([[*np.zeros(k), *each.centre, *each.axes.flat] for each in peaks])
        points = np.empty((k, schedule.draws, lane_count()))
        acceptance = np.empty((1, lane_count()))
        records = metropolis.Records(points, acceptance, new_trace(0, 0, 0), np.empty((0, 0, 0)), 1)
        code = (self._posterior.exact if counts is None else self._posterior.prior).code
        data = flat(np.array([each.filters.rows for each in tuned]))
        task = metropolis.ChainTask(code, code, given, data, states, *schedule[:3])
        if counts is None:
            metropolis.sample(task, records)
        else:
            _sample(task, filters.plan(counts), records, self._sd)
        found = [each.at(points[..., i].T) for i, each in enumerate(peaks)]
        return self._posterior.space.values(np.array(found)), acceptance[0, :count]

    def _paths(self, tuned: Sequence[_Tuned], draws: Floats, states: States) -> Paths:
        size = max(min(_TRACED, 10**7 // self._data[0].size // (1 + len(self._graph.first))), 8)
        size = _TRACED_BY_PARTICLES if self._graph.is_hidden else size
        chosen = np.arange(size) * draws.shape[1] // size
        found = {
            i: own.filters.paths(draws[i, chosen], offspring(states[i], "paths")).arrays()
            for i, own in enumerate(tuned)
            if not own.failure
        }
        any_one = next(iter(found.values()), {})
        each = [found.get(i, any_one) for i in range(len(tuned))]
        return Paths.of({name: np.concatenate([x[name] for x in each]) for name in any_one})

    def chain(self, rows: slice, states: States, schedule: Schedule, draws: Floats) -> Outcome:
        tuned, names = list(map(self._tuned, range(rows.start, rows.stop))), self._graph.names
        found = np.full((lane_count(), schedule.draws, len(names)), np.nan)
        acceptance, groups = np.full(lane_count(), np.nan), dict[Any, list[int]]()
        for i, each in enumerate(tuned):
            groups.setdefault(each.kind, []).extend([] if each.failure else [i])
        for kind, own in groups.items():
            with using_lanes(width := lane_count() if kind is None else FEW_LANES):
                for some in (own[i : i + width] for i in range(0, len(own), width)):
                    alike = [tuned[i] for i in some]
                    found[some], acceptance[some] = self._run(alike, states[some], schedule)
        draws[:, schedule.slots] = np.nan_to_num(found[..., self._posterior.space.is_free].T)
        failures = {x: np.array([each.failure == x for each in tuned]) for x in _FAILURES}
        paths = self._paths(tuned, found, states) if schedule.in_a_fit else Paths()
        return Outcome(acceptance, failures, paths)


class OwnBayes(OwnMethod, Mcmc):
    """The posterior by adaptive Metropolis-Hastings. Every parameter needs a prior."""

    batching = Batching(has_few_lanes=True)
    advice = {**OwnMethod.advice, **SELF_TUNING_ADVICE}
    study_only = Mcmc.study_only

    burn_in: BurnIn = 2000
    """Iterations discarded at the start of each chain, during which the sampler tunes itself."""
    draws: Draws = 5000
    """Draws kept from each chain."""

    def support(self, name: str) -> Support | None:
        _, _, lower, upper = self.graph.parameters[self.graph.names.index(name)]
        return (lower, upper) if np.isfinite([lower, upper]).any() else None

    def prior_families(self, layout: Layout) -> dict[str, Sequence[str]]:
        def suits(family: str, lower: float, upper: float) -> bool:
            has_ends = lower > -math.inf and (upper < math.inf or family != "beta")
            return has_ends or family in ("normal", "fixed")

        return {
            x.name: [y for y in PRIOR_FAMILIES if suits(y, *x[2:])] for x in self.graph.parameters
        }

    def check(self, layout: Layout) -> None:
        super().check(layout)
        if lacking := self.improper(layout):
            example = f"priors.{lacking[0]} = {{ normal = [0, 1] }}"
            raise SettingError("priors", f"is needed for {', '.join(lacking)}, as in {example}")
        if not self.sampled(layout):
            raise SettingError("priors", "fix every parameter. To filter, use .mle with fixed")

    def layout_to_calibrate(self, layout: Layout) -> Layout:
        series = len(self.graph.series) * self.joint
        return replace(layout, regressors=1 + len(self.graph.regressors), series=series)

    def process_at(self, values: Mapping[str, float], layout: Layout) -> Process:
        name, own = self.function.rpartition(".")[0], {f"own_{x}": y for x, y in values.items()}
        found: Process = type(self).rebuild(name, name, self.graph, own | {"n": layout.n})
        return found

    def seconds(self, layout: Layout) -> float:
        particles = self.particles or layout.n // 2 if self.graph.is_hidden else 1
        return 2 * self.iterations * particles * self.seconds_to_filter(layout)

    def prepare(self, batch: Batch) -> Chain:
        return _Chains(self, batch).chain


class ParticleBayes(OwnBayes):
    """The posterior by particle-marginal Metropolis-Hastings. Every parameter needs a prior."""

    burn_in: BurnIn = 300
    """Iterations discarded at the start of each chain, during which the sampler tunes itself."""
    draws: Draws = 1500
    """Draws kept from each chain."""
