"""Apply the command line's `--set KEY=VALUE` assignments to a job."""

import re
import tomllib
from collections.abc import Callable
from typing import Any

from volsim.errors import InputError, brief, suggest
from volsim.spec.source import Key, discard, lookup, plain, put

_ASSIGNMENT = re.compile(r"""((?:"[^"]*"|'[^']*'|[^="'])+)=(.*)""", re.DOTALL)


def _parse_assignment(assignment: str) -> tuple[Key, Any]:
    match = _ASSIGNMENT.fullmatch(assignment)
    try:
        nested: Any = tomllib.loads(f"{match[1]} = 0") if match else None
    except (ValueError, RecursionError):
        nested = None
    if not match or not nested:
        raise InputError(f"--set takes KEY=VALUE, such as replicates=500, not {brief(assignment)}")
    key: Key = ()
    while isinstance(nested, dict):
        ((name, nested),) = nested.items()
        key += (name,)
    try:
        (value,) = tomllib.loads(f"value = {match[2]}").values()
    except (ValueError, RecursionError):
        value = match[2].strip()  # the shell has eaten the quotes of a string
        if not value or value[0] in "[{\"'":
            raise InputError(f"--set {match[1]}: {brief(value)} is not a TOML value") from None
    return key, plain(value, len(key))


def _set_setting(table: dict[str, Any], key: Key, value: Any) -> None:
    """Set a setting or a sweep, in place of whatever the job says about that setting."""
    discard(table, ("derive", *key[key[0] == "sweep" :]))
    for place in ((), ("sweep",)) if key[0] == "derive" and key[1:] else ():
        discard(table, (*place, *key[1:]))
    if key[0] == "sweep" and len(key) > 1:
        swept = [key[1:]]
        if key[1:] == ("cases",) and isinstance(value, list):
            cases = [case for case in value if isinstance(case, dict)]
            swept = [(name,) for one in cases for name in one if all(name in c for c in cases)]
        for setting in swept:
            discard(table, setting)
        put(table, key, value)
        return
    cases = lookup(table, ("sweep", "cases"))
    if lookup(table, ("sweep", *key)) is not None:
        put(table, ("sweep", *key), [value])  # still a sweep, so that its column stays
    elif isinstance(cases, list) and any(lookup(case, key) is not None for case in cases):
        discard(table, key)
        for case in cases:
            if isinstance(case, dict):
                put(case, key, value)
        cases[:] = [case for i, case in enumerate(cases) if case not in cases[:i]]
    else:
        put(table, key, value)


def apply(
    document: dict[str, Any], assignments: list[str], in_full: Callable[[Key], Key] = tuple
) -> None:
    """Change the job, in the order given. `in_full` expands the keys of a command's shorthand."""
    labels = lookup(document, ("estimators",))
    known = list(labels) if isinstance(labels, dict) else []
    for assignment in assignments:
        key, value = _parse_assignment(assignment)
        key = in_full(key)
        depths = {"simulate": 1, "data": 1, "calibrate": 1, "rolling": 1, "estimators": 2}
        depth = depths.get(key[0], len(key))
        table = lookup(document, key[:depth])
        if isinstance(table, dict) and key[depth:]:
            _set_setting(table, key[depth:], value)
        else:
            put(document, key, value)
    labels = lookup(document, ("estimators",))
    for label, table in labels.items() if isinstance(labels, dict) else ():
        if known and label not in known and lookup(table, ("method",)) is None:
            raise InputError(f"--set: the job has no estimator {label}. {suggest(label, known)}")
