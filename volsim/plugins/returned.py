"""What a user's process or estimator may return, for one dataset or for a batch."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from volsim.core.estimates import Estimates
from volsim.errors import brief
from volsim.numerics import Floats
from volsim.numerics.tails import NORMAL_975
from volsim.plugins import stacks
from volsim.plugins.calls import BAD_RESULT, BadResult, Call
from volsim.plugins.marks import Dataset, Estimate
from volsim.plugins.stacks import Stack

_MOST_BYTES = 10**8
WIDTH = len(Estimate._fields) + 2
"""An estimator's numbers for a parameter: its fields, and whether two were left to default."""
_NOTHING = np.array([math.nan] * len(Estimate._fields) + [1.0, 1.0])
_erfc = np.frompyfunc(math.erfc, 1, 1)


def numbers(value: Any, what: str, order: Any = "K") -> Floats:
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value.copy(order)
    kind = f"of type {type(value).__name__}"
    with contextlib.suppress(TypeError, ValueError):
        if (array := np.asarray(value)).dtype.kind in "fiub":
            return array.astype(np.float64, order)
        kind = "complex" if array.dtype.kind == "c" else kind
    raise BadResult(f"{what} is {'None' if value is None else kind}, and must be real numbers")


def with_constant(x: Floats) -> Floats:
    """Regressors with the constant as their first column, which they may have already."""
    return x if x.shape[-1] and (x[..., 0] == 1).all() else np.insert(x, 0, 1.0, axis=-1)


def _stacked(array: Any, what: str, datasets: int | None) -> Any:
    """The array with a first axis of datasets, which that of a batch must have already."""
    if datasets is None:
        return array[None]
    if array.shape[:1] != (datasets,):
        raise BadResult(f"{what} has the shape {array.shape}, and needs a row for each dataset")
    return array


def _named(given: Any, what: str, datasets: int | None) -> dict[str, Floats] | None:
    if given is None:
        return None
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise BadResult(f"{what} must be a dict, with a name for each entry")
    each = ((name, numbers(x, f'{what}["{name}"]')) for name, x in given.items())
    return {
        name: _stacked(np.full(datasets, x) if datasets and not x.ndim else x, name, datasets)
        for name, x in each
    }


@dataclass(frozen=True)
class Simulation(Call):
    """A call of a user's process. It gives a `Dataset`, or datasets of a shape of their own."""

    n: int  # or 0, if it has no such setting
    regressors: int  # without the constant

    def _own_shape(self, returned: Any, datasets: int | None) -> Stack:
        if datasets and isinstance(returned, Mapping):
            return {name: _stacked(np.array(x), name, datasets) for name, x in returned.items()}
        is_array = type(returned) is np.ndarray and not returned.dtype.hasobject
        if is_array and (datasets or (returned.nbytes <= _MOST_BYTES and not returned.flags.fnc)):
            return _stacked(returned.copy(), "its array", datasets)
        if datasets and len(returned) != datasets:
            raise BadResult(f"it has {len(returned):,} datasets, and was asked for {datasets:,}")
        try:
            packed = stacks.pickled(returned if datasets else [returned])
        except Exception:
            raise BadResult(
                "its dataset cannot be pickled. Use arrays, tables and numbers"
            ) from None
        if stacks.bytes_of_one(packed) > _MOST_BYTES:
            raise BadResult(f"its dataset is above the limit of {_MOST_BYTES // 10**6} MB")
        return packed

    def _has_its_own_shape(self, returned: Any, datasets: int | None) -> bool:
        if self.regressors or isinstance(returned, tuple):
            return False
        first = returned[0] if datasets and isinstance(returned, list) and returned else returned
        if isinstance(first, Mapping) or hasattr(first, "columns"):
            return True
        axes = returned.ndim if isinstance(returned, np.ndarray) else numbers(returned, "y").ndim
        return axes > bool(self.n) + bool(datasets)

    def _as_dataset(self, returned: Any) -> Dataset:
        if not self.n:
            raise BadResult("it must return an array, a DataFrame, a dict or a Dataset")
        if (isinstance(returned, tuple) and len(returned) == 2) != (self.regressors > 0):
            wanted = "y, x" if self.regressors else "y alone"
            raise BadResult(f"with regressors={self.regressors} it must return {wanted}")
        return Dataset(*returned) if self.regressors else Dataset(returned)

    def _regressors(self, given: Any, y: Floats, datasets: int | None, is_plain: bool) -> Floats:
        x = _stacked(numbers(given, "x"), "x", datasets)
        x = x[..., None] if x.ndim == 2 else x
        whole = np.insert(x, 0, 1.0, axis=-1) if is_plain else with_constant(x)
        wanted = y.shape[1], self.regressors or x.shape[-1]
        if whole.shape[1:] != (
            wanted[0],
            self.regressors + 1 if self.regressors else whole.shape[-1],
        ):
            raise BadResult(f"x has the shape {x.shape[1:]}, and must have {wanted}")
        return whole

    def read(self, returned: Any, datasets: int | None) -> Stack:
        if is_plain := not isinstance(returned, Dataset):
            if self._has_its_own_shape(returned, datasets):
                return self._own_shape(returned, datasets)
            returned = self._as_dataset(returned)
        y, x = _stacked(numbers(returned.y, "y"), "y", datasets), None
        if y.ndim == 1 or (self.n and (is_plain or y.ndim == 2) and y.shape[1:] != (self.n,)):
            raise BadResult(f"y has the shape {y.shape[1:]}, and must have ({self.n or 'n'},)")
        if returned.x is not None or self.regressors:
            x = self._regressors(returned.x, y, datasets, is_plain)
        latent, truth = (_named(getattr(returned, at), at, datasets) for at in ("latent", "truth"))
        for name in (name for name, each in (truth or {}).items() if each.ndim > 1):
            raise BadResult(f'truth["{name}"] must be one number for a dataset')
        return Dataset(y, x, latent, truth)


