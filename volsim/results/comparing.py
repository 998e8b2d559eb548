"""The comparison that suits each kind of results."""

from typing import Any

from volsim.results import comparison
from volsim.results.selection import Selection


def compare(chosen: Selection, baseline: str | None) -> Any:
    if chosen.snapshot.kind != "fit":
        return comparison.compare(chosen, baseline)
    from volsim.fitting import comparison

    return comparison.compare(chosen, baseline)
