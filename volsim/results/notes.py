"""The notes shown with a run's results: whether it is incomplete, and what went wrong in it."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow.compute as pc

from volsim.cells.catalog import spelt, swept_columns
from volsim.cells.rows import advice_on
from volsim.core.estimates import OK
from volsim.errors import RunError, counted, printable
from volsim.models.registry import METHODS
from volsim.results.solution import about_the_solution
from volsim.store.snapshot import ResultSet

_MOST_LINES, _MOST_NAMED = 20, 3
_WHERE = "see run.json, or .notes in Python"
_ABOUT_A_SERIES = re.compile(
    r"Warning: (?P<subject>.+?)(?P<text>(: | was not fitted| looks like prices).*)", re.DOTALL
)
# Quoted names, anything with a digit, and the parameters that a warning is about.
_PARTICULARS = re.compile(r'"[^"]*"|(?<!\S)\S*\d\S*|\bfor \w+( and \w+)*,')


def explained(problem: dict[str, Any]) -> str:
    method, reason = METHODS.get(problem["method"]), problem["reason"]
    advice = advice_on(reason, method.advice if method else {})
    return f"{reason}: {advice}" if advice else reason


def first_of(problem: dict[str, Any], catalog: Any) -> str:
    if "first" not in problem:
        return ""
    swept = swept_columns(catalog.slice(problem["row"], 1), [])
    at = spelt({name: column[0].as_py() for name, column in swept.items()})
    return f"replicate {problem['first']}{f' at {at}' if at else ''}"


def _about_replicates(problem: dict[str, Any], catalog: Any) -> str:
    first = problem["kind"] == "failure" and first_of(problem, catalog)
    fate = "failed, left out" if problem["kind"] == "failure" else "with a warning, kept"
    return (
        f"{problem['estimator']}: {counted(problem['replicates'], 'replicate')} {fate} "
        f"({explained(problem)}).{f' The first is {first}.' if first else ''}"
    )


def _about_precision(snapshot: ResultSet, precision: dict[str, Any]) -> list[str]:
    firsts = np.cumsum([0, *pc.list_value_length(snapshot.catalog["parameters"]).to_pylist()[:-1]])
    met = snapshot.summary["target_met"].take(firsts).to_pylist()
    what = f"{precision['measure']} of {precision['parameter']}"
    cap = snapshot.job["replicates"]
    lines = {
        False: f"reached the cap of {cap:,} replicates before the {what} had an mcse of "
        f"{precision['mcse']:g}. Raise replicates to go on",
        None: f"had no {what}, and so ran to the cap",
    }
    return [f"{counted(met.count(x), 'cell')} {line}." for x, line in lines.items() if x in met]


def warnings(about_data: list[str], about_fits: list[str]) -> list[str]:
    return [f"Warning: {line}." for line in about_fits + about_data]


def about_missing_files(snapshot: ResultSet) -> list[str]:
    if not (missing := snapshot.missing):
        return []
    others = f" and {counted(len(missing) - 1, 'other file')}" if missing[1:] else ""
    return [
        f"Incomplete: {snapshot.folder} has lost {missing[0]}{others}. Repeat the command that "
        "made it, which computes only what was lost."
    ]


def notes(snapshot: ResultSet) -> list[str]:
    return about_missing_files(snapshot) + _about_the_run(snapshot)


def _about_the_run(snapshot: ResultSet) -> list[str]:
    if snapshot.kind == "fit":
        lines = warnings(snapshot.account["warnings"], snapshot.problems)
        incomplete = ["Incomplete: this covers the series that are finished."]
        return incomplete * (not snapshot.complete) + lines
    unsolved = about_the_solution(snapshot) if "solve" in snapshot.job else []
    lines = warnings(snapshot.account.get("warnings", []), unsolved)
    lines += [_about_replicates(problem, snapshot.catalog) for problem in snapshot.problems]
    if precision := snapshot.job.get("precision"):
        unfinished = ["Incomplete: this covers the replicates that are stored."]
        return (_about_precision(snapshot, precision) if snapshot.complete else unfinished) + lines
    if not snapshot.complete:
        done, asked = (pc.sum(snapshot.summary[n]).as_py() for n in ("completed", "replicates"))
        share = 100 * done // asked
        lines.insert(0, f"Incomplete: this covers the {share}% of the job that is stored.")
    return lines


def _by_kind(lines: list[str]) -> Iterator[str]:
    """The lines, with one in place of many warnings that begin alike, but for names and numbers."""
    kinds: dict[str, list[tuple[str, str]]] = {}
    for line in lines:
        found = _ABOUT_A_SERIES.fullmatch(line)
        kind = _PARTICULARS.sub("", found["text"].partition(". ")[0]) if found else line
        kinds.setdefault(kind, []).append((line, found["subject"] if found else ""))
    for (first, _), *rest in kinds.values():
        if len(rest) <= _MOST_NAMED:
            yield from [first, *(line for line, _ in rest)]
        else:
            names = "; ".join(subject for _, subject in rest[:_MOST_NAMED])
            yield f"{first} There are {len(rest):,} more warnings of this kind: {names}; …"


def shortened(lines: list[str]) -> list[str]:
    """The first few lines, made safe for a terminal or a log, and a count of the rest."""
    kinds = list(_by_kind(lines))
    shown = list(map(printable, kinds[:_MOST_LINES]))
    if rest := len(kinds) - len(shown):
        return [*shown, f"{rest:,} more like these: {_WHERE}."]
    return shown + [f"For every warning, {_WHERE}."] * (len(shown) < len(lines))


def what_was_read(lines: list[str]) -> list[str]:
    """The account of the data as sentences. Of many series, only the first few are described."""
    shown = lines if len(lines) <= _MOST_LINES else lines[: 1 + _MOST_NAMED]
    rest = [f"{len(lines) - len(shown):,} more like these: {_WHERE}"] * (len(shown) < len(lines))
    return [printable(f"{line}.") for line in shown + rest]


def _without_any_estimate(snapshot: ResultSet) -> list[str]:
    """The labels of the estimators that were tried, and failed every time."""
    table = snapshot.summary
    if snapshot.kind == "fit":
        tried, sound = pc.not_equal(table["status"], "bad_data"), pc.equal(table["status"], OK)
    else:
        tried = pc.greater(table["completed"], 0)
        sound = pc.greater(table["completed"], table["failed"])
    labels, spared = (table["estimator"].filter(x).unique().to_pylist() for x in (tried, sound))
    return [label for label in labels if label not in spared]


def demand_success(snapshot: ResultSet) -> None:
    """Raise `RunError` if an estimator has no estimate at all, or if a calibration failed."""
    table, is_fit = snapshot.summary, snapshot.kind == "fit"
    if is_fit and OK not in table["status"].to_pylist():
        raise RunError("no series could be fitted")
    if labels := _without_any_estimate(snapshot):
        raise RunError(f"{', '.join(labels)} failed on every {'series' if is_fit else 'replicate'}")
    if snapshot.kind == "calibration" and not all(table["passed"].to_pylist()):
        names = table.filter(pc.invert(table["passed"]))["parameter"].unique().to_pylist()
        raise RunError(
            f"calibration failed for {', '.join(names)}. Either the sampler is wrong, or its "
            "chains are too short: see whether a larger thin and burn_in pass"
        )
