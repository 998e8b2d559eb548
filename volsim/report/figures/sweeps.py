"""How a study's cells are laid out: which setting is the x axis, and what makes a line."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from volsim.cells.catalog import spelt
from volsim.numerics import Floats
from volsim.report.figures.plots import drawable

Row = dict[str, Any]  # one row of the summary
T = TypeVar("T")
K = TypeVar("K", bound=Hashable)

LABEL = "estimator"


def grouped(items: Iterable[T], key: Callable[[T], K]) -> dict[K, list[T]]:
    groups: dict[K, list[T]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def levels(rows: Iterable[Row], key: str) -> list[Any]:
    """A setting's distinct values: sorted if they are numbers, else in the job's order."""
    found = [value for value in dict.fromkeys(row[key] for row in rows) if value is not None]
    return sorted(found) if are_numbers(found) else found


def are_numbers(values: Sequence[Any]) -> bool:
    return all(type(value) in (int, float) for value in values)


def numbers(rows: Sequence[Row], name: str) -> Floats:
    return drawable(np.array([row[name] for row in rows], np.float64))


def named(row: Row, keys: Iterable[str]) -> str:
    keys = list(keys)
    settings = spelt({key: row[key] for key in keys if key != LABEL})
    return ", ".join(filter(None, [row[LABEL] * (LABEL in keys), settings]))


class Line(NamedTuple):
    """Cells of one estimator that differ only along the x axis."""

    keys: list[str]  # the other settings that the estimator varies, the longest sweep first
    rows: list[Row]


class Arrangement(NamedTuple):
    x: str
    lines: list[Line]
    labelled: bool  # whether there are several estimators, to be told apart by more than x
    whole: list[Line]  # includes lines that lack this measure, so that all figures look alike
    labels: Sequence[str]  # of all the study's estimators, so that each keeps its colour

    @classmethod
    def of(
        cls, rows: list[Row], keys: Sequence[str], against: str | None, labels: Sequence[str] = ()
    ) -> "Arrangement":
        labels = labels or levels(rows, LABEL)
        values = {key: own for key in keys if key != LABEL and len(own := levels(rows, key)) > 1}
        axes = sorted(
            values, key=lambda k: (k != against, not are_numbers(values[k]), -len(values[k]))
        )
        if not axes:
            return cls(LABEL, [Line([], rows)], False, [Line([], rows)], labels)
        by_label, lines = grouped(rows, lambda row: row[LABEL]), []
        for own in by_label.values():
            others: list[str] = []
            for key in axes[1:]:  # settings that move together, as cases do, count once
                before, after = (
                    len({tuple(row[k] for k in (axes[0], *others, *more)) for row in own})
                    for more in ((), (key,))
                )
                others += [key] * (after > before)
            groups = grouped(own, lambda row: tuple(row[key] for key in others))  # noqa: B023
            lines += [Line(others, each) for each in groups.values()]
        return cls(axes[0], lines, len(by_label) > 1, lines, labels)

    @property
    def rows(self) -> list[Row]:
        return [row for line in self.lines for row in line.rows]

    def name(self, line: Line, apart_from: Sequence[str] = ()) -> str:
        keys = [key for key in line.keys if key not in apart_from]
        return named(line.rows[0], [LABEL] * self.labelled + keys)

    def with_values(self, measure: str) -> "Arrangement":
        kept = [line for line in self.lines if np.isfinite(numbers(line.rows, measure)).any()]
        return self._replace(lines=kept)
