"""Run a compiled recursion, from Python or from a kernel.

Its machine code is cached under a checksum of its equations, so a later process neither
differentiates nor compiles them.
"""

import functools
import math
import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from volsim.numerics import Floats, cache, lane_count, light_entry, routine
from volsim.numerics.arrays import (
    Vector,
    call,
    cells,
    empty,
    fetch,
    flat,
    gather,
    scatter,
    store,
    writable,
)
from volsim.numerics.jit import compiling
from volsim.numerics.ragged import Lengths, Ragged
from volsim.numerics.recursions.assembly import text_of
from volsim.numerics.recursions.terms import Number, Term, checksum, reachable

_BLOCK = 64  # rows whose outputs are in lanes at once
_NO_ROWS = Ragged.of(np.empty((1, 0)))
_SIZES = struct.Struct("<5q")  # those of a `Code`, in front of its object file

Computed = tuple[Sequence[Number], Sequence[Number]]
"""A program's results and its outputs."""


class Code(NamedTuple):
    """A compiled program's address, and the sizes of its arrays in vectors of lanes."""

    address: int
    work: int
    inputs: int
    results: int
    columns: int
    outputs: int


class Machine(NamedTuple):
    """A compiled program with its workspace and the data of one group of datasets."""

    code: Code
    work: Vector  # the inputs, and then the results
    data: Vector  # row after row


@routine
def beside(machine: Machine, code: Code) -> Machine:
    """A machine for another program, with a copy of this one's inputs, and sharing its data."""
    work = empty(code.work)
    for i in range(code.inputs):
        work[i] = machine.work[i]
    return Machine(code, work, machine.data)


