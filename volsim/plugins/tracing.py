"""Call a user's function with symbols for its numbers, and record the arithmetic that it does."""

import contextlib
import inspect
import math
import numbers
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NoReturn

import numpy as np

from volsim.core.distributions.laws import LAWS
from volsim.errors import brief, suggest
from volsim.numerics.portable import COEFFICIENTS
from volsim.numerics.recursions.terms import Term
from volsim.plugins.formula import Declared
from volsim.plugins.function import keywords
from volsim.plugins.marks import Marked

_MOST_STEPS = 2000

ALLOWED = (
    "An equation may use arithmetic, powers, comparisons and abs; NumPy's exp, log, sqrt, where, "
    "maximum, minimum, clip, sign, floor, ceil, tanh, log1p and expm1; and gamma, gammaln, digamma "
    "and expit from scipy.special"
)


class Untraceable(BaseException):
    """It is no `Exception`, so that neither NumPy nor the user's own `except` swallows it."""


class Tape:
    def __init__(self) -> None:
        self._terms: dict[tuple[Any, ...], Term] = {}

    def record(self, op: str, *operands: Any) -> "Traced":
        if len(self._terms) >= _MOST_STEPS:
            raise Untraceable(f"it has more than {_MOST_STEPS:,} operations, the limit")
        kind = Condition if op in ("below", "not", "and") else Traced
        return kind(self, self._terms.setdefault((op, *operands), Term(op, operands)))

    def number(self, x: Any) -> Term:
        if isinstance(x, Condition):
            return _where(self, x, 1.0, 0.0).term
        if isinstance(x, Traced):
            if x.tape is not self:
                raise Untraceable("it kept a value from an earlier call. Use only its arguments")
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


def _clip(tape: Tape, x: Any, lower: Any, upper: Any) -> Any:
    x = x if lower is None else np.maximum(x, lower)
    return x if upper is None else np.minimum(x, upper)


def _digamma(_: Tape, x: Any) -> Any:
    """For a positive x, by the derivative of Stirling's series at x + 8."""
    r, series = 1 / (x + 8), 0.0
    for i, coefficient in reversed(list(enumerate(COEFFICIENTS))):
        series = (series + (2 * i + 1) * coefficient) * (r * r)
    return np.log(x + 8) - r / 2 - series - sum(1 / (x + i) for i in range(8))


