"""One call of a user's function: how it is seeded, and how its result is checked."""

import contextlib
import copy
import itertools
import math
import pickle
import random
import re
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from volsim.errors import brief, printable
from volsim.numerics import Floats
from volsim.numerics.streams import digest
from volsim.numerics.tails import NORMAL_975
from volsim.plugins.marks import Dataset, Estimate

EXCEPTION, BAD_RESULT, TIMED_OUT, CRASHED = "exception", "bad_result", "timed_out", "crashed"
PROCESS_NOT_FINITE = "process_not_finite"

_NUMBER = re.compile(r"(?<![\w.])-?(?:0x[0-9a-f]+|\d+\.?\d*(?:e[-+]?\d+)?)")
_LONGEST_REASON, _MOST_BYTES = 200, 10**8
_ABOUT_CODE = (DeprecationWarning, PendingDeprecationWarning, FutureWarning, ResourceWarning)


class Item(NamedTuple):
    """The inputs of one replicate: its seed and, for an estimator, its dataset."""

    seed: Any  # eight 32-bit words
    data: Dataset | bytes | None = None  # pickled, if it has a shape of its own


class Items(NamedTuple):
    """The seeds and datasets of several replicates, a row each."""

    seeds: Any
    data: Dataset | None = None
    objects: Sequence[bytes | None] | None = None

    def one(self, row: int) -> Item:
        if self.objects and (packed := self.objects[row]):
            return Item(self.seeds[row], packed)
        return Item(self.seeds[row], self.data and Dataset(self.data.y[row], self.data.x[row]))


class Result(NamedTuple):
    values: Any
    failure: str | None = None
    warning: str | None = None


_seeds: Iterator[int] = itertools.repeat(1)  # within a user's function, those of its replicate


def seed_or_usual(seed: int | None) -> int:
    """The seed for one of volsim's own calls. Each call that a replicate makes gets another."""
    return next(_seeds) if seed is None else seed


@contextlib.contextmanager
def _drawing_from(words: Any) -> Iterator[None]:
    global _seeds
    keys = (digest("own call", words.tolist(), i) for i in itertools.count())
    outer, _seeds = _seeds, (int.from_bytes(key[:7], "little") for key in keys)
    try:
        yield
    finally:
        _seeds = outer


class BadResult(Exception):
    pass


def _reason(event: BaseException) -> str:
    """An exception or warning in one line. Numbers become #, so one cause gives one reason."""
    line = next(iter(str(event).strip().splitlines()), "")[:_LONGEST_REASON]
    return ": ".join(filter(None, [type(event).__name__, printable(_NUMBER.sub("#", line))]))


def _numbers(value: Any, what: str) -> Floats:
    kind = f"of type {type(value).__name__}"
    with contextlib.suppress(TypeError, ValueError):
        if (array := np.asarray(value)).dtype.kind in "fiub":
            return array.astype(np.float64)
        kind = "complex" if array.dtype.kind == "c" else kind
    raise BadResult(f"{what} is {'None' if value is None else kind}, and must be real numbers")


@dataclass(frozen=True)
class Call(ABC):
    settings: Mapping[str, Any]

    @abstractmethod
    def _invoke(self, function: Any, item: Item, settings: dict[str, Any]) -> Any: ...

    @abstractmethod
    def _read(self, returned: Any) -> Any: ...

    def __call__(
        self, function: Any, item: Item, on_error: Callable[[BaseException], None] | None = None
    ) -> Result:
        """Call the function for one replicate, catching its exceptions and warnings.

        The global generators are seeded too, since libraries draw from them.
        """
        np.random.seed(item.seed)
        random.seed(int.from_bytes(item.seed.tobytes()))
        settings = {
            name: copy.deepcopy(value) if isinstance(value, list | dict) else value
            for name, value in self.settings.items()
        }
        with warnings.catch_warnings(record=True) as raised, _drawing_from(item.seed):
            warnings.simplefilter("always", append=True)
            try:
                values = self._read(self._invoke(function, item, settings))
            except BadResult as error:
                return Result(None, f"{BAD_RESULT}: {printable(str(error))[:_LONGEST_REASON]}")
            except (Exception, SystemExit) as error:
                if on_error:
                    on_error(error)
                return Result(None, f"{EXCEPTION}: {_reason(error)}")
        messages = (each.message for each in raised if not issubclass(each.category, _ABOUT_CODE))
        reasons = (_reason(x) for x in messages if isinstance(x, Warning))
        return Result(values, None, next(reasons, None))


def _packed(dataset: Any) -> bytes:
    try:
        packed = pickle.dumps(dataset, pickle.HIGHEST_PROTOCOL)
    except Exception:
        raise BadResult("its dataset cannot be pickled. Use arrays, tables and numbers") from None
    if len(packed) > _MOST_BYTES:
        raise BadResult(f"its dataset is above the limit of {_MOST_BYTES // 10**6} MB")
    return packed


