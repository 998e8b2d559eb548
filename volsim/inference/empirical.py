"""The distribution of a sample: as it is, or with generalised Pareto tails (McNeil and Frey 2000).

Each tail is the k = ⌊n/10⌋ values beyond the next one, u. Their excesses y over u have

    P(Y > y) = (1 + ξy/β)^(−1/ξ)

With θ = ξ/β the likelihood is highest at ξ = the mean of log(1 + θy), which leaves a search over θ
alone (Grimshaw 1993). It keeps ξ above −½, below which the maximum is not regular (Smith 1985).
"""

from typing import NamedTuple

import numpy as np

from volsim.numerics import Floats
from volsim.numerics.elementwise import exp_of, log_of

IN_A_TAIL = 10  # one value in so many
FEWEST_FOR_PARETO = 25 * IN_A_TAIL

_ENDS = -8.1, 16.0  # of the search, in log(1 + θ × the largest excess)
_ROUNDS, _GRID = 3, np.arange(17) / 16


class Pareto(NamedTuple):
    """An upper tail. Its `shares` are probabilities as shares of the whole tail's."""

    threshold: float
    xi: float
    beta: float

    @classmethod
    def of(cls, largest: Floats) -> "Pareto":
        """From the largest values in rising order, of which the first is the threshold."""
        (low, high), excess = _ENDS, largest[1:] - largest[0]
        if not (reach := excess[-1]) > 0:
            return cls(largest[0], -0.5, 0.0)

        def at(points: Floats) -> tuple[Floats, Floats]:
            """ξ, and β in units of the largest excess."""
            theta = exp_of(points) - 1
            xi = log_of(1 + theta[:, None] * (excess / reach)).sum(axis=1) / len(excess)
            return xi, xi / theta

        for _ in range(_ROUNDS):
            xi, beta = at(points := low + (high - low) * _GRID)
            heights = np.where((xi > -0.5) & (xi != 0), -log_of(beta) - xi, -np.inf)
            best = int(heights.argmax())
            low, high = points[near := [max(best - 1, 0), min(best + 1, len(points) - 1)]]
        before, after = heights[best] - heights[near]
        is_inside = 0 < before < np.inf and 0 < after < np.inf  # so a parabola has its peak there
        move = (high - low) / 4 * (before - after) / (before + after) if is_inside else 0.0
        (shape,), (scale,) = at(points[best : best + 1] + move)
        return cls(largest[0], shape, reach * scale)

    def quantiles(self, shares: Floats) -> Floats:
        return self.threshold + self.beta / self.xi * (exp_of(-self.xi * log_of(shares)) - 1)

    def mean_beyond(self, x: Floats | float) -> Floats:
        found = (x + self.beta - self.xi * self.threshold) / (1 - self.xi)
        return np.where(self.xi < 1, found, np.nan)


class Empirical:
    """A `Tail` of a sample. Its quantiles are interpolated between the values, as NumPy's are."""

    def __init__(self, values: Floats, has_pareto_tails: bool) -> None:
        self.sorted, self._k = np.sort(values), len(values) // IN_A_TAIL * has_pareto_tails
        ends = (-self.sorted[self._k :: -1], self.sorted[-1 - self._k :]) if self._k else ()
        self.tails = list(map(Pareto.of, ends))

    def smoothed(self, values: Floats, probabilities: Floats) -> Floats:
        """A copy of the values at those probabilities, with the Pareto quantiles in the tails."""
        found, size = values.copy(), self._k / len(self.sorted)
        for tail, sign, p in zip(
            self.tails, (-1, 1), (probabilities, 1 - probabilities), strict=False
        ):
            found[p < size] = sign * tail.quantiles(np.maximum(p[p < size], 1e-16) / size)
        return found

    def quantiles(self, probabilities: Floats) -> Floats:
        x = self.sorted
        share, below = np.modf(probabilities * (len(x) - 1))
        lower, upper = (x[np.minimum(below.astype(np.intp) + i, len(x) - 1)] for i in (0, 1))
        return self.smoothed(lower + share * (upper - lower), probabilities)

    def __call__(self, probabilities: tuple[float, ...]) -> tuple[Floats, Floats]:
        x, k, p = self.sorted, self._k, np.array(probabilities)
        points = self.quantiles(p)
        counts = np.maximum(x.searchsorted(points, "right"), max(k, 1))
        sums = x.cumsum()[counts - 1]
        if not k:
            return points, sums / counts
        lower = self.tails[0]
        sums -= x[:k].sum() + k * lower.mean_beyond(lower.threshold)
        return points, np.where(p < k / len(x), -lower.mean_beyond(-points), sums / counts)
