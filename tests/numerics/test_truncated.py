from math import inf

import mpmath
import numpy as np
import pytest
from scipy import stats

from tests.helpers import streams
from volsim.numerics import entry, lane_count
from volsim.numerics.arrays import empty, scatter
from volsim.numerics.lanes import lanes
from volsim.numerics.streams import open_stream, truncated_normal


@entry
def _fill(low, high, states, out):
    values = empty(out.shape[1])
    for first in range(0, len(out), lane_count()):
        stream = open_stream(states, first)
        for i in range(values.rows):
            values[i] = truncated_normal(stream, lanes(low), lanes(high))
        scatter(values, first, out)


def draws(low, high):
    out = np.empty((100, 1000))
    _fill(float(low), float(high), streams(100).states(), out)
    return out.ravel()


@pytest.mark.parametrize(
    ("low", "high"),
    [
        *[(-inf, inf), (-0.3, 2), (-4, 0.1), (0, inf), (1, 1.5), (-inf, -6), (40, 41), (1e5, inf)],
        *[(-1e-14, 3e-14), (1e-200, 2e-200), (2, 2 + 1e-10), (-300 - 1e-6, -300)],
    ],
)
def test_the_distribution_holds_in_far_tails_and_narrow_intervals(low, high):
    x = draws(low, high)
    assert low <= x.min() < x.max() <= high
    shares = np.array([0.001, 0.02, 0.2, 0.4, 0.6, 0.8, 0.98, 0.999])
    with mpmath.workdps(250):
        side = -1 if low > 0 else 1  # the tail that keeps its digits
        a, b, *at = (mpmath.ncdf(side * v) for v in (low, high, *np.quantile(x, shares).tolist()))
        exact = np.array([float((p - a) / (b - a)) for p in at])
    assert (abs(exact - shares) < 4.5 * np.sqrt(shares * (1 - shares) / len(x))).all()


def test_an_ordinary_interval_agrees_with_scipy():
    assert stats.kstest(draws(-1, 3), stats.truncnorm(-1, 3).cdf).pvalue > 1e-4


@pytest.mark.parametrize(("low", "high"), [(1, 1), (2, 1), (1e300, inf), (np.nan, 1), (inf, inf)])
def test_limits_with_no_room_do_not_hang(low, high):
    assert len(set(np.nan_to_num(draws(low, high)))) == 1
