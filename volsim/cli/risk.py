"""The flags of `risk` and `forecast` that hold numbers by name, and the tables that they print."""

import os
import re
import sys
from collections.abc import Callable, Sequence
from typing import Any

from volsim.cli.rows import print_csv
from volsim.errors import InputError, brief
from volsim.report.tables.sheet import FORMATS, Sheet
from volsim.results.notes import shortened

_NAMED = re.compile(r"(.+?)=([^=]+?)(?:,(?=[^,=]+=)|$)")


def _numbers(flag: str, text: str) -> list[float]:
    try:
        return [float(each) for each in text.split(",")]
    except ValueError:
        raise InputError(f"--{flag} has {brief(text)}, which is no number and no file") from None


def _by_name(flag: str, given: Sequence[str]) -> dict[str, list[float]] | list[float]:
    """From NAME=NUMBERS or from numbers alone, in repeated flags or between commas."""
    if not all("=" in each for each in given):
        return [x for each in given for x in _numbers(flag, each)]
    found = dict[str, list[float]]()
    for name, numbers in (pair for each in given for pair in _NAMED.findall(each)):
        if name.strip() in found:
            raise InputError(f"--{flag} has {brief(name)} more than once")
        found[name.strip()] = _numbers(flag, numbers)
    return found


def _holdings(flag: str, given: Sequence[str] | None) -> Any:
    if not given or (len(given) == 1 and (given[0] == "equal" or os.path.exists(given[0]))):
        return given[0] if given else None
    if isinstance(found := _by_name(flag, given), list):
        return found
    for name in (name for name, numbers in found.items() if numbers[1:]):
        raise InputError(f"--{flag} needs one number for {brief(name)}, with no commas in it")
    return {name: x for name, (x,) in found.items()}


def stress_in(given: Sequence[str] | None) -> Any:
    return _by_name("stress", given) if given else None


def settings_in(
    probabilities: Sequence[str] | None,
    weights: Sequence[str] | None,
    positions: Sequence[str] | None,
    **others: Any,
) -> dict[str, Any]:
    return others | {
        "tail_probabilities": _by_name("probability", probabilities) if probabilities else None,
        "weights": _holdings("weights", weights),
        "positions": _holdings("positions", positions),
    }


def print_rows(table: Any, warnings: list[str], form: str, sheet: Callable[[Any], Sheet]) -> None:
    if form == "csv":
        print_csv(table.column_names, (row.values() for row in table.to_pylist()))
    else:
        print(FORMATS[form](sheet(table)), flush=True)
    sys.stderr.writelines(f"{line}\n" for line in shortened(warnings))
