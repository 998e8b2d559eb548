"""A checked job."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Generic, NamedTuple, TypeVar

from pydantic import Field

from volsim.errors import InputError, brief
from volsim.models.base import Estimator, Model, Process
from volsim.models.registry import METHODS, PROCESSES
from volsim.models.settings import Real, SettingError, Settings, Table, Whole
from volsim.spec import overrides
from volsim.spec.cells import Cell
from volsim.spec.checking import Locate, Reader, beside, build, choose, sentence
from volsim.spec.source import JobLike, Source, find
from volsim.spec.sweep import MAX_CELLS, Grid
from volsim.spec.tables import Key, discard, dotted, lookup

MAX_REPLICATES = 10**7
MAX_ROWS = 10**11
_MAX_NAME = 100
_NOT_IN_NAMES = '/\\:*?"<>|'

M = TypeVar("M", bound=Model)

Seed = Annotated[Whole, Field(ge=0, le=2**64 - 1)]


class Replicate(Settings):
    """Which dataset of a process is meant."""

    seed: Seed
    replicate: Annotated[Whole, Field(ge=0, lt=MAX_REPLICATES)]


class Header(Settings):
    """The keys at the top of a job."""

    name: str | None = None
    seed: Seed = 1
    replicates: Annotated[Whole, Field(ge=1, le=MAX_REPLICATES)] = 1000
    common_shocks: bool = False
    significance: Annotated[Real, Field(gt=0, lt=1)] = 0.05
    simulate: dict[str, Any]
    estimators: dict[str, dict[str, Any]]


@dataclass(frozen=True)
class Family(Generic[M]):
    """One table of a job, at every point of its grid."""

    where: str
    grid: Grid
    variants: list[M]

    def resolved(self) -> dict[str, Any]:
        """The table with its defaults filled in."""
        first = self.variants[0]
        files = {name: value.name for name, value in first if isinstance(value, Table)}
        table = first.model_dump(mode="json", exclude_none=True) | files
        for key in self.grid.keys:
            if lookup(self.grid.fixed, key) is None:
                discard(table, key)
        return table | self.grid.fixed | ({"sweep": self.grid.sweep} if self.grid.axes else {})


class Entry(NamedTuple):
    """A cell, with what this job calls it. Two labels can share a cell."""

    cell: Cell
    label: str
    swept: dict[str, Any]


def _shown(settings: Model, key: Key) -> Any:
    """A setting's value in a flat table: a number, a boolean, text, or None if there is none."""
    if key[0] not in type(settings).model_fields:
        return None
    value = getattr(settings, key[0])
    if isinstance(value, Table):
        return value.name
    if isinstance(value, list | dict):
        value = lookup(settings.model_dump(mode="json", include={key[0]}), key)
    return json.dumps(value) if isinstance(value, list | dict) else value


@dataclass(frozen=True)
class Job:
    name: str
    header: Header
    process: Family[Process]
    estimators: dict[str, Family[Estimator]]
    files: dict[str, Path]  # that it names

    def __iter__(self) -> Iterator[Entry]:
        process_columns = {dotted(*key): key for key in self.process.grid.keys}
        columns = {
            f"estimator_{dotted(*key)}" if dotted(*key) in process_columns else dotted(*key): key
            for family in self.estimators.values()
            for key in family.grid.keys
        }
        estimators = [
            (label, estimator, {name: _shown(estimator, key) for name, key in columns.items()})
            for label, family in self.estimators.items()
            for estimator in family.variants
        ]
        for process in self.process.variants:
            swept = {name: _shown(process, key) for name, key in process_columns.items()}
            for label, estimator, own in estimators:
                cell = Cell(self.header.seed, self.header.common_shocks, process, estimator)
                yield Entry(cell, label, swept | own)

    def resolved(self) -> dict[str, Any]:
        """The whole job, in a form that can be run again."""
        return self.header.model_dump(exclude={"simulate", "estimators"}) | {
            "name": self.name,
            "simulate": {"model": self.process.variants[0].name, **self.process.resolved()},
            "estimators": {
                label: {"method": family.variants[0].name, **family.resolved()}
                for label, family in self.estimators.items()
            },
        }


