"""The Kalman smoother on log y²: the best linear estimate of the path, for given parameters.

The state-space form is that of Harvey, Ruiz and Shephard (1994), as in `qml`.
"""

import numpy as np

from volsim.inference import LOG_CHI2_MEAN, LOG_CHI2_VARIANCE
from volsim.models.sv.kalman import GAIN, INTERCEPT, SD, Site, close, filter_step, first_prediction
from volsim.models.sv.model import Theta, is_seen, transition_of
from volsim.numerics import Floats, entry, lane_count, portable
from volsim.numerics.arrays import empty, flat, gather, scatter
from volsim.numerics.lanes import fma, lanes, where


def noisy_path(u: Floats) -> Floats:
    """The series log uₜ² + 1.2704: hₜ plus zero-mean noise. NaN where uₜ is missing or zero."""
    size = np.abs(u)
    return 2 * portable.log(np.where(size > 0, size, np.nan)) - LOG_CHI2_MEAN


@entry
def _smooth(observed: Floats, parameters: Floats, means: Floats, variances: Floats) -> None:
    n = observed.shape[1]
    x, given, gains = empty(n), empty(parameters.shape[1]), empty(n + 1, 3)
    mean, variance, zero = empty(n + 1), empty(n + 1), lanes(0.0)
    for first in range(0, len(observed), lane_count()):
        gather(observed, first, x)
        gather(parameters, first, given)
        theta = Theta(given[0], given[1], given[2], zero)
        transition, predicted = transition_of(theta), first_prediction(theta, True)
        for t in range(n):
            seen = is_seen(x[t])
            site = Site(seen, where(seen, x[t], 0.0), zero, lanes(1 / LOG_CHI2_VARIANCE), zero)
            predicted = filter_step(predicted, site, transition, gains, t)
        close(predicted, gains, n)
        after, after_variance = zero, zero
        for t in range(n, -1, -1):
            gain, sd = gains[t, GAIN], gains[t, SD]
            mean[t] = after = fma(gain, after, gains[t, INTERCEPT])
            variance[t] = after_variance = fma(gain * gain, after_variance, sd * sd)
        scatter(mean, first, means)
        scatter(variance, first, variances)


def smooth(observed: Floats, parameters: Floats) -> tuple[Floats, Floats]:
    """The smoothed mean and variance of h₁ … hₙ₊₁, given (μ, φ, σ) for each `noisy_path`."""
    mean, variance = np.empty((2, len(observed), observed.shape[1] + 1))
    _smooth(flat(observed), flat(parameters), mean, variance)
    return mean, variance
