"""A table's columns into the series that are fitted, and an account of what that took."""

import functools
import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from volsim.data.dates import UNIT, Dates
from volsim.data.frame import Column, Frame
from volsim.data.observations import Indices, Observations, observations, rows_in_use, span
from volsim.data.settings import Data
from volsim.data.transforms import NEEDS_POSITIVE, Inverse, transformed
from volsim.errors import InputError, counted
from volsim.numerics import Floats

_FEWEST = 3
_MOST_NAMED = 20
_SIZES = 1e-100, 1e100  # of the largest value: squares and their inverses stay finite
_USUAL_MARKS = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -99999.0)


def _checksum(*arrays: NDArray[np.generic]) -> str:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()[:16]


@dataclass(frozen=True, eq=False)
class Series:
    y: Floats
    x: Floats  # (n, regressors); the first is the constant
    dates: Dates | None
    inverse: Inverse

    @functools.cached_property
    def numbers(self) -> str:
        """What identifies all that an estimator sees."""
        return f"{len(self.y):,} values with checksum {_checksum(self.y + 0.0, self.x + 0.0)}"

    @functools.cached_property
    def identity(self) -> dict[str, object]:
        dates = "none" if self.dates is None else f"dates with checksum {_checksum(self.dates)}"
        return {"series": self.numbers, "dates": dates, **self.inverse._asdict()}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Series) and self.identity == other.identity

    def __hash__(self) -> int:
        return hash(self.numbers)


class Prepared(NamedTuple):
    name: str
    series: Series | None
    account: str  # what it holds, or why it cannot be fitted
    warnings: list[str]
    is_system: bool = False
    in_system: bool = False


def _doubts(frame: Frame, column: Column, rows: Indices) -> list[str]:
    values = column.values[rows]
    marks = np.isin(values, _USUAL_MARKS)
    if not marks.any() or (values[~marks] < values[marks].max() / 2).any():
        return []
    value = f"{values[marks][0]:g}"
    where = f"row {frame.rows[rows[marks.argmax()]]}"
    return [f"{value} at {where} may stand for a missing value. If so, set data.missing = {value}"]


def _prepare(
    frame: Frame,
    column: Column,
    rows: Indices,
    regressors: list[Observations],
    data: Data,
    only: Any = None,
) -> Prepared:
    """`only` are the keys to keep."""
    own, notes = observations(frame, column, rows, data)
    levels, sources, keys = own if only is None else own.at(np.isin(own.keys, only))
    if data.transform in NEEDS_POSITIVE and (levels <= 0).any():
        i = int((levels <= 0).argmax())
        what = (
            f"the {data.aggregate} of the {data.resample} up to here"
            if data.resample
            else "the price"
        )
        lacks = data.transform.replace("_", " ").removesuffix("s")
        where = frame.place(sources[i], column.name)
        hint = f". If it stands for a missing value, set data.missing = {levels[i]:g}"
        hint *= levels[i] in (0, *_USUAL_MARKS) and not data.resample
        raise InputError(f"{where}: {what} is {levels[i]:g}, which has no {lacks}{hint}")
    doubts = _doubts(frame, column, rows)
    for other in frame.regressors:
        doubts += [f'in "{other.name}", {text}' for text in _doubts(frame, other, rows)]
    if data.transform in NEEDS_POSITIVE and (low := column.values[rows] <= 0).any():
        doubts.append(
            f"the {data.aggregate} of a {data.resample} takes in values that are not positive "
            f"({low.sum():,} in all, the first at row {frame.rows[rows[low.argmax()]]})"
        )
    y = transformed(levels, data.transform, data.percent)
    keys, levels = keys[len(keys) - len(y) :], levels[len(levels) - len(y) :]

    whole = np.ones(len(y), bool)
    for regressor in regressors:
        whole &= np.isin(keys, regressor.keys)
    if dropped := np.count_nonzero(~whole):
        y, keys, levels = y[whole], keys[whole], levels[whole]
        notes.append(f"dropped {counted(dropped, 'value')} where a regressor is missing")
    x = np.column_stack(
        [np.ones(len(y)), *(r.values[r.keys.searchsorted(keys)] for r in regressors)]
    )

    where = f'{frame.origin}, column "{column.name}"'
    if len(y) < _FEWEST:
        raise InputError(f"{where}: it leaves {counted(len(y), 'value')}, too few to fit")
    largest = np.abs(y).max()
    if y.min() >= y.max() - 1e-11 * largest:
        after = "" if data.transform == "none" else f' after transform = "{data.transform}"'
        raise InputError(f"{where}: every value is {y[0]:g}{after}, so there is nothing to fit")
    if not _SIZES[0] < largest < _SIZES[1]:
        raise InputError(f"{where}: its values reach {largest:g}. Rescale them to within 1e±100")
    centre = math.fsum(y) / len(y) if data.demean else 0.0
    inverse = Inverse(data.transform, data.percent, centre, float(levels[-1]))
    series = Series(y - centre, x, None if frame.dates is None else np.asarray(keys, UNIT), inverse)
    notes += [f"subtracted the mean, {centre:.4g}"] * data.demean
    noun = {"none": "value", "diff": "difference", "log": "log"}.get(
        data.transform, data.transform[:-1].replace("_", " ")
    )
    account = "; ".join([counted(len(y), noun) + span(series.dates), *notes])
    return Prepared(column.name, series, account, doubts)