def _grid(table: dict[str, Any], selector: str, where: str) -> Grid:
    grid = Grid.parse({name: value for name, value in table.items() if name != selector}, where)
    if (selector,) in grid.keys:
        raise InputError(f"{where}.sweep.{selector}: the {selector} itself cannot be swept")
    return grid


def _kind(
    kinds: Mapping[str, type[M]], table: dict[str, Any], selector: str, where: str
) -> type[M]:
    return choose(kinds, table.get(selector), f"{where}.{selector}", selector)


def _family(kind: type[M], grid: Grid, where: str, read: Reader) -> Family[M]:
    variants: dict[str, M] = {}
    for point, values in grid:
        variant = build(kind, values, where, read)
        if (
            variants.setdefault(json.dumps(variant.identity(), sort_keys=True), variant)
            is not variant
        ):
            again = ", ".join(f"{dotted(*key)} = {brief(value)}" for key, value in point.items())
            raise InputError(
                f"{where}.sweep repeats the same settings at {again or 'an empty case'}"
            )
    return Family(where, grid, list(variants.values()))


def _check_pairs(job: Job) -> None:
    """Refuse an estimator that cannot read some of the datasets, and a job that is too large."""
    layouts = Counter(process.layout() for process in job.process.variants)
    rows = 0
    for family in job.estimators.values():
        for estimator in family.variants:
            for layout, count in layouts.items():
                try:
                    estimator.check(layout)
                except SettingError as error:
                    raise InputError(sentence(family.where, error)) from None
                rows += count * len(estimator.parameters(layout)) * job.header.replicates
    if rows > MAX_ROWS:
        raise InputError(f"the job would store {rows:,} rows. The limit is {MAX_ROWS:,}")


def _name(header: Header, source: Source) -> str:
    """It becomes a folder's name, so it may not be a path."""
    given = source.default_name if header.name is None else header.name
    safe = "".join(c if c.isprintable() and c not in _NOT_IN_NAMES else "_" for c in given)
    safe = safe.strip(". ").encode()[:_MAX_NAME].decode(errors="ignore") or "study"
    if header.name not in (None, safe):
        raise InputError(f"name must be fit for a folder, as {safe!r} is, not {brief(given)}")
    return safe


def _check(source: Source, read: Reader) -> Job:
    if "data" in source.document:
        raise InputError("data: this version runs studies only, which have [simulate]")
    header = build(Header, source.document, "")
    if not header.estimators:
        raise InputError("estimators is empty. Add a table such as [estimators.mle]")
    for label in header.estimators:
        if not (label.strip() and label.isprintable() and len(label) <= _MAX_NAME):
            raise InputError(
                f"the label {brief(label)} must be 1 to {_MAX_NAME} printable characters"
            )

    tables = {f"estimators.{label}": table for label, table in header.estimators.items()}
    grid = _grid(header.simulate, "model", "simulate")
    grids = {where: _grid(table, "method", where) for where, table in tables.items()}
    if (cells := grid.size * sum(each.size for each in grids.values())) > MAX_CELLS:
        raise InputError(f"the sweeps make {cells:,} cells. The limit is {MAX_CELLS:,}")

    process = _family(
        _kind(PROCESSES, header.simulate, "model", "simulate"), grid, "simulate", read
    )
    estimators = {
        label: _family(_kind(METHODS, table, "method", where), grids[where], where, read)
        for label, (where, table) in zip(header.estimators, tables.items(), strict=True)
    }
    job = Job(_name(header, source), header, process, estimators, read.files)
    _check_pairs(job)
    return job


def load_job(job: JobLike, assignments: Sequence[str] = (), locate: Locate | None = None) -> Job:
    """Read a job, apply `--set`, and check every cell."""
    source = find(job)
    overrides.apply(source.document, list(assignments))
    try:
        return _check(source, Reader(locate or beside(source.folder)))
    except InputError as error:
        raise InputError(f"{source.origin}: {error}") from None
