"""The arithmetic that a recursion is written in.

A term is an `input`, fixed for a run; a `column` of the current row of data; a `State`, carried
from row to row; a `Delayed` value from many rows back; a `Total` over all the rows; or an operation
on others. Floats mix in freely. Repeating an operation gives the same term again, and whatever does
not vary from row to row is computed once.
"""

import hashlib
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias, TypeGuard, TypeVar, Union, cast

from volsim.numerics import Floats

Number: TypeAlias = Union["Term", float]
Operand = TypeVar("Operand", float, Floats, Number)
"""Plain arithmetic gives floats from floats, arrays from arrays, and terms from terms."""
Condition: TypeAlias = Union["Term", "Equality", bool]

_ORDER = itertools.count()


class Term:
    __slots__ = ("args", "op", "order", "uses", "varies")
    __array_ufunc__ = None

    def __init__(self, op: str, args: tuple[Number, ...] = (), varies: bool = False) -> None:
        self.op, self.args, self.varies = op, args, varies
        self.order = next(_ORDER)  # above that of its arguments
        self.uses: dict[Any, Term] = {}

    def __add__(self, other: Number) -> Number:
        return self if other == 0 else _combine("add", self, other)

    def __mul__(self, other: Number) -> Number:
        return 0.0 if other == 0 else self if other == 1 else _combine("mul", self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Number:
        return -1.0 * self

    def __sub__(self, other: Number) -> Number:
        return self + -other

    def __rsub__(self, other: Number) -> Number:
        return other + -self

    def __truediv__(self, other: Number) -> Number:
        return self * (1 / other)

    def __rtruediv__(self, other: Number) -> Number:
        return other * (self.args[0] if self.op == "reciprocal" else apply("reciprocal", self))

    def __abs__(self) -> Number:
        return apply("abs", self)

    def __lt__(self, other: Number) -> Condition:
        return Term("below", (self, other))

    def __gt__(self, other: Number) -> Condition:
        return Term("below", (other, self))

    def __eq__(self, other: Any) -> Any:
        return Equality(self, other, True)

    def __ne__(self, other: Any) -> Any:
        return Equality(self, other, False)

    __hash__ = object.__hash__

    def __bool__(self) -> bool:
        raise TypeError("a term has no value yet: use `where`")


class Equality:
    """`a == b` or `a != b`. `where` compares the values, but Python's `if` compares the terms."""

    __slots__ = ("a", "b", "holds_if_equal")

    def __init__(self, a: Term, b: Number, holds_if_equal: bool) -> None:
        self.a, self.b, self.holds_if_equal = a, b, holds_if_equal

    def __bool__(self) -> bool:
        return (self.a is self.b) == self.holds_if_equal


class State(Term):
    """A value carried from row to row.

    In a step it stands for its value before the row, and in a result for its value after the last.
    """

    __slots__ = ("following", "initial")

    def __init__(self, initial: Number) -> None:
        super().__init__("state", varies=True)
        self.initial: Number = initial
        self.following: Number = self


class Delayed(Term):
    """The value that `following` had as many rows ago as the `history` is long.

    The history, oldest first, stands in for the rows before the first. The values wait in a ring,
    so a row costs the same however long the delay.
    """

    __slots__ = ("following", "history")

    def __init__(self, history: Sequence[Number]) -> None:
        super().__init__("delayed", varies=True)
        self.history = list(history)
        self.following: Number = self

    def waiting(self) -> list[Number]:
        """The history for a run that goes on after the last row. It may be used in results only."""
        return [Waiting(self, place) for place in range(len(self.history))]


class Waiting(Term):
    __slots__ = ("delay", "place")

    def __init__(self, delay: Delayed, place: int) -> None:
        super().__init__("waiting", varies=True)
        self.delay, self.place = delay, place


class Total(Term):
    """The sum of `each` over the first `count` rows, which is an input. Unlike `total`, it is known
    from the start, at the cost of an earlier pass through the data."""

    __slots__ = ("count", "each")

    def __init__(self, each: Number, count: Term) -> None:
        super().__init__("total")
        self.each, self.count = each, count


def varies(x: Number) -> TypeGuard[Term]:
    return isinstance(x, Term) and x.varies


def apply(op: str, *args: Number) -> Term:
    args = tuple(a if isinstance(a, Term) else float(a) for a in args)
    terms = [a for a in args if isinstance(a, Term)]
    uses = terms[-1].uses if terms else {}
    if (op, args) not in uses:
        uses[op, args] = Term(op, args, any(term.varies for term in terms))
    return uses[op, args]


def _rank(x: Number) -> int:
    return isinstance(x, Term) + varies(x)


def _combine(op: str, a: Number, b: Number) -> Number:
    """Add or multiply, grouping operands that do not vary by row so that they are computed once."""
    if _rank(b) < _rank(a):
        a, b = b, a
    if isinstance(b, Term) and b.op == op and max(_rank(a), _rank(b.args[0])) < _rank(b):
        first, second = b.args
        return (a + first) + second if op == "add" else (a * first) * second
    return apply(op, a, b)


def inputs(count: int) -> list[Term]:
    return [Term("input") for _ in range(count)]


def columns(count: int) -> list[Term]:
    return [Term("column", varies=True) for _ in range(count)]


def carry(states: Iterable[State], following: Iterable[Number]) -> None:
    for state, value in zip(states, following, strict=True):
        state.following = value


def total(x: Number) -> Number:
    """The sum over the rows."""
    if x == 0:
        return 0.0
    running = State(0.0)
    running.following = running + x
    return running


def larger(a: Number, b: Number) -> Number:
    return where(a > b, a, b)


def greatest(x: Number) -> Number:
    """The largest value over the rows."""
    most = State(-1e300)
    most.following = larger(x, most)
    return most


def _selected(op: str, condition: Condition, a: Number, b: Number) -> Number:
    if isinstance(condition, Equality):
        same, other = (a, b) if condition.holds_if_equal else (b, a)
        return _selected(op, abs(condition.a - condition.b) < math.ulp(0.0), same, other)
    if not isinstance(condition, Term):
        return a if condition else b
    return a if a == b else apply(op, *condition.args, a, b)


def where(condition: Condition, a: Number, b: Number) -> Number:
    """`a` if the condition holds, or else `b`. Both must be finite if derivatives are wanted."""
    return _selected("select", condition, a, b)


def either(condition: Condition, a: Number, b: Number) -> Number:
    """Like `where`, but the value not taken may be undefined. Its derivatives cost more."""
    return _selected("either", condition, a, b)


def sqrt(x: Number) -> Number:
    return apply("sqrt", x) if isinstance(x, Term) else math.sqrt(x)


def exp(x: Number) -> Number:
    return apply("exp", x)


def log(x: Number) -> Number:
    return apply("log", x)


def floor(x: Number) -> Number:
    return apply("floor", x)


def power(x: Number, exponent: Number) -> Number:
    """x to that power, for a positive x."""
    return exp(exponent * log(x))


Loop = Callable[..., tuple[Number, Condition]]
LOOPS: dict[str, Loop] = {}
CALL = "call."


def looping(loop: Loop) -> Callable[..., Number]:
    """Make an operation, without derivatives, of a loop over `State`s of its own.

    The function gives a result and a condition. The states move on while the condition holds, and
    the result is taken once it fails. It is NaN if that has not happened in a million turns.
    """
    LOOPS[op := f"{CALL}{loop.__name__}.{loop.__code__.co_argcount}"] = loop
    return lambda *arguments: apply(op, *arguments)


def dot(a: Iterable[Operand], b: Iterable[Operand]) -> Operand:
    return add_up(x * y for x, y in zip(a, b, strict=True))


def add_up(values: Iterable[Operand]) -> Operand:
    """Sum from left to right. Python's own `sum` rounds differently from version to version."""
    result = cast(Any, 0.0)
    for value in values:
        result = result + value
    return result


def sources(term: Term) -> Sequence[Number]:
    if term.args:
        return term.args
    if isinstance(term, State):
        return term.initial, term.following
    if isinstance(term, Delayed):
        return *term.history, term.following
    if isinstance(term, Total):
        return (term.each,)
    return (term.delay,) if isinstance(term, Waiting) else ()


def folded(
    roots: Sequence[Number], step: Callable[[Term, list[Any]], Any], given: Mapping[Term, Any] = {}
) -> dict[Any, Any]:
    """A value for each term that the roots need. `step` makes it from those of its arguments."""
    known: dict[Any, Any] = dict(given)
    for term in reachable(roots):
        if term not in known:
            known[term] = step(term, [known.get(x, x) for x in term.args])
    return known


def reachable(
    roots: Iterable[Number], beneath: Callable[[Term], Sequence[Number]] = sources
) -> list[Term]:
    """The terms that the roots need, each after its arguments."""
    seen, waiting = set(), list(roots)
    while waiting:
        if isinstance(term := waiting.pop(), Term) and term not in seen:
            seen.add(term)
            waiting += beneath(term)
    return sorted(seen, key=lambda term: term.order)


def checksum(*groups: Sequence[Number]) -> str:
    """Text that is the same, in any process, only for groups of terms that have the same graph."""
    terms, numbers = list[Term](), dict[Term, int]()

    def name(x: Number) -> int | str:
        if not isinstance(x, Term):
            return float(x).hex()
        if x not in numbers:
            numbers[x] = len(terms)
            terms.append(x)
        return numbers[x]

    graph: list[Any] = [list(map(name, group)) for group in groups]
    for term in terms:  # which grows as it is read
        count = name(term.count) if isinstance(term, Total) else getattr(term, "place", None)
        graph.append((term.op, count, *map(name, sources(term))))
    return hashlib.sha256(repr(graph).encode()).hexdigest()
