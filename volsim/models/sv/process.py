"""The data-generating process of the stochastic volatility model."""

import math
from math import inf
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field

from volsim.core.batch import Layout
from volsim.core.regression.process import Coefficients, Design, Observations, Regression
from volsim.core.settings import Correlation, Real, SettingError, checks_settings
from volsim.models.sv.model import implied_by
from volsim.numerics import Floats, entry, lane_count
from volsim.numerics.arrays import empty, flat, gather, scatter
from volsim.numerics.elementary import exp
from volsim.numerics.lanes import fma, sqrt
from volsim.numerics.streams import Streams, gamma_variate, normal_pair, open_stream

OWN = "sv."
"""The prefix of this model's true values, since its rho and sigma2 are not a regression's."""

Start = Literal["stationary", "mean"]
Pair = tuple[Floats, Floats]

_LARGEST_LOG_VARIANCE = 600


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
def _run(courses: Floats, student_t: bool, given: Floats, states: Pair, out: Pair) -> None:
    n, known = out[0].shape[1], given.shape[1]
    first_errors = empty(known)
    course, volatility, error = empty(courses.shape[1]), empty(n), empty(n)
    for first in range(0, len(courses), lane_count()):
        shocks, scales = open_stream(states[0], first), open_stream(states[1], first)
        gather(courses, first, course)
        mu, phi, sigma, rho, nu = course[0], course[1], course[2], course[3], course[4]
        h = fma(course[6], normal_pair(shocks)[0], course[5])
        if known:
            gather(given, first, first_errors)
        for t in range(n):
            z, other = normal_pair(shocks)
            z = first_errors[t] if t < known else z
            volatility[t] = exp(0.5 * h)
            error[t] = volatility[t] * z
            if student_t and t >= known:
                error[t] *= sqrt((0.5 * nu - 1) / gamma_variate(scales, 0.5 * nu))
            eta = fma(rho, z, sqrt((1 - rho) * (1 + rho)) * other)
            h = fma(sigma, eta, fma(phi, h - mu, mu))
        scatter(volatility, first, out[0])
        scatter(error, first, out[1])


def simulate(course: Course, n: int, streams: Streams, shocks: Floats | None = None) -> Pair:
    """Simulate the volatilities exp(hₜ/2) and the errors yₜ − xₜβ, with a row for each stream.

    Given `shocks` take the place of ε at the first steps or at all, and of its normal part in the
    leverage effect.
    """
    count = len(streams.replicates)
    courses = np.column_stack([np.broadcast_to(value, count) for value in course])
    out = np.empty((count, n)), np.empty((count, n))
    states = streams.states(), streams.child("scales").states()
    student_t = bool(np.all(np.less(course.nu, inf)))
    given = np.empty((count, 0)) if shocks is None else flat(shocks)
    _run(courses.astype(np.float64), student_t, given, states, out)
    return out


class Sv(Regression):
    """Stochastic volatility: y = xβ + exp(h/2) ε, and next h = μ + φ(h − μ) + σ η."""

    name = "sv"

    n: Observations = 1000
    """Observations in a dataset."""
    beta: Coefficients = Field(default=[0.0])
    """The mean, then a coefficient for each column of the design."""
    design: Design = "random"
    """The regressors: "random" (standard normal, drawn anew for each replicate) or the path of a
    CSV file."""
    mu: Real = -1.0
    """The mean of the log variance h."""
    phi: Correlation = 0.95
    """The persistence of the log variance: its AR(1) coefficient."""
    sigma: Annotated[Real, Field(ge=0)] = 0.25
    """The sd of the shocks to the log variance."""
    nu: Annotated[Real, Field(gt=2)] | None = None
    """Degrees of freedom, if ε is a t variate of unit variance and not a normal one."""
    rho: Correlation = 0.0
    """Leverage: the correlation of ε, or of its normal part, with the shock to the next h."""
    start: Start = "stationary"
    """Whether the first h is drawn from its stationary distribution, or is one step from μ."""

    @property
    def _stationary_sd(self) -> float:
        return self.sigma / math.sqrt((1 - self.phi) * (1 + self.phi))

    @checks_settings
    def check_range(self) -> None:
        if (size := abs(self.mu) + 5 * self._stationary_sd) > _LARGEST_LOG_VARIANCE:
            key = "mu" if abs(self.mu) > size / 2 else "sigma"
            problem = f"gives log variances of size {size:.4g}, beyond floating point"
            raise SettingError(key, problem)

    def seconds(self, layout: Layout) -> float:
        return super().seconds(layout) + 8e-9 * layout.n

    def truth(self) -> dict[str, float]:
        own = {name: getattr(self, name) for name in ("mu", "phi", "sigma", "rho", "nu")}
        own |= implied_by(self.phi, self.sigma, self.rho, self.nu)
        own["sigma2"] = self.sigma * self.sigma
        known = {OWN + name: value for name, value in own.items() if value not in (None, math.inf)}
        return {**super().truth(), **known, "rho": 0.0, "ar_1": 0.0}

    def course(self) -> Course:
        first_sd = self._stationary_sd if self.start == "stationary" else self.sigma
        nu = self.nu or math.inf
        return Course(self.mu, self.phi, self.sigma, self.rho, nu, self.mu, first_sd)

    def errors(self, x: Floats, streams: Streams) -> Floats:
        return simulate(self.course(), self.n, streams)[1]

    def volatility(self, x: Floats, streams: Streams) -> Floats:
        return simulate(self.course(), self.n, streams)[0]
