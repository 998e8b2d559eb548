"""Simulate the stochastic volatility model, for a study's datasets and for forecasts alike."""

from math import inf
from typing import NamedTuple

import numpy as np

from volsim.numerics import Floats, entry, lane_count
from volsim.numerics.arrays import empty, flat, gather, scatter
from volsim.numerics.elementary import exp
from volsim.numerics.lanes import fma, sqrt
from volsim.numerics.streams import States, Streams
from volsim.numerics.variates import gamma_variate, normal_pair, open_stream


class Course(NamedTuple):
    """The parameters and start of a simulation. Each is one number, or one for each stream."""

    mu: Floats | float
    phi: Floats | float
    sigma: Floats | float
    rho: Floats | float
    nu: Floats | float  # infinite for normal errors
    first_mean: Floats | float  # the mean of h₁
    first_sd: Floats | float


@entry
def _run(
    courses: Floats,
    student_t: bool,
    given: Floats,
    states: tuple[States, States],
    out: tuple[Floats, Floats],
) -> None:
    n = out[0].shape[1]
    course, volatility, error = empty(courses.shape[1]), empty(n), empty(n)
    for first in range(0, len(courses), lane_count()):
        shocks, scales = open_stream(states[0], first), open_stream(states[1], first)
        gather(courses, first, course)
        mu, phi, sigma, rho, nu = course[0], course[1], course[2], course[3], course[4]
        h = fma(course[6], normal_pair(shocks)[0], course[5])
        if len(given):
            gather(given, first, error)
        for t in range(n):
            z, other = normal_pair(shocks)
            z = error[t] if len(given) else z
            volatility[t] = exp(0.5 * h)
            error[t] = volatility[t] * z
            if student_t:
                error[t] *= sqrt((0.5 * nu - 1) / gamma_variate(scales, 0.5 * nu))
            eta = fma(rho, z, sqrt((1 - rho) * (1 + rho)) * other)
            h = fma(sigma, eta, fma(phi, h - mu, mu))
        scatter(volatility, first, out[0])
        scatter(error, first, out[1])


def simulate(
    course: Course, n: int, streams: Streams, shocks: Floats | None = None
) -> tuple[Floats, Floats]:
    """Simulate the volatilities exp(hₜ/2) and the errors yₜ − xₜβ, with a row for each stream.

    Given `shocks` take the place of ε, and of its normal part in the leverage effect.
    """
    count = len(streams.replicates)
    courses = np.column_stack([np.broadcast_to(value, count) for value in course])
    out = np.empty((count, n)), np.empty((count, n))
    states = streams.states(), streams.child("scales").states()
    student_t = shocks is None and bool(np.all(np.less(course.nu, inf)))
    given = np.empty((0, n)) if shocks is None else flat(shocks)
    _run(courses.astype(np.float64), student_t, given, states, out)
    return out
