"""The compiled recursions of a user's model, which all come from the graph of one date.

A row of data has the observed series and then the regressors.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from volsim.core.distributions.kernels import normals, uniforms
from volsim.core.distributions.laws import Law, Noise
from volsim.numerics import Floats
from volsim.numerics.recursions.derivatives import with_slopes
from volsim.numerics.recursions.interpreter import on_arrays
from volsim.numerics.recursions.objective import Objective, quick_total
from volsim.numerics.recursions.probabilities import Tails, normal_quantile
from volsim.numerics.recursions.program import Program
from volsim.numerics.recursions.terms import (
    Number,
    State,
    Term,
    add_up,
    carry,
    columns,
    either,
    exp,
    greatest,
    inputs,
    log,
    reachable,
    total,
    where,
)
from volsim.numerics.streams import Streams
from volsim.plugins.model_graph import DRAW, REGRESSOR, STATE, Evaluation, ModelGraph

DEAD = -1e300
"""The log weight of a particle that cannot explain the data, or at which the model is undefined."""

_remembered = functools.lru_cache(maxsize=64)


class _Drawn:
    """The columns of noise that some draws turn out to need."""

    def __init__(self) -> None:
        self.normals, self.uniforms = list[Term](), list[Term]()

    @staticmethod
    def _further(known: list[Term]) -> Term:
        known += columns(1)
        return known[-1]

    def __call__(self, _: Term, law: Law) -> Number:
        each = (functools.partial(self._further, own) for own in (self.normals, self.uniforms))
        return law.draw(Noise(*each)) + law.fault

    @property
    def columns(self) -> list[Term]:
        return self.normals + self.uniforms


class Stage(NamedTuple):
    """A program whose row has some given columns, and then normals, and then uniforms."""

    program: Program
    given: int
    normals: int
    uniforms: int

    @classmethod
    def of(
        cls,
        constants: Sequence[Term],
        given: Sequence[Term],
        drawn: _Drawn,
        outputs: Sequence[Number],
        results: Sequence[Number] = (),
    ) -> "Stage":
        program = Program(constants, [*given, *drawn.columns], results, outputs)
        return cls(program, len(given), len(drawn.normals), len(drawn.uniforms))

    def __call__(self, constants: Floats, given: Floats, streams: Streams) -> Floats:
        """Its outputs for each stream. A longer run begins with the same numbers."""
        count, steps = len(streams.replicates), given.shape[1]
        parts = [np.broadcast_to(given, (count, *given.shape[1:]))] if self.given else []
        for draw, width in ((normals, self.normals), (uniforms, self.uniforms)):
            if width:
                own = draw(streams.child(draw.__name__), steps * width)
                parts.append(own.reshape(count, steps, width))
        rows = np.concatenate(parts, axis=2) if parts[1:] else parts[0]
        return self.program(np.broadcast_to(constants, (count, constants.shape[1])), rows)[1]


def _named(
    graph: ModelGraph, values: Sequence[Number], states: Sequence[Number], x: Sequence[Number]
) -> dict[str, Number]:
    own = zip((STATE + name for name in graph.first), states, strict=False)
    regressors = zip((REGRESSOR + name for name in graph.regressors), x, strict=False)
    return dict([*zip(graph.names, values, strict=True), *own, *regressors])


def first_states(graph: ModelGraph, values: Sequence[Number], drawn: _Drawn) -> list[Number]:
    date = Evaluation(_named(graph, values, [], []), drawn)
    for name, first in graph.first.items():
        date.given[STATE + name] = date(first)
    return [date.given[STATE + name] for name in graph.first]


@_remembered
def starter(graph: ModelGraph) -> Stage:
    """Gives the first states, from a row with one column that it ignores."""
    values, drawn = inputs(len(graph.names)), _Drawn()
    return Stage.of(values, columns(1), drawn, first_states(graph, values, drawn))


@_remembered
def simulator(graph: ModelGraph, has_scores: bool, in_detail: bool) -> Stage:
    """Goes on from given states, over rows of the regressors and of any normal scores.

    Its outputs are the series, and `in_detail` also their means, their sds and the states.
    """
    values, start, drawn = inputs(len(graph.names)), inputs(len(graph.first)), _Drawn()
    x, scores = columns(len(graph.regressors)), columns(len(graph.series) * has_scores)
    states, by_event = list(map(State, start)), dict(zip(graph.series, scores, strict=False))

    def event(term: Term, law: Law) -> Number:
        return law.at_score(by_event[term]) + law.fault if term in by_event else drawn(term, law)

    date = Evaluation(_named(graph, values, states, x), event)
    y = list(map(date, graph.series))
    carry(states, map(date, graph.following.values()))
    means, sds = zip(*(date.law(each).moments() for each in graph.series), strict=True)
    outputs = [*y, *means, *sds, *states] if in_detail else y
    return Stage.of([*values, *start], [*x, *scores], drawn, outputs)


@_remembered
def next_law(graph: ModelGraph) -> tuple[Law, Program]:
    """The first series' law, and a program for its mean, its sd and any shapes of its errors."""
    given = [inputs(len(each)) for each in (graph.names, graph.first, graph.regressors)]
    law = Evaluation(_named(graph, *given), _Drawn()).law(graph.series[0])
    shapes = law.standard.shapes.values() if law.standard else ()
    results = [each + law.fault for each in (*law.moments(), *shapes)]
    return law, Program([x for each in given for x in each], [], results)


