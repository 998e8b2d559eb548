"""Fitting gives a process: a model that goes on from a fit's `FittedState`.

Forecasts, scenarios, the bootstrap and updating are all uses of one `FittedModel`.

To move a hidden state on, each draw of the parameters is an island with a small, fully adapted
particle filter. An island's first particles are the states of other draws, so the dependence
between the parameters and the state at the fit's last date is left out.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from volsim.core.batch import Batch
from volsim.core.distributions.kernels import normals, uniforms
from volsim.core.fitted_state import FittedState, evenly
from volsim.inference.forecasts import Forecasts
from volsim.numerics import Bools, Floats
from volsim.numerics.dense import cholesky, inverse, product, total
from volsim.numerics.elementwise import exp_of
from volsim.numerics.streams import Streams

NEGATIVE = "negative_variance: the variance equation gave a negative value, or no number"
_ISLANDS, _PARTICLES = 1000, 32

Step = Callable[[FittedState, int, Streams], tuple[Floats, FittedState, Floats]]
"""Moves (islands, particles) through one date, with a stream for each island. It returns their log
weights, the moved particles, and values to trace as (quantities, islands, particles)."""


def went_negative(paths: Floats) -> Bools:
    """Whether each path turns to NaN without first overflowing, as a negative variance makes it."""
    found: Bools = np.asarray(np.isnan(paths).any(axis=1))
    lost = paths[found]
    found[found] = np.isnan(lost[np.arange(len(lost)), np.isfinite(lost).argmin(axis=1)])
    return found


class Future(NamedTuple):
    """What simulated paths depend on, besides their starts. There is a path for each stream."""

    streams: Streams
    steps: int
    x: Floats | None = None  # (steps, regressors), the constant first, if their future is known
    shocks: Floats | None = None  # (paths, steps), standardised, in place of the model's own
    with_moments: bool = False
    pool: bytes | None = None  # a key, if the shocks may be `dealt`
    stress: Floats | None = None
    """Each series' own standardised errors at the first steps of every path: (steps,) or (steps,
    series). They take the place of any `shocks` too."""

    @property
    def paths(self) -> int:
        return len(self.streams.replicates)

    def stressed(self, shocks: Floats) -> Floats:
        if self.stress is None:
            return shocks
        (shocks := shocks.copy())[:, : len(self.stress)] = self.stress
        return shocks

    def normal_shocks(self, *series: int) -> Floats:
        """The shocks that are given, or else normal ones, before any stress."""
        if self.shocks is not None:
            return self.shocks
        drawn = normals(self.streams, self.steps * math.prod(series))
        return drawn.reshape(self.paths, self.steps, *series)


class Simulated(NamedTuple):
    """Paths, as (paths, steps). Those of several series have a last axis of series."""

    values: Floats
    volatility: Floats
    mean: Floats | None = None  # conditional, with `Future.with_moments`. It may need broadcasting
    expected: Floats | None = None  # likewise an unbiased estimate of the mean variance
    price: Floats | None = None  # of risk
    measure: Floats | None = None  # the realised measure, if the model has one
    correlation: Floats | None = None  # with moments, of `all_pairs`. It may need broadcasting


class Request(NamedTuple):
    """The forecasts that are wanted, for the series plus `shift`."""

    steps: int
    probabilities: tuple[float, ...]
    shift: float = 0.0
    x: Floats | None = None  # as in `Future`
    compounding: float = 0.0  # as in `Layout`
    stress: Floats | None = None  # as in `Future`

    @property
    def compounds(self) -> bool:
        return self.compounding > 0 and self.steps > 1


class Moved(NamedTuple):
    """The starts after some new dates, and what the filter gave at those dates."""

    starts: FittedState
    moments: Floats | None = None  # (Moments, dates) of the log variance: see inference.paths
    own: Mapping[str, Floats] = {}
    """As in `Paths`, but with the dates along the last axis, and none for the chains."""


class FittedModel(ABC):
    """A method's model for series of one layout. It holds no estimates: those are in the starts."""

    has_hidden_volatility = False
    """Whether the past leaves the volatility uncertain, so that residuals are not innovations."""
    may_go_negative = False
    """Whether a simulated variance can be negative: see `went_negative`."""
    mean_needs_regressors = False
    all_needs_regressors = False
    """Whether the mean, or whether every forecast, needs future values of the regressors."""

    is_joint = False
    is_of_a_measure = False
    """Whether the series is a positive measure of variance, or its log. It then has no losses."""

    @abstractmethod
    def simulate(self, starts: FittedState, future: Future) -> Simulated:
        """Go on from one start for all the paths, or from one for each.

        Forecasts ask `with_moments`, and then need `Simulated.mean` and `expected` too.
        """

    @abstractmethod
    def resample(
        self, point: Mapping[str, float], starts: FittedState, original: Batch, future: Future
    ) -> Floats:
        """New samples of `future.steps` dates at the estimates `point`, like the original one.

        They have its regressors, and any first values that the likelihood takes as given. If the
        model explains a regressor too, a last axis holds y and then the regressors.
        """

    def exact(self, start: FittedState, request: Request) -> Forecasts | None:
        """The forecasts from a single start, for as many first steps as are known exactly."""
        return None

    def without_sd(self, starts: FittedState) -> tuple[str, ...]:
        """The forecast quantities that have no finite sd after the first step."""
        return ()

    def innovations(
        self, point: Mapping[str, float], starts: FittedState, original: Batch
    ) -> Floats | None:
        """The innovations to resample, if they are not the fit's residuals made `standard`."""
        return None

    def moved_on(self, starts: FittedState, series: Batch, new: int, streams: Streams) -> Moved:
        """Move the state through the last `new` dates of one series. The parameters stay.

        The model of a `Refiltering` method does not need this.
        """
        raise TypeError(f"{type(self).__name__} is updated by filtering the whole series again")


