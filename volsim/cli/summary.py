"""The summary as a person reads it: the main measures, to the digits that they are known to."""

import math
import shlex
import sys
from collections.abc import Iterator
from typing import Any

from volsim.cli.table import Column, cell_text, print_table
from volsim.results import fits
from volsim.results.notes import notes, shortened
from volsim.results.reading import Snapshot
from volsim.results.rows import OK
from volsim.spec.cells import kind_of

_MOST_TESTED = 20  # cells whose residual tests are shown
_WITH_ERROR = ("mean", "rmse")
_MEASURES = ("mean", "sd", "rmse", "coverage", "rejection")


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
    firsts = _key_columns(table)[-2][1]  # a warning is of the whole fit, so it is given once
    for name, words, _ in _plain(table, "warning", ""):
        yield name, [word * bool(first) for word, first in zip(words, firsts, strict=True)], False


def _score_columns(table: Any) -> list[Column]:
    """A line for each cell and step."""
    keys, lines = table.column_names[: table.column_names.index("parameter")], dict[Any, Any]()
    for row in table.to_pylist():
        line = lines.setdefault((*(cell_text(row[key]) for key in keys), row["step"]), {})
        name, estimate, p_value = row["parameter"], row["estimate"], row["p_value"]
        line |= {"step": str(row["step"] or ""), "windows": f"{row['windows'] or 0:,}"}
        if name in ("mse_improvement", "mae_improvement", "qlike_improvement"):
            line[name.replace("_improvement", " gain")] = (
                "" if estimate is None else f"{estimate:z.3f}"
            )
        elif name in ("hit_rate", "kupiec"):
            heading = f"hits at {100 * row['probability']:g}% (p)"
            line[heading] = (
                f"{line[heading]} ({p_value:.3f})" if heading in line else f"{estimate:.2%}"
            )
        elif name is None:
            line["status"] = row["status"]
    names = dict.fromkeys(name for line in lines.values() for name in line)
    labels: list[Column] = [(key, [at[i] for at in lines], False) for i, key in enumerate(keys)]
    return labels + [
        (name, [line.get(name, "") for line in lines.values()], True) for name in names
    ]


def _print_residual_tests(snapshot: Snapshot) -> None:
    table = fits.stored_table(
        snapshot.folder, snapshot.catalog.slice(0, _MOST_TESTED), "residual_tests"
    )
    keys, tests = table.column_names[: table.column_names.index("test")], table["test"].unique()
    if len(tests):
        cells, p_values = table[:: len(tests)], table["p_value"].to_pylist()
        columns: list[Column] = [
            (key, list(map(cell_text, cells[key].to_pylist())), False) for key in keys
        ]
        for i, name in enumerate(tests.to_pylist()):
            columns.append(
                (name, ["" if p is None else f"{p:.4f}" for p in p_values[i :: len(tests)]], True)
            )
        print("\nResiduals: a small p-value means that some dependence is left.\n")
        print_table(columns)


def _medians(table: Any) -> list[str]:
    rows = table.select(["parameter", "median", "se"]).to_pylist()
    return sorted({row["parameter"] for row in rows if row["median"] and row["se"] is None})


def heading(job: dict[str, Any]) -> str:
    kind = kind_of(job)
    if kind == "fit":
        return f"{job['name']}: a {'rolling ' * ('rolling' in job)}fit, seed {job['seed']}"
    source = f"of {job['simulate']['model']}" if kind == "study" else "from the priors"
    return (
        f"{job['name']}: {job['replicates']:,} replicates {source} in each cell, seed {job['seed']}"
    )


def print_summary(snapshot: Snapshot, most_rows: int | None = None) -> None:
    print(heading(snapshot.manifest["job"]), end="\n\n")
    if snapshot.rolls:
        print_table(_score_columns(snapshot.summary))
        print("\nGains are over constant variance. Hits exceed the value at risk; p is Kupiec's.")
    else:
        _print_parameters(snapshot, most_rows)
    sys.stdout.flush()
    for line in shortened(notes(snapshot)):
        print(line, file=sys.stderr)


def _print_parameters(snapshot: Snapshot, most_rows: int | None) -> None:
    whole = snapshot.summary
    table = whole.slice(0, most_rows)
    own = {"study": _study_columns, "fit": _fit_columns, "calibration": _calibration_columns}
    columns = [*_key_columns(table), *own[snapshot.kind](table)]
    if snapshot.kind != "fit":
        columns += _counts(table, snapshot.complete)
    print_table(columns)
    if len(table) < len(whole):
        command = f"volsim show {shlex.quote(str(snapshot.folder))}"
        print(f"\n{len(whole) - len(table):,} more rows: see them with {command}")
    if snapshot.kind == "fit" and (medians := _medians(table)):
        print(f"\nThe estimate of {' and '.join(medians)} is a median: it may have no mean.")
    if snapshot.kind == "fit":
        _print_residual_tests(snapshot)
