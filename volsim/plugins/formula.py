"""A user's equations as a graph of terms, with each operation as the user wrote it.

The graph's text is all that workers get. It is stored with a fit, which so needs no file to go on.
"""

import functools
import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from volsim.numerics.recursions.functions import log_gamma
from volsim.numerics.recursions.interpreter import on_arrays
from volsim.numerics.recursions.terms import (
    Number,
    Term,
    either,
    exp,
    floor,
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
    "floor": floor,
    "log_gamma": log_gamma,
}


def operate(op: str, args: Sequence[Any], width: Number = 0.0) -> Any:
    """The value of one step of a graph. A comparison is smoothed over that `width`."""
    if op == "below":
        return op, *args, args[1] - args[0], width
    return (op, *args) if op in ("not", "and") else _ARITHMETIC[op](*args)


def terms_of(steps: Sequence[Sequence[Any]]) -> list[Term]:
    """A graph from its steps, each of which is an operation with its operands' places."""
    terms = list[Term]()
    for op, *operands in steps:
        is_leaf = op in ("argument", "constant")
        terms.append(Term(op, tuple(operands if is_leaf else (terms[i] for i in operands))))
    return terms


def steps_of(roots: Sequence[Term]) -> tuple[list[list[Any]], dict[Any, int]]:
    """The inverse of `terms_of`, and each term's place."""
    places: dict[Any, int] = {term: i for i, term in enumerate(reachable(roots))}
    return [[term.op, *(places.get(x, x) for x in term.args)] for term in places], places


@dataclass(unsafe_hash=True)
class Formula:
    """The leaves of its graph are an "argument", which holds a name, and a "constant".

    The operations "below", "not" and "and" give conditions, which only "where" can use.
    """

    text: str  # JSON: the parameters, and then each operation with its operands' places

    def __post_init__(self) -> None:
        parameters, self.steps = json.loads(self.text)
        self.parameters = tuple(map(Declared._make, parameters))
        self.defaults = {each.name: each.start for each in self.parameters}
        self.root = terms_of(self.steps)[-1]  # the next variance

    @classmethod
    def of(cls, parameters: Sequence[Declared], root: Term) -> "Formula":
        return cls(json.dumps([parameters, steps_of([root])[0]], separators=(",", ":")))

    def __reduce__(self) -> tuple[Any, ...]:
        return Formula, (self.text,)

    def _at(self, given: Mapping[str, Number], widths: Mapping[Term, Number]) -> dict[Term, Any]:
        def value(term: Term, args: list[Any]) -> Any:
            is_given = term.op == "argument"
            return given[args[0]] if is_given else operate(term.op, args, widths.get(term, 0.0))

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


def as_text(root: Term, names: Mapping[Any, str], too_long: str) -> str:
    """An expression, with those `names` for its arguments or for any of its terms."""

    def text(term: Term, args: list[Any]) -> _Text:
        match term.op, args:
            case "argument", [name]:
                return _Text(names.get(name, name), _ATOM)
            case "constant", [x]:
                return _Text(f"−{-x:g}", _SUM) if x < 0 else _Text(f"{x:g}", _ATOM)
        longest = [each for each in args if len(each.words) > _LONGEST]
        return longest[0] if longest else _operation(term.op, args)

    given = {x: _Text(name, _ATOM) for x, name in names.items() if isinstance(x, Term)}
    words: str = folded([root], text, given)[root].words
    return words if len(words) <= _LONGEST else too_long