def standard(residuals: Floats) -> Floats:
    """Residuals as (dates,) or (dates, series), with mean 0, variance 1 and no correlation.

    Those of a fit have these moments only roughly, and paths would add up the difference.
    """
    e = residuals.reshape(len(residuals), -1)
    e = e - total(e.T) / len(e)
    root = cholesky(np.array([total(e.T * own) for own in e.T]) / len(e))[0]
    return product(e, inverse(root)).reshape(residuals.shape)


def regression_term(starts: FittedState, slopes: Mapping[int, str], x: Floats) -> Floats:
    """Σ βⱼxⱼ as (starts, dates), from each slope's name by the number of its regressor."""
    total = np.zeros((len(starts), len(x)))
    for j, name in slopes.items():
        total += starts[name][:, None] * x[:, j - 1]
    return total


def move(
    starts: FittedState, hidden: Sequence[str], dates: range, streams: Streams, step: Step
) -> tuple[FittedState, Floats]:
    """One particle of each island after the dates, and a trace of (quantities, islands, dates)."""
    islands, order = np.arange(_ISLANDS)[:, None], np.arange(_PARTICLES)
    chosen = np.resize(evenly(starts, _ISLANDS), _ISLANDS)
    cloud, traces = np.repeat(chosen[:, None], _PARTICLES, axis=1), []
    for name in hidden:
        cloud[name] = chosen[name][(islands + order * (_ISLANDS // _PARTICLES)) % _ISLANDS]
    for t in dates:
        own = Streams(streams.child("date", t).key, range(_ISLANDS))
        log_weights, cloud, traced = step(cloud, t, own)
        covered = exp_of(log_weights - log_weights.max(axis=1, keepdims=True)).cumsum(axis=1)
        offset, turn = uniforms(own.child("resampling"), 2).T[..., None]
        # Systematic resampling, from a random place, so that the first particle is a fair draw.
        points = (offset + (order + (turn * _PARTICLES).astype(int)) % _PARTICLES) / _PARTICLES
        parents = (covered[:, None, :-1] < (points * covered[:, -1:])[..., None]).sum(axis=2)
        cloud = cloud[islands, parents]
        traces.append(traced[:, islands[:, 0], parents[:, 0]])
    return cloud[:, 0].copy(), np.stack(traces, axis=2)
