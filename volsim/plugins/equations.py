"""Turn a function marked @volsim.variance into a `Formula`, or say why that cannot be done."""

import contextlib
import functools
import itertools
import math
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from volsim.errors import brief
from volsim.plugins.formula import ERROR, VARIANCE, Formula
from volsim.plugins.function import Function, checksum_of
from volsim.plugins.marks import Marked
from volsim.plugins.tracing import Untraceable, parameters_of, tracing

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


def _traced(marked: Marked[..., Any]) -> Formula:
    parameters = parameters_of(marked, 2, "two first arguments: h, the variance, and u, the error")
    with tracing(marked.function) as tape:
        h, u = (tape.record("argument", name) for name in (VARIANCE, ERROR))
        found = marked(h, u, **{x.name: tape.record("argument", x.name) for x in parameters})
        if found is None:
            raise Untraceable("it returns nothing. It must return the next variance")
        last = tape.number(found)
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
            formula = _traced(marked)
            _check_on_floats(marked.function, formula)
    except ValueError as error:
        raise ValueError(f"is the function {function.short_name}, which {error}") from None
    return Written.of(function.name, function.short_name, formula)
