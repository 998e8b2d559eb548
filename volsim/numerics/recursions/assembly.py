"""Write a recursion as LLVM assembly: `run(work, data, outputs, first row, rows, wanted lanes)`.

`work` holds the inputs, then the results, two copies of the states, a ring for each delay, the
workspace of any earlier pass, and values that outlive the piece of code that made them. A run that
starts at row 0 sets the states up; any other goes on from the last. Lanes whose bit is not in
`wanted` may be left as they were. The code has IEEE operations only, in an order that the graph
alone decides.
"""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from volsim.numerics import lane_count
from volsim.numerics.recursions.instructions import (
    DECLARATIONS,
    constant,
    instruction,
    operands,
    template,
    vector_types,
)
from volsim.numerics.recursions.terms import (
    LOOPS,
    Delayed,
    Number,
    State,
    Term,
    Total,
    Waiting,
    either,
    inputs,
    reachable,
    sources,
    total,
)

_PIECE = 250  # operations in a function: LLVM's time grows faster than their number
_COPIES = 62
_SLOW = ("reciprocal", "sqrt", "exp", "log")
_POINTERS = ", ".join(
    f"ptr noalias %{x}" for x in ("work", "now", "next", "row", "out", "old", "new")
)

Place = tuple[str, int]  # a pointer's name, and an index from it


_RUN = """
define void @{name}(ptr %works, ptr %datas, ptr %outs, i64 %first, i64 %rows, i64 %wanted) {{
  %fresh = icmp eq i64 %first, 0
  br i1 %fresh, label %earlier, label %slice
earlier:
  {earlier}
  br label %slice
slice:
  %lane = phi i64 [0, %0], [0, %earlier], [%other_lane, %sliced]
  %work = getelementptr double, ptr %works, i64 %lane
  %data = getelementptr double, ptr %datas, i64 %lane
  %outputs = getelementptr double, ptr %outs, i64 %lane
  %own = getelementptr {LANES}, ptr %work, i64 {states}
  %other = getelementptr {LANES}, ptr %own, i64 {count}
  %rings = getelementptr {LANES}, ptr %other, i64 {count}
  %from_here = lshr i64 %wanted, %lane
  %here = and i64 %from_here, {mask}
  %idle = icmp eq i64 %here, 0
  br i1 %idle, label %sliced, label %start
start:
  br i1 %fresh, label %begin, label %enter
begin:
  {begin}
  br label %enter
enter:
  {enter}
  br label %test
test:
  %t = phi i64 [0, %enter], [%later, %step]
  {carry}
  %at = add i64 %first, %t
  %oldest = urem i64 %at, {slots}
  %old = getelementptr {LANES}, ptr %rings, i64 %oldest
  %more = icmp slt i64 %t, %rows
  br i1 %more, label %step, label %finish
step:
  %due = add i64 %at, {delay}
  %newest = urem i64 %due, {slots}
  %new = getelementptr {LANES}, ptr %rings, i64 %newest
  %row = getelementptr [{columns} x {LANES}], ptr %data, i64 %at
  %out = getelementptr [{outputs} x {LANES}], ptr %outputs, i64 %t
  {step}
  %later = add i64 %t, 1
  br label %test
finish:
  {leave}
  {finish}
  br label %sliced
sliced:
  %other_lane = add i64 %lane, {width}
  %again = icmp slt i64 %other_lane, {COUNT}
  br i1 %again, label %slice, label %end
end:
  ret void
}}
"""
_EARLIER = """
  %inner = getelementptr {LANES}, ptr %works, i64 {inner}
  call void @llvm.memmove.p0.p0.i64(ptr %inner, ptr %works, i64 {size}, i1 false)
  %where = getelementptr {LANES}, ptr %works, i64 {count}
  %counts = load {LANES}, ptr %where, align 8
  %most = call double @llvm.vector.reduce.fmax.v{COUNT}f64({LANES} %counts)
  %all = fptosi double %most to i64
  call void @{name}(ptr %inner, ptr %datas, ptr null, i64 0, i64 %all, i64 %wanted)
"""
_SHARED = """
declare void @llvm.memmove.p0.p0.i64(ptr, ptr, i64, i1)
declare double @llvm.vector.reduce.fmax.v{COUNT}f64({LANES})
"""
_LOOP = """
define internal {V} @{op}.{S}({arguments}) {{
entry:
  {entry}
  br label %turn
turn:
  %turns = phi i64 [0, %entry], [%later, %turn]
  {carry}
  {body}
  %going = fcmp olt {V} {0}, {1}
  {move}
  %later = add i64 %turns, 1
  %some = call i1 @llvm.vector.reduce.or.{B}({M} %going)
  %soon = icmp slt i64 %later, 1000000
  %again = and i1 %some, %soon
  br i1 %again, label %turn, label %end
end:
  %result = select {M} %going, {V} {nan}, {V} {2}
  ret {V} %result
}}
"""
_CALLED = re.compile(r"@(call\.\w+\.\d+)\.v(\d+)f64")
_ARGUMENTS = {
    "begin": "ptr %work, ptr null, ptr %own, ptr null, ptr null, ptr null, ptr %rings",
    "step": "ptr %work, ptr %now, ptr %next, ptr %row, ptr %out, ptr %old, ptr %new",
    "finish": "ptr %work, ptr %own, ptr null, ptr null, ptr null, ptr %old, ptr null",
}


