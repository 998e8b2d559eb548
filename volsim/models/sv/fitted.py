"""A fitted stochastic volatility model.

A start has μ, φ, σ, ρ, ν (infinite for normal errors) and the mean's coefficients. The next log
variance is normal, with the mean `next_h` and the sd `next_sd`, which is 0 in a posterior draw.
"""

from collections.abc import Mapping, Sequence
import math
from math import inf

import numpy as np

from volsim.core.batch import Batch
from volsim.core.fitted import FittedModel, Future, Moved, Simulated, regression_term
from volsim.core.fitted_state import FittedState, evenly, names_of, values_of, with_values
from volsim.inference.paths import normal_moments, pooled
from volsim.models.sv import predictor
from volsim.models.sv.simulation import Course, simulate
from volsim.numerics import Floats
from volsim.numerics.streams import Streams

STATE = ("next_h", "next_sd")

MOST_FILTERED = 2000  # draws whose state an update moves on


class FittedSv(FittedModel):
    has_hidden_volatility = True

    def __init__(self, slopes: Sequence[str], skips_zeros: bool) -> None:
        self._slopes, self._skips_zeros = dict(enumerate(slopes, 2)), skips_zeros
        self.mean_needs_regressors = bool(slopes)

    def mean(self, starts: FittedState, x: Floats | None) -> Floats:
        const = starts["const"][:, None]
        return const if x is None else const + regression_term(starts, self._slopes, x)

    def simulate(self, starts: FittedState, future: Future) -> Simulated:
        course = Course(*values_of(starts, (*predictor.NAMES, *STATE)).T)
        sd, errors = simulate(course, future.steps, future.streams, future.shocks)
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
        """Run `predictor`'s filter at each draw of the parameters.

        After a fit, each starts from the mean and the variance of all the draws' log variances.
        """
        starts = evenly(starts, min(len(starts), MOST_FILTERED))
        mean, sd = values_of(starts, STATE).T
        if not sd.any():
            mean, sd = np.full_like(mean, mean.mean()), np.full_like(sd, mean.std())
        y = series.y[:, -new:]
        u = np.where(
            self._skips_zeros & (y == 0), np.nan, y - self.mean(starts, series.x[0, -new:])
        )
        given = np.column_stack([values_of(starts, predictor.NAMES), mean, sd * sd])
        last, outputs = predictor.run(given, u, bool(starts["nu"][0] < inf))
        last[:, 1] = np.sqrt(last[:, 1])
        moments = normal_moments(outputs[..., 1], outputs[..., 2]).swapaxes(0, 1)
        return Moved(with_values(starts, STATE, last), np.array(pooled(moments)))
