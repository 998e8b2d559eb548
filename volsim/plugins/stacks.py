"""The datasets of several replicates, on their way to or from a user's function.

A *stack* is an array, a dict of arrays or a `Dataset` of them, each with a first axis of
replicates. Datasets that do not stack are pickled one by one, into an array of objects. A
`Dataset` that has no regressors travels without its constant.
"""

import pickle
from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np

from volsim.core.batch import mapped
from volsim.plugins.marks import Dataset

Stack: TypeAlias = Any


class ByName(dict[str, Any]):
    """The dict of a dataset's hidden paths or true values, which numba's functions take too."""

    @property
    def _numba_type_(self) -> Any:
        from volsim.plugins.compiled import type_of

        return type_of(self)


def take(stack: Stack, rows: Any) -> Stack:
    return mapped(lambda array: array[rows], stack)


def _arrays(stack: Stack) -> list[Any]:
    mapped((found := list[Any]()).append, stack)
    return found


def length(stack: Stack) -> int:
    return len(_arrays(stack)[0])


def is_pickled(stack: Stack) -> bool:
    return isinstance(stack, np.ndarray) and stack.dtype.hasobject


def pickled(datasets: Sequence[Any]) -> Stack:
    return np.array([pickle.dumps(each, pickle.HIGHEST_PROTOCOL) for each in datasets], object)


def bytes_of_one(stack: Stack) -> int:
    return max(map(len, stack)) if is_pickled(stack) else sum(x[:1].nbytes for x in _arrays(stack))


def form_of(stack: Stack) -> Hashable:
    """What stacks must share to be joined as arrays."""
    if isinstance(stack, np.ndarray):
        return stack.shape[1:], stack.dtype
    if isinstance(stack, dict):
        return tuple((name, form_of(each)) for name, each in stack.items())
    return None if stack is None else (Dataset, *map(form_of, stack))


def joined(stacks: Sequence[Stack]) -> Stack:
    if len(stacks) == 1:
        return stacks[0]
    if len(set(map(form_of, stacks))) > 1:
        rows = (
            x if is_pickled(x) else pickled([take(x, i) for i in range(length(x))]) for x in stacks
        )
        return np.concatenate(list(rows))
    if isinstance(stacks[0], np.ndarray):
        return np.concatenate(stacks)
    columns = zip(*map(_arrays, stacks), strict=True)
    return mapped(lambda _: np.concatenate(next(columns)), stacks[0])


def _complete(data: Any, axes: int) -> Any:
    """A `Dataset` with its constant and its dicts. Its dates are the last of so many first axes."""
    if type(data) is not Dataset:
        return data
    y, x, latent, truth = data
    if x is None:
        (x := np.empty((*y.shape[:axes], 1))).fill(1.0)
    return Dataset(y, x, ByName(latent or ()), ByName(truth or ()))


def one(stack: Stack, row: int) -> Any:
    """A copy of one dataset. It is in C order, since the last bits of BLAS depend on that."""
    if type(stack) is Dataset:  # the usual case, spelt out since it is much of a call's cost
        y, x, *named = stack
        own = [
            each and {name: values[row].copy() for name, values in each.items()} for each in named
        ]
        return _complete(Dataset(y[row].copy(), None if x is None else x[row].copy(), *own), 1)
    own = pickle.loads(stack[row]) if is_pickled(stack) else mapped(lambda x: x[row].copy(), stack)
    return _complete(own, 1)


def whole(stack: Stack, rows: slice) -> Any:
    """A copy of some datasets, for a function of a batch. Those that do not stack are a list."""
    if not is_pickled(stack):
        return _complete(mapped(lambda x: x[rows].copy(), stack), 2)
    each = list(map(pickle.loads, stack[rows]))
    if all(isinstance(x, np.ndarray | dict | Dataset) for x in each):
        alone = [mapped(lambda x: np.asarray(x)[None], own) for own in each]
        if len(set(map(form_of, alone))) == 1:
            return _complete(mapped(np.ascontiguousarray, joined(alone)), 2)
    return [_complete(own, 1) for own in each]


def first_dates(stack: Stack, kept: int, dates: int) -> Stack:
    """The stack with every array that has so many `dates` cut down to the first ones."""
    if not is_pickled(stack):
        return mapped(lambda x: x[:, :kept] if x.shape[1:2] == (dates,) else x, stack)
    each = map(pickle.loads, stack)
    return pickled(
        [mapped(lambda x: x[:kept] if np.shape(x)[:1] == (dates,) else x, own) for own in each]
    )
