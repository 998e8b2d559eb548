"""The objects that `volsim.run`, `volsim.fit` and `volsim.load` return."""

from typing import TYPE_CHECKING

from volsim.api.fits import Backtest, Fit
from volsim.api.results import Results, Study
from volsim.spec.base import Job
from volsim.store.snapshot import Snapshot

if TYPE_CHECKING:
    from volsim.results.unsaved import InMemory


def results_of(source: "Snapshot | InMemory", job: Job | None = None) -> Results:
    kind = Study if source.kind != "fit" else Backtest if source.rolls else Fit
    return kind(source, job)
