"""A user's model as a graph of what one date does. Its text is all that workers and fits keep."""

import functools
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from volsim.core.base import subscript
from volsim.core.distributions.laws import LAWS, Law
from volsim.numerics.recursions.terms import Number, Term, reachable
from volsim.plugins.formula import Declared, as_text, operate, terms_of

DRAW, OBSERVE = "draw", "observe"
"""The two events. The operands of each are a law and a number that tells it from the others."""
STATE, REGRESSOR = "(state) ", "(x) "
"""What the name of an argument starts with, unless it is a parameter."""


@dataclass(unsafe_hash=True)
class ModelGraph:
    text: str  # JSON: the parameters, the steps, the states, the series and the regressors

    def __post_init__(self) -> None:
        parameters, steps, states, series, regressors = json.loads(self.text)
        self.terms = terms = terms_of(steps)
        self.parameters = tuple(map(Declared._make, parameters))
        self.names = [each.name for each in self.parameters]
        self.first: dict[str, Term] = {name: terms[i] for name, i, _ in states}
        self.following: dict[str, Term] = {name: terms[i] for name, _, i in states}
        self.series: list[Term] = [terms[i] for i in series]
        self.regressors: list[str] = regressors

    def __reduce__(self) -> tuple[Any, ...]:
        return ModelGraph, (self.text,)

    @functools.cached_property
    def is_hidden(self) -> bool:
        """Whether it has shocks that are never observed."""
        return any(term.op == DRAW for term in self.terms)

    @functools.cached_property
    def early_draws(self) -> list[Term]:
        """The draws that the same date's observations depend on."""
        return [term for term in reachable(self.series) if term.op == DRAW]

    @property
    def laws(self) -> list[type[Law]]:
        return [LAWS[_law_of(each).op] for each in self.series]

    @functools.cached_property
    def is_of_volatility(self) -> bool:
        """Whether it observes one series of either sign, whose scale moves with the states."""
        law, (kind, *others) = _law_of(self.series[0]), self.laws
        scales = [
            x for name, x in zip(kind.names(), law.args, strict=True) if name in ("sd", "scale")
        ]
        return not (others or kind.support) and _has_argument(scales, STATE)

    @functools.cached_property
    def lags_its_regressors(self) -> bool:
        """Whether they only move the states on, so that a date's own are not needed for it."""
        return bool(self.regressors) and not _has_argument(self.series, REGRESSOR)

    def influences(self, smoothly: bool = False) -> set[str]:
        """The arguments that the observations depend on, or have a derivative in, at any date."""

        def beneath(term: Term) -> Sequence[Number]:
            if term.op == "argument" and str(term.args[0]).startswith(STATE):
                name = str(term.args[0]).removeprefix(STATE)
                return self.first[name], self.following[name]
            return () if smoothly and term.op in ("below", "floor") else term.args

        return {str(x.args[0]) for x in reachable(self.series, beneath) if x.op == "argument"}

    def equations(self) -> Iterator[str]:
        """The model in the notation of a paper."""
        draws = [x for x in self.terms if x.op == DRAW and x not in self.first.values()]
        names: dict[Any, str] = {STATE + name: f"{name}ₜ" for name in self.first}
        names |= {REGRESSOR + name: f"{name}ₜ" for name in self.regressors}
        for letter, events in (("ε", draws), ("y", self.series)):
            for i, event in enumerate(events, 1):
                names[event] = f"{letter}{subscript(i) if events[1:] else ''}ₜ"
        for event in (*self.series, *draws):
            yield f"{names[event]} ~ {as_text(_law_of(event), names, f'{_law_of(event).op}(…)')}"
        at_first = {STATE + name: f"{name}₁" for name in self.first}
        for name, first in self.first.items():
            sign, start = ("~", _law_of(first)) if first.op == DRAW else ("=", first)
            moved = as_text(self.following[name], names, "…")
            start_text = as_text(start, at_first, "…")
            yield f"{name}ₜ₊₁ = {moved}, from {name}₁ {sign} {start_text}"


def _has_argument(roots: Sequence[Term], kind: str) -> bool:
    return any(x.op == "argument" and str(x.args[0]).startswith(kind) for x in reachable(roots))


def _law_of(event: Term) -> Any:
    return event.args[0]


class Evaluation:
    """The values of a graph's terms at one date, each computed when it is first asked for."""

    def __init__(self, given: Mapping[str, Number], event: Callable[[Term, Law], Number]) -> None:
        """`event` gives the value of a draw or an observation that is not `known` beforehand."""
        self.given, self._event, self.known = dict(given), event, dict[Any, Any]()

    def _step(self, term: Term, args: list[Any]) -> Any:
        if term.op == "argument":
            return self.given[args[0]]
        if term.op in (DRAW, OBSERVE):
            return self._event(term, args[0])
        return LAWS[term.op](*args) if term.op in LAWS else operate(term.op, args)

    def __call__(self, root: Term) -> Any:
        for term in reachable([root], lambda x: () if x in self.known else x.args):
            if term not in self.known:
                self.known[term] = self._step(term, [self.known.get(x, x) for x in term.args])
        return self.known[root]

    def law(self, event: Term) -> Law:
        found: Law = self(_law_of(event))
        return found
