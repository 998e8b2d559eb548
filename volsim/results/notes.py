"""What must be said aloud about a run: that it is unfinished, and which replicates went wrong."""

import pyarrow.compute as pc

from volsim.models.registry import METHODS
from volsim.results.reading import Snapshot
from volsim.results.rows import NOT_FINITE

_GENERAL = {NOT_FINITE: "an estimate came out infinite or undefined"}


def notes(snapshot: Snapshot) -> list[str]:
    lines = []
    if not snapshot.complete:
        done, asked = (
            pc.sum(snapshot.summary[name]).as_py() for name in ("completed", "replicates")
        )
        lines.append(
            f"Incomplete: this covers the {100 * done // asked}% of the job that is stored."
        )
    for problem in snapshot.problems:
        method, reason, count = (
            METHODS.get(problem["method"]),
            problem["reason"],
            problem["replicates"],
        )
        advice = {**_GENERAL, **(method.advice if method else {})}.get(reason)
        fate = "failed, left out" if problem["kind"] == "failure" else "with a warning, kept"
        lines.append(
            f"{problem['estimator']}: {count:,} replicate{'s' * (count != 1)} {fate} "
            f"({reason}{f': {advice}' if advice else ''})."
        )
    return lines
