"""The argument `t` of a function marked @volsim.model, which records what one date does."""

import inspect
import json
import traceback
from collections.abc import Callable
from typing import Any

from volsim.core.distributions.laws import LAWS, Law
from volsim.errors import brief, suggest
from volsim.numerics.recursions.terms import Term, reachable
from volsim.plugins.formula import Declared, steps_of
from volsim.plugins.marks import Marked
from volsim.plugins.model_graph import DRAW, OBSERVE, REGRESSOR, STATE, ModelGraph
from volsim.plugins.tracing import Tape, Traced, Untraceable, line_of, parameters_of, tracing

_MOST = {"states": 64, "series": 16, "draws": 32, "regressors": 32, "parameters": 40}
_LONGEST_NAME = 100


def _check_count(kind: str, count: int) -> None:
    if count > _MOST[kind]:
        raise Untraceable(f"it has more than {_MOST[kind]} {kind}, the limit")


def _check_name(name: Any) -> None:
    if not (isinstance(name, str) and name.isprintable() and 0 < len(name) <= _LONGEST_NAME):
        raise Untraceable(f'a name is a short text in quotes, as in "level", not {brief(name)}')


class Date:
    def __init__(self, tape: Tape, function: Callable[..., Any]) -> None:
        self._tape, self._function = tape, function
        self._first = dict[str, Term]()
        self._next = dict[str, Term]()
        self._lines = dict[str, str]()
        self._events: dict[str, list[Term]] = {DRAW: [], OBSERVE: []}
        self._regressors = dict[str, None]()

    def _event(self, kind: str, law: Any) -> Traced:
        if not isinstance(law, Law):
            got = f"the class {law.__name__}" if isinstance(law, type) else type(law).__name__
            raise Untraceable(
                f"t.{kind} takes a distribution, such as Normal(0, 1), and got {got}. "
                f"volsim.distributions has {', '.join(LAWS)}"
            )
        family = next(name for name, each in LAWS.items() if isinstance(law, each))
        given = {name: self._tape.number(getattr(law, name)) for name in law.names()}
        for name, (low, high) in law.ranges.items():
            if isinstance(x := given[name].args[0], float) and not low <= x <= high:
                raise Untraceable(
                    f"the {name} of {family} must be from {low:g} to {high:g}, not {x}"
                )
        _check_count("draws" if kind == DRAW else "series", count := len(self._events[kind]) + 1)
        own = self._tape.record(family, *given.values()).term, self._tape.number(count)
        self._events[kind].append((event := self._tape.record(kind, *own)).term)
        return event

    def state(self, name: str, first: Any = None) -> Traced:
        _check_name(name)
        _check_count("states", len(self._first) + 1)
        if name in self._first:
            raise Untraceable(f"there is a state called {name} already")
        if first is None:
            raise Untraceable(f'a state needs its first value, as in t.state("{name}", first=0)')
        own = self.draw(first).term if isinstance(first, Law) else self._tape.number(first)
        for term in reachable(own.args if isinstance(first, Law) else [own]):
            if term.op in self._events or str(term.args[0]).startswith(REGRESSOR):
                raise Untraceable(
                    f"the first value of {name} can depend only on the parameters and on other "
                    "states. For a random one, give a distribution, as in first=Normal(0, 1)"
                )
        self._first[name] = own
        self._lines[name] = line_of(traceback.extract_stack(), self._function)
        return self._tape.record("argument", STATE + name)

    def observe(self, distribution: Law) -> Traced:
        return self._event(OBSERVE, distribution)

    def draw(self, distribution: Law) -> Traced:
        return self._event(DRAW, distribution)

    def x(self, name: str) -> Traced:
        _check_name(name)
        self._regressors[name] = None
        _check_count("regressors", len(self._regressors))
        return self._tape.record("argument", REGRESSOR + name)

    def next(self, /, **states: Any) -> None:
        for name, value in states.items():
            if name not in self._first:
                hint = suggest(name, self._first) if self._first else "Make it with t.state"
                raise Untraceable(f"there is no state called {name}. {hint}")
            if name in self._next:
                raise Untraceable(f"the state {name} has been moved on already")
            self._next[name] = (
                self.draw(value).term if isinstance(value, Law) else self._tape.number(value)
            )

    def _graph(self, parameters: tuple[Declared, ...]) -> ModelGraph:
        if not (series := self._events[OBSERVE]):
            raise ValueError("observes nothing. It needs a line such as t.observe(Normal(0, 1))")
        for name in (name for name in self._first if name not in self._next):
            raise ValueError(
                f"never moves on the state {name} that it makes{self._lines[name]}. "
                f"Add t.next({name}=…)"
            )
        steps, places = steps_of([*series, *self._first.values(), *self._next.values()])
        states = [[name, places[x], places[self._next[name]]] for name, x in self._first.items()]
        own = [parameters, steps, states, [places[x] for x in series], list(self._regressors)]
        return ModelGraph(json.dumps(own, separators=(",", ":")))


def _traced(marked: Marked[..., Any], parameters: tuple[Declared, ...]) -> ModelGraph:
    with tracing(marked.function) as tape:
        _check_count("parameters", len(parameters))
        date = Date(tape, marked.function)
        marked(date, **{x.name: tape.record("argument", x.name) for x in parameters})
    return date._graph(parameters)


def graph_of(marked: Marked[..., Any]) -> ModelGraph:
    """Raises a `ValueError` whose message continues after the function's name."""
    parameters = parameters_of(marked, 1, "a first argument: t, the date")
    if (graph := _traced(marked, parameters)) != _traced(marked, parameters):
        raise ValueError("does other arithmetic at each call. For a random number, use t.draw")
    for name in (x.name for x in parameters if x.name not in graph.influences()):
        code = getattr(inspect.unwrap(marked.function), "__code__", None)
        line = f" (line {code.co_firstlineno})" if code else ""
        raise ValueError(
            f"does not use its parameter {name}{line} in anything that it observes, so that cannot "
            "be estimated"
        )
    return graph
