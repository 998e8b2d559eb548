"""A fitted stochastic volatility model.

A start has μ, φ, σ, ρ, ν (infinite for normal errors) and the mean's coefficients. The next log
variance is normal, with the mean `next_h` and the sd `next_sd`, which is 0 in a posterior draw.

An assumed-density filter gives the sd of each return given those before it. The predicted state is
taken as normal: hₜ ~ N(m, v) given the past, so the sd is exp(m/2 + v/4).
Quadrature on the exact likelihood of uₜ gives the mean and variance of hₜ₊₁, which define the next
predicted state. The Kalman filter on log u² would react too slowly to the volatility: its residuals
fail a test of their squares even where the model is right.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from math import inf

import numpy as np

from volsim.core.batch import Batch
from volsim.core.distributions.base import NORMAL
from volsim.core.distributions.student_t import STUDENT_T
from volsim.core.fitted import FittedModel, Future, Moved, Simulated, regression_term
from volsim.core.fitted_state import FittedState, evenly, names_of, values_of, with_values
from volsim.inference.paths import normal_moments, pooled
from volsim.models.sv.process import Course, simulate
from volsim.numerics import Floats
from volsim.numerics.dense import total
from volsim.numerics.elementwise import exp_of
from volsim.numerics.recursions.program import Program
from volsim.numerics.recursions.terms import (
    State,
    add_up,
    carry,
    columns,
    dot,
    exp,
    inputs,
    sqrt,
    where,
)
from volsim.numerics.streams import Streams

NAMES = ("mu", "phi", "sigma", "rho", "nu")
_NODES = [0.6 * i for i in range(-8, 9)]  # quadrature nodes, in sds of the predicted state
_EXACT_DATES, _MOST_NODES = 60, 500
STATE = ("next_h", "next_sd")

MOST_FILTERED = 2000  # draws whose state an update moves on


@functools.cache
def _program(student_t: bool) -> Program:
    """Its results are the last predicted state. At each date it gives the predicted sd, and the
    filtered mean and variance of hₜ."""
    (mu, phi, sigma, rho, nu, *first), (u, seen) = parameters, row = inputs(7), columns(2)
    mean, variance = predicted = list(map(State, first))
    dist, logs, aheads = STUDENT_T if student_t else NORMAL, [], []
    for z in _NODES:
        shift = z * sqrt(variance)
        v = u * exp(-0.5 * (mean + shift))
        normal_part = v * sqrt((nu + 0.5) / (nu - 2 + v * v)) if student_t else v
        logs.append(seen * (dist.log_density({"nu": nu}, v, v * v) - 0.5 * shift) - 0.5 * z * z)
        aheads.append(phi * shift + sigma * rho * where(abs(normal_part) < 10, normal_part, 0.0))
    highest = functools.reduce(lambda a, b: where(a > b, a, b), logs)
    weights = [exp(each - highest) for each in logs]
    ahead = dot(weights, aheads) / add_up(weights)
    spread = dot(weights, [(each - ahead) * (each - ahead) for each in aheads]) / add_up(weights)
    news = sigma * sigma * (1 - seen * rho * rho)
    carry(predicted, [mu + phi * (mean - mu) + ahead, spread + news])
    centre = dot(weights, _NODES) / add_up(weights)
    left = dot(weights, [(z - centre) * (z - centre) for z in _NODES]) / add_up(weights)
    outputs = [exp(mean / 2 + variance / 4), mean + centre * sqrt(variance), left * variance]
    return Program(parameters, row, predicted, outputs)


def run(given: Floats, u: Floats, student_t: bool) -> tuple[Floats, Floats]:
    """Filter rows of errors, from rows of `NAMES` and the first predicted mean and variance."""
    known = np.nan_to_num(u)
    return _program(student_t)(given, np.stack([known, known != 0], axis=2))


def _of_one(u: Floats, point: Mapping[str, float]) -> tuple[Floats, Floats]:
    """Filter one series of errors from the stationary state. NaN and zero count as missing."""
    mu, phi, sigma, *_ = values = [point.get(name, 0.0) for name in NAMES]
    given = np.array([[*values, mu, sigma * sigma * (1 / (1 - phi * phi))]])
    return run(given, u[None], "nu" in point)


def predicted_sd(u: Floats, point: Mapping[str, float]) -> Floats:
    """The one-step-ahead sd at each date."""
    return _of_one(u, point)[1][0, :, 0]


def next_state(u: Floats, point: Mapping[str, float]) -> Floats:
    """The mean and the variance of the next log variance, with normal errors and no leverage.

    After a crash the state is far from normal, so the last dates go through the exact filter, on a
    grid (Kitagawa 1987). By then that has forgotten the error in its start.
    """
    (mu, phi, sigma), ((state,), (by_date,)) = (point[x] for x in NAMES[:3]), _of_one(u, point)
    _, means, variances = by_date[-_EXACT_DATES:].T
    reach = 7 * np.sqrt(variances.max() + sigma * sigma)
    low, high = means.min() - reach, means.max() + reach
    if not (count := (high - low) / sigma + 2) < _MOST_NODES:  # the state then hardly moves
        return np.asarray(state)
    h, later = np.linspace(low, high, int(count)), np.nan_to_num(u[len(u) + 1 - len(means) :, None])
    moves = exp_of(-0.5 * np.square((h[:, None] - mu - phi * (h - mu)) / sigma))
    logs = np.where(later == 0, 0.0, -0.5 * (h + later * later * exp_of(-h)))
    weights = exp_of(-0.5 * np.square(h - means[0]) / variances[0])
    for likelihood in exp_of(logs - logs.max(axis=1, keepdims=True)):
        weights = total(moves * weights) * likelihood
        weights /= weights.sum()
    mean = ((weights := weights / weights.sum()) * h).sum()
    variance = (weights * np.square(h - mean)).sum()
    return np.array([mu + phi * (mean - mu), phi * phi * variance + sigma * sigma])


class FittedSv(FittedModel):
    has_hidden_volatility = True

    def __init__(self, slopes: Sequence[str], skips_zeros: bool) -> None:
        self._slopes, self._skips_zeros = dict(enumerate(slopes, 2)), skips_zeros
        self.mean_needs_regressors = bool(slopes)

    def mean(self, starts: FittedState, x: Floats | None) -> Floats:
        const = starts["const"][:, None]
        return const if x is None else const + regression_term(starts, self._slopes, x)

    def simulate(self, starts: FittedState, future: Future) -> Simulated:
        course = Course(*values_of(starts, (*NAMES, *STATE)).T)
        if (shocks := future.shocks) is None and future.stress is not None:
            shocks = np.empty((future.paths, len(future.stress)))
        shocks = None if shocks is None else future.stressed(shocks)
        sd, errors = simulate(course, future.steps, future.streams, shocks)
        mean = self.mean(starts, future.x)
        return Simulated(mean + errors, sd, mean, sd * sd if future.with_moments else None)

    def resample(
        self, point: Mapping[str, float], starts: FittedState, original: Batch, future: Future
    ) -> Floats:
        """The log variance starts from its stationary distribution."""
        start = starts[:1].copy()
        for name in point.keys() & set(names_of(start)):
            start[name] = point[name]
        start["next_h"] = point["mu"]
        start["next_sd"] = point["sigma"] / math.sqrt((1 - point["phi"]) * (1 + point["phi"]))
        return self.simulate(start, future._replace(x=original.x[0, : future.steps])).values

    def moved_on(self, starts: FittedState, series: Batch, new: int, streams: Streams) -> Moved:
        """Run the assumed-density filter at each draw of the parameters.

        After a fit, each starts from the mean and the variance of all the draws' log variances.
        """
        starts = evenly(starts, min(len(starts), MOST_FILTERED))
        mean, sd = values_of(starts, STATE).T
        if not sd.any():
            mean, sd = np.full_like(mean, mean.mean()), np.full_like(sd, mean.std())
        y = series.y[:, -new:]
        u = y - self.mean(starts, series.x[0, -new:])
        u = np.where(self._skips_zeros & (y == 0), np.nan, u)
        given = np.column_stack([values_of(starts, NAMES), mean, sd * sd])
        last, outputs = run(given, u, bool(starts["nu"][0] < inf))
        last[:, 1] = np.sqrt(last[:, 1])
        moments = normal_moments(outputs[..., 1], outputs[..., 2]).swapaxes(0, 1)
        return Moved(with_values(starts, STATE, last), np.array(pooled(moments)))
