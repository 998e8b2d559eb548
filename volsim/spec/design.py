"""Pair a study's processes with its estimators, whose formulas may use the process's settings."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from volsim.cells.cell import Candidate
from volsim.core.base import Estimator, Process
from volsim.core.restrictions import WithHoldBack
from volsim.errors import InputError
from volsim.spec.choosing import Reader
from volsim.spec.settings_grid import Scope, SettingsGrid, built, candidates, derived_table
from volsim.spec.study import Variant
from volsim.study.forecast_cell import Ahead


def scope_of(subject: SettingsGrid[Process], table: dict[str, Any], process: Process) -> Scope:
    """The numbers of a process that was built from that table."""
    given, _ = derived_table(type(process), table, subject.where, Scope())
    own = ((name, process.setting(name)) for name in process.attributes())
    return Scope({name: x for name, x in own if x is not None} | given)


@dataclass(frozen=True)
class Designer:
    subject: SettingsGrid[Process]
    estimators: dict[str, SettingsGrid[Estimator]]
    ahead: Ahead | None
    read: Reader

    def __post_init__(self) -> None:
        if self.ahead and not self.subject.variants[0].has_setting("n"):
            raise InputError("forecast draws more dates, so the process needs a setting n")

    def methods(self) -> list[tuple[Candidate, dict[str, Any]]]:
        """Each variant of each estimator, with the table that it was built from."""
        tables = (table for family in self.estimators.values() for table in family.tables)
        return list(zip(candidates(self.estimators, self.subject.columns), tables, strict=True))

    def _rebuilt(self, method: Candidate, table: dict[str, Any], scope: Scope) -> Candidate:
        usual = method.estimator
        own, _ = built(type(usual), table, method.where, self.read, scope)
        if isinstance(usual, WithHoldBack) and isinstance(own, WithHoldBack) and not own.hold_back:
            own = own.model_copy(update={"hold_back": usual.hold_back})  # see `on_common_dates`
        return method._replace(estimator=own)

    def variant(
        self,
        number: int,
        swept: dict[str, Any],
        methods: list[tuple[Candidate, dict[str, Any]]],
        of_the_process: Mapping[str, Any] = {},
        of_the_methods: Mapping[str, Any] = {},
    ) -> Variant:
        """The process at that point of its sweep, and those methods, with any other settings."""
        process, table = (
            self.subject.variants[number],
            self.subject.tables[number] | {**of_the_process},
        )
        used = {name for family in self.estimators.values() for name in family.grid.used}
        kind, where, own = type(process), self.subject.where, Scope(wanted=used)
        if of_the_process:
            process, _ = built(kind, table, where, self.read, own)
        if used or of_the_methods:
            scope = scope_of(self.subject, table, process)
            chosen = [self._rebuilt(x, its | {**of_the_methods}, scope) for x, its in methods]
        else:
            chosen = [method for method, _ in methods]
        if not self.ahead:
            return Variant(process, swept, chosen)
        settings, names = derived_table(kind, table, where, own)
        settings = settings | {"n": process.layout().n + self.ahead.horizon}
        try:
            longer, _ = built(kind, settings, where, self.read, Scope(wanted=names))
        except InputError as error:
            raise InputError(f"with the dates that forecast adds, {error}") from None
        return Variant(process, swept, chosen, longer)

    def design(self) -> list[Variant]:
        methods = self.methods()
        return [self.variant(i, swept, methods) for i, swept in enumerate(self.subject.shown())]
