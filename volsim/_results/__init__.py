"""The objects that `volsim.run`, `volsim.fit` and `volsim.load` return."""

from typing import TYPE_CHECKING

from volsim._results.fit import Backtest, Fit
from volsim._results.reading import Results, Study
from volsim.results.reading import Snapshot
from volsim.spec.base import Job

if TYPE_CHECKING:
    from volsim.engine.in_memory import InMemory


def results_of(source: "Snapshot | InMemory", job: Job | None = None) -> Results:
    kind = Study if source.kind != "fit" else Backtest if source.rolls else Fit
    return kind(source, job)
