"""Dotted keys into nested tables."""

from typing import Any

from volsim.core.settings import dotted
from volsim.errors import InputError

Key = tuple[str, ...]


def lookup(table: Any, key: Key) -> Any:
    """The value at a key of nested tables, or None if there is none."""
    for name in key:
        table = table.get(name) if isinstance(table, dict) else None
    return table


def put(table: dict[str, Any], key: Key, value: Any) -> None:
    for depth, name in enumerate(key[:-1], 1):
        table = table.setdefault(name, {})
        if not isinstance(table, dict):
            raise InputError(f"{dotted(*key)} cannot be set: {dotted(*key[:depth])} is not a table")
    table[key[-1]] = value


def discard(table: dict[str, Any], key: Key) -> None:
    parent = lookup(table, key[:-1])
    if isinstance(parent, dict):
        parent.pop(key[-1], None)
