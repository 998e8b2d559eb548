"""Narrow the failure of a batch to the replicates that cause it.

An estimator's datasets are given, so it is called again on each half of them. A process draws new
ones whenever it is called, so halving would hide its failures. It is instead asked for more and
more datasets from the same seed, and the first one that it cannot add has failed.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from volsim.plugins.calls import BAD_RESULT, SPLIT, Items, Result

Attempt = Callable[[range], Result]


class Settled(NamedTuple):
    rows: range
    called: range  # the rows of the call that gave the result
    result: Result


def _is_final(rows: range, result: Result) -> bool:
    """A result of the wrong form is the function's fault, and no replicate's."""
    return len(rows) == 1 or not result.failure or result.failure.startswith(BAD_RESULT)


def _by_halves(rows: range, result: Result, attempt: Attempt) -> list[Settled]:
    if _is_final(rows, result):
        return [Settled(rows, rows, result)]
    halves = rows[: len(rows) // 2], rows[len(rows) // 2 :]
    found = [each for half in halves for each in _by_halves(half, attempt(half), attempt)]
    if any(each.result.failure for each in found):
        return found
    warning = f"{SPLIT}: {result.failure}"
    return [each._replace(result=each.result._replace(warning=warning)) for each in found]


def _by_growing(rows: range, result: Result, attempt: Attempt) -> Iterator[Settled]:
    if _is_final(rows, result):
        yield Settled(rows, rows, result)
        return
    failing: int | None = len(rows)
    while rows:
        sound, kept = 0, result
        while sound < len(rows) and failing != sound + 1:
            count = min(2 * sound or 1, (sound + failing) // 2 if failing else len(rows))
            if (found := attempt(rows[:count])).failure:
                failing, result = count, found
            else:
                sound, kept = count, found
        if sound:
            yield Settled(rows[:sound], rows[:sound], kept)
        if failing:
            yield Settled(rows[sound:failing], rows[:failing], result._replace(rows=1))
        rows, failing = rows[sound + 1 :], None


def narrowed(items: Items, run: Callable[[Items], list[Result]]) -> list[Settled]:
    """The results of all the items, from a function that makes the calls of any."""
    narrow, found, first = _by_growing if items.data is None else _by_halves, list[Settled](), 0
    for result in run(items):
        rows, first = range(first, first + result.rows), first + result.rows
        if items.batches:
            found += narrow(rows, result, lambda some: run(items.only(some))[0])
        else:
            found.append(Settled(rows, rows, result))
    return found
