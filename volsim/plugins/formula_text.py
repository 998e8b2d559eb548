"""A user's variance equation, written out for a reader."""

from typing import NamedTuple

from volsim.numerics.recursions.terms import Term, folded
from volsim.plugins.formula import ERROR, VARIANCE, Formula, Leaf

_LONGEST = 300  # characters: steps can be shared, so the text can grow exponentially
_CONDITION, _SUM, _PRODUCT, _POWER, _ATOM = range(5)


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

    def text(term: Term, args: list[_Text]) -> _Text:
        if not isinstance(term, Leaf):
            too_long = [each for each in args if len(each.words) > _LONGEST]
            return too_long[0] if too_long else _operation(term.op, args)
        if term.op == "argument":
            return _Text({VARIANCE: h, ERROR: u}.get(term.value, term.value), _ATOM)
        return (
            _Text(f"−{-term.value:g}", _SUM) if term.value < 0 else _Text(f"{term.value:g}", _ATOM)
        )

    words: str = folded([formula.root], text)[formula.root].words
    return words if len(words) <= _LONGEST else f"f({h}, {u})"
