"""Stand-ins for h, u and the parameters, which record what a user's function does with them."""

import numbers
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from volsim.numerics.recursions.terms import Term
from volsim.plugins.formula import node

_MOST_STEPS = 2000

ALLOWED = (
    "An equation may use arithmetic, powers, comparisons, abs, and NumPy's exp, log, sqrt, where, "
    "maximum and minimum"
)


class Untraceable(BaseException):
    """It is no `Exception`, so that neither NumPy nor the user's own `except` swallows it."""


class Tape:
    def __init__(self) -> None:
        self._terms: dict[tuple[Any, ...], Term] = {}

    def record(self, *step: Any) -> "Traced":
        if len(self._terms) >= _MOST_STEPS:
            raise Untraceable(f"it has more than {_MOST_STEPS:,} operations, the limit")
        kind = Condition if step[0] in ("below", "not", "and") else Traced
        return kind(self, self._terms.setdefault(step, node(*step)))

    def number(self, x: Any) -> Term:
        if isinstance(x, Condition):
            return _where(self, x, 1.0, 0.0).term
        if isinstance(x, Traced):
            if x.tape is not self:
                raise Untraceable("it kept a value from an earlier call. Use only h and u")
            return x.term
        if isinstance(x, np.ndarray) and not x.ndim:
            x = x.item()
        if not isinstance(x, numbers.Real | np.bool_):
            raise Untraceable(f"a value of type {type(x).__name__} is not one number. {ALLOWED}")
        return self.record("constant", float(x) + 0.0).term

    def condition(self, x: Any) -> Term:
        return (x if isinstance(x, Condition) else _differs(self, x, 0.0)).term


def _basic(op: str) -> Callable[..., "Traced"]:
    return lambda tape, *operands: tape.record(op, *map(tape.number, operands))


_add, _multiply, _divide, _power, _below = map(
    _basic, ("add", "multiply", "divide", "power", "below")
)


def _where(tape: Tape, condition: Any, a: Any, b: Any) -> "Traced":
    return tape.record("where", tape.condition(condition), tape.number(a), tape.number(b))


def _not(tape: Tape, a: Any) -> "Traced":
    return tape.record("not", tape.condition(a))


def _and(tape: Tape, a: Any, b: Any) -> "Traced":
    return tape.record("and", tape.condition(a), tape.condition(b))


def _or(tape: Tape, a: Any, b: Any) -> "Traced":
    return _not(tape, _and(tape, _not(tape, a), _not(tape, b)))


def _differs(tape: Tape, a: Any, b: Any) -> "Traced":
    return _or(tape, _below(tape, a, b), _below(tape, b, a))


def _abs(tape: Tape, x: Any) -> "Traced":
    return _where(tape, x < 0, -x, x)


def _clip(tape: Tape, x: Any, lower: Any, upper: Any) -> Any:
    x = x if lower is None else np.maximum(x, lower)
    return x if upper is None else np.minimum(x, upper)


_OPERATIONS: dict[Any, Callable[..., Any]] = {
    np.add: _add,
    np.subtract: lambda tape, a, b: _add(tape, a, _multiply(tape, -1.0, b)),
    np.negative: lambda tape, x: _multiply(tape, -1.0, x),
    np.positive: lambda tape, x: x,
    np.multiply: _multiply,
    np.divide: _divide,
    np.power: _power,
    np.float_power: _power,
    np.square: lambda tape, x: _multiply(tape, x, x),
    np.sqrt: lambda tape, x: _power(tape, x, 0.5),
    np.exp: _basic("exp"),
    np.log: _basic("log"),
    np.expm1: lambda tape, x: np.exp(x) - 1,
    np.log1p: lambda tape, x: np.log(1 + x),
    np.tanh: lambda tape, x: 1 - 2 / (np.exp(2 * np.minimum(x, 20.0)) + 1),
    np.absolute: _abs,
    np.fabs: _abs,
    np.sign: lambda tape, x: _where(tape, x < 0, -1.0, x > 0),
    np.maximum: lambda tape, a, b: _where(tape, _below(tape, a, b), b, a),
    np.minimum: lambda tape, a, b: _where(tape, _below(tape, b, a), b, a),
    np.clip: _clip,
    np.where: _where,
    np.less: _below,
    np.greater: lambda tape, a, b: _below(tape, b, a),
    np.less_equal: lambda tape, a, b: _not(tape, _below(tape, b, a)),
    np.greater_equal: lambda tape, a, b: _not(tape, _below(tape, a, b)),
    np.equal: lambda tape, a, b: _not(tape, _differs(tape, a, b)),
    np.not_equal: _differs,
    **dict.fromkeys((np.logical_and, np.bitwise_and), _and),
    **dict.fromkeys((np.logical_or, np.bitwise_or), _or),
    **dict.fromkeys((np.logical_not, np.invert), _not),
}


def _needs_a_value(self: Any, *_: Any, **__: Any) -> NoReturn:
    raise Untraceable(
        "the math module, float() and arrays need values, which are not known yet. "
        "Use NumPy's functions on single values, as in np.sqrt(h)"
    )


class Traced(np.lib.mixins.NDArrayOperatorsMixin):
    """A number that is not known yet. Python's operators reach it as NumPy's functions."""

    def __init__(self, tape: Tape, term: Term) -> None:
        self.tape, self.term = tape, term

    def _apply(self, function: Any, arguments: Any, options: dict[str, Any]) -> Any:
        if function not in _OPERATIONS or options:
            how = " with those options" if function in _OPERATIONS else ""
            raise Untraceable(f"{function.__name__}{how} is not supported. {ALLOWED}")
        return _OPERATIONS[function](self.tape, *arguments)

    def __array_ufunc__(self, ufunc: Any, method: str, *arguments: Any, **options: Any) -> Any:
        if isinstance(options.get("out", [None])[0], Traced):  # h += x makes a new h, as for floats
            del options["out"]
        return self._apply(
            ufunc if method == "__call__" else getattr(ufunc, method), arguments, options
        )

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return self._apply(function, arguments, options)

    def __bool__(self) -> bool:
        raise Untraceable(
            "if, and, or, max and min need a value, which is not known yet. Write "
            "np.where(u < 0, a, b) for a choice, & and | between conditions in brackets, and "
            "np.maximum(a, b) or np.minimum(a, b)"
        )

    __float__ = __int__ = __index__ = __complex__ = __array__ = _needs_a_value


class Condition(Traced):
    """The outcome of a comparison. In arithmetic it is 1 or 0."""
