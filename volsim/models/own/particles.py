"""The bootstrap particle filter (Gordon, Salmond and Smith 1993), with one filter in each lane.

The particles are resampled systematically whenever their effective number falls below half. Their
shocks come in antithetic pairs, and their number may change from date to date by a plan that is
made beforehand. None of that biases the estimate of the likelihood.

Smoothing follows the particles' ancestors back over a fixed lag (Kitagawa 1996).
"""

from typing import Any, NamedTuple

import numpy as np

from volsim.inference.paths import Trace, add_weighted, moments_of, new_trace
from volsim.models.own.programs import DEAD, FilterStages, Stage, filter_stages
from volsim.numerics import Floats, Integers, entry, lane_count, routine, special, using_lanes
from volsim.numerics.arrays import (
    Vector,
    call,
    cells,
    copy_where,
    empty,
    flat,
    gather,
    local,
    scatter,
)
from volsim.numerics.elementary import LOG2_E, quick_exp2
from volsim.numerics.lanes import Lanes, fma, lanes, maximum, packed, where
from volsim.numerics.recursions.program import Code
from volsim.numerics.streams import States, Stream, Streams, normal_pair, open_stream, uniform
from volsim.plugins.model_graph import ModelGraph

LANES, FEW_LANES = 8, 4  # more would push the particles out of the cache
_NONE = np.empty(0, np.int64)
LAG = 64  # a smoothed state has seen from so many to twice as many later dates


class Step(NamedTuple):
    code: Code
    given: int
    normals: int


class Plan(NamedTuple):
    """A filter's steps, and its number of particles at each date and after the last."""

    first: Step
    weigh: Step
    move: Step
    counts: Integers
    due: Integers  # 1 at each date that resamples. If it is empty, each filter decides
    key: int  # the column that particles are sorted by

    @classmethod
    def of(cls, stages: FilterStages, counts: Integers, due: Integers) -> "Plan":
        def step(stage: Stage) -> Step:
            return Step(stage.program.code, stage.given, stage.normals)

        return cls(
            step(stages.first), step(stages.weigh), step(stages.move), counts, due, stages.key
        )


class Cloud(NamedTuple):
    """The arrays of the filters, which are updated in place."""

    plan: Plan
    work: Vector  # of any step. The parameters start at its second place
    data: Vector
    before: Vector  # the particles as they enter a date
    after: Vector  # and once they are weighed
    weights: Vector  # its last place has their sum
    parents: Integers  # (lanes, particles), from the last resampling
    spare: Floats
    sorting: Any  # each particle's bucket, each bucket's end, and the particles in order
    stream: Stream


@routine
def new_cloud(plan: Plan, data: Vector, stream: Stream) -> Cloud:
    first, weigh, move, most = plan.first.code, plan.weigh.code, plan.move.code, plan.counts[0]
    for t in range(len(plan.counts)):
        most = max(most, plan.counts[t] + 4)
    work = empty(max(first.work, weigh.work, move.work))
    before, after = empty(most * weigh.columns), empty(most * max(first.columns, move.columns))
    parents = np.empty((lane_count(), most), np.int64)
    spares = np.empty(most), np.empty((3, most), np.uint32)
    return Cloud(plan, work, data, before, after, empty(most), parents, *spares, stream)


@routine
def _run(cloud: Cloud, step: Step, rows: Vector, out: Vector, count: int) -> None:
    """Fill in the step's noise, and run it. There is room for a few rows after the last."""
    width, stream = step.code.columns, local(4)  # a local stream stays in registers
    copy_where(True, cloud.stream, stream)
    for j in range(step.given, step.given + step.normals):
        for at in range(j, count * width, 4 * width):
            a, b = normal_pair(stream)
            rows[at], rows[at + width], rows[at + 2 * width], rows[at + 3 * width] = a, -a, b, -b
    for j in range(step.given + step.normals, width):
        for at in range(j, count * width, 2 * width):
            rows[at] = u = uniform(stream)
            rows[at + width] = 1 - u
    copy_where(True, stream, cloud.stream)
    call(step.code.address, cloud.work, rows, out, 0, count, -1)


