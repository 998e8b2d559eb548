"""The method msv.bayes.

A prior on `mu`, `phi`, `sigma2` or `correlation` stands for all the parameters of that kind.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from volsim.core.base import Batching, Description, Process
from volsim.core.batch import Batch, Layout, Shaped
from volsim.core.fit_result import Paths
from volsim.core.fitted_state import starts_of
from volsim.core.joint.estimator import JointForecaster
from volsim.core.joint.forecasting import joined_starts
from volsim.core.joint.pairs import all_pairs, correlation_matrix
from volsim.core.mcmc import SELF_TUNING_ADVICE, BurnIn, Chain, Draws, Mcmc, Outcome, Schedule
from volsim.core.priors import Bounded, Positive, Prior, Support, fixed_values, normal_priors
from volsim.core.regression.process import MAX_VALUES
from volsim.core.settings import SettingError
from volsim.inference.paths import moments_of, new_trace
from volsim.models.msv import chain
from volsim.models.msv.chain import MsvPriors
from volsim.models.msv.process import FittedMsv, Msv
from volsim.models.sv.bayes import SvBayes
from volsim.models.sv.process import Start
from volsim.numerics import Bools, Floats
from volsim.numerics.arrays import empty_lanes
from volsim.numerics.dense import cholesky
from volsim.numerics.streams import States

_KINDS = ("mu", "phi", "sigma2", "correlation")
_SUPPORTS: dict[str, Support] = {**SvBayes.supports, "correlation": "correlation"}
_AS_SV = {"rho": 0.0, "nu": math.inf, "next_sd": 0.0, "const": 0.0}
_MOST_SERIES = 20
_MOST_CALIBRATED = 5  # beyond which too few draws from the priors are positive definite
_MOST_VALUES = MAX_VALUES // 5


def without_index(name: str) -> str:
    return name.partition("_")[0]


def _numbered(kinds: Sequence[str], series: int) -> list[str]:
    return [f"{kind}_{i + 1}" for i in range(series) for kind in kinds]


class MsvPosterior:
    def __init__(self, method: "MsvBayes", batch: Batch) -> None:
        self._method, self._layout, k = method, batch.layout, batch.layout.series
        self._y, self._pairs = np.where(batch.y == 0, np.nan, batch.y), all_pairs(k)
        priors = {name: x for name, x in method.all_priors(batch.layout).items() if x}
        held, rows, fixed = method.constants_in(batch.layout), [], []
        for i in range(1, k + 1):
            (of_mu,) = normal_priors(priors, [f"mu_{i}"]).tolist() or [(0.0, 0.0)]
            of_sigma2 = Positive.of(priors[f"sigma2_{i}"])
            rows.append([*of_mu, *Bounded.of(priors[f"phi_{i}"]), *of_sigma2])
            fixed.append([*(held.get(f"{x}_{i}", math.nan) for x in chain.KEPT[:3]), 0.0, 3.0])
        shapes, names = np.zeros((k, k, len(Bounded._fields))), self._pairs.names
        shapes[self._pairs.second, self._pairs.first] = [Bounded.of(priors[name]) for name in names]
        of_pairs = MsvPriors(shapes, correlation_matrix(dict.fromkeys(names, math.nan) | held, k))
        moves_levels = not any(name.startswith(("mu", "correlation")) for name in held)
        is_stationary = method.start == "stationary"
        self._given = (is_stationary, np.array(fixed), np.array(rows), of_pairs, moves_levels)

    def chain(self, rows: slice, states: States, schedule: Schedule, draws: Floats) -> Outcome:
        (k, n), count, names = (self._layout.series, self._layout.n), len(states), self._pairs.names
        trace = new_trace(n * schedule.in_a_fit, count, 0)
        of_series = empty_lanes(k * len(chain.KEPT), schedule.draws)
        of_pairs = empty_lanes(len(names), schedule.draws)
        sums = np.zeros((k, *trace.sums.shape))
        out = chain.MsvOutputs(of_series, of_pairs, empty_lanes(1), sums)
        y = np.ascontiguousarray(self._y[rows].transpose(2, 0, 1))
        chain.sample(chain.MsvInputs(y, *self._given, states), schedule, out)

        each = [dict(zip(chain.KEPT, own, strict=True)) for own in np.split(out.own, k)]
        found = dict(zip(names, out.correlations, strict=True))
        for i, own in enumerate(each, 1):
            found |= {f"{name}_{i}": x for name, x in own.items()}
            found[f"sigma2_{i}"] = own["sigma"] * own["sigma"]
        for at, name in enumerate(self._method.sampled(self._layout)):
            draws[at, schedule.slots] = found[name]
        if not schedule.in_a_fit:
            return Outcome(out.acceptance[0], {})
        traces = [trace._replace(sums=x) for x in out.sums]
        moments = np.stack([moments_of(x, schedule.draws) for x in traces], axis=3)
        by_chain = ({name: x[:, :count].T for name, x in own.items()} for own in each)
        margins = [starts_of(own | _AS_SV) for own in by_chain]
        starts = joined_starts(margins, tuple(names), out.correlations[..., :count].T)
        return Outcome(out.acceptance[0], {}, Paths(starts, moments.reshape(count, -1, n * k)))


class MsvBayes(JointForecaster, Mcmc):
    """The exact posterior of several stochastic volatility series with correlated errors, by MCMC.
    Each series has the default priors of sv.bayes, and the correlation matrix is uniform. A prior
    on mu, phi, sigma2 or correlation serves for all the parameters of that kind."""

    name = "msv.bayes"
    batching = Batching(has_few_lanes=True)
    advice = SELF_TUNING_ADVICE
    ignores_regressors = True

    burn_in: BurnIn = 1000
    """Iterations discarded at the start of each chain. The sampler tunes itself in them."""
    draws: Draws = 5000
    """Draws kept from each chain."""
    start: Start = "stationary"
    """Whether the first log variance has its stationary distribution, or is N(mu, sigma2)."""

    def description(self, layout: Layout) -> Description:
        returns = "yᵢ,ₜ = exp(hᵢ,ₜ/2) εᵢ,ₜ, where εₜ ~ N(0, R)"
        equations = [returns, "hᵢ,ₜ₊₁ = μᵢ + φᵢ (hᵢ,ₜ − μᵢ) + σᵢ ηᵢ,ₜ"]
        return Description("multivariate stochastic volatility", equations)

    @property
    def margin(self) -> SvBayes:
        """The model that each series follows alone."""
        return SvBayes.model_construct(start=self.start, regressors=False)

    def view(self, data: Shaped) -> Shaped:
        return data.as_several()

    def support(self, name: str) -> Support | None:
        return _SUPPORTS.get(without_index(name))

    def _with_priors(self, layout: Layout) -> list[str]:
        return _numbered(_KINDS[:3], layout.series) + all_pairs(layout.series).names

    def prior_families(self, layout: Layout) -> dict[str, Sequence[str]]:
        return self.families_on_supports([*_KINDS, *self._with_priors(layout)])

    def all_priors(self, layout: Layout) -> dict[str, Prior | None]:
        """Those of sv.bayes. Uniform priors on the correlations make R uniform, which is LKJ(1)."""
        of_margin = self.margin.default_priors(Layout(layout.n))
        usual = of_margin | {"correlation": Prior("beta", (1.0, 1.0))}
        known = usual | self.priors
        names = self._with_priors(layout)
        return {name: known.get(name, known[without_index(name)]) for name in names}

    def model_parameters(self, layout: Layout) -> list[str]:
        return all_pairs(layout.series).names + _numbered(("mu", "phi", "sigma"), layout.series)

    def quantities(self, layout: Layout) -> list[str]:
        return self.model_parameters(layout) + _numbered(["sigma2"], layout.series)

    def constants_in(self, layout: Layout) -> dict[str, float]:
        fixed = fixed_values({name: x for name, x in self.all_priors(layout).items() if x})
        variances = {name: x for name, x in fixed.items() if without_index(name) == "sigma2"}
        sds = {name.replace("sigma2", "sigma"): math.sqrt(x) for name, x in variances.items()}
        return fixed | sds

    def admits(self, values: Mapping[str, Floats]) -> Bools:
        series = sum(without_index(name) == "mu" for name in values)
        return super().admits(values) & ~cholesky(correlation_matrix(values, series))[1]

    @classmethod
    def resembling(cls, process: Process, names: Sequence[str]) -> Self | None:
        return cls() if isinstance(process, Msv) else None

    def truth(self, process: Process) -> dict[str, float]:
        return process.truth() if isinstance(process, Msv) or process.is_users else {}

    def check(self, layout: Layout) -> None:
        self.check_series(layout, _MOST_SERIES, self.margin.fewest)
        if (size := layout.n * layout.series) > _MOST_VALUES:
            raise SettingError("", f"has dates × series {size:,}. The limit is {_MOST_VALUES:,}")
        super().check(layout)
        held = dict.fromkeys(all_pairs(layout.series).names, 0.0) | self.constants_in(layout)
        if np.linalg.eigvalsh(correlation_matrix(held, layout.series))[0] < 1e-8:
            problem = "fix correlations that, with the others at 0, are not positive definite"
            raise SettingError("priors", problem)

    def check_calibration(self, layout: Layout) -> None:
        if layout.series > _MOST_CALIBRATED:
            raise SettingError("", f"can be calibrated with up to {_MOST_CALIBRATED} series")

    def seconds(self, layout: Layout) -> float:
        k = layout.series
        return self.iterations * k * (3e-7 + layout.n * (1.9e-8 + 2e-10 * k) + 5e-11 * k**4)

    def notes(self, batch: Batch) -> list[str]:
        counts = np.count_nonzero(batch.y[0] == 0, axis=0)
        each = ", ".join(f"{x:,} in {batch.layout.name(i)}" for i, x in enumerate(counts) if x)
        zeros = f"exact zeros, which the model cannot produce, were treated as missing: {each}"
        return [zeros] * bool(each) + super().notes(batch)

    def process_at(self, values: Mapping[str, float], layout: Layout) -> Process:
        numbers = range(1, layout.series + 1)
        own: dict[str, Any] = {x: [values[f"{x}_{i}"] for i in numbers] for x in ("mu", "phi")}
        return Msv.model_construct(
            n=layout.n,
            dimension=layout.series,
            correlation=correlation_matrix(values, layout.series).tolist(),
            sigma=[math.sqrt(values[f"sigma2_{i}"]) for i in numbers],
            start=self.start,
            **own,
        )

    def prepare(self, batch: Batch) -> Chain:
        return MsvPosterior(self, batch).chain

    def fitted_model(self, layout: Layout) -> FittedMsv:
        return FittedMsv([self.margin.fitted_model(Layout(layout.n))] * layout.series)

    def residuals(self, batch: Batch, point: Mapping[str, float], sd: Floats | None) -> Floats:
        return self.fitted_model(batch.layout).residuals(point, batch)
