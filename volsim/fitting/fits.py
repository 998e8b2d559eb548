"""Many fits under their labels, in order: their summary, their parameters and their tables."""

import functools
import itertools
import json
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from volsim.cells.catalog import labels, with_column, with_sweeps
from volsim.core.base import Description, Estimator, WithResiduals
from volsim.core.batch import Layout
from volsim.core.estimates import OK
from volsim.core.fit_result import MEMBER, NUMBERS, OTHER, FitSummary
from volsim.core.mcmc import Mcmc
from volsim.core.updating import Updatable
from volsim.data.series.preparing import Series
from volsim.errors import InputError, argument, brief, worded
from volsim.fitting.cell import FitCell
from volsim.fitting.columns import SCHEMAS, filled, in_zone, index_of, zone_of
from volsim.fitting.fit import SeriesFit, fit_and_wait, tables_of
from volsim.fitting.plan import Plan
from volsim.fitting.summary import OWN_WARNING, SCORE_COLUMNS
from volsim.inference.criteria import CRITERIA
from volsim.numerics import Floats

_BAD_DATA, _UNFINISHED = "bad_data", "unfinished"
_GO_ON = (
    "the GARCH, switching and stochastic volatility methods, dcc.mle, har, arima.mle, var.ols, "
    "vecm.johansen, historical and ewma"
)


class Method(NamedTuple):
    """What a fit's method is. A stored fit of a user's function is known only by its name."""

    name: str
    parameters: Sequence[str]  # all that it reports, or none if the series was refused
    estimator: Estimator | None
    layout: Layout | None  # None too if the estimator no longer reports those parameters

    @property
    def has_tables(self) -> bool:
        """Whether a fit of it has more than a summary."""
        return isinstance(self.estimator, WithResiduals | Mcmc)

    def model_parameters(self) -> list[str]:
        if self.estimator and self.layout and self.parameters:
            return self.estimator.model_parameters(self.layout)
        return [name for name in self.parameters if name not in CRITERIA]

    def description(self) -> Description:
        if self.estimator and self.layout:
            return self.estimator.description(self.layout)
        return Description(self.name)


class Described(NamedTuple):
    label: str
    method: str
    model: Description


def title(row: Mapping[str, Any]) -> str:
    """The name that messages give a fit, from its row of `catalog.labels`."""
    swept = [f"{k} = {json.dumps(v)}" for k, v in list(row.items())[:-2] if v is not None]
    return ", ".join([row["series"], row["estimator"], *swept])


def _column(name: str, values: Floats | list[str | None]) -> Any:
    if isinstance(values, list):
        return pa.array(values, pa.string())
    column = pa.array(values, mask=np.isnan(values))
    return column.cast(pa.int64()) if name in ("step", "windows", "failed") else column


def summary_or_gap(summary: FitSummary | None, parameters: Sequence[str]) -> FitSummary:
    """A fit's summary, or else one whose status says why it has none."""
    return summary or FitSummary.without_estimates(_UNFINISHED if parameters else _BAD_DATA)


def _without(account: dict[str, list[str]], series: set[str]) -> dict[str, list[str]]:
    """An account of the data, without the lines that begin with the name of those series."""

    def is_kept(line: str) -> bool:
        ends = re.finditer(": | was not fitted| looks like", line)
        return series.isdisjoint(line[: end.start()] for end in ends)

    return {key: list(filter(is_kept, lines)) for key, lines in account.items()}