def _all_lanes() -> dict[str, str]:
    return {"COUNT": str(lane_count()), "LANES": vector_types(lane_count())["V"]}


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
        taken: dict[Number, list[Place]] = {
            x: places.pop(x) for x in own if x in places and not last
        }
        taken = places if last else taken
        yield _Piece(phase, own, taken)


def _copies(phase: str, stores: list[tuple[Number, Place]]) -> Iterator[_Piece]:
    """Pieces that only store values, of which a ring has too many for one function."""
    for first in range(0, len(stores), _COPIES):
        yield from _pieces(phase, [], stores[first : first + _COPIES])


class _Writer:
    """Writes straight-line LLVM code that works on `width` of the lanes."""

    def __init__(self, homes: dict[Term, Place], width: int) -> None:
        self._homes, self._types, self._whole = homes, vector_types(width), _all_lanes()["LANES"]
        self._lines, self._numbers, self.known = list[str](), itertools.count(), dict[Term, str]()

    def _pointer(self, place: Place) -> str:
        name = f"%p{next(self._numbers)}"
        self._lines.append(f"{name} = getelementptr {self._whole}, ptr %{place[0]}, i64 {place[1]}")
        return name

    def load(self, place: Place) -> str:
        name, pointer = f"%v{next(self._numbers)}", self._pointer(place)
        self._lines.append(f"{name} = load {self._types['V']}, ptr {pointer}, align 8")
        return name

    def store(self, value: str, place: Place) -> None:
        pointer = self._pointer(place)
        self._lines.append(f"store {self._types['V']} {value}, ptr {pointer}, align 8")

    def value(self, x: Number) -> str:
        if not isinstance(x, Term):
            return constant(x)
        if x not in self.known:
            self.known[x] = self.load(self._homes[x])
        return self.known[x]

    def compute(self, terms: list[Term], stores: dict[Number, list[Place]]) -> None:
        own = set(terms)
        for x in dict.fromkeys([*terms, *stores]):
            if isinstance(x, Term) and x in own:
                given = list(map(self.value, operands(x)))
                name = self.known[x] = f"%v{next(self._numbers)}"
                line = template(instruction(x)[0])
                self._lines.append(line.format(*given, r=name, **self._types))
            for place in stores.get(x, ()):
                self.store(self.value(x), place)

    def take(self) -> str:
        """Return and clear the code written since the last call."""
        text, self._lines = "\n".join(self._lines), []
        return text


def _function(name: str, piece: _Piece, writer: _Writer) -> str:
    writer.compute(piece.terms, piece.stores)
    return f"define internal void @{name}({_POINTERS}) {{\n{writer.take()}\nret void\n}}"


