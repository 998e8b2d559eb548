"""The code of the job nickell-bias."""

import numba
import numpy as np

import volsim


def truth(rho, periods):
    """The limit of the estimate as the number of units grows."""
    share = 1 - (1 - rho**periods) / (periods * (1 - rho))
    bias = -(1 + rho) * share / (periods - 1 - 2 * rho * share / (1 - rho))
    return {"rho": rho, "limit": rho + bias}


@volsim.process(truth=truth)
@numba.njit
def dynamic_panel(rng, units=200, periods=5, rho=0.5):
    """A stationary AR(1) around each unit's own mean, with one more date to supply a lag."""
    y = np.empty((units, periods + 1))
    for i in range(units):
        mean, gap = rng.normal(), rng.normal() / np.sqrt(1 - rho * rho)
        for t in range(periods + 1):
            gap = rho * gap + rng.normal() if t else gap
            y[i, t] = mean + gap
    return y


@volsim.estimator(parameters=["rho", "limit"])
@numba.njit
def within(y):
    """Least squares on the lag, in deviations from each unit's means."""
    cross = squares = 0.0
    for unit in y:
        now, before = unit[1:].mean(), unit[:-1].mean()
        for t in range(1, len(unit)):
            cross += (unit[t] - now) * (unit[t - 1] - before)
            squares += (unit[t - 1] - before) ** 2
    return cross / squares, cross / squares