@routine
def _begin(cloud: Cloud) -> None:
    cloud.work[0] = special.log(lanes(cloud.plan.counts[0]))
    _run(cloud, cloud.plan.first, cloud.after, cloud.before, cloud.plan.counts[0])


@routine
def _weigh(cloud: Cloud, t: int) -> tuple[Lanes, Lanes]:
    """The log of the date's predictive density, and the effective number of particles."""
    plan, work, after, weights = cloud.plan, cloud.work, cloud.after, cloud.weights
    inputs, width = plan.weigh.code.inputs, cloud.data.rows // (len(plan.counts) - 1)
    for j in range(width):
        work[inputs - width + j] = cloud.data[t * width + j]
    _run(cloud, plan.weigh, cloud.before, after, plan.counts[t])
    top, total, squares, stride = work[inputs], lanes(0.0), lanes(0.0), plan.move.code.columns
    for i in range(plan.counts[t]):
        weights[i] = w = quick_exp2(maximum((after[i * stride] - top) * LOG2_E, -480.0))
        total, squares = total + w, fma(w, w, squares)
    weights[weights.rows - 1] = total
    work[0] = top + special.log(total)
    return work[0], total * total / squares


@routine
def _sort(cloud: Cloud, lane: int, count: int) -> None:
    """Order the particles by one state, to within buckets that hold one particle on average."""
    keys, buckets, ends, order = cloud.spare, cloud.sorting[0], cloud.sorting[1], cloud.sorting[2]
    after, stride = cells(cloud.after), cloud.plan.move.code.columns * lane_count()
    low, high = np.inf, -np.inf
    for i in range(count):
        keys[i] = x = after[i * stride + cloud.plan.key * lane_count() + lane]
        low, high, ends[i + 1] = x if x < low else low, x if x > high else high, 0
    scale, ends[0] = (count - 1) / (high - low), 0
    for i in range(count):
        x = (keys[i] - low) * scale
        buckets[i] = bucket = np.uint32(x if 0 < x < count else 0.0)
        ends[bucket + 1] += 1
    for i in range(count):
        ends[i + 1] += ends[i]
    for i in range(count):
        order[ends[buckets[i]]] = i
        ends[buckets[i]] += 1


@routine
def _resample(cloud: Cloud, lane: int, count: int, new: int, given: Vector) -> None:
    """`given` has the offset of the systematic draw, and the log weight of a new particle."""
    weights, after, parents = cells(cloud.weights), cells(cloud.after), cloud.parents[lane]
    spare, stride = cloud.spare, cloud.plan.move.code.columns * lane_count()
    scale = new / weights[(cloud.weights.rows - 1) * lane_count() + lane]
    reached, parent = cells(given)[lane] / scale, 0
    _sort(cloud, lane, count)
    order = cloud.sorting[2]
    for i in range(count):
        spare[i] = weights[i * lane_count() + lane]
    for j in range(new):
        parents[j] = 0
    for i in range(count - 1):  # each marks where its successor's copies begin
        reached += spare[order[i]]
        parents[np.uint64(min(int(reached * scale), new))] = i + 1
    for j in range(new):
        parent = max(parent, parents[j])
        parents[j] = order[parent]
    for column in range(1, cloud.plan.move.given):
        at = column * lane_count() + lane
        for j in range(new):
            spare[j] = after[parents[j] * stride + at]
        for j in range(new):
            after[j * stride + at] = spare[j]
    log_weight = cells(given)[lane_count() + lane]
    for j in range(new):
        after[j * stride + lane] = log_weight


