"""The estimators of several series: var.ols and vecm.johansen."""

import functools
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Self

import numpy as np
from pydantic import Field

from volsim.core import autoregressive
from volsim.core.autoregressive import Criterion, Lagged, Lags, Trend, trend_terms
from volsim.core.base import Description, Process, equation, highest_lag, terms
from volsim.core.batch import Batch, Layout
from volsim.core.estimates import Estimates
from volsim.core.fit_result import Earlier, FitResult, Paths
from volsim.core.joint.estimator import JointForecaster, collinearity
from volsim.core.parameters import POSITIVE
from volsim.core.resampling import WithShocks
from volsim.core.restrictions import WithFixed, WithHoldBack, check_within
from volsim.core.settings import SettingError, Whole, checks_settings
from volsim.inference.criteria import CRITERIA
from volsim.models.systems import levels
from volsim.models.systems.fitted import FittedSystem
from volsim.models.systems.hypotheses import Number, ReducedRank
from volsim.models.systems.levels import Levels, by_name, covariances, indexed, of_var, of_vecm
from volsim.models.systems.processes import System, Vecm
from volsim.models.systems.regression import canonical, error_correction, estimates, fit, responses
from volsim.numerics import Floats
from volsim.numerics.dense import cholesky
from volsim.numerics.streams import Streams

_MOST_SEARCHED = 100  # parameters, in a model that has some fixed


def _padded(by_lag: Floats, lags: int) -> Floats | None:
    """The lag matrices padded with zeros to `lags`, or None if a later one is not zero."""
    if by_lag[lags:].any():
        return None
    return np.concatenate([by_lag, np.zeros((lags, *by_lag.shape[1:]))])[:lags]


def _deterministic(trend: Trend) -> list[str]:
    return [f"{term} t" if term == "trend" else term for term in trend_terms(trend)]


class _Simulable(Lagged, WithHoldBack, JointForecaster, WithShocks):
    revision = 2
    expects_returns = False

    lags: Lags

    def _columns(self, layout: Layout) -> int:
        return self.terms + (self.lags + 1) * layout.series

    def seconds(self, layout: Layout) -> float:
        return autoregressive.regression_seconds(layout.n, self._columns(layout) + layout.series)

    def footprint(self, layout: Layout) -> int:
        return layout.n * self._columns(layout)

    def _shared_truth(self, process: System) -> dict[str, float]:
        const, sigma = process.intercepts(), process.innovation_covariance()
        return by_name("const", const) | by_name("trend", 0 * const) | by_name("covariance", sigma)

    @property
    def is_known_by_columns(self) -> bool:
        return isinstance(self.holdings, dict)

    def series_in(self, kind: str) -> int:
        return {"const": 1, "trend": 1, "covariance": 2, "ar": 2, "gamma": 2, "irf": 2}.get(kind, 0)

    def ranges(self, layout: Layout) -> Mapping[str, tuple[float, float]]:
        return {f"covariance_{i}_{i}": POSITIVE for i in range(1, layout.series + 1)}

    def check_data(self, batch: Batch) -> None:
        """Collinear series fail as `singular`, and a remark names them."""

    def notes(self, batch: Batch) -> list[str]:
        return [*filter(None, [collinearity(batch)]), *super().notes(batch)]

    @abstractmethod
    def in_levels(self, g: int, values: Mapping[str, float]) -> Levels: ...

    def fitted_model(self, layout: Layout) -> FittedSystem:
        g = layout.series
        return FittedSystem(g, self.dates_lost, functools.partial(self.in_levels, g))

    def fit(self, batch: Batch, streams: Streams) -> FitResult:
        found, names = self.estimate(batch, streams), self.parameters(batch.layout)

        def paths(row: int) -> Paths:
            point = dict(zip(names, found.table[row, :, 0].tolist(), strict=True))
            # With hold_back, a model whose criterion dropped some lags starts that much later.
            skipped = 0 if self.hold_back is None else self.lags - int(point.get("lags", self.lags))
            own = {name: point[name] for name in self.model_parameters(batch.layout)}
            model, series = self.fitted_model(batch.layout), batch.only(row)
            return model.paths(model.records(own, series, skipped), series)

        return FitResult(found, later=paths)

    @property
    def ar_order(self) -> int:
        return self.dates_lost

    def update(
        self, batch: Batch, earlier: Sequence[Earlier], streams: Streams
    ) -> Callable[[int], Paths]:
        moved, model = super().update(batch, earlier, streams), self.fitted_model(batch.layout)

        def paths(row: int) -> Paths:
            starts = moved(row).starts
            assert starts is not None
            return model.paths(starts[0], batch.only(row))

        return paths