def _through_memory(count: int) -> dict[str, str]:
    """The loop code for a step of several pieces, which alternates two copies of the states."""
    return {
        "enter": "",
        "carry": "%now = phi ptr [%own, %enter], [%next, %step]\n"
        "%next = phi ptr [%other, %enter], [%now, %step]",
        "leave": "call void @llvm.memmove.p0.p0.i64"
        f"(ptr %own, ptr %now, i64 {8 * lane_count() * count}, i1 false)",
    }


def _in_registers(step: _Piece, states: list[State], writer: _Writer, kind: str) -> dict[str, str]:
    """The loop code for a step of one piece, which keeps the states in registers for speed."""
    firsts = [writer.load(("own", i)) for i in range(len(states))]
    text, names = {"enter": writer.take()}, [f"%s{i}" for i in range(len(states))]
    writer.known |= dict(zip(states, names, strict=True))
    others = {x: [at for at in places if at[0] != "next"] for x, places in step.stores.items()}
    writer.compute(step.terms, others)
    text["carry"] = "\n".join(
        f"{name} = phi {kind} [{first}, %enter], [{writer.value(state.following)}, %step]"
        for name, first, state in zip(names, firsts, states, strict=True)
    )
    text["step"] = writer.take()
    for i, name in enumerate(names):
        writer.store(name, ("own", i))
    return text | {"leave": writer.take()}


def _lanes_at_once(states: list[State], register: int) -> int:
    """The lanes to compute at once: all, or one register's if that keeps the states in registers.

    A loop that waits on a slow operation from row to row is better off with all the lanes to do.
    """

    def waits(state: State) -> bool:
        slow = (term for term in reachable([state.following], _arguments) if term.op in _SLOW)
        return state in reachable(slow, _arguments)

    return lane_count() if len(states) < 8 or any(map(waits, states)) else register


def _arguments(term: Term) -> Sequence[Number]:
    return term.args


def _operands(term: Term) -> Sequence[Number]:
    return () if isinstance(term, Total) else operands(term) or sources(term)


def _earlier_pass(
    inputs: Sequence[Term], row: Sequence[Term], totals: list[Total], at: int, register: int
) -> tuple[str, str, int]:
    """The function that finds the totals, the code that calls it, and the size of its workspace."""
    (count,), date = {each.count for each in totals}, State(0.0)
    date.following = date + 1
    sums = [total(either(date < count, each.each, 0.0)) for each in totals]
    text, size = _routine("totals", inputs, row, sums, [], register)
    places = {"inner": at, "size": 8 * lane_count() * len(inputs), "count": inputs.index(count)}
    return text, _EARLIER.format(name="totals", **_all_lanes(), **places), size