@routine
def _move(cloud: Cloud, t: int, effective: Lanes) -> Any:
    """Go on to the next date. Returns a bit for each lane that was resampled."""
    counts, given = cloud.plan.counts, empty(2)
    count, new = counts[t], counts[t + 1]
    must = new != count or t + 2 == len(counts)
    chosen = (
        -cloud.plan.due[t] if len(cloud.plan.due) else np.int64(packed(effective < 0.5 * count))
    )
    chosen = -1 if must else chosen
    given[0], given[1] = uniform(cloud.stream), cloud.work[0] - special.log(lanes(new))
    for lane in range(lane_count()):
        if chosen >> lane & 1:
            _resample(cloud, lane, count, new, given)
    _run(cloud, cloud.plan.move, cloud.after, cloud.before, new)
    return chosen


@routine
def log_likelihood(cloud: Cloud) -> Lanes:
    total = lanes(0.0)
    _begin(cloud)
    for t in range(len(cloud.plan.counts) - 1):
        increment, effective = _weigh(cloud, t)
        total += increment
        _move(cloud, t, effective)
    return where(total > 0.5 * DEAD, total, -np.inf)


@routine
def _opened(plan: Plan, given: tuple[Floats, Floats, States], first: int) -> Cloud:
    values, rows, states = given
    data, own = empty(rows.shape[1]), empty(values.shape[1])
    gather(rows, 0, data)
    gather(values, first, own)
    cloud = new_cloud(plan, data, open_stream(states, first))
    for i in range(own.rows):
        cloud.work[1 + i] = own[i]
    _begin(cloud)
    return cloud


@entry
def _by_date(plan: Plan, given: tuple[Floats, Floats, States], out: Floats) -> None:
    code, found = plan.weigh.code, empty(out.shape[1])
    for first in range(0, len(out), lane_count()):
        cloud = _opened(plan, given, first)
        for t in range(len(plan.counts) - 1):
            at = t * (code.results + 1)
            found[at], found[at + 1] = _weigh(cloud, t)
            for i in range(1, code.results):
                found[at + 1 + i] = cloud.work[code.inputs + i]
            _move(cloud, t, found[at + 1])
        scatter(found, first, out)


@routine
def _handed_back(weights: Vector, parents: Any, chosen: int, spare: Floats) -> None:
    """Give each particle's weight to its parent, in the lanes that were resampled."""
    own = cells(weights)
    for lane in range(lane_count()):
        if chosen >> lane & 1:
            for i in range(weights.rows):
                spare[i] = 0.0
            for i in range(weights.rows):
                spare[parents[lane, i]] += own[i * lane_count() + lane]
            for i in range(weights.rows):
                own[i * lane_count() + lane] = spare[i]


