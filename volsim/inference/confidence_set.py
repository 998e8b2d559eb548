"""The model confidence set of Hansen, Lunde and Nason (2011), by their range statistic.

The worst model is dropped again and again. Each time the test is that all those left are equally
good, and a model's p-value is the highest of the tests up to its own dropping.

The statistic's distribution comes from rotating the losses' mean with their slowest cosine
components (see `backtests`). Under the null those are independent and alike, so the test is exact
when they are normal. For two models it is the t test of Diebold and Mariano.
"""

from collections.abc import Callable

import numpy as np

from volsim.inference.backtests import components, degrees_of_freedom
from volsim.numerics import Floats
from volsim.numerics.dense import product

RESAMPLES = 5000


def _lengths(vectors: Floats) -> Floats:
    """Along the first axis, with no overflow."""
    unit = abs(vectors).max(axis=0) + 1e-300
    return np.asarray(unit * np.sqrt(np.square(vectors / unit).sum(axis=0)))


def p_values(losses: Floats, overlap: int, normals: Callable[[int], Floats]) -> Floats:
    """Each model's p-value, from (dates, models). `normals` gives (RESAMPLES, count).

    One date can make a loss as large as it likes, and leave its t ratio at 1. So a model has the
    p-value 0 if its mean loss is beyond the whole range of the best model's losses.
    """
    best = losses[:, losses.mean(axis=0).argmin()]
    is_sound = losses.mean(axis=0) <= best.max() + np.ptp(best)
    gaps, left = (losses * is_sound - best[:, None]).T, np.flatnonzero(is_sound).tolist()
    centre = gaps[left].mean(axis=0)
    parts = components(gaps, min(degrees_of_freedom(gaps[i] - centre, overlap) for i in left))
    directions = normals(len(parts))
    means, errors = parts[0], product(directions / _lengths(directions.T)[:, None], parts)
    found, highest, sd = 1.0 * is_sound, 0.0, _lengths(parts[:, :, None] - parts[:, None])
    sd[sd == 0] = np.inf  # a model and itself, or two with the same forecasts
    while len(left) > 1:
        own = sd[np.ix_(left, left)]
        statistics = (means[left, None] - means[left]) / own
        each = (
            ((errors[:, [i]] - errors[:, left]) / x).max(axis=1)
            for i, x in zip(left, own, strict=True)
        )
        highest = max(highest, float(np.mean(np.max(list(each), axis=0) >= statistics.max())))
        found[left.pop(int(statistics.max(axis=1).argmax()))] = highest
    return found
