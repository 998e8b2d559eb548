"""Derived settings: arithmetic in the other settings, such as derive.ar = "1 - c / n".

A formula is parsed, and never run as code. It is worked out in decimal arithmetic, so it gives the
same bits on any processor, and 1 - 5 / 100 gives just what 0.95 would.
"""

import ast
import decimal
import functools
import operator
from collections.abc import Callable, Iterator, Mapping
from decimal import Decimal
from typing import Any

import numpy as np

from volsim.core.settings import dotted
from volsim.errors import InputError, brief, suggest
from volsim.numerics import portable

_LONGEST = 500  # characters
_DIGITS, _TRUSTED = 50, decimal.Context(prec=40)  # so that 1000 ** (1 / 3) is 10 to floor
_PI = Decimal("3.1415926535897932384626433832795028841971693993751")


def _whole(rounding: str) -> Callable[[Decimal], Decimal]:
    return lambda x: _TRUSTED.plus(x).to_integral_value(rounding)


def _sine(x: Decimal) -> Decimal:
    return Decimal(portable.sine(np.array([float(x / (2 * _PI) % 1)])).item())


_floor = _whole(decimal.ROUND_FLOOR)
_OPERATORS: dict[type, Callable[..., Decimal]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.FloorDiv: lambda a, b: _floor(a / b),
    ast.Mod: lambda a, b: a - b * _floor(a / b),
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS: dict[str, Callable[..., Decimal]] = {
    "sqrt": lambda x: x.sqrt(),
    "exp": lambda x: x.exp(),
    "log": lambda x: x.ln(),
    "log10": lambda x: x.log10(),
    "sin": _sine,
    "cos": lambda x: _sine(x + _PI / 2),
    "tan": lambda x: _sine(x) / _sine(x + _PI / 2),
    "tanh": lambda x: 1 - 2 / ((2 * x).exp() + 1),
    "abs": abs,
    "min": min,
    "max": max,
    "floor": _floor,
    "ceil": _whole(decimal.ROUND_CEILING),
    "round": _whole(decimal.ROUND_HALF_UP),
}


@functools.lru_cache(maxsize=256)
def _parsed(text: str) -> ast.expr | None:
    try:
        return ast.parse(" ".join(text.split()).replace("^", "**"), mode="eval").body
    except (SyntaxError, ValueError, RecursionError):
        return None


def _texts(written: Any) -> Iterator[str]:
    if isinstance(written, dict | list):
        for each in written.values() if isinstance(written, dict) else written:
            yield from _texts(each)
    elif isinstance(written, str) and len(written) <= _LONGEST:
        yield written


def names_in(written: Any) -> set[str]:
    """The names that the formulas of a `derive` table use."""
    trees = filter(None, map(_parsed, _texts(written)))
    return {x.id for tree in trees for x in ast.walk(tree) if isinstance(x, ast.Name)} - {
        *_FUNCTIONS
    }


def _value(node: ast.expr, of: Callable[[str], Decimal]) -> Decimal:
    match node:
        case ast.Constant(number) if type(number) in (int, float):
            return Decimal(repr(number))
        case ast.Name(name):
            return of(name)
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_value(left, of), _value(right, of))
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_value(operand, of))
        case ast.Call(ast.Name(name), arguments, []) if name in _FUNCTIONS:
            return _FUNCTIONS[name](*(_value(each, of) for each in arguments))
    raise SyntaxError(ast.unparse(node))


class Formulas:
    """A `derive` table, whose formulas may use each other and the `known` numbers."""

    def __init__(self, table: Any, known: Mapping[str, Any], where: str) -> None:
        self._where = dotted(where, "derive")
        if not isinstance(table, dict):
            example = 'derive.ar = "1 - c / n"'
            raise InputError(f"{self._where} must be a table, as in {example}, not {brief(table)}")
        self._table, self._known, self._open = table, known, list[str]()
        self._derived = functools.cache(self._derive)

    def _number(self, name: str) -> Decimal:
        value = self._derived(name) if name in self._table else self._known.get(name)
        if type(value) in (int, float):
            return Decimal(repr(value))
        if name == "pi":
            return _PI
        numbers = (key for key, x in self._known.items() if type(x) in (int, float))
        why = (
            "not one number" if value is not None else f"not set or swept. {suggest(name, numbers)}"
        )
        raise InputError(f"{dotted(self._where, self._open[-1])} uses {name}, which is {why}")

    def _worked_out(self, written: Any, where: str) -> Any:
        if isinstance(written, dict):
            return {name: self._worked_out(x, dotted(where, name)) for name, x in written.items()}
        if isinstance(written, list):
            return [self._worked_out(each, where) for each in written]
        if not isinstance(written, str):
            return written
        if len(written) > _LONGEST:
            raise InputError(f"{where} has {len(written):,} characters. The limit is {_LONGEST}")
        try:
            if not (tree := _parsed(written)):
                raise SyntaxError(written)
            with decimal.localcontext(decimal.Context(prec=_DIGITS, Emax=300)):
                found = _value(tree, self._number)
            if not found.is_finite():
                raise ArithmeticError
        except (SyntaxError, TypeError, RecursionError) as error:
            part = brief(error.msg if isinstance(error, SyntaxError) else written)
            allowed = f"numbers, settings, + - * / ^, pi and {', '.join(_FUNCTIONS)}"
            raise InputError(f"{where}: {part} is no formula. One may use {allowed}") from None
        except ArithmeticError:
            used = sorted(names_in(written) & {*self._known, *self._table})
            at = ", ".join(f"{name} = {self._number(name)}" for name in used)
            raise InputError(f"{where} has no finite value{f' at {at}' if at else ''}") from None
        return float(found)

    def _derive(self, name: str) -> Any:
        if name in self._open:
            raise InputError(f"{dotted(self._where, name)} depends on itself")
        self._open.append(name)
        found = self._worked_out(self._table[name], dotted(self._where, name))
        self._open.pop()
        return found

    def values(self) -> dict[str, Any]:
        return {name: self._derived(name) for name in self._table}
