"""What must be said aloud about a run: that it is unfinished, and what went wrong in it."""

from typing import TYPE_CHECKING, Any

import pyarrow.compute as pc

from volsim.errors import RunError, counted, printable
from volsim.models.registry import METHODS
from volsim.results.rows import GENERAL_ADVICE, OK

if TYPE_CHECKING:
    from volsim.results.reading import Snapshot

_MOST_LINES = 20


def _about_replicates(problem: dict[str, Any]) -> str:
    method, reason = METHODS.get(problem["method"]), problem["reason"]
    advice = {**GENERAL_ADVICE, **(method.advice if method else {})}.get(reason)
    fate = "failed, left out" if problem["kind"] == "failure" else "with a warning, kept"
    return (
        f"{problem['estimator']}: {counted(problem['replicates'], 'replicate')} {fate} "
        f"({reason}{f': {advice}' if advice else ''})."
    )


def warnings(about_data: list[str], about_fits: list[str]) -> list[str]:
    return [f"Warning: {line}." for line in about_fits + about_data]


def notes(snapshot: "Snapshot") -> list[str]:
    if snapshot.kind == "fit":
        lines = warnings(snapshot.manifest["data"]["warnings"], snapshot.problems)
        return ["Incomplete: this covers the series that are finished."] * (
            not snapshot.complete
        ) + lines
    lines = list(map(_about_replicates, snapshot.problems))
    if not snapshot.complete:
        done, asked = (pc.sum(snapshot.summary[n]).as_py() for n in ("completed", "replicates"))
        share = 100 * done // asked
        lines.insert(0, f"Incomplete: this covers the {share}% of the job that is stored.")
    return lines


def shortened(lines: list[str]) -> list[str]:
    """For a terminal or a log."""
    shown = list(map(printable, lines[:_MOST_LINES]))
    rest = f"{len(lines) - len(shown):,} more like these: see run.json, or .notes in Python."
    return shown + [rest] * (len(lines) > len(shown))


def demand_success(snapshot: "Snapshot") -> None:
    """A command fails if its calibration does, or if its fit has no estimate at all."""
    table = snapshot.summary
    if snapshot.kind == "fit" and OK not in table["status"].to_pylist():
        raise RunError("no series could be fitted")
    if snapshot.kind == "calibration" and not all(table["passed"].to_pylist()):
        names = table.filter(pc.invert(table["passed"]))["parameter"].unique().to_pylist()
        raise RunError(
            f"calibration failed for {', '.join(names)}. Either the sampler is wrong, or its "
            "chains are too short: see whether a larger thin and burn_in pass"
        )
