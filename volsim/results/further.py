"""Measures that the summary lacks, from the stored rows: any quantile, and tests at any level."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from volsim.cells.catalog import spelt
from volsim.errors import InputError, argument, brief, worded
from volsim.inference import COLUMNS
from volsim.inference.measures import (
    MEASURES,
    of_ingredients,
    probability_of,
    rejects,
    size_adjusted,
)
from volsim.numerics import Floats
from volsim.results.selection import Selection, Where

Row = Mapping[str, Any]  # of the summary
POWER = "size_adjusted_power"


def is_further(measure: object) -> bool:
    return measure == POWER or (measure not in MEASURES and bool(probability_of(measure)))


def check_null(null: Any, is_needed: bool) -> None:
    if not (null is None or isinstance(null, Mapping)):
        raise InputError(f'null must be a dict, such as {{"rho": 0}}, not {brief(null)}')
    if is_needed != bool(null):
        example = worded("--null rho=0", 'null={"rho": 0}')
        needed = f"{POWER} needs the swept settings at which the null holds, as in {example}"
        raise InputError(f"null has no effect without {POWER}" if null else needed)


class Further:
    def __init__(self, chosen: Selection, null: Where | None) -> None:
        """`null` gives the swept settings at which the null hypothesis holds."""
        self._whole = whole = Selection(chosen.snapshot)
        self._null, self._count = dict(null or {}), chosen.snapshot.job["replicates"]
        self._entries = whole.catalog.select(["cell", "parameters"]).to_pylist()
        self._places = {whole.rest(labels, ()): i for i, labels in enumerate(whole.labels)}
        self._column = functools.lru_cache(max(10**7 // self._count, 2))(self._read)
        self._nulls = whole.counterparts(self._null, "null") if self._null else {}

    def _read(self, place: int, parameter: str, column: str) -> Floats:
        """A cell's values by replicate. One that failed, or is not stored yet, has NaN."""
        entry, found = self._entries[place], np.full(self._count, np.nan)
        if parameter in entry["parameters"]:
            stored = self._whole.stored(entry["cell"])
            values = stored.values(entry["parameters"].index(parameter))
            found[stored.replicates] = values[COLUMNS.index(column), 0]
        return found

    def of(self, row: Row, measure: str, level: float) -> tuple[float, float]:
        """A measure with its Monte Carlo error. The `level` is that of a test."""
        place, parameter = self._places[self._whole.rest(row, ())], row["parameter"]
        if probability_of(measure):
            return of_ingredients(measure, self._column(place, parameter, "estimate"))
        p_values = self._column(place, parameter, "p_value")
        if measure != POWER:
            rejected = rejects(p_values[~np.isnan(p_values)], level)
            return of_ingredients(measure, rejected.astype(np.float64))
        if (null := self._nulls.get(self._whole.rest(row, self._null))) is None:
            others = spelt({k: row[k] for k in self._whole.keys if k not in self._null})
            raise InputError(
                f"no cell has {spelt(self._null)} with {others}. Give {argument('null')} every "
                "setting that differs under the null hypothesis"
            )
        return size_adjusted(self._column(null, parameter, "p_value"), p_values, level)
