"""A fitted switching model, and the table of its regimes.

Kim's (1994) smoother, for the probability of each regime given all n dates:

    P(sₜ = i | n) = P(sₜ = i | t) Σⱼ p_i_j P(sₜ₊₁ = j | n) / P(sₜ₊₁ = j | t)

For SWARCH it runs on sequences of regimes, and sums over all but the newest.
"""

from collections.abc import Iterator

import numpy as np

from volsim.core import fit_result, fitted
from volsim.core.batch import Batch, Layout
from volsim.core.distributions.kernels import uniforms
from volsim.core.fit_result import FitSummary, OwnTable, Paths, Piece, Shares
from volsim.core.fitted import Moved
from volsim.core.fitted_state import FittedState, numbered_fields
from volsim.core.observation_driven.fitted import ConditionalModel
from volsim.inference.paths import moments_of_draws
from volsim.numerics import Floats
from volsim.numerics.elementwise import exp_of, log_of
from volsim.numerics.streams import Streams


def _regimes(layout: Layout, paths: Paths, _: FitSummary) -> Iterator[Piece]:
    """From an array of (chains, filtered and smoothed, regimes, dates)."""
    if "regimes" in paths.own:
        each = paths.own["regimes"].mean(axis=0).swapaxes(0, 1)
        for number, (filtered, smoothed) in enumerate(each, 1):
            own = {"regime": number, "filtered": filtered, "smoothed": smoothed}
            yield fit_result.at_the_last_dates(layout, len(smoothed), **own)


REGIMES = OwnTable(
    "regimes",
    {"regime": int, **fit_result.BY_DATE, "filtered": float, "smoothed": float},
    _regimes,
    """A DataFrame of the filtered and smoothed probability of each regime at each date.

    >>> volsim.fit(volsim.simulate("ms_garch"), "ms_garch.mle").regimes.regime.nunique()
    2
    """,
    figure=Shares("regime", "smoothed", "The probability of each regime, given the whole series."),
)


class SwitchingModel(ConditionalModel):
    def moved_on(self, starts: FittedState, series: Batch, new: int, streams: Streams) -> Moved:
        """The variance depends on the path of the regimes, which takes particles to filter."""
        (starts, rows), count = self._at_the_end(starts, series, new), self._dynamics.regime_count
        first = series.layout.n - self._mean.ar_lags - new

        def step(cloud: FittedState, t: int, own: Streams) -> tuple[Floats, FittedState, Floats]:
            each = [self._filter(cloud.ravel(), rows[t - first, None], j) for j in range(count)]
            moved, outputs = (np.array(part) for part in zip(*each, strict=True))
            log_variance, log_density = outputs[:, :, 0].transpose(2, 0, 1)
            covered = exp_of(log_density - (top := log_density.max(axis=0))).cumsum(axis=0)
            regime = (covered[:-1] < uniforms(own, cloud.shape[1]).ravel() * covered[-1]).sum(0)
            chosen = regime, np.arange(cloud.size)
            traced = np.reshape([log_variance[chosen], regime], (2, *cloud.shape))
            log_weights = top + log_of(covered[-1])
            return log_weights.reshape(cloud.shape), moved[chosen].reshape(cloud.shape), traced

        dates, hidden = range(first, first + new), numbered_fields(starts, "state")
        starts, (log_variance, regime) = fitted.move(starts, hidden, dates, streams, step)
        shares = np.array([(regime == j).mean(axis=0) for j in range(count)])
        return Moved(starts, moments_of_draws(log_variance), {"regimes": np.stack([shares] * 2)})


def regime_probabilities(filtered: Floats, transition: Floats) -> Floats:
    """Filtered and smoothed probabilities, as (2, regimes, dates), from `Observed.filtered`."""
    n, count = len(filtered), len(transition)
    now = filtered.reshape(n, count, -1)  # by the newest regime, and then the rest
    step, smoothed = transition.T[:, :, None], np.empty((n, count))
    later, smoothed[-1] = now[-1], now[-1].sum(axis=1)
    for t in range(n - 2, -1, -1):
        joint = (step * now[t]).reshape(later.size, count)  # by the next sequence, and the oldest
        predicted = np.maximum(joint.sum(axis=1), 1e-300)
        weighted = joint / predicted[:, None] * later.reshape(-1, 1)
        later = weighted.reshape(count, count, -1).sum(axis=0)
        smoothed[t] = later.sum(axis=1)
    return np.stack([now.sum(axis=2).T, smoothed.T])