class VarOls(_Simulable):
    """A vector autoregression by least squares, with its impulse responses. ar_l_i_j is the
    coefficient at lag l in equation i on series j, and irf_h_i_j the response of i to j at h."""

    name = "var.ols"
    advice = {
        **Lagged.advice,
        "nonstationary": "the estimates have an explosive root, so the responses do not die out "
        "and their standard errors mean little. Try differences, or vecm.johansen",
    }

    lags: Lags = 1
    """The number of lags of every series. With a criterion it is the most to try."""
    criterion: Criterion | None = None
    """Choose the lags by this criterion, and report them. Coefficients beyond them are zero."""
    irf_steps: Annotated[Whole, Field(ge=0, le=100)] = 0
    """Report impulse responses up to this step."""
    orthogonal: bool = True
    """Whether the responses are to Cholesky shocks of one sd, in the order of the series. Otherwise
    they are to one unit of each innovation."""

    @checks_settings
    def _check_responses(self) -> None:
        if self.criterion and not self.lags:
            raise SettingError("criterion", "has no effect with lags = 0")
        if not (self.orthogonal or self.irf_steps):
            raise SettingError("orthogonal", "has no effect without irf_steps")

    @property
    def dates_lost(self) -> int:
        return self.lags

    def in_levels(self, g: int, values: Mapping[str, float]) -> Levels:
        return of_var(values, g, self.lags)

    def description(self, layout: Layout) -> Description:
        right = *_deterministic(self.trend), *terms("A# yₜ₋#", self.lags), "εₜ"
        name = f"VAR({'up to ' if self.criterion else ''}{self.lags})"
        return Description(name, [equation("yₜ", *right)])

    def _responses(self, g: int) -> list[str]:
        return indexed("irf", range(self.irf_steps + 1), g, g) if self.irf_steps else []

    def model_parameters(self, layout: Layout) -> list[str]:
        g = layout.series
        means = [name for term in trend_terms(self.trend) for name in indexed(term, g)]
        return [*means, *indexed("ar", self.lags, g, g), *covariances(g)]

    def parameters(self, layout: Layout) -> list[str]:
        own = self.model_parameters(layout) + self._responses(layout.series)
        return own + CRITERIA + ["lags"] * bool(self.criterion)

    def check(self, layout: Layout) -> None:
        autoregressive.check_series(layout, 1)
        autoregressive.check_room(layout.n, self.lags, self._columns(layout))

    def seconds(self, layout: Layout) -> float:
        g, states = layout.series, self.lags * layout.series
        responses = 1e-9 * g * g * self.irf_steps**2 * (2 + self.irf_steps / 3)
        return super().seconds(layout) * (1 + bool(self.criterion)) + 3e-7 * states**2 + responses

    def footprint(self, layout: Layout) -> int:
        return super().footprint(layout) + (self.irf_steps * layout.series) ** 2

    @classmethod
    def resembling(cls, process: Process, names: Sequence[str]) -> Self | None:
        if not isinstance(process, System):
            return None
        return cls.model_construct(
            lags=max(len(process.coefficients()), highest_lag(names, "ar")),
            trend="ct" if highest_lag(names, "trend") else "c",
            criterion="bic" if "lags" in names else None,
            irf_steps=highest_lag(names, "irf"),
        )

    def truth(self, process: Process) -> dict[str, float]:
        if not isinstance(process, System) or (process.intercepts().any() and not self.terms):
            return {}
        if (a := _padded(process.coefficients(), self.lags)) is None:
            return {}
        known = self._shared_truth(process) | by_name("ar", a)
        known["lags"] = max(np.flatnonzero(a.any(axis=(1, 2))).tolist(), default=-1) + 1
        if self.irf_steps:
            sigma = process.innovation_covariance()
            impact = cholesky(sigma)[0].T if self.orthogonal else np.eye(len(sigma))
            values = responses(a[None], impact[None], self.irf_steps).ravel().tolist()
            known |= zip(self._responses(len(sigma)), values, strict=True)
        return known

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        def at(y: Floats, lags: int) -> Estimates:
            y = y if self.hold_back is None else y[:, self.lags - lags :]
            return estimates(y, lags, self.terms, self.lags, self.irf_steps, self.orthogonal)

        y = batch.y
        if not self.criterion:
            return at(y, self.lags)
        longest = fit(y, self.terms, self.lags)
        return autoregressive.at_own_lags(y, longest, self.lags, self.criterion, at)


