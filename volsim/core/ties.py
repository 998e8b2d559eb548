"""Tied values, such as the zero returns of a pegged currency or of a thinly traded share.

A continuous density can collapse onto them. If its tails are heavy enough, or another regime takes
the other dates, the likelihood then rises without limit as the variance vanishes.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from volsim.core.batch import Batch
from volsim.numerics import Floats, portable
from volsim.numerics.ragged import Ragged

DEGENERATE = {
    "degenerate": "the likelihood rises without limit as the variance vanishes on tied values, "
    "such as returns of exactly zero. Try dates with fewer of them, a longer period such as "
    'resample = "week", one regime with normal errors, or sv.bayes, which can leave zeros out'
}

_FEWEST = 3  # equal values that count as a tie
_NOTABLE = 0.1  # the share of tied dates from which a fit remarks on them
_SHARPEST = 20.0  # a spike's density × the distance from the tie to the nearest tenth of values


class Tie(NamedTuple):
    value: float
    dates: int


def _has_ties(ordered: Floats, fewest: int = _FEWEST) -> Any:
    return np.logical_or.reduce(ordered[..., fewest - 1 :] == ordered[..., : 1 - fewest], -1)


def _commonest(ordered: Floats) -> Tie:
    starts = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1], [True]]))
    counts = starts[1:] - starts[:-1]
    return Tie(float(ordered[starts[most := counts.argmax()]]), int(counts[most]))


def has_ties(y: Floats) -> bool:
    return bool(_has_ties(np.sort(y)))


def of_each(ys: Ragged) -> tuple[Floats, Floats]:
    """Each series' share of dates at its commonest tie, and its highest sound log density.

    A model with a higher one can only be fitting the tied values, since that density is far
    narrower than the gaps between the other values around them.
    """
    shares, found, densities = np.zeros(len(ys.lengths)), np.full(len(ys.lengths), np.inf), {}
    for row in np.flatnonzero(_has_ties(every := np.sort(ys.padded(np.nan), axis=1))).tolist():
        tie = _commonest(ordered := every[row, : ys.lengths[row]])
        shares[row] = tie.dates / len(ordered)
        if others := len(ordered) - tie.dates:
            tenth = tie.dates + others // 10
            densities[row] = _SHARPEST / np.partition(np.abs(ordered - tie.value), tenth)[tenth]
    if densities:
        found[list(densities)] = portable.log(np.array(list(densities.values())))
    return shares, found


def notes_on_ties(batch: Batch) -> list[str]:
    y, fewest = batch.y[0], max(math.ceil(_NOTABLE * len(batch.y[0])), _FEWEST)
    if batch.is_continuous or not _has_ties(ordered := np.sort(y), fewest):
        return []
    tie = _commonest(ordered)
    value = f"{tie.value:g}" if tie.value else "zero"
    return [
        f"{tie.dates:,} of {len(y):,} values are exactly {value}, which the model cannot produce. "
        "Such ties pull the estimated variance down and the tails out, so check the value at risk "
        "against the data"
    ]
