"""One table of a job, built into checked settings at every point of its sweep."""

import copy
import functools
import itertools
import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, Generic, TypeVar

from volsim.cells.cell import MAX_CELLS, Candidate, first_date, reports
from volsim.core.base import Estimator
from volsim.core.batch import Layout
from volsim.core.priors import Prior
from volsim.core.regression.process import MAX_N
from volsim.core.restrictions import WithHoldBack
from volsim.core.settings import NumberFile, Settings, build, dotted
from volsim.errors import InputError, brief, suggest
from volsim.fitting.scenarios import FittedSource
from volsim.plugins.function import Function
from volsim.spec.choosing import Reader
from volsim.spec.source import Key, discard, lookup, put

_RANGE = ("from", "to", "step")

Point = dict[Key, Any]
S = TypeVar("S", bound=Settings, covariant=True)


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


@dataclass(frozen=True)
class SettingsGrid(Generic[S]):
    where: str
    grid: Grid
    variants: list[S]

    @classmethod
    def of(
        cls, kind: type[S], grid: Grid, where: str, read: Reader | None = None
    ) -> "SettingsGrid[S]":
        variants: dict[str, S] = {}
        for point, values in grid:
            variant = build(kind, values, where, read)
            identity = json.dumps(variant.identity(), sort_keys=True)
            if variants.setdefault(identity, variant) is not variant:
                again = ", ".join(f"{dotted(*key)} = {brief(v)}" for key, v in point.items())
                problem = f"{where}.sweep repeats the same settings at {again or 'an empty case'}"
                raise InputError(problem)
        return cls(where, grid, list(variants.values()))

    @functools.cached_property
    def columns(self) -> dict[str, Key]:
        """The swept settings, by the name of their column."""
        return {dotted(*key): key for key in self.grid.keys}

    def resolved(self) -> dict[str, Any]:
        """The table with its defaults filled in."""
        first = self.variants[0]
        files = {name: x.name for name, x in first if isinstance(x, NumberFile | Function)}
        table = first.model_dump(mode="json", exclude_none=True) | files
        # Which settings exist can depend on a user's function, and that can be swept.
        users = {x.name: own for own in self.variants for _, x in own if isinstance(x, Function)}
        for other in users.values():
            theirs = other.model_dump(mode="json", exclude_none=True)
            table = {key: x for key, x in table.items() if theirs.get(key) == x or key in files}
        for key in self.grid.keys:
            if lookup(self.grid.fixed, key) is None:
                discard(table, key)
        return table | self.grid.fixed | ({"sweep": self.grid.sweep} if self.grid.axes else {})


def grid_of(table: dict[str, Any], selector: str, where: str) -> Grid:
    """The grid of a table, without `selector`, the key that names its model or method."""
    grid = Grid.parse({name: value for name, value in table.items() if name != selector}, where)
    if (selector,) in grid.keys:
        raise InputError(f"{where}.sweep.{selector}: the {selector} itself cannot be swept")
    return grid


def _shown(settings: Settings, key: Key) -> Any:
    if not settings.has_setting(key[0]):
        return None
    value = settings.setting(key[0])
    if isinstance(value, NumberFile | Function | FittedSource):
        return value.name
    if isinstance(value, list | dict | Prior):
        field = settings.attributes()[key[0]]
        value = lookup(settings.model_dump(mode="json", include={field}), key)
    return json.dumps(value) if isinstance(value, list | dict) else value


def shown(settings: Settings, columns: dict[str, Key]) -> dict[str, Any]:
    """The swept values for a flat table: each a number, a boolean, text, or None if absent."""
    return {name: _shown(settings, key) for name, key in columns.items()}


def on_common_dates(
    estimators: dict[str, SettingsGrid[Estimator]],
) -> dict[str, SettingsGrid[Estimator]]:
    """The estimators, with one `hold_back` for all that report marginal likelihoods."""
    every = (each for family in estimators.values() for each in family.variants)
    single = (x for x in every if isinstance(x, WithHoldBack) and not x.joint)
    own = [x for x in single if reports(x, Layout(MAX_N), "log_ml")]
    latest = max(map(first_date, own), default=0)
    early = (x for x in own if x.hold_back is None and first_date(x) < latest)
    moved = {id(x): x.model_copy(update={"hold_back": latest}) for x in early}
    return {
        label: replace(family, variants=[moved.get(id(x), x) for x in family.variants])
        for label, family in estimators.items()
    }


def candidates(estimators: Mapping[str, SettingsGrid[Estimator]], taken: Any) -> list[Candidate]:
    """Each variant of each estimator. A swept setting is renamed if its name is among `taken`."""
    columns = {
        f"estimator_{name}" if name in taken else name: key
        for grid in estimators.values()
        for name, key in grid.columns.items()
    }
    return [
        Candidate(each, label, shown(each, columns), grid.where)
        for label, grid in estimators.items()
        for each in grid.variants
    ]