class VecmJohansen(ReducedRank, _Simulable, WithFixed):
    """An error-correction model by Johansen's maximum likelihood. β is normalised so that its first
    `rank` rows are the identity. In relation r, beta_i_r is the coefficient of a later series i,
    and alpha_i_r is the speed at which series i adjusts."""

    name = "vecm.johansen"
    advice = {**Lagged.advice, "not_converged": "no maximum was found with these fixed values"}

    lags: Lags = 0
    """The number of lagged differences, which is one less than the order of the VAR in levels."""
    rank: Number = 1
    """The number of cointegrating relations."""

    @property
    def dates_lost(self) -> int:
        return self.lags + 1

    def in_levels(self, g: int, values: Mapping[str, float]) -> Levels:
        return of_vecm(values, g, self.rank, self.lags)

    def description(self, layout: Layout) -> Description:
        outside = _deterministic(self.trend)
        relations = f"α (β′yₜ₋₁ + beta_{outside.pop()})" if self.restricted else "αβ′yₜ₋₁"
        right = *outside, relations, *terms("Γ# Δyₜ₋#", self.lags), "εₜ"
        return Description(f"error-correction model of rank {self.rank}", [equation("Δyₜ", *right)])

    def parameters(self, layout: Layout) -> list[str]:
        g, terms = layout.series, trend_terms(self.trend)
        inside = indexed(f"beta_{terms.pop()}", self.rank) if self.restricted else []
        alphas = indexed("alpha", g, self.rank)
        betas = indexed("beta", range(self.rank + 1, g + 1), self.rank)
        outside = (name for term in terms for name in indexed(term, g))
        gammas = indexed("gamma", self.lags, g, g)
        return [*alphas, *betas, *inside, *outside, *gammas, *covariances(g), *CRITERIA]

    def check(self, layout: Layout) -> None:
        autoregressive.check_series(layout, 2)
        if self.rank >= layout.series:
            raise SettingError("rank", f"must be less than the {layout.series} series")
        autoregressive.check_room(layout.n, self.lags + 1, self._columns(layout) + layout.series)
        super().check(layout)

    @classmethod
    def resembling(cls, process: Process, names: Sequence[str]) -> Self | None:
        if not isinstance(process, Vecm):
            return None
        lags = max(len(process.coefficients()) - 1, highest_lag(names, "gamma"))
        rank = max(int(np.linalg.matrix_rank(process.long_run())), 1)
        trend = "ct" if highest_lag(names, "trend") or highest_lag(names, "beta_trend") else "c"
        restricted = any(highest_lag(names, f"beta_{term}") for term in ("const", "trend"))
        return cls.model_construct(lags=lags, rank=rank, trend=trend, restricted=restricted)

    def truth(self, process: Process) -> dict[str, float]:
        if not isinstance(process, Vecm):
            return {}
        pi, const = process.long_run(), process.intercepts()
        gamma = _padded(np.reshape(process.gamma, (-1, *pi.shape)), self.lags)
        alpha = pi[:, : self.rank]
        ranks = {np.linalg.matrix_rank(pi), np.linalg.matrix_rank(alpha)}
        if gamma is None or ranks != {self.rank}:
            return {}
        *beta, inside = np.linalg.lstsq(alpha, np.c_[pi, const])[0].T
        absorbed = self.terms and np.allclose(alpha @ inside, const, atol=1e-9 * abs(const).max())
        if const.any() and self.terms == self.restricted and not absorbed:
            return {}
        betas = by_name("beta", np.round(beta, 12) + 0.0)
        known = by_name("alpha", alpha) | betas | by_name("gamma", gamma)
        known |= by_name("beta_const", inside) | by_name("beta_trend", 0 * inside)
        return known | self._shared_truth(process)

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        correlations = canonical(batch.y, self.terms, self.lags, self.restricted)
        found = error_correction(correlations, self.rank, self.lags)
        if not self.fixed:
            return found
        names = self.model_parameters(batch.layout)
        return levels.error_correction(batch.y, self.rank, self.lags, names, self.fixed, found)

    def check_fixed(self, layout: Layout) -> None:
        if (count := len(self.model_parameters(layout))) > _MOST_SEARCHED:
            problem = f"needs a model of at most {_MOST_SEARCHED} parameters. This has {count}"
            raise SettingError("fixed", problem)
        for i in range(1, layout.series + 1):
            check_within(self.fixed, f"covariance_{i}_{i}", 0, strictly=True)
