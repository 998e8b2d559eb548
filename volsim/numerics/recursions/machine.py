"""A recursion as machine code: `run(work, data, outputs, first row, rows)`.

`work` holds the inputs, then the results, two copies of the states, and values that outlive the
piece of code that made them. A run that starts at row 0 sets the states up; any other goes on from
the last. The code has IEEE operations only, in an order that the graph alone decides.
"""

import sys
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import llvmlite.binding as llvm
from numba.core.registry import cpu_target

from volsim.numerics import WIDTH
from volsim.numerics.clock import compiling
from volsim.numerics.recursions.instructions import (
    DECLARATIONS,
    TYPES,
    constant,
    instruction,
    operands,
    template,
)
from volsim.numerics.recursions.terms import Number, State, Term, reachable, sources

_PIECE = 250  # operations in a function: LLVM's time grows faster than their number
_LANES = TYPES["V"]
_POINTERS = ", ".join(f"ptr noalias %{name}" for name in ("work", "now", "next", "row", "out"))

Place = tuple[str, int]  # a pointer's name, and an index from it


_RUN = """
declare void @llvm.memmove.p0.p0.i64(ptr, ptr, i64, i1)
define void @run(ptr %work, ptr %data, ptr %outputs, i64 %first, i64 %rows) {{
  %own = getelementptr {V}, ptr %work, i64 {states}
  %other = getelementptr {V}, ptr %own, i64 {count}
  %fresh = icmp eq i64 %first, 0
  br i1 %fresh, label %begin, label %enter
begin:
  {begin}
  br label %enter
enter:
  br label %test
test:
  %t = phi i64 [0, %enter], [%later, %step]
  %now = phi ptr [%own, %enter], [%next, %step]
  %next = phi ptr [%other, %enter], [%now, %step]
  %more = icmp slt i64 %t, %rows
  br i1 %more, label %step, label %finish
step:
  %at = add i64 %first, %t
  %row = getelementptr [{columns} x {V}], ptr %data, i64 %at
  %out = getelementptr [{outputs} x {V}], ptr %outputs, i64 %t
  {step}
  %later = add i64 %t, 1
  br label %test
finish:
  call void @llvm.memmove.p0.p0.i64(ptr %own, ptr %now, i64 {bytes}, i1 false)
  {finish}
  ret void
}}
"""
_ARGUMENTS = {
    "begin": "ptr %work, ptr null, ptr %own, ptr null, ptr null",
    "step": "ptr %work, ptr %now, ptr %next, ptr %row, ptr %out",
    "finish": "ptr %work, ptr %own, ptr null, ptr null, ptr null",
}


class Code(NamedTuple):
    """What a kernel needs to run a program. All but the address count vectors of lanes."""

    address: int
    work: int
    inputs: int
    results: int
    columns: int
    outputs: int


class _Piece(NamedTuple):
    phase: str
    terms: list[Term]
    stores: dict[Number, list[Place]]  # where its terms go, and any other values


def _pieces(phase: str, terms: list[Term], stores: list[tuple[Number, Place]]) -> Iterator[_Piece]:
    places: dict[Number, list[Place]] = {}
    for value, place in stores:
        places.setdefault(value, []).append(place)
    for first in range(0, len(terms) or 1, _PIECE):
        own = terms[first : first + _PIECE]
        last = first + _PIECE >= len(terms)
        taken = places if last else {term: places.pop(term) for term in own if term in places}
        yield _Piece(phase, own, taken)