@routine
def evaluate(machine: Machine, point: Vector, outputs: Vector, wanted: Any = -1) -> None:
    """Run through all the data, with `point` in place of the first inputs.

    `wanted` has a bit for each lane whose results matter.
    """
    code, work, data = machine
    for i in range(point.rows):
        work[i] = point[i]
    call(code.address, work, data, outputs, 0, data.rows // code.columns, wanted)


@routine
def result(machine: Machine, i: int) -> Any:
    return machine.work[machine.code.inputs + i]


@routine
def _next_end(lengths: Lengths, wanted: int, latest: int) -> tuple[int, int]:
    """The first row where a wanted lane's data end, or `latest`, and the lanes that end there."""
    stop, ending = latest, 0
    for lane in range(lane_count()):
        if wanted >> lane & 1:
            stop = min(stop, lengths[lane])
    for lane in range(lane_count()):
        if wanted >> lane & 1 and lengths[lane] == stop:
            ending |= 1 << lane
    return stop, ending


@routine
def _keep_results(code: Code, work: Vector, chosen: int, results: Vector) -> None:
    source, target = cells(work), cells(results)
    for lane in range(lane_count()):
        for i in range(code.results if chosen >> lane & 1 else 0):
            target[i * lane_count() + lane] = source[(code.inputs + i) * lane_count() + lane]


@routine
def evaluate_each(
    machine: Machine, point: Vector, lengths: Lengths, wanted: Any, results: Vector
) -> None:
    """Like `evaluate`, but each lane's `results` are those at the end of its own data.

    The run pauses wherever a lane's data end, so a lane gets the bits that it would get alone.
    """
    (code, work, data), t = machine, 0
    for i in range(point.rows):
        work[i] = point[i]
    while wanted:
        stop, ending = _next_end(lengths, wanted, data.rows)
        call(code.address, work, data, results, t, stop - t, wanted)
        _keep_results(code, work, ending, results)
        t, wanted = stop, wanted & ~ending


@light_entry
def _run(
    code: Code, inputs: Floats, data: Floats, ends: Lengths, results: Floats, outputs: Floats
) -> None:
    width, lengths = code.outputs, np.empty(lane_count(), np.int64)
    work, rows = empty(code.work), empty(data.shape[1])
    found, block = empty(code.results), empty(_BLOCK * width)
    step = _BLOCK if width else data.shape[1]
    for first in range(0, inputs.shape[1], lane_count()):
        if first == 0 or len(data) > 1:
            gather(data, first, rows)
            for lane in range(lane_count()):
                lengths[lane] = ends[min(first + lane, len(ends) - 1)]
        for case in range(len(inputs)):
            gather(inputs[case], first, work)
            t, wanted = 0, (1 << min(inputs.shape[1] - first, lane_count())) - 1
            while wanted:
                stop, ending = _next_end(lengths, wanted, t + step)
                call(code.address, work, rows, block, t, stop - t, wanted)
                scatter(block, first, outputs[case, :, t * width : stop * width])
                _keep_results(code, work, ending, found)
                t, wanted = stop, wanted & ~ending
            scatter(found, first, results[case])


@light_entry
def _run_across(code: Code, inputs: Floats, data: Floats, outputs: Floats) -> None:
    """`data` and `outputs` end in an axis of paths, so a vector of lanes is copied as it is."""
    (width, n, count), work = outputs.shape, empty(code.work)
    rows, block = empty(n * len(data)), empty(n * width)
    source, target = data.reshape(-1), outputs.reshape(-1)
    for first in range(0, count, lane_count()):
        first = min(first, count - lane_count())  # the last group may overlap the one before
        if first == 0 or len(inputs) > 1:
            gather(inputs, first, work)
        for j in range(len(data)):
            for t in range(n):
                rows[t * len(data) + j] = fetch(source, (j * n + t) * count + first)
        call(code.address, work, rows, block, 0, n, -1)
        for j in range(width):
            for t in range(n):
                store(target, (j * n + t) * count + first, block[t * width + j])


def _groups(count: int) -> int:
    return -(-count // lane_count())


class Program:
    """A compiled recursion over rows of data.

    `results` are computed once, from the inputs and the last states. `outputs` are computed for
    every row. `derive` makes others in their place, such as derivatives, from the inputs, results
    and outputs alone. It is called only if the cache lacks the program.
    """

    def __init__(
        self,
        inputs: Sequence[Term],
        row: Sequence[Term],
        results: Sequence[Number],
        outputs: Sequence[Number] = (),
        derive: functools.partial[Computed] | None = None,
    ) -> None:
        self._terms, self._derive = (inputs, row, results, outputs), derive
        self._loaded: dict[int, tuple[Code, object]] = {}

    def _compile(self) -> bytes:
        from volsim.numerics.compiler import object_file

        inputs, row, *given = self._terms
        results, outputs = self._derive(inputs, *given) if self._derive else given
        register = min(lane_count(), cache.register_lanes())
        text, size = text_of(inputs, row, results, outputs, register)
        return _SIZES.pack(size, *map(len, (inputs, results, row, outputs))) + object_file(text)

    def _load(self) -> tuple[Code, object]:
        from volsim.numerics.compiler import MachineCode

        how = self._derive and [self._derive.func.__name__, *self._derive.keywords.values()]
        name = ".".join(map(str, ["volsim", checksum(*self._terms), lane_count(), *(how or ())]))
        if (content := cache.load(name)) is None:
            cache.save(name, content := self._compile())
        owner = MachineCode(content[_SIZES.size :])
        return Code(owner.address, *_SIZES.unpack_from(content)), owner

    @property
    def code(self) -> Code:
        """Its machine code at the current number of lanes, which is made on first use."""
        if (count := lane_count()) not in self._loaded:
            with compiling():
                self._loaded.setdefault(count, self._load())
        return self._loaded[count][0]

    @functools.lru_cache(maxsize=64)  # noqa: B019
    def depends_on_data(self, output: int) -> bool:
        return any(term.op == "column" for term in reachable([self._terms[3][output]]))

    def __call__(
        self, inputs: Floats, data: Floats | Ragged | None = None
    ) -> tuple[Floats, Floats]:
        """Run on inputs as (…, datasets, inputs) and data as (datasets, rows, columns).

        One dataset can serve for all. Returns the results as (…, datasets, results) and the outputs
        as (…, datasets, rows, outputs), which are undefined after the end of a dataset.
        """
        code, (*leading, count, size) = self.code, inputs.shape
        rows, lengths = _NO_ROWS if data is None else Ragged.of(data)
        assert size == code.inputs
        assert data is None or rows.shape[2] == code.columns
        cases, n = math.prod(leading), rows.shape[1]
        shape = (1, cases) if count == 1 else (cases, count)  # one dataset's cases share the lanes
        results, outputs = np.empty((*shape, code.results)), np.empty((*shape, n * code.outputs))
        given = writable(inputs).reshape(*shape, size)
        if len(rows) > 1 and not code.outputs and count * _groups(cases) < cases * _groups(count):
            for i, length in enumerate(lengths.tolist()):  # the cases fill the lanes better
                results[:, i] = self(given[:, i, None], rows[None, i, :length])[0][:, 0]
        else:
            _run(code, given, flat(rows), lengths, results, outputs)
        by_row = outputs.reshape(*leading, count, n, code.outputs)
        return results.reshape(*leading, count, code.results), by_row

    def across(self, inputs: Floats, data: Floats) -> Floats:
        """Run many short paths. The data are (columns, rows, paths), and the outputs are alike.

        One row of inputs can serve for all the paths.
        """
        (columns, n, count), code = data.shape, self.code
        assert (inputs.shape[1], columns) == (code.inputs, code.columns)
        if count < lane_count():
            return self(np.broadcast_to(inputs, (count, code.inputs)), data.T)[1].T
        outputs = np.empty((code.outputs, n, count))
        _run_across(code, flat(inputs), writable(data), outputs)
        return outputs
