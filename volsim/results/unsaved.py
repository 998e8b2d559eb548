"""The results of a fit that has no folder."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from volsim.fitting.fits import ComputedFits
from volsim.spec.fit import FitJob
from volsim.store import manifest
from volsim.store.backends.folder import Folder, MemoryFolder
from volsim.store.drafts import Draft
from volsim.store.snapshot import ResultSet, Snapshot
from volsim.store.writer import Store


class Unsaved(ResultSet):
    kind, complete = "fit", True

    def __init__(self, job: FitJob, fits: ComputedFits | None = None) -> None:
        """Make the job's fits, unless they are given."""
        self._job, self.rolls = job, job.plan.rolls
        self.fits = self._fits = fits or ComputedFits.of(job.plan, job.swept_by())

    def __reduce__(self) -> tuple[Any, ...]:
        return Unsaved, (self._job, self._fits)

    @functools.cached_property
    def folder(self) -> Folder:  # type: ignore[override]
        return MemoryFolder()

    @functools.cached_property
    def manifest(self) -> dict[str, Any]:  # type: ignore[override]
        return manifest.begin(self.job)

    @functools.cached_property
    def catalog(self) -> Any:
        return self._job.catalog()

    @property
    def job(self) -> dict[str, Any]:
        return self._job.resolved()

    @property
    def account(self) -> dict[str, list[str]]:
        return self.fits.account

    def only(self, rows: Sequence[int]) -> "Unsaved":
        fits = self._fits.only(rows)
        return Unsaved(replace(self._job, plan=fits.plan), fits)

    def described_as(self, job: dict[str, Any], account: dict[str, list[str]]) -> "Unsaved":
        plan = replace(self._fits.plan, notes=account)
        return Unsaved(
            FitJob.of(plan, job), ComputedFits(plan, self._fits.each, self._job.swept_by())
        )

    @functools.cached_property
    def _saved(self) -> Snapshot:
        distinct = {fit.cell.id: fit for fit in self._fits.each if fit}
        with Store.open(folder := MemoryFolder(), self._job, overwrite=False) as store:
            store.begin(0)
            if distinct:
                store.add(Draft.of_fits(distinct.values()).encoded(), {})
            store.flush()
            store.summarise(lambda: None)
            store.close({})
        return Snapshot(folder)

    def saved(self) -> Snapshot:
        return self._saved
