"""Narrow the failure of a batch to the replicates that cause it.

An estimator's datasets are given, so it is called again on each half of them. A process draws new
ones whenever it is called, so halving would hide its failures. It is instead asked for more and
more datasets from the same seed, and the first one that it cannot add has failed.

That needs the first datasets to stay as they are when more are asked for, and they do not if the
process draws twice. Every call would then be a new chance to fail. So the place of the first
failure is drawn from its distribution instead, which is geometric. If a call for m datasets
succeeds with probability r, the binary digit of that place that is worth m is 1 with probability
r / (1 + r), whatever the other digits. The calls that decide a digit also give those m datasets.
"""

import itertools
import pickle
from collections.abc import Callable, Iterator
from typing import NamedTuple

from volsim.numerics.streams import digest
from volsim.plugins import stacks
from volsim.plugins.calls import BAD_RESULT, SPLIT, Items, Result

Run = Callable[[Items], list[Result]]


class Settled(NamedTuple):
    rows: range
    called: range  # the rows of the call that gave the result
    result: Result
    turn: int = 0  # of that call


def _is_final(rows: range, result: Result) -> bool:
    """A result of the wrong form is the function's fault, and no replicate's."""
    return len(rows) == 1 or not result.failure or result.failure.startswith(BAD_RESULT)


def _by_halves(rows: range, result: Result, items: Items, run: Run) -> list[Settled]:
    if _is_final(rows, result):
        return [Settled(rows, rows, result)]
    halves = rows[: len(rows) // 2], rows[len(rows) // 2 :]
    found = [x for own in halves for x in _by_halves(own, run(items.only(own))[0], items, run)]
    if any(each.result.failure for each in found):
        return found
    warning = f"{SPLIT}: {result.failure}"
    return [each._replace(result=each.result._replace(warning=warning)) for each in found]


def _before_a_failure(rows: range, items: Items, run: Run) -> list[Settled]:
    """Sound datasets, as many as would come before the first failure, given that there is one."""
    turns, seed = itertools.count(1), items.seeds[rows.start].tolist()
    while True:
        found, left = list[Settled](), rows
        for size in (2**k for k in reversed(range((len(rows) - 1).bit_length()))):
            while digest("coin", seed, turn := next(turns))[0] % 2:
                called = range(rows.start, rows.start + size)
                if not (result := run(items.only(called, turn))[0]).failure:
                    found, left = [*found, Settled(left[:size], called, result, turn)], left[size:]
                    break
        if left:
            return found


def _start_alike(a: Result, b: Result) -> bool:
    return pickle.dumps(stacks.one(a.values, 0)) == pickle.dumps(stacks.one(b.values, 0))


def _by_growing(rows: range, result: Result, items: Items, run: Run) -> Iterator[Settled]:
    if _is_final(rows, result):
        yield Settled(rows, rows, result)
        return
    failing: int | None = len(rows)
    while rows:
        sound, kept = 0, result
        while sound < len(rows) and failing != sound + 1:
            count = min(2 * sound or 1, (sound + failing) // 2 if failing else len(rows))
            if (found := run(items.only(rows[:count]))[0]).failure:
                failing, result = count, found
            elif sound and not _start_alike(kept, found):
                yield from _by_lot(rows, result if failing == len(rows) else None, items, run)
                return
            else:
                sound, kept = count, found
        if sound:
            yield Settled(rows[:sound], rows[:sound], kept)
        if failing:
            yield Settled(rows[sound:failing], rows[:failing], result._replace(rows=1))
        rows, failing = rows[sound + 1 :], None


def _by_lot(rows: range, known: Result | None, items: Items, run: Run) -> Iterator[Settled]:
    while rows and (result := known or run(items.only(rows))[0]).failure:
        yield from (sound := _before_a_failure(rows, items, run))
        left, known = rows[sum(len(each.rows) for each in sound) :], None
        yield Settled(left[:1], rows, result._replace(rows=1))
        rows = left[1:]
    if rows:
        yield Settled(rows, rows, result)


def narrowed(items: Items, run: Run) -> list[Settled]:
    """The results of all the items, from a function that makes the calls of any."""
    narrow, found, first = _by_growing if items.data is None else _by_halves, list[Settled](), 0
    for result in run(items):
        rows, first = range(first, first + result.rows), first + result.rows
        found += (
            narrow(rows, result, items, run) if items.batches else [Settled(rows, rows, result)]
        )
    return found