def _function(name: str, piece: _Piece, homes: dict[Term, Place]) -> str:
    lines, known = list[str](), dict[Term, str]()

    def pointer(place: Place) -> str:
        lines.append(f"%p{len(lines)} = getelementptr {_LANES}, ptr %{place[0]}, i64 {place[1]}")
        return f"%p{len(lines) - 1}"

    def value(x: Number) -> str:
        if not isinstance(x, Term):
            return constant(x)
        if x not in known:
            known[x] = f"%v{len(known)}"
            lines.append(f"{known[x]} = load {_LANES}, ptr {pointer(homes[x])}, align 8")
        return known[x]

    def store(x: Number) -> None:
        for place in piece.stores.pop(x, ()):
            lines.append(f"store {_LANES} {value(x)}, ptr {pointer(place)}, align 8")

    for term in piece.terms:
        given = list(map(value, operands(term)))
        known[term] = f"%v{len(known)}"
        lines.append(template(instruction(term)[0]).format(*given, r=known[term], **TYPES))
        store(term)
    for x in list(piece.stores):
        store(x)
    return "\n".join([f"define internal void @{name}({_POINTERS}) {{", *lines, "ret void\n}"])


def _text(
    inputs: Sequence[Term],
    row: Sequence[Term],
    results: Sequence[Number],
    outputs: Sequence[Number],
) -> tuple[str, int]:
    """LLVM's text of the program, and the size of its work space."""
    terms = reachable([*results, *outputs], lambda term: operands(term) or sources(term))
    states = [term for term in terms if isinstance(term, State)]
    homes: dict[Term, Place] = {}
    for base, leaves in (("work", inputs), ("row", row), ("now", states)):
        homes |= {term: (base, i) for i, term in enumerate(leaves)}

    def phase(name: str, stores: list[tuple[Number, Place]]) -> Iterator[_Piece]:
        needed = reachable((x for x, _ in stores), lambda t: operands(t) if t.varies else ())
        return _pieces(name, [term for term in needed if term.args and term.varies], stores)

    steady = [term for term in terms if term.args and not term.varies]
    following = [(state.following, ("next", i)) for i, state in enumerate(states)]
    pieces = [
        *_pieces("begin", steady, [(state.initial, ("next", i)) for i, state in enumerate(states)]),
        *phase("step", following + [(x, ("out", i)) for i, x in enumerate(outputs)]),
        *phase("finish", [(x, ("work", len(inputs) + i)) for i, x in enumerate(results)]),
    ]
    size = len(inputs) + len(results) + 2 * len(states)
    borrowed = {
        x
        for piece in pieces
        for x in {*piece.stores, *(a for t in piece.terms for a in operands(t))} - {*piece.terms}
    }
    for piece in pieces:
        for term in piece.terms:
            if term in borrowed:
                if term not in homes:
                    homes[term], size = ("work", size), size + 1
                piece.stores.setdefault(term, []).append(homes[term])
    calls = dict.fromkeys(_ARGUMENTS, "")
    for i, piece in enumerate(pieces):
        calls[piece.phase] += f"call void @piece{i}({_ARGUMENTS[piece.phase]})\n"
    run = _RUN.format(
        states=len(inputs) + len(results),
        count=len(states),
        bytes=8 * WIDTH * len(states),
        columns=len(row),
        outputs=len(outputs),
        **calls,
        **TYPES,
    )
    functions = (_function(f"piece{i}", piece, homes) for i, piece in enumerate(pieces))
    return "\n".join([DECLARATIONS, run, *functions]), size


def build(
    inputs: Sequence[Term],
    row: Sequence[Term],
    results: Sequence[Number],
    outputs: Sequence[Number],
) -> tuple[Code, Any]:
    """The code, and an object that must outlive its use. It is for numba's processor."""
    with compiling():
        text, size = _text(inputs, row, results, outputs)
        triple, cpu, features = cpu_target.target_context.codegen().magic_tuple()
        machine = llvm.Target.from_triple(triple).create_target_machine(cpu, features, jit=True)
        context = llvm.create_context()  # so that its constants are freed with it
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text, context), machine)
        engine.finalize_object()
    counts = map(len, (inputs, results, row, outputs))
    return Code(engine.get_function_address("run"), size, *counts), _Owner(engine, context)


class _Owner:
    _at_exit = staticmethod(sys.is_finalizing)

    def __init__(self, engine: Any, context: Any) -> None:
        self._close_in_order = (engine.close, context.close)

    def __del__(self) -> None:
        if not self._at_exit():  # when numba's lock on LLVM may already be gone
            for close in self._close_in_order:
                close()
