"""Rates of rejection that the summary does not hold: at other levels, and adjusted for size."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from volsim.cells.catalog import spelt
from volsim.errors import InputError, argument, brief
from volsim.inference import COLUMNS
from volsim.inference.measures import of_ingredients, rejects
from volsim.inference.power import size_adjusted
from volsim.numerics import Floats
from volsim.results.selection import Selection, Where, matching

Row = Mapping[str, Any]  # of the summary


class Rates:
    def __init__(self, chosen: Selection, null: Where | None) -> None:
        """`null` gives the swept settings at which the null hypothesis holds."""
        whole, self._null = Selection(chosen.snapshot), dict(null or {})
        self._whole, self._count = whole, chosen.snapshot.job["replicates"]
        entries = whole.catalog.select(["cell", "parameters"]).to_pylist()
        self._cells = {self._key(x): row for x, row in zip(whole.labels, entries, strict=True)}
        self._p_values = functools.lru_cache(max(10**7 // self._count, 2))(self._read)
        self._nulls = self._null_cells() if self._null else {}

    def _key(self, row: Row) -> tuple[Any, ...]:
        return tuple(row[key] for key in self._whole.keys)

    def _rest(self, row: Row) -> tuple[Any, ...]:
        return tuple(row[key] for key in self._whole.keys if key not in self._null)

    def _null_cells(self) -> dict[tuple[Any, ...], Row]:
        """The labels of each cell under the null, by those of its other settings."""
        whole, found = self._whole, dict[tuple[Any, ...], Row]()
        for key in self._null.keys() & (whole.of_estimators() | {"parameter"}):
            raise InputError(f"null must name swept settings of the process, and {key} is not one")
        rows = whole.summary.select(whole.keys)
        for row in rows.filter(matching(rows, self._null)).to_pylist():
            if found.setdefault(self._rest(row), row) != row:
                raise InputError(
                    f"null must give one value to each setting, not {brief(self._null)}"
                )
        return found

    def _read(self, key: tuple[Any, ...], parameter: str) -> Floats:
        """A cell's p-values by replicate. One that failed, or is not stored yet, has NaN."""
        entry, found = self._cells[key], np.full(self._count, np.nan)
        if parameter in entry["parameters"]:
            stored = self._whole.stored(entry["cell"])
            values = stored.values(entry["parameters"].index(parameter))
            found[stored.replicates] = values[COLUMNS.index("p_value"), 0]
        return found

    def rejection(self, row: Row, level: float) -> tuple[float, float]:
        p_values = self._p_values(self._key(row), row["parameter"])
        rejected = rejects(p_values[~np.isnan(p_values)], level)
        return of_ingredients("rejection", rejected.astype(np.float64), np.nan)

    def size_adjusted_power(self, row: Row, level: float) -> tuple[float, float]:
        if (null := self._nulls.get(self._rest(row))) is None:
            others = spelt({k: row[k] for k in self._whole.keys if k not in self._null})
            raise InputError(
                f"no cell has {spelt(self._null)} with {others}. Give {argument('null')} every "
                "setting that differs under the null hypothesis"
            )
        both = (self._p_values(self._key(each), row["parameter"]) for each in (null, row))
        return size_adjusted(next(both), next(both), level)
