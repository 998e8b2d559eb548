"""The conjugate normal/inverse-gamma posterior of a linear regression (Zellner 1971).

The priors are β | σ² ~ N(m, σ² diag(sd²)) and σ² ~ IG(a, b). A prior on βⱼ acts as one more
observation, with x = eⱼ/sd and y = m/sd. Least squares on the augmented data then gives

    β | σ², y ~ N(β̂, σ²(X'X)⁻¹),    σ² | y ~ IG(a + (n − f)/2, b + SSR/2)

where f counts the flat priors, which have sd = ∞.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from volsim.core.autoregressive.regression import Fitted, regress
from volsim.core.evidence.joint import DrawsByName
from volsim.core.priors.families import Prior
from volsim.numerics import Floats, dense, entry
from volsim.numerics.arrays import as_lanes, empty, gather
from volsim.numerics.constants import LOG_2PI
from volsim.numerics.elementwise import log_gamma_of, log_of
from volsim.numerics.lanes import fma, lanes, sqrt
from volsim.numerics.recursions.terms import Number, dot, log
from volsim.numerics.streams import States
from volsim.numerics.variates import fill_normal, gamma_variate, open_stream


def log_normal(values: Mapping[str, Number], row: Sequence[Number]) -> Number:
    """The normal log density of one date. The row is x and then y, and the last value is σ²."""
    *beta, variance = values.values()
    error = row[-1] - dot(beta, row[:-1])
    return -0.5 * (LOG_2PI + log(variance) + error * error / variance)


class Posterior(NamedTuple):
    fitted: Fitted  # the regression on the data and the priors' extra observations
    n: int
    precisions: Floats  # 1/sd²
    prior: tuple[float, float]  # a and b, which are 0 for 1/σ²
    sigma2: float  # its value if it is fixed, and otherwise 0

    @classmethod
    def of(
        cls, v: Floats, priors: Floats, prior: tuple[float, float], sigma2: float
    ) -> "Posterior":
        """The posterior given V = [X y], and a prior (mean, precision) for each coefficient."""
        means, precisions = priors.T
        rows = np.column_stack([np.eye(len(means)), means]) * np.sqrt(precisions)[:, None]
        whole = np.concatenate([v, np.broadcast_to(rows, (len(v), *rows.shape))], axis=1)
        return cls(regress(whole), v.shape[1], precisions, prior, sigma2)

    @property
    def shape(self) -> float:
        return self.prior[0] + (self.n - int(np.count_nonzero(self.precisions == 0))) / 2

    @property
    def scale(self) -> Floats:
        return self.prior[1] + np.square(self.fitted.rest[:, 0, 0]) / 2

    @property
    def _log_root(self) -> Floats:
        """Half the log determinant of X'X + diag(1/sd²)."""
        return dense.total(log_of(dense.diagonal(self.fitted.r)[:, :-1]))

    def log_marginal(self) -> Floats:
        (a, b), shape = self.prior, self.shape
        found = (dense.total(log_of(self.precisions)) - self.n * LOG_2PI) / 2 - self._log_root
        if self.sigma2:
            return found - self.n / 2 * log_of(self.sigma2) - self.scale / self.sigma2
        return (
            found
            + a * log_of(b)
            - shape * log_of(self.scale)
            + log_gamma_of(shape)
            - log_gamma_of(a)
        )

    def log_ordinate(
        self, names: Sequence[str], point: Mapping[str, float], draws: DrawsByName
    ) -> Floats:
        """log p(β* | σ²*, y) + log p(σ²* | β, y) for each draw of β, in the first dataset."""
        r, k, variance = self.fitted.r[0, :-1], len(names), point["sigma2"]

        def distance(values: Mapping[str, Any]) -> Floats:
            beta = np.column_stack([*(values[name] for name in names), 0 * values["sigma2"] - 1])
            return dense.total(np.square(dense.product(beta, r.T)))

        first = (
            self._log_root[0] - (k * (LOG_2PI + log_of(variance)) + distance(point) / variance) / 2
        )
        if self.sigma2:
            return first + 0 * draws["sigma2"]
        scales = self.scale[0] + distance(draws) / 2
        standard = Prior("inverse_gamma", (self.shape + k / 2, 1.0))
        return first + standard.on("positive").log_density(variance / scales) - log_of(scales)

    def draw(self, rows: slice, states: States, lengths: tuple[int, ...], out: Floats) -> None:
        own = self.fitted._replace(r=self.fitted.r[rows])
        last = np.column_stack([np.zeros((len(states), own.k)), self.scale[rows]])
        table = np.concatenate(
            [np.concatenate([own.spread, own.coefficients], 2), last[:, None]], 1
        )
        _draw(table.reshape(len(table), -1), own.k, self.shape, self.sigma2, states, lengths, out)


@entry
def _draw(
    tables: Floats,
    k: int,
    shape: float,
    fixed: float,
    states: States,
    lengths: tuple[int, ...],
    out: Floats,
) -> None:
    """Draw independently from the posterior: σ², and then β given σ².

    Each table has the rows [S β̂], where σ²SS' is β's covariance, and ends with the scale of σ².
    """
    (burn_in, count, thin, offset), draws = lengths, as_lanes(out)
    table, z, stream = empty(k + 1, k + 1), empty(k), open_stream(states, 0)
    gather(tables, 0, table)
    for step in range(-burn_in, count * thin):
        variance = lanes(fixed) if fixed else table[k, k] / gamma_variate(stream, lanes(shape))
        fill_normal(stream, z, k)
        slot = offset + max(step, 0) // thin
        for i in range(k):
            error = lanes(0.0)
            for j in range(i, k):
                error = fma(table[i, j], z[j], error)
            draws[i, slot] = fma(sqrt(variance), error, table[i, k])
        if not fixed:
            draws[k, slot] = variance
