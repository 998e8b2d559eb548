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
from typing import Any

import numpy as np

from volsim.errors import brief, suggest
from volsim.plugins.formula import ERROR, VARIANCE, Declared, Formula
from volsim.plugins.function import Function, checksum_of
from volsim.plugins.marks import Marked
from volsim.plugins.signatures import keywords
from volsim.plugins.traced import ALLOWED, Tape, Untraceable

_PROBES = list(itertools.product((0.3, 2.1), (-2.3, -0.4, 0.0, 0.7, 3.1)))  # of h and u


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
        return {
            "function": self.short_name,
            "checksum": self.checksum,
            "equation": self.formula.text,
        }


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
        raise ValueError(
            f"has the bounds {brief(bounds)} for {name}. Write them as (0, 1) or (0, None)"
        )
    lower, upper = (
        far if x is None else float(x) for x, far in zip(bounds, (-math.inf, math.inf), strict=True)
    )
    if not (lower < upper and lower <= start <= upper):
        raise ValueError(
            f"starts {name} at {start:g}, which is not within its bounds {brief(bounds)}"
        )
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
        raise ValueError(
            f"cannot be compiled{_where_it_stopped(error, function)}: {error}"
        ) from None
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