_OPERATIONS: dict[Any, Callable[..., Any]] = {
    np.add: _add,
    np.subtract: lambda tape, a, b: _add(tape, a, _multiply(tape, -1.0, b)),
    np.negative: lambda tape, x: _multiply(tape, -1.0, x),
    np.positive: lambda tape, x: x,
    np.multiply: _multiply,
    np.divide: _divide,
    **dict.fromkeys((np.power, np.float_power), _power),
    np.square: lambda tape, x: _multiply(tape, x, x),
    np.sqrt: lambda tape, x: _power(tape, x, 0.5),
    np.exp: _basic("exp"),
    np.log: _basic("log"),
    np.expm1: lambda tape, x: np.exp(x) - 1,
    np.log1p: lambda tape, x: np.log(1 + x),
    np.tanh: lambda tape, x: 1 - 2 / (np.exp(2 * np.minimum(x, 20.0)) + 1),
    **dict.fromkeys((np.absolute, np.fabs), lambda tape, x: _where(tape, x < 0, -x, x)),
    np.floor: _basic("floor"),
    np.ceil: lambda tape, x: -np.floor(-x),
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
_OF_SCIPY: dict[str, Callable[..., Any]] = {
    "gammaln": _basic("log_gamma"),
    "gamma": lambda tape, x: np.exp(_basic("log_gamma")(tape, x)),
    "psi": _digamma,
    "expit": lambda tape, x: 1 / (1 + np.exp(-x)),
}


class Traced(np.lib.mixins.NDArrayOperatorsMixin):
    """A number that is not known yet. Python's operators reach it as NumPy's functions."""

    def __init__(self, tape: Tape, term: Term) -> None:
        self.tape, self.term = tape, term

    def _apply(self, function: Any, arguments: Any, options: dict[str, Any]) -> Any:
        if not (known := _OPERATIONS.get(function) or _OF_SCIPY.get(function.__name__)) or options:
            how = " with those options" if known else ""
            raise Untraceable(f"{function.__name__}{how} is not supported. {ALLOWED}")
        return known(self.tape, *arguments)

    def __array_ufunc__(self, ufunc: Any, method: str, *arguments: Any, **options: Any) -> Any:
        if isinstance(options.get("out", [None])[0], Traced):  # h += x makes a new h, as for floats
            del options["out"]
        function = ufunc if method == "__call__" else getattr(ufunc, method)
        return self._apply(function, arguments, options)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return self._apply(function, arguments, options)

    def __bool__(self) -> bool:
        raise Untraceable(
            "if, and, or, max and min need a value, which is not known yet. Write "
            "np.where(u < 0, a, b) for a choice, & and | between conditions in brackets, and "
            "np.maximum(a, b) or np.minimum(a, b)"
        )

    def _needs_a_value(self, *_: Any, **__: Any) -> NoReturn:
        raise Untraceable(
            "the math module, float() and arrays need values, which are not known yet. "
            "Use NumPy's functions on single values, as in np.sqrt(h)"
        )

    __float__ = __int__ = __index__ = __complex__ = __array__ = _needs_a_value


class Condition(Traced):
    """The outcome of a comparison. In arithmetic it is 1 or 0."""


def _is_number(x: Any) -> bool:
    return isinstance(x, numbers.Real) and not isinstance(x, bool) and not math.isnan(x)


def _declared(argument: inspect.Parameter, bounds: Any) -> Declared:
    name, start = argument.name, argument.default
    if not (_is_number(start) and math.isfinite(start)):
        raise ValueError(f"needs a number as the default of {name}, which is its starting value")
    is_pair = isinstance(bounds, tuple | list) and len(bounds) == 2
    if not (is_pair and all(x is None or _is_number(x) for x in bounds)):
        advice = "Write them as (0, 1) or (0, None)"
        raise ValueError(f"has the bounds {brief(bounds)} for {name}. {advice}")
    ends = zip(bounds, (-math.inf, math.inf), strict=True)
    lower, upper = (far if x is None else float(x) for x, far in ends)
    if not (lower < upper and lower <= start <= upper):
        problem = f"starts {name} at {start:g}, which is not within its bounds {brief(bounds)}"
        raise ValueError(problem)
    return Declared(name, float(start), lower, upper)


def parameters_of(marked: Marked[..., Any], skipped: int, first: str) -> tuple[Declared, ...]:
    """Its arguments after the first `skipped`, which `first` describes."""
    try:
        arguments = keywords(marked.function, skipped)
    except (TypeError, ValueError):
        raise ValueError(f"needs {first}") from None
    if not isinstance(bounds := marked.options["bounds"] or {}, Mapping):
        raise ValueError('needs its bounds as a dict, such as {"omega": (0, None)}')
    for name in (name for name in bounds if name not in arguments):
        hint = suggest(str(name), arguments)
        raise ValueError(f"has bounds for {name}, which is not one of its parameters. {hint}")
    return tuple(_declared(x, bounds.get(name, (None, None))) for name, x in arguments.items())


def line_of(frames: traceback.StackSummary, function: Callable[..., Any]) -> str:
    """The last line of the function's own file among the frames."""
    path = getattr(getattr(inspect.unwrap(function), "__code__", None), "co_filename", None)
    if not (own := [x for x in frames if x.filename == path]):
        return ""
    return f" at line {own[-1].lineno}" + (f" ({own[-1].line})" if own[-1].line else "")


@contextlib.contextmanager
def tracing(function: Callable[..., Any]) -> Iterator[Tape]:
    """What goes wrong becomes a `ValueError`, whose message continues after the function's name."""
    try:
        with contextlib.redirect_stdout(sys.stderr), np.errstate(all="ignore"):
            yield Tape()
    except (Untraceable, Exception, SystemExit) as error:
        line = line_of(traceback.extract_tb(error.__traceback__), function)
        if isinstance(error, Untraceable):
            raise ValueError(f"cannot be compiled{line}: {error}") from None
        law = LAWS.get(str(error).partition(".__init__()")[0])
        hint = f"Its arguments are {', '.join(law.names())}" if law else ALLOWED
        raise ValueError(f"stops{line} with {type(error).__name__}: {error}. {hint}") from None
