"""A user's variance equation as a graph of terms, with each operation as the user wrote it.

The graph's text is all that workers get. It is stored with a fit, which so needs no file to go on.
"""

import functools
import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from volsim.numerics.recursions.interpreter import on_arrays
from volsim.numerics.recursions.terms import (
    Number,
    Term,
    either,
    exp,
    folded,
    log,
    power,
    reachable,
    sqrt,
)

VARIANCE, ERROR = "(h)", "(u)"
"""The names of the two first arguments, whatever the user calls them."""

_TINY = 1e-300
_MOST_PRODUCTS = 64
_LONGEST = 300  # characters: steps can be shared, so the text can grow exponentially
_CONDITION, _SUM, _PRODUCT, _POWER, _ATOM = range(5)


class Declared(NamedTuple):
    name: str
    start: float
    lower: float
    upper: float


def _root(x: Number) -> Number:
    """√x, with the derivative 0 at 0. Like the rest, it is NaN where NumPy's would be."""
    return either(abs(x) < _TINY, 0.0, sqrt(x)) if isinstance(x, Term) else power(x, 0.5)


def _power(x: Number, exponent: Number) -> Number:
    if isinstance(exponent, Term) or abs(exponent) > _MOST_PRODUCTS or (2 * exponent) % 1:
        return either(abs(x) < _TINY, either(exponent > 0, 0.0, math.inf), power(x, exponent))
    size = abs(exponent)
    found = math.prod([x] * int(size)) * (_root(x) if size % 1 else 1.0)
    return found if exponent >= 0 else _over(1.0, found)


def _over(a: Number, b: Number) -> Number:
    return a / b if isinstance(b, Term) or b else a * math.inf


def _blend(gap: Number, width: Number, a: Number, b: Number, exact: Number) -> Number:
    """Pass smoothly from b to a as the gap goes from −width to width, if both are defined."""
    z = gap / (width + _TINY)
    between = b + (a - b) * (0.5 + z * (0.75 - 0.25 * z * z))
    return either(abs(gap) < width, either(abs(between) < math.inf, between, exact), exact)


def _pick(condition: Any, a: Number, b: Number) -> Number:
    match condition:
        case "not", inner:
            return _pick(inner, b, a)
        case "and", one, other:
            return _pick(one, _pick(other, a, b), b)
    _, left, right, gap, width = condition
    exact = either(left < right, a, b)
    return exact if width == 0 else _blend(gap, width, a, b, exact)


_ARITHMETIC: dict[str, Callable[..., Number]] = {
    "constant": lambda x: x,
    "add": lambda a, b: a + b,
    "multiply": lambda a, b: a * b,
    "divide": _over,
    "power": _power,
    "exp": exp,
    "log": log,
    "where": _pick,
}


