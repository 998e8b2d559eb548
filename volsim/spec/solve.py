"""A study with a [solve] table, which adds values of one setting until it has found its target."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from volsim.cells.cell import MAX_CELLS, Candidate, Cell
from volsim.core.settings import Settings
from volsim.errors import InputError, brief, suggest
from volsim.inference.measures import ingredients, of_ingredients
from volsim.numerics import Floats
from volsim.plugins.function import Passed
from volsim.plugins.naming import names_a_file
from volsim.spec.design import Designer
from volsim.spec.settings_grid import DERIVE, Grid
from volsim.spec.source import lookup
from volsim.spec.study import StudyJob, Variant
from volsim.study.solving import MOST_POINTS, Point, Solve


def owners(solve: Solve, tables: dict[str, tuple[type[Settings], Grid]]) -> list[str]:
    """The tables that have the setting: the process's, which is the first, or else estimators'."""
    name, (process, *_) = solve.unknown, tables
    having = [at for at, (kind, _) in tables.items() if name in kind.attributes()]
    using = [at for at, (_, grid) in tables.items() if name in grid.used]
    found = [process] if process in having + using else having or using
    variance = tables[process][1].fixed.get("variance")
    if not found and (isinstance(variance, Passed) or names_a_file(variance)):
        found = [process]  # a parameter of a user's equation, which the process then checks
    if not found:
        names = [each for kind, _ in tables.values() for each in kind.attributes()]
        problem = f"neither the process nor an estimator has {brief(name)}. {suggest(name, names)}"
        raise InputError(f"solve.setting: {problem}")
    for at in found:
        grid = tables[at][1]
        if name in grid.fixed or lookup(grid.fixed, (DERIVE, name)) or (name,) in grid.keys:
            raise InputError(f"{at}.{name} is what [solve] finds, so it cannot be given too")
    return found


class _Search(NamedTuple):
    """One remaining cell of the study, and the values of the setting that it has tried."""

    number: int  # of the process's variant
    swept: dict[str, Any]
    method: tuple[Candidate, dict[str, Any]]
    variants: dict[float, Variant]
    points: dict[float, Point]


@dataclass(frozen=True)
class SolvingJob(StudyJob):
    """Its `design` grows in place. Its grids have the setting at the lower end of the range."""

    solve: Solve
    owners: list[str]
    designer: Designer = field(compare=False)

    @property
    def _is_of_the_process(self) -> bool:
        return self.subject.where in self.owners

    def _at(self, search: _Search, value: float) -> Variant:
        name, (method, _) = self.solve.unknown, search.method
        own = {name: value} if self._is_of_the_process or method.where in self.owners else {}
        changes = (own, {}) if self._is_of_the_process else ({}, own)
        swept = search.swept | {name: own.get(name)}
        return self.designer.variant(search.number, swept, [search.method], *changes)

    @functools.cached_property
    def _searches(self) -> list[_Search]:
        methods, each = self.designer.methods(), enumerate(self.subject.shown())
        return [_Search(i, swept, method, {}, {}) for i, swept in each for method in methods]

    @functools.cached_property
    def _is_whole(self) -> bool:
        """Whether the ends are whole numbers, and the setting takes or defaults to no others."""
        name, (low, high) = self.solve.unknown, self.solve.between
        grids = (
            each for each in (self.subject, *self.estimators.values()) if each.where in self.owners
        )
        defaults = [getattr(grid.variants[0], "defaults", {}).get(name) for grid in grids]
        if low % 1 or high % 1:
            return False
        with contextlib.suppress(InputError):
            for search in {each.method[0].where: each for each in self._searches}.values():
                self._at(search, low + 0.37)
            return int in map(type, defaults)
        return True

    def _add(self, values: list[list[float]]) -> None:
        added = []
        for search, own in zip(self._searches, values, strict=True):
            for value in own:
                added.append(search.variants.setdefault(value, self._at(search, value)))
        self.design[:] = [x.variants[at] for x in self._searches for at in sorted(x.variants)]
        self._check(added)

    def __post_init__(self) -> None:
        if self.precision:
            raise InputError("a job cannot have both [solve] and [precision]. Set replicates")
        if (count := len(self._searches)) * MOST_POINTS > MAX_CELLS:
            limit = f"With [solve] the limit is {MAX_CELLS // MOST_POINTS:,}"
            raise InputError(f"the sweeps make {count:,} cells. {limit}")
        first = self.solve.first_values(self._is_whole)
        varies = (
            self._is_of_the_process or x.method[0].where in self.owners for x in self._searches
        )
        self._add([first if own else first[:1] for own in varies])
        super().__post_init__()
        self.solve.check(entry.cell for entry in self)

    def _measure(
        self, search: _Search, stored: Callable[[Cell, int], Floats | None]
    ) -> Iterator[bool]:
        """Fill in the search's points, and say of each new one whether its cell is complete."""
        for at in search.variants.keys() - search.points.keys():
            ((cell, *_),) = self.entries_of(search.variants[at])
            place, truth = self.solve.watched(cell) or (0, None)
            yield (values := stored(cell, place)) is not None
            if values is not None and truth is not None:
                each = ingredients(self.solve.measure, values, truth, self.header.significance)
                count = int(np.count_nonzero(~np.isnan(each)))
                search.points[at] = Point(at, *of_ingredients(self.solve.measure, each), count)

    def advance(self, stored: Callable[[Cell, int], Floats | None]) -> bool:
        if not all(x for search in self._searches for x in self._measure(search, stored)):
            return False
        each = (
            self.solve.next_values([*x.points.values()], self._is_whole) for x in self._searches
        )
        self._add(values := list(each))
        return any(values)

    def swept_by(self) -> dict[str, str]:
        own = {self.solve.unknown: self.subject.where} if self._is_of_the_process else {}
        return super().swept_by() | own

    def resolved(self) -> dict[str, Any]:
        job = super().resolved()
        tables = {self.subject.where: job["simulate"]}
        tables |= {grid.where: job["estimators"][label] for label, grid in self.estimators.items()}
        for where in self.owners:
            del tables[where][self.solve.unknown]
        return job
