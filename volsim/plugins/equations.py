"""Turn a function marked @volsim.variance into a `Formula`, or say why that cannot be done."""

import contextlib
import functools
import inspect
import itertools
import math
import numbers
import sys
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from volsim.errors import brief, suggest
from volsim.numerics.recursions.terms import Term
from volsim.plugins.formula import ERROR, VARIANCE, Declared, Formula
from volsim.plugins.function import Function, checksum_of, keywords
from volsim.plugins.marks import Marked

_MOST_STEPS = 2000

ALLOWED = (
    "An equation may use arithmetic, powers, comparisons, abs, and NumPy's exp, log, sqrt, where, "
    "maximum and minimum"
)
_PROBES = list(itertools.product((0.3, 2.1), (-2.3, -0.4, 0.0, 0.7, 3.1)))  # of h and u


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
    **dict.fromkeys((np.power, np.float_power), _power),
    np.square: lambda tape, x: _multiply(tape, x, x),
    np.sqrt: lambda tape, x: _power(tape, x, 0.5),
    np.exp: _basic("exp"),
    np.log: _basic("log"),
    np.expm1: lambda tape, x: np.exp(x) - 1,
    np.log1p: lambda tape, x: np.log(1 + x),
    np.tanh: lambda tape, x: 1 - 2 / (np.exp(2 * np.minimum(x, 20.0)) + 1),
    **dict.fromkeys((np.absolute, np.fabs), lambda tape, x: _where(tape, x < 0, -x, x)),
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


@dataclass(frozen=True)
class Written(Function):
    """A user's equation. Its checksum is that of its formula, so only an edit of that counts."""

    given: tuple[tuple[str, float], ...] = ()  # the values that a process gives its parameters

    @classmethod
    def of(cls, name: str, short_name: str, formula: Formula) -> "Written":
        return cls(name, short_name, checksum_of(formula.text), functools.partial(_itself, formula))

    @property
    def formula(self) -> Formula:
        found: Formula = self.loaded()
        return found

    def identity(self, *more: object) -> dict[str, str]:
        text = self.formula.text
        return {"function": self.short_name, "checksum": self.checksum, "equation": text}


def _itself(formula: Formula) -> Formula:
    return formula


def from_identity(stored: Mapping[str, Any]) -> Written:
    with contextlib.suppress(LookupError, TypeError, ValueError):
        name = stored["function"]
        found = Written.of(name, name, Formula(stored["equation"]))
        if found.identity() == stored:
            return found
    raise ValueError(f'must be a name, or a function as in "file.py:name", not {brief(stored)}')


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


def _parameters(marked: Marked[..., Any]) -> tuple[Declared, ...]:
    try:
        arguments = keywords(marked.function, skipped=2)
    except (TypeError, ValueError):
        raise ValueError("needs two first arguments: h, the variance, and u, the error") from None
    if not isinstance(bounds := marked.options["bounds"] or {}, Mapping):
        raise ValueError('needs its bounds as a dict, such as {"omega": (0, None)}')
    for name in (name for name in bounds if name not in arguments):
        hint = suggest(str(name), arguments)
        raise ValueError(f"has bounds for {name}, which is not one of its parameters. {hint}")
    return tuple(_declared(x, bounds.get(name, (None, None))) for name, x in arguments.items())


def _where_it_stopped(error: BaseException, function: Callable[..., Any]) -> str:
    """The last line of the function's own file in the traceback."""
    path = getattr(getattr(inspect.unwrap(function), "__code__", None), "co_filename", None)
    frames = [x for x in traceback.extract_tb(error.__traceback__) if x.filename == path]
    if not frames:
        return ""
    return f" at line {frames[-1].lineno}" + (f" ({frames[-1].line})" if frames[-1].line else "")


def _traced(function: Callable[..., Any], parameters: tuple[Declared, ...]) -> Formula:
    tape = Tape()
    h, u = (tape.record("argument", name) for name in (VARIANCE, ERROR))
    try:
        found = function(h, u, **{x.name: tape.record("argument", x.name) for x in parameters})
        if found is None:
            raise Untraceable("it returns nothing. It must return the next variance")
        last = tape.number(found)
    except Untraceable as error:
        problem = f"cannot be compiled{_where_it_stopped(error, function)}: {error}"
        raise ValueError(problem) from None
    except (Exception, SystemExit) as error:
        place = _where_it_stopped(error, function)
        raise ValueError(f"stops{place} with {type(error).__name__}: {error}. {ALLOWED}") from None
    formula = Formula.of(parameters, last)
    for name in (x.name for x in parameters if ["argument", x.name] not in formula.steps):
        raise ValueError(f"does not use its parameter {name}, which so cannot be estimated")
    return formula


def _check_on_floats(function: Callable[..., Any], formula: Formula) -> None:
    """The formula must give what the function gives, wherever that is a finite real number."""
    compiled = formula.at(formula.defaults, *np.transpose(_PROBES))
    for (h, u), ours in zip(_PROBES, compiled.tolist(), strict=True):
        try:
            theirs = float(function(h, u, **formula.defaults))
        except Exception:
            continue
        if math.isfinite(theirs) and not math.isclose(ours, theirs, rel_tol=1e-8, abs_tol=1e-12):
            raise ValueError(
                f"gives {theirs:g} at h = {h} and u = {u}, but {ours:g} once compiled. It must not "
                "draw random numbers, keep a state or test types. A base that can be negative "
                "needs abs() before a power that is a parameter"
            )


@functools.lru_cache(maxsize=64)
def written(function: Function) -> Written:
    """The equation of a decorated function. A `ValueError` continues after the setting's name."""
    marked = function.loaded()
    try:
        if not (isinstance(marked, Marked) and marked.role == "variance"):
            raise ValueError("is not decorated with @volsim.variance")
        with contextlib.redirect_stdout(sys.stderr), np.errstate(all="ignore"):
            formula = _traced(marked.function, _parameters(marked))
            _check_on_floats(marked.function, formula)
    except ValueError as error:
        raise ValueError(f"is the function {function.short_name}, which {error}") from None
    return Written.of(function.name, function.short_name, formula)
