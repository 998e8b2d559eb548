"""A model's name and equations, as the terminal and the report show them."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_MOST_TERMS = 3  # of one kind that are written out


class Description(NamedTuple):
    name: str  # such as "GJR-GARCH(1,1) with Student-t errors"
    equations: Sequence[str] = ()


def subscript(number: int) -> str:
    return str(number).translate(_SUBSCRIPTS)


def terms(pattern: str, numbers: int | Iterable[int]) -> list[str]:
    """A term for each number, or for 1 to that many, with its subscript in place of each #.

    After an underscore it is an ordinary number, as in a parameter's name. A long run is cut to
    its first and last terms.
    """
    each = range(1, numbers + 1) if isinstance(numbers, int) else numbers
    written = [pattern.replace("_#", f"_{j}").replace("#", subscript(j)) for j in each]
    return written if len(written) <= _MOST_TERMS else [written[0], "…", written[-1]]


def equation(left: str, *right: str) -> str:
    return f"{left} = {' + '.join(filter(None, right)) or 0}"


def regression(coefficients: Sequence[str], error: str) -> str:
    """The equation of a mean whose coefficients have the names that all the families share."""

    def of_kind(kind: str, times: str) -> list[str]:
        found = (re.fullmatch(rf"{kind}_(\d+)", name) for name in coefficients)
        return terms(f"{kind}_# {times}", [int(each[1]) for each in found if each])

    kinds = {"ar": "yₜ₋#", "ma": "uₜ₋#", "beta": "x#ₜ", "x": "x#ₜ"}
    linear = [term for kind, times in kinds.items() for term in of_kind(kind, times)]
    constant, in_mean = ("const" if "const" in coefficients else ""), "in_mean" in coefficients
    return equation("yₜ", constant, *linear, "in_mean hₜ" if in_mean else "", error)
