"""A table of text, and the rounding that fills it."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from volsim.cells.catalog import cell_text, keys_of


class Column(NamedTuple):
    heading: str
    cells: Sequence[str]
    numeric: bool = False


class Sheet(NamedTuple):
    columns: Sequence[Column]
    title: str = ""
    remarks: Sequence[str] = ()
    preface: Sequence[str] = ()  # lines under the title, which keep their indentation
    spans: Sequence[Sequence[tuple[str, int]]] = ()
    """Rows of headings above the columns' own. Each heading comes with its number of columns."""


def rounded(value: float | None, error: float | None) -> str:
    """The value down to the first significant digit of its error."""
    if value is None:
        return ""
    if not (error and math.isfinite(error) and math.isfinite(value)):
        return f"{value:.4g}"
    place = math.floor(math.log10(float(f"{error:.0e}")))
    if -7 <= place <= 3 and abs(value) < 1e9:
        return f"{round(value, -place):z.{max(-place, 0)}f}"
    digits = math.floor(math.log10(abs(value))) - place if value else 0
    return f"{value:.{min(max(digits, 0), 15)}e}"


def on_the_point(numbers: Iterable[str]) -> list[str]:
    """Pad formatted numbers so that their decimal points line up."""
    texts = list(numbers)
    tails = [len(text) - len(text.partition(".")[0]) for text in texts]
    longest = max(tails, default=0)
    return [text + " " * (longest - tail) for text, tail in zip(texts, tails, strict=True)]


def errors_of(table: Any, name: str) -> list[float | None]:
    """The Monte Carlo errors of a measure, with zero for any that is only rounding error."""
    pairs = zip(table[name].to_pylist(), table[f"{name}_mcse"].to_pylist(), strict=True)
    return [0.0 if error and error < 1e-14 * abs(value or 0) else error for value, error in pairs]


def measure(table: Any, name: str, with_error: bool) -> list[Column]:
    """A measure's column, rounded by its error, or an empty list if it is null throughout."""
    if table[name].null_count == len(table):
        return []
    errors = errors_of(table, name)
    values = on_the_point(map(rounded, table[name].to_pylist(), errors))
    if not with_error:
        return [Column(name, values, True)]
    brackets = ["" if error is None else f" ({rounded(error, error)})" for error in errors]
    width = max(map(len, brackets))
    cells = [value + bracket.ljust(width) for value, bracket in zip(values, brackets, strict=True)]
    return [Column(f"{name} (mcse)", cells, True)]


def plain_column(table: Any, name: str, form: str = "") -> list[Column]:
    """A column in the format `form`, or else as text. The list is empty if it has no values."""
    values = table[name].to_pylist()
    texts = [format(x, form) if form and x is not None else cell_text(x) for x in values]
    return [Column(name, texts, bool(form))] if any(texts) else []


def key_columns(table: Any) -> list[Column]:
    """The columns that name each row. A cell's settings and label are on its first row only."""
    keys = keys_of(table)
    rows = list(zip(*(map(cell_text, table[name].to_pylist()) for name in keys), strict=True))
    rows = [("",) * len(keys) if i and row == rows[i - 1] else row for i, row in enumerate(rows)]
    columns = [Column(name, [row[i] for row in rows]) for i, name in enumerate(keys)]
    return [*columns, Column("parameter", [name or "" for name in table["parameter"].to_pylist()])]
