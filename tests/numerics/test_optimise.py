import numpy as np
from scipy import optimize

from volsim.numerics import entry, lane_count, routine
from volsim.numerics.arrays import empty, gather, scatter
from volsim.numerics.lanes import any_lane, where
from volsim.numerics.optimise import advance, begin


@routine
def rosenbrock(x, gradient, information):
    """Minus the function, with Gauss and Newton's matrix."""
    a, b = 10 * (x[1] - x[0] * x[0]), 1 - x[0]
    gradient[0], gradient[1] = 20 * x[0] * a + b, -10 * a
    information[0, 0], information[1, 0], information[1, 1] = (
        400 * x[0] * x[0] + 1,
        -200 * x[0],
        100,
    )
    return -0.5 * (a * a + b * b)


@entry
def maximise(starts, lowers, uppers, out):
    k = starts.shape[1]
    start, lower, upper, gradient, information = empty(k), empty(k), empty(k), empty(k), empty(k, k)
    for first in range(0, len(out), lane_count()):
        gather(starts, first, start)
        gather(lowers, first, lower)
        gather(uppers, first, upper)
        search = begin(start, lower, upper)
        while any_lane(search.active):
            search = advance(
                search, rosenbrock(search.trial, gradient, information), gradient, information
            )
        for i in range(k):
            start[i] = where(search.converged, search.point[i], np.nan)
        scatter(start, first, out)


def test_it_stops_where_scipy_can_go_no_higher_within_any_box():
    rng = np.random.default_rng(1)
    starts, lowers = rng.uniform(-3, 3, (2, 100, 2))
    uppers, found = lowers + rng.exponential(3, (100, 2)), np.empty((100, 2))
    maximise(starts, lowers, uppers, found)
    assert ((lowers <= found) & (found <= uppers)).all()
    assert ((found == lowers) | (found == uppers)).any(axis=1).sum() in range(30, 100)
    for point, lower, upper in zip(found, lowers, uppers, strict=True):
        further = optimize.minimize(optimize.rosen, point, bounds=np.transpose([lower, upper]))
        assert optimize.rosen(point) - further.fun < 1e-9
