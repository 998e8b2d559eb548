"""Make a request's calls in turn, in the process that runs a user's function."""

import contextlib
import pickle
import random
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from volsim.core.batch import mapped
from volsim.plugins import stacks
from volsim.plugins.calls import (
    BadResult,
    Call,
    Items,
    Result,
    merged,
    numbas_places,
    seed_generators,
)

if TYPE_CHECKING:
    from volsim.plugins.compiled import Loop

BETWEEN_CALLS = -1
_WORTH_COMPILING, _WORTH_A_LOOP = 2000, 64  # calls so far, and in one request
_CHECKED, _AT_ONCE = 8, 512  # replicates
_JUST_SEEDED = 624 | 2**63  # the Mersenne twister's position and first word


def _bits(stack: stacks.Stack) -> bytes:
    return pickle.dumps((str(stacks.form_of(stack)), mapped(lambda x: x.tobytes(), stack)))


class Caller:
    """`progress[0]` holds the number of the call that is under way, for a supervisor to watch."""

    def __init__(self, function: Any, progress: Any) -> None:
        self._function, self._progress = function, progress
        self._may_loop, self._calls = hasattr(function, "py_func"), 0
        self._twins: tuple[np.random.RandomState, random.Random] | None = None
        self._draws_globally = False

    def _result(self, call: Call, items: Items, number: int) -> Result:
        """Seeding the global generators is half the cost of a call, and few functions use them.

        So after the first call they are only watched, by drawing beside twins of them. A call that
        is then found to have used them is made again, and every later one is seeded.
        """
        is_seeded, before = self._draws_globally or not self._twins, numbas_places()
        result = call(self._function, items, number, is_seeded)
        if self._draws_globally:
            return result
        if not self._twins:
            before = [_JUST_SEEDED] * len(before)
            self._twins = np.random.RandomState(), random.Random()
            seed_generators(
                items.seeds[items.batches[number].start if items.batches else number], *self._twins
            )
        if (
            self._twins[0].random() == np.random.random()
            and self._twins[1].random() == random.random()
            and numbas_places() == before
        ):
            return result
        self._draws_globally = True
        is_seeded &= len(before) == len(numbas_places())
        return result if is_seeded else call(self._function, items, number)

    def _checked_loop(self, call: Call, items: Items, done: list[Result]) -> "Loop | None":
        """A compiled loop, if it gives the bits of the first replicates, which are `done`."""
        from volsim.plugins.compiled import Loop

        first, *others = merged(done)
        if others or first.failure or stacks.is_pickled(first.values):
            return None
        try:
            loop = Loop(self._function, call, items, call.invoke(self._function, items, range(1)))
            count, returned = loop(range(len(done)), self._progress)
            if _bits(call.read(returned, count)) == _bits(first.values):
                return loop
        except Exception:
            pass
        self._may_loop = False
        return None

    def _suits_a_loop(self, call: Call, items: Items) -> bool:
        has_lists = any(isinstance(x, list | dict) for x in call.settings.values())
        is_plain = not (items.batches or has_lists or stacks.is_pickled(items.data))
        is_worth_it = self._calls >= _WORTH_COMPILING and items.calls >= _WORTH_A_LOOP
        return self._may_loop and is_plain and is_worth_it and not self._draws_globally

    def results(
        self, call: Call, items: Items, at: int, verdicts: Mapping[int, str]
    ) -> Iterator[tuple[int, Result]]:
        """The results from the call `at` on, each with the number of the call that follows it.

        `verdicts` has the failures of calls that must not be made again.
        """
        loop, done, self._calls = None, list[Result](), self._calls + items.calls
        suits_a_loop = not verdicts and at == 0 and self._suits_a_loop(call, items)
        while at < items.calls:
            if loop:
                before = numbas_places()
                count, returned = loop(range(at, min(at + _AT_ONCE, items.calls)), self._progress)
                if numbas_places() != before:
                    loop, self._draws_globally = None, True
                    continue
                with contextlib.suppress(BadResult):
                    if count:
                        result, at = Result(count, call.read(returned, count)), at + count
                        self._progress[0] = BETWEEN_CALLS
                        yield at, result
                    if count == _AT_ONCE or at == items.calls:
                        continue
            if at in verdicts:
                result = Result(len(items.batches[at]) if items.batches else 1, None, verdicts[at])
            else:
                self._progress[0] = at
                result = self._result(call, items, at)
                self._progress[0] = BETWEEN_CALLS
            yield (at := at + 1), result
            if suits_a_loop and at <= _CHECKED:
                done.append(result)
                loop = self._checked_loop(call, items, done) if at == _CHECKED else None
