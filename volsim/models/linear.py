"""The estimator linear.bayes: exact draws from the conjugate posterior of a regression.

The priors are β | σ² ~ N(m, σ² diag(sd²)) and σ² ~ IG(a, b) (Zellner 1971). A prior on βⱼ acts as
one more observation, with x = eⱼ/sd and y = m/sd. Least squares on the augmented data then gives

    β | σ², y ~ N(β̂, σ²(X'X)⁻¹),    σ² | y ~ IG(a + (n − f)/2, b + SSR/2)

where f counts the flat priors, which have sd = ∞.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from volsim.core.autoregressive import regress
from volsim.core.base import Description, Process, WithResiduals, regression
from volsim.core.batch import Batch, Layout
from volsim.core.evidence import DataDensity, DrawsByName, Units, WithEvidence, summed
from volsim.core.mcmc import BurnIn, Chain, Outcome, Schedule
from volsim.core.priors import Prior, Support, arguments, fixed_values, normal_priors
from volsim.core.regression.kernels import SINGULAR, augmented, split_fixed
from volsim.core.regression.least_squares import LeastSquares
from volsim.core.regression.process import MAX_REGRESSORS, Regression, normals
from volsim.core.settings import SettingError, Whole
from volsim.numerics import Floats, dense, entry, lane_count
from volsim.numerics.arrays import as_lanes, empty, gather
from volsim.numerics.elementwise import log_gamma_of, log_of
from volsim.numerics.lanes import fma, lanes, sqrt
from volsim.numerics.portable import LOG_2PI
from volsim.numerics.recursions.terms import Number, dot, log
from volsim.numerics.streams import States, Streams, fill_normal, gamma_variate, open_stream


def log_normal(values: Mapping[str, Number], row: Sequence[Number]) -> Number:
    """The normal log density of one date. The row is x and then y, and the last value is σ²."""
    *beta, variance = values.values()
    error = row[-1] - dot(beta, row[:-1])
    return -0.5 * (LOG_2PI + log(variance) + error * error / variance)


class ConjugatePosterior:
    def __init__(
        self, x: Floats, y: Floats, names: Sequence[str], priors: dict[str, Prior]
    ) -> None:
        """`names` are those of the coefficients of x."""
        fixed = fixed_values(priors)
        self.sigma2 = fixed.get("sigma2", 0.0)  # 0 if it is free
        self.a, self.b = arguments(priors, "sigma2", "inverse_gamma") or (0.0, 0.0)  # 0 for 1/σ²
        means, self.precisions = normal_priors(priors, names).T  # 1/sd²
        free, known_mean = split_fixed(x, names, fixed)
        rows = np.column_stack([np.eye(len(means)), means]) * np.sqrt(self.precisions)[:, None]
        of_priors = np.broadcast_to(rows, (len(y), *rows.shape))
        self.fitted = regress(np.concatenate([augmented(free, y - known_mean), of_priors], axis=1))
        self.n = y.shape[1]
        self.shape = self.a + (self.n - int(np.count_nonzero(self.precisions == 0))) / 2
        self.scale = self.b + np.square(self.fitted.rest[:, 0, 0]) / 2

    @property
    def _log_root(self) -> Floats:
        """Half the log determinant of X'X + diag(1/sd²)."""
        return dense.total(log_of(dense.diagonal(self.fitted.r)[:, :-1]))

    def log_marginal(self) -> Floats:
        a, b, shape = self.a, self.b, self.shape
        found = (dense.total(log_of(self.precisions)) - self.n * LOG_2PI) / 2 - self._log_root
        if self.sigma2:
            return found - self.n / 2 * log_of(self.sigma2) - self.scale / self.sigma2
        of_scales = found + a * log_of(b) - shape * log_of(self.scale)
        return of_scales + log_gamma_of(shape) - log_gamma_of(a)

    def log_ordinate(
        self, names: Sequence[str], point: Mapping[str, float], draws: DrawsByName
    ) -> Floats:
        """log p(β* | σ²*, y) + log p(σ²* | β, y) for each draw of β, in the first dataset."""
        r, k, variance = self.fitted.r[0, :-1], len(names), point["sigma2"]

        def distance(values: Mapping[str, Any]) -> Floats:
            beta = np.column_stack([*(values[name] for name in names), 0 * values["sigma2"] - 1])
            return dense.total(np.square(dense.product(beta, r.T)))

        deviance = k * (LOG_2PI + log_of(variance)) + distance(point) / variance
        first = self._log_root[0] - deviance / 2
        if self.sigma2:
            return first + 0 * draws["sigma2"]
        scales = self.scale[0] + distance(draws) / 2
        standard = Prior("inverse_gamma", (self.shape + k / 2, 1.0))
        return first + standard.on("positive").log_density(variance / scales) - log_of(scales)

    def draw(self, rows: slice, states: States, lengths: tuple[int, ...], out: Floats) -> None:
        own = self.fitted._replace(r=self.fitted.r[rows])
        last = np.column_stack([np.zeros((len(states), own.k)), self.scale[rows]])
        upper = np.concatenate([own.spread, own.coefficients], 2)
        table = np.concatenate([upper, last[:, None]], 1)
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