def _has(value: Any, labels: Sequence[str]) -> bool:
    """Whether it is a dict, a Series or a DataFrame with just those labels, in any order."""
    return hasattr(value, "keys") and set(value.keys()) == set(labels)


def _fill(table: Floats, found: Any, name: str, is_batch: bool) -> None:
    """Write an `Estimate`, or the estimate alone, to a table of (datasets, parameters, WIDTH)."""
    (datasets, count, _), found = table.shape, found if isinstance(found, Estimate) else (found,)
    for i, value in enumerate(found):
        if isinstance(value, float) and (count == 1 or is_batch) and (i or not is_batch):
            table[..., i] = value
        elif value is not None or not i:
            what = f"the {Estimate._fields[i]} of {name}" if i else name
            array = numbers(value, what)
            if is_batch and i and array.shape in ((), (count,)) and array.shape != (datasets,):
                table[..., i] = array
            elif is_batch and (array.shape[:1], array.size) != ((datasets,), datasets * count):
                needed = "(datasets,)" if count == 1 else f"(datasets, {count})"
                raise BadResult(f"{what} has the shape {array.shape}, and must have {needed}")
            elif array.size != datasets * count:
                raise BadResult(f"{what} has {array.size:,} values, and must have {count:,}")
            else:
                table[..., i] = array.reshape(datasets, count)
    if isinstance(found, Estimate):
        if (found.lower is None) != (found.upper is None):
            raise BadResult(f"{name} has one end of an interval. The other may be infinite")
        table[..., -2], table[..., -1] = found.lower is None, found.p_value is None


@dataclass(frozen=True)
class Estimation(Call):
    """A call of a user's estimator. It gives (datasets, parameters, WIDTH)."""

    parameters: list[str]

    def read(self, returned: Any, datasets: int | None) -> Floats:
        names, is_batch = self.parameters, datasets is not None
        (table := np.empty((datasets or 1, len(names), WIDTH)))[...] = _NOTHING
        if isinstance(returned, float) and table.size == WIDTH and not is_batch:
            table[0, 0, 0] = returned
            return table
        if isinstance(returned, Estimate):
            each = (np.transpose([x[k] for k in names]) if _has(x, names) else x for x in returned)
            returned = Estimate(*each)
        labelled = _has(returned, names)
        if isinstance(returned, Mapping) and not labelled:
            problem = f"its keys are {brief(list(returned))}, and parameters is {brief(names)}"
            raise BadResult(problem)
        is_listed = isinstance(returned, list | tuple) and not isinstance(returned, Estimate)
        if labelled:
            returned = [returned[name] for name in names]
        elif not is_listed or (is_batch and all(map(np.isscalar, returned))):
            _fill(table, returned, "the result", is_batch)
            return table
        if len(returned) != len(names):
            raise BadResult(f"it has {len(returned):,} values, and parameters is {brief(names)}")
        for i, (name, each) in enumerate(zip(names, returned, strict=True)):
            _fill(table[:, i : i + 1], each, name, is_batch)
        return table

    def estimates(self, table: Floats) -> Estimates:
        """From what `read` gave. An error alone gives the interval and the p-value of a normal."""
        estimate, se, lower, upper, p_value, truth, no_interval, no_test = np.moveaxis(table, 2, 0)
        is_wrong = (se < 0) | (lower > upper) | (p_value < 0) | (p_value > 1)
        rule = "must have se >= 0, lower <= upper and a p_value in [0, 1]"
        each = zip(self.parameters, is_wrong.T, strict=True)
        failures = {f"{BAD_RESULT}: {name} {rule}": own for name, own in each if own.any()}
        np.subtract(estimate, NORMAL_975 * se, out=lower, where=no_interval > 0)
        np.add(estimate, NORMAL_975 * se, out=upper, where=no_interval > 0)
        tested = (no_test > 0) & (se > 0)
        p_value[tested] = _erfc(abs(estimate[tested]) / se[tested] / math.sqrt(2))
        return Estimates(table[..., :5], failures, truth=None if np.isnan(truth).all() else truth)
