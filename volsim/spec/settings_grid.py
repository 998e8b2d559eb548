"""One table of a job, built into checked settings at every point of its sweep."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

from volsim.cells.cell import Candidate
from volsim.cells.criteria import first_date, reports
from volsim.core.base import Estimator
from volsim.core.batch import Layout
from volsim.core.hold_back import WithHoldBack
from volsim.core.priors.families import Prior
from volsim.core.regression.process import MAX_N
from volsim.core.settings import Settings, Table, build, dotted
from volsim.errors import InputError, brief
from volsim.fitting.source import FittedSource
from volsim.plugins.function import Function
from volsim.spec.checking import Reader
from volsim.spec.sweep import Grid
from volsim.spec.tables import Key, discard, lookup

S = TypeVar("S", bound=Settings, covariant=True)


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
                raise InputError(
                    f"{where}.sweep repeats the same settings at {again or 'an empty case'}"
                )
        return cls(where, grid, list(variants.values()))

    @property
    def columns(self) -> dict[str, Key]:
        """The swept settings, by the name of their column."""
        return {dotted(*key): key for key in self.grid.keys}

    def resolved(self) -> dict[str, Any]:
        """The table with its defaults filled in."""
        first = self.variants[0]
        files = {name: value.name for name, value in first if isinstance(value, Table | Function)}
        table = first.model_dump(mode="json", exclude_none=True) | files
        # Which settings exist can depend on a user's function, and that can be swept.
        functions = (
            {x.name: each for _, x in each if isinstance(x, Function)} for each in self.variants
        )
        for other in {name: each for own in functions for name, each in own.items()}.values():
            theirs = other.model_dump(mode="json", exclude_none=True)
            table = {
                key: value
                for key, value in table.items()
                if theirs.get(key) == value or key in files
            }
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
    if isinstance(value, Table | Function | FittedSource):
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
    own = {
        id(x): x
        for x in every
        if isinstance(x, WithHoldBack) and not x.joint and reports(x, Layout(MAX_N), "log_ml")
    }
    latest = max(map(first_date, own.values()), default=0)
    moved = {
        key: method.model_copy(update={"hold_back": latest})
        for key, method in own.items()
        if method.hold_back is None and first_date(method) < latest
    }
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
