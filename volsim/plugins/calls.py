"""One call of a user's function: how it is seeded, and what becomes of its errors and warnings."""

import copy
import ctypes
import itertools
import random
import re
import sys
import traceback
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from volsim.errors import printable
from volsim.numerics.streams import digest
from volsim.plugins import stacks
from volsim.plugins.stacks import Stack

EXCEPTION, BAD_RESULT, TIMED_OUT, CRASHED = "exception", "bad_result", "timed_out", "crashed"
PROCESS_NOT_FINITE, IN_ITS_BATCH, SPLIT = "process_not_finite", "in_its_batch", "batch_split"

_NUMBER = re.compile(r"(?<![\w.])-?(?:0x[0-9a-f]+|\d+\.?\d*(?:e[-+]?\d+)?)")
_LONGEST_REASON = 200
_NUMBAS = "numba._helperlib"
_ABOUT_CODE = (DeprecationWarning, PendingDeprecationWarning, FutureWarning, ResourceWarning)


class Items(NamedTuple):
    """The inputs of some replicates, a row for each. A call has the seed of its first row."""

    seeds: Any  # eight 32-bit words
    data: Stack = None  # for an estimator
    batches: Sequence[range] = ()  # the rows of each call, for a function of a batch

    @property
    def calls(self) -> int:
        return len(self.batches or self.seeds)

    def only(self, rows: range, turn: int = 0) -> "Items":
        """The inputs of a single call on those rows. Each further `turn` has other seeds."""
        own, batches = slice(rows.start, rows.stop), [range(len(rows))] if self.batches else ()
        return Items(self.seeds[own] ^ turn, stacks.take(self.data, own), batches)


class Result(NamedTuple):
    """What came of some consecutive replicates."""

    rows: int
    values: Stack = None
    failure: str | None = None
    warning: str | None = None
    error: BaseException | None = None  # which does not leave the process that raised it


_seeds: Iterator[int] = itertools.repeat(1)  # within a user's function, those of its replicate


def seed_or_usual(seed: int | None) -> int:
    """The seed for one of volsim's own calls. Each call that a replicate makes gets another."""
    return next(_seeds) if seed is None else seed


def _own_seeds(words: Any) -> Iterator[int]:
    for i in itertools.count():
        yield int.from_bytes(digest("own call", words.tolist(), i)[:7], "little")


def seed_generators(words: Any, of_numpy: Any, of_python: Any) -> None:
    of_numpy.seed(words)
    of_python.seed(int.from_bytes(words.tobytes()))


def _numbas_generators() -> tuple[int, ...]:
    """The addresses of `np.random` and `random` in compiled code, once numba is imported."""
    found = sys.modules.get(_NUMBAS)
    return (found.rnd_get_np_state_ptr(), found.rnd_get_py_state_ptr()) if found else ()


def numbas_places() -> list[int]:
    """The first bytes of numba's generators, which change with every draw."""
    return [ctypes.c_uint64.from_address(each).value for each in _numbas_generators()]


class BadResult(Exception):
    pass


def _is_from_numbas_named_tuples(error: BaseException) -> bool:
    frames = traceback.walk_tb(error.__traceback__)
    return any(x.f_globals.get("__name__") == "numba.core.typing.collections" for x, _ in frames)


def _reason(event: BaseException) -> str:
    """An exception or warning in one line. Numbers become #, so one cause gives one reason."""
    if isinstance(event, AssertionError) and _is_from_numbas_named_tuples(event):
        return "numba needs the fields of an Estimate or a Dataset in order, with None for a gap"
    line = next(iter(str(event).strip().splitlines()), "")[:_LONGEST_REASON]
    return ": ".join(filter(None, [type(event).__name__, printable(_NUMBER.sub("#", line))]))


@dataclass(frozen=True)
class Call(ABC):
    settings: Mapping[str, Any]
    wants_rng: bool

    @abstractmethod
    def read(self, returned: Any, datasets: int | None) -> Stack:
        """Check what the function returned for a batch of so many datasets, or else for one."""

    def invoke(self, function: Any, items: Items, rows: range) -> Any:
        """A process takes its generator first, and an estimator its data."""
        named = {
            name: copy.deepcopy(value) if isinstance(value, list | dict) else value
            for name, value in self.settings.items()
        }
        if self.wants_rng:
            named["rng"] = np.random.default_rng(items.seeds[rows.start])
        if items.data is None:
            named |= {"datasets": len(rows)} if items.batches else {}
            return function(named.pop("rng"), **named)
        if items.batches:
            return function(stacks.whole(items.data, slice(rows.start, rows.stop)), **named)
        return function(stacks.one(items.data, rows.start), **named)

    def __call__(
        self, function: Any, items: Items, number: int, seeds_globals: bool = True
    ) -> Result:
        """Make one of the calls, catching its exceptions and warnings.

        The global generators are seeded too, since libraries draw from them.
        """
        global _seeds
        rows = items.batches[number] if items.batches else range(number, number + 1)
        seed, count, outer = items.seeds[rows.start], len(rows), _seeds
        if seeds_globals:
            seed_generators(seed, np.random, random)
            for i, address in enumerate(_numbas_generators(), 1):
                sys.modules[_NUMBAS].rnd_seed(address, np.roll(seed, i).tobytes())
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always", append=True)
            try:
                _seeds = _own_seeds(seed)
                returned = self.invoke(function, items, rows)
                values = self.read(returned, count if items.batches else None)
            except BadResult as error:
                return Result(
                    count, None, f"{BAD_RESULT}: {printable(str(error))[:_LONGEST_REASON]}"
                )
            except (Exception, SystemExit) as error:
                return Result(count, None, f"{EXCEPTION}: {_reason(error)}", error=error)
            finally:
                _seeds = outer
        for each in raised:
            if isinstance(each.message, Warning) and not issubclass(each.category, _ABOUT_CODE):
                prefix = f"{IN_ITS_BATCH}: " if count > 1 else ""
                return Result(count, values, None, prefix + _reason(each.message))
        return Result(count, values)


def merged(results: Sequence[Result]) -> Iterator[Result]:
    """The results, with each run of like ones as one."""

    def kind(result: Result) -> Any:
        return result.failure, result.warning, stacks.form_of(result.values)

    for (failure, warning, _), run in itertools.groupby(results, kind):
        counts, values, *_ = zip(*run, strict=True)
        yield Result(sum(counts), stacks.joined(values), failure, warning)