def _routine(
    name: str,
    inputs: Sequence[Term],
    row: Sequence[Term],
    results: Sequence[Number],
    outputs: Sequence[Number],
    register: int,
) -> tuple[str, int]:
    terms = reachable([*results, *outputs], _operands)
    states = [term for term in terms if isinstance(term, State)]
    homes: dict[Term, Place] = {}
    for base, leaves in (("work", inputs), ("row", row), ("now", states)):
        homes |= {term: (base, i) for i, term in enumerate(leaves)}

    # A ring has a spare slot, so that a row never overwrites what it reads. Each value is stored
    # twice, a lap apart, so that those waiting after the last row are in one stretch of memory.
    delays = [term for term in terms if isinstance(term, Delayed)]
    (slots,) = {len(delay.history) + 1 for delay in delays} or {1}
    rings = {delay: 2 * slots * i for i, delay in enumerate(delays)}
    homes |= {delay: ("old", at) for delay, at in rings.items()}
    homes |= {x: ("old", rings[x.delay] + x.place) for x in terms if isinstance(x, Waiting)}
    size = len(inputs) + len(results) + 2 * len(states) + 2 * slots * len(delays)

    before, earlier = "", ""
    if totals := [term for term in terms if isinstance(term, Total)]:
        before, earlier, more_size = _earlier_pass(inputs, row, totals, size, register)
        homes |= {term: ("work", size + len(inputs) + i) for i, term in enumerate(totals)}
        size += more_size

    def phase(name: str, stores: list[tuple[Number, Place]]) -> Iterator[_Piece]:
        needed = reachable((x for x, _ in stores), lambda t: operands(t) if t.varies else ())
        return _pieces(name, [term for term in needed if term.args and term.varies], stores)

    steady = [term for term in terms if term.args and not term.varies]
    following = [(state.following, ("next", i)) for i, state in enumerate(states)]
    following += [(x.following, ("new", at + lap)) for x, at in rings.items() for lap in (0, slots)]
    history = [(x, ("new", at + i)) for own, at in rings.items() for i, x in enumerate(own.history)]
    ends = [(x, ("work", len(inputs) + i)) for i, x in enumerate(results)]
    pieces = [
        *_pieces("begin", steady, [(state.initial, ("next", i)) for i, state in enumerate(states)]),
        *_copies("begin", history),
        *phase("step", following + [(x, ("out", i)) for i, x in enumerate(outputs)]),
        *phase("finish", [end for end in ends if not isinstance(end[0], Waiting)]),
        *_copies("finish", [end for end in ends if isinstance(end[0], Waiting)]),
    ]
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
    step, *more = (piece for piece in pieces if piece.phase == "step")
    width = lane_count() if more else _lanes_at_once(states, register)
    text = dict.fromkeys(_ARGUMENTS, "")
    if more:
        text |= _through_memory(len(states))
    else:
        pieces.remove(step)
        text |= _in_registers(step, states, _Writer(homes, width), vector_types(width)["V"])
    for i, piece in enumerate(pieces):
        text[piece.phase] += f"call void @{name}{i}({_ARGUMENTS[piece.phase]})\n"
    run = _RUN.format(
        name=name,
        earlier=earlier,
        slots=slots,
        delay=slots - 1,
        states=len(inputs) + len(results),
        count=len(states),
        columns=len(row),
        outputs=len(outputs),
        width=width,
        mask=2**width - 1,
        **_all_lanes(),
        **text,
    )
    functions = (_function(f"{name}{i}", p, _Writer(homes, width)) for i, p in enumerate(pieces))
    return "\n".join([before, run, *functions]), size


def _loop(op: str, width: int) -> str:
    """The function for a `looping` operation. A lane that is done keeps its states."""
    given, types = inputs(int(op.rpartition(".")[2])), vector_types(width)
    result, going = LOOPS[op](*given)
    assert isinstance(going, Term)
    terms, writer = reachable(ends := [*going.args, result], _operands), _Writer({}, width)
    states, vector = [term for term in terms if isinstance(term, State)], types["V"]
    writer.known |= {x: f"%a{i}" for i, x in enumerate(given)}
    writer.compute([term for term in terms if term.args and not term.varies], {})
    text = {"entry": writer.take(), "carry": "", "move": ""}
    writer.known |= {x: f"%s{i}" for i, x in enumerate(states)}
    writer.compute([term for term in terms if term.args and term.varies], {})
    for i, (first, new) in enumerate(map(writer.value, sources(state)) for state in states):
        text["carry"] += f"%s{i} = phi {vector} [{first}, %entry], [%n{i}, %turn]\n"
        text["move"] += f"%n{i} = select {types['M']} %going, {vector} {new}, {vector} %s{i}\n"
    text |= {"body": writer.take(), "op": op, "nan": constant(math.nan)}
    arguments = ", ".join(f"{vector} {writer.known[x]}" for x in given)
    return _LOOP.format(*map(writer.value, ends), arguments=arguments, **text, **types)


def text_of(
    inputs: Sequence[Term],
    row: Sequence[Term],
    results: Sequence[Number],
    outputs: Sequence[Number],
    register: int,
) -> tuple[str, int]:
    """The program's LLVM assembly, and the size of its workspace. `register` is in lanes."""
    text, size = _routine("run", inputs, row, results, outputs, register)
    defined = set[tuple[str, str]]()
    while called := set(_CALLED.findall(text)) - defined:
        text += "".join(_loop(op, int(width)) for op, width in sorted(called))
        defined |= called
    declared = (DECLARATIONS.format(**vector_types(width)) for width in {lane_count(), register})
    return "\n".join([_SHARED.format(**_all_lanes()), *declared, text]), size
