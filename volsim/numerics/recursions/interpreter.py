"""Evaluate terms without compiling them, for the few values that checking a job needs."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from volsim.numerics import Floats
from volsim.numerics.elementwise import exp_of, log_of
from volsim.numerics.recursions.terms import Number, Term, folded, inputs


def _choose(a: Any, b: Any, x: Any, y: Any) -> Any:
    return np.where(a < b, x, y)


_OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "mul": np.multiply,
    "reciprocal": lambda x: np.divide(1.0, x),
    "sqrt": np.sqrt,
    "abs": np.abs,
    "floor": np.floor,
    "select": _choose,
    "either": _choose,
    "exp": exp_of,
    "log": log_of,
}


def _values(roots: Sequence[Number], given: Mapping[Term, Any]) -> list[Any]:
    with np.errstate(all="ignore"):
        known = folded(roots, lambda term, args: _OPERATIONS[term.op](*args), given)
    return [known.get(root, root) for root in roots]


def number(x: Number) -> float:
    """The value of what equations give when all their arguments are floats."""
    return float(np.reshape(_values([x], {})[0], ())) if isinstance(x, Term) else x


def numbers_of(values: Mapping[str, Number]) -> dict[str, float]:
    return {name: number(x) for name, x in values.items()}


def on_arrays(
    equations: Callable[[dict[str, Number]], Sequence[Number]], values: Mapping[str, Floats | float]
) -> list[Floats]:
    """What the equations give at arrays of values, element by element."""
    terms = inputs(len(values))
    roots = equations(dict(zip(values, terms, strict=True)))
    found = _values(roots, dict(zip(terms, values.values(), strict=True)))
    return list(np.broadcast_arrays(*found, *values.values()))[: len(roots)]