class Fits(ABC):
    """Each list has an item for every fit."""

    rolls: bool
    account: dict[str, list[str]]  # what was `read` from the data, and `warnings` about it
    catalog: Any  # at least its labels and swept values
    summaries: list[FitSummary]
    methods: list[Method]
    identities: list[dict[str, Any]]

    @abstractmethod
    def rows(self, name: str) -> list[Any]:
        """Each fit's rows of one table in Arrow, or None if it has none."""

    @abstractmethod
    def series(self) -> list[Series | None]:
        """Each fit's series as its method sees it, if it has a model to go on from."""

    @abstractmethod
    def _models(self) -> list[SeriesFit | None]: ...

    @abstractmethod
    def _taken(self, rows: Sequence[int], account: dict[str, list[str]]) -> Self: ...

    def only(self, rows: Sequence[int]) -> Self:
        if list(rows) == list(range(len(self.summaries))):
            return self
        names = [each["series"] for each in self.labels]
        return self._taken(rows, _without(self.account, {*names} - {names[i] for i in rows}))

    @functools.cached_property
    def labels(self) -> list[dict[str, Any]]:
        """Each fit's swept settings, `series` and `estimator`."""
        return list(labels(self.catalog, "fit").to_pylist())

    @functools.cached_property
    def summary(self) -> Any:
        each, names = self.summaries, SCORE_COLUMNS if self.rolls else NUMBERS
        owner = [i for i, one in enumerate(each) for _ in one.parameters]
        blank = np.full((1, len(names)), np.nan)
        numbers = np.concatenate([one.numbers if one.numbers.size else blank for one in each])
        parameters = [name for one in each for name in one.parameters]
        by_name = zip(names, np.ascontiguousarray(numbers.T), strict=True)
        statuses = [each[i].status for i in owner]
        warnings = [each[i].warning for i in owner]
        own = {"parameter": parameters, **dict(by_name), "status": statuses, "warning": warnings}
        if not self.rolls:
            own[OWN_WARNING] = [one.concerned.get(x or "") for one in each for x in one.parameters]
        named = labels(self.catalog, "fit", list(own))
        columns = [*named.take(owner).columns, *itertools.starmap(_column, own.items())]
        return pa.table(columns, [*named.column_names, *own])

    @property
    def problems(self) -> list[str]:
        """A note on each fit that failed or has a warning."""
        each = enumerate(self.summaries)
        return [f"{title(self.labels[i])}: {one.note}" for i, one in each if one.note]

    def params(self) -> Any:
        """The estimates of the model's own parameters: a Series, or a DataFrame of several fits."""
        import pandas as pd

        points = (each.point() if each.numbers.size else {} for each in self.summaries)
        pairs = zip(points, (method.model_parameters() for method in self.methods), strict=True)
        rows = [{name: point.get(name) for name in names} for point, names in pairs]
        if rows[1:]:
            index = labels(self.catalog, "fit").to_pandas()
            varying = [index[name] for name in index if index[name].nunique(dropna=False) > 1]
            table = pd.DataFrame(rows, dtype=float).rename_axis(columns="parameter")
            return table.set_index(varying)
        if (status := self.summaries[0].status) != OK:
            which = title(self.labels[0])
            raise InputError(f"{which} has no estimates ({status}). Its .notes say why")
        values = np.array([*rows[0].values()], float)
        index = index_of(tuple(rows[0]), "parameter").view()
        return pd.Series(values, index, name=self.labels[0]["series"], copy=False)

    def with_series_named(self, summary: Any) -> Any:
        """Some rows of the summary for people, who read omega[EUR] in place of omega_2."""
        each = [(i, x.estimator) for i, x in enumerate(self.methods) if x.estimator]
        if self.rolls or not (joint := {i: method for i, method in each if method.joint}):
            return summary
        shown = dict[Any, str]()
        for i, series in zip(joint, self.only(list(joint)).series(), strict=True):
            for name in self.methods[i].parameters if series else ():
                assert series
                own = joint[i].with_series_named(name, series.layout.names)
                shown[self.labels[i]["series"], self.labels[i]["estimator"], name] = own
        keys = zip(
            *(summary[x].to_pylist() for x in ("series", "estimator", "parameter")), strict=True
        )
        return with_column(summary, "parameter", [shown.get(key, key[2]) for key in keys])

    def descriptions(self) -> list[Described]:
        """The distinct models of the fits that have estimates, or would have."""
        each = zip((x["estimator"] for x in self.labels), self.methods, strict=True)
        kinds = {(x, y.name, id(y.estimator), *y.parameters): y for x, y in each if y.parameters}
        found = (Described(str(label), x.name, x.description()) for (label, *_), x in kinds.items())
        return list({repr(each): each for each in found}.values())

    def _repeated_labels(self, counts: list[int], taken: list[str]) -> dict[str, Any]:
        if len(counts) == 1 and len(own := self.labels[0]) == 2:  # it has no swept settings
            return {name: filled(x, pa.large_string(), counts[0]) for name, x in own.items()}
        table = labels(self.catalog, "fit", taken).take(np.arange(len(counts)).repeat(counts))
        return dict(zip(table.column_names, table.columns, strict=True))

    def table(self, name: str) -> Any:
        """One table of every fit's rows, with its labels in front."""
        return pa.table(self.columns(name))

    def columns(self, name: str) -> dict[str, Any]:
        return self._labelled(SCHEMAS[name], self.rows(name))

    def labelled(self, schema: Any, rows: Sequence[Any]) -> Any:
        """Like `table`, for rows that were made afresh: those of each fit, or None."""
        return pa.table(self._labelled(schema, rows))

    def _labelled(self, schema: Any, rows: Sequence[Any]) -> dict[str, Any]:
        pieces = [each for each in rows if each is not None]
        zones = {zone_of(piece.schema) for piece in pieces}
        schema = in_zone(schema, "UTC" if len(zones) > 1 else next(iter(zones), None))
        if len(zones) > 1:
            pieces = [piece.cast(in_zone(piece.schema, "UTC")) for piece in pieces]
        if len(pieces) != 1 or pieces[0].schema != schema:  # an earlier release lacks some columns
            pieces = [pa.concat_tables([schema.empty_table(), *pieces], promote_options="default")]
        own = dict(zip(pieces[0].column_names, pieces[0].columns, strict=True))
        del own["cell"]
        counts = [0 if each is None else len(each) for each in rows]
        named, length = self._repeated_labels(counts, list(own)), sum(counts)
        if (members := own.pop(MEMBER, None)) is not None and members.null_count < length:
            named["series"] = pc.coalesce(members, named["series"].cast(members.type))
        if "quantity" in own and OTHER in own and own[OTHER].null_count == length:
            del own[OTHER]
        return named | own

    def _why_no_model(self, row: int) -> str:
        summary, (name, _, estimator, _) = self.summaries[row], self.methods[row]
        if reason := self.identities[row]["data"].get("refused"):
            return f"it was not fitted: {reason}"
        if summary.status == _UNFINISHED:
            return "its fit is not finished. Run it again"
        if summary.status != OK:
            return f"its fit failed ({summary.status}), and {summary.note}"
        if not isinstance(estimator, Updatable):
            return f"{name} gives no model to go on from. These do: {_GO_ON}"
        again = f"Run the fit again with {argument('overwrite', True)}"
        return f"it was stored in format version 1, without its last state and its data. {again}"

    def models(self) -> list[SeriesFit | str]:
        """Each fit that can be forecast, simulated and updated, or else the reason why not."""
        if self.rolls:
            raise InputError(
                "a rolling fit has a model for each window, and none to go on from. Fit the series "
                "without [rolling]"
            )
        return [each or self._why_no_model(row) for row, each in enumerate(self._models())]

    def only_model(self) -> SeriesFit:
        first, *others = self.labels
        if others and not self.rolls:
            key = next(k for k, x in first.items() if any(each[k] != x for each in others))
            value = next(each[key] for each in self.labels if each[key] is not None)
            how = worded(f"--where {key}={value}", f".select({key}={brief(value)})")
            raise InputError(
                f"there are {len(self.labels):,} fits here. Choose one: by {how}, or in a job by "
                f"select.{key} = {json.dumps(value)}"
            )
        if isinstance(found := self.models()[0], str):
            raise InputError(f"{title(first)} cannot be simulated: {found}")
        return found