def _joined(frame: Frame, rows: Indices, regressors: list[Observations], data: Data) -> Prepared:
    """All the series as one dataset: the first is y, and the others come first in x.

    Dates are matched before the transform, so that returns on one date span the same time.
    """
    keys = [observations(frame, column, rows, data)[0].keys for column in frame.series]
    if len(shared := functools.reduce(np.intersect1d, keys)) <= _FEWEST:
        raise InputError(f"{frame.origin}: its series share only {counted(len(shared), 'date')}")
    parts = (_prepare(frame, column, rows, regressors, data, shared) for column in frame.series)
    first, *rest = (part.series for part in parts if part.series)
    x = np.column_stack([first.x[:, 0], *(series.y for series in rest), first.x[:, 1:]])
    account = f"series 1 to {len(keys)} of one system, with {counted(len(x), 'value')} each"
    if lost := len(functools.reduce(np.union1d, keys)) - len(shared):
        account += f"; dropped {counted(lost, 'date')} that some lack"
    return Prepared("", replace(first, x=x), account, [])


def _attempt(name: str, work: Callable[..., Prepared], *arguments: Any) -> Prepared:
    try:
        with np.errstate(all="ignore"):
            return work(*arguments)._replace(name=name)
    except InputError as error:
        return Prepared(name, None, str(error), [])


def prepare(frame: Frame, data: Data, join: bool = False) -> tuple[str, list[Prepared]]:
    """An account of the table, and each of its series. A bad series leaves the others alone.

    If there are several to `join`, that system comes last.
    """
    rows, notes = rows_in_use(frame, data)
    regressors = [observations(frame, column, rows, data)[0] for column in frame.regressors]
    notes += [f'regressor {j} is "{column.name}"' for j, column in enumerate(frame.regressors, 2)]
    found = [
        _attempt(each.name, _prepare, frame, each, rows, regressors, data) for each in frame.series
    ]
    if join and found[1:]:
        names = [each.name for each in found[:_MOST_NAMED]] + ["…"] * bool(found[_MOST_NAMED:])
        system = _attempt(", ".join(names), _joined, frame, rows, regressors, data)
        found = [each._replace(in_system=True) for each in found]
        found.append(system._replace(is_system=True))
    dates = None if frame.dates is None else np.sort(frame.dates)
    read = f"Read {counted(len(frame.rows), 'row')} of {frame.origin}{span(dates)}"
    return "; ".join([read, *frame.notes, *notes]), found