@entry
def _smooth(
    plan: Plan, given: tuple[Floats, Floats, States], traces: tuple[Trace, Trace], ends: Any
) -> None:
    """`ends` has any given states of the first particles, and gets those of the last."""
    cloud, n, count = _opened(plan, given, 0), len(plan.counts) - 1, plan.counts[0]
    traced, states, lap = len(traces[0].sums) // n, plan.weigh.given - 1, min(2 * LAG, n)
    start, end, width = empty(ends[0].shape[1]), empty(ends[1].shape[1]), plan.weigh.code.columns
    gather(ends[0], 0, start)
    for i in range(start.rows):
        cloud.before[i // states * width + 1 + i % states] = start[i]
    values, weights, done = empty(lap * traced, count), empty(count), 0
    parents, resampled = np.empty((lap, lane_count(), count), np.int32), np.empty(lap, np.int64)
    for t in range(n):
        _, effective = _weigh(cloud, t)
        for i in range(count):
            weights[i] = cloud.weights[i] / cloud.weights[cloud.weights.rows - 1]
            for j in range(traced):
                values[t % lap * traced + j, i] = cloud.after[i * plan.move.code.columns + 1 + j]
        for j in range(traced):
            add_weighted(traces[0], t * traced + j, values, t % lap * traced + j, weights)
        if t + 1 == n or t + 1 - done == lap:
            stop = n if t + 1 == n else done + LAG
            for s in range(t, done - 1, -1):
                if s < t:
                    _handed_back(weights, parents[s % lap], resampled[s % lap], cloud.spare)
                for j in range(traced if s < stop else 0):
                    add_weighted(traces[1], s * traced + j, values, s % lap * traced + j, weights)
            done = stop
        resampled[t % lap] = chosen = _move(cloud, t, effective)
        for lane in range(lane_count()):
            for i in range(count if chosen >> lane & 1 and t + 1 < n else 0):
                parents[t % lap, lane, i] = cloud.parents[lane, i]
    for i in range(end.rows):
        end[i] = cloud.before[i // states * width + 1 + i % states]
    scatter(end, 0, ends[1])


class Smoothed(NamedTuple):
    """What some filters give. The quantities are the states, and then each series' log variance."""

    filtered: Floats  # (filters, Moments, dates, quantities)
    smoothed: Floats
    ends: Floats  # (filters, particles, states): those of the next date, with equal weights


class ParticleFilter:
    """Filters of one dataset. Each has a row of parameters and a stream."""

    def __init__(self, graph: ModelGraph, rows: Floats) -> None:
        self.graph, self.rows, self.n = graph, rows, len(rows)
        self.has_gaps = bool(np.isnan(rows[:, : len(graph.series)]).any())
        self.is_needed = graph.is_hidden or self.has_gaps

    @property
    def width(self) -> int:
        """The count of numbers in a particle."""
        return sum(sum(stage[1:]) for stage in filter_stages(self.graph, self.has_gaps)[1:3])

    def plan(
        self, counts: Integers | int, purpose: str = "", last: int = 1, due: Integers = _NONE
    ) -> Plan:
        each = np.append(np.broadcast_to(counts, self.n), last)
        return Plan.of(filter_stages(self.graph, self.has_gaps, purpose), each, due)

    def by_date(
        self,
        values: Floats,
        counts: Integers | int,
        streams: Streams,
        uniforms: Floats | None = None,
        due: Integers = _NONE,
    ) -> Floats:
        """(filters, dates, …): the log predictive density, and the effective number of particles.

        Given a uniform for each observation, each series' tails and their sum follow.
        """
        rows = self.rows if uniforms is None else np.hstack([self.rows, uniforms])
        with using_lanes(LANES):
            plan = self.plan(counts, "" if uniforms is None else "residuals", due=due)
            out = np.empty((len(values), self.n, plan.weigh.code.results + 1))
            _by_date(plan, (flat(values), flat(rows[None]), streams.states()), flat(out))
        out[..., 0][out[..., 0] < 0.5 * DEAD] = -np.inf
        return out

    def smoothed(
        self, values: Floats, count: int, kept: int, streams: Streams, start: Floats | None = None
    ) -> Smoothed:
        """`start` has each filter's first particles, as (filters, count, states)."""
        k, states, parts = len(self.graph.first), streams.states(), list[Smoothed]()
        start = np.empty((len(values), 0)) if start is None else start
        traced = k + len(self.graph.series)
        with using_lanes(FEW_LANES):
            plan = self.plan(count, "paths", kept)
            for own in (slice(i, i + FEW_LANES) for i in range(0, len(values), FEW_LANES)):
                given = (flat(values[own]), flat(self.rows[None]), states[own])
                size = len(states[own])
                traces = new_trace(self.n * traced, size, 0), new_trace(self.n * traced, size, 0)
                _smooth(plan, given, traces, (flat(start[own]), ends := np.empty((size, kept * k))))
                a, b = (moments_of(x, 1).reshape(size, -1, self.n, traced) for x in traces)
                parts.append(Smoothed(a, b, ends.reshape(size, kept, k)))
        return Smoothed._make(map(np.concatenate, zip(*parts, strict=True)))
