"""One table of a job, built into checked settings at every point of its sweep."""

import copy
import functools
import itertools
import json
import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, Generic, NamedTuple, TypeVar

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
from volsim.spec.formulas import Formulas, names_in
from volsim.spec.source import Key, discard, lookup, put

DERIVE = "derive"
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

    @property
    def used(self) -> set[str]:
        """The names that its formulas use."""
        swept = (
            x for axis in self.axes for point in axis for k, x in point.items() if k[0] == DERIVE
        )
        return names_in([self.fixed.get(DERIVE), *swept])

    def with_fixed(self, values: Mapping[str, Any]) -> "Grid":
        return replace(self, fixed=self.fixed | {**values})

    def __iter__(self) -> Iterator[tuple[Point, dict[str, Any]]]:
        """Each point, and the whole table of settings there. The last axis moves fastest."""
        for parts in itertools.product(*self.axes):
            point = {key: value for part in parts for key, value in part.items()}
            nested = any(len(key) > 1 for key in point)
            settings = copy.deepcopy(self.fixed) if nested else dict(self.fixed)
            for key, value in point.items():
                put(settings, key, value)
            yield point, settings


class Scope(NamedTuple):
    """What a table's formulas share with another table."""

    known: Mapping[str, Any] = {}  # the process's numbers, for an estimator
    wanted: Collection[str] = ()  # the names that the estimators use, for a process


_ALONE = Scope()


def _merged(given: Any, derived: Any, where: str) -> Any:
    if given is None:
        return derived
    if not (isinstance(given, dict) and isinstance(derived, dict)):
        raise InputError(f"{where} is both derived and set or swept. Keep one")
    return given | {k: _merged(given.get(k), x, dotted(where, k)) for k, x in derived.items()}


def derived_table(kind: type[Settings], table: dict[str, Any], where: str, scope: Scope) -> Any:
    """A table with its formulas worked out, and the names that formulas use."""
    if DERIVE not in table or DERIVE in kind.attributes():
        return table, {*scope.wanted}
    given, fields = {k: x for k, x in table.items() if k != DERIVE}, kind.model_fields
    defaults = ((name, fields[field].default) for name, field in kind.attributes().items())
    known = {**scope.known, **{k: x for k, x in defaults if type(x) in (int, float)}, **given}
    derived = Formulas(table[DERIVE], known, where).values()
    return _merged(given, derived, where), {*scope.wanted, *names_in(table[DERIVE])}


def built(
    kind: type[S], table: dict[str, Any], where: str, read: Reader | None, scope: Scope
) -> tuple[S, dict[str, Any]]:
    """The settings, and the table's other values, which only formulas use."""
    table, used = derived_table(kind, table, where, scope)
    others = {name: table[name] for name in used & table.keys() - kind.attributes().keys()}
    found = build(kind, {k: x for k, x in table.items() if k not in others}, where, read)
    if any(map(found.has_setting, others)):  # which settings exist can depend on a user's function
        others = {name: x for name, x in others.items() if not found.has_setting(name)}
        found = build(kind, {k: x for k, x in table.items() if k not in others}, where, read)
    return found, others


@dataclass(frozen=True)
class SettingsGrid(Generic[S]):
    where: str
    grid: Grid
    variants: list[S]
    tables: list[dict[str, Any]]  # from which each was built

    @classmethod
    def of(
        cls,
        kind: type[S],
        grid: Grid,
        where: str,
        read: Reader | None = None,
        scope: Scope = _ALONE,
    ) -> "SettingsGrid[S]":
        variants, tables, seen = [], [], set()
        for point, table in grid:
            variant, others = built(kind, table, where, read, scope)
            identity = json.dumps([variant.identity(), others, table.get(DERIVE)], sort_keys=True)
            if identity in seen:
                again = ", ".join(f"{dotted(*key)} = {brief(v)}" for key, v in point.items())
                problem = f"{where}.sweep repeats the same settings at {again or 'an empty case'}"
                raise InputError(problem)
            seen.add(identity)
            variants.append(variant)
            tables.append(table)
        return cls(where, grid, variants, tables)

    def shown(self, columns: Mapping[str, Key] | None = None) -> list[dict[str, Any]]:
        """Each variant's swept values for a flat table: a number, a boolean, text, or None."""
        keys = (self.columns if columns is None else columns).items()
        each = zip(self.variants, self.tables, strict=True)
        return [{name: _shown(own, key, table) for name, key in keys} for own, table in each]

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
        formulas = (own.get(DERIVE) for own in self.tables if not first.has_setting(DERIVE))
        for key in {*self.grid.keys, *((name,) for own in formulas for name in own or ())}:
            if lookup(self.grid.fixed, key) is None:
                discard(table, key)
        return table | self.grid.fixed | ({"sweep": self.grid.sweep} if self.grid.axes else {})


def grid_of(table: dict[str, Any], selector: str, where: str) -> Grid:
    """The grid of a table, without `selector`, the key that names its model or method."""
    grid = Grid.parse({name: value for name, value in table.items() if name != selector}, where)
    if (selector,) in grid.keys:
        raise InputError(f"{where}.sweep.{selector}: the {selector} itself cannot be swept")
    return grid


def _shown(settings: Settings, key: Key, table: dict[str, Any]) -> Any:
    if not settings.has_setting(key[0]):
        value = lookup(table, key)
        return json.dumps(value) if isinstance(value, list | dict) else value
    value = settings.setting(key[0])
    if isinstance(value, NumberFile | Function | FittedSource):
        return value.name
    if isinstance(value, list | dict | Prior):
        field = settings.attributes()[key[0]]
        value = lookup(settings.model_dump(mode="json", include={field}), key)
    return json.dumps(value) if isinstance(value, list | dict) else value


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
        Candidate(each, label, swept, grid.where)
        for label, grid in estimators.items()
        for each, swept in zip(grid.variants, grid.shown(columns), strict=True)
    ]
