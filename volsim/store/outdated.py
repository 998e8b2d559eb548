"""Stored cells that came from a user's function before it was edited."""

import json
from collections.abc import Iterator
from typing import Any, NamedTuple

from volsim.plugins.function import is_function


class _Entry(NamedTuple):
    cell: int
    label: str
    identity: dict[str, Any]

    def functions(self) -> Iterator[tuple[str, str, str]]:
        """The user's functions in this cell, each as (table, name, checksum)."""
        for at, table in self.identity.items():
            for value in table.values() if isinstance(table, dict) else ():
                if is_function(value):
                    yield at, value["function"], value["checksum"]

    def apart_from(self, tables: frozenset[str]) -> str:
        """The entry's identity, with these tables reduced to the names of their functions.

        An edit can rename a function's settings, so they cannot be compared.
        """
        names = sorted((at, name) for at, name, _ in self.functions() if at in tables)
        rest = {at: table for at, table in self.identity.items() if at not in tables}
        return json.dumps([self.label, names, rest], sort_keys=True)


def _with_functions(catalog: Any) -> list[_Entry]:
    rows = zip(
        *(catalog[name].to_pylist() for name in ("cell", "estimator", "identity")), strict=True
    )
    return [
        _Entry(cell, label, json.loads(text)) for cell, label, text in rows if '"checksum"' in text
    ]


def outdated(stored: Any, wanted: Any) -> dict[int, list[str]]:
    """The stored cells that `wanted` replaces, each with the functions that were edited."""
    current = _with_functions(wanted)
    known = {(entry.label, function) for entry in current for function in entry.functions()}
    kept = {entry.cell for entry in current}
    successors: dict[frozenset[str], set[str]] = {}
    found = {}
    for entry in _with_functions(stored):
        edited = [
            function for function in entry.functions() if (entry.label, function) not in known
        ]
        if entry.cell not in kept and (tables := frozenset(at for at, _, _ in edited)):
            if tables not in successors:
                successors[tables] = {each.apart_from(tables) for each in current}
            if entry.apart_from(tables) in successors[tables]:
                found[entry.cell] = [name for _, name, _ in edited]
    return found