@dataclass(unsafe_hash=True)
class Formula:
    """The leaves of its graph are an "argument", which holds a name, and a "constant".

    The operations "below", "not" and "and" give conditions, which only "where" can use.
    """

    text: str  # JSON: the parameters, and then each operation with its operands' places

    def __post_init__(self) -> None:
        (parameters, self.steps), terms = json.loads(self.text), list[Term]()
        self.parameters = tuple(map(Declared._make, parameters))
        self.defaults = {each.name: each.start for each in self.parameters}
        for op, *operands in self.steps:
            is_leaf = op in ("argument", "constant")
            terms.append(Term(op, tuple(operands if is_leaf else (terms[i] for i in operands))))
        self.root = terms[-1]  # the next variance

    @classmethod
    def of(cls, parameters: Sequence[Declared], root: Term) -> "Formula":
        places: dict[Any, int] = {term: i for i, term in enumerate(reachable([root]))}
        steps = [[term.op, *(places.get(x, x) for x in term.args)] for term in places]
        return cls(json.dumps([parameters, steps], separators=(",", ":")))

    def __reduce__(self) -> tuple[Any, ...]:
        return Formula, (self.text,)

    def _at(self, given: Mapping[str, Number], widths: Mapping[Term, Number]) -> dict[Term, Any]:
        def value(term: Term, args: list[Any]) -> Any:
            if term.op == "argument":
                return given[args[0]]
            if term.op == "below":
                return term.op, *args, args[1] - args[0], widths.get(term, 0.0)
            return (term.op, *args) if term.op in ("not", "and") else _ARITHMETIC[term.op](*args)

        return folded([self.root], value)

    def __call__(
        self,
        values: Mapping[str, Number],
        h: Number,
        u: Number,
        smoothing: Number = 0.0,
        sd: Number = 1.0,
    ) -> Any:
        """The next variance. Each kink or jump is spread over about `smoothing` × `sd` in u."""
        widths: dict[Term, Number] = {}
        if smoothing != 0:
            each = [self._at({**values, VARIANCE: sd * sd, ERROR: x}, {}) for x in (0.0, sd, -sd)]
            for term in (term for term in each[0] if term.op == "below"):
                calm, up, down = (found[term][3] for found in each)
                widths[term] = 0.5 * smoothing * (abs(up - calm) + abs(down - calm))
        return self._at({**values, VARIANCE: h, ERROR: u}, widths)[self.root]

    def at(self, values: Mapping[str, float], h: Any, u: Any) -> Any:
        """The next variance for arrays of h and u."""
        given = {**values, VARIANCE: h, ERROR: u}
        return on_arrays(lambda own: [self(own, own[VARIANCE], own[ERROR])], given)[0]

    @functools.cached_property
    def has_kinks(self) -> bool:
        """Whether its slope in u jumps. If not, second differences shrink as the step's square."""
        if not any(step[0] in ("below", "power") for step in self.steps):
            return False
        values = {name: x + 0.0137 * (i + 1) for i, (name, x) in enumerate(self.defaults.items())}
        following = self.at(values, 1.0, np.arange(-4000, 4001) / 1000 + 3e-4)
        with np.errstate(all="ignore"):
            fine, coarse = (np.nan_to_num(abs(np.diff(following[::k], 2))).max() for k in (1, 8))
        return bool(fine > coarse / 25)


class _Text(NamedTuple):
    words: str
    binding: int

    def within(self, binding: int) -> str:
        return self.words if self.binding >= binding else f"({self.words})"


def _operation(op: str, given: list[_Text]) -> _Text:
    match op, given:
        case "add", [a, b]:
            return _Text(f"{a.words} + {b.words}".replace(" + −", " − "), _SUM)
        case "multiply", [_Text("−1", _), a] | [a, _Text("−1", _)]:
            return _Text(f"−{a.within(_PRODUCT)}", _SUM)
        case "multiply", [a, b]:
            return _Text(f"{a.within(_PRODUCT)} · {b.within(_PRODUCT)}", _PRODUCT)
        case "divide", [a, b]:
            return _Text(f"{a.within(_PRODUCT)} / {b.within(_POWER)}", _PRODUCT)
        case "power", [a, _Text("0.5", _)]:
            return _Text(f"√{a.within(_ATOM)}", _POWER)
        case "power", [a, b]:
            return _Text(f"{a.within(_ATOM)}^{b.within(_ATOM)}", _POWER)
        case "below", [a, b]:
            return _Text(f"{a.words} < {b.words}", _CONDITION)
    return _Text(f"{op}({', '.join(each.words for each in given)})", _ATOM)


def as_text(formula: Formula, h: str, u: str) -> str:
    """The formula, with those names for its first two arguments. A long one becomes f(h, u)."""

    def text(term: Term, args: list[Any]) -> _Text:
        match term.op, args:
            case "argument", [name]:
                return _Text({VARIANCE: h, ERROR: u}.get(name, name), _ATOM)
            case "constant", [x]:
                return _Text(f"−{-x:g}", _SUM) if x < 0 else _Text(f"{x:g}", _ATOM)
        too_long = [each for each in args if len(each.words) > _LONGEST]
        return too_long[0] if too_long else _operation(term.op, args)

    words: str = folded([formula.root], text)[formula.root].words
    return words if len(words) <= _LONGEST else f"f({h}, {u})"