class ComputedFits(Fits):
    """Fits that were made in this process."""

    def __init__(self, plan: Plan, each: Sequence[SeriesFit | None], tables: Mapping[str, str]):
        """A refused series has None. `tables` is as in `catalog.with_sweeps`."""
        self.plan, self.each, self._tables, self._rows = plan, each, tables, dict[str, list[Any]]()
        self.rolls, self.account = plan.rolls, plan.account
        self.summaries = [summary_or_gap(fit.summary if fit else None, ()) for fit in each]

    @classmethod
    def of(cls, plan: Plan, tables: Mapping[str, str]) -> "ComputedFits":
        cells = [entry.cell for entry in plan.entries]
        fits = fit_and_wait([cell for cell in cells if isinstance(cell, FitCell)])
        by_cell = {id(fit.cell): fit for fit in fits}
        return cls(plan, [by_cell.get(id(cell)) for cell in cells], tables)

    def __reduce__(self) -> tuple[Any, ...]:
        return ComputedFits, (self.plan, self.each, self._tables)

    @functools.cached_property
    def catalog(self) -> Any:
        entries = self.plan.entries
        named = pa.table({"estimator": pa.array([x.label for x in entries], pa.string())})
        return with_sweeps(named, (entry.swept for entry in entries), self._tables)

    @functools.cached_property
    def labels(self) -> list[dict[str, Any]]:
        if len(self.plan.entries[0].swept) > 1:  # the catalog gives each setting one type
            return list(labels(self.catalog, "fit").to_pylist())
        return [swept | {"estimator": label} for _, label, swept in self.plan.entries]

    @functools.cached_property
    def methods(self) -> list[Method]:  # type: ignore[override]
        cells = (entry.cell for entry in self.plan.entries)
        return [
            Method(x.estimator.short_name(), x.parameters, x.estimator, x.layout) for x in cells
        ]

    @functools.cached_property
    def identities(self) -> list[dict[str, Any]]:  # type: ignore[override]
        return [entry.cell.identity() for entry in self.plan.entries]

    def rows(self, name: str) -> list[Any]:
        if name not in self._rows:
            self._rows[name] = tables_of(self.each, name)
        return self._rows[name]

    def _models(self) -> list[SeriesFit | None]:
        sound = (x if x and x.summary.status == OK else None for x in self.each)
        return [x if x and isinstance(x.cell.estimator, Updatable) else None for x in sound]

    def series(self) -> list[Series | None]:
        return [None if self.rolls or not x else x.cell.series for x in self._models()]

    def _taken(self, rows: Sequence[int], account: dict[str, list[str]]) -> Self:
        plan = Plan([self.plan.entries[i] for i in rows], self.rolls, notes=account)
        return type(self)(plan, [self.each[i] for i in rows], self._tables)
