"""Where undated new rows repeat rows that were fitted.

Each way of laying the new values against the old is judged by the chance that unrelated values
would agree as closely, from the size of their differences beside the series' own steps, or else
from how many are equal, since a row may have been dropped, inserted or revised.
"""

import math
from typing import NamedTuple

import numpy as np

from volsim.numerics import Floats

_WINDOW = 8  # values that are compared at every offset, to find the offsets worth a closer look
_BY_CHANCE = math.log(1e-3)


class Overlap(NamedTuple):
    offset: int  # new value j is old value j + offset
    is_certain: bool


def _closest(window: Floats, values: Floats) -> list[int]:
    """The few places at which the values come closest to the window."""
    if (count := len(values) - len(window) + 1) < 1:
        return []
    distance = sum(np.abs(values[j : j + count] - x) for j, x in enumerate(window))
    return list(map(int, np.argsort(distance, kind="stable")[:3]))


def _resolution(values: Floats) -> float:
    """The last decimal place to which the values are rounded, or 0 if too few show it."""
    places = (x for x in range(9) if len(values) > 4 and np.array_equal(values.round(x), values))
    return 0.1 ** next(places, math.inf)


def _log_chance(old: Floats, new: Floats, offset: int, ties: float, rounding: float) -> float:
    start, stop = max(offset, 0), min(len(old), offset + len(new))
    step = np.abs(np.diff(old[max(start - 20, 0) : stop + 20])).mean()
    misfits = np.abs(old[start:stop] - new[start - offset : stop - offset])
    count, equal = len(misfits), np.count_nonzero(misfits <= rounding / 2)
    close, same = (max(3 * x / step if step else 1.0, ties) for x in (misfits.mean(), rounding))
    ways = math.lgamma(count + 1) - math.lgamma(equal + 1) - math.lgamma(count - equal + 1)
    found = min(count * math.log(close), ways + equal * math.log(same) if equal > 2 else 0.0)
    # Unless the new rows run on from the end, any of so many offsets could have matched.
    runs_on = stop == len(old) and count < _WINDOW
    return found + (0 if runs_on else math.log(len(old) + len(new)))


def find_overlap(old: Floats, new: Floats) -> Overlap | None:
    """The likeliest overlap, even if its values are rounded or revised. None if there is none."""
    if np.array_equal(old, new[: len(old)]):
        return Overlap(0, True)
    # How often values tie anyway, as prices with two decimals do.
    has_ties = len(np.unique(old)) < len(old)
    ties = max((np.count_nonzero(np.diff(old) == 0) + has_ties) / len(old), 1e-9)
    at_the_end = range(len(old) - min(_WINDOW, len(old), len(new)), len(old))
    offsets = {*at_the_end, *(_closest(new[:_WINDOW], old) if len(new) > 2 else ())}
    for first in {0, max(len(old) - _WINDOW, 0)}:
        offsets.update(first - at for at in _closest(old[first : first + _WINDOW], new))
    rounding = _resolution(new)
    chances = sorted((_log_chance(old, new, at, ties, rounding), at) for at in offsets)
    if chances[0][0] < _BY_CHANCE:
        return Overlap(chances[0][1], True)
    # A few values that are equal, but for any coarser rounding, may be repeated or may be new.
    is_coarser = _resolution(old) < rounding < np.abs(np.diff(old)).mean()
    slack = rounding / 2 if is_coarser else 0.0
    equal = (at for at in at_the_end if (abs(old[at:] - new[: len(old) - at]) <= slack).all())
    return next((Overlap(at, False) for at in equal), None)
