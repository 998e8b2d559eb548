"""Each operation on terms, as LLVM instructions on vectors of doubles."""

import functools
import math
import struct
from collections.abc import Sequence

from volsim.numerics.elementary import ATANH, EXP, LN2, LN2_REST, LOG2_E, ROUNDER
from volsim.numerics.recursions.terms import CALL, Number, Term, apply, columns, reachable, where

DECLARATIONS = """
declare {V} @llvm.fma.{S}({V}, {V}, {V})
declare {V} @llvm.sqrt.{S}({V})
declare {V} @llvm.fabs.{S}({V})
declare {V} @llvm.floor.{S}({V})
declare i1 @llvm.vector.reduce.or.{B}({M})
"""

_TEMPLATES = {
    "add": "{r} = fadd {V} {0}, {1}",
    "mul": "{r} = fmul {V} {0}, {1}",
    "fma": "{r} = call {V} @llvm.fma.{S}({V} {0}, {V} {1}, {V} {2})",
    "reciprocal": "{r} = fdiv {V} splat (double 1.0), {0}",
    "sqrt": "{r} = call {V} @llvm.sqrt.{S}({V} {0})",
    "abs": "{r} = call {V} @llvm.fabs.{S}({V} {0})",
    "floor": "{r} = call {V} @llvm.floor.{S}({V} {0})",
    "select": "{r}.m = fcmp olt {V} {0}, {1}\n{r} = select {M} {r}.m, {V} {2}, {V} {3}",
    # x = fraction · 2^exponent. The exponent is NaN unless x is within about 10^±308.
    "fraction": """{r}.b = bitcast {V} {0} to {W}
        {r}.f = and {W} {r}.b, splat (i64 u0x000FFFFFFFFFFFFF)
        {r}.o = or {W} {r}.f, splat (i64 u0x3FF0000000000000)
        {r} = bitcast {W} {r}.o to {V}""",
    "exponent": """{r}.b = bitcast {V} {0} to {W}
        {r}.s = lshr {W} {r}.b, splat (i64 52)
        {r}.o = or {W} {r}.s, splat (i64 u0x4330000000000000)
        {r}.d = bitcast {W} {r}.o to {V}
        {r}.e = fsub {V} {r}.d, splat (double 0x43300000000003FF)
        {r}.a = call {V} @llvm.fabs.{S}({V} {r}.e)
        {r}.m = fcmp olt {V} {r}.a, splat (double 1023.0)
        {r} = select {M} {r}.m, {V} {r}.e, {V} splat (double 0x7FF8000000000000)""",
    # The double whose exponent is the low bits of this one.
    "power": """{r}.b = bitcast {V} {0} to {W}
        {r}.s = shl {W} {r}.b, splat (i64 52)
        {r} = bitcast {W} {r}.s to {V}""",
}


@functools.cache
def vector_types(width: int) -> dict[str, str]:
    """The LLVM types for `width` lanes, with which the templates and declarations are formatted."""
    elements = {"V": "double", "W": "i64", "M": "i1"}
    suffixes = {"S": f"v{width}f64", "B": f"v{width}i1"}
    return {key: f"<{width} x {each}>" for key, each in elements.items()} | suffixes


def _polynomial(x: Number, coefficients: Sequence[float]) -> Number:
    """Evaluate a polynomial as two Horner recurrences, even and odd, which halves the latency."""

    def horner(chain: Sequence[float]) -> Number:
        return apply("fma", horner(chain[1:]), x * x, chain[0]) if chain[1:] else chain[0]

    return apply("fma", horner(coefficients[1::2]), x, horner(coefficients[::2]))


def _exp(x: Number) -> Number:
    """exp(x) as in `elementary`, but it goes no lower than 10⁻³⁰⁷, and overflows a little early."""
    x = where(x < -707, -707, where(x > 710, 710, x))
    rounded = apply("fma", x, LOG2_E, ROUNDER - 1023)
    k = apply("add", rounded, 1023 - ROUNDER)
    r = apply("fma", k, -LN2_REST, apply("fma", k, -LN2, x))
    return apply("fma", r, _polynomial(r, EXP), 1.0) * apply("power", rounded)


def _log(x: Number) -> Term:
    """log x as in `elementary`, but NaN unless x is positive and within about 10^±308."""
    fraction, exponent = apply("fraction", x), apply("exponent", x)
    high = fraction > math.sqrt(2)
    f, k = apply("fma", fraction, where(high, 0.5, 1.0), -1.0), where(high, exponent + 1, exponent)
    s = f / apply("add", f, 2.0)
    series = apply("fma", s, apply("fma", s * s, _polynomial(s * s, ATANH), -f), f)
    return apply("fma", k, LN2, apply("fma", k, LN2_REST, series))


def instruction(term: Term) -> tuple[str, Sequence[Number]]:
    """A term's operation and operands, with a sum of a product fused into one fma.

    A product that is the same in every row is not fused with a sum that varies.
    """
    if term.op == "add":
        for other, product in (term.args, term.args[::-1]):
            if isinstance(product, Term) and product.op == "mul" and product.varies == term.varies:
                return "fma", (*product.args, other)
    return "select" if term.op == "either" else term.op, term.args


def operands(term: Term) -> Sequence[Number]:
    return instruction(term)[1]


def constant(value: float) -> str:
    return f"splat (double 0x{struct.pack('>d', value).hex()})"


@functools.cache
def template(op: str) -> str:
    """An operation's LLVM code, to be formatted with operands, result `r` and `vector_types`."""
    if op in _TEMPLATES:
        return _TEMPLATES[op]
    if op.startswith(CALL):
        given = ", ".join(f"{{V}} {{{i}}}" for i in range(int(op.rpartition(".")[2])))
        return f"{{r}} = call {{V}} @{op}.{{S}}({given})"
    (x,) = columns(1)
    _, *terms = reachable([{"exp": _exp, "log": _log}[op](x)], operands)
    names = {term: f"{{r}}.{i}" for i, term in enumerate(terms)} | {x: "{0}", terms[-1]: "{r}"}
    return "\n".join(
        _TEMPLATES[instruction(term)[0]].format(
            *(names[a] if isinstance(a, Term) else constant(a) for a in operands(term)),
            r=names[term],
            **{key: f"{{{key}}}" for key in vector_types(1)},
        )
        for term in terms
    )
