"""A table with a `sweep` becomes one table per point of its grid."""

import copy
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from volsim.cells.cell import MAX_CELLS
from volsim.core.settings import dotted
from volsim.errors import InputError, brief, suggest
from volsim.spec.tables import Key, lookup, put

_RANGE = ("from", "to", "step")

Point = dict[Key, Any]


def _steps(span: dict[str, Any], where: str) -> list[Any]:
    """The values of a range, from + i × step, computed exactly from the decimals as written."""
    for name in span.keys() - _RANGE:
        raise InputError(f"{where}.{name} is not part of a range. {suggest(name, _RANGE)}")
    for name in _RANGE:
        if name not in span:
            raise InputError(f"{where} lacks {name}. A range has from, to and step")
        if type(span[name]) not in (int, float) or not abs(span[name]) < 1e300:
            raise InputError(f"{where}.{name} must be a finite number, not {brief(span[name])}")
    first, last, step = (Fraction(repr(span[name])) for name in _RANGE)
    if step == 0 or (last - first) / step < 0:
        raise InputError(f"{where} is empty: steps of {span['step']} do not lead to {span['to']}")
    count = (last - first) / step
    if count >= MAX_CELLS:
        raise InputError(f"{where} has more than {MAX_CELLS:,} values, the limit on a job's cells")
    if count.denominator != 1:
        nearest = float(first + math.floor(count) * step)
        raise InputError(f"{where} must end on a step, such as {nearest:g}, not at {span['to']}")
    kind = int if all(isinstance(span[name], int) for name in _RANGE) else float
    return [kind(first + i * step) for i in range(int(count) + 1)]


def _distinct(values: list[Any], where: str) -> list[Any]:
    if not values:
        raise InputError(f"{where} is empty. Give it at least one value")
    seen = set()
    for value in values:
        mark = value if type(value) in (int, float) else repr(value)
        if mark in seen:
            raise InputError(f"{where} repeats the value {brief(value)}")
        seen.add(mark)
    return values


def _axes(written: Any, key: Key, where: str) -> Iterator[list[Point]]:
    here = dotted(where, *key)
    if key == ("cases",):
        if not isinstance(written, list) or not all(isinstance(case, dict) for case in written):
            raise InputError(f"{here} must be a list of tables, such as [{{ n = 10, rho = 0.5 }}]")
        yield [_flatten(case) for case in _distinct(written, here)]
    elif key and isinstance(written, list):
        yield [{key: value} for value in _distinct(written, here)]
    elif key and isinstance(written, dict) and written.keys() & _RANGE:
        yield [{key: value} for value in _steps(written, here)]
    elif isinstance(written, dict) and (written or not key):
        for name, inner in written.items():
            yield from _axes(inner, (*key, name), where)
    elif key:
        raise InputError(f"{here} must be a list or {{ from, to, step }}, not {brief(written)}")
    else:
        raise InputError(f"{here} must be a table, as in sweep.n = [15, 20], not {brief(written)}")


def _flatten(case: dict[str, Any]) -> Point:
    """One case of a sweep as a point. A nested table, such as priors, sets only its own keys."""
    point: Point = {}
    for name, value in case.items():
        nested = isinstance(value, dict)
        point |= {(name, inner): value[inner] for inner in value} if nested else {(name,): value}
    return point


@dataclass(frozen=True)
class Grid:
    fixed: dict[str, Any]
    axes: list[list[Point]]
    sweep: dict[str, Any]  # as written

    @classmethod
    def parse(cls, table: dict[str, Any], where: str) -> "Grid":
        fixed = {name: value for name, value in table.items() if name != "sweep"}
        sweep = table.get("sweep", {})
        grid = cls(fixed, list(_axes(sweep, (), f"{where}.sweep")), sweep)
        for one, other in itertools.combinations(grid.keys, 2):
            if one[: len(other)] == other[: len(one)]:
                raise InputError(f"{dotted(where, *one)} is swept twice. Keep one of the two")
        for axis in grid.axes:
            for key in axis[0]:
                if lookup(fixed, key) is not None and all(key in point for point in axis):
                    raise InputError(f"{dotted(where, *key)} is both set and swept. Keep one")
        return grid

    @property
    def keys(self) -> list[Key]:
        """The swept settings, as written."""
        return [key for axis in self.axes for key in {k: 0 for point in axis for k in point}]

    @property
    def size(self) -> int:
        return math.prod(map(len, self.axes))

    def __iter__(self) -> Iterator[tuple[Point, dict[str, Any]]]:
        """Each point, and the whole table of settings there. The last axis moves fastest."""
        for parts in itertools.product(*self.axes):
            point = {key: value for part in parts for key, value in part.items()}
            nested = any(len(key) > 1 for key in point)
            settings = copy.deepcopy(self.fixed) if nested else dict(self.fixed)
            for key, value in point.items():
                put(settings, key, value)
            yield point, settings