def first_moments(graph: ModelGraph, values: Floats, rows: Floats) -> Floats:
    """Each series' mean and then each one's sd at the first date, for each row of both arrays."""

    def moments(given: dict[str, Number]) -> list[Number]:
        terms, k, g = list(given.values()), len(graph.names), len(graph.series)
        states = first_states(graph, terms[:k], _Drawn())
        date = Evaluation(_named(graph, terms[:k], states, terms[k + g :]), _Drawn())
        date.known |= zip(graph.series, terms[k:], strict=False)
        return [
            x
            for own in zip(*(date.law(y).moments() for y in graph.series), strict=True)
            for x in own
        ]

    return np.array(on_arrays(moments, {str(i): x for i, x in enumerate([*values.T, *rows.T])}))


class Filtered(NamedTuple):
    """A model without hidden shocks, run over the data."""

    row: list[Term]
    states: list[State]
    laws: list[Law]
    log_density: Number


def filtered(
    graph: ModelGraph, values: Sequence[Number], start: Sequence[Number] | None = None
) -> Filtered:
    y, x = columns(len(graph.series)), columns(len(graph.regressors))
    states = list(map(State, first_states(graph, values, _Drawn()) if start is None else start))
    date = Evaluation(_named(graph, values, states, x), _Drawn())
    date.known |= zip(graph.series, y, strict=True)
    carry(states, map(date, graph.following.values()))
    laws = list(map(date.law, graph.series))
    each = (law.log_density(own) + law.fault for law, own in zip(laws, y, strict=True))
    return Filtered([*y, *x], states, laws, add_up(each))


@_remembered
def objective(graph: ModelGraph, free: tuple[str, ...]) -> Objective:
    """Its inputs are the `free` parameters, and then the others."""
    terms = dict(zip(graph.names, inputs(len(graph.names)), strict=True))
    found, held = filtered(graph, list(terms.values())), (x for x in terms if x not in free)
    return Objective(
        [terms[x] for x in free], [terms[x] for x in held], found.row, found.log_density
    )


@_remembered
def log_densities(graph: ModelGraph) -> Program:
    """Its result is the log likelihood, and its output each date's share of that."""
    found = filtered(graph, values := inputs(len(graph.names)))
    return Program(values, found.row, [quick_total(found.log_density)], [found.log_density])


@_remembered
def tracer(graph: ModelGraph, continues: bool) -> Program:
    """Its outputs are the states and each series' sd, and its results the states that come next."""
    values, start = inputs(len(graph.names)), inputs(len(graph.first) * continues)
    found = filtered(graph, values, start if continues else None)
    sds = [law.moments()[1] for law in found.laws]
    return Program([*values, *start], found.row, found.states, [*found.states, *sds])


@_remembered
def memory(graph: ModelGraph) -> Program:
    """Its inputs are 0 and the parameters. Its results end in the slopes of the last states
    in a shift of all the first ones."""
    (shift,), values = inputs(1), inputs(len(graph.names))
    found = filtered(graph, values, [x + shift for x in first_states(graph, values, _Drawn())])
    derive = functools.partial(with_slopes, k=1, of=len(found.states))
    return Program([shift, *values], found.row, found.states, derive=derive)


