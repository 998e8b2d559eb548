"""The summary as a person reads it: the main measures, to the digits that they are known to."""

import math
import shlex
import sys
from typing import Any

from volsim.cli.table import cell_text, print_table
from volsim.results.notes import notes
from volsim.results.reading import Snapshot

_WITH_ERROR = ("mean", "rmse")
_MEASURES = ("mean", "sd", "rmse", "coverage", "rejection")


def rounded(value: float | None, error: float | None) -> str:
    """The value down to the first significant digit of its error."""
    if value is None:
        return ""
    if not (error and math.isfinite(error) and math.isfinite(value)):
        return f"{value:.4g}"
    place = math.floor(math.log10(float(f"{error:.0e}")))
    if -7 <= place <= 0 and abs(value) < 1e9:
        return f"{value:z.{-place}f}"
    digits = math.floor(math.log10(abs(value))) - place if value else 0
    return f"{value:.{min(max(digits, 0), 15)}e}"


def _on_the_point(texts: list[str]) -> list[str]:
    """Pad numbers so that their decimal points line up."""
    tails = [len(text) - len(text.partition(".")[0]) for text in texts]
    return [text + " " * (max(tails) - tail) for text, tail in zip(texts, tails, strict=True)]


def _measure(table: Any, name: str) -> list[str]:
    errors = table[f"{name}_mcse"].to_pylist()
    values = _on_the_point(list(map(rounded, table[name].to_pylist(), errors)))
    if name not in _WITH_ERROR:
        return values
    brackets = ["" if error is None else f" ({rounded(error, error)})" for error in errors]
    width = max(map(len, brackets))
    return [value + bracket.ljust(width) for value, bracket in zip(values, brackets, strict=True)]


def print_summary(snapshot: Snapshot, most_rows: int | None = None) -> None:
    whole = snapshot.summary
    table = whole.slice(0, most_rows)
    keys = table.column_names[: table.column_names.index("parameter")]
    rows = list(
        zip(*([cell_text(v) for v in table[name].to_pylist()] for name in keys), strict=True)
    )
    # A cell's settings and label are given once, on its first row.
    rows = [("",) * len(keys) if i and row == rows[i - 1] else row for i, row in enumerate(rows)]
    columns = [(name, [row[i] for row in rows], False) for i, name in enumerate(keys)]
    columns.append(("parameter", table["parameter"].to_pylist(), False))
    truth = _on_the_point([cell_text(value) for value in table["truth"].to_pylist()])
    columns.append(("truth", truth, True))
    for name in _MEASURES:
        if table[name].null_count < len(table):
            columns.append((name + " (mcse)" * (name in _WITH_ERROR), _measure(table, name), True))
    for name in ("completed", "failed"):
        counts = table[name].to_pylist()
        if not snapshot.complete if name == "completed" else any(counts):
            columns.append((name, [f"{count:,}" for count in counts], True))

    job = snapshot.manifest["job"]
    model, replicates = job["simulate"]["model"], job["replicates"]
    print(f"{job['name']}: {replicates:,} replicates of {model} in each cell, seed {job['seed']}\n")
    print_table(columns)
    if len(table) < len(whole):
        command = f"volsim show {shlex.quote(str(snapshot.folder))}"
        print(f"\n{len(whole) - len(table):,} more rows: see them with {command}")
    sys.stdout.flush()
    for line in notes(snapshot):
        print(line, file=sys.stderr)