@dataclass(frozen=True)
class Simulation(Call):
    """A call of a user's process. It gives (n, 1 + regressors): y, then x without the constant.

    A dataset that has a shape of its own is given pickled.
    """

    n: int  # or 0, if it has no such setting
    regressors: int

    def _invoke(self, function: Any, item: Item, settings: dict[str, Any]) -> Any:
        return function(np.random.default_rng(item.seed), **settings)

    def _has_its_own_shape(self, returned: Any) -> bool:
        if self.regressors or isinstance(returned, tuple):
            return False
        if isinstance(returned, Mapping) or hasattr(returned, "columns"):
            return True
        axes = returned.ndim if isinstance(returned, np.ndarray) else _numbers(returned, "y").ndim
        return axes > bool(self.n)

    def _read(self, returned: Any) -> Floats | bytes:
        if self._has_its_own_shape(returned):
            return _packed(returned)
        if not self.n:
            raise BadResult("it must return an array, a DataFrame or a dict")
        if (isinstance(returned, tuple) and len(returned) == 2) != (self.regressors > 0):
            wanted = "y, x" if self.regressors else "y alone"
            raise BadResult(f"with regressors={self.regressors} it must return {wanted}")
        y, x = returned if self.regressors else (returned, np.empty((self.n, 0)))
        y, x = _numbers(y, "y"), _numbers(x, "x")
        x = x[:, None] if x.ndim == 1 else x
        for name, array, shape in (("y", y, (self.n,)), ("x", x, (self.n, self.regressors))):
            if array.shape != shape:
                raise BadResult(f"{name} has the shape {array.shape}, and must have {shape}")
        return np.column_stack([y, x])


def _has(value: Any, labels: Sequence[str]) -> bool:
    """Whether it is a dict or a Series with just those labels, in any order."""
    return hasattr(value, "keys") and set(value.keys()) == set(labels)


def _rows(found: Any, count: int, name: str) -> list[list[float]]:
    """A row of the five `Estimate` fields for each of `count` parameters."""
    found = found if isinstance(found, Estimate) else Estimate(found)
    columns = []
    for column, value in zip(Estimate._fields, found, strict=True):
        what = name if column == "estimate" else f"the {column} of {name}"
        if value is None and column != "estimate":
            columns.append([math.nan] * count)
        elif isinstance(value, float) and count == 1:
            columns.append([float(value)])
        elif (numbers := _numbers(value, what)).size == count:
            columns.append(numbers.ravel().tolist())
        else:
            raise BadResult(f"{what} has {numbers.size:,} values, and must have {count:,}")
    if (found.lower is None) != (found.upper is None):
        raise BadResult(f"{name} has one end of an interval. The other may be infinite")
    rows = [list(row) for row in zip(*columns, strict=True)]
    for row in rows:
        estimate, se = row[:2]
        if se < 0 or row[2] > row[3] or row[4] < 0 or row[4] > 1:
            raise BadResult(f"{name} must have se >= 0, lower <= upper and a p_value in [0, 1]")
        if found.lower is None:
            row[2:4] = estimate - NORMAL_975 * se, estimate + NORMAL_975 * se
        if found.p_value is None and se > 0:
            row[4] = math.erfc(abs(estimate) / se / math.sqrt(2))
    return rows


@dataclass(frozen=True)
class Estimation(Call):
    """A call of a user's estimator. It gives a row of `Estimate` fields for each parameter."""

    parameters: list[str]
    wants_rng: bool

    def _invoke(self, function: Any, item: Item, settings: dict[str, Any]) -> Any:
        assert item.data
        rng = {"rng": np.random.default_rng(item.seed)} if self.wants_rng else {}
        if isinstance(item.data, bytes):
            return function(pickle.loads(item.data), **rng, **settings)
        # Always in C order, since the last bits that BLAS gives depend on the layout.
        data = Dataset(*(np.array(each, order="C") for each in item.data))
        return function(data, **rng, **settings)

    def _read(self, returned: Any) -> list[list[float]]:
        names = self.parameters
        if isinstance(returned, Estimate):
            returned = Estimate(*([x[k] for k in names] if _has(x, names) else x for x in returned))
        labelled = _has(returned, names)
        if isinstance(returned, Mapping) and not labelled:
            problem = f"its keys are {brief(list(returned))}, and parameters is {brief(names)}"
            raise BadResult(problem)
        if labelled:
            returned = [returned[name] for name in names]
        elif isinstance(returned, Estimate) or not isinstance(returned, list | tuple):
            return _rows(returned, len(names), "the result")
        if len(returned) != len(names):
            raise BadResult(f"it has {len(returned):,} values, and parameters is {brief(names)}")
        return [_rows(each, 1, name)[0] for name, each in zip(names, returned, strict=True)]