@_remembered
def transformer(graph: ModelGraph) -> Program:
    """Its row ends in a uniform for each series, and its outputs are the `Tails` of each."""
    found, u = filtered(graph, values := inputs(len(graph.names))), columns(len(graph.series))
    each = (law.transform(*own) for law, *own in zip(found.laws, found.row, u, strict=False))
    return Program(values, [*found.row, *u], [], [x for tails in each for x in tails])


@functools.cache
def normal_scores() -> Program:
    row = columns(2)
    return Program(inputs(1), row, [], [normal_quantile(Tails(*row)) + _if_defined(row[0])])


def _if_defined(x: Number) -> Number:
    return either(abs(x) < math.inf, 0.0, math.nan)


class FilterStages(NamedTuple):
    """The steps of a particle filter. Each has a particle for a row, with its log weight first.

    Their inputs are the log of the weights' sum, the parameters, and one date's data.
    """

    first: Stage
    weigh: Stage  # its first result is the largest log weight
    move: Stage
    key: int  # the column of the first state that has a shock of its own, if any has


@_remembered
def filter_stages(graph: ModelGraph, has_gaps: bool, purpose: str = "") -> FilterStages:
    """A particle is moved on after it is resampled, so that its copies get shocks of their own.

    In between it holds the draws that its weight depended on, and any missing observations. With
    the `purpose` "paths", each series' log variance follows its states. With "residuals", the data
    end in a uniform for each series, and further results are each one's `Tails` and their sum.
    """
    (shift,), values, g = inputs(1), inputs(len(graph.names)), len(graph.series)
    y, x, u = inputs(g), inputs(len(graph.regressors)), inputs(g * (purpose == "residuals"))
    constants, observed = [shift, *values, *y, *x, *u], dict(zip(graph.series, y, strict=True))
    weight, *states = before = columns(1 + len(graph.first))
    early, late, initial = _Drawn(), _Drawn(), _Drawn()

    def event(term: Term, law: Law) -> Number:
        if (own := observed.get(term)) is None:
            return early(term, law)
        return either(abs(own) < math.inf, own, early(term, law)) if has_gaps else own

    date, events = Evaluation(_named(graph, values, states, x), event), graph.early_draws
    events, results, traced = events + graph.series * has_gaps, list[Number](), list[Number]()
    log_weight: Number = weight
    for i, (term, own) in enumerate(observed.items()):
        law = date.law(term)
        for each in (*law.transform(own, u[i]), 1.0) if u else ():
            results.append(total(either(log_weight > -700, each * exp(log_weight), 0.0)))
        traced += [2 * log(law.moments()[1])] if purpose == "paths" else []
        density = law.log_density(own) + law.fault
        log_weight += either(abs(own) < math.inf, density, 0.0) if has_gaps else density
    log_weight = where(abs(log_weight) < -DEAD, log_weight, DEAD)
    weighed = [log_weight, *states, *traced, *map(date, events)]

    weight, *states = after = columns(len(weighed))
    date = Evaluation(_named(graph, values, states[: len(graph.first)], x), late)
    date.known |= observed | dict(zip(reversed(events), reversed(after), strict=False))
    moved = [weight - shift, *map(date, graph.following.values()), *_blanks(early)]
    started = [-shift, *first_states(graph, values, initial), *_blanks(early)]
    each_next = enumerate(graph.following.values(), 1)
    shocked = (i for i, x in each_next if any(term.op == DRAW for term in reachable([x])))
    return FilterStages(
        Stage.of(constants, [], initial, started),
        Stage.of(
            constants, before, early, weighed + _blanks(late), [greatest(log_weight), *results]
        ),
        Stage.of(constants, after, late, moved),
        next(shocked, min(len(graph.first), 1)),
    )


def _blanks(drawn: _Drawn) -> list[Number]:
    """The places that the next stage's noise will fill."""
    return [0.0] * len(drawn.columns)


def in_order(graph: ModelGraph, values: Mapping[str, float]) -> Floats:
    return np.array([[values[name] for name in graph.names]], np.float64)
