"""The summary as a person reads it: the main measures, to the digits that they are known to."""

import math
import shlex
import sys
from collections.abc import Iterator
from typing import Any

from volsim.cli.table import Column, cell_text, print_table
from volsim.results.notes import notes, shortened
from volsim.results.reading import Snapshot
from volsim.results.rows import OK
from volsim.spec.cells import kind_of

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


def _key_columns(table: Any) -> list[Column]:
    """A cell's settings and label are given once, on its first row."""
    keys = table.column_names[: table.column_names.index("parameter")]
    texts = ([cell_text(value) for value in table[name].to_pylist()] for name in keys)
    rows = list(zip(*texts, strict=True))
    rows = [("",) * len(keys) if i and row == rows[i - 1] else row for i, row in enumerate(rows)]
    columns = [(name, [row[i] for row in rows], False) for i, name in enumerate(keys)]
    return [*columns, ("parameter", [name or "" for name in table["parameter"].to_pylist()], False)]


def _counts(table: Any, complete: bool) -> Iterator[Column]:
    for name in ("completed", "failed"):
        counts = table[name].to_pylist()
        if not complete if name == "completed" else any(counts):
            yield name, [f"{count:,}" for count in counts], True


def _plain(table: Any, name: str, form: str) -> Iterator[Column]:
    if table[name].null_count < len(table):
        texts = ["" if value is None else format(value, form) for value in table[name].to_pylist()]
        yield name, texts, bool(form)


def _study_columns(table: Any) -> Iterator[Column]:
    yield (
        "truth",
        _on_the_point([f"{v:.6g}" if v is not None else "" for v in table["truth"].to_pylist()]),
        True,
    )
    for name in _MEASURES:
        if table[name].null_count < len(table):
            yield name + " (mcse)" * (name in _WITH_ERROR), _measure(table, name), True


def _calibration_columns(table: Any) -> Iterator[Column]:
    yield from ((name, _measure(table, name), True) for name in ("mean_rank", "coverage"))
    yield from _plain(table, "p_value", ".4f")
    yield "result", ["pass" if passed else "FAIL" for passed in table["passed"].to_pylist()], False


def _fit_columns(table: Any) -> Iterator[Column]:
    """To the second or third digit of the standard error. A likelihood gets three decimals."""
    errors = [se and se / 30 for se in table["se"].to_pylist()]
    for name in ("estimate", "se", "lower", "upper"):
        values = table[name].to_pylist()
        if name == "estimate":
            places = [
                e or (0.001 if abs(v or 0) > 100 else None)
                for v, e in zip(values, errors, strict=True)
            ]
        texts = map(rounded, values, places if name == "estimate" else errors)
        if name == "estimate" or table[name].null_count < len(table):
            yield name, _on_the_point(list(texts)), True
    for name, form in {
        "p_value": ".4f",
        "ess_bulk": ",.0f",
        "ess_tail": ",.0f",
        "rhat": ".3f",
    }.items():
        yield from _plain(table, name, form)
    if set(table["status"].to_pylist()) != {OK}:
        yield from _plain(table, "status", "")
    yield from _plain(table, "warning", "")


def _medians(table: Any) -> list[str]:
    rows = table.select(["parameter", "median", "se"]).to_pylist()
    return sorted({row["parameter"] for row in rows if row["median"] and row["se"] is None})


def heading(job: dict[str, Any]) -> str:
    kind = kind_of(job)
    if kind == "fit":
        return f"{job['name']}: a fit, seed {job['seed']}"
    source = f"of {job['simulate']['model']}" if kind == "study" else "from the priors"
    return (
        f"{job['name']}: {job['replicates']:,} replicates {source} in each cell, seed {job['seed']}"
    )


def print_summary(snapshot: Snapshot, most_rows: int | None = None) -> None:
    whole = snapshot.summary
    table = whole.slice(0, most_rows)
    own = {"study": _study_columns, "fit": _fit_columns, "calibration": _calibration_columns}
    columns = [*_key_columns(table), *own[snapshot.kind](table)]
    if snapshot.kind != "fit":
        columns += _counts(table, snapshot.complete)
    print(heading(snapshot.manifest["job"]), end="\n\n")
    print_table(columns)
    if len(table) < len(whole):
        command = f"volsim show {shlex.quote(str(snapshot.folder))}"
        print(f"\n{len(whole) - len(table):,} more rows: see them with {command}")
    if snapshot.kind == "fit" and (medians := _medians(table)):
        print(f"\nThe estimate of {' and '.join(medians)} is a median: it has no posterior mean.")
    sys.stdout.flush()
    for line in shortened(notes(snapshot)):
        print(line, file=sys.stderr)