class NormalRegression(Regression):
    """y = xβ + u, with independent errors u ~ N(0, σ²)."""

    name = "normal_regression"

    sigma2: float

    def errors(self, x: Floats, streams: Streams) -> Floats:
        return math.sqrt(self.sigma2) * normals(streams, self.n)

    def volatility(self, x: Floats, streams: Streams) -> float:
        return math.sqrt(self.sigma2)


class LinearBayes(WithEvidence, WithResiduals):
    """Independent draws from the conjugate posterior of a normal regression. A coefficient's prior
    is flat, fixed, or normal with its sd in units of σ. That of sigma2 is 1/σ², inverse_gamma or
    fixed. If all are proper it reports the exact log marginal likelihood, log_ml."""

    name = "linear.bayes"
    advice = {**SINGULAR, **WithEvidence.advice}
    supports: ClassVar[Mapping[str, Support]] = {"sigma2": "positive"}
    has_ordinate = True

    burn_in: BurnIn = 0
    """Draws discarded at the start of each chain. The draws are independent, so 0 is enough."""
    ar_lags: Annotated[Whole, Field(ge=0, le=MAX_REGRESSORS)] = 0
    """Lags of y to include. The likelihood is conditional on that many first values."""
    regressors: bool = True
    """Whether to include the data's regressors."""

    def description(self, layout: Layout) -> Description:
        mean = regression(self._ols.parameters(layout), "uₜ, where uₜ ~ N(0, σ²)")
        return Description("normal linear regression", [mean])

    @property
    def _ols(self) -> LeastSquares:
        return LeastSquares(ar_lags=self.ar_lags, regressors=self.regressors)

    @property
    def dates_lost(self) -> int:
        return self.ar_lags

    def prior_families(self, layout: Layout) -> dict[str, Sequence[str]]:
        of_beta = dict.fromkeys(self._ols.parameters(layout), ("normal", "fixed"))
        return {**of_beta, "sigma2": ("inverse_gamma", "fixed")}

    def extras(self, layout: Layout) -> list[str]:
        return ["log_ml"] * (not self.improper(layout)) + super().extras(layout)

    def check(self, layout: Layout) -> None:
        self._ols.check(layout)
        super().check(layout)
        shape, _ = arguments(self.priors, "sigma2", "inverse_gamma") or (0.0, 0.0)
        spare = layout.n - self.ar_lags - len({*self.improper(layout)} - {"sigma2"})
        if "sigma2" not in self.constants_in(layout) and 2 * shape + spare <= 2:
            raise SettingError("", "has too few observations for sigma2 to have a posterior mean")

    def check_calibration(self, layout: Layout) -> None:
        if self.ar_lags:
            raise SettingError("ar_lags", "must be 0 here, since its priors allow explosive series")

    def truth(self, process: Process) -> dict[str, float]:
        known = self._ols.truth(process)
        return {name: x for name, x in known.items() if name != "sigma2" or not known.get("rho")}

    def seconds(self, layout: Layout) -> float:
        k = len(self.prior_families(layout))
        drawing = self.iterations * k * (1e-8 + 1e-10 * k)
        return self._ols.seconds(layout) + drawing + self.seconds_for_evidence(layout)

    def footprint(self, layout: Layout) -> int:
        return self._ols.footprint(layout)

    @property
    def ar_order(self) -> int:
        return self.ar_lags

    def residuals(self, batch: Batch, point: Mapping[str, float], sd: Floats | None) -> Floats:
        return self._ols.residuals(batch, point, sd)

    def _units(self, values: DrawsByName) -> Units:
        sd = np.sqrt(values["sigma2"])
        normal = {name: p.arguments[0] for name, p in self.priors.items() if p.family == "normal"}
        return {name: (mean * (1 - sd), sd) for name, mean in normal.items()}

    def from_stated(self, values: Mapping[str, Floats]) -> dict[str, Floats]:
        return {**values, **{n: a + b * values[n] for n, (a, b) in self._units(values).items()}}

    def process_at(self, values: Mapping[str, float], layout: Layout) -> Process:
        beta = [values[name] for name in self._ols.parameters(layout)]
        beta += [0.0] * (layout.regressors - len(beta))
        return NormalRegression.model_construct(
            n=layout.n, beta=beta, design="random", sigma2=values["sigma2"]
        )

    def _posterior(self, batch: Batch) -> ConjugatePosterior:
        x, names = self._ols.design(batch), self._ols.parameters(batch.layout)
        return ConjugatePosterior(x, batch.y[:, self.ar_lags :], names, self.priors)

    def likelihood(self, batch: Batch) -> DataDensity:
        v = augmented(self._ols.design(batch), batch.y[:, self.ar_lags :])[0]
        names = [name for name in self.sampled(batch.layout) if name != "sigma2"]
        ordinate = functools.partial(self._posterior(batch).log_ordinate, names)
        return DataDensity(summed(log_normal, v), self._units, ordinate)

    def prepare(self, batch: Batch) -> Chain:
        posterior = self._posterior(batch)
        exact = [] if self.improper(batch.layout) else [posterior.log_marginal()]

        def chain(rows: slice, states: States, schedule: Schedule, draws: Floats) -> Outcome:
            posterior.draw(rows, states, tuple(schedule[:4]), draws)
            extras = tuple(np.resize(each[rows], lane_count()) for each in exact)
            acceptance = np.ones(lane_count())
            return Outcome(acceptance, {"singular": posterior.fitted.singular[rows]}, extras=extras)

        return chain
