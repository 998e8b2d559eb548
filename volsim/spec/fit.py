"""A fit whose cells are given outright: some of another fit's, or those of an update."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from volsim.cells.cell import Kind
from volsim.spec.base import Entry, Header, Job
from volsim.spec.checking import build


@dataclass(frozen=True)
class ListedFit(Job):
    kind: ClassVar[Kind] = "fit"
    unit: ClassVar[str] = "run"

    entries: Sequence[Entry]
    document: dict[str, Any]
    notes: dict[str, list[str]]

    @classmethod
    def of(
        cls, entries: Sequence[Entry], document: dict[str, Any], notes: dict[str, list[str]]
    ) -> "ListedFit":
        return cls(document["name"], build(Header, document, ""), {}, {}, entries, document, notes)

    def __iter__(self) -> Iterator[Entry]:
        return iter(self.entries)

    def resolved(self) -> dict[str, Any]:
        return self.document

    def account(self) -> dict[str, list[str]]:
        return self.notes
