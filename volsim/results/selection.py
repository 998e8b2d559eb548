"""`--where KEY=VALUE`: choose cells by their label and swept settings."""

import contextlib
import copy
import functools
import json
import shlex
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from volsim.cells import catalog
from volsim.cells.catalog import cell_text, keys_of
from volsim.errors import InputError, brief, suggest, worded
from volsim.fitting.fits import Fits
from volsim.numerics import Bools
from volsim.store.ledger import PartReader, StoredCell
from volsim.store.snapshot import ResultSet

Where = Mapping[str, Any]
"""Conditions on cells: for each column, the wanted value or a list of them."""


def parse(conditions: Sequence[str], flag: str = "--where") -> Where:
    where: dict[str, list[str]] = {}
    for condition in conditions:
        name, equals, value = condition.partition("=")
        if not equals:
            raise InputError(f"{flag} takes KEY=VALUE, such as n=20, not {brief(condition)}")
        where.setdefault(name.strip(), []).append(value.strip())
    return where


def is_same(value: Any, wanted: Any) -> bool:
    if wanted in (value, cell_text(value)):
        return True
    with contextlib.suppress(ValueError, TypeError):
        if isinstance(value, str):  # a list or a prior, as JSON
            parsed = json.loads(wanted) if isinstance(wanted, str) else wanted
            return bool(json.loads(value) == (parsed))
        return float(wanted) == value
    return False


def matching(table: Any, where: Where) -> Bools:
    """A mask of the rows that meet `where`. A row that lacks a setting matches any value of it."""
    kept = np.ones(len(table), bool)
    for name, wanted in where.items():
        if name not in table.column_names:
            hint = suggest(name, table.column_names)
            raise InputError(f"{brief(name)} does not tell cells apart. {hint}")
        values, found = table[name].to_pylist(), set[Any]()
        present = [value for value in dict.fromkeys(values) if value is not None]
        is_list = isinstance(wanted, list | tuple | set)
        several = is_list and not any(is_same(x, wanted) for x in present)
        for each in wanted if several else [wanted]:
            if not (same := {value for value in present if is_same(value, each)}):
                choices = suggest("", map(cell_text, present))
                raise InputError(f"no cell has {name} = {cell_text(each)}. {choices}")
            found |= same
        kept &= np.array([value is None or value in found for value in values])
    if not kept.any():
        raise InputError(f"no cell has that {' and '.join(where)} together")
    return kept


class Selection:
    """Some of the cells of a folder, and some of their parameters."""

    def __init__(self, snapshot: ResultSet, where: Where | None = None) -> None:
        where, summary = dict(where or {}), snapshot.summary
        self.snapshot, self.keys = snapshot, keys_of(summary)
        rows = matching(summary.select([*self.keys, "parameter"]), where)
        self.summary = summary.filter(rows)
        names = self.summary["parameter"].unique().to_pylist()
        self.parameters = [x for x in names if x is not None]
        named = catalog.labels(snapshot.catalog, snapshot.kind).rename_columns(self.keys)
        chosen = matching(named, {name: x for name, x in where.items() if name != "parameter"})
        self.rows: list[int] = np.flatnonzero(chosen).tolist()  # row numbers in the whole catalog
        self.catalog = snapshot.catalog.filter(chosen)
        self._named = named.filter(chosen)
        self.labels: list[dict[str, Any]] = self._named.to_pylist()
        """For each cell, its values of the summary's `keys`."""

    def demand_one(self) -> None:
        """Refuse a selection of several cells, with an example of how to choose one."""
        first, *others = self.labels
        if others:
            given = {key: x for key, x in first.items() if x is not None}
            own = {key: x for key, x in given.items() if any(each[key] != x for each in others)}
            flags = (f"--where {shlex.quote(f'{key}={cell_text(x)}')}" for key, x in own.items())
            example = worded(" ".join(flags), f"where={own}")
            raise InputError(f"{len(self.rows):,} cells match. Choose one, as in {example}")

    @functools.cached_property
    def fits(self) -> Fits:
        return self.snapshot.fits.only(self.rows)

    def for_people(self) -> "Selection":
        """A copy whose summary names the series that a parameter belongs to."""
        own = copy.copy(self)
        if self.snapshot.kind == "fit":
            own.summary = self.fits.with_series_named(self.summary)
        return own

    @functools.cached_property
    def _reader(self) -> PartReader:
        return PartReader(self.snapshot.saved().folder)

    def stored(self, cell: int) -> StoredCell:
        return StoredCell(self._reader, self.snapshot.saved().ledger.places(cell))

    def of_estimators(self) -> set[str]:
        """The keys that tell apart the cells of one dataset: the label and estimators' settings."""
        groups = [[labels for _, labels in group] for group in self.by_dataset()]
        varied = (k for k in self.keys for own in groups if any(x[k] != own[0][k] for x in own))
        return {"estimator", *varied}

    def rest(self, labels: Mapping[str, Any], settings: Collection[str]) -> tuple[Any, ...]:
        """A cell's labels apart from those settings."""
        return tuple(labels[key] for key in self.keys if key not in settings)

    def counterparts(self, at: Where, what: str) -> dict[tuple[Any, ...], int]:
        """The place of each cell that has those settings, by the `rest` of its labels."""
        for key in at.keys() & (self.of_estimators() | {"parameter"}):
            raise InputError(
                f"{what} must name swept settings of the process, and {key} is not one"
            )
        found = dict[tuple[Any, ...], int]()
        for place in np.flatnonzero(matching(self._named, at)).tolist():
            if found.setdefault(self.rest(self.labels[place], at), place) != place:
                raise InputError(f"{what} must give one value to each setting, not {brief(at)}")
        return found

    def by_dataset(self) -> list[list[tuple[dict[str, Any], dict[str, Any]]]]:
        """The cells, as (catalog row, labels), grouped by their process or their series."""
        groups: dict[str, list[Any]] = {}
        for row, labels in zip(self.catalog.to_pylist(), self.labels, strict=True):
            source = json.loads(row["identity"]) | {"estimator": labels.get("series")}
            groups.setdefault(json.dumps(source), []).append((row, labels))
        return list(groups.values())
